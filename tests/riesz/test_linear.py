"""LinearRiesz against independent solutions of the same problems."""

import numpy as np
import pytest
from helpers import semi
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from semidml import BalanceError, ConvergenceWarning, OverlapWarning
from semidml.datasets import make_one_sample, make_two_sample
from semidml.riesz import BregmanLoss, LinearRiesz, PowerLoss

BURG = BregmanLoss(lambda a: -np.log(a), lambda a: -1 / a)
QUARTIC = BregmanLoss(lambda a: a**2 + a**4, lambda a: 2 * a + 4 * a**3, lower=-np.inf)


def problem(m=300, l=900, p=3, shift=0.3, seed=0):
    x = np.random.default_rng(seed).normal(size=(m + l, p))
    x[m:] += shift
    return x, 1.0 * (np.arange(m + l) < m), 1.0 * (np.arange(m + l) >= m)


def with_ones(x):
    return np.column_stack([np.ones(len(x)), x])


@given(
    st.sampled_from(["squared", "kl", "power", PowerLoss(1.0), BURG, QUARTIC]), st.integers(0, 50), st.floats(0.3, 3)
)
def test_exact_balance(loss, seed, mass):
    x, source, target = problem(shift=0.15, seed=seed)
    rng = np.random.default_rng(seed)
    source, target = source * rng.uniform(0.5, 2, 1200), mass * (target + 0.3) * rng.uniform(0, 1, 1200)
    learner = LinearRiesz(loss, PolynomialFeatures(2), strength=0.0).fit(x, source, target)
    phi = PolynomialFeatures(2).fit_transform(x)
    assert_allclose((source[:300] * learner.predict(x[:300])) @ phi[:300], target @ phi, atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "dispersion"), [("squared", lambda w: w @ w), ("kl", lambda w: w @ np.log(w))], ids=["stable", "entropy"]
)
def test_equals_balancing_weights_solved_as_a_constrained_problem(loss, dispersion):
    x, source, target = problem(m=50, l=50, shift=0.2)
    balance = {"type": "eq", "fun": lambda w: w @ with_ones(x[:50]) - with_ones(x[50:]).sum(axis=0)}
    bounds = [(1e-9, None)] * 50 if loss == "kl" else None
    primal = minimize(dispersion, np.ones(50), method="SLSQP", constraints=balance, bounds=bounds, tol=1e-13)
    assert_allclose(LinearRiesz(loss, strength=0.0).fit(x, source, target).predict(x[:50]), primal.x, atol=1e-5)


@pytest.mark.parametrize("loss", ["kl", "squared"])
@pytest.mark.parametrize("beta", [None, 0.0, 0.6])
def test_minimises_the_papers_objective(loss, beta):
    if beta is None:
        data, floor = make_one_sample(900, 0.4, selection=0.4, n_covariates=3, random_state=0).data, 1.0
        labeled_mean = target_mean = np.full(900, 1 / 900)
    else:
        data, floor = make_two_sample(360, 540, mean_shift=0.3, n_covariates=3, random_state=0).data, beta
        labeled_mean, target_mean = np.full(900, 1 / 360), np.repeat([beta / 360, (1 - beta) / 540], [360, 540])
    phi, arms = with_ones(data.x), np.array([data.d == 0, data.d == 1])

    def size(theta):  # |alpha(0, x)| and |alpha(1, x)|
        eta = theta.reshape(2, -1) @ phi.T
        return floor + np.exp(eta) if loss == "kl" else eta

    def objective(theta):
        a = size(theta)
        if loss == "squared":
            return np.sum(labeled_mean * arms * a**2 - 2 * target_mean * a)
        # At a floor of 1 this is the paper's UKL objective; a two-sample weight's floor is beta.
        return np.sum(labeled_mean * arms * (floor * np.log(a - floor) + a) - target_mean * np.log(a - floor))

    expected = size(minimize(objective, np.zeros(8), method="BFGS", jac="3-point", tol=1e-11).x)
    model = semi(data, beta=beta, riesz=LinearRiesz(loss, strength=0.0))
    model.set_sample_splitting((np.arange(900), np.arange(900))).fit()
    ours = [model.predictions[name].ravel() / (900 * labeled_mean) for name in ("riesz0", "riesz1")]
    assert_allclose(ours, expected, rtol=1e-5, atol=1e-5)


def test_logistic_loss_is_logistic_regression():
    x, source, target = problem()
    classifier = LogisticRegression(C=1e12, class_weight="balanced", tol=1e-10).fit(x, target)
    ours = LinearRiesz("logistic", strength=0.0).fit(x, source, target).predict(x)
    assert_allclose(ours, 3 * np.exp(classifier.decision_function(x)), rtol=1e-5)


