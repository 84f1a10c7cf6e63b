"""A CSV file as a piece of the unlabeled rows. One pass over all of it settles what its rows and numbers are."""

import contextlib
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Vector
from semidml.data import cells
from semidml.data.encoding import Encoder
from semidml.data.folders import folder_keys, key_value
from semidml.data.frames import as_numbers
from semidml.data.textfile import READ_ERRORS, TextFile, UnevenRow, decoded

_BLOCK = 1 << 20, 8 << 20  # the fewest and the most bytes that are parsed at once
_USUAL_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", ".", "\\N"]
_SUMMARY = re.compile(r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average)\W*")
_SAME_SIZE = 10  # the two readings of 1,250 are 1,000 times apart, so at most one is this near


@dataclass(frozen=True)
class Wanted:
    """The columns to read, and what the labeled rows say of them. Those with no ``levels`` or ``ids`` hold numbers."""

    columns: list[Hashable]
    #: Folded, by column.
    levels: dict[Hashable, set[str]]
    ids: list[Hashable]
    #: The sizes of some labeled values that are not 0, by column.
    sizes: dict[Hashable, Vector]
    may_be_empty: bool

    @classmethod
    def of(cls, columns: list[Hashable], encoder: Encoder, ids: list[Hashable], labeled: pd.DataFrame) -> "Wanted":
        """Describe them. A row may be empty only if every column has gaps among the labeled rows too."""
        levels = {name: {cells.folded(str(level)) for level in each} for name, each in encoder.levels.items()}
        sizes = {name: np.abs(as_numbers(labeled[name], "Covariate")) for name in labeled if name not in levels}
        may_be_empty = not encoder.complete and columns == encoder.columns
        return cls(columns, levels, ids, {name: each[each > 0] for name, each in sizes.items()}, may_be_empty)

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
        block = int(np.clip(8 * batch_rows * len(columns), *_BLOCK))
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
            return cells.numbers(texts, self.decimals[name], f"Column {name!r}")[codes]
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


def open_csv(root: Path, path: Path, wanted: Wanted) -> CsvPiece:
    """Read a whole file once, to learn how it is written and to count its rows."""
    keys = folder_keys(root, path)
    try:
        file = TextFile.of(path, list(map(str, wanted.columns)), set(keys))
        in_folders = (name for name in wanted.columns if str(name) not in file.places)
        constants = {name: key_value(keys[str(name)], is_number=wanted.is_number(name)) for name in in_folders}
        piece = CsvPiece(file, wanted, constants)
        try:
            return _Survey(piece).settled()
        except UnevenRow as uneven:
            if uneven.cells == file.width + 1 and (widened := _with_extra_cell(piece, uneven.text)):
                return widened
            raise
    except READ_ERRORS as error:
        raise ValueError(f"In {path}: {error}") from error


def _with_extra_cell(piece: CsvPiece, row: str) -> CsvPiece | None:
    """Read rows that all end in a separator, or that all start with a name of their own, as R writes them."""
    import pyarrow.compute as pc

    has_names = not row.rstrip(" ").endswith(piece.file.separator)
    file = piece.file.widened(at_start=has_names)
    with contextlib.suppress(UnevenRow):
        extras = (batch[0] for batch in file.batches([0 if has_names else file.width - 1], _BLOCK[1], []))
        if all(len(pc.unique(each)) == len(each) if has_names else _is_blank(each).all() for each in extras):
            return _Survey(replace(piece, file=file)).settled()
    return None


