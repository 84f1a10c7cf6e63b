"""The outcome and the propensity with the default learners, whose base learners are weighted by out-of-fold error."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from semidml._typing import Index, Vector
from semidml.learners.model import Model, SuperLearnerModel
from semidml.learners.threads import one_thread
from semidml.nuisances.base import Examples, Nuisance, Training
from semidml.nuisances.outcome import Regression
from semidml.nuisances.pool import Pool
from semidml.nuisances.propensity import Propensity
from semidml.toolkit.sample import at_most

ENSEMBLE_ROWS = 20_000  # that many fix a few weights as closely as matters


def _fit_ensembles(nuisance: Nuisance, pool: Pool, y: Vector, *by_row: Index) -> pd.DataFrame:
    """Weight each fold's base learners by the other folds' held-out rows, and tabulate the weights and the losses.

    ``by_row`` are any further arguments of ``predict_base``. With no cross-fitting the weights stay even. Each of
    several splits is weighted on its own, so that the noise in the weights averages out too.
    """
    super_learners = [model.learner for model in nuisance.models]
    rows = np.flatnonzero(~np.isnan(y))
    rows = rows[at_most(ENSEMBLE_ROWS, len(rows), np.random.default_rng(0))]
    inputs = [column[rows] for column in (pool.compact, *by_row)]
    y, weights = y[rows], nuisance.design_weight(pool.seen)[rows]
    split = pool.seen.predictor.split
    folds = [fold[rows] for fold in pool.seen._folds]
    held_out = np.empty((split.n_splits, len(rows), len(super_learners[0].base_learners)))

    with one_thread():
        for fold, predictions in zip(folds, held_out, strict=True):
            for k in np.unique(fold):
                predictions[fold == k] = super_learners[k].predict_base(*(column[fold == k] for column in inputs))
        for k, super_learner in enumerate(super_learners):
            of_split = k // split.n_folds
            if weights[others := pool.trains(k)[rows] & (folds[of_split] != k)].any():
                super_learner.fit_ensemble(held_out[of_split, others], y[others], weights[others])
    shares = np.mean([super_learner.ensemble for super_learner in super_learners], axis=0)
    columns = {"share": shares, "held-out loss": super_learners[0].losses(held_out.mean(axis=0), y, weights)}
    return pd.DataFrame(columns, pd.Index(super_learners[0].base_learners, name="member"))


def _ensemble_of(nuisance: Nuisance, fold: int) -> Vector | None:
    """Return a fold's weights once it has any. A further fit within the fold takes them."""
    return nuisance.models[fold].learner.ensemble if nuisance.models else None


@dataclass(eq=False)
class DefaultOutcomes(Regression):
    """mu_d(x) for all arms, from one super learner."""

    seed = 0

    def _examples(self, pool: Pool, y: Vector) -> Examples:
        block = pool.seen.block
        d = np.where(block.left_out, 0, block.d).astype(int)
        return Examples(pool, ~np.isnan(y), (y, d), self.design_weight(pool.seen))

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Read a column per arm."""
        return blank.as_kind(SuperLearnerModel, width=len(blank.learner.ranks), ensemble=_ensemble_of(self, fold))

    def settle(self, trainer: Training) -> None:
        """Weight the base learners."""
        if self.learner is None:
            return
        examples = self.examples(trainer.pool)
        y, d = examples.labels
        if self.stand_in is not None:
            y = self.stand_in.out_of_fold(trainer.pool.seen)
        self.base_learner_table = _fit_ensembles(self, examples.pool, y, d)


@dataclass(eq=False)
class DefaultPropensity(Propensity):
    """e(x) from a super learner, which borrows the terms that the outcome's found."""

    clips_like_doubleml = False

    outcomes: Nuisance | None = field(default=None, repr=False)

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Hand it the same fold's outcome model."""
        # A hazard with next to no events is left unfitted.
        if self.outcomes is not None and self.outcomes.models and hasattr(self.outcomes.models[fold].learner, "terms_"):
            blank.learner.outcome = self.outcomes.models[fold].learner
        return blank.as_kind(SuperLearnerModel, ensemble=_ensemble_of(self, fold))

    def settle(self, trainer: Training) -> None:
        """Weight the base learners, and then calibrate as usual."""
        self.base_learner_table = _fit_ensembles(self, trainer.pool.only_seen, self.truth(trainer.pool.seen))
        super().settle(trainer)
