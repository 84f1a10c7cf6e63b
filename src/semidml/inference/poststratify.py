"""Post-stratification on groups that are no covariate.

The weights know only the covariates. If the target or an arm has other shares of such groups than those explain, a
group's weighted residuals stand for too many or too few. Each arm's are then scaled to the group's share.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.inference.subgroups import Members, by_group
from semidml.scores import Rows, Score
from semidml.scores.sampling import Moments

_UNBALANCED = 3.0  # standard errors between an arm's weight in a group and the target's


def poststratified(result: Result, members: Members, first: Moments) -> Result:
    """Return the result with weights that add up in each of some exclusive groups, from its ``first`` totals."""
    totals = [first, *(totals_of(fit, members) for fit in result.fits[1:])]
    estimates = []
    for estimate, moments in zip(result.estimates, totals, strict=True):
        step = _Rescaling.of(members, moments, estimate.fit.table.n_arms)
        rescaled = Estimate.of(estimate.fit.with_step(step, step), estimate.contrast)
        estimates.append(replace(rescaled, is_normalised=estimate.is_normalised))
    return replace(result, estimates=tuple(estimates))


def totals_of(fit: FitResult, members: Members) -> Moments:
    """Return each group's share of the target, and its weights and weighted residuals in each arm."""
    columns = partial(by_group, partial(_columns, fit.score), members)
    return replace(fit, finite_population=False).moments(columns, 1.0, is_wide=True)


def _columns(score: Score, rows: Rows) -> list[Vector]:
    """Return the mass, each arm's weights, and those times the residuals."""
    weights = [rows.weight * (rows.d == arm) for arm in range(len(rows.mu))]
    return [score.mass(rows), *weights, *(each * rows.residual for each in weights)]


def is_unbalanced(totals: Moments, n_arms: int) -> bool:
    """Tell whether an arm's weights clearly miss a group's share."""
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
