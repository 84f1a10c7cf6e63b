"""Targeted maximum likelihood."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.base import BaseEstimator

from semidml._typing import Vector
from semidml.exceptions import ConvergenceWarning, warn
from semidml.refine.context import Context
from semidml.scores import Rows

_MARGIN = 1e-6  # keeps the logit of a prediction at a bound finite


class TMLE(BaseEstimator):
    """Move the outcome regressions along the representer until the weighted residuals sum to zero.

    Parameters
    ----------
    bounds : (float, float), "auto" or None, default="auto"
        The outcome's range. With one, the update is on the logit scale and fitted means stay inside it.
        ``"auto"`` is (0, 1) for a binary outcome and otherwise None, which gives the linear update.

    Attributes
    ----------
    epsilon_ : float
        The size of the update.
    bounds_ : (float, float) or None
    """

    def __init__(self, bounds: tuple[float, float] | str | None = "auto") -> None:
        self.bounds = bounds

    def fit(self, context: Context) -> "TMLE":
        """Find the update from the out-of-fold predictions of all labeled rows."""
        self.fit_rows(context.rows)
        if self.bounds_ is not None:
            means = np.array(context.rows.mu)
            if outside := np.count_nonzero(((means < self.bounds_[0]) | (means > self.bounds_[1])).any(axis=0)):
                warn(
                    f"TMLE clipped the outcome predictions of {outside} labeled rows into {self.bounds_}. "
                    "Use an ml_g that stays in range, such as a classifier."
                )
        return self

    def fit_rows(self, rows: Rows) -> "TMLE":
        """Find the update from any labeled rows, for steps that build on this one."""
        self.bounds_ = self._resolve_bounds(rows.y[rows.labeled])
        alpha = rows.alpha

        def imbalance(epsilon: float) -> float:
            return float(alpha @ self._moved(rows, epsilon).residual)

        self.epsilon_ = imbalance(0.0) / float(alpha @ alpha)
        if self.bounds_ is None or self.epsilon_ == 0:
            return self
        # The imbalance falls as epsilon grows, so widen the bracket until its sign turns.
        start = self.epsilon_ / (self.bounds_[1] - self.bounds_[0])
        for end in start * 4.0 ** np.arange(1, 16):
            if imbalance(end) * start < 0:
                self.epsilon_ = brentq(imbalance, 0.0, end, xtol=1e-15 * abs(start), rtol=1e-14, maxiter=500)
                return self
        warn(
            "TMLE did not converge: the treatment separates the outcomes, so no update balances the residuals. "
            "The predictions are left as they were.",
            ConvergenceWarning,
        )
        self.epsilon_ = 0.0
        return self

    def _resolve_bounds(self, y: Vector) -> tuple[float, float] | None:
        if self.bounds is None or (isinstance(self.bounds, str) and self.bounds == "auto"):
            return (0.0, 1.0) if self.bounds and np.isin(y, (0, 1)).all() else None
        if np.shape(self.bounds) != (2,) or not -np.inf < float(self.bounds[0]) < float(self.bounds[1]) < np.inf:
            raise ValueError(f"bounds must be 'auto', None or finite (low, high), got {self.bounds!r}.")
        low, high = map(float, self.bounds)
        if outside := np.count_nonzero((y < low) | (y > high)):
            raise ValueError(f"{outside} outcomes lie outside bounds={self.bounds}. Widen the bounds.")
        return low, high

    def _moved(self, rows: Rows, epsilon: float) -> Rows:
        def move(mean: Vector, shift: Vector) -> Vector:
            if self.bounds_ is None:
                return mean + shift
            low = self.bounds_[0]
            width = self.bounds_[1] - self.bounds_[0]
            return low + width * expit(logit(np.clip((mean - low) / width, _MARGIN, 1 - _MARGIN)) + shift)

        return rows.replace(mu0=move(rows.mu0, -epsilon * rows.a0), mu1=move(rows.mu1, epsilon * rows.a1))

    def transform(self, rows: Rows) -> Rows:
        """Update both regressions."""
        return self._moved(rows, self.epsilon_)
