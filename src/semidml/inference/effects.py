"""Arm means, and their differences, ratios and odds ratios."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Mask
from semidml.crossfit.result import FitResult
from semidml.findings import warn
from semidml.inference.repeated import Repeated, summary_names
from semidml.inference.result import Result
from semidml.inference.value import LOG, LOGIT, Link
from semidml.scores.score import contrast_of

_CLEAR = 1.96  # standard errors


@dataclass(frozen=True)
class RatioMeasure:
    """A ratio is a difference on the scale of a link, whose means must lie clearly inside (0, ``top``)."""

    link: Link
    top: float

    def holds(self, means: Repeated) -> Mask:
        """Tell which means do."""
        is_clear = (_CLEAR * means.se < means.estimate) & (means.estimate < self.top - _CLEAR * means.se)
        return is_clear & ((means.estimates > 0) & (means.estimates < self.top)).all(axis=0)


RATIO = RatioMeasure(LOG, np.inf)
ODDS_RATIO = RatioMeasure(LOGIT, 1.0)


def require_arm_means(result: Result, what: str) -> None:
    """Refuse a score that has none."""
    if not result.first.score.has_signals:
        raise NotImplementedError(f"{what} needs the arms' pseudo-outcomes, which {result.first.score!r} replaces.")


@dataclass(frozen=True)
class Effects:
    """The lines of a table of effects, by ``(measure, arm)``. A ratio's is on the log scale, or None if it has none."""

    lines: dict[tuple[str, object], Repeated | None]

    @classmethod
    def of(cls, means: Repeated, fit: FitResult, base: int) -> "Effects":
        """Take every arm's mean, and each other arm against the arm ``base``."""
        return cls.of_levels(means, fit.table.levels, fit.study.outcome.ratios, base)

    @classmethod
    def of_levels(
        cls, means: Repeated, levels: Sequence[object], ratios: Mapping[str, RatioMeasure], base: int
    ) -> "Effects":
        """Do the same for the means of any arms."""
        arms = list(enumerate(levels))
        others = {level: (arm, contrast_of(len(arms), arm, base)) for arm, level in arms if arm != base}
        lines: dict[tuple[str, object], Repeated | None] = {
            **{("mean", level): means.contrast(contrast_of(len(arms), arm)) for arm, level in arms},
            **{("difference", level): means.contrast(contrast) for level, (_, contrast) in others.items()},
        }
        for name, ratio in ratios.items():
            holds = ratio.holds(means)
            for level, (arm, contrast) in others.items():
                lines[name, level] = means.contrast(contrast, ratio.link) if holds[arm] and holds[base] else None
        return cls(lines)

    def __iter__(self) -> Iterator[Repeated]:
        return filter(None, self.lines.values())

    def table(self, level: float) -> pd.DataFrame:
        """Return the columns of ``summary``. A ratio's value, error and limits are transformed back from the logs."""
        lines = {}
        for (measure, arm), inference in self.lines.items():
            if inference is not None:
                value, se, t, p, low, high = lines[measure, arm] = inference.lines(level)[0]
                if "ratio" in measure:
                    with np.errstate(over="ignore"):  # one degree of freedom can put a limit out of reach
                        lines[measure, arm] = [np.exp(value), np.exp(value) * se, t, p, np.exp(low), np.exp(high)]
        index = pd.MultiIndex.from_tuples(lines, names=["measure", "arm"])
        return pd.DataFrame(list(lines.values()), index, summary_names(level))

    def warn_of_missing_ratios(self, method: str) -> None:
        """Name the ratios that are left out."""
        if refused := [f"the {name} for {level!r}" for (name, level), line in self.lines.items() if line is None]:
            has_odds = any(measure == "odds ratio" for measure, _ in self.lines)
            warn(
                f"{method} leaves out {', '.join(refused)}: a mean is not clearly above 0"
                f"{' or below 1' if has_odds else ''}, so no confidence interval would hold. "
                "Report the difference."
            )
