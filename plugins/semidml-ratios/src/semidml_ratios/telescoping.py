"""The telescoping density ratio."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PowerTransformer, StandardScaler

from semidml.riesz import LinearRiesz
from semidml_ratios._inner import fit_copy

Array = NDArray[Any]

_MOST_PAIRS = 4000
_MOST_ROWS = 5000
_FARTHEST = 8.0  # standard deviations


class TelescopingRiesz(BaseEstimator):
    """A product of easy ratios, between populations that lead step by step from the source to the target.

    A row of a step is ``sqrt(1 - t**2) * source row + t * target row``, for a random pair of standardised rows.

    Parameters
    ----------
    learner : Riesz learner or classifier, optional
        Fits each bridge. The default is logistic in the covariates and their squares.
    n_bridges : int, default=4
    random_state : int, optional

    References
    ----------
    Rhodes, Xu and Gutmann (2020). Telescoping density-ratio estimation.
    """

    def __init__(self, learner: Any = None, n_bridges: int = 4, random_state: int | None = None) -> None:
        self.learner = learner
        self.n_bridges = n_bridges
        self.random_state = random_state

    def fit(
        self, X: ArrayLike, source: ArrayLike, target: ArrayLike, groups: ArrayLike | None = None
    ) -> "TelescopingRiesz":
        """Fit a bridge between each two neighbouring steps."""
        if self.n_bridges < 1:
            raise ValueError(f"n_bridges must be 1 or more, got {self.n_bridges!r}.")
        x = np.asarray(X, dtype=float)
        source = np.asarray(source, dtype=float)
        target = np.asarray(target, dtype=float)
        rng = np.random.default_rng(self.random_state)
        # Adding rows up makes sense only once long tails are straightened.
        self.scaler_ = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler(), PowerTransformer())
        self.scaler_.fit(x[source > 0][:: 1 + np.count_nonzero(source) // _MOST_ROWS])
        z = self._inputs(x)
        size = min(int(np.count_nonzero([source, target], axis=1).max()), _MOST_PAIRS)
        start, end = (_draw(weights, size, rng) for weights in (source, target))
        steps = [np.sqrt(1 - t**2) * z[start] + t * z[end] for t in np.linspace(0, 1, self.n_bridges + 1)]
        # Copies of one source row must not be on both sides of a held-out split.
        units = np.tile(start if groups is None else np.asarray(groups)[start], 2)
        is_first = 1.0 * (np.arange(2 * size) < size)
        learner = LinearRiesz("logistic", FunctionTransformer(_with_squares)) if self.learner is None else self.learner
        self.bridges_ = [fit_copy(learner, np.vstack(pair), is_first, 1 - is_first, units) for pair in pairwise(steps)]
        fitted = self._product(z[source > 0])
        self.scale_ = target.sum() / (source[source > 0] @ fitted)
        self.ceiling_ = 2 * fitted.max()
        return self

    def _inputs(self, X: ArrayLike) -> Array:
        return np.clip(np.asarray(self.scaler_.transform(np.asarray(X, dtype=float))), -_FARTHEST, _FARTHEST)

    def _product(self, z: Array) -> Array:
        return np.prod([np.maximum(bridge.predict(z), 0) for bridge in self.bridges_], axis=0)

    def predict(self, X: ArrayLike) -> Array:
        """Return the weight of each row, which is at most twice the largest of a source row."""
        return self.scale_ * np.minimum(self._product(self._inputs(X)), self.ceiling_)


def _with_squares(z: Array) -> Array:
    return np.hstack([z, z**2])


def _draw(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw rows in proportion to their weights, as evenly as can be, in random order."""
    points = (np.arange(size) + rng.uniform()) / size * weights.sum()
    return rng.permutation(np.minimum(np.searchsorted(np.cumsum(weights), points), len(weights) - 1))
