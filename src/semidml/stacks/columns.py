"""Covariates of any scale, skew and missingness, as tame columns."""

import numpy as np

from semidml._typing import Matrix
from semidml.learners.tails import bend, find_bends

_ROWS = 5000


class Columns:
    """Fills gaps and flags them, straightens long tails, standardises, and bounds values outside the fitted range.

    The first ``n_tame`` columns are tame. After them comes each long-tailed covariate on its own scale.
    """

    def __init__(self, x: Matrix) -> None:
        missing = np.isnan(x)
        self.flagged = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
        self.kept = np.flatnonzero(np.fmax.reduce(x, axis=0) > np.fmin.reduce(x, axis=0))
        known = np.maximum(len(x) - missing.sum(axis=0), 1)
        self.fill = (np.where(missing, 0, x).sum(axis=0) / known)[self.kept]
        self.bends = find_bends(self._filled(x[:: 1 + len(x) // _ROWS]))
        self.n_tame = len(self.kept) + len(self.flagged)
        z = self._unscaled(x)
        low = z.min(axis=0)
        high = z.max(axis=0)
        #: Whether a column has more than two values.
        self.varied = ((z != low) & (z != high)).any(axis=0)
        self.mean = z.mean(axis=0)
        # A rare indicator would get huge standard scores.
        self.scale = np.where(self.varied, z.std(axis=0), np.maximum(z.std(axis=0), (high - low) / 4))
        margin = np.where(self.varied, (high - low) / 4, 0)
        self.low = low - margin
        self.high = high + margin

    def tame_of(self, columns: list[int]) -> list[int]:
        """Replace each column on its own scale by its tame form."""
        bent = list(self.bends)
        return [int(column) if column < self.n_tame else bent[column - self.n_tame] for column in columns]

    def _filled(self, x: Matrix) -> Matrix:
        kept = x[:, self.kept]
        missing = np.isnan(kept)
        return np.where(missing, self.fill, kept) if missing.any() else kept

    def _unscaled(self, x: Matrix) -> Matrix:
        z = self._filled(x)
        if not self.bends and not len(self.flagged):
            return z
        own_scale = z[:, list(self.bends)]
        bend(z, self.bends)
        return np.hstack([z, np.isnan(x[:, self.flagged]), own_scale])

    def __call__(self, x: Matrix) -> Matrix:
        """Return the columns."""
        z = np.asfortranarray(self._unscaled(x))
        np.clip(z, self.low, self.high, out=z)
        z -= self.mean
        z /= self.scale
        return z
