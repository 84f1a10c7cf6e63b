"""Cluster ids across the two tables."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import permutations
from numbers import Real

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Vector
from semidml.data.columns import as_ids, as_index, recoded
from semidml.data.io.stream import Stream
from semidml.data.values import Levels
from semidml.findings import warn


@dataclass(frozen=True)
class IdColumn:
    """Reads one column of ids in any table. ``known`` has those of ``data``, if they are numbers or dates.

    Another table may then write them in its own way: 7 for "007", or a date with the day first.
    """

    name: Hashable
    role: str
    known: Levels | None
    #: Whether ``data`` holds them as text.
    is_text: bool

    @classmethod
    def of(cls, data: pd.DataFrame, name: Hashable, role: str) -> "IdColumn":
        """Learn their kind from the rows of ``data``."""
        column = data.get(name, pd.Series(name=name))
        ids = as_ids(column, role)[1]
        is_text = pd.api.types.infer_dtype(column.dropna().head(1).tolist()) in ("string", "bytes")
        has_words = ids.dtype == object and any(
            isinstance(cluster_id, str) and not cluster_id.isdecimal() for cluster_id in ids
        )
        known = None if has_words or ids.empty else Levels(f"{role} {name!r}", ids.tolist())
        return cls(name, role, known, is_text)

    def _read(self, column: pd.Series) -> tuple[Index, pd.Index]:
        places, ids = as_ids(column, self.role)
        if self.known is None or (ids.dtype.kind in "iu" and not self.is_text):
            return places, ids
        places, meant = recoded(places, list(map(self.known, ids.tolist())))
        return places, as_index(meant)

    def stacked(self, frames: list[pd.DataFrame]) -> Vector:
        """Return each row's id, or None. A frame may lack the column."""
        parts = []
        for frame in frames:
            places, ids = self._read(frame.get(self.name, pd.Series(np.nan, frame.index)))
            _warn_if_spelled_twice(self, ids)
            parts.append(np.concatenate([ids.to_numpy(object), np.array([None])])[places])
        return np.concatenate(parts)

    @property
    def parts(self) -> list["IdColumn"]:
        """The columns that make up an id."""
        return [self]

    def of_batch(self, batch: pd.DataFrame, in_study: Mask, start: int) -> tuple[pd.Index, pd.Index]:
        """Return the ids of some streamed rows in the study, and of the others. Those need not have any."""
        outside = batch[~in_study]
        has_ids = np.all([column._read(outside[column.name])[0] >= 0 for column in self.parts], axis=0)
        return self(batch[in_study])[1], self(outside[has_ids])[1]

    def __call__(self, batch: pd.DataFrame) -> tuple[Index, pd.Index]:
        """Return each streamed row's place among its batch's ids, and those."""
        places, ids = self._read(batch[self.name])
        if missing := np.count_nonzero(places < 0):
            raise ValueError(f"{self.role} {self.name!r} is missing on {missing} rows. Streamed rows all need an id.")
        return places, ids


@dataclass(frozen=True, eq=False)
class ClusterCodes:
    """Every id of one cluster variable, streamed ones too, in sorted order. An id's code is its place."""

    column: IdColumn
    ids: pd.Index
    #: Which of the clusters have a row in the study.
    in_study: Mask

    @classmethod
    def of(cls, column: IdColumn, ids: Vector, in_study: Mask, stream: Stream | None) -> "ClusterCodes":
        """Collect the ``ids`` of the rows in memory and, in the stream's first pass, those of any others."""
        found = [(as_index(pd.unique(ids[in_study])), as_index(pd.unique(ids[~in_study])))]
        if stream is not None:
            found += stream.first_pass(column.of_batch, [part.name for part in column.parts])
        inside = found[0][0].append([own for own, _ in found[1:] if len(own)]).unique()
        every = inside.append([outside for _, outside in found if len(outside)]).unique()
        if every.dtype.kind in "iuf":
            every = every.sort_values()
        else:
            _warn_if_spelled_twice(column, every)
            every = every[np.argsort(list(map(_text, every.tolist())), kind="stable")]
        return cls(column, every, inside.get_indexer(every) >= 0)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ClusterCodes)
            and self.ids.equals(other.ids)
            and bool((self.in_study == other.in_study).all())
        )

    @property
    def labels(self) -> Vector:
        """The ids as DoubleML takes them: all numbers, or all text."""
        are_numbers = self.ids.dtype.kind in "iuf" and not self.column.is_text
        return self.ids.to_numpy() if are_numbers else np.array(list(map(_text, self.ids)))

    def __call__(self, batch: pd.DataFrame) -> Index:
        """Return the codes of a streamed batch."""
        places, ids = self.column(batch)
        return self.ids.get_indexer(ids)[places]


def _text(cluster_id: Hashable) -> str:
    """Write an id, which in a survey is a tuple of the stratum and the unit."""
    return " / ".join(map(str, cluster_id)) if isinstance(cluster_id, tuple) else str(cluster_id)


def _warn_if_spelled_twice(column: IdColumn, ids: pd.Index) -> None:
    """Catch a number that is among the ids both with and without leading zeros."""
    padded = [cluster_id for cluster_id in ids.tolist() if isinstance(cluster_id, str) and cluster_id.isdecimal()]
    if twice := next((cluster_id for cluster_id in sorted(padded) if int(cluster_id) in ids), None):
        warn(
            f"{column.role} {column.name!r} has ids such as {[str(int(twice)), twice]}, which count apart. "
            "If they are one, code them alike."
        )


def read_clusters(frames: list[pd.DataFrame], columns: list[IdColumn], seen: Mask, in_study: Mask) -> list[Vector]:
    """Return each variable's ids on the rows in memory. A row with none stands alone, unless it is labeled."""
    if len(columns) > 2:
        raise ValueError(f"cluster_cols names {len(columns)} columns. Give one, or two for two-way clustering.")
    stacks = [column.stacked(frames) for column in columns]
    for column, ids in zip(columns, stacks, strict=True):
        absent = pd.isna(ids)
        count = np.count_nonzero(absent & in_study)
        if (absent & seen).any() or (count and len(columns) > 1):
            raise ValueError(
                f"Cluster column {column.name!r} is missing on {count} rows. Every labeled row needs an id, "
                "and with two cluster variables every unlabeled row too."
            )
        if count:
            warn(f"{count} unlabeled rows have no {column.name!r}, so each counts as a cluster of its own.")
        if absent.any():
            rows = np.append(np.flatnonzero(absent & in_study), np.flatnonzero(absent & ~in_study))
            given = pd.unique(ids[~absent])
            are_numbers = all(isinstance(column, Real) for column in given)
            first = given.max() + 1 if are_numbers else 0
            ids[rows] = [first + number if are_numbers else f"<unlabeled {number}>" for number in range(len(rows))]
    if len(columns) == 2:
        codes = [pd.factorize(ids[in_study])[0] for ids in stacks]
        _warn_if_nested(pd.DataFrame(np.transpose(codes), columns=[column.name for column in columns]))
    return stacks


def _warn_if_nested(ids: pd.DataFrame) -> None:
    for inner, outer in permutations(ids):
        if (ids.groupby(inner)[outer].transform("nunique") == 1).mean() > 0.9:
            warn(
                f"Cluster column {inner!r} is nested in {outer!r}. Two-way clustering is for crossed ids, and "
                f"overstates the standard error here. Pass cluster_cols={outer!r} alone, and leave {inner!r} out of "
                "x_cols."
            )
            return
