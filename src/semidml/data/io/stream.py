"""Unlabeled rows that stay on disk or on a cluster, and are visited batch by batch."""

import importlib.util
import os
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask
from semidml.data.encoding import Encoder
from semidml.data.frames import as_frame, require_columns
from semidml.data.io.folders import file_stamps, live_files
from semidml.data.io.parquet import open_parquet
from semidml.data.io.passes import Pass, Tally, compute
from semidml.data.io.scanning import open_csv
from semidml.data.io.textfile import is_delimited, refuse_unused_encoding
from semidml.data.io.wanted import Wanted
from semidml.findings import hold_warnings, warn

#: Called with a batch of the study's rows, and the number of such streamed rows before it.
Job = Callable[[pd.DataFrame, int], Any]

_BATCH_VALUES = 2_500_000
_ROWS_CHANGED = (
    "The rows of unlabeled have changed since they were first read. Keep the data fixed, and build the Dask DataFrame "
    "and the data object anew."
)


def is_streamed(source: Any) -> bool:
    """Tell a path or a Dask DataFrame from a frame in memory."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "to_delayed")


def open_stream(source: Any, wanted: Wanted, encoding: str) -> "Stream":
    """Return the stream of a path or a Dask DataFrame. Its ``first_pass`` must come before any other."""
    if not all(importlib.util.find_spec(name) for name in ("dask", "pyarrow")):
        raise ImportError("unlabeled= as a path needs dask and pyarrow. Install semidml's 'dask' extra.")
    if hasattr(source, "to_delayed"):
        return DaskStream(source, wanted, encoding)
    return FileStream(Path(source).expanduser().resolve(), wanted, encoding)


def chosen_rows(batch: pd.DataFrame, start: int, chosen: Index) -> pd.DataFrame:
    """Return the rows of a batch whose numbers are among some ascending ones."""
    return batch.take(chosen[slice(*np.searchsorted(chosen, [start, start + len(batch)]))] - start)


class Stream:
    """Some ``pieces`` in a fixed order, and the ``tallies`` of their rows that every later pass must match.

    A piece has a ``name`` for messages, ``n_rows``, the ``constants`` that its folders give, and ``read``.
    """

    def __init__(self, source: Any, wanted: Wanted, encoding: str, pieces: list[Any], hashed: list[Hashable]) -> None:
        self.source, self.wanted, self.encoding, self.pieces, self.hashed = source, wanted, encoding, pieces, hashed
        self.tallies = [Tally(piece.n_rows, piece.n_rows, piece.n_rows) for piece in pieces]

    @property
    def total(self) -> Tally:
        """The tally of all pieces."""
        return _total(self.tallies)

    @property
    def is_stale(self) -> bool:
        """Whether a fit must open the source anew."""
        return bool(self._changed_files())

    def _tasks(self) -> list[Any]:
        """Return a Dask task that gives each piece."""
        raise NotImplementedError

    def _changed_files(self) -> list[Path]:
        """Return the files that were added, removed or written again."""
        return []

    def _refuse_changed_files(self) -> None:
        if changed := self._changed_files():
            raise ValueError(
                f"{changed[0]} has changed since it was first read. Call fit() again, which reads the files anew."
            )

    def _run(self, job: Any, columns: list[Hashable], description: str) -> tuple[list[list[Any]], list[Tally]]:
        self._refuse_changed_files()
        batch_rows = max(_BATCH_VALUES // self.wanted.width, 1000)
        return Pass(job, columns, self.wanted.weights, self.hashed, batch_rows).run(
            self._tasks(), self.tallies, description
        )

    def first_pass(self, job: Callable[[pd.DataFrame, Mask, int], Any] | None = None, columns: Any = ()) -> list[Any]:
        """Count the rows and their weights, unless that is known. Any ``job`` gets rows of weight 0 too."""
        if job is None and self.wanted.weights is None and not self.hashed:
            return []
        columns = [name for name in (self.wanted.weights, *columns) if name is not None]
        partitions, self.tallies = self._run(job or (lambda *_: None), columns, "Counting rows")
        return [result for results in partitions for result in results]

    def map(self, job: Job, description: str, *, with_optional: bool = False) -> list[list[Any]]:
        """Run ``job`` on the study's rows, where each piece lies. Return each piece's results, in order."""
        columns = [*self.wanted.columns, *(self.wanted.optional if with_optional else ())]
        partitions, tallies = self._run(partial(_on_study_rows, job), columns, description)
        sizes, expected = ([(source.n_rows, source.n_in_study) for source in own] for own in (tallies, self.tallies))
        if sizes != expected or _total(tallies).content != self.total.content:
            raise ValueError(_ROWS_CHANGED)
        if [tally.order for tally in tallies] != [tally.order for tally in self.tallies]:
            warn(
                "The order of the rows of unlabeled changed between two passes, as after a Dask shuffle or merge. "
                "Folds follow the order, so the result cannot be repeated. Write the frame to Parquet, or persist() it."
            )
        return [[result for results in batches for result in results] for batches in partitions]

    def with_columns(self, encoder: Encoder, labeled: pd.DataFrame) -> "Stream":
        """Open the same rows with further columns, which have this ``encoder`` and these ``labeled`` values."""
        self._refuse_changed_files()
        with hold_warnings():  # the lines that are left out were named when the data was built
            wider = open_stream(self.source, self.wanted.joined(Wanted.of(encoder, labeled)), self.encoding)
        wider.hashed = self.hashed
        wider.first_pass()
        if wider.total.content != self.total.content:
            raise ValueError(_ROWS_CHANGED)
        if wider.total.n_rows != self.total.n_rows:
            raise ValueError(
                f"With the columns {encoder.columns}, unlabeled has {wider.total.n_rows} rows in place of "
                f"{self.total.n_rows}. Add them to x_cols, and fit again."
            )
        return wider


def _on_study_rows(job: Job, batch: pd.DataFrame, in_study: Mask, start: int) -> list[Any]:
    return [job(batch if in_study.all() else batch[in_study], start)] if in_study.any() else []


def _total(tallies: list[Tally]) -> Tally:
    n_rows, n_in_study, weight, content, _ = map(sum, zip(*tallies, strict=True))
    return Tally(n_rows, n_in_study, weight, content % 2**64)


class FileStream(Stream):
    """A file or a folder. The files' stamps show any change."""

    def __init__(self, root: Path, wanted: Wanted, encoding: str) -> None:
        import dask

        paths = live_files(root)
        self.stamps = file_stamps(paths)
        if not (texts := [path for path in paths if is_delimited(path)]):
            refuse_unused_encoding(encoding)
        tasks = [dask.delayed(partial(open_csv, root, path, wanted, encoding))() for path in texts]
        opened = dict(zip(texts, compute(tasks, "Counting rows") if tasks else [], strict=True))
        if noted := [piece for piece in opened.values() if piece.notes]:
            others = f" So were such lines of {len(noted) - 1} more files." if len(noted) > 1 else ""
            warn(
                f"In {noted[0].name}, these were left out: {'; '.join(noted[0].notes)}.{others} "
                "Delete them, or pass a DataFrame if they are people."
            )
        pieces: list[Any] = []
        for path in paths:
            pieces += [opened[path]] if path in opened else open_parquet(root, path, wanted)
        if not any(piece.n_rows for piece in pieces):
            raise ValueError(f"unlabeled={str(root)!r} holds no rows. Check the file.")
        super().__init__(root, wanted, encoding, pieces, hashed=[])

    def _changed_files(self) -> list[Path]:
        with hold_warnings():  # they were given when the files were opened
            stamps = file_stamps(live_files(self.source))
        return sorted({path for path, _ in stamps.items() ^ self.stamps.items()})

    def _tasks(self) -> list[Any]:
        import dask

        return [dask.delayed(piece, traverse=False) for piece in self.pieces]


