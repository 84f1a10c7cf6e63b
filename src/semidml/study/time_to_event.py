"""A time to an event, and the censoring that comes with it. The estimand is a risk or a restricted mean."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from semidml._typing import Mask, Vector
from semidml.analyses.curves import Curves, risk_curves
from semidml.analyses.departures import Departure, InformativeCensoring
from semidml.analyses.names import Names, OutcomeNames, quoted
from semidml.crossfit.result import FitResult
from semidml.data.events import DAY, ROUNDING, End, FollowUp
from semidml.data.table import Block, Table
from semidml.diagnostics import follow_up as follow_up_checks
from semidml.diagnostics.stakes import Stakes
from semidml.display.numbers import number
from semidml.display.prose import listed
from semidml.findings import Finding
from semidml.inference.curves import usual_times
from semidml.inference.effects import RATIO
from semidml.inference.result import Result
from semidml.learners.hazards import models_survival
from semidml.learners.parts import has_method, is_auto, is_pretrained
from semidml.nuisances.base import Nuisance
from semidml.nuisances.choice import Choice
from semidml.nuisances.completion import OutcomeModels
from semidml.nuisances.horizon import Horizon, aalen_johansen
from semidml.nuisances.survival import Survival, survival_of
from semidml.study.outcomes import Binary, Outcome
from semidml.study.part import in_use
from semidml.study.stages import Stage

_HEAVY = 10  # a censoring weight: the row stands for that many
_TABULATED_TIMES = 5  # at most


@dataclass(frozen=True)
class Uncensored(Stage):
    """The row was followed to an event or to the horizon. Its factor, 1 / G, is in the pseudo-outcome."""

    arguments = frozenset({"ml_c"})

    is_censored: bool

    @property
    def idle_because(self) -> str:
        """Everyone may have been followed long enough."""
        return "" if self.is_censored else "no row is censored before the horizon"

    def explains(self, fit: FitResult) -> str:
        """Name the censoring."""
        return "who was censored"

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Check that follow-up is long enough everywhere, and that the user's hazards make up for what is not."""
        yield from follow_up_checks.unweighted_hazards(stakes.fit)
        yield from sorted(follow_up_checks.short_follow_up(stakes), key=lambda finding: -finding.stake)
        yield from follow_up_checks.censoring_totals(stakes)

    def departures(self, fit: FitResult) -> Iterator[Departure]:
        """Change the hazard of the censored."""
        yield InformativeCensoring()

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return the hazards of censoring."""
        return {"the hazard of censoring": fit.nuisances.completion.further}

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the pseudo-outcome."""
        yield (
            "Censored times were completed by a doubly robust transformation (Sandqvist, 2024), which does not assume "
            "proportional hazards."
        )

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that censoring is independent."""
        yield (
            "Independent censoring: given the arm and the covariates, the end of follow-up says nothing of when the "
            "event would come."
        )


@dataclass(frozen=True)
class TimeToEvent(Outcome):
    """What a risk and a restricted mean share. ``column`` holds the follow-up times, and ``status`` how each ended."""

    arguments = frozenset({"horizon", "measure"})
    refusals: ClassVar = {
        "ml_tau": "ml_tau is fitted to outcomes, and with event_col those may be censored. Drop ml_tau."
    }
    untuned: ClassVar = {
        name: f"With event_col, {name} is fitted on time at risk and not on an outcome, so it is not tuned here. "
        "Pass it inside a GridSearchCV."
        for name in ("ml_g", "ml_c")
    }
    observed_text = "were followed"
    has_linear_analysis = False

    status: Hashable
    horizon: Horizon
    #: Of no rows. It says how times and ends are written.
    coding: FollowUp
    is_censored: bool

    # The estimator

    @property
    def stages(self) -> tuple[Stage, ...]:
        """Censoring."""
        return (Uncensored(self.is_censored),)

    def require_learner(self, learner: Any, table: Table) -> None:
        """Refuse an ``ml_g`` that cannot model a hazard."""
        _require_hazard_learner(learner, "ml_g")

    def outcome_models(self, choice: Choice) -> OutcomeModels:
        """Return the hazards of the events, which give mu_d, and with that of censoring the pseudo-outcome."""
        given: list[Any] = [*choice.learners.ml_g, choice.learners.ml_c]
        *ml_g, ml_c = (None if is_auto(learner) else learner for learner in given)
        survival = Survival.of(choice.table, self.horizon, choice.source, ml_g, ml_c)
        return OutcomeModels(survival.default_events, survival.events, survival)

    def had_event(self, seen: Block) -> Mask:
        """Tell who had it by the horizon."""
        return _follow_up(seen).had_event_by(self.horizon.time)

    def unadjusted(self, seen: Block, rows: Mask, weights: Vector) -> tuple[float, Vector]:
        """Return the Kaplan-Meier or Aalen-Johansen estimate."""
        return aalen_johansen(_follow_up(seen).take(rows), weights, self.horizon)

    # The checks

    def recorded(self, seen: Block) -> Vector:
        """Return the follow-up times."""
        return _follow_up(seen).time

    def copyable(self, seen: Block) -> dict[str, Vector]:
        """Add the status, since a copy of that also holds the events after the horizon."""
        end = _follow_up(seen).end
        return {
            self.text: np.where(seen.censored, np.nan, seen.y),
            self.event_text: np.where(np.isnan(end), np.nan, end == End.EVENT),
        }

    def unused(self, fit: FitResult, rows: Mask) -> Vector:
        """Return their mean pseudo-outcome over the arms."""
        assert fit.table.follow_up is not None
        follow_up = fit.table.follow_up.take(np.where(rows, fit.sample.position, 0)).where(rows)
        survival = survival_of(fit.nuisances)
        by_arm = [
            survival.completed(fit.sample, self.horizon, d=np.full(len(rows), arm), follow_up=follow_up).outcomes[0]
            for arm in range(fit.table.n_arms)
        ]
        return np.mean(by_arm, axis=0)[rows]

    def influential_row(self, fit: FitResult, row: pd.Series, text: str, stake: float) -> Finding | None:
        """Blame the row's censoring weight, if that is heavy."""
        if not np.isin(row.name, fit.seen.position[fit.seen._uncensored > _HEAVY]):
            return None
        return Finding("heavy_row", f"{text} Few rows like it were followed that long.", "Lower the horizon.", stake)

    # The analyses

    def flow(self, seen: Block) -> dict[str, Mask]:
        """Return the competing events and the censored rows."""
        follow_up = _follow_up(seen)
        competing = (follow_up.end == End.COMPETING) & (follow_up.time <= self.horizon.time)
        lines = {"competing events": competing} if follow_up.has_competing else {}
        return lines | {"censored before the horizon": follow_up.censored_before(self.horizon.time)}

    def follow_up_table(self, fit: FitResult) -> pd.DataFrame:
        """Count what had become of each arm's rows at the horizon."""
        return follow_up_checks.follow_up_table(fit)

    def spread(self, seen: Block) -> float:
        """Return 0 if any outcome is censored."""
        return 0.0 if self.is_censored else super().spread(seen)

    def curves(self, result: Result, times: Any, level: float, joint: bool, base: int) -> Curves:
        """Return each arm's risk by some times."""
        fit = result.first
        if any(hazard.given for hazard in fit.nuisances.outcomes):
            raise NotImplementedError(
                "curves() needs the risks at every time, and external_predictions for ml_g are for the horizon alone. "
                "Leave those out."
            )
        if not fit.score.has_signals:
            raise NotImplementedError(f"curves() needs the arms' pseudo-outcomes, which {fit.score!r} replaces.")
        times = usual_times(self.horizon) if times is None else self._read_times(times)
        return risk_curves(result, times, level, joint, base, self.event_text)

    def _read_times(self, times: Any) -> Vector:
        horizon = self.horizon.time
        numbers = np.unique(
            [self.coding.read_time(time, "times") for time in (times if is_list_like(times) else [times])]
        )
        numbers[np.isclose(numbers, horizon, rtol=ROUNDING, atol=0)] = horizon
        if not len(numbers) or not ((numbers >= 0) & (numbers <= horizon)).all():
            raise ValueError(
                f"times must lie from 0 to the horizon, {self.coding.time_text(horizon)}, since the hazards are fitted "
                "that far. Give such times, or fit with a later horizon."
            )
        return np.unique(numbers)

    def read_measure(self, given: object, argument: str) -> str:
        """Refuse a bare "ratio", since most published ratios are of hazards."""
        if isinstance(given, str) and given.lower() in ("ratio", "hazard ratio", "hr"):
            word = self.names({}, "").of_measure("ratio")
            raise ValueError(
                f"{argument} names {given!r}, and this fit has no hazard ratio. If yours is a {word} at the same "
                f"horizon, write {word!r}. For a hazard ratio, fit a Cox model of your own, with any matching_weights."
            )
        return super().read_measure(given, argument)

    def _measure_words(self) -> dict[str, str]:
        return {word: measure for word, measure in super()._measure_words().items() if word != "ratio"}

    def times_to_tabulate(self) -> list[Any]:
        """Return a few round times, and the horizon."""
        from matplotlib.ticker import MaxNLocator

        horizon = self.horizon.time
        ticks = np.asarray(MaxNLocator(_TABULATED_TIMES, steps=[1, 2, 5, 10]).tick_values(0, horizon))
        times = np.append(ticks[(ticks > 0) & (ticks < 0.9 * horizon)], horizon)
        return list(times * DAY if self.coding.is_duration else times)

    # The words

    def _described(self, event: str, horizon: str) -> str:
        """Name the outcome, from what the event and the horizon are called."""
        raise NotImplementedError

    @property
    def event_text(self) -> str:
        """What messages call the event."""
        levels = " or ".join(map(repr, self.coding.levels[End.EVENT]))
        goes_without_saying = levels in ("1", "True") and not self.coding.has_competing
        return repr(self.status) if goes_without_saying else f"{self.status!r} = {levels}"

    @property
    def text(self) -> str:
        """The event and the horizon."""
        return self._described(self.event_text, f"{self.column!r} = {self.coding.time_text(self.horizon.time)}")

    @property
    def label(self) -> str:
        """The same."""
        return self.text

    @property
    def definition(self) -> str:
        """The same."""
        return self.text

    @property
    def note(self) -> str:
        """The levels of the status that were taken as competing events."""
        levels = " or ".join(map(repr, self.coding.levels[End.COMPETING]))
        return f"{self.status!r} = {levels} counts as a competing event." if levels else ""

    @property
    def unadjusted_text(self) -> str:
        """It names the estimator."""
        estimator = "Aalen-Johansen" if self.coding.has_competing else "Kaplan-Meier"
        return f"With no adjustment, by the {estimator} estimator" if self.is_censored else "With no adjustment"

    def counts_text(self, seen: Block) -> list[str]:
        """Add the censored."""
        censored = [f"{np.count_nonzero(seen.censored):,} were censored"] if self.is_censored else []
        return [*super().counts_text(seen), *censored]

    def names(self, given: Mapping[Hashable, str], unit: str) -> OutcomeNames:
        """Name the event and the horizon. ``unit`` is that of time."""
        if self.coding.is_duration and unit not in ("", " days"):
            raise ValueError(f"unit={unit.strip()!r} does not fit durations, which are counted in days. Drop it.")
        unit = " days" if self.coding.is_duration else unit
        event = given.get(self.status, self.event_text)
        number = f"{self.horizon.time:,.10g}"
        horizon = number + unit if unit else f"{quoted(given, self.column)} = {number}"
        axis = f"{given.get(self.column, 'Time')},{unit}" if unit else given.get(self.column, str(self.column))
        outcome = self._described(event, horizon).removeprefix("" if self.is_risk else "the ")
        summary, quantity = ("risk", "the risk of") if self.is_risk else ("restricted mean", "the restricted mean")
        return OutcomeNames(event, outcome, summary, f"{quantity} {outcome}", unit, time=axis, horizon=f"by {horizon}")

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return the hazards of the event."""
        return {"the hazard of the event": in_use([fit.nuisances.default_outcomes, *fit.nuisances.outcomes], used)}

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Say how competing events were handled."""
        if (_follow_up(fit.table.seen).end == End.COMPETING).any():
            levels = listed(list(map(repr, self.coding.levels[End.COMPETING])))
            yield f"Competing events ({levels}) were not treated as censoring, so a risk is a cumulative incidence."

    def flow_notes(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Say what counts as an outcome and as an event, and give the median follow-up."""
        yield f"An observed outcome is a follow-up time. The events are those {names.horizon}, the horizon."
        table = fit.table.recorded
        medians = {"": _follow_up(table.seen).median()}
        if (external := table.external) is not None:
            medians = {
                " in the trial": _follow_up(external.trial.seen).median(),
                " among the external controls": _follow_up(external.table.seen).median(),
            }
        if texts := [number(time) + names.unit + where for where, time in medians.items() if np.isfinite(time)]:
            yield f"The median follow-up was {listed(texts)}, by the reverse Kaplan-Meier method."
        else:
            yield "Too few were censored for a median follow-up by the reverse Kaplan-Meier method."


class RiskByHorizon(TimeToEvent):
    """P(event by the horizon), which with competing events is the cumulative incidence."""

    is_risk = True
    ratios: ClassVar = Binary.ratios

    @property
    def risk_scale(self) -> tuple[float, float]:
        """The mean is the risk itself."""
        return 0.0, 1.0

    def _described(self, event: str, horizon: str) -> str:
        return f"{event} by {horizon}"

    @property
    def affected_text(self) -> str:
        """The risk of the event."""
        return self.quantity_text


class RestrictedMean(TimeToEvent):
    """The horizon, less the mean time that is lost to the event before it."""

    ratios: ClassVar = {"ratio": RATIO}

    @property
    def risk_scale(self) -> tuple[float, float]:
        """The share of the time that is lost acts as a risk."""
        return self.horizon.time, -self.horizon.time

    def _described(self, event: str, horizon: str) -> str:
        return f"the time {'not lost to' if self.coding.has_competing else 'free of'} {event} up to {horizon}"


_BY_MEASURE = {"risk": RiskByHorizon, "rmst": RestrictedMean}


def time_to_event(table: Table, horizon: object, measure: object, ml_c: object) -> tuple[Table, TimeToEvent]:
    """Return the table as it stood at the horizon, and the outcome, if the data can answer that question.

    In that table, ``y`` counts the censored as free of the event.
    """
    if not (isinstance(measure, str) and measure in _BY_MEASURE):
        raise ValueError(
            f"Unknown measure={measure!r}. Use 'risk', or 'rmst' for the restricted mean survival time. effects() then "
            "gives the differences and ratios of either."
        )
    _require_hazard_learner(ml_c, "ml_c")
    time = _read_horizon(table, horizon)
    assert table.follow_up is not None
    follow_up = _follow_up(table.seen).snapped(time)
    question = Horizon.of(follow_up, time, measure)
    y = np.where(np.isnan(follow_up.time), np.nan, (question.start + question.observed(follow_up))[0])
    seen = replace(table.seen, y=y, follow_up=follow_up, censored=follow_up.censored_before(time))
    table = replace(table, seen=seen, follow_up=table.follow_up.snapped(time))
    _require_follow_up(table, time)
    roles = table.roles
    coding = follow_up.take(np.arange(0))
    return table, _BY_MEASURE[measure](roles.outcome, roles.event, question, coding, bool(seen.censored.any()))


def _follow_up(seen: Block) -> FollowUp:
    assert seen.follow_up is not None
    return seen.follow_up


def _read_horizon(table: Table, horizon: object) -> float:
    follow_up = _follow_up(table.seen)
    name = table.roles.outcome
    if horizon is None:
        raise ValueError(
            f"A time-to-event outcome needs a horizon: the time by which the risk is wanted. Give it in the unit of "
            f"{name!r}, which runs to {follow_up.time_text(np.nanmax(follow_up.time))}."
        )
    time = follow_up.read_time(horizon, "horizon")
    if not 0 < time < np.inf:
        raise ValueError(f"horizon={horizon!r} is no time after the start. Give a finite one above 0.")
    if not follow_up.snapped(time).had_event_by(time).any():
        raise ValueError(
            f"No labeled row has the event by horizon={follow_up.time_text(time)}, so there is no risk to estimate. "
            f"Check event=, and that the horizon is in the unit of {name!r}."
        )
    return time


def _require_follow_up(table: Table, horizon: float) -> None:
    """Refuse a horizon that an arm does not reach, unless its last row had an event and another arm does.

    With no censoring at all, any horizon can be answered.
    """
    assert table.seen.follow_up is not None
    arms = [table.seen.follow_up.take(table.seen.in_arm(arm)) for arm in range(table.n_arms)]
    open_ended = {
        name: own.time.max()
        for name, own in zip(table.arm_names, arms, strict=True)
        if (own.end[own.time == own.time.max()] == End.CENSORED).any()
    }
    if table.seen.censored.any() and (longest := np.nanmax(table.seen.follow_up.time)) < horizon:
        open_ended.setdefault(table.arm_names[int(np.argmax([own.time.max() for own in arms]))], longest)
    if (longest := min(open_ended.values(), default=np.inf)) < horizon:
        name = min(open_ended, key=open_ended.__getitem__)
        raise ValueError(
            f"horizon={arms[0].time_text(horizon)} is beyond the follow-up of the {name} arm, which ends "
            f"at {table.roles.outcome!r} = {arms[0].time_text(longest)}. The data say nothing of later "
            "times. Lower the horizon."
        )


def _require_hazard_learner(learner: Any, argument: str) -> None:
    """Refuse anything but "auto", a classifier or an estimator of cumulative hazards."""
    if is_auto(learner):
        return
    is_estimator = not isinstance(learner, type) and has_method(learner, "get_params")
    if not (is_estimator and (has_method(learner, "predict_proba") or models_survival(learner))):
        raise TypeError(
            f"{argument}={learner!r} cannot model a hazard. Pass 'auto', one classifier of probabilities, or a "
            "scikit-survival estimator that has predict_cumulative_hazard_function."
        )
    if is_pretrained(learner):
        raise ValueError(
            f"{argument} cannot be pretrained with event_col, since its hazards must lie on this study's times. "
            "Pass it unfitted. To use a pretrained risk score, add it as a covariate."
        )
