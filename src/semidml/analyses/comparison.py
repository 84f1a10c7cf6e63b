"""The estimate beside the usual ones, all from the same fits."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Matrix, Vector
from semidml.analyses.averages import Averages, aipw_has_the_target, averages
from semidml.analyses.limits import limits_note
from semidml.analyses.outcome_planning import OutcomeCurve
from semidml.analyses.unadjusted import is_weighted_by_design
from semidml.crossfit.result import FitResult
from semidml.display.estimates import Estimates
from semidml.display.numbers import like
from semidml.display.parts import Display
from semidml.findings import MATERIAL
from semidml.inference.estimate import Estimate
from semidml.inference.repeated import Repeated, interval_names
from semidml.inference.result import Result
from semidml.refine.balance import is_balance
from semidml.scores.rows import Rows, unclipped

WITHOUT_PROXIES = "without the proxies"
SUBSAMPLE_ALONE = "weighting the subsample"
_OBSERVED = "each arm's own rows with an outcome"
_WEIGHTED = "each arm's own rows, weighted by the sampling"


def _for_ipw(fit: FitResult) -> Rows:
    """Return the seen rows, with weights that are clipped only on a side that they divide by.

    With no outcome model to absorb it, the needless part of DoubleML's clip would swamp IPW.
    """
    rows = fit.nuisances.completion.for_weighting(fit.seen, fit.unrefined.rows())
    if fit.score.tilt.constant or fit.nuisances.representers[0].exists:
        return rows

    def factors(propensity: Vector) -> Matrix:
        return fit.score.tilt.weight(propensity) / np.array([1 - propensity, propensity])

    clipped = factors(rows.propensity)
    change = np.divide(factors(unclipped(rows).propensity), clipped, out=np.ones_like(clipped), where=clipped > 0)
    return rows.replace(a=change * rows.a)


def _ipw(estimate: Estimate) -> float:
    """Return the contrast of the arms' weighted mean outcomes."""
    rows = _for_ipw(estimate.fit)
    arms = [rows.take(rows.in_arm(arm)) for arm in range(len(rows.mu))]
    return estimate.factor * np.dot(estimate.contrast, [np.average(own.y, weights=own.weight) for own in arms])


def _plain_ipw(rep: Averages) -> float:
    """Return the paper's IPW estimate, whose weights need not add up."""
    estimate = rep.estimate
    rows = _for_ipw(estimate.fit)
    totals = [rows.weight[own] @ rows.y[own] for own in map(rows.in_arm, range(len(rows.mu)))]
    return estimate.factor * np.dot(estimate.contrast, totals) / (estimate.fit.target.n * rep.mean("regression mass"))


