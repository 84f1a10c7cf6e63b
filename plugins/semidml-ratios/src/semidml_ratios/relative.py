"""The relative density ratio."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

from semidml.riesz import AutoRiesz
from semidml_ratios._inner import fit_copy


class RelativeRiesz(BaseEstimator):
    """The target's density over a mix of the source's and its own: r / (alpha r + 1 - alpha), for a ratio r.

    Parameters
    ----------
    learner : Riesz learner or classifier, optional
        The default is ``AutoRiesz``.
    alpha : float, default=0.05
        The target's share of the mix, in (0, 1). No weight is over 1 / alpha times the mean of r.
    random_state : int, optional
        Seeds the default learner.

    References
    ----------
    Yamada, Suzuki, Kanamori, Hachiya and Sugiyama (2011). Relative density-ratio estimation for robust
    distribution comparison.
    """

    def __init__(self, learner: Any = None, alpha: float = 0.05, random_state: int | None = None) -> None:
        self.learner = learner
        self.alpha = alpha
        self.random_state = random_state

    def fit(self, X: Any, source: ArrayLike, target: ArrayLike, groups: ArrayLike | None = None) -> "RelativeRiesz":
        """Fit the learner with the mix as its source."""
        if not 0 < self.alpha < 1:
            raise ValueError(f"alpha must be in (0, 1), got {self.alpha!r}. For 0, use the learner alone.")
        source = np.asarray(source, dtype=float)
        target = np.asarray(target, dtype=float)
        self.scale_ = target.sum() / source.sum()
        mix = (1 - self.alpha) * self.scale_ * source + self.alpha * target
        learner = AutoRiesz(self.random_state) if self.learner is None else self.learner
        self.learner_ = fit_copy(learner, X, mix, target, groups)
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """Return the weight of each row."""
        return self.scale_ * np.clip(self.learner_.predict(X), 0, 1 / self.alpha)
