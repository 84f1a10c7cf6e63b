"""The question and its answer."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from semidml._display import Display, like, p_text, precision, with_interval
from semidml.report.names import listed, sentence_case
from semidml.report.page.contents import Contents


def question(contents: Contents) -> str:
    """Ask what the fit estimates. An ordinary study's own population goes without saying."""
    names = contents.names
    is_plain = not names.whom and not names.is_transported and not names.has_named_population
    where = "" if is_plain else f" {names.where}"
    if len(names.arms) == 1:
        return f"What would {names.quantity} be with {names.arms[0]}{where}?"
    outcome = names.outcome if names.measure == "mean" else names.quantity
    others = listed([names.arms[arm] for arm in contents.compared])
    if not names.has_named_arms and len(names.arms) == 2:
        return f"What is the effect of {names.treatment} on {outcome}{where}?"
    return f"What is the effect of {others}, compared with {names.arms[contents.base]}, on {outcome}{where}?"


def answer(contents: Contents) -> Display:
    """State each arm's mean, the contrasts, and what they rest on."""
    return Display(" ".join([*_means(contents), *_contrasts(contents)]), [" ".join(_basis(contents))])


def _value(line: pd.Series, unit: str) -> str:
    return like(line["coef"], precision(line["std err"], *line.iloc[-2:])) + unit


def _means(contents: Contents) -> Iterator[str]:
    names = contents.names
    lines = {names.arms[arm]: contents.line("mean", arm) for arm in [*contents.compared, contents.base]}
    means = [
        (_value(line, names.effect_unit) if len(lines) > 1 else _with_limits(line, names.effect_unit)) + f" with {arm}"
        for arm, line in lines.items()
        if line is not None
    ]
    if means:
        yield f"{sentence_case(names.where)}, {names.quantity} would be {listed(means)}."


def _with_limits(line: pd.Series, unit: str, more: str = "") -> str:
    return f"{_value(line, unit)} ({with_interval(line, '95% confidence interval {1} to {2}')}{more})"


def _contrasts(contents: Contents) -> Iterator[str]:
    names = contents.names
    for arm in contents.compared:
        difference = contents.line("difference", arm)
        assert difference is not None
        text = f"The {names.of_measure('difference')}, {names.arms[arm]} minus {names.arms[contents.base]}, is "
        p = p_text(difference["P>|t|"])
        text += _with_limits(difference, names.effect_unit, f"; {p}" * bool(p))
        if names.measure == "risk" and (ratio := contents.line("ratio", arm)) is not None:
            text += f", and the risk ratio is {with_interval(ratio)}"
        yield f"{text}."
        if difference.iloc[-2] <= 0 <= difference.iloc[-1]:
            yield "That interval includes no effect."
    if not contents.compared:
        yield "The study has one arm, so this is no treatment effect."


def _basis(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    table = fit.table
    outcomes = f"{np.count_nonzero(~np.isnan(table.seen.y)):,} observed outcomes"
    events = "" if table.had_event is None else f", with {np.count_nonzero(table.had_event):,} events"
    count = len(table.encoder.columns)
    yield f"The estimates rest on {outcomes}{events}, and are adjusted for {count} covariate{'s' * (count > 1)}."
    if fit.design.is_matched:
        size = contents.diagnostics.effective_sample_size
        yield f"Matching the study to the target's published figures leaves an effective sample size of {size:,.0f}."
    elif contents.names.is_transported:
        yield f"They are transported to a target that is described by {table.l:,} rows with covariates alone."
    if len(table.all_levels) > 1 and not fit.has_known_assignment:
        yield "They are causal only if the covariates explain who was treated."
    if fit.finite_population:
        yield "The intervals are for these very people, and not for a population behind them."
