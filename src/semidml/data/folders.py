"""Which files of a folder hold its rows, and the columns that ``key=value`` folder names give."""

import os
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from semidml.data import cells
from semidml.exceptions import warn

#: What marks a folder whose log, and not its listing, says which files are live.
_TABLE_FORMATS = {
    "_delta_log": "a Delta Lake table",
    "metadata/*.metadata.json*": "an Iceberg table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a Spark stream",
}
_NULLS = ("__HIVE_DEFAULT_PARTITION__", "<NA>")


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


def folder_keys(root: Path, path: Path) -> dict[str, str]:
    """Return the texts of the ``key=value`` folders between the root and a file."""
    pairs = (part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part)
    return {unquote(key): unquote(text) for key, text in pairs}


def key_value(text: str, *, is_number: bool, single: bool = False) -> object:
    """Read a folder's text, if it is of a number, in single or double precision."""
    if text in _NULLS:
        return np.nan
    if not is_number or (number := cells.number(text, ".")) is None:
        return text
    return float(np.float32(number)) if single else number
