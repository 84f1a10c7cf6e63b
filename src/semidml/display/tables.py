"""A table whose cells are text already, laid out or written as Markdown or LaTeX. No character in it acts as markup."""

import re
import unicodedata
from dataclasses import dataclass
from html import escape

import pandas as pd

#: Begins the label of a row that belongs to the one above it.
INDENT = "  "
_MARKDOWN = re.compile(r"[\\`*_\[\]|$~]")
_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?%?")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
    | {'"': r'\texttt{"}'}
    | {"[": "{[}", "*": "{*}"}  # at the start of a row, they would join the line break before it
)


def _greek() -> dict[int, str]:
    """Return LaTeX's mathematics for each Greek letter. It has no names for those that look like Latin ones."""
    latin = dict(
        zip(
            "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7\u03bf",
            "ABEZHIKMNOPTXo",
            strict=True,
        )
    )
    accents = {"\u0301": "acute", "\u0308": "ddot"}
    symbols = {}
    for code in range(0x386, 0x3CF):
        letter, *marks = list(unicodedata.normalize("NFD", chr(code)))
        if " LETTER " not in (name := unicodedata.name(letter, "")):
            continue
        word = name.split(" LETTER ")[1].lower().replace("lamda", "lambda").replace("final ", "var")
        command = latin.get(letter) or "\\" + (word.capitalize() if letter.isupper() else word)
        for mark in marks:
            command = rf"\{accents[mark]}{{{command}}}"
        symbols[code] = f"${command}$"
    return symbols


_SYMBOLS = _greek() | str.maketrans({"\u2264": r"$\le$", "\u2265": r"$\ge$", "\u2212": "$-$"})


def has_labels(table: pd.DataFrame) -> bool:
    """Tell whether the index says more than each row's number."""
    return table.index.name is not None or not isinstance(table.index, pd.RangeIndex)


@dataclass(frozen=True)
class Cells:
    """A header and rows as text. The first ``depth`` cells of each are labels, and a label that repeats is blank."""

    header: list[str]
    rows: list[list[str]]
    depth: int
    indent = INDENT

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Cells":
        """Lay a frame out."""
        depth = table.index.nlevels if has_labels(table) else 0
        lines = [[*(name or "" for name in table.index.names[:depth]), *table.columns]]
        above: tuple[object, ...] = ()
        for key, cells in zip(table.index, table.to_numpy(object), strict=True):
            key = key if depth > 1 else (key,)
            labels = ["" if j < depth - 1 and key[: j + 1] == above[: j + 1] else key[j] for j in range(depth)]
            lines.append([*labels, *cells])
            above = key
        header, *rows = ([_one_line(str(cell)) for cell in line] for line in lines)
        return cls(header, rows, depth)

    @property
    def headings(self) -> list[tuple[str, str]]:
        """Each heading, and apart from it any closing count such as "(n = 307)", which must not wrap."""
        counts = (re.search(r"(\([^()]{1,16}\))?$", heading) for heading in self.header)
        return [(count.string[: count.start()], count[0]) for count in counts if count]


def _one_line(text: str) -> str:
    return re.sub(r"[\r\n\t]+", " ", text)


def markdown_text(text: str) -> str:
    """Escape a cell. A sign before a digit or a space opens no tag, so <0.001 stays readable."""
    text = re.sub(r"<(?![\d ])|&(?=\S)", lambda found: escape(found[0]), _MARKDOWN.sub(r"\\\g<0>", _one_line(text)))
    return f"&emsp;{text.strip()}" if text.startswith(INDENT) else text.strip()


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before a text that a spreadsheet would run as a formula, as OWASP advises."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def latex_text(text: str) -> str:
    """Escape a cell, and write the Greek letters and the signs that pdfLaTeX cannot read."""
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX).translate(_SYMBOLS))  # two hyphens would make a dash


def markdown(table: pd.DataFrame) -> str:
    """Return a pipe table."""
    cells = Cells.of(table)
    depth = cells.depth
    header, *rows = (list(map(markdown_text, line)) for line in [cells.header, *cells.rows])
    alignment = [":--"] * depth + ["--:"] * (len(header) - depth)
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, alignment, *rows])


def latex(table: pd.DataFrame, caption: str | None, label: str | None) -> str:
    """Return a tabular for the booktabs package. A caption or a label is LaTeX, and puts it in a float."""
    cells = Cells.of(table)

    def cell(text: str) -> str:
        escaped = re.sub(r"(^|[ (])-(?=\d)", r"\1$-$", latex_text(text.strip()))
        return rf"\quad {escaped}" if text.startswith(INDENT) else escaped

    header, *rows = (" & ".join(map(cell, line)) + r" \\" for line in [cells.header, *cells.rows])
    alignment = "l" * cells.depth + "r" * table.shape[1]
    body = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *rows]
    body += [r"\bottomrule", r"\end{tabular}"]
    if titles := [rf"\{name}{{{text}}}" for name, text in (("caption", caption), ("label", label)) if text]:
        body = [r"\begin{table}", *titles, *body, r"\end{table}"]
    return "\n".join(body) + "\n"
