"""On plain data, every result equals DoubleMLIRM's. These 400 rows are few, so most tests ask for its normal limits."""

import doubleml as dml
import numpy as np
import optuna
import pandas as pd
import pytest
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor, PSProcessorConfig
from helpers import allow_overlap, assert_same
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_one_sample

N = 400
FRAME = make_one_sample(N, 1.0, random_state=0).frame
X_COLS = list(FRAME.columns[:5])
RNG = np.random.default_rng(0)
scores = pytest.mark.parametrize("score", ["ATE", "ATTE"])


def pair(frame=FRAME, learners=None, cluster_cols=None, inference="normal", **settings):
    learners = learners or (LinearRegression(), LogisticRegression())
    np.random.seed(0)
    theirs = dml.DoubleMLIRM(
        dml.DoubleMLData(frame, "y", "d", X_COLS, cluster_cols=cluster_cols), *learners, **settings
    )
    data = DoubleMLSemiData(frame, "y", "d", X_COLS, cluster_cols=cluster_cols)
    ours = DoubleMLSemiIRM(data, *learners, random_state=1, inference=inference, **settings)
    return ours.set_sample_splitting(theirs.smpls, theirs.smpls_cluster), theirs


def fitted(*args, **settings):
    return [model.fit() for model in pair(*args, **settings)]


def assert_dicts(ours, theirs):
    assert ours.keys() == theirs.keys()
    for key in theirs:
        assert_allclose(ours[key], theirs[key], rtol=1e-9, atol=1e-10, err_msg=key)


@scores
@allow_overlap
@pytest.mark.filterwarnings("ignore:.*nu2.*not positive")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_rep": 3, "n_folds": 3},
        {"normalize_ipw": True},
        {"weights": 1.0 * (FRAME["x1"] > 0).to_numpy()},
        {"weights": 1.0 * (FRAME["x1"] > 0).to_numpy(), "normalize_ipw": True},
        {"ps_processor_config": PSProcessorConfig(clipping_threshold=0.3)},
        {"ps_processor_config": PSProcessorConfig(calibration_method="isotonic")},
        {"ps_processor_config": PSProcessorConfig(calibration_method="isotonic", cv_calibration=True)},
    ],
)
def test_estimates_and_stored_arrays(score, settings):
    ours, theirs = fitted(score=score, **settings)
    pd.testing.assert_frame_equal(ours.summary, theirs.summary, rtol=1e-9)
    assert_allclose(ours.psi, theirs.psi, atol=1e-9)
    for name in ("psi_elements", "predictions", "nuisance_targets", "nuisance_loss"):
        assert_dicts(getattr(ours, name), getattr(theirs, name))
    assert_dicts(ours.evaluate_learners(), theirs.evaluate_learners())
    if not settings.get("normalize_ipw"):  # see docs/compatibility.md
        # When nu2 falls back to a plain mean square, DoubleML leaves its influence function uncentred.
        theirs.sensitivity_elements["psi_nu2"] -= theirs.sensitivity_elements["psi_nu2"].mean(axis=0)
        assert_dicts(ours.sensitivity_elements, theirs.sensitivity_elements)


@scores
@pytest.mark.parametrize("cluster_cols", [None, ["school"]])
def test_with_large_data_the_default_limits_are_doublemls_too(score, cluster_cols):
    frame = make_one_sample(6000, 1.0, random_state=0).frame.assign(school=np.arange(6000) % 601)
    ours, theirs = fitted(frame, cluster_cols=cluster_cols, inference="auto", score=score, n_rep=2, n_folds=2)
    pd.testing.assert_frame_equal(ours.summary, theirs.summary, rtol=1e-9)
    assert_allclose(ours.confint(level=0.999), theirs.confint(level=0.999), rtol=1e-9)
    assert_dicts(*(model.sensitivity_analysis().sensitivity_params["ci"] for model in (ours, theirs)))
    assert "Student" not in repr(ours) + str(ours)
    if score == "ATE" and not cluster_cols:
        groups, basis = pd.get_dummies(frame["x1"] > 0), frame[["x1", "x2"]].assign(one=1.0, twice=2 * frame["x1"])
        pd.testing.assert_frame_equal(ours.gate(groups).summary, theirs.gate(groups).summary, rtol=1e-9)
        bands = []
        for model in (ours, theirs):
            np.random.seed(0)
            bands.append(model.cate(basis).confint(basis[:5], joint=True))
        pd.testing.assert_frame_equal(*bands, rtol=1e-7)


def test_weights_with_their_conditional_mean():
    weights = {"weights": RNG.uniform(0, 3, N), "weights_bar": RNG.uniform(1, 2, (N, 2))}
    ours, theirs = fitted(weights=weights, n_rep=2)
    assert_same(ours, theirs)
    assert_dicts(ours.sensitivity_elements, theirs.sensitivity_elements)


