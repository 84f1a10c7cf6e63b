"""The treatment and the outcome."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.data.frames import as_numbers
from semidml.exceptions import warn


@dataclass(frozen=True)
class Labels:
    """``d`` holds each row's arm, and ``levels`` the user's name for each arm. Both columns are NaN where missing."""

    y: Vector
    d: Vector
    levels: tuple[Hashable, ...]


def read_labels(outcome: pd.Series, treatment: pd.Series, treated: Hashable | None) -> Labels:
    """Read both columns, and check that each arm has labeled rows."""
    d, levels = as_treatment(treatment, treated)
    y = as_numbers(outcome, "Outcome").copy()
    labeled = ~np.isnan(d + y)
    if not labeled.any():
        raise ValueError(f"data has no labeled rows: none has both {treatment.name!r} and {outcome.name!r}. Add some.")
    for arm, word in ((1, "treated"), (0, "control")):
        if not (d[labeled] == arm).any():
            raise ValueError(
                f"The {word} arm is empty: no labeled row of {treatment.name!r} is in it. Both are needed."
            )
    if orphans := np.count_nonzero(~labeled & ~np.isnan(y)):
        warn(f"{orphans} rows have an outcome but no treatment. They count as unlabeled; the outcomes are unused.")
        y[~labeled] = np.nan
    return Labels(y, d, levels)


def as_treatment(column: pd.Series, treated: Hashable | None) -> tuple[Vector, tuple[Hashable, ...]]:
    """Return 1, 0 or NaN for each row, and the levels with the control first."""
    codes, uniques = pd.factorize(column)
    levels = list(uniques.tolist())
    if len(levels) > 2:
        raise ValueError(
            f"Treatment {column.name!r} must be binary, but has {len(levels)} values, such as {levels[:5]}. "
            "Code it with two levels, and write a missing treatment as NaN."
        )
    if treated is not None:
        if not pd.api.types.is_scalar(treated) or treated not in levels:
            raise ValueError(f"treated={treated!r} is not a level of {column.name!r}. Choose from {levels}.")
        is_treated = {level: level == treated for level in levels}
    elif all(level in (0, 1, "0", "1") for level in levels):
        is_treated = {level: level in (1, "1") for level in levels}
    else:
        raise ValueError(
            f"Treatment {column.name!r} is not binary 0/1: its levels are {levels}. "
            "Say which one is treated: pass it as treated= to DoubleMLSemiData, or code it as 1 and the other as 0."
        )
    arms = np.array([*is_treated.values(), np.nan], dtype=float)[codes]
    return arms, tuple(sorted(levels, key=is_treated.__getitem__))
