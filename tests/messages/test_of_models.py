"""The remedies for a model's arguments and learners."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from econml.dml import LinearDML
from helpers import external
from lightgbm import LGBMClassifier, LGBMRegressor
from remedies import CENSUS, DEFAULT, LINEAR, ROW, STUDY, X, each_of, follow, job
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.ensemble import BaggingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

import semidml
from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Known
from semidml.learners.classes import probabilities
from semidml.refine import TMLE, Iterative
from semidml.riesz import BoostRiesz, BregmanLoss, ClassifierRiesz, LinearRiesz, PowerLoss
from semidml.scores import OneSampleATE, Rows, Tilt, TwoSampleATE

E = expit(0.8 * STUDY["age"]).to_numpy()
E_ALL = np.append(E, expit(0.8 * CENSUS["age"]))
GAPPY = STUDY.assign(y=STUDY["y"].mask(ROW % 4 == 0))
BINARY = STUDY.assign(y=1.0 * (STUDY["y"] > 1))
NAMED_ARMS = STUDY.assign(d=STUDY["d"].map({0: "placebo", 1: "drug"}))
THREE = STUDY.assign(d=np.where(ROW % 3 == 2, 2, STUDY["d"]))
VILLAGES = STUDY.assign(village=ROW // 4)
CLUSTERED = {"cluster_cols": "village"}
PROXIED = GAPPY.assign(z=STUDY["y"] + np.sin(ROW))
APOS = {"kind": DoubleMLSemiAPOS, "truth": None}
PROPENSITY = LogisticRegression().fit(STUDY[X], STUDY["d"])


def one(frame=STUDY, **options):
    return job(frame, None, **options)


def given(**columns):
    return {"external_predictions": external(**columns)}


def plain_score(y, d, g_hat0, g_hat1, m_hat, smpls):
    return -np.ones(len(y)), g_hat1 - g_hat0 + d * (y - g_hat1) / m_hat - (1 - d) * (y - g_hat0) / (1 - m_hat)


class Returns(RegressorMixin, BaseEstimator):
    """A linear regression whose predictions go through a function."""

    def __init__(self, change):
        self.change = change

    def fit(self, X, y):
        self.model_ = LinearRegression().fit(X, y)
        return self

    def predict(self, X):
        return self.change(self.model_.predict(X))


class Renaming(LinearRegression):
    """It writes a space in a column's name as an underscore, as LightGBM does."""

    def fit(self, X, y):
        super().fit(X.to_numpy(), y)
        self.feature_names_in_ = np.array([name.replace(" ", "_") for name in X], dtype=object)
        return self


class Unruly(BaseEstimator):
    """Balancing weights that explode on the far rows of a weighted problem, unless they have a penalty."""

    def __init__(self, penalty):
        self.penalty = penalty

    def fit(self, X, source, target):
        self.explodes_ = not self.penalty and len(np.unique(source)) > 2
        self.model_ = LinearRiesz().fit(X, source, target)
        return self

    def predict(self, X):
        return self.model_.predict(X) * np.where(self.explodes_ & (X[:, 2] > 2.5), 1e4, 1)


