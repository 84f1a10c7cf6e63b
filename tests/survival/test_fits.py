"""Fits of a time-to-event outcome, against the binary fit, the nonparametric estimators and known truths."""

import numpy as np
import pandas as pd
import pytest
from cohorts import cohort, restricted_mean
from helpers import aalen_johansen, allow_overlap, assert_finds, assert_same, column, external
from lightgbm import LGBMClassifier
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import cumulative_incidence_competing_risks
from study_references import real_data

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.inference.risks import Risk
from semidml.inference.value import joint_quantile, largest_deviations

STATUS = {"event_col": "status", "event": 1, "censored": 0}


def trial(seed=0, n=2000, leaves=1.0):
    """The frail have events early, and leave early too. In arm d the rate is exp(x - 0.7 d)."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, n)
    d = rng.integers(2, size=n)
    time = rng.exponential(np.exp(0.7 * d - x))
    left = rng.exponential(np.exp(-1.2 * x * d) / leaves) if leaves else np.full(n, np.inf)
    site = rng.choice(["north", "south", "west"], n)
    return pd.DataFrame({"x": x, "site": site, "d": d, "time": np.minimum(time, left), "status": 1 * (time <= left)})


def true_difference(horizon):
    x = np.linspace(-1.5, 1.5, 3001)
    return np.mean(np.exp(-horizon * np.exp(x)) - np.exp(-horizon * np.exp(x - 0.7)))


@pytest.mark.parametrize("refine", [None, "balance", "tmle"])
@pytest.mark.parametrize(("measure", "score"), [("risk", "ATE"), ("risk", "ATT"), ("rmst", "ATE")])
def test_with_no_censoring_it_is_the_plain_fit(measure, score, refine):
    rows = trial(n=500, leaves=0).assign(weight=np.arange(500) % 3 + 1.0)
    rows.loc[300:, ["d", "time", "status"]] = np.nan
    plain = rows["time"].clip(upper=1.0) if measure == "rmst" else (rows["time"] <= 1).where(rows["d"].notna())
    settings = {"score": score, "refine": refine, "random_state": 0, "n_folds": 2}
    roles = {"x_cols": ["x", "site"], "sample_weights": "weight"}
    data = DoubleMLSemiData(rows, "time", "d", event_col="status", **roles)
    fitted = DoubleMLSemiIRM(data, horizon=1.0, measure=measure, **settings | {"refine": None}).fit()
    given = external(**{name: column(fitted, name) for name in ("ml_g0", "ml_g1", "ml_m", "ml_s")})
    ours = DoubleMLSemiIRM(data, horizon=1.0, measure=measure, **settings).fit(external_predictions=given)
    other = DoubleMLSemiIRM(DoubleMLSemiData(rows.assign(y=plain.astype(float)), "y", "d", **roles), **settings)
    other.fit(external_predictions=given)
    assert_allclose(ours.effects(), other.effects(), rtol=1e-9)
    assert_allclose(ours.compare()["coef"], other.compare()["coef"], rtol=1e-9)
    assert_allclose(ours.sensitivity_elements["sigma2"], other.sensitivity_elements["sigma2"], rtol=1e-9)


@pytest.mark.parametrize("name", ["gbsg", "pbc", "mgus2"])
def test_with_no_information_in_the_covariates_it_is_aalen_johansen(name):
    rows, horizon = real_data(name)
    rows = rows[["time", "status", "d"]].assign(constant=1.0)
    model = DoubleMLSemiIRM(DoubleMLSemiData(rows, "time", "d", **STATUS), horizon=horizon, random_state=0).fit()
    curves = model.curves([horizon / 2, horizon])
    for (arm, time), line in curves.loc["risk"].iterrows():
        own = rows[rows["d"] == arm]
        risk, error = aalen_johansen(own["time"].to_numpy(), own["status"].to_numpy(), time)
        if name != "gbsg":  # which has only one cause
            times, theirs = cumulative_incidence_competing_risks(own["status"].to_numpy(int), own["time"].to_numpy())
            assert risk == pytest.approx(theirs[1, np.searchsorted(times, time, "right") - 1])
        assert abs(line["coef"] - risk) < error / 5
        assert line["std err"] == pytest.approx(error, rel=0.1)
        assert curves.at_risk.loc[time, arm] == (own["time"] >= time).sum()


def test_the_restricted_mean_is_the_area_over_the_risks():
    rows, horizon = real_data("pbc")
    rows = rows[["time", "status", "d"]].assign(constant=1.0)
    data = DoubleMLSemiData(rows, "time", "d", **STATUS)
    model = DoubleMLSemiAPOS(data, horizon=horizon, measure="rmst", random_state=0).fit()
    for arm, own in rows.groupby("d"):
        times, risks = cumulative_incidence_competing_risks(own["status"].to_numpy(int), own["time"].to_numpy())
        lost = np.diff(risks[1], prepend=0) @ np.maximum(horizon - times, 0)
        assert abs(model.coef[int(arm)] - (horizon - lost)) < model.se[int(arm)] / 5
    assert "the time not lost to 'status' = 1 up to 'time' = 2,557" in model.effects().verdict


encode = make_column_transformer((OneHotEncoder(drop="first"), ["site"]), remainder=StandardScaler())
LEARNERS = {
    "default": "auto",
    "logistic": LogisticRegression(),
    "boosted": LGBMClassifier(n_estimators=30, num_leaves=4, verbose=-1, n_jobs=1),
    "pipeline": make_pipeline(encode, LogisticRegression()),
    "cox": CoxPHSurvivalAnalysis(),
    "searched cox": GridSearchCV(make_pipeline(encode, CoxPHSurvivalAnalysis()), {}, cv=2),
    "forest": RandomSurvivalForest(5, min_samples_leaf=150, max_features=None),
}


@pytest.mark.slow
@allow_overlap
@pytest.mark.parametrize(
    ("argument", "name"),
    [("ml_g", "default"), ("ml_g", "logistic"), ("ml_g", "cox"), *(("ml_c", each) for each in LEARNERS)],
)
def test_either_hazard_alone_undoes_informative_censoring(name, argument):
    rows = trial(n=10_000, leaves=0.7)
    learners = {"ml_g": DummyClassifier(), "ml_c": DummyClassifier()} | {argument: LEARNERS[name]}
    data = DoubleMLSemiData(rows, "time", "d", **STATUS)
    model = DoubleMLSemiIRM(data, ml_m=0.5, horizon=0.8, n_folds=2, refine=None, random_state=0, **learners).fit()
    arms = [aalen_johansen(own["time"].to_numpy(), own["status"].to_numpy(), 0.8)[0] for _, own in rows.groupby("d")]
    assert_finds(model, true_difference(0.8), arms[1] - arms[0])


@pytest.mark.filterwarnings("ignore:The censoring weights of ml_c")
@pytest.mark.parametrize(
    "learner", [LGBMClassifier(verbose=-1, n_jobs=1), RandomForestClassifier(20)], ids=["boosted", "forest"]
)
def test_learners_that_fit_their_own_rows_perfectly_stay_near_kaplan_meier(learner):
    rows, horizon = real_data("gbsg")
    data = DoubleMLSemiData(rows, "time", "d", **STATUS)
    model = DoubleMLSemiAPOS(data, learner, ml_c=learner, horizon=horizon, n_folds=3, random_state=0).fit()
    for arm, own in rows.groupby("d"):
        risk, error = aalen_johansen(own["time"].to_numpy(), own["status"].to_numpy(), horizon)
        assert abs(model.coef[int(arm)] - risk) < 3 * error and model.se[int(arm)] < 2.5 * error


@pytest.mark.parametrize("value", [0.0, 0.01, 0.99, 1.0])
def test_a_risk_with_a_huge_error_gets_a_wide_interval(value):
    assert_allclose(Risk(value, 1.0, 0.01, 50, 50, 100).limits(1.96), (0, 1), atol=0.02)


def test_the_default_lets_a_covariates_effect_turn():
    """Both groups have the same risk at the end, by opposite courses. Proportional hazards cannot tell them apart."""
    rng = np.random.default_rng(0)
    n = 3000
    early = rng.integers(2, size=n)
    time = rng.weibull(np.where(early, 0.5, 3.0))
    left = rng.exponential(np.where(early, 10, 1.0))
    rows = pd.DataFrame({"early": early, "d": np.arange(n) % 2, "time": np.minimum(time, left), "status": time <= left})
    data = DoubleMLSemiData(rows, "time", "d", event_col="status", unlabeled=rows[["early"]][early == 0])
    model = DoubleMLSemiIRM(data, ml_m=0.5, horizon=1.0, measure="rmst", beta=0.0, refine=None, random_state=0).fit()
    t = np.linspace(0, 1, 1001)
    for group, shape in enumerate([3.0, 0.5]):
        assert column(model, "ml_g0")[:n][early == group].mean() == pytest.approx(np.exp(-(t**shape)).mean(), abs=0.04)


@pytest.mark.parametrize("name", ["shifted target", "competing events", "five visits"])
def test_curves_and_restricted_means_find_the_truth(name):
    scenario = cohort(name)
    study, others = scenario.sample(np.random.default_rng(0), labeled=3000, unlabeled=3000)
    model = scenario.model(study, others, 0, measure="rmst", n_folds=2).fit()
    truth = scenario.truth()
    means = model.effects().loc["mean"]
    assert (abs(means["coef"] - restricted_mean(truth)) < 3 * means["std err"]).all()
    bands, points = model.curves(level=0.99, joint=True), model.curves(level=0.99)
    expected = np.vstack([truth, truth[1] - truth[0]])[:, bands.index.unique("time").astype(int)].ravel()
    assert ((bands["0.5 %"] <= expected) & (expected <= bands["99.5 %"])).all()
    assert (bands["0.5 %"] <= points["0.5 %"]).all() and (bands["99.5 %"] > points["99.5 %"]).all()


def test_the_band_of_independent_times_is_sidaks():
    assert joint_quantile(largest_deviations(np.diag([0, 1, 4, 9.0])), 0.95) == pytest.approx(
        norm.ppf((1 + 0.95 ** (1 / 3)) / 2), abs=0.03
    )


def test_a_curves_point_has_the_standard_error_of_a_fit_at_that_time():
    rows = trial(n=1500, leaves=0.3).assign(clinic=np.arange(1500) // 10)
    rows.loc[900:, ["d", "time", "status"]] = np.nan
    data = DoubleMLSemiData(rows, "time", "d", cluster_cols="clinic", **STATUS)
    late, early = (DoubleMLSemiIRM(data, horizon=each, random_state=0).fit() for each in (1.0, 0.4))
    point, own = late.curves(0.4), early.effects()[:3]
    assert (abs(point["coef"].to_numpy() - own["coef"]) < own["std err"] / 3).all()
    assert_allclose(point["std err"], own["std err"], rtol=0.05)


def test_many_unlabeled_rows_are_summed_in_parts(monkeypatch):
    rows = trial(n=700, leaves=0.3).assign(clinic=np.arange(700) % 90)
    data = DoubleMLSemiData(
        rows[:400], "time", "d", unlabeled=rows[["x", "site", "clinic"]], cluster_cols="clinic", **STATUS
    )
    model = DoubleMLSemiIRM(data, horizon=1.0, beta=0.0, n_folds=2, random_state=0).fit()
    whole = model.curves()
    monkeypatch.setattr("semidml.crossfit.result._PART_ROWS", 150)
    assert_allclose(model.curves(), whole, atol=1e-9)


def test_ipw_weights_the_uncensored():
    rows = trial(n=600, leaves=0.4)
    data = DoubleMLSemiData(rows[["time", "status", "d"]].assign(constant=1), "time", "d", **STATUS)
    model = DoubleMLSemiIRM(data, ml_m=0.5, horizon=1.0, n_folds=20, random_state=0).fit()
    arms = [aalen_johansen(own["time"].to_numpy(), own["status"].to_numpy(), 1.0)[0] for _, own in rows.groupby("d")]
    assert model.compare().loc["IPW", "coef"] == pytest.approx(arms[1] - arms[0], abs=0.005)
    counts = model.diagnostics().follow_up.sum()
    assert counts["censored"] == ((rows["status"] == 0) & (rows["time"] < 1)).sum()
    assert counts["event-free"] == (rows["time"] > 1).sum()


def test_given_risks_are_used_and_the_censored_are_still_completed():
    rows = trial(leaves=0.5)
    data = DoubleMLSemiData(rows, "time", "d", **STATUS)
    settings = {"ml_m": 0.5, "horizon": 0.8, "refine": None, "random_state": 0, "n_folds": 2, "n_rep": 1}
    model = DoubleMLSemiIRM(data, **settings).fit()
    given = external(**{name: column(model, name) for name in ("ml_g0", "ml_g1")})
    assert_same(model, DoubleMLSemiIRM(data, **settings).fit(external_predictions=given))
    assert model.evaluate_learners(["ml_g0", "ml_c1"])["ml_c1"] == pytest.approx(model.nuisance_loss["ml_c1"])
