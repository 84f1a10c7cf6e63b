"""Complex surveys: standard errors against R's survey package, and the default fit's coverage with few units.

The first needs Debian's r-cran-survey, and is skipped without it.
"""

import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from designs import real_data
from scipy.special import expit
from simulation import has_r, options, publish, record, run_r, simulate

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

#: Each of R's surveys, with its strata, units, weights and two covariates.
SURVEYS = {
    "NHANES": ("nhanes", "SDMVSTRA", "SDMVPSU", "WTMEC2YR", "race", "RIAGENDR"),
    "schools, stratified": ("apistrat", "stype", None, "pw", "meals", "ell"),
    "schools, in districts": ("apiclus1", None, "dnum", "pw", "meals", "ell"),
}
#: The survey, whether it is the target of a trial or is itself the study, and the rule for a stratum with one unit.
COMPARED = [
    ("NHANES", "study", None),
    ("NHANES", "target", None),
    ("NHANES", "target", "centered"),
    ("NHANES", "study", "certainty"),
    ("schools, stratified", "study", None),
    ("schools, stratified", "target", None),
    ("schools, in districts", "target", None),
]
#: Parts of those surveys. Rows outside the part get the weight 0, where R takes a ``subset``.
DOMAINS = [
    ("NHANES", "RIAGENDR == 2"),
    ("NHANES", "race == 4"),
    ("NHANES", "SDMVSTRA <= 79"),
    ("NHANES", "SDMVSTRA <= 84 or SDMVPSU == 1"),
    ("schools, stratified", "meals > 50"),
]
LONELY = {None: "fail", "centered": "adjust", "certainty": "certainty"}
STRATA, PER_UNIT, TRIAL = 15, 60, 600
SCENARIOS = ("the study is a survey", "the target is a survey", "the target is clustered alone", "part of a survey")


def svymean(rows, single_unit=None):
    with tempfile.TemporaryDirectory() as folder:
        rows.assign(inside=1 * rows.get("inside", 1)).to_csv(path := Path(folder) / "rows.csv", index=False)
        return np.array(run_r("surveys.R", "mean", path, LONELY[single_unit]).split(), dtype=float)


def against_r(name, part, single_unit=None, domain=None):
    """Draw treatments and outcomes on a real survey. With given predictions, the estimate is a sum of its means."""
    source, stratum, unit, weight, *covariates = SURVEYS[name]
    rows = pd.read_csv(io.StringIO(run_r("surveys.R", "data", source)))
    if single_unit:
        rows = rows[(rows[stratum] > rows[stratum].min() + 1) | (rows[unit] == 1)]
    design = {"stratum": rows.get(stratum, 1), "unit": rows.get(unit, np.arange(len(rows))), "weight": rows[weight]}
    if domain:
        design["inside"] = rows.eval(domain)
        rows = rows.assign(**{weight: rows[weight] * design["inside"]})
    rng = np.random.default_rng(0)
    study = rows if part == "study" else rows[covariates].sample(TRIAL, replace=True, random_state=0)
    x = pd.concat([study, rows][: 1 + (part == "target")])[covariates].to_numpy(float)
    mu0, mu1 = x[:, 0] / x[:, 0].std(), x.sum(axis=1) / x[:, 1].std()
    m = len(study)
    d = rng.integers(2, size=m)
    residual = rng.normal(size=m)
    target = {"sample_weights": weight} if part == "study" else {"unlabeled": rows, "unlabeled_weights": weight}
    data = DoubleMLSemiData(
        study.assign(d=d, y=np.where(d, mu1[:m], mu0[:m]) + residual),
        *("y", "d", covariates),
        **{"cluster_cols": unit, "strata_cols": stratum, "single_unit": single_unit} | target,
    )
    beta = 0.0 if part == "target" else None
    model, corrected = (
        DoubleMLSemiIRM(
            data, ml_m=0.5, beta=beta, same_population=True, refine=None, inference=kind, random_state=0
        ).fit(external_predictions={"d": {"ml_g0": mu0[:, None], "ml_g1": mu1[:, None]}})
        for kind in ("normal", "auto")
    )
    correction = (4 * d - 2) * residual
    if part == "study":
        coef, se, degf = svymean(pd.DataFrame(design | {"value": mu1 - mu0 + correction}), single_unit)
    else:
        own = svymean(pd.DataFrame({"stratum": 1, "unit": range(m), "weight": 1, "value": correction}))
        theirs = svymean(pd.DataFrame(design | {"value": (mu1 - mu0)[m:]}), single_unit)
        coef, se = own[0] + theirs[0], np.hypot(own[1], theirs[1])
    gaps = abs(model.coef[0] / coef - 1), abs(model.se[0] / se - 1)
    assert max(gaps) < 1e-6, (name, part, single_unit, gaps)
    errors = {"R: SE": f"{se:.8f}", "semidml: SE": f"{model.se[0]:.8f}", "relative gap": f"{gaps[1]:.0e}"}
    if not domain:
        return {"survey": name, "as the": part, "single_unit": single_unit or ""} | errors
    freedom = {"R: degf": f"{degf:.0f}", "semidml: df": f"{corrected.result.inference.reps[0].corrected.df.item():.1f}"}
    return {"survey": name, "domain": f"`{domain}`"} | errors | freedom


