"""The first pass over a CSV file. It settles, from all of it, which rows are people and what the decimal marks are."""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from semidml._typing import Index, Mask, Vector
from semidml.data.io.delimited import BLOCK, CsvPiece
from semidml.data.io.folders import folder_values
from semidml.data.io.textfile import READ_ERRORS, TextFile, uneven_row
from semidml.data.io.totals import TOTAL, without_totals
from semidml.data.io.wanted import Wanted
from semidml.data.values import decimal_mark, number

_FOOTER_ROWS = 10
_EXAMPLES = 100  # cells of a batch that show a column's decimal mark
_SAME_SIZE = 10  # times beyond the labeled values; the two readings of 1,250 are 1,000 times apart


def open_csv(root: Path, path: Path, wanted: Wanted, encoding: str) -> CsvPiece:
    """Read a whole file once, to learn how it is written and to count its rows."""
    names = list(map(str, wanted.columns))
    try:
        file = TextFile.of(path, encoding, names)
        found = {name: file.place_of(str(name), names) for name in wanted.columns}
        places: dict[Hashable, int] = {name: place for place, name in enumerate(file.header) if name in wanted.optional}
        places |= {name: place for name, place in found.items() if place is not None}
        constants = {name: value for name, value in folder_values(root, path, wanted).items() if name not in places}
        if absent := [name for name in wanted.columns if name not in places | constants]:
            raise ValueError(
                f"The file lacks the columns {absent}; its header has {file.header[:30]}. Add them or remove it."
            )
        return _FirstPass(CsvPiece(file, wanted, places, constants)).settled()
    except UnicodeError as error:
        raise ValueError(
            f"{path} is not {encoding} text ({error}). Give its encoding as encoding=, such as 'cp1252' for a file "
            "from Excel on Windows, or 'utf-16'."
        ) from error
    except READ_ERRORS as error:
        raise ValueError(f"In {path}: {error}") from error


def _is_blank(column: Any) -> Mask:
    import pyarrow.compute as pc

    return pc.binary_length(pc.utf8_trim_whitespace(column)).to_numpy() == 0


def _holds(column: Any, *parts: bytes) -> bool:
    """Tell, without looking at cells one by one, whether any may hold one of some texts."""
    content = column.buffers()[2]
    text = b"" if content is None else content.to_pybytes()
    return any(part in text for part in parts)


