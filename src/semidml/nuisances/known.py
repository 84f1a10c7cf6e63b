"""Probabilities that the design fixes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.data.columns import as_numbers
from semidml.data.frames import warn_if_reordered
from semidml.data.table import Block, Table
from semidml.display.numbers import literal
from semidml.learners.classes import places
from semidml.nuisances.predicted import Unavailable


class Known:
    """A probability that is known by design, for ``ml_m``, ``ml_s`` or ``ml_r``. It is neither fitted nor clipped.

    It may follow a stratum that is no covariate and, for ``ml_s`` and ``ml_r``, the outcome. Like a survey weight, it
    then weights the learners that are fitted on the rows that it selected.

    Parameters
    ----------
    values : float, str, array-like or dict
        A number, a column's name, or an array of N rows; or a dict of those by the treatment's levels. A single column
        for ``ml_r`` holds each row's probability in its own arm. A column is not a covariate unless ``x_cols`` names
        it. Values may be missing on rows where the score does not use them.

    Examples
    --------
    >>> from semidml import Known
    >>> Known({"placebo": 0.5, "low dose": 0.25, "high dose": 0.25})
    Known({'placebo': 0.5, 'low dose': 0.25, 'high dose': 0.25})
    """

    def __init__(self, values: Any) -> None:
        self.values: Any = values.values if isinstance(values, Known) else values

    def __repr__(self) -> str:
        def shown(values: Any) -> str:
            if isinstance(values, Mapping):
                return "{" + ", ".join(f"{literal(level)}: {shown(item)}" for level, item in values.items()) + "}"
            return literal(values) if np.ndim(values) == 0 else f"<{len(values)} values>"

        return f"Known({shown(self.values)})"


class BlockShares(Known):
    """Each arm's share of the row's block, which ``ml_m="auto"`` stands for in a trial with blocks."""


def as_known(argument: object) -> object:
    """Read a bare number, or a dict of numbers and ``Known``, as ``Known``."""
    if isinstance(argument, Mapping) and argument and all(isinstance(item, Real | Known) for item in argument.values()):
        return Known({level: Known(item).values for level, item in argument.items()})
    if isinstance(argument, pd.Series | np.ndarray):
        raise TypeError("A learner was given as an array. If it holds known probabilities, wrap it: Known(values).")
    return Known(argument) if isinstance(argument, Real) and not isinstance(argument, bool) else argument


def forms_of(known: Known) -> list[Any]:
    """Return the numbers, names or arrays that a probability was given as: one, or one for each level."""
    return list(known.values.values()) if isinstance(known.values, Mapping) else [known.values]


@dataclass(frozen=True)
class KnownValues:
    """A constant, or values for the rows in memory. ``column`` is a covariate that holds them on streamed rows."""

    argument: str
    values: Vector
    column: str | None = None
    complement: bool = False
    #: Each row holds the probability in its own arm, which says nothing of the others.
    own_arm_only: bool = False

    def __call__(self, block: Block, needed: Mask | bool = True) -> Vector:
        """Return a block's, and refuse if any that are needed are missing."""
        if self.values.ndim == 0:
            return np.full(len(block), float(self.values))
        values = np.append(self.values, np.nan)[np.minimum(block.position, len(self.values))]
        if block.is_external.any():  # the design gave them none, and any number will do
            values = np.where(block.is_external, np.nanmedian(values[~block.is_external]), values)
        if self.column is not None and np.isnan(values).any():
            values = _checked(
                as_numbers(block.covariates.frame[self.column], f"The known {self.argument}"), self.argument
            )
            values = 1 - values if self.complement else values
        if missing := np.count_nonzero(np.isnan(values) & needed):
            raise Unavailable(
                f"The known {self.argument} is missing on {missing} {'labeled' if block.seen else 'unlabeled'} rows, "
                "where it is needed. Give it on those rows too; on streamed ones, as a number or a column in x_cols."
            )
        return values

    def other_arm(self) -> "KnownValues":
        """Return 1 less these."""
        return KnownValues(self.argument, np.asarray(1 - self.values), self.column, not self.complement)


