"""The remedies for margins, surveys and the overlap rule."""

import warnings

import numpy as np
from remedies import CENSUS, DEFAULT, LINEAR, ROW, STUDY, X, each_of, file, follow, job

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM, Margins, OverlapWarning

ROWS = STUDY.assign(male=ROW % 2, stage=np.array(["I", "II", "III"])[ROW % 3])
SURVEY = STUDY.assign(stratum=ROW % 15, psu=ROW // 15 % 2)
TARGET = CENSUS.assign(stratum=CENSUS.index % 15, psu=CENSUS.index // 15 % 2)
LONELY = SURVEY[(SURVEY["stratum"] > 0) | (SURVEY["psu"] == 0)]
DESIGN = {"cluster_cols": "psu", "strata_cols": "stratum"}
YOUNG = STUDY[STUDY["age"] < 0.3]


def matched(values={"age": 0.0}, rows=ROWS, n=100, medians=None, **options):  # noqa: B006
    return job(rows, lambda: Margins(values, n, medians), **options)


def survey(rows=SURVEY, unlabeled=None, **data):
    return job(rows, unlabeled, data=DESIGN | data)


def rule(census):
    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OverlapWarning)
            job(YOUNG, census, then=lambda model: model.overlap_rule())()

    return run


NO_SAMPLING_SCORE = LINEAR | {"ml_s": None}


def less(age):
    other = DoubleMLSemiIRM(DoubleMLSemiData(ROWS, "y", "d", unlabeled=Margins({"age": age}, 100)), **NO_SAMPLING_SCORE)
    return matched(then=lambda model: model.framework - other.fit().framework)


def less_itself(order, **types):
    other = DoubleMLSemiIRM(DoubleMLSemiData(ROWS.iloc[order].astype(types), "y", "d"), **NO_SAMPLING_SCORE)
    return job(ROWS, None, then=lambda model: model.framework - other.fit().framework)


good = matched()
gaps = ROWS.assign(age=ROWS["age"].mask(ROW < 5))
untreated = ROWS.assign(d=ROWS["d"].mask(ROW < 5), y=ROWS["y"].mask(ROW < 5))
shares = {"I": 0.2, "II": 0.3, "III": 0.5}
CASES = [
    ("reweight the study because it is not", matched(same_population=True), good, job(same_population=True, ml_s=None)),
    ("Leave it out.", matched(ml_s="kl"), good),
    ("Margins is empty. Give the margin", matched({}), good),
    ("Give 2 or more, or None if exact", matched(n=0.3), good, matched(n=None)),
    ("Give a dict by covariate", matched([0.0]), good),
    ("The margin of {} holds {}. Give a finite number", matched({"male": "49%"}), matched({"male": 0.49})),
    ("Give one above 0, or the mean alone", matched({"age": (0, -1)}), matched({"age": (0, 1)}), good),
    ("The shares of {} add up to {}, as percentages do", matched({"stage": {"I": 20, "II": 30, "III": 50}}), matched({"stage": shares})),
    ("Give every level its proportion", matched({"stage": {"I": 0.2, "II": 0.3}}), matched({"stage": shares})),
    ("Check its spelling, or add it to x_cols", matched({"Age": 0.0}), good),
    ("Check its spelling, or add it to x_cols", matched({"male": 0.5}, data={"x_cols": X}), matched({"male": 0.5}, data={"x_cols": [*X, "male"]})),
    ("impute them, or drop those rows", matched(rows=gaps), matched(rows=gaps.fillna(0)), matched(rows=gaps.dropna())),
    ("Give a dict of shares by level", matched({"stage": 0.3}), matched({"stage": shares})),
    ("If a percentage, divide it by 100", matched({"male": 49}), matched({"male": 0.49})),
    ("Check that both are coded alike, in the same unit", matched({}, medians={"age": 50}), matched({}, medians={"age": 0})),
    ("Check its spelling, or merge it with a level", matched({"stage": {"I": 0.5, "IV": 0.5}}), matched({"stage": {"I": 0.5, "III": 0.5}})),
    ("Check them, or match fewer", matched({"age": (0, 9)}), good),
    ("rule out every outcome of the {} arm. Check them, or match fewer", matched({"age": 0.0, "male": 1}, ROWS.assign(male=ROWS["d"])), matched(rows=ROWS)),
    ("Match fewer margins: only those", matched({"age": 0.0, "score": (2.0, 0.4)}), good),
    ("Drop design and unlabeled_weights", matched(data={"design": "one-sample"}), good),
    ("are of no use. Drop those rows", matched(rows=untreated), matched(rows=untreated.dropna())),
    ("so beta is 0 and not {}. Drop beta", matched(beta=0.5), matched(beta=DEFAULT)),
    ("Drop it; with n=None", matched(finite_population=True), matched(n=None)),
    ("and Margins has none. Read diagnostics().margins", matched(then=lambda model: model.overlap_rule()), good),
    ("For a single arm's mean use DoubleMLSemiAPOS", matched(rows=ROWS[ROWS["d"] == 1]), matched(rows=ROWS[ROWS["d"] == 1], kind=DoubleMLSemiAPOS)),
    ("Give only the first stage's", survey(SURVEY.assign(home=ROW // 2), cluster_cols=["psu", "home"]), survey()),
    ("Give each its stratum", survey(SURVEY.assign(psu=SURVEY["psu"].mask(ROW == 3))), survey()),
    ("Give each its stratum", survey(STUDY, TARGET, design="one-sample"), survey(SURVEY, TARGET, design="one-sample"), survey(STUDY, TARGET)),
    ("Or merge each with a similar stratum", survey(LONELY), survey(LONELY, single_unit="centered"), survey(LONELY, single_unit="certainty"), survey(LONELY.assign(stratum=LONELY["stratum"].clip(1), psu=LONELY["psu"].mask(LONELY["stratum"] == 0, 2)))),
    ("single_unit is not used", survey(single_unit="centered", strata_cols=None), survey(single_unit="centered"), survey(strata_cols=None)),
    ("Unknown single_unit={}. Use one of", survey(single_unit="adjust"), survey(single_unit="centered")),
    ("which have another part. Give each one role", survey(strata_cols="psu"), survey()),
    ("Rename that column if it is the same", survey(SURVEY.rename(columns={"psu": "PSU_id"}), TARGET, x_cols=X), survey(SURVEY, TARGET), survey(SURVEY.drop(columns="psu"), TARGET)),
    ("Rename that column if it is the same", survey(SURVEY, TARGET.rename(columns=str.upper).assign(**CENSUS)), survey(SURVEY, TARGET)),
    ("If their ids start anew in each of a survey's strata, give strata_cols", job(SURVEY, None, data={"cluster_cols": "psu"}, n_folds=5), job(SURVEY, None, data=DESIGN, n_folds=5)),
    ("Drop strata_cols, and give the units ids", survey(SURVEY.assign(stratum=ROW % 30, psu=1), single_unit="certainty"), survey(SURVEY.assign(psu=ROW % 30), strata_cols=None)),
    ("Wrap it as Margins(values)", job(ROWS, {"age": 0.0}), good, job(STUDY, CENSUS)),
    ("Give the mean alone, or a dict if these are shares", matched({"male": [0.3, 0.7]}), matched({"male": 0.7}), matched({"male": {0: 0.3, 1: 0.7}})),
    ("Put the rows in one order", less_itself(ROW[::-1]), less_itself(ROW)),
    ("Put the rows in one order", less_itself(ROW[::-1], male=float), less_itself(ROW, male=float)),
    ("Give both the same margins", less(0.1), less(0.0)),
    ("Give cluster_cols, or drop strata_cols", survey(STUDY, file(TARGET.to_csv()), cluster_cols=None), survey(STUDY, file(TARGET.to_csv())), job(STUDY, file(TARGET.to_csv()))),
    ("Give those columns plain text as names", rule(CENSUS.astype(str)), rule(CENSUS)),
]  # fmt: skip


@each_of(CASES)
def test_remedy(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(*case)
