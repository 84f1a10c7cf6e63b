"""What each part of the default fit earns: the error without it, over the error with it, on the same draws.

It serves whoever changes the default learners, so it prints its table and publishes nothing. Several parts do little on
average, and stay for the scenario that needs them most. The label weights' ridge with squares even costs on average,
but no other base learner finds a target that is a little wider in every covariate. Trimming the top 2 / n
costs the weights accuracy, but steadies the estimate. The floor on probabilities never binds with the default learners,
and is there for a classifier that predicts 0. The jackknife's bias correction is
for weights that follow the outcome, whose bias is too small to show in a squared error.
"""

from contextlib import nullcontext
from unittest import mock

import acic
import cohorts
import faults
import numpy as np
import pandas as pd
import scenarios
import study_riesz
from lightgbm import LGBMClassifier
from scipy.special import expit
from simulation import options, simulate
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.crossfit import tasks
from semidml.inference.estimate import Estimate
from semidml.refine import calibration
from semidml.refine.balance import Balance
from semidml.refine.context import refine
from semidml.riesz import AutoRiesz, auto
from semidml.superlearners import features, outcome, propensity
from semidml.toolkit import candidates, caps, selection
from semidml.toolkit.ensemble import ensemble_weights

#: The rows that train a fold of a study with 600 outcomes, and of one with 4,000. Every third run has the larger.
SMALL, LARGE, TEST = 480, 3200, 2000


def tree(x, rng, depth=4):
    if not depth:
        return np.full(len(x), 1.5 * rng.normal())
    split = x[:, rng.integers(6)] > 0.5 * rng.normal()
    return np.where(split, tree(x, rng, depth - 1), tree(x, rng, depth - 1)) + 0.75 * rng.normal()


#: Functions of 15 normal covariates, of kinds that the twelve scenarios lack.
SHAPES = {
    "deep tree": tree,
    "network": lambda x, rng: np.tanh(0.6 * x[:, :8] @ rng.normal(size=(8, 6))) @ rng.normal(size=6),
    "pure products": lambda x, rng: x[:, 0] * x[:, 1] + 0.7 * x[:, 2] * x[:, 3],
    "triple products": lambda x, rng: x[:, 0] * (1 + x[:, 1] * (x[:, 2] > 0)) + 2 * (x[:, 3:6] > 0).all(axis=1),
    "additive curves": lambda x, rng: np.sin(2 * x[:, 0]) + np.abs(x[:, 1]) + np.exp(x[:, 2] / 2) + np.cos(x[:, 3]),
}
#: The same for density ratios.
RATIOS = {
    "wider throughout": lambda x: np.exp(0.06 * np.minimum(x**2, 6).sum(axis=1)),
    "a correlation": lambda x: 1.05 + np.tanh(x[:, 0] * x[:, 1]),
    "a bump": lambda x: 1 / (0.06 + 0.45 * np.exp(-(x[:, 0] ** 2 + x[:, 1] ** 2) / 1.5)),
    "far apart": lambda x: np.exp(2.5 * x[:, 0]),
    "stripes": lambda x: 0.2 + (np.sin(3 * x[:, 0]) > 0),
}
SIMULATED = [*scenarios.SCENARIOS, *SHAPES, *RATIOS, *study_riesz.TAILS]


def law_of(name, rng, n):
    if name in scenarios.SCENARIOS:
        return scenarios.SCENARIOS[name](rng, n)
    x = rng.normal(size=(n, 15))
    mu0, tau = SHAPES[name](x, rng), 1 + 0.5 * SHAPES[name](x, rng)
    index = np.clip((mu0 - mu0.mean()) / mu0.std(), -3, 3)
    return scenarios.Law(pd.DataFrame(x), mu0, tau, 0.7 * index, 0.5 * index)


