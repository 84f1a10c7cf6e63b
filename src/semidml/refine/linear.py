"""The step that belongs to ``ml_g="linear"``."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space, pinvh
from scipy.special import expit, logit

from semidml._typing import Matrix, Vector
from semidml.learners.threads import one_thread
from semidml.nuisances.completion import Imputed
from semidml.refine.calibration import Calibration
from semidml.refine.context import Context
from semidml.refine.joint import JointFit
from semidml.refine.prognosis import PrognosticScore
from semidml.scores.leverage import unabsorbed
from semidml.scores.rows import Rows
from semidml.superlearners.linear import Design
from semidml.toolkit.sample import effective_size

#: Penalties for each row of the study. The first lets collinear covariates through. The second is on the variance of
#: the predicted effects, and counts only where an arm's own rows leave a slope open.
_RIDGE, _ON_HETEROGENEITY = 1e-13, 1e-9
_OPEN = 1e-9  # of the largest singular value
_LEAST_RISK = 1e-15  # keeps the log odds finite


class LinearWeights(Calibration):
    """Give each outcome the weight that it has in the regression estimate, and correct its residual for leverage.

    A regression's residuals are orthogonal to its covariates. So calibrating the weights on those does not move the
    estimate, and it turns the standard error into the regression's own (HC2). Each block of a trial gets an effect.

    A covariate may be constant in one arm, as a rare level's indicator often is. That arm then takes the slope that
    leaves the predicted effects most alike. So the result does not depend on how the covariates are coded.

    A ``prognosis`` is a score from external controls, and joins the covariates.
    """

    def __init__(self, prognosis: PrognosticScore | None = None) -> None:
        self.prognosis = prognosis

    def _covariates(self, rows: Rows) -> Matrix:
        return rows.x if self.prognosis is None else np.column_stack([rows.x, self.prognosis(rows)])

    @one_thread()
    def fit(self, context: Context) -> "LinearWeights":
        """Fit the regression of the residuals."""
        rows = context.rows
        covariates = self._covariates(rows)
        self._design = Design(covariates)
        phi = self._design(covariates)
        n_arms = len(rows.mu)
        heterogeneity = np.kron(np.eye(n_arms) - 1 / n_arms, np.cov(phi.T, ddof=0))
        self._is_logistic = bool(np.isin(rows.y[rows.labeled], (0, 1)).all())
        self._borrowed = _borrowed_slopes(rows, phi, self._linked(rows), heterogeneity)
        rows = self._with_borrowed_slopes(rows, phi)
        totals = context.score.mass(rows) @ phi
        for block in filter(len, [context.sample, *context.copies]):
            totals += context.score.mass(block) @ self._design(self._covariates(block))
        self._fit = JointFit.of(
            rows,
            context.score,
            phi,
            totals,
            np.full(phi.shape[1], _RIDGE * len(rows)),
            context.within,
            start=rows.weight,
            metric=rows.design_weight,
            clusters=context.groups,
            between_arms=_ON_HETEROGENEITY * rows.design_weight.sum() * heterogeneity,
        )
        if (imputation := context.imputation) is not None:
            scale = self._fit.residual_scale * _for_imputation(rows, imputation, phi.shape[1])
            self._fit = replace(self._fit, residual_scale=scale)
        return self

    def transform(self, rows: Rows) -> Rows:
        """Move the regressions, and set the seen rows' weights."""
        phi = self._design(self._covariates(rows))
        rows = self._with_borrowed_slopes(rows, phi)
        changed = self._fit.columns(rows) if rows.seen.any() else {}
        return rows.replace(mu=np.array(rows.mu) + (phi @ self._fit.coef).T, **changed)

    def _linked(self, rows: Rows) -> Matrix:
        """Return the linear predictors, with a column for each arm."""
        mu = np.column_stack(rows.mu)
        return logit(np.clip(mu, _LEAST_RISK, 1 - _LEAST_RISK)) if self._is_logistic else mu

    def _with_borrowed_slopes(self, rows: Rows, phi: Matrix) -> Rows:
        if not self._borrowed.any():
            return rows
        linked = self._linked(rows) + phi @ self._borrowed
        return rows.replace(mu=(expit(linked) if self._is_logistic else linked).T)


def _borrowed_slopes(rows: Rows, phi: Matrix, linked: Matrix, heterogeneity: Matrix) -> Matrix:
    """Return what to add to each arm's coefficients, in the directions that its own rows leave open."""
    in_arms = (phi[rows.in_arm(arm)] for arm in range(len(rows.mu)))
    open_directions = block_diag(*(null_space(own.T @ own, rcond=_OPEN) for own in in_arms))
    coef = np.linalg.lstsq(phi, linked, rcond=_OPEN)[0].T.ravel()
    along = open_directions.T @ heterogeneity
    steps = -pinvh(along @ open_directions, atol=_OPEN) @ along @ coef if len(along) else np.zeros(0)
    return (open_directions @ steps).reshape(len(rows.mu), -1).T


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
