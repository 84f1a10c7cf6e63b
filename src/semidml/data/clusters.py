"""Cluster ids across the two tables."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import permutations
from numbers import Real

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Vector
from semidml.data.columns import as_ids
from semidml.data.values import Levels
from semidml.exceptions import warn


@dataclass(frozen=True)
class IdColumn:
    """Reads one column of ids in any table. ``known`` has those of ``data``, if they are numbers or dates."""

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
        are_known = len(ids) and not (ids.dtype == object and any(isinstance(each, str) for each in ids))
        return cls(name, role, Levels(f"{role} {name!r}", ids.tolist()) if are_known else None, is_text)

    def stacked(self, frames: list[pd.DataFrame]) -> Vector:
        """Return each row's id, or None. A frame may lack the column."""
        parts = []
        for frame in frames:
            places, ids = as_ids(frame.get(self.name, pd.Series(np.nan, frame.index)), self.role, self.known)
            parts.append(np.concatenate([ids.to_numpy(object), np.array([None])])[places])
        return np.concatenate(parts)

    def is_given(self, batch: pd.DataFrame) -> Mask:
        """Tell which rows have an id."""
        return as_ids(batch[self.name], self.role, self.known)[0] >= 0

    def __call__(self, batch: pd.DataFrame) -> tuple[Index, pd.Index]:
        """Return each streamed row's place among its batch's ids, and those."""
        places, ids = as_ids(batch[self.name], self.role, self.known)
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
    def of(cls, column: IdColumn, in_study: list[pd.Index], outside: list[pd.Index]) -> "ClusterCodes":
        """Collect the ids that rows in the study have, and those that rows of weight 0 have."""
        inside = in_study[0].append(in_study[1:]).unique()
        ids = inside.append(outside).unique()
        if ids.dtype != object or all(isinstance(each, Real) for each in ids):
            ids = ids.sort_values()
        else:
            _warn_if_spelled_twice(column, ids)
            ids = ids[np.argsort([_text(each) for each in ids], kind="stable")]
        return cls(column, ids, inside.get_indexer(ids) >= 0)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, ClusterCodes)
            and self.ids.equals(other.ids)
            and bool((self.in_study == other.in_study).all())
        )

    @property
    def labels(self) -> Vector:
        """The ids as DoubleML takes them: all numbers, or all text."""
        are_numbers = not self.column.is_text and all(isinstance(each, Real) for each in self.ids)
        return np.array(self.ids.tolist() if are_numbers else list(map(_text, self.ids)))

    def __call__(self, batch: pd.DataFrame) -> Index:
        """Return the codes of a streamed batch."""
        places, ids = self.column(batch)
        return self.ids.get_indexer(ids)[places]


def _text(cluster_id: Hashable) -> str:
    """Write an id, which in a survey is a tuple of the stratum and the unit."""
    return " / ".join(map(str, cluster_id)) if isinstance(cluster_id, tuple) else str(cluster_id)


def _warn_if_spelled_twice(column: IdColumn, ids: pd.Index) -> None:
    """Catch ids that one table holds as numbers and the other as padded text."""
    padded = [each for each in ids if isinstance(each, str) and each.isdecimal()]
    if twice := next((each for each in sorted(padded) if int(each) in ids), None):
        warn(
            f"{column.role} {column.name!r} has ids such as {[str(int(twice)), twice]}, which count apart. "
            "If they are one, code them alike."
        )


def as_index(ids: Vector | list[Hashable]) -> pd.Index:
    """Return some ids as an index, which finds each by its value."""
    return pd.Index(ids, dtype=object, tupleize_cols=False)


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
            are_numbers = all(isinstance(each, Real) for each in given)
            first = given.max() + 1 if are_numbers else 0
            ids[rows] = [first + number if are_numbers else f"<unlabeled {number}>" for number in range(len(rows))]
    if len(columns) == 2:
        _warn_if_nested(
            pd.DataFrame(
                {column.name: pd.factorize(ids[in_study])[0] for column, ids in zip(columns, stacks, strict=True)}
            )
        )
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
