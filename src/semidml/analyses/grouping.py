"""What ``by`` may be: one or several ways to part the target into groups."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Mask
from semidml.analyses.bases import Definition, all_rows, are_zero_one, check_number_of_groups, levels_of, pick, reading
from semidml.analyses.subgroups import Factor
from semidml.analyses.uncovered import balanced_on
from semidml.data.columns import as_levels, distinct
from semidml.data.kinds import Role
from semidml.data.others import OtherColumns, require_baseline
from semidml.inference.result import Result
from semidml.inference.subgroups import GroupMeans
from semidml.scores import Rows

_MOST_VALUES = 20  # a column of numbers with more is a quantity
_UNNAMED = "group"
_ROLE = Role.of_groups("by").noun


@dataclass(frozen=True)
class _Grouping:
    """Exclusive groups: the ``levels`` of one column or, with no ``column``, a set of indicators."""

    definition: Definition
    column: Hashable | None
    levels: list[Any]
    has_missing: bool = False

    def __call__(self, rows: Rows) -> Mask:
        if self.definition.skips(rows):
            return np.zeros((len(rows), len(self.levels) + self.has_missing), dtype=bool)
        made = self.definition(rows)
        if self.column is None:
            return made.to_numpy(bool)
        members = self.definition.indicators(made[self.column], self.levels)
        missing = ~members.any(axis=1)
        if missing.any() and not self.has_missing:
            raise ValueError(
                f"{self.column!r} is missing on some unlabeled rows and on no labeled one, so the study cannot speak "
                "for those. Fill it in."
            )
        return np.column_stack([members, missing]) if self.has_missing else members


def factors_of(result: Result, by: Any) -> list[Factor]:
    """Estimate the arms' means in the groups of each factor that ``by`` gives."""
    factors = [factor for given in _parts(result, by) for factor in _factors(result, given)]
    names = [factor.name for factor in factors]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"by gives the columns {names}. Give at least one, and each under a name of its own.")
    return factors


def _parts(result: Result, by: Any) -> list[Any]:
    """Split a list into its entries, unless it is all names. Those may be indicators that belong together."""
    if isinstance(by, pd.Index | np.ndarray) and len(by) != len(result.first.table.index):
        by = list(by)
    is_mixed = isinstance(by, list) and not all(map(_is_name, by))
    return by if is_mixed or (isinstance(by, list) and not by) else [by]


def _is_name(given: object) -> bool:
    return isinstance(given, str | int | np.integer)


def _factors(result: Result, given: Any) -> list[Factor]:
    """Return a factor for each column of labels, or one for a set of indicators."""
    table = result.first.table
    names = [given] if _is_name(given) else list(given) if isinstance(given, list | tuple) else []
    if names:
        result, others = reading(result, names, "by")
        rule = partial(_crossed, names) if isinstance(given, tuple) else partial(_named, names, table.encoder.dtypes)
    elif callable(given):
        rule, others = given, None
    else:
        table.require_memory("by as a frame, unlike names or a function,")
        frame = all_rows(pd.Series(given) if isinstance(given, np.ndarray | pd.Categorical) else given, "by", table)
        require_baseline(table, [name for name in frame if isinstance(name, str)], "by")
        rule, others = (
            partial(pick, list(frame), False),
            OtherColumns(frame[table.in_study], np.flatnonzero(table.in_study)),
        )
    definition, made = Definition.of(rule, "by", others, result.first)
    sources = None if others is None else list(others.in_memory)
    if _are_indicators(made, must_cover=bool(names)):
        check_number_of_groups(made.shape[1], made[: table.m].to_numpy(float).sum(axis=0), "by")
        return [_factor(result, _Grouping(definition, None, list(made)), _UNNAMED, sources)]
    return [
        _factor(
            result,
            _of_labels(definition, made[name], table.m),
            _UNNAMED if name == 0 and not names else name,  # pandas numbers a column that has no name
            sources if isinstance(given, tuple) else [name] if name in (sources or ()) else None,
        )
        for name in made
    ]


def _factor(result: Result, grouping: _Grouping, name: Hashable, sources: list[Hashable] | None) -> Factor:
    """Estimate its groups. ``sources`` are the columns behind them, or None if those are all covariates."""
    balanced = result if sources is None else balanced_on(result, grouping, sources)
    return Factor(
        name,
        list(map(_label, grouping.levels)),
        GroupMeans.of(balanced, grouping),
        grouping.has_missing,
        balanced is not result,
    )


def _named(names: list[Hashable], dtypes: dict[Hashable, Any], frame: pd.DataFrame) -> pd.DataFrame:
    """Pick some columns. A covariate of True and False has become numbers, and is turned back."""
    return frame[names].astype({name: "boolean" for name in names if pd.api.types.is_bool_dtype(dtypes.get(name))})


def _crossed(names: list[Hashable], frame: pd.DataFrame) -> pd.Series:
    """Return tuples of several columns' levels, in the order of those. One is missing where any of its parts is."""
    codes, levels = zip(*(as_levels(frame[name], _ROLE) for name in names), strict=True)
    rows, places = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    is_whole = (rows >= 0).all(axis=1)
    crossed = [tuple(own[code] for own, code in zip(levels, row, strict=True)) for row in rows[is_whole]]
    places = np.where(is_whole, np.cumsum(is_whole) - 1, -1)[places.ravel()]
    categories = pd.Index(crossed, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(places, categories), name=", ".join(map(str, names)))


def _are_indicators(made: pd.DataFrame, *, must_cover: bool) -> bool:
    """Tell exclusive indicators from separate factors. Named ones must also leave nobody out."""
    if made.shape[1] < 2 or not are_zero_one(made):
        return False
    groups_per_row = made.to_numpy(float).sum(axis=1)
    return bool(groups_per_row.max() == 1 and (groups_per_row.min() == 1 or not must_cover))


def _of_labels(definition: Definition, labels: pd.Series, n_seen: int) -> _Grouping:
    codes, found = distinct(labels, _ROLE)
    if len(found) > _MOST_VALUES and pd.api.types.is_numeric_dtype(labels.dtype):
        raise ValueError(
            f"by gives {labels.name!r}, which has {len(found)} different numbers. Cut it into groups with "
            "pandas.cut, in a column of its own or, for a covariate, in a function. If those are codes, make it a "
            "category."
        )
    missing = codes < 0
    if missing[n_seen:].all() and len(labels) > n_seen:
        raise ValueError(f"by gives {labels.name!r}, which no unlabeled row has. Use a column that the target has.")
    return _Grouping(definition, labels.name, levels_of(labels, "by", n_seen), bool(missing.any()))


def _label(level: Any) -> Hashable:
    """Return what can be looked up in an index. A band of ``pandas.cut`` becomes its text."""
    if isinstance(level, tuple):
        return ", ".join(map(str, level))
    return level if isinstance(level, str | int | float) else str(level)
