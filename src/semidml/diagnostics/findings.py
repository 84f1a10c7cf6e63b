"""What a check finds, and what is at stake in it."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from semidml._typing import Vector
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.scores.score import contrast_of

#: In standard errors. A bias of this size takes a 95% confidence interval's coverage to 92%.
MATERIAL = 0.5
#: A hole with no more at stake is not even listed. The tails of most covariates leave about that much.
NEGLIGIBLE = 0.15
#: The standard errors by which the data contradict a statement. Chance passes them once in 2,000 times.
CONTRADICTS = 3.5
#: The stake of a fault whose effect has no bound, or that makes the standard error itself unreliable.
UNBOUNDED = np.inf


@dataclass(frozen=True)
class Finding:
    """What was seen, what to do about it, and the columns that it points to.

    ``stake`` is how far it could move the estimate, in standard errors.
    """

    text: str
    remedy: str
    stake: float
    columns: tuple[Hashable, ...] = ()
    #: The part of the text that gives one person's values. A page that is passed on leaves it out.
    personal: str = ""

    @property
    def matters(self) -> bool:
        """Whether it is worth a warning."""
        return self.stake >= MATERIAL


class Stakes:
    """Measures faults in standard errors of the first repetition's contrasts: each arm against the first."""

    def __init__(self, result: Result) -> None:
        first = result.estimates[0]
        self.fit = first.fit
        n_arms = self.fit.table.n_arms
        self.contrasts = [first.at(contrast_of(n_arms, arm, 0)) for arm in range(1, n_arms)] or [first]

    def of_move(self, move: float, contrast: Estimate) -> float:
        """Return the stake of a move in the outcome's units."""
        return abs(move * contrast.factor) / contrast.se if contrast.se else 0.0

    def of_arm(self, move: float, arm: int) -> float:
        """Return the stake of a move in one arm's mean."""
        return max(self.of_move(move, each) for each in self.contrasts if each.contrast[arm])

    def of_guess(self, share: float, arm: int) -> float:
        """Return the stake if, on a share of the target, an arm's ``ml_g`` is off by the size of its residuals."""
        seen = self.fit.table.seen
        residuals = (seen.y - self.fit.rows().mu[arm])[seen.in_arm(arm)]
        return self.of_arm(max(share, 0.0) * np.sqrt(np.mean(residuals**2)), arm)

    def effect_on_pool(self, contrast: Estimate) -> Vector:
        """Return the fitted effect on the seen rows and the sample."""
        return self.fit.pool.join(lambda block: np.dot(contrast.contrast, self.fit.rows(block).mu))
