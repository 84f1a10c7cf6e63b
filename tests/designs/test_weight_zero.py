"""A row of weight 0 keeps its sampling unit in the variance, and does nothing else."""

import numpy as np
import pandas as pd
import pytest
from designs import Study, random_design
from helpers import assert_same, external, result, semi, study_and_census
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import t

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, Known
from semidml.econml import SemiSupervisedDRLearner
from semidml.report import joint_effects

X = ["age", "income", "score"]
DESIGN = {"cluster_cols": "psu", "strata_cols": "stratum", "sample_weights": "weight"}


def with_outsiders(rows, rng, keep=()):
    """Mix in rows of weight 0 whose other values would each be refused, or would change the fit."""
    extra = rows.sample(frac=0.4, random_state=rng).assign(weight=0.0)
    for name in extra.columns.difference(["weight", "seen", *keep]):
        junk = [np.inf, -999, np.nan] if pd.api.types.is_float_dtype(extra[name]) else extra[name]
        extra[name] = rng.choice(
            ["n.a.", "refused", ""] if pd.api.types.is_string_dtype(rows[name]) else junk, len(extra)
        )
    place = np.append(np.arange(len(rows)), rng.uniform(0, len(rows), len(extra)))
    return pd.concat([rows, extra], ignore_index=True).iloc[np.argsort(place)].reset_index(drop=True)


def tables(model, study):
    found = [model.effects(), model.effects(by=study.groups), model.describe(), model.describe().flow]
    found += [model.compare().select_dtypes("number"), model.plan().table, model.cate("age").summary]
    found += [model.diagnostics().arms, model.diagnostics().balance, model.effects(by="other").counts]
    if study.is_survival:
        found += [model.curves(), model.curves().at_risk]
    elif not study.design.proxies:
        found += [pd.DataFrame([model.sensitivity_analysis().sensitivity_params[name] for name in ("theta", "ci")])]
    return [pd.DataFrame(table) for table in found]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_on_any_design_they_change_no_table(seed):
    rng = np.random.default_rng(seed)
    study = Study(random_design(rng, outcomes=160, survey=True, n_rep=1))
    rows = study.observed(study.sample(rng)).assign(other=lambda rows: np.where(rows["person"] % 3, "a", "b"))
    # In a stratified survey they stay in their units, which all have other rows.
    mixed = with_outsiders(rows, rng, keep=["cluster", "band"] if study.design.strata else [])
    options = {"external_controls": study.register(rows)}
    options |= {"unlabeled": study.margins(rows)} if study.has_margins else {}
    clean, dirty = (study.model(study.data(each, **options), 0, n_folds=2).fit() for each in (rows, mixed))
    for one, other in zip(tables(clean, study), tables(dirty, study), strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-6, atol=1e-9)
    assert len(clean.diagnostics().findings) == len(dirty.diagnostics().findings)
    assert clean.efficiency().variance == pytest.approx(dirty.efficiency().variance)
    assert all(len(values) == len(mixed) for values in [dirty.psi, *dirty.predictions.values()])


