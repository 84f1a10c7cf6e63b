"""The default fit on random designs: z = (estimate - truth) / SE must be standard normal within every option."""

from functools import partial
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
from designs import HORIZON, OPTIONS, Study, pooled_design, random_design
from scipy.special import logit
from simulation import numbers, options, publish, record, simulate

#: A plan is judged against a second fit, on one design in so many.
PLANNED = 4
#: A pair of options is judged if it has so many designs.
FEWEST_DESIGNS = 100
#: The designs with one arm, as a share of the others.
ONE_ARM_SHARE = 0.2
#: The same for each way of borrowing from external controls.
EXTERNAL_SHARE = 0.12


def contrasts(means):
    """Return the measure that answers the question, and its values: the differences, or the only arm's mean."""
    return ("difference", means[1:] - means[0]) if len(means) > 1 else ("mean", means)


def effects(model, means, binary):
    """Judge every line of ``effects()``. Ratios are judged on the log scale, as their intervals are made."""
    table = model.effects()
    truths = {"mean": means, "difference": means[1:] - means[0]}
    if binary:
        truths |= {"ratio": np.log(means[1:] / means[0]), "odds ratio": logit(means[1:]) - logit(means[0])}
    for measure, truth in truths.items():
        lines = table[table.index.get_level_values("measure") == measure]
        if len(lines) < len(truth):  # refused, since a mean is not clearly inside (0, 1)
            continue
        for value, (_, line) in zip(truth, lines.iterrows(), strict=True):
            coef, se, low, high = numbers(line)
            if "ratio" in measure:
                coef, se, low, high = np.log(coef), se / coef, np.log(low), np.log(high)
            yield record(value, coef, se, low, high, quantity=f"effects(): {measure}")


def plan(study, model, rows, rng, seed):
    """Run the study that a plan describes, and judge its estimate by the planned standard error and width."""
    design = study.design
    if study.has_subsample:
        rows = rows.assign(validated=rows["validated"] | rows["seen"])
        planned, quantity = model.plan(validated=int(rows["seen"].sum())), "plan(): every row validated"
    elif design.response != "complete":
        rows = rows.assign(responds=True)
        wanted = rows["seen"] & rows["d"].isin(model.effects().loc["mean"].index)
        planned, quantity = model.plan(outcomes=int(wanted.sum())), "plan(): every outcome"
        study = Study(SimpleNamespace(**vars(design) | {"response": "complete", "proxies": False}))
    else:
        rows = study.sample(rng, scale=2)
        if design.sampling == "two-sample":  # more labeled rows, and the same number of others
            rows = rows[rows["seen"] | (rng.random(len(rows)) < 0.5)]
        others = study.people_behind or int((~rows["seen"]).sum())
        planned, quantity = model.plan(int(rows["seen"].sum()), others), "plan(): twice the rows"
    larger = study.model(study.data(study.observed(rows)), seed, beta=model.beta).fit()
    means = study.truth(model.beta, rows)
    coef, se = larger.effects().loc["difference"].iloc[-1][["coef", "std err"]]
    planned, width = planned.table[["se", "width"]].iloc[0]
    limits = coef - width / 2, coef + width / 2
    return record(means[-1] - means[0], coef, planned, *limits, quantity=quantity, ratio=planned / se)


def subgroups(study, model, rows):
    """Judge each group's contrasts against its own truth."""
    table = model.effects(by=study.groups)
    for group, among in enumerate((~study.group, study.group)):
        measure, truths = contrasts(study.truth(model.beta, rows, among))
        for truth, (coef, se, *_, low, high) in zip(truths, table.xs((group, measure)).to_numpy(), strict=True):
            yield record(truth, coef, se, low, high, quantity="effects(by=)")


def tipping(study, model, rows, means):
    """Judge a shift of a mean. That of a risk needs each person's risk given the covariates, which is unknown here."""
    design = study.design
    arms = [0, -1][-len(means) :]
    shares = study.missing_shares(model.beta, rows)[arms]
    # The share in a finite population depends on who was labeled.
    if design.binary or design.survival == "risk" or design.finite_population or shares.max() < 1e-9:
        return
    shifts = np.array([-1.0, 1.0])[arms] * (0.3 if study.is_survival else 1)
    line = model.tipping_point([shifts] if len(arms) > 1 else shifts).table.iloc[0]
    yield record(contrasts(means[arms] + shifts * shares)[1][0], *numbers(line), quantity="tipping_point()")


def fitted(study, rng, seed):
    """Return the rows with nothing hidden, the model, the arms' true means, and the records of its coefficients."""
    rows = study.sample(rng)
    model = study.model(study.data(study.observed(rows)), seed).fit()
    means = study.truth(model.beta, rows)
    truths = np.diff(means) if study.is_irm else means
    records = [
        record(truth, *numbers(line), quantity="coef", warns=bool(model.result.warnings))
        for truth, (_, line) in zip(truths, model.summary.iterrows(), strict=True)
    ]
    return rows, model, means, records


