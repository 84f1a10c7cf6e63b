"""How often valid fits warn, and how often broken ones do when the fault has moved the estimate."""

import numpy as np
import pandas as pd
from faults import BROKEN, VALID, draw_case
from simulation import options, publish, record, simulate

MOVED = 2  # standard errors


def draw(scenario, seed):
    case = draw_case(scenario, seed)
    result = case.fit(seed).result
    return [record(case.truth, result.effect, result.se, *result.interval(0.95), warns=bool(result.warnings))]


def valid_cell(runs):
    return {"runs": len(runs), "coverage": runs["covers"].mean(), "warns": runs["warns"].mean()}


def broken_cell(runs):
    moved = runs[np.abs(runs["error"]) >= MOVED * runs["se"]]
    return {
        "runs": len(runs),
        "warns": runs["warns"].mean(),
        "moved": len(moved),
        "of those, warns": moved["warns"].mean(),
    }


def table(records, kinds, cell):
    own = records[records["scenario"].isin(list(kinds))]
    lines = [{"analysis": name, **cell(own[own["scenario"] == name])} for name in kinds]
    return pd.DataFrame([{"analysis": "**all**", **cell(own)}, *lines])


if __name__ == "__main__":
    args = options(__doc__, runs=120)
    valid, broken = ([*kinds][:: 3 if args.quick else 1] for kinds in (VALID, BROKEN))
    records = simulate("warnings", draw, valid + broken, args)
    publish("warnings-valid", table(records, valid, valid_cell), args)
    publish("warnings-broken", table(records, broken, broken_cell), args)
