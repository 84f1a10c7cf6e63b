"""One description of a result, shown as terminal text or as HTML. All text is escaped here and nowhere else."""

import base64
import math
import textwrap
from dataclasses import dataclass, field
from html import escape
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

_WIDTH = 80


@dataclass(frozen=True)
class Picture:
    """A PNG image, and what it shows in words."""

    png: bytes
    description: str


#: A paragraph, a list of points, labeled values, a table or a picture.
Part: TypeAlias = str | list[str] | dict[str, str] | pd.DataFrame | Picture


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


def precision(error: Any, low: Any, high: Any) -> Any:
    """Return the error to round by. With no events the standard error is near 0, and the interval is not."""
    return np.fmax(error, (high - low) / 8)


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the numbers into text. An estimate and its interval show the digits that its error leaves meaningful."""
    cells = table.map(lambda value: number(value) if isinstance(value, float) else value)
    if "std err" in table and table.columns.is_unique:
        errors = table["std err"].fillna(table["std err"].min())
        if len(ends := [name for name in table if str(name).endswith(" %")]) == 2:
            errors = precision(errors, table[ends[0]], table[ends[1]])
        for name in table.select_dtypes("float"):
            if name in ("coef", "std err") or str(name).endswith(" %"):
                cells[name] = list(map(like, table[name], errors))
            elif name == "P>|t|":
                cells[name] = ["<0.001" if p < 0.001 else f"{p:.3f}" for p in table[name]]
    return cells


@dataclass(frozen=True)
class Display:
    """A verdict in words, and then parts. A part may have a title."""

    verdict: str
    parts: list[Part | tuple[str, Part]] = field(default_factory=list)

    def _titled(self) -> list[tuple[str, Part]]:
        return [each if isinstance(each, tuple) else ("", each) for each in [self.verdict, *self.parts] if _has(each)]

    def text(self) -> str:
        """Return it for a terminal of 80 columns."""
        return "\n\n".join(f"{title}\n" * bool(title) + _text(part) for title, part in self._titled())

    def html(self) -> str:
        """Return it as a fragment of HTML."""
        parts = (f"<h3>{escape(title)}</h3>" * bool(title) + _html(part) for title, part in self._titled())
        return "<div>" + "\n".join(parts) + "</div>"


def _has(part: Part | tuple[str, Part]) -> bool:
    return not isinstance(part, str) or bool(part)


def _text(part: Part) -> str:
    if isinstance(part, Picture):
        return part.description
    if not len(part):
        return "none"
    if isinstance(part, pd.DataFrame):
        return str(_cells(part).to_string(index=_has_labels(part), line_width=_WIDTH))
    if isinstance(part, dict):
        width = max(map(len, part)) + 2
        return "\n".join(
            textwrap.fill(f"{label:<{width}}{value}", _WIDTH, subsequent_indent=" " * width)
            for label, value in part.items()
        )
    if isinstance(part, list):
        return "\n".join(textwrap.fill(f"- {point}", _WIDTH, subsequent_indent="  ") for point in part)
    return textwrap.fill(part, _WIDTH)


def _html(part: Part) -> str:
    if isinstance(part, Picture):
        return (
            f'<img src="data:image/png;base64,{base64.b64encode(part.png).decode()}" alt="{escape(part.description)}">'
        )
    if not len(part):
        return "<p>none</p>"
    if isinstance(part, pd.DataFrame):
        with pd.option_context("display.max_colwidth", None):
            return str(_cells(part).to_html(index=_has_labels(part), border=0, escape=True))
    if isinstance(part, dict):
        rows = (f"<tr><th>{escape(label)}</th><td>{escape(value)}</td></tr>" for label, value in part.items())
        return f'<table class="pairs">{"".join(rows)}</table>'
    if isinstance(part, list):
        return f"<ul>{''.join(f'<li>{escape(point)}</li>' for point in part)}</ul>"
    return f"<p>{escape(part)}</p>"


def _has_labels(table: pd.DataFrame) -> bool:
    return table.index.name is not None or not isinstance(table.index, pd.RangeIndex)


class Shown:
    """Gives a ``repr`` and a notebook form to any class that has a ``_display``."""

    def _display(self) -> Display:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()


class Estimates(Shown, pd.DataFrame):
    """A DataFrame that prints rounded, under its verdict. What is derived from it is a plain one."""

    _metadata = ["verdict", "outcome"]  # noqa: RUF012
    verdict = ""
    outcome = ""

    @classmethod
    def of(cls, table: pd.DataFrame, verdict: str, outcome: Any) -> "Estimates":
        """Wrap a table of effects on an outcome."""
        estimates = cls(table)
        estimates.verdict = verdict
        estimates.outcome = str(outcome)
        return estimates

    def _display(self) -> Display:
        table = pd.DataFrame(self)
        if "population" not in table or table.empty:
            return Display(self.verdict, [table])
        populations = table.pop("population")
        target = populations.iloc[0]
        notes = [f"The target is {target}."]
        for name, population in populations.droplevel(list(range(table.index.nlevels - 1))).items():
            notes += [f"The row {name!r} is for {population}."] * (population != target)
        return Display(self.verdict, [table, " ".join(dict.fromkeys(notes))])
