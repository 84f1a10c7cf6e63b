"""Proxy outcomes, and the choice of rows to label."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_finds, column, semi
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Known, SemiDMLWarning
from semidml.report import plot_comparison, plot_plan

X = ["age", "hard"]


def judged(seed=0, n=3000):
    """The effect is 1 + age. The proxy flatters the treated, and is poor on the hard rows."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.uniform(-1, 1, n), "hard": 1.0 * (rng.random(n) < 0.2)})
    frame["d"] = 1.0 * (rng.random(n) < expit(frame["age"]))
    signal = frame["age"] + frame["d"] * (1 + frame["age"]) + 2 * rng.normal(size=n)
    frame["z"] = signal + 0.8 * frame["d"]
    frame["full"] = signal + (0.3 + 2 * frame["hard"]) * rng.normal(size=n)
    return frame.assign(u=rng.random(n))


def hidden(frame, probability, **options):
    frame = frame.assign(y=frame["full"].where(frame["u"] < probability))
    return DoubleMLSemiData(frame, "y", "d", X, **{"proxy_cols": "z"} | options)


def test_the_score_is_the_formula_written_out():
    frame = judged()
    model = semi(hidden(frame, 0.2), ml_r=0.2).fit()
    labeled = frame["u"] < 0.2
    g = np.empty(len(frame))
    for train, test in model.smpls[0]:
        for arm in (0, 1):
            fit = frame.iloc[train][lambda rows, arm=arm: (rows["d"] == arm) & (rows["u"] < 0.2)]
            own = test[frame["d"].to_numpy()[test] == arm]
            g[own] = LinearRegression().fit(fit[[*X, "z"]], fit["full"]).predict(frame.iloc[own][[*X, "z"]])
    filled = g + labeled / 0.2 * (frame["full"] - g)
    mu0, mu1, e = (column(model, name) for name in ("ml_g0", "ml_g1", "ml_m"))
    psi = mu1 - mu0 + frame["d"] * (filled - mu1) / e - (1 - frame["d"]) * (filled - mu0) / (1 - e)
    np.testing.assert_allclose([model.coef[0], model.se[0]], [psi.mean(), psi.std(ddof=0) / np.sqrt(3000)])


@pytest.mark.parametrize("settings", [{}, {"refine": "tmle"}, {"refine": "balance"}, {"ml_g": "auto", "ml_m": "auto"}])
def test_labels_may_follow_the_proxy(settings):
    frame = judged()
    probability = expit(-1.2 + 0.4 * (2 * frame["d"] - 1) * (frame["z"] - 1))
    model = semi(hidden(frame, probability), **settings).fit()
    assert_finds(model, 1.0, semi(hidden(frame, probability, proxy_cols=None)).fit().coef[0])


@pytest.mark.parametrize("score", ["ATE", "ATT"])
@pytest.mark.parametrize("design", ["one-sample", "two-sample"])
@pytest.mark.filterwarnings("ignore:effects.. leaves out the ratio")
def test_messy_proxies_help_beside_unlabeled_rows_and_clusters(design, score):
    frame = judged().assign(school=np.arange(3000) % 300)
    frame["grade"] = pd.cut(frame["z"], [-99, 0, 2, 99], labels=["poor", "fair", "good"]).astype(str)
    frame["z"] = frame["z"].where(np.arange(3000) % 7 > 0)
    census = judged(1)[X].assign(school=300 + np.arange(3000) % 300)
    options = {"unlabeled": census, "design": design, "cluster_cols": "school", "proxy_cols": ["z", "grade"]}
    beta = 0.0 if design == "two-sample" else None
    model = DoubleMLSemiIRM(hidden(frame, 0.15, **options), score=score, beta=beta, random_state=0).fit()
    truth = 1 + np.average(frame["age"], weights=expit(frame["age"]) if score == "ATT" else None)
    assert abs(model.coef[0] - truth) < 3 * model.se[0]
    assert model.se[0] < 0.8 * model.compare().loc["without the proxies", "std err"]
    assert model.effects().loc[("difference", 1), "coef"] == pytest.approx(model.coef[0])
    old = pd.concat([frame["age"], census["age"]], ignore_index=True) > 0
    gates = model.gate(pd.DataFrame({"young": ~old, "old": old})).summary
    assert (np.abs(gates["coef"] - [0.5, 1.5]) < 3 * gates["std err"]).all()


def test_several_arms():
    frame = judged()
    frame["d"] += frame["d"] * (np.arange(3000) % 2)
    model = DoubleMLSemiAPOS(hidden(frame, 0.2), LinearRegression(), LogisticRegression(), random_state=0).fit()
    assert (np.abs(model.coef - [0, 1, 1]) < 3 * model.se).all()
    assert (model.se < 0.8 * model.compare().xs("without the proxies", level=1)["std err"]).all()


