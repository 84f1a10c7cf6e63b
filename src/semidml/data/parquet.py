"""Parquet files and folders as pieces that can be read apart."""

from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from semidml.data.delimited import Wanted
from semidml.data.encoding import Encoder
from semidml.data.folders import folder_keys, key_value

_PIECE_ROWS = 1_000_000


class ParquetPiece:
    """Some row groups of one file, with the values that its ``key=value`` folders give."""

    def __init__(self, path: Path, groups: list[int], n_rows: int, constants: dict[Hashable, Any]) -> None:
        self.path = path
        self.groups = groups
        self.n_rows = n_rows
        self.constants = constants

    def read(self, columns: list[Hashable], batch_rows: int) -> Iterator[pd.DataFrame]:
        """Yield the rows in batches, so that a huge row group is never in memory whole."""
        import pyarrow.parquet as pq

        stored = [name for name in columns if name not in self.constants]
        with pq.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:
            for batch in file.iter_batches(batch_rows, self.groups, stored, use_threads=False):
                frame = batch.to_pandas(use_threads=False, ignore_metadata=True, split_blocks=True)
                for name, value in self.constants.items():
                    frame[name] = value
                yield frame if list(frame) == columns else frame[columns]


def open_parquet(root: Path, path: Path, wanted: Wanted, encoder: Encoder) -> list[ParquetPiece]:
    """Read a file's footer, check its columns, and cut it into pieces."""
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            schema = file.schema_arrow
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{path} is not a readable Parquet file ({error}). Repair or remove it, or name a CSV file *.csv."
        ) from error
    names = schema.names
    constants = _constants(folder_keys(root, path), wanted, schema, encoder)
    if sum(sizes) and (absent := [name for name in wanted.columns if name not in [*names, *constants]]):
        raise ValueError(f"{path} lacks the columns {absent}; it has {names[:30]}. Add them or remove it.")
    pieces = []
    groups: list[int] = []
    n_rows = 0
    for group, size in enumerate(sizes):
        groups = [*groups, group]
        n_rows = n_rows + size
        if n_rows >= _PIECE_ROWS or (n_rows and group == len(sizes) - 1):
            pieces.append(ParquetPiece(path, groups, n_rows, constants))
            groups = []
            n_rows = 0
    return pieces


def _constants(keys: dict[str, str], wanted: Wanted, schema: Any, encoder: Encoder) -> dict[Hashable, object]:
    """Return the values of the wanted columns that a file's folders give."""
    written = {column["name"]: column["numpy_type"] for column in (schema.pandas_metadata or {}).get("columns", [])}
    constants: dict[Hashable, object] = {}
    for name in wanted.columns:
        if name in keys and name not in schema.names:
            # A folder's name has lost its type. The writer's notes may have it; else the labeled rows do.
            single = str(written.get(name, encoder.dtypes.get(name))).lower() in ("float32", "float[pyarrow]")
            constants[name] = key_value(keys[name], is_number=name not in wanted.levels, single=single)
    return constants
