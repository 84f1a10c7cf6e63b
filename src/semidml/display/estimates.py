"""The DataFrames that reports return."""

import sys
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from semidml.display import tables
from semidml.display.parts import Display, Shown, rounded_cells

Table = TypeVar("Table", bound="Estimates")


class TextSafe(pd.DataFrame):
    """A DataFrame whose labels are the user's text, which no export lets act as markup or as a formula.

    A copy is of the same kind. Any other table that is derived from it is a plain DataFrame.
    """

    def copy(self, deep: bool = True) -> pd.DataFrame:
        """Return a copy that keeps the table's attributes."""
        table = super().copy(deep)
        # pandas begins rename, assign and others with a copy, and what those return no longer fits the attributes.
        is_for_pandas = sys._getframe(1).f_globals.get("__name__", "").startswith("pandas.")
        return table if is_for_pandas else self._like(table, deep)

    def __copy__(self) -> pd.DataFrame:
        return self._like(super().copy(deep=False), deep=False)

    def __deepcopy__(self, memo: object = None) -> pd.DataFrame:
        return self._like(super().copy(), deep=True)

    def _like(self, table: pd.DataFrame, deep: bool) -> pd.DataFrame:
        same = type(self)(table)
        same.attrs = table.attrs
        for name in self._metadata:
            object.__setattr__(same, name, deepcopy(getattr(self, name)) if deep else getattr(self, name))
        return same

    def _with_text(self, escaped: Callable[[str], str]) -> pd.DataFrame:
        """Return a plain frame in which every text is escaped: the labels, their names and any cells."""

        def of(value: Any) -> Any:
            return escaped(value) if isinstance(value, str) else value

        table = pd.DataFrame(self).apply(lambda column: column.map(of) if column.dtype.kind == "O" else column)
        table = table.rename(index=of, columns=of)
        return table.rename_axis(index=list(map(of, table.index.names)), columns=list(map(of, table.columns.names)))

    def to_csv(self, *args: Any, **options: Any) -> str | None:
        """Write it as pandas does, with an apostrophe before any text that a spreadsheet would take for a formula."""
        return self._with_text(tables.spreadsheet_text).to_csv(*args, **options)

    def to_excel(self, *args: Any, **options: Any) -> None:
        """Write it as pandas does, with the same apostrophe as in ``to_csv``."""
        self._with_text(tables.spreadsheet_text).to_excel(*args, **options)

    def to_markdown(self, buf: Any = None, **options: Any) -> str | None:
        """Write it as pandas does, with all text escaped."""
        if options.get("tablefmt", "pipe") not in ("pipe", "github"):  # the other formats are no Markdown
            return pd.DataFrame(self).to_markdown(buf=buf, **options)
        table = self._with_text(tables.markdown_text)
        # pandas would write a tuple's repr, which doubles the backslashes.
        table.index, table.columns = (_joined(labels) for labels in (table.index, table.columns))
        return table.to_markdown(buf=buf, **options)

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """Write it as pandas does, with ``escape=True`` unless you say otherwise."""
        options = {"multirow": False} | options
        if not options.pop("escape", True):
            return pd.DataFrame(self).to_latex(buf, **options)
        # pandas leaves <, | and [ as they are. So the text is escaped first, and options that name columns follow.
        renamed = {name: tables.latex_text(name) for name in self.columns if isinstance(name, str)}
        if options.get("columns") is not None:
            options["columns"] = [renamed.get(name, name) for name in options["columns"]]
        if isinstance(formatters := options.get("formatters"), dict):
            options["formatters"] = {renamed.get(name, name): formatter for name, formatter in formatters.items()}
        if isinstance(options.get("header"), list | tuple):
            options["header"] = list(map(tables.latex_text, options["header"]))
        return self._with_text(tables.latex_text).to_latex(buf, escape=False, **options)


class TextSafeSeries(pd.Series):
    """A Series that is written to a spreadsheet as ``TextSafe`` is."""

    def to_csv(self, *args: Any, **options: Any) -> str | None:
        """Write it as a table of one column."""
        return TextSafe(self).to_csv(*args, **options)

    def to_excel(self, *args: Any, **options: Any) -> None:
        """Write it as a table of one column."""
        TextSafe(self).to_excel(*args, **options)


def _joined(labels: pd.Index) -> pd.Index:
    return pd.Index([", ".join(map(str, key)) for key in labels]) if labels.nlevels > 1 else labels


class Estimates(Shown, TextSafe):
    """A DataFrame that prints rounded, under its verdict."""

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
            return super().to_markdown(buf, **options)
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
            return super().to_latex(buf, caption=caption, label=label, **options)
        return _written(tables.latex(self._printed(), caption, label), buf)


def _written(text: str, buf: Any) -> str | None:
    if buf is None:
        return text
    if hasattr(buf, "write"):
        buf.write(text)
    else:
        Path(buf).expanduser().write_text(text, encoding="utf-8")
    return None
