"""The hazards of a time-to-event outcome: the events', which give mu_d, and that of censoring."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix, Vector, take
from semidml.data.events import End
from semidml.learners.hazards import MOST_PERIODS, TimeToEvent
from semidml.learners.model import Metadata, Model
from semidml.learners.spells import Spells
from semidml.learners.threads import one_thread
from semidml.nuisances.base import Examples, Nuisance, Training
from semidml.nuisances.defaults import ENSEMBLE_ROWS
from semidml.nuisances.factors import Selection
from semidml.nuisances.horizon import Horizon
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted
from semidml.scores import Rows
from semidml.scores.censoring import still_followed
from semidml.superlearners.hazard import HazardSuperLearner
from semidml.toolkit import caps
from semidml.toolkit.columns import spaced_rows
from semidml.toolkit.sample import at_most, effective_size, effective_weights

_LEAST_CAP = 3.0  # times the average weight, so that a small arm still has its censoring undone


def _spells(model: TimeToEvent, examples: Examples, rows: Index) -> list[Spells]:
    return model.spells(examples.labels_of(rows), examples.metadata(rows))


@dataclass(eq=False, kw_only=True)
class Exits(Nuisance):
    """The hazards of some ``ends`` of follow-up: in one arm or, by the default learner, in all ``n_arms`` at once."""

    keeps_models: ClassVar[bool] = True

    horizon: Horizon = field(repr=False)
    ends: tuple[End, ...]
    n_arms: int | None = None

    @property
    def is_probability(self) -> bool:
        """It is judged against a pseudo-outcome, which may lie outside [0, 1]."""
        return False

    @property
    def selected_by(self) -> Selection:
        """It needs the follow-up."""
        return Selection.OBSERVED

    def examples(self, pool: Pool) -> Examples:
        """Return the arms, and the spells of each end."""
        block = pool.seen.block
        assert block.follow_up is not None
        usable = ~np.isnan(block.y) if self.n_arms else block.in_arm(self.arm)
        arm = np.where(usable, block.d, 0).astype(int) * bool(self.n_arms)
        spells = [column for end in self.ends for column in self.horizon.grid.spells(block.follow_up, end)]
        return Examples(pool.only_seen, usable, (arm, *spells), self.design_weight(pool.seen))

    def _predicted(self) -> tuple[float, Vector]:
        """Return what it predicts with no exit, and what an exit in each cell adds."""
        raise NotImplementedError

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Fit a hazard for each end. A further fit within a fold takes that fold's ensemble weights."""
        start, by_cell = self._predicted()
        hazards = self.of_fold(fold).hazards if self.models else []
        ensembles = [getattr(hazard.learner, "ensemble", None) for hazard in hazards]
        ends = self.horizon.grid.ends.copy()
        ends[-1] = np.nextafter(ends[-1], np.inf)  # the cell before may end at the horizon too
        model = blank.as_kind(
            TimeToEvent, n_arms=self.n_arms, start=start, by_cell=by_cell, cell_ends=ends, ensembles=ensembles
        )
        assert isinstance(model, TimeToEvent)
        # All folds share their periods, so that one's rates can calibrate another's.
        model.periods = [
            spells.periods(MOST_PERIODS) for spells in _spells(model, examples, np.flatnonzero(examples.usable))
        ]
        return model

    def of_fold(self, fold: int) -> TimeToEvent:
        """Return a fold's model."""
        model = self.models[fold]
        assert isinstance(model, TimeToEvent)
        return model

    def settle(self, trainer: Training) -> None:
        """Fit the baselines, once the rates are final."""
        if self.models:
            (self._settle_default if self.n_arms else self._settle_learner)(self.examples(trainer.pool))

    def _settle_learner(self, examples: Examples) -> None:
        """Fit each baseline to out-of-fold rates. A flexible learner's rates on its own rows give the exits away."""
        pool = examples.pool
        models = [self.of_fold(fold) for fold in range(len(self.models))]
        for hazards in zip(*(model.hazards for model in models), strict=True):
            if any(hazard.learner is None for hazard in hazards):  # then the folds' rates would be on different scales
                for of_fold in hazards:
                    of_fold.learner = None
                    of_fold.period = np.zeros_like(of_fold.period)
        usable = np.flatnonzero(examples.usable)
        rates = [np.ones((hazard.period[-1] + 1, len(pool))) for hazard in models[0].hazards]
        levels = []
        for fold, model in enumerate(models):
            x = pool.covariates(as_frame=model.as_frame)
            # A fold's rates are taken over their mean on the same rows, so that the noise in its own level cancels.
            levels.append([rate[0].mean(axis=1) for rate in model.rates(model.formed(take(x, spaced_rows(usable))))])
            if len(own := usable[pool.seen.in_fold(fold)[usable]]):
                for values, predicted, level in zip(
                    rates, model.rates(model.formed(take(x, own))), levels[-1], strict=True
                ):
                    values[:, own] = predicted[0] / level[:, None]
        for fold, model in enumerate(models):
            rows = examples.rows(fold)
            by_end = zip(model.hazards, _spells(model, examples, rows), rates, levels[fold], strict=True)
            for hazard, spells, values, level in by_end:
                hazard.baseline = spells.baseline(hazard.period, values[:, rows]) / level[hazard.period]

    @one_thread()
    def _settle_default(self, examples: Examples) -> None:
        """Weight the base learners, and fit the baselines to the result."""
        tables = [self._fit_ensembles(examples, number) for number in range(len(self.ends))]
        if any(map(len, tables)):
            self.base_learner_table = pd.concat(table for table in tables if len(table))
        for fold in range(len(self.models)):
            rows = examples.rows(fold)
            model = self.of_fold(fold)
            model.calibrate(examples.pool.compact[rows], _spells(model, examples, rows))

    def _fit_ensembles(self, examples: Examples, number: int) -> pd.DataFrame:
        """Weight each fold's base learners of one end by the other folds' held-out rows, and tabulate them."""
        pool = examples.pool
        rows = np.flatnonzero(examples.usable)
        rows = rows[at_most(ENSEMBLE_ROWS, len(rows), np.random.default_rng(0))]
        weights = effective_weights(self.design_weight(pool.seen)[rows], len(rows))
        spells = self.of_fold(0).spells(examples.labels_of(rows), Metadata(None, weights))[number]
        learners = (self.of_fold(fold).hazards[number].learner for fold in range(len(self.models)))
        super_learners = {
            fold: learner for fold, learner in enumerate(learners) if isinstance(learner, HazardSuperLearner)
        }
        parts = []
        for fold, super_learner in super_learners.items():
            if len(own := np.flatnonzero(pool.seen.in_fold(fold)[rows])):
                *columns, person = super_learner.held_out(pool.compact[rows[own]], spells.take(own))
                parts.append([*columns, rows[own][person], np.full(len(person), fold)])
        if not parts:
            return pd.DataFrame()
        *held_out, person, held_out_of = map(np.concatenate, zip(*parts, strict=True))
        n_folds = pool.seen.predictor.split.n_folds
        for fold, super_learner in super_learners.items():
            is_of_same_split = held_out_of // n_folds == fold // n_folds
            others = pool.trains(fold)[person] & is_of_same_split & (held_out_of != fold)
            super_learner.fit_ensemble(*(column[others] for column in held_out))
        suffix = ", competing" if self.ends[number] is End.COMPETING else ""
        columns = [
            np.mean([super_learner.ensemble for super_learner in super_learners.values()], axis=0),
            HazardSuperLearner.losses(*held_out),
        ]
        names = pd.Index([name + suffix for name in HazardSuperLearner.base_learners], name="member")
        return pd.DataFrame(np.transpose(columns), names, ["share", "held-out loss"])


