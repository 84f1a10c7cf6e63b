"""The first pass over a CSV file. It settles, from all of it, which rows are people and what the decimal marks are."""

import contextlib
import re
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from semidml._typing import Index, Mask, Vector
from semidml.data import cells
from semidml.data.delimited import BLOCK, CsvPiece, Wanted
from semidml.data.folders import folder_keys, key_value
from semidml.data.textfile import READ_ERRORS, TextFile, UnevenRow, decoded

_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|totaal|gesamt|summe)\W*")
_MEAN = re.compile(r"(sum|mean|average|mittelwert)\W*")
_FOOTER_ROWS = 10
_EXAMPLES = 100  # cells of a batch that show a column's decimal mark
_SAME_SIZE = 10  # times beyond the labeled values; the two readings of 1,250 are 1,000 times apart

#: A row's number and its cells.
Row = tuple[int, list[str]]


def open_csv(root: Path, path: Path, wanted: Wanted) -> CsvPiece:
    """Read a whole file once, to learn how it is written and to count its rows."""
    keys = folder_keys(root, path)
    try:
        file = TextFile.of(path, list(map(str, wanted.columns)), set(keys))
        in_folders = (name for name in wanted.columns if str(name) not in file.places)
        constants = {name: key_value(keys[str(name)], is_number=wanted.is_number(name)) for name in in_folders}
        piece = CsvPiece(file, wanted, constants)
        try:
            return _Pass(piece).settled()
        except UnevenRow as uneven:
            if uneven.cells == file.width + 1 and (widened := _with_extra_cell(piece)):
                return _Pass(widened).settled()
            raise
    except READ_ERRORS as error:
        raise ValueError(f"In {path}: {error}") from error


def _with_extra_cell(piece: CsvPiece) -> CsvPiece | None:
    """Allow for rows that all start with a name of their own, as R writes them, or that all end in a separator."""
    import pyarrow.compute as pc

    file = piece.file.widened(at_start=True)
    are_named = end_empty = count_up = True
    count = 0
    with contextlib.suppress(UnevenRow):
        for first, last in file.batches([0, file.width - 1], BLOCK[1], []):
            has_fractions = pc.any(pc.match_substring_regex(first, r"^-?\d*[.,]\d+$")).as_py()
            are_named &= len(pc.unique(first)) == len(first) and not has_fractions
            end_empty &= bool(_is_blank(last).all())
            count_up &= any(_counts_from(first, count + start) for start in (0, 1))
            count += len(first)
        if end_empty:
            # An id may count up, but a covariate does not: then those are names, and the last column is empty.
            is_shifted = count_up and any(
                not place for name, place in piece.places.items() if name not in piece.wanted.ids
            )
            return replace(piece, file=piece.file.widened(at_start=is_shifted))
        if are_named:
            notes = [] if count_up else ["the first cell of each row, which the header does not name"]
            return replace(piece, file=file, notes=notes)
    return None


def _counts_from(column: Any, start: int) -> bool:
    import pyarrow as pa

    return column.equals(pa.array(np.arange(start, start + len(column))).cast(pa.string()).cast(pa.binary()))


def _is_blank(column: Any) -> Mask:
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.binary_length(pc.ascii_trim_whitespace(column.view(pa.string()))).to_numpy() == 0


def _holds(column: Any, characters: bytes) -> bool:
    """Tell, without looking at cells one by one, whether any may hold one of some characters."""
    content = column.buffers()[2]
    text = b"" if content is None else content.to_pybytes()
    return any(character in text for character in characters)


def _texts(column: Any) -> list[str]:
    return [decoded(cell, set()) for cell in column.to_pylist()]


