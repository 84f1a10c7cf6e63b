"""Which files of a folder hold its rows, and the columns that ``key=value`` folder names give."""

import os
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from semidml.data import values
from semidml.data.io.wanted import Wanted
from semidml.findings import warn

#: What marks a folder whose log, and not its listing, says which files are live.
_TABLE_FORMATS = {
    "_delta_log": "a Delta Lake table",
    "metadata/*.metadata.json*": "an Iceberg table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a Spark stream",
}


def live_files(root: Path) -> list[Path]:
    """List the data files, in sorted order."""
    if not root.exists():
        raise FileNotFoundError(f"unlabeled={str(root)!r} does not exist. Give a Parquet or CSV file, or a folder.")
    if root.is_file():
        return [root]
    tree = [(Path(folder), names) for folder, _, names in os.walk(root, followlinks=True)]
    for folder in [*root.parents, *(folder for folder, _ in tree)]:
        _refuse_table_format(folder)
    files = []
    for path in sorted(folder / name for folder, names in tree for name in names):
        # Writers keep markers, checksums and unfinished output under such names.
        if not any(part.startswith((".", "_")) and "=" not in part for part in path.relative_to(root).parts):
            files.append(path)
        elif path.suffix.lower() in (".parquet", ".csv"):
            warn(f"{path} is hidden by a leading '.' or '_' and was not read. Rename it to include it.")
    for folder, names in tree:
        if "_metadata" in names:
            files = _follow_summary(folder, files)
    if not files:
        raise ValueError(f"unlabeled={str(root)!r} holds no files. Give a Parquet or CSV file, or a folder.")
    return files


def file_stamps(paths: list[Path]) -> dict[Path, tuple[int, int, int]]:
    """Return what changes when a data file is added, removed or written again."""
    states = {path: path.stat() for path in paths}
    return {path: (state.st_mtime_ns, state.st_ctime_ns, state.st_size) for path, state in states.items()}


def _refuse_table_format(folder: Path) -> None:
    for marker, what in _TABLE_FORMATS.items():
        if any(folder.glob(marker)):
            raise ValueError(
                f"{folder} is {what}, where deleted and replaced rows stay on disk, and only the log says which "
                "are live. Read it with its own library, and pass a Dask or pandas DataFrame or a plain Parquet export."
            )


def _follow_summary(folder: Path, files: list[Path]) -> list[Path]:
    """Of the files under a folder, keep those that its ``_metadata`` lists."""
    import pyarrow.parquet as pq

    path = folder / "_metadata"
    try:
        summary = pq.read_metadata(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is not a readable Parquet summary ({error}). Repair or remove it.") from error
    names = {summary.row_group(group).column(0).file_path for group in range(summary.num_row_groups)}
    listed = {folder / name for name in names if name}
    if not listed:  # it holds the schema alone
        return files
    if absent := sorted(listed - set(files)):
        raise ValueError(f"{path} lists {absent[0]}, which is not there. Restore that file, or remove _metadata.")
    stale = {file for file in files if folder in file.parents} - listed
    if stale:
        warn(
            f"{len(stale)} files that {path} does not list were not read, such as {min(stale)}. Remove it to read them."
        )
    return [file for file in files if file not in stale]


def folder_values(root: Path, path: Path, wanted: Wanted) -> dict[Hashable, object]:
    """Return the columns that the ``key=value`` folders between the root and a file give."""
    import pyarrow as pa
    import pyarrow.dataset as ds

    names = [*wanted.columns, *wanted.optional]
    folders = path.relative_to(root).as_posix()
    texts = ds.get_partition_keys(
        ds.HivePartitioning(pa.schema((str(name), pa.string()) for name in names)).parse(folders)
    )
    constants: dict[Hashable, object] = {name: texts[str(name)] for name in names if str(name) in texts}
    for name, expected in wanted.columns.items():
        text = constants.get(name)
        if expected.texts is None and isinstance(text, str) and (number := values.number(text, ".")) is not None:
            # A folder's name has lost its type, so it takes that of the labeled rows.
            constants[name] = float(np.float32(number)) if expected.is_single_precision else number
    return constants
