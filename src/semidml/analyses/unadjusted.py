"""The arms' crude means, or their Kaplan-Meier or Aalen-Johansen estimates. Only survey weights enter."""

import numpy as np

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.data.events import End, FollowUp
from semidml.data.horizon import Horizon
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
        if table.horizon is None or seen.follow_up is None:
            mean = seen.y[own][0] + weights @ (seen.y[own] - seen.y[own][0])  # exact for a constant outcome
            deviations = seen.y[own] - mean
        else:
            mean, deviations = _aalen_johansen(seen.follow_up.take(own), weights, table.horizon)
        value += sign * mean
        influence[own] = sign * fit.design.n * weights * deviations
    return value, influence


def _aalen_johansen(follow_up: FollowUp, weights: Vector, horizon: Horizon) -> tuple[float, Vector]:
    """Return the measure at the horizon, and its derivative in each row's weight."""
    times, place = np.unique(follow_up.time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
    had_event = follow_up.had_event_by(horizon.time)
    had_any = (follow_up.end != End.CENSORED) & (follow_up.time <= horizon.time)
    hazard, of_any = (np.bincount(place, weights * each) / at_risk for each in (had_event, had_any))
    spared = np.maximum(1 - of_any, 0)
    # An event at a time adds its ``gain``. An exit of any kind then takes a ``loss`` from all that comes later.
    gain = horizon.change(times)[0] * np.append(1, np.cumprod(spared)[:-1])
    later = (gain * hazard).sum() - np.cumsum(gain * hazard)
    loss = np.divide(later, spared, out=np.zeros(len(times)), where=spared > np.sqrt(np.finfo(float).eps))
    expected = np.cumsum((gain * hazard - loss * of_any) / at_risk)
    deviations = (had_event * gain[place] - had_any * loss[place]) / at_risk[place] - expected[place]
    return horizon.start.item() + gain @ hazard, deviations
