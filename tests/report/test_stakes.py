"""With the default learners on real data, what could move the estimate warns, and the rest is only a finding."""

import numpy as np
import pandas as pd
import pytest
from causaldata import cps_mixtape, nsw_mixtape
from faults import VALID, draw_case
from helpers import causes, codes, semi, study_and_census, warned, warnings_of
from scipy import stats
from sklearn.linear_model import LogisticRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM, Known
from semidml.diagnostics.support import _cut_off

#: The faults that always warn. The mild one that is left out lies near the threshold, and the study gives its rate.
CAUSES = {
    "outcomes only where a proxy is high": ("hole", "z"),
    "a trial with an age limit": ("outside_support", "gcsescore"),
    "a trial without the oldest tenth": ("outside_support", "gcsescore"),
    "a trial limited by two covariates together": ("hole",),
    "a group that is never treated": ("hole",),
    "a group of the treated all drop out": ("outside_support",),
    "a level spelled differently in the target": ("outside_support", "site"),
    "a covariate in other units in the target": ("outside_support", "gcsescore"),
    "a covariate copies the outcome": ("outcome_copy", "score"),
    "a covariate measured after treatment": ("known_contradicted", "later"),
    "a covariate encodes the treatment": ("separation", "dose"),
    "labels follow the outcome": ("unused_outcomes", "y"),
    "a confounder recorded mostly for high outcomes": ("unclear_gap", "gcsescore"),
    "a missing-value code in the outcome": ("missing_code", "y"),
    "a missing-value code in the target": ("missing_code", "gcsescore"),
    "a wrong known probability": ("known_contradicted",),
    "same_population is false": ("populations_differ",),
    "learners that are too stiff": ("learner_bias",),
    "one row has most of the survey weight": ("small_target",),
}
#: The same sign of weak overlap has another remedy at each stage.
REMEDIES = {
    "a group that is never treated": "score='ATT'",
    "a group of the treated all drop out": "Collect some of the outcomes",
    "a covariate in other units in the target": "coded alike",
}
GRADES = 9  # a seed that draws from the examination grades, which have the fewest covariates
STUDY, CENSUS = study_and_census()


def said(name):
    case = draw_case(name, GRADES)
    case.model.setdefault("n_folds", 2)
    fitted = []
    return warned(lambda: fitted.append(case.fit(0))), fitted[0]


@pytest.mark.parametrize("name", CAUSES)
def test_a_broken_fit_gets_one_warning_that_names_the_cause(name):
    (warning,), model = said(name)
    named = [warning, *(finding for finding in model.diagnostics().findings if finding.explained_by == "weak_overlap")]
    assert CAUSES[name] in [(finding.code, *finding.columns)[: len(CAUSES[name])] for finding in named]
    assert REMEDIES.get(name, "") in warning.remedy


@pytest.mark.slow
def test_few_valid_fits_warn():
    assert sum(bool(said(name)[0]) for name in VALID) <= 0.1 * len(VALID)


def test_lalonde_warns_for_everyone_and_not_for_the_treated():
    nsw, cps = (each.load_pandas().data.drop(columns="data_id") for each in (nsw_mixtape, cps_mixtape))
    data = DoubleMLSemiData(pd.concat([nsw[nsw["treat"] == 1], cps]), "re78", "treat")
    everyone, treated = (DoubleMLSemiIRM(data, score=score, n_folds=3, random_state=0) for score in ("ATE", "ATT"))
    assert codes(warned(everyone.fit)) == ["weak_overlap"]
    assert warnings_of(treated.fit) == []


@pytest.mark.parametrize(("n", "warns"), [(300, False), (30_000, True)])
def test_the_same_rare_level_matters_once_the_standard_error_is_small(n, warns):
    study, census = study_and_census(m=n, l=n)
    study = study.assign(y=study["y"] - study["d"] * study["age"], site=np.resize(["a", "b"], n))
    data = DoubleMLSemiData(study, "y", "d", unlabeled=census.assign(site=np.resize(["c"] + ["a", "b"] * 25, n)))
    model = semi(data)
    assert bool(warnings_of(model.fit)) == warns
    assert ("new_level", ("site",)) in [(each.code, each.columns) for each in model.diagnostics().findings]


def with_ages(in_study, in_target):
    """The label weights are log-linear, so that only the covariate itself can show what is missing."""
    rng = np.random.default_rng(0)
    study, census = study_and_census(m=600, l=3000)
    study = study.assign(y=study["y"] - study["d"] * study["age"], years=rng.choice(in_study, 600))
    census = census.assign(years=rng.choice(in_target, 3000))
    return semi(DoubleMLSemiData(study, "y", "d", unlabeled=census), beta=0.0, ml_s=LogisticRegression())


@pytest.mark.parametrize(("ages", "words"), [(range(20, 73), "20 to 72"), (range(27, 80), "27 to 79")])
def test_an_eligibility_limit_warns_whatever_the_weights(ages, words):
    (text,) = warnings_of(with_ages(ages, range(20, 80)).fit)
    assert f"% of the target has 'years' outside {words}" in text


def test_rounding_past_the_end_is_no_eligibility_limit():
    ages = np.linspace(20.2, 69.8, 300)
    assert warnings_of(with_ages(ages, ages.round(-1)).fit) == []


