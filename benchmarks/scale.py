"""Time and peak memory as the unlabeled rows grow. Each measurement runs in a fresh process."""

import argparse
import multiprocessing
import os
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import doubleml as dml
import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq
from lightgbm import LGBMClassifier, LGBMRegressor
from simulation import learners, publish

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_two_sample

LABELED = 10_000


class Meter:
    """Wall time, and the peak resident memory of this process in MB."""

    def __enter__(self):
        self.process, self.done = psutil.Process(), threading.Event()
        self.base = self.peak = self.process.memory_info().rss / 1e6
        self.watcher = threading.Thread(target=self._watch)
        self.watcher.start()
        self.start = time.perf_counter()
        return self

    def _watch(self):
        while not self.done.wait(0.005):
            self.peak = max(self.peak, self.process.memory_info().rss / 1e6)

    def __exit__(self, *_):
        self.seconds = time.perf_counter() - self.start
        self.done.set()
        self.watcher.join()


def labeled_rows(p):
    return make_two_sample(LABELED, 10, n_covariates=p, random_state=0).frame


def unlabeled_rows(n, p, seed=1):
    x = np.random.default_rng(seed).normal(size=(n, p))
    x[:, 0] += 0.5
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)], copy=False)


def boosted():
    return LGBMRegressor(verbose=-1), LGBMClassifier(verbose=-1)


def floor(n):
    frame, unlabeled = labeled_rows(20), unlabeled_rows(n, 20).to_numpy()
    with Meter() as meter:
        model = dml.DoubleMLIRM(dml.DoubleMLData(frame, "y", "d"), *boosted()).fit(store_models=True)
        for name in ("ml_g0", "ml_g1"):
            model.models[name]["d"][0][0].predict(unlabeled)
    return meter.seconds


def in_memory(n, bootstrap):
    with Meter() as whole:
        frame, unlabeled = labeled_rows(20), unlabeled_rows(n, 20)
        with Meter() as fit:
            data = DoubleMLSemiData(frame, "y", "d", unlabeled=unlabeled)
            model = DoubleMLSemiIRM(data, *boosted(), beta=0.0, random_state=0).fit()
    with Meter() as boot:
        if bootstrap:
            model.bootstrap()
    return fit.seconds, whole.peak - whole.base, boot.seconds, boot.peak - boot.base


def streamed(folder, kind):
    pair = boosted() if kind == "LightGBM" else learners(kind)
    with Meter() as meter:
        data = DoubleMLSemiData(labeled_rows(10), "y", "d", unlabeled=folder)
        model = DoubleMLSemiIRM(data, *pair, beta=0.0, random_state=0).fit()
    return meter.seconds, meter.peak, model.coef[0]


def read_only(folder):
    def read(path):
        return len(pq.ParquetFile(path).read(use_threads=False).to_pandas(use_threads=False))

    with Meter() as meter, ThreadPoolExecutor(os.cpu_count()) as pool:
        sum(pool.map(read, Path(folder).iterdir()))
    return meter.seconds


def fresh(job, *arguments):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore",)) as pool:
        return pool.submit(job, *arguments).result()


def memory_table(n):
    floors, runs = zip(*((fresh(floor, n), fresh(in_memory, n, first)) for first in (True, False)), strict=True)
    seconds, peak, size = min(run[0] for run in runs), max(run[1] for run in runs), n * 20 * 8 / 1e6
    tenfold = fresh(in_memory, 10 * n, False)[0]
    rows = [
        (
            f"Fit with {n:,} unlabeled rows",
            f"{seconds:.1f} s, {seconds / min(floors):.2f} times the floor's {min(floors):.1f} s",
        ),
        ("Its peak memory above the imports, data included", f"{peak:.0f} MB, {peak / size:.1f} times the covariates"),
        (f"Fit with {10 * n:,} unlabeled rows", f"{tenfold:.1f} s, {tenfold / seconds:.1f} times as long"),
        (f"`bootstrap()` with {n:,} unlabeled rows", f"{runs[0][2]:.1f} s, {runs[0][3]:.0f} MB extra"),
    ]
    return pd.DataFrame(rows, columns=["work", "measured"])


def stream_table(rows_per_file):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for n_files, kinds in ((3, ["linear", "LightGBM"]), (100, ["linear"])):
            for number in range(len(os.listdir(folder)), n_files):
                unlabeled_rows(rows_per_file, 10, number + 1).to_parquet(
                    f"{folder}/{number:03}.parquet", use_dictionary=False
                )
            n, reading = n_files * rows_per_file, fresh(read_only, folder)
            for kind in kinds:
                seconds, peak, effect = fresh(streamed, folder, kind)
                rows.append(
                    (f"{n:,}", kind, f"{seconds:.1f}", f"{reading:.1f}", f"{n / seconds:,.0f}", f"{peak:.0f}", effect)
                )
    return pd.DataFrame(
        rows, columns=["rows", "learners", "fit, s", "only reading, s", "rows per second", "peak MB", "estimate"]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the rows, and write nothing")
    args = parser.parse_args()
    million = 10_000 if args.quick else 1_000_000
    publish("scale-memory", memory_table(million), args)
    publish("scale-stream", stream_table(million), args)
