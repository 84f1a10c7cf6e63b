"""The question and its answer."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from semidml.display.numbers import like, p_text, precision, with_interval, with_limits
from semidml.display.parts import Display
from semidml.display.prose import listed, sentence_case
from semidml.render.page.comparisons import contrasts_of
from semidml.render.page.contents import Contents
from semidml.render.page.protocol import ATTRIBUTES, Margin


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
    return Display(
        " ".join([*_means(contents), *_contrasts(contents), *_indirect(contents)]), [" ".join(_basis(contents))]
    )


def _value(line: pd.Series, unit: str) -> str:
    return like(line["coef"], precision(line["std err"], *line.iloc[-2:])) + unit


def _means(contents: Contents) -> Iterator[str]:
    names = contents.names
    lines = {names.arms[arm]: contents.line("mean", arm) for arm in [*contents.compared, contents.base]}
    means = [
        (_value(line, names.effect_unit) if len(lines) > 1 else _with_limits(contents, line, names.effect_unit))
        + f" with {arm}"
        for arm, line in lines.items()
        if line is not None
    ]
    if means:
        yield f"{sentence_case(names.where)}, {names.quantity} would be {listed(means)}."


def _with_limits(contents: Contents, line: pd.Series, unit: str, more: str = "") -> str:
    return with_limits(line, contents.protocol.level, unit, more, "confidence interval")


def _contrasts(contents: Contents) -> Iterator[str]:
    names = contents.names
    for arm in contents.compared:
        difference = contents.line("difference", arm)
        assert difference is not None
        text = f"The {names.of_measure('difference')}, {names.arms[arm]} minus {names.arms[contents.base]}, is "
        p = p_text(difference["P>|t|"])
        text += _with_limits(contents, difference, names.effect_unit, (f"; {p}" if p else ""))
        if names.is_risk and (ratio := contents.line("ratio", arm)) is not None:
            text += f", and the risk ratio is {with_interval(ratio)}"
        yield f"{text}."
        if difference.iloc[-2] <= 0 <= difference.iloc[-1]:
            yield "That difference's confidence interval includes 0, so the data allow an effect in either direction."
        if contents.protocol.margin is not None:
            yield from _non_inferiority(contents, contents.protocol.margin, arm)
    if not contents.compared and not contents.indirect:
        yield "This is one arm's result, and no treatment effect."


def _non_inferiority(contents: Contents, margin: Margin, arm: int) -> Iterator[str]:
    """Set the limit on the worse side against the margin, whose side of no effect tells which that is."""
    line = contents.line(margin.measure, arm)
    inference = contents.inferences.lines[margin.measure, contents.fit.table.levels[arm]]
    assert line is not None and inference is not None
    worse = 1 if margin.on_link_scale > 0 else -1
    limit = line.iloc[-1] if worse > 0 else line.iloc[-2]
    is_shown = worse * (margin.value - limit) > 0
    p = p_text(float(ndtr(worse * inference.normal_scores(margin.on_link_scale).item())))
    unit = contents.names.effect_unit if margin.measure == "difference" else ""
    yield (
        f"The non-inferiority margin for the {contents.names.of_arm(margin.measure, arm)} is {margin.value:g}{unit}, "
        f"so {'higher' if worse > 0 else 'lower'} values count as worse."
    )
    yield (
        f"The {'upper' if worse > 0 else 'lower'} confidence limit, {like(limit, precision(*line.iloc[[1, -2, -1]]))}, "
        f"{'stays within' if is_shown else 'passes'} it, so non-inferiority is {'' if is_shown else 'not '}shown at "
        f"the one-sided level of {50 * (1 - contents.protocol.level):g}% (one-sided {p})."
    )


def _indirect(contents: Contents) -> Iterator[str]:
    """State each indirect comparison's first measure."""
    for table in contents.indirect:
        assert table._figure is not None
        kind = "anchored" if table._figure.is_anchored else "unanchored"
        lines = list(contrasts_of(contents, table).items())
        for label, line in (pair for pair in lines if pair[1].name[0] == lines[0][1].name[0]):
            unit = contents.names.effect_unit if line.name[0] == "difference" else ""
            subject = label[0].lower() + label[1:]
            value = _with_limits(contents, line, unit)
            yield f"In an {kind} indirect comparison, which is not randomized, the {subject}, is {value}."


def estimand(contents: Contents) -> Display:
    """List the attributes of ICH E9(R1), if the user gave any. The fit's own words fill in the others."""
    if not (given := contents.protocol.estimand):
        return Display("")
    names = contents.names
    others = listed([names.arms[arm] for arm in contents.compared])
    margin = contents.protocol.margin
    measure = "mean" if not contents.compared else "difference" if margin is None else margin.measure
    own = {
        "population": sentence_case(names.people),
        "treatment": (f"{others}, against " if others else "") + names.arms[contents.base],
        "variable": names.outcome,
        "intercurrent events": "Not stated",
        "summary": sentence_case(names.of_measure(measure)),
    }
    return Display("", [{sentence_case(name): given.get(name, own[name]) for name in ATTRIBUTES}])


def _basis(contents: Contents) -> Iterator[str]:
    """Give the design, the numbers of people, and the assumptions that the answer leans on most."""
    fit = contents.fit
    study = fit.study
    yield study.assigned.design_text(fit)
    yield _numbers(contents)
    count = len(study.target.adjusted_for(fit))
    proxies = ", and use proxies for the missing outcomes" if study.observed.has_proxies else ""
    yield f"The estimates are adjusted for {count} {'covariates' if count > 1 else 'covariate'}{proxies}."
    if basis := study.target.basis_text():
        yield basis
    if used := study.external.use_text:
        yield used
    for stage in study.recorded:
        yield from stage.flow_notes(fit, contents.names)
    if explained := list(dict.fromkeys(filter(None, (stage.explains(fit) for stage in study.stages_as_told)))):
        yield f"The answer holds only if what was measured explains {listed(explained)}."
    if fit.finite_population:
        yield "The confidence intervals are for these very people, and not for a population behind them."


def _numbers(contents: Contents) -> str:
    study = contents.fit.table.without_external
    table = study.recorded
    own = table.seen
    people = len(own) - np.count_nonzero(own.left_out)
    outcomes = np.count_nonzero(~np.isnan(own.y))
    outcome = contents.fit.study.outcome
    have = outcome.observed_text
    if (n_rows := study.whole.m) > table.m:  # some treatments were not recorded
        return f"Of {n_rows:,} people, {np.count_nonzero(~np.isnan(table.outcomes)):,} {have}."
    who = f"{people:,} people{' in the trial' if contents.fit.table.external else ''}"
    text = f"All {who} {have}" if outcomes == people else f"Of {who}, {outcomes:,} {have}"
    if counts := outcome.counts_text(own):
        text += f"; {listed(counts)} {contents.names.horizon}".rstrip()
    return f"{text}."
