"""Every learner of the weights, with a scenario made for each, and on long tails.

The outcome model is linear and so wrong, which makes the weights matter. All estimators share its predictions.
"""

import importlib.util

import numpy as np
import scenarios
from scipy.special import expit, ndtr
from simulation import against, given, numbers_of, options, publish, record, simulate
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.riesz import ForestRiesz

N_ROWS, N_FOLDS = 3000, 3
TAILS = ["log-normal", "Pareto"]
SAVERS = "401(k)"
BUILT_IN = ["auto", "kl", "ls", "kernel", "boost", "forest"]
PLUGINS = ["relative", "telescoping", "kmm"]
NEURAL = ["neural", "neural, non-negative", "riesznet"]
#: The runs of the other scenarios, as a share of the long tails'.
OTHER_SHARE = 0.4


def savers(rng, n):
    """Labels thin out among the rich, where the outcome flattens and a line in income is far too high."""
    people = scenarios.savers(rng, n).x
    age = (people.pop("age") - 40) / 10
    log_income = np.log(people["inc"].to_numpy() / 33) / 0.58  # about a standard score
    return np.column_stack([people, age]), 0.05 + 0.3 * expit(-2 * log_income), 3 * np.tanh(log_income)


def law(scenario, rng, n):
    """Return covariates, the chance of a label, and an index on which the outcome and the effect depend."""
    if scenario == SAVERS:
        return savers(rng, n)
    z = rng.normal(size=(n, 12 if scenario == "one hidden index" else 3))
    z1, z2 = z[:, 0], z[:, 1]
    if scenario in TAILS:
        long = np.exp(z1) if scenario == "log-normal" else ndtr(-z1) ** -0.5
        return np.column_stack([long, z[:, 1:]]), 0.36 - 0.32 * ndtr(z1), z1
    index = z.sum(axis=1) / np.sqrt(z.shape[1])
    probability, index = {
        "log-linear": (expit(-1.5 + 0.6 * z1), z1 + 0.4 * z1**2),
        "smooth bump": (0.06 + 0.45 * np.exp(-(z1**2 + z2**2) / 1.5), 3 * np.exp(-(z1**2 + z2**2) / 1.5)),
        "steps": (np.where((z1 > 0) == (z2 > 0), 0.33, 0.07), 1.5 * ((z1 > 0) == (z2 > 0))),
        "a thin corner": (expit(-1.2 - 2.5 * np.maximum(z1 - 0.8, 0)), z2 + 0.3 * z2**2),
        "far apart": (expit(-2 - 1.8 * z1), z1 + 0.1 * z1**2),
        "one hidden index": (0.08 + 0.3 * expit(3 * (np.abs(index) - 0.8)), 2 * np.abs(index)),
    }[scenario]
    return z, probability, index


SCENARIOS = [*TAILS, "log-linear", "smooth bump", "steps", "a thin corner", "far apart", "one hidden index", SAVERS]


def simulation(scenario, seed):
    rng = np.random.default_rng([seed, SCENARIOS.index(scenario)])
    x, probability, index = law(scenario, rng, N_ROWS)
    e = expit(0.4 * x[:, -1])
    d, seen = rng.uniform(size=(2, N_ROWS)) < [e, probability]
    y = index + d * (1 + index) + x[:, -1] + rng.normal(size=N_ROWS)
    data = DoubleMLSemiData.from_arrays(x, np.where(seen, y, np.nan), np.where(seen, d, np.nan))
    effect = 1 + law(scenario, np.random.default_rng(0), 200_000)[2].mean()
    return data, effect, {"ml_m": e[:, None], "ml_s": probability[:, None]}


def run(names, scenario, seed):
    data, effect, truth = simulation(scenario, seed)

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
    return [record(effect, *numbers_of(model), estimator=name) for name, model in models.items()]


def learner(name):
    if name.startswith("neural"):
        from semidml_torch import NeuralRiesz

        return NeuralRiesz("kl", max_ratio=10 if "non-negative" in name else None)
    return ForestRiesz(30) if name == "forest" else name


def classic(scenario, seed):
    return run([*BUILT_IN, *PLUGINS], scenario, seed)


def neural(scenario, seed):
    return run(["boost", *NEURAL], scenario, seed)


def tails(scenario, seed):
    return run(BUILT_IN, scenario, seed)


def publish_some(name, records, estimators, args):
    publish(name, against(records[records["estimator"].isin(["true weights", *estimators])], "true weights"), args)


if __name__ == "__main__":
    args = options(__doc__, runs=300)
    names = SCENARIOS[2:3] if args.quick else SCENARIOS[2:-1]
    runs = round(OTHER_SHARE * args.runs)
    publish_some("riesz-tails", simulate("riesz-tails", tails, [*TAILS, SAVERS], args), BUILT_IN, args)
    records = simulate("riesz", classic, names, args, runs)
    publish_some("riesz", records, BUILT_IN, args)
    publish_some("riesz-ratios", records, ["boost", *PLUGINS], args)
    if importlib.util.find_spec("semidml_torch"):
        publish_some("riesz-neural", simulate("riesz-neural", neural, names, args, runs), ["boost", *NEURAL], args)
