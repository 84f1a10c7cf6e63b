"""The features that a step can ask the context for."""

from dataclasses import dataclass

from semidml._typing import Matrix, Vector
from semidml.scores import Rows
from semidml.superlearners.features import Features


@dataclass(frozen=True)
class FeatureMap:
    """An intercept, the covariates, some predictions, and spline terms that predict the outcome, all standardized.

    ``Context.features`` makes it. It holds no rows, so a step may keep it.
    """

    _features: Features
    _reads_proxies: bool

    @property
    def penalty(self) -> Vector:
        """Each feature's ridge penalty, in units of one row's weight."""
        return self._features.ridge

    def _inputs(self, rows: Rows) -> Matrix:
        return rows._compact_with_proxies if self._reads_proxies else rows._compact

    def __call__(self, rows: Rows, predictions: Matrix) -> Matrix:
        """Return the features of some rows. With a category of over 30 levels they are a sparse array.

        Parameters
        ----------
        rows : Rows
        predictions : ndarray of shape (n_rows, k)
            The same predictions as it was made with, on these rows.

        Returns
        -------
        ndarray or sparse array of shape (n_rows, n_features)
        """
        return self._features(self._inputs(rows), predictions)

    def times(self, rows: Rows, predictions: Matrix, coefficients: Matrix) -> Matrix:
        """Multiply the features by some coefficients, a few rows at a time.

        Parameters
        ----------
        rows, predictions
            As in a call.
        coefficients : ndarray of shape (n_features, j)

        Returns
        -------
        ndarray of shape (n_rows, j)
        """
        return self._features.times(self._inputs(rows), predictions, coefficients)
