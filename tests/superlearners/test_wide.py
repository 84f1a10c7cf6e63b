"""Categories with many levels, many covariates, and threads."""

import numpy as np
import pandas as pd
import pytest
from helpers import allow_overlap, assert_finds, assert_same, column, semi
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from threadpoolctl import threadpool_info, threadpool_limits

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.data.encoding import Encoder
from semidml.datasets import make_one_sample
from semidml.learners import threads
from semidml.refine.calibration import ArmBalance

pytestmark = allow_overlap


def clinics(n=4000, levels=80, seed=0):
    """The clinic confounds. The effect is 1."""
    rng = np.random.default_rng(seed)
    clinic = rng.integers(levels, size=n)
    quality = rng.normal(size=levels)[clinic]
    frame = pd.DataFrame(
        {"age": rng.normal(size=n), "clinic": [f"c{k}" for k in clinic], "sex": rng.choice(["f", "m"], n)}
    )
    frame["clinic"] = frame["clinic"].mask(np.arange(n) % 50 == 0)
    d = 1.0 * (rng.random(n) < expit(0.6 * quality))
    return frame.assign(d=d, y=quality + frame["age"] + d + rng.normal(size=n))


ROWS = clinics()
STUDY, CENSUS = ROWS[:2500], ROWS[2500:].drop(columns=["y", "d"])


def default(unlabeled=CENSUS, **roles):
    return DoubleMLSemiIRM(
        DoubleMLSemiData(STUDY, "y", "d", unlabeled=unlabeled, **roles), n_folds=3, beta=0.0, random_state=0
    )


@pytest.fixture(scope="module")
def fitted():
    return default().fit()


def test_a_category_of_many_levels_is_adjusted_for(fitted):
    assert_finds(fitted, 1.0, default(x_cols=["age", "sex"]).fit().coef[0])
    assert fitted.nuisance_loss["ml_g1"].item() < 1.08  # the noise is 1, and with the clinic's 1.4


def test_its_indicators_are_never_made(monkeypatch, tmp_path):
    monkeypatch.delattr(Encoder, "matrix")
    model = default().fit()
    assert len(model.diagnostics().balance) == 81
    assert model.compare().loc["balanced", "coef"] == pytest.approx(model.coef[0])
    assert (model.gate("sex").summary["std err"] > 0).all()


def test_it_can_be_streamed(fitted, tmp_path):
    CENSUS.to_parquet(tmp_path / "census.parquet")
    assert_same(default(tmp_path).fit(), fitted)


def test_a_stored_model_still_takes_the_indicators():
    data = DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS)
    fitted = DoubleMLSemiIRM(data, n_folds=3, n_rep=1, beta=0.0, random_state=0).fit(store_models=True)
    x = data.x[fitted.smpls[0][0][1]]
    propensity = fitted.models["ml_m"]["d"][0][0].predict(x)
    assert_allclose(np.clip(propensity, 0.01, 0.99), column(fitted, "ml_m")[fitted.smpls[0][0][1]])


def test_the_balance_table_has_every_level(fitted):
    target, treated = (rows["clinic"].dropna() == "c7" for rows in (CENSUS, STUDY[STUDY["d"] == 1]))
    expected = (treated.mean() - target.mean()) / target.std(ddof=0)
    assert fitted.diagnostics().balance.loc["clinic=c7", "treated before"] == pytest.approx(expected)


def test_a_new_level_gets_no_levels_effect(fitted):
    model = default(CENSUS.assign(clinic=CENSUS["clinic"].mask(CENSUS.index % 40 == 1, "new"))).fit()
    is_new = np.append(np.zeros(len(STUDY), bool), CENSUS.index % 40 == 1)
    level = (column(model, "ml_g0") - ROWS["age"])[is_new].mean()
    by_clinic = (STUDY["y"] - STUDY["age"] - STUDY["d"]).groupby(STUDY["clinic"]).mean()
    assert abs(level - by_clinic.mean()) < 0.15 < abs(by_clinic["c0"] - by_clinic.mean())


@given(st.integers(0, 99), st.permutations(["age", "clinic", "sex", "ward"]))
def test_the_compact_matrix_holds_what_the_full_one_does(seed, order):
    frame = clinics(400, 40, seed).assign(ward=clinics(400, 35, seed + 1)["clinic"])[order]
    encoder = Encoder(frame, np.arange(400))
    full, compact = encoder.matrix(frame), encoder.compact(frame)
    assert compact.shape[1] == 4
    assert_array_equal(encoder.layout.compact(full), compact)
    places, parts = zip(*encoder.layout.in_parts(compact), strict=True)
    assert_array_equal(np.hstack(parts)[:, np.argsort(np.concatenate(places))], full)


@pytest.mark.parametrize("groups", [None, np.arange(90) // 3, np.arange(90) // 30])
def test_sparse_features_balance_as_dense_ones_do(groups):
    rng = np.random.default_rng(0)
    phi = np.column_stack([np.ones(90), np.eye(9)[rng.integers(9, size=90)]])
    rest = rng.normal(size=90), rng.uniform(1, 3, 90), 2 * phi.sum(axis=0), np.full(10, 0.5), groups
    dense, thin = (ArmBalance.of(each, *rest) for each in (phi, sparse.csr_array(phi)))
    assert_allclose(thin.held_out, dense.held_out)
    assert_allclose(thin.multipliers, dense.multipliers)


def test_irrelevant_covariates_hardly_widen_the_interval():
    sim = make_one_sample(500, 1.0, n_covariates=100, random_state=0)
    given = sim.external_predictions("ml_g0", "ml_g1", "ml_m")
    few, many = (
        semi(DoubleMLSemiData(sim.frame, "y", "d", names), refine="balance").fit(external_predictions=given)
        for names in (["x1", "x2", "x3"], None)
    )
    assert many.se[0] < 1.06 * few.se[0]


def test_threads_change_no_number_and_leave_no_limit_behind(monkeypatch, fitted):
    monkeypatch.setattr(threads, "_LEAST_VALUES", 0)
    monkeypatch.setattr(threads, "cpu_count", lambda: 2)
    with threadpool_limits(2):
        assert threads.default_threads(None, 1) == 3
        assert_same(default().fit(), fitted, 1e-12)
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {2}
    with threadpool_limits(1):
        assert threads.default_threads(None, 1) is None
