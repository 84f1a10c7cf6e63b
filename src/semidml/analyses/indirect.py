"""An indirect comparison with a figure that another study published."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from semidml.analyses.limits import limits_note
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.display.estimates import Estimates
from semidml.display.prose import distinct_labels
from semidml.findings import warn
from semidml.inference.effects import Effects
from semidml.inference.estimate import Estimate
from semidml.inference.indirect import PUBLISHED_LEVEL, with_published_contrast, with_published_mean
from semidml.inference.reference import quantile
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.inference.value import IDENTITY, Inference, Link

COMPARATOR = "comparator"
_OFF_CENTRE = 0.25  # of the interval's width


@dataclass(frozen=True)
class PublishedFigure:
    """Another study's mean or contrast, as the user gave it. ``measure`` is a line of ``effects()``."""

    measure: str
    value: float
    #: On the scale of the ``link``, which for a ratio is its logarithm.
    se: float
    link: Link
    interval: tuple[float, float] | None
    n: float | None

    @classmethod
    def of(
        cls, fit: FitResult, measure: object, value: object, interval: Any, se: object, n: object
    ) -> "PublishedFigure":
        """Check the arguments of ``versus()``."""
        outcome = fit.study.outcome
        measure = outcome.read_measure(measure, "measure")
        if measure != "mean" and fit.table.n_arms == 1:
            raise ValueError(f"A published {measure} needs an arm that both studies share. With one arm, use 'mean'.")
        given = [name for name, one in {"interval": interval, "se": se, "n": n}.items() if one is not None]
        if len(given) != 1:
            raise ValueError(
                f"versus() needs the published figure's precision, and got {given}. Give one of interval, se and n."
            )
        link = outcome.ratios[measure].link if measure in outcome.ratios else IDENTITY
        value = _number(value, "value", *_possible(fit, measure))
        to_scale = np.log if measure in outcome.ratios else float
        is_risk = measure == "mean" and outcome.risk_scale is not None
        if n is not None:
            if measure != "mean" or not outcome.is_proportion:
                raise ValueError(
                    "n gives the precision only of an uncensored binary outcome's mean. Give interval or se."
                )
            n = _number(n, "n", 1, np.inf)
            return cls(measure, value, float(np.sqrt(value * (1 - value) / n)), link, None, n)
        if interval is not None:
            if np.shape(interval) != (2,):
                raise ValueError(
                    f"interval={interval!r} is no pair. Give the two limits of the 95% confidence interval."
                )
            low, high = (_number(limit, "interval", *_possible(fit, measure)) for limit in interval)
            if not (low <= value <= high and low < high):
                raise ValueError(f"interval={interval!r} does not hold value={value:g}. Check both, and their order.")
            interval = low, high
            start, centre, end = map(to_scale, (low, value, high))
            se = (end - start) / (2 * quantile(PUBLISHED_LEVEL))
            if not is_risk and abs((centre - start) / (end - start) - 0.5) > _OFF_CENTRE:
                warn(
                    f"value={value:g} is far from the centre of interval={interval!r}, and only the width is used. "
                    "Check the three figures against their source."
                )
        elif is_risk and value in _possible(fit, measure):
            raise ValueError(f"A mean of {value:g} is at its limit, where se says too little. Give interval, or any n.")
        largest = 1.0 if outcome.is_risk and measure not in outcome.ratios else np.inf
        return cls(measure, value, _number(se, "se", np.finfo(float).tiny, largest), link, interval, None)

    @property
    def is_anchored(self) -> bool:
        """Whether it is a contrast with an arm that both studies have."""
        return self.measure != "mean"

    def after(self, means: Inference) -> Inference:
        """Return some arms' means, followed by this one."""
        width = None if self.interval is None else self.interval[1] - self.interval[0]
        return with_published_mean(means, self.value, self.se, self.n, width)

    def text(self, names: Names) -> str:
        """Repeat it as it was given."""
        if self.interval is not None:
            precision = "95% CI {:g} to {:g}".format(*self.interval)
        elif self.n is not None:
            precision = f"among {self.n:,.0f} people"
        else:
            precision = f"standard error {self.se:g}" + ("" if self.link == IDENTITY else " on the log scale")
        return f"{names.of_measure(self.measure)} of {self.value:g} ({precision})"


def _possible(fit: FitResult, measure: str) -> tuple[float, float]:
    """Return the range of a measure."""
    outcome = fit.study.outcome
    if measure in outcome.ratios:
        return float(np.finfo(float).tiny), np.inf
    if outcome.risk_scale is None:
        return -np.inf, np.inf
    width = abs(outcome.risk_scale[1])
    return (0.0 if measure == "mean" else -width), width


def _number(value: object, argument: str, low: float, high: float) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, Real) and np.isfinite(float(value)) and low <= float(value) <= high
    ):
        limits = "" if np.isinf(low) else f" from {round(low, 9):g} to {high:g}"
        raise ValueError(
            f"{argument} holds {value!r}. Give a finite number{limits}, in the outcome's unit and not in percent."
        )
    return float(value)


