"""Power tuning: trust the outcome model's effects only as far as they help."""

from functools import partial
from itertools import combinations

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Matrix, Vector
from semidml.refine.context import Context
from semidml.scores import Rows, Score
from semidml.scores.sampling import Moments
from semidml.scores.score import Contrast, contrast_of, main_contrast

# Above 1 undoes a learner's shrinkage. The grid holds 0 exactly, which the guarantee rests on.
_GRID = np.arange(2001) / 1000


class PowerTuning(BaseEstimator):
    """Take a share lambda of the covariate average from the target rows, and the rest from the labeled rows.

    With ``same_population=True``, lambda minimises the estimated variance. Since 0 gives labeled-only
    AIPW, the standard error is never above AIPW's on the same predictions. With a fitted w, lambda is the slope of
    the labeled rows' AIPW pseudo-outcome on the predicted effect, weighted by w squared. With several arms, one lambda
    serves all pairs of them together.

    Attributes
    ----------
    lambda_ : float
        In [0, 2]. 1 is the paper's estimator.

    References
    ----------
    Angelopoulos, Duchi and Zrnic (2023). PPI++: efficient prediction-powered inference. arXiv:2311.01453.
    """

    def fit(self, context: Context) -> "PowerTuning":
        """Choose lambda."""
        n_arms = len(context.rows.mu)
        pairs = [contrast_of(n_arms, arm, base) for base, arm in combinations(range(n_arms), 2)]
        contrasts = pairs or [main_contrast(n_arms)]
        guesses = [float(np.dot(contrast, context.rows.mu).mean()) for contrast in contrasts]
        moments = context.moments(partial(_both_ends, context.score, contrasts, guesses))
        choose = _least_variance if context.same_population else partial(_slope, context, contrasts, guesses)
        self.lambda_ = choose(moments)
        return self

    def transform(self, rows: Rows) -> Rows:
        """Set the rows' power."""
        return rows.replace(power=self.lambda_)


def _both_ends(score: Score, contrasts: list[Contrast], effects: list[float], rows: Rows) -> list[Vector]:
    """Return four columns for each contrast: the score at its effect and the mass, for lambda 0 and for 1.

    Both are linear in lambda.
    """
    return [
        column
        for contrast, effect in zip(contrasts, effects, strict=True)
        for power in (0.0, 1.0)
        for column in score.around(rows.replace(power=power), contrast, effect)
    ]


def _ratios(moments: Moments, power: float) -> Matrix:
    """Return a line for each contrast: its distance from the guess at some lambda, and its standard error."""
    signal, mass = [1 - power, 0, power, 0], [0, 1 - power, 0, power]
    contrasts = np.eye(len(moments.mean) // len(signal))
    return np.array([moments.ratio(np.outer(one, signal).ravel(), np.outer(one, mass).ravel()) for one in contrasts])


def _least_variance(moments: Moments) -> float:
    errors = np.array([np.linalg.norm(_ratios(moments, power)[:, 1]) for power in _GRID])
    # Where lambda makes no difference, keep the paper's estimator.
    return 1.0 if np.ptp(errors) <= 1e-12 * errors[0] else float(_GRID[np.nanargmin(errors)])


def _slope(context: Context, contrasts: list[Contrast], guesses: list[float], moments: Moments) -> float:
    rows = context.rows
    effects = guesses + _ratios(moments, 1.0)[:, 0]
    aipw = rows.replace(power=0.0)
    signals = np.array([context.score.around(aipw, *pair)[0] for pair in zip(contrasts, effects, strict=True)])
    predicted = context.score.seen_mass(rows) * (np.dot(contrasts, rows.mu) - effects[:, None])
    slope = np.vdot(signals, predicted) / np.vdot(predicted, predicted) if predicted.any() else 1.0
    return float(np.clip(slope, _GRID[0], _GRID[-1]))
