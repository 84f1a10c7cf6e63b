"""With a time-to-event outcome: how the hazards turn each row's follow-up into a pseudo-outcome."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from semidml._typing import Index, Inputs, Learner, Mask, Matrix, Vector, take
from semidml.data.events import End, FollowUp
from semidml.data.table import Table
from semidml.learners.hazards import TimeToEvent
from semidml.learners.threads import one_thread
from semidml.nuisances.base import Nuisance
from semidml.nuisances.completion import Completion, InnerFit
from semidml.nuisances.hazards import CensoringHazard, EventHazards, Exits
from semidml.nuisances.horizon import Horizon, Squared
from semidml.nuisances.predicted import Predicted, mean_over_splits
from semidml.nuisances.recipe import Nuisances
from semidml.scores import Rows
from semidml.scores.censoring import Course, augmentation, informative_pseudo_outcome, still_followed
from semidml.scores.survey import totals_by
from semidml.superlearners.hazard import HazardSuperLearner
from semidml.toolkit import caps

_LEAST_HAZARD = 1e-12  # so that a baseline can raise a hazard of 0


@dataclass(frozen=True)
class Completed:
    """The pseudo-outcomes and the censoring weights, with a row per time. A weight is 1 / G, or 0 if censored."""

    outcomes: Matrix
    weights: Matrix
    clipped: Mask

    @classmethod
    def mean(cls, by_split: list["Completed"]) -> "Completed":
        """Average those of several splits. A row counts as clipped if it is in most of them."""
        fields = zip(*((one.outcomes, one.weights, one.clipped) for one in by_split), strict=True)
        outcomes, weights, clipped = map(mean_over_splits, fields)
        return cls(outcomes, weights, clipped > 0.5)


@dataclass(frozen=True)
class _Baselines:
    """Each row's stratum, and what multiplies the hazards by end, stratum and cell."""

    stratum: Index
    ratios: Matrix

    def applied(self, rows: Index, hazards: list[Matrix]) -> list[Matrix]:
        pairs = zip(hazards, self.ratios, strict=True)
        return [np.minimum((hazard + _LEAST_HAZARD) * ratio[self.stratum[rows]].T, 1.0) for hazard, ratio in pairs]


