"""A bound for confounding, E-values, and the tipping point for informative censoring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.analyses.e_values import e_value

RNG = np.random.default_rng(0)
N = 3000
X = RNG.normal(size=(N, 2))
D = 1 * (RNG.random(N) < expit(0.6 * X[:, 0]))
EVENT, OTHER = RNG.exponential(np.exp(0.5 * D - 0.6 * X[:, 0])), RNG.exponential(3, N)
LEAVES = RNG.exponential(np.exp(0.3 * X[:, 1]))
ROWS = pd.DataFrame(X, columns=["a", "b"]).assign(d=D)
SETTINGS = {"n_rep": 1, "n_folds": 2, "random_state": 0}


def censored(measure, other=np.inf, kind=DoubleMLSemiIRM):
    times = np.array(np.broadcast_arrays(EVENT, other, LEAVES))
    rows = ROWS.assign(y=times.min(axis=0), end=times.argmin(axis=0))
    data = DoubleMLSemiData(rows, "y", "d", event_col="end", event=0, censored=2)
    return kind(data, horizon=1.0, measure=measure, **SETTINGS).fit()


def outcome(measure, event, other=np.inf):
    happens = (event < other) & (event <= 1)
    return 1.0 * happens if measure == "risk" else np.where(happens, event, 1.0)


def uncensored(y, kind=DoubleMLSemiIRM):
    return kind(DoubleMLSemiData(ROWS.assign(y=y), "y", "d"), **SETTINGS).fit()


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_the_bound_is_that_of_the_outcome_with_no_censoring(measure):
    model, complete = censored(measure), uncensored(outcome(measure, EVENT))
    for name in ("sigma2", "nu2"):
        assert_allclose(model.sensitivity_elements[name], complete.sensitivity_elements[name], rtol=0.05)
    assert np.var(model.result.first.rows().residual) > 1.2 * model.sensitivity_elements["sigma2"].item()
    assert_allclose(*(one.sensitivity_benchmark(["a"])["cf_y"] for one in (model, complete)), rtol=0.3)


@pytest.mark.parametrize(("measure", "other"), [("risk", np.inf), ("risk", OTHER), ("rmst", OTHER)])
def test_a_shift_gives_the_answer_of_following_the_censored_on(measure, other):
    model = censored(measure, other)
    shifts = [(-1.0, 1.0), (np.inf, -np.inf), (0.0, 0.0)]
    table = model.tipping_point(shifts).table
    for pair, (_, line) in zip(shifts[:2], table.iterrows(), strict=False):
        with np.errstate(divide="ignore"):
            event = np.where(EVENT <= LEAVES, EVENT, LEAVES + (EVENT - LEAVES) / np.exp(np.take(pair, D)))
        truth = uncensored(outcome(measure, event, other)).coef[0]
        assert abs(line["coef"] - truth) < 1.5 * model.se[0] < abs(model.coef[0] - truth) / 3
    assert_allclose(table.iloc[2], model.summary.iloc[0])


def test_the_tipping_point_names_the_hazard_and_reaches_the_null():
    model = censored("rmst")
    found = model.tipping_point(among="censored")
    shift = {found.arm: [found.shift]}
    assert model.tipping_point(shift).table.iloc[0, -2] == pytest.approx(0, abs=1e-8)
    assert (found.shift > 0) == (found.arm == 1) and "their hazard of 'end' = 0 were" in found.verdict
    in_control = (np.minimum(EVENT, 1) > LEAVES)[D == 0]
    assert found.shares[0] == pytest.approx(np.average(in_control, weights=1 / expit(-0.6 * X[D == 0, 0])), abs=0.02)


def test_e_values_follow_vanderweele_and_ding():
    assert_allclose([e_value(3.9), e_value(1.8), e_value(1 / 3.9)], [7.26, 3.0, 7.26], atol=0.005)  # their example
    model = censored("risk", kind=DoubleMLSemiAPOS)
    ratio, *_, high = model.effects(0.9).loc["ratio"].iloc[0]
    assert_allclose(model.e_values(0.9).iloc[0], [ratio, e_value(ratio), e_value(high)])
    assert uncensored(1 * (X[:, 1] + RNG.normal(size=N) > 0)).e_values().iloc[0, -1] == 1
