"""The probability of each arm, given the covariates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from sklearn.isotonic import IsotonicRegression

from semidml._typing import Index, Mask, Vector
from semidml.learners.model import Classifier, Model, ProbabilityOfLevel
from semidml.learners.parts import is_pretrained
from semidml.nuisances.base import Examples, Nuisance, Training
from semidml.nuisances.factors import Selection
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted, Setup, Unavailable
from semidml.scores import Rows

Calibrator = Callable[[Vector], Vector]

_NEARLY_ZERO = 1e-9  # keeps h / e from being 0 / 0 on a side that is not clipped


@dataclass(eq=False)
class Propensity(Nuisance):
    """The probability of an arm, fitted on the seen rows, calibrated and clipped. One model serves two arms."""

    seed = 2
    clip_text = "The propensity ml_m was clipped to [{low:g}, {high:g}]{for_arm}"
    #: Whether both sides are clipped, or only one that the score divides by.
    clips_like_doubleml: ClassVar[bool] = True

    arm: int = 1
    levels: tuple[Hashable, ...] = (0, 1)
    #: It is one of several, each for an arm against the rest.
    against_rest: bool = False
    calibrators: list[Calibrator] = field(default_factory=list, repr=False)

    @property
    def seed_offset(self) -> int:
        """Only several have to be set apart."""
        return 100 * self.rank * self.against_rest

    @property
    def selected_by(self) -> Selection:
        """It is fitted on every row whose treatment is seen."""
        return Selection.LABELED

    def limits(self, setup: Setup) -> tuple[float, float]:
        """Return the range that it is clipped to."""
        return super().limits(setup) if self.clips_like_doubleml else self._needed_limits(setup)

    def _needed_limits(self, setup: Setup) -> tuple[float, float]:
        """Clip a side only if a weight grows without bound there. For the ATT, a small e only makes a weight small."""
        tiny = np.array([_NEARLY_ZERO])
        explodes = [setup.score.tilt.of_arm(arm, tiny)[0] / _NEARLY_ZERO > 1 / setup.clipping for arm in (0, 1)]
        low = setup.clipping if explodes[1] else 0.0
        high = 1 - setup.clipping if explodes[0] and not self.against_rest else 1.0
        return low, high

    def examples(self, pool: Pool) -> Examples:
        """Return the arms."""
        truth = self.truth(pool.seen)
        return Examples(pool.only_seen, ~np.isnan(truth), ((truth == 1).astype(int),), self.design_weight(pool.seen))

    def model(self, blank: Model, examples: Examples, rows: Index, fold: int) -> Model:
        """Read probabilities, by the treatment's levels."""
        if not self.against_rest:
            return blank.as_kind(Classifier, levels=self.levels)
        if is_pretrained(blank.learner):
            return blank.as_kind(ProbabilityOfLevel, levels=self.levels, level=self.levels[self.arm])
        return blank.as_kind(Classifier)

    def settle(self, trainer: Training) -> None:
        """Fit each fold's calibrator."""
        pool = trainer.pool.only_seen
        seen = pool.seen
        if seen.setup.calibration is None or not self.exists or self.is_known:
            return
        raw = self.raw(seen)
        for fold in range(seen.predictor.split.n_folds):
            own = (pool.trains(fold) | (seen.setup.calibration == "pooled")) & ~seen.block.is_external
            self.calibrators.append(self._calibrator(seen, raw, own))

    def raw(self, rows: Predicted) -> Vector:
        """Return e(x) before calibration and clipping."""
        return rows.raw(self)[0]

    def values(self, rows: Predicted) -> Vector:
        """Return e(x)."""
        if not self.exists:
            raise Unavailable(
                "The propensity is needed here, and ml_m is None or each arm has its own. "
                "Pass a classifier to DoubleMLSemiIRM."
            )
        if self.is_known:
            return self.raw(rows)
        return _inside(rows.clip(self.name, self._calibrated(rows), *self.limits(rows.setup)))

    def unclipped(self, rows: Predicted) -> Vector:
        """Return e(x) with no clip on a side that the score does not divide by."""
        if self.is_known or not self.clips_like_doubleml:
            return rows.propensity
        return _inside(np.clip(self._calibrated(rows), *self._needed_limits(rows.setup)))

    def _calibrated(self, rows: Predicted) -> Vector:
        values = self.raw(rows).copy()
        for fold, calibrate in enumerate(self.calibrators):
            if (own := rows.fold == fold).any():
                values[own] = calibrate(values[own])
        return values

    def _calibrator(self, seen: Predicted, values: Vector, own: Mask) -> Calibrator:
        regression = IsotonicRegression(y_min=0.0, y_max=1.0, out_of_bounds="clip")
        return regression.fit(values[own], self.truth(seen)[own], self.design_weight(seen)[own]).predict

    def probability(self, rows: Predicted, arm: int) -> Vector:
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
        if setup.target.weight(seen=True) > 0 or setup.calibration:  # else the seen rows' values have no use
            values[: len(d)] = trainer.inner_predictions(self, fold, d)
        if setup.calibration:
            own = pool.only_seen.trains(fold)
            values = self._calibrator(pool.seen, values[: len(d)], own)(values)
        return _inside(np.clip(values, *self.limits(setup)))

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return the refined propensity."""
        return self.probability(predicted, self.arm) if self.against_rest else rows.propensity

    def truth(self, predicted: Predicted) -> Vector:
        """Tell who is in the arm. External controls were not assigned to theirs."""
        return np.where(np.isnan(predicted.d) | predicted.block.is_external, np.nan, predicted.d == self.arm)


def _inside(values: Vector) -> Vector:
    return np.where(values == 0, _NEARLY_ZERO, np.where(values == 1, 1 - _NEARLY_ZERO, values))
