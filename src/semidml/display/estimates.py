"""The DataFrames that reports return."""

from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from semidml.display import tables
from semidml.display.parts import Display, Shown, rounded_cells

Table = TypeVar("Table", bound="Estimates")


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
        cells = rounded_cells(pd.DataFrame(self))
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
        return _written(tables.markdown(self._printed()), buf)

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
        return _written(tables.latex(self._printed(), caption, label), buf)


def _written(text: str, buf: Any) -> str | None:
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        Path(buf).expanduser().write_text(text, encoding="utf-8")
    return None
