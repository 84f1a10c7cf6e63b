"""The picture of a tipping-point analysis."""

from typing import Any

import numpy as np
import pandas as pd

from semidml.analyses.tipping import TippingPoint
from semidml.display.prose import sentence_case
from semidml.render.drawing import BLUE, GREY, ORANGE, bare_axes, plain, report_of

#: By whether the confidence interval is below the null, holds it or is above it.
_FILLS = ("#cfe5f3", "#f2f2f2", "#f9dcc6")
_MOST_NUMBERS = 130  # estimates that the picture has room for


def plot_tipping_point(tipping_point: Any, ax: Any = None) -> Any:
    """Draw the conclusion at each pair of shifts or, where one arm's shift alone varies, the estimate against it.

    Parameters
    ----------
    tipping_point : fitted model or TippingPoint
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    found: TippingPoint = report_of(tipping_point, "tipping_point", TippingPoint)
    names = found._names
    ax = bare_axes(ax, (6.2, 5.0))
    table = pd.DataFrame(found.table)
    # An infinite shift of the log odds has no place on an axis.
    is_drawn = np.isfinite(table.index.to_frame()).all(axis=1).to_numpy() & ~table.index.duplicated()
    shifts = table.index.to_frame()[is_drawn].to_numpy()
    scale = f"mean,{names.unit}" if found._scale == "mean" and names.unit else found._scale
    labels = [plain(f"Shift with {arm} ({scale})") for arm in found._arms]
    measure = plain(sentence_case(names.of_measure(found._measure)))
    varying = [j for j, column in enumerate(shifts.T) if len(set(column)) > 1] or [len(labels) - 1]
    if len(varying) == 1:
        _plot_line(ax, table[is_drawn].set_axis(shifts[:, varying[0]]).sort_index(), found.null)
        ax.set(xlabel=labels[varying[0]], ylabel=measure)
        return ax
    _plot_regions(ax, found, table[is_drawn])
    if len(shifts) <= _MOST_NUMBERS:
        for (y, x), text in zip(shifts, np.array(found._estimates())[is_drawn], strict=True):
            ax.text(x, y, text, ha="center", va="center", fontsize="x-small", weight="normal" if x or y else "bold")
    margins = np.ptp(shifts, axis=0) / 14
    (bottom, left), (top, right) = shifts.min(axis=0) - margins, shifts.max(axis=0) + margins
    ax.set(xlabel=labels[1], ylabel=labels[0], xlim=(left, right), ylim=(bottom, top))
    ax.legend(
        title=f"{measure} at each pair of shifts",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2,
        frameon=False,
        fontsize="small",
        alignment="left",
    )
    return ax


def _plot_line(ax: Any, lines: pd.DataFrame, null: float) -> None:
    ax.fill_between(lines.index, lines.iloc[:, -2], lines.iloc[:, -1], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(lines.index, lines["coef"], "o-", color=BLUE)
    ax.axhline(null, color=GREY, linestyle=":")
    ax.set_title(f"Shading runs from {lines.columns[-2]} to {lines.columns[-1]}.", loc="left", fontsize="medium")


def _plot_regions(ax: Any, found: TippingPoint, table: pd.DataFrame) -> None:
    """Shade each conclusion. On a grid, its border is where an end of the interval passes the null."""
    sides = found._sides(table)
    low, high = (table.iloc[:, end].unstack() - found.null for end in (-2, -1))
    if low.notna().all(axis=None):
        ax.fill_between(low.columns[[0, -1]], *low.index[[0, -1]], color=_FILLS[1], linewidth=0)
        for clearance, fill, colour in ((-high, _FILLS[0], BLUE), (low, _FILLS[2], ORANGE)):
            if (top := clearance.max(axis=None)) > 0:
                ax.contourf(low.columns, low.index, clearance, [0, 2 * top], colors=[fill])
            if clearance.min(axis=None) < 0 < top:
                ax.contour(low.columns, low.index, clearance, [0], colors=[colour], linewidths=1)
    else:
        y, x = table.index.to_frame().to_numpy().T
        ax.scatter(x, y, s=700, marker="s", c=np.take(_FILLS, sides + 1))
    for side, words in ((-1, "is below"), (0, "includes"), (1, "is above")):
        if side in sides:
            ax.scatter([], [], s=80, marker="s", color=_FILLS[side + 1], label=f"interval {words} {found.null:g}")
