"""Groups and bases that are named by column, or are a function of the covariates' frame."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix
from semidml.crossfit.result import FitResult
from semidml.data.frames import as_frame, require_columns
from semidml.data.table import Table
from semidml.scores import Rows

Rule = Callable[[pd.DataFrame], Any]

_CHECKED_COLUMNS = 20


def is_rule(given: object) -> bool:
    """Tell a name, a list of names or a function from a frame or a list of frames."""
    is_names = isinstance(given, list) and bool(given) and all(isinstance(name, str | int) for name in given)
    return callable(given) or isinstance(given, str | int) or is_names


def rule_of(given: Any, *, intercept: bool) -> Rule:
    """Return a function of a frame. Named columns of a basis get an intercept."""
    return given if callable(given) else partial(_pick, _names(given), intercept)


def _names(given: Any) -> list[Hashable]:
    return [] if callable(given) else given if isinstance(given, list) else [given]


def other_columns(given: Any, argument: str, table: Table) -> pd.DataFrame | None:
    """Return the named columns that are no covariates, on all N rows."""
    roles = table.roles
    if not (names := [name for name in _names(given) if name not in table.encoder.columns]):
        return None
    if late := [name for name in names if name in (roles.outcome, roles.event, roles.treatment, *roles.proxies)]:
        raise ValueError(f"{argument} names {late}, which were not fixed before treatment. Name a baseline column.")
    require_columns(table.frames[0], names, "data", f"Check {argument}.")
    if table.stream is not None or any(name not in frame for frame in table.frames for name in names):
        raise ValueError(
            f"{argument} names {names}, which are not among the covariates {table.encoder.columns[:30]}, so the "
            "unlabeled rows do not have them. Add them to unlabeled and to x_cols."
        )
    return pd.concat([frame[names] for frame in table.frames], ignore_index=True)


def _inputs(rows: Any, others: pd.DataFrame | None) -> pd.DataFrame:
    """Return the covariates of some rows, and any other named columns."""
    frame = rows.frame.reset_index(drop=True)
    return frame if others is None else frame.join(others.take(rows.position).reset_index(drop=True))


def _pick(names: list[Hashable], intercept: bool, frame: pd.DataFrame) -> pd.DataFrame:
    picked = frame[names]
    return pd.concat([pd.Series(1.0, frame.index, name="Intercept"), picked], axis=1) if intercept else picked


def _apply(rule: Rule, frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    try:
        made = rule(frame.reset_index(drop=True))
    except KeyError as error:
        raise ValueError(
            f"The function given as {argument} asks for {error}, and gets only the covariates {list(frame)[:30]}. "
            "Add it to x_cols."
        ) from error
    made = as_frame(pd.DataFrame(made) if isinstance(made, pd.Series | np.ndarray | pd.Categorical) else made, argument)
    if len(made) != len(frame) or (made.index.is_unique and not made.index.is_monotonic_increasing):
        raise ValueError(f"The function given as {argument} must return a row for each row that it gets, in order.")
    return made.reset_index(drop=True)


@dataclass(frozen=True)
class Expansion:
    """Applies a rule to any block. ``levels`` holds, for each column of labels, those that become indicators."""

    rule: Rule
    argument: str
    made: list[Hashable]
    levels: dict[Hashable, list[Any]]
    is_gate: bool
    others: pd.DataFrame | None

    @classmethod
    def of(cls, given: Any, argument: str, fit: FitResult, *, is_gate: bool) -> "Expansion":
        """Learn the columns from the seen rows and the sample, and check that the rule works row by row."""
        rule = rule_of(given, intercept=not is_gate)
        others = other_columns(given, argument, fit.table)
        frame = fit.pool.join(partial(_inputs, others=others)).reset_index(drop=True)
        made = _apply(rule, frame, argument)
        if not all(_agree(_apply(rule, frame.iloc[rows], argument), made.iloc[rows]) for rows in _parts(made)):
            raise ValueError(
                f"The function given as {argument} gives a row other values when it gets other rows, as quantiles "
                "and standardising do. It is called block by block, so fix its cut points and means beforehand."
            )
        if is_gate:
            labels = list(made) if made.shape[1] == 1 or is_labels(made) else []
        else:
            labels = [name for name in made if not pd.api.types.is_numeric_dtype(made[name])]
        levels = {name: pd.Categorical(made[name]).remove_unused_categories().categories.tolist() for name in labels}
        return cls(rule, argument, list(made), levels, is_gate, others)

    def frame(self, rows: Rows) -> pd.DataFrame:
        """Return the basis. In a basis that is not of groups, each first level is left to the intercept."""
        made = _apply(self.rule, _inputs(rows, self.others), self.argument)
        if list(made) != self.made:
            raise ValueError(
                f"The function given as {self.argument} returns {list(made)} on some rows and {self.made} on others. "
                "Return a column of labels in place of indicators."
            )
        if made.isna().any(axis=None):
            raise ValueError(f"{self.argument} is missing on some rows. Define it on every row, labeled or not.")
        columns = {}
        for name in made:
            if name not in self.levels:
                columns[name] = made[name]
                continue
            values = made[name].astype(object)
            if new := values[~values.isin(self.levels[name])].unique().tolist():
                raise ValueError(
                    f"{self.argument} has the rare values {new[:5]}, which no labeled row has. Merge them."
                )
            for level in self.levels[name][not self.is_gate :]:
                columns[group_name(level) if self.is_gate else f"{name}={level}"] = values == level
        return pd.DataFrame(columns)

    def __call__(self, rows: Rows) -> Matrix:
        """Return the basis as numbers."""
        return self.frame(rows).to_numpy(dtype=float)


def _parts(made: pd.DataFrame) -> Iterator[Index]:
    """Yield sets of rows that are as unlike the whole as the batches of a sorted file."""
    third = max(len(made) // 3, 1)
    for place in range(min(made.shape[1], _CHECKED_COLUMNS)):
        order = np.argsort(pd.factorize(made.iloc[:, place], sort=True)[0], kind="stable")
        yield order[:third]
        yield order[-third:]


def _agree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    shared = one.columns.intersection(other.columns)
    if shared.empty:
        return False
    one = one[shared]
    other = other[shared].reset_index(drop=True)
    numbers = one.select_dtypes("number").columns.intersection(other.select_dtypes("number").columns)
    texts = [each.drop(columns=numbers).astype(str) for each in (one, other)]
    return np.allclose(one[numbers].astype(float), other[numbers].astype(float), equal_nan=True) and texts[0].equals(
        texts[1]
    )


def is_labels(groups: pd.DataFrame) -> bool:
    """Tell one column of labels from indicators. A single column of 0 and 1 is two groups, and one of bool is one."""
    if groups.shape[1] == 1:
        return bool(groups.dtypes.iloc[0].kind != "b")
    if not groups.isin([0, 1]).all(axis=None) or not all(dtype.kind in "biu" for dtype in groups.dtypes):
        raise TypeError(
            "groups must be indicator columns of bool or int type, or one column of labels. "
            "To cross several columns, join them into one."
        )
    return False


def group_name(level: object) -> str:
    """Name a group as DoubleML does."""
    return f"Group_{int(level) if isinstance(level, float) and level.is_integer() else level}"
