"""One self-contained HTML page about a fit."""

import io
import platform
from collections.abc import Callable
from html import escape
from importlib.metadata import version
from typing import Any

import numpy as np

from semidml._display import Display, Picture

_LIBRARIES = ("semidml", "DoubleML", "scikit-learn", "lightgbm", "numpy", "scipy", "pandas")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 50rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.45rem; line-height: 1.3; }
h2 { margin-top: 2.2rem; font-size: 1.2rem; border-bottom: 1px solid #ccc; }
h3 { font-size: 1rem; margin-bottom: 0.3rem; }
h1, p, li, .pairs td { overflow-wrap: anywhere; }
div { overflow-x: auto; }
table { border-collapse: collapse; margin: 0.6rem 0; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #e6e6e6; text-align: right; vertical-align: top; }
tbody th, .pairs td { text-align: left; font-weight: normal; }
.pairs th { white-space: pre; color: #555; }
img { display: block; max-width: 100%; margin: 1rem 0; }
"""


def picture(plot: Callable[[Any], Any], report: Any, description: str) -> Picture:
    """Draw a report, and leave no figure open."""
    from matplotlib import pyplot

    with pyplot.ioff():
        figure = np.ravel(plot(report))[0].figure
    png = io.BytesIO()
    try:
        figure.savefig(png, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None})
    finally:
        pyplot.close(figure)
    return Picture(png.getvalue(), description)


def versions() -> dict[str, str]:
    """Return those of Python and of the libraries that shape the numbers."""
    return {"Python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}}


def page(title: str, sections: dict[str, Display]) -> str:
    """Return the document. It has no script, and loads nothing."""
    body = "\n".join(f"<h2>{escape(name)}</h2>\n{section.html()}" for name, section in sections.items())
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{escape(title)}</h1>\n{body}\n</body>\n</html>\n"
    )
