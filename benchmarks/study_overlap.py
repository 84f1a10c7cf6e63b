"""What overlap_rule() keeps, and whether applying it ends the warning, on the analyses of the study of warnings."""

from dataclasses import replace

import numpy as np
import pandas as pd
from faults import draw_case
from simulation import options, publish, simulate

ANALYSES = (
    "600 labels of 3,000",
    "transported trial",
    "three arms",
    "3% treated, ATT",
    "some probabilities under 0.01",
    "a trial with an age limit",
    "a trial without the oldest tenth",
    "a trial limited by two covariates together",
    "a level spelled differently in the target",
    "a group that is never treated",
    "a group of the treated all drop out",
)


def warns(model):
    return any(warning.code == "weak_overlap" for warning in model.result.warnings)


def narrowed(case, query):
    if "unlabeled" in case.data:
        return replace(case, data=case.data | {"unlabeled": case.data["unlabeled"].query(query)})
    return replace(case, rows=case.rows.query(query))


def draw(name, seed):
    case = draw_case(name, seed)
    model = case.fit(seed)
    rule = model.overlap_rule()
    again = model if rule.share == 1 else narrowed(case, rule.query).fit(seed + 1)
    return [{"before": warns(model), "after": warns(again), "share": rule.share, "se": rule.se / again.result.se}]


def cell(runs):
    ruled = runs[runs["share"] < 1]
    return {
        "warns": runs["before"].mean(),
        "keeps everyone": np.mean(runs["share"] == 1),
        "else, share kept": ruled["share"].median(),
        "expected over actual SE": ruled["se"].median(),
        "still warns": runs["after"].mean(),
    }


if __name__ == "__main__":
    args = options(__doc__, runs=120)
    records = simulate("overlap", draw, ANALYSES[:: 5 if args.quick else 1], args)
    table = pd.DataFrame([{"analysis": name, **cell(runs)} for name, runs in records.groupby("scenario", sort=False)])
    publish("overlap-rule", table, args)
