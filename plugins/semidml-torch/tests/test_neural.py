import numpy as np
import pytest
import torch
from semidml_torch import NeuralRiesz, RieszNet
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression

import semidml
from semidml.datasets import make_two_sample
from semidml.riesz import BregmanLoss, LinearRiesz
from semidml.testing import check_refiner, check_riesz_learner

OWN = BregmanLoss(lambda a: a * np.log(a), lambda a: np.log(a) + 1, lambda eta: np.exp(eta - 1))


def narrower(n, seed=0, shift=0.0):
    x = np.random.default_rng(seed).normal(size=(2 * n, 2))
    x[n:, 0] = 0.6 * x[n:, 0] + shift
    return x, 1.0 * (np.arange(2 * n) < n), 1.0 * (np.arange(2 * n) >= n)


@pytest.mark.parametrize("loss", ["squared", "kl", "logistic", "power", OWN])
def test_conforms_under_every_loss(loss):
    check_riesz_learner(NeuralRiesz(loss))


def test_error_falls_with_n():
    new = np.random.default_rng(9).normal(size=(5000, 2))
    truth = np.exp(-(new[:, 0] ** 2) / 2 * (1 / 0.36 - 1)) / 0.6
    errors = [np.mean((NeuralRiesz(random_state=0).fit(*narrower(n)).predict(new) - truth) ** 2) for n in (200, 8000)]
    assert errors[1] < errors[0] / 2


def test_stops_early_and_leaves_the_global_seed_alone():
    before = torch.get_rng_state()
    assert 0 < NeuralRiesz(random_state=0).fit(*narrower(1000)).n_epochs_ < 400
    assert torch.equal(before, torch.get_rng_state())


def test_says_when_it_runs_out_of_epochs():
    with pytest.warns(semidml.ConvergenceWarning, match="max_epochs=2"):
        NeuralRiesz(max_epochs=2, random_state=0).fit(*narrower(500))


@pytest.mark.filterwarnings("ignore::semidml.ConvergenceWarning")
def test_says_when_the_target_is_out_of_reach():
    with pytest.warns(semidml.OverlapWarning, match="cannot balance"):
        NeuralRiesz(random_state=0).fit(*narrower(500, shift=8))


def test_is_found_by_entry_point_and_finds_the_effect():
    sim = make_two_sample(2000, 4000, mean_shift=0.5, random_state=0)
    model = semidml.DoubleMLSemiIRM(sim.data, LinearRegression(), None, beta=0.0, riesz="neural", random_state=0)
    assert abs(model.fit(n_jobs_cv=2).coef[0] - sim.ate) < 3 * model.se[0]


@pytest.mark.parametrize("loss", ["squared", "kl", "logistic"])
def test_the_non_negative_correction_conforms(loss):
    check_riesz_learner(NeuralRiesz(loss, max_ratio=10))


@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
def test_the_correction_stops_a_network_from_memorising_the_target():
    x = np.random.default_rng(0).normal(size=(200, 20))  # no shift, so every weight is 1
    source = 1.0 * (np.arange(200) < 100)
    settings = {"loss": "kl", "weight_decay": 0, "max_epochs": 150, "patience": 150, "random_state": 0}
    farthest = {}
    for bound in (None, 2):

        class Watched(NeuralRiesz):
            def _eta(self, z, bound=bound):
                eta = super()._eta(z)
                farthest[bound] = max(farthest.get(bound, 0), np.abs(eta).max())
                return eta

        Watched(max_ratio=bound, **settings).fit(x, source, 1 - source)
    assert farthest[2] < farthest[None] / 2


def test_riesznet_conforms():
    check_refiner("riesznet")


def test_riesznet_learns_both_heads_and_never_its_own_fold():
    sim = make_two_sample(2000, 2000, mean_shift=0.5, random_state=0)

    def fit(frame):
        data = semidml.DoubleMLSemiData(frame, "y", "d", unlabeled=sim.unlabeled)
        learners = DummyRegressor(), DummyClassifier(), 2
        return semidml.DoubleMLSemiIRM(
            data, *learners, beta=0.0, ml_s=DummyClassifier(), refine="riesznet", random_state=0
        ).fit()

    model = fit(sim.frame)
    oracle = semidml.DoubleMLSemiIRM(sim.data, beta=0.0, refine=None).fit(
        external_predictions=sim.external_predictions()
    )
    weights, truth = (np.abs(each.sensitivity_elements["riesz_rep"].ravel()[:2000]) for each in (model, oracle))
    assert np.mean((weights - truth) ** 2) < 0.7 * truth.var()  # the conformance kit's bar
    mu = model.predictions["ml_g1"].ravel()
    assert np.mean((mu - sim.nuisances["ml_g1"]) ** 2) < sim.nuisances["ml_g1"].var() / 10
    test = model.smpls[0][0][1]
    moved = fit(sim.frame.assign(y=sim.frame["y"] + 5 * sim.frame.index.isin(test)))
    np.testing.assert_allclose(moved.predictions["ml_g1"].ravel()[test], mu[test])


@pytest.mark.filterwarnings("error::semidml.SemiDMLWarning")
def test_the_learners_remedies():
    with pytest.raises(ValueError, match="Use riesz='kl'"):
        NeuralRiesz().fit(*narrower(6))
    assert np.isfinite(LinearRiesz(loss="kl").fit(*narrower(6)).predict(narrower(6)[0])).all()
    with pytest.warns(semidml.ConvergenceWarning, match="Raise it"):
        NeuralRiesz(max_epochs=2, random_state=0).fit(*narrower(300))
    NeuralRiesz(random_state=0).fit(*narrower(300))
    x, source, target = narrower(300, shift=3.0)
    with pytest.warns(semidml.SemiDMLWarning) as caught:  # it does not converge either
        NeuralRiesz(random_state=0).fit(x, source, target)
    assert any("Restrict the target" in str(each.message) for each in caught)
    x, source, target = narrower(3000, shift=3.0)
    NeuralRiesz(random_state=0).fit(x, source, target * (x[:, 0] < 1.7))


@pytest.mark.filterwarnings("error::semidml.ConvergenceWarning")
def test_riesznets_remedy():
    def fit(step):
        data = make_two_sample(200, 300, random_state=0).data
        semidml.DoubleMLSemiIRM(data, LinearRegression(), beta=0.0, n_folds=2, refine=step, random_state=0).fit()

    with pytest.warns(semidml.ConvergenceWarning, match="Raise it"):
        fit(RieszNet(max_epochs=2))
    fit(RieszNet())
