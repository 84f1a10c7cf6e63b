"""The question and its answer."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from semidml.display.numbers import like, p_text, precision, with_interval
from semidml.display.parts import Display
from semidml.display.prose import listed, sentence_case
from semidml.render.page.contents import Contents


def question(contents: Contents) -> str:
    """Ask what the fit estimates. An ordinary study's own population goes without saying."""
    names = contents.names
    is_plain = not names.whom and not contents.fit.target.is_transported and not names.has_named_population
    where = "" if is_plain else f" {names.where}"
    if len(names.arms) == 1:
        return f"What would {names.quantity} be with {names.arms[0]}{where}?"
    outcome = names.affected
    others = [names.arms[arm] for arm in contents.compared]
    if len(others) > 1:
        of_arms = listed([f"of {arm}" for arm in others])
        return f"What are the effects {of_arms}, each compared with {names.arms[contents.base]}, on {outcome}{where}?"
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
        text += _with_limits(difference, names.effect_unit, (f"; {p}" if p else ""))
        if names.is_risk and (ratio := contents.line("ratio", arm)) is not None:
            text += f", and the risk ratio is {with_interval(ratio)}"
        yield f"{text}."
        if difference.iloc[-2] <= 0 <= difference.iloc[-1]:
            yield "That difference's confidence interval includes 0, so the data allow an effect in either direction."
    if not contents.compared:
        yield "This is one arm's result, and no treatment effect."


def _basis(contents: Contents) -> Iterator[str]:
    """Give the design, the numbers of people, and the assumptions that the answer leans on most."""
    fit = contents.fit
    study = fit.study
    yield study.assigned.design_text(fit)
    yield _numbers(contents)
    count = len(fit.table.encoder.columns)
    proxies = ", and use proxies for the missing outcomes" if study.observed.has_proxies else ""
    yield f"The estimates are adjusted for {count} {'covariates' if count > 1 else 'covariate'}{proxies}."
    if basis := study.target.basis_text():
        yield basis
    for stage in study.recorded:
        yield from stage.flow_notes(fit, contents.names)
    if explained := list(dict.fromkeys(filter(None, (stage.explains(fit) for stage in study.stages_as_told)))):
        yield f"The answer holds only if what was measured explains {listed(explained)}."
    if fit.finite_population:
        yield "The confidence intervals are for these very people, and not for a population behind them."


def _numbers(contents: Contents) -> str:
    table = contents.fit.table.recorded
    people = np.count_nonzero(~table.seen.left_out) if table.seen.left_out.any() else table.m
    outcomes = np.count_nonzero(~np.isnan(table.seen.y))
    outcome = contents.fit.study.outcome
    have = outcome.observed_text
    if (n_rows := contents.fit.table.whole.m) > table.m:  # some treatments were not recorded
        return f"Of {n_rows:,} people, {np.count_nonzero(~np.isnan(table.outcomes)):,} {have}."
    text = f"All {people:,} people {have}" if outcomes == people else f"Of {people:,} people, {outcomes:,} {have}"
    if counts := outcome.counts_text(table.seen):
        text += f"; {listed(counts)} {contents.names.horizon}".rstrip()
    return f"{text}."
