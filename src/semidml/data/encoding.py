"""One encoding of the covariates, learned from the rows whose treatment is seen."""

import contextlib
from collections import Counter
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix
from semidml.data.cells import Levels
from semidml.data.frames import as_numbers, holds_numbers
from semidml.data.kinds import is_categorical
from semidml.data.layout import Layout

#: Row counts by (column, level), for levels that no row with a seen treatment has.
NewLevels = Counter[tuple[Hashable, Any]]
MISSING = "<missing>"

#: With more levels than this, a category is held as codes for the default learners and the checks.
MOST_INDICATORS = 30
_MOST_CELLS = 500_000_000  # of indicators in one matrix: 4 GB, of which a fit holds a few copies
_NEW_CODE = -1
_MISSING_CODE = -2


class Encoder:
    """Turns frames into a float matrix, or into a clean frame for learners that pick columns.

    Text and category columns become indicators of every level but the first, in sorted order.
    """

    def __init__(self, frame: pd.DataFrame, rows: Index) -> None:
        seen = frame.take(rows)
        self.columns = list(seen.columns)
        self.dtypes = dict(seen.dtypes)
        self.levels = {name: _levels(seen[name]) for name in self.columns if is_categorical(seen[name], frame[name])}
        self.spellings = {name: Levels(name, levels) for name, levels in self.levels.items()}
        #: The columns in which the seen rows have negative numbers.
        self.signed = {name for name, dtype in self.dtypes.items() if dtype.kind in "fi" and (seen[name] < 0).any()}
        seen = self.with_numbers(frame).take(rows) if self._text_columns(seen) else seen
        self.complete = set(seen.columns[seen.notna().all()])
        #: For each matrix column, its name and the column it came from.
        self.names = []
        self.origins = []
        for name in self.columns:
            parts = [f"{name}={level}" for level in self._with_indicator(name)] if name in self.levels else [str(name)]
            self.names += parts
            self.origins += [name] * len(parts)
        #: The categories that the compact matrix holds as codes, and where its other columns came from.
        self.coded = [name for name, levels in self.levels.items() if len(levels) > MOST_INDICATORS]
        self.number_origins = [name for name in self.origins if name not in self.coded]
        plain = [name for name, origin in zip(self.names, self.origins, strict=True) if origin not in self.coded]
        self.compact_names = [*plain, *map(str, self.coded)]
        starts = {name: self.origins.index(name) for name in self.coded}
        blocks = (range(start, start + len(self._with_indicator(name))) for name, start in starts.items())
        self.layout = Layout(tuple(blocks), len(self.names))

    def _text_columns(self, frame: pd.DataFrame) -> list[Hashable]:
        candidates = (name for name, dtype in frame.dtypes.items() if dtype.kind == "O" and name not in self.levels)
        return [name for name in candidates if not holds_numbers(frame[name])]

    def with_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Read the numbers that are held as text, once, since a few rows alone may not show their decimal mark."""
        frame = frame.copy(deep=False)
        for name in self._text_columns(frame):
            frame[name] = as_numbers(frame[name], "Covariate", is_signed=name in self.signed)
        return frame

    def check_size(self, n_rows: int) -> None:
        """Refuse levels so many that their indicators, on this many rows, will not fit in memory."""
        if (cells := n_rows * sum(map(len, self.levels.values()))) > _MOST_CELLS:
            name = max(self.levels, key=lambda name: len(self.levels[name]))
            raise ValueError(
                f"Covariate {name!r} has {len(self.levels[name]):,} levels, so the indicators of the {n_rows:,} "
                f"rows that a learner of yours needs would take {8e-9 * cells:,.0f} GB; the limit is "
                f"{8e-9 * _MOST_CELLS:.0f} GB. "
                "Merge rare levels, replace it by numbers that describe them, or make it cluster_cols."
            )

    def _with_indicator(self, name: Hashable) -> list[Any]:
        return self.levels[name][1:] or self.levels[name]

    def _codes(self, column: pd.Series) -> Index:
        codes, uniques = pd.factorize(column)
        known = {level: code for code, level in enumerate(self.levels[column.name])}
        levels = map(self.spellings[column.name], uniques)
        found = [known.get(level, _MISSING_CODE if level is np.nan else _NEW_CODE) for level in levels]
        return np.array([*found, _MISSING_CODE])[codes]

    def _respelled(self, column: pd.Series) -> pd.Series:
        """Return a column of levels as the labeled rows spell them."""
        spelling = self.spellings[column.name]
        codes, uniques = pd.factorize(column)
        if spelling.exact.issuperset(uniques):
            return column
        levels = pd.Series([*map(spelling, uniques), np.nan], dtype=object, name=column.name)
        return levels.take(codes).set_axis(column.index)

    def _is_numeric(self, frame: pd.DataFrame) -> bool:
        return not self.levels and all(isinstance(t, np.dtype) and t.kind in "fiub" for t in frame.dtypes)

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """Encode rows. A level that was not seen counts as the first."""
        if self._is_numeric(frame):
            return frame.to_numpy(dtype=np.float64)
        return np.hstack([self._numbers(frame[name]) for name in self.columns])

    def compact(self, frame: pd.DataFrame) -> Matrix:
        """Encode rows as the ``layout`` says."""
        parts = [self._numbers(frame[name]) for name in self.columns if name not in self.coded]
        for name in self.coded:
            codes = self._codes(frame[name])
            parts.append(codes % (len(self.levels[name]) + 2))  # missing and new come after the levels
        return np.column_stack(parts).astype(np.float64, copy=False)

    def _numbers(self, column: pd.Series) -> Matrix:
        if column.name not in self.levels:
            return as_numbers(column, "Covariate")[:, None]
        codes = self._codes(column)[:, None]
        wanted = np.arange(len(self.levels[column.name]))[-len(self._with_indicator(column.name)) :]
        return np.where(codes == _MISSING_CODE, np.nan, codes == wanted)

    def frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the columns in the dtypes that ``data`` gave them, and as float64 where that would lose a value."""
        columns = {}
        for name in self.columns:
            column = frame[name].reset_index(drop=True)
            column = self._respelled(column) if name in self.levels else column
            dtype = self.dtypes[name]
            if name not in self.levels:
                columns[name] = _as_dtype(column, dtype)
            elif isinstance(dtype, pd.CategoricalDtype):
                new = [level for level in column.dropna().unique() if level not in dtype.categories]
                wider = pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered)
                columns[name] = column.astype(object).astype(wider)
            else:
                columns[name] = column.astype(dtype)
        return pd.DataFrame(columns)

    def floats(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a clean frame with every number as float64."""
        return frame.astype({name: np.float64 for name in self.columns if name not in self.levels})

    def categories(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a clean frame with text as categories. A level that was not seen is missing."""
        frame = frame.copy(deep=False)
        for name, levels in self.levels.items():
            if not isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = pd.Categorical.from_codes(np.maximum(self._codes(frame[name]), -1), levels)
        return frame

    def inspect(self, frame: pd.DataFrame) -> NewLevels:
        """Check that rows can be encoded, and count the values that the seen rows lack."""
        new_levels: NewLevels = Counter()
        if self._is_numeric(frame) and all(np.isfinite(frame[name].to_numpy()).all() for name in self.columns):
            return new_levels
        for name in self.columns:
            column = frame[name]
            if name in self.levels:
                codes = self._codes(column)
                missing = codes == _MISSING_CODE
                counts = self._respelled(column[codes == _NEW_CODE]).astype(object).value_counts()
                new_levels.update({(name, level): int(count) for level, count in counts.items()})
            else:
                missing = np.isnan(as_numbers(column, "Covariate"))
            if name in self.complete and missing.any():
                new_levels[name, MISSING] += int(missing.sum())
        return new_levels


def _as_dtype(column: pd.Series, dtype: Any) -> pd.Series:
    if column.dtype == dtype and dtype.kind != "O":
        return column
    numbers = pd.Series(as_numbers(column, "Covariate"))
    with contextlib.suppress(TypeError, ValueError), np.errstate(invalid="ignore", over="ignore"):
        if dtype.kind != "O" and numbers.astype(dtype).astype(float).equals(numbers):
            return numbers.astype(dtype)
    return numbers


def _levels(column: pd.Series) -> list[Any]:
    return sorted(column.dropna().unique().tolist(), key=str)


class Covariates:
    """Some rows of frames laid end to end, encoded only when they are read."""

    def __init__(self, frames: list[pd.DataFrame], rows: Index, encoder: Encoder) -> None:
        self.frames = frames
        self.rows = rows
        self.encoder = encoder  # rows ascend

    def read(self, part: slice, *, as_frame: bool) -> Any:
        """Encode a slice of the rows, and keep no copy."""
        pieces: list[pd.DataFrame] = []
        rows = self.rows[part]
        start = 0
        for frame in self.frames:
            own = rows[slice(*np.searchsorted(rows, [start, start + len(frame)]))] - start
            if len(own) or (not len(rows) and not pieces):
                unbroken = len(own) and own[-1] - own[0] == len(own) - 1
                pieces.append(frame.iloc[own[0] : own[-1] + 1] if unbroken else frame.take(own))
            start += len(frame)
        return join([(self.encoder.frame if as_frame else self.encoder.matrix)(piece) for piece in pieces])

    @cached_property
    def matrix(self) -> Matrix:
        """All rows as numbers. Read-only, since it may be a view of the user's frame."""
        matrix = np.ascontiguousarray(self.read(slice(None), as_frame=False)).view()
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def compact(self) -> Matrix:
        """The same, with each category of many levels as one column of codes."""
        return self.encoder.compact(self.frame) if self.encoder.coded else self.matrix

    @cached_property
    def frame(self) -> pd.DataFrame:
        """All rows as a frame."""
        return self.read(slice(None), as_frame=True)


def join(pieces: list[Any]) -> Any:
    """Stack encoded matrices or frames."""
    if len(pieces) == 1:
        return pieces[0]
    if not isinstance(pieces[0], pd.DataFrame):
        return np.vstack(pieces)
    joined = pd.concat(pieces, ignore_index=True)
    for name in pieces[0].select_dtypes("category"):
        # concat turns categories that differ into plain objects.
        levels = dict.fromkeys(level for piece in pieces for level in piece[name].cat.categories)
        joined[name] = joined[name].astype(pd.CategoricalDtype(list(levels), pieces[0][name].cat.ordered))
    return joined
