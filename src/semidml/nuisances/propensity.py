"""The chance of each arm, given the covariates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np
from sklearn.isotonic import IsotonicRegression

from semidml._typing import Index, Vector
from semidml.learners.model import ChanceOfLevel, Classifier, Model
from semidml.learners.parts import is_pretrained
from semidml.nuisances.base import Examples, Nuisance, Training
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted, Unavailable
from semidml.scores import Rows

Calibrator = Callable[[Vector], Vector]


@dataclass(eq=False)
class Propensity(Nuisance):
    """The chance of an arm, fitted on every seen row, then calibrated and clipped. One model serves two arms."""

    seed = 2
    clip_text = "The propensity ml_m was clipped to [{low:g}, {high:g}]{for_arm}"

    arm: int = 1
    levels: tuple[Hashable, ...] = (0, 1)
    #: It is one of several, each for an arm against the rest.
    against_rest: bool = False
    calibrators: list[Calibrator] = field(default_factory=list, repr=False)

    @property
    def offset(self) -> int:
        """Only several have to be set apart."""
        return 100 * self.arm * self.against_rest

    def examples(self, pool: Pool) -> Examples:
        """Return the arms."""
        d = pool.seen.d
        return Examples(pool.only_seen, np.ones(len(d), dtype=bool), ((d == self.arm).astype(int),))

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Read probabilities, by the treatment's levels."""
        if not self.against_rest:
            return blank.as_kind(Classifier, levels=self.levels)
        if is_pretrained(blank.learner):
            return blank.as_kind(ChanceOfLevel, levels=self.levels, level=self.levels[self.arm])
        return blank.as_kind(Classifier)

    def settle(self, trainer: Training) -> None:
        """Fit each fold's calibrator."""
        pool = trainer.pool.only_seen
        seen = pool.seen
        if seen.setup.calibration is None or not self.exists or self.is_known:
            return
        raw = self.raw(seen)
        for fold in range(seen.predictor.split.n_folds):
            own = pool.trains(fold) | (seen.setup.calibration == "pooled")
            self.calibrators.append(_calibrator(raw[own], self.truth(seen)[own]))

    def raw(self, rows: Predicted) -> Vector:
        """Return e(x) before calibration and clipping."""
        return rows.raw(self)[0]

    def values(self, rows: Predicted) -> Vector:
        """Return e(x)."""
        if not self.exists:
            raise Unavailable("The propensity is needed here, and ml_m is None. Pass a classifier.")
        if self.is_known:
            return self.raw(rows)
        values = self.raw(rows).copy()
        for fold, calibrate in enumerate(self.calibrators):
            if (own := rows.fold == fold).any():
                values[own] = calibrate(values[own])
        return rows.clip(self.name, values, rows.setup.clipping, 1 - rows.setup.clipping)

    def chance(self, rows: Predicted, arm: int) -> Vector:
        """Return P(D = arm | x)."""
        values = rows.once(self, lambda: self.values(rows))
        return values if arm == self.arm else 1 - values

    def without_fold(self, trainer: Training, fold: int) -> Vector:
        """Return e(x) over the pool, from models that saw neither a fold nor the row itself."""
        pool = trainer.pool
        if self.learner is None or is_pretrained(self.learner):
            return pool.join(lambda rows: rows.propensity)
        return pool.seen.once((self.name, fold), lambda: self._refit(trainer, fold))

    def _refit(self, trainer: Training, fold: int) -> Vector:
        pool = trainer.pool
        setup = pool.seen.setup
        d = pool.seen.d
        model = self.models[fold]
        values = model(pool.covariates(as_frame=model.as_frame))
        if setup.design.beta > 0 or setup.calibration:  # else the seen rows' values have no use
            values[: len(d)] = trainer.inner_predictions(self, fold, d)
        if setup.calibration:
            own = pool.only_seen.trains(fold)
            values = _calibrator(values[: len(d)][own], d[own])(values)
        return np.clip(values, setup.clipping, 1 - setup.clipping)

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return the refined propensity."""
        return self.chance(predicted, self.arm) if self.against_rest else rows.propensity

    def truth(self, predicted: Predicted) -> Vector:
        """Tell who is in the arm."""
        return np.where(np.isnan(predicted.d), np.nan, predicted.d == self.arm)


def _calibrator(values: Vector, d: Vector) -> Calibrator:
    return IsotonicRegression(y_min=0.0, y_max=1.0, out_of_bounds="clip").fit(values, d).predict
