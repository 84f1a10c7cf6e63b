"""The question and its answer."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from semidml.display.numbers import like, p_text, precision, with_interval
from semidml.display.parts import Display
from semidml.display.prose import listed, sentence_case
from semidml.render.page.contents import TRANSPORT, Contents


def question(contents: Contents) -> str:
    """Ask what the fit estimates. An ordinary study's own population goes without saying."""
    names = contents.names
    is_plain = not names.whom and not names.is_transported and not names.has_named_population
    where = "" if is_plain else f" {names.where}"
    if len(names.arms) == 1:
        return f"What would {names.quantity} be with {names.arms[0]}{where}?"
    outcome = names.outcome if names.measure == "mean" else names.quantity
    others = [names.arms[arm] for arm in contents.compared]
    if len(others) > 1:
        each = listed([f"of {arm}" for arm in others])
        return f"What are the effects {each}, each compared with {names.arms[contents.base]}, on {outcome}{where}?"
    if not names.has_named_arms:
        return f"What is the effect of {names.treatment} on {outcome}{where}?"
    return f"What is the effect of {others[0]}, compared with {names.arms[contents.base]}, on {outcome}{where}?"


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
            yield "That difference's confidence interval includes 0, so the data allow an effect in either direction."
    if not contents.compared:
        yield "This is one arm's result, and no treatment effect."


def _basis(contents: Contents) -> Iterator[str]:
    """Give the design, the numbers of people, and the assumptions that the answer leans on most."""
    fit = contents.fit
    table = fit.table
    names = contents.names
    design = "is randomized" if fit.has_known_assignment else "is analysed as not randomized"
    yield f"The study {'has a single arm' if len(table.all_levels) == 1 else design}."
    yield _numbers(contents)
    count = len(table.encoder.columns)
    proxies = ", and use proxies for the missing outcomes" * (fit.imputation is not None)
    yield f"The estimates are adjusted for {count} covariate{'s' * (count > 1)}{proxies}."
    if table.margins is not None:
        matched = len({each.covariate for each in table.margins.margins})
        size = contents.diagnostics.effective_sample_size
        yield (
            f"The study is matched to the target's published figures for {matched} of them, at an effective sample "
            f"size of {size:,.0f}."
        )
    elif names.is_transported:
        yield f"They are transported to a separate sample of {table.l:,} people with covariates alone."
    elif fit.design.beta < 1:
        yield f"A further {table.l:,} people have covariates alone, and are part of the population."
    explained = {
        "who was treated": not fit.has_known_assignment,
        "how the target differs from the study": names.is_transported,
        "whose outcome is missing": any(heading != TRANSPORT for heading in contents.tipping),
        "who was censored": table.censored.any(),
    }
    if needed := [text for text, is_needed in explained.items() if is_needed]:
        yield f"The answer holds only if what was measured explains {listed(needed)}."
    if fit.finite_population:
        yield "The confidence intervals are for these very people, and not for a population behind them."


def _numbers(contents: Contents) -> str:
    table = contents.fit.table
    people = np.count_nonzero(~table.seen.left_out) if table.seen.left_out.any() else table.m
    outcomes = np.count_nonzero(~np.isnan(table.seen.y))
    have = "have an outcome" if table.horizon is None else "were followed"
    text = f"All {people:,} people {have}" if outcomes == people else f"Of {people:,} people, {outcomes:,} {have}"
    counts = [] if table.had_event is None else [f"{np.count_nonzero(table.had_event):,} had the event"]
    counts += [f"{np.count_nonzero(table.censored):,} were censored"] * bool(table.censored.any())
    return text + f"; {listed(counts)} {contents.names.horizon}".rstrip() * bool(counts) + "."