@dataclass(frozen=True)
class Survival(Completion):
    """The hazards of events and of censoring, each from the default learner or from the user's for each arm."""

    horizon: Horizon
    default_events: EventHazards
    events: list[EventHazards]
    default_censoring: CensoringHazard
    censoring: list[CensoringHazard]
    #: Whether any row is censored before the horizon.
    is_censored: bool

    @classmethod
    def of(
        cls,
        table: Table,
        horizon: Horizon,
        sources: Callable[[str, object], dict[str, Any]],
        ml_g: Sequence[Learner | None],
        ml_c: Learner | None,
    ) -> "Survival":
        """Build the nuisances. A learner of None is the default, and ``sources`` gives each its learner or values."""
        follow_up = table.seen.follow_up
        assert follow_up is not None
        ranks = tuple(table.ranks[: table.n_arms].tolist())
        arms = [{"arm": arm, "rank": rank, "horizon": horizon} for arm, rank in enumerate(ranks)]
        joint: dict[str, Any] = {"horizon": horizon, "n_arms": len(ranks)}
        has_competing = ((follow_up.end == End.COMPETING) & (follow_up.time <= horizon.time)).any()
        ends = (End.EVENT, End.COMPETING) if has_competing else (End.EVENT,)
        events = [EventHazards(**sources(f"ml_g{arm}", ml_g[arm]), **own, ends=ends) for arm, own in enumerate(arms)]
        is_censored = bool(table.seen.censored.any())
        # Given predictions are for the horizon alone, and a censored row needs the hazards along the way.
        has_default = any(hazard.learner is None and (is_censored or not hazard.exists) for hazard in events)
        default_events = EventHazards("ml_g", HazardSuperLearner(ranks) if has_default else None, **joint, ends=ends)
        for hazard in events:
            hazard.default = default_events
        default = CensoringHazard("ml_c", HazardSuperLearner(ranks) if ml_c is None else None, **joint)
        censoring = [
            CensoringHazard(**sources(f"ml_c{arm}", ml_c), **own, default=default) for arm, own in enumerate(arms)
        ]
        return cls(horizon, default_events, events, default, censoring, is_censored)

    @property
    def further(self) -> list[Nuisance]:
        """The hazards of censoring."""
        return [self.default_censoring, *self.censoring]

    def outcome(self, seen: Predicted) -> Vector:
        """Return the pseudo-outcome at the horizon."""
        return self._at_horizon(seen).outcomes[0]

    def censoring_weight(self, seen: Predicted) -> Vector:
        """Return 1 / G, and 0 on a censored row."""
        return self._at_horizon(seen).weights[0]

    def for_weighting(self, seen: Predicted, rows: Rows) -> Rows:
        """Let the uncensored stand for the censored, with no help from the hazards of the event."""
        return rows.replace(y=seen.block.y, a=np.nan_to_num(rows._uncensored) * np.array(rows.a))

    def _at_horizon(self, seen: Predicted) -> Completed:
        """Return the seen rows' out-of-fold values at the horizon."""
        completed = seen.once("completed", lambda: self.completed(seen, self.horizon))
        seen.clipped[self.default_censoring.name] = int(completed.clipped.sum())
        return completed

    def without_fold(self, seen: Predicted, fold: int, inner_fit: InnerFit) -> Vector:
        """Return their pseudo-outcomes from the models that never saw a fold."""
        return self._completed(seen, self.horizon, np.full(len(seen), fold), seen.d, seen.block.follow_up).outcomes[0]

    def completed(
        self, rows: Predicted, horizon: Horizon, *, d: Vector | None = None, follow_up: FollowUp | None = None
    ) -> Completed:
        """Return the values at some times. The keywords take the place of the rows' own arms and follow-up."""
        d = rows.d if d is None else d
        follow_up = follow_up or rows.block.follow_up
        return Completed.mean([self._completed(rows, horizon, fold, d, follow_up) for fold in rows._folds])

    @one_thread()
    def _completed(
        self,
        rows: Predicted,
        horizon: Horizon,
        fold: Index,
        d: Vector,
        follow_up: FollowUp | None,
        within: "_Baselines | None" = None,
    ) -> Completed:
        """Return them from one fold's models for each row."""
        assert follow_up is not None
        times = horizon.times[:, None]
        is_known = ~np.isnan(follow_up.time)
        observed = np.where(is_known, horizon.observed(follow_up), np.nan)
        weights = np.where(is_known, ~follow_up.censored_before(times), np.nan)
        clipped = np.zeros(len(rows), dtype=bool)
        if not self.is_censored:
            return Completed(horizon.start + observed, weights, clipped)
        last, end = horizon.grid.place(follow_up)
        for own, k, arm, hazards in self._hazards(rows, fold, d, is_known):
            hazard, *competing, censoring = hazards if within is None else within.applied(own, hazards)
            floor = self.censoring[arm].floor(k)
            if within is not None:  # a group may be followed far less than its arm, whose cap would then be too tight
                floor = caps.least_probability(rows.setup.clipping, floor)
            followed = still_followed(censoring)
            inverse = 1 / np.maximum(followed, floor)
            credit = augmentation(hazard, sum(competing, 0.0), inverse, last[own], end[own] == End.CENSORED)
            columns = np.arange(len(own))
            observed[:, own] = observed[:, own] * inverse[last[own], columns] + horizon.by_cell @ credit
            weights[:, own] *= inverse[np.minimum(last[own], horizon.grid.outlasted(times)), columns]
            clipped[own] = followed[last[own], columns] < floor[last[own], 0]
        return Completed(horizon.start + observed, weights, clipped)

    @one_thread()
    def if_informative(self, seen: Predicted, arm: int, hazard_ratios: Vector) -> Matrix:
        """Return what some hazard ratios after censoring add to an arm's pseudo-outcomes, with a row for each.

        The hazards are those of the first split. The others would hardly change so small a term.
        """
        follow_up = seen.block.follow_up
        assert follow_up is not None
        in_arm = seen.block.in_arm(arm)
        last, end = self.horizon.grid.place(follow_up)
        at_risk = np.count_nonzero(last[in_arm] > np.arange(len(self.horizon.grid))[:, None], axis=1)
        ratios = np.append(1.0, hazard_ratios)[:, None]
        added = np.zeros((len(hazard_ratios), len(seen)))
        for own, k, _, (hazard, *competing, censoring) in self._hazards(seen, seen.fold, seen.d, in_arm):
            followed = np.maximum(still_followed(censoring), self.censoring[arm].floor(k))
            ends = (end[own] == kind for kind in (End.EVENT, End.COMPETING, End.CENSORED))
            course = Course(last[own], *ends, one_event=1 / np.maximum(at_risk, 1))  # type: ignore[misc]
            hazards = hazard, sum(competing, np.zeros_like(hazard))
            values = informative_pseudo_outcome(ratios, hazards, followed, course, self.horizon.by_cell[0])
            added[:, own] = values[1:] - values[0]
        return added

    def squared_distances(self, seen: Predicted, y: Vector, centre: Vector | float) -> Vector:
        """Return Y2* - 2 c Y* + c^2, where Y2* is the pseudo-outcome of the squared outcome.

        The square of Y* itself would count the noise of censoring as the outcome's.
        """
        if self.horizon.measure == "risk":
            squares = y
        else:
            squares = seen.once("squares", lambda: self.completed(seen, Squared.of_horizon(self.horizon)).outcomes[0])
        return squares - 2 * centre * y + centre**2

    def _hazards(
        self, rows: Predicted, fold: Index, d: Vector, is_known: Mask
    ) -> Iterator[tuple[Index, int, int, list[Matrix]]]:
        """Yield some rows, their fold and arm, and their hazards of each end by cell. Censoring comes last."""
        for k, arm in np.unique(np.column_stack([fold, d])[is_known].astype(int), axis=0):
            own = np.flatnonzero(is_known & (fold == k) & (d == arm))
            chunks = [
                model.in_chunks(model.formed(take(_inputs(rows, model), own)), place)
                for model, place in (self._events(k, arm), _model(self.default_censoring, self.censoring, k, arm))
            ]
            for (part, _, events), (_, _, censoring) in zip(*chunks, strict=True):
                yield own[part], k, arm, [*events, *censoring]

    @one_thread()
    def within_groups(self, seen: Predicted, rows: Rows, group: Index) -> dict[str, Vector]:
        """Return the seen rows' values at the horizon, with a baseline of each hazard for every group and arm.

        Each is Breslow's: the weighted exits in a cell over those that the hazards expect. So with no covariates a
        group gets its own Kaplan-Meier estimate. If a group's follow-up in an arm ends in censoring before the horizon,
        its rows have no weight, since nothing is known of the time after that.
        """
        if not self.is_censored:
            return {}
        weights = np.abs(rows.weight)
        follow_up = seen.block.follow_up
        assert follow_up is not None
        is_known = ~np.isnan(follow_up.time)
        stratum = np.unique(np.column_stack([group, seen.d]), axis=0, return_inverse=True)[1].ravel()
        spells = [self.horizon.grid.spells(follow_up, end) for end in (*self.default_events.ends, End.CENSORED)]
        cells = np.arange(len(self.horizon.grid))[:, None]
        exits, expected = np.zeros((2, len(spells), stratum.max() + 1, len(cells)))
        of_splits = (self._hazards(seen, fold, seen.d, is_known) for fold in seen._folds)
        for own, _, _, hazards in chain.from_iterable(of_splits):
            for number, (hazard, (length, has_exit)) in enumerate(zip(hazards, spells, strict=True)):
                at_risk = weights[own] * (cells < length[own])
                in_last_cell = has_exit[own] & (cells == length[own] - 1)
                exits[number] += totals_by(stratum[own], (at_risk * in_last_cell).T, len(exits[0]))
                expected[number] += totals_by(stratum[own], (at_risk * (hazard + _LEAST_HAZARD)).T, len(exits[0]))
        ratios = np.divide(exits, expected, out=np.ones_like(exits), where=expected > 0)
        baselines = _Baselines(stratum, ratios)
        completed = Completed.mean(
            [self._completed(seen, self.horizon, fold, seen.d, follow_up, baselines) for fold in seen._folds]
        )
        counts = is_known & (weights > 0)
        longest, of_censored = np.zeros((2, len(exits[0])))
        np.maximum.at(longest, stratum[counts], follow_up.time[counts])
        is_censored = counts & follow_up.censored_before(self.horizon.time)
        np.maximum.at(of_censored, stratum[is_censored], follow_up.time[is_censored])
        is_followed = (of_censored < longest) | (of_censored == 0)
        return {"y": completed.outcomes[0], "_uncensored": completed.weights[0] * is_followed[stratum]}

    def _events(self, fold: int, arm: int) -> tuple[TimeToEvent, int]:
        return _model(self.default_events, self.events, fold, arm)

    def predictor(self, by_cell: Matrix | None) -> Callable[[Rows], Matrix]:
        """Return a function that gives ``TimeToEvent.expected`` on any rows, each from its own fold's models."""
        folds = range(len((self.default_events if self.default_events.exists else self.events[0]).models))
        return _Risks([[self._events(fold, hazard.arm) for hazard in self.events] for fold in folds], by_cell)


