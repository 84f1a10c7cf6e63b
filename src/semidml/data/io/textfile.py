"""A CSV file as rows of cells: its compression, its header and its separator."""

import codecs
import contextlib
import csv
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

from semidml.data.values import folded

DEFAULT_ENCODING = "utf-8"
_SUFFIXES = {".csv", ".tsv", ".txt", ".tab"}
_CODECS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd", ".xz": None, ".zip": None}  # Arrow lacks the last two
_SEPARATORS = ",;\t| "
_NO_SEPARATOR = "\x1f"  # for a single column, whose commas are decimal marks
_MOST_NOTES = 30  # lines; more are rows that were written in another way
_TITLE_LINES = 100
#: What reading a damaged file raises.
READ_ERRORS = (OSError, ValueError, EOFError, lzma.LZMAError, zipfile.BadZipFile)


def is_delimited(path: Path) -> bool:
    """Tell a CSV file, compressed or not, by its name."""
    name = path.with_suffix("") if path.suffix.lower() in _CODECS else path
    return name.suffix.lower() in _SUFFIXES


def codec_name(encoding: Any) -> str:
    """Return Python's own name for an encoding."""
    try:
        return codecs.lookup(encoding).name.removesuffix("-sig")  # a byte-order mark is skipped anyway
    except (LookupError, TypeError) as error:
        raise ValueError(f"Unknown encoding={encoding!r}. Use a name such as 'utf-8' or 'cp1252'.") from error


def refuse_unused_encoding(encoding: str) -> None:
    """Refuse an encoding where there is no text to decode."""
    if encoding != DEFAULT_ENCODING:
        raise ValueError(f"encoding={encoding!r} is for CSV files, and unlabeled has none. Drop it.")


def _open(path: Path) -> Any:
    import pyarrow as pa

    suffix = path.suffix.lower()
    if suffix == ".xz":
        return lzma.open(path)
    if suffix != ".zip":
        return pa.input_stream(path, compression=_CODECS.get(suffix))
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) != 1:
            raise ValueError(f"The archive holds {len(names)} files. Unpack it, and pass the folder.")
        return archive.open(names[0])


def uneven_row(text: str, n_cells: int, width: int) -> ValueError:
    """Return the error for a row that has another number of cells than the header."""
    return ValueError(
        f"A row has {n_cells} cells in place of {width}: {text[:150]!r}. Look there for a quote that is not closed, a "
        "separator that is not quoted, or a missing cell, and correct it."
    )


class _Header(NamedTuple):
    """A reading of some lines as the header. ``score`` ranks by names found, fit to the next row, and separator."""

    start: int
    end: int
    separator: str
    cells: list[str]
    score: tuple[int, int, bool]


