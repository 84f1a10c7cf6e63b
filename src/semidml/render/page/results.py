"""The sections that report results: participants, effects, curves, subgroups and sensitivity."""

from collections.abc import Hashable, Iterator
from functools import partial

import pandas as pd

from semidml.analyses import words
from semidml.analyses.averages import aipw_has_the_target
from semidml.analyses.baseline import Baseline
from semidml.analyses.comparison import SUBSAMPLE_ALONE, WITHOUT_PROXIES
from semidml.analyses.unadjusted import is_weighted_by_design
from semidml.data.events import DAY
from semidml.display.numbers import like, p_value, with_interval
from semidml.display.parts import Display, Part, Titled
from semidml.display.prose import listed, sentence_case
from semidml.render import forest, plots
from semidml.render.drawing import picture
from semidml.render.page.comparisons import e_value_text
from semidml.render.page.contents import Confounding, Contents
from semidml.render.tipping_plot import plot_tipping_point

_IMBALANCE = 0.1  # the usual limit of a standardized mean difference
_MOST_NAMED = 6  # covariates in a sentence


def participants(contents: Contents, baseline: Baseline) -> Display:
    """Give the flow of rows and the baseline table."""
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
    study = contents.fit.study
    parts = [study.target, *study.stages, study.outcome]
    yield " ".join(note for part in parts for note in part.flow_notes(contents.fit, contents.names))


def effects(contents: Contents) -> Display:
    """Tabulate the arms' means and their contrasts, beside the crude difference."""
    names = contents.names
    unit = f",{names.effect_unit}" if names.effect_unit else ""
    lines = {}
    for arm in [*contents.compared, contents.base]:
        if (line := contents.line("mean", arm)) is not None:
            lines[f"{sentence_case(names.summary)} with {names.arms[arm]}{unit}"] = [with_interval(line), ""]
    for measure in contents.measures:
        for arm in contents.compared:
            label = sentence_case(names.of_arm(measure, arm))
            if (line := contents.line(measure, arm)) is not None:
                lines[label + unit * (measure == "difference")] = [with_interval(line), p_value(line["P>|t|"])]
    table = pd.DataFrame.from_dict(lines, orient="index", columns=[contents.heading("Estimate"), "p"])
    lead = f"{sentence_case(names.quantity)} {names.where}."
    lead += f" Each contrast is against {names.arms[contents.base]}." if contents.compared else ""
    return Display(lead, [table if contents.compared else table.iloc[:, :1], " ".join(_effect_notes(contents))])


def _effect_notes(contents: Contents) -> Iterator[str]:
    """Give the estimates that a paper sets beside its main one."""
    names = contents.names
    fit = contents.fit
    weighted = ", but with the weights of the sampling" if is_weighted_by_design(fit) else ""
    leads = {"unadjusted": fit.study.outcome.unadjusted_text + weighted}
    if fit.augmentations:
        leads[SUBSAMPLE_ALONE] = "From the weighted subsample alone"
    has_adjustment = contents.compared or fit.table.seen.has_missing_outcomes or fit.table.seen.censored.any()
    if fit.target.is_transported and has_adjustment and not aipw_has_the_target(fit):
        leads["labeled-only AIPW"] = "Adjusted, but in the study's own population"
    if fit.study.observed.has_proxies:
        leads[WITHOUT_PROXIES] = "Without the proxies"
    for name, lead in leads.items():
        measure = names.of_measure("difference" if contents.compared else "mean")
        values = [
            with_interval(comparison.loc[name]) + names.effect_unit + names.for_arm(arm)
            for arm, comparison in contents.comparisons.items()
        ]
        yield f"{lead}, the {measure} is {listed(values)}."
    if names.is_risk and contents.compared and "ratio" not in contents.measures:
        yield "Events are too few for a risk ratio."
    yield words.effects_notes(contents.result)


