"""Groups of the target, as ``gate`` and ``effects(by=...)`` both read them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Mask, Matrix
from semidml.analyses.bases import (
    Definition,
    all_rows,
    are_zero_one,
    check_number_of_groups,
    levels_of,
    names_in,
    pick,
    reading,
    with_usable_copies,
)
from semidml.analyses.subgroups import Factor
from semidml.analyses.uncovered import balanced_on
from semidml.data.columns import as_levels, distinct
from semidml.data.kinds import Role
from semidml.data.others import OtherColumns, require_baseline
from semidml.data.table import Table
from semidml.exceptions import OverlapWarning
from semidml.findings import warn
from semidml.inference.result import Result
from semidml.inference.subgroups import FEWEST_UNITS, GroupMeans, fewest_units
from semidml.scores import Rows

_MOST_VALUES = 20  # a column of numbers with more is a quantity
_SURELY_PRESENT = 20  # unlabeled rows that a group should have, for it to be no chance that it has none
_UNNAMED = "group"
_ROLE = Role.of_groups("by").noun


@dataclass(frozen=True)
class Grouping:
    """Groups: the ``levels`` of one column or, with no ``column``, a set of indicators."""

    definition: Definition
    column: Hashable | None
    levels: list[Any]
    #: The rows that lack a level make a last group.
    has_missing: bool = False

    @classmethod
    def of_labels(cls, definition: Definition, labels: pd.Series, n_seen: int) -> "Grouping":
        """Take the levels of one of the definition's columns. It begins with the ``n_seen`` seen rows."""
        argument = definition.argument
        missing = distinct(labels, Role.of_groups(argument).noun)[0] < 0
        if missing[n_seen:].all() and len(labels) > n_seen:
            raise ValueError(
                f"{argument} gives {labels.name!r}, which no unlabeled row has. Use a column that the target has."
            )
        return cls(definition, labels.name, levels_of(labels, argument, n_seen), bool(missing.any()))

    @classmethod
    def of_indicators(cls, definition: Definition, made: pd.DataFrame, n_seen: int) -> "Grouping":
        """Take all of the definition's columns."""
        check_number_of_groups(made.shape[1], made[:n_seen].to_numpy(float).sum(axis=0), definition.argument)
        return cls(definition, None, list(made))

    def __call__(self, rows: Rows) -> Mask:
        """Tell which rows are in each group."""
        if self.definition.skips(rows):
            return np.zeros((len(rows), len(self.levels) + self.has_missing), dtype=bool)
        return self.members(self.definition(rows))

    def members(self, made: pd.DataFrame) -> Mask:
        """Tell the same from the definition's values."""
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


def _define(
    result: Result, given: Any, argument: str, dtypes: dict[Hashable, Any]
) -> tuple[Result, Definition, pd.DataFrame]:
    """Read names, a tuple of names to cross, a function or a frame. Also return its values on the pool.

    Named covariates that had one of the ``dtypes`` of True and False get those values back.
    """
    table = result.first.table
    if names := names_in(given):
        result, others = reading(result, names, argument)
        rule = partial(_crossed, names) if isinstance(given, tuple) else partial(_named, names, dtypes)
    elif callable(given):
        rule, others = given, None
    else:
        frame = frame_of_groups(given, argument, table)
        rule = partial(pick, list(frame), False)
        others = OtherColumns.of_frame(frame, table)
        result = with_usable_copies(result, others)
    return result, *Definition.of(rule, argument, others, result.first)


def frame_of_groups(given: Any, argument: str, table: Table) -> pd.DataFrame:
    """Read groups that are given on all N rows."""
    table.require_memory(f"{argument} as a frame, unlike names or a function,")
    frame = all_rows(pd.Series(given) if isinstance(given, np.ndarray | pd.Categorical) else given, argument, table)
    require_baseline(table, [name for name in frame if isinstance(name, str)], argument)
    return frame


def _balanced(result: Result, grouping: Grouping, is_crossed: bool) -> Result:
    """Post-stratify, if need be, on groups that rest on columns other than the covariates."""
    others = grouping.definition.others
    sources = [] if others is None else list(others.in_memory)
    if grouping.column is not None and not is_crossed:
        sources = [name for name in sources if name == grouping.column]
    return balanced_on(result, grouping, sources) if sources else result


def warn_of_thin_groups(names: list[Any]) -> None:
    """Name any groups with too few outcomes for a confidence interval."""
    if names:
        warn(
            f"The groups {names} have fewer than {FEWEST_UNITS} outcomes in an arm, or that few clusters, or a "
            "follow-up that ends before the horizon. So they have no valid confidence interval. "
            "Merge them with others.",
            OverlapWarning,
        )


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
    return by if isinstance(by, list) and not names_in(by) else [by]


def _factors(result: Result, given: Any) -> list[Factor]:
    """Return a factor for each column of labels, or one for a set of indicators."""
    result, definition, made = _define(result, given, "by", result.first.table.encoder.dtypes)
    table = result.first.table
    is_named = bool(names_in(given))
    if _are_exclusive_indicators(made, must_cover=is_named):
        groupings = [(_UNNAMED, Grouping.of_indicators(definition, made, table.m))]
    else:
        groupings = [
            # pandas numbers a column that has no name
            (
                _UNNAMED if name == 0 and not is_named else name,
                Grouping.of_labels(definition, _no_quantity(made[name]), table.m),
            )
            for name in made
        ]
    factors = []
    for name, grouping in groupings:
        balanced = _balanced(result, grouping, isinstance(given, tuple))
        labels = list(map(_label, grouping.levels))
        factors.append(
            Factor(name, labels, GroupMeans.of(balanced, grouping), grouping.has_missing, balanced is not result)
        )
    return factors


