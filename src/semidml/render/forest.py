"""Forest plots of the effects, in the whole target or by group."""

import re
import textwrap
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.analyses.subgroups import Subgroups
from semidml.display.numbers import p_value, with_interval
from semidml.display.prose import sentence_case
from semidml.display.tables import INDENT
from semidml.inference.subgroups import FEWEST_OUTCOMES
from semidml.render.drawing import (
    ARM_COLOURS,
    BLUE,
    GREY,
    bare_axes,
    labels_of,
    limit_columns,
    outcome_of,
    plain,
    report_of,
)

_FONT = 9  # points
_CHARACTER = 0.62 * _FONT  # the width of a digit
_GAP = 12  # points between columns of text
_HEADING = 13  # characters in a line of one
_ROW = 0.24  # inches
_BARS = 2.3  # inches
_FEW_TICKS = 6  # a log scale that spans a smaller ratio has room for its minor ticks' labels


def plot_effects(effects: Any, axes: Any = None, *, measure: str | None = None) -> Any:
    """Draw a forest plot of ``effects()``, with a panel for each measure, or of ``effects(by=...)``.

    That of the groups has each one's events and size, and each factor's test of heterogeneity.

    Parameters
    ----------
    effects : fitted model or DataFrame
        Any table with the columns of ``summary`` will do, such as that of ``joint_effects`` or a part of one.
    axes : matplotlib Axes, one for each panel, optional
    measure : {"mean", "difference", "ratio", "odds ratio"}, optional
        Draw this one alone. For groups the default is the difference. The arms' means may also be called by the
        model's own ``measure``, as in ``"risk"``, ``"risk ratio"`` or ``"rmst difference"``.

    Returns
    -------
    array of matplotlib Axes
    """
    effects = report_of(effects, "effects", pd.DataFrame)
    panels = _by_measure(effects)
    if measure is not None:
        measure = _read_measure(measure, list(panels))
        panels = {measure: panels[measure]}
    if "group" not in effects.index.names:
        return _plot_measures(panels, axes, outcome_of(effects))
    measure = "difference" if "difference" in panels else next(iter(panels))
    return plot_groups(effects, axes, measure, [])


