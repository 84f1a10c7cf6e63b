"""Places where two features meet: survey weights, arms that are left out, steps, repetitions and the ATT's clip."""

import numpy as np
import pandas as pd
import pytest
from causaldata import cps_mixtape, nsw_mixtape
from doubleml import DoubleMLAPOS, DoubleMLData, DoubleMLIRM
from helpers import allow_overlap, assert_same, column, external, semi, study_and_census, warnings_of
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import StackingRegressor, VotingClassifier, VotingRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Known, SemiDMLWarning
from semidml.superlearners.features import Features
from semidml.superlearners.kernel import Process

STUDY, CENSUS = study_and_census()
WEIGHTED = STUDY.assign(w=np.where(STUDY["y"] > 1, 1.0, 4.0))
COVARIATES = list(CENSUS)


def scaled(learner):
    return make_pipeline(StandardScaler(), learner)


@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_a_column_that_serves_as_weights_is_no_covariate(dtype):
    study = WEIGHTED.astype({"w": dtype})
    assert DoubleMLSemiData(study, "y", "d", sample_weights=study["w"]).x_cols == COVARIATES
    census = CENSUS.assign(w=1 + CENSUS["age"] ** 2)
    assert DoubleMLSemiData(study, "y", "d", unlabeled=census, unlabeled_weights=census["w"]).x_cols == COVARIATES
    named = DoubleMLSemiData(study, "y", "d", ["age", "w"], sample_weights=study["w"])
    assert named.x_cols == ["age", "w"]
    named.x_cols = None
    assert named.x_cols == COVARIATES


@pytest.mark.parametrize(("held", "given"), [("w", "w"), ("w", "w / 3"), ("1 / w", "w")])
def test_nor_is_one_that_they_follow_from(held, given):
    with pytest.warns(SemiDMLWarning, match=r"sample_weights follows from the columns \['w'\]"):
        data = DoubleMLSemiData(
            WEIGHTED.assign(w=WEIGHTED.eval(held)), "y", "d", sample_weights=list(WEIGHTED.eval(given))
        )
    assert data.x_cols == COVARIATES
    assert DoubleMLSemiData(STUDY, "y", "d", sample_weights=np.exp(STUDY["age"])).x_cols == COVARIATES


def test_nor_is_a_known_probability_in_any_form():
    frame = STUDY.assign(p=expit(0.8 * STUDY["age"]))
    data = DoubleMLSemiData(frame, "y", "d")
    by_name = semi(data, ml_m=Known("p")).fit()
    assert f"Covariates: {COVARIATES}" in str(by_name)
    assert_same(by_name, semi(data, ml_m=Known(frame["p"])).fit(), 0)
    with pytest.warns(SemiDMLWarning, match=r"ml_m follows from the columns \['p'\]"):
        assert_same(by_name, semi(data, ml_m=Known(frame["p"].to_numpy())).fit(), 0)


def test_doublemls_covariates_may_have_been_named_so_they_stay_with_a_warning():
    theirs = DoubleMLData(WEIGHTED.assign(w=1 / WEIGHTED["w"]), "y", "d")
    with pytest.warns(SemiDMLWarning, match=r"\['w'\] serve as sample_weights"):
        assert "w" in DoubleMLSemiData.from_doubleml(theirs, sample_weights="w").x_cols
    with pytest.warns(SemiDMLWarning, match=r"\['w'\] serve as ml_r"):
        semi(theirs, ml_r=Known("w"))


def test_a_search_still_picks_a_model_that_takes_no_weights():
    search = GridSearchCV(scaled(DummyRegressor()), {"dummyregressor": [DummyRegressor(), KNeighborsRegressor(30)]})
    data = DoubleMLSemiData(WEIGHTED, "y", "d", sample_weights="w")
    assert_same(semi(data, search).fit(), semi(data, scaled(KNeighborsRegressor(30))).fit())


