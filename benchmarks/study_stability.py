"""How far the default fit moves with the seed and the order of the rows, and what its several splits cost."""

import time
import warnings

import numpy as np
import pandas as pd
from real_studies import STUDIES, shuffled_model
from simulation import numbers_of, options, publish, simulate

from semidml import DoubleMLSemiIRM
from semidml.datasets import make_one_sample

N_REPS = {"default": "auto", "one split": 1}
TIMED_ROWS, TIMINGS = (100, 500, 2000, 4500, 9000, 11_000), 2


def reshuffled(name, seed):
    records = []
    for label, n_rep in N_REPS.items():
        model = shuffled_model(name, seed, n_rep=n_rep).fit()
        values = dict(zip(["estimate", "se", "lower limit", "upper limit"], numbers_of(model), strict=True))
        records.append(values | {"fit": label, "rows": model.result.first.table.m})
    return records


def spreads(records):
    """Return each study's standard deviations over the seeds, in its mean standard error."""
    by_fit = records.groupby(["fit", "scenario"], sort=False)
    table = by_fit[["estimate", "lower limit", "upper limit"]].std().div(by_fit["se"].mean(), axis=0)
    table = table.loc["default"].assign(**{"estimate, one split": table.loc["one split", "estimate"]})
    table.loc["median"] = table.median()
    table.insert(0, "rows", by_fit["rows"].first()["default"].map("{:,}".format))
    return table.rename_axis("study").reset_index()


def seconds(data, n_rep):
    start = time.perf_counter()
    DoubleMLSemiIRM(data, n_rep=n_rep, random_state=0).fit()
    return time.perf_counter() - start


def timing(n_labeled, repeats):
    """Time both in turn, with four times as many unlabeled rows, and keep the fastest of each."""
    data = make_one_sample(5 * n_labeled, 0.2, random_state=0).data
    default, one = np.min([[seconds(data, n_rep) for n_rep in N_REPS.values()] for _ in range(repeats)], axis=0)
    return {
        "labeled rows": f"{data.n_labeled:,}",
        "seconds": default,
        "seconds, one split": one,
        "ratio": default / one,
    }


if __name__ == "__main__":
    args = options(__doc__, runs=30)
    every = 1 if not args.quick else 100  # a quick run takes only the first of each list
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        timings = [timing(rows, 1 if args.quick else TIMINGS) for rows in TIMED_ROWS[::every]]
    publish("splits-time", pd.DataFrame(timings), args)
    seeds = simulate("stability", reshuffled, list(STUDIES)[::every], args)
    publish("stability", spreads(seeds), args)
