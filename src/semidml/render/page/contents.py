"""The analyses that a page describes."""

from dataclasses import dataclass, field

import pandas as pd

from semidml.analyses.comparison import Comparison
from semidml.analyses.curves import Curves
from semidml.analyses.names import Names
from semidml.analyses.subgroups import Subgroups
from semidml.analyses.tipping import TippingPoint
from semidml.crossfit.result import FitResult
from semidml.diagnostics.tables import Diagnostics
from semidml.display.parts import Display
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result

LEVEL = 0.95
#: The heading of the tipping point that shifts a target.
TRANSPORT = "Transport to the target"


@dataclass(frozen=True)
class Confounding:
    """One arm's omitted-variable bound: its robustness values, and the effect's range in one scenario."""

    arm: int
    for_estimate: float
    for_interval: float
    cf_y: float
    cf_d: float
    rho: float
    bounds: tuple[float, float]


@dataclass(frozen=True)
class Contents:
    """Those that do not apply are None or empty."""

    result: Result
    names: Names
    #: The reference arm.
    base: int
    #: The table of ``effects()`` or, for a score with no arm means, the difference alone.
    effects: pd.DataFrame
    #: The inference behind each of its lines.
    inferences: list[Repeated]
    #: By compared arm, or for the only one.
    comparisons: dict[int, Comparison]
    diagnostics: Diagnostics
    data: Display
    settings: dict[str, str]
    #: Whether single people's values may be shown.
    individuals: bool
    warnings: list[str] = field(default_factory=list)
    #: At every time, and at a few.
    curves: Curves | None = None
    risks: Curves | None = None
    subgroups: Subgroups | None = None
    #: By heading, for each arm that is compared.
    tipping: dict[str, list[TippingPoint]] = field(default_factory=dict)
    confounding: list[Confounding] = field(default_factory=list)

    @property
    def fit(self) -> FitResult:
        """The first repetition's."""
        return self.result.first

    @property
    def compared(self) -> list[int]:
        """The arms that are compared with the reference."""
        return [arm for arm in range(self.fit.table.n_arms) if arm != self.base]

    def line(self, measure: str, arm: int) -> pd.Series | None:
        """Return a line of the effects, if they have it."""
        key = measure, self.fit.table.levels[arm]
        return self.effects.loc[key] if key in self.effects.index else None

    @property
    def measures(self) -> list[str]:
        """The contrasts to show. A ratio of means says nothing if the outcome can be negative."""
        has_ratios = not (self.fit.table.seen.y < 0).any()
        return [
            each
            for each in self.effects.index.unique("measure")
            if each == "difference" or (has_ratios and each != "mean")
        ]

    def shareable(self, text: str) -> str:
        """Take any one person's values out of a warning or a finding."""
        for part in () if self.individuals else self.result.personal:
            text = text.replace(part, "")
        return text
