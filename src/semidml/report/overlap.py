"""How well the observed outcomes cover the target. The bounded sample stands for the unlabeled rows."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.crossfit.result import FitResult
from semidml.nuisances.factors import Stage
from semidml.nuisances.predicted import Unavailable
from semidml.riesz.base import effective_size
from semidml.scores.rows import fitted_weights, unclipped

_HEAVIEST = 10  # a part of the target with more outcomes than this is represented, however heavy they are
_SCARCER = 10  # than on average; ordinary confounding leaves a tail of the target about this thin


@dataclass(frozen=True)
class Hole:
    """The ``share`` of the target with the highest weights, in which an arm has only some ``outcomes``.

    ``excess`` is the part of that share that a thin tail does not explain. ``stage`` is None for the whole weight.
    """

    stage: Stage | None
    share: float
    outcomes: int
    excess: float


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


def arms(fit: FitResult) -> list[Arm]:
    """Describe each arm. The target is the estimand's, whatever a needless clip of the propensity makes of it."""
    mass = fit.pool.join(lambda block: block.target * fit.score.h(unclipped(fit.rows(block))))
    debiased = fit.pool.join(lambda block: fit.score.mass(unclipped(fit.rows(block)).replace(power=1.0)))
    found = []
    for arm, name in enumerate(fit.table.arm_names):
        own = fit.table.seen.in_arm(arm)
        weights = fit.outcome_weights(arm)
        hole = max(_holes(fit, arm, weights != 0, mass), key=lambda each: round(each.excess, 2), default=None)
        found.append(Arm(arm, name, own, weights[own], _on_target(fit, arm), mass, debiased, hole))
    return found


def _holes(fit: FitResult, arm: int, own: Mask, mass: Vector) -> Iterator[Hole]:
    """Look along each factor of the weight, since one's hole can hide in the others' spread, and then along all."""
    pool = fit.pool
    nuisances = fit.nuisances
    representer = nuisances.representers[arm]
    rows = np.flatnonzero(own)
    if fit.design.beta < 1 and nuisances.labeling.exists and nuisances.labeling.stage is not None:
        with contextlib.suppress(Unavailable):  # given predictions may stop at the labeled rows
            yield _hole(Stage.LABELED, pool.join(nuisances.labeling.weight), mass, rows)
    if representer.propensity.exists and (representer.propensity.is_known or not representer.exists):
        with contextlib.suppress(Unavailable):
            yield _hole(Stage.ASSIGNED, pool.join(representer.assignment_weight), mass, rows)
    response = nuisances.responses[arm]
    if response.exists and (response.proxies or response.is_known):
        # It is defined on the arm's seen rows alone, which stand for the target here.
        weights = np.broadcast_to(response.weight(fit.seen), len(own))
        stands_for = fit.rows().survey * np.abs(fit.rows().a[arm]) / (1.0 if response.proxies else weights)
        yield _hole(Stage.OBSERVED, weights, stands_for * (fit.seen.d == arm), rows)
    elif response.exists and not representer.exists:
        yield _hole(Stage.OBSERVED, pool.join(response.weight), mass, rows)
    with contextlib.suppress(Unavailable):
        yield _hole(None, pool.join(lambda block: fitted_weights(fit.rows(block))[arm]), mass, rows)


def _hole(stage: Stage | None, weights: Vector, mass: Vector, own: Vector) -> Hole:
    """Cut the target just above each of the arm's heaviest rows, and take the part with most mass to an outcome."""
    cuts = np.sort(weights[own])[::-1][: _HEAVIEST + 1]
    shares = np.array([mass @ (weights > cut) for cut in cuts]) / mass.sum()
    outcomes = np.searchsorted(-cuts, -cuts)
    excess = shares - _SCARCER * (outcomes + 1) / len(own)
    worst = np.argmax(excess)
    return Hole(stage, float(shares[worst]), int(outcomes[worst]), float(excess[worst]))


def _on_target(fit: FitResult, arm: int) -> Vector | None:
    """Return an arm's weights on the pool. Where a factor is not defined there, its usual value stands in."""
    seen = fit.rows()
    own = fit.table.seen.in_arm(arm)
    per_outcome = 1.0 if fit.filling is None else np.median(fit.filling.weight[own])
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
