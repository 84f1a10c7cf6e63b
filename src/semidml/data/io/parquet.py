"""Parquet files and folders as pieces that can be read apart."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from semidml.data.io.folders import folder_values
from semidml.data.io.wanted import Wanted

_PIECE_ROWS = 1_000_000


@dataclass(frozen=True)
class ParquetPiece:
    """Some row groups of one file, with the values that its ``key=value`` folders give."""

    name: str
    groups: list[int]
    n_rows: int
    constants: dict[Hashable, Any]

    def read(self, columns: list[Hashable], batch_rows: int) -> Iterator[pd.DataFrame]:
        """Yield those of some columns that it has, in batches, so that a huge row group is never in memory whole."""
        import pyarrow.parquet as pq

        with pq.ParquetFile(self.name, buffer_size=1 << 20, pre_buffer=False) as file:
            stored = [name for name in columns if name in file.schema_arrow.names]
            for batch in file.iter_batches(batch_rows, self.groups, stored, use_threads=False):
                frame = batch.to_pandas(use_threads=False, ignore_metadata=True, split_blocks=True)
                for name in self.constants.keys() & columns:
                    frame[name] = self.constants[name]
                yield frame


def open_parquet(root: Path, path: Path, wanted: Wanted) -> list[ParquetPiece]:
    """Read a file's footer, check its columns, and cut it into pieces."""
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            names = file.schema_arrow.names
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{path} is not a readable Parquet file ({error}). Repair or remove it, or name a CSV file *.csv."
        ) from error
    constants = {name: value for name, value in folder_values(root, path, wanted).items() if name not in names}
    if sum(sizes) and (absent := [name for name in wanted.columns if name not in [*names, *constants]]):
        raise ValueError(f"{path} lacks the columns {absent}; it has {names[:30]}. Add them or remove it.")
    pieces = []
    groups: list[int] = []
    n_rows = 0
    for group, size in enumerate(sizes):
        groups = [*groups, group]
        n_rows = n_rows + size
        if n_rows >= _PIECE_ROWS or (n_rows and group == len(sizes) - 1):
            pieces.append(ParquetPiece(str(path), groups, n_rows, constants))
            groups = []
            n_rows = 0
    return pieces
