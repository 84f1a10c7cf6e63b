"""The remedies for a time-to-event outcome."""

import numpy as np
import pandas as pd
from helpers import external
from remedies import DEFAULT, each_of, follow, job
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeClassifier
from sksurv.linear_model import CoxPHSurvivalAnalysis

rng = np.random.default_rng(0)
N = 900
X, RECENT, D = rng.uniform(-1, 1, N), rng.integers(2, size=N), rng.integers(2, size=N)
TIME, LEFT = rng.exponential(2 * np.exp(0.7 * D - X)), np.minimum(rng.exponential(4, N), 2)
TRUTH = np.mean(np.exp(-np.exp(X) / 2) - np.exp(-np.exp(X - 0.7) / 2))


def followed(left, time=TIME):
    return pd.DataFrame({"x": X, "recent": RECENT, "d": D, "y": np.minimum(time, left), "status": 1 * (time <= left)})


ROWS = followed(LEFT)
STATUS = ROWS["status"]


def trial(frame=ROWS, *, data=None, **model):
    settings = {"ml_g": LogisticRegression(), "ml_m": 0.5, "ml_s": DEFAULT, "horizon": 1.0, "truth": TRUTH}
    return job(frame, None, data={"event_col": "status"} | (data or {}), **settings | model)


def coded(status, **levels):
    return trial(ROWS.assign(status=status), data=levels)


def no_event_col(**model):
    return trial(ROWS.drop(columns="status"), data={"event_col": None}, truth=None, **{"horizon": DEFAULT} | model)


def tuned(model):
    model.tune({"ml_g": {"C": [0.1, 1]}, "ml_m": None})


good = trial()
three = STATUS.mask((STATUS == 1) & (ROWS["y"] > 1), 2)
days = ROWS.assign(y=pd.to_timedelta(ROWS["y"], unit="D"))
recent = followed(np.where(RECENT, np.minimum(LEFT, 0.4), LEFT))
thinned = followed(np.where(np.arange(N) < 24, 2, rng.uniform(0, 1, N)))
heavy = followed(LEFT / 3.5 + 0.6 * (np.arange(N) % 4 == 0))
rare = followed(LEFT, np.where(D, 40 * TIME, TIME))
cases_first = ROWS[(STATUS == 1) | (ROWS.index % 3 == 0)].assign(
    w=np.where(STATUS == 1, 1, 3)[(STATUS == 1) | (ROWS.index % 3 == 0)]
)
cox = {"ml_g": CoxPHSurvivalAnalysis(), "ml_c": CoxPHSurvivalAnalysis(), "data": {"sample_weights": "w"}}
given = {"external_predictions": external(ml_g0=np.full(N, 0.4), ml_g1=np.full(N, 0.25))}
frozen = FrozenEstimator(LogisticRegression().fit(ROWS[["x", "recent"]], STATUS))

