import pickle

import numpy as np
import pandas as pd
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter
from econml.dml import CausalForestDML, LinearDML
from helpers import allow_overlap, assert_finds, column, labeled_only, paper_two_sample, result, semi
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold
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
    assert_finds(model, SIM.ate, labeled_only(model))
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
    small = {"Y": DF["y"][:600], "T": DF["d"][:600], "X": DF[X][:600], "X_unlabeled": Z[X][:600]}
    losses = [each.fit(**small).model_.nuisance_loss["ml_g1"].item() for each in (automatic, learner())]
    assert losses[0] < 0.85 * losses[1]  # the outcome is far from linear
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
    stored = {name: column(model, name) for name in model.predictions}
    assert_allclose(result(model), paper_two_sample("ATE", 0.0, SIM.data.y, SIM.data.d, **stored))
    assert forest.random_state is None
    assert result(semi(SIM.data, ml_tau=LinearDML(**models)).fit()) == result(
        semi(SIM.data, ml_tau=LinearDML(**models)).fit()
    )


def test_text_treatment_and_numbered_columns(fitted):
    text = DF["d"].map({0: "no", 1: "yes"})
    tables = {name: pd.DataFrame(table[sorted(table)].to_numpy()) for name, table in TABLES.items()}
    for categories in (["no", "yes"], None):
        assert learner(categories=categories).fit(DF["y"], text, **tables).ate_ == pytest.approx(fitted.ate_)
    with pytest.raises(ValueError, match="categories="):
        learner().fit(DF["y"], text.map({"no": "placebo", "yes": "drug"}), **tables)


SMALL = {"X": DF[X][:600], "X_unlabeled": Z[X][:900]}
Y, T = DF["y"][:600], DF["d"][:600]


@pytest.fixture(scope="module")
def small():
    return learner().fit(Y, T, **SMALL)


@pytest.mark.parametrize(
    ("control", "treated", "categories"),
    [(20, 10, [20, 10]), (1, 0, [1, 0]), ("no", "yes", "auto"), (1, 2, "auto"), (False, True, None)],
)
def test_levels_are_labels_in_every_method(small, control, treated, categories):
    model, x = learner(categories=categories).fit(Y, T.map({0: control, 1: treated}), **SMALL), Z[X][:900]
    for method in ("effect", "effect_interval", "ate", "ate_interval"):
        for levels, arms in (({}, {}), ({"T0": treated, "T1": control}, {"T0": 1, "T1": 0})):
            assert_allclose(getattr(model, method)(x, **levels), getattr(small, method)(x, **arms))
    assert_allclose(model.ate_inference(T0=treated, T1=control).mean_point, -small.ate_)
    assert_allclose(model.effect_inference(x, T0=control, T1=treated).stderr, small.effect_inference(x).stderr)
    assert_allclose(model.effect(x[:2], T0=[control, treated], T1=treated), small.effect(x[:2]) * [1, 0])
    assert_allclose(model.marginal_effect_interval(treated, x), small.effect_interval(x))
    with pytest.raises(ValueError, match="T0 and T1 must hold levels"):
        model.effect(x, T0=control, T1=7)


@pytest.mark.parametrize("labels", [["x1", "x2"], [2019, 2020], [0, 1], [1, 0]])
def test_columns_match_by_label_in_every_method(small, labels):
    own, other = (table.set_axis(labels, axis=1) for table in SMALL.values())
    model, turned = learner().fit(Y, T, X=own, X_unlabeled=other.iloc[:, ::-1]), other.iloc[:, ::-1]
    for method in ("effect", "const_marginal_effect", "const_marginal_effect_interval", "const_marginal_ate_interval"):
        assert_allclose(getattr(model, method)(turned), getattr(small, method)(SMALL["X_unlabeled"]))
    assert_allclose(*(model.shap_values(x[:9])["y"]["d"].values for x in (other, turned)))


def test_sparse_and_overlapping_tables(small):
    assert learner().fit(Y, T, **{name: sparse.csr_matrix(x) for name, x in SMALL.items()}).ate_ == pytest.approx(
        small.ate_
    )
    assert learner().fit(Y, T, **SMALL, W=SMALL["X"], W_unlabeled=SMALL["X_unlabeled"]).ate_ == small.ate_
    with pytest.warns(SemiDMLWarning, match="index of Y lists the data's rows in another order"):
        learner().fit(Y.sort_values(), T, **SMALL)


@pytest.mark.parametrize("cv", [KFold(3), StratifiedKFold(3), list(KFold(3).split(Y))])
def test_a_splitter_deals_the_labeled_rows(cv):
    folds = learner(cv=cv).fit(Y, T, **SMALL).model_.smpls[0]
    expected = cv if isinstance(cv, list) else cv.split(Y, T)
    assert [test[test < 600].tolist() for _, test in folds] == [test.tolist() for _, test in expected]
    assert all(250 < np.count_nonzero(test >= 600) < 350 for _, test in folds)


@allow_overlap  # taken for people, the copies seem to leave gaps between them
@pytest.mark.parametrize("cv", [3, GroupKFold(3)])
def test_groups_are_clusters(cv):
    rows = np.arange(200).repeat(4)  # copies add nothing
    tables = {"X": DF[X].iloc[rows], "X_unlabeled": Z[X].iloc[rows]}
    y, t = DF["y"].iloc[rows], DF["d"].iloc[rows]
    grouped = learner(cv=cv).fit(y, t, **tables, groups=rows, groups_unlabeled=rows + 1000)
    assert grouped.ate_stderr_ > 1.6 * learner(cv=3).fit(y, t, **tables).ate_stderr_
    with pytest.raises(ValueError, match="both sides of a split"):
        learner(cv=KFold(3, shuffle=True)).fit(y, t, X=tables["X"], groups=rows)