@dataclass(eq=False, kw_only=True)
class EventHazards(Exits):
    """The hazards of the event and of any competing one. They predict mu_d: the risk, or the restricted mean."""

    seed = 0

    def _predicted(self) -> tuple[float, Vector]:
        return self.horizon.start.item(), self.horizon.by_cell[0]

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return the refined regression."""
        return rows.mu[self.arm]

    def truth(self, predicted: Predicted) -> Vector:
        """Return the pseudo-outcomes of the arm."""
        return np.where(predicted.d == self.arm, predicted.y, np.nan)


@dataclass(eq=False, kw_only=True)
class CensoringHazard(Exits):
    """The hazard of censoring. It predicts G, the probability of being followed to the horizon."""

    seed = 60
    clip_text = "The censoring weight was trimmed"

    ends: tuple[End, ...] = (End.CENSORED,)
    floors: dict[int, Matrix] = field(default_factory=dict, repr=False)

    def _predicted(self) -> tuple[float, Vector]:
        return 1.0, np.full(len(self.horizon.grid), -1.0)

    def settle(self, trainer: Training) -> None:
        """Also find where the weights are trimmed. The events' hazards make up for what that takes."""
        super().settle(trainer)
        examples = self.examples(trainer.pool)
        for fold in range(len(self.models)):
            rows = examples.rows(fold)
            (spells,) = _spells(self.of_fold(fold), examples, rows)
            on_average = still_followed(spells.baseline(np.zeros(spells.n_cells, dtype=int)).T)
            sizes = [effective_size(spells.weights[spells.arm == arm]) for arm in range(spells.n_arms)]
            truncated = on_average / np.maximum(caps.largest_multiple(np.array(sizes)), _LEAST_CAP)
            self.floors[fold] = np.maximum(truncated, np.finfo(float).eps)

    def floor(self, fold: int) -> Matrix:
        """Return the least G that a weight in its arm may rest on, in each cell."""
        if self.exists or not isinstance(self.default, CensoringHazard):
            return self.floors[fold]
        return self.default.floors[fold][:, [self.arm]]

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return G."""
        return self.in_arm(predicted)

    def truth(self, predicted: Predicted) -> Vector:
        """Return 0 if censored and 1 if followed to the horizon. After an event it is the probability of the rest."""
        return np.where(predicted.d == self.arm, self.in_arm(predicted) * predicted._uncensored, np.nan)
