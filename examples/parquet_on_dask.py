"""Unlabeled rows in Parquet files, scored on a Dask cluster without ever being loaded whole."""

import tempfile

from distributed import Client

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_two_sample

if __name__ == "__main__":  # workers import this file
    sim = make_two_sample(600, 400_000, mean_shift=0.5, random_state=0)
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # Without a Client the same code runs on local threads.
    with tempfile.TemporaryDirectory() as folder, Client(**local):
        for number, part in sim.unlabeled.groupby(sim.unlabeled.index // 100_000):
            part.to_parquet(f"{folder}/part-{number}.parquet")

        data = DoubleMLSemiData(sim.frame, "y", "d", unlabeled=folder)
        model = DoubleMLSemiIRM(data, beta=0.0, random_state=0).fit()
        print(model.compare(), f"The truth is {sim.ate:.2f}.", sep="\n")