def test_isotonic_calibration_ignores_rows_with_no_weight():
    data = DoubleMLSemiData(STUDY, "y", "d", sample_weights=1.0 * (STUDY["age"] > -0.5))
    model = semi(data, refine="isotonic").fit()
    assert abs(model.coef[0] - 2 - STUDY["age"][STUDY["age"] > -0.5].mean()) < 3 * model.se[0]


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        VotingRegressor([("a", LinearRegression()), ("b", scaled(LinearRegression())), ("c", "drop")]),
        VotingRegressor([("a", GridSearchCV(scaled(LinearRegression()), {}))]),
        TransformedTargetRegressor(),
        TransformedTargetRegressor(scaled(LinearRegression()), transformer=StandardScaler()),
        scaled(TransformedTargetRegressor()),
        HalvingGridSearchCV(LinearRegression(), {"copy_X": [True]}, cv=2),
        RFE(LinearRegression(), n_features_to_select=3),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_survey_weights_reach_the_inside_of_a_learner(learner, routing):
    data = DoubleMLSemiData(WEIGHTED, "y", "d", sample_weights="w")
    with config_context(enable_metadata_routing=routing):
        assert_same(semi(data, learner).fit(), semi(data).fit(), 1e-7)


@allow_overlap
def test_and_of_stacks_and_classifiers():
    data = DoubleMLSemiData(WEIGHTED, "y", "d", sample_weights="w")
    stack = StackingRegressor([("a", scaled(DummyRegressor()))], DummyRegressor())
    treated = WEIGHTED[WEIGHTED["d"] == 1]
    for ml_m in (
        VotingClassifier([("a", scaled(DummyClassifier()))], voting="soft"),
        CalibratedClassifierCV(scaled(LogisticRegression())),
    ):
        model = semi(data, stack, ml_m).fit()
        mean = np.average(column(model, "ml_m"), weights=WEIGHTED["w"])
        assert mean == pytest.approx(np.average(WEIGHTED["d"], weights=WEIGHTED["w"]), abs=0.01)
        assert column(model, "ml_g1").mean() == pytest.approx(np.average(treated["y"], weights=treated["w"]), abs=0.02)


def test_and_the_gaussian_process_and_the_search_for_terms():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(800, 2))
    counts = np.arange(800) % 2 == 0
    y = np.where(counts, 1, -1) * (z[:, 0] ** 2 - 1) + 0.1 * rng.normal(size=800)  # unweighted, there is no signal
    weights = np.where(counts, 1.98, 0.02)
    d = np.zeros(800, dtype=int)
    weighted, plain = (Process(z, y, d, each, 1, rng)(z)[:, 0] for each in (weights, np.ones(800)))
    assert np.mean((weighted - y)[counts] ** 2) < 0.4 * np.mean((plain - y)[counts] ** 2)
    covariates = DoubleMLSemiData.from_arrays(z, y, np.arange(800) % 2).table.seen.covariates
    terms = Features(covariates, y, d, np.zeros((800, 1)), weights, None, 6000).terms
    assert [(factor.column, factor.shape) for factor in terms[0].factors] == [(0, "square")]


@allow_overlap
def test_a_plan_keeps_the_weighted_target(tmp_path):
    older = CENSUS[CENSUS["age"] > 0].assign(w=3.0)
    older.to_parquet(tmp_path / "census.parquet")
    share = WEIGHTED["w"].sum() / (WEIGHTED["w"].sum() + older["w"].sum())
    for unlabeled in (older, tmp_path / "census.parquet"):
        options = {"design": "one-sample", "sample_weights": "w", "unlabeled_weights": "w"}
        model = semi(DoubleMLSemiData(WEIGHTED, "y", "d", unlabeled=unlabeled, **options)).fit()
        assert f"beta={share:.4g}" in model.plan().note


def four_arms():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1600, 2)), columns=["a", "b"]).assign(d=rng.integers(4, size=1600))
    return frame.assign(y=frame["a"] + frame["d"] + rng.normal(size=1600))


def both_apos(levels, **settings):
    for kind in (DoubleMLSemiAPOS, DoubleMLAPOS):
        np.random.seed(0)
        yield kind(DoubleMLData(four_arms(), "y", "d"), LinearRegression(), LogisticRegression(), levels, **settings)


def test_arms_that_are_left_out_have_no_lost_outcomes():
    ours, theirs = (model.fit() for model in both_apos([3, 1], n_rep=3))
    for key, tolerance in (("nu2", 1e-9), ("max_bias", 0.03)):
        assert_allclose(ours.sensitivity_elements[key], theirs.sensitivity_elements[key], rtol=tolerance)
    assert_allclose(ours.psi, np.concatenate([model.psi for model in theirs.modellist], axis=2), atol=1e-9)
    assert "have an outcome" not in ours.plan().note
    with pytest.raises(ValueError, match=f"at most the {four_arms()['d'].isin([3, 1]).sum()} rows"):
        ours.plan(outcomes=1600)


