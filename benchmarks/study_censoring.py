"""The tipping-point interval where censoring really is informative, at the true hazard ratios after censoring.

The truth is the mean over a large draw in which everyone is followed on, so it owes nothing to the formula.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from simulation import numbers, options, publish, record, simulate, summarise

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

HORIZON, ROWS, LARGE = 1.0, 600, 400_000
#: The log hazard ratios after censoring, for control and treated.
SHIFTS = np.array([-0.7, 1.1])
#: The measure, whether treatment is randomized, and the hazard of a competing event.
SCENARIOS = {
    "risk, trial": ("risk", True, 0.0),
    "restricted mean, observational": ("rmst", False, 0.0),
    "risk with a competing event": ("risk", True, 0.4),
}


def course(rng, x, d, competing):
    """Return the times of the event, of the competing event and of censoring. About a third are censored."""
    hazard = 0.7 * np.exp(0.6 * x[:, 0] - 0.4 * d)
    event, leaves = rng.exponential(1 / hazard), rng.exponential(1 / (0.6 * np.exp(0.4 * x[:, 0] + 0.3 * x[:, 1])))
    event = np.where(event <= leaves, event, leaves + (event - leaves) / np.exp(SHIFTS[d]))
    return event, rng.exponential(1 / competing, len(x)) if competing else np.full(len(x), np.inf), leaves


def true_mean(measure, competing, arm):
    rng = np.random.default_rng(0)
    event, other, _ = course(rng, rng.normal(size=(LARGE, 2)), arm, competing)
    happens = (event < other) & (event <= HORIZON)
    return happens.mean() if measure == "risk" else np.where(happens, event, HORIZON).mean()


def draw(scenario, seed):
    measure, is_trial, competing = SCENARIOS[scenario]
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, 2))
    d = 1 * (rng.random(ROWS) < (0.5 if is_trial else expit(0.7 * x[:, 0])))
    times = np.array(course(rng, x, d, competing))
    rows = pd.DataFrame(x).add_prefix("x").assign(d=d, y=times.min(axis=0), end=times.argmin(axis=0))
    data = DoubleMLSemiData(rows, "y", "d", event_col="end", event=0, censored=2)
    settings = {"ml_m": 0.5 if is_trial else "auto", "horizon": HORIZON, "measure": measure, "n_rep": 1}
    table = DoubleMLSemiIRM(data, **settings, random_state=seed).fit().tipping_point([SHIFTS, (0, 0)]).table
    truth = true_mean(measure, competing, 1) - true_mean(measure, competing, 0)
    yield record(truth, *numbers(table.iloc[0]), unshifted=bool(table.iloc[1, -2] <= truth <= table.iloc[1, -1]))


if __name__ == "__main__":
    args = options(__doc__, 300)
    records = simulate("censoring", draw, SCENARIOS, args)
    table = summarise(records, ["scenario"]).drop(columns=["RMSE", "MC error"])
    table["coverage with no shift"] = records.groupby("scenario", sort=False)["unshifted"].mean().to_numpy()
    publish("censoring", table, args)
