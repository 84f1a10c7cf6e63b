"""The variance of a mean whose weights were matched to margins.

Matching takes out what is linear in the matched features, and puts the margins' own error in its place. With g the
weighted slope of a row's value on the features c, and c0 their margins, the variance is

    sum of q^2 (value - mean - g'(c - c0))^2 / N^2  +  g' Cov(c0) g

References
----------
Särndal (2007), The calibration approach in survey theory and practice.
"""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Matrix, Vector


@dataclass(frozen=True)
class Matching:
    """The methods take columns of values that hold the ``mass`` as a factor, as a score's do."""

    #: q, on all N rows. The other arrays are of the rows that were matched.
    weights: Vector
    #: q times the survey weight, with mean 1.
    mass: Vector
    #: c - c0, on axes along which the matched rows are uncorrelated and have variance 1. The first ``n_matched`` were
    #: matched. Any others belong to bounds that hold by so little that their error counts too.
    features: Matrix
    n_matched: int
    #: R, with R'R = Cov(c0) on those axes: from sampling the people behind the margins, and from ties at a median.
    sampling_error: Matrix
    error_from_ties: Matrix

    @property
    def error(self) -> Matrix:
        """Both parts of R. It has no rows if the margins are exact."""
        return np.vstack([self.error_from_ties, self.sampling_error])

    @property
    def _matched(self) -> Matrix:
        return self.features[:, : self.n_matched]

    @property
    def leverage(self) -> Vector:
        """Each row's leverage on the slope g."""
        return self.mass * (self._matched**2).sum(axis=1) / len(self.mass)

    def _slopes(self, values: Matrix) -> Matrix:
        return self.features.T @ values / len(values)

    def residuals(self, values: Matrix) -> Matrix:
        """Return each row's influence on the means."""
        fitted = values.mean(axis=0) + self._matched @ self._slopes(values)[: self.n_matched]
        return (values.T - self.mass * fitted.T).T

    def of_margins(self, values: Matrix) -> Matrix:
        """Return the margins' influence, as further rows that are independent of the study's."""
        return len(values) * self.error @ self._slopes(values)
