"""A CSV file as a piece of the unlabeled rows."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Vector
from semidml.data import cells
from semidml.data.encoding import Encoder
from semidml.data.frames import as_numbers
from semidml.data.textfile import TextFile, decoded

BLOCK = 1 << 20, 8 << 20  # the fewest and the most bytes that are parsed at once
_USUAL_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", ".", "\\N"]


@dataclass(frozen=True)
class Wanted:
    """The columns to read, and what the labeled rows say of them. Those with no ``levels`` or ``ids`` hold numbers."""

    columns: list[Hashable]
    #: Folded, by column.
    levels: dict[Hashable, set[str]]
    ids: list[Hashable]
    #: The sizes of some labeled values that are not 0, by column.
    sizes: dict[Hashable, Vector]
    signed: set[Hashable]
    #: The share of the labeled rows that have no value at all, or None if some column is never missing.
    empty_share: float | None

    @classmethod
    def of(cls, columns: list[Hashable], encoder: Encoder, ids: list[Hashable], labeled: pd.DataFrame) -> "Wanted":
        """Describe them."""
        levels = {name: {cells.folded(str(level)) for level in each} for name, each in encoder.levels.items()}
        sizes = {name: np.abs(as_numbers(labeled[name], "Covariate")) for name in labeled if name not in levels}
        may_be_empty = not encoder.complete and columns == encoder.columns
        empty_share = float(labeled.isna().all(axis=1).mean()) if may_be_empty else None
        sizes = {name: each[each > 0] for name, each in sizes.items()}
        return cls(columns, levels, ids, sizes, encoder.signed, empty_share)

    def joined(self, more: "Wanted") -> "Wanted":
        """Return these and some further columns. An id stays text, as it is read already."""
        new = [name for name in more.columns if name not in self.columns]
        levels = self.levels | {name: more.levels[name] for name in new if name in more.levels}
        sizes = self.sizes | {name: more.sizes[name] for name in new if name in more.sizes}
        return replace(self, columns=self.columns + new, levels=levels, sizes=sizes, signed=self.signed | more.signed)

    def is_number(self, name: Hashable) -> bool:
        """Tell whether a column holds numbers."""
        return name not in self.levels and name not in self.ids


@dataclass(frozen=True)
class CsvPiece:
    """One file. It is not cut up, since a quoted text may hold a line break."""

    file: TextFile
    wanted: Wanted
    constants: dict[Hashable, Any]
    n_rows: int = 0
    #: The numbers of the rows that hold no person, such as totals.
    left_out: Index = field(default_factory=lambda: np.empty(0, dtype=int))
    decimals: dict[Hashable, str] = field(default_factory=dict)
    #: What the user should hear of the lines that were left out.
    notes: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path:
        """The file's."""
        return self.file.path

    @property
    def places(self) -> dict[Hashable, int]:
        """The cell of each column that the file itself holds."""
        return {name: self.file.places[str(name)] for name in self.wanted.columns if name not in self.constants}

    def read(self, columns: list[Hashable], batch_rows: int) -> Iterator[pd.DataFrame]:
        """Yield the rows in batches. Levels stay text, for the encoder to match."""
        places = self.places
        block = int(np.clip(8 * batch_rows * len(columns), *BLOCK))
        start = 0
        for batch in self.file.batches(list(places.values()) or [0], block, []):
            kept = ~np.isin(np.arange(start, start + len(batch)), self.left_out)
            start += len(batch)
            batch = batch if kept.all() else batch.filter(kept)
            values = {name: self._values(name, batch[str(place)]) for name, place in places.items()}
            if len(batch):
                yield pd.DataFrame(values | self.constants, pd.RangeIndex(len(batch)))[columns]

    def _values(self, name: Hashable, column: Any) -> Any:
        import pyarrow as pa

        is_number = self.wanted.is_number(name)
        if is_number:
            with contextlib.suppress(pa.ArrowInvalid):
                return _plain_numbers(column, self.decimals[name])
        coded = column.dictionary_encode()
        texts = [decoded(cell, self.wanted.levels.get(name, set())) for cell in coded.dictionary.to_pylist()]
        codes = coded.indices.to_numpy()
        if is_number:
            is_signed = name in self.wanted.signed
            return cells.numbers(texts, self.decimals[name], f"Column {name!r}", is_signed=is_signed)[codes]
        if name in self.wanted.ids:
            return np.array([text.strip() if text.strip() not in _USUAL_MISSING else None for text in texts])[codes]
        # Two code pages can give one text twice.
        places, distinct = pd.factorize(np.array(texts, dtype=object))
        return pd.Categorical.from_codes(places[codes], pd.Index(distinct, dtype=object))


def _plain_numbers(column: Any, decimal: str) -> Vector:
    """Take the short way for cells that need no cleaning, to what ``cells.numbers`` gives them."""
    import pyarrow as pa
    import pyarrow.compute as pc

    texts = pc.ascii_trim_whitespace(column.view(pa.string()))
    texts = pc.if_else(pc.is_in(texts, pa.array(_USUAL_MISSING)), None, texts)
    if decimal == ",":  # a point must still fail
        texts = pc.replace_substring(pc.replace_substring(texts, ".", "'"), ",", ".")
    return pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False)
