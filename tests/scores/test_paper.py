"""The four estimates and standard errors against the paper's formulas."""

import numpy as np
import pytest
from helpers import (
    allow_overlap,
    assert_finds,
    external,
    paper_one_sample,
    paper_two_sample,
    result,
    semi,
)
from hypothesis import given
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor

import semidml
from semidml import DoubleMLSemiData
from semidml.datasets import make_one_sample, make_two_sample

pytestmark = [allow_overlap, pytest.mark.filterwarnings("ignore:.*the labeled rows are the target")]
scores = pytest.mark.parametrize("score", ["ATE", "ATT"])


def blurred(sim, seed=0):
    """Wrong predictions, inside the clips, so that no term of a formula vanishes."""
    rng, truth = np.random.default_rng(seed), sim.nuisances
    noise = rng.normal(size=(4, sim.data.n_obs))
    share = sim.data.n_labeled / sim.data.n_obs
    return {
        "ml_g0": truth["ml_g0"] + noise[0],
        "ml_g1": truth["ml_g1"] + 0.5 + noise[1],
        "ml_m": np.clip(truth["ml_m"] + 0.05 * noise[2], 0.02, 0.98),
        "ml_s": np.clip(truth["ml_s"] * np.exp(0.2 * noise[3]), 0.011 * share, 1),
    }


@scores
@pytest.mark.parametrize(("n", "share", "selection"), [(800, 0.4, 0), (3000, 0.2, 1.5), (40_000, 0.005, 0.5)])
def test_one_sample(score, n, share, selection):
    sim = make_one_sample(n, share, selection=selection, random_state=1)
    values = blurred(sim)
    model = semi(sim.data, score=score, inference="normal").fit(external_predictions=external(**values))
    np.testing.assert_allclose(result(model), paper_one_sample(score, sim.data.y, sim.data.d, **values), rtol=1e-9)


@scores
@pytest.mark.parametrize("beta", [0.0, 0.3, 1.0])
@pytest.mark.parametrize(("m", "l", "shift"), [(400, 100, 0), (500, 2000, 1.5), (200, 60_000, 0.5)])
def test_two_sample(score, beta, m, l, shift):
    sim = make_two_sample(m, l, mean_shift=shift, random_state=2)
    values = blurred(sim)
    model = semi(sim.data, score=score, beta=beta, inference="normal").fit(external_predictions=external(**values))
    expected = paper_two_sample(score, beta, sim.data.y, sim.data.d, **values)
    np.testing.assert_allclose(result(model), expected, rtol=1e-9)
    # DoubleML's own formula on the stored score gives the same error, so all that builds on it is right.
    np.testing.assert_allclose(np.sqrt(np.mean(model.psi**2) / (m + l)), expected[1], rtol=1e-9)


@given(st.sampled_from(["ATE", "ATT"]), st.floats(0, 1), st.integers(60, 300), st.integers(2, 500), st.integers(0, 99))
def test_any_beta_and_sizes(score, beta, m, l, seed):
    sim = make_two_sample(m, l, mean_shift=0.3, random_state=seed)
    values = blurred(sim, seed)
    model = semi(sim.data, score=score, beta=beta, inference="normal").fit(external_predictions=external(**values))
    expected = paper_two_sample(score, beta, sim.data.y, sim.data.d, **values)
    np.testing.assert_allclose(result(model), expected, rtol=1e-9)


@pytest.mark.slow
@given(st.sampled_from(["ATE", "ATT"]), st.floats(-1e3, 1e3), st.floats(0.01, 100), st.floats(-1e6, 1e6))
def test_follows_the_outcomes_units(score, offset, factor, added_effect):
    sim = make_two_sample(200, 300, mean_shift=0.3, random_state=0)
    frame = sim.frame.assign(y=offset + factor * sim.frame["y"] + added_effect * sim.frame["d"])
    base = semi(sim.data, score=score).fit()
    moved = semi(DoubleMLSemiData(frame, "y", "d", unlabeled=sim.unlabeled), score=score).fit()
    np.testing.assert_allclose((moved.coef - added_effect) / factor, base.coef, rtol=1e-6)
    np.testing.assert_allclose(moved.se / factor, base.se, rtol=1e-6)


@scores
@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
@pytest.mark.parametrize("wrong", ["outcome", "weights", "both"])
def test_double_robustness(score, design, wrong):
    if design == "one-sample":
        sim = make_one_sample(60_000, 0.3, selection=1.0, random_state=3)
    else:
        sim = make_two_sample(20_000, 40_000, mean_shift=0.6, random_state=3)
    values, n = dict(sim.nuisances), sim.data.n_obs
    if wrong != "weights":
        values |= {"ml_g0": np.zeros(n), "ml_g1": np.full(n, 5.0)}
    if wrong != "outcome":
        values["ml_s"] = np.full(n, 1 / 3)
        if score == "ATE":  # the ATT of another population is defined by e, so e and w cannot both be wrong
            values["ml_m"] = np.full(n, 0.4)
    model = semi(sim.data, score=score, inference="normal").fit(external_predictions=external(**values))
    error = abs(model.coef[0] - getattr(sim, score.lower())) / model.se[0]
    assert error > 5 if wrong == "both" else error < 3


def test_att_survives_a_wrong_propensity_when_the_outcome_model_and_w_are_right():
    sim = make_two_sample(20_000, 40_000, mean_shift=0.6, random_state=3)
    values = sim.nuisances | {"ml_m": np.full(60_000, 0.4)}
    assert_finds(semi(sim.data, score="ATT").fit(external_predictions=external(**values)), sim.att, sim.ate)


@pytest.mark.slow
@pytest.mark.parametrize("riesz", [None, "kl"])
def test_att_is_unbiased_when_dropout_differs_by_arm(riesz):
    sim = make_one_sample(200_000, 0.5, selection=0.5, dropout=True, random_state=4)
    # With no outcome model, only the weights can make up for the lost rows.
    model = semi(sim.data, DummyRegressor(), score="ATT", riesz=riesz).fit()
    # The mistake that this guards against: calling those rows unlabeled.
    hidden = sim.frame.assign(d=sim.frame["d"].where(sim.frame["y"].notna()))
    naive = semi(DoubleMLSemiData(hidden, "y", "d"), score="ATT", riesz=riesz).fit()
    assert_finds(model, sim.att, naive.coef[0])


def test_a_single_lost_outcome():
    sim = make_one_sample(500, 1.0, random_state=0)
    lost = semi(DoubleMLSemiData(sim.frame.assign(y=sim.frame["y"].mask(sim.frame.index == 3)), "y", "d")).fit()
    assert abs(lost.coef[0] - semi(sim.data).fit().coef[0]) < lost.se[0]


@pytest.mark.parametrize(
    ("design", "name", "kind"),
    [
        ("one-sample", "ATE", semidml.scores.OneSampleATE),
        ("one-sample", "ATTE", semidml.scores.OneSampleATT),
        ("two-sample", "ATE", semidml.scores.TwoSampleATE),
        ("two-sample", "ATT", semidml.scores.TwoSampleATT),
    ],
)
def test_name_and_design_select_the_class(design, name, kind):
    sim = make_two_sample(200, 300, random_state=0)
    data = DoubleMLSemiData(sim.frame, "y", "d", unlabeled=sim.unlabeled, design=design)
    by_name = semi(data, score=name).fit()
    assert kind.__name__ in str(by_name)
    assert result(by_name) == result(semi(data, score=kind()).fit())
