"""What every built-in learner must do."""

import warnings

import numpy as np
import pytest
from helpers import (
    allow_overlap,
    external,
    semi,
)
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from semidml import BalanceError, DoubleMLSemiIRM, OverlapWarning, SemiDMLWarning
from semidml.datasets import make_one_sample, make_two_sample
from semidml.riesz import AutoRiesz, BoostRiesz, BregmanLoss, ClassifierRiesz, ForestRiesz, KernelRiesz, LinearRiesz
from semidml.testing import check_riesz_learner

OWN = BregmanLoss(lambda a: a * np.log(a), lambda a: np.log(a) + 1, lambda eta: np.exp(eta - 1))
LEARNERS = {
    "kl": LinearRiesz(),
    "ls": LinearRiesz("squared", PolynomialFeatures(3)),
    "l1": LinearRiesz("power", penalty="l1"),
    "logistic": LinearRiesz("logistic"),
    "kernel": KernelRiesz(n_components=40, random_state=0),
    "boost": BoostRiesz(random_state=0),
    "boost kl": BoostRiesz("kl", random_state=0),
    "boost squared": BoostRiesz("squared", random_state=0),
    "boost own": BoostRiesz(OWN, random_state=0),
    "forest": ForestRiesz(20, random_state=0),
    "classifier": ClassifierRiesz(LogisticRegression()),
    "resampled": ClassifierRiesz(LinearDiscriminantAnalysis(), random_state=0),
    "auto": AutoRiesz(0),
}
each_learner = pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)


def draw(n, seed, p=2, shift=0.5, ratio=1):
    x = np.random.default_rng(seed).normal(size=(n + ratio * n, p))
    x[n:, 0] += shift
    return x, 1.0 * (np.arange(len(x)) < n), (np.arange(len(x)) >= n) / ratio


@pytest.mark.parametrize("learner", [*LEARNERS.values(), "ls", "kernel"], ids=[*LEARNERS, "ls name", "kernel name"])
def test_conforms(learner):
    check_riesz_learner(learner)


@each_learner
def test_error_falls_as_n_grows(learner):
    new = np.random.default_rng(99).normal(size=(3000, 2))
    truth = np.exp(0.5 * new[:, 0] - 0.125)
    small, large = (
        np.mean([np.mean((clone(learner).fit(*draw(n, seed)).predict(new) - truth) ** 2) for seed in seeds])
        for n, seeds in ((200, range(4)), (8000, [4]))
    )
    assert large < small / 2


@each_learner
def test_disjoint_samples_are_never_quiet(learner):
    x, source, target = draw(300, 0, shift=10)
    with pytest.warns(SemiDMLWarning) as caught:
        clone(learner).fit(x, source, target)
    assert any(issubclass(warning.category, OverlapWarning) for warning in caught)


@each_learner
def test_constant_covariates_give_constant_weights(learner):
    if isinstance(getattr(learner, "classifier", None), LinearDiscriminantAnalysis):
        learner = ClassifierRiesz(LogisticRegression())
    x, source, target = draw(100, 0)
    np.testing.assert_allclose(clone(learner).fit(0 * x, source, 2 * target).predict(0 * x), 2, rtol=0.01)


@pytest.mark.parametrize("weights", [np.ones(3), -np.ones(200), np.zeros(200), np.full(200, np.nan)])
def test_bad_row_weights(weights):
    x, source, _ = draw(100, 0)
    with pytest.raises(ValueError, match="target"):
        LinearRiesz().fit(x, source, weights)


