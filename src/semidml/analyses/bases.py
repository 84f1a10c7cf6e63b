"""Columns that the user names, gives as a frame or computes by a function, made available on any block of rows."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix
from semidml.crossfit.result import FitResult
from semidml.data.columns import (
    as_levels,
    as_numbers,
    distinct,
    holds_numbers,
    places_among,
    recoded,
    warn_of_levels_in_two_cases,
)
from semidml.data.frames import as_frame, require_columns, warn_if_reordered
from semidml.data.kinds import Role
from semidml.data.others import OtherColumns, labeled_columns, with_unlabeled
from semidml.data.table import Table
from semidml.data.values import Levels
from semidml.inference.result import Result
from semidml.scores import Rows

Rule = Callable[[pd.DataFrame], Any]

_CHECKED_COLUMNS = 20
_MOST_GROUPS = 1000
_FEW_GROUPS = 10  # so many may each hold one row by chance


def all_rows(given: Any, argument: str, table: Table) -> pd.DataFrame:
    """Read a frame that must have all N rows, in their order."""
    frame = as_frame(given.to_frame() if hasattr(type(given), "to_frame") else given, argument)
    if len(frame) != len(table.index):
        where = "" if table.is_pooled else " The data object's .data holds them in that order."
        raise ValueError(f"{argument} has {len(frame)} rows. Give all {len(table.index)}: {table.order_text}.{where}")
    renumbered = frame.index.is_unique and not table.index.is_unique  # as .data is, if the frames' indexes overlap
    warn_if_reordered({"data.data": pd.RangeIndex(len(frame)) if renumbered else table.index, argument: frame})
    return frame


def names_in(given: object) -> list[Hashable]:
    """Return the column names that an argument gives, or none if it is anything else."""
    listed = list(given) if isinstance(given, list | tuple | pd.Index) else [given]
    return listed if all(isinstance(name, str | int | np.integer) for name in listed) else []


def pick(names: list[Hashable], intercept: bool, frame: pd.DataFrame) -> pd.DataFrame:
    """Return some columns, after any intercept."""
    require_columns(frame, names, "The frame", "Give the columns that were named.")
    picked = frame.iloc[:, frame.columns.get_indexer_for(names)]  # pandas reads names of True and False as a mask
    return pd.concat([pd.Series(1.0, frame.index, name="Intercept"), picked], axis=1) if intercept else picked


def reading(result: Result, names: list[Hashable], argument: str) -> tuple[Result, OtherColumns | None]:
    """Return a result whose rows have the named columns that are no covariates, and those columns."""
    fit = result.first
    if not (names := [name for name in dict.fromkeys(names) if name not in fit.table.encoder.columns]):
        return result, None
    others = labeled_columns(fit.table, names, argument)
    for _, column in others.read(fit.seen.position, None).select_dtypes("category").items():
        levels_of(column, argument, fit.table.m)  # before any pass over the target
    if not fit.target.uses_unlabeled_rows or (len(fit.table.frames) == 1 and fit.table.stream is None):
        return with_usable_copies(result, others), others
    others, table = with_unlabeled(others, fit.table, argument, fit.sample.block)
    estimates = (replace(estimate, fit=replace(estimate.fit, table=table)) for estimate in result.estimates)
    return with_usable_copies(replace(result, estimates=tuple(estimates)), others), others


def with_usable_copies(result: Result, others: OtherColumns) -> Result:
    """Drop a subsample's imputed copies if some columns, which the fit cannot impute, tell the subsample's rows apart.

    Only the weighted subsample can then speak for groups of those columns.
    """
    for phase in (phase for phase in result.first.augmentations if phase.copies):
        position = phase.copies[0].position
        for _, column in others.read(position, None).items() if others.has(position, None) else ():
            is_number = pd.api.types.is_numeric_dtype(column.dtype)
            values = (
                column.to_frame() if is_number else pd.get_dummies(column).astype(float).mask(column.isna(), axis=0)
            )
            if phase.weighted.is_given_away_by(values.to_numpy(float, na_value=np.nan)):
                return result.unaugmented
    return result


def _inputs(others: OtherColumns | None, rows: Any) -> pd.DataFrame:
    """Return the covariates of some rows, and any other columns. Those take the place of any of the same name."""
    frame = rows.frame.reset_index(drop=True)
    if others is None:
        return frame
    more = others.read(rows.position, rows._batch)
    return frame.drop(columns=frame.columns.intersection(more.columns)).join(more)


def _apply(rule: Rule, frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    try:
        made = rule(frame.reset_index(drop=True))
    except (KeyError, AttributeError) as error:
        if isinstance(error, AttributeError) and not isinstance(error.obj, pd.DataFrame):
            raise
        wanted = repr(error.name) if isinstance(error, AttributeError) else error
        raise ValueError(
            f"The function given as {argument} asks for {wanted}, and gets only the covariates {list(frame)[:30]}. "
            "Add it to x_cols."
        ) from error
    made = as_frame(pd.DataFrame(made) if isinstance(made, pd.Series | np.ndarray | pd.Categorical) else made, argument)
    if len(made) != len(frame) or (made.index.is_unique and not made.index.is_monotonic_increasing):
        raise ValueError(f"The function given as {argument} must return a row for each row that it gets, in order.")
    return made.reset_index(drop=True)


@dataclass(frozen=True)
class Definition:
    """Applies a rule to any block of rows, where it must give the ``columns``."""

    rule: Rule
    argument: str
    others: OtherColumns | None
    columns: list[Hashable]
    #: If so, the unlabeled rows need no values.
    are_seen_the_target: bool

    @classmethod
    def of(
        cls, rule: Rule, argument: str, others: OtherColumns | None, fit: FitResult
    ) -> tuple["Definition", pd.DataFrame]:
        """Check that the rule works row by row. Also return what it gives on the seen rows and the sample."""
        are_seen_the_target = not fit.target.uses_unlabeled_rows
        frame = (fit.pool.only_seen if are_seen_the_target else fit.pool).join(partial(_inputs, others))
        made = _apply(rule, frame, argument)
        if not all(_agree(_apply(rule, frame.iloc[rows], argument), made.iloc[rows]) for rows in _parts(made)):
            raise ValueError(
                f"The function given as {argument} gives a row other values when it gets other rows, as quantiles "
                "and standardising do. It is called block by block, so fix its cut points and means beforehand."
            )
        return cls(rule, argument, others, list(made), are_seen_the_target), made

    def skips(self, rows: Rows) -> bool:
        """Tell whether some rows play no part."""
        return self.are_seen_the_target and not rows.seen.any() and rows._copy_of_seen is None

    def __call__(self, rows: Rows) -> pd.DataFrame:
        """Return the rule's values."""
        return self.of_frame(_inputs(self.others, rows))

    def of_frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return them for any frame that has the columns which the rule reads."""
        made = _apply(self.rule, frame, self.argument)
        if list(made) != self.columns:
            raise ValueError(
                f"The function given as {self.argument} returns {list(made)} on some rows and {self.columns} on "
                "others. Return a column of labels in place of indicators."
            )
        return made

    def indicators(self, labels: pd.Series, levels: list[Any]) -> Mask:
        """Return a column for each level. A missing label is in none."""
        role = Role.of_groups(self.argument).noun
        codes, found = distinct(labels, role)
        spelling = Levels(f"{role} {labels.name!r}", levels)
        codes, found = recoded(codes, list(map(spelling, found)))
        if new := [level for level in found if level not in spelling.exact]:
            raise ValueError(f"{self.argument} has the rare values {new[:5]}, which no labeled row has. Merge them.")
        return places_among(codes, found, levels)[:, None] == np.arange(len(levels))


def levels_of(labels: pd.Series, argument: str, n_seen: int) -> list[Any]:
    """Return the groups that some labels make. Refuse those of an identifier, by the first ``n_seen`` rows."""
    role = Role.of_groups(argument).noun
    codes, levels = as_levels(labels, role)
    sizes = np.bincount(codes[:n_seen] + 1)[1:]
    check_number_of_groups(len(levels), sizes[sizes > 0], f"{argument} gives {labels.name!r}, which")
    warn_of_levels_in_two_cases(levels, f"{role} {labels.name!r}")
    return levels


def check_number_of_groups(count: int, sizes: Index, subject: str) -> None:
    """Refuse too many groups, or groups that mostly hold one row."""
    n_single = np.count_nonzero(sizes == 1)
    if count > _MOST_GROUPS or n_single > max(len(sizes) / 2, _FEW_GROUPS):
        cause = f"the limit is {_MOST_GROUPS:,}" if count > _MOST_GROUPS else f"{n_single} of them hold one labeled row"
        raise ValueError(
            f"{subject} makes {count:,} groups, and {cause}. If it is an identifier, name another column. "
            "If not, merge its levels into fewer groups."
        )


@dataclass(frozen=True)
class Expansion:
    """A basis on any block. ``levels`` holds, for each column of labels, those that become indicators."""

    definition: Definition
    levels: dict[Hashable, list[Any]]
    #: Each column's first level is left to an intercept.
    drops_first: bool

    @classmethod
    def of(cls, given: Any, argument: str, result: Result, *, intercept: bool) -> tuple["Expansion", Result]:
        """Learn the columns of some names or of a function, and return the result whose rows have them."""
        names = names_in(given)
        result, others = reading(result, names, argument)
        definition, made = Definition.of(
            partial(pick, names, intercept) if names else given, argument, others, result.first
        )
        labels = [name for name in made if made[name].dtype == "category" or not holds_numbers(made[name])]
        levels = {name: levels_of(made[name], argument, result.first.table.m) for name in labels}
        return cls(definition, levels, intercept), result

    def frame(self, rows: Rows) -> pd.DataFrame:
        """Return the basis on some rows."""
        return self.expanded(self.definition(rows))

    def expanded(self, made: pd.DataFrame) -> pd.DataFrame:
        """Return the basis of the rule's values."""
        members = {name: self.definition.indicators(made[name], levels) for name, levels in self.levels.items()}
        if made.isna().any(axis=None) or not all(indicators.any(axis=1).all() for indicators in members.values()):
            raise ValueError(
                f"{self.definition.argument} is missing on some rows. Define it on every row, labeled or not."
            )
        columns = {}
        for name in made:
            if name not in self.levels:
                columns[name] = made[name]
                continue
            for level, column in list(zip(self.levels[name], members[name].T, strict=True))[self.drops_first :]:
                columns[f"{name}={level}"] = column
        return pd.DataFrame(columns)

    def __call__(self, rows: Rows) -> Matrix:
        """Return the basis as numbers."""
        if not self.definition.skips(rows):
            return self.frame(rows).to_numpy(dtype=float)
        widths = (
            len(self.levels[name]) - self.drops_first if name in self.levels else 1 for name in self.definition.columns
        )
        return np.zeros((len(rows), sum(widths)))