def judged(study, rng, seed):
    rows, model, means, records = fitted(study, rng, seed)
    yield from records
    yield from effects(model, means, study.design.binary or study.design.survival == "risk")
    if study.is_survival:
        halfway = study.truth(model.beta, rows, time=HORIZON / 2)
        curves = model.curves(HORIZON / 2)
        for truth, (_, line) in zip([*halfway, *halfway[1:] - halfway[0]], curves.iterrows(), strict=True):
            yield record(truth, *numbers(line), quantity="curves(), halfway")
    if study.is_irm:
        groups = model.gate(study.groups).summary
        for among, (_, line) in zip((~study.group, study.group), groups.iterrows(), strict=True):
            control, treated = study.truth(model.beta, rows, among)
            yield record(treated - control, *numbers(line), quantity="gate")
    yield from subgroups(study, model, rows)
    yield from tipping(study, model, rows, means)
    if seed % PLANNED == 0 and len(means) > 1 and not model.result.first.table.is_pooled:
        yield plan(study, model, rows, rng, seed)


def design_of(scenario, seed):
    """Return a design, and the generator that draws its rows."""
    rng = np.random.default_rng([seed, 21])
    kinds = {
        "random designs": random_design,
        "one arm": partial(random_design, arms="1"),
        "safe": partial(random_design, external="safe"),
        "pooled": pooled_design,
    }
    return kinds[scenario](rng), rng


def draw(scenario, seed):
    design, rng = design_of(scenario, seed)
    labels = {name: None if value is None else str(value) for name, value in vars(design).items()}
    try:
        return [line | labels for line in judged(Study(design), rng, seed)]
    except Exception as error:  # every design is valid, so this is counted as a failure
        return [{"quantity": "exception", "message": repr(error), **labels}]


def cell(records):
    """Summarise z. A design counts once, however many intervals it gave."""
    z = records["error"] / records["se"]
    by_design = (
        pd.DataFrame({"coverage": records["covers"], "mean z": z, "square": z**2}).groupby(records["seed"]).mean()
    )
    coverage, mean, square = by_design.mean()
    return {"designs": len(by_design), "coverage": coverage, "mean z": mean, "SD of z": np.sqrt(square - mean**2)}


def by_option(records):
    coef = records[records["quantity"] == "coef"]

    def line(name, value, own):
        return {"option": name, "value": value, **cell(own), "warns": own.groupby("seed")["warns"].first().mean()}

    lines = [line("all", "", coef)]
    for name, values in OPTIONS.items():
        found = {value: coef[coef[name] == str(value)] for value in values}
        lines += [line(name, value, own) for value, own in found.items() if len(own)]
    return pd.DataFrame(lines)


def lowest_values(table):
    """Keep each option's value that covers least."""
    lowest = table.loc[table.groupby("option", sort=False)["coverage"].idxmin()]
    return lowest.rename(columns={"value": "its lowest value"})


def by_quantity(records):
    lines = [
        {"quantity": name, **cell(own)} | ({"planned over actual SE": own["ratio"].median()} if "plan" in name else {})
        for name, own in records[records["quantity"] != "exception"].groupby("quantity")
    ]
    failed = records.loc[records["quantity"] == "exception", "seed"].nunique()
    return pd.DataFrame([*lines, {"quantity": "exceptions", "designs": failed}])


def worst_pairs(records, fewest, count=5):
    coef = records[records["quantity"] == "coef"]
    lines = [
        {"pair": ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True)), **cell(own)}
        for names in combinations(OPTIONS, 2)
        for values, own in coef.groupby(list(names))
        if own["seed"].nunique() >= fewest
    ]
    table = pd.DataFrame(lines).sort_values("coverage")
    print(f"{len(table)} pairs of options were judged.")
    return table.head(count)


def with_external_controls(args):
    """Sweep each way of borrowing, and tabulate all that was judged."""
    records = simulate("sweep-external", draw, ["safe", "pooled"], args, round(EXTERNAL_SHARE * args.runs))
    print(by_option(records).round(3).to_string(index=False))
    shown = records[~records["quantity"].str.contains("plan|ratio|mean")]
    tables = {name: by_quantity(own) for name, own in shown.groupby("scenario", sort=False)}
    publish("sweep-external", pd.concat(tables, names=["borrow"]).reset_index(0), args)
    return records


if __name__ == "__main__":
    args = options(__doc__, runs=2500)
    records = simulate("sweep", draw, ["random designs"], args)
    print((table := by_option(records)).round(3).to_string(index=False))
    publish("sweep-options", lowest_values(table), args)
    publish("sweep-quantities", by_quantity(records), args)
    publish("sweep-pairs", worst_pairs(records, 1 if args.quick else FEWEST_DESIGNS), args)
    one_arm = simulate("sweep-one-arm", draw, ["one arm"], args, round(ONE_ARM_SHARE * args.runs))
    publish("sweep-one-arm", by_quantity(one_arm[one_arm["quantity"] != "effects(): mean"]), args)
    if "message" in (records := pd.concat([records, one_arm, with_external_controls(args)])):
        raise SystemExit(records[["scenario", "seed", "message"]].dropna().to_string())
