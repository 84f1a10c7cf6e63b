"""The default fit beside DoubleML and EconML, on the same draws of real covariates and real outcomes.

The target is always the population of all rows. The runs take turns among the six data sets of ``faults.py``.
"""

import doubleml as dml
import numpy as np
import pandas as pd
from econml.dr import LinearDRLearner
from faults import LABELS, POPULATIONS, ROWS, Case, Population
from scipy import special
from simulation import against, learners, normal_numbers, numbers_of, options, publish, record, simulate

UNLABELED = 2  # the treatment level that stands for no label
SHARE = LABELS / ROWS


def effect_and_labels(scenario, p):
    """Return the effect, in standard deviations of the outcome, and the probability of a label."""
    return {
        "flat effect": (np.full(len(p.a), 0.3), SHARE),
        "varying effect": (0.3 + 0.8 * p.a, SHARE),
        "selected labels": (0.3 + 0.8 * p.a, special.expit(-1.5 - 0.7 * p.a)),
        "selected, curved": (0.5 * p.a**2, 0.05 + 0.25 * np.exp(-(p.a**2))),
    }[scenario]


SCENARIOS = ("flat effect", "varying effect", "selected labels", "selected, curved")


def as_numbers(rows):
    """Standardize the covariates and impute their means, which the other libraries leave to the user."""
    x = pd.get_dummies(rows.drop(columns=["y", "d"]), drop_first=True).astype(float).reset_index(drop=True)
    x = ((x - x.mean()) / x.std()).fillna(0).set_axis([f"x{j}" for j in range(x.shape[1])], axis=1)
    return x.assign(y=rows["y"].to_numpy(), d=rows["d"].to_numpy())


def complete_rows(frame, pair, seed):
    model = dml.DoubleMLIRM(dml.DoubleMLData(frame.dropna(), "y", "d"), *pair).fit()
    return normal_numbers(model.coef, model.se)


def third_arm(frame, pair, seed):
    """Unlabeled rows become an arm of their own, so the other arms' means are for all rows."""
    data = dml.DoubleMLData(frame.fillna({"y": 0, "d": UNLABELED}), "y", "d")
    # Its probabilities are those of a label and an arm together, so their floor shrinks with the labeled share.
    config = dml.utils.PSProcessorConfig(clipping_threshold=0.01 * SHARE)
    contrast = dml.DoubleMLAPOS(data, *pair, [0, 1], ps_processor_config=config).fit().causal_contrast(0)
    return normal_numbers(contrast.thetas, contrast.ses)


def linear_mean(frame, pair, seed):
    """The mean of a linear DR learner's effects over all rows."""
    x, labeled = frame.drop(columns=["y", "d"]), frame.dropna()
    # Its default floor of 1e-6 lets a logistic model explode on long tails, so it gets DoubleML's.
    settings = {"min_propensity": 0.01, "cv": 5, "random_state": seed}
    model = LinearDRLearner(model_regression=pair[0], model_propensity=pair[1], **settings)
    summary = model.fit(labeled["y"], labeled["d"], X=labeled[x.columns]).ate_inference(x.to_numpy())
    return normal_numbers(summary.mean_point, summary.stderr_mean)


PEERS = {"DoubleMLIRM": complete_rows, "DoubleMLAPOS, recoded": third_arm, "LinearDRLearner.ate": linear_mean}


def draw(scenario, seed):
    name = list(POPULATIONS)[seed % len(POPULATIONS)]
    p = Population(name, np.random.default_rng([seed, *scenario.encode()]))
    effect, labeling = effect_and_labels(scenario, p)
    p.set_effect(effect)
    case = Case(p.hide(p.draw(ROWS, p.propensity()), ["y", "d"], labeling), p.effect())
    model = case.fit(seed)
    fits = {"semidml": numbers_of(model)}
    frame = as_numbers(case.rows)
    np.random.seed(seed)
    for peer, fit in PEERS.items():
        fits |= {f"{peer}; {kind}": fit(frame, learners(kind), seed) for kind in ("linear", "boosted")}
    unit = p.y0.std()
    return [record(case.truth / unit, *np.divide(fit, unit), estimator=name) for name, fit in fits.items()]


if __name__ == "__main__":
    args = options(__doc__, runs=480)
    records = simulate("libraries", draw, SCENARIOS[: 1 if args.quick else None], args)
    publish("libraries", against(records, "semidml"), args)
