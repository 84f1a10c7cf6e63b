"""Indirect comparisons, the matching weights and tied medians."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit, xlogy

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Margins

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"age": RNG.normal(size=4000), "male": RNG.integers(2, size=4000), "d": np.arange(4000) % 2})
ROWS["y"] = 1 * (RNG.random(4000) < expit(ROWS["age"] + 0.5 * ROWS["d"] - 0.5))
VALUES = {"age": 0.3, "male": 0.4}
Z = stats.norm.ppf(0.975)


def fit(rows=ROWS, n=300, kind=DoubleMLSemiIRM, values=VALUES, medians=None, **options):
    data = DoubleMLSemiData(rows, "y", "d", unlabeled=Margins(values, n, medians))
    return kind(data, "linear", 0.5 if kind is DoubleMLSemiIRM else "auto", **options).fit()


def one_arm(rows=ROWS, **options):
    return fit(rows[rows["d"] == 1], kind=DoubleMLSemiAPOS, **options)


@pytest.mark.parametrize("measure", ["difference", "ratio", "odds ratio"])
def test_an_anchored_comparison_is_buchers(measure):
    model = fit(inference="normal")
    link, back = (np.asarray, np.asarray) if measure == "difference" else (np.log, np.exp)
    value, interval = (0.05, (-0.03, 0.13)) if measure == "difference" else (0.85, (0.68, 1.06))
    coef, *_, low, high = link(model.effects().loc[measure].iloc[0][["coef", "2.5 %", "97.5 %"]].to_numpy())
    theirs = np.diff(link(interval)).item() / (2 * Z)
    centre, se = coef - link(value), np.hypot((high - low) / (2 * Z), theirs)
    table = model.versus(measure, value, interval=interval)
    assert table.index.tolist() == [(measure, 1)]
    assert_allclose(table.iloc[0, [0, 4, 5]], back(centre + np.array([0, -Z, Z]) * se))
    assert table["P>|t|"].item() == pytest.approx(2 * stats.norm.sf(abs(centre) / se))
    assert_allclose(model.versus(measure, value, se=theirs), table)


def test_an_unanchored_comparison_counts_the_comparators_people_once():
    model, exact = one_arm(inference="normal"), one_arm(n=None, inference="normal")
    table = model.versus("mean", 0.4, n=300)
    means, errors = np.array([model.coef[0], 0.4]), np.array([exact.se[0], np.sqrt(0.24 / 300)])
    assert_allclose(table.loc["mean"].iloc[:, :2], [[model.coef[0], model.se[0]], [0.4, errors[1]]])
    assert_allclose(table.loc["difference"].iloc[0, :2], [means[0] - 0.4, np.linalg.norm(errors)])
    for measure, link, slope in [("ratio", np.log, 1 / means), ("odds ratio", logit, 1 / (means * (1 - means)))]:
        limits = np.subtract(*link(means)) + np.array([0, -Z, Z]) * np.linalg.norm(slope * errors)
        assert_allclose(table.loc[measure].iloc[0, [0, 4, 5]], np.exp(limits))
    assert "unanchored" in table.verdict and "not randomized" in table.verdict


@pytest.mark.filterwarnings("ignore:versus.. leaves out")
def test_a_comparator_with_no_events_has_clopper_and_pearsons_limit():
    table = one_arm().versus("mean", 0.0, n=40)
    top = stats.beta.ppf(0.975, 1, 40)
    assert table.loc[("mean", "comparator")].iloc[-1] == pytest.approx(top)
    assert table.loc["difference"].eval("coef - `2.5 %`").item() > top and "ratio" not in table.index


def test_few_events_of_our_own_keep_their_limits_in_an_anchored_comparison():
    rows = ROWS[:300].assign(y=1 * np.isin(np.arange(300), [0, 2, 4, 6, 8, 10, 1]))
    model = DoubleMLSemiIRM(DoubleMLSemiData(rows, "y", "d"), ml_m=0.5, n_rep=1, random_state=0).fit()
    table = model.versus("difference", 0.01, se=1e-9)
    assert_allclose(table.iloc[0, [0, 4, 5]], model.summary.iloc[0, [0, 4, 5]] - 0.01, atol=1e-6)
    assert "not adjusted for any difference" in table.verdict


def test_a_time_to_an_event_names_its_ratio():
    rows = ROWS[:600].assign(y=RNG.exponential(size=600), status=1 * (RNG.random(600) < 0.8))
    data = DoubleMLSemiData(rows, "y", "d", unlabeled=Margins(VALUES, 300), event_col="status")
    for measure, word in {"risk": "risk ratio", "rmst": "restricted mean ratio"}.items():
        model = DoubleMLSemiIRM(data, ml_m=0.5, n_rep=1, n_folds=2, horizon=1, measure=measure, random_state=0).fit()
        ours = model.effects().loc["ratio", "coef"].item()
        assert model.versus(word, 0.8, se=0.1).loc["ratio", "coef"].item() == pytest.approx(ours / 0.8)
        for refused in ("ratio", "hazard ratio"):
            with pytest.raises(ValueError, match=f"write '{word}'"):
                model.versus(refused, 0.8, se=0.1)


def test_the_matching_weights_reach_the_margins_with_no_fit():
    data = DoubleMLSemiData(ROWS, "y", "d", unlabeled=Margins(VALUES, 300))
    weights = DoubleMLSemiIRM(data).matching_weights
    assert_allclose([weights.mean(), *np.average(ROWS[list(VALUES)], 0, weights)], [1, *VALUES.values()])
    x = np.column_stack([np.ones(len(ROWS)), ROWS[list(VALUES)]])
    assert_allclose(x @ np.linalg.lstsq(x, np.log(weights))[0], np.log(weights), atol=1e-9)
    assert DoubleMLSemiIRM(DoubleMLSemiData(ROWS, "y", "d")).matching_weights is None


@pytest.mark.parametrize("seed", range(4))
def test_tied_medians_give_the_weights_of_greatest_entropy_in_any_order(seed):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=600)
    scores = {
        name: np.clip(np.round(rng.uniform(1.5, 3) + shared + 0.4 * rng.normal(size=600)), 0, 5) for name in "abc"
    }
    rows = pd.DataFrame(scores).assign(d=np.arange(600) % 2, y=shared)
    kinds, kind, counts = np.unique(rows[list("abc")], axis=0, return_inverse=True, return_counts=True)
    sides = np.hstack([kinds < 3, kinds > 3]).T
    best = optimize.minimize(
        lambda p: xlogy(p, p * 600 / counts).sum(),
        counts / 600,
        jac=lambda p: np.log(p * 600 / counts) + 1,
        bounds=[(1e-9, 1)] * len(counts),
        constraints=[optimize.LinearConstraint(sides, ub=0.5), optimize.LinearConstraint(np.ones(len(counts)), 1, 1)],
        method="SLSQP",
        tol=1e-12,
    ).x
    for order in permutations("abc"):
        data = DoubleMLSemiData(rows, "y", "d", unlabeled=Margins({}, medians=dict.fromkeys(order, 3)))
        assert_allclose(DoubleMLSemiIRM(data).matching_weights, (600 * best / counts)[kind.ravel()], rtol=2e-3)


def test_a_tied_median_has_its_sampling_error_unless_it_is_far_from_binding():
    def errors(shares):
        score = np.repeat([0, 1, 2], shares)
        rows = pd.DataFrame({"score": score, "d": 1, "y": score + np.resize([-0.6, 0.6], 1000)})
        options = {"kind": DoubleMLSemiAPOS, "values": {}, "medians": {"score": 1}, "inference": "normal"}
        return np.array([fit(rows, n, **options).se[0] for n in (None, 100)]), rows["y"].std(ddof=0) / np.sqrt(1000)

    (holds, _), (binds, _), (far, plain) = map(errors, ([499, 301, 200], [501, 299, 200], [200, 600, 200]))
    assert holds[1] > 1.03 * holds[0]
    assert_allclose(holds, binds, rtol=0.05)
    assert_allclose(far, plain)


@pytest.mark.parametrize("events", [0, 1, 20])
def test_an_exact_published_interval_is_as_good_as_its_count(events):
    model = one_arm(ROWS[:400])
    exact = stats.binomtest(events, 20).proportion_ci()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "versus.. leaves out")
        by_interval, by_count = (
            model.versus("mean", events / 20, **given) for given in ({"interval": exact}, {"n": 20})
        )
    assert_allclose(by_interval.loc["mean", "comparator"].iloc[-2:], exact, atol=1e-6)
    assert_allclose(by_interval.loc["difference"].iloc[:, -2:], by_count.loc["difference"].iloc[:, -2:], atol=0.005)


@pytest.mark.parametrize("below", [0, 1])
def test_a_median_at_the_edge_of_the_study_takes_half_of_the_weight(below):
    rows = ROWS[ROWS["d"] == 1][:200].assign(prior=np.repeat([-1, 0, 1, 2], [below, 18 - below, 100, 82]))
    weights = one_arm(rows, values={}, medians={"prior": 0}).matching_weights
    assert_allclose(np.average(rows["prior"] > 0, weights=weights), 0.5, atol=1e-4)
    assert_allclose(np.ptp(weights[rows["prior"] <= 0]), 0, atol=1e-6)
