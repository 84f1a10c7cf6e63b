"""Targeted maximum likelihood."""

from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.base import BaseEstimator

from semidml._typing import Matrix, Vector
from semidml.exceptions import ConvergenceWarning
from semidml.findings import UNBOUNDED, Finding, give, warn
from semidml.refine.context import Context
from semidml.scores import Score
from semidml.scores.leverage import unabsorbed
from semidml.scores.rows import Later, Rows, fitted_weights, own_arm, without_offset

_MARGIN = 1e-6  # keeps the logit of a prediction at a bound finite


class TMLE(BaseEstimator):
    """Move the outcome regressions along the representer until the weighted residuals sum to zero.

    Known probabilities weight the update, as survey weights do, and only the fitted part of the representer gives its
    direction. So a known probability is read on the labeled rows alone.

    The standard error allows for the update's leverage. With ``inference="normal"`` it is the paper's.

    Parameters
    ----------
    bounds : (float, float), "auto" or None, default="auto"
        The outcome's range. With one, the update is on the logit scale and fitted means stay inside it.
        ``"auto"`` is (0, 1) for a binary outcome and otherwise None, which gives the linear update.

    Attributes
    ----------
    epsilon_ : float
        The size of the update: along a1 and against a0. With bounds, or other than two arms, each arm has its own.
    epsilons_ : ndarray
        The step along each arm's weights.
    bounds_ : (float, float) or None

    References
    ----------
    van der Laan and Rubin (2006). Targeted maximum likelihood learning. Berkeley Division of Biostatistics, Working
    Paper 213.
    """

    #: Set once the leverage has been measured.
    _leverage: tuple[Vector, Vector] | None = None

    def __init__(self, bounds: tuple[float, float] | str | None = "auto") -> None:
        self.bounds = bounds

    def fit(self, context: Context) -> "TMLE":
        """Find the update from the out-of-fold predictions of all labeled rows."""
        self.fit_rows(context.rows, context.observed)
        self.measure_leverage(context.rows, context.sample, context.score)
        if self.bounds_ is not None:
            self._report_clip(context.rows, *self.bounds_)
        return self

    def _report_clip(self, rows: Rows, low: float, high: float) -> None:
        means = np.array(rows.mu)
        cut_off = np.abs(means - np.clip(means, low, high)).max(axis=0)
        if cut_off.any():
            text = (
                f"TMLE clipped the outcome predictions of {np.count_nonzero(cut_off)} labeled rows into "
                f"{self.bounds_}. Use an ml_g that stays in range, such as a classifier."
            )
            error = np.linalg.norm(rows.weight * rows.residual) / rows.weight.sum()  # of one mean over all arms
            give([Finding("clipped_prediction", text, stake=UNBOUNDED if cut_off.mean() > error else 0.0)])

    def fit_rows(self, rows: Rows, observed: Vector | None = None) -> "TMLE":
        """Find the update from any labeled rows, for steps that build on this one."""
        y = rows.y if observed is None else observed
        self.bounds_ = self._resolve_bounds(y[~np.isnan(y)])
        n_arms = len(rows.mu)
        # One step balances the difference. Only a step for each arm makes each mean a plain average, and so in range.
        self._directions = np.array([[-1.0, 1.0]]) if n_arms == 2 and self.bounds_ is None else np.eye(n_arms)
        self.epsilons_ = np.array([self._solve(rows, direction) for direction in self._directions]) @ self._directions
        self.epsilon_ = float(self.epsilons_[-1] - self.epsilons_[0]) / 2
        return self

    def _solve(self, rows: Rows, direction: Vector) -> float:
        alpha = rows.signed_weight(tuple(direction))

        def imbalance(epsilon: float) -> float:
            return float(alpha @ self._moved(rows, epsilon * direction).residual)

        along = rows.replace(a=fitted_weights(rows), survey=1.0).signed_weight(tuple(direction))
        linear = imbalance(0.0) / float(alpha @ along)
        if self.bounds_ is None or linear == 0:
            return linear
        # The imbalance falls as epsilon grows, so widen the bracket until its sign turns.
        start = linear / (self.bounds_[1] - self.bounds_[0])
        for end in start * 4.0 ** np.arange(1, 16):
            if imbalance(end) * start < 0:
                return brentq(imbalance, 0.0, end, xtol=1e-15 * abs(start), rtol=1e-14, maxiter=500)
        warn(
            "TMLE did not converge: an arm's outcomes all lie at one bound, so no update balances its residuals. "
            "Its predictions are left as they were.",
            ConvergenceWarning,
        )
        return 0.0

    def measure_leverage(self, rows: Rows, sample: Rows, score: Score) -> None:
        """After ``fit_rows``, find how much of each residual the update absorbs, for the small-sample interval.

        The update regresses the residuals on the weights a. That rescales the weights by k = sum(t a) / sum(S a^2), and
        gives a row the leverage a^2 / sum(S a^2). Under weak overlap k can be well above 1.

        Parameters
        ----------
        rows, sample : Rows
            Those of the context, with any weights that the calling step has given them.
        score : Score
        """
        on_target = sum(self._slopes(block) @ score.mass(block) for block in (rows, sample) if len(block))
        own = self._own_slopes(rows)
        on_rows = np.array([own[rows.d == arm].sum() for arm in range(len(rows.mu))])
        together = np.abs(self._directions.T @ self._directions)  # the arms that share a step
        totals = np.maximum(together @ on_rows, np.finfo(float).tiny)
        self._leverage = np.maximum(together @ on_target / totals, 1.0), totals

    def _own_slopes(self, rows: Rows) -> Vector:
        """Return how fast each labeled row's weighted residual moves with its step."""
        return np.abs(rows.weight) * np.where(rows.labeled, own_arm(rows.d, list(self._slopes(rows))), 0.0)

    def _residual_scale(self, rows: Rows) -> Vector:
        assert self._leverage is not None
        rescaling, total = (own_arm(rows.d, list(by_arm)) for by_arm in self._leverage)
        scale = np.nan_to_num(rescaling / np.sqrt(unabsorbed(self._own_slopes(rows) / total)), nan=1.0)
        return rows.residual_scale * scale

    def _slopes(self, rows: Rows) -> Matrix:
        """Return how fast each regression moves with its step."""
        if self.bounds_ is None:
            return fitted_weights(rows)
        low, high = self.bounds_
        share = np.clip((np.array(self._moved(rows, self.epsilons_).mu) - low) / (high - low), _MARGIN, 1 - _MARGIN)
        return fitted_weights(rows) * share * (1 - share)

    def _resolve_bounds(self, y: Vector) -> tuple[float, float] | None:
        if self.bounds is None or (isinstance(self.bounds, str) and self.bounds == "auto"):
            return (0.0, 1.0) if self.bounds and np.isin(y, (0, 1)).all() else None
        if np.shape(self.bounds) != (2,) or not -np.inf < float(self.bounds[0]) < float(self.bounds[1]) < np.inf:
            raise ValueError(f"bounds must be 'auto', None or finite (low, high), got {self.bounds!r}.")
        low, high = map(float, self.bounds)
        if outside := np.count_nonzero((y < low) | (y > high)):
            raise ValueError(f"{outside} outcomes lie outside bounds={self.bounds}. Widen the bounds.")
        return low, high

    def _moved(self, rows: Rows, epsilons: Vector) -> Rows:
        def move(mean: Vector, shift: Vector) -> Vector:
            if self.bounds_ is None:
                return mean + shift
            low = self.bounds_[0]
            width = self.bounds_[1] - self.bounds_[0]
            return low + width * expit(logit(np.clip((mean - low) / width, _MARGIN, 1 - _MARGIN)) + shift)

        rows = rows if self.bounds_ is None else without_offset(rows)  # it could take a mean out of range
        return rows.replace(
            mu=[move(mu, epsilon * a) for mu, a, epsilon in zip(rows.mu, fitted_weights(rows), epsilons, strict=True)]
        )

    def transform(self, rows: Rows) -> Rows:
        """Update the regressions."""
        moved = self._moved(rows, self.epsilons_)
        if self._leverage is None:
            return moved
        return moved.replace(residual_scale=Later(partial(self._residual_scale, rows)))
