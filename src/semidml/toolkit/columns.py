"""Covariates of any scale, skew and missingness, as columns that a model can take."""

import numpy as np

from semidml._typing import Inputs, Matrix, take
from semidml.data.layout import NO_CODES, Layout
from semidml.toolkit.tails import bend, find_bends

#: A rare indicator is scaled by this much of its range. Its own standard deviation would give it huge scores.
LEAST_SPREAD = 0.25
#: A column whose spread is less than this much of its values varies only by rounding.
CONSTANT = 1e-12
_MARGIN = 0.25  # of the training range: how far past it a model may extrapolate
_SHAPE_ROWS = 5000  # enough to judge a column's shape and range


def spaced_rows(x: Inputs) -> Inputs:
    """Return a few thousand evenly spaced rows."""
    return take(x, slice(None, None, 1 + len(x) // _SHAPE_ROWS))


class Imputer:
    """The missing-indicator method: a missing value becomes the column's mean, and a further column flags it."""

    def __init__(self, x: Matrix) -> None:
        missing = np.isnan(x)
        self.flagged = np.flatnonzero(missing.any(axis=0))
        self.mean = np.where(missing, 0, x).sum(axis=0) / np.maximum(len(x) - missing.sum(axis=0), 1)

    def __call__(self, x: Matrix) -> Matrix:
        """Return the complete matrix, with the indicators last."""
        missing = np.isnan(x)
        filled = np.where(missing, self.mean, x) if missing.any() else x
        return np.hstack([filled, missing[:, self.flagged]]) if len(self.flagged) else filled


class Columns:
    """Imputes, drops constants, straightens long tails, winsorizes near the training range, and standardises.

    That gives the first ``n_clean`` columns. After them comes each long-tailed covariate on its own scale, where an
    outcome may be linear in it, and last any codes of the ``layout``.
    """

    def __init__(self, x: Matrix, layout: Layout = NO_CODES) -> None:
        self.layout = layout
        x = layout.numbers(x)
        self.impute = Imputer(x)
        varies = np.fmax.reduce(x, axis=0) > np.fmin.reduce(x, axis=0)
        self.kept = np.flatnonzero(np.append(varies, ~np.isnan(x[:, self.impute.flagged]).all(axis=0)))
        self.n_clean = len(self.kept)
        self.bends = find_bends(self.impute(spaced_rows(x))[:, self.kept])
        z = self._unscaled(x)
        low = z.min(axis=0)
        high = z.max(axis=0)
        #: Whether a column has more than two values.
        self.varied = ((z != low) & (z != high)).any(axis=0)
        self.mean = z.mean(axis=0)
        self.scale = np.maximum(z.std(axis=0), ~self.varied * LEAST_SPREAD * (high - low))
        margin = self.varied * _MARGIN * (high - low)
        self.range = low - margin, high + margin

    def clean_of(self, columns: list[int]) -> list[int]:
        """Replace each column on its own scale by its straightened form, and list each once."""
        clean = [*range(self.n_clean), *self.bends]
        return list(dict.fromkeys(clean[column] for column in columns))

    def _unscaled(self, numbers: Matrix) -> Matrix:
        z = self.impute(numbers)[:, [*self.kept, *self.kept[list(self.bends)]]]
        return bend(z, self.bends)

    def __call__(self, x: Matrix) -> Matrix:
        """Return the columns of a compact matrix."""
        z = np.asfortranarray(self._unscaled(self.layout.numbers(x)))
        np.clip(z, *self.range, out=z)
        z -= self.mean
        z /= self.scale
        return np.vstack([z.T, *self.layout.codes(x)]).T if self.layout.blocks else z

    def clean(self, x: Matrix) -> Matrix:
        """Return the clean columns alone or, if no covariate varies, a constant one."""
        return self(x)[:, : self.n_clean] if self.n_clean else np.zeros((len(x), 1))
