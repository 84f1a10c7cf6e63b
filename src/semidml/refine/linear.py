"""The step that belongs to ``ml_g="linear"``."""

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Vector
from semidml.learners.threads import one_thread
from semidml.nuisances.completion import Imputed
from semidml.refine.context import Context
from semidml.refine.joint import JointFit
from semidml.scores.leverage import unabsorbed
from semidml.scores.rows import Rows
from semidml.superlearners.linear import Design
from semidml.toolkit.sample import effective_size

_RIDGE = 1e-7  # in rows; it only lets collinear covariates through


class LinearWeights(BaseEstimator):
    """Give each outcome the weight that it has in the regression estimate, and correct its residual for leverage.

    A regression's residuals are orthogonal to its covariates. So calibrating the weights on those does not move the
    estimate, and it turns the standard error into the regression's own (HC2). Each block of a trial gets an effect.
    """

    @one_thread()
    def fit(self, context: Context) -> "LinearWeights":
        """Fit the regression of the residuals."""
        rows = context.rows
        self._design = Design(rows.x)
        phi = self._design(rows.x)
        totals = context.score.mass(rows) @ phi
        for block in filter(len, [context.sample, *context.copies]):
            totals += context.score.mass(block) @ self._design(block.x)
        self._fit = JointFit.of(
            rows,
            context.score,
            phi,
            totals,
            np.full(phi.shape[1], _RIDGE),
            context._within,
            start=rows.weight,
            metric=rows.design_weight,
            clusters=context.groups,
        )
        if (imputation := context.imputation) is not None:
            scale = self._fit.residual_scale * _for_imputation(rows, imputation, phi.shape[1])
            self._fit = replace(self._fit, residual_scale=scale)
        return self

    def transform(self, rows: Rows) -> Rows:
        """Move the regressions, and set the seen rows' weights."""
        shifts = self._design(rows.x) @ self._fit.coef
        changed = self._fit.columns(rows) if rows.seen.any() else {}
        return rows.replace(mu=np.array(rows.mu) + shifts.T, **changed)


def _for_imputation(rows: Rows, imputation: Imputed, n_coefficients: int) -> Vector:
    """Return 1 / (1 - h) on the rows with an outcome, where h is their mean leverage in the regression on proxies.

    That is HC3. It makes up both for the residuals' own shrinkage, and for weights that are not calibrated.
    """
    n_proxies = rows._compact_with_proxies.shape[1] - rows._compact.shape[1]
    scale = np.ones(len(rows))
    for arm in range(len(rows.mu)):
        own = (rows.d == arm) & ~np.isnan(imputation.observed)
        size = effective_size((rows.design_weight * imputation.known)[own])
        scale[own] = 1 / unabsorbed((n_coefficients + n_proxies) / size)
    return scale
