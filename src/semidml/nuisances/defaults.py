"""The outcome and the propensity with the default learners, whose members are mixed by their out-of-fold errors."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Vector
from semidml.learners.model import Model, Stacked
from semidml.nuisances.base import Examples, Training
from semidml.nuisances.outcome import Regression
from semidml.nuisances.pool import Pool
from semidml.nuisances.propensity import Propensity
from semidml.stacks.outcome import outcome_shares
from semidml.stacks.propensity import propensity_shares


def _held_out(pool: Pool, n_folds: int) -> Iterator[tuple[int, Mask, Mask]]:
    """Yield each fold, its own seen rows, and those that may choose its mix. With no cross-fitting none may."""
    for fold in range(n_folds):
        own = pool.seen.fold == fold
        yield fold, own, pool.only_seen.trains(fold) & ~own


def _table(names: list[str], shares: list[Vector], losses: Vector) -> pd.DataFrame:
    return pd.DataFrame({"share": np.mean(shares, axis=0), "held-out loss": losses}, pd.Index(names, name="member"))


@dataclass(eq=False)
class DefaultOutcomes(Regression):
    """mu_d(x) for all arms, from one stack."""

    seed = 0

    def _examples(self, pool: Pool, y: Vector) -> Examples:
        block = pool.seen.block
        d = np.where(block.left_out, 0, block.d).astype(int)
        return Examples(pool, ~np.isnan(y), (y, d), self.design_weight(pool.seen))

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Read a column per arm. A further fit within a fold takes that fold's mix."""
        shares = self.models[fold].learner.shares if self.models else None
        return blank.as_kind(Stacked, width=blank.learner.n_arms, shares=shares)

    def settle(self, trainer: Training) -> None:
        """Mix each fold's members by their errors on the other folds."""
        if self.learner is None:
            return
        seen = trainer.pool.seen
        examples = self.examples(trainer.pool)
        y, d = examples.labels
        if self.stand_in is not None:
            y = self.stand_in.out_of_fold(seen)
        x = examples.pool.x
        usable = ~np.isnan(y)
        weights = self.design_weight(seen)
        names = self.learner.members
        held_out = np.empty((len(y), len(names)))
        folds = list(_held_out(trainer.pool, len(self.models)))
        for fold, own, _ in folds:
            if own.any():
                members = np.array(self.models[fold].learner.predict_members(x[own], names))
                held_out[own] = members[:, np.arange(own.sum()), d[own]].T
        for fold, _, others in folds:
            if (rows := others & usable).any():
                self.models[fold].learner.shares = outcome_shares(held_out[rows], y[rows], weights[rows])
        errors = (held_out - y[:, None])[usable]
        losses = np.sqrt(np.average(errors**2, axis=0, weights=weights[usable]))
        self.members = _table(names, [model.learner.shares for model in self.models], losses)


@dataclass(eq=False)
class DefaultPropensity(Propensity):
    """e(x) from a stack, which borrows the terms that the outcome's stack found."""

    clips_like_doubleml = False

    outcomes: DefaultOutcomes | None = field(default=None, repr=False)

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Hand the stack the same fold's outcome model."""
        if self.outcomes is not None and self.outcomes.models:
            blank.learner.outcome = self.outcomes.models[fold].learner
        shares = self.models[fold].learner.shares if self.models else None
        return blank.as_kind(Stacked, shares=shares)

    def settle(self, trainer: Training) -> None:
        """Mix each fold's members by their log loss on the other folds, and then calibrate as usual."""
        assert self.learner is not None
        seen = trainer.pool.seen
        names = list(self.learner.members)
        y = self.truth(seen)
        weights = self.design_weight(seen)
        held_out = np.empty((len(y), len(names)))
        base = np.empty(len(y))
        folds = list(_held_out(trainer.pool, len(self.models)))
        for fold, own, _ in folds:
            if own.any():
                held_out[own] = self.models[fold].learner.predict_members(seen.x[own])
                base[own] = self.models[fold].learner.base_
        for fold, _, rows in folds:
            if rows.any():
                self.models[fold].learner.shares = propensity_shares(held_out[rows], base[rows], y[rows], weights[rows])
        eta = held_out + base[:, None]
        losses = np.average(np.logaddexp(0, eta) - y[:, None] * eta, axis=0, weights=weights)
        self.members = _table(names, [model.learner.shares for model in self.models], losses)
        super().settle(trainer)
