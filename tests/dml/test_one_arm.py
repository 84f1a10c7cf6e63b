"""The mean of a single arm whose outcomes are scarce: prediction-powered inference."""

import numpy as np
import pandas as pd
import pytest
from helpers import warned, warnings_of
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Known, Margins

N = 1200
RNG = np.random.default_rng(0)
JUDGE = RNG.normal(size=N)
TRUE = 2 + JUDGE + 0.5 * RNG.normal(size=N)
P = np.where(JUDGE > 0, 0.5, 0.1)
ITEMS = pd.DataFrame({"y": np.where(RNG.random(N) < P, TRUE, np.nan), "d": "A", "x": RNG.normal(size=N), "z": JUDGE})


def data(rows=ITEMS, **options):
    return DoubleMLSemiData(rows, "y", "d", ["x"], **options)


def test_it_is_the_imputed_mean_plus_the_weighted_errors():
    model = DoubleMLSemiAPOS(data(proxy_cols="z"), DummyRegressor(strategy="constant", constant=1.5), ml_r=Known(P))
    terms = 1.5 + np.nan_to_num((ITEMS["y"] - 1.5) / P)
    assert_allclose([model.fit().coef[0], model.se[0]], [terms.mean(), terms.std() / np.sqrt(N)], rtol=1e-9)


@pytest.mark.parametrize("ml_g", ["auto", LinearRegression()])
@pytest.mark.parametrize("ml_r", [Known(P), None], ids=["known", "fitted"])
def test_a_proxy_corrects_labels_that_follow_it(ml_g, ml_r):
    model = DoubleMLSemiAPOS(data(proxy_cols="z"), ml_g, ml_r=ml_r, random_state=0).fit()
    assert abs(model.coef[0] - 2) < 3 * model.se[0] < (ITEMS["y"].mean() - 2) / 3
    assert model.se[0] == pytest.approx(np.sqrt((1 + 0.25 * np.mean(1 / P)) / N), rel=0.15)


def test_unlabeled_rows_in_the_same_table_are_those_of_a_second():
    rows = ITEMS.assign(d=ITEMS["d"].where(ITEMS["y"].notna()), x=JUDGE).sort_values("y").reset_index(drop=True)
    two = data(rows.dropna(), unlabeled=rows.loc[rows["y"].isna(), ["x"]], design="one-sample")
    one, other = (DoubleMLSemiAPOS(each, random_state=0).fit() for each in (data(rows), two))
    assert_allclose([one.coef, one.se], [other.coef, other.se], rtol=1e-9)


def test_an_effect_still_needs_two_arms():
    with pytest.raises(ValueError, match="For a single arm's mean use DoubleMLSemiAPOS"):
        DoubleMLSemiIRM(data())


@pytest.mark.parametrize(("n", "every", "warns"), [(24_000, 999, True), (24_000, 9, False), (600, 999, False)])
def test_a_proxy_with_few_misses_warns_if_one_more_would_matter(n, every, warns):
    row = np.arange(n)
    judge = 1.0 * (row % 4 > 0)
    y = np.where(row % every == every - 1, 1 - judge, judge)
    rows = pd.DataFrame({"y": np.where(row < 200, y, np.nan), "d": "A", "x": row % 7, "z": judge})
    model = DoubleMLSemiAPOS(data(rows, proxy_cols="z"), LinearRegression(), ml_r=200 / n, random_state=0)
    assert [(each.code, "0 of the 200" in each) for each in warned(model.fit)] == [("few_misses", True)] * warns


def test_an_arm_that_has_every_outcome_needs_no_proxy():
    row = np.arange(1200)
    judge = 1.0 * (row % 3 > 0)
    rows = pd.DataFrame({"y": np.where((row % 2 == 0) | (row < 400), judge, np.nan), "d": row % 2, "x": row % 7})
    model = DoubleMLSemiIRM(data(rows.assign(z=judge), proxy_cols="z"), LinearRegression(), 0.5, random_state=0)
    warnings_of(model.fit)
    assert ["in the treated arm" in each for each in model.result.findings if each.code == "few_misses"] == [True]


@pytest.mark.usefixtures("undrawn")
def test_the_page_of_a_plain_mean_assumes_no_target(tmp_path):
    model = DoubleMLSemiAPOS(data(ITEMS.assign(d="all"), proxy_cols="z"), LinearRegression(), ml_r=Known(P))
    page = model.fit().report(tmp_path / "page.html").read_text("utf-8")
    assert "with d = all?" in page and "between the study and the target" not in page


@pytest.mark.parametrize("kind", ["proxies", "margins", "beta=1"])
@pytest.mark.parametrize(
    ("fitted", "plain"),
    [({"riesz": "auto"}, {}), ({"riesz": LogisticRegression()}, {}), ({"refine": "iterative"}, {"refine": "tmle"})],
)
def test_an_arm_that_is_the_whole_target_has_no_weights_to_learn(kind, fitted, plain):
    whole = ITEMS.assign(y=TRUE)
    given, settings = {
        "proxies": (data(proxy_cols="z"), {"ml_r": Known(P)}),
        "margins": (data(whole, unlabeled=Margins({"x": 0.2})), {}),
        "beta=1": (data(whole, unlabeled=ITEMS[["x"]]), {"beta": 1.0}),
    }[kind]
    one, other = (
        DoubleMLSemiAPOS(given, LinearRegression(), n_folds=2, random_state=0, **settings, **each).fit()
        for each in (fitted, plain)
    )
    assert_allclose(one.coef, other.coef, rtol=1e-9)
    # With the user's ml_g, the iterative step's standard error allows for its update and TMLE's does not.
    assert_allclose(one.se, other.se, rtol=2 / N if "refine" in fitted else 1e-9)
