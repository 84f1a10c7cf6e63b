"""A table whose cells are text already, written as HTML, Markdown or LaTeX. No character in it acts as markup."""

import re
from html import escape

import pandas as pd

#: Begins the label of a row that belongs to the one above it.
INDENT = "  "
_MARKDOWN = re.compile(r"[\\`*_\[\]|$~]")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
    | {"\u2264": r"$\le$", "\u2265": r"$\ge$", "\u2212": "$-$", "\u03bc": r"$\mu$", '"': r'\texttt{"}'}
    | {"[": "{[}", "*": "{*}"}  # at the start of a row, they would join the line break before it
)


def has_labels(table: pd.DataFrame) -> bool:
    """Tell whether the index says more than each row's number."""
    return table.index.name is not None or not isinstance(table.index, pd.RangeIndex)


def _lines(table: pd.DataFrame) -> tuple[list[list[str]], int]:
    """Return the header and the rows, and how many of their cells are labels. A label that repeats is left blank."""
    depth = table.index.nlevels * has_labels(table)
    lines = [[*(name or "" for name in table.index.names[:depth]), *table.columns]]
    above: tuple[object, ...] = ()
    for key, cells in zip(table.index, table.to_numpy(object), strict=True):
        key = key if depth > 1 else (key,)
        labels = ["" if j < depth - 1 and key[: j + 1] == above[: j + 1] else key[j] for j in range(depth)]
        lines.append([*labels, *cells])
        above = key
    return [[re.sub(r"[\r\n\t]+", " ", str(cell)) for cell in line] for line in lines], depth


def html(table: pd.DataFrame) -> str:
    """Return a table element, in a box that can scroll."""
    (header, *rows), depth = _lines(table)

    def label(text: str) -> str:
        indent = ' style="padding-left: 1.6em"' * text.startswith(INDENT)
        return f'<th scope="row"{indent}>{escape(text)}</th>'

    # A heading may wrap, but not inside a closing "(n = 307)".
    headings = (re.sub(r"\([^()]{1,16}\)$", r"<span>\g<0></span>", escape(text)) for text in header)
    head = "".join(f'<th scope="col">{text}</th>' for text in headings)
    body = ["".join([*map(label, row[:depth]), *(f"<td>{escape(text)}</td>" for text in row[depth:])]) for row in rows]
    lines = "\n".join(f"<tr>{row}</tr>" for row in body)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>\n{lines}\n</tbody></table></div>'


def markdown(table: pd.DataFrame) -> str:
    """Return a pipe table."""
    lines, depth = _lines(table)

    def cell(text: str) -> str:
        # A sign before a digit or a space opens no tag, and <0.001 should stay readable.
        text = re.sub(r"<(?![\d ])|&(?=\S)", lambda found: escape(found[0]), _MARKDOWN.sub(r"\\\g<0>", text))
        return "&emsp;" * text.startswith(INDENT) + text.strip()

    header, *rows = ([cell(text) for text in line] for line in lines)
    alignment = [":--"] * depth + ["--:"] * (len(header) - depth)
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, alignment, *rows])


def latex(table: pd.DataFrame, caption: str | None, label: str | None) -> str:
    """Return a tabular for the booktabs package. A caption or a label is LaTeX, and puts it in a float."""
    lines, depth = _lines(table)

    def cell(text: str) -> str:
        escaped = re.sub(r"(^|[ (])-(?=\d)", r"\1$-$", text.strip().translate(_LATEX))
        escaped = re.sub("-(?=-)", "-{}", escaped)  # two would make a dash
        return r"\quad " * text.startswith(INDENT) + escaped

    header, *rows = (" & ".join(map(cell, line)) + r" \\" for line in lines)
    alignment = "l" * depth + "r" * table.shape[1]
    body = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *rows]
    body += [r"\bottomrule", r"\end{tabular}"]
    if titles := [rf"\{name}{{{text}}}" for name, text in (("caption", caption), ("label", label)) if text]:
        body = [r"\begin{table}", *titles, *body, r"\end{table}"]
    return "\n".join(body) + "\n"