@allow_overlap
@pytest.mark.parametrize("loss", ["kl", "squared"])
@pytest.mark.parametrize("strength", ["auto", 1e-4, 0.0])
@pytest.mark.parametrize("confounding", [1, 6], ids=["quadratic", "weak overlap"])
def test_hard_cases_give_a_sane_answer_or_say_why_not(loss, strength, confounding):
    sim = make_one_sample(500, 1.0, n_covariates=10, confounding=confounding, random_state=0)
    riesz = LinearRiesz(loss, PolynomialFeatures(2), strength=strength)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = DoubleMLSemiIRM(sim.data, LinearRegression(), None, riesz=riesz, random_state=0).fit()
        except BalanceError:
            assert strength == 0.0
            return
    # The best that the data allow: the same outcome model with the true propensity.
    truth = np.clip(sim.nuisances["ml_m"], 0.01, 0.99)
    oracle = semi(sim.data).fit(external_predictions=external(ml_m=truth))
    is_sane = abs(model.coef[0] - sim.ate) < 3 * model.se[0] and model.se[0] < 2 * oracle.se[0]
    assert is_sane or any(issubclass(warning.category, OverlapWarning) for warning in caught)
    assert is_sane or strength != "auto" or confounding > 1
    assert all(issubclass(warning.category, SemiDMLWarning) for warning in caught)


@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
@pytest.mark.parametrize("riesz", ["kl", "auto"])
def test_direct_weights_approach_the_true_representer(score, design, riesz):
    if design == "one-sample":
        sim, settings = make_one_sample(12_000, 0.4, selection=0.5, random_state=0), {}
    else:
        sim, settings = make_two_sample(5000, 7000, beta=0.3, mean_shift=0.4, random_state=0), {"beta": 0.3}
    model = semi(sim.data, score=score, riesz=riesz, n_folds=2, **settings).fit()
    oracle = semi(sim.data, score=score, **settings).fit(external_predictions=sim.external_predictions())
    fitted, truth = (each.sensitivity_elements["riesz_rep"] for each in (model, oracle))
    assert np.mean((fitted - truth) ** 2) < 0.05 * np.mean(truth**2)


def test_the_stack_is_nearly_constant_with_no_shift():
    spreads = [AutoRiesz(0).fit(*(d := draw(500, seed, 20, 0, 9))).predict(d[0]).std() for seed in range(8)]
    assert np.median(spreads) < 1e-12 and max(spreads) < 0.2


@pytest.mark.parametrize(
    "ratio",
    [
        lambda x: np.exp(0.7 * x[:, 17]),
        lambda x: np.exp(-0.5 * x[:, 3] ** 2),
        lambda x: 1 + np.tanh(x[:, 0] * x[:, 1]),
        lambda x: 0.2 + (np.sin(3 * x[:, 0]) > 0),
    ],
    ids=["sparse", "variance", "interaction", "steps"],
)
def test_the_stack_finds_each_kind_of_shift(ratio):
    rng = np.random.default_rng(0)
    x, pool = rng.normal(size=(1500, 20)), rng.normal(size=(50_000, 20))
    truth = ratio(pool) / ratio(pool).mean()
    rows = np.vstack([x, pool[rng.choice(50_000, 3000, p=truth / 50_000)]])
    weights = AutoRiesz(0).fit(rows, np.arange(4500) < 1500, (np.arange(4500) >= 1500) / 2).predict(pool)
    assert np.mean((weights - truth) ** 2) < truth.var() / 2


@allow_overlap
def test_the_stack_does_not_memorise_clusters():
    x, source, target = draw(40, 0, 3, 0)
    rows, groups = [values.repeat(25, axis=0) for values in (x, source, target)], np.arange(80).repeat(25)
    fooled = AutoRiesz(0).fit(*rows).predict(x)
    assert AutoRiesz(0).fit(*rows, groups=groups).predict(x).std() < fooled.std() / 4


@allow_overlap
def test_the_default_does_not_run_on_where_a_long_tail_has_no_source_rows():
    rng = np.random.default_rng(0)
    x = np.column_stack([1 + rng.pareto(2, 3000), rng.normal(size=3000)])
    source = (rng.random(3000) < 0.12 / x[:, 0]) & (x[:, 0] < 3)
    learner = AutoRiesz(random_state=0).fit(x, source, ~source)
    assert learner.predict(x).max() == pytest.approx(1.5 * learner.predict(x[source]).max(), rel=1e-6)
