"""Coverage of the 95% interval, with other libraries on the same draws."""

import numpy as np
import pandas as pd
import peers
from scipy import special
from simulation import given, learners, options, publish, record, simulate, summarise

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_one_sample, make_two_sample

SELECTION = 0.5
SCORES = ("ATE", "ATT")


def unlabeled_truth(sim):
    """Return the effects among rows like the unlabeled ones, by quadrature over x1 and x2."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    x1, x2 = np.meshgrid(nodes, nodes)
    s = sim.nuisances["ml_s"][0]
    offset = np.log(s / (1 - s)) - SELECTION * sim.frame["x1"][0]
    mass = np.outer(weights, weights) * special.expit(-offset - SELECTION * x1)
    tau = 1 + 1.5 * x1 + 0.75 * (x2**2 - 1) + 0.75 * x1 * x2
    return {
        "ATE": np.average(tau, weights=mass),
        "ATT": np.average(tau, weights=mass * special.expit(0.5 * x1 - 0.4 * x2)),
    }


def grid(world, seed):
    """One draw serves both designs: given their numbers, labeled and unlabeled rows are two samples."""
    sim = make_one_sample(selection=SELECTION, random_state=seed)
    two = DoubleMLSemiData(sim.frame, "y", "d", design="two-sample")
    designs = {
        "one-sample": (sim.data, None, {"ATE": sim.ate, "ATT": sim.att}),
        "two-sample": (two, 0.0, unlabeled_truth(sim)),
    }
    rows, label_chance = [], {}
    for kind in ("linear", "forest", "boosted"):
        first = DoubleMLSemiIRM(sim.data, *learners(kind), random_state=seed)
        first.fit(external_predictions={"d": label_chance})
        shared, label_chance = given(first, "ml_g0", "ml_g1", "ml_m", "ml_s"), given(first, "ml_s")
        for design, (data, beta, truth) in designs.items():
            for score in SCORES:
                model = DoubleMLSemiIRM(data, *learners(kind), score=score, beta=beta, random_state=seed)
                model.fit(external_predictions={"d": shared})
                labels = {"score": f"{design} {score}", "learners": kind, "estimator": "default"}
                rows.append(record(truth[score], model.coef, model.se, **labels))
    np.random.seed(seed)
    x = sim.frame.drop(columns=["y", "d"])
    others = {
        ("boosted", "DoubleMLIRM"): peers.doubleml_irm(sim.frame, learners("boosted")),
        ("boosted", "LinearDRLearner.ate"): peers.econml_dr(sim.frame, x, learners("boosted"), seed),
        ("quadratic", "genriesz"): peers.genriesz_ate(sim.frame, seed),
    }
    labels = {"score": "one-sample ATE"}
    return rows + [record(sim.ate, *fit, **labels, learners=key[0], estimator=key[1]) for key, fit in others.items()]


def clustered(seed):
    """Rows come in clusters of 5 that share a shock to the treated outcome. Labels fall at random."""
    sim = make_two_sample(random_state=seed)
    cluster = np.arange(6000) // 5
    shock = np.random.default_rng([seed, 1]).normal(size=120)[cluster[:600]]
    frame = sim.frame.assign(y=sim.frame["y"] + shock * sim.frame["d"], cluster=cluster[:600])
    unlabeled = sim.unlabeled.assign(cluster=cluster[600:])
    return sim, frame, DoubleMLSemiData(frame, "y", "d", unlabeled=unlabeled, cluster_cols="cluster")


CASES = {
    "drop-out": lambda seed: make_one_sample(1000, 1.0, dropout=True, random_state=seed),
    "binary outcome": lambda seed: make_two_sample(mean_shift=0.5, binary=True, random_state=seed),
    "clusters": clustered,
    "0.5% labels": lambda seed: make_one_sample(60_000, 0.005, random_state=seed),
    "narrower target": lambda seed: make_two_sample(scale=0.6, random_state=seed),
}


def case(world, seed):
    sim = CASES[world](seed)
    sim, frame, data = sim if world == "clusters" else (sim, sim.frame, sim.data)
    pair = learners("linear" if world in ("0.5% labels", "narrower target") else "boosted", world == "binary outcome")
    settings = {"beta": 0.0 if data.design == "two-sample" else None, "random_state": seed}
    ate = DoubleMLSemiIRM(data, *pair, **settings).fit()
    att = DoubleMLSemiIRM(data, *pair, score="ATT", **settings)
    att.fit(external_predictions={"d": given(ate, *ate.predictions)})
    np.random.seed(seed)
    fits = {"semidml": (ate.coef, ate.se)}
    fits["DoubleMLIRM"] = peers.doubleml_irm(frame, pair, cluster_cols=data.cluster_cols)
    if world == "drop-out":
        fits["DoubleMLSSM"] = peers.doubleml_ssm(frame, pair)
    if world == "narrower target":
        fits["LinearDRLearner.ate"] = peers.econml_dr(frame, sim.unlabeled, pair, seed)
    if world == "0.5% labels":
        fits["genriesz"] = peers.genriesz_ate(frame, seed)
    rows = [record(sim.ate, *fit, score="ATE", estimator=name) for name, fit in fits.items()]
    return [*rows, record(sim.att, att.coef, att.se, score="ATT", estimator="semidml")]


if __name__ == "__main__":
    args = options(__doc__, runs=300)
    table = summarise(simulate("coverage", grid, ["selection"], args), ["score", "learners", "estimator"])
    table = table.sort_values("score", kind="stable").drop(columns="SD")
    ours = table["estimator"] == "default"
    publish("coverage", table[ours].rename(columns={"estimator": "weights"}), args)
    best = table[ours & (table["score"] == "one-sample ATE") & (table["learners"] == "boosted")][:1]
    publish("coverage-peers", pd.concat([best.assign(estimator="semidml"), table[~ours]]).drop(columns="score"), args)
    cases = summarise(simulate("cases", case, CASES, args), ["world", "score", "estimator"])
    publish("coverage-cases", cases.drop(columns="SD"), args)
