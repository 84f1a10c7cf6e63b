"""Confidence intervals for a binary outcome with few events, where the normal one is too short.

References
----------
Korn and Graubard (1998), Confidence intervals for proportions with small expected number of positive counts estimated
from survey data. Fay and Feuer (1997), Confidence intervals for directly standardized rates. Zou and Donner (2008),
Construction of confidence limits about effect measures.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincinv, ndtr

from semidml.inference.estimate import Estimate
from semidml.riesz.base import effective_size
from semidml.scores.score import contrast_of

FEW_EVENTS = 10  # the usual rule for the normal approximation to a binomial


@dataclass(frozen=True)
class Risk:
    """An arm's risk within [0, 1]. ``one_row`` is what one more event would add to it."""

    value: float
    se: float
    one_row: float
    events: int
    outcomes: int

    @classmethod
    def of(cls, estimate: Estimate, arm: int) -> "Risk":
        """Count an arm's observed events."""
        fit = estimate.fit
        mean = replace(estimate, contrast=contrast_of(fit.table.n_arms, arm), is_normalised=True)
        weights = fit.outcome_weights(arm)
        y = fit.table.seen.y[weights != 0]
        return cls(
            float(np.clip(mean.effect, 0, 1)), mean.se, 1 / effective_size(np.abs(weights)), int(y.sum()), len(y)
        )

    @property
    def is_rare(self) -> bool:
        """Whether events or non-events are few, by their count or by what uneven weights leave of it."""
        p = self.value
        is_imprecise = min(p, 1 - p) * p * (1 - p) < FEW_EVENTS * self.se**2
        return is_imprecise or min(self.events, self.outcomes - self.events) < FEW_EVENTS

    def ends(self, z: float) -> tuple[float, float]:
        """Return the limits for the normal quantile z. With even weights they are Clopper and Pearson's."""
        opposite = replace(self, value=1 - self.value, events=self.outcomes - self.events)
        return self._lower(z), 1 - opposite._lower(z)

    def _lower(self, z: float) -> float:
        """Return a quantile of the beta distribution that has the mean and variance after one more non-event."""
        p = self.value
        if not self.events or not p:
            return 0.0
        rest = 1 - p + self.one_row
        size = p * rest / (self.se**2 + self.one_row**2 * p)
        return min(float(np.nan_to_num(betaincinv(p * size, rest * size, ndtr(-z)))), p)  # NaN on underflow


@dataclass(frozen=True)
class RareContrast:
    """One arm's risk, or one less another's, of which at least one rests on few events."""

    risks: list[Risk]
    correlation: float

    @classmethod
    def of(cls, estimate: Estimate) -> "RareContrast | None":
        """Return None if the estimate is no such contrast."""
        fit = estimate.fit
        contrast = estimate.contrast
        signs = sorted((sign for sign in contrast if sign), reverse=True)
        is_of_risks = fit.table.seen.is_zero_one and fit.score.has_signals and estimate.has_unit_weights
        if not is_of_risks or signs not in ([1], [1, -1]):
            return None
        arms = [contrast.index(sign) for sign in signs]
        risks = [Risk.of(estimate, arm) for arm in arms]
        if not any(risk.is_rare for risk in risks):
            return None
        covariance = estimate.covariance([contrast_of(len(contrast), arm) for arm in arms])
        spread = np.sqrt(np.abs(covariance[0, 0] * covariance[-1, -1]))
        is_constant = any(risk.events in (0, risk.outcomes) for risk in risks)
        return cls(risks, 0.0 if is_constant or not spread else float(np.clip(covariance[0, -1] / spread, -1, 1)))

    def ends(self, z: float, link: Callable[[float], float] = float) -> tuple[float, float]:
        """Return the limits on a link's scale. Those of a difference are recovered from the arms' own (MOVER)."""
        if len(self.risks) == 1:
            return self.risks[0].ends(z)
        (low, value, high), (base_low, base, base_high) = (
            [link(each) for each in np.insert(risk.ends(z), 1, risk.value)] for risk in self.risks
        )
        return (
            value - base - self._joint(value - low, base_high - base),
            value - base + self._joint(high - value, base - base_low),
        )

    def _joint(self, one: float, other: float) -> float:
        if np.isinf(one + other):
            return np.inf
        return float(np.sqrt(max(one**2 + other**2 - 2 * self.correlation * one * other, 0)))