def survival_of(nuisances: Nuisances) -> Survival:
    """Return the hazards of a fit to a time-to-event outcome."""
    assert isinstance(nuisances.completion, Survival)
    return nuisances.completion


@dataclass(frozen=True)
class _Risks:
    """``models`` holds, by fold and arm, a model and the arm's place in it."""

    models: list[list[tuple[TimeToEvent, int]]]
    by_cell: Matrix | None

    def __call__(self, rows: Rows) -> Matrix:
        risks = np.zeros((len(self.models[0]), 1 if self.by_cell is None else len(self.by_cell), len(rows)))
        forms = {model.as_frame: model for by_arm in self.models for model, _ in by_arm}
        x = {as_frame: model.encoder.frame(rows.frame) if as_frame else rows.x for as_frame, model in forms.items()}
        folds = np.array(rows._folds)
        for fold in np.unique(folds):
            own = (folds == fold).any(axis=0)
            done: dict[int, Matrix] = {}  # the default model serves every arm
            for arm, (model, place) in enumerate(self.models[fold]):
                if id(model) not in done:
                    done[id(model)] = model.expected(model.formed(take(x[model.as_frame], own)), self.by_cell)
                risks[arm][:, own] += done[id(model)][place] / len(folds)
        return risks


def _model(default: Exits, by_arm: Sequence[Exits], fold: int, arm: int) -> tuple[TimeToEvent, int]:
    """Return the model that serves an arm in a fold, and the arm's place in it."""
    return (default.of_fold(fold), arm) if by_arm[arm].learner is None else (by_arm[arm].of_fold(fold), 0)


def _inputs(rows: Predicted, model: TimeToEvent) -> Inputs:
    return rows.block.covariates.frame if model.as_frame else rows.x
