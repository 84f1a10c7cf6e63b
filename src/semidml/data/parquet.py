"""Parquet files and folders as pieces that can be read apart."""

import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from semidml.exceptions import warn

_PIECE_ROWS = 1_000_000


class ParquetPiece:
    """Some row groups of one file, with the values that its ``key=value`` folders give."""

    def __init__(self, path: Path, groups: list[int], n_rows: int, constants: dict[Hashable, Any]) -> None:
        self.path, self.groups, self.n_rows, self.constants = path, groups, n_rows, constants

    def read(self, columns: list[Hashable], batch_rows: int) -> Iterator[pd.DataFrame]:
        """Yield the rows in batches, so that a huge row group is never in memory whole."""
        import pyarrow.parquet as pq

        stored = [name for name in columns if name not in self.constants]
        with pq.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:
            for batch in file.iter_batches(batch_rows, self.groups, stored, use_threads=False):
                frame = batch.to_pandas(use_threads=False, ignore_metadata=True)
                for name, value in self.constants.items():
                    frame[name] = value
                yield frame[columns]


def open_parquet(
    location: str | os.PathLike[str], columns: list[Hashable], text_columns: set[Hashable]
) -> list[ParquetPiece]:
    """Read every file's footer, check its columns, and cut it into pieces."""
    import pyarrow.parquet as pq

    root, pieces = Path(location).expanduser().resolve(), []
    for path in _files(root):
        try:
            with pq.ParquetFile(path) as file:
                names = file.schema_arrow.names
                sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        except (OSError, ValueError) as error:
            raise ValueError(f"{path} is not a readable Parquet file ({error}). Repair or remove it.") from error
        folders = dict(part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part)
        constants: dict[Hashable, Any] = {
            key: _folder_value(text, key in text_columns)
            for key, text in folders.items()
            if key in columns and key not in names
        }
        if sum(sizes) and (absent := [name for name in columns if name not in [*names, *constants]]):
            raise ValueError(f"{path} lacks the columns {absent}; it has {names[:30]}. Add them or remove it.")
        groups: list[int] = []
        n_rows = 0
        for group, size in enumerate(sizes):
            groups, n_rows = [*groups, group], n_rows + size
            if n_rows >= _PIECE_ROWS or (n_rows and group == len(sizes) - 1):
                pieces.append(ParquetPiece(path, groups, n_rows, constants))
                groups, n_rows = [], 0
    return pieces


def _files(root: Path) -> list[Path]:
    if not root.exists():
        raise FileNotFoundError(f"unlabeled={str(root)!r} does not exist. Give a Parquet file or folder.")
    if root.is_file():
        return [root]
    files = []
    found = (Path(folder, name) for folder, _, names in os.walk(root, followlinks=True) for name in names)
    for path in sorted(found):
        # Writers keep markers, checksums and unfinished output under such names.
        if not any(part.startswith((".", "_")) and "=" not in part for part in path.relative_to(root).parts):
            files.append(path)
        elif path.suffix == ".parquet":
            warn(f"{path} is hidden by a leading '.' or '_' and was not read. Rename it to include it.")
    if not files:
        raise ValueError(f"unlabeled={str(root)!r} holds no files. Give a Parquet file or folder.")
    return files


def _folder_value(text: str, keep_text: bool) -> Any:
    text = unquote(text)
    if text == "__HIVE_DEFAULT_PARTITION__":
        return None
    try:
        return text if keep_text else float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        return text
