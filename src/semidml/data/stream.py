"""Unlabeled rows that stay on disk or on a cluster, and are visited batch by batch."""

import importlib.util
import os
import pickle
import zlib
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits

from semidml._progress import progress
from semidml.data.delimited import CsvPiece, Wanted
from semidml.data.encoding import Encoder
from semidml.data.folders import live_files
from semidml.data.frames import as_frame, require_columns
from semidml.data.parquet import ParquetPiece, open_parquet
from semidml.data.scanning import open_csv
from semidml.data.textfile import is_delimited
from semidml.exceptions import hold_warnings, warn

#: Called with a batch and the number of streamed rows before it.
Job = Callable[[pd.DataFrame, int], Any]

Piece = ParquetPiece | CsvPiece

_BATCH_VALUES = 2_500_000


def is_streamed(source: Any) -> bool:
    """Tell a path or a Dask DataFrame from a frame in memory."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "to_delayed")


class Stream:
    """The partitions of a file, a folder or a Dask DataFrame, in a fixed order."""

    def __init__(self, source: Any, wanted: Wanted, encoder: Encoder) -> None:
        if not all(importlib.util.find_spec(name) for name in ("dask", "pyarrow")):
            raise ImportError("unlabeled= as a path needs dask and pyarrow. Install semidml's 'dask' extra.")
        import dask

        given = source
        source = source if hasattr(source, "to_delayed") else Path(source).expanduser().resolve()
        self._opening = source, wanted, encoder
        columns = self.columns = wanted.columns
        self.width = max(len(columns), len(encoder.names))  # of a row, once it is encoded
        self.fingerprints: list[int] | None = None
        if hasattr(source, "to_delayed"):
            require_columns(source, columns, "unlabeled", "Both samples need every column that is used.")
            self.parts = source[columns].to_delayed()
            self.names = [f"partition {number} of unlabeled" for number in range(len(self.parts))]
            self.sizes = _compute([dask.delayed(len)(part) for part in self.parts], "Counting rows")
        else:
            self.parts = _open_files(source, wanted, encoder)
            self.names = [str(piece.path) for piece in self.parts]
            self.sizes = [piece.n_rows for piece in self.parts]
            if not sum(self.sizes) and len(self.parts):
                raise ValueError(f"unlabeled={str(given)!r} holds no rows. Check the file.")
        self._stamps = self._file_stamps()
        self.n_rows = int(sum(self.sizes))
        #: For each partition, the columns that come from its folders' names.
        self.keys = [set(part.constants) if isinstance(part, Piece) else set() for part in self.parts]

    def with_columns(self, encoder: Encoder, labeled: pd.DataFrame) -> "Stream":
        """Open the same rows with further columns, which have this ``encoder`` and these ``labeled`` values."""
        source, wanted, own = self._opening
        self._require_unchanged()
        wider = wanted.joined(Wanted.of(encoder.columns, encoder, [], labeled))
        with hold_warnings():  # the lines that are left out were named when the data was built
            stream = Stream(source, wider, own)
        if stream.sizes != self.sizes:
            raise ValueError(
                f"With the columns {encoder.columns}, unlabeled has {stream.n_rows} rows in place of {self.n_rows}. "
                "Add them to x_cols, and fit again."
            )
        return stream

    def _require_unchanged(self) -> None:
        if changed := [path for path, stamp in self._file_stamps().items() if stamp != self._stamps[path]]:
            raise ValueError(f"{changed[0]} has changed since the data object was built. Build it anew, and fit again.")

    def _file_stamps(self) -> dict[Path, tuple[int, int]]:
        states = {part.path: part.path.stat() for part in self.parts if isinstance(part, Piece)}
        return {path: (state.st_mtime_ns, state.st_size) for path, state in states.items()}

    def map(self, job: Job, description: str) -> list[list[Any]]:
        """Run ``job`` where each partition lies. Return each one's results, in order."""
        import dask

        self._require_unchanged()
        # One node of the graph, not scattered data, so the scheduler can resend it to a new worker.
        # It travels as bytes: a worker that cannot import a learner then fails the task, and does not hang.
        shared = dask.delayed(cloudpickle.dumps(_Visit(job, self.columns, self.width)), traverse=False)
        starts = np.cumsum([0, *self.sizes])
        tasks = [
            dask.delayed(_visit)(shared, _whole(part), name, int(start), size)
            for part, name, start, size in zip(self.parts, self.names, starts, self.sizes, strict=False)
        ]
        visits = _compute(tasks, description)
        self._compare_with_last_pass([fingerprint for _, fingerprint in visits])
        return [results for results, _ in visits]

    def _compare_with_last_pass(self, fingerprints: list[int]) -> None:
        if self.fingerprints not in (None, fingerprints):
            warn(
                "The rows of unlabeled, or their order, changed between two passes, as after a Dask shuffle or merge. "
                "Folds follow the order, so the result cannot be repeated. Write the frame to Parquet, or persist() it."
            )
        self.fingerprints = fingerprints