def _parts(made: pd.DataFrame) -> Iterator[Index]:
    """Yield sets of rows that are as unlike the whole as the batches of a sorted file."""
    third = max(len(made) // 3, 1)
    for place in range(min(made.shape[1], _CHECKED_COLUMNS)):
        order = np.argsort(_ranks(made.iloc[:, place]), kind="stable")
        yield order[:third]
        yield order[-third:]


def _ranks(column: pd.Series) -> Index:
    is_number = pd.api.types.is_numeric_dtype(column)
    return pd.factorize(column, sort=True)[0] if is_number else as_levels(column, "The function's column")[0]


def _agree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    shared = [name for name in one if name in other]
    return bool(shared) and all(_are_equal(one[name], other[name]) for name in shared)


def _are_equal(one: pd.Series, other: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(one) and pd.api.types.is_numeric_dtype(other):
        ours, theirs = (column.to_numpy(float, na_value=np.nan) for column in (one, other))
        return np.allclose(ours, theirs, equal_nan=True)
    (codes, found), (other_codes, other_found) = (distinct(column, "The function's column") for column in (one, other))
    return np.array_equal(places_among(other_codes, other_found, found), codes)


def are_zero_one(frame: pd.DataFrame) -> bool:
    """Tell whether every value is 0 or 1."""
    are_numbers = all(holds_numbers(column) for _, column in frame.items())
    return are_numbers and all(np.isin(as_numbers(column, "Column"), (0, 1)).all() for _, column in frame.items())
