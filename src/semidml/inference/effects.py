"""Arm means, and their differences, ratios and odds ratios."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from semidml.data.table import Table
from semidml.exceptions import warn
from semidml.inference.result import Result, combine, implied_t, quantile, summary_names, two_sided
from semidml.inference.risks import RareContrast
from semidml.scores.score import contrast_of

_CLEAR = 1.96  # standard errors
#: Gives the degrees of freedom of a line from the arms that are in it.
Freedom = Callable[[list[int]], float]


@dataclass(frozen=True)
class Scale:
    """A ratio is a difference on the scale of a link, whose means must lie clearly inside (0, ``top``)."""

    link: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    top: float

    def holds(self, mean: Result) -> bool:
        """Tell whether a mean does."""
        is_clear = _CLEAR * mean.se < mean.effect < self.top - _CLEAR * mean.se
        return bool(is_clear and ((mean.effects > 0) & (mean.effects < self.top)).all())


def ratio_scales(table: Table) -> dict[str, Scale]:
    """Return the ratios that an outcome has, by name."""
    scales = {"ratio": Scale(np.log, np.reciprocal, np.inf)}
    if table.seen.is_binary:
        scales["odds ratio"] = Scale(logit, lambda p: 1 / (p * (1 - p)), 1.0)
    return scales


def require_arm_means(result: Result, what: str) -> None:
    """Refuse a score that has none."""
    if not result.first.score.has_signals:
        raise NotImplementedError(f"{what} needs the arms' pseudo-outcomes, which {result.first.score!r} replaces.")


def effects(result: Result, level: float, base: int) -> pd.DataFrame:
    """Tabulate every arm's mean, and each other arm against the arm ``base``. Warn of ratios that are left out."""
    table, refused = effect_lines(result, level, base)
    if refused:
        warn(
            f"effects() leaves out {', '.join(refused)}: a mean is not clearly above 0"
            f"{' or below 1' * result.first.table.seen.is_binary}, so no confidence interval would hold. "
            "Report the difference."
        )
    return table


def effect_lines(
    result: Result, level: float, base: int, freedom: Freedom | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Return that table, and the names of those ratios."""
    table = result.first.table
    levels = table.levels
    freedom = freedom or (lambda arms: np.inf)
    others = [arm for arm in range(table.n_arms) if arm != base]
    means = [result.at(contrast_of(table.n_arms, arm)) for arm in range(table.n_arms)]
    lines = {("mean", levels[arm]): mean.line(level, freedom([arm])) for arm, mean in enumerate(means)}
    for arm in others:
        difference = result.at(contrast_of(table.n_arms, arm, base))
        lines["difference", levels[arm]] = difference.line(level, freedom([arm, base]))
    refused = []
    for name, scale in ratio_scales(table).items():
        for arm in others:
            if scale.holds(means[arm]) and scale.holds(means[base]):
                lines[name, levels[arm]] = _ratio_line(means, arm, base, scale, level, freedom([arm, base]))
            else:
                refused.append(f"the {name} for {levels[arm]!r}")
    index = pd.MultiIndex.from_tuples(lines, names=["measure", "arm"])
    return pd.DataFrame(lines.values(), index, summary_names(level)), refused


def _ratio_line(means: list[Result], arm: int, base: int, scale: Scale, level: float, df: float) -> list[float]:
    """Apply the delta method on the log scale, and transform the value, its error and the interval back."""
    logs = []
    errors = []
    rare = []
    for top, bottom in zip(means[arm].estimates, means[base].estimates, strict=True):
        gradient = scale.slope(top.effect) * np.array(top.contrast) - scale.slope(bottom.effect) * np.array(
            bottom.contrast
        )
        logs.append(scale.link(top.effect) - scale.link(bottom.effect))
        errors.append(top.at(tuple(gradient)).se)
        rare.append(RareContrast.of(top.at(contrast_of(len(means), arm, base))))

    def ends(z: float) -> list[float]:
        with np.errstate(divide="ignore"):  # a risk's limit may be 0
            each = zip(rare, logs, errors, strict=True)
            limits = [few.ends(z, scale.link) if few else log + z * se * np.array([-1, 1]) for few, log, se in each]
        return np.median(limits, axis=0).tolist()

    value, se = combine(logs, errors)
    t = implied_t(ends) if any(rare) else value / se if se else np.nan
    df = np.inf if any(rare) else df
    return [np.exp(value), np.exp(value) * se, t, two_sided(t, df), *np.exp(ends(quantile(level, df)))]
