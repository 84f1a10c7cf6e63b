"""Compare this checkout with another commit on paired seeds: what moved, by how much, and what that did to coverage.

Both run this folder's designs, each with its own source. The two share their fitted models, unless the learners differ.
It fails if coverage falls by more than chance would explain.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import small_designs
import study_sweep
from designs import Study
from saved import HERE
from simulation import git, numbers_of, parser_of, publish, record, simulate

SWEEP = "random designs"
#: The runs of each small design, as a share of the random designs.
SMALL_SHARE = 0.15
ROUNDING = 1e-6  # standard errors
BY_CHANCE = 3  # standard errors of the paired difference in coverage


def draw(scenario, seed):
    if scenario == SWEEP:
        design, rng = study_sweep.design_of(scenario, seed)
        return study_sweep.fitted(Study(design), rng, seed)[-1]
    case = small_designs.draw_case(scenario, seed)
    return [record(case.truth, *numbers_of(case.fit(seed)))]


def own_records(args):
    """Return the records of whichever source Python has imported, by design, seed and coefficient."""
    parts = [simulate("paired", draw, [SWEEP], args)]
    if not args.sweep_only:
        names = list(small_designs.DESIGNS)[: 1 if args.quick else None]
        parts.append(simulate("paired", draw, names, args, max(round(SMALL_SHARE * args.runs), 1)))
    records = pd.concat(parts, ignore_index=True)
    return records.assign(line=records.groupby(["scenario", "seed"]).cumcount())


def records_of(commit):
    """Run this script on a commit's source."""
    with tempfile.TemporaryDirectory() as folder:
        git("-C", HERE.parent, "archive", "--output", archive := Path(folder, "src.tar"), commit, "src")
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        command = [sys.executable, __file__, *sys.argv[1:], "--write", output := Path(folder, "records.json")]
        subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": str(Path(folder, "src"))})
        return pd.DataFrame(json.loads(output.read_text()))


def cell(pairs):
    """A design counts once, however many coefficients it has."""
    moves = (pairs["error"] - pairs["error before"]).abs() / pairs["se before"]
    pairs = pairs.assign(ratio=pairs["length"] / pairs["length before"])
    by_run = pairs.groupby(["scenario", "seed"])[["covers before", "covers", "ratio"]].mean()
    change = by_run["covers"] - by_run["covers before"]
    return {
        "runs": len(by_run),
        "estimates moved": (moves > ROUNDING).mean(),
        "largest move, in SEs": moves.max(),
        "coverage before": by_run["covers before"].mean(),
        "coverage now": by_run["covers"].mean(),
        "median length, now over before": by_run["ratio"].median(),
        "fell": bool(change.mean() < -BY_CHANCE * np.nan_to_num(change.sem(), nan=np.inf)),
    }


if __name__ == "__main__":
    parser = parser_of(__doc__, runs=200)
    parser.add_argument("--base", default="main", help="the commit to compare with")
    parser.add_argument("--sweep-only", action="store_true", help="leave the small designs out")
    parser.add_argument("--publish", action="store_true", help="write the table into the evidence")
    parser.add_argument("--write", type=Path, help="only run, and write the records there")
    args = parser.parse_args()
    if args.write:
        args.write.write_text(json.dumps(own_records(args).to_dict("records")))
        raise SystemExit
    base = git("rev-parse", "--short=7", args.base)
    pairs = own_records(args).merge(records_of(base), on=["scenario", "seed", "line"], suffixes=["", " before"])
    cells = {name: cell(own) for name, own in pairs.groupby("scenario", sort=False)}
    table = pd.DataFrame.from_dict(cells, orient="index").rename_axis(f"against `{base}`").reset_index()
    fell = table.loc[table.pop("fell")].iloc[:, 0].tolist()
    if args.publish:
        publish("paired", table, args)
    else:
        print(table.round(3).to_string(index=False))
    if fell:
        raise SystemExit(f"Coverage fell in {fell}.")
