"""Power tuning: trust the outcome model's effects only as far as they help."""

from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Vector
from semidml.refine.context import Context
from semidml.scores import Rows, Score
from semidml.scores.score import main_contrast

# Above 1 undoes a learner's shrinkage. The grid holds 0 exactly, which the guarantee rests on.
_GRID = np.arange(2001) / 1000


class PowerTuning(BaseEstimator):
    """Take a share lambda of the covariate average from the target rows, and the rest from the labeled rows.

    With ``same_population=True``, lambda minimises the estimated variance. Since 0 gives labeled-only
    AIPW, the standard error is never above AIPW's. With a fitted w, lambda is the slope of the labeled
    rows' AIPW signal on the predicted effect, weighted by w squared.

    Attributes
    ----------
    lambda_ : float
        In [0, 2]. 1 is the paper's estimator.
    """

    def fit(self, context: Context) -> "PowerTuning":
        """Choose lambda."""
        rows = context.rows
        score = context.score
        tau = np.dot(main_contrast(len(rows.mu)), rows.mu)
        guess = float(tau.mean())
        moments = context.moments(partial(_both_ends, score, guess))
        if context.same_population:
            errors = np.array([moments.ratio([1 - k, 0, k, 0], [0, 1 - k, 0, k])[1] for k in _GRID])
            # Where lambda makes no difference, keep the paper's estimator.
            self.lambda_ = 1.0 if np.ptp(errors) <= 1e-12 * errors[0] else float(_GRID[np.nanargmin(errors)])
            return self
        effect = guess + moments.ratio([0, 0, 1, 0], [0, 0, 0, 1])[0]
        signal = _both_ends(score, effect, rows)[0]
        predicted = rows.survey * rows.w * score.h(rows) * (tau - effect)
        slope = signal @ predicted / (predicted @ predicted) if predicted.any() else 1.0
        self.lambda_ = float(np.clip(slope, _GRID[0], _GRID[-1]))
        return self

    def transform(self, rows: Rows) -> Rows:
        """Set the rows' power."""
        return rows.replace(power=self.lambda_)


def _both_ends(score: Score, effect: float, rows: Rows) -> list[Vector]:
    """Return the score at ``effect`` and the mass, for lambda 0 and 1. Both are linear in lambda."""
    return [
        column
        for power in (0.0, 1.0)
        for column in score.around(rows.replace(power=power), main_contrast(len(rows.mu)), effect)
    ]
