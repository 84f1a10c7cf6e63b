"""Untreated patients from outside the trial: as a table of their own, and stacked under the trial's rows."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from semidml.data.build import build_table
from semidml.data.columns import as_labels
from semidml.data.encoding import join
from semidml.data.frames import require_columns
from semidml.data.roles import Roles
from semidml.data.sources import Sources
from semidml.data.table import ExternalControls, Table
from semidml.data.values import Levels, zero_or_one
from semidml.findings import hold_warnings, warn

_ARGUMENT = "external_controls"
_FEWEST_OUTCOMES = 10


def read_external_controls(frame: pd.DataFrame, trial: Table) -> ExternalControls:
    """Check the external rows against the trial's, and read their covariates as the trial spells them."""
    roles = trial.roles
    outcome_columns = [name for name in (roles.outcome, roles.event) if name is not None]
    require_columns(frame, outcome_columns, _ARGUMENT, "Give them the trial's outcome, under the same names.")
    remedy = "Name them as in data. For one that was not recorded there, add a column of NaN."
    require_columns(frame, trial.encoder.columns, _ARGUMENT, remedy)
    level = _control_level(frame, trial)
    try:
        covariates = trial.encoder.frame(trial.encoder.with_numbers(frame[trial.encoder.columns]))
        table = _own_table(covariates, frame[outcome_columns].reset_index(drop=True), trial)
    except (ValueError, TypeError) as error:
        raise type(error)(f"In {_ARGUMENT}: {error}") from error
    _require_same_outcome(table, trial)
    return ExternalControls(frame, covariates, table, level, trial)


def _own_table(covariates: pd.DataFrame, outcomes: pd.DataFrame, trial: Table) -> Table:
    """Return the external rows as a study of one arm, with the covariates that they recorded."""
    roles = trial.roles
    if (count := len(outcomes.dropna())) < _FEWEST_OUTCOMES:
        raise ValueError(f"{count} rows have an outcome, and it takes {_FEWEST_OUTCOMES}. Add some, or leave them out.")
    recorded = covariates.dropna(axis="columns", how="all")
    if recorded.columns.empty:
        raise ValueError("every covariate is missing on every row. Fill in at least one.")
    categories = [name for name in trial.encoder.levels if name in recorded]
    for name in categories:
        if not recorded[name].isin(trial.encoder.levels[name]).any():
            raise ValueError(
                f"{name!r} has the levels {recorded[name].dropna().unique().tolist()[:5]}, and the trial has "
                f"{trial.encoder.levels[name][:5]}. Code it alike."
            )
    rows = recorded.astype(dict.fromkeys(categories, "category")).join(outcomes)
    rows[roles.treatment] = 0
    own_roles = Roles(
        outcome=roles.outcome,
        treatment=roles.treatment,
        covariates=tuple(recorded),
        clusters=(),
        survey=None,
        event=roles.event,
        status_levels=roles.status_levels,
        subsample=(),
    )
    return build_table(Sources([rows]), own_roles, may_have_one_arm=True)


def _require_same_outcome(external: Table, trial: Table) -> None:
    """Refuse an outcome that is plainly coded in another way than the trial's."""
    roles = trial.roles
    if external.follow_up is None or trial.follow_up is None:
        own, other = (np.unique(y[~np.isnan(y)]).tolist() for y in (trial.seen.y, external.seen.y))
        if not set(other) <= set(own) and (trial.seen.is_binary or len(own) == len(other) == 2):
            raise ValueError(
                f"{roles.outcome!r} has the values {own} in the trial, and {other[:5]} in {_ARGUMENT}. Code it alike."
            )
        return
    if external.follow_up.is_duration != trial.follow_up.is_duration:
        raise ValueError(
            f"{roles.outcome!r} holds durations in only one of data and {_ARGUMENT}. Give both in the same form."
        )
    spelling = Levels(f"event_col {roles.event!r}", [one for end in trial.follow_up.levels.values() for one in end])
    for end, levels in external.follow_up.levels.items():
        named = np.ravel(np.array(roles.status_levels[1 - end], dtype=object)).tolist() if end < 2 else []
        unknown = [level for level in levels if spelling(level) not in [*trial.follow_up.levels[end], *named]]
        if unknown and roles.status_levels != (None, None):
            warn(
                f"{roles.event!r} has the levels {unknown} in {_ARGUMENT} and not in the trial. They count as "
                f"{('censoring', 'the event', 'a competing event')[end]}. If that is wrong, code it alike."
            )