@pytest.mark.parametrize(("cluster_cols", "warns"), [(None, True), ("school", False)])
def test_few_clusters_leave_a_wider_gap_by_chance(cluster_cols, warns):
    study, census = study_and_census(m=600, l=3000)
    study = study.assign(y=study["y"] - study["d"] * study["age"], school=np.arange(600) // 15)
    census = census.assign(school=40 + np.arange(3000) // 15)
    study["years"] = np.repeat(np.linspace(20, 72, 40), 15)
    census["years"] = np.repeat(np.linspace(20, 79, 200), 15)
    data = DoubleMLSemiData(study, "y", "d", ["age", "years"], unlabeled=census, cluster_cols=cluster_cols)
    assert causes(semi(data)) == [("outside_support", "years")] * warns


@pytest.mark.parametrize(("law", "is_limit"), [(stats.norm(), False), (stats.uniform(), True)])
def test_outcomes_that_thin_out_mark_no_eligibility_limit(law, is_limit):
    """Either way, 3% of the target lies past the last outcome."""
    own, target = (law.ppf((np.arange(n) + 0.5) / n) for n in (600, 3000))
    target += own.max() - np.quantile(target, 0.97)
    assert (_cut_off(own, target, np.full(3000, 1 / 3000), allowance=0.02) > 0) == is_limit


def test_with_proxies_the_diagnostics_count_observed_outcomes():
    r = np.where(STUDY["y"] > 2, 0.3, 0.9)
    frame = STUDY.assign(
        z=STUDY["y"] + np.sin(STUDY.index), y=STUDY["y"].where(np.random.default_rng(0).random(800) < r)
    )
    table = semi(DoubleMLSemiData(frame, "y", "d", proxy_cols="z"), ml_r=Known(r)).fit().diagnostics().arms
    assert table["rows"].tolist() == frame.groupby("d")["y"].count().tolist()
    assert (table["effective rows"] < 0.9 * table["rows"]).all()


def test_a_known_stratum_with_no_treated_rows():
    p = np.where(STUDY.index < 240, 0.004, 0.5)
    frame = STUDY.assign(d=(STUDY.index >= 240) & (STUDY.index % 2 == 0))
    (text,) = warnings_of(semi(DoubleMLSemiData(frame, "y", "d"), ml_m=Known(p), refine="balance").fit)
    assert "30% of the target lies where the treated arm has 0 of its 280 outcomes" in text


IS_ILL = 1.0 * (STUDY["y"] > 2)


@pytest.mark.parametrize(
    ("outcome", "columns"),
    [
        (STUDY["y"], {"copy": -STUDY["y"].round(1)}),
        (STUDY["y"], {"copy": STUDY["y"].round()}),
        (STUDY["y"], {"copy": STUDY["y"] + 0.05 * np.sin(STUDY.index)}),
        (STUDY["y"], {"copy": pd.qcut(STUDY["y"], 4, ["low", "fair", "good", "top"]).astype(str)}),
        (STUDY["y"], {"copy": np.exp(STUDY["y"])}),
        (STUDY["y"], {"copy": STUDY["y"] + STUDY["score"]}),
        (STUDY["y"], {"copy": STUDY["y"].mask(STUDY.index % 10 == 0)}),
        (IS_ILL, {"copy": STUDY["y"]}),
        (IS_ILL, {"copy": np.where(IS_ILL, "ill", "well")}),
        (IS_ILL, {"copy": np.where(IS_ILL, np.resize(["flu", "cold"], 800), "well")}),
        (IS_ILL, {"copy": STUDY["score"].where(IS_ILL == 1)}),
    ],
    ids=[
        "rounded",
        "whole",
        "noisy",
        "in bands",
        "transformed",
        "plus baseline",
        "with gaps",
        "before a cut",
        "as text",
        "by cause",
        "by its gaps",
    ],
)
def test_copies_of_the_outcome(outcome, columns):
    data = DoubleMLSemiData(STUDY.assign(y=outcome, **columns), "y", "d")
    (warning,) = warned(DoubleMLSemiIRM(data, n_folds=2, random_state=0).fit)
    assert warning.code == "outcome_copy" and "copy" in warning.columns


@pytest.mark.parametrize("effect", [0, 1])
def test_a_baseline_that_predicts_very_well_is_no_copy(effect):
    frame = STUDY.assign(y=10 * STUDY["score"] + effect * STUDY["d"] + np.sin(STUDY.index))
    assert warnings_of(semi(DoubleMLSemiData(frame, "y", "d")).fit) == []


def test_untreated_outcomes_outside_a_trial_contradict_nothing():
    outside = STUDY["y"] - STUDY["d"] * (2 + STUDY["age"])
    in_trial = STUDY.index < 400
    d = np.where(in_trial, STUDY.index % 2, np.nan)
    frame = STUDY.assign(d=d, y=outside + np.nan_to_num(d) * 2)
    model = semi(DoubleMLSemiData(frame, "y", "d"), ml_m=0.5)
    assert warnings_of(model.fit) == []
    assert ["400 rows" in each for each in model.diagnostics().findings if each.code == "unused_outcomes"] == [True]


@pytest.mark.parametrize("unlabeled", [None, CENSUS.assign(site=CENSUS.index % 3)])
def test_groups_by_a_column_that_is_no_covariate(unlabeled):
    data = DoubleMLSemiData(STUDY.assign(site=STUDY.index % 3), "y", "d", list(CENSUS), unlabeled=unlabeled)
    model = semi(data).fit()
    np.testing.assert_allclose(model.gate("site").summary, model.gate(data.data["site"]).summary)
