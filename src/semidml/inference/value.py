"""The one value from which every confidence interval, test and p-value is made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, expit, fdtrc, logit

from semidml._typing import Mask, Matrix, Vector
from semidml.inference.components import Components
from semidml.inference.reference import Student, quantile, two_sided
from semidml.inference.risks import RareContrast, Risk
from semidml.scores.sampling import covariance_root

_DRAWS = 20_000  # of the normal limit, which fix a joint critical value to within 0.02
_NO_ERROR = 1e-12  # a risk's standard error before the first event, but for rounding
_ROUNDING = 1e-9  # of a contrast's largest coefficient
_CONTRASTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Link:
    """The scale on which means are compared, with its inverse and its first and second derivatives."""

    value: Callable[[Vector], Vector]
    inverse: Callable[[Vector], Vector]
    slope: Callable[[Vector], Vector]
    curvature: Callable[[Vector], Vector]


def _log_curvature(mean: Vector) -> Vector:
    return -1 / mean**2


def _logit_slope(p: Vector) -> Vector:
    return 1 / (p * (1 - p))


def _logit_curvature(p: Vector) -> Vector:
    return (2 * p - 1) * _logit_slope(p) ** 2


IDENTITY = Link(np.asarray, np.asarray, np.ones_like, np.zeros_like)
LOG = Link(np.log, np.exp, np.reciprocal, _log_curvature)
LOGIT = Link(logit, expit, _logit_slope, _logit_curvature)


class Corrections(Protocol):
    """Gives contrasts their reference distribution, as ``Components`` does."""

    def reference(self, variance: Vector, loadings: Matrix) -> Student:
        """Return that of each contrast."""


@dataclass(frozen=True, eq=False)
class Inference:
    """Some contrasts of one repetition's means, with their covariance and their reference distributions.

    The means are the arms', in the whole target or in groups, or else a projection's coefficients. Each contrast is
    ``contrasts @ link(means)``, and every array that a method returns has an entry for each.
    """

    #: The means are ``to_means @ parameters``. An arm's parameter is its difference to the first arm, so that a large
    #: mean or spread that the arms share costs their contrasts no precision.
    parameters: Vector
    #: The plain covariance of the parameters under the design.
    parameter_covariance: Matrix
    to_means: Matrix
    contrasts: Matrix
    link: Link = IDENTITY
    #: With none, the standard errors are the plain ones and the limits the normal ones.
    corrections: Corrections | None = None
    #: How fast each mean moves with each of their components.
    loadings: Matrix | None = None
    #: The means as risks, if they are that or restricted means.
    risks: Sequence[Risk] = ()
    #: The means that rest on too few units to show their own error. A contrast that reads one has no interval.
    is_blank: Mask | np.bool_ = np.False_
    #: Those of them that the data say nothing of. A contrast that reads one has no estimate either.
    is_unknown: Mask | np.bool_ = np.False_

    @classmethod
    def of(
        cls, means: Vector, covariance: Matrix, corrections: Corrections | None = None, loadings: Matrix | None = None
    ) -> "Inference":
        """Return the inference on some means themselves."""
        identity = np.eye(len(means))
        return cls(means, covariance, identity, identity, IDENTITY, corrections, loadings)

    def contrast(self, coefficients: ArrayLike, link: Link | None = None) -> "Inference":
        """Return some linear combinations, a row for each. With a ``link``, they are of the linked means."""
        return replace(self, contrasts=np.atleast_2d(coefficients) @ self.contrasts, link=link or self.link)

    def __len__(self) -> int:
        return len(self.contrasts)

    @cached_property
    def _means(self) -> Vector:
        """The means, with 1/2 for those that no contrast reads, so that any link takes them."""
        return np.where(self.contrasts.any(axis=0), self.to_means @ self.parameters, 0.5)

    @cached_property
    def estimate(self) -> Vector:
        """The contrasts' values."""
        if self.link == IDENTITY:
            values = self.contrasts @ self.to_means @ self.parameters
        else:
            values = self.contrasts @ self.link.value(self._means)
        return np.where((self._is_read & self.is_unknown).any(axis=1), np.nan, values)

    @cached_property
    def _slopes(self) -> Matrix:
        """How fast each contrast moves with each mean."""
        return self.contrasts * self.link.slope(self._means)

    @cached_property
    def plain_se(self) -> Vector:
        """The standard errors with no correction."""
        gradient = self._slopes @ self.to_means
        return np.sqrt(np.maximum(((gradient @ self.parameter_covariance) * gradient).sum(axis=1), 0))

    @property
    def plain_covariance(self) -> Matrix:
        """The covariance with no correction."""
        gradient = self._slopes @ self.to_means
        return gradient @ self.parameter_covariance @ gradient.T

    @property
    def covariance(self) -> Matrix:
        """The covariance that has the standard errors ``se``, and the plain correlations."""
        factors = self.se / np.where(self.plain_se > 0, self.plain_se, np.inf)
        return self.plain_covariance * np.outer(factors, factors)

    @cached_property
    def corrected(self) -> Student:
        """The reference with every correction, however small."""
        if self.corrections is None:
            return Student.normal(self.plain_se)
        chunks = np.array_split(np.arange(len(self)), 1 + len(self) // _CONTRASTS_AT_ONCE)
        reference = Student.joined(
            [self.corrections.reference(self.plain_se[own] ** 2, self._slopes[own] @ self.loadings) for own in chunks]
        )
        if self.link == IDENTITY:
            return reference
        return replace(reference, skewness=self._straightened(reference.skewness))

    def _straightened(self, skewness: Matrix) -> Matrix:
        """Take away the skewness that the link's curvature already removes.

        With the curvature c per standard error, a linked statistic is T - c T^2 / 2, and T is Z - skewness x Z^2 / 3.
        """
        se = np.where(self.plain_se > 0, self.plain_se, np.inf)
        moves = self._slopes @ self.to_means @ self.parameter_covariance @ self.to_means.T / se[:, None]
        curvature = (self.contrasts * self.link.curvature(self._means) * moves**2).sum(axis=1) / se
        return np.clip(skewness + 1.5 * np.outer(curvature, [-1, 1]), np.minimum(skewness, 0), np.maximum(skewness, 0))

    @cached_property
    def reference(self) -> Student:
        """The reference of the contrasts that do not rest on few events."""
        reference = self.corrected.unless_negligible(self.plain_se)
        return replace(reference, se=np.where((self._is_read & self.is_blank).any(axis=1), np.nan, reference.se))

    @cached_property
    def _is_read(self) -> Mask:
        """Tell, for each contrast, which means are in it."""
        sizes = np.abs(self.contrasts)
        return sizes > _ROUNDING * sizes.max(axis=1, keepdims=True)

    @property
    def se(self) -> Vector:
        """The standard errors that are reported."""
        return self.reference.se

    @cached_property
    def has_few_events(self) -> Mask:
        """Tell which contrasts have the limits for rare events."""
        is_rare = np.array([risk.is_rare for risk in self.risks]) if self.risks else np.False_
        return (self._is_read & is_rare).any(axis=1) & ~np.isnan(self.se)

    @cached_property
    def _rare(self) -> dict[int, RareContrast]:
        """Those contrasts by their places. Equal ones share an object, so that many predictions cost little."""
        covariance = self.to_means @ self.parameter_covariance @ self.to_means.T
        distinct: dict[bytes, RareContrast] = {}
        rare = {}
        for place in np.flatnonzero(self.has_few_events).tolist():
            row, own = self.contrasts[place], np.flatnonzero(self._is_read[place]).tolist()
            if (key := row.tobytes()) not in distinct:
                risks = [self.risks[mean] for mean in own]
                distinct[key] = RareContrast(
                    risks, row[own], covariance[np.ix_(own, own)], self.link.value, self.corrected.df[place]
                )
            rare[place] = distinct[key]
        return rare

    @property
    def is_normal(self) -> Mask:
        """Tell which have the normal ones."""
        return self.reference.is_normal & ~self.has_few_events

    def limits(self, z: float) -> Matrix:
        """Return the lower and upper limits that have the tail of a normal quantile."""
        limits = self.estimate[:, None] + self.reference.reach(z) * [-1, 1]
        limits_of = cache(RareContrast.limits)
        for place, rare in self._rare.items():
            limits[place] = limits_of(rare, z)
        if not self.risks or self.link != IDENTITY:
            return limits
        extremes = self.contrasts[:, :, None] * [risk.range for risk in self.risks]
        least, most = np.sort(extremes, axis=2).sum(axis=1).T
        return np.clip(limits, least[:, None], most[:, None])

    def interval(self, level: float) -> Matrix:
        """Return the confidence intervals."""
        return self.limits(quantile(level))

    def normal_scores(self, null: Vector | float = 0.0) -> Vector:
        """Return the signed normal quantiles at which the limits first reach a null value."""
        scores = self.reference.normal_score(self.estimate - null)
        score_of = cache(RareContrast.normal_score)
        for place, rare in self._rare.items():
            scores[place] = score_of(rare, np.broadcast_to(null, len(self))[place])
        return scores

    def p_value(self, null: Vector | float = 0.0) -> Vector:
        """Return the two-sided p-values, which agree with the intervals at every level."""
        return two_sided(self.normal_scores(null))

    def wald(self) -> list[float] | None:
        """Test that all q contrasts are 0. Return F, q, the denominator's degrees of freedom and the p-value.

        With a covariance that has n degrees of freedom, Wald's statistic W is Hotelling's T^2, so W (n - q + 1) / (n q)
        is F with q and n - q + 1. Return None if the design leaves the denominator none.
        """
        count = len(self)
        covariance, df = self.plain_covariance, np.inf
        if isinstance(self.corrections, Components):
            covariance, df = self.corrections.joint_reference(covariance, self._slopes @ self.loadings)
        if self.risks:  # a risk with few events gets the variance of one more
            unseen = [(risk.one_more * risk.span) ** 2 * risk.is_rare for risk in self.risks]
            covariance = covariance + (self._slopes * unseen) @ self._slopes.T
        statistic = float(self.estimate @ np.linalg.pinv(covariance, hermitian=True) @ self.estimate)
        if np.isinf(df):
            return [statistic / count, count, df, chdtrc(count, statistic)]
        if (denominator := df - count + 1) < 1 - _ROUNDING:
            return None
        statistic *= denominator / (df * count)
        return [statistic, count, denominator, fdtrc(count, denominator, statistic)]


def largest_deviations(covariance: Matrix) -> Vector:
    """Draw a normal vector's largest distance from its mean, in standard errors. Those with none are left out."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(errors > _NO_ERROR, errors, np.inf)
    root = covariance_root(covariance / np.outer(scale, scale))
    return np.abs(np.random.default_rng(0).normal(size=(_DRAWS, len(scale))) @ root).max(axis=1)


def joint_quantile(deviations: Vector, level: float) -> float:
    """Return, from those, the z at which the limits of all of the vector hold at once (the sup-t band)."""
    return max(float(np.quantile(deviations, level)), quantile(level))