def test_only_a_wanted_arm_needs_outcomes():
    frame = four_arms()
    data = DoubleMLSemiData(frame.assign(y=frame["y"].mask(frame["d"] == 2)), "y", "d")
    assert DoubleMLSemiAPOS(data, treatment_levels=[0, 1]).treatment_levels == [0, 1]
    with pytest.raises(ValueError, match=r"The 2 arm is empty.*Leave it out of treatment_levels"):
        DoubleMLSemiAPOS(data)


def test_tuning_takes_doublemlaposs_keys():
    spaces = {"ml_g_d_lvl1": lambda trial: {"n_jobs": trial.suggest_int("n_jobs", 1, 1)}, "ml_g_d_lvl0": None}
    spaces["ml_m"] = lambda trial: {"C": trial.suggest_float("C", 0.1, 10)}
    model = next(both_apos([3, 1]))
    options = {"cv": 2, "return_tune_res": True, "optuna_settings": {"n_trials": 1, "ml_m": {"n_trials": 2}}}
    results = model.tune_ml_models(spaces, {"ml_m": "neg_log_loss"}, **options)
    assert len(results) == 2
    for arm, result in enumerate(results):
        assert model.params[f"ml_g{arm}"]["d"][0][0] == result["ml_g_d_lvl1"].best_params
        assert result["ml_m"] is results[0][f"ml_m{arm}"] and len(result["ml_m"].study.trials) == 2


class Rescale:
    def __init__(self, factor):
        self.factor = factor

    def fit(self, context):
        return self

    def transform(self, rows):
        return rows.replace(residual_scale=self.factor)


