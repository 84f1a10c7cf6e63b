"""Each refinement step beside the one-step estimator, with boosted learners of the user's."""

from simulation import against, given, learners, numbers_of, options, publish, record, simulate
from sklearn.linear_model import LogisticRegression

from semidml import DoubleMLSemiIRM
from semidml.datasets import make_two_sample

SCENARIOS = {
    "constant noise": {"mean_shift": 0.5},
    "varying noise": {"mean_shift": 0.5, "noise_spread": 0.8},
    "weak overlap": {"mean_shift": 0.5, "confounding": 3.0},
    "flat effect, no shift": {"heterogeneity": 0.0},
}


def draw(scenario, seed):
    sim = make_two_sample(random_state=seed, **SCENARIOS[scenario])
    weights = {"ml_s": LogisticRegression()} if "mean_shift" in SCENARIOS[scenario] else {"same_population": True}

    def fit(external=None, **settings):
        model = DoubleMLSemiIRM(sim.data, *learners("boosted"), beta=0.0, random_state=seed, **weights, **settings)
        return model.fit(external_predictions=external and {"d": external})

    models = {"one-step": fit()}
    shared = given(models["one-step"], "ml_g0", "ml_g1", "ml_m", "ml_s")
    models |= {step: fit(shared, refine=step) for step in ("balance", "tmle", "power", "isotonic")}
    return [record(sim.ate, *numbers_of(model), estimator=name) for name, model in models.items()]


if __name__ == "__main__":
    args = options(__doc__, runs=300)
    publish("refine", against(simulate("refine", draw, SCENARIOS, args), "one-step"), args)
