"""The analyses that a page describes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semidml.analyses.borrowing import Borrowing, borrowing
from semidml.analyses.comparison import Comparison, Estimators
from semidml.analyses.curves import Curves
from semidml.analyses.departures import Departure
from semidml.analyses.grouping import factors_of
from semidml.analyses.indirect import Indirect, PublishedFigure, compare_with
from semidml.analyses.names import Names
from semidml.analyses.subgroups import Subgroups
from semidml.analyses.tipping import TippingPoint, tipping_point
from semidml.crossfit.result import FitResult
from semidml.diagnostics.tables import Diagnostics, diagnose
from semidml.display.parts import Display
from semidml.findings import Finding, hold_warnings
from semidml.inference.effects import Effects, require_arm_means
from semidml.inference.result import Result, against
from semidml.render.page.protocol import Protocol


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
    protocol: Protocol
    #: The table of ``effects()`` or, for a score with no arm means, the difference alone.
    effects: pd.DataFrame
    #: The inference behind each of its lines.
    inferences: Effects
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
    #: By compared arm.
    borrowing: dict[int, Borrowing]
    indirect: list[Indirect]

    @classmethod
    def of(
        cls,
        result: Result,
        names: Names,
        base: int,
        *,
        protocol: Protocol,
        by: Any,
        published: list[tuple[PublishedFigure, int]],
        confounding: Callable[[], list[Confounding]],
        data: Display,
        settings: dict[str, str],
        individuals: bool,
    ) -> "Contents":
        """Run the analyses that apply to a fit. Their warnings go on the page.

        ``published`` has the figures to compare with, each with the arm that anchors it.
        """
        fit = result.first
        level = protocol.level
        contrasts = against(result, base)
        with hold_warnings() as held:
            bounds = confounding()
            if fit.score.has_signals:
                effects = Effects.of(result.means, fit, base)
            else:
                effects = Effects(
                    {("difference", fit.table.levels[arm]): own.inference for arm, own in contrasts.items()}
                )
            comparator = published[0][0] if published and fit.table.n_arms == 1 else None
            tipping = _tipping_points(result, base, names, protocol, comparator) if fit.score.has_signals else {}
            subgroups = None
            if by is not None:
                require_arm_means(result, "by")
                subgroups = Subgroups._from(factors_of(result, by), result, level, base, names)
            curves, risks = _curves(result, base, level)
            comparisons = {arm: Comparison._from(Estimators.of(own), level, own, "") for arm, own in contrasts.items()}
            diagnostics = diagnose(result, 0)
            indirect = [compare_with(result, figure, level, anchor, names) for figure, anchor in published]
        if (margin := protocol.margin) and not all(
            effects.lines.get((margin.measure, fit.table.levels[arm])) for arm in contrasts
        ):
            raise ValueError(
                f"margin is for the {margin.measure}, which these means do not allow. Give it as a difference."
            )
        return cls(
            result=result,
            names=names,
            base=base,
            protocol=protocol,
            effects=effects.table(level),
            inferences=effects,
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
            borrowing={arm: borrowing(own, level, names) for arm, own in contrasts.items() if fit.table.external},
            indirect=indirect,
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

    def heading(self, subject: str) -> str:
        """Return that of a column of estimates."""
        return f"{subject} ({self.protocol.percent} CI)"

    @property
    def has_ratios(self) -> bool:
        """False if the outcome can be negative, since a ratio of means then says nothing."""
        return not (self.fit.table.seen.y < 0).any()

    @property
    def measures(self) -> list[str]:
        """The contrasts to show."""
        return [
            measure
            for measure in self.effects.index.unique("measure")
            if measure == "difference" or (self.has_ratios and measure != "mean")
        ]

    @property
    def e_values_apply(self) -> bool:
        """Whether there is a ratio that a confounder could explain. A trial has them only on request."""
        return "ratio" in self.measures and bool(self.confounding or not self.fit.has_known_assignment)

    def shareable(self, text: str) -> str:
        """Take any one person's values out of a warning or a finding."""
        for finding in () if self.individuals else self.result.findings:
            text = text.replace(finding.personal, "")
        return text


def _curves(result: Result, base: int, level: float) -> tuple[Curves | None, Curves | None]:
    """Return the risks at every time and at a few, if the fit has curves."""
    outcome = result.study.outcome
    try:
        every_time = outcome.curves(result, None, level, False, base)
    except NotImplementedError:
        return None, None
    return every_time, outcome.curves(result, outcome.times_to_tabulate(), level, False, base)


def _tipping_points(
    result: Result, base: int, names: Names, protocol: Protocol, comparator: PublishedFigure | None
) -> dict[Departure, list[TippingPoint]]:
    """Let each stage's assumption fail, from the last stage to the first. One arm needs a ``comparator`` to test."""
    fit = result.first
    null = protocol.null if fit.table.n_arms > 1 or comparator else np.nan
    pairs = [list(dict.fromkeys([base, arm])) for arm in against(result, base)]
    points = {
        departure: [
            tipping_point(result, arms, None, protocol.level, null, departure, names, comparator)
            for arms in pairs
            if departure.arms(fit, arms)
        ]
        for stage in reversed(result.study.stages)
        for departure in stage.departures(fit)
    }
    return {departure: found for departure, found in points.items() if found}
