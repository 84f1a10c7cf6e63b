"""All repetitions of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.estimate import Estimate
from semidml.inference.risks import RareContrast, arms_of_risks
from semidml.scores.sampling import covariance_root
from semidml.scores.score import Contrast, contrast_of

_Z = 1.96  # as in DoubleML
_LARGEST_Z = 8.0  # a p-value of 1e-15, below which beta quantiles lose their accuracy
_DRAWS = 20_000  # of the normal limit, which fix a joint critical value to within 0.02
_NO_ERROR = 1e-12  # a risk's standard error before the first event, but for rounding
#: These have an entry for each repetition.
Numbers: TypeAlias = Vector | Sequence[float]
Rare: TypeAlias = Sequence[RareContrast | None]


def combine(estimates: Numbers, errors: Numbers) -> tuple[float, float]:
    """Return the median over repetitions, and the standard error that gives the median upper bound."""
    centre = float(np.median(estimates))
    return centre, float(np.median(np.asarray(estimates) + _Z * np.asarray(errors)) - centre) / _Z


def quantile(level: float, df: float = np.inf) -> float:
    """Return the standard errors on each side of a two-sided confidence interval: normal, or Student's."""
    return float(ndtri((1 + level) / 2) if np.isinf(df) else stdtrit(df, (1 + level) / 2))


def two_sided(t: float, df: float = np.inf) -> float:
    """Return the p-value that goes with that."""
    return float(2 * (ndtr(-abs(t)) if np.isinf(df) else stdtr(df, -abs(t))))


def largest_deviations(covariance: Matrix) -> Vector:
    """Draw a normal vector's largest distance from its mean, in standard errors. Those with none are left out."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(errors > _NO_ERROR, errors, np.inf)
    root = covariance_root(covariance / np.outer(scale, scale))
    return np.abs(np.random.default_rng(0).normal(size=(_DRAWS, len(scale))) @ root).max(axis=1)


def joint_quantile(deviations: Vector, level: float) -> float:
    """Return, from those, the standard errors on each side that hold all of the vector at once (the sup-t band)."""
    return max(float(np.quantile(deviations, level)), quantile(level))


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


def summary_names(level: float) -> list[str]:
    """Return the columns of DoubleML's summary."""
    return ["coef", "std err", "t", "P>|t|", *interval_names(level)]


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
    #: The parts of those that give one person's values.
    personal: tuple[str, ...] = ()
    #: The nuisances that the estimate read. Checks and reports may read others.
    used: frozenset[str] = frozenset()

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

    def t_against(self, null: float) -> float:
        """Return the statistic that tests another value than 0."""
        if self.has_few_events and not np.isnan(null):
            return implied_t(lambda z: [end - null for end in self.ends(z)])
        return (self.effect - null) / (self.se or np.nan)

    def line(self, level: float, df: float = np.inf) -> list[float]:
        """Return the columns of a summary. The limits for rare events need no degrees of freedom."""
        df = np.inf if self.has_few_events else df
        t = self.t
        return [self.effect, self.se, t, two_sided(t, df), *self.ends(quantile(level, df))]

    @property
    def normalised(self) -> "Result":
        """The same with the user's ``weights`` scaled to mean 1, so that an arm's mean is the weighted group's own."""
        return replace(self, estimates=tuple(replace(estimate, is_normalised=True) for estimate in self.estimates))

    def at(self, contrast: Contrast) -> "Result":
        """Return another contrast of the same arm means."""
        return replace(self, estimates=tuple(estimate.at(contrast) for estimate in self.estimates))


def against(result: Result, base: int) -> dict[int, Result]:
    """Return each other arm's difference to the arm ``base``, or the mean of the only arm."""
    n_arms = result.first.table.n_arms
    return {arm: result.at(contrast_of(n_arms, arm, base)) for arm in range(n_arms) if arm != base} or {base: result}
