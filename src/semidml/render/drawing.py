"""What all plots share."""

from typing import Any

import numpy as np
import pandas as pd

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#777777"
ARM_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def bare_axes(ax: Any, size: tuple[float, float], columns: int = 1) -> Any:
    """Return the user's axes or new ones, with no frame above and to the right."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, columns, figsize=size, layout="constrained", sharey=True)[1]
    for each in np.atleast_1d(ax):
        each.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """Keep Matplotlib from reading the user's text as mathematics."""
    return str(text).replace("$", r"\$")


def report_of(given: Any, method: str) -> Any:
    """Take a report as it is, or ask a model for it."""
    return given if isinstance(given, pd.DataFrame) or not hasattr(given, method) else getattr(given, method)()


def outcome_of(table: pd.DataFrame) -> str:
    """Return what a table is about."""
    return plain(getattr(table, "outcome", "") or "the outcome")
