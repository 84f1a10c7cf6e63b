"""The standard error at other sample sizes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from semidml._typing import Vector
from semidml.scores.design import Design


@dataclass(frozen=True)
class VarianceModel:
    """variance = labeled / m + unlabeled / l + pooled / (m + l)."""

    labeled: float
    unlabeled: float
    pooled: float

    @classmethod
    def of(cls, parts: pd.Series, design: Design, *, pooled: bool) -> "VarianceModel":
        """Split the measured variance by the sample size that each part shrinks with."""
        if pooled:
            return cls(design.m * parts["noise"], 0.0, design.n * (parts["total"] - parts["noise"]))
        return cls(design.m * (parts["total"] - parts["unlabeled"]), design.l * parts["unlabeled"], 0.0)

    def __call__(self, m: Vector | float, l: Vector) -> Vector:
        """Return the variance. It is infinite if the target needs unlabeled rows and has none."""
        from_unlabeled = np.divide(
            self.unlabeled, l, out=np.full(len(l), np.inf if self.unlabeled else 0.0), where=l > 0
        )
        return self.labeled / m + from_unlabeled + self.pooled / (m + l)


@dataclass(frozen=True, repr=False)
class Plan:
    """Predicted precision at other numbers of rows.

    Attributes
    ----------
    table : DataFrame
        ``m``, ``l``, the standard error ``se``, the interval's ``width`` and the ``cost``.
    cheapest : Series or None
        The same for the cheapest sizes that reach the wanted width.
    """

    table: pd.DataFrame
    cheapest: pd.Series | None

    def __repr__(self) -> str:
        grid = self.table.pivot_table(index="m", columns="l", values="se").to_string(float_format="{:.4g}".format)
        text = f"Standard error by labeled rows (m) and unlabeled rows (l)\n{grid}"
        if (best := self.cheapest) is not None:
            text += "\nCheapest for width {width:.4g}: m = {m:,.0f}, l = {l:,.0f}, cost {cost:,.2f}".format(**best)
        return text


def make_plan(
    model: VarianceModel,
    design: Design,
    m: Any,
    l: Any,
    width: float | None,
    costs: tuple[float, float],
    level: float,
) -> Plan:
    """Tabulate all pairs of sizes, and search for the cheapest."""
    if m is None and l is None:
        m, l = design.m * np.array([1, 2, 4]), np.union1d(design.m * np.array([1, 3, 10, 30, 100]), design.l)
    m, l = np.atleast_1d(design.m if m is None else m), np.atleast_1d(design.l if l is None else l)
    if not ((m >= 1).all() and (l >= 0).all() and min(costs) >= 0):
        raise ValueError(f"m must be 1 or more, and l and the costs 0 or more; got m={m}, l={l}, costs={costs}.")
    full = 2 * norm.ppf((1 + level) / 2)

    def tabulate(m: Vector, l: Vector) -> pd.DataFrame:
        se = np.sqrt(model(m, l))
        return pd.DataFrame({"m": m, "l": l, "se": se, "width": full * se, "cost": costs[0] * m + costs[1] * l})

    table = tabulate(np.repeat(m, len(l)), np.tile(l, len(m)))
    if width is None:
        return Plan(table, None)
    if not (width > 0 and min(costs) > 0):
        raise ValueError("width, cost_labeled and cost_unlabeled must all be positive: free rows have no best number.")
    # At a fixed ratio l / m the variance is proportional to 1 / m.
    ratios = np.append(0, np.logspace(-4, 8, 6001))
    needed = model(1.0, ratios) / (width / full) ** 2
    best = np.argmin(needed * (costs[0] + costs[1] * ratios))
    sizes = np.ceil([[needed[best]], [needed[best] * ratios[best]]])
    return Plan(table, tabulate(*sizes).iloc[0].rename(None))
