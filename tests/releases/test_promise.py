"""A program written against a release keeps working: no documented name or argument of one may go."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from helpers import semi

from semidml.datasets import make_two_sample
from semidml.report import Diagnostics, Efficiency

HERE = Path(__file__).parent
describe = runpy.run_path(str(HERE / "surface.py"))["describe"]
#: The first argument had another name in each release. Both work by place and by name, as a test below shows.
RENAMED = {"semidml.report.Efficiency.of": {"result": "parts"}}
#: These are gone, and CHANGELOG.md gives the upgrade step.
REMOVED = {"semidml.refine.TMLE.inflation", "semidml.scores.Rows.inflation"}
#: These name every keyword that their ``**options`` could pass on.
SPELLED_OUT = {"semidml.econml.SemiSupervisedDRLearner.shap_values"}


def by_place(words):
    return [word.rstrip("=") for word in words[: next((i for i, w in enumerate(words) if w[0] == "*"), len(words))]]


def breaks(old, new, renamed=None):
    """Yield each way in which a call that fits the old arguments may not fit the new ones."""
    places = [(renamed or {}).get(name, name) for name in by_place(old)]
    if by_place(new)[: len(places)] != places:
        yield f"{places} are no longer its first arguments"
    for word in (word for word in old if word != "*"):
        if word.startswith("*"):
            is_gone = not any(each.count("*") == word.count("*") and each != "*" for each in new)
        else:
            is_gone = word not in new and f"{word}=" not in new
        if is_gone:
            yield f"{word} is gone, or has lost its default"
    yield from (f"{word} is new and required" for word in new if word[0] != "*" and word[-1] != "=" and word not in old)


@pytest.mark.parametrize("release", sorted(HERE.glob("*.txt")), ids=lambda path: path.stem)
def test_nothing_of_a_release_is_gone(release):
    found = []
    lines = release.read_text().splitlines()
    for line in lines:
        path, is_called, listed = line.rstrip(")").partition("(")
        if path in REMOVED:
            assert path.split(".", 2)[-1] in (HERE.parents[1] / "CHANGELOG.md").read_text()
            continue
        try:
            new = describe(path)
        except (AttributeError, ImportError):
            found.append(f"{path} is gone")
            continue
        if bool(is_called) != (new is not None):
            found.append(f"{path} has changed between a function and a value")
        elif is_called:
            old = [word for word in listed.split(", ") if word and not (path in SPELLED_OUT and word == "**options")]
            found += [f"{path}: {each}" for each in breaks(old, new, RENAMED.get(path))]
    assert len(lines) > 200 and not found, "\n".join(found)


@pytest.mark.parametrize(
    ("old", "new", "count"),
    [
        ("a b= * c=", "a= b= d= * c= e=", 0),
        ("a b=", "b a", 3),
        ("a * c=", "a **options", 1),
        ("a **options", "a * c=", 1),
        ("a", "a b", 1),
        ("a b=", "a * b=", 1),
    ],
)
def test_the_check_sees_each_kind_of_break(old, new, count):
    assert len(list(breaks(old.split(), new.split()))) == count


def test_reports_are_built_as_each_release_built_them():
    model = semi(make_two_sample(200, 300, random_state=0).data).fit()
    assert Efficiency.of(model.result) == Efficiency.of(result=model.result) == model.efficiency()
    parts = pd.Series({"noise": 3.0, "averaging": 1.0, "total": 4.0, "heterogeneity": 20.0, "labeled row": 60.0})
    report = Efficiency.of(parts=parts, model=SimpleNamespace(labeled=90.0), design=SimpleNamespace(m=10, n=40))
    assert (report.gain, report.measured_gain, report.se_limit, report.equivalent_labeled_rows) == pytest.approx(
        (1.5, 2, 3, 15)
    )
    found = model.diagnostics()
    tables = found.arms, found.largest_weights, found.clipped, found.balance, found.support, 0.0, found.overlap
    assert "effective sample size" in repr(Diagnostics(*tables))
