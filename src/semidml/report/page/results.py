"""The sections that report results: participants, effects, curves, subgroups and sensitivity."""

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from semidml._display import Display, Part, Titled, like, p_value, with_interval
from semidml._typing import Vector
from semidml.data.events import DAY
from semidml.inference.result import against, interval, interval_names
from semidml.inference.subgroups import FEWEST_OUTCOMES
from semidml.report import forest, plots, words
from semidml.report.averages import averages
from semidml.report.baseline import describe
from semidml.report.names import sentence_case
from semidml.report.page.contents import LEVEL, Confounding, Contents
from semidml.report.page.html import picture
from semidml.report.tipping_plot import plot_tipping_point

_ESTIMATE = "Estimate (95% CI)"
_TIMES = 5  # at most, in the table of risks


def participants(contents: Contents) -> Display:
    """Give the flow of rows and the baseline table."""
    fit = contents.fit
    baseline = describe(fit, contents.names)
    return Display(
        "",
        [
            ("Flow of rows", baseline.flow._printed()),
            *_flow_notes(contents),
            ("Baseline characteristics", baseline._printed()),
            baseline._notes,
        ],
    )


def _flow_notes(contents: Contents) -> Iterator[str]:
    table = contents.fit.table
    notes = []
    if table.l:
        notes.append(f"The other {table.l:,} rows have covariates alone.")
    if lost := np.count_nonzero(table.seen.lost):
        notes.append(f"{lost:,} rows have a treatment and no outcome. They are kept in the analysis.")
    if table.horizon is not None:
        notes.append(
            f"An observed outcome is a follow-up time. The events are those {contents.names.horizon}, the horizon."
        )
    yield " ".join(notes)


def effects(contents: Contents) -> Display:
    """Tabulate the arms' means and their contrasts, beside the crude difference."""
    names = contents.names
    unit = f",{names.effect_unit}" * bool(names.effect_unit)
    lines = {}
    for arm in [*contents.compared, contents.base]:
        if (line := contents.line("mean", arm)) is not None:
            lines[f"{sentence_case(names.measure)} with {names.arms[arm]}{unit}"] = [with_interval(line), ""]
    for measure in contents.measures:
        for arm in contents.compared:
            label = sentence_case(names.of_arm(measure, arm))
            if (line := contents.line(measure, arm)) is not None:
                lines[label + unit * (measure == "difference")] = [with_interval(line), p_value(line["P>|t|"])]
    table = pd.DataFrame.from_dict(lines, orient="index", columns=[_ESTIMATE, "p"])
    lead = f"{sentence_case(names.quantity)} {names.where}."
    lead += f" Each contrast is against {names.arms[contents.base]}." * bool(contents.compared)
    return Display(lead, [table if contents.compared else table[[_ESTIMATE]], " ".join(_effect_notes(contents))])


def _unadjusted(contents: Contents) -> Iterator[str]:
    """Give the crude estimates. Their normal interval would be too short with few events."""
    names = contents.names
    for arm, result in against(contents.result, contents.base).items():
        value, se = averages(result.estimates[0]).unadjusted()
        limits = [np.nan] * 2 if result.has_few_events else interval(np.array([value]), np.array([se]), LEVEL)
        line = pd.Series([value, se, *limits], ["coef", "std err", *interval_names(LEVEL)])
        measure = names.of_arm("difference" if contents.compared else "mean", arm)
        yield f"With no adjustment, in the study's own rows, the {measure} is {with_interval(line)}{names.effect_unit}."


def _effect_notes(contents: Contents) -> Iterator[str]:
    yield from _unadjusted(contents)
    if contents.names.measure == "risk" and contents.compared and "ratio" not in contents.measures:
        yield "Events are too few for a risk ratio."
    yield words.effects_notes(contents.result)


def curve_times(horizon: float) -> Vector:
    """Return a few round times, and the horizon."""
    ticks = np.asarray(MaxNLocator(_TIMES, steps=[1, 2, 5, 10]).tick_values(0, horizon))
    return np.append(ticks[(ticks > 0) & (ticks < 0.9 * horizon)], horizon)


def curves(contents: Contents) -> Display:
    """Draw the risks over time, and tabulate them at a few times."""
    if contents.curves is None or contents.risks is None:
        return Display("")
    names = contents.names
    levels = contents.fit.table.levels
    by_line = dict(list(pd.DataFrame(contents.risks).groupby(level=["measure", "arm"], sort=False)))
    times = contents.risks.index.unique("time")
    times = times / DAY if times.dtype.kind == "m" else times
    index = pd.Index([f"{each:,.10g}" for each in times], name=names.time)

    def column(measure: str, arm: int) -> list[str]:
        return [with_interval(line) for _, line in by_line[measure, levels[arm]].iterrows()]

    risks = {f"Risk with {names.arms[arm]}": column("risk", arm) for arm in [*contents.compared, contents.base]}
    differences = {"Difference" + names.for_arm(arm): column("difference", arm) for arm in contents.compared}
    tables = [
        pd.DataFrame(each, index) for each in ([risks | differences] if len(levels) <= 2 else [risks, differences])
    ]
    lead = f"The risk of {names.event} by each time, {names.where}. Each 95% interval is for its time alone."
    drawn = picture(
        partial(plots.plot_curves, contents.curves._named(names)), "The risks over time, as in the table below"
    )
    return Display(lead, [drawn, *tables])