def _is_blank(column: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.binary_length(pc.ascii_trim_whitespace(column.view(pa.string()))).to_numpy() == 0


def _holds(column: Any, characters: bytes) -> bool:
    """Tell, without looking at cells one by one, whether any may hold one of some characters."""
    content = column.buffers()[2]
    text = b"" if content is None else content.to_pybytes()
    return any(character in text for character in characters)


class _Survey:
    """What one pass finds: empty rows, the first and last rows that are not, and signs of the decimal marks."""

    def __init__(self, piece: CsvPiece) -> None:
        self.piece = piece
        self.numeric = {name: place for name, place in piece.places.items() if piece.wanted.is_number(name)}
        self.count = 0
        self.empty: list[Index] = [np.empty(0, dtype=int)]
        self.ends: dict[str, tuple[int, list[str]]] = {}
        self.marks: dict[Hashable, str] = {}
        self.doubtful: dict[Hashable, list[str]] = {}
        self.notes: list[str] = []
        for batch in piece.file.batches(list(range(piece.file.width)), _BLOCK[1], self.notes):
            self._look_for_open_quotes(batch)
            self._look_at_rows(batch)
            self._look_at_marks(batch)
            self.count += len(batch)

    def _look_at_rows(self, batch: Any) -> None:
        empty = np.arange(len(batch))
        for column in batch.columns:
            if len(empty):
                empty = empty[_is_blank(column if len(empty) == len(batch) else column.take(empty))]
        self.empty.append(self.count + empty)
        if len(filled := np.delete(np.arange(len(batch)), empty)):
            first, last = (
                (self.count + int(row), [decoded(column[row].as_py(), set()) for column in batch.columns])
                for row in filled[[0, -1]]
            )
            self.ends = {"first": self.ends.get("first", first), "last": last}

    def _look_for_open_quotes(self, batch: Any) -> None:
        """Refuse a cell that has swallowed rows: its lines have the header's shape, with numbers in their places."""
        import pyarrow.compute as pc

        file = self.piece.file
        for place, column in enumerate(batch.columns):
            if not _holds(column, b"\r\n"):
                continue
            is_wide = pc.greater_equal(pc.count_substring(column, file.separator), file.width - 1)
            for cell in column.filter(is_wide).to_pylist():
                first, *others = decoded(cell, set()).splitlines()
                if any(self._is_row(line.split(file.separator), place) for line in others):
                    raise ValueError(
                        f"The quote before {first[:60]!r} is not closed on its line, and would swallow the next "
                        f"{len(others)} rows. Close it or remove it."
                    )

    def _is_row(self, texts: list[str], place: int) -> bool:
        """Tell a whole row, or one up to the place where a second stray quote would end the cell."""
        numbers = [texts[each] for each in self.numeric.values() if each < len(texts) and each != place]
        is_whole = len(texts) == self.piece.file.width
        return (is_whole or len(texts) == place + 1) and all(map(_is_number, numbers))

    def _look_at_marks(self, batch: Any) -> None:
        import pyarrow.compute as pc

        for name, place in self.numeric.items():
            column = batch[place]
            if name in self.marks or not _holds(column, b".,"):
                continue
            marked = pc.unique(column.filter(pc.match_substring_regex(column, "[.,]")))
            # Those of the form 1,250 are put last, since only the others can prove a mark.
            is_doubtful = pc.match_substring_regex(marked, r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$")
            doubtful = [decoded(cell, set()) for cell in marked.filter(is_doubtful)[:100].to_pylist()]
            others = (decoded(cell.as_py(), set()) for cell in marked.filter(pc.invert(is_doubtful)))
            if mark := cells.decimal_mark(others)[0]:
                self.marks[name] = mark
            elif cells.decimal_mark(doubtful)[1]:
                self.doubtful.setdefault(name, doubtful)

    def _decimal(self, name: Hashable) -> str:
        """Take the mark that a column proves. Failing that, the other columns and the labeled rows must agree."""
        if name in self.marks or name not in self.doubtful:
            return self.marks.get(name, ".")
        texts = self.doubtful[name]
        signs = set(self.marks.values())
        if self.piece.file.separator == "," and "," not in signs and "." in texts[0]:
            return "."
        if len(sizes := self.piece.wanted.sizes.get(name, ())):
            for mark in ".,":
                size = np.nanmedian([abs(cells.number(text, mark) or np.nan) for text in texts])
                typical = np.clip(size, *np.quantile(sizes, [0.25, 0.75]))
                signs |= {mark} if 1 / _SAME_SIZE < size / typical < _SAME_SIZE else set()
        if len(signs) != 1:
            raise ValueError(
                f"Column {name!r} has {texts[0]!r}, whose mark may be for decimals or for thousands. "
                "Pass dask.dataframe.read_csv(path, decimal=..., thousands=...)."
            )
        return signs.pop()

    def settled(self) -> CsvPiece:
        """Return the piece with its decimal marks, and without the rows that are no people."""
        notes = [f"{len(self.notes)} lines with no separator, such as {self.notes[0][:60]!r}"] if self.notes else []
        empty = np.concatenate(self.empty)
        end = self.ends["last"][0] if self.ends else -1
        inner, trailing = empty[empty < end], empty[empty > end]
        # Spreadsheets leave empty rows below a table, and those are no loss.
        left_out = [trailing] if len(trailing) > len(inner) or not self.piece.wanted.may_be_empty else []
        if len(inner) and not self.piece.wanted.may_be_empty:
            left_out.append(inner)
            notes.append(f"{len(inner)} rows in which every cell is empty")
        elif len(inner) and left_out:
            notes.append(f"the last {len(trailing)} rows, in which every cell is empty")
        if self.ends and self._is_units(self.ends["first"][1]):
            left_out.append(np.array([self.ends["first"][0]]))
            notes.append(f"the row {self.ends['first'][1][:10]} below the header, which holds no numbers")
        piece = self._without(left_out, notes)
        if self.ends and self._is_summary(self.ends["last"][1], self._without([*left_out, np.array([end])], [])):
            notes.append(f"the last row, {self.ends['last'][1][:10]}, which holds totals")
            return self._without([*left_out, np.array([end])], notes)
        return piece

    def _without(self, rows: list[Index], notes: list[str]) -> CsvPiece:
        left_out = np.unique(np.concatenate([self.empty[0], *rows]))
        decimals = {name: self._decimal(name) for name in self.numeric}
        return replace(self.piece, n_rows=self.count - len(left_out), left_out=left_out, decimals=decimals, notes=notes)

    def _is_level(self, row: list[str]) -> list[bool]:
        levels = self.piece.wanted.levels
        return [cells.folded(row[place]) in levels[name] for name, place in self.piece.places.items() if name in levels]

    def _is_units(self, row: list[str]) -> bool:
        """Tell a second line of the header, with units or labels, from a row with a bad cell."""
        texts = [row[place] for place in self.numeric.values() if not cells.is_missing(row[place])]
        return self.count > 1 and bool(texts) and not any([*map(_is_number, texts), *self._is_level(row)])

    def _is_summary(self, row: list[str], above: CsvPiece) -> bool:
        """Tell a row that calls itself a total, or whose outsize numbers are the sums of the rows above."""
        label = cells.folded(next(text for text in row if text.strip()))
        if _SUMMARY.fullmatch(label) and not any(self._is_level(row)):
            return True
        sizes = self.piece.wanted.sizes
        values = {name: cells.number(row[place], above.decimals[name]) or 0 for name, place in self.numeric.items()}
        outsize = [name for name in values if name in sizes and abs(values[name]) > 2 * sizes[name].max(initial=0)]
        if not outsize or above.n_rows < 3:
            return False
        sums = sum(batch[outsize].sum() for batch in above.read(above.wanted.columns, _BLOCK[1]))
        return bool(np.allclose(sums, [values[name] for name in outsize], rtol=1e-3))


def _is_number(text: str) -> bool:
    return any(cells.number(text, mark) is not None for mark in ".,")
