"""``versus()``, with the comparator's study simulated too. Its margins and its published figure are of the same people.

Our study has 300 patients to an arm, and so has the comparator's. They differ in age, sex and a score with many ties.
Age changes the effect of our treatment alone. The truth is in the comparator's population.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from simulation import numbers, options, publish, record, simulate, summarise

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, Margins

PER_ARM, HORIZON = 300, 1.0
#: The kind of outcome, how steeply it follows the covariates, and the intercept.
SCENARIOS = {
    "real, covariates explain 20%": ("real", 0.5, 0.0),
    "real, covariates explain 50%": ("real", 1.0, 0.0),
    "binary": ("binary", 0.7, -0.5),
    "binary, 3% have the event": ("binary", 0.7, -3.8),
    "censored": ("censored", 0.5, -0.7),
}
LINKS = {"difference": np.asarray, "ratio": np.log, "odds ratio": logit}


def people(rng, n, is_comparator):
    age = rng.normal(0.4 * is_comparator, 1, n)
    male = (rng.random(n) < 0.5 + 0.1 * is_comparator) * 1
    return pd.DataFrame({"age": age, "male": male, "score": rng.binomial(4, 0.4, n)})


def mean_outcome(scenario, rows, treatment):
    kind, slope, intercept = SCENARIOS[scenario]
    effect = {"control": 0.0, "ours": 0.5 + 0.15 * rows["age"], "theirs": 0.3}[treatment]
    latent = intercept + slope * (0.9 * rows["age"] + 0.7 * rows["male"] + 0.25 * rows["score"]) + effect
    return {"real": latent, "binary": expit(latent), "censored": 1 - np.exp(-np.exp(latent) * HORIZON)}[kind]


def arm(scenario, rng, treatment, is_comparator):
    kind = SCENARIOS[scenario][0]
    rows = people(rng, PER_ARM, is_comparator).assign(d=treatment)
    mean = mean_outcome(scenario, rows, treatment)
    if kind != "censored":
        return rows.assign(y=mean + rng.normal(size=PER_ARM) if kind == "real" else 1 * (rng.random(PER_ARM) < mean))
    time, leaves = rng.exponential(-HORIZON / np.log(1 - mean)), rng.exponential(2.5, PER_ARM)
    return rows.assign(y=np.minimum(time, leaves), event=1 * (time <= leaves))


def published_mean(rows):
    """Return an arm's mean and its standard error, or the Kaplan-Meier risk and Greenwood's."""
    if "event" not in rows:
        return rows["y"].mean(), rows["y"].std(ddof=0) / np.sqrt(len(rows))
    rows = rows.sort_values("y")
    at_risk = np.arange(len(rows), 0, -1)[(rows["event"] == 1) & (rows["y"] <= HORIZON)]
    survival = np.prod(1 - 1 / at_risk)
    return 1 - survival, survival * np.sqrt(np.sum(1 / (at_risk * np.maximum(at_risk - 1, 1))))


def fit(ours, theirs, seed):
    values = {"age": (theirs["age"].mean(), theirs["age"].std()), "male": theirs["male"].mean()}
    margins = Margins(values, len(theirs), medians={"score": theirs["score"].quantile(0.5, "lower")})
    survival = "event" in ours
    data = DoubleMLSemiData(ours, "y", "d", unlabeled=margins, event_col="event" if survival else None)
    ml_m = {"control": 0.5, "ours": 0.5} if ours["d"].nunique() > 1 else "auto"
    return DoubleMLSemiAPOS(data, ml_m=ml_m, horizon=HORIZON if survival else None, n_rep=1, random_state=seed).fit()


def judged(table, measure, truths, comparison):
    if measure not in table.index:  # a mean is not clearly above 0
        return
    coef, se, low, high = numbers(table.loc[measure].iloc[0])
    if measure != "difference":
        with np.errstate(divide="ignore"):
            coef, se, low, high = np.log(coef), se / coef, np.log(low), np.log(high)
    truth = np.subtract(*LINKS[measure](truths))
    yield record(truth, coef, se, low, high, comparison=comparison, measure=measure)


def draw(scenario, seed):
    rng = np.random.default_rng(seed)
    kind = SCENARIOS[scenario][0]
    ours, our_controls = arm(scenario, rng, "ours", False), arm(scenario, rng, "control", False)
    theirs, their_controls = arm(scenario, rng, "theirs", True), arm(scenario, rng, "control", True)
    target = people(np.random.default_rng(0), 300_000, True)
    truths = np.array([mean_outcome(scenario, target, treatment).mean() for treatment in ("ours", "theirs")])
    measures = ["difference"] if kind == "real" else list(LINKS)
    means, errors = np.transpose([published_mean(rows) for rows in (theirs, their_controls)])

    precision = {"n": PER_ARM} if kind == "binary" else {"se": errors[0]}
    table = fit(ours, theirs, seed).versus("mean", means[0], **precision)
    for measure in measures:
        yield from judged(table, measure, truths, "unanchored")

    model = fit(pd.concat([our_controls, ours], ignore_index=True), pd.concat([theirs, their_controls]), seed)
    slopes = {"difference": 1.0, "ratio": 1 / means, "odds ratio": 1 / (means * (1 - means))} if means.all() else {}
    for measure in (measure for measure in measures if measure in slopes):
        value, se = np.subtract(*LINKS[measure](means)), np.linalg.norm(slopes[measure] * errors)
        if measure == "difference":
            yield from judged(model.versus(measure, value, se=se), measure, truths, "anchored")
        elif measure in model.effects().index:
            word = "risk ratio" if measure == "ratio" else measure
            yield from judged(model.versus(word, np.exp(value), se=se), measure, truths, "anchored")


if __name__ == "__main__":
    args = options(__doc__, 600)
    cells = summarise(simulate("indirect", draw, SCENARIOS, args), ["scenario", "comparison", "measure"])
    print(cells.round(3).to_string())
    table = cells.pivot_table("coverage", ["scenario", "comparison"], "measure", sort=False)
    publish("indirect", table.rename_axis(["outcome", "comparison"]).reset_index(), args)
