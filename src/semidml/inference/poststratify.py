"""Post-stratification on groups that are no covariate.

The weights know only the covariates. If a group is labeled, treated, lost or censored at another rate than those
explain, its weighted residuals stand for too many or too few. So each stage of the weight is put right within each
group and arm, from the last stage to the first: censoring or a missing outcome with proxies, and then the rest.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.components import Outcomes
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.inference.subgroups import Members, by_group, group_numbers
from semidml.scores import Rows, Score
from semidml.scores.sampling import Moments

_UNBALANCED = 3.0  # standard errors between an arm's weight in a group and the target's


def poststratified(result: Result, members: Members) -> Result:
    """Return the result with weights that add up in each of some exclusive groups."""
    estimates = []
    for estimate in result.estimates:
        fit = estimate.fit
        seen = fit.rows()
        if completed := fit.nuisances.completion.within_groups(fit.seen, seen, group_numbers(members(seen))):
            step = _OnSeen(completed)
            fit = fit.with_step(step, step)
        rescaling = _Rescaling.of(members, _totals(fit, members, 1.0), fit.table.n_arms)
        rescaled = Estimate.of(fit.with_step(rescaling, rescaling), estimate.contrast)
        estimates.append(replace(rescaled, is_normalised=estimate.is_normalised))
    return replace(result, estimates=tuple(estimates))


@dataclass(frozen=True, eq=False)
class _OnSeen:
    """Replaces some columns of the seen rows, which come as one block."""

    columns: dict[str, Vector]

    def __call__(self, rows: Rows) -> dict[str, Any]:
        return dict(self.columns) if rows.seen.any() else {}


def _totals(fit: FitResult, members: Members, further: Vector | float) -> Moments:
    """Return each group's share of the target, and its weights and weighted residuals in each arm.

    The seen rows' weights are multiplied by the ``further`` factors.
    """
    columns = partial(by_group, partial(_columns, fit.score, further), members)
    return replace(fit, finite_population=False, weighs_folds=False).moments(columns, is_wide=True)


def _columns(score: Score, further: Vector | float, rows: Rows) -> list[Vector]:
    """Return the mass, each arm's weights, and those times the residuals."""
    weight = rows.weight * (further if rows.seen.any() else 1.0)
    weights = [weight * (rows.d == arm) for arm in range(len(rows.mu))]
    return [score.mass(rows), *weights, *(arm_weights * rows.residual for arm_weights in weights)]


def is_unbalanced(fit: FitResult, members: Members) -> bool:
    """Tell whether the whole weights of an arm's outcomes clearly miss a group's share."""
    rows = fit.rows()
    whole = Outcomes.of(fit).weights
    totals = _totals(fit, members, np.divide(whole, rows.weight, out=np.zeros(len(whole)), where=whole != 0))
    n_arms = fit.table.n_arms
    of_arms = np.column_stack([-np.ones(n_arms), np.eye(n_arms), np.zeros((n_arms, n_arms))])
    gaps = totals._mapped(np.kron(np.eye(len(totals.mean) // of_arms.shape[1]), of_arms))
    return bool((gaps.mean**2 > _UNBALANCED**2 * np.diag(gaps.covariance) + np.finfo(float).eps).any())


@dataclass(frozen=True, eq=False)
class _Rescaling:
    """By group and arm, what is added to the regression, and what the weights are multiplied by."""

    members: Members
    moves: Matrix
    factors: Matrix

    @classmethod
    def of(cls, members: Members, totals: Moments, n_arms: int) -> "_Rescaling":
        mass, weights, residuals = np.hsplit(totals.mean.reshape(-1, 1 + 2 * n_arms), [1, 1 + n_arms])
        is_usable = (weights > 0) & (mass > 0)
        weights = np.where(is_usable, weights, 1.0)
        return cls(members, is_usable * residuals / weights, np.where(is_usable, mass / weights, 1.0))

    def __call__(self, rows: Rows) -> dict[str, Any]:
        members = self.members(rows)
        changed = {"mu": tuple(np.array(rows.mu) + (members @ self.moves).T)}
        if rows.seen.any():
            changed["a"] = tuple(np.array(rows.a) * (1 + members @ (self.factors - 1)).T)
        return changed
