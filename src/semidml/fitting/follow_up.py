"""Checks of the arguments that go with a time-to-event outcome."""

from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from semidml._typing import Learner, Vector
from semidml.crossfit.result import FitResult
from semidml.data.events import ROUNDING, End
from semidml.data.horizon import MEASURES, as_time, time_text
from semidml.data.table import Table
from semidml.inference.curves import usual_times
from semidml.learners.hazards import models_survival
from semidml.learners.parts import has_method, is_pretrained
from semidml.nuisances.choice import is_auto


def at_horizon(table: Table, horizon: object, measure: object, ml_c: object) -> Table:
    """Return the table with the model's question, if the outcome is a time to event and the data can answer it."""
    if not (isinstance(measure, str) and measure in MEASURES):
        raise ValueError(f"Unknown measure={measure!r}. Use 'risk', or 'rmst' for the restricted mean survival time.")
    follow_up = table.seen.follow_up
    if follow_up is None:
        if horizon is not None or measure != "risk" or not is_auto(ml_c):
            raise ValueError(
                "horizon, measure and ml_c are for a time-to-event outcome, and the data has no event_col. "
                "Name the status column in DoubleMLSemiData, or drop them."
            )
        return table
    name = table.roles.outcome
    if horizon is None:
        raise ValueError(
            f"A time-to-event outcome needs a horizon: the time by which the risk is wanted. Give it in the unit of "
            f"{name!r}, which runs to {time_text(np.nanmax(follow_up.time), follow_up)}."
        )
    time = as_time(horizon, "horizon", follow_up)
    if not 0 < time < np.inf:
        raise ValueError(f"horizon={horizon!r} is no time after the start. Give a finite one above 0.")
    if not follow_up.snapped(time).had_event_by(time).any():
        raise ValueError(
            f"No labeled row has the event by horizon={time_text(time, follow_up)}, so there is no risk to estimate. "
            f"Check event=, and that the horizon is in the unit of {name!r}."
        )
    table = table.with_horizon(time, measure)
    _require_follow_up(table, time)
    return table


def _require_follow_up(table: Table, horizon: float) -> None:
    """Refuse a horizon that an arm does not reach, unless its last row had an event and another arm does.

    With no censoring at all, any horizon can be answered.
    """
    assert table.seen.follow_up is not None
    arms = [table.seen.follow_up.take(table.seen.in_arm(arm)) for arm in range(table.n_arms)]
    open_ended = {
        name: own.time.max()
        for name, own in zip(table.arm_names, arms, strict=True)
        if (own.end[own.time == own.time.max()] == End.CENSORED).any()
    }
    if table.censored.any() and (longest := np.nanmax(table.seen.follow_up.time)) < horizon:
        open_ended.setdefault(table.arm_names[int(np.argmax([own.time.max() for own in arms]))], longest)
    if (longest := min(open_ended.values(), default=np.inf)) < horizon:
        name = min(open_ended, key=open_ended.__getitem__)
        raise ValueError(
            f"horizon={time_text(horizon, arms[0])} is beyond the follow-up of the {name} arm, which ends "
            f"at {table.roles.outcome!r} = {time_text(longest, arms[0])}. The data say nothing of later "
            "times. Lower the horizon."
        )


def check_hazard_learner(learner: Any, argument: str) -> Learner | str:
    """Refuse anything but "auto", a classifier or an estimator of cumulative hazards."""
    if is_auto(learner):
        return learner
    is_estimator = not isinstance(learner, type) and has_method(learner, "get_params")
    if not (is_estimator and (has_method(learner, "predict_proba") or models_survival(learner))):
        raise TypeError(
            f"{argument}={learner!r} cannot model a hazard. Pass 'auto', one classifier of probabilities, or a "
            "scikit-survival estimator that has predict_cumulative_hazard_function."
        )
    if is_pretrained(learner):
        raise ValueError(
            f"{argument} cannot be pretrained with event_col, since its hazards must lie on this study's times. "
            "Pass it unfitted. To use a pretrained risk score, add it as a covariate."
        )
    return learner


def curve_times(fit: FitResult, times: Any) -> Vector:
    """Return the times of ``curves()`` as sorted numbers, if the fit has curves."""
    survival = fit.nuisances.survival
    follow_up = fit.table.seen.follow_up
    if survival is None or follow_up is None:
        raise NotImplementedError(
            "curves() is for a time-to-event outcome. Give the data an event_col, and the model a horizon."
        )
    if any(each.given for each in survival.events):
        raise NotImplementedError(
            "curves() needs the risks at every time, and external_predictions for ml_g are for the horizon alone. "
            "Leave those out."
        )
    if not fit.score.has_signals:
        raise NotImplementedError(f"curves() needs the arms' pseudo-outcomes, which {fit.score!r} replaces.")
    horizon = survival.horizon
    if times is None:
        return usual_times(horizon)
    numbers = np.unique([as_time(each, "times", follow_up) for each in (times if is_list_like(times) else [times])])
    numbers[np.isclose(numbers, horizon.time, rtol=ROUNDING, atol=0)] = horizon.time
    if not len(numbers) or not ((numbers >= 0) & (numbers <= horizon.time)).all():
        raise ValueError(
            f"times must lie from 0 to the horizon, {time_text(horizon.time, follow_up)}, since the hazards are fitted "
            "that far. Give such times, or fit with a later horizon."
        )
    return np.unique(numbers)
