"""borrow="safe", and how external controls are read and described."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same
from hybrid import REGISTER, SHARE, TRIAL, X, fit, patients, timed
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData


def curved(rows):
    return rows.assign(y=rows["y"] + 2 * np.abs(rows["score"]) + rows["age"] * rows["score"])


@pytest.fixture(scope="module")
def linear_learner():
    return fit(curved(TRIAL), curved(REGISTER), ml_g=LinearRegression())


def test_the_score_supplies_what_the_trials_learner_misses(linear_learner):
    alone = fit(curved(TRIAL), None, ml_g=LinearRegression())
    found = linear_learner.borrowing()
    assert_allclose(found.table.loc["trial alone"], alone.summary.iloc[0])
    assert linear_learner.se[0] < 0.7 * alone.se[0] and abs(linear_learner.coef[0] - 1) < 2.5 * linear_learner.se[0]
    assert found.share == 0 and found.worth > np.sum(TRIAL["d"] == 0)
    assert "They were worth about" in repr(linear_learner) and "trial alone" in linear_learner.compare().index


def test_the_external_outcomes_origin_and_unit_change_nothing(linear_learner):
    register = curved(REGISTER).eval("y = 3 * y - 50")
    assert_same(fit(curved(TRIAL), register, ml_g=LinearRegression()), linear_learner, 1e-6)


def test_unrelated_external_outcomes_leave_the_trials_own_estimate():
    junk = REGISTER.assign(y=5 + np.cos(3 * REGISTER["score"]))
    table = fit(TRIAL, junk).borrowing().table
    assert abs(table["coef"].diff().iloc[1]) < 0.1 * table["std err"].iloc[1]


def test_the_linear_analysis_is_lins_regression_with_the_score_as_a_covariate():
    trial = curved(TRIAL)
    found = fit(trial, curved(REGISTER), ml_g="linear")
    score = found.refiners[0][0].prognosis(found.result.first.rows())
    x = np.column_stack([trial[["age", "score"]], trial["sex"] == "m", score])
    x, d = x - x.mean(axis=0), trial[["d"]].to_numpy()
    assert_allclose(
        found.coef[0], sm.OLS(trial["y"].to_numpy(), sm.add_constant(np.hstack([d, x, d * x]))).fit().params[1]
    )


def test_the_result_has_the_trials_rows_and_travels(linear_learner):
    assert len(linear_learner.psi) == linear_learner.n_obs == len(TRIAL)
    assert_allclose(pickle.loads(pickle.dumps(linear_learner)).effects(by="sex"), linear_learner.effects(by="sex"))
    exported = json.loads(json.dumps(linear_learner.to_dict()))
    assert exported["data"]["n_external"] == len(REGISTER) and exported["settings"]["borrow"] == "safe"
    assert json.loads(json.dumps(linear_learner.borrowing().to_dict()))["share"] == 0


@pytest.mark.slow
def test_streamed_rows_get_the_score_too(tmp_path):
    census = patients(400, 5, older=0.3)[X]
    census.to_parquet(tmp_path / "census.parquet")
    options = {"ml_g": LinearRegression(), "beta": 0.0}
    loaded, streamed = (
        fit(curved(TRIAL), curved(REGISTER), {"unlabeled": rows}, **options)
        for rows in (census, tmp_path / "census.parquet")
    )
    assert_same(loaded, streamed)
    assert loaded.borrowing().worth > 20


def test_a_register_that_ends_before_the_horizon_still_gives_a_score():
    register = timed(curved(REGISTER), 0.2)
    register = register.assign(status=register["status"] * (register["y"] <= 0.2), y=register["y"].clip(upper=0.2))
    found = fit(timed(curved(TRIAL), 0.2), register, horizon=0.3)
    assert found.se[0] < found.borrowing().table.loc["trial alone", "std err"]
    assert_allclose(found.curves(0.3).loc["difference"].iloc[0, :2], found.summary.iloc[0, :2])


@pytest.mark.parametrize("borrow", ["safe", "pooled"])
def test_describe_has_a_column_for_them(borrow):
    register = REGISTER.assign(
        age=REGISTER["age"].mask(REGISTER.index < 30), y=REGISTER["y"].mask(REGISTER.index > 589)
    )
    table = fit(TRIAL, register, ml_g="linear", borrow=borrow).describe()
    controls = TRIAL[TRIAL["d"] == 0]
    for label, rows in {"external": register, 0: controls, "target": TRIAL}.items():
        assert_allclose(table.loc[("age", ""), label], rows["age"].agg(["count", "mean", "std"]))
        assert_allclose(table.loc[("sex", "m"), (label, "mean")], np.mean(rows["sex"] == "m"))
    assert table.loc[("age", "(missing)"), ("external", "n")] == 30
    assert table.flow.loc["outcome observed"].tolist() == [len(controls), 150 - len(controls), 150, 590]


@pytest.mark.parametrize("borrow", ["safe", "pooled"])
def test_a_register_in_its_own_spelling_gives_the_same_result(borrow):
    messy = REGISTER.assign(sex=REGISTER["sex"].str.upper().astype("category"), age=REGISTER["age"].map(repr), d="no")
    messy = messy[messy.columns[::-1]].assign(note="old").set_axis(["a"] * len(REGISTER))
    before = messy.copy()
    assert_same(*(fit(TRIAL, rows, ml_g="linear", borrow=borrow) for rows in (REGISTER, messy)))
    assert_frame_equal(messy, before)


def test_the_roles_can_be_set_again():
    data = DoubleMLSemiData(
        TRIAL.assign(z=-TRIAL["y"]), "y", "d", X, external_controls=REGISTER.assign(z=-REGISTER["y"])
    )
    found = DoubleMLSemiAPOS(data, "linear", {0: 1 - SHARE, 1: SHARE}, borrow="pooled").fit()
    before = found.coef
    data.y_col = "z"
    assert_allclose(found.fit().coef, -before)
    assert data.n_obs == len(TRIAL) and "External controls: 600" in str(data)


def test_several_arms_need_not_say_which_is_the_control():
    trial = TRIAL.assign(d=np.where(TRIAL["d"] == 0, "usual care", np.resize(["low", "high"], 150)))
    found = fit(curved(trial), curved(REGISTER), kind=DoubleMLSemiAPOS, ml_g="linear")
    assert (found.se < DoubleMLSemiAPOS(DoubleMLSemiData(curved(trial), "y", "d"), "linear").fit().se).all()
    assert isinstance(found.describe()["external"], pd.DataFrame)