class _FirstPass:
    """What one pass finds: empty rows, rows that may be totals, and signs of the decimal marks."""

    def __init__(self, piece: CsvPiece) -> None:
        self.piece = piece
        columns = piece.wanted.columns
        self.numeric = [name for name in columns if name in piece.places and columns[name].texts is None]
        self.count = 0
        self.empty: list[Index] = [np.empty(0, dtype=int)]
        self.suspects: dict[int, list[str]] = {}
        self.last: dict[int, list[str]] = {}
        self.marks: dict[Hashable, str] = {}
        self.doubtful: dict[Hashable, list[str]] = {}
        self.notes: list[str] = []
        for batch in piece.file.batches(list(range(piece.file.width)), BLOCK[1], self.notes):
            self._look_for_broken_rows(batch)
            self._look_at_rows(batch)
            self._look_at_marks(batch)
            self.count += len(batch)

    def _look_for_broken_rows(self, batch: Any) -> None:
        import pyarrow.compute as pc

        file = self.piece.file
        if file.header[-1] is None and len(filled := np.flatnonzero(~_is_blank(batch.columns[-1]))):
            raise uneven_row(file.separator.join(_cells(batch, filled[:1])[0]), file.width, file.width - 1)
        for place, column in enumerate(batch.columns):
            if not _holds(column, b"\r", b"\n"):
                continue
            is_wide = pc.greater_equal(pc.count_substring(column, file.separator), file.width - 1)
            for lines in map(str.splitlines, column.filter(is_wide).to_pylist()):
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
        return (is_alone and has_whole_row) or any((judged := self.piece.fits(part)) and all(judged) for part in parts)

    def _look_at_rows(self, batch: Any) -> None:
        import pyarrow.compute as pc

        empty = np.arange(len(batch))
        for column in batch.columns:
            if len(empty):
                empty = empty[_is_blank(column if len(empty) == len(batch) else column.take(empty))]
        self.empty.append(self.count + empty)
        filled = np.delete(np.arange(len(batch)), empty)

        def by_number(rows: Index) -> dict[int, list[str]]:
            return dict(zip((self.count + rows).tolist(), _cells(batch, rows), strict=True))

        self.suspects = self.suspects or by_number(filled[:1])
        self.last = dict([*self.last.items(), *by_number(filled[-_FOOTER_ROWS:]).items()][-_FOOTER_ROWS:])
        for column in (column for column in batch.columns if _holds(column, b"otal", b"OTAL")):
            rows = np.flatnonzero(pc.match_substring_regex(column, f"^ *({TOTAL})$", ignore_case=True))
            if len(rows) < len(batch) / 5:  # more are a value, such as a kind of surgery
                self.suspects |= by_number(rows)

    def _look_at_marks(self, batch: Any) -> None:
        import pyarrow.compute as pc

        for name in self.numeric:
            column = batch[self.piece.places[name]]
            if name in self.marks or not _holds(column, b".", b","):
                continue
            marked = column.filter(pc.match_substring_regex(column, r"[.,]\d"))
            is_doubtful = pc.match_substring_regex(marked, r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$")
            doubtful, others = (
                marked.filter(rows)[:_EXAMPLES].to_pylist() for rows in (is_doubtful, pc.invert(is_doubtful))
            )
            if doubtful:
                self.doubtful.setdefault(name, doubtful)
            if mark := decimal_mark(others)[0] or decimal_mark(doubtful)[0]:
                self.marks[name] = mark

    def _decimal(self, name: Hashable) -> str:
        """Take the mark that the column proves, or else the other columns. The labeled rows must not contradict it."""
        signs = {self.marks[name]} if name in self.marks else set(self.marks.values())
        if name not in self.doubtful:
            return self.marks.get(name, ".")
        texts, expected = self.doubtful[name], self.piece.wanted.columns[name]
        if self.piece.file.separator == "," and "," not in signs and "." in texts[0]:
            return "."
        if len(expected.sizes):
            near = [mark for mark in ".," if _is_of_size([number(text, mark) for text in texts], expected.sizes)]
            signs |= set(near) if len(near) == 1 else set()  # a column of all sizes tells nothing
        if len(signs) != 1:
            raise ValueError(
                f"{expected.subject} has {texts[0]!r}, whose mark may be for decimals or for thousands. "
                "Pass dask.dataframe.read_csv(path, decimal=..., thousands=...)."
            )
        return signs.pop()

    def settled(self) -> CsvPiece:
        """Return the piece with its decimal marks, and without the rows that are no people."""
        piece = replace(self.piece, n_lines=self.count, decimals={name: self._decimal(name) for name in self.numeric})
        if piece.file.has_row_names:
            piece = piece.without([], "the first cell of each row, which the header does not name")
        if self.notes:
            piece = piece.without([], f"{len(self.notes)} lines with no separator, such as {self.notes[0][:60]!r}")
        piece = without_totals(piece, self.suspects | self.last, list(self.last))
        # Empty rows are people only if labeled rows can be empty too. Spreadsheets leave them below a table.
        end = max((row for row in self.last if row not in piece.left_out), default=-1)
        empty = np.concatenate(self.empty)
        inner, trailing = empty[empty < end], empty[empty > end]
        share = piece.wanted.empty_share
        if share is not None and len(trailing) <= max(len(inner), 2 * share * (end + 1)):
            return piece
        left_out = empty if share is None else trailing
        # A person would have left something in the columns that are not wanted.
        is_filler = (
            share is None and not len(inner) and piece.file.width > len(piece.places.keys() & piece.wanted.columns)
        )
        is_news = len(left_out) and not is_filler
        return piece.without(left_out, f"{len(left_out)} rows in which every cell is empty" if is_news else None)


def _cells(batch: Any, rows: Index) -> list[list[str]]:
    return [list(row.values()) for row in batch.take(rows).to_pylist()]


def _is_of_size(values: list[float | None], sizes: Vector) -> bool:
    low, high = np.quantile(sizes, [0.01, 0.99])
    return bool(low / _SAME_SIZE < np.median([abs(value or np.inf) for value in values]) < high * _SAME_SIZE)
