import pickle

import numpy as np
import pandas as pd
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter
from econml.dml import CausalForestDML, LinearDML
from helpers import assert_covers, column, result, semi
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from semidml import SemiDMLWarning
from semidml.datasets import make_two_sample
from semidml.econml import SemiSupervisedDRLearner

SIM = make_two_sample(3000, 6000, scale=0.6, random_state=0)  # a quadratic effect, and a narrower target
DF, Z, X, W = SIM.frame, SIM.unlabeled, ["x1", "x2"], ["x3", "x4", "x5"]
TABLES = {"X": DF[X], "W": DF[W], "X_unlabeled": Z[X[::-1]], "W_unlabeled": Z[W]}


def learner(**settings):
    models = {"model_regression": LinearRegression(), "model_propensity": LogisticRegression()}
    return SemiSupervisedDRLearner(**models | {"beta": 0.0, "random_state": 0, "cv": 2} | settings)


@pytest.fixture(scope="module")
def fitted():
    return learner().fit(DF["y"], DF["d"], **TABLES)


def test_ate_is_the_engines_and_finds_the_target(fitted):
    model = semi(SIM.data, ml_s=None, n_folds=2).fit()
    assert_allclose([fitted.ate_, fitted.ate_stderr_], result(model))
    assert_covers(model, SIM.ate)
    assert fitted.ate() == fitted.ate_ == pytest.approx(fitted.ate(Z[X]))
    assert_allclose(fitted.ate_interval(alpha=0.2), model.confint(level=0.8).iloc[0])
    assert_allclose(np.ravel(fitted.ate__inference().conf_int()), model.confint().iloc[0])
    with pytest.warns(SemiDMLWarning, match="X differs from the target"):
        fitted.ate(DF[X])


def test_effects_equal_the_engines_projection(fitted):
    basis = SIM.data.data[X].assign(one=1.0)
    expected = fitted.model_.cate(basis).confint(basis[:5], level=0.9)
    new = DF[X[::-1]][:5]
    assert_allclose(fitted.effect(new), expected["effect"])
    assert_allclose(np.transpose(fitted.effect_interval(new, alpha=0.1)), expected.iloc[:, [0, 2]])
    assert_allclose(np.transpose(fitted.const_marginal_effect_interval(new, alpha=0.1)), expected.iloc[:, [0, 2]])
    assert_allclose(fitted.effect_inference(new).stderr, np.diff(expected.iloc[:, 1:]).ravel() / norm.ppf(0.95))
    assert_allclose(pickle.loads(pickle.dumps(fitted)).effect(new, T0=1, T1=0), -expected["effect"])


def test_featurizer_recovers_the_true_coefficients():
    model = learner(featurizer=PolynomialFeatures(2)).fit(DF["y"], DF["d"], **TABLES)
    low, high = model.coef__interval(alpha=0.002)
    assert ((low < [1.5, 0, 0, 0.75, 0.75]) & (high > [1.5, 0, 0, 0.75, 0.75])).all()
    assert model.cate_feature_names() == ["x1", "x2", "x1^2", "x1 x2", "x2^2"]
    assert "x1 x2" in str(model.summary())


def test_arrays_no_modifiers_and_automatic_models(fitted):
    arrays = learner().fit(DF[["y"]].to_numpy(), DF["d"].to_numpy(), W=DF[X + W].to_numpy(), W_unlabeled=Z.to_numpy())
    assert_allclose([arrays.ate_, arrays.intercept_, arrays.effect()[0]], fitted.ate_)
    automatic = SemiSupervisedDRLearner(beta=0.0, cv=2, random_state=0)
    assert_covers(automatic.fit(DF["y"][:300], DF["d"][:300], X=DF[X][:300], X_unlabeled=Z[X][:600]).model_, SIM.ate)
    with pytest.raises(ValueError, match="both W and W_unlabeled"):
        learner().fit(DF["y"], DF["d"], X=DF[X], W=DF[W], X_unlabeled=Z[X])


def test_tree_interpreter(fitted):
    tree = SingleTreeCateInterpreter(include_model_uncertainty=True, max_depth=1).interpret(fitted, Z[X])
    assert tree.tree_model_.tree_.feature[0] == 0
    low, high = tree.node_dict_[1]["ci"]
    assert low < tree.node_dict_[1]["mean"] < high


def test_an_econml_estimator_is_cross_fitted_as_tau():
    models = {"model_y": LinearRegression(), "model_t": LogisticRegression(), "discrete_treatment": True}
    forest = CausalForestDML(n_estimators=20, n_jobs=1, **models)
    model = semi(SIM.data, ml_tau=forest, ml_s=None, n_folds=2).fit(store_models=True)
    test = model.smpls[0][1][1]
    tau = (column(model, "ml_g1") - column(model, "ml_g0"))[test]
    assert_allclose(tau, model.models["ml_tau"]["d"][0][1].effect(SIM.data.x[test]), atol=1e-10)
    assert_covers(model, SIM.ate)
    assert forest.random_state is None
    assert result(semi(SIM.data, ml_tau=LinearDML(**models)).fit()) == result(
        semi(SIM.data, ml_tau=LinearDML(**models)).fit()
    )


def test_text_treatment_and_numbered_columns(fitted):
    text = DF["d"].map({0: "no", 1: "yes"})
    tables = {name: pd.DataFrame(table[sorted(table)].to_numpy()) for name, table in TABLES.items()}
    assert learner(categories=["no", "yes"]).fit(DF["y"], text, **tables).ate_ == pytest.approx(fitted.ate_)
    with pytest.raises(ValueError, match="categories="):
        learner().fit(DF["y"], text, **tables)
