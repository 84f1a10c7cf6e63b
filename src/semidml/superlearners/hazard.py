"""The default model of a hazard, fitted on all arms at once.

Each base learner is a Poisson regression on a row for each person and period, with the baseline's expected exits as the
exposure. The period is one more covariate, so the terms and the trees can let an effect grow, fade or turn.
"""

import copy
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Index, Matrix, Vector
from semidml.data.layout import NO_CODES
from semidml.learners.folds import deal_groups
from semidml.learners.spells import Spells
from semidml.learners.threads import one_thread
from semidml.toolkit.columns import Columns
from semidml.toolkit.ensemble import ensemble_weights
from semidml.toolkit.glm import Glm
from semidml.toolkit.sample import EXITS, MOST_ROWS, Sample, at_most, effective_weights
from semidml.toolkit.selection import select_terms
from semidml.toolkit.terms import Term, columns_of
from semidml.toolkit.trees import Booster, Boosting, with_arm

_MOST_PERIODS = 4  # enough for an effect to turn; each costs as much as the rows do
#: Shallow and quick, since the trees only add what the terms miss. Most rows have no exit, so a leaf needs more.
_TREES = Boosting(learning_rate=0.15, num_leaves=4, min_source=40, max_rounds=200, patience=10)
_STOPPING_FOLDS = 5  # one of them is held out to stop the boosting
#: No log rate may pass that of the training row of this rank. Beyond it a square or a product overshoots, and one row
#: that is wrongly given no probability of staying would get a censoring weight that swamps all others.
_WINSORIZED = 10
_SLIGHT = 1.0  # of the log likelihood: a base learner that adds less is not worth running on every row


