"""A learner gives the predictions that it gives in the user's own scikit-learn code."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from catboost import CatBoostRegressor
from helpers import allow_overlap, assert_same, column, result, semi, study_and_census
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, StackingClassifier, StackingRegressor
from sklearn.feature_selection import SelectKBest, mutual_info_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, StandardScaler, TargetEncoder
from xgboost import XGBRegressor

from semidml import DoubleMLSemiData
from semidml.learners.prepare import copy_of

pytestmark = allow_overlap
TOWNS = np.array(["ash", "birch", "cedar", "damson"])


def dressed(frame):
    """The column of levels comes first, so indicators would move every other one."""
    code = np.arange(len(frame)) % 4
    town = pd.DataFrame({"town": pd.Categorical(TOWNS[code]), "rooms": code[::-1].astype("int32")}, frame.index)
    return town.join(frame).assign(owner=frame["score"] > 0, village=frame.index // 8)


STUDY, CENSUS = map(dressed, study_and_census(m=320, l=320))
STUDY["y"] += 2 * (STUDY["town"] == "birch")
X = ["town", "rooms", "age", "income", "owner"]
LGBM = {"n_estimators": 8, "min_child_samples": 5, "min_data_per_group": 5, "verbose": -1}
CAT = {"iterations": 8, "verbose": 0, "allow_writing_files": False, "thread_count": 1}


def data(study=STUDY, census=CENSUS, x_cols=X, **settings):
    return DoubleMLSemiData(study, "y", "d", x_cols, unlabeled=census, **settings)


def own_code(model, learner, x_cols=X, study=STUDY, census=CENSUS, **fit_columns):
    """Cross-fit the treated arm's outcome as the user would."""
    rows, predictions = pd.concat([study, census], ignore_index=True), np.empty(640)
    for train, test in model.smpls[0]:
        own = rows.iloc[train].query("d == 1")
        fitted = copy_of(learner).fit(own[x_cols], own["y"], **{key: own[name] for key, name in fit_columns.items()})
        predictions[test] = fitted.predict(rows.iloc[test][x_cols])
    return predictions


def by_dtype(*dtypes):
    steps = [("passthrough", make_column_selector(dtype_include=dtype)) for dtype in dtypes]
    return make_pipeline(make_column_transformer(*steps), Ridge())


LEARNERS = {
    "sklearn, categories by dtype": HistGradientBoostingRegressor(max_iter=8),
    "sklearn, categories by name": HistGradientBoostingRegressor(max_iter=8, categorical_features=["town", "rooms"]),
    "sklearn, categories by place": HistGradientBoostingRegressor(max_iter=8, categorical_features=[0, 1]),
    "sklearn, constraint by name": HistGradientBoostingRegressor(max_iter=8, monotonic_cst={"age": -1}),
    "sklearn, constraint by place": HistGradientBoostingRegressor(max_iter=8, monotonic_cst=[0, 0, -1, 0, 0]),
    "sklearn, interactions": HistGradientBoostingRegressor(max_iter=8, interaction_cst=[{0, 2}]),
    "in a grid": GridSearchCV(HistGradientBoostingRegressor(max_iter=3), {"monotonic_cst": [{"age": -1}]}, cv=2),
    "wrapped": TransformedTargetRegressor(HistGradientBoostingRegressor(max_iter=8, monotonic_cst={"age": -1})),
    "LightGBM": LGBMRegressor(**LGBM, random_state=0),
    "LightGBM, constraint": LGBMRegressor(**LGBM, monotone_constraints=[0, 0, -1, 0, 0], random_state=0),
    "XGBoost, by name": XGBRegressor(n_estimators=8, enable_categorical=True, monotone_constraints={"age": -1}),
    "XGBoost, by place": XGBRegressor(n_estimators=8, enable_categorical=True, monotone_constraints="(0,0,-1)"),
    "CatBoost, by name": CatBoostRegressor(cat_features=["town", "rooms"], **CAT),
    "CatBoost, by place": CatBoostRegressor(cat_features=[0], **CAT),
    "a function by place": make_pipeline(FunctionTransformer(lambda x: np.asarray(x)[:, 2:4].astype(float)), Ridge()),
    "int32 and bool": by_dtype("int32", "bool"),
    "numbers": by_dtype("number"),
    "floats": by_dtype("float64"),
    "columns by place": make_pipeline(make_column_transformer((OneHotEncoder(), [0]), ("passthrough", [2])), Ridge()),
}


@pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)
def test_equals_the_users_own_code(learner):
    model = semi(data(), learner, n_folds=2).fit()
    assert_allclose(column(model, "ml_g1"), own_code(model, learner), atol=1e-9)


def test_text_reaches_a_learner_that_takes_only_categories():
    text = [frame.astype({"town": object}) for frame in (STUDY, CENSUS)]
    learner = LEARNERS["LightGBM, constraint"]
    assert_same(semi(data(*text), learner).fit(), semi(data(), learner).fit())


def test_a_setting_by_place_never_lands_on_an_indicator():
    learner = XGBRegressor(n_estimators=2, enable_categorical=False, monotone_constraints=(0, 0, -1))
    with pytest.raises(ValueError, match=r"picks its own columns, so it got \['town'\]"):
        semi(data(), learner).fit()


class Formula(RegressorMixin, BaseEstimator):
    """Its fit never looks at the covariates."""

    def __init__(self, read):
        self.read = read

    def fit(self, X, y):
        return self

    def predict(self, X):
        return self.read(X)


