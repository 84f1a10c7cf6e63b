"""Time and peak memory as the unlabeled rows grow. Each measurement runs in a fresh process."""

import argparse
import multiprocessing
import os
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import doubleml as dml
import numpy as np
import pandas as pd
import psutil
import pyarrow.parquet as pq
from distributed import Client
from lightgbm import LGBMClassifier, LGBMRegressor
from simulation import learners, publish
from threadpoolctl import threadpool_limits

from semidml import DoubleMLSemiData, DoubleMLSemiIRM
from semidml.datasets import make_one_sample, make_two_sample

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


def streamed(folder, kind, *, loaded=False):
    pair = {"LightGBM": boosted(), "linear": learners("linear"), "default": ()}[kind]
    unlabeled = pd.read_parquet(folder) if loaded else folder
    with Meter() as meter:
        data = DoubleMLSemiData(labeled_rows(10), "y", "d", unlabeled=unlabeled)
        model = DoubleMLSemiIRM(data, *pair, beta=0.0, random_state=0).fit()
    return meter.seconds, meter.peak, model.coef[0]


def streamed_survival(folder):
    rows = labeled_rows(10)
    rng = np.random.default_rng(0)
    event, left = rng.exponential([np.exp(-0.3 * rows.pop("y")), np.exp(0.4 * rows["x2"])])
    rows = rows.assign(time=np.minimum(event, left), status=event <= left)
    with Meter() as fit:
        data = DoubleMLSemiData(rows, "time", "d", event_col="status", unlabeled=folder)
        model = DoubleMLSemiIRM(data, beta=0.0, horizon=1.0, random_state=0).fit()
    with Meter() as curves:
        model.curves(joint=True)
    return f"{fit.seconds:.1f}", f"{fit.peak:.0f}", f"{curves.seconds:.1f}", f"{curves.peak:.0f}"


def add_files(folder, n_files, rows_per_file):
    for number in range(len(os.listdir(folder)), n_files):
        unlabeled_rows(rows_per_file, 10, number + 1).to_parquet(f"{folder}/{number:03}.parquet", use_dictionary=False)


def survival_table(rows_per_file):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for n_files in (2, 10):
            add_files(folder, n_files, rows_per_file)
            rows.append((f"{n_files * rows_per_file:,}", *fresh(streamed_survival, folder)))
    return pd.DataFrame(rows, columns=["rows", "fit, s", "its peak MB", "curves, s", "their peak MB"])


def on_workers(folder, count):
    """Time the default fit, and one more pass that scores every row, once the workers are up."""
    model = DoubleMLSemiIRM(DoubleMLSemiData(labeled_rows(10), "y", "d", unlabeled=folder), beta=0.0, random_state=0)
    local = {"n_workers": count, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(**local) as client:
        client.run(exec, "import semidml, lightgbm, pyarrow.parquet")
        with Meter() as whole:
            model.fit()
        with Meter() as one_pass:
            model.compare()
    return whole.seconds, one_pass.seconds


def grown(m, l, p, levels, cores):
    """Time the default fit, and measure its memory."""
    frame = make_one_sample(m + l, m / (m + l), n_covariates=p, random_state=0).frame
    if levels:
        frame["place"] = pd.Categorical([f"p{k}" for k in np.random.default_rng(0).integers(levels, size=len(frame))])
    DoubleMLSemiIRM(DoubleMLSemiData(frame[["y", "d", "x1"]][:600], "y", "d")).fit()  # pays for the late imports
    with threadpool_limits(cores), Meter() as meter:
        DoubleMLSemiIRM(DoubleMLSemiData(frame, "y", "d"), random_state=0).fit()
    return meter.seconds, meter.peak


def growth_table(shrink):
    sizes = [(1000, 5000, p, 0, 2) for p in (100, 1000)]
    sizes += [(5000, 25_000, 10, levels, 2) for levels in (0, 1000)] + [(6000, 50_000, 10, 2000, 2)]
    sizes += [(m, 0, 10, 0, cores) for m in (100_000, 1_000_000) for cores in (1, 2)]
    rows = []
    for m, l, p, levels, cores in sizes:
        m, l = max(m // shrink, 500), l // shrink
        seconds, peak = min(fresh(grown, m, l, p, levels // shrink, cores) for _ in range(2))
        rows.append((f"{m:,}", f"{l:,}", f"{p:,}", f"{levels // shrink:,}", cores, f"{seconds:.1f}", f"{peak:.0f}"))
    columns = ["labeled rows", "unlabeled rows", "covariates", "a category's levels", "cores", "fit, s", "peak MB"]
    return pd.DataFrame(rows, columns=columns)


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
    rows = [
        (
            f"Fit with {n:,} unlabeled rows",
            f"{seconds:.1f} s, {seconds / min(floors):.2f} times the floor's {min(floors):.1f} s",
        ),
        ("Its peak memory above the imports, data included", f"{peak:.0f} MB, {peak / size:.1f} times the covariates"),
        (f"`bootstrap()` with {n:,} unlabeled rows", f"{runs[0][2]:.2f} s, {runs[0][2] / seconds:.2f} times the fit"),
    ]
    return pd.DataFrame(rows, columns=["work", "measured"])


def stream_tables(rows_per_file):
    rows, ratios = [], []
    with tempfile.TemporaryDirectory() as folder:
        for n_files, kind in ((3, "LightGBM"), (10, "default"), (100, "linear")):
            add_files(folder, n_files, rows_per_file)
            n, reading = n_files * rows_per_file, fresh(read_only, folder)
            seconds, peak, effect = fresh(streamed, folder, kind)
            rows.append(
                (f"{n:,}", kind, f"{seconds:.1f}", f"{reading:.1f}", f"{n / seconds:,.0f}", f"{peak:.0f}", effect)
            )
            if kind == "LightGBM":
                in_memory = fresh(partial(streamed, loaded=True), folder, kind)[0]
                ratios.append(("LightGBM: the streamed fit's time over that in memory", seconds / in_memory))
            if kind == "default":
                one, two = (np.array(on_workers(folder, count)) for count in (1, 2))
                ratios.append(("Default learners: one worker's time over two workers', for the fit", (one / two)[0]))
                ratios.append(("The same for a pass over the rows, without fitting the folds", (one / two)[1]))
    columns = ["rows", "learners", "fit, s", "only reading, s", "rows per second", "peak MB", "estimate"]
    return pd.DataFrame(rows, columns=columns), pd.DataFrame(ratios, columns=["measure", "ratio"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the rows, and write nothing")
    args = parser.parse_args()
    million = 10_000 if args.quick else 1_000_000
    publish("scale-memory", memory_table(million), args)
    publish("scale-growth", growth_table(100 if args.quick else 1), args)
    publish("scale-survival", survival_table(million), args)
    for name, table in zip(("scale-stream", "scale-ratios"), stream_tables(million), strict=True):
        publish(name, table, args)
