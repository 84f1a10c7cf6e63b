"""All repetitions of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import norm

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.inference.estimate import Estimate
from semidml.scores.score import Contrast

_Z = 1.96  # as in DoubleML


def combine(estimates: Vector | Sequence[float], errors: Vector | Sequence[float]) -> tuple[float, float]:
    """Return the median over repetitions, and the standard error that gives the median upper bound."""
    centre = float(np.median(estimates))
    return centre, float(np.median(np.asarray(estimates) + _Z * np.asarray(errors)) - centre) / _Z


def interval(estimates: Vector, errors: Vector, level: float) -> list[float]:
    """Return the medians over repetitions of the interval's two ends."""
    half = norm.ppf((1 + level) / 2) * errors
    return [float(np.median(estimates - half)), float(np.median(estimates + half))]


def interval_names(level: float) -> list[str]:
    """Return DoubleML's names for the two ends."""
    return [f"{100 * tail:.1f} %" for tail in ((1 - level) / 2, (1 + level) / 2)]


@dataclass(frozen=True)
class Result:
    """An estimate per repetition. ``default_beta`` says that the user left the two-sample target open."""

    estimates: tuple[Estimate, ...]
    default_beta: bool
    #: Everything that the fit's checks found.
    findings: tuple[str, ...] = ()
    #: The warnings that it gave.
    warnings: tuple[str, ...] = ()

    @property
    def fits(self) -> list[FitResult]:
        """Each repetition's cross-fit."""
        return [estimate.fit for estimate in self.estimates]

    @property
    def first(self) -> FitResult:
        """The first repetition's."""
        return self.estimates[0].fit

    @property
    def effects(self) -> Vector:
        """Each repetition's estimate."""
        return np.array([estimate.effect for estimate in self.estimates])

    @property
    def errors(self) -> Vector:
        """Each repetition's standard error."""
        return np.array([estimate.se for estimate in self.estimates])

    @property
    def effect(self) -> float:
        """The estimate that ``summary`` reports."""
        return combine(self.effects, self.errors)[0]

    @property
    def se(self) -> float:
        """Its standard error."""
        return combine(self.effects, self.errors)[1]

    @property
    def normalised(self) -> "Result":
        """The same with the user's ``weights`` scaled to mean 1, so that an arm's mean is the weighted group's own."""
        return replace(self, estimates=tuple(replace(estimate, is_normalised=True) for estimate in self.estimates))

    def at(self, contrast: Contrast) -> "Result":
        """Return another contrast of the same arm means."""
        return replace(self, estimates=tuple(estimate.at(contrast) for estimate in self.estimates))
