"""A CSV file as a piece of the unlabeled rows."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Vector
from semidml.data import values
from semidml.data.io.textfile import TextFile
from semidml.data.io.wanted import Wanted

BLOCK = 1 << 20, 8 << 20  # the fewest and the most bytes that are parsed at once
#: The most usual words for a missing number, which Arrow can read at speed.
_NULLS = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", ".", "\\N"]


@dataclass(frozen=True)
class CsvPiece:
    """One file. It is not cut up, since a quoted text may hold a line break."""

    file: TextFile
    wanted: Wanted
    #: The cell of each column that the file holds, and the value of each that its folders give.
    places: dict[Hashable, int]
    constants: dict[Hashable, Any]
    #: The number of rows, with those that hold no person, such as totals; and the numbers of those.
    n_lines: int = 0
    left_out: Index = field(default_factory=lambda: np.empty(0, dtype=int))
    #: The decimal mark of each column of numbers.
    decimals: dict[Hashable, str] = field(default_factory=dict)
    #: What the user should hear of the lines that were left out.
    notes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """What messages call it."""
        return str(self.file.path)

    @property
    def n_rows(self) -> int:
        """The number of people."""
        return self.n_lines - len(self.left_out)

    def without(self, rows: Any, note: str | None = None) -> "CsvPiece":
        """Return the piece with some more rows left out."""
        notes = self.notes if note is None else (*self.notes, note)
        return replace(self, left_out=np.union1d(self.left_out, rows).astype(int), notes=notes)

    def fits(self, cells: dict[int, str]) -> list[bool]:
        """Judge cells by their place: True for a known level or a number, False for text where a number belongs."""
        found = []
        for name, expected in self.wanted.columns.items():
            text = cells.get(self.places.get(name, -1), "")
            if expected.texts is None and not values.means_missing(text):
                found.append(any(values.number(text, mark) is not None for mark in ".,"))
            elif values.folded(text) in (expected.texts or ()):
                found.append(True)
        return found

    def read(self, columns: list[Hashable], batch_rows: int) -> Iterator[pd.DataFrame]:
        """Yield those of some columns that it has, in batches. Levels and ids stay text, for their readers to match."""
        import pyarrow.compute as pc

        places = {name: self.places[name] for name in columns if name in self.places}
        constants = {name: self.constants[name] for name in columns if name in self.constants}
        weights = self.wanted.weights
        start = 0
        for batch in self.file.batches(
            list(places.values()) or [0], int(np.clip(8 * batch_rows * len(columns), *BLOCK)), []
        ):
            kept = ~np.isin(np.arange(start, start + len(batch)), self.left_out)
            start += len(batch)
            batch = batch if kept.all() else batch.filter(kept)
            cells = {name: batch[str(place)] for name, place in places.items()}
            read = {weights: self._values(weights, cells.pop(weights))} if weights in cells else {}
            is_outside = np.broadcast_to((read | constants).get(weights, 1) == 0, len(batch))
            for name, column in cells.items():
                if name in self.decimals and is_outside.any():  # whatever those cells hold, it is no error
                    column = pc.if_else(np.array(is_outside), "", column)
                read[name] = self._values(name, column)
            if len(batch):
                yield pd.DataFrame(read | constants, pd.RangeIndex(len(batch)))

    def _values(self, name: Hashable, column: Any) -> Any:
        import pyarrow as pa

        if name in self.decimals:
            with contextlib.suppress(pa.ArrowInvalid):
                return _plain_numbers(column, self.decimals[name])
        coded = column.dictionary_encode()
        texts, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
        expected = self.wanted.columns.get(name)
        if expected is not None and expected.texts is None:
            return values.numbers(texts, self.decimals[name], expected.subject, is_signed=expected.is_signed)[codes]
        if expected is not None and expected.is_id:  # a CSV file has only words to say that an id is missing
            is_null = [
                values.means_missing(text) and values.folded(text) not in (expected.texts or ()) for text in texts
            ]
            codes = np.where(np.array(is_null, dtype=bool)[codes], -1, codes)
        return pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object))


def _plain_numbers(column: Any, decimal: str) -> Vector:
    """Let Arrow read cells that need no cleaning. It gives them what ``values.numbers`` does."""
    import pyarrow as pa
    import pyarrow.compute as pc

    texts = pc.ascii_trim_whitespace(column)
    texts = pc.if_else(pc.is_in(texts, pa.array(_NULLS)), None, texts)
    if decimal == ",":  # a point must still fail
        texts = pc.replace_substring(pc.replace_substring(texts, ".", "'"), ",", ".")
    return pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False)