class Indirect(Estimates):
    """The table of ``versus()``: the columns of ``summary``, by ``(measure, arm)``. ``report(versus=...)`` takes it.

    Each contrast is an arm against the comparator.
    """

    _metadata = [*Estimates._metadata, "_figure", "_base", "_means"]  # noqa: RUF012
    _figure: PublishedFigure | None = None
    _base = 0
    #: Those of the fit that it is for.
    _means: tuple[float, ...] = ()


def compare_with(result: Result, figure: PublishedFigure, level: float, base: int, names: Names) -> Indirect:
    """Compare each arm with the comparator. An anchored comparison goes through the arm ``base``."""
    effects = (_anchored if figure.is_anchored else _unanchored)(result, figure, base)
    effects.warn_of_missing_ratios("versus()")
    if not list(effects):
        raise ValueError(f"A mean of this fit is too close to its limit for a {figure.measure}. Compare a difference.")
    sentences = [*description(result.first, figure, base, names), limits_note(effects)]
    table = Indirect.of(effects.table(level), " ".join(filter(None, sentences)), names.outcome)
    table._figure, table._base, table._means = figure, base, tuple(result.means.estimate)
    return table


def published_in(given: object, result: Result) -> list[tuple[PublishedFigure, int]]:
    """Return the figure and the anchor of each table that ``report(versus=...)`` was given."""
    published = []
    for table in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        if not (isinstance(table, Indirect) and table._figure and table._means == tuple(result.means.estimate)):
            raise ValueError("versus is not a table of this fit. Pass all that this model's versus() returns.")
        published.append((table._figure, table._base))
    return published


def _anchored(result: Result, figure: PublishedFigure, base: int) -> Effects:
    """Return (arm - base) - (comparator - base), on the scale of the published contrast."""
    fit = result.first
    value = figure.value if figure.link == IDENTITY else np.log(figure.value)
    means = Repeated.of(with_published_contrast(rep, value, figure.se, figure.link) for rep in result.means.reps)
    ratio = fit.study.outcome.ratios.get(figure.measure)
    holds = np.ones(fit.table.n_arms, dtype=bool) if ratio is None else ratio.holds(result.means)
    *arms, comparator = np.eye(fit.table.n_arms + 1)
    lines: dict[tuple[str, object], Repeated | None] = {}
    for arm, level in enumerate(fit.table.levels):
        if arm != base:
            contrast = means.contrast(arms[arm] - arms[base] - comparator, figure.link)
            lines[figure.measure, level] = contrast if holds[arm] and holds[base] else None
    return Effects(lines)


def _unanchored(result: Result, figure: PublishedFigure, base: int) -> Effects:
    """Return the effects with the comparator as one more arm, which is the reference."""
    means = Repeated.of(map(figure.after, for_the_comparator(result).means.reps))
    levels = distinct_labels([*result.first.table.levels, COMPARATOR])
    effects = Effects.of_levels(means, levels, result.study.outcome.ratios, len(levels) - 1)
    own_means = {
        key: line for key, line in Effects.of(result.means, result.first, base).lines.items() if key[0] == "mean"
    }
    return Effects(effects.lines | own_means)


def for_the_comparator(result: Result) -> Result:
    """Return the result to set against the comparator's mean, which has no error from its margins.

    Its published mean and its margins are of the same people, so their errors cancel as far as the covariates predict
    its outcome. The margins' error is therefore left out, and the mean's is kept whole. For those people's population
    that errs on the wide side, unless the comparator's outcome follows the covariates under half as steeply as ours.
    """
    return replace(result, estimates=tuple(map(_for_its_people, result.estimates)))


def _for_its_people(estimate: Estimate) -> Estimate:
    fit = estimate.fit
    if (target := fit.target.without_sampling_error) is fit.target:
        return estimate
    return Estimate.of(fit.with_target(target), estimate.contrast)


def description(fit: FitResult, figure: PublishedFigure, base: int, names: Names) -> Iterator[str]:
    """Say what is compared, and what that assumes."""
    if figure.is_anchored:
        yield (
            f"This is an anchored indirect comparison of {names.quantity} {names.where}. The comparator has a "
            f"published {figure.text(names)} against {names.arms[base]}. Both studies are taken to share that arm."
        )
    else:
        yield (
            f"This is an unanchored indirect comparison of {names.quantity} {names.where}. The comparator has a "
            f"published {figure.text(names)}."
        )
    if not fit.target.is_transported:
        yield "It is not adjusted for any difference between the two studies' patients."
    changes = f"the {names.of_measure(figure.measure)}" if figure.is_anchored else "the outcome"
    nothing = "nothing else" if fit.target.is_transported else "nothing"
    yield f"It is not randomized, and holds only if the studies differ in {nothing} that changes {changes}."