@scores
def test_binary_outcome_with_a_classifier(score):
    ours, theirs = fitted(
        FRAME.assign(y=1 * (FRAME["y"] > 1)), (LogisticRegression(), LogisticRegression()), score=score
    )
    assert_same(ours, theirs)
    assert_dicts(ours.nuisance_loss, theirs.nuisance_loss)


@allow_overlap
@pytest.mark.parametrize("seed", range(8))
def test_an_unchanged_script_prints_the_same_digits(seed):
    def script(kind):
        np.random.seed(seed)
        learners = RandomForestRegressor(5), RandomForestClassifier(5, min_samples_leaf=40)
        return kind(dml.DoubleMLData(FRAME, "y", "d"), *learners).fit().bootstrap().confint(joint=True)

    pd.testing.assert_frame_equal(script(DoubleMLSemiIRM), script(dml.DoubleMLIRM), rtol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"n_rep": 2, "n_folds": 3}, {"draw_sample_splitting": False}])
@pytest.mark.parametrize("cluster_cols", [None, ["a"], ["a", "b"]])
def test_the_same_folds_after_any_seed(settings, cluster_cols):
    frame = FRAME.assign(a=np.arange(N) % 37, b=np.arange(N) % 23)
    data = dml.DoubleMLData(frame, "y", "d", X_COLS, cluster_cols=cluster_cols)

    def draw(kind, seed):
        np.random.seed(seed)
        model = kind(data, LinearRegression(), LogisticRegression(), **settings)
        if "draw_sample_splitting" in settings:
            model.draw_sample_splitting()
        return [test.tolist() for folds in model.smpls for _, test in folds], np.random.random()

    assert all(draw(DoubleMLSemiIRM, seed) == draw(dml.DoubleMLIRM, seed) for seed in range(40))


@pytest.mark.parametrize("method", ["normal", "wild", "Bayes"])
def test_bootstrap_and_multiple_testing(method):
    ours, theirs = fitted(n_rep=2)
    np.random.seed(1)  # our random_state
    for model in (ours, theirs):
        model.bootstrap(method, 200)
    assert_allclose(ours.boot_t_stat, theirs.boot_t_stat, atol=1e-9)
    assert_allclose(ours.confint(joint=True, level=0.8), theirs.confint(joint=True, level=0.8))
    assert_allclose(ours.p_adjust(), theirs.p_adjust())


def test_framework_arithmetic_and_concat():
    ates, atts = fitted(), fitted(score="ATTE")
    tables = [
        dml.concat([2 * ate.framework - att.framework, ate.framework + att.framework]).sensitivity_analysis()
        for ate, att in zip(ates, atts, strict=True)
    ]
    assert_allclose(tables[0].summary, tables[1].summary)
    assert_dicts(tables[0].sensitivity_params["ci"], tables[1].sensitivity_params["ci"])
    assert_allclose((-1 * ates[0].framework).ses, ates[0].se)


@scores
@pytest.mark.parametrize("columns", [None, ["a"], ["a", "b"]])
def test_sensitivity_and_clusters(score, columns):
    frame = FRAME.assign(a=np.arange(N) % 37, b=np.random.default_rng(1).integers(20, size=N))
    ours, theirs = fitted(frame, cluster_cols=columns, score=score, n_folds=3, n_rep=2)
    assert_same(ours, theirs)
    for model in (ours, theirs):
        model.sensitivity_analysis(0.1, 0.05, level=0.9)
    for key in ("theta", "se", "ci"):
        assert_dicts(ours.sensitivity_params[key], theirs.sensitivity_params[key])
    assert_allclose(ours.sensitivity_params["rva"], theirs.sensitivity_params["rva"], atol=1e-5)
    assert_allclose(ours.sensitivity_benchmark(["x1"]), theirs.sensitivity_benchmark(["x1"]), atol=1e-9)
    assert ours._dml_data.x_cols == X_COLS


def test_sensitivity_plot_and_summary():
    ours, theirs = (model.sensitivity_analysis() for model in fitted())
    assert ours.sensitivity_summary == theirs.sensitivity_summary
    assert_allclose(*(model.sensitivity_plot(grid_size=10).data[0].z for model in (ours, theirs)))


def test_groups_projections_and_policy_trees():
    ours, theirs = fitted()
    groups = pd.DataFrame({"g": np.where(FRAME["x1"] > 0, "high", "low")})
    pd.testing.assert_frame_equal(ours.gate(groups).confint(level=0.9), theirs.gate(groups).confint(level=0.9))
    basis = FRAME[["x1", "x2"]].assign(one=1.0)
    pd.testing.assert_frame_equal(*(model.cate(basis, cov_type="HC3").summary for model in (ours, theirs)))
    pd.testing.assert_frame_equal(*(model.policy_tree(basis).predict(basis) for model in (ours, theirs)))