def test_reports_say_what_the_proxy_bought_and_what_more_labels_would():
    frame = judged(n=8000)
    model = semi(hidden(frame, 0.1), ml_r=0.1).fit()
    table = model.compare()
    assert table.loc["z as the outcome", "coef"] == pytest.approx(1.8, abs=0.15)
    worth = table.loc["semi-supervised", "worth in labels"]
    assert model.efficiency().labels_from_proxies == pytest.approx(worth - (frame["u"] < 0.1).sum(), abs=1)
    as_good = semi(hidden(frame, worth / 8000, proxy_cols=None), ml_r=worth / 8000).fit()
    assert as_good.se[0] == pytest.approx(model.se[0], rel=0.08)
    more = semi(hidden(frame, 0.3), ml_r=0.3).fit()
    plan = model.plan(width=2 * 1.96 * more.se[0])
    assert plan.cheapest["outcomes"] == pytest.approx(2400, rel=0.25)
    assert plot_plan(plan).get_xlabel() == "Outcomes"
    assert len(plot_comparison(table).get_yticks()) == len(table._printed())


def test_a_proxy_is_no_covariate_and_its_limits_are_named():
    frame = judged().assign(y=lambda frame: frame["full"].where(frame["u"] < 0.2))[[*X, "d", "y", "z"]]
    data = DoubleMLSemiData(frame, "y", "d", proxy_cols="z")
    assert data.x_cols == X
    with pytest.raises(ValueError, match="'z'"):
        DoubleMLSemiData(frame, "y", "d", [*X, "z"], proxy_cols="z")
    with pytest.raises(ValueError, match="none of them has an outcome"):
        DoubleMLSemiData(frame.assign(z=frame["z"].where(frame["y"].notna())), "y", "d", proxy_cols="z")
    with pytest.raises(NotImplementedError, match="proxy_cols"):
        semi(data).fit().sensitivity_analysis()


@pytest.fixture(scope="module")
def pilot():
    return semi(hidden(judged(n=6000), 0.06), ml_r=0.06).fit()


def test_chosen_labels_go_where_the_noise_is_and_make_a_valid_second_fit(pilot):
    frame = judged(n=6000)
    wave = pilot.choose_labels(500)
    assert wave["probability"][frame["hard"] == 1].mean() > 2.5 * wave["probability"][frame["hard"] == 0].mean()
    second = semi(hidden(frame, np.where(wave["chosen"], 1, 0.06)), ml_r=Known(wave["probability"])).fit()
    even = 0.06 + 500 / 6000
    assert abs(second.coef[0] - 1) < 3 * second.se[0] < 3 * semi(hidden(frame, even), ml_r=even).fit().se[0]


@pytest.mark.slow
@given(n=st.integers(1, 5500))
def test_exactly_n_new_rows_are_chosen(pilot, n):
    wave = pilot.choose_labels(n, random_state=n)
    had = judged(n=6000)["u"] < 0.06
    assert wave["chosen"].sum() == n and not wave["chosen"][had].any()
    assert ((wave["probability"] - 0.06) / 0.94)[~had].sum() == pytest.approx(n)


def test_rows_with_covariates_alone_can_be_chosen():
    frame = judged().assign(y=lambda frame: 1 * frame["d"] + (frame["full"] - frame["z"] + 0.8 * frame["d"]))

    def labeled(rows):
        return DoubleMLSemiData(frame.assign(d=frame["d"].where(rows), y=frame["y"].where(rows)), "y", "d", X)

    first = frame["u"] < 0.1
    wave = semi(labeled(first), ml_s=0.1).fit().choose_labels(300)
    assert frame["hard"][wave["chosen"]].mean() > 0.5
    second = semi(labeled(first | wave["chosen"]), ml_s=Known(wave["probability"])).fit()
    assert abs(second.coef[0] - 1) < 3 * second.se[0] < 2.8 * semi(labeled(frame["u"] < 0.2), ml_s=0.2).fit().se[0]


def test_too_many_labels_and_too_small_a_pilot(pilot):
    with pytest.raises(ValueError, match=r"more than the 56.. rows"):
        pilot.choose_labels(6000)
    with pytest.warns(SemiDMLWarning) as caught:
        wave = semi(hidden(judged(), 0.01), ml_r=0.01).fit().choose_labels(100)
    assert "too few to learn" in str(caught[-1].message) and np.ptp(wave["probability"]) < 1e-9
