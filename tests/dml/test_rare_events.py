"""A risk's confidence interval stays in [0, 1] and keeps its coverage with few events."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import external, semi, warned, warnings_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import binom, binomtest, norm
from sklearn.dummy import DummyRegressor

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM

ENDS = ["2.5 %", "97.5 %"]
N = 100
quiet = pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")


def trial(*events):
    rows = np.arange(N * len(events))
    arm, place = np.divmod(rows, N)
    return pd.DataFrame({"x": np.sin(rows), "d": arm, "y": 1.0 * (place < np.take(events, arm))})


def unadjusted(*events, **settings):
    """With these predictions each arm's risk is its share of events."""
    given = {f"ml_g{arm}": np.full(2 * N, count / N) for arm, count in enumerate(events)}
    return semi(DoubleMLSemiData(trial(*events), "y", "d"), ml_m=0.5, **settings).fit(
        external_predictions=external(**given)
    )


def exact(events, level=0.95):
    return np.array(binomtest(events, N).proportion_ci(level))


@quiet
@pytest.mark.parametrize("events", [0, 1, 2, 5, 9, 97, 100])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_with_even_weights_it_is_clopper_and_pearsons(events, level):
    assert_allclose(unadjusted(30, events).effects(level).loc[("mean", 1)].iloc[-2:], exact(events, level), atol=1e-9)


@quiet
def test_a_difference_is_newcombes_square_and_add():
    (low, high), (base_low, base_high) = exact(2), exact(12)
    expected = [-0.1 - np.hypot(0.02 - low, base_high - 0.12), -0.1 + np.hypot(high - 0.02, 0.12 - base_low)]
    model = unadjusted(12, 2)
    for table in (model.effects().loc["difference"], model.summary, model.confint(), model.compare()[:1]):
        assert_allclose(table[ENDS].iloc[0].astype(float), expected)


@quiet
def test_a_ratio_is_the_same_on_the_log_scale():
    low, high = np.log(exact(6) / 0.06), np.log(exact(20) / 0.2)[::-1]
    assert_allclose(unadjusted(20, 6).effects().loc[("ratio", 1), ENDS], 0.3 * np.exp([-1, 1] * np.hypot(low, high)))


def test_with_ten_events_it_is_the_normal_one():
    model = unadjusted(30, 11)
    assert_allclose(model.confint().iloc[0], model.coef + norm.ppf([0.025, 0.975]) * model.se)


@quiet
@pytest.mark.parametrize("events", [(4, 0), (12, 2), (5, 7), (0, 30)])
def test_the_test_agrees_with_the_interval(events):
    model = unadjusted(*events)
    p = model.pval[0]
    assert p == pytest.approx(model.effects().loc[("difference", 1), "P>|t|"]) == model.summary["P>|t|"].iloc[0]
    assert np.abs(model.confint(level=1 - p)).min(axis=None) < 1e-6


@quiet
def test_exact_coverage_at_every_small_risk():
    ends = np.array([unadjusted(50, events).effects().loc[("mean", 1), ENDS] for events in range(30)])
    risks = np.linspace(0.001, 0.15, 150)[:, None]
    coverage = (binom.pmf(range(30), N, risks) * ((ends[:, 0] <= risks) & (risks <= ends[:, 1]))).sum(axis=1)
    assert coverage[risks.ravel() <= 0.05].min() >= 0.95 and coverage.min() > 0.92


