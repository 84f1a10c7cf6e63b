"""The page says what is true of its fit, and nothing of single people."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from helpers import allow_overlap, finds, semi, study_and_census
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, Known, Margins, SemiDMLWarning
from semidml.display.numbers import with_interval
from semidml.render.page.references import REFERENCES

pytestmark = pytest.mark.usefixtures("undrawn")
STUDY, CENSUS = study_and_census(m=400, l=500)
ROW = np.arange(400)
TRIAL = STUDY.assign(d=np.where(ROW % 2, "aspirin", "placebo"), y=1 * (STUDY["y"] > 2), sex=ROW // 2 % 2)
GAPPY = STUDY.assign(y=9 + STUDY["y"].mask(ROW % 3 == 0))


@pytest.fixture
def read(tmp_path):
    """Return the text that a reader sees at once, and all of it."""

    def read(model, **options):
        page = model.report(tmp_path / "page.html", **options).read_text("utf-8").split("<body>")[1]
        return [
            " ".join(html.unescape(re.sub("<[^>]+>", " ", part)).split()) for part in (page.split("<details")[0], page)
        ]

    return read


def fitted(study=STUDY, data=None, **settings):
    return semi(DoubleMLSemiData(study, "y", "d", list(CENSUS), **data or {}), n_folds=2, **settings).fit()


def test_an_ordinary_trial_reads_like_one(read):
    model = fitted(TRIAL, {"treated": "aspirin"}, ml_m=np.float64(0.5), ml_g=LogisticRegression(C=np.float64(2)))
    shown, whole = read(model, names={"y": "stroke"}, by="sex")
    assert shown.startswith("What is the effect of aspirin, compared with placebo, on the risk of stroke?")
    effects = model.effects()
    assert f"Risk difference {with_interval(effects.loc['difference', 'aspirin'])}" in shown
    assert f"Risk with aspirin {with_interval(effects.loc['mean', 'aspirin'])} Risk with placebo" in shown  # no test
    assert with_interval(model.effects(by="sex").loc[1, "difference", "aspirin"]) in shown
    assert not re.search("labeled|semi-supervised|target|Sensitivity|Warnings|ml_g", shown) and "np." not in whole


FITS = {
    "observational": (lambda: fitted(), "not randomized|robustness value|estimated by LinearRegression|in 2 folds"),
    "trial": (
        lambda: fitted(STUDY.assign(d=ROW % 2), ml_m=0.5, n_rep=3),
        "is randomized|probability 0.5 for d = 1|3 repetitions",
    ),
    "treated": (lambda: fitted(score="ATT", refine="tmle"), "among the treated|targeted maximum likelihood"),
    "transport": (
        lambda: fitted(data={"unlabeled": CENSUS}),
        "Transportability|Dahabreh|Transport to the target|both samples",
    ),
    "same population": (
        lambda: fitted(data={"unlabeled": CENSUS}, same_population=True, beta=None),
        "random draw from",
    ),
    "drop-outs": (
        lambda: fitted(GAPPY),
        "Of 400 people, 266 have|whose outcome is missing|Missing outcomes in the study",
    ),
    "bought outcomes": (
        lambda: fitted(GAPPY.assign(z=STUDY["y"] + np.sin(ROW)), {"proxy_cols": "z"}, ml_r=Known(2 / 3)),
        "Kallus|Without the proxies|observed at random|no such analysis for proxies",
    ),
    "margins": (
        lambda: fitted(data={"unlabeled": Margins({"age": 0.2}, n=np.int64(90))}),
        "Signorovitch|from 90 people",
    ),
    "clusters": (
        lambda: fitted(STUDY.assign(village=ROW // 4), {"cluster_cols": "village"}, finite_population=True),
        "clustering by 'village'|these very people",
    ),
}
#: Phrases that several fits share.
SHARED = "Of 400 people|not randomized|robustness value|LinearRegression|2 folds|Transport to the target"


@pytest.mark.parametrize("name", FITS)
def test_the_methods_are_this_fits_and_no_others(read, name):
    fit, phrases = FITS[name]
    shown, whole = read(fit())
    assert [each for each in phrases.split("|") if each not in shown] == [] and "np." not in whole
    foreign = [each for other, (_, own) in FITS.items() if other != name for each in own.split("|")]
    assert [each for each in foreign if each in shown and not re.search(SHARED, each)] == []
    assert all((f"({short})" in shown) == (full in shown) for short, full in REFERENCES.items())


def test_the_bound_is_doublemls_and_leaves_the_users_own_alone(read):
    model = fitted()
    worst = model.sensitivity_analysis(level=0.975).sensitivity_params
    own = model.sensitivity_analysis(0.1, 0.2, 0.5).sensitivity_params
    shown, _ = read(model)
    assert f"at least {worst['rv'][0]:.1%} " in shown and f"and {worst['rva'][0]:.1%} to make" in shown
    assert "10% of the first and 20% of the second, with a correlation of 0.5" in shown
    assert f"as far as {own['theta']['lower'][0]:.2f} or" in shown and model.sensitivity_params is own


def test_every_part_follows_the_reference_arm(read):
    study = GAPPY.assign(d=np.array(["a", "b", "c"])[(STUDY["d"] * (1 + ROW % 2)).astype(int)])
    data = DoubleMLSemiData(study, "y", "d")
    model = DoubleMLSemiAPOS(data, LinearRegression(), LogisticRegression(), n_folds=2, random_state=0).fit()
    shown, whole = read(model, reference="c", unit="kg")
    line = with_interval(model.effects(reference="c").loc["difference", "a"])
    assert f"Mean difference for a, kg {line}" in shown and f"main estimate {line}" in whole
    crude = study.groupby("d")["y"].mean()
    assert f"no adjustment, the mean difference is {crude['a'] - crude['c']:.2f} (" in shown


def test_weights_leave_one_main_estimate(read):
    with finds("weights_scale"):
        model = fitted(GAPPY, weights=1.0 * (ROW % 2))
    line = model.effects().loc["difference", 1]
    assert f"main estimate {with_interval(line)}" in read(model)[1]
    assert model.tipping_point([0]).table["coef"].item() == pytest.approx(line["coef"])


@pytest.mark.parametrize("value", [4321.5, 9999.0])
def test_nobodys_outcome_appears_unless_asked_for(read, value):
    with pytest.warns(SemiDMLWarning, match=f"{value:g}"):
        model = fitted(STUDY.assign(y=STUDY["y"].mask(ROW == 7, value)))
    shown, whole = read(model)
    assert shown.index("Warnings") < shown.index("Participants")
    assert not re.search(f"{value:g}|{value:,.0f}|influential", whole)
    assert f"{value:g}" in read(model, individuals=True)[0]


@allow_overlap
def test_a_tiny_groups_events_do_not_follow_from_the_totals(read):
    study = TRIAL.assign(site=np.select([ROW < 2, ROW < 100], ["tiny", "small"], "large"))
    model = fitted(study, {"treated": "aspirin"}, ml_m=0.5)
    shown, _ = read(model, by="site")
    assert "tiny too few \u2013 / 1 \u2013 / 1" in shown and shown.count("\u2013 / 49") == 2
    assert "\u2013" not in read(model, by="site", individuals=True)[0]


def test_a_survival_page_has_the_curves_in_the_users_unit(read):
    time = pd.to_timedelta(np.exp(3 - STUDY["y"] / 4).round() + 1, "D")
    data = DoubleMLSemiData(STUDY.assign(y=time, died=1 * (ROW % 5 > 0)), "y", "d", event_col="died")
    model = semi(data, "auto", horizon=pd.Timedelta(days=20), n_folds=2).fit()
    shown, _ = read(model, names={"died": "death"})
    assert "the risk of death by 20 days" in shown and "Kaplan-Meier" in shown and "Independent censoring" in shown
    assert with_interval(model.curves(pd.Timedelta(days=10)).iloc[-1]) in shown