def curves(contents: Contents) -> Display:
    """Draw the risks over time, and tabulate them at a few times."""
    if contents.curves is None or contents.risks is None:
        return Display("")
    names = contents.names
    levels = contents.fit.table.levels
    by_line = dict(list(pd.DataFrame(contents.risks).groupby(level=["measure", "arm"], sort=False)))
    times = contents.risks.index.unique("time")
    times = times / DAY if times.dtype.kind == "m" else times
    index = pd.Index([f"{time:,.10g}" for time in times], name=names.time)

    def column(measure: str, arm: int) -> list[str]:
        return [with_interval(line) for _, line in by_line[measure, levels[arm]].iterrows()]

    risks = {f"Risk with {names.arms[arm]}": column("risk", arm) for arm in [*contents.compared, contents.base]}
    differences = {"Difference" + names.for_arm(arm): column("difference", arm) for arm in contents.compared}
    tables = [
        pd.DataFrame(columns, index)
        for columns in ([risks | differences] if len(levels) <= 2 else [risks, differences])
    ]
    lead = (
        f"The risk of {names.event} by each time, {names.where}. Each {contents.protocol.percent} confidence interval "
        "is for its time alone."
    )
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
    assert table._layout is not None
    hidden = [] if contents.individuals else table._layout.thin
    estimates, sizes = _groups_table(contents, measure, hidden), _sizes_table(contents, hidden)
    tables = [pd.concat([estimates, sizes], axis=1)] if len(names.arms) <= 2 else [estimates, sizes]
    if "ratio" in contents.measures and names.is_risk:
        tables.append(_groups_table(contents, "ratio", hidden))
    recorded = "complete data" if contents.fit.augmentations else "an outcome"
    whose = "the people" if contents.fit.table.is_pooled else "the study's own people"
    notes = [
        f"The counts are of {whose} with {recorded}, and the estimates are adjusted.",
        "The tests are not corrected for their number, so one small p among several may be chance.",
        table._notes,
        "The events of the smallest groups are not shown." if bool(hidden) and "events" in table.counts else "",
        "A ratio, and its test, needs enough events in every arm."
        if any((further == "too few").any(axis=None) for further in tables[1:])
        else "",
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
        columns[contents.heading(sentence_case(names.of_arm(measure, arm)))] = [row.estimate for row in rows]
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
    for departure, points in contents.tipping.items():
        parts += [(departure.heading, points[0].verdict), *(point.verdict for point in points[1:])]
        if len(points) == 1:
            parts.append(
                picture(partial(plot_tipping_point, points[0]), "The estimate and its conclusion at each shift")
            )
    texts = [_of_confounding(contents, bound) for bound in contents.confounding]
    study = contents.fit.study
    if not texts and contents.compared and not contents.fit.has_known_assignment:
        why, _ = study.sensitivity_gap or ("this fit", "")
        texts = [f"This was not assessed, since the software has no such analysis for {why}."]
    if contents.e_values_apply:
        ratios = {arm: contents.line("ratio", arm) for arm in contents.compared}
        texts += [
            e_value_text(contents, line, "the treatment", contents.names.for_arm(arm))
            for arm, line in ratios.items()
            if line is not None
        ]
    parts += [("Unmeasured confounding", text) if not number else text for number, text in enumerate(texts)]
    margin = contents.protocol.margin
    is_about_no_effect = parts and margin is not None and margin.measure != "difference"
    parts += [(heading, "This was not assessed.") for stage in study.stages for heading in stage.not_assessed()]
    caveat = "These analyses ask what would change the conclusion about no effect, and not that about the margin."
    return Display(caveat if is_about_no_effect else "", parts)


def _of_confounding(contents: Contents, found: Confounding) -> str:
    names = contents.names
    line = contents.line("difference", found.arm)
    assert line is not None
    low, high = (like(bound, line["std err"]) for bound in found.bounds)
    subject = names.of_arm("difference", found.arm)
    null = contents.protocol.null
    interval = f", and {found.for_interval:.1%} to make its interval include {null:g}."
    if line.iloc[-2] <= null <= line.iloc[-1]:
        interval = f". Its interval includes {null:g} already."
    correlation = "" if abs(found.rho) == 1 else f", with a correlation of {found.rho:g} between the two errors"
    return (
        f"To move the {subject} to {null:g}, a confounder that was not measured would have to explain at least "
        f"{found.for_estimate:.1%} of the remaining variance of both the outcome and the inverse probability weights "
        f"(the robustness value){interval} For example, one that explains {100 * found.cf_y:.3g}% of the first and "
        f"{100 * found.cf_d:.3g}% of the second{correlation} could move the estimate as far as {low} or "
        f"{high}{names.effect_unit}. Those two figures leave sampling error out."
    )


def checks(contents: Contents, baseline: Baseline) -> Display:
    """Give the effective sample size, the imbalance that is left, and whatever the fit's checks found."""
    found = contents.diagnostics
    sentences = [f"Once weighted, {found._sizes_text(contents.names.arms)}."]
    smds = baseline[[(name, "after") for name in baseline._shown_smds]].abs().max(axis=1)
    if names := smds.index[smds > _IMBALANCE].unique("covariate").tolist():
        which = contents.names.columns(names) if len(names) <= _MOST_NAMED else f"{len(names)} covariates"
        sentences.append(
            f"A standardized mean difference above {_IMBALANCE} remains in {which}, so there the adjustment rests on "
            "the outcome model too."
        )
    if found.findings:
        sentences.append("The checks of overlap, of odd values and of the stated design noted this:")
        return Display(" ".join(sentences), [list(map(contents.shareable, found.findings))])
    sentences.append("The checks of overlap, of odd values and of the stated design noted nothing.")
    return Display(" ".join(sentences))
