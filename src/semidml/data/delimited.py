"""CSV files as pieces. The encoding, the header's line, the separator and the decimal mark are read from the start."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from semidml.data.encoding import Encoder
from semidml.data.folders import folder_keys, key_value

_SUFFIXES = {".csv", ".tsv", ".txt", ".tab"}
_COMPRESSED = {".gz", ".bz2", ".zst"}
_SEPARATORS = ",;\t|"
_HEAD = 1 << 20  # bytes
_TITLE_LINES = 20
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NO_VALUE = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>"]
_THOUSANDS = r"[-+]?[1-9]\d{0,2}%s\d{3}"


def is_delimited(path: Path) -> bool:
    """Tell a CSV file, compressed or not, by its name."""
    name = path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path
    return name.suffix.lower() in _SUFFIXES


@dataclass
class CsvPiece:
    """One file. It is not cut up, since a quoted text may hold a line break."""

    path: Path
    encoding: str
    separator: str
    #: The lines up to and including the header.
    skipped: int
    header: list[str]
    levels: dict[Hashable, list[Any]]
    constants: dict[Hashable, Any]
    #: The columns to give as text, whatever they look like.
    texts: list[Hashable] = field(default_factory=list)
    decimal: str = "."

    def read(self, columns: list[Hashable], batch_rows: int) -> Iterator[pd.DataFrame]:
        """Yield the rows in batches."""
        for texts in self._texts([name for name in columns if name not in self.constants], batch_rows):
            frame = pd.DataFrame({name: self._values(name, column) for name, column in texts.items()})
            for name, value in self.constants.items():
                frame[name] = value
            yield frame[columns]

    def _texts(self, columns: list[Hashable], batch_rows: int) -> Iterator[dict[Hashable, Any]]:
        """Yield the cells as Arrow texts, trimmed. A line that holds only separators is no row."""
        import pyarrow as pa
        import pyarrow.compute as pc
        import pyarrow.csv as arrow

        names = [str(place) for place in range(len(self.header))]
        reading = arrow.ReadOptions(
            use_threads=False,
            block_size=min(max(8 * batch_rows * len(columns), _HEAD), 8 * _HEAD),
            skip_rows=self.skipped,
            column_names=names,
            encoding=self.encoding,
        )
        parsing = arrow.ParseOptions(
            delimiter=self.separator, newlines_in_values=True, invalid_row_handler=_skip_if_blank
        )
        converting = arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
        try:
            with arrow.open_csv(self.path, reading, parsing, converting) as reader:
                for batch in reader:
                    filled = np.any([pc.binary_length(column).to_numpy() for column in batch.columns], axis=0)
                    batch = batch if filled.all() else batch.filter(filled)
                    yield {name: pc.utf8_trim_whitespace(batch[self.header.index(str(name))]) for name in columns}
        except (pa.ArrowInvalid, UnicodeError) as error:
            cause = "is not all in UTF-8" if "utf" in str(error).lower() else "has a row that does not fit its header"
            raise ValueError(
                f"The file {cause} ({str(error)[:200]}). Repair it, or pass dask.dataframe.read_csv with its options."
            ) from error

    def _values(self, name: Hashable, texts: Any) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        levels = self.levels.get(name)
        absent = [text for text in _NO_VALUE if text not in map(str, levels or [])]
        texts = pc.if_else(pc.is_in(texts, pa.array(absent)), None, texts)
        if name in self.texts:
            return texts.to_pandas().astype(object)
        if levels is None:
            if self.decimal == ",":  # a swap, so that a point still fails
                texts = pc.replace_substring(pc.replace_substring(texts, ".", "'"), ",", ".")
            try:
                return pc.cast(texts, pa.float64()).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                pass  # it holds true and false, or is refused below
        codes, uniques = pd.factorize(texts.to_pandas())
        by_text = {_canonical(level): level for level in levels or []}
        values = [by_text.get(_canonical(text), key_value(text, levels, single=False)) for text in uniques]
        if levels is None and (odd := [value for value in values if isinstance(value, str)]):
            odd = [text.replace(".", ",").replace("'", ".") for text in odd] if self.decimal == "," else odd
            raise ValueError(
                f"Column {name!r} holds {odd[:3]}, which are not numbers with {self.decimal!r} as the decimal mark. "
                "Write plain numbers, with no unit or thousands mark, and leave missing ones empty."
            )
        return np.array([*values, np.nan], dtype=float if levels is None else object)[codes]


def _skip_if_blank(row: Any) -> str:
    return "error" if row.text.strip() else "skip"


def _canonical(text: object) -> str:
    """Give one spelling to an accented letter, which systems store in two ways."""
    return unicodedata.normalize("NFC", str(text).strip())


def open_csv(root: Path, path: Path, columns: list[Hashable], encoder: Encoder, texts: list[Hashable]) -> CsvPiece:
    """Learn how a file is written."""
    keys = folder_keys(root, path)
    encoding, lines = _head(path)
    wanted = [str(name) for name in columns]
    skipped, separator, header = _header(path, lines, wanted, keys)
    constants = {
        name: key_value(keys[str(name)], encoder.levels.get(name), single=False)
        for name in columns
        if str(name) not in header
    }
    piece = CsvPiece(path, encoding, separator, skipped, header, encoder.levels, constants, texts)
    numbers = [name for name in columns if name not in [*encoder.levels, *constants, *texts]]
    rows = [row for row in csv.reader(lines[skipped:], delimiter=separator) if len(row) == len(header)]
    cells = {name: [row[header.index(str(name))].strip() for row in rows] for name in numbers}
    piece.decimal = _decimal_mark(path, cells, separator)
    return piece


def _head(path: Path) -> tuple[str, list[str]]:
    import pyarrow as pa

    with pa.input_stream(path) as file:
        start = file.read(_HEAD)
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf8")
    if encoding == "utf8" and start[:100].count(0) > len(start[:100]) / 4:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeError as error:
        raise ValueError(
            f"{path} is not in UTF-8, and does not say which encoding it has: it holds "
            f"{start[max(getattr(error, 'start', 0) - 10, 0) :][:20]!r}. Save it as UTF-8, or pass "
            "dask.dataframe.read_csv(path, encoding=...)."
        ) from error
    lines = re.split(r"\r\n|\n|\r", text.removeprefix("\ufeff"))
    return encoding, lines[:-1] if len(start) == _HEAD else lines


def _header(path: Path, lines: list[str], wanted: list[str], keys: dict[str, str]) -> tuple[int, str, list[str]]:
    """Find the first line that, with some separator, names the most of the columns."""
    options = [
        (number + 1, separator, [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])])
        for number, line in enumerate(lines[:_TITLE_LINES])
        for separator in _SEPARATORS
    ]
    best = max(options, key=lambda option: (len(set(wanted) & set(option[2])), len(option[2])), default=(0, ",", []))
    header = best[2]
    if absent := [name for name in wanted if name not in [*header, *keys]]:
        raise ValueError(f"{path} lacks the columns {absent}; its header has {header[:30]}. Add them or remove it.")
    if twice := [name for name in wanted if header.count(name) > 1]:
        raise ValueError(f"{path} has several columns named {twice}. Keep one of each.")
    return best


def _decimal_mark(path: Path, cells: dict[Hashable, list[str]], separator: str) -> str:
    """Return the mark that some number proves. 1,234 and 1.234 prove none: they may be a thousand."""
    doubt = None
    for mark in ".,":
        for name, texts in cells.items():
            for text in (text for text in texts if re.fullmatch(rf"[-+]?\d*[{mark}]\d+([eE][-+]?\d+)?", text)):
                if not re.fullmatch(_THOUSANDS % re.escape(mark), text):
                    return mark
                if mark == "," or separator == ";":
                    doubt = name, text
    if doubt:
        raise ValueError(
            f"{path} has {doubt[1]!r} in column {doubt[0]!r}, whose mark may be for decimals or for thousands. "
            "Pass dask.dataframe.read_csv(path, decimal=..., thousands=...)."
        )
    return "."
