"""One fold's model of a time to event, from the default learner, a classifier or a scikit-survival estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.pipeline import Pipeline

from semidml._typing import Index, Inputs, Learner, Matrix, Vector, take
from semidml.learners.classes import probabilities
from semidml.learners.metadata import fit_with
from semidml.learners.model import Metadata, Model
from semidml.learners.parts import is_default, last_step, parts
from semidml.learners.prepare import copy_of
from semidml.learners.spells import Spells
from semidml.learners.threads import one_thread
from semidml.scores.censoring import incidence

#: With fewer exits in its training rows no learner is fitted, and the hazard depends on the arm alone.
FEWEST_EXITS = 5
MOST_PERIODS = 10  # for the user's learners: a classifier gets a copy of each row for each
_LEAST_RATE = 1e-10  # a forest may predict 0 for everyone at risk
_CHUNK = 2048  # rows whose hazards fit in cache
_SURVIVAL_METHOD = "predict_cumulative_hazard_function"


def models_survival(learner: object) -> bool:
    """Tell an estimator in scikit-survival's style, which may be in a pipeline or a search."""
    return any(hasattr(part, _SURVIVAL_METHOD) for part in parts(learner))


class ClassifierRates:
    """Pooled logistic regression, by any classifier. It gets a row for each period at risk, with its number."""

    def __init__(self, learner: Learner, period: Index) -> None:
        self.learner = learner
        self.period_ = period

    def fit(self, x: Inputs, spells: Spells) -> None:
        """Learn who exits in a period. One who left in its first half for another reason is not counted in it."""
        baseline = spells.baseline(self.period_)
        whole = np.bincount(self.period_, baseline[0])[:, None]
        exits = spells.exits(self.period_)
        period, rows = np.nonzero(exits | (spells.expected(self.period_, baseline) > whole / 2))
        own = spells.take(rows)
        weights = own.weights if np.ptp(own.weights) else None
        labels = exits[period, rows].astype(int)
        self._all_exit = bool(labels.all())
        if not self._all_exit:
            fit_with(self.learner, _with_period(take(x, rows), period), labels, groups=own.groups, weights=weights)

    def predict(self, x: Inputs) -> Matrix:
        """Return the rates by arm, period and row."""
        periods = range(self.period_[-1] + 1)
        if self._all_exit:
            return np.ones((1, len(periods), len(x)))
        exits = np.array(
            [probabilities(self.learner, _with_period(x, np.full(len(x), period)))[:, 1] for period in periods]
        )
        # A period's probability compounds over its cells. With only one, it is the hazard itself.
        return 1 - (1 - exits[None]) ** (1 / np.bincount(self.period_)[:, None])


def _with_period(x: Inputs, period: Index) -> Inputs:
    if not isinstance(x, pd.DataFrame):
        return np.column_stack([x, period])
    name = "period"
    while name in x:
        name += "_"
    return x.assign(**{name: period})


class SurvivalRates:
    """The growth of a scikit-survival estimator's cumulative hazard over each period.

    Each row's time is the end of its last cell. So a scorer's ``times`` or ``tau`` are in the user's own unit.
    """

    def __init__(self, learner: Learner, period: Index, cell_ends: Vector) -> None:
        self.learner = learner
        self.cell_ends = cell_ends
        self.period_ = period

    def fit(self, x: Inputs, spells: Spells) -> None:
        """Fit it on the rows that were ever at risk."""
        rows = np.flatnonzero(spells.length)
        own = spells.take(rows)
        y = np.empty(len(rows), dtype=[("event", bool), ("time", float)])
        y["event"] = own.exit
        y["time"] = self.cell_ends[own.length - 1]
        weights = own.weights if np.ptp(own.weights) else None
        fit_with(self.learner, take(x, rows), y, groups=own.groups, weights=weights)
        ends = np.cumsum(np.bincount(self.period_))
        self._columns = np.searchsorted(np.unique(own.length), ends, "right")

    def predict(self, x: Inputs) -> Matrix:
        """Return the rates by arm, period and row."""
        model, x = _innermost(self.learner, x)
        cumulative = np.pad(getattr(model, _SURVIVAL_METHOD)(x, return_array=True).T, [(1, 0), (0, 0)])
        return np.diff(cumulative[[0, *self._columns]], axis=0)[None]


def _innermost(model: Any, x: Inputs) -> tuple[Any, Inputs]:
    """Return the estimator inside any searches, pipelines and scorer wrappers, and the inputs that reach it."""
    if hasattr(model, "best_estimator_"):
        return _innermost(model.best_estimator_, x)
    if isinstance(model, Pipeline):
        return _innermost(*last_step(model, x))
    if type(model).__module__ == "sksurv.metrics":
        return _innermost(model.estimator_, x)
    return model, x


