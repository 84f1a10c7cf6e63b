"""A study for the tests of subsamples. Its effect is 1 + x + u / 2, and u confounds."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

X = ["x", "u"]


def cohort(n=3000, seed=0, acts=1.0):
    """Return complete rows, with a report of u, a code for d, and a uniform draw for choosing subsamples."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    u = 0.5 * x + rng.normal(size=n)
    rows = pd.DataFrame({"x": x, "u": u, "draw": rng.random(n)})
    acts = acts(rows) if callable(acts) else acts
    e = expit(0.3 * x + 0.8 * acts * u)
    d = 1.0 * (rng.random(n) < e)
    effect = 1 + x + u / 2
    rows = rows.assign(d=d, y=x + u + d * effect + rng.normal(size=n), effect=effect, e=e)
    return rows.assign(report=u + 0.5 * rng.normal(size=n), code=np.where(rng.random(n) < 0.1, 1 - d, d))


def hidden(rows, names, probability=0.25):
    """Blank some columns outside a subsample, and keep its probability as p."""
    rows = rows.assign(p=probability)
    return rows.assign(**{name: rows[name].where(rows["draw"] < rows["p"]) for name in np.atleast_1d(names).tolist()})


def on_outcome(rows):
    return np.where(rows["y"] > 2, 0.7, 0.15)


def linear(rows, kind=DoubleMLSemiIRM, *, data=None, **settings):
    """Return an unfitted model with linear learners."""
    built = DoubleMLSemiData(rows, "y", "d", **{"x_cols": X} | (data or {}))
    quick = {"ml_g": LinearRegression(), "ml_m": LogisticRegression(), "n_folds": 2, "random_state": 0}
    return kind(built, **quick | settings)


def assert_near(estimate, se, truth):
    assert np.all(np.abs(np.asarray(estimate) - truth) < 3.3 * np.asarray(se)), (estimate, se, truth)
