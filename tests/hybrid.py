"""Shared by the tests of external controls: a 2:1 trial whose effect is 1, and a register of older patients."""

import numpy as np
import pandas as pd

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

X = ["age", "score", "sex"]
SHARE = 2 / 3


def patients(n, seed, treated=SHARE, older=0.0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.normal(older, 1, n), "score": rng.normal(size=n), "sex": rng.choice(["f", "m"], n)})
    rows["d"] = 1 * (rng.random(n) < treated)
    return rows.assign(y=rows["age"] + (rows["sex"] == "m") + rows["d"] + rng.normal(size=n))


TRIAL = patients(150, 0)
REGISTER = patients(600, 1, 0.0, older=0.5).drop(columns="d")


def timed(rows, leaving, seed=0):
    """Turn the outcome into a time to an event, censored at a rate."""
    rng = np.random.default_rng(seed)
    time, leaves = np.exp(1 - rows["y"]), rng.exponential(1 / leaving, len(rows))
    return rows.assign(y=np.minimum(time, leaves), status=1 * (time <= leaves))


def model(trial=TRIAL, register=REGISTER, data=None, kind=DoubleMLSemiIRM, **settings):
    roles = {"x_cols": X, "external_controls": register} | ({"event_col": "status"} if "status" in trial else {})
    defaults = {"n_rep": 1, "n_folds": 3, "random_state": 0} | ({"ml_m": SHARE} if trial["d"].nunique() == 2 else {})
    return kind(DoubleMLSemiData(trial, "y", "d", **roles | (data or {})), **defaults | settings)


def fit(*arguments, **options):
    return model(*arguments, **options).fit()
