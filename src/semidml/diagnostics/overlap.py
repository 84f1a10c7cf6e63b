"""How well the observed outcomes cover the target. The bounded sample stands for the unlabeled rows."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Vector
from semidml.crossfit.result import FitResult
from semidml.nuisances.predicted import Unavailable
from semidml.scores.rows import fitted_weights, unclipped
from semidml.toolkit.sample import effective_size

if TYPE_CHECKING:
    from semidml.study import Stage

_HEAVIEST = 10  # a part of the target with more outcomes than this is represented, however heavy they are
_SCARCER = 10  # than on average; ordinary confounding leaves a tail of the target about this thin
_TIE = 1e-6  # weights that differ by less than this part of themselves are the same
_MOST_PER_OUTCOME = 0.02  # of the target; no weight makes one outcome a sample of more than that


@dataclass(frozen=True)
class Hole:
    """The ``share`` of the target with the highest weights, in which an arm has only some ``outcomes``.

    ``excess`` is the part of that share that they do not stand for. ``stage`` is None for the whole weight.
    """

    stage: "Stage | None"
    share: float
    outcomes: int
    excess: float
    #: Its rows of the pool or, for a factor that only they have, of the seen rows.
    rows: Mask


@dataclass
class Arm:
    """An arm's weights on its ``own`` rows, those with an outcome, and on the target's rows with their ``mass``."""

    number: int
    name: str
    own: Mask
    weights: Vector
    on_target: Vector | None
    #: t h, which is never negative.
    mass: Vector
    #: u, which gives the target's means. For the ATT with no unlabeled rows it is the treated rows themselves.
    debiased_mass: Vector
    hole: Hole | None
    #: The row, cluster or survey unit of each of the target's rows, of which the seen ones come first.
    units: Index

    @property
    def n_rows(self) -> int:
        """Number of outcomes that have any weight."""
        return int(np.count_nonzero(self.weights))

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size."""
        return effective_size(self.weights)

    @property
    def total(self) -> float:
        """The arm's total weight over the target's mass. It should be near 1."""
        return float(self.weights.sum() / self.mass.sum())

    @property
    def has_wrong_total(self) -> bool:
        """Whether that misses 1 by a fifth, and by three standard errors."""
        miss = abs(np.log(max(self.total, 1e-9)))
        return bool(miss > 0.2 and miss > 3 * self._total_error())

    def _total_error(self) -> float:
        """Return the total's relative standard error. It is far above that of rows if whole clusters are assigned."""
        gaps = np.bincount(self.units, self.mass / self.mass.sum())
        gaps -= np.bincount(self.units[np.flatnonzero(self.own)], self.weights / (self.weights.sum() or 1), len(gaps))
        return max(float(np.linalg.norm(gaps)), 1 / np.sqrt(max(self.effective_rows, 1)))


def arms(fit: FitResult) -> list[Arm]:
    """Describe each arm. The target is the estimand's, whatever a needless clip of the propensity makes of it."""
    mass = fit.pool.join(lambda block: block.target * fit.score.h(unclipped(fit.rows(block))))
    debiased = fit.pool.join(lambda block: fit.score.mass(unclipped(fit.rows(block)).replace(power=1.0)))
    units = fit.study.sampling.units(fit, fit.pool.blocks).of_row
    found = []
    for arm, name in enumerate(fit.table.arm_names):
        own = fit.table.seen.in_arm(arm)
        weights = fit.outcome_weights(arm)
        holes = (widest_hole(*factor, weights, fit.seen.survey) for factor in _factors(fit, arm, mass))
        hole = max(
            holes, key=lambda candidate: round(candidate.excess, 2), default=None
        )  # the earliest stage wins a tie
        found.append(Arm(arm, name, own, weights[own], _on_target(fit, arm), mass, debiased, hole, units))
    return found


def _factors(fit: FitResult, arm: int, mass: Vector) -> Iterator[tuple["Stage | None", Vector, Vector]]:
    """Yield each stage's factor of the weight and then their product, with the target's mass where it is defined.

    One factor's hole can hide in the spread of the others. Given values may stop at the labeled rows.
    """
    for stage in fit.study.stages:
        with contextlib.suppress(Unavailable):
            if (factor := stage.factor(fit, arm, mass)) is not None:
                yield stage, *factor
    with contextlib.suppress(Unavailable):
        yield None, fit.pool.join(lambda block: fitted_weights(fit.rows(block))[arm]), mass


def widest_hole(stage: "Stage | None", factor: Vector, mass: Vector, weights: Vector, survey: Vector) -> Hole:
    """Cut the target at each of the arm's highest rows in a factor. Take the part that its outcomes leave most of.

    Uneven ``survey`` weights leave wider gaps by chance, so the arm counts by its effective sample size under them.
    """
    own = np.flatnonzero(weights)
    highest = own[pd.Series(factor[own]).nlargest(_HEAVIEST + 1).index]
    carried = np.minimum(np.abs(weights[highest] / weights.sum()), _MOST_PER_OUTCOME)
    stand_for = np.cumsum(np.maximum(carried, _SCARCER / effective_size(survey[own])))
    # A clip makes ties, so cut both above a row and below it.
    cuts = np.unique(factor[highest] + np.outer([-_TIE, _TIE], np.abs(factor[highest])))
    above = factor > cuts[0]
    is_above = factor[above] > cuts[:, None]
    outcomes = np.count_nonzero(is_above[:, np.isin(np.flatnonzero(above), own, kind="table")], axis=1)
    shares = (is_above @ mass[above] / mass.sum())[outcomes < len(highest)]
    cuts, outcomes = cuts[outcomes < len(highest)], outcomes[outcomes < len(highest)]
    excess = shares - stand_for[outcomes]  # with one more outcome, which chance may have withheld
    worst = np.argmax(excess)
    return Hole(stage, float(shares[worst]), int(outcomes[worst]), float(excess[worst]), factor > cuts[worst])


def tail_allowance(n_units: int) -> float:
    """Return the most of the target that may lie beyond all of an arm's rows, or clusters, without being a hole."""
    return max(_MOST_PER_OUTCOME, _SCARCER / n_units)


def _on_target(fit: FitResult, arm: int) -> Vector | None:
    """Return an arm's weights on the pool. Where a factor is not defined there, its usual value stands in."""
    seen = fit.rows()
    own = fit.table.seen.in_arm(arm)
    per_outcome = np.median(np.broadcast_to(fit.nuisances.completion.response_weight(fit.seen), len(own))[own])
    with contextlib.suppress(Unavailable):
        return per_outcome * fit.pool.join(lambda block: fit.rows(block).a[arm])
    with contextlib.suppress(Unavailable):
        w = fit.pool.join(lambda block: fit.rows(block).w)
        usable = seen.labeled & (seen.w > 0)
        return per_outcome * np.median(seen.a[arm][usable] / seen.w[usable]) * w
    return None


def clipped_rows(fit: FitResult) -> pd.DataFrame:
    """Count, for each nuisance, the rows that a clip touched among those it was predicted on."""
    unlabeled = fit.sample.clipped | fit.rest.clipped
    table = {name: (count, unlabeled.get(name, 0)) for name, count in fit.seen.clipped.items()}
    return pd.DataFrame.from_dict(table, orient="index", columns=["labeled", "unlabeled"])