@dataclass(frozen=True)
class _DaskPiece:
    name: str
    frame: Any
    n_rows: int = 0
    constants: dict[Hashable, Any] = field(default_factory=dict)

    def read(self, columns: list[Hashable], batch_rows: int) -> Iterator[pd.DataFrame]:
        frame = as_frame(self.frame, "unlabeled").filter(columns)
        return (frame.iloc[start : start + batch_rows] for start in range(0, len(frame), batch_rows))


class DaskStream(Stream):
    """A Dask DataFrame. Only a hash of its rows shows a change, so every pass takes one.

    It is never opened anew: Dask keeps the list of its files and their sizes, and would read only a part of new ones.
    """

    def __init__(self, frame: Any, wanted: Wanted, encoding: str) -> None:
        refuse_unused_encoding(encoding)
        require_columns(frame, wanted.columns, "unlabeled", "Both samples need every column that is used.")
        parts = frame[[name for name in (*wanted.columns, *wanted.optional) if name in frame]].to_delayed()
        pieces = [_DaskPiece(f"partition {number} of unlabeled", part) for number, part in enumerate(parts)]
        super().__init__(frame, wanted, encoding, pieces, hashed=list(wanted.columns))

    def _tasks(self) -> list[Any]:
        import dask

        return [dask.delayed(_DaskPiece)(piece.name, piece.frame) for piece in self.pieces]
