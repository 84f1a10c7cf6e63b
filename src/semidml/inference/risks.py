"""The reference distribution of a risk or a restricted mean with few events, where Student's interval is too short.

References
----------
Lumley's R package survey: svyciprop, whose method "beta" is the Korn-Graubard interval. Fay and Feuer (1997),
Confidence intervals for directly standardized rates. Newcombe (2016), MOVER-R confidence intervals for ratios and
products of two independently estimated quantities.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, ndtr

from semidml._typing import Index, Matrix, Vector
from semidml.inference.reference import student_quantile

FEW_EVENTS = 10  # the usual rule for the normal approximation to a binomial
#: Few events cannot rule out an intraclass correlation this high. Most trials report less.
_UNSEEN_CORRELATION = 0.1
_MOST_CLUSTERS = 2 / 3  # if a larger share of them have events, it is the clusters that are few and not the events
LARGEST_Z = 8.0  # a p-value of 1e-15, below which beta quantiles lose their accuracy


@dataclass(frozen=True)
class Risk:
    """The mean of an outcome that lies in [0, 1]: an event, or the share of the time to the horizon that it takes.

    The mean that is reported is ``origin + span * value``. A restricted mean has the horizon as its origin, and minus
    the horizon as its span.
    """

    value: float
    se: float
    #: The most that one more event would add to the value, with any that it brings along.
    one_more: float
    #: The rows above 0, and those below 1. Where they lie in a few of the clusters, those clusters.
    events: int
    non_events: int
    outcomes: int
    origin: float = 0.0
    span: float = 1.0

    @classmethod
    def counted(
        cls, mean: float, se: float, weights: Vector, y: Vector, cluster: Index | None, origin: float, span: float
    ) -> "Risk":
        """Count the events among the rows that have a weight."""
        shares = np.abs(weights) / (np.abs(weights).sum() or 1.0)
        one_more = shares @ shares
        by_value = [shares * ((y - origin) / span > 0), shares * ((y - origin) / span < 1)]
        counts = [int(np.count_nonzero(weights_of_value)) for weights_of_value in by_value]
        if cluster is not None:
            whole = np.bincount(cluster, shares)
            by_value = [np.bincount(cluster, weights_of_value).astype(float) for weights_of_value in by_value]
            rarer = min(by_value, key=np.sum)
            one_more += _UNSEEN_CORRELATION * (whole @ whole - one_more)
            one_more = max(one_more, rarer @ rarer / (rarer.sum() or 1))
            most = _MOST_CLUSTERS * np.count_nonzero(whole)
            of_clusters = (int(np.count_nonzero(weights_of_value)) for weights_of_value in by_value)
            counts = [rows if clusters > most else clusters for rows, clusters in zip(counts, of_clusters, strict=True)]
        value = float(np.clip((mean - origin) / span, 0, 1))
        return cls(
            value, se / abs(span), float(one_more), counts[0], counts[1], int(np.count_nonzero(shares)), origin, span
        )

    @property
    def mean(self) -> float:
        """The value in the outcome's units."""
        return self.origin + self.span * self.value

    @property
    def range(self) -> list[float]:
        """The least and the most that it can be in those."""
        return sorted([self.origin, self.origin + self.span])

    @property
    def is_rare(self) -> bool:
        """Whether events or non-events are few, by their count or by what uneven weights leave of it."""
        p = self.value
        is_imprecise = min(p, 1 - p) * p * (1 - p) < FEW_EVENTS * self.se**2
        return is_imprecise or min(self.events, self.non_events) < FEW_EVENTS

    def limits(self, z: float) -> list[float]:
        """Return the limits for the normal quantile z. With even weights a risk's are Clopper and Pearson's."""
        opposite = replace(self, value=1 - self.value, events=self.non_events)
        return sorted(self.origin + self.span * limit for limit in (self._lower(z), 1 - opposite._lower(z)))

    def _lower(self, z: float) -> float:
        """Return a quantile of the beta distribution that has the mean and variance after one more non-event."""
        p = self.value
        if not self.events or not p:
            return 0.0
        rest = 1 - p + self.one_more
        size = p * rest / (self.se**2 + self.one_more**2 * p)
        limit = min(float(np.nan_to_num(betaincinv(p * size, rest * size, ndtr(-z)))), p)  # NaN on underflow
        # The long tail reaches at least as far as the normal one. With a huge error the beta piles up at its ends.
        return min(limit, max(p - z * self.se, 0.0)) if p > 0.5 else limit


@dataclass(frozen=True, eq=False)
class RareContrast:
    """A linear combination of risks, on the scale of a link. At least one of them rests on few events."""

    risks: list[Risk]
    coefficients: Vector
    covariance: Matrix
    link: Callable[[Vector], Vector]
    #: The degrees of freedom of the combination's variance.
    df: float

    def limits(self, z: float) -> Vector:
        """Return the limits, which are recovered from each risk's own (MOVER).

        A limit lies sqrt(r' R r) away, where R is the risks' correlation, and r has how far each term can go that way.
        """
        low, value, high = np.transpose([self._linked(risk, z) for risk in self.risks]) * self.coefficients
        reaches = np.sign(self.coefficients) * np.array([value - np.minimum(low, high), np.maximum(low, high) - value])
        below, above = (np.sqrt(max(r @ self._correlation @ r, 0)) if np.isfinite(r).all() else np.inf for r in reaches)
        return value.sum() + np.array([-below, above])

    @cached_property
    def _correlation(self) -> Matrix:
        """A risk with no events, or with no others, shows no correlation."""
        errors = np.sqrt(np.abs(np.diag(self.covariance))) * [
            bool(risk.events and risk.non_events) for risk in self.risks
        ]
        errors[errors == 0] = np.inf
        correlation = np.clip(self.covariance / np.outer(errors, errors), -1, 1)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def _linked(self, risk: Risk, z: float) -> Vector:
        """Return a risk between its limits. As in Korn and Graubard's, few degrees of freedom enlarge its error."""
        of_even_rows = max(min(risk.outcomes for risk in self.risks) - 1, 1)
        design, even = student_quantile(max(z, 1e-3), np.array([self.df, of_even_rows]))
        low, high = replace(risk, se=risk.se * max(design / even, 1.0)).limits(z)
        with np.errstate(divide="ignore"):  # a limit may be 0
            return self.link(np.array([low, risk.mean, high]))

    def normal_score(self, null: float) -> float:
        """Return the signed z at which a limit reaches a null value."""
        return first_reach(self.limits, null, LARGEST_Z)


def first_reach(limits: Callable[[float], Vector], null: float, largest: float) -> float:
    """Return the signed normal quantile at which an interval first holds a value, so that test and interval agree."""

    def clearance(z: float) -> float:
        low, high = limits(z)
        return max(low - null, null - high, -1.0)

    if np.isnan(null + largest):
        return np.nan
    if clearance(0) <= 0:
        return 0.0
    size = largest if clearance(largest) >= 0 else brentq(clearance, 0, largest)
    return float(np.copysign(size, limits(0)[0] - null))
