"""Pretrained parts read columns by name and classes by label."""

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostClassifier
from helpers import allow_overlap, assert_same, column, finds, semi, study_and_census
from lightgbm import LGBMClassifier
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.decomposition import PCA
from sklearn.ensemble import StackingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from xgboost import XGBClassifier

from semidml import DoubleMLSemiData

pytestmark = allow_overlap
STUDY, CENSUS = (frame.rename(columns={"age": "age in years"}) for frame in study_and_census(m=400, l=400))
X, OTHER_ORDER = list(CENSUS), ["score", "age in years"]
DATA = DoubleMLSemiData(STUDY, "y", "d", unlabeled=CENSUS)
ROWS = pd.concat([STUDY, CENSUS])


def coded(control, treated):
    study = STUDY.assign(d=STUDY["d"].map({0: control, 1: treated}))
    return DoubleMLSemiData(study, "y", "d", unlabeled=CENSUS, treated=treated)


def propensity(labels, columns=X):
    return FrozenEstimator(LogisticRegression().fit(STUDY[columns], labels))


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        LogisticRegression(),
        LGBMClassifier(n_estimators=5, verbose=-1),
        XGBClassifier(n_estimators=2),
        CatBoostClassifier(iterations=3, verbose=0, allow_writing_files=False),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_columns_by_name_or_else_by_place(learner, as_array):
    x = ROWS[X].to_numpy() if as_array else ROWS[OTHER_ORDER]
    expected = learner.fit(x[:400], STUDY["d"].astype(int)).predict_proba(x)[:, 1]
    assert_allclose(column(semi(DATA, ml_m=FrozenEstimator(learner)).fit(), "ml_m"), expected)


WRAPPERS = {
    "calibrated": lambda frozen: CalibratedClassifierCV(frozen),
    "stacked": lambda frozen: StackingClassifier([("old", frozen), ("new", LogisticRegression())], cv=2),
    "twice": lambda frozen: make_pipeline(CalibratedClassifierCV(frozen)),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_at_any_depth(wrap):
    expected = semi(DATA, ml_m=wrap(propensity(STUDY["d"]))).fit()
    turned = propensity(STUDY["d"].map({0: "placebo", 1: "drug"}), X[::-1])
    assert_same(semi(coded("placebo", "drug"), ml_m=wrap(turned)).fit(), expected, 1e-5)
    assert turned.classes_.tolist() == ["drug", "placebo"]


def test_a_pretrained_transformer():
    one, other = (make_pipeline(FrozenEstimator(PCA(2).fit(CENSUS[x])), LinearRegression()) for x in (X, X[::-1]))
    assert_same(semi(DATA, one).fit(), semi(DATA, other).fit())


@pytest.mark.parametrize(("control", "treated"), [("placebo", "drug"), (2, 1), (1, 2), (1, 0), (False, True)])
def test_classes_are_the_treatments_levels(control, treated):
    frozen = propensity(STUDY["d"].map({0: control, 1: treated}))
    assert_same(semi(coded(control, treated), ml_m=frozen).fit(), semi(DATA, ml_m=propensity(STUDY["d"])).fit(), 1e-6)


def test_a_class_that_is_not_certain_is_refused():
    data = coded("placebo", "drug")
    assert_same(semi(data, ml_m=propensity(STUDY["d"])).fit(), semi(DATA, ml_m=propensity(STUDY["d"])).fit())
    label_encoded = propensity(1 - STUDY["d"])  # drug comes first, so it is 0
    for frozen in (label_encoded, propensity(np.where(STUDY["d"], "a", "b"))):
        with pytest.raises(ValueError, match="not certain which one"):
            semi(data, ml_m=frozen).fit()


def test_one_outcome_model_for_both_arms():
    fitted = LinearRegression().fit(STUDY[X], STUDY["y"])
    frozen = FrozenEstimator(fitted)
    for ml_g in (frozen, make_pipeline(frozen), {0: frozen, 1: FrozenEstimator(fitted)}):
        with finds("one_outcome_model"):
            semi(DATA, ml_g).fit()


def test_a_pipeline_that_starts_with_passthrough():
    pipeline = make_pipeline("passthrough", LogisticRegression()).fit(STUDY[OTHER_ORDER], STUDY["d"])
    assert_same(
        semi(DATA, ml_m=FrozenEstimator(pipeline)).fit(), semi(DATA, ml_m=propensity(STUDY["d"], OTHER_ORDER)).fit()
    )


def test_a_model_trained_on_an_array_gets_its_own_codes():
    study, census = (frame.assign(score=1 + (frame["score"] > 0)) for frame in (STUDY, CENSUS))
    frozen = FrozenEstimator(LogisticRegression().fit(study[X].to_numpy(), study["d"]))
    forms = [[frame.astype({"score": dtype}) for frame in (study, census)] for dtype in ("category", int)]
    models = (semi(DoubleMLSemiData(own, "y", "d", unlabeled=other), ml_m=frozen).fit() for own, other in forms)
    assert_allclose(*(column(model, "ml_m") for model in models))