@dataclass(frozen=True)
class Indicators:
    """Groups as the basis of a projection, under DoubleML's names for them."""

    grouping: Grouping

    @property
    def definition(self) -> Definition:
        """The rule behind them."""
        return self.grouping.definition

    def expanded(self, made: pd.DataFrame) -> pd.DataFrame:
        """Return a column for each group, from the definition's values."""
        grouping = self.grouping
        names = grouping.levels if grouping.column is None else [f"Group_{_label(level)}" for level in grouping.levels]
        return pd.DataFrame(grouping.members(made), columns=names)

    def frame(self, rows: Rows) -> pd.DataFrame:
        """Return those columns on some rows."""
        return self.expanded(self.definition(rows))

    def __call__(self, rows: Rows) -> Matrix:
        """Return them as numbers."""
        return self.grouping(rows).astype(float)


def indicators_of(result: Result, groups: Any) -> tuple[Result, Indicators]:
    """Read the groups of ``gate``: one column of labels, or indicators. Return the result to estimate them with."""
    result, definition, made = _define(result, groups, "groups", {})
    fit = result.first
    is_frame = not (names_in(groups) or callable(groups))
    # As in DoubleML, a frame's one column of bool is one group.
    is_labels = made.shape[1] == 1 and not (is_frame and made.dtypes.iloc[0].kind == "b")
    if is_labels:
        grouping = Grouping.of_labels(definition, made.iloc[:, 0], fit.table.m)
    elif all(dtype.kind in "biu" for dtype in made.dtypes) and are_zero_one(made):
        grouping = Grouping.of_indicators(definition, made, fit.table.m)
    else:
        raise TypeError(
            "groups must be indicator columns of bool or int type with no gaps, or one column of labels. "
            "To cross several columns, give a tuple of their names."
        )
    if grouping.has_missing:
        raise ValueError("groups is missing on some rows. Define it from columns that every row has.")
    result = _balanced(result, grouping, isinstance(groups, tuple))
    indicators = Indicators(grouping)
    _check_sizes(indicators, result)
    return result, indicators


def _check_sizes(indicators: Indicators, result: Result) -> None:
    """Warn of groups with next to no outcomes, and of those that the target lacks."""
    fit = result.first
    on_seen = indicators.frame(fit.rows())
    warn_of_thin_groups(on_seen.columns[fewest_units(fit, on_seen.to_numpy()) < FEWEST_UNITS].tolist())
    if not fit.target.uses_unlabeled_rows:
        return
    on_sample = indicators.grouping(fit.rows(fit.sample))
    absent = ~on_sample.any(axis=0) & (on_seen.mean().to_numpy() * len(on_sample) > _SURELY_PRESENT)
    if absent.any():
        warn(
            f"The groups {on_seen.columns[absent].tolist()} hold no unlabeled rows. Define groups from covariates "
            "that every row has; for the effect on the treated use score='ATT'."
        )


def _named(names: list[Hashable], dtypes: dict[Hashable, Any], frame: pd.DataFrame) -> pd.DataFrame:
    """Pick some columns. A covariate of True and False has become numbers, and is turned back."""
    return pick(names, False, frame).astype(
        {name: "boolean" for name in names if pd.api.types.is_bool_dtype(dtypes.get(name))}
    )


def _crossed(names: list[Hashable], frame: pd.DataFrame) -> pd.Series:
    """Return tuples of several columns' levels, in the order of those. One is missing where any of its parts is."""
    codes, levels = zip(*(as_levels(frame[name], _ROLE) for name in names), strict=True)
    rows, places = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    is_whole = (rows >= 0).all(axis=1)
    crossed = [tuple(own[code] for own, code in zip(levels, row, strict=True)) for row in rows[is_whole]]
    places = np.where(is_whole, np.cumsum(is_whole) - 1, -1)[places.ravel()]
    categories = pd.Index(crossed, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(places, categories), name=", ".join(map(str, names)))


def _are_exclusive_indicators(made: pd.DataFrame, *, must_cover: bool) -> bool:
    """Tell exclusive indicators from separate factors. Named ones must also leave nobody out."""
    if made.shape[1] < 2 or not are_zero_one(made):
        return False
    groups_per_row = made.to_numpy(float).sum(axis=1)
    return bool(groups_per_row.max() == 1 and (groups_per_row.min() == 1 or not must_cover))


def _no_quantity(labels: pd.Series) -> pd.Series:
    """Return some labels, unless they are numbers with many values."""
    count = len(distinct(labels, _ROLE)[1])
    if count > _MOST_VALUES and pd.api.types.is_numeric_dtype(labels.dtype):
        raise ValueError(
            f"by gives {labels.name!r}, which has {count} different numbers. Cut it into groups with "
            "pandas.cut, in a column of its own or, for a covariate, in a function. If those are codes, make it a "
            "category."
        )
    return labels


def _label(level: Any) -> Hashable:
    """Return what can be looked up in an index. A band of ``pandas.cut`` becomes its text."""
    if isinstance(level, tuple):
        return ", ".join(map(str, level))
    return level if isinstance(level, str | int | float) else str(level)
