"""Which plan a call of ``plan()`` asks for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from semidml.analyses.efficiency import variance_model, variance_parts
from semidml.analyses.outcome_planning import OutcomeCurve, outcome_plan
from semidml.analyses.planning import Plan, Planner
from semidml.analyses.subsample_planning import SubsampleCurve, SubsampleVariance, last_phase
from semidml.crossfit.result import FitResult
from semidml.inference.result import Result
from semidml.nuisances.factors import Selection


def plan(
    result: Result,
    sizes: tuple[Any, Any],
    counts: Mapping[str, Any],
    width: float | None,
    costs: tuple[float, float],
    level: float,
) -> Plan:
    """Plan the ``sizes`` m and l or, among the present rows, the ``counts`` of "outcomes" or of "validated" rows."""
    counted = _counted(result.first, sizes, counts)
    if counted is None:
        return _plan_of_rows(result, sizes, width, costs, level)
    if costs[1]:
        raise ValueError(
            "cost_unlabeled has no part in a plan of outcomes, or of validated rows, among the present rows. "
            "Give m or l, or drop it."
        )
    curve = SubsampleCurve.of_subsample(result) if counted == "validated" else OutcomeCurve.of(result)
    return outcome_plan(result, curve, counts[counted], width, costs[0], level)


def _counted(fit: FitResult, sizes: tuple[Any, Any], counts: Mapping[str, Any]) -> str | None:
    """Return what to count among the present rows, if anything. By default that is what the study pays for."""
    given = [name for name in counts if counts[name] is not None]
    given += ["m or l"] if any(size is not None for size in sizes) else []
    if len(given) > 1:
        raise ValueError(f"{given[0]} keeps the present rows, so it does not go with {given[1]}. Drop one.")
    if given == ["validated"] and last_phase(fit) is None:
        raise ValueError("validated counts the rows of a subsample, and this fit imputes none. Give m, l or outcomes.")
    if given:
        return given[0] if given[0] in counts else None
    if last_phase(fit) is not None:
        return "validated"
    return "outcomes" if fit.study.observed.has_proxies else None


def _plan_of_rows(
    result: Result, sizes: tuple[Any, Any], width: float | None, costs: tuple[float, float], level: float
) -> Plan:
    fit = result.first
    table = fit.table
    target = fit.target.for_planning
    if last_phase(fit) is not None and table.roles.treatment in table.subsample_columns:
        variance = SubsampleVariance(SubsampleCurve.of_subsample(result), target.n)
        by_treatment = replace(target, m=table.m, l=target.n - table.m)
        return Planner(variance, by_treatment, *costs, level, None).plan(*sizes, width)
    model = variance_model(result, variance_parts(result))
    found = Planner(model, target, *costs, level, _top_probability(fit)).plan(*sizes, width)
    complete = "The share of the rows that are complete stays as it is." if table.subsample_columns else ""
    return replace(found, note=" ".join(filter(None, [fit.target.planning_note, found.note, complete])))


def _top_probability(fit: FitResult) -> float | None:
    """Return the largest known probability of a label, if those differ between the rows of one sample."""
    known = fit.nuisances.known_factors.varying(Selection.LABELED)
    return float(known[0].probability(fit.seen).max()) if known and not fit.target.two_sample else None
