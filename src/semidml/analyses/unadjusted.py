"""The arms' crude means, or their Kaplan-Meier or Aalen-Johansen estimates. Only the sampling weights enter."""

import numpy as np

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.nuisances.factors import Selection
from semidml.nuisances.predicted import Predicted
from semidml.scores.score import Contrast


def crude_rows(fit: FitResult) -> Predicted:
    """Return the rows with a treatment. Those that lack a covariate count too, since no covariate is needed."""
    roles = fit.table.roles
    if fit.table.subsample is None or {roles.treatment, roles.outcome} & set(fit.table.subsample_columns):
        return fit.seen
    return fit.seen.once("crude rows", lambda: Predicted(fit.seen.predictor, fit.table.whole.seen))


def crude_weights(fit: FitResult) -> Vector:
    """Return the weights of those rows' outcomes: the sampling weights, over any known probability of an outcome."""
    rows = crude_rows(fit)
    weights = fit.sampling_weights(rows) * ~np.isnan(rows.block.y)
    for arm in range(fit.table.n_arms):
        if (known := fit.nuisances.known_factors.at(Selection.OBSERVED, arm)) is not None and known.varies:
            weights = weights * np.where(rows.d == arm, known.relative(rows), 1.0)
    return weights


def is_weighted_by_design(fit: FitResult) -> bool:
    """Tell whether the crude figures have weights beyond any that the user gave as survey weights."""
    rows = crude_rows(fit)
    given = fit.survey[rows.position] * ~np.isnan(rows.block.y) * ~fit.table.added_controls
    weights = crude_weights(fit)
    return not np.allclose(weights / weights.sum(), given / given.sum(), rtol=1e-6, atol=0)


def unadjusted(fit: FitResult, contrast: Contrast) -> tuple[float, Vector]:
    """Return a contrast of the crude means, and each crude row's influence, whose mean over the N rows is its error."""
    block = crude_rows(fit).block
    all_weights = crude_weights(fit)
    value = 0.0
    influence = np.zeros(len(block))
    for arm, sign in enumerate(contrast):
        own = block.in_arm(arm) & (all_weights > 0)
        weights = all_weights[own] / all_weights[own].sum()
        mean, deviations = fit.study.outcome.unadjusted(block, own, weights)
        value += sign * mean
        influence[own] = sign * fit.target.n * weights * deviations
    return value, influence
