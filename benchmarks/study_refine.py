"""Each refinement step beside the one-step estimator."""

from simulation import given, learners, options, publish, record, simulate, summarise
from sklearn.linear_model import LogisticRegression

from semidml import DoubleMLSemiIRM
from semidml.datasets import make_two_sample
from semidml.refine import Iterative
from semidml.riesz import LinearRiesz

WORLDS = {
    "constant noise": {"mean_shift": 0.5},
    "varying noise": {"mean_shift": 0.5, "noise_spread": 0.8},
    "weak overlap": {"mean_shift": 0.5, "confounding": 3.0},
    "flat effect, no shift": {"heterogeneity": 0.0},
}
RIESZ = LinearRiesz(strength=0.01)


def draw(world, seed):
    sim = make_two_sample(random_state=seed, **WORLDS[world])
    weights = {"ml_s": LogisticRegression()} if "mean_shift" in WORLDS[world] else {"same_population": True}

    def fit(external=None, **settings):
        model = DoubleMLSemiIRM(sim.data, *learners("boosted"), beta=0.0, random_state=seed, **weights, **settings)
        return model.fit(external_predictions=external and {"d": external})

    models = {"one-step": fit()}
    shared = given(models["one-step"], "ml_g0", "ml_g1", "ml_m", "ml_s")
    models |= {step: fit(shared, refine=step) for step in ("tmle", "power", "isotonic")}
    rows = [record(sim.ate, model.coef, model.se, estimator=name) for name, model in models.items()]
    if "same_population" in weights:
        aipw = models["one-step"].compare().loc["labeled-only AIPW"]
        rows.append(record(sim.ate, aipw["coef"], aipw["std err"], estimator="labeled-only AIPW"))
    return rows


def iterative(world, seed):
    sim = make_two_sample(random_state=seed, **WORLDS[world])
    rows = []
    for name, settings in (("one-step", {"riesz": RIESZ}), ("iterative", {"refine": Iterative(riesz=RIESZ)})):
        pair = learners("boosted")[0], LogisticRegression()
        model = DoubleMLSemiIRM(sim.data, *pair, beta=0.0, ml_s=LogisticRegression(), random_state=seed, **settings)
        rows.append(record(sim.ate, model.fit().coef, model.se, estimator=name))
    return rows


if __name__ == "__main__":
    args = options(__doc__, runs=300)
    table = summarise(simulate("refine", draw, WORLDS, args), ["world", "estimator"])
    publish("refine", table.drop(columns="SD"), args)
    records = simulate("iterative", iterative, ["varying noise", "weak overlap"], args, args.runs // 6)
    publish("iterative", summarise(records, ["world", "estimator"]).drop(columns="SD"), args)
