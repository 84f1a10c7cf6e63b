"""External controls: safe borrowing under any drift, and pooling with its test.

It takes about an hour and a half on two cores. A trial randomizes 2:1. The register's patients differ from the trial's
in three covariates. Every learner is the default, and the trial's probability of treatment is given.
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from simulation import numbers, numbers_of, options, publish, record, simulate, summarise

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

#: The register's means of the first three covariates. All are standard normal in the trial.
SHIFT = np.array([0.4, -0.3, 0.3])
TRIALS, REGISTER = (60, 150, 400), 1500
HORIZON = 1.0

#: The control arm's mean. The noise has the standard deviation 1.
OUTCOMES = {
    "linear": lambda x: x[:, 0] + 0.5 * x[:, 1] - 0.5 * x[:, 2],
    "six curves": lambda x: (
        x[:, 0] * x[:, 1] + np.abs(x[:, 2]) + np.sin(2 * x[:, 3]) + 0.5 * x[:, 4] ** 2 + (x[:, 5] > 0) + 0.4 * x[:, 6]
    ),
    "twenty kinks": lambda x: np.abs(x) @ np.resize([1, -1], 20),
}
#: What the register's outcomes have on top of that.
DRIFTS = {
    "none": lambda x, mean: 0.0,
    "constant": lambda x, mean: 1.5,
    "varies with the covariates": lambda x, mean: 0.5 + 0.7 * x[:, 0] - 0.5 * x[:, 7] + 0.5 * np.abs(x[:, 1]),
    "no relation to the trial's": lambda x, mean: x[:, 7] * x[:, 6] + np.cos(2 * x[:, 0]) - mean,
}
#: The kind of outcome, the trial's size and its probability of treatment. The register is ten times as large.
POOLED = {
    "linear, 60": ("linear", 60, 2 / 3),
    "linear, 150": ("linear", 150, 2 / 3),
    "six curves, 150": ("six curves", 150, 2 / 3),
    "binary, 150": ("binary", 150, 2 / 3),
    "censored, 150": ("censored", 150, 2 / 3),
    "single arm, 100": ("linear", 100, 1.0),
}
#: The same for the test, with drifts that move the estimate by so many standard errors.
TESTED = {"2:1, 60": (60, 2 / 3), "2:1, 150": (150, 2 / 3), "2:1, 400": (400, 2 / 3), "1:1, 150": (150, 0.5)}
MOVES = (2, 3, 4)


def patients(kind, rng, n, share, is_register=False):
    x = rng.normal(size=(n, 20 if kind == "twenty kinks" else 8))
    x[:, : len(SHIFT)] += is_register * SHIFT
    return x, (rng.random(n) < share) * 1


def real_outcome(kind, x, d, rng):
    return OUTCOMES[kind](x) + d * (1 + 0.3 * x[:, 0]) + rng.normal(size=len(x))


def frame(x, **columns):
    return pd.DataFrame(x).add_prefix("x").assign(**columns)


def draw_safe(kind, seed):
    rng = np.random.default_rng(seed)
    x, _ = patients(kind, rng, REGISTER, 0.0, is_register=True)
    mean, y = OUTCOMES[kind](x), real_outcome(kind, x, 0, rng)
    registers = {name: frame(x, y=y + drift(x, mean)) for name, drift in DRIFTS.items()}
    for n in TRIALS:
        x, d = patients(kind, rng, n, 2 / 3)
        trial = frame(x, d=d, y=real_outcome(kind, x, d, rng))
        for drift, register in registers.items():
            data = DoubleMLSemiData(trial, "y", "d", external_controls=register)
            found = DoubleMLSemiIRM(data, ml_m=2 / 3, random_state=seed).fit().borrowing()
            alone = found.table.loc["trial alone", "coef"] - 1
            line = numbers(found.table.loc["with external controls"])
            yield record(1.0, *line, trial=n, drift=drift, alone=alone, worth=found.worth)


def log_odds(x, d):
    return 0.6 * OUTCOMES["linear"](x) - 0.7 - 0.6 * d


def risk(kind, x, d):
    return expit(log_odds(x, d)) if kind == "binary" else 1 - np.exp(-HORIZON * np.exp(log_odds(x, d)))


def rows_of(kind, rng, n, share, is_register=False):
    x, d = patients(kind, rng, n, share, is_register)
    if kind in OUTCOMES:
        return frame(x, d=d, y=real_outcome(kind, x, d, rng))
    if kind == "binary":
        return frame(x, d=d, y=(rng.random(n) < risk(kind, x, d)) * 1)
    time = rng.exponential(np.exp(-log_odds(x, d)))
    leaves = rng.exponential(np.exp(0.3 * x[:, 0]) * 1.5 if is_register else 6.0, n)
    return frame(x, d=d, y=np.minimum(time, leaves), event=(time <= leaves) * 1)


def pooled_fit(trial, register, share, seed):
    survival = {"event_col": "event"} if "event" in trial else {}
    data = DoubleMLSemiData(trial, "y", "d", external_controls=register, **survival)
    ml_m = share if share < 1 else "auto"
    horizon = HORIZON if survival else None
    return DoubleMLSemiIRM(data, ml_m=ml_m, horizon=horizon, borrow="pooled", n_rep=1, random_state=seed).fit()


def draw_pooled(scenario, seed):
    kind, n, share = POOLED[scenario]
    rng = np.random.default_rng(seed)
    model = pooled_fit(rows_of(kind, rng, n, share), rows_of(kind, rng, 10 * n, 0.0, True), share, seed)
    x = np.random.default_rng(0).normal(size=(400_000, 3))
    truth = 1.0 if kind in OUTCOMES else np.mean(risk(kind, x, 1) - risk(kind, x, 0))
    found = model.borrowing()
    alone = found.table["coef"].get("trial alone", np.nan) - truth
    yield record(truth, *numbers_of(model), alone=alone, worth=found.worth, warns=bool(model.result.warnings))


def draw_test(scenario, seed):
    n, share = TESTED[scenario]
    rng = np.random.default_rng(seed)
    trial, register = rows_of("linear", rng, n, share), rows_of("linear", rng, 10 * n, 0.0, True)
    # The pooled estimate's standard error, and the register's share of the control arm, by their formulas.
    se = np.sqrt((1 / share + 0.09 + 1 / (1 - share + 10 * np.exp(-SHIFT @ SHIFT))) / n)
    external_share = 1 - (1 - share) / (1 - share + 10 * np.exp(-SHIFT @ SHIFT))
    for move in MOVES:
        model = pooled_fit(trial, register.assign(y=register["y"] + move * se / external_share), share, seed)
        warns = any(warning.code == "external_drift" for warning in model.result.warnings)
        yield record(1.0, *numbers_of(model), move=move, warns=warns)


def beside_the_trial(records, by):
    """Summarise some records, with their RMSE over that of the trial alone."""
    table = summarise(records, by)
    groups = records.groupby(by, sort=False)
    table["RMSE over the trial's"] = table["RMSE"] / np.sqrt(groups["alone"].agg(lambda e: (e**2).mean())).to_numpy()
    table["controls worth"] = groups["worth"].median().round().astype(int).to_numpy()
    return table


def main():
    args = options(__doc__, 500)
    records = simulate("external-safe", draw_safe, OUTCOMES, args)
    safe = beside_the_trial(records, ["scenario", "drift", "trial"])
    text = safe["RMSE over the trial's"].map("{:.3f}".format) + safe["coverage"].map(" ({:.3f})".format)
    table = safe.assign(text=text).pivot(index=["scenario", "drift"], columns="trial", values="text")
    table = table.loc[[(kind, drift) for kind in OUTCOMES for drift in DRIFTS]].add_prefix("trial of ")
    publish("external-safe", table.rename_axis(["outcome", "drift"]).reset_index(), args)

    records = simulate("external-pooled", draw_pooled, POOLED, args)
    table = beside_the_trial(records, ["scenario"]).drop(columns=["SD", "MC error"])
    table["warned"] = records.groupby("scenario", sort=False)["warns"].mean().to_numpy()
    publish("external-pooled", table, args)

    records = simulate("external-test", draw_test, TESTED, args, args.runs * 3 // 5)
    table = records.pivot_table("warns", "scenario", "move", sort=False).add_suffix(" SE")
    publish("external-test", table.rename_axis("trial").reset_index(), args)


if __name__ == "__main__":
    main()
