"""The paper's table, with true nuisances, beside efficiency bounds computed apart from the estimator."""

import bounds
import numpy as np
from simulation import learners, numbers, numbers_of, options, publish, record, simulate, summarise

from semidml import DoubleMLSemiIRM
from semidml.datasets import make_two_sample

M, L, SHIFT = 600, 5400, 0.5
N, SHARE = M + L, M / (M + L)
SCORES = ("ATE", "ATT")
SETTINGS = {"same population": (0.0, SHARE), "covariate shift": (SHIFT, 0.0)}


def draw(scenario, seed):
    shift, beta = SETTINGS[scenario]
    sim = make_two_sample(M, L, beta=beta, mean_shift=shift, random_state=seed)
    rows = []
    for score in SCORES:
        model = DoubleMLSemiIRM(sim.data, *learners("linear"), score=score, beta=beta, random_state=seed)
        model.fit(external_predictions=sim.external_predictions())
        aipw, truth = model.compare().loc["labeled-only AIPW"], getattr(sim, score.lower())
        rows.append(record(truth, *numbers(aipw), score=score, estimator="supervised"))
        rows.append(record(truth, *numbers_of(model), score=score, estimator="semi-supervised"))
    return rows


def paper_table(records):
    table = summarise(records, ["scenario", "score", "estimator"])
    table["N var"] = N * table["SD"] ** 2
    table["MC error of N var"] = table["N var"] * np.sqrt(2 / (table["runs"] - 1))
    table["bound"] = [
        bounds.supervised(score, SHARE)
        if estimator == "supervised"
        else bounds.two_sample(score, SHARE, SETTINGS[scenario][1], SETTINGS[scenario][0])
        for scenario, score, estimator in table[["scenario", "score", "estimator"]].to_numpy()
    ]
    for name in ("N var", "MC error of N var", "bound"):
        table[name] = table[name].map("{:.1f}".format)
    return table.drop(columns=["runs", "SD", "RMSE", "mean SE", "MC error"])


if __name__ == "__main__":
    args = options(__doc__, runs=2000)
    publish("paper", paper_table(simulate("paper", draw, SETTINGS, args)), args)
