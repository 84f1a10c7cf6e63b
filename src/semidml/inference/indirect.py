"""A fit's means beside a figure that another study published, as one inference. The two studies are independent."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from semidml.inference.reference import quantile
from semidml.inference.risks import Risk
from semidml.inference.value import IDENTITY, Inference, Link

PUBLISHED_LEVEL = 0.95
_LOG_MOST_PEOPLE = 23.0


@dataclass(frozen=True)
class _Normal(Risk):
    """Stands among risks for a published contrast, whose limits are the normal ones on the scale of a ``link``."""

    link: Link = IDENTITY

    @property
    def range(self) -> list[float]:
        return [-abs(self.span), abs(self.span)]

    @property
    def mean(self) -> float:
        return self.value

    @property
    def is_rare(self) -> bool:
        return False

    def limits(self, z: float) -> list[float]:
        centre = np.array([self.value])
        reach = z * self.se * self.link.slope(centre)
        return list(self.link.inverse(self.link.value(centre) + reach * [-1, 1]))


def with_published_mean(means: Inference, mean: float, se: float, n: float | None, width: float | None) -> Inference:
    """Append a comparator's mean.

    A risk counts as a proportion: of ``n`` people, or of as many as give an exact 95% confidence interval the published
    ``width``, or else of as many as give its standard error.
    """
    if not means.risks:
        return _appended(means, mean, se, None)
    origin, span = means.risks[0].origin, means.risks[0].span
    share = (mean - origin) / span
    if n is None:
        n = share * (1 - share) * (span / se) ** 2 if width is None else _size_for(share, width / abs(span))
    return _appended(means, mean, se, replace(_proportion(share, max(n, 1.0)), origin=origin, span=span))


def _proportion(share: float, size: float) -> Risk:
    counts = (int(np.ceil(size * part)) for part in (share, 1 - share, 1))
    return Risk(share, np.sqrt(share * (1 - share) / size), 1 / size, *counts)


def _size_for(share: float, width: float) -> float:
    def excess(log_size: float) -> float:
        return np.ptp(_proportion(share, np.exp(log_size)).limits(quantile(PUBLISHED_LEVEL))) - width

    if not excess(0.0) > 0 > excess(_LOG_MOST_PEOPLE):
        return 1.0 if excess(0.0) <= 0 else np.exp(_LOG_MOST_PEOPLE)
    return float(np.exp(brentq(excess, 0.0, _LOG_MOST_PEOPLE)))


def with_published_contrast(means: Inference, value: float, se: float, link: Link) -> Inference:
    """Append the mean whose linked value is a published contrast. ``value`` and ``se`` are on that scale."""
    mean = link.inverse(np.array([value]))
    error = se / link.slope(mean).item()
    if not means.risks:
        return _appended(means, mean.item(), error, None)
    first = means.risks[0]
    many = max(risk.outcomes for risk in means.risks)
    return _appended(means, mean.item(), error, _Normal(mean.item(), error, 0.0, many, many, many, 0, first.span, link))


def _appended(means: Inference, mean: float, se: float, risk: Risk | None) -> Inference:
    loadings = None if means.loadings is None else np.pad(means.loadings, [(0, 1), (0, 0)])
    return replace(
        means,
        parameters=np.append(means.parameters, mean),
        parameter_covariance=block_diag(means.parameter_covariance, se**2),
        to_means=block_diag(means.to_means, 1.0),
        contrasts=np.eye(len(means) + 1),
        loadings=loadings,
        risks=() if risk is None else [*means.risks, risk],
    )
