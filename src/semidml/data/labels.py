"""The treatment and the outcome."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.data.events import FollowUp, Status, read_follow_up
from semidml.data.frames import as_levels, as_numbers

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
    #: The outcomes of the rows with no treatment, which ``y`` leaves out, or None if there are none.
    unused: Vector | None
    follow_up: FollowUp | None


def read_labels(
    outcome: pd.Series, treatment: pd.Series, treated: Hashable | None, status: Status | None, *, has_target: bool
) -> Labels:
    """Read both columns. With a ``status``, the outcome is a time. One arm needs a target or missing outcomes."""
    d, levels, has_treated = _read_treatment(treatment, treated)
    follow_up = None if status is None else read_follow_up(outcome, status, ~np.isnan(d))
    y = as_numbers(outcome, "Outcome") if follow_up is None else follow_up.time
    labeled = ~np.isnan(d + y)
    if not labeled.any():
        raise ValueError(f"data has no labeled rows: none has both {treatment.name!r} and {outcome.name!r}. Add some.")
    if len(levels) < 2 and (has_target or not labeled.all()):
        d, has_treated = 0 * d, False
    elif len(levels) < 2:
        absent = "control" if (d == 1).any() else "treated"
        raise ValueError(
            f"The {absent} arm is empty: no labeled row of {treatment.name!r} is in it. Both are needed for an effect. "
            "With one arm, no missing outcome and no unlabeled row, take the outcome's plain mean."
        )
    unused = np.where(labeled, np.nan, y)
    y = np.where(labeled, y, np.nan)
    return Labels(y, d, levels, has_treated, None if np.isnan(unused).all() else unused, follow_up)


def _read_treatment(column: pd.Series, treated: Hashable | None) -> tuple[Vector, tuple[Hashable, ...], bool]:
    """Return each row's arm or NaN, the levels in the arms' order, and whether a treated one is known."""
    codes, found = as_levels(column)
    _check_number_of_arms(column.name, found, int(np.count_nonzero(codes >= 0)))
    is_zero_one = len(found) <= 2 and all(level in (0, 1, "0", "1") for level in found)
    if treated is not None and (not pd.api.types.is_scalar(treated) or treated not in found):
        raise ValueError(f"treated={treated!r} is not a level of {column.name!r}. Choose from {found}.")
    if treated is not None and len(found) > 2:
        raise ValueError(
            f"treated= is for two levels, and {column.name!r} has {found}. Use DoubleMLSemiAPOS without it."
        )
    if treated is not None or is_zero_one:
        arms = [int(level == treated if treated is not None else level in (1, "1")) for level in found]
    else:
        in_order = (
            [level for level in column.cat.categories if level in found]
            if column.dtype == "category"
            else sorted(found, key=level_order)
        )
        arms = [in_order.index(level) for level in found]
    levels = tuple(found[place] for place in np.argsort(arms))
    return np.array([*arms, np.nan], dtype=float)[codes], levels, treated is not None or is_zero_one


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


def level_order(level: Hashable) -> tuple[bool, Any]:
    """Sort numbers before text."""
    return isinstance(level, str), level
