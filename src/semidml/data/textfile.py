"""A CSV file as rows of raw cells: its compression, its encoding, its header and its separator."""

import codecs
import contextlib
import csv
import io
import lzma
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from semidml.data.cells import folded

_SUFFIXES = {".csv", ".tsv", ".txt", ".tab"}
_CODECS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd", ".xz": None, ".zip": None}
_SEPARATORS = ",;\t| "
_NO_SEPARATOR = "\x1f"  # for a single column, whose commas are decimal marks
_MOST_NOTES = 30  # lines; more are rows that were written in another way
_HEAD = 1 << 20  # bytes in which the header must end
_TITLE_LINES = 100
_BYTE_ORDERS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: What spreadsheets save in, by language. A file does not say which, so a reading counts only if it is expected.
_CODE_PAGES = ["cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_CODE_PAGES += ["gb18030", "big5", "cp932", "cp949"]
#: What reading a damaged file raises.
READ_ERRORS = (OSError, ValueError, EOFError, lzma.LZMAError, zipfile.BadZipFile)


def is_delimited(path: Path) -> bool:
    """Tell a CSV file, compressed or not, by its name."""
    name = path.with_suffix("") if path.suffix.lower() in _CODECS else path
    return name.suffix.lower() in _SUFFIXES


def decoded(cell: bytes, expected: set[str]) -> str:
    """Return a cell's text. If it is not UTF-8, use a code page in which it folds to an expected text, or Windows'."""
    with contextlib.suppress(UnicodeDecodeError):
        return cell.decode()
    readings = [cell.decode(page, "replace") for page in _CODE_PAGES]
    return next((text for text in readings if folded(text) in expected), readings[0])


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


class UnevenRow(ValueError):
    """A row has another number of cells than the header."""

    def __init__(self, row: Any) -> None:
        super().__init__(
            f"A row has {row.actual_columns} cells in place of {row.expected_columns}: {row.text[:150]!r}. Look there "
            "for a quote that is not closed, a separator that is not quoted, or a missing cell, and correct it."
        )
        self.cells = row.actual_columns
        self.text = row.text


@dataclass(frozen=True)
class TextFile:
    """How a file is laid out. ``places`` gives the cell of each wanted column that it has."""

    path: Path
    encoding: str
    separator: str
    #: The lines up to and including the header.
    skipped: int
    width: int
    places: dict[str, int]

    @classmethod
    def of(cls, path: Path, wanted: list[str], optional: set[str]) -> "TextFile":
        """Find the header: the first line that, with some separator, names the most of the columns."""
        with _open(path) as file:
            start = file.read(_HEAD)
        encoding = _encoding(start)
        if encoding != "utf8":
            start = start.decode(encoding, "replace").encode()
        lines = start.removeprefix(codecs.BOM_UTF8).decode("latin-1")  # which keeps the bytes
        names = set(map(folded, wanted))
        best = _Header(0, 0, ",", [], (0, 0, False))
        for candidate in _headers(io.StringIO(lines, newline="").readlines(), names):
            # A title may name the columns too. A header that is repeated further down must not win.
            follows = candidate.start == best.end and candidate.score[0] > 0
            if candidate.score > best.score or (follows and candidate.score == best.score):
                best = candidate
            if candidate.start > best.end and best.score[:2] == (len(names), 2):
                break
        separator = best.separator if len(best.cells) > 1 else _NO_SEPARATOR
        return cls(path, encoding, separator, best.end, len(best.cells), _places(best.cells, wanted, optional))

    def widened(self, *, at_start: bool) -> "TextFile":
        """Return the layout of rows that have one more cell than the header."""
        places = {name: place + at_start for name, place in self.places.items()}
        return replace(self, width=self.width + 1, places=places)

    def _is_note(self, text: str) -> bool:
        """Tell a footnote from a row that was cut off, wrapped in quotes, or written with another separator."""
        is_row = any(text.count(separator) >= self.width - 1 for separator in _SEPARATORS.strip(" "))
        return len(text.splitlines()) == 1 and not is_row and not text.replace(".", "").isdigit()

    def batches(self, places: list[int], block_size: int, notes: list[str]) -> Iterator[Any]:
        """Yield some cells of each row as Arrow bytes. A line with no separator is no row, and joins the ``notes``."""
        import pyarrow as pa
        import pyarrow.csv as arrow

        uneven = []

        def judge(row: Any) -> str:
            text = row.text.strip(f' \t\x1a"{self.separator}')
            is_note = row.actual_columns == 1 and len(notes) < _MOST_NOTES and self._is_note(text)
            notes.extend([text] * is_note)
            if is_note or not text:
                return "skip"
            uneven.append(row)
            return "error"

        names = [str(place) for place in range(self.width)]
        reading = arrow.ReadOptions(
            use_threads=False, block_size=block_size, skip_rows=self.skipped, column_names=names, encoding=self.encoding
        )
        parsing = arrow.ParseOptions(
            delimiter=self.separator,
            newlines_in_values=True,
            ignore_empty_lines=self.width > 1,
            invalid_row_handler=judge,
        )
        converting = arrow.ConvertOptions(
            column_types=dict.fromkeys(names, pa.binary()), include_columns=[names[place] for place in places]
        )
        try:
            with _open(self.path) as file, arrow.open_csv(file, reading, parsing, converting) as reader:
                yield from reader
        except pa.ArrowInvalid as error:
            if uneven:
                raise UnevenRow(uneven[0]) from error
            if "straddl" in str(error):
                raise ValueError("A cell runs on for megabytes. Look for a quote that is not closed.") from error
            if "Empty CSV" not in str(error) and "Could not skip" not in str(error):  # those have no rows
                raise


def _encoding(start: bytes) -> str:
    marked = next((name for mark, name in _BYTE_ORDERS.items() if start.startswith(mark)), None)
    if marked is None and start[:100].count(0) > len(start[:100]) / 4:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return marked or "utf8"


class _Header(NamedTuple):
    """A reading of some lines as the header. ``score`` ranks by names found, fit to the next row, and separator."""

    start: int
    end: int
    separator: str
    cells: list[str]
    score: tuple[int, int, bool]


def _headers(lines: list[str], names: set[str]) -> Iterator[_Header]:
    """Yield what the header would be if it began on each line, with each separator."""
    for start, separator in product(range(min(len(lines), _TITLE_LINES)), _SEPARATORS):
        reader = csv.reader(lines[start : start + _TITLE_LINES], delimiter=separator)
        cells: list[str] = []
        below: list[str] = []
        with contextlib.suppress(csv.Error):  # on a very long cell
            cells = [decoded(cell.encode("latin-1"), names) for cell in next(reader, [])]
            end = start + reader.line_num
            below = next(filter(None, reader), [])
        if cells:
            cells = cells[:-1] if len(below) == len(cells) - 1 > 0 and not cells[-1].strip() else cells
            fit = {len(cells): 2, len(cells) + 1: 1}.get(len(below), 0)
            yield _Header(start, end, separator, cells, (len(names & set(map(folded, cells))), fit, separator != " "))


def _places(header: list[str], wanted: list[str], optional: set[str]) -> dict[str, int]:
    """Match names exactly, or else by their folded form among the cells that are left."""
    places: dict[str, int] = {}
    for name in wanted:
        found = [place for place, cell in enumerate(header) if cell == name] or [
            place for place, cell in enumerate(header) if folded(cell) == folded(name) and cell not in wanted
        ]
        if len(found) > 1 or set(found) & set(places.values()):
            raise ValueError(f"It is not clear which column of {header[:30]} is {name!r}. Give one that exact name.")
        if found:
            places[name] = found[0]
    if absent := [name for name in wanted if name not in [*places, *optional]]:
        raise ValueError(f"The file lacks the columns {absent}; its header has {header[:30]}. Add them or remove it.")
    return places