def _bounded(spells: Spells, rng: np.random.Generator) -> tuple[Index, Spells]:
    """Draw exits and other rows apart, so that a few exits are all kept. The others are weighted to match them."""
    sides = [np.flatnonzero(spells.exit), np.flatnonzero(~spells.exit)]
    kept = [side[at_most(MOST_ROWS // _MOST_PERIODS, len(side), rng)] for side in sides]
    of_exits, of_others = (len(own) / len(side) if len(side) else 1.0 for own, side in zip(kept, sides, strict=True))
    rows = np.sort(np.concatenate(kept))
    weights = spells.weights * np.where(spells.exit, 1.0, of_exits / of_others)
    return rows, replace(spells, weights=weights).take(rows)


class HazardSuperLearner(BaseEstimator):
    """A super learner of the log rate of exits. Its ``ensemble`` weights are set later, from held-out rows.

    They need not add up to 1. So they can undo the base learners' shrinkage, or fall to 0 and leave Kaplan-Meier.
    The base learners number the arms by ``ranks``, so that the arms' order changes nothing.
    """

    base_learners = ("ridge", "terms", "terms and trees")
    _layout = NO_CODES

    def __init__(self, ranks: tuple[int, ...] = (0, 1), random_state: int | None = None) -> None:
        self.ranks = ranks
        self.random_state = random_state

    @one_thread()
    def fit(self, X: Matrix, spells: Spells) -> "HazardSuperLearner":
        """Fit every base learner."""
        rng = np.random.default_rng(self.random_state)
        rows, spells = _bounded(replace(spells, weights=effective_weights(spells.weights, len(X))), rng)
        self.period_ = spells.periods(_MOST_PERIODS)
        self.columns_ = Columns(X[rows], self._layout)
        z = self.columns_(X[rows])
        self.baseline_ = spells.baseline(self.period_)
        # Those at high risk leave first, which a baseline without covariates takes for a fall in everyone's hazard.
        pilot = Glm(self._sample(z, spells)[0], ridge=True)
        own = pilot(self._at(z, 0))[np.arange(len(z)), np.take(self.ranks, spells.arm)]
        self.baseline_ = spells.baseline(self.period_, np.tile(np.exp(own), (self._n_periods, 1)))
        sample, person = self._sample(z, spells)
        self.ridge_ = Glm(sample, ridge=True)
        terms, ranked = select_terms(sample, self.ridge_, rng)
        self.terms_ = Glm(sample, terms, ridge=True) if terms else self.ridge_
        covariates = [column for column in [*columns_of(terms), *ranked] if column != self._period_column]
        self.ranked_ = [self._period_column, *self.columns_.clean_of(covariates)]
        held_out = (deal_groups(np.take(self.ranks, spells.arm), spells.groups, _STOPPING_FOLDS, rng) == 0)[person]
        inputs = self._with_arm(sample.z, sample.d)
        booster = Booster(inputs, EXITS.loss, _TREES)
        start = sample.own_arm(self.terms_(sample.z))
        self.trees_ = booster.fit(*EXITS.sides(sample.y, sample.weights), held_out, start)
        fitted = start + self.trees_(inputs)
        self.highest_ = np.sort(fitted)[-min(_WINSORIZED, len(fitted))]
        self.ensemble = np.full(len(self.base_learners), 1 / len(self.base_learners))
        return self

    @property
    def _n_periods(self) -> int:
        return int(self.period_[-1]) + 1

    @property
    def _period_column(self) -> int:
        """The period comes after the covariates' numbers. So the ridge leaves it out, and their places stay."""
        return len(self.columns_.varied)

    @property
    def _period_scores(self) -> Vector:
        periods = np.arange(self._n_periods)
        return (periods - periods.mean()) / (periods.std() or 1.0)

    def _at(self, z: Matrix, period: Index | int) -> Matrix:
        """Add the period, as a standard score."""
        return np.asfortranarray(np.insert(z, self._period_column, self._period_scores[period], axis=1))

    def _sample(self, z: Matrix, spells: Spells) -> tuple[Sample, Index]:
        """Return a row for each person and period at risk, and the person of each."""
        exposure = spells.expected(self.period_, self.baseline_)
        period, person = np.nonzero(exposure * spells.weights)
        own = spells.take(person)
        columns = copy.copy(self.columns_)
        columns.varied = np.append(columns.varied, self._n_periods > 2)
        sample = Sample(
            columns=columns,
            z=self._at(z[person], period),
            family=EXITS,
            y=spells.exits(self.period_)[period, person] / exposure[period, person],
            d=np.take(self.ranks, own.arm),
            n_arms=len(self.ranks),
            weights=own.weights * exposure[period, person],
            groups=own.groups,
        )
        return sample, person

    def _with_arm(self, z: Matrix, d: Index | int) -> Matrix:
        return with_arm(z[:, self.ranked_], d, len(self.ranks))

    @property
    def found_terms(self) -> list[Term]:
        """The terms, as functions of the covariates alone."""
        terms = (
            Term(tuple(factor for factor in term.factors if factor.column != self._period_column))
            for term in self.terms_.terms
        )
        return [term for term in terms if term.factors]

    def _log_rates(self, X: Matrix, mixes: Matrix) -> Matrix:
        """Return some weighted sums of the base learners, by sum, arm, period and row."""
        z = self._at(self.columns_(self._layout.compact(X)), 0)
        ridge = self.ridge_(z)
        by_period = []
        for score in self._period_scores:
            z[:, self._period_column] = score
            terms = self.terms_(z) if mixes[:, 1:].any() else ridge
            trees = np.zeros_like(terms)
            if mixes[:, 2].any() and self.trees_.rounds:
                trees = np.column_stack([self.trees_(self._with_arm(z, arm)) for arm in range(len(self.ranks))])
            by_period.append(np.tensordot(mixes, np.minimum([ridge, terms, terms + trees], self.highest_), 1))
        return np.transpose(by_period, (1, 3, 0, 2))[:, self.ranks]

    def held_out(self, X: Matrix, spells: Spells) -> tuple[Matrix, Vector, Vector, Index]:
        """Return, for each person and period, the base learners' log rates, the exposure, the exits and the person."""
        own = self._log_rates(X, np.eye(len(self.base_learners)))[:, spells.arm, :, np.arange(len(X))]
        exposure = spells.weights * spells.expected(self.period_, self.baseline_)
        exits = spells.weights * spells.exits(self.period_)
        period, person = np.nonzero(exposure + exits)
        return own[person, :, period], exposure[period, person], exits[period, person], person

    def fit_ensemble(self, held_out: Matrix, exposure: Vector, exits: Vector) -> None:
        """Set the weights with the greatest likelihood on such predictions. With no such rows they stay even."""
        if exposure.any():
            self.ensemble = ensemble_weights(EXITS.loss, held_out, exposure, exits, least_gain=_SLIGHT)

    @staticmethod
    def losses(held_out: Matrix, exposure: Vector, exits: Vector) -> Vector:
        """Return each base learner's Poisson loss for each expected exit. That of Kaplan-Meier is 1."""
        return EXITS.loss.value(held_out.T, exposure, exits).sum(axis=1) / exposure.sum()

    @one_thread()
    def predict(self, X: Matrix) -> Matrix:
        """Return the rates by arm, period and row."""
        return EXITS.mean(self._log_rates(X, self.ensemble[None])[0])
