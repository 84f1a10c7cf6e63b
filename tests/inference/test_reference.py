"""Degrees of freedom, leverage and skewness, against R's clubSandwich, textbook tests and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import external, semi
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.dummy import DummyRegressor

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM
from semidml.inference.components import Cells, Components, Outcomes
from semidml.inference.reference import Student, quantile
from semidml.inference.value import Inference

LIMITS = ["2.5 %", "97.5 %"]
R_INTERVAL = [0.104921229, 0.138703837, 0.626470535]
R_WALD = [0.0241407678, 2, 6.64899917, 0.97623344]


def schools():
    """Twelve schools of 6 to 50 pupils, of which every second is treated. Three grades cut across them."""
    rng = np.random.default_rng(4)
    school = np.repeat(np.arange(12), np.arange(6, 54, 4))
    rows = pd.DataFrame({"school": school, "d": school % 2, "grade": np.arange(len(school)) % 3})
    return rows.assign(x=rng.normal(size=len(rows)), y=0.3 * rows["d"] + rng.uniform(-2, 2, len(rows)))


def school_fit(rows):
    return semi(DoubleMLSemiData(rows, "y", "d", ["x"], cluster_cols="school"), ml_m=0.5, n_folds=2).fit()


def test_the_unadjusted_difference_is_clubsandwichs():
    """In R: conf_int(lm(y ~ d), vcov = "CR2", cluster = school)."""
    line = school_fit(schools()).compare().loc["unadjusted"]
    assert_allclose(line[["std err", *LIMITS]].astype(float), R_INTERVAL, rtol=1e-6)


def test_the_wald_test_is_clubsandwichs():
    """In R: Wald_test(lm(y ~ factor(grade) * d), constrain_zero(5:6), "CR2", cluster = school, test = "HTZ")."""
    rows = schools()
    fit = school_fit(rows).result.first
    cell = 2 * rows["grade"] + rows["d"]
    residual, sizes = rows["y"] - rows.groupby(cell)["y"].transform("mean"), np.bincount(cell)
    totals = pd.crosstab(rows["school"], cell, residual, aggfunc="sum").fillna(0).to_numpy() / sizes
    outcomes = Outcomes(rows["d"].to_numpy(), np.ones(len(rows)), residual.to_numpy(), are_out_of_fold=False)
    components = Components.of(fit, outcomes, Cells(3, rows["grade"].to_numpy(), np.empty(0, dtype=int)))
    components = replace(components, noise_variances=components.noise_variances[[0, 0]])  # R's working model alone
    means = Inference.of(rows.groupby(cell)["y"].mean().to_numpy(), totals.T @ totals, components, np.diag(1 / sizes))
    assert_allclose(means.contrast(np.kron([[-1, 1, 0], [-1, 0, 1]], [-1, 1])).wald(), R_WALD, rtol=1e-6)


@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_a_small_symmetric_mean_has_students_interval(level):
    rows = pd.DataFrame({"x": np.sin(np.arange(13)), "d": "all", "y": [*range(12), np.nan]})
    model = DoubleMLSemiAPOS(DoubleMLSemiData(rows, "y", "d"), DummyRegressor(), ml_r=12 / 13, random_state=0).fit()
    expected = stats.ttest_1samp(range(12), 0).confidence_interval(level)
    assert_allclose(model.compare(level).iloc[-1, 2:4].astype(float), expected)


@given(st.floats(1, 500), st.floats(-3, 3), st.floats(-3, 3), st.floats(0.01, 0.9999))
def test_a_limit_is_where_the_p_value_meets_the_level(df, left, right, level):
    student = Student(np.array([2.0]), np.array([df]), np.array([[left, right]]))
    below, above = student.reach(quantile(level))[0]
    assert student.normal_score(np.array([below])) == pytest.approx(quantile(level), rel=1e-5)
    assert student.normal_score(np.array([-above])) == pytest.approx(-quantile(level), rel=1e-5)
    assert (student.reach(quantile(level) + 0.01) > [below, above]).all()


def small_arm(seed, treated=np.exp, control=np.exp, sign=1, **settings):
    """Twenty-five treated rows of 400. The predictions are the true means, so the effect is 0."""
    noise = np.random.default_rng(seed).normal(size=400)
    d = 1 * (np.arange(400) < 25)
    means = [np.exp(0.5) if shape is np.exp else 0.0 for shape in (control, treated)]
    y = sign * np.where(d, treated(noise) - means[1], 2 * (control(noise) - means[0]))
    model = DoubleMLSemiIRM(
        DoubleMLSemiData(pd.DataFrame({"x": np.sin(np.arange(400)), "d": d, "y": y}), "y", "d"),
        DummyRegressor(),
        25 / 400,
        **{"random_state": 0} | settings,
    )
    return model.fit(external_predictions=external(ml_g0=np.zeros(400), ml_g1=np.zeros(400)))


def test_the_long_side_follows_the_tail_and_no_seed():
    model = small_arm(0)
    low, high = (model.confint().iloc[0] - model.coef[0]) / model.se[0]
    assert high > 3 and -stats.t.ppf(0.975, 24) < low < -1.7
    assert_allclose(small_arm(0, sign=-1).confint().iloc[0, ::-1], -model.confint().iloc[0])
    assert_allclose(small_arm(0, random_state=5).confint(), model.confint())
    assert "longer on the side of the skewed tail" in " ".join(repr(model).split())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
@pytest.mark.parametrize(("treated", "control"), [(np.exp, np.exp), (np.exp, np.asarray), (np.asarray, np.exp)])
def test_a_small_arm_is_covered_whichever_arm_is_skewed(treated, control):
    limits = np.array([small_arm(seed, treated, control).confint().iloc[0] for seed in range(300)])
    assert 0.92 <= np.mean((limits[:, 0] <= 0) & (limits[:, 1] >= 0)) <= 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
def test_a_projection_on_a_small_arm_is_covered_out_to_the_edge():
    covers = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({"x": rng.normal(size=200), "d": 1 * (np.arange(200) < 14), "y": rng.normal(size=200)})
        model = semi(DoubleMLSemiData(rows, "y", "d"), DummyRegressor(), 0.07, n_folds=2).fit()
        limits = model.cate("x").confint(pd.DataFrame({"Intercept": 1.0, "x": [0.0, 2.0]}))
        covers.append((limits["2.5 %"] <= 0) & (limits["97.5 %"] >= 0))
    assert np.mean(covers, axis=0).min() >= 0.925
