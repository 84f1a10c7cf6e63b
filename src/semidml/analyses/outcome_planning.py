"""What missing outcomes cost, and what proxies give back, in outcomes."""

from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from semidml._typing import Vector
from semidml.analyses.averages import averages
from semidml.analyses.planning import Plan, sizes_of
from semidml.findings import warn
from semidml.inference.estimate import Estimate
from semidml.inference.reference import quantile
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.nuisances.response import response_weight

Self = TypeVar("Self", bound="OutcomeCurve")


@dataclass(frozen=True)
class OutcomeCurve:
    """The variance with other numbers of outcomes than the ``present`` one, among ``most`` rows that can have one.

    A row whose outcome had the probability r adds ``noise`` to the variance, and at another probability r' would add
    r / r' times that. Further outcomes are drawn at random among the rows that lack one, and fewer by thinning.
    """

    #: What is counted: as an argument of ``plan()``, in a sentence, and the rows that can have one.
    counted: ClassVar[str] = "outcomes"
    noun: ClassVar[str] = "outcomes"
    eligible: ClassVar[str] = "rows whose treatment is observed"

    present: int
    most: int
    fixed: float
    noise: Vector
    response: Vector

    @classmethod
    def of(cls, result: Result, *, with_proxies: bool = True) -> "OutcomeCurve":
        """Split the variance of the estimate, or of the one that leaves the proxies out."""
        se = result.se
        if not with_proxies:
            se = Repeated.of(averages(estimate).inference("no proxies") for estimate in result.estimates).se.item()
        seen = result.first.table.seen
        labeled = ~np.isnan(seen.y)
        noise = np.concatenate([_noise(estimate, with_proxies)[labeled] for estimate in result.estimates]) / len(
            result.fits
        )
        weights = [response_weight(fit.nuisances.responses, fit.seen)[labeled] for fit in result.fits]
        recorded = result.first.table.recorded.seen  # with any rows outside a subsample
        present = int(np.count_nonzero(~np.isnan(recorded.y)))
        return cls.split(se, present, present + int(recorded.lacks_outcome.sum()), noise, 1 / np.concatenate(weights))

    @classmethod
    def split(cls: type[Self], se: float, present: int, most: int, noise: Vector, response: Vector) -> Self:
        """Take what the noise leaves of a variance as fixed."""
        if noise.sum() > se**2:
            noise = noise * (se**2 / noise.sum())
        return cls(present, most, se**2 - noise.sum(), noise, response)

    def variance(self, outcomes: float) -> float:
        """Return the variance with another number of outcomes. Beyond ``most``, it imagines more rows like these."""
        within = np.clip(outcomes, self.present, self.most)
        added = (within - self.present) / max(self.most - self.present, 1)
        shrinks = self.response / (self.response + (1 - self.response) * added)
        return self.fixed + float(self.noise @ shrinks) * within / outcomes

    def outcomes_for(self, variance: float) -> float:
        """Return the number of outcomes that reaches a variance."""
        if not variance > self.fixed:
            return np.inf
        if self.variance(self.most) < variance < self.variance(self.present):
            return brentq(lambda outcomes: self.variance(outcomes) - variance, self.present, self.most)
        end = self.present if variance >= self.variance(self.present) else self.most
        return end * (self.variance(end) - self.fixed) / (variance - self.fixed)


def _noise(estimate: Estimate, with_proxies: bool) -> Vector:
    """Return each seen row's part of the variance from its outcome's distance to g, or to mu_D."""
    fit = estimate.fit
    rows = fit.rows()
    residual = rows.residual
    if (parts := fit.nuisances.completion.imputed(fit.seen)) is not None:
        mu = np.nan_to_num(rows.y - residual)
        residual = np.nan_to_num(rows.y - parts.imputed if with_proxies else parts.pseudo_outcome(mu) - mu)
    return (estimate.scale * rows.signed_weight(estimate.contrast) * residual / fit.target.n) ** 2


def outcome_plan(
    result: Result, curve: OutcomeCurve, outcomes: ArrayLike | None, width: float | None, cost: float, level: float
) -> Plan:
    """Tabulate numbers of what a curve counts among the present rows, and find the fewest that reach a width."""
    target = result.first.target
    full = 2 * quantile(level)

    def tabulate(counts: Vector) -> pd.DataFrame:
        se = np.sqrt([curve.variance(count) for count in counts])
        more = counts - curve.present
        return pd.DataFrame(
            {
                "m": target.m,
                "l": target.l,
                curve.counted: counts,
                f"more {curve.noun}": more,
                "se": se,
                "width": full * se,
                "cost": cost * more,
            }
        )

    usual = np.unique(np.minimum(np.round(curve.present * np.array([1, 1.5, 2, 3, 5, 10])), curve.most)).astype(int)
    counts = usual if outcomes is None else sizes_of(outcomes, curve.counted, least=1)
    if (counts > curve.most).any():
        raise ValueError(f"{curve.counted} can be at most the {curve.most} {curve.eligible}. For more rows give m.")
    cheapest = None
    if width is not None:
        needed = max(np.ceil(curve.outcomes_for((sizes_of(width, "width", least=0)[0] / full) ** 2)), curve.present)
        if needed <= curve.most:
            cheapest = tabulate(np.array([needed])).iloc[0].rename(None)
        else:
            least = tabulate(np.array([curve.most]))["width"].item()
            warn(
                f"Even all {curve.most} {curve.noun} give a width of {least:.4g}, not {width:g}. "
                "Plan for more rows with m."
            )
    return Plan(tabulate(counts), cheapest, note="", present=(target.m, target.l), present_width=full * result.se)
