"""All repetitions of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.inference.estimate import Estimate
from semidml.inference.risks import RareContrast, arms_of_risks
from semidml.scores.score import Contrast

_Z = 1.96  # as in DoubleML
_LARGEST_Z = 8.0  # a p-value of 1e-15, below which beta quantiles lose their accuracy
#: These have an entry for each repetition.
Numbers: TypeAlias = Vector | Sequence[float]
Rare: TypeAlias = Sequence[RareContrast | None]


def combine(estimates: Numbers, errors: Numbers) -> tuple[float, float]:
    """Return the median over repetitions, and the standard error that gives the median upper bound."""
    centre = float(np.median(estimates))
    return centre, float(np.median(np.asarray(estimates) + _Z * np.asarray(errors)) - centre) / _Z


def quantile(level: float) -> float:
    """Return the standard errors on each side of a two-sided confidence interval."""
    return float(norm.ppf((1 + level) / 2))


def interval(estimates: Vector, errors: Vector, level: float) -> list[float]:
    """Return the medians over repetitions of the normal interval's two ends."""
    half = quantile(level) * errors
    return [float(np.median(estimates - half)), float(np.median(estimates + half))]


def implied_t(ends: Callable[[float], Sequence[float]]) -> float:
    """Return the signed normal quantile at which an interval first holds 0, so that test and interval agree."""

    def clearance(z: float) -> float:
        low, high = ends(z)
        return max(low, -high, -1.0)

    if clearance(0) <= 0:
        return 0.0
    size = _LARGEST_Z if clearance(_LARGEST_Z) >= 0 else brentq(clearance, 0, _LARGEST_Z)
    return float(np.copysign(size, ends(0)[0]))


def median_limits(rare: Rare, estimates: Numbers, errors: Numbers, z: Vector | float) -> list[float]:
    """Return the medians over repetitions of the normal limits, or of those for rare events where there are any."""
    each = zip(rare, estimates, errors, np.broadcast_to(z, len(rare)), strict=True)
    limits = [few.ends(z) if few else (value - z * se, value + z * se) for few, value, se, z in each]
    return np.median(limits, axis=0).tolist()


def statistic(rare: Rare, estimates: Numbers, errors: Numbers) -> float:
    """Return the test statistic. With few events, that of a difference agrees with those limits."""
    few = next(filter(None, rare), None)
    if few is not None and (len(few.risks) > 1 or not few.risks[0].events):
        return implied_t(partial(median_limits, rare, estimates, errors))
    value, se = combine(estimates, errors)
    return value / se if se else np.nan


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

    @cached_property
    def _rare(self) -> list[RareContrast | None]:
        return [RareContrast.of(estimate) for estimate in self.estimates]

    @property
    def has_few_events(self) -> bool:
        """Whether the interval and the test are those for rare events."""
        return any(self._rare)

    def ends(self, z: Vector | float) -> list[float]:
        """Return the medians over repetitions of the limits at a normal quantile, which may differ between them."""
        return np.clip(median_limits(self._rare, self.effects, self.errors, z), *self.range).tolist()

    @property
    def range(self) -> tuple[float, float]:
        """The values that it can take. At a very high level even a common risk's normal interval would leave them."""
        first = self.estimates[0]
        return (0.0, first.factor) if len(arms_of_risks(first)) == 1 else (-np.inf, np.inf)

    def interval(self, level: float) -> list[float]:
        """Return the confidence interval."""
        return self.ends(quantile(level))

    @property
    def t(self) -> float:
        """The test statistic. With few events, that of a difference agrees with its confidence interval."""
        return statistic(self._rare, self.effects, self.errors)

    @property
    def normalised(self) -> "Result":
        """The same with the user's ``weights`` scaled to mean 1, so that an arm's mean is the weighted group's own."""
        return replace(self, estimates=tuple(replace(estimate, is_normalised=True) for estimate in self.estimates))

    def at(self, contrast: Contrast) -> "Result":
        """Return another contrast of the same arm means."""
        return replace(self, estimates=tuple(estimate.at(contrast) for estimate in self.estimates))
