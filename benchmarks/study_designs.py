"""Coverage of the default fit for a risk ratio, for three arms, and under informative survey weights."""

import numpy as np
import worlds
from scipy.special import expit, softmax
from simulation import options, publish, record, simulate, summarise

from semidml import DoubleMLSemiAPOS, DoubleMLSemiData, DoubleMLSemiIRM

ARMS = np.array(["none", "low", "high"])


def risk_ratio(seed):
    law = worlds.everyone(worlds.rare_outcome)
    frame, _ = worlds.draw("rare outcome", seed)
    effects = DoubleMLSemiIRM(DoubleMLSemiData(frame, "y", "d"), random_state=seed).fit().effects()
    if "ratio" not in effects.index:  # refused: it is counted, and not judged
        return [record(0, np.nan, np.nan, quantity="refused")]
    ratio, se = effects.loc[("ratio", 1), ["coef", "std err"]]
    return [record(np.log1p(law.tau.mean() / law.mu0.mean()), np.log(ratio), se / ratio, quantity="log risk ratio")]


def arm_means(law):
    return np.column_stack([law.mu0, law.mu0 + 0.5 * law.tau + 0.3 * law.logit, law.mu0 + law.tau])


def three_arms(seed):
    """NHEFS covariates. About 900 of 3,000 rows are labeled, the younger more often; the others are the target."""
    rng = np.random.default_rng([seed, 3])
    law = worlds.smokers(rng, 3000)
    chances = softmax(np.outer(law.logit + 0.6, [-0.6, 0, 0.6]), axis=1)
    arm = (rng.uniform(size=(3000, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    y = rng.normal(arm_means(law)[np.arange(3000), arm])
    seen = rng.uniform(size=3000) < expit(law.selection - 0.9)
    data = DoubleMLSemiData(law.x.assign(y=y, d=ARMS[arm])[seen], "y", "d", unlabeled=law.x[~seen])
    model = DoubleMLSemiAPOS(data, treatment_levels=ARMS.tolist(), beta=0.0, random_state=seed).fit()
    whole = worlds.everyone(worlds.smokers)
    truth = np.average(arm_means(whole), axis=0, weights=expit(0.9 - whole.selection))
    contrasts = model.causal_contrast("none")
    return [
        *(record(*each, quantity="arm means") for each in zip(truth, model.coef, model.se, strict=True)),
        *(
            record(*each, quantity="differences")
            for each in zip(truth[1:] - truth[0], contrasts.thetas, contrasts.ses, strict=True)
        ),
    ]


def survey(seed):
    """About 700 labeled rows, drawn more often if they are treated and did well, and 2,000 unlabeled ones."""
    rng = np.random.default_rng([seed, 4])
    law = worlds.smokers(rng, 2000)
    d = 1.0 * (rng.uniform(size=2000) < expit(law.logit))
    noise = rng.normal(size=2000)
    chance = 0.15 + 0.4 * expit(2 * noise * (2 * d - 1) + law.selection)
    frame = law.x.assign(y=law.mu0 + d * law.tau + noise, d=d, weight=1 / chance)[rng.uniform(size=2000) < chance]
    census = worlds.smokers(rng, 2000).x
    data = DoubleMLSemiData(frame, "y", "d", unlabeled=census, sample_weights="weight")
    model = DoubleMLSemiIRM(data, beta=0.0, random_state=seed).fit()
    return [record(worlds.everyone(worlds.smokers).tau.mean(), model.coef, model.se, quantity="ATE")]


WORLDS = {"rare outcome": risk_ratio, "three arms, shifted": three_arms, "informative weights": survey}


def draw(world, seed):
    return WORLDS[world](seed)


if __name__ == "__main__":
    args = options(__doc__, runs=200)
    table = summarise(simulate("designs", draw, WORLDS, args), ["world", "quantity"])
    publish("designs", table.drop(columns="SD").rename(columns={"runs": "intervals"}), args)