@pytest.mark.parametrize("options", [{}, {"unlabeled": CENSUS}, {"sample_weights": "w"}, {"cluster_cols": "site"}])
def test_a_steps_residual_scale_moves_errors_and_no_estimate(options):
    noise = np.random.default_rng(0).normal(9, size=800)  # so all of the variance is the residuals'
    rows = WEIGHTED.assign(y=WEIGHTED["y"] * 0 + noise, site=np.arange(800) // 9)
    data = DoubleMLSemiData(rows, "y", "d", COVARIATES, **options)
    plain, rescaled = (semi(data, DummyRegressor(), refine=Rescale(factor)).fit() for factor in (1.0, 2.0))
    reports = [
        lambda model: model.effects().loc[["mean", "difference"]],
        lambda model: model.cate("age", cov_type="HC0").summary,
    ]
    for report in reports:
        assert_allclose(report(rescaled)["coef"], report(plain)["coef"], rtol=1e-9)
        assert_allclose(report(rescaled)["std err"], 2 * report(plain)["std err"], rtol=0.1)
    assert_allclose(rescaled.compare()["coef"], plain.compare()["coef"], rtol=1e-9)


def test_power_tuning_of_three_arms_minimises_the_variance_of_all_differences():
    frame = four_arms().query("d < 3").astype(float).reset_index(drop=True)
    frame["y"] += 2 * frame["b"] * (frame["d"] == 1)
    frame.loc[400:, ["y", "d"]] = np.nan
    mu = np.column_stack([frame["a"], 3 * frame["b"], frame["a"] + frame["b"]])
    given = {arm: {"ml_g_d_lvl1": mu[:, [arm]]} for arm in range(3)}
    model = DoubleMLSemiAPOS(DoubleMLSemiData(frame, "y", "d"), ml_m=1 / 3, same_population=True, refine="power")
    (step,) = model.fit(external_predictions=given).refiners[0]
    w = frame["d"].notna().to_numpy()[:, None] * len(frame) / 400
    corrections = 3 * w * np.nan_to_num(frame[["y"]].to_numpy() - mu) * (frame[["d"]].to_numpy() == np.arange(3))

    def variance(power):
        mass = power + (1 - power) * w
        signals = corrections + mass * mu
        scores = signals - mass * signals.sum(axis=0) / mass.sum()
        return np.var(scores - np.roll(scores, 1, axis=1), axis=0).sum()

    assert step.lambda_ == pytest.approx(min(np.arange(2001) / 1000, key=variance), abs=1e-3)


def test_effects_gives_a_weighted_groups_own_risks():
    frame = STUDY.assign(y=1.0 * (STUDY["y"] > 0))
    group = 1.0 * (frame["income"] > 0).to_numpy()
    nuisances = {
        "ml_g0": expit(2 * frame["age"]),
        "ml_g1": expit(2 + 3 * frame["age"]),
        "ml_m": expit(frame["age"] / 2),
    }
    weighted = semi(DoubleMLSemiData(frame, "y", "d"), weights=group).fit(external_predictions=external(**nuisances))
    own = {name: values[group == 1] for name, values in nuisances.items()}
    alone = semi(DoubleMLSemiData(frame[group == 1], "y", "d")).fit(external_predictions=external(**own))
    assert_allclose(weighted.effects(), alone.effects(), rtol=1e-9)
    assert f"summary is {group.mean():.3g} times these" in weighted.effects().verdict


def test_effects_says_that_medians_need_not_add_up():
    one, three = (semi(DoubleMLSemiData(STUDY.assign(y=STUDY["y"] + 9), "y", "d"), n_rep=n).fit() for n in (1, 3))
    assert "median over 3 repetitions" in three.effects().verdict and "median" not in one.effects().verdict


@allow_overlap
def test_a_proxy_that_one_arm_lacks_is_not_compared():
    frame = STUDY.assign(z=STUDY["y"].where(STUDY["d"] == 1), y=STUDY["y"].where(np.arange(800) % 2 == 0))
    model = DoubleMLSemiIRM(DoubleMLSemiData(frame, "y", "d", proxy_cols="z"), n_folds=2, random_state=0).fit()
    assert "without the proxies" in model.compare().index and "z as the outcome" not in model.compare().index


@pytest.fixture(scope="module")
def lalonde():
    trainees = nsw_mixtape.load_pandas().data.query("treat == 1")
    frame = pd.concat([trainees, cps_mixtape.load_pandas().data], ignore_index=True).drop(columns="data_id")
    return DoubleMLData(frame.astype(float), "re78", "treat")


@allow_overlap
def test_the_default_att_does_not_clip_small_propensities(lalonde):
    model = DoubleMLSemiIRM(lalonde, n_folds=3, score="ATT", random_state=0).fit()
    assert np.median(column(model, "ml_m")) < 0.001 and not model.diagnostics().clipped.any(axis=None)
    assert_allclose(model.diagnostics().balance["treated before"], 0, atol=1e-9)
    assert (np.abs(model.compare()["coef"].drop("unadjusted") - 1794) < 2 * model.se[0]).all()  # the experiment's


@allow_overlap
def test_your_own_att_is_doublemls_and_its_reports_are_right(lalonde):
    learners = LinearRegression(), scaled(LogisticRegression())
    theirs = DoubleMLIRM(lalonde, *learners, score="ATTE").fit()
    ours = DoubleMLSemiIRM(lalonde, *learners, score="ATTE").set_sample_splitting(theirs.smpls).fit(store_models=True)
    assert_same(ours, theirs)
    assert_allclose(ours.diagnostics().balance["treated before"], 0, atol=1e-9)
    e = np.empty(lalonde.n_obs)
    for fitted, (_, test) in zip(ours.models["ml_m"]["treat"][0], theirs.smpls[0], strict=True):
        e[test] = fitted.predict_proba(lalonde.x[test])[:, 1]
    y, d = lalonde.y, lalonde.d
    table = ours.compare()["coef"]
    assert table["IPW"] == pytest.approx(y[d == 1].mean() - np.average(y, weights=(1 - d) * e / (1 - e)))
    effect = column(ours, "ml_g1") - column(ours, "ml_g0")
    assert table["regression adjustment"] == pytest.approx(np.average(effect, weights=e))


@pytest.mark.parametrize(("score", "limits"), [("ATE", "0.01, 0.99"), ("ATT", "0, 0.99"), ("ATC", "0.01, 1")])
def test_the_default_clips_the_sides_that_a_score_divides_by(score, limits):
    frame = STUDY.assign(d=1.0 * (np.random.default_rng(0).random(800) < expit(3.5 * STUDY["age"])))
    model = DoubleMLSemiIRM(DoubleMLSemiData(frame, "y", "d"), n_folds=2, score=score, random_state=0)
    warnings_of(model.fit)
    assert f"clipped to [{limits}]" in " ".join(model.diagnostics().findings)
    low, high = map(float, limits.split(","))
    assert_allclose([column(model, "ml_m").min(), column(model, "ml_m").max()], [low, high], atol=0.003)
