"""The sections on patients from outside the study: external controls, the match, and indirect comparisons."""

from functools import partial

import numpy as np
import pandas as pd

from semidml.analyses import e_values
from semidml.analyses.borrowing import DRIFT, TRIAL_ALONE, WITH_EXTERNAL
from semidml.analyses.indirect import Indirect, description
from semidml.display.numbers import like, number, p_value, with_interval
from semidml.display.parts import Display, Part, Titled
from semidml.display.prose import sentence_case
from semidml.render import plots
from semidml.render.drawing import picture
from semidml.render.page.contents import Contents

_QUANTILES = {"Lowest": 0.0, "Lower quartile": 0.25, "Median": 0.5, "Upper quartile": 0.75, "Highest": 1.0}


def external_controls(contents: Contents) -> Display:
    """Set each estimate beside the trial's own, and give the drift."""
    if not contents.borrowing:
        return Display("")
    names = contents.names
    lines: dict[str, pd.Series] = {}
    for arm, found in contents.borrowing.items():
        subject = sentence_case(names.of_arm("difference", arm))
        labels = {WITH_EXTERNAL: f"{subject}, with external controls", TRIAL_ALONE: f"{subject}, from the trial alone"}
        lines |= {label: found.table.loc[name] for name, label in labels.items() if name in found.table.index}
    if DRIFT in found.table.index:
        lines["Drift"] = found.table.loc[DRIFT]
    return Display(found.verdict, [_table(contents, lines)] if len(lines) > 1 else [])


def _table(contents: Contents, lines: dict[str, pd.Series]) -> pd.DataFrame:
    cells = {label: [with_interval(line), p_value(line["P>|t|"])] for label, line in lines.items()}
    return pd.DataFrame.from_dict(cells, "index", columns=[contents.heading("Estimate"), "p"])


def match(contents: Contents) -> Display:
    """Give every published figure beside the study's, and the distribution of the weights (NICE DSU TSD 18)."""
    fit = contents.fit
    if (weights := fit.target.matching_weights) is None:
        return Display("")
    weights = weights[fit.table.whole.seen.position]
    lines = {}
    for (name, statistic), figures in contents.diagnostics.margins.iterrows():  # type: ignore[misc]
        is_share = statistic not in ("mean", "SD", "median")
        label = f"{contents.names.column(name)}, {statistic}"
        lines[label] = [
            f"{value:.1%}" if is_share else f"{value:,.4g}" if abs(value) < 1e4 else number(value) for value in figures
        ]
    size = fit.target.size(None)
    published = "Published" if size is None else f"Published (n = {size:,.0f})"
    table = pd.DataFrame.from_dict(lines, "index", columns=["Study, before", "Study, matched", published])
    shown = {name: [f"{np.quantile(weights, share):.2f}"] for name, share in _QUANTILES.items()}
    effective = contents.diagnostics.effective_sample_size
    text = (
        f"A weight of 1 counts a person once. The {len(weights):,} rows have an effective sample size of "
        f"{effective:,.0f}, which is {effective / len(weights):.0%} of them."
    )
    drawn = picture(partial(plots.plot_matching_weights, weights), "A histogram of the matching weights")
    return Display("", [("Published figures", table), ("Weights", text), pd.DataFrame(shown, ["Weight"]), drawn])


def indirect(contents: Contents) -> Display:
    """Tabulate each comparison with a published figure."""
    parts: list[Part | Titled] = []
    for table in contents.indirect:
        assert table._figure is not None
        parts.append(" ".join(description(contents.fit, table._figure, table._base, contents.names)))
        parts.append(_table(contents, contrasts_of(contents, table)))
        if not table._figure.is_anchored and "ratio" in table.index and contents.has_ratios:
            ratios = pd.DataFrame(table).loc["ratio"]
            parts += [
                e_value_text(contents, line, "being in this study") for _, line in ratios.iterrows() if len(ratios) == 1
            ]
    return Display("", parts)


def contrasts_of(contents: Contents, table: Indirect) -> dict[str, pd.Series]:
    """Return an indirect comparison's contrasts, by what the page calls them."""
    names = contents.names
    arms = dict(zip(contents.fit.table.levels, names.arms, strict=True))
    return {
        f"{sentence_case(names.of_measure(measure))}, {arms[level]} against the comparator": line
        for (measure, level), line in pd.DataFrame(table).iterrows()  # type: ignore[misc]
        if measure == "difference" or (measure != "mean" and (contents.has_ratios or len(table) < len(arms)))
    }


def e_value_text(contents: Contents, line: pd.Series, exposure: str, of_arm: str = "") -> str:
    """Say how strongly a confounder would have to go with an ``exposure`` and the outcome, to explain a ratio away."""
    of_estimate, of_limit = e_values.of_line(line)
    limit = f", and {like(of_limit, 0.1)} to make its interval include 1" if of_limit > 1 else ""
    return (
        f"The E-value of the {contents.names.of_measure('ratio')}{of_arm} is {like(of_estimate, 0.1)}. To explain it "
        f"away, a confounder would need at least that risk ratio with both {exposure} and the outcome{limit}."
    )
