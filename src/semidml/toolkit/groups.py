"""Sums and tests over the groups of some rows."""

import numpy as np

from semidml._typing import Index, Vector


def is_nested(inner: Index | Vector, outer: Index | Vector) -> bool:
    """Tell whether the rows that share a value of ``inner`` always share one of ``outer``."""
    return len(np.unique([inner, outer], axis=1).T) == len(np.unique(inner))


def pair_totals(group: Index, left: Vector, right: Vector) -> Vector:
    """Return, for each group, the sum of left_i right_j over its pairs of rows i != j."""
    return np.bincount(group, left) * np.bincount(group, right) - np.bincount(group, left * right)