@pytest.mark.parametrize("normalize", [False, True])
def test_callable_score(normalize):
    def ipw(y, d, g_hat0, g_hat1, m_hat, smpls):
        return -np.ones_like(y), d * y / m_hat - (1 - d) * y / (1 - m_hat)

    ours, theirs = pair(score=ipw, normalize_ipw=normalize)
    with pytest.warns(UserWarning, match="callable"):
        theirs.fit()
    assert_same(ours.fit(), theirs)
    with pytest.raises(NotImplementedError, match="callable"):
        ours.sensitivity_analysis()


def test_external_predictions_with_dummy_learners():
    given = {"d": {name: values[:, :, 0] for name, values in fitted()[1].predictions.items()}}
    ours, theirs = pair(learners=(DMLDummyRegressor(), DMLDummyClassifier()))
    assert_same(ours.fit(external_predictions=given), theirs.fit(external_predictions=given))
    assert_dicts(ours.nuisance_loss, theirs.nuisance_loss)


def test_fold_parameters_and_stored_models():
    ours, theirs = pair(learners=(Ridge(), LogisticRegression()), n_folds=2)
    for model in (ours, theirs):
        model.set_ml_nuisance_params("ml_g1", "d", [[{"alpha": 5}, {"alpha": 500}]]).fit(store_models=True)
    assert_same(ours, theirs)
    assert ours.models.keys() == theirs.models.keys()
    assert_allclose(*(model.models["ml_g1"]["d"][0][1].coef_ for model in (ours, theirs)))


def test_no_cross_fitting():
    assert_same(*(model.set_sample_splitting((np.arange(N), np.arange(N))).fit() for model in pair()))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("on_folds", [False, True])
def test_tune(on_folds):
    models = [
        kind(dml.DoubleMLData(FRAME, "y", "d"), Ridge(), LogisticRegression(), 2)
        for kind in (dml.DoubleMLIRM, DoubleMLSemiIRM)
    ]
    models[1].set_sample_splitting(models[0].smpls)
    for model in models:
        np.random.seed(0)
        model.tune({"ml_g": {"alpha": [1, 5, 20]}, "ml_m": {"C": [0.03, 0.1, 1]}}, on_folds, n_folds_tune=2).fit()
    assert models[0].params == models[1].params
    assert_same(*models)


def test_tune_ml_models():
    ours, theirs = pair(learners=(Ridge(), LogisticRegression()))
    space = {"ml_g": lambda trial: {"alpha": trial.suggest_float("alpha", 0.1, 100, log=True)}}
    for model in (ours, theirs):
        settings = {"n_trials": 4, "sampler": optuna.samplers.RandomSampler(0), "verbosity": optuna.logging.ERROR}
        model.tune_ml_models(space, optuna_settings=settings).fit()
    assert ours.params == theirs.params
    assert_same(ours, theirs)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_has_every_public_attribute():
    ours, theirs = fitted()
    assert isinstance(ours, dml.double_ml.DoubleML)
    for name in (name for name in dir(theirs) if not name.startswith("_")):
        assert name in dir(ours)
        if name != "smpls_inner":  # raises in DoubleMLIRM too
            assert (getattr(ours, name) is None) == (getattr(theirs, name) is None), name


def test_takes_the_same_arguments_in_the_same_order():
    import inspect

    ours, theirs = (list(inspect.signature(kind).parameters.values()) for kind in (DoubleMLSemiIRM, dml.DoubleMLIRM))
    assert [p.name for p in ours[: len(theirs)]] == [p.name for p in theirs]
    # The learners have our defaults. So has n_rep, whose "auto" is 1 with learners of the user's own.
    assert [p.default for p in ours[3 : len(theirs)]] == [
        "auto" if p.name == "n_rep" else p.default for p in theirs[3:]
    ]
    assert all(p.kind is p.KEYWORD_ONLY for p in ours[len(theirs) :])


def test_group_effects_keep_the_clusters():
    frame = FRAME.assign(a=np.arange(N) // 10)
    ours, theirs = fitted(frame, cluster_cols=["a"], n_folds=4)
    groups = FRAME["x1"] > 0
    robust = theirs.gate(
        groups.to_frame(), cov_type="cluster", cov_kwds={"groups": frame["a"], "use_correction": False}
    )
    assert_allclose([ours.gate(groups).se, ours.gate(groups, cov_type="HC0").se], [robust.se] * 2)
