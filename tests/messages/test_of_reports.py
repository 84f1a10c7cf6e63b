"""The remedies for what is asked of a fitted model, and for the EconML estimator."""

import numpy as np
import pandas as pd
from helpers import external
from matplotlib import pyplot
from remedies import CENSUS, ROW, STUDY, X, each_of, follow, job
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold, KFold
from sklearn.preprocessing import PolynomialFeatures

from semidml.econml import SemiSupervisedDRLearner
from semidml.report import plot_effects, plot_plan

ALL = pd.concat([STUDY, CENSUS], ignore_index=True)
OLD = ALL["age"] > 0
GAPPY = STUDY.assign(y=STUDY["y"].mask(ROW % 2 == 0))
PROXIED = GAPPY.assign(z=STUDY["y"] + np.sin(ROW))
VILLAGES = ALL.assign(village=ALL.index // 4)
E = expit(0.8 * ALL["age"]).to_numpy()


def ask(method, *arguments, of=None, **keywords):
    """Return a job that calls a method of the fitted model. ``of`` holds the job's other arguments."""
    return job(**of or {}, then=lambda model: getattr(model, method)(*arguments, **keywords))


def at_new_rows(rows):
    return job(then=lambda model: model.cate("age").confint(rows))


def drawn(plot, report):
    return job(then=lambda model: (plot(report(model)), pyplot.close("all")))


def one(frame, **options):
    return {"frame": frame, "unlabeled": None, **options}


def squared(name):
    return lambda model: model.cate(lambda rows: (rows["age"] ** 2).rename(name)).confint(CENSUS[["age"]])


def drl(*, then=None, y=STUDY["y"], t=STUDY["d"], settings=None, **tables):
    def run():
        models = {"model_regression": LinearRegression(), "model_propensity": LogisticRegression()}
        learner = SemiSupervisedDRLearner(**models | {"beta": 0.0, "random_state": 0, "cv": 2} | (settings or {}))
        learner.fit(y, t, **{"X": STUDY[X], "X_unlabeled": CENSUS} | tables)
        if then is not None:
            then(learner)
        return learner.model_.result, 2

    return run


def sign(rows):
    return rows["age"] > 0


sexes = one(STUDY.assign(sex=ROW % 2), data={"x_cols": X})
groups = {"groups": ROW // 2, "groups_unlabeled": 1000 + np.arange(500)}
named = STUDY["d"].map({0: "control", 1: "drug"})
tail = pd.cut(ALL["age"], [-9, 0, 2.6, 9], labels=False)
basis = ALL[["age"]].assign(one=1.0)
rare = STUDY.assign(y=STUDY["y"] - STUDY["y"][STUDY["d"] == 0].mean() - 0.8)
split = {"X": STUDY[X[:1]], "W": STUDY[X[1:]], "X_unlabeled": CENSUS[X[:1]], "W_unlabeled": CENSUS[X[1:]]}
partial = {"fit": {"external_predictions": external(ml_m=np.where(ALL["d"].isna(), np.nan, E))}}
whole = {"fit": {"external_predictions": external(ml_m=E)}}
lopsided = one(STUDY, fit={"external_predictions": external(ml_m=np.where(STUDY["d"], 0.1, 0.9))})
# The one far row is not in the sample, which shows what the groups are.
register = pd.DataFrame(np.random.default_rng(0).normal(size=(250_000, 3)), columns=X)
large = {"unlabeled": register.assign(score=register["score"].mask(register.index == 1, 21))}

# fmt: off
CASES = [
    ("Name a baseline column", ask("gate", "y", of=sexes), ask("gate", "sex", of=sexes)),
    ("gets only the covariates", ask("gate", lambda rows: rows["sex"], of=sexes),
     ask("gate", lambda rows: rows["sex"], of=sexes | {"data": None})),
    ("fix its cut points", ask("gate", lambda rows: pd.qcut(rows["age"], 2, labels=False)),
     ask("gate", lambda rows: pd.cut(rows["age"], [-9, 0, 9], labels=False))),
    ("Return a column of labels", ask("gate", lambda rows: pd.get_dummies(np.floor(rows["age"].clip(-1, 3.5)))),
     ask("gate", lambda rows: np.floor(rows["age"].clip(-1, 1)))),
    ("has the rare values", ask("gate", lambda rows: rows["score"].clip(lower=0) // 20, of=large),
     ask("gate", lambda rows: rows["score"] > 0, of=large)),
    ("debiased nu2 is not positive", ask("sensitivity_analysis", of=lopsided), ask("sensitivity_analysis", of=whole)),
    ("is missing on some rows", ask("gate", lambda rows: sign(rows).where(rows["age"] < 1)), ask("gate", sign)),
    ("To cross several columns", ask("gate", ALL[["age", "score"]].round()),
     ask("gate", OLD.astype(str) + (ALL["score"] > 0).astype(str))),
    ("Give all {}: those of data", ask("gate", OLD[:400]), job(then=lambda m: m.gate(sign(m._dml_data.data)))),
    ("groups is missing on", ask("gate", OLD.where(ALL.index % 9 > 0)), ask("gate", OLD)),
    ("Merge them with others", ask("gate", tail), ask("gate", tail.clip(upper=1))),
    ("Merge that group with another", ask("cate", pd.get_dummies(tail, dtype=float)), ask("cate", pd.get_dummies(tail.clip(upper=1), dtype=float))),
    ("hold no unlabeled rows", ask("gate", (ALL["y"] > 0).rename("high"), of={"beta": 0.5}), ask("gate", OLD), job(score="ATT")),
    ("Put that group in the basis", ask("gate", OLD, of={"weights": np.ones(900)}), ask("gate", OLD)),
    ("For cluster-robust errors", ask("gate", OLD, cov_type="cluster"),
     ask("gate", OLD, of=one(VILLAGES, data={"cluster_cols": "village"}))),
    ("could hold either", job(then=squared("age")), job(then=squared("age squared"))),
    ("featurizer is not used", drl(X=None, W=STUDY[X], X_unlabeled=None, W_unlabeled=CENSUS, settings={"featurizer": PolynomialFeatures(1)}),
     drl(settings={"featurizer": PolynomialFeatures(1)})),
    ("Invalid basis", job(then=lambda m: m.cate(basis).confint(basis[["age"]])),
     job(then=lambda m: m.cate(basis).confint(basis))),
    ("The basis has missing", ask("cate", ALL[["y"]]), ask("cate", basis)),
    ("The basis is collinear", ask("cate", basis.assign(two=2.0)), ask("cate", basis)),
    ("Use confint()", ask("bootstrap", of=one(VILLAGES, data={"cluster_cols": "village"})),
     ask("confint", of=one(VILLAGES, data={"cluster_cols": "village"}))),
    ("Report the difference", ask("effects", of=one(rare)), ask("confint", of=one(rare))),
    ("drop those columns from data", ask("sensitivity_analysis", of=one(PROXIED, data={"proxy_cols": "z"})),
     ask("sensitivity_analysis", of=one(PROXIED.drop(columns="z")))),
    ("Fill the NaN in", ask("sensitivity_analysis", of=partial), ask("sensitivity_analysis", of=whole)),
    ("does not go with m or l", ask("plan", 500, outcomes=300, of=one(GAPPY)), ask("plan", outcomes=300, of=one(GAPPY)),
     ask("plan", 500, of=one(GAPPY))),
    ("For more rows give m", ask("plan", outcomes=900, of=one(GAPPY)), ask("plan", 900, of=one(GAPPY))),
    ("Plan for more rows with m", ask("plan", outcomes=300, width=0.3, of=one(GAPPY)),
     ask("plan", [1000, 9000], width=0.3, of=one(GAPPY))),
    ("is no number of rows", ask("plan", 0.6), ask("plan", width=0.6)),
    ("l = 0 cannot reach it", ask("plan", l=0, width=0.6), ask("plan", l=500, width=0.6)),
    ("Allow more rows", ask("plan", 400, 500, width=0.2), ask("plan", 40_000, 50_000, width=0.2)),
    ("Ask for at most that many", ask("choose_labels", 501, of=one(ALL)), ask("choose_labels", 500, of=one(ALL))),
    ("Use design='one-sample', in which", ask("choose_labels", 50),
     ask("choose_labels", 50, of={"data": {"design": "one-sample"}})),
    ("X and W are both None", drl(X=None, X_unlabeled=None), drl()),
    ("Give both {} and", drl(**split | {"W_unlabeled": None}), drl(**split)),
    ("Give them the same rows", drl(**split | {"W": STUDY[X[1:]][:9]}), drl(**split)),
    ("with different values. Rename them", drl(**split | {"W": -STUDY[X], "W_unlabeled": -CENSUS}),
     drl(**split | {"W": -STUDY[X[1:]].add_prefix("w"), "W_unlabeled": -CENSUS[X[1:]].add_prefix("w")})),
    ("Give the columns that fit was given", drl(then=lambda m: m.effect(STUDY[X[:1]])), drl(then=lambda m: m.effect(STUDY[X]))),
    ("both sides of a split", drl(settings={"cv": KFold(2, shuffle=True, random_state=0)}, **groups),
     drl(settings={"cv": GroupKFold(2)}, **groups), drl(**groups)),
    ("needs groups. Pass them to fit", drl(settings={"cv": GroupKFold(2)}), drl(settings={"cv": GroupKFold(2)}, **groups)),
    ("has shape {}. Give one column", drl(y=STUDY[["y", "age"]]), drl(y=STUDY[["y"]])),
    ("For the mean use ate()", drl(then=lambda m: m.effect()), drl(then=lambda m: m.ate())),
    ("Give score the same", drl(**split, then=lambda m: m.score(STUDY["y"], STUDY["d"], X=split["X"])),
     drl(**split, then=lambda m: m.score(STUDY["y"], STUDY["d"], X=split["X"], W=split["W"]))),
    ("refit with these rows as X_unlabeled", drl(then=lambda m: m.ate(CENSUS[sign(CENSUS)])),
     drl(X_unlabeled=CENSUS[CENSUS["score"] > 0], then=lambda m: m.ate(CENSUS[CENSUS["score"] > 0]))),
    ("Name its levels as", drl(t=named), drl(t=named, settings={"categories": ["control", "drug"]}),
     drl(t=named, settings={"categories": "auto"})),
    ("Give the columns that were named", at_new_rows(CENSUS[["score"]]), at_new_rows(CENSUS[["age"]])),
    ("cost_unlabeled has no part", ask("plan", outcomes=300, cost_unlabeled=0.1, of=one(GAPPY)), ask("plan", outcomes=300, of=one(GAPPY)),
     ask("plan", m=300, cost_unlabeled=0.1, of=one(GAPPY))),
    ("cannot be drawn", drawn(plot_plan, lambda model: model.plan().table), drawn(plot_plan, lambda model: model.plan()), drawn(plot_plan, lambda model: model)),
    ("Keep 'coef' and both", drawn(plot_effects, lambda model: model.summary[["coef"]]), drawn(plot_effects, lambda model: model.summary)),
]
# fmt: on


@each_of(CASES)
def test_remedy(case):
    follow(*case)
