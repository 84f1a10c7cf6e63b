"""How a stage that hides some outcomes is folded into the outcome itself.

A quantity Y is known on some rows, and coarser columns Z on all. With phi(Z) = E[Y | Z], and a weight that makes the
rows with Y stand for all, the pseudo-outcome

    Y* = phi(Z) + weight x (Y - phi(Z))

has the mean of Y if either phi or the weight is right. Imputing from proxies and completing censored times both have
this form. The score, the steps and the interval then read Y* as the outcome, and need not know where it came from.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from semidml._typing import Index, Vector
from semidml.nuisances.base import Nuisance
from semidml.nuisances.predicted import Predicted
from semidml.scores.rows import Rows, own_arm

#: Cross-fits some regressions again within one fold's training rows, and returns each arm's on the seen rows.
InnerFit = Callable[[Sequence[Nuisance]], list[Vector]]


@dataclass(frozen=True)
class Imputed:
    """How proxies complete the outcomes of the rows with a treatment.

    Attributes
    ----------
    observed : ndarray
        The outcome Y, and NaN where it is missing.
    imputed : ndarray
        g = E[Y | D, X, Z], out of fold. Z are the proxies.
    weight : ndarray
        1 / r, where r = P(Y is observed | D, X, Z).
    known : ndarray
        The part of 1 / r that the design fixes, over its usual value.
    """

    observed: Vector
    imputed: Vector
    weight: Vector
    known: Vector

    def pseudo_outcome(self, guess: Vector | None = None) -> Vector:
        """Return g + (R / r) (Y - g), where R is 1 if Y is observed.

        Parameters
        ----------
        guess : ndarray, optional
            Takes the place of g.

        Returns
        -------
        ndarray
        """
        guess = self.imputed if guess is None else guess
        return guess + np.nan_to_num(self.weight * (self.observed - guess))


class Completion:
    """Takes the outcome as it was observed. Subclasses make a pseudo-outcome of it.

    Every method is about the seen rows, which come as one block.
    """

    #: Whether the weight for a missing outcome, 1 / r, is in the pseudo-outcome and so not in a_d.
    holds_response: ClassVar[bool] = False

    @property
    def inputs(self) -> list[Nuisance]:
        """Its nuisances that the outcome regressions train on."""
        return []

    @property
    def further(self) -> list[Nuisance]:
        """Its other nuisances."""
        return []

    def outcome(self, seen: Predicted) -> Vector:
        """Return the out-of-fold pseudo-outcome."""
        return seen.block.y

    def response_weight(self, seen: Predicted) -> Vector | float:
        """Return 1 / r if the pseudo-outcome holds that factor, and else 1."""
        return 1.0

    def censoring_weight(self, seen: Predicted) -> Vector | float:
        """Return one over the probability of being uncensored, and 0 on a censored row."""
        return 1.0

    def squared_distances(self, seen: Predicted, y: Vector, centre: Vector | float) -> Vector:
        """Return values whose mean is that of (Y - centre)^2, from the pseudo-outcomes ``y``."""
        return (y - centre) ** 2

    def imputed(self, seen: Predicted) -> Imputed | None:
        """Return the parts of a pseudo-outcome that rests on proxies."""
        return None

    def observed_and_predicted(self, seen: Predicted) -> tuple[Vector, Vector]:
        """Return the outcome, NaN where it is missing, and its prediction from all that is known of the row."""
        return seen.y, own_arm(seen.d, seen.mu)

    def without_proxies(self, seen: Predicted, rows: Rows) -> Vector:
        """Return the pseudo-outcome that the regressions of ``rows`` give with no help from proxies."""
        return rows.y

    def for_weighting(self, seen: Predicted, rows: Rows) -> Rows:
        """Return the rows as inverse probability weighting takes them."""
        return rows

    def without_fold(self, seen: Predicted, fold: int, inner_fit: InnerFit) -> Vector:
        """Return the pseudo-outcome from models that never saw a fold."""
        return seen.block.y

    def inner_residuals(
        self, seen: Predicted, fold: int, inner_fit: InnerFit, regressions: Sequence[Nuisance], *, given_proxies: bool
    ) -> Vector:
        """Return the outcome's noise, from a cross-fit within a fold's training rows. It is NaN with no outcome."""
        return self.without_fold(seen, fold, inner_fit) - own_arm(seen.d, inner_fit(regressions))

    def within_groups(self, seen: Predicted, rows: Rows, group: Index) -> dict[str, Vector]:
        """Return the columns of ``rows`` that change if each group's weights and predictions are put right."""
        return {}


class OutcomeModels(NamedTuple):
    """The default learner of the outcome, which serves all arms; each arm's own; and what completes the outcome."""

    default: Nuisance
    by_arm: Sequence[Nuisance]
    completion: Completion
