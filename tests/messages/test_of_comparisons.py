"""The remedies of the messages about external controls, indirect comparisons and the page's protocol."""

import numpy as np
import pandas as pd
import pytest
from hybrid import REGISTER, TRIAL, X, fit, model, patients, timed
from remedies import each_of, follow
from sklearn.linear_model import LogisticRegression

from semidml import DoubleMLSemiAPOS, Margins

pytestmark = pytest.mark.usefixtures("undrawn")
TREATED = TRIAL[TRIAL["d"] == 1]
BINARY, BINARY_REGISTER = (rows.assign(y=1 * (rows["y"] > 1)) for rows in (TRIAL, REGISTER))
TIMES, REGISTER_TIMES = timed(TRIAL, 0.2), timed(REGISTER, 0.2)
ARMS = TRIAL.assign(d=np.where(TRIAL["d"] == 0, "usual", np.resize(["low", "high"], len(TRIAL))))
CLUSTERED = {"cluster_cols": "site"}
SITES = TRIAL.assign(site=np.arange(len(TRIAL)) // 3, region=np.resize(["north", "south"], len(TRIAL)))
APART = patients(600, 1, 0.0, older=-4.0).drop(columns="d")


def job(trial=TRIAL, register=REGISTER, data=None, then=None, truth=1, **options):
    def run():
        found = fit(trial, register, data, **{"ml_g": "auto" if "status" in trial else "linear"} | options)
        if then is not None:
            then(found)
        return found.result, truth

    return run


def built(*arguments, **options):
    return lambda: model(*arguments, horizon=1.0, **options)


def ask(method, *arguments, rows=BINARY, **options):
    settings = {"horizon": 1.0} if "status" in rows else {"kind": DoubleMLSemiAPOS, "ml_m": "auto"}
    data = {"unlabeled": Margins({"age": 0.2}, 200)}
    return job(rows, None, data, lambda found: getattr(found, method)(*arguments, **options), None, **settings)


def page(**options):
    return ask("report", "page.html", **options)


def several(register, **options):
    return job(ARMS, register, kind=DoubleMLSemiAPOS, ml_m="auto", borrow="pooled", truth=None, **options)


def matched(values):
    return job(TREATED, None, {"unlabeled": Margins(values, 200)}, kind=DoubleMLSemiAPOS, truth=None)


def own_table(found):
    found.report("page.html", versus=found.versus("difference", 0.1, se=0.1))


def by_region(found):
    found.effects(by="region")


good, pooled = job(), job(borrow="pooled")
compared = ask("versus", "mean", 0.4, n=200)
in_days = TIMES.assign(y=pd.to_timedelta(TIMES["y"].clip(upper=99), unit="D"))
NAMED = {"event": 1, "censored": 0}
ONE_ARM = BINARY[BINARY["d"] == 1]

CASES = [
    ("Give them the trial's outcome, under the same names", job(register=REGISTER.rename(columns={"y": "Y"})), good),
    ("add a column of NaN", job(register=REGISTER.drop(columns="score")), job(register=REGISTER.assign(score=np.nan))),
    ("Add some, or leave them out", job(register=REGISTER[:5]), good, job(register=None)),
    ("every covariate is missing on every row", job(register=REGISTER.assign(**dict.fromkeys(X, np.nan))), good),
    ("and the trial has {}. Code it alike", job(register=REGISTER.replace({"f": "woman", "m": "man"})), good),
    ("in the trial, and {} in {}. Code it alike", job(BINARY, BINARY_REGISTER.eval("y = y + 1")), job(BINARY, BINARY_REGISTER, truth=None)),
    ("Give both in the same form", built(in_days, REGISTER_TIMES), built(TIMES, REGISTER_TIMES)),
    ("If that is wrong, code it alike", built(TIMES, REGISTER_TIMES.eval("status = status + 1"), NAMED), built(TIMES, REGISTER_TIMES, NAMED)),
    ("so nobody was treated", job(TRIAL[TRIAL["d"] == 0]), good),
    ("must hold controls alone", job(register=patients(300, 1)), job(register=patients(300, 1).query("d == 0"))),
    ("code it alike or drop the column", job(register=REGISTER.assign(d=2)), job(register=REGISTER.assign(d=0)), good),
    ("give both on one scale", job(TREATED, REGISTER.eval("y = 10 * y")), job(TREATED)),
    ("Give them the column and add it to x_cols", job(SITES, borrow="pooled", then=by_region), job(SITES, then=by_region)),
    ("Check the three figures against their source", ask("versus", "ratio", 0.8, interval=(0.79, 3)), ask("versus", "ratio", 0.8, interval=(0.6, 1.07))),
    ("Give interval, or any n", ask("versus", "mean", 0, se=0.1), ask("versus", "mean", 0.4, se=0.1)),
    ("the external controls join. Give them a column", several(REGISTER), several(REGISTER.assign(d="usual"))),
    ("Name both in treatment_levels", several(REGISTER.assign(d="usual"), treatment_levels=["low", "high"]),
     several(REGISTER.assign(d="usual"), treatment_levels=["usual", "high"])),
    ("give each an id of its own", job(SITES, data=CLUSTERED, borrow="pooled"),
     job(SITES, REGISTER.assign(site=[f"register {row}" for row in REGISTER.index]), CLUSTERED, borrow="pooled")),
    ("so like controls cannot be found", job(register=REGISTER.assign(score=np.nan), borrow="pooled"),
     job(register=REGISTER.assign(score=np.nan), data={"x_cols": ["age", "sex"]}, borrow="pooled")),
    ("cannot be pooled in a fit with {}", job(borrow="pooled", score="ATT"), pooled, job(score="ATT")),
    ("cannot be pooled in a fit with weights", job(borrow="pooled", weights=np.ones(150)), pooled),
    ("Unknown borrow=", job(borrow="pool"), good, pooled),
    ("is for external controls, and the data has none", job(register=None, borrow="pooled"), pooled, job(register=None)),
    ("borrowing() needs external controls", job(register=None, then=lambda found: found.borrowing()), job(then=lambda found: found.borrowing())),
    ("Fit the trial without them", job(borrow="pooled", then=lambda found: found.plan()), job(register=None, then=lambda found: found.plan())),
    ("borrow='safe' is valid whatever the drift", job(register=REGISTER.eval("y = y + 1"), borrow="pooled"), job(register=REGISTER.eval("y = y + 1"))),
    ("ml_m and ml_s both model who is in the trial", job(TREATED, ml_m=LogisticRegression(), ml_s=LogisticRegression()),
     job(TREATED, ml_m=LogisticRegression()), job(TREATED, ml_s=LogisticRegression())),
    ("or find more controls like them", job(TREATED, APART), job(TREATED, pd.concat([APART, REGISTER]))),
    ("Use among={}", job(borrow="pooled", then=lambda found: found.tipping_point(among="lost")),
     job(borrow="pooled", then=lambda found: found.tipping_point(among="external"))),
    ("Make the control the reference", several(REGISTER.assign(d="usual"), then=lambda found: found.tipping_point(arm="low", reference="high")),
     several(REGISTER.assign(d="usual"), then=lambda found: found.tipping_point(arm="low", reference="usual"))),
    ("Use sensitivity_analysis()", ask("e_values", rows=TRIAL), ask("sensitivity_analysis", rows=TRIAL)),
    ("Give one of interval, se and n", ask("versus", "mean", 0.4), compared),
    ("Give interval or se", ask("versus", "mean", 0.4, n=200, rows=TIMES), ask("versus", "risk", 0.4, interval=(0.3, 0.5), rows=TIMES)),
    ("Give the two limits", ask("versus", "mean", 0.4, interval=0.1), ask("versus", "mean", 0.4, interval=(0.3, 0.5))),
    ("Check both, and their order", ask("versus", "mean", 0.4, interval=(0.5, 0.3)), ask("versus", "mean", 0.4, interval=(0.3, 0.5))),
    ("and not in percent", ask("versus", "mean", 40, n=200), compared),
    ("so there is no reference", ask("versus", "mean", 0.4, n=200, reference=0), compared),
    ("needs an arm that both studies share", ask("versus", "ratio", 0.8, se=0.1, rows=ONE_ARM), ask("versus", "mean", 0.4, n=200, rows=ONE_ARM)),
    ("which this outcome has no line for", ask("versus", "odds ratio", 2, se=0.1, rows=TRIAL), ask("versus", "difference", 2, se=0.1, rows=TRIAL)),
    ("this fit has no hazard ratio", ask("versus", "ratio", 0.8, se=0.1, rows=TIMES), ask("versus", "risk ratio", 0.8, se=0.1, rows=TIMES)),
    ("Compare a difference", ask("versus", "ratio", 0.8, se=0.1, rows=TRIAL.eval("y = y - 9")), ask("versus", "difference", 0.8, se=0.1, rows=TRIAL)),
    ("Check them.", matched({"age": (0, 9)}), matched({"age": (0, 1)})),
    ("must stay matched. Report that", matched({"age": (1.7, 0.3)}), matched({"age": (0.3, 0.9)})),
    ("Pass all that this model's versus() returns", page(versus=pd.DataFrame()), job(BINARY, None, then=own_table, truth=None)),
    ("margin is for a contrast of two arms", page(margin=0.1, rows=ONE_ARM), page(rows=ONE_ARM)),
    ("Give the worst difference that is still acceptable", page(margin=10), page(margin=-0.1)),
    ("Give it as a difference", page(margin={"ratio": 0.8}, rows=TRIAL.eval("y = y - 9")), page(margin=-0.1, rows=TRIAL)),
    ("Give a dict with one text each", page(estimand={"people": "adults"}), page(estimand={"population": "adults"})),
]  # fmt: skip


@each_of(CASES)
def test_remedy(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(*case)
