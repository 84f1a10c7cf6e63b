"""Numbers as text, rounded to the digits that mean something."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd


def number(value: float) -> str:
    """Round to three significant digits, but keep a whole part whole."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if (value == int(value) and abs(value) < 1e15) or 100 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".")


def like(value: float, error: float) -> str:
    """Round a value to the place of its standard error's second digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    places = 1 - math.floor(math.log10(error))
    return f"{round(value, places) + 0.0:,.{max(places, 0)}f}"


def p_value(value: float) -> str:
    """Round to three places."""
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def p_text(value: float) -> str:
    """Write a p-value for a sentence."""
    text = p_value(value)
    return text and (f"p < {text[1:]}" if text.startswith("<") else f"p = {text}")


def limit_names(labels: Iterable[Hashable]) -> list[Any]:
    """Return the labels that name confidence limits, such as "2.5 %"."""
    return [label for label in labels if str(label).endswith(" %")]


def with_interval(line: pd.Series, form: str = "{} ({} to {})") -> str:
    """Write a line of a summary as its estimate and its limits, rounded as the table prints them."""
    low, high = line[limit_names(line.index)]
    error = precision(line["std err"], low, high)
    if np.isnan(low):
        return like(line["coef"], error)
    return form.format(*(like(value, error) for value in (line["coef"], low, high)))


def with_limits(line: pd.Series, level: float, unit: str = "", more: str = "", name: str = "CI") -> str:
    """Write the same for a sentence, as "0.4 kg (95% CI 0.1 to 0.7)". ``more`` goes inside the brackets."""
    estimate, *limits = with_interval(line, "{} {} {}").split(" ")
    return f"{estimate}{unit} ({100 * level:g}% {name} {' to '.join(limits)}{more})" if limits else estimate + unit


def literal(value: object) -> str:
    """Return a repr on one line, in which NumPy's numbers are plain ones."""
    with np.printoptions(legacy="1.25"):
        return " ".join(repr(value).split())


def precision(error: Any, low: Any, high: Any) -> Any:
    """Return the error to round by. With no events the standard error is near 0, and the interval is not."""
    return np.fmax(error, (high - low) / 8)
