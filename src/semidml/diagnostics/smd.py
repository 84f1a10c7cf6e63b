"""Standardized mean differences (SMDs), as the baseline table and the diagnostics both give them.

Between two arms the denominator is the root of their mean variance. Between an arm and the target it is the target's
standard deviation. Before and after weighting share one denominator, so that only a change in the means shows.

References
----------
Austin (2009), Balance diagnostics for comparing the distribution of baseline covariates between treatment groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from semidml._typing import Mask, Matrix, Vector

_ROUNDING = 1e-9


def weighted_sums(x: Matrix, weights: Vector) -> Matrix:
    """Return the sums of w, w x, w x^2 and w^2 over each column's known values. Those of several blocks add up."""
    known = ~np.isnan(x)
    values = np.nan_to_num(x)
    return np.array([weights @ known, weights @ values, weights @ values**2, weights**2 @ known])


@dataclass(frozen=True)
class Description:
    """Some columns' weighted means and standard deviations in one group."""

    mean: Vector
    sd: Vector

    @classmethod
    def of_sums(cls, sums: Matrix, is_share: Mask) -> "Description":
        """Take ``weighted_sums``. A share has the variance p (1 - p), and any other column the unbiased one."""
        total, first, second, squared_weights = sums
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = first / total
            variance = np.maximum(second / total - mean**2, 0)
            unbiased = variance / np.maximum(1 - squared_weights / total**2, 0)
        return cls(mean, np.sqrt(np.where(is_share, variance, unbiased)))

    @classmethod
    def of(cls, x: Matrix, weights: Vector, is_share: Mask) -> "Description":
        """Describe some rows."""
        return cls.of_sums(weighted_sums(x, weights), is_share)


def _standardized(difference: Vector, sd: Vector) -> Vector:
    """Divide the two. Where nothing varies, a difference of 0 stays 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(difference) <= _ROUNDING * np.abs(sd), 0.0, difference / sd)


def _pooled_sd(one: Description, other: Description) -> Vector:
    return np.sqrt((one.sd**2 + other.sd**2) / 2)


def between_arms(means: Sequence[Vector], unweighted: Sequence[Description]) -> list[Vector]:
    """Return the SMDs of each pair of arms, the later less the earlier."""
    return [
        _standardized(means[later] - means[earlier], _pooled_sd(unweighted[earlier], unweighted[later]))
        for earlier, later in combinations(range(len(means)), 2)
    ]


def to_target(mean: Vector, target: Description, arms: Sequence[Description]) -> Vector:
    """Return the SMDs of an arm's means. A column that is constant in the target is measured by the arms' spread."""
    in_arms = np.max([_pooled_sd(*pair) for pair in combinations(arms, 2)] or [arms[0].sd], axis=0)
    return _standardized(mean - target.mean, np.where(target.sd > _ROUNDING * in_arms, target.sd, in_arms))


def largest(smds: Sequence[Vector]) -> Vector:
    """Return, for each column, the SMD that is furthest from 0."""
    table = np.array(smds)
    return np.take_along_axis(table, np.nan_to_num(np.abs(table), nan=-1).argmax(axis=0)[None], axis=0)[0]
