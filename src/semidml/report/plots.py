"""Pictures of the reports."""

from typing import Any

import numpy as np
import pandas as pd

from semidml.report.diagnostics import Diagnostics
from semidml.report.planning import Plan

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE = "#0072B2"
_ORANGE = "#D55E00"
_GREY = "#777777"


def _axes(ax: Any, size: tuple[float, float], columns: int = 1) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, columns, figsize=size, layout="constrained", sharey=True)[1]
    for each in np.atleast_1d(ax):
        each.spines[["top", "right"]].set_visible(False)
    return ax


def plot_comparison(comparison: pd.DataFrame, ax: Any = None) -> Any:
    """Draw the estimates of ``compare()``, with the intervals that are valid.

    Parameters
    ----------
    comparison : DataFrame
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    ax = _axes(ax, (7, 3))
    target = comparison["population"].iloc[0]
    ends = comparison.columns[2:4]
    for height, (_, row) in enumerate(comparison.iterrows()):
        colour = _BLUE if row["population"] == target else _ORANGE
        population = row["population"]
        ax.plot(row[ends].to_numpy(float), [height] * 2, color=colour, linewidth=2)
        first = population not in comparison["population"].iloc[:height].tolist()
        face = colour if np.isfinite(row["std err"]) else "white"
        ax.plot(row["coef"], height, "o", color=colour, markerfacecolor=face, label=population if first else None)
    ax.set_yticks(range(len(comparison)), comparison.index)
    ax.set(
        ylim=(len(comparison) - 0.5, -0.5),
        xlabel=f"Effect, with interval from {ends[0]} to {ends[1]} where one is valid",
    )
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small")
    return ax


def plot_balance(diagnostics: Diagnostics, ax: Any = None, *, most: int = 20) -> Any:
    """Draw each covariate's larger gap between an arm and the target, before and after weighting.

    Parameters
    ----------
    diagnostics : Diagnostics
    ax : matplotlib Axes, optional
    most : int, default=20
        Show this many covariates, the worst first.

    Returns
    -------
    matplotlib Axes
    """
    gaps = pd.DataFrame({when: diagnostics.balance.filter(like=when).abs().max(axis=1) for when in ("before", "after")})
    gaps = gaps.loc[gaps.max(axis=1).nlargest(most).index[::-1]]
    ax = _axes(ax, (6, 1.4 + 0.28 * len(gaps)))
    heights = range(len(gaps))
    ax.hlines(heights, gaps["before"], gaps["after"], color="#cccccc", zorder=1)
    ax.scatter(gaps["before"], heights, facecolor="white", edgecolor=_GREY, label="before weighting")
    ax.scatter(gaps["after"], heights, color=_BLUE, label="after weighting")
    ax.axvline(0.1, color=_GREY, linestyle=":", linewidth=1)
    ax.set_yticks(heights, gaps.index)
    ax.set(xlim=(0, None), xlabel="Gap to the target, in standard deviations")
    ax.legend(loc="lower right", frameon=False)
    return ax


def plot_overlap(diagnostics: Diagnostics, axes: Any = None) -> Any:
    """Draw, for each arm, where its rows and the target lie on the scale of the weights.

    Target mass to the right of all labeled rows has no support.

    Parameters
    ----------
    diagnostics : Diagnostics
    axes : two matplotlib Axes, optional

    Returns
    -------
    array of two matplotlib Axes
    """
    axes = _axes(axes, (8, 3), columns=2)
    for ax, arm in zip(axes, diagnostics.arms.index, strict=True):
        shares = diagnostics.overlap.loc[arm]
        for name, colour in zip(shares, (_BLUE, _ORANGE), strict=False):
            ax.fill_between(shares.index, shares[name], step="mid", color=colour, alpha=0.45, linewidth=0, label=name)
        ax.set(xscale="log", title=f"{arm.capitalize()} arm", xlabel="Weight, relative to even weights")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    axes[0].set(ylabel="Share", ylim=(0, None))
    axes[0].legend(frameon=False)
    return axes


def plot_plan(plan: Plan, ax: Any = None) -> Any:
    """Draw the interval's width against the unlabeled rows, a curve per number of labeled rows.

    Parameters
    ----------
    plan : Plan
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    ax = _axes(ax, (6, 3.6))
    for m, curve in plan.table.sort_values("l").groupby("m"):
        ax.plot(curve["l"], curve["width"], marker=".", label=f"{m:,.0f} labeled rows")
    sizes = plan.table["l"].tolist()
    if (best := plan.cheapest) is not None:
        ax.plot(best["l"], best["width"], "k*", markersize=10, label=f"cheapest: {best['m']:,.0f} labeled rows")
        sizes.append(best["l"])
    ax.set_xscale("log") if min(sizes) > 0 else ax.set_xscale("symlog", linthresh=plan.table["m"].min())
    ax.set(xlabel="Unlabeled rows", ylabel="Width of the interval", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return ax
