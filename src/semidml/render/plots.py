"""Pictures of the curves, the comparison, the diagnostics and the plan."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.analyses.baseline import TO_TARGET
from semidml.analyses.comparison import Comparison
from semidml.analyses.curves import Curves
from semidml.analyses.planning import Plan
from semidml.data.events import DAY
from semidml.diagnostics.tables import Diagnostics
from semidml.render.drawing import (
    ARM_COLOURS,
    BLUE,
    GREY,
    ORANGE,
    bare_axes,
    labels_of,
    limit_columns,
    outcome_of,
    plain,
    report_of,
)

_FEWEST_STEPS = 12
_BINS = 40


def plot_matching_weights(weights: Vector) -> Any:
    """Draw their histogram."""
    ax = bare_axes(None, (6.2, 2.6))
    ax.hist(weights, bins=_BINS, range=(0, max(weights.max(), 2)), color=BLUE)
    ax.axvline(1, color=GREY, linestyle=":")
    ax.set(xlabel="Matching weight", ylabel="People")
    return ax


def plot_curves(curves: Any, axes: Any = None) -> Any:
    """Draw ``curves()``: the arms' risks over time, their differences, and the numbers at risk.

    Parameters
    ----------
    curves : fitted model or DataFrame
    axes : matplotlib Axes, optional
        One for each measure, and one more for the numbers at risk if they are wanted.

    Returns
    -------
    array of matplotlib Axes
    """
    curves = report_of(curves, "curves", pd.DataFrame)
    ends = limit_columns(curves)
    if "time" not in curves.index.names:
        raise ValueError("The table has no times. Draw one time's lines with plot_effects.")
    for name in ("arm", "measure"):
        if name not in curves.index.names:  # one was picked, and nothing says which
            curves = pd.concat({"": curves}, names=[name])
    panels = dict(list(curves.groupby(level="measure", sort=False)))
    arms = list(curves.index.unique("arm"))
    has_counts = getattr(curves, "at_risk", None) is not None
    if axes is None:
        from matplotlib import pyplot

        heights = [3.0, 1.8][: len(panels)] + [0.22 * len(arms)] * has_counts
        size = (6.5, sum(heights) + 1.0)
        axes = pyplot.subplots(len(heights), figsize=size, height_ratios=heights, sharex=True, layout="constrained")[1]
    axes = np.atleast_1d(bare_axes(axes, (0, 0)))
    colours = dict(zip(arms, cycle(ARM_COLOURS)))
    for ax, (measure, rows) in zip(axes[: len(panels)], panels.items(), strict=True):
        for arm, curve in rows.groupby(level="arm", sort=False):
            _plot_curve(ax, curve, colours[arm], plain(arm))
        titles = {"risk": f"Risk of {outcome_of(curves)}", "difference": "Difference to the reference arm"}
        ax.set_title(titles.get(measure, ""), loc="left", fontsize="medium")
        ax.set_xlim(left=0)
        ax.tick_params(labelbottom=True)
        if measure == "risk":
            ax.set_ylim(bottom=0)
        else:
            ax.axhline(0, color=GREY, linestyle=":")
    axes[0].legend(axes[0].lines[: len(arms)], map(plain, arms), loc="upper left", frameon=False)
    kind = "simultaneous" if getattr(curves, "_is_joint", False) else "pointwise"
    shading = f"Shading runs from {ends[0]} to {ends[1]}" + (f", {kind}" if has_counts else "")
    axes[len(panels) - 1].set_xlabel(f"{plain(getattr(curves, '_time_name', 'Time'))}. {shading}.")
    if has_counts and len(axes) > len(panels):
        _plot_at_risk(axes[-1], curves, axes[0], colours)
    return axes


def _plot_curve(ax: Any, curve: pd.DataFrame, colour: str, label: str) -> None:
    """Draw steps from 0 or, where a few times cannot show the steps, points."""
    times = curve.index.get_level_values("time")
    times = np.asarray(times / DAY if times.dtype.kind == "m" else times)
    coef, low, high = curve[["coef", *limit_columns(curve)]].to_numpy().T
    if len(times) < _FEWEST_STEPS:
        ax.plot(times, coef, "o-", color=colour, label=label)
    else:
        ax.step([0, *times], [0, *coef], where="post", color=colour, label=label)
    step = None if len(times) < _FEWEST_STEPS else "post"
    ax.fill_between(times, low, high, step=step, color=colour, alpha=0.2, linewidth=0)


def _plot_at_risk(ax: Any, curves: Curves, above: Any, colours: dict[Any, str]) -> None:
    end = above.get_xlim()[1]
    counts = curves._count_at_risk(np.array([tick for tick in above.get_xticks() if 0 <= tick <= end]))
    for height, (arm, column) in enumerate(counts.items()):
        for time, count in column.items():
            ax.text(time, height, f"{count:,}", ha="center", va="center", color=colours[arm], fontsize="small")
    ax.set_yticks(range(counts.shape[1]), map(plain, counts.columns), fontsize="small")
    ax.set(xlim=(0, end), ylim=(counts.shape[1] - 0.5, -0.5), frame_on=False)
    ax.tick_params(length=0, pad=18, labelbottom=False)
    ax.set_title("Numbers at risk in the study", loc="left", fontsize="small")


def plot_comparison(comparison: Any, ax: Any = None) -> Any:
    """Draw the estimates of ``compare()``, with the confidence intervals that are valid.

    Parameters
    ----------
    comparison : fitted model or DataFrame
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    comparison = report_of(comparison, "compare", pd.DataFrame)
    outcome = outcome_of(comparison)
    comparison = comparison._shown() if isinstance(comparison, Comparison) else comparison
    ax = bare_axes(ax, (7, 1.6 + 0.28 * len(comparison)))
    colours = dict(zip(comparison["population"].unique(), cycle(ARM_COLOURS)))
    ends = limit_columns(comparison)
    for height, (_, row) in enumerate(comparison.iterrows()):
        population = row["population"]
        colour = colours[population]
        ax.plot(row[ends].to_numpy(float), [height] * 2, color=colour, linewidth=2)
        first = population not in comparison["population"].iloc[:height].tolist()
        face = colour if np.isfinite(row["std err"]) else "white"
        label = plain(f"for {population}") if first else None
        ax.plot(row["coef"], height, "o", color=colour, markerfacecolor=face, label=label)
    ax.plot([], [], "o", color=GREY, markerfacecolor="white", label="has no valid confidence interval")
    is_means = comparison.index.nlevels > 1
    if not is_means:
        ax.axvline(0, color=GREY, linestyle=":", label="no effect")
    ax.set_yticks(range(len(comparison)), map(plain, labels_of(comparison.index)))
    ax.set(
        ylim=(len(comparison) - 0.5, -0.5),
        xlabel=f"{'Mean of' if is_means else 'Effect on'} {outcome}, from {ends[0]} to {ends[1]}",
    )
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", ncols=2)
    return ax


