"""A program that follows the last release's manual keeps working. ``record.py`` saves that manual's code."""

import re
import warnings
from collections import Counter
from pathlib import Path

import pytest
from matplotlib import pyplot

from semidml import SemiDMLWarning

SAVED = (Path(__file__).parent / "manual.txt").read_text("utf-8")
#: Each page's path, the warnings that it showed, and its code.
PAGES = re.findall(r"^# page: (\S+)(.*?)\n(.*?)(?=^# page: |\Z)", SAVED, re.DOTALL | re.MULTILINE)


def test_the_saved_manual_has_every_guide():
    assert len(PAGES) >= 14 and {"README.md", "docs/tutorial.md", "docs/guides/plugins.md"} <= {
        page[0] for page in PAGES
    }


@pytest.mark.slow
@pytest.mark.parametrize(("path", "shown", "code"), PAGES, ids=[page[0] for page in PAGES])
def test_a_page_runs_with_no_new_warning(path, shown, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        exec(compile(code, path, "exec"), {"__name__": "page"})
    pyplot.close("all")
    ours = [warning for warning in caught if issubclass(warning.category, SemiDMLWarning)]
    assert Counter(warning.category.__name__ for warning in ours) <= Counter(shown.split()), [
        str(w.message) for w in ours
    ]
