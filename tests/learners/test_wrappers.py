"""Learners inside searches and wrappers, and fits inside joblib's backends."""

import joblib
import numpy as np
import pytest
from helpers import assert_same, column, semi, study_and_census
from numpy.testing import assert_allclose
from sklearn.ensemble import AdaBoostRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import as_concordance_index_ipcw_scorer, as_integrated_brier_score_scorer

from semidml import DoubleMLSemiData

STUDY, CENSUS = study_and_census(m=400, l=300)
SURVEY = DoubleMLSemiData(STUDY.assign(w=np.where(STUDY["y"] > 1, 5.0, 1.0)), "y", "d", ["score"], sample_weights="w")


def piped(learner):
    return make_pipeline(FunctionTransformer(), learner)


def searched(learner):
    return GridSearchCV(Pipeline([("model", LinearRegression())]), {"model": [learner]}, cv=2)


@pytest.mark.parametrize(
    "learner",
    [
        searched(piped(LinearRegression())),
        searched(piped(piped(LinearRegression()))),
        searched(VotingRegressor([("own", piped(LinearRegression()))])),
        VotingRegressor([("own", searched(piped(LinearRegression())))]),
    ],
)
def test_survey_weights_reach_a_pipeline_at_any_depth(learner):
    expected = column(semi(SURVEY).fit(), "ml_g0")
    assert_allclose(column(semi(SURVEY, learner).fit(), "ml_g0"), expected)


def test_a_booster_with_no_metadata_routing_takes_a_pipeline():
    models = (
        semi(SURVEY, AdaBoostRegressor(wrap(LinearRegression()), n_estimators=1)).fit()
        for wrap in (piped, lambda own: own)
    )
    with_pipeline, without = (column(model, "ml_g0").mean() for model in models)
    assert with_pipeline == pytest.approx(without, abs=0.3)


@pytest.mark.parametrize(
    "scorer",
    [
        lambda cox: as_concordance_index_ipcw_scorer(cox, tau=90),
        lambda cox: as_integrated_brier_score_scorer(cox, times=[30, 50, 70]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_search_by_a_scorer_of_scikit_survival_reads_times_in_the_users_unit(scorer):
    rng = np.random.default_rng(0)
    event, end = rng.exponential(150 * np.exp(-STUDY["age"])), rng.exponential(400, 400)
    rows = STUDY.assign(y=np.minimum(event, end), status=event <= end)
    data = DoubleMLSemiData(rows, "y", "d", ["age"], event_col="status")
    search = GridSearchCV(scorer(CoxPHSurvivalAnalysis()), {"estimator__alpha": [0.1, 1e6]}, cv=2)
    assert_same(
        *(semi(data, ml_g, horizon=100, n_folds=2).fit() for ml_g in (search, CoxPHSurvivalAnalysis(alpha=0.1)))
    )


@pytest.mark.parametrize(
    ("backend", "n_jobs"),
    [
        ("multiprocessing", 1),
        ("threading", 2),
        ("sequential", 1),
        pytest.param("multiprocessing", 2, marks=pytest.mark.slow),
    ],
)
def test_a_fit_runs_under_any_joblib_backend(backend, n_jobs):
    data = DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS)
    with joblib.parallel_config(backend=backend, n_jobs=n_jobs):
        inside = semi(data).fit()
    assert_same(inside, semi(data).fit())
