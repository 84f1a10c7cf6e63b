"""Proxy outcomes and chosen labels, with the default learners.

There are 3,000 rows with the NHEFS covariates, and about 450 outcomes. The proxy flatters the treated.
"""

import numpy as np
import scenarios
from ppi_py import ppi_mean_ci
from scipy.special import expit
from simulation import given, normal_numbers, numbers_of, options, publish, record, simulate, summarise

from semidml import DoubleMLSemiData, DoubleMLSemiIRM, Known

N_ROWS, SHARE, PILOT = 3000, 0.15, 0.06


def simulation(seed, *, noise_varies=True, randomised=False):
    """Return all outcomes, and the truth. Where the noise varies, the proxy is poor on a fifth of the rows."""
    rng = np.random.default_rng([seed, noise_varies, randomised])
    law = scenarios.smokers(rng, N_ROWS)
    e = np.full(N_ROWS, 0.5) if randomised else expit(law.logit + 0.6)
    d = 1.0 * (rng.uniform(size=N_ROWS) < e)
    mu = law.mu0 + d * law.tau
    g = mu + 1.5 * rng.normal(size=N_ROWS)
    spread = np.where(law.x["smokeintensity"] >= 30, 2.0, 0.4) if noise_varies else 1.0
    frame = law.x.assign(d=d, y=g + spread * rng.normal(size=N_ROWS), z=g + 0.8 * d + 0.1 * g * np.abs(g))
    return frame, {"tau": law.tau, "mu": mu, "g": g, "e": e}, rng


def with_true_nuisances(frame, truth, labeled, probability):
    """Return the estimate and its standard error, written out apart from the package."""
    d, e = frame["d"], truth["e"]
    filled = truth["g"] + labeled / probability * (frame["y"] - truth["g"])
    psi = truth["tau"] + (d / e - (1 - d) / (1 - e)) * (filled - truth["mu"])
    return psi.mean(), psi.sem()


def fit(frame, labeled, seed, shared=None, proxy_cols="z", **settings):
    covariates = frame.columns.drop(["y", "d", "z"]).tolist()
    data = DoubleMLSemiData(frame.assign(y=frame["y"].where(labeled)), "y", "d", covariates, proxy_cols=proxy_cols)
    return DoubleMLSemiIRM(data, random_state=seed, **settings).fit(external_predictions=shared and {"d": shared})


def observational(seed):
    """The propensity does not depend on the labels, so all fits share the first one's."""
    frame, truth, rng = simulation(seed)
    labeled = rng.uniform(size=N_ROWS) < SHARE
    first = fit(frame, labeled, seed)
    shared = given(first, "ml_m")
    probability = 0.05 + 0.2 * expit((frame["z"] - frame["z"].median()) * (2 * frame["d"] - 1))
    following = rng.uniform(size=N_ROWS) < probability
    return {
        "proxy": numbers_of(first),
        "proxy, true nuisances": normal_numbers(*with_true_nuisances(frame, truth, labeled, SHARE)),
        "no proxy": numbers_of(fit(frame, labeled, seed, shared, None)),
        "proxy of pure noise": numbers_of(fit(frame.assign(z=rng.normal(size=N_ROWS)), labeled, seed, shared)),
        "labels follow the proxy": numbers_of(fit(frame, following, seed, shared)),
        "the same, true nuisances": normal_numbers(*with_true_nuisances(frame, truth, following, probability)),
    }


def two_waves(seed, noise_varies):
    frame, _, rng = simulation(seed, noise_varies=noise_varies, randomised=True)
    place = rng.uniform(size=N_ROWS)
    labeled = place < SHARE
    wave = fit(frame, place < PILOT, seed, ml_m=0.5, ml_r=PILOT).choose_labels(int((labeled & (place >= PILOT)).sum()))
    chosen = (place < PILOT) | wave["chosen"]
    ends = [
        ppi_mean_ci(*(frame.loc[rows & (frame["d"] == arm), name].to_numpy() for rows, name in inputs), alpha=0.05)
        for inputs in [((labeled, "y"), (labeled, "z"), (~labeled, "z"))]
        for arm in (0, 1)
    ]
    low, high = np.reshape(ends, (2, 2)).T
    return {
        "random labels": numbers_of(fit(frame, labeled, seed, ml_m=0.5, ml_r=SHARE)),
        "chosen labels": numbers_of(fit(frame, chosen, seed, ml_m=0.5, ml_r=Known(wave["probability"]))),
        "ppi_py, random labels": normal_numbers(np.diff((low + high) / 2), np.linalg.norm(high - low) / (2 * 1.959964)),
    }


def draw(scenario, seed):
    estimates = observational(seed) if scenario == "observational" else two_waves(seed, "varies" in scenario)
    truth = scenarios.population("smokers")[1]["one-sample", "ATE"]
    return [record(truth, *each, estimator=name) for name, each in estimates.items()]


if __name__ == "__main__":
    args = options(__doc__, runs=300)
    names = ["observational", "trial, noise varies", "trial, even noise"]
    records = simulate("proxies", draw, names[:2] if args.quick else names, args)
    publish("proxies", summarise(records, ["scenario", "estimator"]).drop(columns=["runs", "SD", "MC error"]), args)