def _control_level(frame: pd.DataFrame, trial: Table) -> Hashable | None:
    """Return the level of the treatment that the external rows had, or None if that cannot be told."""
    name = trial.roles.treatment
    is_single_arm = len(trial.levels) == 1
    if is_single_arm and trial.roles.treated is None and zero_or_one(trial.levels[0]) == 0:
        raise ValueError(
            f"{name!r} is {trial.levels[0]!r} on every row of data, so nobody was treated. Add the treated."
        )
    stated = as_labels(frame[name], "Treatment", [])[1] if name in frame else []
    if trial.has_treated and {zero_or_one(level) for level in stated} == {zero_or_one(trial.levels[0])} == {0}:
        return trial.levels[0]
    stated = list(dict.fromkeys(map(Levels(f"Treatment {name!r}", trial.levels), stated)))
    treated = trial.levels[-1:] if is_single_arm or trial.has_treated else ()
    foreign = [level for level in stated if level not in trial.levels and zero_or_one(level) != 0]
    says_yes = isinstance(trial.levels[0], str) and any(zero_or_one(level) for level in foreign)
    if len(stated) > 1 or set(stated) & set(treated) or says_yes:
        raise ValueError(
            f"{_ARGUMENT} has the levels {stated[:5]} of {name!r}, and must hold controls alone. Keep only those rows."
        )
    if trial.has_treated:
        if foreign:  # a register may have its own word for no treatment
            warn(
                f"{name!r} is {foreign[0]!r} in {_ARGUMENT}, which is taken to mean the trial's control, "
                f"{trial.levels[0]!r}. If it does, code it alike or drop the column."
            )
        return trial.levels[0]
    if stated:
        return stated[0] if is_single_arm or stated[0] in trial.levels else None
    if is_single_arm:
        only = trial.levels[0]
        return type(only)(0) if not isinstance(only, str) and only == 1 else "control"
    return next((level for level in trial.levels if zero_or_one(level) == 0), None)


def stacked(sources: Sources, trial: Table) -> tuple[pd.DataFrame, Table]:
    """Return the trial's rows with the external ones under them, in the control arm: as a frame, and as a table."""
    external = trial.external
    assert external is not None
    roles = trial.roles
    data = sources.frames[0]
    if external.level is None:
        raise ValueError(
            f"It is not clear which of the arms {list(trial.levels)} the external controls join. Give them a column "
            f"{roles.treatment!r} that holds its level."
        )
    require_columns(external.frame, roles.clusters, _ARGUMENT, "If they are independent, give each an id of its own.")
    if lacking := [name for name in trial.encoder.columns if name not in external.table.encoder.columns]:
        raise ValueError(
            f"{lacking} are missing on every row of {_ARGUMENT}, so like controls cannot be found. Leave them out of "
            "x_cols, or use borrow='safe' if the trial has controls of its own."
        )
    others = [name for name in data if name in external.frame and name not in roles.blocks]
    outside = external.frame[others].reset_index(drop=True)
    outside[roles.treatment] = external.level
    frame = pd.concat([data.reset_index(drop=True), outside], ignore_index=True)
    own = trial.encoder.frame(trial.encoder.with_numbers(data[trial.encoder.columns]))
    for name, column in join([own, external.covariates]).items():
        frame[name] = column
    index = data.index.append(external.frame.index)
    frame.index = index if index.is_unique else frame.index
    is_single_arm = len(trial.levels) == 1
    roles = replace(roles, subsample=(), treated=trial.levels[0] if is_single_arm else roles.treated)
    with hold_warnings():  # each table has given its own
        table = build_table(replace(sources, frames=[frame], n_external=len(outside)), roles)
    return frame, replace(table, external=external)
