"""The DoubleML workflow with unlabeled rows."""

import copy
import pickle
import re

import doubleml as dml
import numpy as np
import pandas as pd
import pytest
from helpers import (
    NeverFit,
    NeverFitRegressor,
    allow_overlap,
    assert_finds,
    assert_same,
    column,
    external,
    finds,
    labeled_only,
    paper_one_sample,
    paper_two_sample,
    result,
    semi,
)
from numpy.testing import assert_allclose
from scipy.stats import norm, t
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss, r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import semidml
from semidml import DoubleMLSemiData, DoubleMLSemiIRM, OverlapWarning
from semidml.datasets import make_one_sample, make_two_sample

SIM = make_two_sample(400, 1600, mean_shift=0.5, random_state=0)
ONE = make_one_sample(1500, 0.3, random_state=0)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (SIM.data, {"beta": 1.2}, r"beta must be in \[0, 1\]"),
        (SIM.data, {"beta": np.nan}, r"beta must be in \[0, 1\]"),
        (ONE.data, {"beta": 0.5}, "beta is for the two-sample design"),
        (SIM.data, {"score": "LATE"}, "Unknown score.*'ATE', 'ATTE'"),
        (SIM.data, {"score": semidml.scores.OneSampleATE()}, "for the one-sample design"),
        (SIM.data, {"score": lambda **_: None}, "callable score"),
        (SIM.data, {"riesz": "magic"}, "Unknown riesz.*'kl'"),
        (SIM.data, {"riesz": LinearRegression()}, "no predict_proba"),
        (SIM.data, {"refine": ["tmle", "polish"]}, "Unknown refine.*'tmle'"),
        (SIM.data, {"ml_m": "forest"}, "Unknown ml_m='forest'"),
        (SIM.data, {"ml_g": NeverFit()}, "is a classifier, but 'y' is not binary"),
        (SIM.data, {"same_population": True, "ml_s": NeverFit()}, "nothing to fit"),
        (SIM.data, {"weights": np.ones(400)}, "each of the 2000 rows"),
        (SIM.data, {"n_folds": 300}, "too few for n_folds=300"),
        (SIM.data, {"random_state": "seed"}, "random_state"),
        (SIM.data, {"ml_tau": LinearRegression()}, "EconML estimator"),
        (DoubleMLSemiData(SIM.frame, "y", "d", design="two-sample"), {"beta": 0.0}, "no unlabeled rows"),
    ],
)
def test_bad_arguments_are_named_before_any_fit(data, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        DoubleMLSemiIRM(data, **{"ml_g": NeverFitRegressor(), "ml_m": NeverFit(), **settings})


def test_three_treated_among_a_hundred():
    data = DoubleMLSemiData(SIM.frame[:100].assign(d=1 * (np.arange(100) < 3)), "y", "d", unlabeled=SIM.unlabeled)
    with pytest.raises(ValueError, match="treated arm has 3 labeled rows"):
        semi(data)
    model = semi(data, ml_m=0.03, n_folds=3).fit()
    assert np.ptp(model.confint().to_numpy()) / (2 * model.se[0]) >= 0.95 * t.ppf(0.975, 2)


@allow_overlap
def test_a_treatment_that_the_covariates_separate():
    data = DoubleMLSemiData(SIM.frame.assign(d=SIM.frame["x2"] > 0), "y", "d", unlabeled=SIM.unlabeled)
    with pytest.warns(OverlapWarning, match="separate the arms"):
        assert np.isfinite(result(semi(data).fit())).all()
    with pytest.warns(OverlapWarning, match=r"Positivity violation.*: 50% of the target has 'x2' outside"):
        DoubleMLSemiIRM(data, LinearRegression(), None, beta=0.0, riesz="kl", random_state=0).fit()


@allow_overlap
@pytest.mark.parametrize(("name", "value"), [("ml_m", 0.001), ("ml_s", 1e-5)])
def test_clipping_is_counted(name, value):
    values = {key: values.copy() for key, values in SIM.nuisances.items()}
    values[name][:7] = value
    model = semi(SIM.data).fit(external_predictions=external(**values))
    assert any(re.search(f"{name}.* clipped .* on 7 of 400 rows", text) for text in model.diagnostics().findings)
    assert model.diagnostics().clipped.loc[name, "labeled"] == 7


def test_rare_labels_are_not_clipped():
    sim = make_one_sample(200_000, 0.001, random_state=0)
    model = semi(sim.data).fit()
    assert column(model, "ml_s").mean() == pytest.approx(sim.data.n_labeled / 200_000, rel=0.05)
    stored = {name: column(model, name) for name in model.predictions}
    assert stored["ml_s"].max() < 0.01  # the propensity's floor
    assert result(model) == pytest.approx(paper_one_sample("ATE", sim.data.y, sim.data.d, **stored))


def test_a_shift_is_reported_when_the_settings_ignore_it():
    with finds("populations_differ", columns=["x1"]):
        semi(SIM.data, same_population=True).fit()
    narrower = make_two_sample(scale=0.6, random_state=0)
    with finds("default_beta", columns=["x2"]):
        semi(narrower.data, beta=None).fit()
    assert semi(make_two_sample(random_state=0).data, beta=None).fit().beta == 0.1


@pytest.mark.parametrize(
    ("beta", "words"),
    [(0.0, "in the unlabeled rows' population"), (1.0, "in the labeled rows'"), (0.25, "25% the labeled")],
)
def test_printing_names_the_population(beta, words):
    model = semi(SIM.data, beta=beta)
    assert words in str(model)
    assert ("Learner ml_s Log Loss" in str(model.fit())) == (beta < 1)


@allow_overlap
def test_folds_are_stratified_by_kind_of_row_and_arm():
    data = make_one_sample(1000, 0.4, dropout=True, random_state=0).data
    model = semi(data, n_rep=2)
    kind = np.where(np.isnan(data.d), 4, 2 * data.d + np.isnan(data.y)).astype(int)
    for folds in model.smpls:
        assert sorted(np.concatenate([test for _, test in folds])) == list(range(1000))
        assert np.ptp([np.bincount(kind[test]) for _, test in folds], axis=0).max() <= 1
    assert not np.array_equal(model.smpls[0][0][1], model.smpls[1][0][1])
    assert_same(semi(data, draw_sample_splitting=False).set_sample_splitting(model.smpls).fit(), model.fit())


def test_each_row_is_predicted_by_its_own_folds_models():
    model, x = semi(SIM.data).fit(store_models=True), SIM.data.x
    seen, y, d = ~np.isnan(SIM.data.d), SIM.data.y, SIM.data.d
    for k, (train, test) in enumerate(model.smpls[0]):
        treated, labeled = train[d[train] == 1], train[seen[train]]
        assert_allclose(column(model, "ml_g1")[test], LinearRegression().fit(x[treated], y[treated]).predict(x[test]))
        for name, rows, labels in (("ml_m", labeled, d), ("ml_s", train, seen)):
            expected = LogisticRegression().fit(x[rows], labels[rows]).predict_proba(x[test])[:, 1]
            assert_allclose(column(model, name)[test], expected, rtol=1e-6)
            assert_allclose(model.models[name]["d"][0][k].predict_proba(x[test])[:, 1], expected, rtol=1e-6)
    assert model.nuisance_loss["ml_s"][0, 0] == pytest.approx(log_loss(seen, column(model, "ml_s")))
    assert_allclose(model.evaluate_learners()["ml_g0"], model.nuisance_loss["ml_g0"])


@pytest.mark.parametrize("settings", [{"ml_s": None}, {"riesz": "kl", "score": "ATT"}, {"refine": "tmle"}])
def test_predictions_can_be_fed_back(settings):
    first = semi(SIM.data, n_rep=2, **settings).fit()
    given = {"d": {name: values[:, :, 0] for name, values in first.predictions.items()}}
    again = semi(SIM.data, NeverFitRegressor(), NeverFit(), n_rep=2, random_state=1, **settings)  # a refit would differ
    assert_same(again.fit(external_predictions=given), first)


def test_a_trials_propensity_is_needed_only_where_the_score_uses_it():
    known = np.where(np.isnan(SIM.data.d), np.nan, SIM.nuisances["ml_m"])
    model = semi(SIM.data, ml_m=NeverFit()).fit(external_predictions=external(ml_m=known))
    assert_same(model, semi(SIM.data).fit(external_predictions=SIM.external_predictions("ml_m")))
    assert np.isnan(column(model, "ml_m")).sum() == 1600
    with pytest.raises(ValueError, match="'ml_m' are NaN on 1600 unlabeled rows"):
        semi(SIM.data, score="ATT").fit(external_predictions=external(ml_m=known))
    with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
        semi(SIM.data).fit(external_predictions=external(ml_m=known * 100))


def test_same_population_fits_nothing_for_w():
    model = semi(ONE.data, same_population=True).fit(store_models=True)
    assert "ml_s" not in model.models
    assert_allclose(column(model, "ml_s"), ONE.data.n_labeled / 1500)


@pytest.mark.parametrize("riesz", [None, "kl"])
def test_normalised_weights_add_up_to_the_target(riesz):
    alpha = semi(SIM.data, normalize_ipw=True, riesz=riesz).fit().sensitivity_elements["riesz_rep"].ravel()
    assert_allclose([alpha[SIM.data.d == 1].sum(), -alpha[SIM.data.d == 0].sum()], 2000)


@pytest.mark.parametrize("score", ["ATE", "ATT"])
def test_binary_outcome_under_shift(score):
    sim = make_two_sample(20_000, 20_000, mean_shift=0.5, binary=True, random_state=0)
    model = semi(sim.data, LogisticRegression(), score=score).fit()
    assert_finds(model, getattr(sim, score.lower()), labeled_only(model))


def test_inference_after_the_fit_respects_the_two_samples():
    ate, att = (semi(SIM.data, score=score, inference="normal").fit() for score in ("ATE", "ATT"))
    np.random.seed(0)
    assert ate.bootstrap(n_rep_boot=4000).boot_t_stat.std() == pytest.approx(1, abs=0.04)
    assert_allclose(np.diff(ate.confint(level=0.8)), 2 * norm.ppf(0.9) * ate.se[0])
    influence = (ate.psi - att.psi).ravel()
    expected = np.sqrt(400 * influence[:400].var() + 1600 * influence[400:].var()) / 2000
    assert_allclose((ate.framework - att.framework).ses, expected)
    assert_allclose(dml.concat([ate.framework, att.framework]).ses, [ate.se[0], att.se[0]])
    assert ate.p_adjust()["pval"].iloc[0] < 0.01


def forests():
    return make_pipeline(StandardScaler(), RandomForestRegressor(5)), RandomForestClassifier(5, min_samples_leaf=40)


@pytest.mark.slow
def test_a_seed_fixes_unseeded_learners_at_any_n_jobs():
    learners, state = forests(), np.random.get_state()[1].copy()
    runs = [result(semi(SIM.data, *learners, ml_s=None).fit(n_jobs_cv=jobs)) for jobs in (None, 2)]
    assert_allclose(*runs, rtol=1e-12)
    assert runs[0] != result(semi(SIM.data, *learners, ml_s=None, random_state=1).fit())
    assert learners[1].random_state is None and not hasattr(learners[1], "estimators_")
    assert np.array_equal(state, np.random.get_state()[1])


@allow_overlap
def test_no_seed_follows_numpys():
    def run(seed):
        np.random.seed(seed)
        return result(semi(SIM.data, *forests(), random_state=None).fit())

    assert run(0) == run(0) != run(1)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_fitted_model_survives_copying(duplicate):
    model = semi(SIM.data, riesz="boost", refine=["tmle", "power"]).fit()
    twin = duplicate(model)
    assert_allclose(column(twin, "ml_m"), column(model, "ml_m"))
    pd.testing.assert_frame_equal(twin.compare(), model.compare())
    assert twin.sensitivity_analysis().sensitivity_summary == model.sensitivity_analysis().sensitivity_summary
    assert_same(twin.fit(), model)


@pytest.mark.parametrize("method", ["compare", "efficiency", "plan", "diagnostics", "sensitivity_analysis"])
def test_methods_ask_for_a_fit_first(method):
    with pytest.raises(ValueError, match=r"Apply fit\(\)"):
        getattr(semi(SIM.data), method)()


def test_the_bootstrap_follows_random_state():
    state = np.random.get_state()[1].copy()
    first, again, other = (semi(SIM.data, random_state=seed).fit().bootstrap(n_rep_boot=20) for seed in (0, 0, 1))
    assert np.array_equal(first.boot_t_stat, again.boot_t_stat)
    assert not np.allclose(first.boot_t_stat, other.boot_t_stat, atol=0.5)
    assert np.array_equal(*((2 * each.framework).bootstrap(n_rep_boot=20).boot_t_stat for each in (first, again)))
    assert np.array_equal(state, np.random.get_state()[1])


def test_metrics_see_only_known_targets():
    data = make_one_sample(600, 0.5, dropout=True, random_state=0).data
    model = semi(data).fit()
    own = (data.d == 1) & ~np.isnan(data.y)
    expected = r2_score(data.y[own], column(model, "ml_g1")[own])
    assert model.evaluate_learners(["ml_g1"], r2_score)["ml_g1"].item() == pytest.approx(expected)


@allow_overlap
@pytest.mark.parametrize("seed", range(4))
def test_normalised_att_weights_under_dropout_are_positive_and_add_up(seed):
    data = make_one_sample(800, 0.5, confounding=3, dropout=True, random_state=seed).data
    model = semi(data, score="ATT", normalize_ipw=True).fit()
    alpha = model.sensitivity_elements["riesz_rep"].ravel()
    assert alpha[data.d == 0].max() <= 0 <= alpha[data.d == 1].min()
    assert_allclose(model.diagnostics().arms["total weight"], 1)


@allow_overlap
@pytest.mark.parametrize("beta", [0.0, 0.5])
@pytest.mark.parametrize("calibration", [None, "isotonic"])
def test_att_weights_never_train_on_their_own_folds_treatments(beta, calibration):
    folds = semi(SIM.data, n_folds=3).smpls
    train, test = folds[0][0]

    def weights(frame):
        data = DoubleMLSemiData(frame, "y", "d", unlabeled=SIM.unlabeled)
        config = dml.utils.PSProcessorConfig(calibration_method=calibration)
        model = semi(data, score="ATT", riesz="kl", beta=beta, ps_processor_config=config)
        return column(model.set_sample_splitting(folds).fit(), "riesz0")

    before = weights(SIM.frame)
    after = weights(SIM.frame.assign(d=SIM.frame["d"].mask(SIM.frame.index.isin(test), 1.0 * (SIM.frame["x3"] > 1))))
    assert_allclose(after[test], before[test], rtol=1e-12)
    assert not np.allclose(after[train], before[train], rtol=0.01)


def test_no_ml_m_needs_its_predictions_or_direct_weights():
    model = DoubleMLSemiIRM(SIM.data, NeverFitRegressor(), None, beta=0.0)
    with pytest.raises(ValueError, match="ml_m is None"):
        model.fit()
    given = SIM.external_predictions()
    assert_same(model.fit(external_predictions=given), semi(SIM.data).fit(external_predictions=given))


@pytest.mark.parametrize("beta", [0.0, 0.4])
def test_the_att_takes_its_propensity_and_label_weight_from_the_ates_weights(beta):
    g0, g1, e, s = SIM.nuisances.values()
    w = 5 * (beta + (1 - beta) * (1 - s) / s / 4)
    model = DoubleMLSemiIRM(SIM.data, NeverFitRegressor(), None, score="ATT", beta=beta, riesz="kl", ml_s=NeverFit())
    with finds("unused_argument"):
        model.fit(external_predictions=external(ml_g0=g0, ml_g1=g1, riesz0=w / (1 - e), riesz1=w / e))
    assert result(model) == pytest.approx(paper_two_sample("ATT", beta, SIM.data.y, SIM.data.d, g0, g1, e, s))


@allow_overlap
def test_the_att_with_no_ml_m_under_dropout():
    sim = make_one_sample(100_000, 0.5, selection=0.5, dropout=True, random_state=0)
    model = DoubleMLSemiIRM(sim.data, LinearRegression(), None, 2, score="ATT", riesz="kl", random_state=0).fit()
    complete = DoubleMLSemiData(sim.frame.assign(d=sim.frame["d"].where(sim.frame["y"].notna())), "y", "d")
    assert_finds(model, sim.att, semi(complete, score="ATT", n_folds=2).fit().coef[0])
