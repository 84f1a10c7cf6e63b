"""The paper's table and identities, beside bounds computed apart from the estimator."""

import bounds
import numpy as np
import pandas as pd
from simulation import given, learners, options, publish, record, simulate, summarise

from semidml import DoubleMLSemiIRM
from semidml.datasets import make_one_sample, make_two_sample

M, L, SHIFT = 600, 5400, 0.5
N, SHARE = M + L, M / (M + L)
SCORES = ("ATE", "ATT")
SETTINGS = {"same population": (0.0, SHARE), "covariate shift": (SHIFT, 0.0)}
BETAS = (0.0, SHARE, 0.3, 0.6, 1.0)
RATIOS = (1, 9, 50)


def estimate(sim, seed, external, score="ATE", beta=None):
    model = DoubleMLSemiIRM(sim.data, *learners("boosted"), score=score, beta=beta, random_state=seed)
    return model.fit(external_predictions={"d": external})


def table_rows(world, seed, learned=False):
    shift, beta = SETTINGS[world]
    sim = make_two_sample(M, L, beta=beta, mean_shift=shift, random_state=seed)
    external, rows = {} if learned else sim.external_predictions()["d"], []
    for score in SCORES:
        model, truth = estimate(sim, seed, external, score, beta), getattr(sim, score.lower())
        external = given(model, *model.predictions)
        aipw = model.compare().loc["labeled-only AIPW"]
        rows.append(record(truth, aipw["coef"], aipw["std err"], score=score, estimator="supervised"))
        rows.append(record(truth, model.coef, model.se, score=score, estimator="semi-supervised"))
    return rows


def learned_rows(world, seed):
    return table_rows(world, seed, learned=True)


def identity_rows(world, seed):
    if world == "one-sample":
        sim = make_one_sample(N, SHARE, selection=SHIFT, random_state=seed)
        fits = {f"one-sample {score}": (sim, score, None) for score in SCORES}
    elif world == "beta":
        sim = make_two_sample(M, L, random_state=seed)
        fits = {f"beta = {beta:g}": (sim, "ATE", beta) for beta in BETAS}
    else:
        fits = {
            f"l/m = {k}": (make_two_sample(M, k * M, mean_shift=SHIFT, random_state=seed), "ATE", 0.0) for k in RATIOS
        }
    rows = []
    for name, (sim, score, beta) in fits.items():
        model = estimate(sim, seed, sim.external_predictions()["d"], score, beta)
        rows.append(record(getattr(sim, score.lower()), model.coef, model.se, estimator=name))
    return rows


def paper_table(records):
    table = summarise(records, ["world", "score", "estimator"])
    table["N var"] = N * table["SD"] ** 2
    table["MC error of N var"] = table["N var"] * np.sqrt(2 / (table["runs"] - 1))
    table["bound"] = [
        bounds.supervised(score, SHARE)
        if estimator == "supervised"
        else bounds.two_sample(score, SHARE, SETTINGS[world][1], SETTINGS[world][0])
        for world, score, estimator in table[["world", "score", "estimator"]].to_numpy()
    ]
    for name in ("N var", "MC error of N var", "bound"):
        table[name] = table[name].map("{:.1f}".format)
    return table.drop(columns=["mean SE", "MC error"])


def identities(table_records, records):
    """Set each measured variance, a mean of scaled squared errors, beside the formula's."""
    squares = records.pivot_table("error", "seed", "estimator") ** 2
    paired = table_records.pivot_table("error", "seed", ["world", "score", "estimator"]) ** 2
    claims = {}
    for score in SCORES:
        claims[f"one-sample {score} bound"] = N * squares[f"one-sample {score}"], bounds.one_sample(score, SHARE, SHIFT)
        shifted, same = paired["covariate shift", score], paired["same population", score]
        claims[f"two-sample {score} bound"] = N * shifted["semi-supervised"], bounds.two_sample(score, SHARE, 0, SHIFT)
        claims[f"{score} gain identity"] = N * (same["supervised"] - same["semi-supervised"]), bounds.gain(score, SHARE)
    at_share = bounds.two_sample("ATE", SHARE, SHARE)
    for beta in (beta for beta in BETAS if beta != SHARE):
        excess = N * (squares[f"beta = {beta:g}"] - squares[f"beta = {SHARE:g}"])
        claims[f"excess of beta = {beta:g} over m/N"] = excess, bounds.two_sample("ATE", SHARE, beta) - at_share
    for k in (*RATIOS, 1e9):
        formula = bounds.two_sample("ATE", 1 / (1 + k), 0, SHIFT) / (1 + k)
        name, measured = (f"l/m = {k}", M * squares[f"l/m = {k}"]) if k in RATIOS else ("the limit", pd.Series())
        claims[f"m-scaled variance at {name}"] = measured, formula
    rows = [(name, values.mean(), values.sem(), formula) for name, (values, formula) in claims.items()]
    return pd.DataFrame(rows, columns=["quantity", "measured", "MC error", "formula"]).astype({"measured": float})


if __name__ == "__main__":
    args = options(__doc__, runs=300)
    true = simulate("paper-true", table_rows, SETTINGS, args, runs=2000)
    publish("paper-true", paper_table(true), args)
    records = simulate("paper-identities", identity_rows, ["one-sample", "beta", "l/m"], args, runs=1000)
    publish("paper-identities", identities(true, records), args)
    publish("paper-learned", paper_table(simulate("paper-learned", learned_rows, SETTINGS, args)), args)
