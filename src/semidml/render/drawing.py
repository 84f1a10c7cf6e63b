"""What all plots share."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from semidml.display.numbers import limit_names
from semidml.display.parts import Picture

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#777777"
ARM_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_PIXELS_PER_INCH = 96  # in CSS
_SHARPNESS = 2  # pixels of a picture to one of those, for phones and for print


def bare_axes(ax: Any, size: tuple[float, float], columns: int = 1) -> Any:
    """Return the user's axes or new ones, with no frame above and to the right."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, columns, figsize=size, layout="constrained", sharey=True)[1]
    for one_axes in np.atleast_1d(ax):
        one_axes.spines[["top", "right"]].set_visible(False)
    return ax


def picture(draw: Callable[[], Any], description: str) -> Picture:
    """Draw a plot, and leave no figure open."""
    from matplotlib import pyplot

    with pyplot.ioff():
        figure = np.ravel(draw())[0].figure
    png = io.BytesIO()
    try:
        figure.savefig(png, format="png", dpi=_SHARPNESS * _PIXELS_PER_INCH, metadata={"Software": None})
    finally:
        pyplot.close(figure)
    return Picture(png.getvalue(), description, round(figure.get_figwidth() * _PIXELS_PER_INCH))


def plain(text: object) -> str:
    """Keep Matplotlib from reading the user's text as mathematics."""
    return str(text).replace("$", r"\$")


def report_of(given: Any, method: str, *kinds: type) -> Any:
    """Ask a model for a report, or take one of some ``kinds`` as it is."""
    if isinstance(given, kinds):
        return given
    if isinstance(given, pd.DataFrame) or not hasattr(given, method):
        raise TypeError(
            f"This {type(given).__name__} cannot be drawn. Give a fitted model, or all that its {method}() returns."
        )
    return getattr(given, method)()


def limit_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of a table's lower and upper confidence limits."""
    names = limit_names(table) + [name for name in table if name in ("[0.025", "0.975]")]  # the latter are gate's
    if len(names) != 2 or "coef" not in table:
        raise ValueError(f"The table has the columns {list(table)}. Keep 'coef' and both confidence limits.")
    return names


def labels_of(index: pd.Index, without: str = "") -> list[str]:
    """Name each line of a table by all levels of its index but one."""
    levels = [index.get_level_values(place) for place, name in enumerate(index.names) if name != without]
    return [": ".join(map(str, parts)) for parts in zip(*levels, strict=True)] if levels else [""] * len(index)


def outcome_of(table: pd.DataFrame) -> str:
    """Return what a table is about."""
    return plain(getattr(table, "outcome", "") or "the outcome")
