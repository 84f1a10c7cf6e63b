"""Each part of the toolkit against scikit-learn, brute force or a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression, PoissonRegressor

from semidml import ConvergenceWarning
from semidml.data.encoding import Encoder
from semidml.toolkit import glm, selection
from semidml.toolkit.columns import Columns
from semidml.toolkit.ensemble import ensemble_weights
from semidml.toolkit.glm import FREE, LEVELS, SLOPES, Glm, fit_glm
from semidml.toolkit.sample import BINOMIAL, GAUSSIAN, POISSON, Sample
from semidml.toolkit.terms import Factor, Term
from semidml.toolkit.trees import Booster, Boosting

X = np.random.default_rng(0).normal(size=(600, 30))
NOISE = np.random.default_rng(1).normal(size=600)
ARM = np.arange(600) % 2
ONE = np.ones((600, 1))


def sample(y, family=GAUSSIAN, x=X, d=0 * ARM, groups=None):
    columns = Columns(x)
    return Sample(columns, columns(x), family, y, d, d.max() + 1, np.ones(len(y)), groups)


def terms_of(rows, **options):
    return selection.select_terms(rows, Glm(rows, ridge=True), np.random.default_rng(0), **options)[0]


def test_the_learned_ridge_is_scikit_learns_bayesian_ridge():
    y = 0.1 * X.sum(axis=1) + 0.8 * NOISE
    coef = fit_glm(sample(y), np.hstack([ONE, X]), np.array([FREE] + [SLOPES] * 30))
    assert_allclose(coef[1:], BayesianRidge().fit(X, y).coef_, atol=5e-4)


@pytest.mark.parametrize(
    ("family", "y", "peer"),
    [
        (BINOMIAL, 1.0 * (X[:, 0] + NOISE > 1), LogisticRegression(C=1 / BINOMIAL.guard, tol=1e-9)),
        (BINOMIAL, 1.0 * (X[:, 0] > 0), LogisticRegression(C=1 / BINOMIAL.guard, tol=1e-9)),
        (POISSON, np.random.default_rng(2).poisson(np.exp(X[:, 0])), PoissonRegressor(alpha=POISSON.guard / 600)),
    ],
    ids=["logistic", "separated", "Poisson"],
)
def test_free_coefficients_converge_to_scikit_learns(family, y, peer):
    coef = fit_glm(sample(y, family), np.hstack([ONE, X[:, :3]]), np.full(4, FREE))
    assert_allclose(coef[1:], np.ravel(peer.fit(X[:, :3], y).coef_), rtol=0.02, atol=2e-3)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(glm, "_MOST_ROUNDS", 2)
    with pytest.warns(ConvergenceWarning, match="had not converged"):
        Glm(sample(1.0 * (X[:, 0] > 0), BINOMIAL), ridge=True)


def test_random_intercepts_are_the_ridge_on_indicators():
    codes = np.random.default_rng(3).integers(80, size=600)
    y = 0.6 * np.random.default_rng(4).normal(size=80)[codes] + 0.8 * NOISE
    coef = fit_glm(sample(y), ONE, np.array([FREE] + [LEVELS] * 80), sparse.csr_array(np.eye(80)[codes]))
    assert_allclose(coef[1:], BayesianRidge().fit(np.eye(80)[codes], y).coef_, atol=0.02)


@pytest.mark.parametrize("is_nested", [False, True])
def test_levels_that_confound_and_leave_little_noise_are_fitted_to_the_end(is_nested):
    rng = np.random.default_rng(4)
    school = rng.integers(80, size=600)
    quality = rng.normal(size=40)[school // 2]
    d = (rng.random(600) < expit(quality)).astype(int)
    frame = pd.DataFrame({"district": school // 2, "school": school}).iloc[:, : 1 + is_nested].astype(str).radd("c")
    encoder = Encoder(frame, np.arange(600))
    columns = Columns(encoder.compact(frame), encoder.layout)
    z = columns(encoder.compact(frame))
    rows = Sample(columns, z, GAUSSIAN, quality + (d + NOISE) / 20, d, 2, np.ones(600), None)
    assert 20 * np.diff(Glm(rows, ridge=True)(z)).mean() == pytest.approx(1, abs=0.2)  # two standard errors


def test_a_term_in_one_arm_is_least_squares():
    y = X[:, 0] ** 2 * ARM + NOISE
    rows = sample(y, d=ARM)
    term = Term((Factor(0, "square"),), arm=1)
    design = np.column_stack([ARM, term(rows.z, ARM)])
    fitted = rows.own_arm(Glm(rows, [term], ridge=False)(rows.z))
    assert_allclose(fitted, LinearRegression().fit(design, y).predict(design), atol=1e-3)


@pytest.mark.parametrize(
    ("mean", "found"),
    [
        (0 * NOISE, set()),
        (X[:, 4], {((4, "line"), None)}),
        (X[:, 4] ** 2, {((4, "square"), None)}),
        (3.0 * (X[:, 7] > 0.4) * ARM, {((7, "step"), 1)}),
        (X[:, 11] * X[:, 23], {((11, "line"), (23, "line"), None)}),
    ],
)
def test_the_search_finds_the_true_terms_and_no_others(mean, found):
    terms = terms_of(sample(mean + NOISE, d=ARM))
    assert {(*sorted((each.column, each.shape) for each in term.factors), term.arm) for term in terms} == found


@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_choose_among_terms_that_add_the_same(seed):
    """Beside a line, a hinge adds what its mirror image does. The rows' order changes only how sums are rounded."""
    rng = np.random.default_rng(seed)
    x = np.round(2 * X[:, :3])
    rows = sample(3 * x[:, 0] + np.abs(x[:, 0]) + 3 * x[:, 1] - np.abs(x[:, 1]) + NOISE + rng.normal(size=600), x=x)
    found = {tuple(terms_of(rows.take(rng.permutation(600)))) for _ in range(8)}
    assert len(found) == 1 and any(term.count("rise", "fall") for term in found.pop())


