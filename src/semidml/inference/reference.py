"""The reference distribution of (estimate - truth) / standard error: Student's t, with unequal tails for skewness.

Levels are passed around as normal quantiles z, so that the same z gives every line of a table its own limits.

References
----------
Johnson's (1978) modified t, which has the same Cornish-Fisher term for the skewness of a studentized mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from semidml._typing import Mask, Matrix, Vector

#: Corrections are dropped if they would move no 95% limit by more standard errors than this, and if they would change
#: the length by less than that share.
_NEGLIGIBLE_MOVE, _NEGLIGIBLE_LENGTH = 0.15, 0.02
_NEGLIGIBLE_ERROR = 0.01  # a standard error that would change by a smaller share stays the plain one
#: The expansion holds for a mild skewness and a usual level. Beyond these, the short side is shortened no further.
_MOST_SHORTENING, _LARGEST_SHORTENED_Z = 0.3, 3.0
_LARGEST_Z = 37.0  # beyond it a p-value underflows
_HALVINGS = 55  # of a bracket, which leave only rounding


def quantile(level: float) -> float:
    """Return the normal quantile z of a two-sided confidence level."""
    return float(ndtri((1 + level) / 2))


def two_sided(z: Vector | float) -> Vector:
    """Return the p-value of a normal statistic."""
    return 2 * ndtr(-np.abs(z))


def student_quantile(z: Vector | float, df: Vector | float) -> Vector:
    """Return the quantile of Student's t that has the same tail as the normal quantile z."""
    is_finite = np.isfinite(df)
    return np.where(is_finite, -stdtrit(np.where(is_finite, df, 1.0), ndtr(-np.asarray(z))), z)


def _normal_quantile(t: Vector, df: Vector) -> Vector:
    is_finite = np.isfinite(df)
    return np.where(is_finite, np.minimum(-ndtri(stdtr(np.where(is_finite, df, 1.0), -t)), _LARGEST_Z), t)


def _reach(t: Vector, z: Vector | float, skewness: Vector) -> Vector:
    """Return how many standard errors a limit lies from the estimate, given Student's quantile and the normal one."""
    longer = np.maximum(skewness, 0) * (2 * z**2 + 1) / 6
    shorter = np.clip(-skewness, 0, _MOST_SHORTENING) * np.clip(z, 0, _LARGEST_SHORTENED_Z) / 3
    return t / (1 + shorter) + longer


@dataclass(frozen=True)
class Student:
    """The reference distributions of some estimates. With infinite ``df`` and no skewness, they are normal.

    An estimate that is skewed to the right is usually too low, so its upper limit is the long one. With the skewness k,
    the long side is t + k (2 z^2 + 1) / 6 standard errors. The short side is t / (1 + k z / 3), which has the same
    term in z^2 and, unlike the expansion itself, grows with the level.
    """

    se: Vector
    df: Vector
    #: For each estimate, the skewness to the left that its lower limit allows for, and to the right for its upper one.
    skewness: Matrix

    @classmethod
    def normal(cls, se: Vector) -> "Student":
        """Return the normal distribution."""
        return cls(se, np.full(len(se), np.inf), np.zeros((len(se), 2)))

    @classmethod
    def joined(cls, parts: Sequence["Student"]) -> "Student":
        """Return those of several sets of estimates, end to end."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def is_normal(self) -> Mask:
        """Tell which estimates have it."""
        return np.isinf(self.df) & ~self.skewness.any(axis=1)

    def reach(self, z: float) -> Matrix:
        """Return the distance from each estimate to its lower and its upper limit."""
        return self.se[:, None] * _reach(student_quantile(z, self.df)[:, None], z, self.skewness)

    def normal_score(self, distance: Vector) -> Vector:
        """Return the signed z at which a limit reaches a null value. ``distance`` is the estimate less that value."""
        size = np.abs(distance) / np.where(self.se > 0, self.se, np.nan)
        skewness = np.where(distance > 0, self.skewness[:, 0], self.skewness[:, 1])
        low, high = size * (skewness == 0), np.where(skewness < 0, 2 * size, size)
        for _ in range(_HALVINGS if skewness.any() else 0):
            t = (low + high) / 2
            is_short = _reach(t, _normal_quantile(t, self.df), skewness) < size
            low, high = np.where(is_short, t, low), np.where(is_short, high, t)
        return np.sign(distance) * _normal_quantile(low, self.df)

    def unless_negligible(self, plain_se: Vector) -> "Student":
        """Return the normal distribution, with the plain standard error, where this one hardly differs from it.

        To first order, skewness moves both limits the same way. So it counts toward the move, and not the length.
        """
        z = quantile(0.95)
        moves = np.abs(self.reach(z) - z * plain_se[:, None]).max(axis=1)
        lengthening = np.abs(replace(self, skewness=0 * self.skewness).reach(z)[:, 0] - z * plain_se)
        matters = (moves > _NEGLIGIBLE_MOVE * plain_se) | (lengthening > _NEGLIGIBLE_LENGTH * z * plain_se)
        changes_error = matters & (np.abs(self.se - plain_se) > _NEGLIGIBLE_ERROR * plain_se)
        return Student(
            np.where(changes_error, self.se, plain_se),
            np.where(matters, self.df, np.inf),
            self.skewness * matters[:, None],
        )
