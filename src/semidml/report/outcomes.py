"""What lost outcomes cost, and what proxies give back, in outcomes."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import norm

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.exceptions import warn
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result, combine
from semidml.report.averages import averages
from semidml.report.planning import Plan, sizes_of


@dataclass(frozen=True)
class OutcomeCurve:
    """With k outcomes in place of the ``present`` number, the variance is ``fixed + bought * present / k``."""

    present: int
    fixed: float
    bought: float

    @classmethod
    def of(cls, result: Result, *, with_proxies: bool = True) -> "OutcomeCurve":
        """Split the variance of the estimate, or of the one that leaves the proxies out."""
        se = result.se
        if not with_proxies:
            se = combine(*np.transpose([averages(each).effect("no proxies") for each in result.estimates]))[1]
        bought = min(float(np.mean(list(map(partial(_noise, with_proxies), result.estimates)))), se**2)
        return cls(int(np.count_nonzero(~np.isnan(result.first.table.seen.y))), se**2 - bought, bought)

    def variance(self, outcomes: Vector) -> Vector:
        """Return the variance with other numbers of outcomes."""
        return self.fixed + self.bought * self.present / outcomes

    def outcomes_for(self, variance: float) -> float:
        """Return the number of outcomes that reaches a variance."""
        return self.bought * self.present / (variance - self.fixed) if variance > self.fixed else np.inf


def _noise(with_proxies: bool, estimate: Estimate) -> float:
    """Return the variance from the outcomes' distance to g, or to mu_D."""
    fit = estimate.fit
    rows = fit.rows()
    residual = rows.residual
    if (filling := fit.filling) is not None:
        mu = np.nan_to_num(rows.y - residual)
        residual = np.nan_to_num(rows.y - filling.imputed if with_proxies else filling.filled(mu) - mu)
    return float(np.sum((estimate.scale * rows.signed_weight(estimate.contrast) * residual) ** 2)) / fit.design.n**2


def outcome_plan(result: Result, outcomes: ArrayLike | None, width: float | None, cost: float, level: float) -> Plan:
    """Tabulate numbers of outcomes among the present rows, and find the fewest that reach a width."""
    curve = OutcomeCurve.of(result)
    design = result.first.design
    full = 2 * norm.ppf((1 + level) / 2)

    def tabulate(counts: Vector) -> pd.DataFrame:
        se = np.sqrt(curve.variance(counts))
        more = counts - curve.present
        return pd.DataFrame(
            {
                "m": design.m,
                "l": design.l,
                "outcomes": counts,
                "more outcomes": more,
                "se": se,
                "width": full * se,
                "cost": cost * more,
            }
        )

    usual = np.unique(np.minimum(np.round(curve.present * np.array([1, 1.5, 2, 3, 5, 10])), design.m)).astype(int)
    counts = usual if outcomes is None else sizes_of(outcomes, "outcomes", least=1)
    if (counts > design.m).any():
        raise ValueError(f"outcomes can be at most the {design.m} rows whose treatment is seen. For more rows give m.")
    cheapest = None
    if width is not None:
        needed = max(np.ceil(curve.outcomes_for((sizes_of(width, "width", least=0)[0] / full) ** 2)), curve.present)
        if needed <= design.m:
            cheapest = tabulate(np.array([needed])).iloc[0].rename(None)
        else:
            least = tabulate(np.array([design.m]))["width"].item()
            warn(f"Even all {design.m} outcomes give a width of {least:.4g}, not {width:g}. Plan for more rows with m.")
    return Plan(tabulate(counts), cheapest, present=(design.m, design.l), present_width=full * result.se)


def proxy_effects(estimate: Estimate) -> dict[str, float]:
    """Return the weighted contrast of each numeric proxy that is on the outcome's scale, as if it were the outcome."""
    fit: FitResult = estimate.fit
    block = fit.table.seen
    encoder = block.inputs(proxies=True).encoder
    rows = fit.rows()
    effects = {}
    for name in (name for name in fit.table.roles.proxies if name not in encoder.levels):
        z = block.inputs(proxies=True).matrix[:, encoder.origins.index(name)]
        both = ~np.isnan(z + block.y)
        y = block.y[both]
        if both.sum() > 2 and abs(z[both].mean() - y.mean()) < 2 * y.std() and 1 / 3 < z[both].std() / y.std() < 3:
            arms = [rows.in_arm(arm) & ~np.isnan(z) for arm in range(len(rows.mu))]
            means = [np.average(z[own], weights=rows.weight[own]) for own in arms]
            effects[f"{name} as the outcome"] = estimate.factor * np.dot(estimate.contrast, means)
    return effects