def test_one_outlier_or_one_cluster_makes_no_term():
    for n in (60, 600):
        assert not terms_of(sample(NOISE[:n] + 40 * (X[:n, 0] == X[:n, 0].max()), x=X[:n, :3], d=ARM[:n]))
    village = np.arange(600) // 30
    rows = sample(NOISE + 3 * (village == np.argmax(X[:20, 0])), x=X[village, :2], groups=village)
    assert not terms_of(rows) and terms_of(replace(rows, groups=None))


def test_a_cautious_search_refuses_a_clear_term_on_a_few_rows():
    rows = sample(NOISE + 30 * (X[:, 0] > np.sort(X[:, 0])[-5]), x=X[:, :2])
    assert terms_of(rows)[0].count("step")
    assert not any(term.count("step") for term in terms_of(rows, cautious=True))


@given(st.integers(0, 999))
def test_the_best_knot_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    z = rng.integers(12, size=(40, 1)).astype(float)
    jump, y = rng.normal(size=(2, 40))
    step = Factor(0, "step", 5.5)
    knot = selection._best_knot(z, step, jump, y - jump * step(z))
    losses = [np.sum((y - jump * (z[:, 0] > each)) ** 2) for each in [knot, *np.unique(z)[:-1]]]
    assert losses[0] == pytest.approx(min(losses))


def test_ensemble_weights_recover_a_known_mix_under_either_loss():
    rng = np.random.default_rng(0)
    held_out, weights = rng.normal(size=(20_000, 3)), np.ones(20_000)
    sides = GAUSSIAN.sides(held_out @ [0.7, 0.3, 0], weights)
    assert_allclose(ensemble_weights(GAUSSIAN.loss, held_out, *sides, convex=True), [0.7, 0.3, 0], atol=1e-3)
    assert_allclose(ensemble_weights(GAUSSIAN.loss, held_out, *sides, convex=True, least_gain=3000), [1, 0, 0])
    sides = BINOMIAL.sides(expit(held_out @ [1.4, 0.5, -1e-2] - 1), weights)
    assert_allclose(ensemble_weights(BINOMIAL.loss, held_out, *sides, offset=-1), [1.4, 0.5, 0], atol=5e-3)


@pytest.mark.parametrize("family", [GAUSSIAN, BINOMIAL, POISSON])
def test_the_booster_finds_a_step_in_any_family_and_nothing_in_a_constant(family):
    eta = np.where(X[:, 0] > 0, 0.5, -0.5)
    booster = Booster(X[:, :3], family.loss, Boosting(0.3, 4, 10, 200, 5))
    held_out, start = np.arange(600) % 5 == 0, np.zeros(600)
    trees = booster.fit(*family.sides(family.mean(eta), np.ones(600)), held_out, start)
    assert np.abs(trees(X[:, :3]) - eta).mean() < 0.03
    assert np.abs(booster.fit(*family.sides(family.mean(start), np.ones(600)), held_out, start)(X[:, :3])).max() < 1e-3
