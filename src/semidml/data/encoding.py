"""One encoding of the covariates, learned from the rows whose treatment is seen."""

from collections import Counter
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from semidml._typing import Index, Matrix
from semidml.data.frames import as_numbers, holds_numbers

#: Row counts by (column, level), for levels that no row with a seen treatment has.
Unseen = Counter[tuple[Hashable, Any]]
MISSING = "<missing>"

_NUMBER_LIKE = r"[<>~]?\s*[-+\u2212(]?[$€£]?\s*[-+]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[-%$€£)]?"
_NO_VALUE = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "none", "null", "missing", "unknown"}
_BLOCK = 50_000
_UNSEEN_CODE, _MISSING_CODE = -1, -2


class Encoder:
    """Turns frames into a float matrix, or into a clean frame for learners that pick columns.

    Text and category columns become indicators of every level but the first, in sorted order.
    """

    def __init__(self, frame: pd.DataFrame, rows: Index) -> None:
        seen = frame.take(rows)
        self.columns = list(seen.columns)
        self.dtypes = dict(seen.dtypes)
        self.levels = {name: _levels(seen[name]) for name in self.columns if _is_categorical(seen[name], frame[name])}
        self.complete = set(seen.columns[seen.notna().all()])
        #: For each matrix column, its name and the column it came from.
        self.names, self.origins = [], []
        for name in self.columns:
            parts = [f"{name}={level}" for level in self._coded(name)] if name in self.levels else [str(name)]
            self.names += parts
            self.origins += [name] * len(parts)

    def _coded(self, name: Hashable) -> list[Any]:
        return self.levels[name][1:] or self.levels[name]

    def _codes(self, column: pd.Series) -> Index:
        codes, uniques = pd.factorize(column)
        known = {level: code for code, level in enumerate(self.levels[column.name])}
        return np.array([*(known.get(value, _UNSEEN_CODE) for value in uniques), _MISSING_CODE])[codes]

    def _is_numeric(self, frame: pd.DataFrame) -> bool:
        return not self.levels and all(isinstance(t, np.dtype) and t.kind in "fiub" for t in frame.dtypes)

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """Encode rows. A level that was not seen counts as the first."""
        if self._is_numeric(frame):
            return frame.to_numpy(dtype=np.float64)
        parts = []
        for name in self.columns:
            if name in self.levels:
                codes = self._codes(frame[name])[:, None]
                wanted = np.arange(len(self.levels[name]))[-len(self._coded(name)) :]
                parts.append(np.where(codes == _MISSING_CODE, np.nan, codes == wanted))
            else:
                parts.append(as_numbers(frame[name], "Covariate")[:, None])
        return np.hstack(parts)

    def frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return numbers as float64, and levels in the dtype that ``data`` gave them."""
        columns = {}
        for name in self.columns:
            column, dtype = frame[name].reset_index(drop=True), self.dtypes[name]
            if name not in self.levels:
                columns[name] = pd.Series(as_numbers(column, "Covariate"))
            elif isinstance(dtype, pd.CategoricalDtype):
                new = [level for level in column.dropna().unique() if level not in dtype.categories]
                wider = pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered)
                columns[name] = column.astype(object).astype(wider)
            else:
                columns[name] = column.astype(dtype)
        return pd.DataFrame(columns)

    def inspect(self, frame: pd.DataFrame) -> Unseen:
        """Check that rows can be encoded, and count the values that the seen rows lack."""
        unseen: Unseen = Counter()
        blocks = (frame.iloc[start : start + _BLOCK] for start in range(0, len(frame), _BLOCK))
        if self._is_numeric(frame) and all(np.isfinite(self.matrix(block)).all() for block in blocks):
            return unseen
        for name in self.columns:
            column = frame[name]
            if name in self.levels:
                codes = self._codes(column)
                missing = codes == _MISSING_CODE
                counts = column[codes == _UNSEEN_CODE].astype(object).value_counts()
                unseen.update({(name, level): int(count) for level, count in counts.items()})
            else:
                missing = np.isnan(as_numbers(column, "Covariate"))
            if name in self.complete and missing.any():
                unseen[name, MISSING] += int(missing.sum())
        return unseen


def _is_categorical(column: pd.Series, whole: pd.Series) -> bool:
    name = column.name
    if column.isna().all():
        raise ValueError(f"Covariate {name!r} is missing on every labeled row. Leave it out of x_cols.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if holds_numbers(column):
        return False
    if (kind := types.infer_dtype(column, skipna=True)) not in ("string", "mixed", "mixed-integer"):
        raise ValueError(f"Covariate {name!r} holds {kind} values. Convert it to numbers, text or a category.")
    text = pd.Series(column.dropna().unique(), dtype=object).astype(str).str.strip()
    if text[~text.str.lower().isin(_NO_VALUE)].str.fullmatch(_NUMBER_LIKE).mean() > 0.6:
        text = pd.Series(whole.dropna().unique(), dtype=object).astype(str)  # the odd cell may be in any row
        odd = text[pd.to_numeric(text, errors="coerce").isna()]
        raise ValueError(
            f"Covariate {name!r} holds numbers as text, such as {(odd if len(odd) else text).head(3).tolist()}. "
            "Convert it with pandas.to_numeric, or with .astype('category') if these are codes."
        )
    if len(text) > max(20, len(column) / 2):
        raise ValueError(
            f"Covariate {name!r} has {len(text)} different texts in {len(column)} labeled rows, like an "
            "identifier. Leave it out of x_cols, or convert it with .astype('category') to keep it."
        )
    return True


def _levels(column: pd.Series) -> list[Any]:
    return sorted(column.dropna().unique().tolist(), key=str)


class Covariates:
    """Some rows of frames laid end to end, encoded only when they are read."""

    def __init__(self, frames: list[pd.DataFrame], rows: Index, encoder: Encoder) -> None:
        self.frames, self.rows, self.encoder = frames, rows, encoder  # rows ascend

    def read(self, part: slice, *, as_frame: bool) -> Any:
        """Encode a slice of the rows, and keep no copy."""
        pieces: list[pd.DataFrame] = []
        rows, start = self.rows[part], 0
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
