"""Signs that the learners bias the estimate, from how far the balance step would move it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semidml.crossfit.result import FitResult
from semidml.exceptions import BiasWarning
from semidml.findings import MATERIAL, Finding
from semidml.inference.estimate import Estimate
from semidml.learners.parts import is_linear
from semidml.nuisances.base import Nuisance
from semidml.refine.balance import Balance, is_balance
from semidml.refine.context import Context
from semidml.scores import Rows

_SEARCH_ROWS = 1000
_CLEAR = 2.5  # standard errors of the move
_LIKELY = 1.0  # the same, once ml_g is known to miss something
_MISSED = 0.05  # of the residuals' variance


@dataclass(frozen=True)
class Move:
    """The change in the estimate, its noise, and the share of the residuals' variance that the step explains."""

    size: float
    noise: float
    explained: float
    #: The part of it that the label weight's imbalance causes. The rest is the propensity's.
    from_labels: float


def move_of(estimate: Estimate) -> Move:
    """Fit the balance step on the side. The sample stands for the unlabeled rows."""
    fit = estimate.fit.unaugmented
    # Linear learners on complete data are done in milliseconds, and a search would be most of their time.
    is_quick = fit.table.is_plain and all(is_linear(nuisance.learner) for nuisance in fit.nuisances if nuisance.exists)
    step = Balance(0 if is_quick else _SEARCH_ROWS).fit(Context(fit))
    rows = fit.rows()
    moved = step.transform(rows)

    def change(before: Rows, after: Rows) -> np.ndarray:
        return estimate.score_of(after) - estimate.score_of(before)

    changes = change(rows, moved)
    on_target = fit.score.mass(rows) @ _effect_change(estimate, rows, moved)
    size = changes.sum()
    if fit.target.l:
        sample = fit.rows(fit.sample)
        on_sample = change(sample, step.transform(sample)).sum()
        size += on_sample
        on_target += on_sample / estimate.scale
    noise = (
        estimate.scale
        * (moved.signed_weight(estimate.contrast) - rows.signed_weight(estimate.contrast))
        * moved.residual
    )
    groups = fit.pool.only_seen.groups
    noise = noise if groups is None else np.bincount(groups, noise)
    from_labels = 0.0
    if fit.target.l and not fit.nuisances.representers[0].exists:
        on_labels = (fit.score.mass(rows.replace(power=0.0))) @ _effect_change(estimate, rows, moved)
        from_labels = estimate.scale * (on_target - on_labels)
    before, after = (block.residual @ block.residual for block in (rows, moved))
    n = fit.target.n
    return Move(size / n, float(np.linalg.norm(noise)) / n, 1 - after / before if before else 0.0, from_labels / n)


def _effect_change(estimate: Estimate, before: Rows, after: Rows) -> np.ndarray:
    return np.dot(estimate.contrast, np.subtract(after.mu, before.mu))


def bias(estimate: Estimate) -> Iterator[Finding]:
    """Find a move that matters and that chance does not explain. A fit that is balanced already has none."""
    fit = estimate.fit
    if any(map(is_balance, fit.steps)) or not fit.score.has_signals or not estimate.se > 1e-9 * abs(estimate.effect):
        return
    move = move_of(estimate)
    size = abs(move.size)
    if size < MATERIAL * estimate.se or size < (_LIKELY if move.explained > _MISSED else _CLEAR) * move.noise:
        return
    nuisances = fit.nuisances
    weights: Nuisance = (
        nuisances.labeling if move.from_labels / move.size > 0.5 else nuisances.representers[-1].propensity
    )
    weights = next(
        (nuisance for nuisance in [*nuisances.arm_weights, *nuisances.representers] if nuisance.exists), weights
    )
    if weights.is_known:
        return  # then the imbalance is chance, and no bias
    has_default = nuisances.default_outcomes.exists
    outcome = nuisances.default_outcomes if has_default else nuisances.outcomes[-1]
    yield Finding(
        "learner_bias",
        f"The learners may bias the estimate: {_name(fit, outcome)} leaves a pattern in its residuals that the "
        f"weights from {_name(fit, weights)} do not balance. Taking it out moves the estimate from "
        f"{estimate.effect:.4g} to {estimate.effect + move.size:.4g}, by {size / estimate.se:.1f} standard errors.",
        "Set refine='balance'." if has_default else "Use ml_g='auto' and ml_m='auto', or set refine='balance'.",
        size / estimate.se,
        category=BiasWarning,
    )


def _name(fit: FitResult, nuisance: Nuisance) -> str:
    argument = nuisance.name.rstrip("0123456789")
    if nuisance.learner is None:
        return f"the given {argument}" if nuisance.given else "same_population=True"
    return (
        argument
        if nuisance.base_learner_table is not None
        else f"{argument} = {fit.running.describe(nuisance.learner)}"
    )
