"""The remedies of the warnings that a fit gives. Each mended fit must also find the truth."""

import numpy as np
import pandas as pd
from helpers import external, study_and_census
from remedies import CENSUS, DEFAULT, ROW, STUDY, X, each_of, follow, job
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

from semidml import Known

RNG = np.random.default_rng(1)
BIG, BIG_CENSUS = study_and_census(1, 1500, 1500)
DRAW = RNG.random(1500)
E = expit(0.8 * STUDY["age"]).to_numpy()
NAMED = {"x_cols": X}
DEFAULTS = {"ml_g": "auto", "ml_m": "auto", "ml_s": DEFAULT}


def one(frame=STUDY, **options):
    return job(frame, None, **options)


def with_treatment(d, rows=BIG):
    """Give the same people another treatment."""
    return rows.assign(y=rows["y"] + (d - rows["d"]) * (2 + rows["age"]), d=1.0 * d)


def changed(name, value, frame=STUDY, rows=ROW == 7):
    return frame.assign(**{name: frame[name].mask(rows, value)})


def with_weight(weight):
    return {"unlabeled_weights": np.append(weight, np.ones(499))}


def pretrained(rows):
    return FrozenEstimator(LinearRegression().fit(rows[X], rows["y"]))


trial = with_treatment(DRAW < 0.5)
young = trial[trial["age"] < 0.3]
never = with_treatment((DRAW < 0.5) & (BIG["age"] + BIG["score"] > -0.7))
unreached = trial.assign(y=trial["y"].mask((trial["age"] > 0.5) & (trial["d"] == 1)))
followed_up = trial.assign(y=trial["y"].mask((trial["age"] > 0.5) & (trial["d"] == 1) & (BIG.index % 2 == 0)))
flagged = trial.assign(z=1.0 * (trial["y"] + RNG.normal(size=1500) > 1))
is_case = BIG["y"] > 2
cohort = BIG.assign(s=np.where(is_case, 0.9, 0.3))
cohort = cohort.assign(d=cohort["d"].where(RNG.random(1500) < cohort["s"]))
later = trial.assign(later=trial["y"] + RNG.normal(size=1500))
older = BIG_CENSUS + np.array([0.5, 0, 0])
whole_years = BIG_CENSUS.assign(age=(2 * BIG_CENSUS["age"]).round() / 2)
forest = {"ml_s": RandomForestClassifier(20, min_samples_leaf=100)}
oversampled = {"sample_weights": 1 + 4 * BIG["d"].to_numpy()}
villages = STUDY.assign(village=ROW // 4)
CLUSTERED = {"cluster_cols": "village"}
stiff = {"ml_g": DummyRegressor(), "ml_m": DummyClassifier()}
by_arm = {arm: pretrained(BIG[BIG["d"] == arm]) for arm in (0, 1)}
wrong_outcomes = {"external_predictions": external(ml_g1=np.zeros(1500))}


def judged(n_outcomes):
    row = np.arange(12_000)
    judge = 1.0 * (row % 7 > 1)
    y = np.where(row % 101 == 3, 1 - judge, judge)
    rows = pd.DataFrame({"y": np.where(row < n_outcomes, y, np.nan), "d": row % 2, "x": row % 5, "z": judge})
    return job(rows, None, data={"proxy_cols": "z"}, ml_m=0.5, ml_r=n_outcomes / 12_000, truth=0)


# fmt: off
CASES = [
    ("Collect more outcomes", judged(100), judged(3000)),
    ("Narrow the target by a rule", job(young, BIG_CENSUS, ml_m=0.5),
     job(young, BIG_CENSUS.query("age < 0.3"), ml_m=0.5, truth=1.38)),
    ("is coded alike on labeled", job(STUDY, CENSUS * [12, 1, 1]), job()),
    ("Or estimate the effect on the treated", one(never, **DEFAULTS), one(never, score="ATT", truth=2.36, **DEFAULTS),
     one(never.query("age + score > -0.7"), truth=2.36, **DEFAULTS)),
    ("Collect some of the outcomes", one(unreached, ml_m=0.5), one(followed_up, ml_m=0.5),
     one(unreached.query("age <= 0.5"), ml_m=0.5, truth=1.49)),
    ("Collect some of the outcomes", one(flagged.assign(y=flagged["y"].where(flagged["z"] == 1)), data={"proxy_cols": "z"}),
     one(flagged.assign(y=flagged["y"].where((flagged["z"] == 1) | (BIG.index % 4 == 0))), data={"proxy_cols": "z"})),
    ("If a covariate encodes the treatment", one(STUDY.assign(dose=9 * STUDY["d"])),
     one(STUDY.assign(dose=9 * STUDY["d"]), data=NAMED)),
    ("give calibrated probabilities", one(fit={"external_predictions": external(ml_m=E / 2)}),
     one(fit={"external_predictions": external(ml_m=E)}),
     one(fit={"external_predictions": external(ml_m=E / 2)}, refine="balance")),
    ("Label rows in more clusters", one(STUDY.assign(village=np.where(ROW % 10, 0, ROW)), data=CLUSTERED), one(villages, data=CLUSTERED)),
    ("Check their survey weights", job(data=with_weight(1e4)), job(data=with_weight(1.5))),
    ("If they are codes", one(changed("y", -999, rows=ROW % 40 == 0)), one(changed("y", np.nan, rows=ROW % 40 == 0))),
    ("Check that value.", one(changed("income", 500)), one()),
    ("for a long tail", one(changed("y", 400)), one(), one(changed("y", 400).clip(upper=10))),
    ("Check its rows", one(changed("y", 200, villages, (ROW // 4 == 3) & (STUDY["d"] == STUDY["d"][12])), data=CLUSTERED),
     one(villages, data=CLUSTERED)),
    ("Check y_col", one(STUDY.assign(year=2020), data={"y_col": "year"} | NAMED), one(STUDY.assign(year=2020), data=NAMED)),
    ("Check that row's covariates", job(STUDY, changed("age", 24, CENSUS[:25], np.arange(25) == 0)), job(STUDY, CENSUS[:25])),
    ("Leave any such covariate out", one(STUDY.assign(cents=100 * STUDY["y"])),
     one(STUDY.assign(cents=100 * STUDY["y"]), data=NAMED)),
    ("Record it in the coarser way", job(BIG, whole_years, **forest),
     job(BIG.assign(age=(2 * BIG["age"]).round() / 2), whole_years, **forest)),
    ("Drop that statement", job(BIG, older, same_population=True, ml_s=DEFAULT), job(BIG, older, ml_s=DEFAULT, truth=2.5)),
    ("Set beta=0.0 for", job(BIG, older, beta=DEFAULT), job(BIG, older, truth=2.5), job(BIG, older, beta=1.0)),
    ("as ml_s=Known(column)", one(cohort, data=NAMED), one(cohort, ml_s=Known("s"))),
    ("Check it, or leave it to be learned", one(trial, ml_m=0.3), one(trial, ml_m=0.5), one(trial, ml_m="auto")),
    ("was measured after treatment, leave it out", one(later, ml_m=0.5), one(later, ml_m=0.5, data=NAMED)),
    ("check {}, or leave it to be learned", one(BIG, ml_m=0.5), one(BIG, ml_m="auto")),
    ("Give each arm its own", one(ml_g=pretrained(BIG)), one(ml_g=by_arm)),
    ("Use a classifier that takes sample_weight", one(BIG, data=oversampled, ml_m=LinearDiscriminantAnalysis()),
     one(BIG, data=oversampled, truth=2.23), one(BIG, data=oversampled, ml_m="auto", truth=2.23)),
    ("Leave them out", job(riesz="kl", fit={"external_predictions": external(ml_s=np.full(900, 4 / 9))}), job(riesz="kl")),
    ("Set refine='balance'", one(BIG, ml_g="auto", refine=None, fit=wrong_outcomes, ml_m=DummyClassifier()),
     one(BIG, ml_g="auto", refine="balance", fit=wrong_outcomes, ml_m=DummyClassifier())),
    ("Use ml_g='auto' and ml_m='auto'", one(**stiff), one(**DEFAULTS), one(**stiff, refine="balance")),
]
# fmt: on


@each_of(CASES)
def test_remedy(case):
    follow(*case)