@quiet
@settings(max_examples=8)
@given(st.integers(0, 5), st.integers(0, 5), st.booleans(), st.sampled_from([1, 3]))
def test_default_fits_of_many_arms_stay_in_range(one, other, weighted, n_rep):
    frame = trial(one, N - other, 20)
    data = DoubleMLSemiData(frame, "y", "d", sample_weights=1 + weighted * (np.arange(3 * N) % 5))
    model = DoubleMLSemiAPOS(data, n_folds=2, n_rep=n_rep, random_state=0).fit().bootstrap()
    pointwise, joint = model.confint().to_numpy(), model.confint(joint=True).to_numpy()
    assert (joint[:2, 0] >= 0).all() and (joint[:2, 1] <= 1).all()
    assert (joint[:, 0] <= pointwise[:, 0]).all() and (joint[:, 1] >= pointwise[:, 1]).all()
    assert pointwise[0, 1] > 0.03 and pointwise[1, 0] < 0.97
    assert_allclose(model.causal_contrast(0).confint(), model.effects().loc["difference", ENDS])


@pytest.mark.parametrize("value", [0, 1, 7.5])
@pytest.mark.parametrize("ml_g", ["auto", DummyRegressor()], ids=str)
def test_a_constant_outcome_is_named(value, ml_g, tmp_path):
    model = DoubleMLSemiIRM(DoubleMLSemiData(trial(0, 0).assign(y=value), "y", "d"), ml_g, n_folds=2, random_state=0)
    (warning,) = warned(model.fit)
    assert warning.code == "constant_outcome" and f"{value} on all 200" in warning
    if value in (0, 1):
        assert_allclose(model.confint().iloc[0], [-0.036, 0.036], atol=0.004)
    assert "is constant" in model.report(tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(("events", "words"), [((10, 0), "no events"), ((1, 3), "only 1 events"), ((40, 12), None)])
def test_it_warns_only_if_the_normal_limits_are_asked_for(events, words):
    assert not warnings_of(lambda: unadjusted(*events))
    texts = warnings_of(lambda: unadjusted(*events, inference="normal"))
    assert [words in text for text in texts] == [True] * bool(words)


@quiet
def test_weights_scale_the_interval():
    data = DoubleMLSemiData(trial(6, 0), "y", "d")
    model = DoubleMLSemiIRM(data, ml_m=0.5, weights=1.0 * (np.arange(2 * N) % 2), random_state=0).fit()
    assert_allclose(model.confint(), 0.5 * model.effects().loc["difference", ENDS])


@pytest.mark.slow
@quiet
def test_events_that_come_in_clusters():
    """In 40 villages of 50, the risk is 1% and the intraclass correlation 0.1."""
    rng = np.random.default_rng(0)
    village = np.arange(2000) // 50
    given = external(ml_g0=np.zeros(2000), ml_g1=np.zeros(2000))
    tables = []
    for _ in range(80):
        y = rng.random(2000) < rng.beta(0.09, 8.91, 40)[village]
        frame = pd.DataFrame({"x": rng.random(2000), "village": village, "d": village % 2, "y": y})
        model = semi(DoubleMLSemiData(frame, "y", "d", cluster_cols="village"), ml_m=0.5, n_folds=2)
        tables.append(model.fit(external_predictions=given).effects()[:3][ENDS])
    low, high = np.transpose(tables)
    covers = (low.T <= [0.01, 0.01, 0]) & (high.T >= [0.01, 0.01, 0])
    assert covers.mean(axis=0).min() > 0.93


def test_a_common_risk_stays_in_range_at_any_level():
    model = DoubleMLSemiAPOS(DoubleMLSemiData(trial(15, 85), "y", "d"), n_folds=2, random_state=0).fit()
    for table in (model.confint(level=0.9999999), model.effects(0.9999999).loc["mean"].iloc[:, -2:]):
        assert (table.iloc[0, 0], table.iloc[1, 1]) == (0, 1)


@quiet
def test_it_prints_no_more_digits_than_the_interval_supports():
    model = DoubleMLSemiIRM(DoubleMLSemiData(trial(0, 0), "y", "d"), ml_m=0.5, random_state=0).fit()
    assert re.search(r"interval\s+-0.03\d\d\s+to\s+0.03\d\d\).*-0.03\d\d +0.03\d\d\n", repr(model), re.DOTALL)
