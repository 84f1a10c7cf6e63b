"""The rest of DoubleMLIRM's methods, against known truths in a shifted population."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    allow_overlap,
    assert_finds,
    assert_same,
    external,
    finds,
    semi,
)
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression, Ridge

from semidml import DoubleMLSemiData, OverlapWarning, SemiDMLWarning
from semidml.datasets import make_two_sample
from semidml.riesz import LinearRiesz

SIM = make_two_sample(8000, 16_000, mean_shift=0.5, random_state=0)
ROWS = SIM.data.data
# E[tau | x1 > 0] and E[tau | x1 < 0], for x1 normal with mean 0.5.
HIGH = 1 + 1.5 * (0.5 + norm.pdf(0.5) / norm.cdf(0.5))
LOW = 1 + 1.5 * (0.5 - norm.pdf(0.5) / norm.cdf(-0.5))
SMALL = make_two_sample(400, 1200, mean_shift=0.5, random_state=0)


@pytest.fixture(scope="module")
def model():
    return semi(SIM.data).fit()


def test_group_effects(model):
    gate = model.gate(pd.DataFrame({"g": np.where(ROWS["x1"] > 0, "high", "low")}))
    assert (np.abs(gate.coef - [HIGH, LOW]) < 3 * gate.se).all()
    assert_allclose(gate.confint(level=0.8)["90.0 %"], gate.coef + norm.ppf(0.9) * gate.se)


def test_projection_is_on_the_target_population(model):
    # There, x1 x2 projects on x2 with slope E[x1] = 0.5. In the labeled population the slope is 0.
    basis = ROWS[["x1", "x2"]].assign(one=1.0)
    cate = model.cate(basis)
    assert (np.abs(cate.coef - [1.5, 0.375, 1.0]) < 3 * cate.se).all()
    assert cate.coef[1] > 2 * cate.se[1]
    assert cate.confint(basis[:3], joint=True).shape == (3, 3)


@pytest.mark.parametrize("score", ["ATE", "ATT"])
def test_a_constant_basis_gives_the_estimate(score):
    fitted = semi(SMALL.data, score=score, beta=0.3, n_rep=3).fit()
    assert_same(fitted.cate(pd.DataFrame({"one": np.ones(1600)})), fitted)


def test_groups_that_cannot_be_estimated(model):
    with pytest.raises(ValueError, match="Give all 24000"):
        model.gate(SIM.frame[["x1"]] > 0)
    with pytest.raises(ValueError, match="collinear"):
        model.cate(ROWS[["x1"]].assign(twice=2 * ROWS["x1"]))
    with pytest.warns(OverlapWarning, match="fewer than 2 outcomes in an arm"):
        model.gate(ROWS[["x1"]] > 3.3)
    with pytest.raises(ValueError, match="cov_type"):
        model.cate(ROWS[["x1"]], cov_type="HC3")


@pytest.mark.parametrize(("beta", "policy"), [(0.0, [0, 1]), (1.0, [0, 0])])
def test_policy_tree_serves_the_target_population(beta, policy):
    # Where x2 > 0 the mean effect is 2 E[x1] - 0.5: negative among the labeled rows, positive among the others.
    frame = SIM.frame.assign(y=SIM.frame.eval("d * (2 * x1 - 0.5 - 3 * (x2 <= 0)) + x3"))
    fitted = semi(DoubleMLSemiData(frame, "y", "d", unlabeled=SIM.unlabeled), beta=beta).fit()
    tree = fitted.policy_tree(pd.DataFrame({"high": ROWS["x2"] > 0}), depth=1)
    assert tree.predict(pd.DataFrame({"high": [False, True]}))["pred_treatment"].tolist() == policy


def test_weights_pick_a_subgroup_of_the_target():
    high = (ROWS["x1"] > 0).to_numpy()
    assert_finds(semi(SIM.data, weights=high / high[8000:].mean()).fit(), HIGH, SIM.ate)
    with pytest.warns(SemiDMLWarning, match="weights average 1.0[0-9]* over the target|weights average 1.1"):
        semi(SIM.data, weights=high / high.mean()).fit()
    e, tau = SIM.nuisances["ml_m"][8000:], (SIM.nuisances["ml_g1"] - SIM.nuisances["ml_g0"])[8000:]
    assert_finds(semi(SIM.data, weights=high, score="ATT").fit(), np.average(tau, weights=e * high[8000:]), SIM.att)


def test_sensitivity_bound_equals_a_known_bias():
    # A hidden coin U moves the propensity to 0.5 +- 0.2 and the outcome by +- 1.
    rng, m, l = np.random.default_rng(0), 200_000, 100_000
    x, u = np.append(rng.uniform(size=m) < 0.5, rng.uniform(size=l) < 0.8), rng.choice([-1, 1], m)
    d = rng.uniform(size=m) < 0.5 + 0.2 * u
    y = d * x[:m] + u + rng.normal(size=m)
    data = DoubleMLSemiData.from_arrays(x[:m], y, d, x_unlabeled=x[m:])
    fitted = semi(data).fit()
    sigma2, nu2 = (fitted.sensitivity_elements[key].item() for key in ("sigma2", "nu2"))
    ratio2 = 0.5 * 1.6**2 + 0.5 * 0.4**2
    assert (sigma2, nu2) == pytest.approx((1.84, 4 * ratio2), rel=0.02)
    # The short and long representers have mean squares 4 and 1 / 0.21, times the density ratio's.
    fitted.sensitivity_analysis(cf_y=0.84 / 1.84, cf_d=1 - 4 * 0.21, rho=float(ratio2**-0.5))
    assert fitted.sensitivity_params["theta"]["lower"][0] == pytest.approx(0.8, abs=0.03)
    assert fitted.coef[0] == pytest.approx(1.6, abs=0.03)


def test_benchmark_tells_a_confounder_from_noise(model):
    confounder, noise = (model.sensitivity_benchmark([name]).iloc[0] for name in ("x1", "x5"))
    assert confounder["cf_y"] > 0.5 and confounder["cf_d"] > 0.2
    assert noise["cf_y"] < 0.01 and abs(noise["delta_theta"]) < 0.02


def test_survey_weights_recover_the_population_behind_a_biased_sample():
    rng = np.random.default_rng(0)
    probability = expit(-1.5 * SIM.unlabeled["x1"]) * 0.8 + 0.2
    survey = SIM.unlabeled.assign(wt=1000 / probability)[rng.uniform(size=16_000) < probability]
    weighted = DoubleMLSemiData(SIM.frame, "y", "d", unlabeled=survey, unlabeled_weights="wt")
    ignored = semi(DoubleMLSemiData(SIM.frame, "y", "d", unlabeled=survey)).fit()
    for settings in ({}, {"ml_s": None}, {"riesz": "kl"}):
        assert_finds(semi(weighted, **settings).fit(), SIM.ate, ignored.coef[0])


@pytest.mark.parametrize("beta", [0.0, 0.4])
def test_survey_error_is_that_of_a_weighted_mean(beta):
    v = np.random.default_rng(0).uniform(0.2, 5, 1200)
    data = DoubleMLSemiData(SMALL.frame, "y", "d", unlabeled=SMALL.unlabeled, unlabeled_weights=v)
    with finds("given_sampling_score"):
        fitted = semi(data, beta=beta).fit(external_predictions=SMALL.external_predictions())
    g0, g1, e, s = (values[:400] for values in SMALL.nuisances.values())
    y, d, tau = data.y[:400], data.d[:400], (SMALL.nuisances["ml_g1"] - SMALL.nuisances["ml_g0"])[400:]
    omega = beta + (1 - beta) * (1 - s) / s / 3
    own = omega * (d * (y - g1) / e - (1 - d) * (y - g0) / (1 - e)) + beta * (g1 - g0)
    mean = np.average(tau, weights=v)
    variance = own.var() / 400 + (1 - beta) ** 2 * np.sum((v * (tau - mean)) ** 2) / v.sum() ** 2
    assert_allclose([fitted.coef[0], fitted.se[0] ** 2], [own.mean() + (1 - beta) * mean, variance])
    assert_allclose(np.mean(fitted.psi**2) / 1600, variance)


@pytest.mark.parametrize("score", ["ATE", "ATT"])
def test_copies_of_a_row_in_one_cluster_add_nothing(score):
    frame, unlabeled = (
        part.assign(id=[f"{tag}{i}" for i in range(len(part))]).loc[part.index.repeat(3)]
        for tag, part in (("a", SMALL.frame), ("b", SMALL.unlabeled))
    )
    data = DoubleMLSemiData(frame, "y", "d", unlabeled=unlabeled, cluster_cols="id")
    tripled = external(**{name: values.repeat(3) for name, values in SMALL.nuisances.items()})
    clustered = semi(data, score=score).fit(external_predictions=tripled)
    single = semi(SMALL.data, score=score).fit(external_predictions=SMALL.external_predictions())
    assert_same(clustered, single)
    assert_allclose((clustered.framework + clustered.framework).ses, 2 * single.se)
    assert_allclose(clustered.cate(data.data[["x1"]]).se, single.cate(SMALL.data.data[["x1"]]).se)
    ids = data.cluster_vars[:, 0]
    assert all(not set(ids[train]) & set(ids[test]) for train, test in clustered.smpls[0])
    with pytest.raises(NotImplementedError, match="clusters"):
        clustered.bootstrap()


def test_unlabeled_rows_with_no_cluster_stand_alone():
    with pytest.warns(SemiDMLWarning, match="1200 unlabeled rows have no 'id'"):
        data = DoubleMLSemiData(
            SMALL.frame.assign(id=np.arange(400) // 4), "y", "d", unlabeled=SMALL.unlabeled, cluster_cols="id"
        )
    assert len(np.unique(data.cluster_vars)) == 1300
    frames = SMALL.frame.assign(id=np.arange(400) // 4), SMALL.unlabeled.assign(id=100 + np.arange(1200))
    assert_same(
        semi(data).fit(), semi(DoubleMLSemiData(frames[0], "y", "d", unlabeled=frames[1], cluster_cols="id")).fit()
    )


class Spy(Ridge):
    sizes = []  # noqa: RUF012

    def fit(self, X, y):
        Spy.sizes.append(len(y))
        assert not np.isnan(y).any()
        return super().fit(X, y)


@allow_overlap
@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.filterwarnings("ignore:ml_s is not used")
def test_optuna_tunes_each_learner_on_its_own_rows(score):
    Spy.sizes.clear()
    fitted = semi(SMALL.data, Spy(), score=score, riesz=LinearRiesz(), ml_s=LogisticRegression())
    space = {
        "ml_g1": lambda trial: {"alpha": trial.suggest_categorical("alpha", [1.0, 1e5])},
        "ml_s": lambda trial: {"C": trial.suggest_categorical("C", [1e-6, 1.0])},
        "riesz": lambda trial: {"strength": trial.suggest_categorical("strength", [0.05, 1e4])},
    }
    tuned = fitted.tune_ml_models(space, cv=2, return_tune_res=True, optuna_settings={"n_trials": 6, "verbosity": 40})
    best = {name: tuned[0][name].best_params for name in ("ml_g1", "ml_s", "riesz0")}
    assert best == {"ml_g1": {"alpha": 1.0}, "ml_s": {"C": 1.0}, "riesz0": {"strength": 0.05}}
    assert max(Spy.sizes) < 250
    assert fitted.fit(store_models=True).models["riesz0"]["d"][0][0].strength_ == 0.05
    by_hand = semi(SMALL.data, Ridge(), score=score, riesz=LinearRiesz(strength=0.05))
    assert_same(fitted, by_hand.set_ml_nuisance_params("riesz1", "d", tuned[0]["riesz1"].best_params).fit())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_grid_search_takes_weight_learners_or_leaves_them():
    grids = {"ml_g": {"alpha": [1.0, 1e5]}, "ml_m": {"C": [1e-6, 1.0]}}
    fitted = semi(SMALL.data, Ridge(), LogisticRegression(), riesz="kl").tune(grids, n_folds_tune=2)
    assert fitted.params["ml_g0"]["d"][0][0] == {"alpha": 1.0} and fitted.params["riesz0"]["d"] == [None]
    fitted.tune(grids | {"riesz": {"strength": [1e4, 0.05]}}, scoring_methods={"riesz": "squared"}, n_folds_tune=2)
    assert fitted.params["riesz0"]["d"][0][0] == {"strength": 0.05}


def test_rows_in_another_order_are_noticed():
    whole = SMALL.data.data.sample(frac=1, random_state=0, ignore_index=True)
    labeled, rest = whole.dropna(), whole[whole["d"].isna()]
    fitted = semi(data := DoubleMLSemiData(labeled, "y", "d", unlabeled=rest)).fit()
    with pytest.warns(SemiDMLWarning, match="index of groups lists the data's rows in another order"):
        fitted.gate(whole["x1"] > 0)
    assert_allclose(fitted.gate(data.data["x1"] > 0).coef, fitted.gate(whole.loc[data.data.index, "x1"] > 0).coef)
    with pytest.warns(SemiDMLWarning, match="index of unlabeled_weights"):
        DoubleMLSemiData(labeled, "y", "d", unlabeled=rest, unlabeled_weights=rest["x1"].abs().sort_values())


def test_a_group_that_only_labeled_rows_can_be_in():
    with pytest.warns(SemiDMLWarning, match=r"\['high'\] hold no unlabeled rows"):
        semi(SMALL.data, beta=0.5).fit().gate((SMALL.data.data["y"] > 0).rename("high"))
