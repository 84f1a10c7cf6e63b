"""Shared by the tests: quick models, and the paper's formulas written out apart from the package."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiIRM, SemiDMLWarning
from semidml.diagnostics.explanations import OVERLAP_SIGNS

allow_overlap = pytest.mark.filterwarnings("ignore::semidml.OverlapWarning")


def semi(data, ml_g=None, ml_m=None, **settings):
    """A seeded model with linear learners throughout, aimed at the unlabeled population."""
    defaults = {"random_state": 0}
    if getattr(data, "design", None) == "two-sample":
        defaults["beta"] = 0.0
    if has_sampling_score(data, defaults | settings):
        defaults["ml_s"] = LogisticRegression()
    ml_g, ml_m = LinearRegression() if ml_g is None else ml_g, LogisticRegression() if ml_m is None else ml_m
    return DoubleMLSemiIRM(data, ml_g, ml_m, **defaults | settings)


def has_sampling_score(data, settings):
    """Tell whether a model has any use for ml_s."""
    if settings.get("riesz") is not None and settings.get("score", "ATE") == "ATE":
        return False
    return getattr(data, "n_unlabeled", 0) and settings.get("beta") != 1 and not settings.get("same_population")


def external(**columns):
    return {"d": {name: np.asarray(values, dtype=float)[:, None] for name, values in columns.items()}}


def result(model):
    return model.coef[0], model.se[0]


def assert_same(one, other, tolerance=1e-9):
    np.testing.assert_allclose(result(one), result(other), rtol=tolerance)


def assert_finds(model, truth, naive):
    """The estimate is near the truth, in a scenario where one that ignores the feature under test is far from it."""
    assert abs(model.coef[0] - truth) < 3 * model.se[0]
    assert abs(naive - model.coef[0]) > 3 * model.se[0] and abs(naive - truth) > 4 * model.se[0]


def labeled_only(model):
    return model.compare().loc["labeled-only AIPW", "coef"]


def warnings_of(job):
    """Return the texts of the package's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job()
    return [str(each.message) for each in caught if issubclass(each.category, SemiDMLWarning)]


def warned(job):
    """Return the findings that a job warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job()
    return [each.message.finding for each in caught if issubclass(each.category, SemiDMLWarning)]


def codes(findings):
    return [finding.code for finding in findings]


def causes(model):
    """Fit, and return each warning's code and columns. Weak overlap goes by the code of its plainest sign."""
    given = warned(model.fit)
    signs = [finding.code for finding in model.diagnostics().findings if finding.explained_by == "weak_overlap"]
    sign = next((code for code in OVERLAP_SIGNS if code in signs), None)
    return [(sign if each.code == "weak_overlap" else each.code, *each.columns) for each in given]


@contextmanager
def finds(*expected, columns=None):
    """Expect a warning with each of some codes. Any other is left to the test's filters."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = []
        yield found
    for each in caught:
        if (finding := getattr(each.message, "finding", None)) is not None and finding.code in expected:
            found.append(finding)
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    assert {finding.code for finding in found} == set(expected), [str(each.message) for each in caught]
    assert columns is None or list(found[0].columns) == columns


def study_and_census(seed=0, m=800, l=1600):
    """Linear outcomes and a logistic propensity. The effect is 2 + age."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(m + l, 3)), columns=["age", "income", "score"])
    d = 1.0 * (rng.random(m + l) < 1 / (1 + np.exp(-0.8 * x["age"])))
    y = 2 * x["age"] + x["income"] + d * (2 + x["age"]) + rng.normal(size=m + l)
    return x[:m].assign(y=y[:m], d=d[:m]), x[m:]


def column(model, name):
    return model.predictions[name][:, 0, 0]


class NeverFit(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        raise AssertionError("a learner was fitted")

    def predict(self, X):
        raise AssertionError("a learner was used")

    predict_proba = predict


class NeverFitRegressor(RegressorMixin, BaseEstimator):
    fit, predict = NeverFit.fit, NeverFit.predict


def paper_one_sample(score, y, d, ml_g0, ml_g1, ml_m, ml_s):
    o = ~np.isnan(d)
    y, d, mu0, mu1, e, s = np.nan_to_num(y), np.nan_to_num(d), ml_g0, ml_g1, ml_m, ml_s
    if score == "ATE":
        signal = o * d * (y - mu1) / (s * e) - o * (1 - d) * (y - mu0) / (s * (1 - e)) + mu1 - mu0
        return signal.mean(), signal.std() / np.sqrt(len(y))
    residual = d * (y - mu1) - e * (1 - d) / (1 - e) * (y - mu0)
    a = np.mean(o / s * (residual + (d - e) * (mu1 - mu0)) + e * (mu1 - mu0))
    b = np.mean(o / s * (d - e) + e)
    delta = mu1 - mu0 - a / b
    return a / b, np.std((o / s * (residual + (d - e) * delta) + e * delta) / b) / np.sqrt(len(y))


def paper_two_sample(score, beta, y, d, ml_g0, ml_g1, ml_m, ml_s):
    o = ~np.isnan(d)
    m, l = o.sum(), (~o).sum()
    y, d, mu0, mu1, e = y[o], d[o], ml_g0[o], ml_g1[o], ml_m[o]
    tau, tau_z, e_z = mu1 - mu0, (ml_g1 - ml_g0)[~o], ml_m[~o]
    omega = beta + (1 - beta) * (m / l) * (1 - ml_s[o]) / ml_s[o]
    if score == "ATE":
        residual = omega * (d * (y - mu1) / e - (1 - d) * (y - mu0) / (1 - e))
        estimate = residual.mean() + beta * tau.mean() + (1 - beta) * tau_z.mean()
        labeled, unlabeled = residual + beta * tau, (1 - beta) * tau_z
    else:
        residual = d * (y - mu1) - e * (1 - d) / (1 - e) * (y - mu0)
        a = np.mean(omega * (residual + (d - e) * tau)) + beta * np.mean(e * tau) + (1 - beta) * np.mean(e_z * tau_z)
        b = np.mean(omega * (d - e)) + beta * e.mean() + (1 - beta) * e_z.mean()
        estimate = a / b
        labeled = (omega * (residual + (d - e) * (tau - estimate)) + beta * e * (tau - estimate)) / b
        unlabeled = (1 - beta) * e_z * (tau_z - estimate) / b
    return estimate, np.sqrt(labeled.var() / m + unlabeled.var() / l)


def aalen_johansen(time, status, horizon):
    """Return the cumulative incidence of status 1, and its delta-method error. With one cause those are Greenwood's."""
    times = np.unique(time[(status > 0) & (time <= horizon)])
    at_risk = (time >= times[:, None]).sum(axis=1)
    events, exits = (((time == times[:, None]) & own).sum(axis=1) for own in (status == 1, status > 0))
    before = np.append(1, np.cumprod(1 - exits / at_risk)[:-1])
    risk = np.cumsum(before * events / at_risk)
    later = risk[-1] - risk
    variance = later**2 * exits / (at_risk * np.maximum(at_risk - exits, 1))
    variance += before**2 * events * (at_risk - events) / at_risk**3 - 2 * later * before * events / at_risk**2
    return risk[-1], np.sqrt(variance.sum())
