"""One description of a result, rounded, and shown as terminal text or as HTML in which all text is escaped."""

import base64
import textwrap
from dataclasses import dataclass, field
from functools import cache
from typing import TypeAlias

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from semidml.display import tables
from semidml.display.numbers import like, limit_names, number, p_value, precision

_WIDTH = 80


@dataclass(frozen=True)
class Picture:
    """A PNG image, and what it shows in words."""

    png: bytes
    description: str
    #: In CSS pixels.
    width: int

    @property
    def source(self) -> str:
        """The image as a data URL."""
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


#: A paragraph, a list of points, labeled values, a table or a picture.
Part: TypeAlias = str | list[str] | dict[str, str] | pd.DataFrame | Picture
Titled: TypeAlias = tuple[str, Part]


def rounded_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the numbers into text. An estimate and its interval show the digits that its error leaves meaningful."""
    cells = table.map(lambda value: number(value) if isinstance(value, float) else value)
    if "std err" in table.select_dtypes("float") and table.columns.is_unique:
        errors = table["std err"].fillna(table["std err"].min())
        if len(ends := limit_names(table)) == 2:
            errors = precision(errors, table[ends[0]], table[ends[1]])
        for name in table.select_dtypes("float"):
            if name in ("coef", "std err", *ends):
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
        return [
            entry if isinstance(entry, tuple) else ("", entry) for entry in [self.verdict, *self.parts] if _has(entry)
        ]

    def text(self) -> str:
        """Return it for a terminal of 80 columns."""
        return "\n\n".join(f"{title}\n{_text(part)}" if title else _text(part) for title, part in self._titled())

    def elements(self) -> list[tuple[str, str, object]]:
        """Return each part's title, its kind and its content, as ``parts.html`` takes them."""
        return [(title, *_element(part)) for title, part in self._titled()]

    def html(self) -> str:
        """Return it as a fragment of HTML."""
        return str(template("display/parts.html").module.show(self))  # type: ignore[attr-defined]


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("semidml", "."), autoescape=True, trim_blocks=True, undefined=StrictUndefined
    )


def template(path: str) -> Template:
    """Return one of the package's Jinja templates."""
    return _environment().get_template(path)


def _has(part: Part | Titled) -> bool:
    return not isinstance(part, str) or bool(part)


def _text(part: Part) -> str:
    if isinstance(part, Picture):
        return part.description
    if not len(part):
        return "none"
    if isinstance(part, pd.DataFrame):
        return str(rounded_cells(part).to_string(index=tables.has_labels(part), line_width=_WIDTH))
    if isinstance(part, dict):
        width = max(map(len, part)) + 2
        return "\n".join(
            textwrap.fill(f"{label:<{width}}{value}", _WIDTH, subsequent_indent=" " * width)
            for label, value in part.items()
        )
    if isinstance(part, list):
        return "\n".join(textwrap.fill(f"- {point}", _WIDTH, subsequent_indent="  ") for point in part)
    return textwrap.fill(part, _WIDTH)


def _element(part: Part) -> tuple[str, object]:
    if isinstance(part, Picture):
        return "picture", part
    if not len(part):
        return "paragraph", "none"
    if isinstance(part, pd.DataFrame):
        return "table", tables.Cells.of(rounded_cells(part))
    return "pairs" if isinstance(part, dict) else "points" if isinstance(part, list) else "paragraph", part


class Shown:
    """Gives a ``repr`` and a notebook form to any class that has a ``_display``."""

    def _display(self) -> Display:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()