def rows_of(name, rng, n):
    """Return x, y and d, and what a model of y and one of d should predict: their means or, if unknown, themselves."""
    if name in acic.INSTANCES:
        frame, mu = acic.load(name)
        frame = frame.assign(mean=np.choose(frame["d"], mu.T), e=frame["d"]).sample(frac=1, random_state=rng)
    elif name in faults.POPULATIONS:
        people = faults.Population(name, rng)
        frame = people.draw(n, people.propensity())
        frame = frame.assign(mean=frame["y"], e=people.propensity()[frame.index])
    else:
        law = law_of(name, rng, n)
        d = rng.random(n) < expit(law.logit)
        mean = law.mu0 + d * law.tau
        frame = law.x.assign(y=law.noise(rng, mean) if law.noise else rng.normal(mean), d=d, mean=mean)
        frame["e"] = expit(law.logit)
    y, d, mean, e = (frame.pop(column).to_numpy(float) for column in ("y", "d", "mean", "e"))
    return pd.get_dummies(frame, drop_first=True).to_numpy(float), y, d.astype(int), mean, e


def without(module, place):
    """Give a module's super learner no weight on one base learner."""

    def weights(loss, held_out, *rows, **settings):
        return np.insert(ensemble_weights(loss, np.delete(held_out, place, axis=1), *rows, **settings), place, 0)

    return mock.patch.object(module, "ensemble_weights", weights)


def search_devices():
    fit = selection._LeastSquares
    banned = {"squares": ["square"], "hinges": ["rise", "fall"], "steps": ["step"], "pairs with no parent": ["pair"]}
    return {
        **{name: mock.patch.dict(candidates.SURCHARGES, dict.fromkeys(each, np.inf)) for name, each in banned.items()},
        "products of three": mock.patch.object(selection, "_MOST_FACTORS", 2),
        "ranking by bins": mock.patch.object(candidates, "_BIN_EDGES", ()),
        "a new step's knot search": mock.patch.object(fit, "with_best_knot", lambda fit, term: term),
        "the last knot search": mock.patch.object(fit, "with_best_steps", lambda fit: fit.terms),
        "the hinges' handicap": mock.patch.object(selection, "_HINGE_HANDICAP", 1.0),
        "the jackknife test": mock.patch.object(selection, "_ROBUST_SHARE", -1.0),
    }


def learners(name, seed):
    """Train on some rows, weight the base learners on as many others, and judge on the rest."""
    rng = np.random.default_rng([seed, 22, *name.encode()])
    n = LARGE if seed % 3 == 2 else SMALL
    x, y, d, mean, e = rows_of(name, rng, 2 * n + TEST)
    train, weigh, test = np.split(np.arange(len(y)), [n, min(2 * n, len(y) - 800)])

    def fitted():
        return outcome.OutcomeSuperLearner((0, 1), outcome.outcome_kind(y), seed).fit(x[train], y[train], d[train])

    def outcome_error(super_learner):
        super_learner.fit_ensemble(super_learner.predict_base(x[weigh], d[weigh]), y[weigh], np.ones(len(weigh)))
        return np.mean((np.choose(d[test], super_learner.predict(x[test]).T) - mean[test]) ** 2)

    def propensity_error(super_learner):
        super_learner.fit_ensemble(super_learner.predict_base(x[weigh]), d[weigh], np.ones(len(weigh)))
        return np.mean((super_learner.predict(x[test]) - e[test]) ** 2)

    ml_g, ml_m = fitted(), propensity.PropensitySuperLearner(seed)
    ml_m.outcome = ml_g
    ml_m.fit(x[train], d[train])
    whole = outcome_error(ml_g)
    errors = {("ml_g", "log-linear"): (whole, whole)}  # unless the outcome has that base learner
    for part, module, super_learner, error in (
        ("ml_g", outcome, ml_g, outcome_error),
        ("ml_m", propensity, ml_m, propensity_error),
    ):
        with_all = error(super_learner)
        for place, learner in enumerate(super_learner.base_learners):
            with without(module, place):
                errors[part, learner] = error(super_learner), with_all
    for device, patch in search_devices().items():
        with patch:
            errors["term search", device] = outcome_error(fitted()), whole
    return as_records(errors)


