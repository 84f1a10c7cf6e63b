"""A tipping-point analysis in sentences."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.analyses.departures import Departure, two_digits
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.display.numbers import with_limits

_WHOLE = 1 - 1e-6  # a ratio that is 1 but for rounding


@dataclass(frozen=True)
class Wording:
    """``arms`` are what the shifted arms are called, the reference first."""

    fit: FitResult
    names: Names
    departure: Departure
    arms: tuple[str, ...]

    def estimate(self, line: pd.Series, terms: list[str], level: float) -> str:
        """State the result with no shift. It is the last of the ``terms``, less any first."""
        subject = self.names.summary
        if len(terms) > 1:
            base, arm = terms
            subject = f"{self.names.of_measure('difference')}, {arm} minus {base},"
        return f"The {subject} is {with_limits(line, level)}."

    def tipping(self, line: pd.Series, points: Vector, nearest: int, null: float, *, rises: bool) -> Iterator[str]:
        """Say which shift changes the conclusion, and to what. ``rises`` tells whether it raises the estimate."""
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
            change = f"lie {'above' if rises else 'below'}" if holds_null else "include"
            where = f" with {self.arms[nearest]}, and unchanged with {self.arms[1 - nearest]}" if is_pair else ""
            cause = self.departure.change(self.names, shift)
            yield f"The confidence interval would {change} {null:g} if {cause}{where}."
            yield from self.departure.yardstick(self.fit, self.names, shift)
        if is_pair and abs(both := points[-1]) < abs(shift) * _WHOLE:
            is_log_scale = self.departure.is_log_scale(self.fit)
            scale = f" in the {self.departure.scale(self.names)}" if is_log_scale else self.names.unit
            yield (
                f"Shifts of {two_digits(both)}{scale} in opposite directions in the two arms would change the "
                "conclusion."
            )
