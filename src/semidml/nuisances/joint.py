"""The propensity and the label weight from one model: the ATE's two direct weights, A_d = w / e_d."""

from dataclasses import dataclass, field

import numpy as np

from semidml._typing import Vector
from semidml.nuisances.base import Examples, Training
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted
from semidml.nuisances.propensity import Propensity
from semidml.nuisances.representer import Representer
from semidml.scores import Rows

_SMALLEST = 1e-3  # of an even weight; the squared loss can give weights of 0 or less


@dataclass(eq=False, kw_only=True)
class ArmWeight(Representer):
    """A_d. Its source has the arm's drop-outs too, since their treatments tell of the propensity."""

    def examples(self, pool: Pool) -> Examples:
        """Return the arm's seen rows and the whole target."""
        return self._untilted_examples(pool)

    def fold_examples(self, trainer: Training, fold: int) -> Examples:
        """Return the same for every fold."""
        return self.examples(trainer.pool)

    def settle(self, trainer: Training) -> None:
        """Leave normalising to the weights that are built on it."""

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return A_d."""
        return self.values(predicted)

    def inverse_of(self, rows: Predicted) -> Vector:
        """Return 1 / A_d, which is e_d / w."""
        return 1 / np.maximum(self.values(rows), _SMALLEST / rows.setup.target.labeled_share)


@dataclass(eq=False)
class JointPropensity(Propensity):
    """e = A_0 / (A_0 + A_1)."""

    clip_text = "The propensity from the Riesz weights was clipped to [{low:g}, {high:g}]"
    clips_like_doubleml = False

    weights: list[ArmWeight] = field(default_factory=list, repr=False)

    @property
    def exists(self) -> bool:
        """It has values, though no learner of its own."""
        return True

    def raw(self, rows: Predicted) -> Vector:
        """Return e before calibration and clipping."""
        control, treated = (weight.inverse_of(rows) for weight in self.weights)
        return treated / (control + treated)


@dataclass(eq=False)
class JointLabeling(Labeling):
    """w = A_0 A_1 / (A_0 + A_1)."""

    weights: list[ArmWeight] = field(default_factory=list, repr=False)

    def weight(self, rows: Predicted) -> Vector:
        """Return w, unless the design or the user says what it is."""
        setup = rows.setup
        if self.given or setup.target.same_population or not setup.target.uses_unlabeled_rows:
            return super().weight(rows)
        return self.weight_scale / np.sum([weight.inverse_of(rows) for weight in self.weights], axis=0)