def plot_balance(diagnostics: Any, ax: Any = None, *, most: int = 20) -> Any:
    """Draw each covariate's largest standardized mean difference from the target, before and after weighting.

    Parameters
    ----------
    diagnostics : fitted model, Diagnostics or DataFrame
        A table is that of ``diagnostics().balance`` or of ``describe()``.
    ax : matplotlib Axes, optional
    most : int, default=20
        Show this many covariates, the worst first.

    Returns
    -------
    matplotlib Axes
    """
    found = report_of(diagnostics, "diagnostics", Diagnostics, pd.DataFrame)
    balance = found.balance if isinstance(found, Diagnostics) else found
    if balance.columns.nlevels > 1:  # the baseline table
        balance = pd.DataFrame(balance)[TO_TARGET].set_axis(
            [label.removesuffix(": ") for label in labels_of(balance.index)]
        )
    smds = pd.DataFrame({when: balance.abs().filter(regex=f"{when}$").max(axis=1) for when in ("before", "after")})
    smds = smds.loc[smds.max(axis=1).nlargest(most).index[::-1]]
    ax = bare_axes(ax, (6, 1.4 + 0.28 * len(smds)))
    heights = range(len(smds))
    ax.hlines(heights, smds["before"], smds["after"], color="#cccccc", zorder=1)
    ax.scatter(smds["before"], heights, facecolor="white", edgecolor=GREY, label="before weighting")
    ax.scatter(smds["after"], heights, color=BLUE, label="after weighting")
    ax.axvline(0.1, color=GREY, linestyle=":", linewidth=1, label="the usual limit")
    ax.set_yticks(heights, map(plain, smds.index))
    ax.set(xlim=(0, None), xlabel="Standardized mean difference from the target")
    ax.legend(loc="lower right", frameon=False)
    return ax


