"""One encoding of the covariates, learned from the rows whose treatment is seen."""

import contextlib
from collections import Counter
from collections.abc import Hashable, Mapping
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.columns import (
    as_index,
    as_levels,
    as_numbers,
    distinct,
    places_among,
    recoded,
    warn_of_levels_in_two_cases,
)
from semidml.data.kinds import COVARIATE, Role, is_categorical
from semidml.data.layout import Layout
from semidml.data.values import SAS_ZERO, Levels


class _Gap(Enum):
    """Stands for a missing value among levels, where no text of the user's can be taken for it."""

    MISSING = "<missing>"

    def __repr__(self) -> str:
        return repr(self.value)


MISSING = _Gap.MISSING
#: Row counts by (column, level), for levels that no row with a seen treatment has.
NewLevels = Counter[tuple[Hashable, Any]]

#: With more levels than this, a category is held as codes for the default learners and the checks.
MOST_INDICATORS = 30
_MOST_CELLS = 500_000_000  # of indicators in one matrix: 4 GB, of which a fit holds a few copies
_MISSING_CODE = -2  # and -1 is a level that no seen row has


class Encoder:
    """Turns frames into a float matrix, or into a clean frame for learners that pick columns.

    Text and category columns become indicators of every level but the first, in sorted order. A column is a covariate
    unless ``roles`` says otherwise. ``named`` has, by column, the levels that the user named, which are never missing.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rows: Index,
        roles: Mapping[Hashable, Role] | None = None,
        named: Mapping[Hashable, list[Any]] | None = None,
    ) -> None:
        seen = frame.take(rows)
        self.columns = list(seen.columns)
        self.dtypes = dict(seen.dtypes)
        self.roles = dict.fromkeys(self.columns, COVARIATE) | dict(roles or {})
        #: By column, the levels in the order that tables show them.
        self.shown: dict[Hashable, list[Any]] = {
            name: as_levels(seen[name], role.noun, (named or {}).get(name, []))[1]
            for name, role in self.roles.items()
            if is_categorical(seen[name], frame[name], role)
        }
        self.levels: dict[Any, list[Any]] = {name: sorted(levels, key=str) for name, levels in self.shown.items()}
        self.spellings = {name: Levels(self.subject(name), levels) for name, levels in self.levels.items()}
        for name, levels in self.levels.items():
            warn_of_levels_in_two_cases(levels, self.subject(name))
            self.dtypes[name] = _dtype_of_levels(seen[name], self.roles[name].noun, levels)
        #: The columns in which the seen rows have negative numbers.
        self.signed = {name for name, dtype in self.dtypes.items() if dtype.kind in "fi" and (seen[name] < 0).any()}
        seen = self.with_numbers(frame).take(rows) if self._text_columns(seen) else seen
        self.complete = {name for name in self.columns if not self.gaps(seen[name]).any()}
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

    @property
    def shown_order(self) -> Index:
        """The places of the matrix's columns, with each category's in the order that tables show them."""
        ranks = []
        for name in self.columns:
            levels = self._with_indicator(name) if name in self.levels else []
            ranks += list(places_among(np.arange(len(levels)), levels, self.shown.get(name, []))) or [0]
        return np.lexsort([ranks, pd.factorize(as_index(self.origins))[0]])

    def subject(self, name: Hashable) -> str:
        """Return what a message calls a column."""
        return f"{self.roles[name].noun} {name!r}"

    def _text_columns(self, frame: pd.DataFrame) -> list[Hashable]:
        return [name for name, dtype in frame.dtypes.items() if dtype.kind in "OUS" and name not in self.levels]

    def with_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Read the numbers that are held as text, once, since a few rows alone may not show their decimal mark."""
        frame = frame.copy(deep=False)
        for name in self._text_columns(frame):
            frame[name] = self._as_numbers(frame[name])
        return frame

    def _as_numbers(self, column: pd.Series) -> Vector:
        return as_numbers(column, self.roles[column.name].noun, is_signed=column.name in self.signed)

    def gaps(self, column: pd.Series) -> Mask:
        """Tell which of a column's values are missing."""
        return self.spelled(column)[0] < 0 if column.name in self.levels else np.isnan(self._as_numbers(column))

    def check_size(self, n_rows: int) -> None:
        """Refuse levels so many that their indicators, on this many rows, will not fit in memory."""
        if (cells := n_rows * sum(map(len, self.levels.values()))) > _MOST_CELLS:
            name = max(self.levels, key=lambda name: len(self.levels[name]))
            raise ValueError(
                f"{self.subject(name)} has {len(self.levels[name]):,} levels, so the indicators of the {n_rows:,} "
                f"rows that a learner of yours needs would take {8e-9 * cells:,.0f} GB; the limit is "
                f"{8e-9 * _MOST_CELLS:.0f} GB. "
                "Merge rare levels, replace it by numbers that describe them, or make it cluster_cols."
            )

    def _with_indicator(self, name: Hashable) -> list[Any]:
        return self.levels[name][1:] or self.levels[name]

    def spelled(self, column: pd.Series) -> tuple[Index, list[Any]]:
        """Return each row's place among a column's levels, or -1 if missing, and those as the seen rows spell them."""
        codes, found = distinct(column, self.roles[column.name].noun, self.levels[column.name])
        return recoded(codes, list(map(self.spellings[column.name], found)))

    def _codes(self, column: pd.Series) -> Index:
        codes, found = self.spelled(column)
        return np.where(codes < 0, _MISSING_CODE, places_among(codes, found, self.levels[column.name]))

    def _is_numeric(self, frame: pd.DataFrame) -> bool:
        return not self.levels and all(isinstance(t, np.dtype) and t.kind in "fiub" for t in frame.dtypes)

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """Encode rows. A level that was not seen counts as the first."""
        if self._is_numeric(frame) and not ((matrix := frame.to_numpy(dtype=np.float64)) == SAS_ZERO).any():
            return matrix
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
            return self._as_numbers(column)[:, None]
        codes = self._codes(column)[:, None]
        wanted = np.arange(len(self.levels[column.name]))[-len(self._with_indicator(column.name)) :]
        return np.where(codes == _MISSING_CODE, np.nan, codes == wanted)

    def frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the columns in the dtypes that ``data`` gave them, and as float64 where that would lose a value."""
        columns = {}
        for name in self.columns:
            column, dtype = frame[name].reset_index(drop=True), self.dtypes[name]
            if name in self.levels:
                columns[name] = _column_of_levels(*self.spelled(column), dtype)
            else:
                columns[name] = _column_of_numbers(self._as_numbers(column), column, dtype)
        return pd.DataFrame(columns)

    def with_constant(self, x: Any, names: tuple[Hashable, ...]) -> Any:
        """Return an encoded matrix or frame in which some columns are 0, or at their first level."""
        if not names:
            return x
        if not isinstance(x, pd.DataFrame):
            return np.where([origin in names for origin in self.origins], 0.0, x)
        x = x.copy(deep=False)
        for name in names:
            x[name] = pd.Series(self.levels.get(name, [0])[0], x.index).astype(x[name].dtype)
        return x

    def compact_with_constant(self, x: Matrix, names: tuple[Hashable, ...]) -> Matrix:
        """Do the same to a compact matrix."""
        return np.where([origin in names for origin in (*self.number_origins, *self.coded)], 0.0, x) if names else x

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
        """Check that rows can be encoded. Count their missing values, and the levels that the seen rows lack."""
        counts: NewLevels = Counter()
        for name in self.columns:
            if name in self.levels:
                codes, found = self.spelled(frame[name])
                n_missing, *sizes = np.bincount(codes + 1, minlength=len(found) + 1).tolist()
                new = [pair for pair in zip(found, sizes, strict=True) if pair[0] not in self.spellings[name].exact]
                counts.update({(name, level): size for level, size in sorted(new, key=lambda pair: -pair[1])})
            else:
                n_missing = int(np.count_nonzero(self.gaps(frame[name])))
            counts[name, MISSING] = n_missing
        return +counts


def _dtype_of_levels(seen: pd.Series, role: str, levels: list[Any]) -> Any:
    """Return a column's own dtype, if its levels fit in it. A category keeps the levels that no seen row has."""
    dtype = seen.dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return dtype if dtype.type is str else np.dtype(object)
    merged = set(distinct(seen, role)[1]) - set(levels)
    kept = [level for level in distinct(pd.Series(dtype.categories), role, levels)[1] if level not in merged]
    return dtype if kept == dtype.categories.tolist() else pd.CategoricalDtype(kept, dtype.ordered)


