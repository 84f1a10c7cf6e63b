import doubleml as dml
import numpy as np
import pytest
from helpers import (
    allow_overlap,
    assert_same,
    codes,
    column,
    external,
    finds,
    paper_one_sample,
    result,
    semi,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression

from semidml import ConvergenceWarning, DoubleMLSemiData
from semidml.datasets import make_one_sample, make_two_sample
from semidml.refine import TMLE, Iterative
from semidml.scores import Later
from semidml.testing import check_refiner

scores = pytest.mark.parametrize("score", ["ATE", "ATT"])
SIM = make_two_sample(500, 1000, mean_shift=0.4, noise_spread=0.6, random_state=0)


def weighted_residual(model):
    y, d = model._dml_data.y, model._dml_data.d
    residual = np.nan_to_num(y - np.where(d == 1, column(model, "ml_g1"), column(model, "ml_g0")))
    return np.mean(model.result.first.columns(lambda rows: [rows.alpha])[:, 0] * residual)


@pytest.mark.parametrize("step", ["tmle", "power", Iterative(riesz="kl")])
def test_conforms(step):
    check_refiner(step)


@scores
@pytest.mark.parametrize("beta", [None, 0.3])
def test_tmle_equals_its_closed_form(score, beta):
    sim = SIM if beta else make_one_sample(1500, 0.3, selection=0.5, random_state=0)
    g0, g1, e, s = sim.nuisances.values()
    g0, g1, y, d = 0.5 * g0, g1 + 1, np.nan_to_num(sim.data.y), sim.data.d
    seen = ~np.isnan(d)
    t, w = (
        (np.where(seen, 3 * beta, 1.5 * (1 - beta)), 3 * (beta + (1 - beta) * (1 - s) / s / 2)) if beta else (1, 1 / s)
    )
    h = e if score == "ATT" else np.ones_like(e)
    a1, a0 = w * h / e, w * h / (1 - e)
    alpha = (d == 1) * a1 - (d == 0) * a0
    epsilon = alpha @ (y - np.where(d == 1, g1, g0)) / (alpha @ alpha)
    u = t * h + (score == "ATT") * w * np.nan_to_num(d - e)
    model = semi(sim.data, score=score, beta=beta, refine="tmle", inference="normal")
    model.fit(external_predictions=external(ml_g0=g0, ml_g1=g1, ml_m=e, ml_s=s))
    assert_allclose(model.coef[0], u @ (g1 - g0 + epsilon * (a1 + a0)) / u.sum(), rtol=1e-9)
    assert_allclose(model.refiners[0][0].epsilon_, epsilon, rtol=1e-9)
    if not beta:
        refined = paper_one_sample(score, sim.data.y, d, g0 - epsilon * a0, g1 + epsilon * a1, e, s)
        assert_allclose(result(model), refined, rtol=1e-9)


@allow_overlap
@scores
@pytest.mark.parametrize("step", ["tmle", Iterative(riesz="kl", tol=0.05)])
def test_range_is_kept_under_weak_overlap(score, step):
    data = make_two_sample(300, 1000, mean_shift=1.0, confounding=4, binary=True, random_state=0).data
    model = semi(data, LogisticRegression(), score=score, refine=step, n_folds=2).fit()
    means = np.array([column(model, "ml_g0"), column(model, "ml_g1")])
    assert means.min() >= 0 and means.max() <= 1
    assert abs(weighted_residual(model)) < 1e-10
    linear = semi(data, LogisticRegression(), score=score, refine=TMLE(None), n_folds=2).fit()
    assert np.abs(np.array([column(linear, "ml_g0"), column(linear, "ml_g1")]) - 0.5).max() > 0.5


def test_declared_bounds():
    data = DoubleMLSemiData(SIM.frame.assign(y=SIM.frame["y"].clip(-1, 4)), "y", "d", unlabeled=SIM.unlabeled)
    model = semi(data, refine=TMLE((-1, 4))).fit()
    assert "clipped_prediction" in codes(model.diagnostics().findings)
    assert column(model, "ml_g1").max() <= 4 and abs(weighted_residual(model)) < 1e-10
    with pytest.raises(ValueError, match="outcomes lie outside bounds"):
        semi(data, refine=TMLE((0, 1))).fit()


def test_tmle_says_when_no_update_exists():
    data = DoubleMLSemiData(SIM.frame.assign(y=SIM.frame["d"]), "y", "d", unlabeled=SIM.unlabeled)
    half = np.full(1500, 0.5)
    with finds("constant_outcome", columns=["y"]):  # the cause
        model = semi(data, refine="tmle").fit(external_predictions=external(ml_g0=half, ml_g1=half))
    assert ("not_converged", "constant_outcome") in [
        (each.code, each.explained_by) for each in model.diagnostics().findings
    ]


@scores
@pytest.mark.parametrize("riesz", [None, "kl"])
def test_iterative_finds_the_weights_and_leaves_a_trace(score, riesz):
    model = semi(SIM.data, score=score, riesz=riesz, refine="iterative", n_folds=2).fit()
    trace = model.refiners[0][0].trace_
    assert (trace.groupby("fold")["change"].last() <= 0.01).all()
    assert abs(weighted_residual(model)) < 1e-10
    truth = semi(SIM.data, score=score).fit(external_predictions=SIM.external_predictions())
    weights, true_weights = (each.sensitivity_elements["riesz_rep"].ravel() for each in (model, truth))
    assert np.mean((weights - true_weights) ** 2) < 0.7 * np.var(np.abs(true_weights[:500])) / 3  # constant ones' error


def test_iterative_never_trains_a_weight_on_its_own_outcome():
    def weights(frame):
        data = DoubleMLSemiData(frame, "y", "d", unlabeled=SIM.unlabeled)
        model = semi(data, riesz="kl", refine=Iterative(max_rounds=8), n_folds=3).fit()
        return column(model, "riesz1"), model.smpls[0]

    before, folds = weights(SIM.frame)
    train, test = folds[0]
    after, _ = weights(SIM.frame.assign(y=SIM.frame["y"] + 3 * SIM.frame.index.isin(test) * SIM.frame["x2"]))
    assert_allclose(after[test], before[test], rtol=1e-12)
    assert not np.allclose(after[train], before[train], rtol=1e-3)


def test_iterative_warns_when_it_runs_out_of_rounds():
    with pytest.warns(ConvergenceWarning, match="max_rounds=1"):
        semi(SIM.data, riesz="ls", refine=Iterative(1, 1e-9), n_folds=2).fit()


@allow_overlap
@given(
    st.sampled_from(["ATE", "ATT"]),
    st.sampled_from([None, 0.0, 0.1, 1.0]),
    st.floats(0, 3),
    st.floats(0, 2),
    st.booleans(),
    st.integers(0, 1000),
)
def test_power_is_never_worse_than_aipw(score, beta, noise, heterogeneity, normalize, seed):
    sim = make_two_sample(150, 600, heterogeneity=heterogeneity, random_state=seed)
    data = DoubleMLSemiData(sim.frame, "y", "d", unlabeled=sim.unlabeled, design="one-sample" if beta is None else None)
    values = {name: sim.nuisances[name] for name in ("ml_g0", "ml_g1", "ml_m")}
    values["ml_g1"] = values["ml_g1"] + noise * np.random.default_rng(seed).normal(size=750)
    model = semi(
        data,
        score=score,
        beta=beta,
        same_population=beta != 1,
        refine="power",
        normalize_ipw=normalize,
        inference="normal",
    )
    model.fit(external_predictions=external(**values))
    aipw = dml.DoubleMLIRM(
        dml.DoubleMLData(sim.frame, "y", "d"),
        *model.learner.values(),
        score="ATTE" if score == "ATT" else score,
        normalize_ipw=normalize,
    ).fit(external_predictions=external(**{name: each[:150] for name, each in values.items()}))
    assert model.se[0] <= aipw.se[0] * (1 + 1e-12)
    assert_allclose(model.compare().iloc[1, :2].astype(float), result(aipw), rtol=1e-9)


@scores
@pytest.mark.parametrize("same_population", [True, False])
def test_lambda_follows_the_quality_of_tau(score, same_population):
    def fitted(heterogeneity, noise, refine="power"):
        sim = make_one_sample(30_000, 0.1, heterogeneity=heterogeneity, random_state=0)
        g1 = sim.nuisances["ml_g1"] + noise * np.random.default_rng(1).normal(size=30_000)
        model = semi(sim.data, score=score, same_population=same_population, refine=refine)
        return model.fit(external_predictions=external(ml_g0=sim.nuisances["ml_g0"], ml_g1=g1))

    right, noisy = fitted(1, 0), fitted(0, 1)
    assert right.refiners[0][0].lambda_ == pytest.approx(1, abs=0.15)
    assert right.se[0] < 0.9 * right.compare().loc["labeled-only AIPW", "std err"]
    assert noisy.refiners[0][0].lambda_ < 0.15
    assert noisy.se[0] < 0.97 * fitted(0, 1, None).se[0]
    assert np.sqrt(np.mean(noisy.psi**2) / 30_000) == pytest.approx(noisy.se[0])


class Apply(BaseEstimator):
    def __init__(self, change):
        self.change = change

    def fit(self, context):
        return self

    def transform(self, rows):
        return self.change(rows)


def test_steps_run_in_order_on_copies():
    add, double = Apply(lambda r: r.replace(mu1=r.mu1 + 1)), Apply(lambda r: r.replace(mu1=2 * r.mu1))
    values = SIM.nuisances | {"ml_g1": 2 * (SIM.nuisances["ml_g1"] + 1)}
    listed = semi(SIM.data, refine=[add, double]).fit(external_predictions=SIM.external_predictions())
    assert_same(listed, semi(SIM.data).fit(external_predictions=external(**values)))
    step = TMLE()
    semi(SIM.data, refine=step).fit()
    assert not hasattr(step, "epsilon_")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.replace(a1=r.a1 * np.nan).replace(power=1.0), "500 non-finite values of a1"),
        (lambda r: r.replace(mu0=r.mu0[:5]), r"mu0 of shape \(5,\)"),
        (lambda r: r.replace(d=r.mu0), "changed d"),
        (lambda r: r.replace(mu=r.mu[:1]), "mu for 1 arms, and there are 2"),
        (lambda r: r.replace(y=r.y * np.nan), "500 non-finite values of y"),
        (lambda r: r.replace(a=Later(lambda: (r.a0, r.a1 * np.inf))), "500 non-finite values of a1"),
        (lambda r: None, "must return rows.replace"),
    ],
)
def test_a_broken_step_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=f"step Apply .*{message}"):
        semi(SIM.data, refine=Apply(change)).fit()