@dataclass(frozen=True)
class Estimators:
    """Each estimator's inference or, if it has no valid standard error, its value; and its population."""

    result: Result
    lines: dict[str, tuple[Repeated | float, str]]

    @classmethod
    def of(cls, result: Result, refits: Mapping[str, Result] | None = None) -> "Estimators":
        """Evaluate them, taking medians over repetitions as DoubleML does. ``refits`` give further rows."""
        fit = result.first
        target = fit.target.description
        own = target if aipw_has_the_target(fit) else fit.target.labeled_population.description
        reps = [averages(estimate) for estimate in result.estimates]

        def with_interval(name: str, population: str = target) -> tuple[Repeated, str]:
            return Repeated.of(rep.inference(name) for rep in reps), population

        def alone(values: Iterable[float]) -> tuple[float, str]:
            return float(np.median(list(values))), target

        lines: dict[str, tuple[Repeated | float, str]] = {
            "semi-supervised": (result.inference, target),
            "labeled-only AIPW": with_interval("aipw", own),
            "IPW": alone(map(_ipw, result.estimates)),
            "regression adjustment": alone(rep.effect("regression")[0] for rep in reps),
            "plain IPW": alone(map(_plain_ipw, reps)),
            "balanced": with_interval("balanced"),
        }
        lines |= {name: (refit.inference, target) for name, refit in (refits or {}).items()}
        for stage in fit.study.stages:
            lines |= {name: (line, target) for name, line in stage.other_estimators(result).items()}
        lines["unadjusted"] = Repeated((reps[0].unadjusted(),)), _WEIGHTED if is_weighted_by_design(fit) else _OBSERVED
        return cls(result, lines)

    @property
    def with_limits(self) -> dict[str, Repeated]:
        """Those that have a confidence interval. With few events it takes the arms' own risks, which only a fit has."""
        has_few_events = self.result.inference.has_few_events.any()
        return {
            name: line
            for name, (line, _) in self.lines.items()
            if isinstance(line, Repeated) and (line.reps[0].risks or not has_few_events)
        }

    def table(self, level: float) -> pd.DataFrame:
        """Tabulate them."""
        limits = {name: line.interval(level)[0] for name, line in self.with_limits.items()}
        rows = {}
        for name, (line, population) in self.lines.items():
            estimate = [line.estimate.item(), line.se.item()] if isinstance(line, Repeated) else [line, np.nan]
            rows[name] = [*estimate, *limits.get(name, [np.nan] * 2), population]
        columns = ["coef", "std err", *interval_names(level), "population"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        if WITHOUT_PROXIES in self.lines:
            # How many outcomes the estimate without the proxies needs to be as precise.
            curve = OutcomeCurve.of(self.result, with_proxies=False)
            worth = [np.round(curve.outcomes_for(se**2)) if se > 0 else np.nan for se in table["std err"]]
            table.insert(4, "worth in labels", worth)
            table.loc["unadjusted", "worth in labels"] = np.nan  # it answers another question
        return table


def _notes(result: Result, *, is_one_estimand: bool) -> Iterator[str]:
    """Explain blank limits, and an estimate that the steps have moved away from the other rows."""
    if result.inference.has_few_events.any():
        yield "With few events the other rows' confidence intervals would be too short, so they are blank."
    assigned = result.study.assigned
    yield from assigned.comparison_notes()
    if result.first.steps and is_one_estimand and not assigned.needs_refined_weights:
        before = np.median([averages(estimate).effect("unrefined")[0] for estimate in result.estimates])
        if abs(before - result.effect) > MATERIAL * result.se:
            yield f"With refine=None the estimate would be {like(before, result.se)}."


class Comparison(Estimates):
    """The table of ``compare()``. It prints the rows that say something of their own, under the ``_labels``."""

    _metadata = [*Estimates._metadata, "_labels", "_notes"]  # noqa: RUF012
    _labels: dict[str, str] | None = None
    _notes: tuple[str, ...] = ()

    @classmethod
    def _from(
        cls, lines: Estimators | dict[Hashable, Estimators], level: float, result: Result, verdict: str
    ) -> "Comparison":
        """Take the estimators of one contrast, or those of each arm's mean."""
        if isinstance(lines, Estimators):
            table, every = lines.table(level), [lines]
        else:
            table = pd.concat({arm: own.table(level) for arm, own in lines.items()}, names=["arm", "estimator"])
            every = list(lines.values())
        comparison = cls.of(table, verdict, result.study.outcome.label)
        fit = result.first
        by_name = table["coef"].groupby(level=-1, sort=False).agg(list)
        hidden = ["plain IPW"]  # it is the paper's baseline, and its weights do not add up
        if fit.target.is_the_study:
            hidden.append("labeled-only AIPW")
        if any(map(is_balance, fit.steps)):
            hidden.append("balanced")
        if np.allclose(by_name["IPW"], by_name["unadjusted"], rtol=1e-9, atol=0):
            hidden.append("IPW")
        comparison._labels = {name: name for name in by_name.index if name not in hidden}
        if not fit.target.uses_unlabeled_rows and WITHOUT_PROXIES not in by_name:
            comparison._labels["semi-supervised"] = "this fit"
        limits = limits_note(line for own in every for name, line in own.with_limits.items() if name not in hidden)
        comparison._notes = tuple(filter(None, [limits, *_notes(result, is_one_estimand=table.index.nlevels == 1)]))
        return comparison

    def _shown(self) -> pd.DataFrame:
        table = pd.DataFrame(self)
        if self._labels is None:
            return table
        return table[table.index.get_level_values(-1).isin(self._labels)].rename(
            index=self._labels, level=-1 if table.index.nlevels > 1 else None
        )

    def _printed(self) -> pd.DataFrame:
        return Estimates(self._shown())._printed()

    def _display(self) -> Display:
        table = self._printed()
        if "population" not in table or table.empty:
            return Display(self.verdict, [table])
        populations = table.pop("population").droplevel(list(range(table.index.nlevels - 1)))
        target = populations.iloc[0]
        notes = [
            f"The row {name!r} is for {population}." for name, population in populations.items() if population != target
        ]
        return Display(
            self.verdict, [table, " ".join(dict.fromkeys([f"The target is {target}.", *notes, *self._notes]))]
        )