def test_a_handwritten_learner_gets_the_form_that_it_reads():
    by_name, by_place = Formula(lambda x: x["age"]), Formula(lambda x: x[:, 4])
    assert_same(semi(data(), by_name).fit(), semi(data(), by_place).fit())


def test_stacks_with_their_default_final_step():
    ml_g = StackingRegressor([("ridge", Ridge())], cv=2)
    ml_m = StackingClassifier([("logistic", LogisticRegression())], cv=2)
    model = semi(data(x_cols=X[1:]), ml_g, ml_m, ml_s=ml_m, n_folds=2).fit()
    assert_allclose(column(model, "ml_g1"), own_code(model, ml_g, X[1:]))


def test_probabilities_are_read_by_class():
    class Backwards(ClassifierMixin, BaseEstimator):
        def fit(self, X, y):
            self.inner_, self.classes_ = LogisticRegression().fit(X, y), np.array([1, 0])
            return self

        def predict_proba(self, X):
            return self.inner_.predict_proba(X)[:, ::-1]

        def predict(self, X):
            return self.inner_.predict(X)

    assert_same(semi(data(), ml_m=Backwards(), ml_s=Backwards()).fit(), semi(data()).fit())


def search(estimator=None, grid=None):
    return GridSearchCV(estimator or Ridge(), grid or {"alpha": np.logspace(-1, 2, 7)}, cv=GroupKFold(3))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("learner", [search(), make_pipeline(StandardScaler(), search()), LassoCV(cv=GroupKFold(3))])
def test_inner_splits_get_the_clusters(learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        model = semi(data(x_cols=X[1:], cluster_cols="village"), learner, n_folds=2).fit()
    with sklearn.config_context(enable_metadata_routing=True):
        assert_allclose(column(model, "ml_g1"), own_code(model, learner, X[1:], groups="village"))
    assert_same(pickle.loads(pickle.dumps(model)).fit(), model)


def test_classifiers_of_weights_get_clusters_and_row_weights_with_routing_on_or_off():
    weighted = data(cluster_cols="village", unlabeled_weights=np.resize([1.0, 3.0], 320))
    ml_m = CalibratedClassifierCV(LogisticRegression(), cv=GroupKFold(2))
    settings = {
        "ml_s": make_pipeline(StandardScaler(), LogisticRegression()),
        "riesz": search(LogisticRegression(), {"C": [1]}),
    }
    off = semi(weighted, ml_m=ml_m, score="ATT", n_folds=2, **settings).fit()
    with sklearn.config_context(enable_metadata_routing=True):
        assert_same(semi(weighted, ml_m=ml_m, score="ATT", n_folds=2, **settings).fit(), off)
    with pytest.raises(ValueError, match=r"needs groups.*cluster_cols"):
        semi(data(), search()).fit()


class Noisy(Ridge):
    def fit(self, X, y):
        return super().fit(X, y + np.random.normal(size=len(y)))


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(make_column_transformer((TargetEncoder(), ["town"]), remainder="passthrough"), Ridge()),
        make_pipeline(SelectKBest(mutual_info_regression, k=4), Ridge()),
        Noisy(),
    ],
)
def test_draws_from_the_global_generator_are_seeded_too(learner):
    state = np.random.get_state()[1].copy()
    first = result(semi(data(), learner, n_folds=2).fit())
    assert np.array_equal(state, np.random.get_state()[1])
    np.random.seed(99)
    with joblib.parallel_config(backend="threading"):
        assert result(semi(data(), learner, n_folds=2).fit(n_jobs_cv=2)) == first


@pytest.mark.parametrize("cv", [StratifiedKFold(2), GroupKFold(2)])
def test_tuning_takes_any_splitter_and_leaves_the_users_objects(cv):
    ml_m = make_pipeline(StandardScaler(), LogisticRegression())
    binary = data(STUDY.assign(y=STUDY["y"] > 1), cluster_cols="village")
    model = semi(binary, LogisticRegression(), ml_m, n_folds=2)
    space = {"ml_s": lambda trial: {"C": trial.suggest_float("C", 0.5, 0.6)}}
    model.tune_ml_models(space, cv=cv, optuna_settings={"n_trials": 1, "verbosity": 40})
    model.set_ml_nuisance_params("ml_m", "d", {"logisticregression__C": 1e-4}).fit(store_models=True)
    assert 0.5 <= model.models["ml_s"]["d"][0][0].C <= 0.6 and model.models["ml_m"]["d"][0][0][-1].C == 1e-4
    assert ml_m[-1].C == 1 and not hasattr(ml_m[0], "mean_")


def test_a_learner_for_each_arm():
    named = data(STUDY.assign(d=STUDY["d"].map({0: "placebo", 1: "drug"})), treated="drug")
    control, treated = Ridge(1e4), LinearRegression()
    for ml_g in ({1: treated, 0: control}, {"drug": treated, "placebo": control}):
        model = semi(named, ml_g).fit()
        for name, learner in (("ml_g0", control), ("ml_g1", treated)):
            assert_allclose(column(model, name), column(semi(data(), learner).fit(), name))
    with pytest.raises(ValueError, match=r"ml_g has the keys \['drug'\]"):
        semi(named, {"drug": treated})


def test_an_imputer_passes_levels_on_to_an_encoder():
    learner = make_pipeline(SimpleImputer(strategy="most_frequent"), OrdinalEncoder(), Ridge())
    model = semi(data(x_cols=["town"]), learner, n_folds=2).fit()
    assert_allclose(column(model, "ml_g1"), own_code(model, learner, ["town"]))
