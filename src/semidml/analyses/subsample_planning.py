"""The standard error with more or fewer rows in a subsample."""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Vector
from semidml.analyses.outcome_planning import OutcomeCurve
from semidml.crossfit.result import Augmentation, FitResult
from semidml.inference.result import Result


def last_phase(fit: FitResult) -> Augmentation | None:
    """Return the phase that leaves the study's complete rows, unless it has no imputations to plan with."""
    of_study = [phase for phase in fit.augmentations if phase.weighted.rows.block.seen]
    return of_study[-1] if of_study and of_study[-1].residuals is not None else None


class SubsampleCurve(OutcomeCurve):
    """The variance with other numbers of complete rows.

    The ``noise`` is that of chi - phi, and ``response`` is the inclusion probability kappa.
    """

    counted = "validated"
    noun = "validated rows"
    eligible = "rows that could be validated"

    @classmethod
    def of_subsample(cls, result: Result) -> "SubsampleCurve":
        """Split the variance of the estimate."""
        noise, probabilities = [], []
        for estimate in result.estimates:
            phase = last_phase(estimate.fit)
            assert phase is not None and phase.residuals is not None
            terms = estimate.scale * estimate.fit.seen.survey * (phase.residuals @ estimate.contrast)
            noise.append((terms / estimate.fit.target.n) ** 2 / len(result.estimates))
            probabilities.append(phase.weighted.probability[phase.weighted.phase.selected])
            eligible = int(phase.weighted.phase.eligible.sum())
        return cls.split(
            result.se, result.first.table.m, eligible, np.concatenate(noise), np.concatenate(probabilities)
        )


@dataclass(frozen=True)
class SubsampleVariance:
    """The variance with m rows whose treatment is recorded and l others. There are ``n_rows`` in all now."""

    curve: SubsampleCurve
    n_rows: int
    follows_sizes = False

    def __call__(self, m: Vector, l: Vector) -> Vector:
        """Scale the present rows to m + l, and the subsample among them to m."""
        scales = (m + l) / self.n_rows
        return np.array([self.curve.variance(count / scale) / scale for count, scale in zip(m, scales, strict=True)])
