"""Cluster ids across the two frames."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.frames import holds_numbers
from semidml.data.stream import Stream
from semidml.exceptions import warn


@dataclass(frozen=True)
class ClusterCodes:
    """Every id of one cluster variable, streamed ones too, in sorted order. An id's code is its place."""

    name: Hashable
    ids: Vector

    def completed(self, stream: Stream | None) -> "ClusterCodes":
        """From the ids of the rows in memory, collect the distinct ones and, in a pass of its own, the others'."""
        own = replace(self, ids=np.unique(self.ids))
        found = [] if stream is None else stream.map(partial(_ids_of, own), "Listing clusters")
        every = np.unique(np.concatenate([own.ids, *(each for batches in found for each in batches)]))
        _warn_if_spelled_twice(self.name, every)
        return replace(self, ids=every)

    def read(self, batch: pd.DataFrame) -> tuple[Index, Vector]:
        """Return each streamed row's place among the batch's distinct ids, and those in the form that memory has."""
        places, distinct = pd.factorize(batch[self.name])
        if missing := np.count_nonzero(places < 0):
            raise ValueError(
                f"Cluster column {self.name!r} is missing on {missing} rows. Streamed rows all need an id."
            )
        ids = pd.Series(np.asarray(distinct, dtype=object), dtype=object)
        if self.ids.dtype.kind == "U":
            return places, ids.to_numpy(str)
        try:
            return places, pd.to_numeric(ids).to_numpy()
        except ValueError as error:
            raise ValueError(
                f"Cluster column {self.name!r} holds numbers in data and text here ({error}). Code it alike."
            ) from error

    def __call__(self, batch: pd.DataFrame) -> Index:
        """Return the codes of a streamed batch."""
        places, ids = self.read(batch)
        return np.searchsorted(self.ids, ids)[places]


def _warn_if_spelled_twice(name: Hashable, ids: Vector) -> None:
    """Catch ids that one table holds as numbers and the other as padded text."""
    if ids.dtype.kind != "U":
        return
    ids = ids[np.strings.str_len(ids) < 16]  # longer ones lose digits as numbers
    numbers = pd.to_numeric(pd.Series(ids), errors="coerce").dropna()
    if (twice := numbers[numbers.duplicated()]).size:
        spellings = ids[numbers.index[numbers == twice.iloc[0]]].tolist()
        warn(
            f"Cluster column {name!r} has ids such as {spellings}, which count apart. If they are one, code them alike."
        )


def _ids_of(codes: ClusterCodes, batch: pd.DataFrame, start: int) -> Vector:
    return codes.read(batch)[1]


def stacked(frames: list[pd.DataFrame], name: Hashable) -> pd.Series:
    """Return a column of ids over all frames. It is missing in those that lack it."""
    parts = [frame[name].to_numpy(object) if name in frame else np.full(len(frame), None) for frame in frames]
    return pd.Series(np.concatenate(parts), dtype=object, name=name)


def read_clusters(frames: list[pd.DataFrame], names: list[Hashable], seen: Mask) -> Matrix:
    """Return the ids of all rows, a column per variable. An unlabeled row with none stands alone."""
    if len(names) > 2:
        raise ValueError(f"cluster_cols names {len(names)} columns. Give one, or two for two-way clustering.")
    columns = []
    for name in names:
        ids = stacked(frames, name)
        absent = ids.isna().to_numpy()
        if (absent & seen).any() or (absent.any() and len(names) > 1):
            raise ValueError(
                f"Cluster column {name!r} is missing on {absent.sum()} rows. Every labeled row needs an id, "
                "and with two cluster variables every unlabeled row too."
            )
        own = np.arange(absent.sum())
        if len(own):
            warn(f"{len(own)} unlabeled rows have no {name!r}, so each counts as a cluster of its own.")
        if holds_numbers(ids):
            ids[absent] = ids[~absent].max() + 1 + own
            columns.append(pd.to_numeric(ids).to_numpy())
        else:
            ids[absent] = [f"<unlabeled {number}>" for number in own]
            columns.append(ids.to_numpy(str))
    if len(columns) == 2:
        _warn_if_nested(dict(zip(names, columns, strict=True)))
    return np.column_stack(columns)


def _warn_if_nested(columns: dict[Hashable, Vector]) -> None:
    ids = pd.DataFrame(columns)
    for inner, outer in permutations(columns):
        if (ids.groupby(inner)[outer].transform("nunique") == 1).mean() > 0.9:
            warn(
                f"Cluster column {inner!r} is nested in {outer!r}. Two-way clustering is for crossed ids, and "
                f"overstates the standard error here. Pass cluster_cols={outer!r} alone, and leave {inner!r} out of "
                "x_cols."
            )
            return
