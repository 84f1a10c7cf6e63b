"""With proxies: g = E[Y | D, X, Z], which imputes a missing outcome and replaces it in the outcome regression."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from semidml._typing import Index, Vector
from semidml.nuisances.base import Nuisance
from semidml.nuisances.completion import Completion, Imputed, InnerFit
from semidml.nuisances.defaults import DefaultOutcomes
from semidml.nuisances.factors import Selection
from semidml.nuisances.outcome import ArmRegression
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted
from semidml.nuisances.response import Response, response_weight
from semidml.scores import Rows
from semidml.scores.rows import own_arm


@dataclass(frozen=True)
class Imputation(Completion):
    """The models of g, by arm or for all arms at once. They and ``responses`` read the proxies."""

    holds_response = True

    default: DefaultOutcomes
    by_arm: list[ArmRegression]
    responses: list[Response] = field(repr=False)

    @property
    def inputs(self) -> list[Nuisance]:
        """The models of g."""
        return [self.default, *self.by_arm]

    def imputed(self, rows: Predicted) -> Imputed:
        """Return the out-of-fold values of the seen rows."""
        factors = [self.default.known_factors.at(Selection.OBSERVED, response.arm) for response in self.responses]
        return Imputed(
            observed=rows.block.y,
            imputed=self.out_of_fold(rows),
            weight=self.response_weight(rows),
            known=own_arm(rows.d, [1.0 if factor is None else factor.relative(rows) for factor in factors]),
        )

    def outcome(self, seen: Predicted) -> Vector:
        """Return g + (R / r) (Y - g)."""
        return self.imputed(seen).pseudo_outcome()

    def response_weight(self, seen: Predicted) -> Vector:
        """Return 1 / r."""
        return response_weight(self.responses, seen)

    def observed_and_predicted(self, seen: Predicted) -> tuple[Vector, Vector]:
        """Return Y and g."""
        return seen.block.y, self.out_of_fold(seen)

    def without_proxies(self, seen: Predicted, rows: Rows) -> Vector:
        """Return the pseudo-outcome with mu_D in place of g."""
        return self.imputed(seen).pseudo_outcome(rows.y - rows.residual)

    def without_fold(self, seen: Predicted, fold: int, inner_fit: InnerFit) -> Vector:
        """Return the pseudo-outcome with a g that is cross-fitted within the fold's training rows."""
        return self.imputed(seen).pseudo_outcome(own_arm(seen.d, inner_fit(self.by_arm)))

    def inner_residuals(
        self, seen: Predicted, fold: int, inner_fit: InnerFit, regressions: Sequence[Nuisance], *, given_proxies: bool
    ) -> Vector:
        """Return Y - g, or Y - mu_D. That needs no further fit, since mu_d has seen no outcome but through g."""
        return seen.block.y - own_arm(seen.d, inner_fit(self.by_arm) if given_proxies else seen.mu)

    def within_groups(self, seen: Predicted, rows: Rows, group: Index) -> dict[str, Vector]:
        """In each group and arm, move g by its mean error, and scale 1 / r until it adds up to the rows there."""
        parts = self.imputed(seen)
        arm = rows.d.astype(int)
        cell = group * (arm.max() + 1) + arm
        error = np.nan_to_num(parts.observed - parts.imputed)
        stands_for = np.nan_to_num(parts.weight) * ~np.isnan(parts.observed)
        weights = np.abs(rows.weight)
        observed = np.bincount(cell, weights * stands_for)
        move, factor = (
            np.divide(np.bincount(cell, total), observed, out=np.full(len(observed), default), where=observed > 0)[cell]
            for total, default in ((weights * stands_for * error, 0.0), (weights, 1.0))
        )
        return {"y": rows.y + move + stands_for * (factor * (error - move) - error)}

    def out_of_fold(self, rows: Predicted) -> Vector:
        """Return g on the seen rows."""
        return own_arm(rows.d, [regression.in_arm(rows) for regression in self.by_arm])

    def of_fold(self, pool: Pool, fold: int) -> Vector:
        """Return g on the seen rows, from the models that never saw a fold."""
        pool = pool.only_seen.with_proxies
        joint = self.default.models[fold](pool.compact) if self.default.exists else np.empty(0)
        models = [regression.models[fold] if regression.exists else None for regression in self.by_arm]
        values = [
            joint[:, arm] if model is None else model(pool.covariates(as_frame=model.as_frame))
            for arm, model in enumerate(models)
        ]
        return own_arm(pool.seen.d, values)