# fmt: off
CASES = [
    ("is negative on {} rows", trial(ROWS.assign(y=ROWS["y"].mask(ROWS.index == 3, -1))), good, trial(ROWS.assign(y=ROWS["y"].mask(ROWS.index == 3)))),
    ("Name the column of the status", trial(data={"y_col": "status", "event_col": "y"}), good),
    ("it is not certain which is the event", coded(STATUS + 1), coded(STATUS + 1, event=2, censored=1)),
    ("Give both event= and censored=", coded(three, event=1), coded(three, event=1, censored=0), coded(three, event=[1, 2], censored=0)),
    ("Give each level one meaning", coded(STATUS, event=1, censored=[0, 1]), coded(STATUS, event=1, censored=[0])),
    ("is not among them. Name one that is", coded(STATUS, event="dead"), coded(STATUS, event=1)),
    ("Name the levels as the column holds them", coded(three, event=1, censored=[0, 22]), coded(three, event=1, censored=[0, 2, 22])),
    ("Name the levels as the column holds them", coded(STATUS, event=1, censored=9), coded(STATUS, event=1, censored=0), trial(followed(np.inf).assign(status=np.where(TIME > 1, 2, 1)), data={"event": 1, "censored": []})),
    ("Name the levels as the column holds them", coded(STATUS + 1, event=1, censored=0), coded(STATUS + 1, event=2, censored=1)),
    ("Fill in their status", coded(STATUS.where(STATUS == 1)), good, trial(ROWS.assign(**ROWS[["y", "status"]][10:]))),
    ("or name that value in censored=", coded(STATUS.map({1: "dead", 0: "Unknown"}), event="dead"),
     coded(STATUS.map({1: "dead", 0: "Unknown"}), event="dead", censored="Unknown")),
    ("Give each its last time of follow-up", trial(ROWS.assign(y=ROWS["y"].where(STATUS == 1))), good),
    ("name levels of event_col, which is not set", trial(data={"event_col": None, "event": 1}), coded(STATUS, event=1)),
    ("Drop proxy_cols, and leave those columns out", trial(ROWS.assign(z=TIME), data={"proxy_cols": "z"}), trial(ROWS.assign(z=TIME), data={"x_cols": ["x"]})),
    ("must be in the form of the follow-up times", trial(days), trial(days, horizon=pd.Timedelta(days=1))),
    ("must be in the form of the follow-up times", trial(horizon=pd.Timedelta(days=1)), good),
    ("Unknown measure={}. Use 'risk'", trial(measure="hazard ratio"), good, trial(measure="rmst", truth=None)),
    ("is for a time-to-event outcome, and the data has no event_col", no_event_col(horizon=1.0), good, no_event_col(ml_g=LinearRegression())),
    ("models a time to event, and the data has no event_col", no_event_col(ml_g=CoxPHSurvivalAnalysis()), trial(ml_g=CoxPHSurvivalAnalysis())),
    ("A time-to-event outcome needs a horizon", trial(horizon=DEFAULT), good),
    ("is no time after the start", trial(horizon=0), good),
    ("No labeled row has the event by horizon", trial(horizon=1e-6), good),
    ("is beyond the follow-up of the", trial(horizon=2.01), trial(horizon=2, truth=None)),
    ("cannot model a hazard", trial(ml_c=LinearRegression()), trial(ml_c="auto"), trial(ml_c=LogisticRegression()), trial(ml_c=CoxPHSurvivalAnalysis())),
    ("cannot be pretrained with event_col", trial(ml_g=frozen), good, trial(ROWS.assign(score=frozen.predict_proba(ROWS[["x", "recent"]])[:, 1]))),
    ("with event_col those may be censored", trial(ml_tau=type("Effect", (), {"effect": None})()), good),
    ("Pass it inside a GridSearchCV", trial(then=tuned), trial(ml_g=GridSearchCV(LogisticRegression(), {"C": [0.1, 1]}, scoring="neg_log_loss", cv=2))),
    ("curves() is for a time-to-event outcome", no_event_col(ml_g=LinearRegression(), then=lambda model: model.curves()), trial(then=lambda model: model.curves())),
    ("external_predictions for ml_g are for the horizon alone", trial(fit=given, then=lambda model: model.curves()), trial(then=lambda model: model.curves())),
    ("times must lie from 0 to the horizon", trial(then=lambda model: model.curves(1.5)), trial(then=lambda model: model.curves(1)), trial(horizon=1.5, truth=None, then=lambda model: model.curves(1.5))),
    ("Use inference='auto' and a named score", trial(rare, measure="rmst", inference="normal", truth=None), trial(rare, measure="rmst", truth=None)),
    ("Lower the horizon, or narrow the target", trial(recent), trial(recent, horizon=0.4, truth=None), trial(recent[recent["recent"] == 0])),
    ("Lower the horizon.", trial(thinned), trial(thinned, horizon=0.6, truth=None)),
    ("Use ml_c='auto', or a learner that overfits less", trial(heavy, ml_c=DecisionTreeClassifier()), trial(heavy, ml_c="auto"), trial(heavy, ml_c=LogisticRegression())),
    ("Use 'auto' for one of them", trial(cases_first, **cox), trial(cases_first, **cox | {"ml_c": "auto"}), trial(cases_first, **cox | {"ml_g": "auto"})),
]
# fmt: on


@each_of(CASES)
def test_the_remedy_works(case):
    follow(*case)
