"""What the built-in Riesz learners share: input checks, scaling, and an audit of the fit."""

from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted

from semidml._typing import Index, Inputs, Vector, take
from semidml.exceptions import OverlapWarning
from semidml.findings import warn
from semidml.learners.folds import deal
from semidml.learners.parts import dtype_selectors
from semidml.toolkit.columns import CONSTANT, spaced_rows
from semidml.toolkit.losses import get_loss, held_out_loss
from semidml.toolkit.sample import effective_size

Self = TypeVar("Self", bound="RieszLearner")

REMEDY = "Use fewer features or a stronger penalty, or restrict the target to where source rows exist."
_HUGE, _LEAST_ROWS = 10, 100  # a weight warns at so many times the whole target's, with at least so many source rows
#: An effective sample size warns under a fiftieth of the source's, or under 5 unless that is a quarter of it.
_LEAST_SHARE, _LEAST_SIZE, _SMALL_SHARE = 0.02, 5, 0.25
_BY_CHANCE = 4  # standard errors, by which a standardized mean difference may pass 1


def inner_folds(
    source: Vector, target: Vector, n_folds: int, rng: np.random.RandomState, groups: Vector | None
) -> Index | None:
    """Deal rows, or whole groups, into folds that each hold source and target; None if too few."""
    unit = np.arange(len(source)) if groups is None else np.unique(groups, return_inverse=True)[1]
    in_source = np.bincount(unit, source) > 0
    in_target = np.bincount(unit, target) > 0
    # Units of both kinds sit between the pure ones, so each kind is one unbroken run of the deal.
    kind = in_source * (2 + ~in_target) + (in_target & ~in_source)
    if min(in_source.sum(), in_target.sum()) < n_folds:
        return None
    return deal(kind.astype(np.int8), n_folds, rng)[unit]


def restrict(weights: Vector, rows: Vector) -> Vector:
    """Keep the weights of some rows, rescaled to the total of all."""
    kept = weights * rows
    return kept * (weights.sum() / kept.sum())


