"""Every argument changes the result, or is refused, or is named in a warning."""

import inspect
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from designs import Study, random_design
from doubleml.utils import PSProcessorConfig
from helpers import codes, finds, semi, study_and_census
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Margins
from semidml.fitting.arguments import Arguments
from semidml.study.description import OPTIONAL_ARGUMENTS

STUDY, CENSUS = study_and_census(m=600, l=400)
X = list(CENSUS)


class ConstantEffect(BaseEstimator):
    def fit(self, Y, T, X=None):
        return self

    def effect(self, X):
        return np.full(len(X), 0.123)


#: A value that no design of the sweep has, for each argument that only some studies take.
OTHER_VALUES = {
    "beta": {"beta": 0.3},
    "same_population": {"same_population": True},
    "finite_population": {"finite_population": True},
    "horizon": {"horizon": 0.8},
    "measure": {"measure": "rmst"},
    "borrow": {"borrow": "pooled"},
    "calibration_method": {"ps_processor_config": PSProcessorConfig(calibration_method="isotonic")},
    "ml_tau": {"ml_tau": ConstantEffect()},
    **{name: {name: DummyClassifier()} for name in ("ml_m", "ml_s", "ml_r", "ml_c")},
}


def test_no_argument_is_left_out_of_the_check():
    always_used = {"score", "ml_g", "riesz", "refine", "inference", "normalize_ipw", "clipping_threshold"}
    others = {field.name for field in fields(Arguments)} - always_used - {"per_arm", "cv_calibration"}
    assert others == OPTIONAL_ARGUMENTS.keys() == OTHER_VALUES.keys()
    of_doubleml = {"obj_dml_data", "n_folds", "n_rep", "weights", "trimming_rule", "trimming_threshold"}
    of_doubleml |= {"ps_processor_config", "draw_sample_splitting", "random_state", "treatment_levels"}
    for model in (DoubleMLSemiIRM, DoubleMLSemiAPOS):
        assert inspect.signature(model).parameters.keys() - of_doubleml <= others | always_used


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::semidml.SemiDMLWarning")
@settings(max_examples=14)
@given(st.integers(0, 10**6), st.booleans())
def test_an_argument_is_used_or_objected_to(seed, is_one_arm):
    rng = np.random.default_rng(seed)
    plain = {
        "outcomes": 160,
        "n_rep": 1,
        "riesz": False,
        "step": "none",
        "category": "none",
        "finite_population": False,
    }
    study = Study(random_design(rng, **plain | ({"arms": "1"} if is_one_arm else {})))
    data = study.data(study.observed(study.sample(rng)))
    usual = study.settings()

    def fitted(**changes):
        return study.model(data, 0, n_folds=2, **changes).fit()

    before = fitted()
    assert "unused_argument" not in codes(before.result.findings)
    for name, change in OTHER_VALUES.items():
        if (name == "ml_tau" and not study.is_irm) or usual.get(name) == change.get(name, "no value"):
            continue
        try:
            after = fitted(**change)
        except (ValueError, NotImplementedError) as error:
            assert name in str(error)
            continue
        is_named = any(finding.code == "unused_argument" and name in finding for finding in after.result.findings)
        is_same = np.array_equal([before.coef, before.se], [after.coef, after.se])
        assert is_named == is_same, (name, study.design)


@pytest.mark.parametrize(
    ("data", "kind", "given"),
    [
        (DoubleMLSemiData(STUDY, "y", "d"), DoubleMLSemiIRM, {"ml_s": "kl"}),
        (DoubleMLSemiData(STUDY, "y", "d"), DoubleMLSemiIRM, {"ml_r": LogisticRegression()}),
        (
            DoubleMLSemiData(STUDY, "y", "d", unlabeled=Margins({"age": 0.1})),
            DoubleMLSemiIRM,
            {"ml_s": LogisticRegression()},
        ),
        (
            DoubleMLSemiData(STUDY.assign(d=1), "y", "d", unlabeled=CENSUS),
            DoubleMLSemiAPOS,
            {"ml_m": LogisticRegression()},
        ),
    ],
)
def test_a_learner_with_nothing_to_fit_is_named_and_changes_nothing(data, kind, given):
    usual = {"ml_g": LinearRegression(), "random_state": 0} | ({"beta": 0.0} if data.n_unlabeled else {})
    with finds("unused_argument") as found:
        model = kind(data, **usual | given).fit()
    assert next(iter(given)) in found[0]
    assert model.summary.equals(kind(data, **usual).fit().summary)


def test_a_single_arm_still_checks_its_arguments():
    data = DoubleMLSemiData(STUDY.assign(d=1), "y", "d", unlabeled=CENSUS)
    with pytest.raises(ValueError, match="Unknown ml_m='nonsense'"):
        DoubleMLSemiAPOS(data, ml_m="nonsense")
    model = DoubleMLSemiAPOS(data, LinearRegression(), beta=0.0, random_state=0).fit()
    with pytest.raises(ValueError, match="arm names 'junk'"):
        model.tipping_point(arm="junk")
    assert model.tipping_point([1], arm=1).table.equals(model.tipping_point([1]).table)


