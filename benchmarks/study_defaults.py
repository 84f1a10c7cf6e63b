"""The default fit in scenarios that differ in kind, beside true nuisances and the learners that users pass."""

import warnings

import faults
import numpy as np
import pandas as pd
import scenarios
from lightgbm import LGBMClassifier, LGBMRegressor
from matplotlib import pyplot
from simulation import HERE, given, learners, numbers_of, options, publish, record, simulate, summarise
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from semidml import BiasWarning, DoubleMLSemiData, DoubleMLSemiIRM, SemiDMLWarning

HEADLINE = ["smooth", "strong confounding"]
#: Runs of the other scenarios, and of the slower comparisons, as shares of the headline's.
OTHER_SHARE, TREES_SHARE = 0.5, 0.08
#: Parametric learners that hold the truth, or all of it but a mild bend.
RIGHT = {
    "many weak": lambda: (LinearRegression(), LogisticRegression(C=0.05)),
    "smooth": lambda: (make_pipeline(PolynomialFeatures(2), LinearRegression()), LogisticRegression()),
    "rare outcome": lambda: (LogisticRegression(), LogisticRegression()),
}


def fit(frame, design, score, seed, pair=(), external=None, **settings):
    """Return a fitted model, and the kinds of warning that it gave."""
    data = DoubleMLSemiData(frame, "y", "d", design=design)
    beta = 0.0 if design == "two-sample" else None
    model = DoubleMLSemiIRM(data, *pair, score=score, beta=beta, random_state=seed, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(external_predictions=external and {"d": external})
    kinds = [each.category for each in caught if issubclass(each.category, SemiDMLWarning)]
    return model, {"warned": bool(kinds), "bias warning": BiasWarning in kinds}


def defaults(scenario, seed):
    """The four scores have the same nuisances, so all but the first find their models saved."""
    frame, truth = scenarios.draw(scenario, seed)
    effects = scenarios.population(scenario)[1]
    rows = []
    for design, score in scenarios.SCORES:
        model, _ = fit(frame, design, score, seed)
        ideal = scenarios.with_true_nuisances(frame, truth, design, score) - effects[design, score]
        rows.append(record(effects[design, score], *numbers_of(model), score=f"{design} {score}", ideal=ideal))
    return rows


def users(scenario, seed):
    """The one-sample ATE with the user's learners, on the same draws as the defaults."""
    frame, truth = scenarios.draw(scenario, seed)
    binary = scenario == "rare outcome"
    quiet = {"verbose": -1, "n_jobs": 1}
    pairs = {
        "LightGBM": ((LGBMClassifier if binary else LGBMRegressor)(**quiet), LGBMClassifier(**quiet)),
        "forests": ((RandomForestClassifier if binary else RandomForestRegressor)(), RandomForestClassifier()),
        "small forests": learners("forest"),
        "small LightGBM": learners("boosted", binary),
    }
    pairs |= {"right learners": RIGHT[scenario]()} if scenario in RIGHT else {}
    effect, rows, shared = scenarios.population(scenario)[1]["one-sample", "ATE"], [], None
    for name, pair in pairs.items():
        model, flags = fit(frame, "one-sample", "ATE", seed, pair, shared)
        shared = given(model, "ml_s")
        rows.append(record(effect, *numbers_of(model), estimator=name, **flags))
    true = {name: values[:, None] for name, values in truth.items()}
    model, flags = fit(frame, "one-sample", "ATE", seed, external=true, refine=None)
    return [*rows, record(effect, *numbers_of(model), estimator="true nuisances", **flags)]


def real_outcomes(population, seed):
    """120 labels among 1,200 rows of a public data set, with its own outcome."""
    case = faults.few_labels(faults.Population(population, np.random.default_rng([seed, 120, *population.encode()])))
    model = case.fit(seed)
    return [record(case.truth, *numbers_of(model))]


def mean_square(values):
    return np.mean(np.square(values))


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def sharpness(records, by):
    table = summarise(records, by).set_index(by)
    errors = {"bias over SD": table["bias"] / table["SD"], "SE over SD": table["mean SE"] / table["SD"]}
    return table[["runs"]].assign(**errors, coverage=table["coverage"])


def by_scenario(records):
    """Average over the four scores, and then over the scenarios."""
    cells = sharpness(records, ["scenario", "score"])
    squares = records.groupby(["scenario", "score"])[["error", "ideal"]].agg(mean_square)
    cells["MSE ratio"] = np.log(squares["error"] / squares["ideal"])
    table = cells.groupby("scenario", sort=False).mean()
    table.insert(4, "lowest of the four", cells["coverage"].groupby("scenario").min())
    table.loc["all"] = table.mean()
    table.loc["all", ["runs", "lowest of the four"]] = table["runs"][:-1].sum(), cells["coverage"].min()
    table["MSE ratio"] = np.exp(table["MSE ratio"])
    return table.astype({"runs": int}).reset_index()


def against_users(records, theirs):
    ours = records[records["score"] == "one-sample ATE"].set_index(["scenario", "seed"])["error"].rename("ours")
    theirs = theirs.join(ours, on=["scenario", "seed"], how="inner")
    theirs["misses"] = theirs["covers"] == 0
    theirs["misses in silence"] = theirs["misses"] & ~theirs["warned"]
    cells = theirs.groupby(["estimator", "scenario"], sort=False)
    ratio = cells["ours"].agg(mean_square) / cells["error"].agg(mean_square)
    table = cells[["misses", "misses in silence", "bias warning"]].mean().groupby("estimator", sort=False).mean()
    table.insert(0, "runs", theirs.groupby("estimator").size())
    table["defaults' MSE over it"] = ratio.groupby("estimator").agg(geometric_mean)
    return table.reset_index()


def picture(table):
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
    left.axvspan(0.93, 0.97, color="#e6e6e6")
    left.plot(table["coverage"], table["scenario"], "o", color="#0072B2")
    left.set(xlim=(0.8, 1), xlabel="Coverage of the 95% CI (grey: the aim)")
    right.axvline(1, color="#777777", linestyle=":")
    right.plot(table["MSE ratio"], table["scenario"], "o", color="#0072B2")
    right.set(xlim=(0, None), xlabel="Squared error, over that with true nuisances")
    left.invert_yaxis()
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    args = options(__doc__, runs=500)
    names = HEADLINE if args.quick else list(scenarios.SCENARIOS)
    others = [name for name in names if name not in HEADLINE]
    parts = [simulate("defaults", defaults, names, args, round(OTHER_SHARE * args.runs))]
    parts = [parts[0][parts[0]["scenario"].isin(others)], simulate("defaults", defaults, HEADLINE, args)]
    records = pd.concat(parts[::-1])
    table = by_scenario(records)
    publish("defaults-scenarios", table, args)
    if not args.quick:
        picture(table[:-1]).savefig(HERE.parent / "docs/img/evidence.png", dpi=110, metadata={"Software": None})
    theirs = simulate("users", users, names, args, round(TREES_SHARE * args.runs))
    publish("defaults-users", against_users(records, theirs), args)
    real = simulate("real-outcomes", real_outcomes, list(faults.POPULATIONS), args, round(0.6 * args.runs))
    publish("defaults-real", sharpness(real, ["scenario"]).rename_axis("outcome").reset_index(), args)