class _Pass:
    """What one pass finds: empty rows, the first and the last rows that are not, and signs of the decimal marks."""

    def __init__(self, piece: CsvPiece) -> None:
        self.piece = piece
        self.wanted = piece.wanted
        self.numeric = {name: place for name, place in piece.places.items() if piece.wanted.is_number(name)}
        self.count = 0
        self.empty: list[Index] = [np.empty(0, dtype=int)]
        self.first: list[Row] = []
        self.last: list[Row] = []
        self.marks: dict[Hashable, str] = {}
        self.doubtful: dict[Hashable, list[str]] = {}
        self.notes: list[str] = []
        for batch in piece.file.batches(list(range(piece.file.width)), BLOCK[1], self.notes):
            self._look_for_open_quotes(batch)
            self._look_at_rows(batch)
            self._look_at_marks(batch)
            self.count += len(batch)

    def _fits(self, texts: dict[int, str]) -> list[bool]:
        """Judge cells by their place: True for a known level or a number, False for text where a number belongs."""
        found = []
        for name, place in self.piece.places.items():
            text = texts.get(place, "")
            if cells.folded(text) in self.wanted.levels.get(name, ()):
                found.append(True)
            elif name in self.numeric and not cells.is_missing(text):
                found.append(any(cells.number(text, mark) is not None for mark in ".,"))
        return found

    def _look_for_open_quotes(self, batch: Any) -> None:
        import pyarrow.compute as pc

        file = self.piece.file
        for place, column in enumerate(batch.columns):
            if not _holds(column, b"\r\n"):
                continue
            is_wide = pc.greater_equal(pc.count_substring(column, file.separator), file.width - 1)
            for lines in map(str.splitlines, _texts(column.filter(is_wide))):
                if len(lines) > 1 and self._are_rows([line.split(file.separator) for line in lines], place):
                    raise ValueError(
                        f"The quote before {lines[0][:60]!r} is not closed on its line, and would swallow the next "
                        f"{len(lines) - 1} rows. Close it or remove it."
                    )

    def _are_rows(self, lines: list[list[str]], place: int) -> bool:
        """Tell whether a cell's first line ends like a row, or a later one begins like one."""
        width = self.piece.file.width
        first, *others = lines
        parts = [dict(zip(range(width - 1, place, -1), first[::-1], strict=False))] * (len(first) >= width - place)
        parts += [dict(enumerate(line)) | {place: ""} for line in others if len(line) > place]
        is_alone = set(self.piece.places.values()) <= {place}
        has_whole_row = any(len(line) == width for line in others)
        return (is_alone and has_whole_row) or any(fits and all(fits) for fits in map(self._fits, parts))

    def _look_at_rows(self, batch: Any) -> None:
        empty = np.arange(len(batch))
        for column in batch.columns:
            if len(empty):
                empty = empty[_is_blank(column if len(empty) == len(batch) else column.take(empty))]
        self.empty.append(self.count + empty)
        filled = np.delete(np.arange(len(batch)), empty)

        def rows(numbers: Index) -> list[Row]:
            by_column = map(_texts, batch.take(numbers).columns)
            return [(self.count + number, texts) for number, *texts in zip(numbers, *by_column, strict=True)]

        self.first = self.first or rows(filled[:1])
        self.last = [*self.last, *rows(filled[-_FOOTER_ROWS:])][-_FOOTER_ROWS:]

    def _look_at_marks(self, batch: Any) -> None:
        import pyarrow.compute as pc

        for name, place in self.numeric.items():
            column = batch[place]
            if name in self.marks or not _holds(column, b".,"):
                continue
            marked = column.filter(pc.match_substring_regex(column, r"[.,]\d"))
            is_doubtful = pc.match_substring_regex(marked, r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$")
            doubtful, others = (
                _texts(marked.filter(each)[:_EXAMPLES]) for each in (is_doubtful, pc.invert(is_doubtful))
            )
            if doubtful:
                self.doubtful.setdefault(name, doubtful)
            if mark := cells.decimal_mark(others)[0] or cells.decimal_mark(doubtful)[0]:
                self.marks[name] = mark

    def _decimal(self, name: Hashable) -> str:
        """Take the mark that the column proves, or else the other columns. The labeled rows must not contradict it."""
        signs = {self.marks[name]} if name in self.marks else set(self.marks.values())
        if name not in self.doubtful:
            return self.marks.get(name, ".")
        texts = self.doubtful[name]
        if self.piece.file.separator == "," and "," not in signs and "." in texts[0]:
            return "."
        if len(sizes := self.wanted.sizes.get(name, np.empty(0))):
            near = [mark for mark in ".," if _is_of_size([cells.number(text, mark) for text in texts], sizes)]
            signs |= set(near) if len(near) == 1 else set()  # a column of all sizes tells nothing
        if len(signs) != 1:
            raise ValueError(
                f"Column {name!r} has {texts[0]!r}, whose mark may be for decimals or for thousands. "
                "Pass dask.dataframe.read_csv(path, decimal=..., thousands=...)."
            )
        return signs.pop()

    def settled(self) -> CsvPiece:
        """Return the piece with its decimal marks, and without the rows that are no people."""
        piece = replace(self.piece, n_rows=self.count, decimals={name: self._decimal(name) for name in self.numeric})
        if self.notes:
            piece = _without(piece, [], f"{len(self.notes)} lines with no separator, such as {self.notes[0][:60]!r}")
        for number, row in self.first[: self.count > 1]:
            if (fits := self._fits(dict(enumerate(row)))) and not any(fits):
                piece = _without(piece, [number], f"the row {row[:10]} below the header, which holds no numbers")
        end = self.last[-1][0] if self.last else -1
        for place, (number, row) in list(enumerate(self.last))[:0:-1]:
            if not self._is_footer(row, _without(piece, np.arange(self.last[place - 1][0] + 1, self.count), None)):
                break
            piece = _without(piece, [number], f"the row {row[:10]} at the end, which holds totals or a note")
            end = self.last[place - 1][0]
        return self._without_empty_rows(piece, end)

    def _without_empty_rows(self, piece: CsvPiece, end: int) -> CsvPiece:
        """They are people only if labeled rows can be empty too. Spreadsheets leave them below a table."""
        empty = np.concatenate(self.empty)
        inner, trailing = empty[empty < end], empty[empty > end]
        share = self.wanted.empty_share
        if share is not None and len(trailing) <= max(len(inner), 2 * share * (end + 1)):
            return piece
        left_out = empty if share is None else trailing
        # A person would have left something in the columns that are not wanted.
        is_filler = share is None and not len(inner) and piece.file.width > len(piece.places)
        note = f"{len(left_out)} rows in which every cell is empty"
        return _without(piece, left_out, note if len(left_out) and not is_filler else None)

    def _is_footer(self, row: list[str], above: CsvPiece) -> bool:
        """Tell a note, a row that calls itself a total, or one with the sums or the means of the rows above."""
        label, *others = (cells.folded(text) for text in row if text.strip())
        if any(cells.folded(row[place]) in self.wanted.levels.get(name, ()) for name, place in above.places.items()):
            return False
        is_note = not others and re.search(r"^[^\d].*[ :]", label) and not any(self._fits(dict(enumerate(row))))
        if is_note or _TOTAL.fullmatch(label):
            return True
        sizes = self.wanted.sizes
        values = {name: cells.number(row[place], above.decimals[name]) for name, place in self.numeric.items()}
        given = {name: value for name, value in values.items() if value and np.isfinite(value)}
        # The labeled rows have no survey weights to compare with, so those are suspect in a row that has nothing else.
        usual = {
            name: sizes[name].max(initial=0) if name in sizes else np.inf if len(given) > 1 else 0 for name in given
        }
        outsize = {name: value for name, value in given.items() if abs(value) > 2 * usual[name]}
        if not (checked := given if _MEAN.fullmatch(label) else outsize) or above.n_rows < 3:
            return False
        # Other rows of the footer may lie above this one.
        body = _without(above, [number for number, texts in self.last if _is_labeled(texts)], None)
        batches = (batch[list(checked)] for batch in body.read(self.wanted.columns, BLOCK[1]))
        sums, counts = np.sum([(batch.sum(), batch.count()) for batch in batches], axis=0)
        return any(
            np.allclose(each, list(checked.values()), rtol=0.01) for each in (sums, sums / np.maximum(counts, 1))
        )


def _is_of_size(values: list[float | None], sizes: Vector) -> bool:
    low, high = np.quantile(sizes, [0.01, 0.99])
    return bool(low / _SAME_SIZE < np.median([abs(value or np.inf) for value in values]) < high * _SAME_SIZE)


def _is_labeled(row: list[str]) -> bool:
    label = cells.folded(next(text for text in row if text.strip()))
    return bool(_TOTAL.fullmatch(label) or _MEAN.fullmatch(label))


def _without(piece: CsvPiece, rows: Any, note: str | None) -> CsvPiece:
    left_out = np.union1d(piece.left_out, rows).astype(int)
    n_rows = piece.n_rows + len(piece.left_out) - len(left_out)
    return replace(piece, n_rows=n_rows, left_out=left_out, notes=[*piece.notes, *[note or ""] * bool(note)])
