"""A labeled row's weight is a product, with a factor for each stage that the row passed.

    sampled (survey weight) x labeled (w) x assigned (h / e_d) x outcome observed (1 / r_d)

A fitted factor is a function of the covariates, so it may be capped and then calibrated on them. A known one may follow
a stratum that is no covariate, or the outcome. Like a survey weight it is never capped, and it weights whatever is
fitted on the rows that it selected. This module keeps the known factors apart from the rest.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from semidml._typing import Mask, Matrix, Vector
from semidml.data.table import Block
from semidml.nuisances.known import KnownValues
from semidml.nuisances.predicted import Copies, Predicted

_NEGLIGIBLE = 1e-12  # stands for a factor of 0, on a row outside the target, so that steps can divide by it


class Selection(IntEnum):
    """The stages that a known probability can belong to. A row that has passed one has passed those before it."""

    SAMPLED = 0
    LABELED = 1
    ASSIGNED = 2
    OBSERVED = 3


def of_design(rows: Predicted, given: Vector) -> Vector:
    """Return a given probability of a label as the design has it: among samples whose weights have mean 1."""
    if not rows.setup.one_weight_scale:
        return given
    # With one scale for both samples, it was given among the rows as those weights count them.
    seen_mean, unlabeled_mean = rows.predictor.survey_means
    return given / (given + (1 - given) * seen_mean / unlabeled_mean)


@dataclass(frozen=True)
class KnownFactor:
    """One stage's known probability, for one arm or, with ``arm=None``, for all.

    Where it is not defined, ``usual`` stands in for it. That is its harmonic mean over the rows that it selected, so a
    probability that is the same on all of them acts just like that number.
    """

    name: str
    stage: Selection
    arm: int | None
    given: KnownValues
    usual: float
    varies: bool

    @classmethod
    def of(cls, name: str, stage: Selection, arm: int | None, given: KnownValues, seen: Block) -> "KnownFactor":
        """Read it on the seen rows, and refuse it if any that need it lack it."""
        in_arm = np.ones(len(seen), dtype=bool) if arm is None else seen.d == arm
        selected: Mask = in_arm & ~seen.lacks_outcome if stage is Selection.OBSERVED else in_arm
        own = given(seen, needed=True if stage is Selection.ASSIGNED else selected)[selected]
        varies = bool(np.ptp(own))
        usual = 1 / np.average(1 / own, weights=seen.survey[selected]) if varies else own[0]
        return cls(name, stage, arm, given, float(usual), varies)

    def stated(self, rows: Predicted) -> Vector:
        """Return the probability, and NaN where it is not defined."""
        values = self.given(rows.block, needed=False)
        if isinstance(rows, Copies):  # its gaps must not tell the complete rows from the others
            is_of_outcome = self.stage is Selection.OBSERVED and rows.block.seen
            if np.isnan(values[rows.block.in_arm(self.arm or 0)] if is_of_outcome else values).any():
                return np.full(len(rows), np.nan)
        return np.where(rows.d == self.arm, values, np.nan) if self.given.own_arm_only else values

    def probability(self, rows: Predicted) -> Vector:
        """Return the probability on every row."""
        return np.nan_to_num(self.stated(rows), nan=self.usual)

    def relative(self, rows: Predicted) -> Vector:
        """Return the factor over its usual value."""
        usual = self._factor(rows, np.array([self.usual]))[0] or 1.0
        return np.maximum(self._factor(rows, self.probability(rows)) / usual, _NEGLIGIBLE)

    def _factor(self, rows: Predicted, probability: Vector) -> Vector:
        if self.stage is Selection.LABELED:
            return rows.setup.target.label_weight(of_design(rows, probability))
        if self.stage is Selection.ASSIGNED:
            assert self.arm is not None
            return rows.setup.score.tilt.of_arm(self.arm, probability) / probability
        return 1 / probability


@dataclass(frozen=True)
class KnownFactors:
    """All known factors of a fit."""

    factors: tuple[KnownFactor, ...] = ()

    def at(self, stage: Selection, arm: int | None = None) -> KnownFactor | None:
        """Return a stage's factor, or None if that is not known."""
        return next((factor for factor in self.factors if factor.stage is stage and factor.arm in (None, arm)), None)

    def varying(self, through: Selection, arm: int | None = None) -> list[KnownFactor]:
        """Return those of an arm, or of any, that differ between rows, up to a stage."""
        wanted = (factor for factor in self.factors if factor.varies and factor.stage <= through)
        return [factor for factor in wanted if arm is None or factor.arm in (None, arm)]

    def of_arm(self, rows: Predicted, arm: int, through: Selection) -> Vector:
        """Return the product of an arm's relative factors, up to a stage."""
        product = np.broadcast_to(1.0, len(rows))
        for factor in self.varying(through, arm):
            product = product * factor.relative(rows)
        return product

    def design_weight(self, rows: Predicted, through: Selection) -> Vector:
        """Return the survey weight times that product in each row's own arm."""
        product = rows.survey
        for factor in self.varying(through):
            product = product * np.where((factor.arm is None) | (rows.d == factor.arm), factor.relative(rows), 1.0)
        return product

    def assignment(self, seen: Predicted) -> Matrix:
        """Return the known probabilities of the arms that differ between rows, a column each, to fit offsets on."""
        wanted = [factor for factor in self.factors if factor.varies and factor.stage is Selection.ASSIGNED]
        # A score with ``elements`` of its own would not add an offset back.
        # And external controls are in no stratum, so the strata's effects would take up all that they say.
        has_strata = seen.setup.score.has_signals and not seen.block.is_external.any()
        columns = [factor.probability(seen) for factor in wanted if has_strata]
        return np.reshape(columns, (len(columns), len(seen))).T
