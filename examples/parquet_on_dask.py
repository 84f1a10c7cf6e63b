"""Unlabeled rows in Parquet files, scored on a Dask cluster without ever being loaded whole."""

import tempfile

import numpy as np
from distributed import Client
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_two_sample
from semidml.report import plot_plan

if __name__ == "__main__":  # workers import this file
    sim = make_two_sample(2000, 400_000, mean_shift=0.5, random_state=0)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # Without a Client the same code runs on local threads.
    with tempfile.TemporaryDirectory() as folder, Client(**local):
        for number, part in sim.unlabeled.groupby(sim.unlabeled.index // 100_000):
            part.to_parquet(f"{folder}/part-{number}.parquet")

        data = DoubleMLSemiData(sim.frame, "y", "d", unlabeled=folder)
        model = DoubleMLSemiIRM(data, LinearRegression(), LogisticRegression(), beta=0.0, random_state=0).fit()
        print(model.compare().to_string(), f"The truth is {sim.ate:.2f}.", sep="\n")
        plan = model.plan([2000, 4000, 8000], np.geomspace(100, 1e6, 13), width=0.25, cost_unlabeled=0.01)
    plot_plan(plan).figure.savefig("parquet_on_dask.png", dpi=110)
