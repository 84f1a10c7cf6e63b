"""The arms' crude means, or their Kaplan-Meier or Aalen-Johansen estimates. Only survey weights enter."""

import numpy as np

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.scores.score import Contrast


def unadjusted(fit: FitResult, contrast: Contrast) -> tuple[float, Vector]:
    """Return a contrast of those, and each seen row's influence, whose mean over the N rows is its error."""
    table = fit.table
    seen = table.seen
    value = 0.0
    influence = np.zeros(table.m)
    for arm, sign in enumerate(contrast):
        own = seen.in_arm(arm)
        weights = seen.survey[own] / seen.survey[own].sum()
        mean, deviations = fit.study.outcome.unadjusted(seen, own, weights)
        value += sign * mean
        influence[own] = sign * fit.target.n * weights * deviations
    return value, influence
