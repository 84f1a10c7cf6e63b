"""The arms' means if the hazard of the event is multiplied by exp(shift) from the time that a person is censored.

``scores/censoring.py`` gives what that adds to each row's pseudo-outcome, D. The arm's score then gains

    u f(x) + 1[D = d] a_d (D - f(x))

where f is the regression of D on the arm's predicted outcome.

References
----------
Jackson, White, Seaman, Evans, Baisley and Carpenter (2014), Relaxing the independent censoring assumption in the Cox
proportional hazards model using multiple imputation.
"""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.shifts import CERTAIN, NODE_SHIFTS
from semidml.nuisances.survival import survival_of
from semidml.scores import Rows, Score
from semidml.superlearners.features import ridge_fit

#: In rows, on the intercept and on the standardized prediction. With no signal, that holds only the folds' noise.
_PENALTY = np.array([1e-6, 10.0])


@dataclass(frozen=True)
class CensoringScore:
    """One arm's columns of ``inference/shifts.py``."""

    score: Score
    arm: int
    #: The prediction's mean and spread, and the coefficients of f for each column.
    centre: float
    spread: float
    coef: Matrix
    #: 1[D = d] a_d (D - f), on the seen rows.
    weighted_residuals: Matrix

    @classmethod
    def of(cls, fit: FitResult, arm: int) -> "CensoringScore":
        """Find D on the arm's rows, and fit f."""
        rows = fit.rows()
        own = rows.in_arm(arm)
        hazard_ratios = np.exp(np.clip(NODE_SHIFTS, -CERTAIN, CERTAIN))
        added = survival_of(fit.nuisances).if_informative(fit.seen, arm, hazard_ratios)
        added = np.vstack([fit.table.seen.censored, added])
        predicted = rows._unrefined_mu[arm]
        centre, spread = predicted[own].mean(), max(predicted[own].std(), 0.1 * rows.y[own].std()) or 1.0
        phi = _features(predicted, centre, spread)
        coef = ridge_fit(phi[own], added[:, own].T, rows.weight[own], _PENALTY)
        return cls(fit.score, arm, centre, spread, coef, rows.weight * own * (added - (phi @ coef).T))

    def __call__(self, rows: Rows) -> Matrix:
        """Return them on some rows."""
        mass = self.score.mass(rows) - (0.0 if rows._fixed_mass is None else rows._fixed_mass)
        fitted = _features(rows._unrefined_mu[self.arm], self.centre, self.spread) @ self.coef
        return mass * fitted.T + (self.weighted_residuals if rows.seen.any() else 0.0)


def _features(predicted: Vector, centre: float, spread: float) -> Matrix:
    return np.column_stack([np.ones(len(predicted)), (predicted - centre) / spread])