def test_with_proxies_a_classifier_is_the_outcome_model():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=6000), "d": rng.integers(2, size=6000)})
    risk = 1 / (1 + np.exp(-rows["x"]))
    rows["y"] = 1.0 * (rng.random(6000) < risk)
    rows = rows.assign(z=rows["y"] + rng.normal(size=6000), y=rows["y"].where(rows.index % 3 == 0))
    model = semi(DoubleMLSemiData(rows, "y", "d", proxy_cols="z"), LogisticRegression(), 0.5).fit(store_models=True)
    assert isinstance(model.models["ml_g0"]["d"][0][0], LogisticRegression)
    assert np.abs(model.predictions["ml_g1"].ravel() - risk).mean() < 0.03


@pytest.mark.parametrize("method", ["tune", "tune_ml_models"])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_tuning_follows_the_survey_weights(method):
    """Most rows have an outcome of 0, and most of the weight has one of 10."""
    rows = STUDY.assign(y=10.0 * (STUDY.index % 4 == 0), w=np.where(STUDY.index % 4 == 0, 9.0, 1.0))
    best = []
    for weights in ("w", None):
        data = DoubleMLSemiData(rows, "y", "d", X, sample_weights=weights)
        model = semi(data, DummyRegressor(strategy="constant", constant=0))
        if method == "tune":
            model.tune({"ml_g": {"constant": [2.5, 7.5]}, "ml_m": {"C": [1.0]}})
        else:
            space = {"ml_g": lambda trial: {"constant": trial.suggest_categorical("constant", [2.5, 7.5])}}
            model.tune_ml_models(space, cv=2, optuna_settings={"n_trials": 8, "verbosity": 0})
        best.append(model.params["ml_g0"]["d"][0][0]["constant"])
    assert best == [7.5, 2.5]


def test_weights_may_be_a_columns_name():
    rows = STUDY.assign(old=(STUDY["age"] > 0) / (STUDY["age"] > 0).mean())
    data = DoubleMLSemiData(rows, "y", "d", X)
    by_name, by_value = (semi(data, Ridge(), weights=given).fit() for given in ("old", rows["old"].to_numpy()))
    assert by_name.summary.equals(by_value.summary)


@pytest.mark.parametrize("name", ["ml_s", "calibration_method"])
def test_a_factor_that_riesz_replaces_is_named_unless_the_score_reads_it(name):
    data = DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS)
    change = {"ml_s": {"ml_s": LogisticRegression(C=0.1)}}.get(name, OTHER_VALUES[name])
    with finds("unused_argument") as found:
        model = semi(data, riesz="kl", **change).fit()
    assert name in found[0] and model.coef == semi(data, riesz="kl").fit().coef
    assert semi(data, riesz="kl", score="ATT", **change).fit().coef != semi(data, riesz="kl", score="ATT").fit().coef


class ScoredWithoutWeights(Ridge):
    def score(self, X, y):
        return super().score(X, y)


SURVEY = DoubleMLSemiData(STUDY, "y", "d", X, sample_weights=1 + STUDY.index.to_numpy() % 3)


@pytest.mark.filterwarnings("ignore:The scoring method takes no sample_weight")
@pytest.mark.parametrize("good", [GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=2), ScoredWithoutWeights()])
def test_survey_weights_cost_no_candidate_of_a_search_its_score(good):
    search = GridSearchCV(Pipeline([("last", Ridge())]), {"last": [Ridge(1e9), good]}, cv=2, error_score="raise")
    model = semi(SURVEY, search).fit(store_models=True)
    assert {fitted.best_index_ for fitted in model.models["ml_g0"]["d"][0]} == {1}


def test_an_ensemble_may_hold_a_subclass_of_pipeline():
    class Own(Pipeline):
        pass

    assert (
        abs(semi(SURVEY, VotingRegressor([("own", Own([("last", Ridge())]))])).fit().coef - semi(SURVEY).fit().coef)
        < 0.02
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_weighted_search_of_a_trial_returns_the_users_learner():
    results = semi(SURVEY, Ridge(), 0.5).tune({"ml_g": {"alpha": [1, 1e9]}}, return_tune_res=True)
    (search,) = results[0]["tune_res"]["g0_tune"]
    assert search.best_estimator_.alpha == 1 and search.predict(STUDY[X].to_numpy()).shape == (600,)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_tuning_on_other_roles_drops_the_earlier_fit():
    data = DoubleMLSemiData(STUDY.assign(other=-STUDY["y"]), "y", "d", X)
    model = semi(data, Ridge()).fit()
    data.y_col = "other"
    model.tune({"ml_g": {"alpha": [1]}, "ml_m": {"C": [1]}})
    assert model.summary.empty and model.nuisance_loss is None
    assert model.fit().coef < 0
