"""Seeded, resumable simulation runs, and their summaries.

A study is a function ``draw(scenario, seed)`` that returns one record per estimator. Finished draws and fitted models
are kept under ``benchmarks/.runs``, as ``saved.py`` describes.
"""

import argparse
import json
import shutil
import subprocess
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from lightgbm import LGBMClassifier, LGBMRegressor
from saved import FOLDER, saved_models, study_hash
from scipy.stats import norm
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

HERE = Path(__file__).parent
QUICK_RUNS = 2
PAGES = [*HERE.parent.glob("docs/*.md"), *HERE.parent.glob("plugins/*/README.md")]


def learners(kind, binary=False):
    """Return (ml_g, ml_m). The settings are ordinary ones for a few hundred rows, the same in every study."""
    boost = {"n_estimators": 100, "learning_rate": 0.1, "num_leaves": 4, "min_child_samples": 5}
    boost |= {"n_jobs": 1, "verbose": -1}
    slow = boost | {"n_estimators": 50, "learning_rate": 0.05, "min_child_samples": 20}
    return {
        "linear": (LogisticRegression() if binary else LinearRegression(), LogisticRegression()),
        "forest": (
            RandomForestRegressor(30, min_samples_leaf=3, max_features=0.6),
            RandomForestClassifier(30, min_samples_leaf=20),
        ),
        "boosted": (LGBMClassifier(**slow) if binary else LGBMRegressor(**boost), LGBMClassifier(**slow)),
    }[kind]


def given(model, *names):
    """Return a fitted model's predictions as external ones, so that estimators share fits."""
    return {name: model.predictions[name][:, :, 0] for name in names}


def record(truth, estimate, se, low, high, **labels):
    """Judge an estimate, and its confidence interval by the limits that were reported."""
    measures = {"error": estimate - truth, "se": se, "covers": low <= truth <= high, "length": high - low}
    return labels | {name: float(value) for name, value in measures.items()}


def numbers(line):
    """Return the estimate, standard error and limits in a line of ``summary``, ``effects()`` or ``compare()``."""
    limits = line[[name for name in line.index if name[0] in "[0123456789"]]
    return line["coef"], line["std err"], *limits


def numbers_of(model):
    """Return the same for a model's first coefficient."""
    return numbers(model.summary.iloc[0])


def normal_numbers(estimate, se):
    """Return the same for another library's estimate, whose limits are the normal ones."""
    estimate, se = float(np.squeeze(estimate)), float(np.squeeze(se))
    return estimate, se, estimate + norm.ppf(0.025) * se, estimate + norm.ppf(0.975) * se


def has_r(package):
    command = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def run_r(script, *arguments):
    """Return what one of this folder's R scripts prints."""
    command = ["Rscript", HERE / script, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _quietly(draw, scenario, seed, saves):
    # Every draw counts, whether or not a fit warned about it.
    with warnings.catch_warnings(), saved_models() if saves else nullcontext():
        warnings.simplefilter("ignore")
        return [{"scenario": scenario, "seed": seed, **row} for row in draw(scenario, seed)]


def parser_of(description, runs):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help=f"{QUICK_RUNS} runs, and write nothing")
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--jobs", type=int, default=-1)
    return parser


def options(description, runs):
    return parser_of(description, runs).parse_args()


def simulate(name, draw, scenarios, args, runs=None):
    """Run the draws that are not done yet, and return all records."""
    runs = QUICK_RUNS if args.quick else runs or args.runs
    path = FOLDER / f"{name}-{study_hash()}.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() and not args.quick else []
    draws = [json.loads(line) for line in lines if line.endswith("]")]  # a killed run may leave half a line
    done = {(rows[0]["scenario"], rows[0]["seed"]) for rows in draws}
    todo = [(scenario, seed) for seed in range(runs) for scenario in scenarios if (scenario, seed) not in done]
    jobs = (delayed(_quietly)(draw, *task, saves=not args.quick) for task in todo)
    for rows in Parallel(args.jobs, return_as="generator")(jobs):
        draws.append(rows)
        if not args.quick:
            path.parent.mkdir(exist_ok=True)
            with path.open("a") as file:
                file.write("\n" + json.dumps(rows) + "\n")
    records = pd.DataFrame([row for rows in draws for row in rows])
    return records[(records["seed"] < runs) & records["scenario"].isin(list(scenarios))]


def summarise(records, by):
    """Return bias, SD, RMSE, the mean standard error, and coverage with its Monte Carlo error."""

    def cell(rows):
        error, se = rows["error"], rows["se"]
        coverage = rows["covers"].mean() if se.notna().any() else np.nan
        return pd.Series(
            {
                "runs": len(rows),
                "bias": error.mean(),
                "SD": error.std(),
                "RMSE": np.sqrt((error**2).mean()),
                "mean SE": se.mean(),
                "coverage": coverage,
                "MC error": np.sqrt(coverage * (1 - coverage) / len(rows)),
            }
        )

    table = records.groupby(by, sort=False)[["error", "se", "covers"]].apply(cell).reset_index()
    return table.astype({"runs": int})


def against(records, baseline):
    """Return, by estimator and scenario, the RMSE over a baseline's and, in brackets, the coverage."""
    cells = summarise(records, ["estimator", "scenario"]).set_index(["estimator", "scenario"])
    ratio = cells["RMSE"].div(cells.loc[baseline, "RMSE"], level="scenario")
    text = ratio.map("{:.2f}".format) + cells["coverage"].map(" ({:.2f})".format)
    return text.unstack().loc[records["estimator"].unique(), records["scenario"].unique()].reset_index()


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=HERE, check=True, capture_output=True, text=True).stdout.strip()


def provenance():
    """Name the commit that is being measured."""
    is_changed = git("status", "--porcelain", "--", ":/src", ":/benchmarks", ":/plugins/*.py")
    changes = ", with changes that were not committed" if is_changed else ""
    return f"Measured on commit `{git('rev-parse', '--short=7', 'HEAD')}`{changes}."


def publish(name, table, args):
    """Print a table, and write it between its markers in the docs, with the commit that it was measured on."""

    def text(value):
        if isinstance(value, float):
            return "" if np.isnan(value) else f"{value:.3f}".replace("-0.000", "0.000")
        return str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).map(text).to_numpy().tolist()]
    markdown = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    print(f"\n{name}\n{markdown}", flush=True)
    if not args.quick:
        start = f"<!-- table: {name} -->\n"
        (page,) = (page for page in PAGES if start in page.read_text())
        before, rest = page.read_text().split(start)
        page.write_text(f"{before}{start}\n{markdown}\n{provenance()}\n\n{rest[rest.index('<!-- end -->') :]}")
