"""The default fit's confidence intervals and tests of heterogeneity: in small designs, and with uneven weights."""

import faults
import numpy as np
import pandas as pd
from scipy import stats
from simulation import numbers, numbers_of, options, publish, record, simulate
from small_designs import DESIGNS, draw_case

OTHER_LEVELS = (0.9, 0.99)
UNEVEN_WEIGHTS = ("drop-outs", "proxies", "survey weights", "some probabilities under 0.01")


def jackknife(case):
    """Return the length of the cluster jackknife's t interval for least squares, and whether it covers."""
    rows = case.rows
    x = pd.get_dummies(rows[["d", *case.data["x_cols"]]], drop_first=True).assign(constant=1).to_numpy(float)
    y, cluster = rows["y"].to_numpy(), rows["cluster"].to_numpy()
    count = cluster.max() + 1
    whole, *without = (np.linalg.lstsq(x[cluster != j], y[cluster != j])[0][0] for j in range(-1, count))
    half = stats.t.ppf(0.975, count - 1) * np.sqrt((count - 1) * np.mean((np.array(without) - whole) ** 2))
    return {"jackknife length": 2 * half, "jackknife covers": float(abs(whole - case.truth) <= half)}


def draw(name, seed):
    case = draw_case(name, seed)
    model = case.fit(seed)
    whole = record(case.truth, *numbers_of(model), quantity="effect", warns=bool(model.result.warnings))
    for level in OTHER_LEVELS:
        low, high = model.confint(level=level).iloc[0]
        whole[f"covers at {level:.0%}"] = float(low <= case.truth <= high)
    records = [whole | (jackknife(case) if "cluster" in case.rows else {})]
    for factor in case.rows.columns.intersection(["kind", "region"]):
        groups = model.effects(by=factor)
        lines = groups.xs("difference", level="measure")
        records += [record(case.truth, *numbers(line), quantity=factor) for _, line in lines.iterrows()]
        p_value = groups.heterogeneity["p-value"].get((factor, "difference"))
        records += [] if p_value is None else [{"quantity": f"test of {factor}", "rejects": float(p_value < 0.05)}]
    return records


def uneven_weights(name, seed):
    case = faults.draw_case(name, seed)
    population = list(faults.POPULATIONS)[seed % len(faults.POPULATIONS)]
    return [record(case.truth, *numbers_of(case.fit(seed)), population=population)]


def se_over_sd(runs):
    """Return the root of the mean estimated variance over the true one."""
    return np.sqrt((runs["se"] ** 2).mean() / runs["error"].var())


def weights_cell(runs):
    """The outcomes have scales of their own, so each population has its own ratio."""
    ratios = runs.groupby("population")[["se", "error"]].apply(se_over_sd)
    return {
        "coverage": runs["covers"].mean(),
        "SE over SD": ratios.mean(),
        "lowest": ratios.min(),
        "highest": ratios.max(),
    }


def whole_cell(runs):
    runs = runs[runs["quantity"] == "effect"]
    return {
        "SE over SD": se_over_sd(runs),
        "coverage at 90%": runs["covers at 90%"].mean(),
        "at 95%": runs["covers"].mean(),
        "at 99%": runs["covers at 99%"].mean(),
        "warns": runs["warns"].mean(),
        "jackknife's coverage": runs["jackknife covers"].mean(),
        "length over jackknife's": (runs["length"] / runs["jackknife length"]).mean(),
    }


def group_cell(runs):
    """Coverage is among the groups that got an interval, and size among the runs that got a test."""
    groups = runs[runs["quantity"].isin(["kind", "region"])]
    coverage = groups.dropna(subset="length").groupby("quantity")["covers"].mean()
    tests = runs.groupby("quantity")["rejects"]
    return {
        "coverage in kinds": coverage.get("kind", np.nan),
        "in regions": coverage.get("region", np.nan),
        "groups with no interval": groups["length"].isna().mean(),
        "size in kinds": tests.mean().get("test of kind", np.nan),
        "size in regions": tests.mean().get("test of region", np.nan),
    }


def table(records, cell):
    return pd.DataFrame([{"design": name, **cell(runs)} for name, runs in records.groupby("scenario", sort=False)])


if __name__ == "__main__":
    args = options(__doc__, runs=1000)
    records = simulate("small", draw, list(DESIGNS)[:: 4 if args.quick else 1], args)
    publish("small-designs", table(records, whole_cell), args)
    publish("small-subgroups", table(records, group_cell), args)
    records = simulate("uneven-weights", uneven_weights, UNEVEN_WEIGHTS, args)
    publish("uneven-weights", table(records, weights_cell), args)
