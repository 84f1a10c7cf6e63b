"""Do the default weights keep the gain when there is no shift, and the coverage when there is one?"""

import numpy as np
import pandas as pd
from scipy import special
from simulation import given, learners, options, publish, record, rmse_ratio, simulate, summarise

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import Simulation, make_two_sample

SHIFTS = {
    "no shift": {},
    "mean shift": {"mean_shift": 0.5},
    "variance shift": {"scale": 1.25},
    "interaction shift": {"correlation": 0.5},
}
WIDE = "80 mixed covariates"


def wide(seed):
    """Add 75 covariates of four kinds. x1 and one binary covariate, which is prognostic, drive labeling."""
    base, rng = make_two_sample(mean_shift=0.5, random_state=seed), np.random.default_rng([seed, 1])
    labeled = np.arange(6000) < 600
    driver = rng.uniform(size=6000) < np.where(labeled, 0.3, 0.5)
    extra = np.column_stack(
        [
            driver,
            rng.normal(size=(6000, 25)),
            rng.uniform(size=(6000, 25)) < special.expit(np.linspace(-3, 0, 25)),
            np.exp(10 + rng.normal(size=(6000, 12))),
            rng.poisson(2, size=(6000, 12)),
        ]
    )
    extra = pd.DataFrame(extra).add_prefix("z")
    frame = base.frame.join(extra[labeled])
    frame["y"] += frame["z0"]
    unlabeled = base.unlabeled.join(extra[~labeled].reset_index(drop=True))
    odds = (1 / base.nuisances["ml_s"] - 1) * np.where(driver, 0.5 / 0.3, 0.5 / 0.7)
    data = DoubleMLSemiData(frame, "y", "d", unlabeled=unlabeled)
    return Simulation(data, frame, unlabeled, base.ate, base.att, {"ml_s": 1 / (1 + odds)})


def draw(world, seed):
    sim = wide(seed) if world == WIDE else make_two_sample(random_state=seed, **SHIFTS[world])

    def fit(external=None, **settings):
        model = DoubleMLSemiIRM(sim.data, *learners("boosted"), beta=0.0, random_state=seed, **settings)
        return model.fit(external_predictions=external and {"d": external})

    default = fit()
    shared = given(default, "ml_g0", "ml_g1", "ml_m")
    models = {"default weights": default, "true weights": fit(shared | sim.external_predictions("ml_s")["d"])}
    if world == "no shift":
        models["same_population"] = fit(shared, same_population=True)
    rows = [record(sim.ate, model.coef, model.se, estimator=name) for name, model in models.items()]
    aipw = default.compare().loc["labeled-only AIPW"]
    return [*rows, record(sim.ate, aipw["coef"], aipw["std err"], estimator="labeled-only AIPW")]


if __name__ == "__main__":
    args = options(__doc__, runs=500)
    records = simulate("weights", draw, [*SHIFTS, WIDE], args)
    publish("weights", summarise(records, ["world", "estimator"]).drop(columns="SD"), args)
    pairs = [("no shift", "same_population"), ("no shift", "labeled-only AIPW"), (WIDE, "true weights")]
    ratios = [(world, other, *rmse_ratio(records, world, "default weights", other)) for world, other in pairs]
    publish("weights-ratios", pd.DataFrame(ratios, columns=["world", "against", "RMSE ratio", "MC error"]), args)