def plot_overlap(diagnostics: Any, axes: Any = None) -> Any:
    """Draw, for each arm, where its rows and the target lie on the scale of the weights.

    Any part of the target to the right of all labeled rows violates positivity.

    Parameters
    ----------
    diagnostics : fitted model or Diagnostics
    axes : matplotlib Axes, one for each arm, optional

    Returns
    -------
    array of matplotlib Axes
    """
    diagnostics = report_of(diagnostics, "diagnostics", Diagnostics)
    count = len(diagnostics.arms)
    axes = np.atleast_1d(bare_axes(axes, (2 + 3 * count, 3.2), columns=count))
    labels = {"labeled rows": "the arm's labeled rows", "target": plain(f"the target: {diagnostics.population}")}
    # The target is an outline, so that the two can be told apart where they coincide.
    styles: list[dict[str, Any]] = [
        {"color": BLUE, "alpha": 0.45, "linewidth": 0},
        {"facecolor": "none", "edgecolor": ORANGE},
    ]
    for ax, arm in zip(axes, diagnostics.arms.index, strict=True):
        shares = diagnostics.overlap.loc[arm]
        for name, style in zip(shares, styles, strict=False):
            ax.fill_between(shares.index, shares[name], step="mid", label=labels[name], **style)
        if np.count_nonzero(shares.sum(axis=1)) == 1:
            ax.text(0.03, 0.97, "All weights are\nabout equal.", transform=ax.transAxes, va="top", fontsize="small")
        ax.set(xscale="log", title=plain(f"{arm[0].upper()}{arm[1:]} arm"), xlabel="Weight, relative to even weights")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    axes[0].set(ylabel="Share", ylim=(0, None))
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1.1), frameon=False, fontsize="small")
    return axes


def plot_plan(plan: Any, ax: Any = None) -> Any:
    """Draw the confidence interval's width against the number of unlabeled rows, or of outcomes.

    Parameters
    ----------
    plan : fitted model or Plan
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    plan = report_of(plan, "plan", Plan)
    ax = bare_axes(ax, (6, 3.6))
    (_plot_outcomes if "outcomes" in plan.table else _plot_sizes)(plan, ax)
    ax.set(ylabel="Width of the confidence interval", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return ax


def _mark_present(plan: Plan, ax: Any, size: float) -> None:
    ax.plot(size, plan.present_width, "ko", markerfacecolor="none", markersize=10, label="the present study")


def _plot_outcomes(plan: Plan, ax: Any) -> None:
    curve = plan.table.sort_values("outcomes")
    ax.plot(curve["outcomes"], curve["width"], marker=".", color=BLUE)
    _mark_present(plan, ax, (curve["outcomes"] - curve["more outcomes"]).iloc[0])
    if (best := plan.cheapest) is not None:
        ax.plot(best["outcomes"], best["width"], "k*", markersize=10, label=f"enough: {best['outcomes']:,.0f}")
    ax.set_xlabel("Outcomes")


def _plot_sizes(plan: Plan, ax: Any) -> None:
    for m, curve in plan.table.sort_values("l").groupby("m"):
        ax.plot(curve["l"], curve["width"], marker=".", label=f"{m:,.0f} labeled rows")
    sizes = plan.table["l"].tolist()
    if (best := plan.cheapest) is not None:
        ax.plot(best["l"], best["width"], "k*", markersize=10, label=f"cheapest: {best['m']:,.0f} labeled rows")
        sizes.append(best["l"])
    _mark_present(plan, ax, plan.present[1])
    sizes.append(plan.present[1])
    if min(sizes) > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=plan.table["m"].min())
    ax.set_xlabel("Unlabeled rows")
