"""Every learner of the weights, with a world made for each, and on long tails.

The outcome model is linear and so wrong, which makes the weights matter. All estimators share its predictions.
"""

import importlib.util

import numpy as np
import pandas as pd
import worlds
from scipy.special import expit, ndtr
from simulation import given, options, publish, record, simulate, summarise
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.riesz import ForestRiesz

N_ROWS, N_FOLDS = 3000, 3
TAILS = ["log-normal", "Pareto"]
SAVERS = "401(k)"
BUILT_IN = ["auto", "kl", "ls", "kernel", "boost", "forest"]
PLUGINS = ["relative", "telescoping", "kmm"]


def savers(rng, n):
    """Labels thin out among the rich, where the outcome levels off and a line in income is far too high."""
    people = worlds.savers(rng, n).x
    age = (people.pop("age") - 40) / 10
    log_income = np.log(people["inc"].to_numpy() / 33) / 0.58  # about a standard score
    return np.column_stack([people, age]), 0.05 + 0.3 * expit(-2 * log_income), 3 * np.tanh(log_income)


def law(world, rng, n):
    """Return covariates, the chance of a label, and an index on which the outcome and the effect depend."""
    if world == SAVERS:
        return savers(rng, n)
    z = rng.normal(size=(n, 12 if world == "one hidden index" else 3))
    z1, z2 = z[:, 0], z[:, 1]
    if world in TAILS:
        long = np.exp(z1) if world == "log-normal" else ndtr(-z1) ** -0.5
        return np.column_stack([long, z[:, 1:]]), 0.36 - 0.32 * ndtr(z1), z1
    index = z.sum(axis=1) / np.sqrt(z.shape[1])
    chance, index = {
        "log-linear": (expit(-1.5 + 0.6 * z1), z1 + 0.4 * z1**2),
        "smooth bump": (0.06 + 0.45 * np.exp(-(z1**2 + z2**2) / 1.5), 3 * np.exp(-(z1**2 + z2**2) / 1.5)),
        "steps": (np.where((z1 > 0) == (z2 > 0), 0.33, 0.07), 1.5 * ((z1 > 0) == (z2 > 0))),
        "a thin corner": (expit(-1.2 - 2.5 * np.maximum(z1 - 0.8, 0)), z2 + 0.3 * z2**2),
        "far apart": (expit(-2 - 1.8 * z1), z1 + 0.1 * z1**2),
        "one hidden index": (0.08 + 0.3 * expit(3 * (np.abs(index) - 0.8)), 2 * np.abs(index)),
    }[world]
    return z, chance, index


WORLDS = [*TAILS, "log-linear", "smooth bump", "steps", "a thin corner", "far apart", "one hidden index", SAVERS]


def simulation(world, seed):
    rng = np.random.default_rng([seed, WORLDS.index(world)])
    x, chance, index = law(world, rng, N_ROWS)
    e = expit(0.4 * x[:, -1])
    d, seen = rng.uniform(size=(2, N_ROWS)) < [e, chance]
    y = index + d * (1 + index) + x[:, -1] + rng.normal(size=N_ROWS)
    data = DoubleMLSemiData.from_arrays(x, np.where(seen, y, np.nan), np.where(seen, d, np.nan))
    effect = 1 + law(world, np.random.default_rng(0), 200_000)[2].mean()
    return data, effect, {"ml_m": e[:, None], "ml_s": chance[:, None]}


def run(names, world, seed):
    data, effect, truth = simulation(world, seed)

    def fit(external, ml_m=None, **settings):
        model = DoubleMLSemiIRM(data, LinearRegression(), ml_m, N_FOLDS, random_state=seed, **settings)
        return model.fit(external_predictions={"d": external})

    models = {"true weights": fit(truth, LogisticRegression())}
    shared = given(models["true weights"], "ml_g0", "ml_g1")
    for name in names:
        if name == "riesznet":
            models[name] = fit(shared, DummyClassifier(), ml_s=DummyClassifier(), refine=name)
        else:
            models[name] = fit(shared, riesz=learner(name))
    return [record(effect, model.coef, model.se, estimator=name) for name, model in models.items()]


def learner(name):
    if name.startswith("neural"):
        from semidml_torch import NeuralRiesz

        return NeuralRiesz("kl", max_ratio=10 if "non-negative" in name else None)
    return ForestRiesz(30) if name == "forest" else name


def classic(world, seed):
    return run([*BUILT_IN, *PLUGINS], world, seed)


def neural(world, seed):
    return run(["neural", "neural, non-negative", "riesznet"], world, seed)


def tails(world, seed):
    return run(BUILT_IN, world, seed)


def over_true_weights(records):
    rmse = summarise(records, ["estimator", "world"]).pivot_table("RMSE", "estimator", "world", sort=False)
    return rmse.drop(index="true weights") / rmse.loc["true weights"]


if __name__ == "__main__":
    args = options(__doc__, runs=300)
    names = WORLDS[2:3] if args.quick else WORLDS[2:-1]
    long = simulate("riesz-tails", tails, [*TAILS, SAVERS], args)
    table = summarise(long, ["world", "estimator"]).drop(columns=["SD", "MC error"])
    table["RMSE ratio"] = table["RMSE"] / table.groupby("world")["RMSE"].transform("first")
    publish("riesz-tails", table, args)
    tables = [over_true_weights(simulate("riesz", classic, names, args, round(0.06 * args.runs)))]
    if importlib.util.find_spec("semidml_torch"):
        tables.append(over_true_weights(simulate("riesz-neural", neural, names, args, round(0.04 * args.runs))))
    publish("riesz-worlds", pd.concat(tables).round(2).astype(str).reset_index(), args)
