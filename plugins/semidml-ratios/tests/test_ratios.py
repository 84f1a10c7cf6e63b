import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from semidml_ratios import KernelMeanMatching, RelativeRiesz, TelescopingRiesz
from sklearn.dummy import DummyRegressor
from sklearn.metrics.pairwise import rbf_kernel

import semidml
from semidml.datasets import make_two_sample
from semidml.riesz import LinearRiesz
from semidml.testing import check_riesz_learner

each_name = pytest.mark.parametrize("name", ["relative", "telescoping", "kmm"])


def samples(n, shift, p=2):
    x = np.random.default_rng(0).normal(size=(2 * n, p))
    x[n:, 0] += shift
    return x, 1.0 * (np.arange(2 * n) < n), 1.0 * (np.arange(2 * n) >= n)


@each_name
def test_conforms(name):
    check_riesz_learner(name)


@each_name
def test_the_weights_alone_carry_the_effect_to_the_target(name):
    sim = make_two_sample(3000, 3000, mean_shift=0.5, random_state=0)
    model = semidml.DoubleMLSemiIRM(sim.data, DummyRegressor(), None, 2, beta=0.0, riesz=name, random_state=0).fit()
    unweighted = np.diff(sim.frame.groupby("d")["y"].mean()).item()
    assert abs(model.coef[0] - sim.ate) < 0.3
    assert model.compare().loc["regression adjustment", "coef"] == pytest.approx(unweighted, abs=0.01)
    assert (
        abs(model.diagnostics().balance.loc["x1", "control after"])
        < 0.2
        < abs(model.diagnostics().balance.loc["x1", "control before"])
    )


def test_relative_ratio_of_two_cells_is_the_closed_form():
    x = np.array([[0.0], [1.0], [0.0], [1.0]])
    learner = RelativeRiesz(LinearRiesz(strength=0.0), alpha=0.2).fit(x, [0.99, 0.01, 0, 0], [0, 0, 1.5, 1.5])
    ratio = 0.5 / np.array([0.99, 0.01])
    assert_allclose(learner.predict(x[:2]), 3 * ratio / (0.2 * ratio + 0.8))


@pytest.mark.filterwarnings("ignore::semidml.OverlapWarning")
def test_telescoping_finds_the_log_ratio_of_populations_far_apart():
    grid = np.column_stack([np.linspace(-1, 2, 30), np.zeros(30)])
    logs = np.log(TelescopingRiesz(random_state=0).fit(*samples(3000, 3.0)).predict(grid))
    assert np.polyfit(grid[:, 0], logs, 1)[0] == pytest.approx(3.0, rel=0.15)


def test_kmm_solves_the_quadratic_programme():
    x, source, target = samples(30, 1.0)
    learner = KernelMeanMatching(2.0, bandwidth=1.0, strength=0.01, random_state=0).fit(x, source, target)
    kernel = rbf_kernel((x - x.mean(axis=0)) / x.std(axis=0), gamma=0.5)
    # The learner's penalty is on features scaled to a mean square of 1, about the source's mean.
    gap = (source - target) / 30
    scale = (1 - kernel[:30, :30].mean() + gap @ kernel @ gap) / 60

    def objective(weights):
        difference = np.append(weights, -np.ones(30)) / 30
        return difference @ kernel @ difference + 0.01 * scale * np.mean(weights**2)

    mean_one = {"type": "eq", "fun": lambda weights: weights.mean() - 1}
    best = minimize(
        objective,
        np.ones(30),
        method="SLSQP",
        bounds=[(0, 2)] * 30,
        constraints=mean_one,
        tol=1e-14,
        options={"maxiter": 2000},
    )
    assert_allclose(learner.predict(x[:30]), best.x, atol=0.02)
    assert learner.predict(x).max() == pytest.approx(2)


def test_the_remedy_for_an_alpha_of_zero():
    x, source, target = samples(300, 0.5)
    with pytest.raises(ValueError, match="use the learner alone"):
        RelativeRiesz(LinearRiesz(), alpha=0).fit(x, source, target)
    limit = RelativeRiesz(LinearRiesz(strength=0.0), alpha=1e-6).fit(x, source, target).predict(x)
    assert_allclose(LinearRiesz(strength=0.0).fit(x, source, target).predict(x), limit, rtol=1e-3)
