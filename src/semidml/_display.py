"""One description of a result, rounded, and shown as terminal text or as HTML in which all text is escaped."""

import base64
import math
import textwrap
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from semidml import _tables

_WIDTH = 80
Table = TypeVar("Table", bound="Estimates")


@dataclass(frozen=True)
class Picture:
    """A PNG image, and what it shows in words."""

    png: bytes
    description: str
    #: In CSS pixels.
    width: int


#: A paragraph, a list of points, labeled values, a table or a picture.
Part: TypeAlias = str | list[str] | dict[str, str] | pd.DataFrame | Picture
Titled: TypeAlias = tuple[str, Part]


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


def with_interval(line: pd.Series, form: str = "{} ({} to {})") -> str:
    """Write a line of a summary as its estimate and its limits, rounded as the table prints them."""
    low, high = line[[name for name in line.index if str(name).endswith(" %")]]
    error = precision(line["std err"], low, high)
    if np.isnan(low):
        return like(line["coef"], error)
    return form.format(*(like(value, error) for value in (line["coef"], low, high)))


def literal(value: object) -> str:
    """Return a repr on one line, in which NumPy's numbers are plain ones."""
    with np.printoptions(legacy="1.25"):
        return " ".join(repr(value).split())


def precision(error: Any, low: Any, high: Any) -> Any:
    """Return the error to round by. With no events the standard error is near 0, and the interval is not."""
    return np.fmax(error, (high - low) / 8)


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the numbers into text. An estimate and its interval show the digits that its error leaves meaningful."""
    cells = table.map(lambda value: number(value) if isinstance(value, float) else value)
    if "std err" in table.select_dtypes("float") and table.columns.is_unique:
        errors = table["std err"].fillna(table["std err"].min())
        if len(ends := [name for name in table if str(name).endswith(" %")]) == 2:
            errors = precision(errors, table[ends[0]], table[ends[1]])
        for name in table.select_dtypes("float"):
            if name in ("coef", "std err") or str(name).endswith(" %"):
                cells[name] = list(map(like, table[name], errors))
    for name in table.select_dtypes("float").columns.intersection(["P>|t|", "p-value"]):
        cells[name] = list(map(p_value, table[name]))
    return cells


@dataclass(frozen=True)
class Display:
    """A verdict in words, and then parts. A part may have a title."""

    verdict: str
    parts: list[Part | Titled] = field(default_factory=list)

    def _titled(self) -> list[Titled]:
        return [each if isinstance(each, tuple) else ("", each) for each in [self.verdict, *self.parts] if _has(each)]

    def text(self) -> str:
        """Return it for a terminal of 80 columns."""
        return "\n\n".join(f"{title}\n" * bool(title) + _text(part) for title, part in self._titled())

    def html(self) -> str:
        """Return it as a fragment of HTML."""
        parts = (f"<h3>{escape(title)}</h3>" * bool(title) + _html(part) for title, part in self._titled())
        return "<div>" + "\n".join(parts) + "</div>"


def _has(part: Part | Titled) -> bool:
    return not isinstance(part, str) or bool(part)


def _text(part: Part) -> str:
    if isinstance(part, Picture):
        return part.description
    if not len(part):
        return "none"
    if isinstance(part, pd.DataFrame):
        return str(_cells(part).to_string(index=_tables.has_labels(part), line_width=_WIDTH))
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
        source = f"data:image/png;base64,{base64.b64encode(part.png).decode()}"
        size = f"--width: {part.width}px"
        return f'<div class="wide"><img src="{source}" alt="{escape(part.description)}" style="{size}"></div>'
    if not len(part):
        return "<p>none</p>"
    if isinstance(part, pd.DataFrame):
        return _tables.html(_cells(part))
    if isinstance(part, dict):
        rows = (f"<tr><th>{escape(label)}</th><td>{escape(value)}</td></tr>" for label, value in part.items())
        return f'<table class="pairs">{"".join(rows)}</table>'
    if isinstance(part, list):
        return f"<ul>{''.join(f'<li>{escape(point)}</li>' for point in part)}</ul>"
    return f"<p>{escape(part)}</p>"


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
    def of(cls: type[Table], table: pd.DataFrame, verdict: str, outcome: Any) -> Table:
        """Wrap a table of effects on an outcome."""
        estimates = cls(table)
        estimates.verdict = verdict
        estimates.outcome = str(outcome)
        return estimates

    def _printed(self) -> pd.DataFrame:
        """Return the cells as text. Nobody asks whether an arm's mean is 0, so that test is left blank."""
        cells = _cells(pd.DataFrame(self))
        if "measure" in self.index.names and "std err" in self:
            cells.loc[self.index.isin(["mean", "risk"], level="measure"), cells.columns.isin(["t", "P>|t|"])] = ""
        return cells

    def _display(self) -> Display:
        return Display(self.verdict, [self._printed()])

    def to_markdown(self, buf: Any = None, **options: Any) -> str | None:
        """Return or write the table as Markdown, rounded as it prints.

        Parameters
        ----------
        buf : path or open file, optional
        **options
            With any of these, pandas writes the full numbers.
        """
        if options:
            return pd.DataFrame(self).to_markdown(buf=buf, **options)
        return _written(_tables.markdown(self._printed()), buf)

    def to_latex(
        self, buf: Any = None, *, caption: str | None = None, label: str | None = None, **options: Any
    ) -> str | None:
        """Return or write the table as LaTeX, rounded as it prints. It needs the booktabs package.

        ``round``, ``rename`` and the like give a plain DataFrame, whose ``to_latex`` needs ``escape=True``.

        Parameters
        ----------
        buf : path or open file, optional
        caption, label : str, optional
            These are LaTeX, and are not escaped.
        **options
            With any of these, pandas writes the full numbers, with ``escape=True`` unless you say otherwise.
        """
        if options or isinstance(caption, tuple):
            options = {"escape": True, "multirow": False} | options  # or the % of a column's name ends its line
            return pd.DataFrame(self).to_latex(buf, caption=caption, label=label, **options)
        return _written(_tables.latex(self._printed(), caption, label), buf)


def _written(text: str, buf: Any) -> str | None:
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        Path(buf).expanduser().write_text(text, encoding="utf-8")
    return None
