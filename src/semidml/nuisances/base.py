"""What every nuisance can say of itself."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from semidml._typing import Index, Learner, Mask, Vector
from semidml.data.table import Block
from semidml.learners.model import Metadata, Model
from semidml.nuisances.factors import KnownFactors, Selection
from semidml.nuisances.known import KnownValues
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted, Setup, Unavailable
from semidml.scores import Rows


@dataclass(frozen=True)
class Examples:
    """What a learner is fitted to: labels over a pool, the rows of it that count, and any weights of those."""

    pool: Pool
    usable: Mask
    labels: tuple[Vector, ...]
    weights: Vector | None

    def rows(self, fold: int) -> Index:
        """Return the rows that train a fold."""
        return np.flatnonzero(self.usable & self.pool.trains(fold))

    def labels_of(self, rows: Index) -> tuple[Vector, ...]:
        """Return the labels for a fit on some rows."""
        return tuple(label[rows] for label in self.labels)

    def metadata(self, rows: Index) -> Metadata:
        """Return the clusters and the weights of some rows."""
        of_pool = self.pool.groups
        groups = None if of_pool is None else of_pool[rows]
        if self.weights is None or not np.ptp(self.weights[rows]):
            return Metadata(groups, None)
        return Metadata(groups, self.weights[rows] / self.weights[rows].mean())


class Training(Protocol):
    """What a nuisance may ask of the cross-fit."""

    pool: Pool

    def inner_predictions(self, nuisance: "Nuisance", fold: int, strata: Vector) -> Vector:
        """Predict the seen rows by a cross-fit within a fold's training rows."""

    def target_mass(self) -> float:
        """Return the mean of t h over all N rows."""


@dataclass(frozen=True)
class External:
    """Predictions that the user gave for all N rows."""

    name: str
    values: Vector

    def __call__(self, block: Block) -> Vector:
        """Return a block's, and refuse if any are missing."""
        values = self.values[block.position]
        if missing := np.count_nonzero(np.isnan(values)):
            raise Unavailable(
                f"external_predictions for {self.name!r} are NaN on {missing} "
                f"{'labeled' if block.seen else 'unlabeled'} rows, where they are needed. Fill them in."
            )
        return values


@dataclass(eq=False)
class Nuisance:
    """A function that the score needs. It is fitted if it has a ``learner``, and else ``given`` or derived.

    ``name`` is its key in ``predictions``. ``params[k]`` holds the learner's parameters in fold k.
    """

    #: Sets its random numbers apart from those of other nuisances.
    seed: ClassVar[int] = 100
    #: Begins the sentence that reports its clipping at the threshold ``low``.
    clip_text: ClassVar[str] = "{name} was clipped"
    #: Whether its models have more to predict than the values that a fit stores.
    keeps_models: ClassVar[bool] = False

    name: str
    learner: Learner | None = None
    given: Callable[[Block], Vector] | None = None
    params: Sequence[dict[str, Any]] | None = None
    arm: int = 0
    #: Its arm's rank, which the order of ``treatment_levels`` does not change.
    rank: int = 0
    #: Whether its learner reads the proxies beside the covariates.
    proxies: bool = False
    #: Covariates that its learner must not learn from.
    hidden: tuple[Hashable, ...] = ()
    #: Nuisances are fitted in waves, so that one may train on another's values. None waits for first use.
    wave: int | None = 0
    #: The default learner, which is one model for all arms. It serves this arm if the arm has no values of its own.
    default: "Nuisance | None" = field(default=None, repr=False)
    known_factors: KnownFactors = field(default_factory=KnownFactors, repr=False)
    models: Sequence[Model] = field(default=(), repr=False)
    #: For a default learner, each base learner's weight and held-out loss.
    base_learner_table: pd.DataFrame | None = field(default=None, repr=False)

    @property
    def exists(self) -> bool:
        """Whether it has a learner or given values of its own. If not, it is derived from others, or not needed."""
        return self.learner is not None or self.given is not None

    @property
    def is_probability(self) -> bool:
        """Whether log loss is the way to judge it."""
        return True

    @property
    def seed_offset(self) -> int:
        """Sets its random numbers apart from those of the other arms' and of its twin that reads the proxies."""
        return self.rank + 1000 * self.proxies

    @property
    def is_known(self) -> bool:
        """Whether the design fixes it."""
        return isinstance(self.given, KnownValues)

    @property
    def selected_by(self) -> Selection:
        """The last stage that its training rows have passed."""
        return Selection.SAMPLED

    def design_weight(self, rows: Predicted) -> Vector:
        """Return the survey weight, times the known factors that selected its training rows."""
        return self.known_factors.design_weight(rows, self.selected_by)

    def limits(self, setup: Setup) -> tuple[float, float]:
        """Return the ``low`` and ``high`` of ``clip_text``."""
        return setup.clipping, 1 - setup.clipping

    def inputs(self, pool: Pool) -> Pool:
        """Return the pool with the columns that its learner reads."""
        return pool.with_proxies if self.proxies else pool

    def examples(self, pool: Pool) -> Examples:
        """Return its training rows and labels."""
        raise NotImplementedError

    def fold_examples(self, trainer: Training, fold: int) -> Examples:
        """Return them for one fold. Labels that are predictions must not have seen that fold."""
        return self.examples(trainer.pool)

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Turn a fold's plain copy of the learner into the kind of model that this nuisance trains and reads."""
        return blank

    def settle(self, trainer: Training) -> None:
        """Check, calibrate and normalise, once the folds are fitted."""

    def in_arm(self, rows: Predicted) -> Vector:
        """Return its own raw values or, if it has none, its arm's column of the default learner's."""
        return rows.raw(self)[0] if self.exists or self.default is None else rows.raw(self.default)[0][:, self.arm]

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return the values for ``predictions``. ``rows`` are the same rows after refinement."""
        return predicted.raw(self)[0]

    def truth(self, predicted: Predicted) -> Vector:
        """Return what it predicts, and NaN where that is unknown."""
        return np.full(len(predicted), np.nan)

    def loss(self, pool: Pool, refined: Callable[[Predicted], Rows]) -> float:
        """Return its held-out RMSE or log loss. The sample stands for the unlabeled rows."""
        pool = self.examples(pool).pool
        values = pool.join(lambda rows: self.stored(rows, refined(rows)))
        truth = pool.join(self.truth)
        counts = pool.join(lambda rows: self.design_weight(rows) * rows.stands_for) * ~np.isnan(truth)
        truth = np.nan_to_num(truth)
        if not self.is_probability:
            return float(np.sqrt(np.average((truth - values) ** 2, weights=counts)))
        probability = np.clip(np.where(truth == 1, values, 1 - values), 1e-15, 1)
        return float(np.average(-np.log(probability), weights=counts))
