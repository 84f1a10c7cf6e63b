"""The remedies for subgroups, tipping points, several outcomes and the page."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from remedies import CENSUS, ROW, STUDY, X, each_of, file, follow, job

from semidml import DoubleMLSemiAPOS
from semidml.report import joint_effects, plot_effects

pytestmark = pytest.mark.usefixtures("undrawn")
SITES = STUDY.assign(site=ROW % 2, size=ROW / 7)
LISTED = CENSUS.assign(site=CENSUS.index % 2, size=CENSUS.index / 7)
MODIFIED = SITES.assign(y=SITES["y"] + 4 * SITES["d"] * (SITES["site"] - 0.1))
SKEWED = LISTED.assign(site=1 * (LISTED.index % 10 == 0))
#: Only the column "size" shows that the last row is no person.
WITH_TOTAL = LISTED.to_csv(index=False) + f"0,0,0,0,{LISTED['size'].sum()}\n"
TIMES = STUDY.assign(y=pd.to_timedelta(1 + ROW % 23, "D"), died=1)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ask(method, *arguments, frame=SITES, unlabeled=LISTED, x_cols=X, of=None, **keywords):
    of = {"data": {"x_cols": x_cols}} | (of or {})
    return job(frame, unlabeled, **of, then=lambda model: getattr(model, method)(*arguments, **keywords))


def page(**keywords):
    return ask("report", "page.html", **keywords)


def jointly(other):
    """Return a job that sets the fit of another job beside the plain one."""
    return job(then=lambda first: job(other, then=lambda second: joint_effects({"a": first, "b": second}))())


durations = {
    "frame": TIMES,
    "unlabeled": None,
    "of": {"data": {"event_col": "died"}, "ml_g": "auto", "horizon": pd.Timedelta(days=9), "truth": None},
}
numbered = {"frame": STUDY.rename(columns={"age": 0}), "unlabeled": None, "x_cols": None}

# fmt: off
unsampled = mock.patch.multiple("semidml.data.scan", SAMPLE_ROWS=100, SAMPLE_RATIO=0)  # the sample lacks row 0
CASES = [
    ("The target needs every column", ask("effects", by="site", unlabeled=CENSUS), ask("effects", by="site")),
    ("Use a column that the target has", ask("effects", by="site", unlabeled=LISTED.assign(site=np.nan)), ask("effects", by="site")),
    ("Fill it in", unsampled(ask("effects", by="site", unlabeled=file(LISTED.assign(site=LISTED["site"].mask(LISTED.index == 0)).to_csv()))),
     ask("effects", by="site", unlabeled=file(LISTED.to_csv()))),
    ("Add them to x_cols, and fit again", ask("effects", by="size", unlabeled=file(WITH_TOTAL)),
     ask("effects", by="site", unlabeled=file(LISTED.to_csv()), x_cols=[*X, "site"])),
    ("each under a name of its own", ask("effects", by=["site", SITES["site"]], unlabeled=None), ask("effects", by=["site"])),
    ("If it is an identifier, name another column", ask("effects", by="name", frame=SITES.assign(name=[f"p{row}" for row in ROW]), unlabeled=None),
     ask("effects", by="site", unlabeled=None), ask("effects", by="name", frame=SITES.assign(name=[f"p{row % 3}" for row in ROW]), unlabeled=None)),
    ("Cut it into groups", ask("effects", by="size"), ask("effects", by=lambda rows: pd.cut(rows["age"], [-9, 0, 9])),
     ask("effects", by="band", frame=SITES.assign(band=pd.cut(ROW, 2)), unlabeled=None)),
    ("Name a baseline column", ask("effects", by=SITES["y"] > 0, unlabeled=None), ask("effects", by=SITES["site"], unlabeled=None)),
    ("Add the columns behind them to x_cols", ask("effects", by="site", frame=MODIFIED, unlabeled=SKEWED, of={"truth": None}),
     ask("effects", by="site", frame=MODIFIED, unlabeled=SKEWED, x_cols=[*X, "site"])),
    ("The table has no measure", job(then=lambda m: plot_effects(m.effects(by=lambda rows: rows["age"] > 0), measure="hazard")),
     job(then=lambda m: plot_effects(m.effects(by=lambda rows: rows["age"] > 0), measure="mean"))),
    ("Unknown among={}. Use one of", ask("tipping_point", among="unlabeled"), ask("tipping_point")),
    ("missing outcomes, and no", ask("tipping_point", among="lost"), ask("tipping_point")),
    ("Name another level as one of them", ask("tipping_point", arm=0), ask("tipping_point", arm=0, reference=1)),
    ("shifts cannot be read", ask("tipping_point", [(1, 2, 3)]), ask("tipping_point", [1, 2, 3]), ask("tipping_point", {1: [2]}),
     ask("tipping_point", [(1, 2)], of={"kind": DoubleMLSemiAPOS})),
    ("must hold semidml models", job(then=lambda m: joint_effects([m])), job(then=lambda m: joint_effects({"y": m}))),
    ("Fit all on one table", jointly(STUDY[1:]), jointly(STUDY.assign(y=STUDY["y"].mask(ROW < 1)))),
    ("Give a dict of texts", page(names=["weight"]), page(names={"y": "weight"})),
    ("no column and no level", page(names={"Y": "weight"}), page(names={"y": "weight", 1: "diet"})),
    ("Rename those columns", page(**numbered, names={0: "age"}), page(unlabeled=None, names={0: "usual care"})),
    ("does not fit durations", page(**durations, unit="hours"), page(**durations)),
]
# fmt: on


@each_of(CASES)
def test_remedy(case):
    follow(*case)
