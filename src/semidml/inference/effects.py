"""Arm means, and their differences, ratios and odds ratios."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logit
from scipy.stats import norm

from semidml.exceptions import warn
from semidml.inference.result import Result, combine, implied_t, interval_names, quantile
from semidml.inference.risks import RareContrast
from semidml.scores.score import contrast_of

_CLEAR = 1.96  # standard errors


@dataclass(frozen=True)
class _Scale:
    """A ratio is a difference on the scale of a link, whose means must lie clearly inside (0, ``top``)."""

    link: Callable[[float], float]
    slope: Callable[[float], float]
    top: float


_RATIOS = {
    "ratio": _Scale(np.log, np.reciprocal, np.inf),
    "odds ratio": _Scale(logit, lambda p: 1 / (p * (1 - p)), 1.0),
}


def effects(result: Result, level: float, reference: Hashable | None) -> pd.DataFrame:
    """Tabulate every arm's mean, and each other arm against the reference."""
    table = result.first.table
    if not result.first.score.has_signals:
        raise NotImplementedError(f"effects() needs the arms' pseudo-outcomes, which {result.first.score!r} replaces.")
    levels = table.levels
    base = 0 if reference is None else table.arm_of(reference, "reference")
    others = [arm for arm in range(table.n_arms) if arm != base]
    means = [result.at(contrast_of(table.n_arms, arm)) for arm in range(table.n_arms)]
    lines = {("mean", levels[arm]): _line(mean, level) for arm, mean in enumerate(means)}
    for arm in others:
        lines["difference", levels[arm]] = _line(result.at(contrast_of(table.n_arms, arm, base)), level)
    refused = []
    for name, scale in _RATIOS.items() if table.seen.is_binary else [("ratio", _RATIOS["ratio"])]:
        for arm in others:
            if all(_is_inside(means[each], scale.top) for each in (arm, base)):
                lines[name, levels[arm]] = _ratio_line(means, arm, base, scale, level)
            else:
                refused.append(f"the {name} for {levels[arm]!r}")
    if refused:
        warn(
            f"effects() leaves out {', '.join(refused)}: a mean is not clearly above 0"
            f"{' or below 1' * table.seen.is_binary}, so no confidence interval would hold. Report the difference."
        )
    index = pd.MultiIndex.from_tuples(lines, names=["measure", "arm"])
    return pd.DataFrame(lines.values(), index, ["coef", "std err", "t", "P>|t|", *interval_names(level)])


def _is_inside(mean: Result, top: float) -> bool:
    is_clear = _CLEAR * mean.se < mean.effect < top - _CLEAR * mean.se
    return bool(is_clear and ((mean.effects > 0) & (mean.effects < top)).all())


def _line(result: Result, level: float) -> list[float]:
    t = result.t
    return [result.effect, result.se, t, 2 * norm.sf(abs(t)), *result.interval(level)]


def _ratio_line(means: list[Result], arm: int, base: int, scale: _Scale, level: float) -> list[float]:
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
    return [np.exp(value), np.exp(value) * se, t, 2 * norm.sf(abs(t)), *np.exp(ends(quantile(level)))]
