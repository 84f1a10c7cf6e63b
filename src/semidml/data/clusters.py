"""Cluster ids across the two frames."""

from collections.abc import Hashable
from itertools import permutations

import numpy as np
import pandas as pd

from semidml._typing import Mask, Matrix, Vector
from semidml.data.frames import holds_numbers
from semidml.exceptions import warn


def read_clusters(frames: list[pd.DataFrame], names: list[Hashable], seen: Mask) -> Matrix:
    """Return the ids of all rows, a column per variable. An unlabeled row with none stands alone."""
    if len(names) > 2:
        raise ValueError(f"cluster_cols names {len(names)} columns. Give one, or two for two-way clustering.")
    columns = []
    for name in names:
        parts = [f[name].to_numpy(object) if name in f else np.full(len(f), None) for f in frames]
        ids = pd.Series(np.concatenate(parts), dtype=object)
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
                f"overstates the standard error here. Pass cluster_cols={outer!r} alone."
            )
            return
