"""The part of the target's mass that is not random once the target's own rows are the population."""

import numpy as np

from semidml._typing import Vector
from semidml.scores.design import Design
from semidml.scores.rows import Rows
from semidml.scores.score import Score
from semidml.scores.tilts import KnownTilt


def fixed_mass(score: Score, design: Design, rows: Rows) -> Vector:
    """Return what a finite-population variance takes out of the mass u (Imbens, 2004; Abadie et al., 2020).

    That is t h, and for an effect on the treated also the part of the treatment-law correction that is no error.
    """
    fixed = rows.target * score.h(rows)
    slope = _slope_of_group(score)
    if not slope or not rows.seen.any():
        return fixed
    # The estimand then counts each target row by its actual treatment: t (e + (D - e)). The estimate gives a seen
    # row's D - e the weight w in place of its own t, or none if e is known, and misses that of the unlabeled rows.
    w = rows.survey * rows.w
    in_estimate = w * score.tilt.slope(rows.propensity)
    error = in_estimate - slope * rows.target
    # The seen rows stand for the unlabeled ones, so they carry the variance of what is missed too.
    missed = slope**2 * np.maximum(w - rows.target, 0) * design.target(seen=False) if design.l else 0.0
    random = np.copysign(np.sqrt(error**2 + missed), error)
    return fixed + np.where(rows.seen, (in_estimate - random) * (rows.d - rows.propensity), 0.0)


def _slope_of_group(score: Score) -> float:
    """Return h' for a tilt that is linear in e, which picks out the people in one arm, and else 0."""
    tilt = score.tilt.tilt if isinstance(score.tilt, KnownTilt) else score.tilt
    slopes = tilt.slope(np.array([0.25, 0.5, 0.75]))
    return 0.0 if np.ptp(slopes) else float(slopes[0])
