"""Time-to-event outcomes with the default learners: coverage of risks, restricted means and curves, and their error."""

import numpy as np
import pandas as pd
from cohorts import SCENARIOS, cohort, restricted_mean
from simulation import options, publish, simulate

QUANTITIES = ("risks", "restricted means", "curves, pointwise", "bands")


def covers(table, truth):
    return (table.iloc[:, -2].to_numpy() <= truth + 1e-12) & (truth - 1e-12 <= table.iloc[:, -1].to_numpy())


def draw(name, seed):
    world = cohort(name)
    study, others = world.sample(np.random.default_rng([seed, SCENARIOS.index(name)]))
    by_arm = world.truth()
    truth = np.vstack([by_arm, by_arm[1] - by_arm[0]])  # both arms, and their difference
    best = np.full(truth.shape[1], np.nan) if world.is_real else world.with_true_nuisances(study, others)
    censored = np.mean((study["status"] == 0) & (study["time"] < world.horizon))
    records = []
    for measure, values, oracle in (
        ("risk", truth[:, -1], best[-1]),
        ("rmst", restricted_mean(truth) - [0, 0, world.horizon], restricted_mean(best) - world.horizon),
    ):
        model = world.model(study, others, seed, measure=measure).fit()
        records.append(
            {
                "quantity": QUANTITIES[measure == "rmst"],
                "covers": covers(pd.DataFrame(model.effects())[:3], values).mean(),
                "error": model.coef[0] - values[2],
                "se": model.se[0],
                "best": oracle - values[2],
                "warns": bool(model.result.warnings),
                "censored": censored,
            }
        )
        # A fit of either measure has curves. Each gives the bands on every other run.
        is_joint = (seed % 2 == 0) == (measure == "risk")
        table = model.curves(joint=is_joint)
        times = table.index.unique("time").to_numpy(int)
        hits = covers(table, truth[:, times].ravel()).reshape(3, -1)
        records.append(
            {"quantity": QUANTITIES[2 + is_joint], "covers": (hits.all(axis=1) if is_joint else hits).mean()}
        )
    return records


def coverage(records):
    table = records.pivot_table("covers", "world", "quantity", sort=False)[list(QUANTITIES)]
    risks = records[records["quantity"] == "risks"].groupby("world", sort=False)
    table.insert(0, "censored", risks["censored"].mean())
    table["warns"] = risks["warns"].mean().astype(float)
    table.loc["all"] = table.mean()
    return table.rename_axis("scenario").reset_index()


def errors(records):
    def cell(rows):
        spread = rows["error"].std()
        return pd.Series(
            {
                "bias over SD": rows["error"].mean() / spread,
                "SE over SD": rows["se"].mean() / spread,
                "MSE ratio": np.mean(rows["error"] ** 2) / np.mean(rows["best"] ** 2),
            }
        )

    parts = []
    for quantity, word in zip(QUANTITIES, ("risk", "RMST"), strict=False):
        own = records[records["quantity"] == quantity].groupby("world", sort=False)[["error", "se", "best"]].apply(cell)
        own.loc["geometric mean", "MSE ratio"] = np.exp(np.log(own["MSE ratio"]).mean())
        parts.append(own.add_prefix(f"{word}: "))
    return pd.concat(parts, axis=1).rename_axis("scenario").reset_index()


if __name__ == "__main__":
    args = options(__doc__, runs=300)
    records = pd.concat([simulate("survival", draw, [name], args) for name in SCENARIOS], ignore_index=True)
    publish("survival-coverage", coverage(records), args)
    publish("survival-errors", errors(records), args)
