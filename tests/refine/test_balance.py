"""The balance step, and the warning that is built on it."""

import numpy as np
import pytest
from helpers import (
    allow_overlap,
    assert_finds,
    assert_same,
    codes,
    external,
    result,
    semi,
    study_and_census,
    warned,
    warnings_of,
)
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import Ridge

from semidml import BiasWarning, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_one_sample, make_two_sample
from semidml.refine.calibration import ArmBalance
from semidml.testing import check_refiner

pytestmark = allow_overlap
STUDY, CENSUS = study_and_census()
DATA = DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS)


def test_conforms():
    check_refiner("balance")


@pytest.mark.parametrize("groups", [None, np.arange(60) // 2, np.arange(60) // 10])
def test_one_arm_against_explicit_refits(groups):
    rng = np.random.default_rng(0)
    phi, residual, a = (
        np.column_stack([np.ones(60), rng.normal(size=(60, 2))]),
        rng.normal(size=60),
        rng.uniform(1, 3, 60),
    )
    wanted = np.array([120.0, 20, -10])
    fit = ArmBalance.of(phi, residual, a, wanted, np.zeros(3), groups)
    weights = fit.calibrated(a, phi)
    assert_allclose(weights @ phi, wanted)
    assert_allclose(wanted @ fit.coef, weights @ residual)  # the regression and the calibration are one estimator
    assert_allclose(weights @ (residual - fit.held_out), 0, atol=1e-9)
    root, unit = np.sqrt(a / np.sqrt(1 + (a / fit.cap) ** 2)), np.arange(60) if groups is None else groups
    refits = [
        phi[i] @ np.linalg.lstsq((phi.T * root).T[unit != unit[i]], (root * residual)[unit != unit[i]])[0]
        for i in range(60)
    ]
    assert np.ptp(fit.held_out - refits) < 1e-9


@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
def test_repairs_shrunken_predictions_with_flat_weights(design, score):
    sim = make_two_sample(4000, 4000, mean_shift=0.4, beta=0.5 * (design == "one-sample"), random_state=0)
    data = DoubleMLSemiData(sim.frame, "y", "d", unlabeled=sim.unlabeled, design=design)
    given = external(ml_g0=sim.nuisances["ml_g0"] / 2, ml_g1=sim.nuisances["ml_g1"] / 2, ml_s=np.full(8000, 0.5))
    given["d"]["ml_m"] = (sim.nuisances["ml_m"] if score == "ATT" else np.full(8000, 0.5))[:, None] * 0.9
    plain, balanced = (
        semi(data, score=score, refine=step).fit(external_predictions=given) for step in (None, "balance")
    )
    if score == "ATE":
        assert_finds(balanced, sim.ate, plain.coef[0])
    truth = semi(data, score=score).fit(
        external_predictions=given | {"d": given["d"] | sim.external_predictions("ml_g0", "ml_g1")["d"]}
    )
    assert abs(balanced.coef[0] - truth.coef[0]) < min(truth.se[0], abs(plain.coef[0] - truth.coef[0]) / 2)
    assert_allclose(plain.compare().loc["balanced"].iloc[:2].astype(float), result(balanced))
    assert_allclose(np.mean(balanced.psi**2) / 8000, balanced.se**2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:One row")
def test_the_standard_error_matches_the_spread_over_draws():
    def run(seed):
        sim = make_one_sample(300, 0.6, n_covariates=12, confounding=2, random_state=seed)
        given = external(ml_g0=np.zeros(300), ml_g1=np.zeros(300), ml_m=np.full(300, 0.5))
        return result(semi(sim.data, same_population=True, refine="balance").fit(external_predictions=given))

    estimates, errors = np.transpose([run(seed) for seed in range(100)])
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("always::semidml.BiasWarning")
@pytest.mark.parametrize(
    ("settings", "named"),
    [
        (
            {
                "ml_g": RandomForestRegressor(10, max_depth=2, max_features=1),
                "ml_m": RandomForestClassifier(10, max_depth=1, max_features=1),
            },
            "ml_m = RandomForestClassifier",
        ),
        ({"ml_g": Ridge(300), "ml_m": DummyClassifier()}, "ml_m = DummyClassifier"),
    ],
)
def test_the_warning_names_the_learners(settings, named):
    with pytest.warns(BiasWarning, match=f"ml_g = {type(settings['ml_g']).__name__} leaves .* {named} .*'auto'"):
        model = semi(DATA, **settings).fit()
    assert abs(model.coef[0] - 2) > 2 * model.se[0]
    assert not warnings_of(semi(DATA, **settings, refine="balance").fit)


def test_the_warning_names_the_label_weight_when_that_is_at_fault():
    shifted = DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS + np.array([0.5, 0, 0]))
    (text,) = warnings_of(semi(shifted, Ridge(300), ml_s=DummyClassifier(), score="ATE").fit)
    assert "ml_s = DummyClassifier" in text


@pytest.mark.slow
def test_right_learners_seldom_get_the_warning():
    draws = (study_and_census(seed, 300, 300) for seed in range(40))
    models = (semi(DoubleMLSemiData(study, "y", "d", unlabeled=census)) for study, census in draws)
    assert sum("learner_bias" in codes(warned(model.fit)) for model in models) <= 2


def test_a_second_opinion_is_the_default_fit():
    table = semi(DATA, Ridge(300), DummyClassifier(), n_folds=2).fit().compare(second_opinion=True)
    default = DoubleMLSemiIRM(DATA, n_folds=2, n_rep=1, beta=0.0, random_state=0).fit()
    assert_allclose(table.loc["default learners"].iloc[:2].astype(float), result(default))
    assert_same(semi(DATA, refine="auto").fit(), semi(DATA, refine=None).fit(), 0)
