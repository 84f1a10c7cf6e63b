"""The treatment's levels, which are labels and never amounts."""

from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.data.columns import as_labels, distinct, holds_numbers, level_order, places_among
from semidml.data.values import Levels, plain, zero_or_one


def read_levels(T: pd.Series, categories: Any) -> list[Any]:
    """Return the levels, with the control first."""
    named = list(map(plain, categories)) if pd.api.types.is_list_like(categories) else []
    present = as_labels(T, "Treatment", named)[1]
    if categories is None and holds_numbers(T) and set(present) <= {0, 1}:
        return [0, 1]
    if categories is None and len(present) == 2 and set(map(zero_or_one, present)) == {0, 1}:
        return sorted(present, key=lambda level: zero_or_one(level) == 1)
    if categories is None and (len(present) <= 2 or not holds_numbers(T)):
        raise ValueError("T is not 0/1. Name its levels as categories=[control, treated], or pass categories='auto'.")
    categories = "auto" if categories is None else categories
    is_auto = isinstance(categories, str) and categories == "auto"
    levels = sorted(present, key=level_order) if is_auto else named
    if len(levels) < 2 or len(set(levels)) < len(levels) or set(map(Levels("T", levels), present)) != set(levels):
        raise ValueError(
            f"categories must be 'auto' or list the levels of T, control first; got {categories!r}, "
            f"and T holds {present[:5]}."
        )
    return levels


def arm_numbers(values: Any, levels: list[Any]) -> Vector:
    """Return the arm of each value, and NaN where it is not a level."""
    codes, found = distinct(
        pd.Series(np.ravel(np.asarray(values, dtype=object)), dtype=object, name="T"), "Treatment", levels
    )
    places = places_among(codes, list(map(Levels("T", levels), found)), levels)
    arms = np.where(places < 0, np.nan, places)
    return arms[0] if np.ndim(values) == 0 else arms


def read_treatments(given: dict[str, Any], levels: list[Any]) -> list[Vector]:
    """Return the arms that T0 and T1, or T, stand for. Failing two arms' levels, 0 and 1 mean control and treated."""
    default = {"T0": 0.0, "T1": 1.0, "T": 0.0}
    for labels in [levels, [0, 1]] if len(levels) == 2 else [levels]:
        arms = [
            np.array(default[name]) if values is None else arm_numbers(values, labels) for name, values in given.items()
        ]
        if not any(np.isnan(arm_numbers).any() for arm_numbers in arms):
            return arms
    raise ValueError(f"{' and '.join(given)} must hold levels of the treatment, which are {levels}.")