def _by_measure(effects: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a table by its measures. That of ``joint_effects`` has differences, and a part of one may not say."""
    if "measure" not in effects.index.names:
        return {"difference" if "outcome" in effects.index.names else "": effects}
    return dict(list(pd.DataFrame(effects).groupby(level="measure", sort=False)))


def _read_measure(measure: object, measures: list[str]) -> str:
    """Return a table's own word for a measure. The model's ``measure`` names the arms' means, as in "risk ratio"."""
    word = re.sub(r"^(risk|rmst|restricted mean|mean)\b ?", "", str(measure)) or "mean"
    if word not in measures:
        raise ValueError(f"The table has no measure={measure!r}. Choose from {measures}.")
    return word


def _plot_measures(panels: dict[str, pd.DataFrame], axes: Any, outcome: str) -> Any:
    if axes is None:
        from matplotlib import pyplot

        size = (6.5, 0.3 + 0.62 * len(panels) + 0.3 * sum(map(len, panels.values())))
        heights = list(map(len, panels.values()))
        axes = pyplot.subplots(len(panels), figsize=size, height_ratios=heights, layout="constrained")[1]
    axes = np.atleast_1d(bare_axes(axes, (0, 0)))
    titles = {"mean": f"Mean of {outcome}", "": ""}
    for ax, (measure, rows) in zip(axes, panels.items(), strict=True):
        ends = limit_columns(rows)
        low, high = rows[ends].to_numpy().T
        ax.hlines(range(len(rows)), low, high, color=BLUE, linewidth=2)
        ax.plot(rows["coef"], range(len(rows)), "o", color=BLUE)
        ax.set_yticks(range(len(rows)), map(plain, labels_of(rows.index, without="measure")))
        ax.set_title(titles.get(measure, f"{measure.capitalize()} to the reference arm"), loc="left", fontsize="medium")
        ax.set_ylim(len(rows) - 0.4, -0.6)
        _scale(ax, measure, low, high)
    line = " The dotted line is no effect." if panels.keys() - titles.keys() else ""
    axes[-1].set_xlabel(f"Bars run from {ends[0]} to {ends[1]}.{line}")
    return axes


def _scale(ax: Any, measure: str, low: Vector, high: Vector) -> None:
    """Mark no effect, and give a ratio a log scale."""
    if measure not in ("mean", ""):
        ax.axvline(float("ratio" in measure), color=GREY, linestyle=":")
    if "ratio" in measure:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        is_narrow = np.nanmax(high, initial=1) < _FEW_TICKS * np.nanmin(low, initial=1)
        ax.xaxis.set_minor_formatter("{x:g}" if is_narrow else "")


@dataclass(frozen=True)
class Row:
    """A line of a table of groups: a factor's heading with its p-value, or one arm's estimate in a group."""

    label: str
    #: The sizes of the arms, and then the same estimate as text, and the p-value.
    sizes: list[str]
    estimate: str = ""
    p_value: str = ""
    line: pd.Series | None = None
    arm: Hashable = None
    group: Hashable = None


def sizes_heading(counts: pd.DataFrame) -> str:
    """Say what ``rows_of`` gives as sizes."""
    return "events / n" if "events" in counts else "n"


def _with_complements(table: Subgroups, hidden: list[Hashable]) -> list[Hashable]:
    """Add the next smallest groups, until the totals no longer give the events of a few people away."""
    assert table._layout is not None
    outcomes = {group: own.to_numpy() for group, own in table.counts["outcomes"].groupby(level="group", sort=False)}
    found: list[Hashable] = []
    for groups in table._layout.groups.values():
        own = [group for group in groups.values() if group in hidden]
        others = sorted(
            (group for group in groups.values() if group not in own), key=lambda group: -outcomes[group].min()
        )
        while others and np.isin(sum(outcomes[group] for group in own), range(1, FEWEST_OUTCOMES)).any():
            own.append(others.pop())
        found += own
    return found


def rows_of(table: Subgroups, measure: str, arms: list[Hashable], hidden: list[Hashable]) -> Iterator[Row]:
    """Lay out some arms in the whole target and then by factor. The ``hidden`` groups show no events or estimates."""
    layout = table._layout
    assert layout is not None
    called = dict(zip(layout.levels, layout.names.arms, strict=True))
    without_events = _with_complements(table, hidden)

    def of_group(label: str, lines: pd.DataFrame, counts: pd.DataFrame, group: Hashable) -> Iterator[Row]:
        is_hidden = group in hidden
        sizes = [f"{count:,}" for count in counts["outcomes"]]
        if "events" in counts:
            events = ["\u2013" if group in without_events else f"{count:,}" for count in counts["events"]]
            sizes = [f"{top} / {bottom}" for top, bottom in zip(events, sizes, strict=True)]
        if len(arms) > 1:
            yield Row(label, sizes, group=group)
        for arm in arms:
            line = lines.loc[measure, arm] if (measure, arm) in lines.index and not is_hidden else None
            line = None if line is None or np.isnan(line["coef"]) else line
            estimate = "too few" if line is None else with_interval(line)
            own = (label, sizes) if len(arms) == 1 else (f"{INDENT * 2}{called[arm]}", [""] * len(sizes))
            yield Row(*own, estimate, line=line, arm=arm, group=group)

    yield from of_group("All", layout.overall, layout.totals, None)
    lines, counts = (
        dict(list(frame.groupby(level="group", sort=False))) for frame in (pd.DataFrame(table), table.counts)
    )
    for factor, groups in layout.groups.items():
        yield Row(layout.names.column(factor), [""] * len(called), p_value=p_value(table._p_value(factor, measure)))
        for level, group in groups.items():
            if table.shares[group]:
                yield from of_group(f"{INDENT}{level}", lines[group].droplevel("group"), counts[group], group)


def plot_groups(table: pd.DataFrame, axes: Any, measure: str, hidden: list[Hashable]) -> Any:
    """Draw one measure's bars between columns of text."""
    ends = limit_columns(table)
    level = f"{100 - 2 * float(ends[0].rstrip(' %')):g}% CI"
    if (layout := getattr(table, "_layout", None)) is None:  # a part of the table knows only its estimates
        lines = _by_measure(table)[measure].dropna(subset="coef")
        lines = lines.reindex(columns=["coef", "std err", *ends])
        arms = lines.index.get_level_values("arm") if "arm" in lines.index.names else [None] * len(lines)
        labeled = zip(labels_of(lines.index, without="measure"), arms, lines.iterrows(), strict=True)
        rows = [Row(label, [], with_interval(line), line=line, arm=arm) for label, arm, (_, line) in labeled]
        headings, label = [], measure.capitalize()
    else:
        rows = list(rows_of(table, measure, layout.arms_of(measure), hidden))
        headings = [f"{textwrap.fill(arm, _HEADING)}\n{sizes_heading(table.counts)}" for arm in layout.names.arms]
        label = sentence_case(layout.names.of_measure(measure))
        label += f" against {layout.names.arms[layout.base]}" if measure != "mean" else ""
    left = [
        ["", *(row.label for row in rows)],
        *([heading, *(row.sizes[j] for row in rows)] for j, heading in enumerate(headings)),
    ]
    right = [[f"Estimate ({level})", *(row.estimate for row in rows)]]
    right += [["p for\nhetero-\ngeneity", *(row.p_value for row in rows)]] * any(row.p_value for row in rows)
    inches = sum(map(_width, left + right)) / 72 + _BARS
    (ax,) = axes = np.atleast_1d(bare_axes(axes, (inches, 1.1 + _ROW * len(rows))))
    _draw_bars(ax, rows, measure)
    _write_columns(ax, left, 0, -sum(map(_width, left)))
    _write_columns(ax, right, 1, _GAP)
    ax.set_xlabel(plain(label), fontsize=_FONT)
    return axes


def _draw_bars(ax: Any, rows: list[Row], measure: str) -> None:
    drawn = {height: row for height, row in enumerate(rows) if row.line is not None}
    colours = dict(zip(dict.fromkeys(row.arm for row in drawn.values()), cycle(ARM_COLOURS)))
    values = np.reshape([row.line.iloc[[0, -2, -1]] for row in drawn.values() if row.line is not None], (-1, 3))
    for (height, row), (coef, low, high) in zip(drawn.items(), values, strict=True):
        ax.hlines(height, low, high, color=colours[row.arm], linewidth=1.5)
        ax.plot(coef, height, "s" if row.group is not None else "D", color=colours[row.arm], markersize=5)
    _scale(ax, measure, values[:, 1], values[:, 2])
    ax.set(yticks=[], ylim=(len(rows) - 0.4, -0.6))
    ax.spines["left"].set_visible(False)
    if "ratio" not in measure:
        ax.locator_params(axis="x", nbins=5)
    ax.tick_params(which="both", labelsize=_FONT - 1)


def _width(column: list[str]) -> float:
    return _GAP + _CHARACTER * max(len(line) for text in column for line in text.splitlines() or [""])


def _write_columns(ax: Any, columns: list[list[str]], side: int, start: float) -> None:
    """Write texts beside the axes, from ``start`` points off one side. Each column begins with its heading."""
    for heading, *texts in columns:
        style = {"xycoords": ax.get_yaxis_transform(), "xytext": (start, 0), "textcoords": "offset points"}
        style |= {"fontsize": _FONT, "annotation_clip": False}
        ax.annotate(plain(heading), (side, -0.7), va="bottom", color="#444444", **style)
        for height, text in enumerate(texts):
            ax.annotate(plain(text), (side, height), va="center", **style)
        start += _width([heading, *texts])