class OneColumn(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.classes_ = np.array([0, 1])
        return self

    def predict(self, X):
        return np.zeros(len(X))

    def predict_proba(self, X):
        return np.full((len(X), 1), 0.5)


class Tilted(Tilt):
    def __init__(self, value):
        self.value = value

    def weight(self, propensity):
        return self.value + 0 * propensity

    def slope(self, propensity):
        return 0 * propensity


def tilted(value):
    return one(score=type("Own", (OneSampleATE,), {"tilt": Tilted(value)})())


def steps(*calls, frame=STUDY, data=None, **settings):
    """Return a job that builds a model and makes some calls on it."""

    def run():
        model = DoubleMLSemiIRM(
            DoubleMLSemiData(frame, "y", "d", **data or {}), **LINEAR | {"ml_s": None, "random_state": 0} | settings
        )
        for call in calls:
            call(model)

    return run


def fit(model):
    model.fit()


def in_folds(fold):
    return lambda model: model.set_sample_splitting(
        [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in (0, 1)]
    )


def recluster(model):
    model._given_data.cluster_cols = "village"


def tune(cv=2):
    space = {"ml_g": lambda trial: {"alpha": trial.suggest_float("alpha", 0.1, 1)}}
    return lambda model: model.tune_ml_models(space, cv=cv, optuna_settings={"n_trials": 1})


def search(**grids):
    return lambda model: model.tune({"ml_g": {"fit_intercept": [True]}} | grids, n_folds_tune=2)


def set_alpha(model):
    model.set_ml_nuisance_params("ml_g0", "d", {"alpha": 2.0})


def routed(run):
    def with_routing():
        with sklearn.config_context(enable_metadata_routing=True):
            return run()

    return with_routing


def frozen(labels, frame=STUDY[X]):
    return FrozenEstimator(LogisticRegression().fit(frame, labels))


def frozen_outcomes(frame, learner=LinearRegression):
    arms = [frame[frame["d"] == arm] for arm in (0, 1)]
    return {arm: FrozenEstimator(learner().fit(own.drop(columns=["y", "d"]), own["y"])) for arm, own in enumerate(arms)}


def registered(name):
    class Offer:
        @semidml.hookimpl
        def semidml_riesz_learners(self):
            return {name: LinearRiesz}

    return lambda: semidml.unregister(semidml.register(Offer(), "mine"))


def installed(*sources):
    """Return a job that loads plugins, each of which offers a name or else fails."""

    class Point:
        def __init__(self, number, name):
            self.name, self.value, self.offered = f"plugin{number}", "module", name

        def load(self):
            offered = {self.offered + "": LinearRiesz}
            return type("Offer", (), {"semidml_riesz_learners": semidml.hookimpl(lambda self: offered)})()

    def run():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(semidml.registry, "entry_points", lambda group: [Point(*each) for each in enumerate(sources)])
            semidml.registry._Registry()

    return run


def riesz(learner, target=CENSUS):
    x = pd.concat([STUDY[X], target])
    is_source = np.arange(len(x)) < len(STUDY)
    return lambda: learner.fit(x, 1.0 * is_source, 1.0 * ~is_source).predict(x)


few_treated = STUDY[(STUDY["d"] == 0) | (STUDY["d"].cumsum() <= 14)]
one_event = BINARY.assign(y=BINARY["y"].where((BINARY["d"] == 1) | (BINARY.query("d == 0")["y"].idxmax() == ROW), 0))
with_gaps = STUDY.assign(score=STUDY["score"].mask(ROW % 9 == 0))
grouped = RidgeCV(cv=GroupKFold(2))
nested = GridSearchCV(grouped, {"fit_intercept": [True]}, cv=2, error_score="raise")
stacked = pd.concat([STUDY, CENSUS], ignore_index=True)
two_samples = {"frame": stacked, "data": {"design": "two-sample"}, "beta": 0.0}
clipped = STUDY.assign(y=STUDY["y"].clip(0, 2))
shifted = CENSUS + np.array([0.7, 0, 0])
far = CENSUS + np.array([6, 0, 0])
near = far[:0].reindex(range(500)).fillna(CENSUS)
spaced = STUDY.assign(**{"a b": np.sin(ROW), "a_b": np.cos(ROW)})
apart = spaced.rename(columns={"a b": "c"})
trees = {"verbose": -1, "n_jobs": 1, "n_estimators": 30, "num_leaves": 4}
swapped = STUDY.assign(d=(ROW % 2))
squared = (np.square, lambda a: 2 * a)
unknown = np.append(E, np.full(500, np.nan))


class Older(semidml.scores.OneSampleATE):
    def h(self, rows):
        return 1.0 * (rows.x[:, 0] > 0)


def tuned_by(scoring):
    def tune(model):
        grids = {"ml_g": {"fit_intercept": [True]}, "ml_m": {"C": [1]}}
        model.tune(grids, scoring_methods={"ml_g": scoring, "ml_m": None}, n_folds_tune=2)

    return one(STUDY.assign(w=1 + ROW % 2), data={"sample_weights": "w"}, then=tune)


def checked_by(check):
    class Plugin:
        @semidml.hookimpl
        def semidml_checks(self):
            return {"mine": check}

    def run():
        name = semidml.register(Plugin)
        try:
            return one()()
        finally:
            semidml.unregister(name)

    return run


# fmt: off
CASES = [
    ("needs the arms' means", job(unlabeled=None, score=lambda **given: None, ml_s=DEFAULT, finite_population=True),
     job(unlabeled=None, ml_s=DEFAULT, finite_population=True)),
    ("n_folds must be 2 or more", one(n_folds=1),
     steps(lambda model: model.set_sample_splitting((ROW, ROW)), fit, draw_sample_splitting=False)),
    ("Label more rows, or lower n_folds", one(few_treated, n_folds=15), one(n_folds=15), steps(frame=few_treated)),
    ("clusters are too few", one(VILLAGES, data=CLUSTERED, n_folds=101), one(VILLAGES, data=CLUSTERED)),
    ("Use 'auto' for limits that allow for small samples", one(inference="student"), one(inference="auto"), one(inference="normal")),
    ("Use other folds", steps(in_folds(STUDY["d"].to_numpy()), fit), steps(in_folds(ROW % 2), fit)),
    ("Spread them over the folds", steps(in_folds(np.append(ROW % 2, np.ones(500))), fit, **two_samples),
     steps(in_folds(np.arange(900) % 2), fit, **two_samples)),
    ("There is no sample splitting", one(draw_sample_splitting=False),
     steps(lambda model: model.draw_sample_splitting(), fit, draw_sample_splitting=False),
     steps(in_folds(ROW % 2), fit, draw_sample_splitting=False)),
    ("Apply fit() before", steps(lambda model: model.compare()), steps(fit, lambda model: model.compare())),
    ("Build a new model", steps(recluster, fit, frame=VILLAGES, data={"x_cols": X}), one(VILLAGES, data=CLUSTERED)),
    ("For several arms use", one(THREE), one(THREE, **APOS), one(THREE.assign(d=THREE["d"].replace(2, np.nan)))),
    ("Say which one is treated", one(NAMED_ARMS), one(NAMED_ARMS, data={"treated": "drug"}), one()),
    ("score must be 'APO'", one(score="ATT", **APOS), one(score="ATT", truth=2.35)),
    ("A contrast needs two", one(THREE, treatment_levels=[0], then=lambda model: model.causal_contrast(0), **APOS),
     one(THREE, treatment_levels=[0, 1], then=lambda model: model.causal_contrast(0), **APOS)),
    ("external_predictions has the names", one(fit={"external_predictions": {1: {"m": E[:, None]}}}, **APOS),
     one(fit={"external_predictions": {1: {"ml_m": E[:, None]}}}, **APOS)),
    ("score must be an instance", one(score=OneSampleATE), one(score=OneSampleATE())),
    ("{} must be an instance, not a class", one(ml_g=Ridge), one(ml_g=Ridge())),
    ("Subclass semidml.scores.Score", job(score=plain_score), job(score=type("Own", (TwoSampleATE,), {})())),
    ("Pass its name", job(score=OneSampleATE()), job(score="ATE")),
    ("never sees riesz", one(score=plain_score, refine="tmle"), one(score=plain_score), one(refine="tmle")),
    ("which a callable hides", one(score=plain_score, then=lambda model: model.compare()),
     one(then=lambda model: model.compare())),
    ("Check its tilt", tilted(np.inf), tilted(1.0)),
    ("Drop beta", one(stacked, beta=0.0), one(stacked), one(stacked, data={"design": "two-sample"}, beta=0.0)),
    ("Pass a probabilistic classifier", job(ml_s=LinearSVC()), job(), job(ml_s=LinearRiesz())),
    ("riesz cannot be pretrained", one(riesz=FrozenEstimator(LinearRiesz().fit(STUDY[X], STUDY["d"], np.ones(400)))),
     one(riesz="kl", ml_m=None, fit=given(riesz0=1 / (1 - E), riesz1=1 / E))),
    ("for a column, Known(name)", one(STUDY.assign(e=E), ml_m="e"), one(STUDY.assign(e=E), ml_m=Known("e")),
     one(ml_m="auto")),
    ("Pass a scikit-learn", one(ml_g=StandardScaler()), one()),
    ("Give a learner for each", one(NAMED_ARMS, data={"treated": "drug"}, ml_g={"drug": Ridge()}),
     one(NAMED_ARMS, data={"treated": "drug"}, ml_g={"drug": Ridge(), "placebo": Ridge()}),
     one(NAMED_ARMS, data={"treated": "drug"}, ml_g={0: Ridge(), 1: Ridge()})),
    ("is {}. Use a regressor", one(ml_g=LogisticRegression()), one()),
    ("ml_s has nothing to fit", job(same_population=True), job(same_population=True, ml_s=DEFAULT), job()),
    ("ml_r has no use", one(GAPPY, riesz="kl", ml_r="kl"), one(GAPPY, riesz="kl"), one(GAPPY, ml_r="kl")),
    ("Drop ml_tau", one(PROXIED, data={"proxy_cols": "z"}, ml_tau=LinearDML(discrete_treatment=True)),
     one(PROXIED, data={"proxy_cols": "z"})),
    ("weights has shape", job(weights=np.ones(400)), job(weights=np.ones(900))),
    ("weights has infinite", one(weights=np.where(ROW, 1, np.inf)), one(weights=np.ones(400))),
    ("Divide them by it", job(weights=np.full(900, 3.0)), job(weights=np.full(900, 3.0) / 3)),
    ("fixes ml_s at m / N", job(same_population=True, ml_s=DEFAULT, fit=given(ml_s=np.full(900, 0.45))),
     job(same_population=True, ml_s=DEFAULT), job(fit=given(ml_s=np.full(900, 0.45)))),
    ("infinite values. Give finite ones", one(fit=given(ml_g0=np.full(400, np.inf))), one(fit=given(ml_g0=0 * E))),
    ("outside [0, 1]. Give probabilities", one(fit=given(ml_m=100 * E)), one(fit=given(ml_m=E))),
    ("Fill them in", job(score="ATT", fit=given(ml_m=unknown)), job(score="ATT", fit=given(ml_m=E_ALL))),
    ("ml_m is None, but the propensity", one(ml_m=None), one(), one(ml_m="auto"), one(ml_m=None, fit=given(ml_m=E)),
     one(ml_m=None, riesz="kl")),
    ("The propensity is needed here", one(ml_m=None, riesz="kl", then=lambda model: model.result.first.rows().propensity),
     one(riesz="kl", then=lambda model: model.result.first.rows().propensity)),
    ("but 'auto' has none", steps(set_alpha, fit, ml_g="auto"), steps(set_alpha, fit, ml_g=Ridge())),
    ("is known, so it has no parameters", steps(search(ml_m={"C": [1]}), ml_m=Known(E)), steps(search(), fit, ml_m=Known(E))),
    ("are not searched, since", steps(search(ml_m={"C": [1]}, ml_z={"C": [1]})), steps(search(ml_m={"C": [1]}), fit)),
    ("tunes itself", steps(tune(), ml_g="auto"), steps(tune(), fit, ml_g=Ridge())),
    ("cv={} needs groups. Name them", steps(tune(GroupKFold(2)), ml_g=Ridge()),
     steps(tune(GroupKFold(2)), fit, frame=VILLAGES, data=CLUSTERED, ml_g=Ridge())),
    ("The learner has a splitter", one(ml_g=grouped), one(VILLAGES, data=CLUSTERED, ml_g=grouped)),
    ("sits inside another split", one(VILLAGES, data=CLUSTERED, ml_g=nested),
     routed(one(VILLAGES, data=CLUSTERED, ml_g=nested))),
    ("wrap it: Known(values)", one(ml_m=E), one(ml_m=Known(E))),
    ("names no column of data", one(STUDY.assign(e=E), ml_m=Known("E")), one(STUDY.assign(e=E), ml_m=Known("e"))),
    ("The known {} has shape", one(ml_m=Known(E[:9])), one(ml_m=Known(E))),
    ("it takes columns of subsample_cols, and not arms", job(ml_s=Known({0: 0.4, 1: 0.5})), job(ml_s=Known(4 / 9))),
    ("lies outside (0, 1", one(ml_m=Known(np.where(ROW < 9, 0, E))), one(STUDY[9:], ml_m=Known(E[9:]))),
    ("Give it on those rows too", job(score="ATT", ml_m=Known(unknown)), job(score="ATT", ml_m=Known(E_ALL))),
    ("The known {} has the keys {}. Give", one(GAPPY, ml_r={1: 0.75}), one(GAPPY, ml_r={0: 0.75, 1: 0.75})),
    ("Give ml_m a dict", one(STUDY.assign(d=ROW % 3), ml_m=0.5, **APOS),
     one(STUDY.assign(d=ROW % 3), ml_m=dict.fromkeys(range(3), 1 / 3), **APOS)),
    ("Pass a classifier that gives", lambda: probabilities(LinearSVC().fit(STUDY[X], STUDY["d"]), STUDY[X]),
     lambda: probabilities(PROPENSITY, STUDY[X])),
    ("Give a column for each", one(ml_m=OneColumn()), one()),
    ("Train it on 0 and 1", one(ml_m=frozen(NAMED_ARMS["d"])), one(ml_m=frozen(STUDY["d"])),
     one(NAMED_ARMS, data={"treated": "drug"}, ml_m=frozen(NAMED_ARMS["d"]))),
    ("Code the treatment as 1 for treated", one(swapped.assign(d=1 + swapped["d"]), data={"treated": 1}, ml_m=frozen(ROW % 2)),
     one(swapped.assign(d=1 - swapped["d"]), ml_m=frozen(1 - ROW % 2), truth=None)),
    ("as its classes. Train it on them", one(THREE, ml_m=FrozenEstimator(PROPENSITY), **APOS),
     one(THREE, ml_m=frozen(THREE["d"]), **APOS)),
    ("needs the columns", one(data={"x_cols": X[:2]}, ml_g=frozen_outcomes(STUDY)), one(ml_g=frozen_outcomes(STUDY))),
    ("cannot tell some of", one(spaced, ml_g=frozen_outcomes(spaced, Renaming)),
     one(apart, ml_g=frozen_outcomes(apart, Renaming))),
    ("use a stronger penalty, or drop this step", one(riesz=Unruly(0), refine="iterative"),
     one(riesz=Unruly(1), refine="iterative"), one()),
    ("Return one value per row", one(ml_g=Returns(lambda values: np.c_[values, values])), one(ml_g=Returns(np.ravel))),
    ("Check the learner", one(ml_g=Returns(lambda values: values * np.nan)), one(ml_g=Returns(np.ravel))),
    ("put an imputer in a pipeline", one(with_gaps, ml_m="auto"),
     one(with_gaps, ml_g=LGBMRegressor(**trees), ml_m=LGBMClassifier(**trees | {"n_estimators": 10})),
     one(with_gaps, ml_g=make_pipeline(SimpleImputer(), Ridge()), ml_m="auto")),
    ("Use a learner of probabilities", one(BINARY, ml_g=DecisionTreeRegressor()),
     one(BINARY, ml_g=LogisticRegression(), truth=0.27)),
    ("a training fold holds only", one(one_event, ml_g=LogisticRegression()), one(one_event, truth=None)),
    ("Widen the bounds", one(refine=TMLE((0, 1))), one(refine=TMLE((-50, 50)))),
    ("Use an ml_g that stays in range", one(clipped, refine=TMLE((0, 2))),
     one(clipped, refine=TMLE((0, 2)), ml_g=BaggingRegressor(DecisionTreeRegressor(min_samples_leaf=9)), truth=None)),
    ("Raise either one", one(riesz="kl", refine=Iterative(max_rounds=1, tol=1e-4)),
     one(riesz="kl", refine=Iterative(max_rounds=30, tol=1e-4)), one(riesz="kl", refine=Iterative(max_rounds=1, tol=9))),
    ("Choose another name", registered("kl"), registered("my-kl")),
    ("The other plugins work", installed(None), installed("mine"), installed()),
    ("rename or uninstall one", installed("mine", "mine"), installed("mine", "yours"), installed("mine")),
    ("Rows has no columns", lambda: Rows(outcome=ROW), lambda: Rows(y=ROW)),
    ("Pass one that has", riesz(ClassifierRiesz(LinearSVC())), riesz(ClassifierRiesz(LogisticRegression()))),
    ("Raise max_rounds or learning_rate", riesz(BoostRiesz(max_rounds=10, random_state=0), shifted),
     riesz(BoostRiesz(random_state=0), shifted),
     riesz(BoostRiesz(max_rounds=10, learning_rate=0.8, random_state=0), shifted)),
    ("Raise max_iter or strength", riesz(LinearRiesz(strength=0.01, max_iter=2), shifted),
     riesz(LinearRiesz(strength=0.01), shifted), riesz(LinearRiesz(strength=100, max_iter=2), shifted)),
    ("Use fewer features or a stronger", riesz(LinearRiesz(strength=0.0), far), riesz(LinearRiesz(strength=0.0), near),
     lambda: LinearRiesz(strength=0.0).fit(np.r_[STUDY[X], far][:, 1:], np.arange(900) < 400, np.arange(900) >= 400)),
    ("its standardized mean difference", riesz(LinearRiesz(strength=100), far), riesz(LinearRiesz(strength=100), near)),
    ("Drop or merge them", lambda: LinearRiesz().fit(np.c_[ROW % 7, ROW > 300], ROW < 200, ROW >= 200),
     lambda: LinearRiesz().fit(np.c_[ROW % 7], ROW < 200, ROW >= 200),
     lambda: LinearRiesz().fit(np.c_[ROW % 7, ROW > 300], ROW < 200, (ROW >= 200) & (ROW <= 300))),
    ("Use a transformer defined", riesz(LinearRiesz(features=FunctionTransformer(np.log))),
     riesz(LinearRiesz(features=FunctionTransformer(np.arcsinh)))),
    ("give one weight for each", lambda: LinearRiesz().fit(STUDY[X], E[:9], E), lambda: LinearRiesz().fit(STUDY[X], E, E)),
    ("columns; pass the", lambda: LinearRiesz().fit(STUDY[X], E, E).predict(STUDY[X[:2]]),
     lambda: LinearRiesz().fit(STUDY[X], E, E).predict(STUDY[X])),
    ("For the limit at 0", lambda: PowerLoss(0), riesz(LinearRiesz(loss="kl"))),
    ("Unknown loss", riesz(LinearRiesz(loss="KL?")), riesz(LinearRiesz(loss="kl")), riesz(LinearRiesz(loss=PowerLoss(0.5)))),
    ("Correct one of the two", lambda: riesz(LinearRiesz(loss=BregmanLoss(np.square, lambda a: 3 * a)))(),
     lambda: riesz(LinearRiesz(loss=BregmanLoss(*squared)))()),
    ("give a strictly convex generator", lambda: riesz(LinearRiesz(loss=BregmanLoss(np.negative, lambda a: -1 + 0 * a)))(),
     lambda: riesz(LinearRiesz(loss=BregmanLoss(*squared)))()),
    ("never sees weights", one(score=plain_score, weights=np.ones(400)), one(score=plain_score), one(weights=np.ones(400))),
    ("Check weights.", one(weights="w"), one(STUDY.assign(w=1.0), data={"x_cols": X}, weights="w")),
    ("overrides h", one(score=Older()), one(weights=(STUDY["age"] > 0).to_numpy() / (STUDY["age"] > 0).mean(), truth=None)),
    ("takes no sample_weight, so it ignores", tuned_by(lambda learner, x, y: learner.score(x, y)), tuned_by("r2")),
    ("Repair or uninstall it.", checked_by(lambda context: 1 / 0), checked_by(lambda context: []), one()),
]
# fmt: on


@each_of(CASES)
def test_remedy(case):
    follow(*case)