def draw(name, seed):
    """Sample two neighbourhoods in each of 15 strata. Both follow income, which moves the effect."""
    rng = np.random.default_rng([seed, SCENARIOS.index(name), 24])
    x, outcome = real_data("401k")
    income = np.log(x["inc"]).pipe(lambda values: (values - values.mean()) / values.std()).to_numpy()
    effect = 1 + 1.5 * income
    order = np.argsort(income + np.random.default_rng(0).normal(size=len(x)))
    stratum = np.empty(len(x), dtype=int)
    stratum[order] = np.arange(len(x)) * STRATA // len(x)
    place = pd.Series(income + np.random.default_rng(1).normal(size=len(x))).groupby(stratum).rank(pct=True)
    neighbourhood = np.ceil(6 * place.to_numpy())
    odds = np.where(x["marr"] == 1, 1.0, 2.5)  # the unmarried are oversampled
    parts = []
    for number in range(2 * STRATA):
        h = rng.integers(STRATA) if name == SCENARIOS[2] else number // 2
        own = np.flatnonzero((stratum == h) & (neighbourhood == rng.integers(1, 7)))
        who = rng.choice(own, PER_UNIT, p=odds[own] / odds[own].sum())
        unit = number if name == SCENARIOS[2] else 1 + number % 2
        parts.append(pd.DataFrame({"who": who, "stratum": h, "unit": unit, "weight": odds[own].sum() / odds[who]}))
    survey = pd.concat(parts, ignore_index=True)
    survey = survey.join(x.iloc[survey["who"]].reset_index(drop=True))
    options = {"x_cols": list(x), "cluster_cols": "unit", "strata_cols": None if name == SCENARIOS[2] else "stratum"}
    in_domain = (income > np.quantile(income, 2 / 3)) | (
        name != SCENARIOS[3]
    )  # the richest third; many units have none
    if name in (SCENARIOS[0], SCENARIOS[3]):
        who, settings = survey["who"], {}
        study = survey.assign(weight=survey["weight"] * in_domain[who])
        treated = expit(0.5 * income[who])
        options["sample_weights"] = "weight"
    else:
        who = rng.choice(len(x), TRIAL, p=expit(-0.5 * income) / expit(-0.5 * income).sum())
        study, treated, settings = x.iloc[who], 0.5, {"ml_m": 0.5, "beta": 0.0}
        options |= {"unlabeled": survey, "unlabeled_weights": "weight"}
    d = 1 * (rng.random(len(who)) < treated)
    data = DoubleMLSemiData(
        study.assign(d=d, y=outcome.to_numpy()[who] / outcome.std() + d * effect[who]), "y", "d", **options
    )
    result = DoubleMLSemiIRM(data, **settings, random_state=seed).fit().result
    return [
        record(effect[in_domain].mean(), result.effect, result.se, *result.interval(0.95), warns=bool(result.warnings))
    ]


def cell(runs):
    spread = runs["error"].std()
    return {
        "bias over SD": runs["error"].mean() / spread,
        "SE over SD": runs["se"].mean() / spread,
        "coverage": runs["covers"].mean(),
        "warns": runs["warns"].mean(),
    }


if __name__ == "__main__":
    args = options(__doc__, runs=500)
    if has_r("survey"):
        publish("surveys-r", pd.DataFrame(against_r(*each) for each in COMPARED[: 2 if args.quick else None]), args)
        domains = (against_r(name, "study", domain=domain) for name, domain in DOMAINS[: 1 if args.quick else None])
        publish("surveys-domains", pd.DataFrame(domains), args)
    records = simulate("surveys", draw, SCENARIOS, args)
    table = pd.DataFrame([{"scenario": name, **cell(runs)} for name, runs in records.groupby("scenario", sort=False)])
    publish("surveys-coverage", table, args)