def survey(n=600):
    """Twelve strata of two or three units. The domain lacks three strata, and some units of the others."""
    row = np.arange(n)
    frame = pd.DataFrame({"stratum": row % 12, "psu": row // 12 % (2 + row % 12 // 8), "d": row // 72 % 2})
    frame = frame.assign(age=np.sin(row), weight=1.0 + row % 5, y=np.cos(3 * row) + frame["psu"] * frame["d"])
    frame["in_domain"] = (frame["stratum"] >= 3) & ((frame["stratum"] < 10) | (frame["psu"] > 0)) & (row % 7 > 0)
    return frame


def given_fit(frame, inside, **design):
    """Fit with no learners, so that the estimate is a weighted mean of 2 (2 d - 1) y."""
    data = DoubleMLSemiData(frame.assign(weight=frame["weight"] * inside), "y", "d", ["age"], **design or DESIGN)
    return semi(data, ml_m=0.5).fit(external_predictions=external(ml_g0=0 * frame["y"], ml_g1=0 * frame["y"]))


def test_a_domain_has_the_error_and_no_more_than_the_degrees_of_freedom_of_rs_survey():
    """The figures are those of svymean and degf on subset(svydesign(~psu, ~stratum, ~weight, nest = TRUE), ...)."""
    frame = survey()
    model = given_fit(frame, frame["in_domain"])
    plain = np.sqrt(model.result.estimates[0].means.contrast([(-1, 1)]).plain_covariance.item())
    assert_allclose([model.coef[0], plain], [0.70396894481183, 0.20624461623723], rtol=1e-9)
    half = np.ptp(model.confint().to_numpy()) / (2 * model.se[0])
    assert t.ppf(0.975, 11) <= half < t.ppf(0.975, 7)  # units of unequal size leave less than degf


def test_two_domains_of_one_survey_can_be_compared():
    frame = survey()
    inside = frame["in_domain"]
    one, other = given_fit(frame, inside), given_fit(frame, frame["stratum"] > 6)
    influence = 0
    for sign, model, rows in ((1, one, inside), (-1, other, frame["stratum"] > 6)):
        weights = frame["weight"] * rows / frame["weight"][rows].sum()
        influence += sign * weights * (2 * (2 * frame["d"] - 1) * frame["y"] - model.coef[0])
    totals = influence.groupby([frame["stratum"], frame["psu"]]).sum().groupby(level=0)
    assert_allclose(
        (one.framework - other.framework).inference.reps[0].plain_se ** 2, (totals.size() * totals.var()).sum()
    )
    assert_allclose(joint_effects({"one": one, "other": other})["coef"], [one.coef[0], other.coef[0]])


def test_a_stratum_outside_the_domain_may_have_one_unit_or_no_ids():
    frame = survey()
    expected = given_fit(frame, frame["in_domain"])
    lonely = frame.assign(psu=frame["psu"].mask(frame["stratum"] == 0, 0).mask(frame["stratum"] == 1))
    assert_same(given_fit(lonely, frame["in_domain"]), expected)


@pytest.mark.parametrize("name", ["census.parquet", "census.csv"])
@pytest.mark.parametrize(
    "design", [{}, {"cluster_cols": "unit"}, {"cluster_cols": "psu", "strata_cols": "stratum"}], ids=str
)
def test_streamed_rows_of_weight_0(tmp_path, monkeypatch, name, design):
    monkeypatch.setattr("semidml.data.scan.SAMPLE_RATIO", 0)
    monkeypatch.setattr("semidml.data.scan.SAMPLE_ROWS", 200)
    study = study_and_census(m=300, l=0)[0].assign(unit=-np.arange(300), sex=np.resize(["f", "f", "m"], 300))
    census = study_and_census(1, m=0, l=600)[1].join(survey()[["stratum", "psu", "weight", "in_domain"]])
    census = census.assign(unit=10 * census["stratum"] + census["psu"], sex=np.resize(["f", "m"], 600))
    census.loc[~census["in_domain"], ["weight", "age", "sex"]] = 0, np.inf, "refused"
    path = tmp_path / name
    census.to_parquet(path) if name.endswith("parquet") else census.replace(np.inf, "90+").to_csv(path, index=False)
    loaded, streamed = (
        semi(
            DoubleMLSemiData(study, "y", "d", X, unlabeled=each, unlabeled_weights="weight", **design), beta=None
        ).fit()
        for each in (census, path)
    )
    assert streamed.beta == 300 / (300 + census["in_domain"].sum()) and streamed.n_obs == 900
    assert_same(loaded, streamed)
    pd.testing.assert_frame_equal(pd.DataFrame(loaded.effects(by="sex")), pd.DataFrame(streamed.effects(by="sex")))
    pd.testing.assert_frame_equal(loaded.diagnostics().largest_weights, streamed.diagnostics().largest_weights)


def test_arrays_by_row_keep_all_n_rows():
    rows = pd.concat(study_and_census(m=300, l=300), ignore_index=True).assign(weight=2.0, unit=np.arange(600) // 3)
    rows["p"] = 1 / (1 + np.exp(-0.8 * rows["age"]))
    rows["sex"] = np.resize(["f", "m"], 600)
    mixed = with_outsiders(rows, np.random.default_rng(0))
    inside = (mixed["weight"] > 0).to_numpy()

    def fit(frame, **options):
        data = DoubleMLSemiData(frame, "y", "d", X, sample_weights=frame["weight"].to_numpy(), cluster_cols="unit")
        return semi(data, ml_m=Known(frame["p"]), **options).fit()

    clean, dirty = fit(rows), fit(mixed)
    for name, values in dirty.predictions.items():
        assert_allclose(values[inside], clean.predictions[name])
        assert np.isnan(values[~inside]).all()
    assert_allclose(dirty.psi[~inside], 0, atol=1e-12)
    assert_allclose(dirty._dml_data.x[inside], rows[X])
    assert_allclose(dirty.gate(mixed[["sex"]]).summary, clean.gate(rows[["sex"]]).summary)
    assert_allclose(dirty.effects(by=mixed["sex"]), clean.effects(by="sex"))
    assert_allclose(dirty.cate(mixed[X]).summary, clean.cate(rows[X]).summary)
    assert_allclose(
        *(model.policy_tree(frame[X]).policy_tree.tree_.threshold for model, frame in ((clean, rows), (dirty, mixed)))
    )
    assert_allclose(
        dirty.choose_labels(20, random_state=0)[inside].astype(float),
        clean.choose_labels(20, random_state=0).astype(float),
    )
    assert dirty.overlap_rule().se == pytest.approx(clean.overlap_rule().se)
    assert_allclose(dirty.sensitivity_benchmark(["age"]), clean.sensitivity_benchmark(["age"]))
    assert_same(fit(mixed, weights=1 + 0 * mixed["age"].abs().clip(upper=1).to_numpy()), clean)
    again = fit(mixed).set_sample_splitting(dirty.smpls, dirty.smpls_cluster)
    assert_same(again.fit(external_predictions={"d": {"ml_g0": dirty.predictions["ml_g0"][:, :, 0]}}), dirty)
    assert f"outside the study: {np.count_nonzero(~inside)}" in str(dirty)


def test_they_are_no_arm_no_kind_of_outcome_and_no_second_sample():
    study, census = study_and_census(m=400, l=400)
    study = study.assign(y=1.0 * (study["y"] > 0), weight=np.resize([1.0, 2.0, 0.0], 400))
    coded = study.copy()
    coded.loc[study["weight"] == 0, ["y", "d"]] = np.resize([[9, 9], [np.nan, np.nan]], (133, 2))
    options = {"unlabeled": census.assign(w=2.0), "sample_weights": "weight", "unlabeled_weights": "w"}
    data = DoubleMLSemiData(coded, "y", "d", X, **options)
    assert data.binary_outcome and (data.n_labeled, data.n_unlabeled, data.n_obs) == (267, 400, 800)
    assert DoubleMLSemiAPOS(data).treatment_levels == [0, 1]
    assert_same(semi(data).fit(), semi(DoubleMLSemiData(study[study["weight"] > 0], "y", "d", X, **options)).fit())


def test_the_econml_learner():
    rows = study_and_census(m=400, l=0)[0].assign(weight=np.resize([1.0, 2.0], 400))
    mixed = with_outsiders(rows, np.random.default_rng(0))
    clean, dirty = (
        SemiSupervisedDRLearner(random_state=0).fit(each["y"], each["d"], X=each[X], sample_weight=each["weight"])
        for each in (rows, mixed)
    )
    assert_allclose(dirty.effect_interval(rows[X]), clean.effect_interval(rows[X]))
    assert_allclose(result(dirty.model_), result(clean.model_))
