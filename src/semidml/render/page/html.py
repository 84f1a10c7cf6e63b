"""The document: its style, its pictures and its order. It has no script, and loads nothing."""

import io
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np

from semidml.display.parts import Display, Picture

_PIXELS_PER_INCH = 96  # in CSS
_SHARPNESS = 2  # pixels of a picture to one of those, for phones and for print
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; }
main { max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.45rem; line-height: 1.3; }
h2 { margin-top: 2.2rem; font-size: 1.2rem; border-bottom: 1px solid #ccc; }
h3 { font-size: 1rem; margin-bottom: 0.3rem; }
h1, h3, p, li, .pairs td { overflow-wrap: anywhere; }
.answer, .warnings { padding: 0.1rem 1rem; margin: 1rem 0; border-left: 4px solid #0072b2; background: #f1f7fb; }
.warnings { border-color: #d55e00; background: #fdf3ec; }
.warnings ul { padding-left: 1.2rem; }
summary { margin-top: 1.2rem; font-weight: 600; cursor: pointer; }
table { border-collapse: collapse; margin: 0.6rem 0; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.6rem; border-bottom: 1px solid #e6e6e6; text-align: right; vertical-align: top; }
thead th { vertical-align: bottom; border-bottom-color: #777; }
thead th:first-child, tbody th, .pairs td { text-align: left; }
tbody th { font-weight: normal; min-width: 7em; }
thead span { white-space: nowrap; }
.wide td { white-space: nowrap; }
.pairs th { white-space: pre-wrap; color: #555; }
img { display: block; width: var(--width); max-width: 100%; margin: 1rem 0; }
/* A plot shrinks to fit a phone, unless it is so wide that its text would be lost. */
img { min-width: calc(var(--width) - 300px); }
/* What is too wide for a phone scrolls, and a shadow shows on the side that has more. */
.wide {
  overflow-x: auto;
  background: linear-gradient(to left, #fff 40%, #fff0) right / 2.5rem 100% no-repeat local,
    linear-gradient(to left, #0004, #0000) right / 0.8rem 100% no-repeat scroll;
}
.wide img { mix-blend-mode: multiply; }
@media (max-width: 30rem) {
  main { padding: 0 0.3rem; }
  h1 { font-size: 1.2rem; }
  table { font-size: 0.8rem; }
  th, td { padding: 0.2rem 0.35rem; }
}
@page { @bottom-center { content: counter(page); font: 9pt system-ui, sans-serif; } }
@media print {
  body { font-size: 10pt; }
  main { max-width: none; margin: 0; }
  table { font-size: 8pt; }
  .wide { overflow: visible; background: none; }
  th, td { padding: 0.1rem 0.4rem; }
  img { min-width: 0; max-height: 16cm; object-fit: contain; object-position: left; }
  h2, h3, summary { break-after: avoid; }
  table, img, .answer, .warnings { break-inside: avoid; }
  details:not([open]) { display: none; }
}
"""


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


def document(
    title: str, answer: Display, warnings: list[str], sections: dict[str, Display], folded: dict[str, Display]
) -> str:
    """Return it all. A section with nothing in it is left out."""
    parts = [f"<h1>{escape(title)}</h1>", f'<section class="answer">{answer.html()}</section>']
    if warnings:
        parts.append(f'<section class="warnings">{Display("", [("Warnings", warnings)]).html()}</section>')
    parts += [
        f"<h2>{escape(name)}</h2>\n{each.html()}" for name, each in sections.items() if each.verdict or each.parts
    ]
    parts += [f"<details><summary>{escape(name)}</summary>\n{each.html()}</details>" for name, each in folded.items()]
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<main>\n{body}\n</main>\n</body>\n</html>\n"
    )
