"""The analyses that a page describes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semidml.analyses.comparison import Comparison, Estimators
from semidml.analyses.curves import Curves
from semidml.analyses.departures import Departure
from semidml.analyses.grouping import factors_of
from semidml.analyses.names import Names
from semidml.analyses.subgroups import Subgroups
from semidml.analyses.tipping import TippingPoint, tipping_point
from semidml.crossfit.result import FitResult
from semidml.diagnostics.tables import Diagnostics, diagnose
from semidml.display.parts import Display
from semidml.findings import Finding, hold_warnings
from semidml.inference.effects import Effects, require_arm_means
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result, against

LEVEL = 0.95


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
    warnings: list[Finding]
    #: At every time, and at a few.
    curves: Curves | None
    risks: Curves | None
    subgroups: Subgroups | None
    #: For each arm that is compared.
    tipping: dict[Departure, list[TippingPoint]]
    confounding: list[Confounding]

    @classmethod
    def of(
        cls,
        result: Result,
        names: Names,
        base: int,
        *,
        by: Any,
        confounding: Callable[[], list[Confounding]],
        data: Display,
        settings: dict[str, str],
        individuals: bool,
    ) -> "Contents":
        """Run the analyses that apply to a fit. Their warnings go on the page."""
        fit = result.first
        contrasts = against(result, base)
        with hold_warnings() as held:
            bounds = confounding()
            if fit.score.has_signals:
                effects = Effects.of(result.means, fit, base)
            else:
                effects = Effects(
                    {("difference", fit.table.levels[arm]): own.inference for arm, own in contrasts.items()}
                )
            tipping = _tipping_points(result, base, names) if fit.score.has_signals else {}
            subgroups = None
            if by is not None:
                require_arm_means(result, "by")
                subgroups = Subgroups._from(factors_of(result, by), result, LEVEL, base, names)
            curves, risks = _curves(result, base)
            comparisons = {arm: Comparison._from(Estimators.of(own), LEVEL, own, "") for arm, own in contrasts.items()}
            diagnostics = diagnose(result, 0)
        return cls(
            result=result,
            names=names,
            base=base,
            effects=effects.table(LEVEL),
            inferences=list(effects),
            comparisons=comparisons,
            diagnostics=diagnostics,
            data=data,
            settings=settings,
            individuals=individuals,
            warnings=[*result.warnings, *dict.fromkeys(finding for finding in held if finding.matters)],
            curves=curves,
            risks=risks,
            subgroups=subgroups,
            tipping=tipping,
            confounding=bounds,
        )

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
            measure
            for measure in self.effects.index.unique("measure")
            if measure == "difference" or (has_ratios and measure != "mean")
        ]

    def shareable(self, text: str) -> str:
        """Take any one person's values out of a warning or a finding."""
        for finding in () if self.individuals else self.result.findings:
            text = text.replace(finding.personal, "")
        return text


def _curves(result: Result, base: int) -> tuple[Curves | None, Curves | None]:
    """Return the risks at every time and at a few, if the fit has curves."""
    outcome = result.study.outcome
    try:
        every_time = outcome.curves(result, None, LEVEL, False, base)
    except NotImplementedError:
        return None, None
    return every_time, outcome.curves(result, outcome.times_to_tabulate(), LEVEL, False, base)


def _tipping_points(result: Result, base: int, names: Names) -> dict[Departure, list[TippingPoint]]:
    """Let each stage's assumption fail, from the last stage to the first."""
    fit = result.first
    pairs = [list(dict.fromkeys([base, arm])) for arm in against(result, base)]
    points = {
        departure: [
            tipping_point(result, arms, None, LEVEL, 0.0 if len(arms) > 1 else np.nan, departure, names)
            for arms in pairs
            if departure.arms(fit, arms)
        ]
        for stage in reversed(result.study.stages)
        for departure in stage.departures(fit)
    }
    return {departure: found for departure, found in points.items() if found}
