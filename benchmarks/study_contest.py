"""The sample ATT on ACIC 2016, with and without ``finite_population``, beside BART.

It needs ``pip install --no-deps causallib stochtree``.
"""

import time
from importlib.util import find_spec

import acic
import numpy as np
import pandas as pd
from simulation import options, publish, record, simulate

from semidml import DoubleMLSemiData, DoubleMLSemiIRM

#: Twenty rounds of warm start, and then a chain.
SAMPLER = {"num_gfr": 20, "num_burnin": 100, "num_mcmc": 500}


def bart(frame, seed):
    """Return the posterior mean and SD of the treated rows' effect, from one forest on the covariates and the arm."""
    from stochtree import BARTModel

    x = pd.get_dummies(frame.drop(columns="y")).astype(float)
    treated = x[x["d"] == 1]
    both = pd.concat([treated, treated.assign(d=0.0)]).to_numpy()
    model = BARTModel()
    settings = {"random_seed": seed, "num_threads": 1}
    model.sample(x.to_numpy(), frame["y"].to_numpy(), X_test=both, general_params=settings, **SAMPLER)
    effects = np.subtract(*np.split(model.y_hat_test, 2)).mean(axis=0)
    return effects.mean(), effects.std()


def ours(frame, seed, finite):
    model = DoubleMLSemiIRM(DoubleMLSemiData(frame, "y", "d"), score="ATT", finite_population=finite, random_state=seed)
    return model.fit().coef, model.se


def draw(name, seed):
    frame, mu = acic.load(name)
    truth = np.diff(mu[frame["d"] == 1]).mean()
    methods = {
        "semidml": lambda: ours(frame, seed, False),
        "semidml, finite_population=True": lambda: ours(frame, seed, True),
    }
    methods |= {"BART (stochtree)": lambda: bart(frame, seed)} if find_spec("stochtree") else {}
    rows = []
    for method, run in methods.items():
        start = time.perf_counter()
        in_sd = np.ravel(run()) / frame["y"].std()  # the contest's unit
        rows.append(record(truth / frame["y"].std(), *in_sd, method=method, seconds=time.perf_counter() - start))
    return rows


def line(rows):
    covered = np.count_nonzero(rows["error"].abs() <= 1.959964 * rows["se"])
    return pd.Series(
        {
            "RMSE": f"{np.sqrt(np.mean(rows['error'] ** 2)):.4f}",
            "interval's length": f"{2 * 1.959964 * rows['se'].mean():.4f}",
            "covered": f"{covered} of {len(rows)}",
            "seconds": f"{rows['seconds'].mean():.0f}",
        }
    )


if __name__ == "__main__":
    args = options(__doc__, runs=1)
    if not acic.INSTANCES or args.quick:
        raise SystemExit(print("Skipped: it has no quick form, and needs causallib."))
    records = simulate("contest", draw, acic.INSTANCES, args)
    table = records.groupby("method", sort=False)[["error", "se", "seconds"]].apply(line)
    publish("contest", table.reset_index(), args)
