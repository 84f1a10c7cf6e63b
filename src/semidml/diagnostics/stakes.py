"""What every check is given: a fit, and the means to measure a fault in its standard errors."""

from functools import cached_property

import numpy as np

from semidml._typing import Vector
from semidml.diagnostics.overlap import Arm, arms
from semidml.inference.estimate import Estimate
from semidml.inference.reference import quantile
from semidml.inference.result import Result
from semidml.refine.calibration import is_calibration

#: A hole with no more at stake is not even listed. The tails of most covariates leave about that much.
NEGLIGIBLE = 0.15
#: The standard errors by which the data contradict a statement. Chance passes them once in 2,000 times.
CONTRADICTS = 3.5


class Stakes:
    """Measures faults in standard errors of the first repetition's contrasts: each arm against the first."""

    def __init__(self, result: Result) -> None:
        first = result.estimates[0]
        self.result = result
        self.fit = first.fit
        self.contrasts = list(map(first.at, result.against_first))

    @cached_property
    def arms(self) -> list[Arm]:
        """Each arm's weights before any balance step, since that trims the weights that show weak overlap."""
        return arms(self.fit.before(is_calibration))

    def of_move(self, move: float, contrast: Estimate) -> float:
        """Return the stake of a move in the outcome's units."""
        return abs(move * contrast.factor) / contrast.se if contrast.se else 0.0

    def of_arm(self, move: float, arm: int) -> float:
        """Return the stake of a move in one arm's mean."""
        return max(self.of_move(move, contrast) for contrast in self.contrasts if contrast.contrast[arm])

    def of_one_more(self, move: float, arm: int) -> float:
        """Return how far a 95% limit would move out if one more row, with this influence on an arm, were seen."""
        return float(quantile(0.95) * (np.hypot(1, self.of_arm(move, arm)) - 1))

    def of_guess(self, share: float, arm: int) -> float:
        """Return the stake if, on a share of the target, an arm's ``ml_g`` is off by the size of its residuals."""
        seen = self.fit.table.seen
        residuals = (seen.y - self.fit.rows().mu[arm])[seen.in_arm(arm)]
        return self.of_arm(max(share, 0.0) * np.sqrt(np.mean(residuals**2)), arm)

    def effect_on_pool(self, contrast: Estimate) -> Vector:
        """Return the fitted effect on the seen rows and the sample."""
        return self.fit.pool.join(lambda block: np.dot(contrast.contrast, self.fit.rows(block).mu))
