"""The treatment and the outcome."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Vector
from semidml.data.columns import as_labels, as_numbers, distinct, warn_of_levels_in_two_cases
from semidml.data.events import FollowUp, read_follow_up
from semidml.data.roles import Roles
from semidml.data.values import Levels, zero_or_one
from semidml.findings import warn

_MOST_LEVELS = 20
_FEWEST_ROWS = 10  # in an arm on average, once there are over ten arms


@dataclass(frozen=True)
class Labels:
    """``d`` holds each row's arm, and ``levels`` the user's name for each arm. Both columns are NaN where missing."""

    y: Vector
    d: Vector
    levels: tuple[Hashable, ...]
    #: There are two arms, and it is known that the second is the treated one.
    has_treated: bool
    #: The outcomes of all rows, and of those with no treatment alone, which ``y`` leaves out. None if there are none.
    outcomes: Vector
    unused: Vector | None
    follow_up: FollowUp | None


def _arms(data: pd.DataFrame, roles: Roles) -> tuple[Index, list[Any], list[Any]]:
    """Return each row's place among the treatment's levels, the levels, and any doubtful words.

    A word such as "Unknown" is doubtful on rows with an outcome. It is then an arm, unless the others are a treated
    and a control arm.
    """
    column = data[roles.treatment]
    codes, levels = as_labels(column, "Treatment", [roles.treated])
    rows = np.flatnonzero((codes < 0) & column.notna().to_numpy())
    has_outcome = as_labels(data[roles.outcome].iloc[rows], "Outcome", [])[0] >= 0
    words = distinct(column.iloc[rows[has_outcome]], "Treatment")[1]
    if words and not (len(levels) == 2 and (roles.treated is not None or None not in map(zero_or_one, levels))):
        codes, levels = as_labels(column, "Treatment", [roles.treated, *words])
    return codes, levels, words


def lacks_treatment(data: pd.DataFrame, roles: Roles) -> Mask:
    """Tell which rows have no treatment."""
    return _arms(data, roles)[0] < 0


def read_labels(data: pd.DataFrame, roles: Roles, in_study: Mask, *, may_have_one_arm: bool) -> Labels:
    """Read both columns on the rows ``in_study``, and give others NaN. With missing outcomes, one arm is enough."""
    data = data[list(roles.after_treatment)][in_study]
    outcome, treatment = data[roles.outcome], data[roles.treatment]
    d, levels, has_treated = _read_treatment(data, roles)
    follow_up = None
    if roles.event is not None:
        follow_up = read_follow_up(outcome, data[roles.event], *roles.status_levels, ~np.isnan(d))
    y = as_numbers(outcome, "Outcome") if follow_up is None else follow_up.time
    labeled = ~np.isnan(d + y)
    among = "" if in_study.all() else " with a weight above 0"
    if not labeled.any():
        raise ValueError(
            f"data has no labeled rows: none{among} has both {treatment.name!r} and {outcome.name!r}. Add some."
        )
    if len(levels) < 2 and (may_have_one_arm or not labeled.all()):
        d, has_treated = 0 * d, False
    elif len(levels) < 2:
        raise ValueError(
            f"The {'control' if (d == 1).any() else 'treated'} arm is empty: no labeled row of {treatment.name!r}"
            f"{among} is in it. Both are needed for an effect. With one arm, no missing outcome and no unlabeled row, "
            "take the outcome's plain mean."
        )
    unused = np.where(labeled, np.nan, y)
    place = np.cumsum(in_study) - 1

    def on_all_rows(values: Vector) -> Vector:
        return np.where(in_study, values[place], np.nan)

    return Labels(
        y=on_all_rows(np.where(labeled, y, np.nan)),
        d=on_all_rows(d),
        levels=levels,
        has_treated=has_treated,
        outcomes=on_all_rows(y),
        unused=None if np.isnan(unused).all() else on_all_rows(unused),
        follow_up=follow_up and follow_up.take(place).where(in_study),
    )


def _read_treatment(data: pd.DataFrame, roles: Roles) -> tuple[Vector, tuple[Hashable, ...], bool]:
    """Return each row's arm or NaN, the levels in the arms' order, and whether a treated one is known."""
    name, treated = roles.treatment, roles.treated
    codes, found, words = _arms(data, roles)
    _check_number_of_arms(name, found, int(np.count_nonzero(codes >= 0)))
    if words:
        reading = "an arm" if set(words) & set(found) else "missing, so those rows are unlabeled"
        warn(
            f"Treatment {name!r} has {words[:5]} on rows with an outcome, which counts as {reading}. "
            "If it is an arm, rename it. If not, replace it by NaN."
        )
    if treated is not None:
        level = Levels("treated=", found)(treated)
        if level not in found:
            raise ValueError(f"treated={treated!r} is not a level of {name!r}. Choose from {found}.")
        if len(found) > 2:
            raise ValueError(f"treated= is for two levels, and {name!r} has {found}. Use DoubleMLSemiAPOS without it.")
        arms: list[Any] = [int(value == level) for value in found]
    else:
        arms = list(map(zero_or_one, found))
    if None in arms:
        warn_of_levels_in_two_cases(found, f"Treatment {name!r}")
        return np.where(codes < 0, np.nan, codes), tuple(found), False
    levels = dict(sorted(zip(arms, found, strict=True), key=lambda pair: pair[0]))  # "Y" and "yes" are one arm
    return np.array([*arms, np.nan], dtype=float)[codes], tuple(levels.values()), True


def _check_number_of_arms(name: Hashable, levels: list[Any], n_rows: int) -> None:
    if len(levels) <= _MOST_LEVELS and len(levels) <= max(_MOST_LEVELS / 2, n_rows / _FEWEST_ROWS):
        return
    limit = f"at most {_MOST_LEVELS} arms" if len(levels) > _MOST_LEVELS else f"{_FEWEST_ROWS} rows to an arm"
    remedy = "Merge some, or keep only the rows of the arms that you want."
    if not any(isinstance(level, str) for level in levels):
        remedy = "If it is continuous, cut it into a few levels, as pandas.cut(column, 3, labels=False) does."
    raise ValueError(
        f"Treatment {name!r} has {len(levels)} different values on {n_rows} rows, such as {levels[:3]}, and the model "
        f"needs {limit}. {remedy}"
    )