def _column_of_levels(codes: Index, found: list[Any], dtype: Any) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype):
        known = dtype.categories.tolist()
        if len(levels := list(dict.fromkeys([*known, *found]))) > len(known):
            dtype = pd.CategoricalDtype(levels, dtype.ordered)
        return pd.Series(pd.Categorical.from_codes(places_among(codes, found, levels), dtype=dtype))
    if not all(isinstance(level, str) for level in found):
        dtype = object
    return pd.Series(found, dtype=dtype).reindex(codes).reset_index(drop=True)


def _column_of_numbers(numbers: Vector, given: pd.Series, dtype: Any) -> pd.Series:
    if given.dtype == dtype and dtype.kind in "iub":
        return given
    column = pd.Series(numbers)
    with contextlib.suppress(TypeError, ValueError), np.errstate(invalid="ignore", over="ignore"):
        if dtype.kind in "fiub" and column.astype(dtype).astype(float).equals(column):
            return column.astype(dtype)
    return column


class Covariates:
    """Some rows of frames laid end to end, encoded only when they are read."""

    def __init__(self, frames: list[pd.DataFrame], rows: Index, encoder: Encoder) -> None:
        self.frames = frames
        self.rows = rows
        self.encoder = encoder  # rows ascend

    def take(self, rows: Mask) -> "Covariates":
        """Return some of the rows."""
        return Covariates(self.frames, self.rows[rows], self.encoder)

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

    def forget(self) -> None:
        """Drop the encoded rows, which are made again if they are read."""
        for name in ("matrix", "compact", "frame"):
            vars(self).pop(name, None)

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
