"""The remedies of the messages about blocks, the linear analysis and sparse categories."""

import numpy as np
import pandas as pd
from remedies import DEFAULT, each_of, follow, job
from scipy.special import expit

from semidml import DoubleMLSemiAPOS, Known

RNG = np.random.default_rng(0)
ROW = np.arange(600)
TRIAL = pd.DataFrame({"x": RNG.normal(size=600), "site": ROW // 100, "d": ROW % 2})
TRIAL["y"] = TRIAL["x"] + TRIAL["site"] + 2 * TRIAL["d"] + RNG.normal(size=600)


def trial(rows=TRIAL, data=None, **options):
    data = {"x_cols": ["x"], "block_cols": "site"} | (data or {})
    return job(rows, None, data=data, **{"ml_m": 0.5} | options)


def with_arms(d):
    return TRIAL.assign(d=d, y=TRIAL["y"] + 2 * (d - TRIAL["d"]))


good = trial()
shares = np.where(TRIAL["site"] < 3, 0.25, 0.75)
uneven = with_arms(1 * (4 * shares > ROW % 4))
by_ward = with_arms(ROW // 10 % 2).assign(ward=ROW // 10)
validated = TRIAL.assign(d=TRIAL["d"].where(ROW % 10 < 6))
wide = TRIAL.assign(ward=(ROW // 2).astype(str).astype(object) + " ward")
separated = TRIAL.assign(y=1.0 * (TRIAL["x"] + TRIAL["site"] > 2))
times = TRIAL.assign(y=np.exp(TRIAL["y"] / 4), status=1)
survival = {"data": {"event_col": "status"}, "horizon": 3.0, "truth": None}


def with_others(**options):
    rows = uneven.assign(p=shares)
    return job(rows, rows[["x", "p"]], data={"x_cols": ["x"], "block_cols": "site"}, **options)


DOCTOR, NURSE = RNG.integers(150, size=(2, 600))
SKILL, CARE = RNG.normal(size=(2, 150))


def patients(pull, doctor=DOCTOR):
    d = 1 * (np.random.default_rng(1).random(600) < expit(pull))
    rows = TRIAL.assign(d=d, y=TRIAL["y"] - TRIAL["site"] + 2 * (d - TRIAL["d"]) + np.tanh(pull / 2) * 3)
    return rows.assign(
        doctor=[f"d{each}" for each in doctor], nurse=[f"n{each}" for each in NURSE], skill=SKILL[doctor]
    )


def observed(rows, covariates, data=None, **options):
    defaults = {"ml_g": "auto", "ml_m": "auto", "n_rep": 1}
    return job(rows, None, data={"x_cols": ["x", *covariates]} | (data or {}), **defaults | options)


by_doctor = patients(SKILL[DOCTOR])
by_both = patients(SKILL[DOCTOR] + CARE[NURSE]).assign(care=CARE[NURSE])
whole_doctors = patients(50 * np.sign(SKILL[DOCTOR])).eval("y = y + 2 * skill")

CASES = [
    ("Give each the block within which it was randomized", trial(TRIAL.assign(site=TRIAL["site"].mask(ROW < 3))), good),
    ("Check block_cols", trial(data={"block_cols": "centre"}), good),
    ("which were not fixed before treatment", trial(data={"block_cols": "d"}), good),
    ("says that treatment was randomized, but there is one arm", trial(TRIAL.assign(d=1, y=TRIAL["y"].mask(ROW < 50)), kind=DoubleMLSemiAPOS, ml_m=DEFAULT),
     trial(TRIAL.assign(d=1, y=TRIAL["y"].mask(ROW % 9 == 0)), {"block_cols": None}, kind=DoubleMLSemiAPOS, ml_m=DEFAULT, truth=None)),
    ("do not show each arm's share. Give the probability", trial(validated, {"subsample_cols": "d"}, ml_m="auto"), trial(validated, {"subsample_cols": "d"})),
    ("If whole groups were randomized, name them in cluster_cols", trial(by_ward, {"block_cols": "ward"}, ml_m="auto"),
     trial(by_ward, {"cluster_cols": "ward"}, ml_m="auto")),
    ("Give each row its own block's probability", trial(uneven), trial(uneven, ml_m=Known(shares)), trial(uneven, ml_m=DEFAULT)),
    ("on the unlabeled rows too. Give it as ml_m", with_others(score="ATT", ml_m="auto"), with_others(score="ATT", ml_m=Known("p")), with_others(ml_m="auto")),
    ("name them in block_cols instead", trial(data={"block_cols": None, "strata_cols": "site"}), good),
    ("Pass ml_g='linear'", trial(ml_g={0: "linear", 1: "auto"}), trial(ml_g="linear")),
    ("cannot give ml_g='linear' its standard error", trial(data={"block_cols": None}, ml_g="linear", score=lambda **_: None),
     trial(data={"block_cols": None}, ml_g="linear")),
    ("Use ml_g='auto', or a Cox model", trial(times, ml_g="linear", **survival), trial(times, ml_g="auto", n_rep=1, **survival)),
    ("outcomes. Name fewer covariates in x_cols", trial(wide, {"x_cols": ["x", "ward"]}, ml_g="linear"), trial(wide, ml_g="linear")),
    ("Name fewer covariates in x_cols, or use ml_g='auto'", trial(separated, {"x_cols": ["x", "site"]}, ml_g="linear"), trial(separated, ml_g="linear", truth=0)),
    ("with the default refine, compare the arms within its levels", observed(by_doctor, ["doctor"], refine=None), observed(by_doctor, ["doctor"])),
    ("Add covariates that describe them", observed(by_both, ["doctor", "nurse"]), observed(by_both, ["doctor", "care", "skill"])),
    ("from x_cols to cluster_cols, and adjust", observed(whole_doctors, ["doctor"]), observed(whole_doctors, [], {"cluster_cols": "doctor"}, truth=None)),
]  # fmt: skip


@each_of(CASES)
def test_remedy(case):
    follow(*case)
