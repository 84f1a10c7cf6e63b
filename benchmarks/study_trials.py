"""Small trials on real outcomes with no effect, under simple, blocked and paired randomization, beside ANCOVA."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from faults import POPULATIONS, public_data
from simulation import numbers_of, options, publish, record, simulate

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

SIZES = (40, 100, 200)
#: Each design's number of rows in a block, given the trial's.
BLOCK_SIZES = {"simple": None, "4 strata": lambda n: n // 4, "blocks of 4": lambda n: 4, "pairs": lambda n: 2}
SCENARIOS = {
    f"{design}, {n}": (design, n) for design in BLOCK_SIZES for n in ([100] if design == "blocks of 4" else SIZES)
}
#: The outcomes take turns. Each has the covariate that blocks are formed on, and those that the analysis adjusts for.
OUTCOMES = {
    "grades": ("gcsescore", ["age", "gender"]),
    "earnings": ("re75", ["re74", "age", "educ"]),
    "wages": ("education", ["experience", "smsa", "parttime"]),
    "visits": ("illness", ["age", "lnhhexp", "sex"]),
    "savings": ("inc", ["age", "pira", "marr"]),
    "deaths": ("age", ["kappa", "lambda", "sex"]),
}
FEWEST_IN_ARM = 12


def people(name):
    blocked_on, covariates = OUTCOMES[name]
    source = public_data(name)
    outcome = source[POPULATIONS[name][0]]
    return source[[blocked_on, *covariates]].assign(y=outcome / (1 if name == "deaths" else outcome.std()))


def trial(design, n, seed):
    """Return a trial's rows and covariates. With no blocks, the analysis adjusts for what they would be formed on."""
    rng = np.random.default_rng([seed, n, *design.encode()])
    name = list(OUTCOMES)[seed % len(OUTCOMES)]
    blocked_on, covariates = OUTCOMES[name]
    everyone = people(name)
    rows = everyone.iloc[rng.integers(len(everyone), size=n)]
    if BLOCK_SIZES[design] is None:
        while not FEWEST_IN_ARM <= (d := rng.integers(2, size=n)).sum() <= n - FEWEST_IN_ARM:
            pass
        return rows.assign(d=d).reset_index(drop=True), [blocked_on, *covariates]
    size = BLOCK_SIZES[design](n)
    d = np.concatenate([rng.permutation((np.arange(size) + block) % 2) for block in range(n // size)])
    rows = rows.sort_values(blocked_on, kind="stable").assign(d=d, block=np.arange(n) // size)
    return rows.sample(frac=1, random_state=rng).reset_index(drop=True), covariates


def ancova(rows, covariates):
    """Return the least-squares estimate with one slope for both arms and an effect for each block, and its t limits."""
    columns = [pd.get_dummies(rows[covariates], drop_first=True), pd.get_dummies(rows.get("block", 0 * rows["d"]))]
    fit = sm.OLS(rows["y"].to_numpy(), pd.concat([rows["d"], *columns], axis=1).to_numpy(float)).fit()
    return fit.params[0], fit.bse[0], *fit.conf_int()[0]


def draw(scenario, seed):
    rows, covariates = trial(*SCENARIOS[scenario], seed)
    data = DoubleMLSemiData(rows, "y", "d", covariates, block_cols="block" if "block" in rows else None)
    records = [record(0.0, *ancova(rows, covariates), estimator="ANCOVA")]
    for name, ml_g in (("default", "auto"), ("linear", "linear")):
        model = DoubleMLSemiIRM(data, ml_g, 0.5, random_state=seed).fit()
        records.append(record(0.0, *numbers_of(model), estimator=name))
    return records


def table_of(records):
    """Return the type I errors, and the mean lengths over ANCOVA's: by scenario, by outcome, and for all runs."""
    outcome = records["seed"].map(lambda seed: f"all, on {list(OUTCOMES)[seed % len(OUTCOMES)]}")
    pooled = pd.concat([records, records.assign(scenario=outcome), records.assign(scenario="all")])
    means = pooled.pivot_table(["covers", "length"], "scenario", "estimator", sort=False)
    errors = (1 - means["covers"])[["default", "linear", "ANCOVA"]].add_prefix("type I error, ")
    lengths = means["length"][["default", "linear"]].div(means["length", "ANCOVA"], axis=0)
    return errors.join(lengths.add_prefix("length over ANCOVA's, ")).rename_axis("randomization, rows").reset_index()


if __name__ == "__main__":
    args = options(__doc__, runs=1000)
    publish("trials", table_of(simulate("trials", draw, list(SCENARIOS)[:: 5 if args.quick else 1], args)), args)
