"""The fit does no more work than the score needs, and says little while it does it."""

import io
import sys
from collections import Counter

import numpy as np
import pytest
from helpers import column, finds, paper_two_sample, result, semi
from lightgbm import LGBMRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold

from semidml import _progress
from semidml.data import scan
from semidml.datasets import make_two_sample
from semidml.dml import framework
from semidml.learners.prepare import prepare
from semidml.scores import TwoSampleATE

ROWS = Counter()


class CountingRegressor(LinearRegression):
    def predict(self, X):
        ROWS["outcome"] += len(X)
        return super().predict(X)


class CountingClassifier(LogisticRegression):
    def fit(self, X, y):
        ROWS["largest fit"] = max(ROWS["largest fit"], len(X))
        return super().fit(X, y)

    def predict_proba(self, X):
        ROWS["classified"] += len(X)
        return super().predict_proba(X)


def test_weights_train_on_a_bounded_sample_and_all_rows_enter_the_average(monkeypatch):
    monkeypatch.setattr(scan, "SAMPLE_ROWS", 4000)
    ROWS.clear()
    sim = make_two_sample(1000, 100_000, mean_shift=0.5, random_state=0)
    model = semi(sim.data, CountingRegressor(), CountingClassifier(), ml_s=CountingClassifier()).fit()
    assert ROWS["outcome"] == 2 * 101_000
    assert ROWS["largest fit"] < 4200 and ROWS["classified"] < 40_000
    stored = {name: column(model, name) for name in model.predictions}
    assert result(model) == pytest.approx(paper_two_sample("ATE", 0.0, sim.data.y, sim.data.d, **stored))
    assert np.median(column(model, "ml_s") / sim.nuisances["ml_s"]) == pytest.approx(1, abs=0.05)


def test_bootstrap_in_blocks_draws_the_same_numbers(monkeypatch):
    model, draws = semi(make_two_sample(200, 300, random_state=0).data).fit(), []
    for size in (10**7, 3500):
        monkeypatch.setattr(framework, "_DRAWS_AT_ONCE", size)
        np.random.seed(0)
        draws.append(model.bootstrap(n_rep_boot=50).boot_t_stat)
    np.testing.assert_allclose(*draws, atol=1e-12)


def test_copies_are_seeded_and_share_the_cores():
    search = GridSearchCV(LGBMRegressor(), {}, cv=KFold(shuffle=True), n_jobs=-1)
    copy = prepare(search, {"estimator__random_state": 7}, seed=3, threads=1)
    assert (copy.n_jobs, copy.estimator.n_jobs, copy.estimator.random_state) == (1, 1, 7)
    assert copy.cv.random_state is not None and search.cv.random_state is None


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    stderr = io.StringIO()
    stderr.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stderr)
    monkeypatch.setattr(_progress, "_DELAY", 0)
    semi(make_two_sample(200, 300, random_state=0).data).fit()
    assert ("Fitting learners" in stderr.getvalue()) if terminal else not stderr.getvalue()


def test_direct_weights_leave_ml_s_unfitted_until_it_is_read():
    ROWS.clear()
    data = make_two_sample(200, 300, random_state=0).data
    with finds("unused_argument"):
        model = semi(data, riesz="kl", ml_s=CountingClassifier()).fit()
    model.compare(), model.diagnostics()
    assert not ROWS
    np.testing.assert_allclose(column(model, "ml_s"), column(semi(data).fit(), "ml_s"))


def test_the_score_is_evaluated_once_on_each_row(monkeypatch):
    monkeypatch.setattr(scan, "SAMPLE_ROWS", 0)  # the checks look at the pool again

    class Counting(TwoSampleATE):
        def mass(self, rows):
            ROWS["scored"] += len(rows)
            return super().mass(rows)

    ROWS.clear()
    model = semi(make_two_sample(200, 29_800, random_state=0).data, score=Counting()).fit()
    assert model.psi.shape == (30_000, 1, 1) and ROWS["scored"] < 40_000
