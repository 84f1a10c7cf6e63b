"""The outcome regression of each arm, and an optional model of their difference."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from semidml._typing import Index, Vector
from semidml.learners.forms import Form
from semidml.learners.model import Classifier, ClassifierOfProbabilities, Effect, Model
from semidml.learners.parts import classifies
from semidml.nuisances.base import Examples, Nuisance, Training
from semidml.nuisances.factors import Selection
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted
from semidml.scores import Rows


class StandIn(Protocol):
    """Predictions that take the outcome's place on every seen row."""

    def out_of_fold(self, rows: Predicted) -> Vector:
        """Return each row's own."""

    def of_fold(self, pool: Pool, fold: int) -> Vector:
        """Return those of the models that never saw a fold."""


@dataclass(eq=False)
class Regression(Nuisance):
    """A regression of the outcome or, with proxies, of its ``stand_in``."""

    stand_in: StandIn | None = field(default=None, repr=False)

    @property
    def selected_by(self) -> Selection:
        """A stand-in is there whether or not the outcome is."""
        return Selection.OBSERVED if self.stand_in is None else Selection.ASSIGNED

    def _examples(self, pool: Pool, y: Vector) -> Examples:
        raise NotImplementedError

    def examples(self, pool: Pool) -> Examples:
        """Return the outcomes."""
        return self._examples(self.inputs(pool.only_seen), pool.seen.block.y)

    def fold_examples(self, trainer: Training, fold: int) -> Examples:
        """Return the outcomes, or their stand-ins from models that never saw the fold."""
        pool = trainer.pool.only_seen
        if self.stand_in is None:
            return self.examples(pool)
        stand_in = self.stand_in
        return self._examples(pool, pool.seen.once(("stand-in", fold), lambda: stand_in.of_fold(pool, fold)))


@dataclass(eq=False)
class ArmRegression(Regression):
    """mu_d(x), fitted on the arm's labeled rows."""

    seed = 0

    classifier: bool = False

    @property
    def is_probability(self) -> bool:
        """Whether its learner is a classifier."""
        return self.classifier

    def _examples(self, pool: Pool, y: Vector) -> Examples:
        return Examples(pool, (pool.seen.d == self.arm) & ~np.isnan(y), (y,), self.design_weight(pool.seen))

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Read a classifier by its probabilities. A stand-in is a probability too, and not a class."""
        if not classifies(blank.learner):
            return blank
        return blank.as_kind(Classifier if self.stand_in is None else ClassifierOfProbabilities)

    def settle(self, trainer: Training) -> None:
        """Refuse hard labels in place of probabilities."""
        seen = trainer.pool.seen
        if self.learner is not None and seen.block.is_binary and set(np.unique(seen.raw(self)[0])) == {0, 1}:
            raise ValueError(f"{self.name} predicts only 0 and 1 for a binary outcome. Use a learner of probabilities.")

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return the refined regression."""
        return rows.mu[self.arm]

    def truth(self, predicted: Predicted) -> Vector:
        """Return the outcomes of the arm."""
        return np.where(predicted.d == self.arm, predicted.block.y, np.nan)


@dataclass(eq=False)
class EffectModel(Nuisance):
    """tau(x) from an EconML estimator, in place of the difference of two outcome regressions."""

    seed = 4

    treated_share: float = np.nan

    @property
    def selected_by(self) -> Selection:
        """It needs the outcome."""
        return Selection.OBSERVED

    def examples(self, pool: Pool) -> Examples:
        """Return the outcomes and treatments of the labeled rows."""
        block = pool.seen.block
        return Examples(
            pool.only_seen, ~np.isnan(block.y), (block.y, block.d.astype(int)), self.design_weight(pool.seen)
        )

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """EconML takes numbers."""
        return replace(blank, forms=[Form.MATRIX]).as_kind(Effect)

    def settle(self, trainer: Training) -> None:
        """Note which arm has more rows."""
        self.treated_share = float(np.mean(trainer.pool.seen.d))

    def reconcile(self, rows: Predicted, control: Vector, treated: Vector) -> tuple[Vector, Vector]:
        """Move both regressions until they differ by tau, and the better-sampled arm's less."""
        (tau,) = rows.raw(self)
        moved = control + self.treated_share * (treated - control - tau)
        return moved, moved + tau
