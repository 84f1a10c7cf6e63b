"""A category with few rows to a level, which confounds or does not. The effect is the same in every level."""

from unittest import mock

import numpy as np
import pandas as pd
from designs import real_data
from scipy.special import expit
from simulation import numbers_of, options, publish, record, simulate

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

N_ROWS, EFFECT = 1200, 0.5
ROWS_PER_LEVEL = (2, 3, 5, 10)
#: What one standard deviation of the levels adds to the log odds of treatment, and to the outcome in its own.
STRENGTHS = {
    "confounds strongly": (1.0, 1.0),
    "confounds moderately": (0.5, 0.5),
    "confounds weakly": (0.3, 0.3),
    "drives mostly the treatment": (1.0, 0.15),
    "drives the outcome alone": (0.0, 0.5),
    "drives the treatment alone": (1.0, 0.0),
    "irrelevant": (0.0, 0.0),
}
AT_EVERY_SIZE = ("confounds strongly", "confounds moderately", "irrelevant")
SCENARIOS = {
    f"{kind}, {size}": (kind, size) for kind in STRENGTHS for size in (ROWS_PER_LEVEL if kind in AT_EVERY_SIZE else [3])
}
POPULATIONS = ("nhefs", "cps", "401k")


def study(kind, size, seed):
    """Return real covariates and outcomes in levels of random sizes. Where the levels matter, age follows them."""
    rng = np.random.default_rng([seed, size, *kind.encode()])
    x, outcome = real_data(POPULATIONS[seed % len(POPULATIONS)])
    people = rng.integers(len(x), size=N_ROWS)
    rows = x.iloc[people].reset_index(drop=True)
    a, b = ((rows.iloc[:, :2] - x.iloc[:, :2].mean()) / x.iloc[:, :2].std()).clip(-2.5, 2.5).to_numpy().T
    level = rng.integers(N_ROWS // size, size=N_ROWS)
    strength = rng.normal(size=N_ROWS // size)[level]
    on_treatment, on_outcome = STRENGTHS[kind]
    d = 1 * (rng.random(N_ROWS) < expit(0.5 * a - 0.3 * b + on_treatment * strength))
    y = outcome.to_numpy()[people] / outcome.std() + 0.5 * a + on_outcome * strength + EFFECT * d
    rows["age"] += 5 * on_treatment * on_outcome * strength
    return rows.assign(level=np.char.add("level ", level.astype(str)), d=d, y=y)


def draw(scenario, seed):
    data = DoubleMLSemiData(study(*SCENARIOS[scenario], seed), "y", "d")
    model = DoubleMLSemiIRM(data, n_rep=1, random_state=seed).fit()
    is_within = any(finding.code == "within_levels" for finding in model.result.findings)
    other = model
    if is_within:
        with mock.patch("semidml.fitting.groups.level_evidence", return_value=[]):
            other = DoubleMLSemiIRM(data, n_rep=1, random_state=seed).fit()
    return [
        record(EFFECT, *numbers_of(model), estimator="default", within=is_within),
        record(EFFECT, *numbers_of(other), estimator="learners", within=False),
    ]


def table_of(records):
    records = records.assign(square=records["error"] ** 2)
    cells = records.groupby(["estimator", "scenario"], sort=False)[["within", "covers", "square"]].mean()
    ours, learners = cells.loc["default"], cells.loc["learners"]
    columns = {
        "compared within levels": ours["within"],
        "coverage": ours["covers"],
        "coverage by the learners alone": learners["covers"],
        "RMSE over theirs": np.sqrt(ours["square"] / learners["square"]),
    }
    return pd.DataFrame(columns).rename_axis("the category, rows to a level").reset_index()


if __name__ == "__main__":
    args = options(__doc__, runs=200)
    publish("levels", table_of(simulate("levels", draw, list(SCENARIOS)[:: 12 if args.quick else 1], args)), args)
