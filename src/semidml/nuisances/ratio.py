"""Nuisances that a Riesz learner fits: weights that make source rows stand for target rows."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator

from semidml._typing import Index, Vector
from semidml.learners.forms import Form
from semidml.learners.model import Model, NoWeights, Odds, Weights
from semidml.learners.parts import has_method
from semidml.nuisances.base import Examples, Nuisance
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted
from semidml.riesz import ClassifierRiesz

_LOPSIDED = 0.02


@dataclass(frozen=True)
class RatioExamples(Examples):
    """The labels are a source and a target. ``floor`` was taken out of the weights, and goes back in.

    ``sizes`` is a source and a target whose ratio every fold should share with the whole pool.
    """

    sizes: tuple[Vector, Vector] | None = None
    floor: float = 0.0

    @classmethod
    def of(cls, pool: Pool, source: Vector, target: Vector) -> "RatioExamples":
        """Use every row that has either weight. Those hold the design weights already."""
        return cls(pool, (source > 0) | (target > 0), (source, target), weights=None, sizes=(source, target))

    def scaled(self, factor: Vector) -> "RatioExamples":
        """Multiply source and target alike, which leaves the solution as it is."""
        source, target = (factor * label for label in self.labels)
        own_sizes = self.sizes is not None and self.sizes[0] is self.labels[0]
        return replace(self, labels=(source, target), sizes=(source, target) if own_sizes else self.sizes)

    def labels_of(self, rows: Index) -> tuple[Vector, ...]:
        """Rescale the target of a lopsided fold, as clusters or given folds can make."""
        source, target = super().labels_of(rows)
        if self.sizes is None or not self.sizes[1].any():
            return source, target
        if not target.any():
            raise ValueError(
                "The weights cannot be fitted: one fold holds all of the unlabeled rows. Spread them over the folds, "
                "and check that they are not all one cluster."
            )
        source_share, target_share = (size[rows].sum() / size.sum() for size in self.sizes)
        factor = source_share / target_share
        return source, target * (factor if abs(factor - 1) >= _LOPSIDED else 1.0)


@dataclass(eq=False)
class Ratio(Nuisance):
    """Takes a Riesz learner or a classifier. ``scale`` normalises its weights."""

    scale: float = 1.0

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Read the learner as one of weights."""
        assert isinstance(examples, RatioExamples)
        # The fold holds out every drop-out, or the rows of the only arm stand for themselves alone.
        if not examples.labels[1][rows].any():
            blank = replace(blank, learner=DummyRegressor(), forms=[Form.MATRIX])
            return blank.as_kind(NoWeights, floor=examples.floor)
        return weights_model(blank, examples.floor)

    def ratio(self, rows: Predicted) -> Vector:
        """Return the normalised weights."""
        return rows.raw(self)[0] * self.scale

    def add_up_to(self, total: float, pool: Pool) -> None:
        """Make the out-of-fold weights add up to the rows that they stand for. A user's classifier is left alone."""
        if self.learner is None or has_method(self.learner, "predict_proba"):
            return
        source = self.examples(pool).labels[0][: len(pool.seen)]
        carried = source @ pool.seen.raw(self)[0]
        self.scale = float(total / carried) if carried > 0 else 1.0


def weights_model(blank: Model, floor: float = 0.0) -> Model:
    """Read a classifier's odds as weights. A pretrained one knows all N rows already, and is taken as it is."""
    if isinstance(blank.learner, FrozenEstimator) and hasattr(blank.learner, "predict_proba"):
        return blank.as_kind(Odds)
    if has_method(blank.learner, "predict_proba"):
        blank = replace(blank, learner=ClassifierRiesz(blank.learner, random_state=blank.seed))
    return blank.as_kind(Weights, floor=floor)


def pad(values: Vector, pool: Pool) -> Vector:
    """Extend a column of the seen rows over the pool, with zeros."""
    return np.append(values, np.zeros(len(pool) - len(values)))
