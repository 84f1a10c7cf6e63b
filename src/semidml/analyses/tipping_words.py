"""A tipping-point analysis in sentences."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.display.numbers import like, with_interval
from semidml.display.prose import listed

_WHOLE = 1 - 1e-6  # a share, or a ratio, that is 1 but for rounding


@dataclass(frozen=True)
class Wording:
    """``arms`` are what the shifted arms are called, the reference first."""

    fit: FitResult
    names: Names
    arms: tuple[str, ...]
    level: float

    def estimate(self, line: pd.Series) -> str:
        """State the result with no shift."""
        subject = self.names.summary
        if len(self.arms) > 1:
            subject = f"{self.names.of_measure('difference')}, {self.arms[1]} minus {self.arms[0]},"
        return f"The {subject} is " + with_interval(line, f"{{}} ({100 * self.level:g}% CI {{}} to {{}}).")

    def supposition(self, shares: pd.Series, *, shifts_unlabeled: bool) -> str:
        """Say whose outcomes are shifted, from whose, and how many they are."""
        beta = self.fit.target.beta
        if shifts_unlabeled and beta == 0:
            return (
                "Suppose that outcomes in the target differ from those of people in the study with the same covariates."
            )
        who = "all people with no outcome" if shifts_unlabeled and beta < 1 else "the study's people with no outcome"
        alike = listed(list(self.fit.study.observed.given))
        parts = listed(
            [
                f"{share:.0%} with {arm}" if share > 0.1 else f"{share:.1%} with {arm}"
                for arm, share in zip(self.arms, shares, strict=True)
            ][::-1]
        )
        return (
            f"Suppose that {who} differ from those with the same {alike} who have one. Once weighted to stand for "
            f"{self.names.people}, they would be {parts}."
        )

    def tipping(self, line: pd.Series, points: Vector, nearest: int, null: float) -> Iterator[str]:
        """Say which shift changes the conclusion, and to what."""
        shift = points[nearest]
        if np.isnan(shift):
            yield "With no value to compare it with, there is no conclusion to change."
            return
        holds_null = line.iloc[-2] <= null <= line.iloc[-1]
        is_pair = len(self.arms) > 1
        if np.isinf(shift):
            yield (
                f"No shift{' in a single arm' if is_pair else ''} makes the confidence interval "
                f"{'exclude' if holds_null else 'include'} {null:g}."
            )
        else:
            rises = (shift > 0) == (nearest == len(self.arms) - 1)
            change = f"lie {'above' if rises else 'below'}" if holds_null else "include"
            where = f" with {self.arms[nearest]}, and unchanged with {self.arms[1 - nearest]}" if is_pair else ""
            yield f"The confidence interval would {change} {null:g} if {self._change(shift)}{where}."
            yield from self._yardstick(shift)
        if is_pair and abs(both := points[-1]) < abs(shift) * _WHOLE:
            scale = " in the log odds" if self.names.is_risk else self.names.unit
            yield (
                f"Shifts of {_rounded(both)}{scale} in opposite directions in the two arms would change the conclusion."
            )

    def _change(self, shift: float) -> str:
        direction = "higher" if shift > 0 else "lower"
        if not self.names.is_risk:
            return f"their mean outcome were {direction} by {_rounded(shift)}{self.names.unit}"
        ratio = np.exp(shift)
        size = f"{_rounded(ratio)} times as high" if ratio >= 2 else f"{_rounded(100 * (ratio - 1))}% {direction}"
        return f"their odds of {self.names.outcome} were {size}"

    def _yardstick(self, shift: float) -> Iterator[str]:
        if self.names.is_risk:
            yield f"That is a shift of {'-' if shift < 0 else ''}{_rounded(shift)} in the log odds."
        elif spread := self.fit.study.outcome.spread(self.fit.table.seen):
            yield f"That is {_rounded(shift / spread)} standard deviations of the observed outcomes."


def _rounded(value: float) -> str:
    """Write a size with two digits."""
    return like(abs(value), abs(value))
