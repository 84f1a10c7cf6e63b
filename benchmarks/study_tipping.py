"""The tipping-point interval where the missing outcomes really are shifted, on real covariates and outcomes.

Everyone gets an outcome in each arm, and is drawn as having it or not. Those without are then shifted. The truth is
the mean over a large draw, so it owes nothing to the formula that is tested.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from designs import real_data
from scipy.special import expit
from simulation import options, publish, simulate

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

LARGE = 2_000_000


@dataclass(frozen=True)
class Scenario:
    #: "real", "binary" or "time".
    outcome: str
    population: str = "nhefs"
    drop_outs: bool = False
    #: None, "one-sample" or "two-sample".
    design: str | None = None
    proxy: bool = False
    is_trial: bool = True
    score: str = "ATE"
    among: str | None = None
    #: For control and treated: in standard deviations of the real outcome, or in the log odds.
    shifts: tuple = (-0.5, 1.0)


SCENARIOS = {
    "drop-outs": Scenario("real", drop_outs=True),
    "drop-outs, binary": Scenario("binary", "cps", drop_outs=True),
    "drop-outs, binary, large shifts": Scenario("binary", "401k", drop_outs=True, shifts=(-2.0, 3.0)),
    "unlabeled rows": Scenario("real", "cps", design="one-sample", is_trial=False),
    "unlabeled rows, binary": Scenario("binary", design="one-sample", is_trial=False),
    "proxies": Scenario("real", "401k", drop_outs=True, proxy=True, is_trial=False),
    "proxies, binary": Scenario("binary", drop_outs=True, proxy=True),
    "ATT, both kinds": Scenario("real", drop_outs=True, design="one-sample", is_trial=False, score="ATT"),
    "transported, drop-outs alone": Scenario("real", "cps", drop_outs=True, design="two-sample", among="lost"),
    "transported time to event": Scenario("time", design="two-sample"),
}


def people(scenario, n, rng):
    """Return the rows with nothing hidden, and each one's mean outcome in both arms."""
    x, outcome = real_data(scenario.population)
    person = rng.integers(len(x), size=n)
    a, b, c, real = (
        (each - each.mean()).to_numpy(float)[person] / each.std()
        for each in (*(x[name] for name in x.columns[:3]), outcome)
    )
    a, b = np.clip([a, b], -2.5, 2.5)
    arm = np.array([[0], [1]])
    course = rng.normal(size=(2, n)) * scenario.proxy  # what happens after treatment, and the proxy shows
    seen = rng.random(n) < (expit(-0.7 + 0.5 * b - 0.3 * a) if scenario.design else 1)
    stays = rng.random((2, n)) < (
        expit(1.0 - 0.6 * a + 0.3 * c - 0.5 * arm + 0.6 * course) if scenario.drop_outs else 1
    )
    means = 0.6 * a + 0.4 * np.abs(b) + arm * (0.4 + 0.3 * b) + 0.8 * course
    means = means + np.array(scenario.shifts)[:, None] * ~(stays & (seen | (scenario.among == "lost")))
    means = means + real if scenario.outcome == "real" else expit(means - 1.2)
    d = 1 * (rng.random(n) < (0.5 if scenario.is_trial else expit(0.6 * a - 0.4 * b - 0.2)))
    own = d, np.arange(n)
    rows = x.iloc[person].reset_index(drop=True).assign(d=d, y=means[own], seen=seen, stays=stays[own])
    if scenario.proxy:
        rows["proxy"] = course[own] + 0.5 * a + 0.3 * d
    if scenario.outcome == "binary":
        rows["y"] = 1.0 * (rng.random(n) < rows["y"])
    if scenario.outcome == "time":  # those means are the risks by time 1
        time, leaves = rng.exponential([-1 / np.log1p(-rows["y"]), 2.5 * np.exp(-0.4 * a)])
        rows = rows.assign(y=np.minimum(time, leaves), status=1.0 * (time <= leaves))
    return rows, means


@cache
def truth(scenario):
    rng = np.random.default_rng(0)
    totals = np.zeros(2)
    for _ in range(20):  # in parts, for the sake of memory
        rows, means = people(scenario, LARGE // 20, rng)
        target = (rows["d"] == 1) | (scenario.score == "ATE")
        target &= ~rows["seen"] | (scenario.design != "two-sample")
        totals += np.diff(means, axis=0)[0] @ target, target.sum()
    return totals[0] / totals[1]


def draw(name, seed):
    scenario = SCENARIOS[name]
    rng = np.random.default_rng([seed, list(SCENARIOS).index(name), 25])
    rows, _ = people(scenario, 2000 if scenario.design else 800, rng)
    seen, stays = rows.pop("seen"), rows.pop("stays")
    rows.loc[~seen, rows.columns.intersection(["d", "proxy"])] = np.nan
    rows.loc[~(seen & stays), rows.columns.intersection(["y", "status"])] = np.nan
    roles = {"proxy_cols": "proxy" if scenario.proxy else None, "event_col": "status" if "status" in rows else None}
    model = DoubleMLSemiIRM(
        DoubleMLSemiData(rows, "y", "d", design=scenario.design, **roles),
        ml_m=0.5 if scenario.is_trial else "auto",
        score=scenario.score,
        beta=0.0 if scenario.design == "two-sample" else None,
        horizon=1.0 if "status" in rows else None,
        random_state=seed,
    ).fit()
    table = model.tipping_point([scenario.shifts, (0, 0)], among=scenario.among).table
    covers = (table.iloc[:, -2] <= truth(scenario)) & (truth(scenario) <= table.iloc[:, -1])
    error, se = table.iloc[0, :2] - [truth(scenario), 0]
    return [{"error": error, "se": se, "covers": bool(covers.iloc[0]), "with no shift": bool(covers.iloc[1])}]


def cell(runs):
    spread = runs["error"].std()
    return {
        "bias over SD": runs["error"].mean() / spread,
        "SE over SD": runs["se"].mean() / spread,
        "coverage": runs["covers"].mean(),
        "with no shift": runs["with no shift"].mean(),
    }


if __name__ == "__main__":
    from study_tipping import draw  # workers can find a cached function only in an imported module

    args = options(__doc__, runs=500)
    lines = [{"scenario": name, **cell(simulate("tipping", draw, [name], args))} for name in SCENARIOS]
    publish("tipping", pd.DataFrame(lines), args)