class Hazard:
    """The hazard of one kind of exit: a learner's rates times a baseline. ``learner`` is None if none was fitted."""

    def __init__(self, learner: Learner, x: Inputs, spells: Spells, period: Index, cell_ends: Vector) -> None:
        self.learner: Learner | ClassifierRates | SurvivalRates | None = None
        self.period: Index = np.zeros(spells.n_cells, dtype=int)
        if np.count_nonzero(spells.exit * spells.weights) >= FEWEST_EXITS:
            if models_survival(learner):
                self.learner = SurvivalRates(learner, period, cell_ends)
            else:
                self.learner = learner if is_default(learner) else ClassifierRates(learner, period)
            self.learner.fit(x, spells)
            self.period = self.learner.period_
        self.baseline = spells.baseline(self.period)

    def rates(self, x: Inputs) -> Matrix:
        """Return them by arm, period and row."""
        if self.learner is None:
            return np.ones((len(self.baseline), 1, len(x)))
        return np.maximum(self.learner.predict(x), _LEAST_RATE)

    def calibrate(self, x: Inputs, spells: Spells) -> None:
        """Fit the baseline to the learner's rates on its training rows."""
        self.baseline = spells.baseline(self.period, self.rates(x)[spells.arm, :, np.arange(len(x))].T)

    def of(self, rates: Matrix, arm: int) -> Matrix:
        """Return an arm's hazards by cell and row."""
        hazards = rates[arm][self.period]
        hazards *= self.baseline[arm][:, None]
        return np.minimum(hazards, 1, out=hazards)


@dataclass
class TimeToEvent(Model):
    """The hazards of an exit and of any that competes with it, in one arm or in all.

    It predicts ``start`` plus the expected change, which is ``by_cell`` if the exit comes in that cell. Its labels are
    the arm, and then each exit's spells. For each exit, ``periods`` are those of a learner of the user's. The baselines
    are set once all folds are fitted, unless ``ensembles`` is given: the default learner's weights, or None.
    """

    n_arms: int | None = None
    start: float = 0.0
    by_cell: Vector = field(default_factory=lambda: np.empty(0), repr=False)
    #: The last time of each cell, rising strictly.
    cell_ends: Vector = field(default_factory=lambda: np.empty(0), repr=False)
    periods: Sequence[Index] = field(default=(), repr=False)
    ensembles: Sequence[Vector | None] = ()
    hazards: list[Hazard] = field(default_factory=list, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        return () if self.n_arms is None else (self.n_arms,)

    def spells(self, labels: Sequence[Vector], metadata: Metadata) -> list[Spells]:
        """Return those of each exit."""
        arm, *by_exit = labels
        weights = np.ones(len(arm)) if metadata.weights is None else metadata.weights
        shared = (arm, weights, metadata.groups, self.n_arms or 1, len(self.by_cell))
        return [Spells(length, exit, *shared) for length, exit in zip(by_exit[::2], by_exit[1::2], strict=True)]

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        spells = self.spells(labels, metadata)
        learners = [self.learner, *(copy_of(self.learner) for _ in spells[1:])]
        if is_default(self.learner):
            learners[-1]._layout = self.learner._layout
        self.hazards = [
            Hazard(learner, x, own_spells, period, self.cell_ends)
            for learner, own_spells, period in zip(learners, spells, self.periods, strict=True)
        ]
        for learner, ensemble in zip(learners, self.ensembles, strict=False):
            if ensemble is not None:
                learner.ensemble = ensemble
        if self.ensembles:
            self.calibrate(x, spells)

    def calibrate(self, x: Inputs, spells: list[Spells]) -> None:
        """Fit each baseline on the training rows."""
        for hazard, own_spells in zip(self.hazards, spells, strict=True):
            hazard.calibrate(x, own_spells)

    def rates(self, x: Inputs) -> list[Matrix]:
        """Return each exit's, by arm, period and row. ``x`` is in the learner's form."""
        with config_context(**self.config):
            return [hazard.rates(x) for hazard in self.hazards]

    def in_chunks(self, x: Inputs, arm: int | None = None) -> Iterator[tuple[slice, int, list[Matrix]]]:
        """Yield some rows, an arm, and each exit's hazards there. ``x`` is in the learner's form."""
        rates = self.rates(x)
        for start in range(0, len(x), _CHUNK):
            rows = slice(start, start + _CHUNK)
            for wanted in range(self.n_arms or 1) if arm is None else [arm]:
                yield rows, wanted, [h.of(r[..., rows], wanted) for h, r in zip(self.hazards, rates, strict=True)]

    @one_thread()
    def expected(self, x: Inputs, by_cell: Matrix | None) -> Matrix:
        """Return some expected changes by arm, change and row or, for None, the probability of no exit at all."""
        values = np.empty((self.n_arms or 1, 1 if by_cell is None else len(by_cell), len(x)))
        for rows, arm, hazards in self.in_chunks(x):
            values[arm, :, rows] = (
                np.prod(1 - np.vstack(hazards), axis=0) if by_cell is None else by_cell @ incidence(*hazards)
            )
        return values

    def _read(self, x: Inputs) -> Vector:
        return (self.start + self.expected(x, self.by_cell[None])[:, 0].T).reshape(len(x), *self.shape)
