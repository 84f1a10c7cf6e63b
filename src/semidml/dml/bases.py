"""Groups and bases that are named by column, or are a function of the covariates' frame."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix
from semidml.crossfit.result import FitResult
from semidml.data.frames import as_frame
from semidml.scores import Rows

Rule = Callable[[pd.DataFrame], Any]

_CHECKED_COLUMNS = 20


def is_rule(given: object) -> bool:
    """Tell a name, a list of names or a function from a frame or a list of frames."""
    is_names = isinstance(given, list) and bool(given) and all(isinstance(name, str | int) for name in given)
    return callable(given) or isinstance(given, str | int) or is_names


def rule_of(given: Any, argument: str, covariates: list[Hashable], *, intercept: bool) -> Rule:
    """Return a function of the covariates. Named columns of a basis get an intercept."""
    if callable(given):
        return given
    names = given if isinstance(given, list) else [given]
    if foreign := [name for name in names if name not in covariates]:
        raise ValueError(
            f"{argument} names {foreign}, which are not among the covariates {covariates[:30]}. The effect on "
            "unlabeled rows is known only through those, so add them to x_cols."
        )
    return partial(_pick, names, intercept)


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

    @classmethod
    def of(cls, rule: Rule, argument: str, fit: FitResult, *, is_gate: bool) -> "Expansion":
        """Learn the columns from the seen rows and the sample, and check that the rule works row by row."""
        frame = fit.pool.join(lambda rows: rows.frame).reset_index(drop=True)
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
        return cls(rule, argument, list(made), levels, is_gate)

    def frame(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """Return the basis. In a basis that is not of groups, each first level is left to the intercept."""
        made = _apply(self.rule, covariates, self.argument)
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
        return self.frame(rows.frame).to_numpy(dtype=float)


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