@dataclass(frozen=True)
class TextFile:
    """How a file is laid out. Its ``header`` has None for a cell that every row has and that has no name."""

    path: Path
    encoding: str
    separator: str
    #: The lines up to and including the header.
    skipped: int
    header: list[str | None]
    #: Whether the rows start with names, other than their numbers.
    has_row_names: bool = False

    @classmethod
    def of(cls, path: Path, encoding: str, wanted: list[str]) -> "TextFile":
        """Find the header: the first line that, with some separator, names the most of the ``wanted`` columns."""
        with io.TextIOWrapper(_open(path), encoding, newline="") as text:
            lines = [line.removeprefix("\ufeff") for line in islice(text, 2 * _TITLE_LINES)]
        names = set(map(folded, wanted))
        best = _Header(0, 0, ",", [], (0, 0, False))
        for candidate in _headers(lines, names):
            # A title may name the columns too. A header that is repeated further down must not win.
            follows = candidate.start == best.end and candidate.score[0] > 0
            if candidate.score > best.score or (follows and candidate.score == best.score):
                best = candidate
            if candidate.start > best.end and best.score[:2] == (len(names), 2):
                break
        if any("\x00" in cell for cell in best.cells):
            raise UnicodeError("the header holds NUL characters")
        file = cls(path, encoding, best.separator if len(best.cells) > 1 else _NO_SEPARATOR, best.end, [*best.cells])
        if best.score[1] != 1 or len(best.cells) == 1:
            return file
        rows = [row for row in csv.reader(lines[best.end :], delimiter=best.separator) if len(row) > file.width]
        return file._with_unnamed_cell(rows, starts_with_wanted=folded(best.cells[0]) in names)

    def _with_unnamed_cell(self, rows: list[list[str]], *, starts_with_wanted: bool) -> "TextFile":
        """Allow for rows that all start with a name of their own, as R writes them, or that all end in a separator."""
        firsts = [row[0] for row in rows]
        count_up = any(firsts == [str(start + number) for number in range(len(rows))] for start in (0, 1))
        # An id may count up, but a covariate does not: then those are names, and the last column is empty.
        if not any(row[-1].strip() for row in rows) and not (count_up and starts_with_wanted):
            return replace(self, header=[*self.header, None])
        if len(set(firsts)) == len(firsts) and not any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in firsts):
            return replace(self, header=[None, *self.header], has_row_names=not count_up)
        return self

    @property
    def width(self) -> int:
        """The number of cells in a row."""
        return len(self.header)

    def place_of(self, name: str, wanted: list[str]) -> int | None:
        """Match a name exactly, or else by its folded form among the cells that are not ``wanted`` as they stand."""
        cells = {place: cell for place, cell in enumerate(self.header) if cell is not None}
        found = [place for place, cell in cells.items() if cell == name] or [
            place for place, cell in cells.items() if folded(cell) == folded(name) and cell not in wanted
        ]
        rivals = [other for other in wanted if folded(other) == folded(name) and other not in self.header]
        if len(found) > 1 or (found and name in rivals and len(rivals) > 1):
            raise ValueError(
                f"It is not clear which column of {self.header[:30]} is {name!r}. Give one that exact name."
            )
        return next(iter(found), None)

    def _is_note(self, text: str) -> bool:
        """Tell a footnote from a row that was cut off, wrapped in quotes, or written with another separator."""
        is_row = any(text.count(separator) >= self.width - 1 for separator in _SEPARATORS.strip(" "))
        return len(text.splitlines()) == 1 and not is_row and not text.replace(".", "").isdigit()

    def batches(self, places: list[int], block_size: int, notes: list[str]) -> Iterator[Any]:
        """Yield some cells of each row as Arrow text. A line with no separator is no row, and joins the ``notes``."""
        import pyarrow as pa
        import pyarrow.csv as arrow

        uneven = []

        def judge(row: Any) -> str:
            text = row.text.strip(f' \t\x1a"{self.separator}')
            is_note = row.actual_columns == 1 and len(notes) < _MOST_NOTES and self._is_note(text)
            notes.extend([text] * is_note)
            if is_note or not text:
                return "skip"
            uneven.append(uneven_row(row.text, row.actual_columns, row.expected_columns))
            return "error"

        names = [str(place) for place in range(self.width)]
        # Python's codec checks every byte, and names the one that it cannot read.
        encoding = "utf-8-sig" if self.encoding == DEFAULT_ENCODING else self.encoding
        reading = arrow.ReadOptions(
            use_threads=False, block_size=block_size, skip_rows=self.skipped, column_names=names, encoding=encoding
        )
        parsing = arrow.ParseOptions(
            delimiter=self.separator,
            newlines_in_values=True,
            ignore_empty_lines=self.width > 1,
            invalid_row_handler=judge,
        )
        converting = arrow.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(names, pa.string()),
            include_columns=[names[place] for place in places],
        )
        try:
            with _open(self.path) as file, arrow.open_csv(file, reading, parsing, converting) as reader:
                yield from reader
        except pa.ArrowInvalid as error:
            if uneven:
                raise uneven[0] from error
            if "straddl" in str(error):
                raise ValueError("A cell runs on for megabytes. Look for a quote that is not closed.") from error
            if "Empty CSV" not in str(error) and "Could not skip" not in str(error):  # those have no rows
                raise


def _headers(lines: list[str], names: set[str]) -> Iterator[_Header]:
    """Yield what the header would be if it began on each line, with each separator."""
    for start, separator in product(range(min(len(lines), _TITLE_LINES)), _SEPARATORS):
        reader = csv.reader(lines[start : start + _TITLE_LINES], delimiter=separator)
        cells: list[str] = []
        below: list[str] = []
        with contextlib.suppress(csv.Error):  # on a very long cell
            cells = next(reader, [])
            end = start + reader.line_num
            below = next(filter(None, reader), [])
        if cells:
            cells = cells[:-1] if len(below) == len(cells) - 1 > 0 and not cells[-1].strip() else cells
            fit = {len(cells): 2, len(cells) + 1: 1}.get(len(below), 0)
            yield _Header(start, end, separator, cells, (len(names & set(map(folded, cells))), fit, separator != " "))
