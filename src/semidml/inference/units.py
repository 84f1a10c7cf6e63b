"""A design's independent units, and what their number and their sizes do to an estimated variance.

References
----------
Bell and McCaffrey (2002), Bias reduction in standard errors for linear regression with multi-stage samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from semidml._typing import Index, Matrix, Vector
from semidml.scores.leverage import unabsorbed
from semidml.scores.survey import Stratified


@dataclass(frozen=True)
class Units:
    """The rows, clusters or survey units that hold some rows."""

    of_row: Index
    count: int
    strata: Stratified | None

    @cached_property
    def _in_strata(self) -> tuple[sparse.csr_array, Vector]:
        """A matrix that adds up each stratum's units, and their numbers."""
        assert self.strata is not None
        stratum = self.strata.stratum
        return sparse.csr_array((np.ones(self.count), (stratum, np.arange(self.count)))), np.bincount(stratum)

    def _by_stratum(self, values: sparse.csr_array, of_squares: Vector, of_totals: Vector) -> Matrix:
        """Return the sum over strata of a x the units' cross-products + b x the cross-product of their totals."""
        assert self.strata is not None
        totals = self._in_strata[0] @ values
        return _cross(values, of_squares[self.strata.stratum]) + _cross(totals, of_totals)

    def covariance(self, totals: sparse.csr_array) -> Matrix:
        """Return the design's covariance of some sums, from the units' centred totals. Each has a row per unit."""
        if self.strata is None:
            return _cross(totals)
        sizes = self._in_strata[1]
        squared_scale = self.strata.scale**2
        return self._by_stratum(totals, squared_scale, -squared_scale * (sizes > 1) / sizes)

    def dependence(self, shares: sparse.csr_array) -> Matrix:
        """Return Cov(v_j, v_k) / (2 E v_j E v_k), for the estimated variances v of some means with normal errors.

        ``shares`` has each unit's share s of each variance. The diagonal is 1 over Satterthwaite's degrees of freedom.
        Each unit adds s_j s_k. Centring on the mean adds g_uj g_uk g_vj g_vk for each pair of units u and v, where
        g = s / sqrt(1 - s). Centring within strata takes the place of that where it costs more.
        """
        g = shares.copy()
        g.data = g.data / np.sqrt(unabsorbed(g.data))
        around_mean = _cross(shares) + _cross(g) ** 2 - _cross(g.power(2))
        if self.strata is None:
            return around_mean
        sizes = self._in_strata[1]
        factor = self.strata.scale**4
        in_strata = self._by_stratum(shares, factor * np.abs(1 - 2 / sizes), factor * (sizes > 1) / sizes**2)
        return np.maximum(around_mean, in_strata)


def _cross(values: sparse.csr_array, weights: Vector | None = None) -> Matrix:
    return (values.T @ (values if weights is None else sparse.diags_array(weights) @ values)).toarray()


@dataclass(frozen=True)
class Parts:
    """Some weighted rows, gathered by unit and by the mean that they count toward. Each such pair is a part."""

    units: Units
    n_means: int
    #: By row, its weight and its part.
    weights: Vector
    of_row: Index
    #: By part, its unit and its mean.
    unit: Index
    mean: Index

    @classmethod
    def of(cls, units: Units, rows: Index, mean: Index, weights: Vector, n_means: int) -> "Parts":
        """Gather the ``rows`` of the units' blocks. ``mean`` and ``weights`` are those rows' own."""
        keys, of_row = np.unique(units.of_row[rows].astype(np.int64) * n_means + mean, return_inverse=True)
        return cls(units, n_means, weights, of_row, *np.divmod(keys, n_means))

    def of_rows(self, values: Vector) -> Vector:
        """Add up each part's rows."""
        return np.bincount(self.of_row, values, len(self.unit))

    def by_mean(self, values: Vector) -> Vector:
        """Add up each mean's parts."""
        return np.bincount(self.mean, values, self.n_means)

    def shares(self, values: Vector) -> Vector:
        """Return each part's share of its mean's total."""
        return values / self.by_mean(values)[self.mean]

    def table(self, values: Vector) -> sparse.csr_array:
        """Lay the parts out with a row for each unit, and a column for each mean."""
        return sparse.csr_array((values, (self.unit, self.mean)), (self.units.count, self.n_means))

    @cached_property
    def variances(self) -> Vector:
        """Each part's variance, if the rows' errors are independent and have variance 1."""
        return self.of_rows(self.weights**2)

    @cached_property
    def leverage(self) -> Vector:
        """Each part's leverage on its mean, which is its share p of the weight.

        The factor n / (n - 1) of a stratum already allows for a mean that its units share alike. So in a stratum
        whose other units have the share q on average, the leverage that is left is p (1 - q / p)^2, or 0 if q > p.
        """
        own = self.shares(self.of_rows(np.abs(self.weights)))
        if (strata := self.units.strata) is None:
            return own
        stratum = strata.stratum[self.unit]
        together = np.unique(stratum.astype(np.int64) * self.n_means + self.mean, return_inverse=True)[1]
        others = (np.bincount(together, own)[together] - own) / np.maximum(np.bincount(strata.stratum)[stratum] - 1, 1)
        return own * np.maximum(1 - others / own, 0) ** 2
