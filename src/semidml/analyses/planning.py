"""The standard error at other sample sizes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from semidml._typing import Vector
from semidml.display.numbers import number
from semidml.display.parts import Display, Shown
from semidml.display.plain import Exported
from semidml.findings import warn
from semidml.inference.reference import quantile

if TYPE_CHECKING:
    from semidml.analyses.subsample_planning import SubsampleVariance
    from semidml.study import Target

_MOST_ROWS = 2**40


@dataclass(frozen=True)
class VarianceModel:
    """variance = labeled / m + unlabeled / l + pooled / (m + l).

    With ``needs_unlabeled``, l = 0 would mean another target. With ``follows_sizes``, so would another l / m.
    """

    labeled: float
    unlabeled: float
    pooled: float
    needs_unlabeled: bool
    follows_sizes: bool

    @classmethod
    def of(cls, parts: pd.Series, target: "Target", *, pooling: bool, differ: bool) -> "VarianceModel":
        """Split the measured variance by the sample size that each part shrinks with.

        With ``pooling`` the target is the population of all rows. With ``differ`` the two kinds clearly differ.
        """
        needs_unlabeled = target.uses_unlabeled_rows and not (target.same_population and pooling)
        if pooling and (target.same_population or not (differ or target.two_sample)):
            averaging = target.n * (parts["total"] - parts["noise"])
            return cls(target.m * parts["noise"], 0.0, averaging, needs_unlabeled, follows_sizes=False)
        labeled = target.m * (parts["total"] - parts["unlabeled"])
        return cls(labeled, target.l * parts["unlabeled"], 0.0, needs_unlabeled, follows_sizes=differ)

    def __call__(self, m: Vector, l: Vector) -> Vector:
        """Return the variance. It is infinite if the target needs unlabeled rows and has none."""
        variance = self.labeled / m + self.unlabeled / np.where(l > 0, l, 1) + self.pooled / (m + l)
        return np.where((l == 0) & self.needs_unlabeled, np.inf, variance)


@dataclass(frozen=True, repr=False)
class Plan(Shown, Exported):
    """Predicted precision at other numbers of rows, for the same target population.

    Attributes
    ----------
    table : DataFrame
        ``m``, ``l``, the standard error ``se``, the confidence interval's ``width`` and the ``cost``. A plan for
        missing outcomes has ``outcomes`` and ``more outcomes`` too, and one for a subsample has ``validated`` and
        ``more validated rows``.
    cheapest : Series or None
        The same for the cheapest sizes that reach the wanted width, if any do.
    note : str
        What else it takes to keep the target.
    present : (int, int)
        The study's own m and l.
    present_width : float
        Its interval's width.
    """

    table: pd.DataFrame
    cheapest: pd.Series | None
    note: str
    present: tuple[int, int]
    present_width: float

    @property
    def _more(self) -> str:
        """The column of what is added among the present rows, if that is what is planned."""
        return next((name for name in self.table if name.startswith("more ")), "")

    def _verdict(self) -> str:
        """Describe the cheapest sizes, or else the narrowest."""
        now = (
            f"The confidence interval is {number(self.present_width)} wide now."
            if np.isfinite(self.present_width)
            else ""
        )
        best = self.table.loc[self.table["width"].idxmin()] if self.cheapest is None else self.cheapest
        sizes = f"m = {best['m']:,.0f} labeled and l = {best['l']:,.0f} unlabeled rows"
        if self._more:
            sizes = f"{best[self._more]:,.0f} {self._more}"
        if self.cheapest is None:
            return f"With {sizes} the width would be {number(best['width'])}. {now}"
        return f"Cheapest for width {number(best['width'])}: {sizes}, at a cost of {number(best['cost'])}. {now}"

    def _display(self) -> Display:
        if self._more:
            return Display(self._verdict(), [self.table.drop(columns=["m", "l"])])
        grid = self.table.pivot_table(index="m", columns="l", values="se")
        return Display(
            self._verdict(), [("Standard error by labeled rows (m) and unlabeled rows (l)", grid), self.note]
        )


@dataclass(frozen=True)
class Planner:
    """Prices and predicts studies of other sizes."""

    variance: "VarianceModel | SubsampleVariance"
    target: "Target"
    cost_labeled: float
    cost_unlabeled: float
    level: float
    #: The largest known probability of a label, if those differ between the rows of one sample.
    top_probability: float | None

    def plan(self, m: ArrayLike | None, l: ArrayLike | None, width: float | None) -> Plan:
        """Tabulate all pairs of sizes, and search for the cheapest. A size that is given is kept."""
        for name in ("cost_labeled", "cost_unlabeled"):
            sizes_of(getattr(self, name), name, least=0)
        target = self.target
        if isinstance(m, float) and 0 < m < 10 and m % 1:
            raise ValueError(f"m={m!r} is no number of rows. For an interval's width write width={m!r}.")
        given_m = None if m is None else sizes_of(m, "m", least=1)
        given_l = None if l is None else sizes_of(l, "l", least=0)
        shown_m = np.array([target.m]) if given_m is None else given_m
        shown_l = np.array([target.l]) if given_l is None else given_l
        if m is None and l is None:
            shown_m = target.m * np.array([1, 2, 4])
            shown_l = np.union1d(target.m * np.array([1, 3, 10, 30, 100]), target.l)
        table = self._tabulate(np.repeat(shown_m, len(shown_l)), np.tile(shown_l, len(shown_m)))
        note = ""
        if self.variance.follows_sizes:
            note = f"At another l / m, keep this target with design='two-sample' and beta={target.beta:.4g}."
        if self.top_probability is not None:
            most = min(target.m / target.n / self.top_probability, 1)
            note += f" The known ml_s keeps its proportions, which it can while m / (m + l) is at most {most:.3g}."
        if target.has_drop_outs:
            note += " Here m counts rows with a treatment, of which the present share have an outcome."
        cheapest = None if width is None else self._cheapest(given_m, given_l, width, table)
        now = self._tabulate(np.array([target.m]), np.array([target.l]))["width"].item()
        return Plan(table, cheapest, note.strip(), (target.m, target.l), now)

    def _tabulate(self, m: Vector, l: Vector) -> pd.DataFrame:
        se = np.sqrt(self.variance(m, l))
        width = 2 * quantile(self.level) * se
        return pd.DataFrame(
            {"m": m, "l": l, "se": se, "width": width, "cost": self.cost_labeled * m + self.cost_unlabeled * l}
        )

    def _cheapest(self, m: Vector | None, l: Vector | None, width: float, table: pd.DataFrame) -> pd.Series | None:
        if not (sizes_of(width, "width", least=0) > 0).all():
            raise ValueError(f"width must be positive, got {width!r}.")
        if m is None and l is None and self.cost_unlabeled == 0:
            l = np.array([self.target.l])  # free rows have no best number, so keep those at hand
        if m is not None and l is not None:
            options = table
        elif l is not None:
            options = self._tabulate(self._fewest(width, l=l), l)
        elif m is not None:
            options = self._tabulate(m, self._fewest(width, m=m))
        else:
            options = self._best_mix(width)
        enough = options[options["width"] <= width]
        if np.isinf(options["width"]).all():
            warn("The target population is described by the unlabeled rows, so l = 0 cannot reach it. Allow some.")
            return None
        if enough.empty:
            warn(
                f"The sizes given cannot reach a width of {width:g}: the least is {options['width'].min():.4g}. "
                "Allow more rows."
            )
            return None
        return enough.sort_values(["cost", "m", "l"]).iloc[0].rename(None)

    def _fewest(self, width: float, **fixed: Vector) -> Vector:
        """Return the least number of the other kind of row that reaches a width, by bisection."""
        ((name, sizes),) = fixed.items()
        free = "l" if name == "m" else "m"
        too_few = np.full(len(sizes), -1 if free == "l" else 0)
        enough = np.full(len(sizes), _MOST_ROWS)
        while (open_ := enough - too_few > 1).any():
            middle = np.where(open_, (too_few + enough) // 2, enough)
            reached = self._tabulate(**fixed, **{free: middle})["width"] <= width
            enough = np.where(reached, middle, enough)
            too_few = np.where(reached, too_few, middle)
        return enough

    def _best_mix(self, width: float) -> pd.DataFrame:
        if self.cost_labeled == 0:
            raise ValueError("cost_labeled must be positive unless m is given: free rows have no best number.")
        ratios = np.append(0, np.logspace(-4, 8, 6001))
        if self.variance.follows_sizes:
            ratios = np.array([self.target.l / self.target.m])
        # At a fixed l / m the variance is proportional to 1 / m.
        m = (self._tabulate(np.ones(len(ratios)), ratios)["width"].to_numpy() / width) ** 2
        possible = np.isfinite(m)
        return self._tabulate(np.ceil(m[possible]), np.ceil(m[possible] * ratios[possible]))


def sizes_of(values: ArrayLike, argument: str, *, least: int) -> Vector:
    """Read one number, or a list of them."""
    sizes = np.atleast_1d(values)
    if sizes.dtype.kind not in "iuf" or sizes.ndim != 1 or not len(sizes) or not (sizes >= least).all():
        raise ValueError(f"{argument} must be {least} or more, got {values!r}.")
    return sizes
