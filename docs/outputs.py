"""Run the Python blocks of the README and the manual, and write what they print and draw into the pages.

What a block prints, warnings included, goes in a text block after it. What it draws goes to the image that follows.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

from matplotlib import pyplot

from semidml import SemiDMLWarning

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?(?=(?:\n!\[[^\]]*\]\(([^)]+)\))?)", re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


def _show(message, category, *_):
    print(textwrap.fill(f"{category.__name__}: {message}", 80), end="\n\n")


def refreshed(page, *, draw=False):
    """Return a page's text with fresh output. Its blocks share their names, and may write to the current folder."""
    names = {"__name__": "page"}

    def run(block):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", SemiDMLWarning)
            warnings.showwarning = _show
            exec(block[2], names)
        if draw and block[3] and pyplot.get_fignums():
            pyplot.savefig(page.parent / block[3], dpi=110, metadata={"Software": None})
        pyplot.close("all")
        text = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())
        return block[1] + f"\n```text\n{text}\n```\n" * bool(text)

    return BLOCK.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]] or PAGES
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in pages:
            page.write_text(refreshed(page, draw=True), "utf-8")
        os.chdir(ROOT)