def label_weights(name, seed):
    """The squared error of the density ratio, with a tenth of the rows labeled."""
    rng = np.random.default_rng([seed, 22, *name.encode()])
    n = 10 * SMALL + TEST
    if name in scenarios.SCENARIOS:
        law = scenarios.SCENARIOS[name](rng, n)
        x, ratio = pd.get_dummies(law.x, drop_first=True).to_numpy(float), np.exp(-law.selection)
    else:
        x = rng.normal(size=(n, 10))
        ratio = RATIOS[name](x)
    x_test, truth = x[:TEST], ratio[:TEST] / ratio[:TEST].mean()
    source = rng.random(n - TEST) < 1 / (1 + 10 * ratio[TEST:] / ratio.mean())

    def error(patch):
        with patch:
            weights = AutoRiesz(seed).fit(x[TEST:], source, ~source).predict(x_test)
        return np.mean((weights / weights.mean() - truth) ** 2)

    with_all = error(nullcontext())
    patches = {learner: without(auto, place) for place, learner in enumerate(auto._BASE_LEARNERS)}
    patches["wider trimming"] = mock.patch.object(auto, "_TAILS", ())
    patches["trimming the top 2 / n"] = mock.patch.object(auto, "_TAIL_ROWS", 0)
    patches["the headroom"] = mock.patch.object(caps, "HEADROOM", 1e9)
    return as_records({("ml_s", device): (error(patch), with_all) for device, patch in patches.items()})


def as_records(errors):
    return [{"part": part, "left out": name, "without": a, "with": b} for (part, name), (a, b) in errors.items()]


def balance(name, seed):
    """The squared error of the estimate. One cross-fit serves every form of the step."""
    if name in scenarios.SCENARIOS:
        frame, truth = scenarios.draw(name, 1000 + seed)[0], scenarios.population(name)[1]["one-sample", "ATE"]
        fit = DoubleMLSemiIRM(DoubleMLSemiData(frame, "y", "d"), random_state=seed).fit().result.first
    else:
        people = faults.Population(name, np.random.default_rng([seed, 22, *name.encode()]))
        case = (faults.survey if seed % 2 else faults.observational)(people)
        fit, truth = case.fit(seed).result.first, case.truth

    def error(fit):
        return (Estimate.of(fit, (-1.0, 1.0)).effect - truth) ** 2

    errors = {("balance", "the whole step"): (error(fit.unrefined), error(fit))}
    patches = {
        "the outcome's terms": mock.patch.object(features, "in_all_arms", lambda terms: []),
        "the predictions": mock.patch.object(features, "_PREDICTION_PENALTY", 1e9),
        "the other covariates": mock.patch.object(features, "FOR_COVARIATES", 1e9),
        "their firmer penalty": mock.patch.object(features, "FOR_COVARIATES", 0.01),
        "the jackknife's bias correction": mock.patch.object(calibration, "_ratio_bias", lambda *rows: 0.0),
    }
    for device, patch in patches.items():
        with patch:
            errors["balance", device] = error(refine(fit.unrefined, [Balance()])), error(fit)
    return as_records(errors)


#: Untuned classifiers of who is labeled, for a transported trial.
OWN_ML_S = {"boosted ml_s": LGBMClassifier(verbose=-1, n_jobs=1), "forest ml_s": RandomForestClassifier(30)}
#: Designs with large weights, by the stage that makes them large.
HEAVY = ["some probabilities under 0.01", "5% treated", "strong confounding", "70% censoring", *OWN_ML_S]