class RieszLearner(BaseEstimator):
    """Base of the built-in learners. Subclasses see a source that sums to 1."""

    #: Whether to rescale the weights so that the source's mass matches the target's.
    _rescales = False
    #: The names of an array's columns, if the caller knows them.
    _names: list[str] | None = None
    #: The weights are trimmed at these values, which no source row reached.
    _limits = (-np.inf, np.inf)

    def _fit(self, X: Inputs, source: Vector, target: Vector, groups: Vector | None) -> Vector | None:
        """Fit, and return the weights of the source rows if they are at hand."""
        raise NotImplementedError

    def _predict(self, X: Inputs) -> Vector:
        raise NotImplementedError

    def _takes_frames(self) -> bool:
        return False

    def _rng(self) -> np.random.RandomState:
        return check_random_state(getattr(self, "random_state", None))

    def _covariates(self, X: Inputs) -> Inputs:
        if isinstance(X, pd.DataFrame) and self._takes_frames():
            numbers = [] if dtype_selectors(self) else X.select_dtypes(["number", "bool"]).columns
            return X.astype(dict.fromkeys(numbers, np.float64))
        return check_array(X, dtype=np.float64, ensure_all_finite="allow-nan", input_name="X")

    def fit(self: Self, X: Inputs, source: ArrayLike, target: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Find ``a`` with ``sum(source * a(X) * f(X)) = sum(target * f(X))`` for all ``f``.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_covariates)
        source, target : array-like of shape (n_rows,)
            Non-negative row weights. A row may count in both.
        groups : array-like of shape (n_rows,), optional
            Clusters, kept whole when rows are held out.

        Returns
        -------
        self
        """
        names = getattr(X, "columns", self._names)
        X = self._covariates(X)
        self._columns_in = [f"column {j}" for j in range(X.shape[1])] if names is None else list(map(str, names))
        source = _row_weights(source, "source", len(X))
        target = _row_weights(target, "target", len(X))
        self.n_features_in_ = X.shape[1]
        scale_free = get_loss(getattr(self, "loss", "logistic")).scale_free
        ratio = target.sum() / source.sum()
        self._scale = ratio if scale_free else 1.0
        self._huge = _HUGE * max(int(np.count_nonzero(source)), _LEAST_ROWS) * ratio
        source, target = source / source.sum(), target / (source.sum() * self._scale)
        fitted = self._fit(X, source, target, None if groups is None else np.asarray(groups))
        if fitted is None:
            fitted = self._predict(take(X, source > 0))
        if self._rescales:
            calibration = target.sum() / (source[source > 0] @ fitted)
            self._scale = self._scale * calibration
            fitted = fitted * calibration
        self._audit(X, source, target, fitted)
        return self

    def predict(self, X: Inputs) -> Vector:
        """Return the weight of each row.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_covariates)

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        raw = self._unlimited(X)
        weights = self._scale * raw
        if huge := np.count_nonzero(np.abs(weights) > self._huge):
            warn(
                f"{type(self).__name__} would give {huge} of {len(X)} rows a weight above that of the whole "
                f"target (largest {np.abs(weights).max():.3g}): they lie far from the source rows. {REMEDY}",
                OverlapWarning,
            )
        return self._scale * np.clip(raw, *self._limits)

    def _weights(self, X: Inputs) -> Vector:
        """Predict with no warning, for a caller that clips and counts for itself."""
        return self._scale * np.clip(self._unlimited(X), *self._limits)

    def _unlimited(self, X: Inputs) -> Vector:
        check_is_fitted(self)
        X = self._covariates(X)
        if X.shape[1] != self.n_features_in_:
            raise ValueError(f"X has {X.shape[1]} columns; pass the {self.n_features_in_} used in fit.")
        return self._predict(X)

    def score(self, X: Inputs, source: ArrayLike, target: ArrayLike) -> float:
        """Return minus the logistic Bregman loss, one yardstick for learners of any loss.

        Parameters
        ----------
        X, source, target
            Held-out rows, as in ``fit``.

        Returns
        -------
        float
        """
        return -held_out_loss(self.predict(X), np.asarray(source, float), np.asarray(target, float))

    def _audit(self, X: Inputs, source: Vector, target: Vector, fitted: Vector) -> None:
        """Warn if a few rows have most of the weight, or a covariate stays far from its target mean."""
        name = type(self).__name__
        n_source = len(fitted)
        weighted = np.zeros(len(source))
        weighted[source > 0] = source[source > 0] * fitted
        size = effective_size(weighted)
        start = effective_size(source)
        if size < max(_LEAST_SHARE * start, min(_LEAST_SIZE, _SMALL_SHARE * start)):
            warn(
                f"{name} leaves {n_source} source rows an effective sample size of {size:.1f}: "
                f"source and target barely overlap. {REMEDY}",
                OverlapWarning,
            )
            return
        names = self._columns_in
        numbers = X
        if isinstance(X, pd.DataFrame):
            numeric = X.select_dtypes(["number", "bool"])
            names = list(numeric)
            numbers = numeric.to_numpy(float, na_value=np.nan)
        spread = numbers[spaced_rows(np.flatnonzero(source))].std(axis=0)
        gap = np.abs((weighted / weighted.sum() - target / target.sum()) @ numbers)
        allowed = 1 + _BY_CHANCE * np.sqrt(1 / effective_size(target) + 1 / size)
        far = np.flatnonzero((gap > allowed * spread) & (spread > CONSTANT * np.abs(numbers[0])))
        if len(far):
            warn(
                f"{name} cannot balance {names[far[0]]!r}: after weighting, its standardized mean difference from "
                f"the target is {gap[far[0]] / spread[far[0]]:.1f}. "
                "Restrict the target to where source rows exist.",
                OverlapWarning,
            )


def _row_weights(values: ArrayLike, name: str, n_rows: int) -> Vector:
    weights = np.asarray(values, dtype=float)
    if weights.shape != (n_rows,):
        raise ValueError(f"{name} has shape {weights.shape}; give one weight for each of the {n_rows} rows.")
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise ValueError(f"{name} must be finite and non-negative, with at least one positive weight.")
    return weights