def known_values(values: Any, argument: str, table: Table) -> KnownValues:
    """Read and check one number, column or array."""
    if isinstance(values, str):
        if values not in table.frames[0]:
            raise ValueError(f"{argument}=Known({values!r}) names no column of data. Check the name.")
        parts = [frame.get(values, pd.Series(np.nan, frame.index, name=values)) for frame in table.frames]
        is_covariate = table.stream is not None and values in table.encoder.columns
        return KnownValues(argument, _on_all_rows(parts, argument, table), values if is_covariate else None)
    if np.ndim(values) == 0:
        if not isinstance(values, Real) or np.isnan(float(values)):
            raise TypeError(f"{argument}=Known({values!r}) must hold a number, a column's name or an array.")
        return KnownValues(argument, _checked(np.array(float(values)), argument))
    n_own = len(table.without_external.frames[0])
    if np.ndim(values) != 1 or len(values) not in (len(table.index), n_own):
        raise ValueError(
            f"The known {argument} has shape {np.shape(values)}. Give one for each of the {len(table.index)} rows."
        )
    warn_if_reordered({"the data": table.index[: len(values)], argument: values})
    return KnownValues(argument, _on_all_rows([pd.Series(values, name="array")], argument, table))


def _on_all_rows(parts: list[pd.Series], argument: str, table: Table) -> Vector:
    """Read some columns end to end. Any further rows get NaN, and so do those outside the study."""
    numbers = np.full(len(table.index), np.nan)
    start = 0
    in_study = table.in_study
    for part in parts:
        rows = np.flatnonzero(in_study[start : start + len(part)])
        numbers[start + rows] = as_numbers(part.iloc[rows], f"The known {argument}")
        start += len(part)
    return _checked(numbers, argument)


def _checked(values: Vector, argument: str) -> Vector:
    # Every row may be sure of a label, but no row may be sure of its arm.
    is_assignment = argument == "ml_m"
    if outside := np.count_nonzero((values <= 0) | (values >= 1 if is_assignment else values > 1)):
        raise ValueError(
            f"The known {argument} lies outside (0, 1{')' if is_assignment else ']'}"
            f"{f' on {outside} rows' if values.ndim else f': it is {values:g}'}. Give probabilities, and leave "
            "rows whose probability was 0 out of the data."
        )
    return values


def by_level(known: Known, argument: str, table: Table, levels: tuple[Hashable, ...]) -> list[KnownValues]:
    """Return the values for each of some levels. A dict must cover them."""
    if not isinstance(known.values, Mapping):
        given = known_values(known.values, argument, table)
        return [replace(given, own_arm_only=argument == "ml_r" and given.values.ndim > 0)] * len(levels)
    keys = list(known.values)
    if foreign := [key for key in keys if not any(places([key], [level]) is not None for level in table.all_levels)]:
        raise ValueError(f"The known {argument} has the keys {foreign}, which are not among {list(table.all_levels)}.")
    found = [next((key for key in keys if places([key], [level]) is not None), None) for level in levels]
    if None in found:
        raise ValueError(f"The known {argument} has the keys {keys}. Give one for each of {list(levels)}.")
    return [known_values(known.values[key], argument, table) for key in found]


def assignment(known: Known, table: Table, *, of_treated: bool) -> list[KnownValues]:
    """Return each arm's known probability. With ``of_treated``, a single value is the second of two arms'."""
    if table.has_one_treatment:  # everyone in the study was sure of it
        own = table.seen.d[np.argmin(table.seen.is_external)]
        return [KnownValues("ml_m", np.array(float(arm == own))) for arm in range(table.n_arms)]
    values = known.values
    if of_treated and (not isinstance(values, Mapping) or len(values) == 1):
        given_for = 0 if isinstance(values, Mapping) and places(list(values), table.levels[:1]) is not None else 1
        (given,) = by_level(known, "ml_m", table, table.levels[given_for : given_for + 1])
        return [given.other_arm(), given] if given_for else [given, given.other_arm()]
    probabilities = by_level(known, "ml_m", table, table.levels)
    total = np.asarray(sum(probability.values for probability in probabilities))
    is_complete = len(table.levels) == len(table.all_levels)
    # Probabilities rounded to three digits, such as 0.333, pass.
    if (wrong := (np.abs(total - 1) if is_complete else total - 1) > 0.002).any():
        raise ValueError(
            f"The known probabilities of the arms add up to {np.ravel(total)[np.argmax(wrong)]:.4g}, not 1. "
            "Give ml_m a dict with each level's own."
        )
    return probabilities