def heavy_fit(name, seed):
    """Return a fit's squared error."""
    if name in cohorts.SCENARIOS:
        cohort = cohorts.cohort(name)
        model = cohort.model(*cohort.sample(np.random.default_rng([seed, 22])), seed).fit()
        truth = np.diff(cohort.truth()[:, -1])
    elif name in scenarios.SCENARIOS:
        frame, truth = scenarios.draw(name, 1000 + seed)[0], scenarios.population(name)[1]["one-sample", "ATE"]
        model = DoubleMLSemiIRM(DoubleMLSemiData(frame, "y", "d"), random_state=seed).fit()
    else:
        case = faults.draw_case("transported trial" if name in OWN_ML_S else name, 1000 + seed)
        case.model |= {"ml_s": OWN_ML_S[name], "refine": None} if name in OWN_ML_S else {}
        model, truth = case.fit(1000 + seed), case.truth
        return float((model.coef[0] - truth) / case.rows["y"].std()) ** 2
    return float(np.squeeze(model.coef[0] - truth)) ** 2


def capping(name, seed):
    """The caps that apply once the learners are fitted. The saved models serve every form."""
    patches = {
        "the floor": mock.patch.object(caps, "least_probability", lambda threshold, average: 1e-9 * average),
        "truncation": mock.patch.object(caps, "_TRUNCATION", 1e9),
    }
    with_all = heavy_fit(name, seed)
    errors = {}
    for rule, patch in patches.items():
        with patch:
            errors["caps", rule] = heavy_fit(name, seed), with_all
    return as_records(errors)


def long_tails(name, seed):
    """The squared error of the estimate, where a wrong outcome model leaves a long tail to the weights."""
    data, effect, _ = study_riesz.simulation(name, seed)

    def error():
        model = DoubleMLSemiIRM(data, LinearRegression(), None, study_riesz.N_FOLDS, riesz="auto", random_state=seed)
        return (model.fit().coef[0] - effect) ** 2

    # The saved models know nothing of a patch.
    with mock.patch.object(auto, "_TAIL_ROWS", 0), mock.patch("semidml.crossfit.trainer.run", tasks.run):
        without = error()
    return as_records({("caps", "trimming the top 2 / n"): (without, error())})


def ratios(records):
    """Take each scenario's ratio of mean errors, and then geometric means over sizes and the scenarios of a kind."""
    size = records["part"].isin(["ml_g", "ml_m", "term search"]) & (records["seed"] % 3 == 2)
    means = records.groupby(["part", "left out", "scenario", size], sort=False)[["without", "with"]].mean()
    logs = np.log(means["without"] / means["with"]).groupby(level=[0, 1, 2], sort=False).mean().unstack()
    kinds = {
        "simulated": SIMULATED,
        "ACIC": acic.INSTANCES,
        "real outcomes": [*faults.POPULATIONS, *(name for name in HEAVY if name not in SIMULATED)],
    }
    table = pd.DataFrame({kind: np.exp(logs.filter(list(names)).mean(axis=1)) for kind, names in kinds.items()})
    table["most"] = np.exp(logs.max(axis=1)).map("{:.2f}".format) + ", " + logs.idxmax(axis=1)
    return table.reset_index().sort_values("part", kind="stable")


def _quick(names):
    return ["counts"] if "counts" in names else names[:1]


if __name__ == "__main__":
    args = options(__doc__, runs=30)
    real = list(faults.POPULATIONS)
    studies = [
        (learners, [*scenarios.SCENARIOS, *SHAPES, *acic.INSTANCES, *real], 0.2),
        (label_weights, [*scenarios.SCENARIOS, *RATIOS], 1),
        (balance, [*scenarios.SCENARIOS, *real], 1),
        (capping, HEAVY, 2),
        (long_tails, study_riesz.TAILS, 1),
    ]
    parts = [
        simulate(
            f"ablation-{draw.__name__}", draw, _quick(names) if args.quick else names, args, round(share * args.runs)
        )
        for draw, names, share in studies
    ]
    print(ratios(pd.concat(parts)).round(3).to_string(index=False))
