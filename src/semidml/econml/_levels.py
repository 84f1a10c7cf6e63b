"""The treatment's levels, which are labels and never amounts."""

from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.data.frames import holds_numbers


def read_levels(T: pd.Series, categories: Any) -> list[Any]:
    """Return the levels, with the control first."""
    present = T.dropna().unique().tolist()
    if categories is None:
        if not holds_numbers(T) or not set(present) <= {0, 1}:
            raise ValueError("T is not 0/1. Name its levels as categories=[control, treated].")
        return [0, 1]
    is_auto = isinstance(categories, str) and categories == "auto"
    levels = sorted(present) if is_auto else list(categories) if pd.api.types.is_list_like(categories) else []
    if len(set(levels)) != 2 or len(levels) != 2 or not set(present) <= set(levels):
        raise ValueError(
            f"categories must be 'auto' or list the two levels of T, control first; got {categories!r}, "
            f"and T holds {present[:5]}."
        )
    return levels


def arm_numbers(values: Any, levels: list[Any]) -> Vector:
    """Return the arm of each value, and NaN where it is not a level."""
    number = {level: arm for arm, level in enumerate(levels)}
    codes, uniques = pd.factorize(np.ravel(np.asarray(values, dtype=object)))
    arms = np.array([*(number.get(value, np.nan) for value in uniques), np.nan], dtype=float)[codes]
    return arms[0] if np.ndim(values) == 0 else arms


def read_treatments(given: dict[str, Any], levels: list[Any]) -> list[Vector]:
    """Return the arms that T0 and T1, or T, stand for. If they are not levels, 0 and 1 mean control and treated."""
    default = {"T0": 0.0, "T1": 1.0, "T": 0.0}
    for labels in (levels, [0, 1]):
        arms = [
            np.array(default[name]) if values is None else arm_numbers(values, labels) for name, values in given.items()
        ]
        if not any(np.isnan(each).any() for each in arms):
            return arms
    raise ValueError(f"{' and '.join(given)} must hold levels of the treatment, which are {levels}.")