def test_own_generator_and_power_family_meet_the_named_losses():
    x, source, target = problem()

    def weights(loss):
        return LinearRiesz(loss, strength=0.0).fit(x, source, target).predict(x)

    assert_allclose(weights(BregmanLoss(lambda a: a * np.log(a), lambda a: np.log(a) + 1)), weights("kl"), rtol=1e-8)
    assert_allclose(weights(PowerLoss(1e-5)), weights("kl"), rtol=1e-3)
    with pytest.raises(ValueError, match="must rise"):
        BregmanLoss(np.sqrt, lambda a: 0.5 / np.sqrt(a))
    with pytest.raises(ValueError, match="not the derivative"):
        BregmanLoss(np.square, lambda a: a)


@pytest.mark.parametrize("loss", ["kl", "squared"])
def test_l1_gives_exact_zeros_and_bounds_each_imbalance(loss):
    x, source, target = problem(1000, 2000, p=12, shift=np.eye(12)[0] * 0.6)
    learner = LinearRiesz(loss, penalty="l1", strength=0.15).fit(x, source, target)
    assert np.flatnonzero(learner.coef_).tolist() == [0]
    weights, raw = learner.predict(x[:1000]), x[1000:].mean(axis=0) - x[:1000].mean(axis=0)
    gap = (x[1000:].mean(axis=0) - weights @ x[:1000] / 2000) / np.sqrt(x[:1000].var(axis=0) + raw**2)
    assert gap[0] == pytest.approx(0.15, abs=1e-6) and np.abs(gap[1:]).max() < 0.15


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_the_intercept_is_free_and_auto_follows_the_shift(penalty):
    x, source, target = problem(1000, 3000, p=10, shift=0)
    assert_allclose(LinearRiesz(penalty=penalty, strength=1e9).fit(x, source, target).predict(x), 3, rtol=1e-6)
    still, moved = (LinearRiesz(penalty=penalty).fit(rows, source, target) for rows in (x, x + 0.3 * target[:, None]))
    assert moved.strength_ < still.strength_ / 2
    assert still.predict(x).std() < 0.3


def test_the_solver_for_many_rows_balances_too():
    x, source, target = problem(30_000, 10_000, p=6, shift=0.2)
    learner = LinearRiesz(features=PolynomialFeatures(2), strength=0.0).fit(x, source, target)
    assert_allclose((source * learner.predict(x)) @ x**2, target @ x**2, rtol=1e-9)
    assert LinearRiesz(features=PolynomialFeatures(2)).fit(x, source, target).strength_ < 0.01


@pytest.mark.parametrize("strength", [0.0, 0.01, "auto"])
@pytest.mark.parametrize("loss", ["kl", "squared"])
def test_units_do_not_matter(loss, strength):
    x, source, target = problem()
    dollars = x * [30_000, 12, 1e-4] + [55_000, 45, 0]
    learner = LinearRiesz(loss, strength=strength)
    assert_allclose(*(learner.fit(z, source, target).predict(z) for z in (x, dollars)), rtol=1e-6)


@pytest.mark.parametrize("loss", ["kl", "squared"])
def test_collinear_constant_and_badly_scaled_quadratic_features(loss):
    x, source, target = problem(shift=0.2)
    messy = np.column_stack([x * [30_000, 12, 1] + [55_000, 2000, 0], x[:, 0] - x[:, 2], np.full(1200, 0.1)])
    learner = LinearRiesz(loss, PolynomialFeatures(2), strength=0.0)
    assert_allclose(*(learner.fit(z, source, target).predict(z) for z in (messy, x)), rtol=1e-5, atol=1e-5)


def test_a_target_out_of_reach_is_refused_or_flagged():
    x, source, target = problem(shift=4)
    with pytest.raises(BalanceError, match=r"cannot balance.*stronger penalty"):
        LinearRiesz(strength=0.0).fit(x, source, target)
    for strength in (1e-3, "auto"):
        with pytest.warns(OverlapWarning):
            LinearRiesz(strength=strength).fit(x, source, target)


def test_a_feature_that_the_source_lacks():
    x, source, target = problem()
    x[:, 1] = np.arange(1200) > 1100
    with pytest.raises(BalanceError, match=r"\['column 1'\]"):
        LinearRiesz("squared", strength=0.0).fit(x, source, target)
    with pytest.warns(OverlapWarning, match=r"\['column 1'\]"):
        assert LinearRiesz().fit(x, source, target).predict(x).max() < 50


def test_stopping_short_and_huge_predictions_warn():
    x, source, target = problem()
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        learner = LinearRiesz(strength=0.0, max_iter=1).fit(x, source, target)
    with pytest.warns(OverlapWarning, match="1 of 1 rows a weight above that of the whole target"):
        learner.predict(np.full((1, 3), 100.0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"loss": "hinge"}, "Unknown loss"), ({"penalty": "l0"}, "penalty"), ({"strength": -1}, "strength")],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        LinearRiesz(**settings).fit(*problem())
