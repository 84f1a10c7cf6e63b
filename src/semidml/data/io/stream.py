"""Unlabeled rows that stay on disk or on a cluster, and are visited batch by batch."""

import importlib.util
import os
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits

from semidml._progress import progress
from semidml._typing import Index, Mask
from semidml.data.columns import as_weights
from semidml.data.encoding import Encoder
from semidml.data.frames import as_frame, require_columns
from semidml.data.io.folders import file_stamps, live_files
from semidml.data.io.parquet import open_parquet
from semidml.data.io.scanning import open_csv
from semidml.data.io.textfile import DEFAULT_ENCODING, is_delimited
from semidml.data.io.wanted import Wanted
from semidml.exceptions import hold_warnings, warn

#: Called with a batch of the study's rows, and the number of streamed ones before it. The batch's index has each row's
#: number among all streamed rows, those of weight 0 too.
Job = Callable[[pd.DataFrame, int], Any]

_BATCH_VALUES = 2_500_000
_FIT_AGAIN = "Call fit() again, which reads the rows anew, and keep them fixed while you use the result."
_CHANGED = f"The rows of unlabeled have changed since they were first read. {_FIT_AGAIN}"


def is_streamed(source: Any) -> bool:
    """Tell a path or a Dask DataFrame from a frame in memory."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "to_delayed")


def refuse_unused_encoding(encoding: str) -> None:
    """Refuse an encoding where there is no text to decode."""
    if encoding != DEFAULT_ENCODING:
        raise ValueError(f"encoding={encoding!r} is for CSV files, and unlabeled has none. Drop it.")


def chosen_rows(batch: pd.DataFrame, start: int, chosen: Index) -> pd.DataFrame:
    """Return the rows of a batch whose numbers are among some ascending ones."""
    return batch.take(chosen[slice(*np.searchsorted(chosen, [start, start + len(batch)]))] - start)


@dataclass(frozen=True)
class _DaskPiece:
    """A partition of a Dask DataFrame, which is delayed until it is visited."""

    name: str
    frame: Any
    n_rows: int = 0
    constants: dict[Hashable, Any] = field(default_factory=dict)

    def read(self, columns: list[Hashable], batch_rows: int) -> Iterator[pd.DataFrame]:
        frame = as_frame(self.frame, "unlabeled").filter(columns)
        return (frame.iloc[start : start + batch_rows] for start in range(0, len(frame), batch_rows))


class _Seen(NamedTuple):
    """What a pass saw of a partition. The hashes, of a Dask partition alone, are of its rows and of their order."""

    n_rows: int
    n_in_study: int = 0
    weight: float = 0.0
    hashes: tuple[int, int] = (0, 0)


class Stream:
    """The partitions of a file, a folder or a Dask DataFrame, in a fixed order. Call ``first_pass`` before ``map``."""

    def __init__(self, source: Any, wanted: Wanted, encoding: str) -> None:
        if not all(importlib.util.find_spec(name) for name in ("dask", "pyarrow")):
            raise ImportError("unlabeled= as a path needs dask and pyarrow. Install semidml's 'dask' extra.")
        self._is_dask = hasattr(source, "to_delayed")
        self._source = source if self._is_dask else Path(source).expanduser().resolve()
        self._wanted, self._encoding = wanted, encoding
        self._hashed = list(wanted.columns)
        self._was_read = False
        self.parts: Sequence[Any]
        if self._is_dask:
            refuse_unused_encoding(encoding)
            require_columns(source, wanted.columns, "unlabeled", "Both samples need every column that is used.")
            delayed = source[[name for name in (*wanted.columns, *wanted.optional) if name in source]].to_delayed()
            self.parts = [_DaskPiece(f"partition {number} of unlabeled", part) for number, part in enumerate(delayed)]
        else:
            self._stamps = file_stamps(self._source)
            self.parts = _open_files(self._source, wanted, encoding)
            if not sum(part.n_rows for part in self.parts):
                raise ValueError(f"unlabeled={str(source)!r} holds no rows. Check the file.")
        self._seen = [_Seen(part.n_rows, part.n_rows, part.n_rows) for part in self.parts]

    @property
    def sizes(self) -> list[int]:
        """Each partition's number of rows in the study."""
        return [seen.n_in_study for seen in self._seen]

    @property
    def n_rows(self) -> int:
        """The number of rows, with those of weight 0."""
        return sum(seen.n_rows for seen in self._seen)

    @property
    def weight(self) -> float:
        """The sum of the survey weights."""
        return sum(seen.weight for seen in self._seen)

    @property
    def may_have_changed(self) -> bool:
        """Whether a fit must open the source anew. Only a pass would show that of a Dask DataFrame."""
        return self._was_read if self._is_dask else file_stamps(self._source) != self._stamps

    def first_pass(self, job: Callable[[pd.DataFrame, Mask], Any] | None, columns: list[Hashable]) -> list[Any]:
        """Count the rows and their weights. Any ``job`` gets some columns of every batch, and which rows count."""
        if job is None and not self._is_dask and self._wanted.weights is None:
            return []
        columns = list(dict.fromkeys(name for name in (self._wanted.weights, *columns) if name is not None))
        partitions, self._seen = self._pass(job, columns, "Counting rows", is_first=True)
        return [result for results in partitions for result in results]

    def with_columns(self, encoder: Encoder, labeled: pd.DataFrame) -> "Stream":
        """Open the same rows with further columns, which have this ``encoder`` and these ``labeled`` values."""
        self._require_same_files()
        with hold_warnings():  # the lines that are left out were named when the data was built
            stream = Stream(self._source, self._wanted.joined(Wanted.of(encoder, labeled)), self._encoding)
        stream._hashed = self._hashed
        stream.first_pass(None, [])
        if self._is_dask:
            self._require_same_rows(stream._seen)
        elif stream.n_rows != self.n_rows:
            raise ValueError(
                f"With the columns {encoder.columns}, unlabeled has {stream.n_rows} rows in place of {self.n_rows}. "
                "Add them to x_cols, and fit again."
            )
        return stream

    def map(self, job: Job, description: str, *, with_optional: bool = False) -> list[list[Any]]:
        """Run ``job`` where each partition lies. Return each one's results, in order."""
        self._require_same_files()
        self._was_read = True
        columns = [*self._wanted.columns, *(self._wanted.optional if with_optional else ())]
        partitions, seen = self._pass(job, columns, description, is_first=False)
        if any(now[:2] != before[:2] for now, before in zip(seen, self._seen, strict=True)):
            raise ValueError(_CHANGED)
        self._require_same_rows(seen)
        if [each.hashes for each in seen] != [each.hashes for each in self._seen]:
            warn(
                "The order of the rows of unlabeled changed between two passes, as after a Dask shuffle or merge. "
                "Folds follow the order, so the result cannot be repeated. Write the frame to Parquet, or persist() it."
            )
        return partitions

    def _require_same_files(self) -> None:
        if not self._is_dask and (stamps := file_stamps(self._source)) != self._stamps:
            path = min(path for path in stamps | self._stamps if stamps.get(path) != self._stamps.get(path))
            raise ValueError(f"{path} has changed since unlabeled was read. {_FIT_AGAIN}")

    def _require_same_rows(self, seen: list[_Seen]) -> None:
        now, before = (
            (sum(s.n_rows for s in each), sum(s.hashes[0] for s in each) % 2**64) for each in (seen, self._seen)
        )
        if now != before:
            raise ValueError(_CHANGED)

    def _pass(
        self, job: Any, columns: list[Hashable], description: str, *, is_first: bool
    ) -> tuple[list[Any], list[_Seen]]:
        import dask

        batch_rows = max(_BATCH_VALUES // self._wanted.width, 1000)
        visit = _Visit(job, is_first, columns, self._hashed, self._wanted.weights, batch_rows, get_config())
        # One node of the graph, not scattered data, so the scheduler can resend it to a new worker.
        # It travels as bytes: a worker that cannot import a learner then fails the task, and does not hang.
        shared = dask.delayed(cloudpickle.dumps(visit), traverse=False)
        starts = np.cumsum([(0, 0), *(seen[:2] for seen in self._seen)], axis=0).tolist()
        tasks = []
        for part, start in zip(self.parts, starts, strict=False):
            piece = dask.delayed(replace(part, frame=None) if self._is_dask else part, traverse=False)
            tasks.append(dask.delayed(_visit)(shared, piece, part.frame if self._is_dask else None, *start))
        visits = _compute(tasks, description)
        return [results for results, _ in visits], [seen for _, seen in visits]


def _open_files(root: Path, wanted: Wanted, encoding: str) -> list[Any]:
    import dask

    paths = live_files(root)
    if not (texts := [path for path in paths if is_delimited(path)]):
        refuse_unused_encoding(encoding)
    tasks = [dask.delayed(partial(open_csv, root, path, wanted, encoding))() for path in texts]
    opened = dict(zip(texts, _compute(tasks, "Counting rows") if tasks else [], strict=True))
    if noted := [piece for piece in opened.values() if piece.notes]:
        others = f" So were such lines of {len(noted) - 1} more files." if len(noted) > 1 else ""
        warn(
            f"In {noted[0].name}, these were left out: {'; '.join(noted[0].notes)}.{others} "
            "Delete them, or pass a DataFrame if they are people."
        )
    return [
        piece for path in paths for piece in ([opened[path]] if path in opened else open_parquet(root, path, wanted))
    ]


@dataclass(frozen=True)
class _Visit:
    """A job, and what it takes to run it on any partition."""

    job: Any
    is_first: bool
    columns: list[Hashable]
    hashed: list[Hashable]
    weights: Hashable | None
    batch_rows: int
    config: dict[str, Any]

    def run(self, piece: Any, row: int, rank: int) -> tuple[list[Any], _Seen]:
        """Visit a partition that has ``row`` rows before it, of which ``rank`` are in the study."""
        results = []
        n_rows, n_in_study, total = 0, 0, 0.0
        for batch in piece.read(self.columns, self.batch_rows):
            batch.index = pd.RangeIndex(row + n_rows, row + n_rows + len(batch))
            weights = (
                np.ones(len(batch)) if self.weights is None else as_weights(batch[self.weights], "unlabeled_weights")
            )
            in_study = weights > 0
            if self.is_first and self.job is not None:
                results.append(self.job(batch, in_study))
            elif self.job is not None and in_study.any():
                results.append(self.job(batch if in_study.all() else batch[in_study], rank + n_in_study))
            n_rows, n_in_study, total = n_rows + len(batch), n_in_study + int(in_study.sum()), total + weights.sum()
        return results, _Seen(n_rows, n_in_study, float(total))


def _visit(pickled: bytes, piece: Any, frame: pd.DataFrame | None, row: int, rank: int) -> tuple[list[Any], _Seen]:
    visit = pickle.loads(pickled)
    try:
        # Both settings belong to a thread, so the caller's do not reach a task.
        with config_context(**visit.config), threadpool_limits(1):
            results, seen = visit.run(piece if frame is None else replace(piece, frame=frame), row, rank)
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"In {piece.name}: {error}") from error
    if frame is None:
        return results, seen
    hashes = pd.util.hash_pandas_object(frame[visit.hashed], index=False).to_numpy()
    return results, seen._replace(hashes=(int(hashes.sum()), int(hashes.cumsum().sum())))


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