def _open_files(root: Path, wanted: Wanted, encoder: Encoder) -> list[Piece]:
    import dask

    paths = live_files(root)
    texts = [path for path in paths if is_delimited(path)]
    tasks = [dask.delayed(partial(open_csv, root, path, wanted))() for path in texts]
    opened = dict(zip(texts, _compute(tasks, "Counting rows") if tasks else [], strict=True))
    if noted := [piece for piece in opened.values() if piece.notes]:
        others = f" So were such lines of {len(noted) - 1} more files." * (len(noted) > 1)
        warn(
            f"In {noted[0].path}, these were left out: {'; '.join(noted[0].notes)}.{others} "
            "Delete them, or pass a DataFrame if they are people."
        )
    pieces: list[Piece] = []
    for path in paths:
        pieces += [opened[path]] if path in opened else open_parquet(root, path, wanted, encoder)
    return pieces


def _whole(part: Any) -> Any:
    """Keep Dask from taking a piece apart."""
    import dask

    return dask.delayed(part, traverse=False) if isinstance(part, CsvPiece) else part


def _visit(pickled: bytes, *partition: Any) -> tuple[list[Any], int]:
    visit = pickle.loads(pickled)
    # Both settings belong to a thread, so the caller's do not reach a task.
    with config_context(**visit.config), threadpool_limits(1):
        return visit.run(*partition), _fingerprint(partition[0])


def _fingerprint(part: Piece | pd.DataFrame) -> int:
    """Hash some evenly spaced rows of a Dask partition, in their order."""
    if isinstance(part, Piece):
        return 0
    rows = pd.util.hash_pandas_object(part.iloc[:: 1 + len(part) // 256], index=False)
    return zlib.crc32(rows.to_numpy().tobytes())


class _Visit:
    def __init__(self, job: Job, columns: list[Hashable], width: int) -> None:
        self.width = width
        self.job = job
        self.columns = columns
        self.config = get_config()

    def _batches(self, part: Piece | pd.DataFrame) -> Iterator[pd.DataFrame]:
        size = max(_BATCH_VALUES // self.width, 1000)
        if isinstance(part, Piece):
            return part.read(self.columns, size)
        part = as_frame(part, "unlabeled")
        return (part.iloc[start : start + size] for start in range(0, len(part), size))

    def run(self, part: Piece | pd.DataFrame, name: str, start: int, size: int) -> list[Any]:
        results = []
        done = 0
        try:
            for batch in self._batches(part):
                results.append(self.job(batch, start + done))
                done += len(batch)
        except (OSError, ValueError, KeyError) as error:
            raise ValueError(f"In {name}: {error}") from error
        if done != size:
            raise ValueError(f"{name} had {size} rows and now has {done}. Keep the data fixed during a fit.")
        return results


def _compute(tasks: list[Any], description: str) -> list[Any]:
    """Use the user's ``distributed.Client`` if there is one, else Dask's local scheduler."""
    import dask
    from dask.callbacks import Callback

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    with progress(len(tasks), description) as bar:
        if hasattr(client, "gather") and client is not None:
            from distributed import as_completed

            futures = client.compute(tasks)
            for _ in as_completed(futures):
                bar.update()
            return list(client.gather(futures))
        keys = {task.key for task in tasks}
        counter = Callback(posttask=lambda key, *_: bar.update(key in keys))
        with counter, threadpool_limits(1):  # partitions are the unit of parallel work
            return list(dask.compute(*tasks))