def subgroups(contents: Contents) -> Display:
    """Draw the forest plot, and give its numbers."""
    if (table := contents.subgroups) is None:
        return Display("")
    names = contents.names
    measure = "difference" if contents.compared else "mean"
    fewest = table.counts["outcomes"].groupby(level="group", sort=False).min()
    hidden: list[Hashable] = [] if contents.individuals else fewest.index[fewest < FEWEST_OUTCOMES].tolist()
    estimates, sizes = _groups_table(contents, measure, hidden), _sizes_table(contents, hidden)
    tables = [pd.concat([estimates, sizes], axis=1)] if len(names.arms) <= 2 else [estimates, sizes]
    if "ratio" in contents.measures and names.measure == "risk":
        tables.append(_groups_table(contents, "ratio", hidden))
    notes = [
        "The counts are the study's own, and the estimates are adjusted.",
        "A small p for heterogeneity is evidence that the groups differ. Nothing is adjusted for the number of "
        "groups or tests.",
        table._notes,
    ]
    drawn = picture(partial(forest.plot_groups, table, None, measure, hidden), "A forest plot of the table below")
    return Display(table.verdict, [drawn, *tables, " ".join(filter(None, notes))])


def _groups_table(contents: Contents, measure: str, hidden: list[Hashable]) -> pd.DataFrame:
    """Return the estimates, with a column for each arm that is compared, and the tests."""
    names = contents.names
    assert contents.subgroups is not None
    columns = {}
    for arm in contents.compared or [contents.base]:
        rows = list(forest.rows_of(contents.subgroups, measure, [contents.fit.table.levels[arm]], hidden))
        columns[f"{sentence_case(names.of_arm(measure, arm))} (95% CI)"] = [row.estimate for row in rows]
    return pd.DataFrame(columns | {"p for heterogeneity": [row.p_value for row in rows]}, [row.label for row in rows])


def _sizes_table(contents: Contents, hidden: list[Hashable]) -> pd.DataFrame:
    table = contents.subgroups
    assert table is not None
    rows = list(forest.rows_of(table, "mean", [contents.fit.table.levels[0]], hidden))
    headings = [f"{arm}, {forest.sizes_heading(table.counts)}" for arm in contents.names.arms]
    return pd.DataFrame([row.sizes for row in rows], [row.label for row in rows], headings)


def sensitivity(contents: Contents) -> Display:
    """Say how far each assumption that cannot be tested would have to fail."""
    parts: list[Part | Titled] = []
    for heading, points in contents.tipping.items():
        parts += [(heading, points[0].verdict), *(each.verdict for each in points[1:])]
        if len(points) == 1:
            parts.append(
                picture(partial(plot_tipping_point, points[0]), "The estimate and its conclusion at each shift")
            )
    texts = [_of_confounding(contents, each) for each in contents.confounding]
    table = contents.fit.table
    if not texts and contents.compared and not contents.fit.has_known_assignment:
        why = "censored outcomes" if table.censored.any() else "proxies" if table.roles.proxies else "this fit"
        texts = [f"This was not assessed: the bound is not available with {why}."]
    parts += [("Unmeasured confounding", text) if not number else text for number, text in enumerate(texts)]
    if parts and table.censored.any():
        parts.append("No analysis here varies the assumption that censoring is independent.")
    return Display("", parts)


def _of_confounding(contents: Contents, found: Confounding) -> str:
    names = contents.names
    line = contents.line("difference", found.arm)
    assert line is not None
    low, high = (like(each, line["std err"]) for each in found.bounds)
    subject = names.of_arm("difference", found.arm)
    interval = f"{found.for_interval:.1%} to make its interval include 0"
    interval = f", and {interval}." if line.iloc[-2] > 0 or line.iloc[-1] < 0 else ". Its interval includes 0 already."
    correlation = "" if abs(found.rho) == 1 else f", with a correlation of {found.rho:g} between the two errors"
    return (
        f"A confounder that was not measured would have to explain {found.for_estimate:.1%} of the remaining variance "
        f"of both the outcome and the weights to move the {subject} to 0 (the robustness value){interval} "
        f"If it explained {100 * found.cf_y:.3g}% and {100 * found.cf_d:.3g}% of them{correlation}, the estimate "
        f"would lie from {low} to {high}{names.effect_unit}."
    )
