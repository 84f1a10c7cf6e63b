"""The part of the target's mass that is not random once the target's own rows are the population.

A finite-population variance treats each row's covariates as fixed (Imbens, 2004; Abadie et al., 2020). So it leaves
out the part of the score that only says which rows were drawn: ``fixed_mass`` times (mu - theta).
"""

import numpy as np

from semidml._typing import Vector
from semidml.scores.rows import Rows
from semidml.scores.score import Score
from semidml.scores.tilts import KnownTilt


def fixed_mass(score: Score, unlabeled_weight: float, rows: Rows) -> Vector:
    """Return the fixed part of the mass u = t h(e) + S w h'(e) (D - e). ``unlabeled_weight`` is t on an unlabeled row.

    For the ATE that is t h. An effect on the treated, whose h is e, counts each row of the target by its actual
    treatment: t D = t e + t (D - e). So of the term c (D - e) in u, with c = w h'(e), only a part is error:

    - On a seen row, the estimate has the coefficient c where the estimand has t. The error's is c - t.
    - On an unlabeled row, the estimate misses all of t (D - e). Each seen row stands for w - t such rows, so it carries
      their variance: (w - t) t_unlabeled times its own (D - e)^2.

    The two are independent, so the random coefficient is the root of the sum of their squares. The rest of c is fixed.
    """
    fixed = rows.target * score.h(rows)
    slope = _slope_of_group(score)
    if not slope or not rows.seen.any():
        return fixed
    w = rows.survey * rows.w
    coefficient = w * score.tilt.slope(rows.propensity)  # 0 if e is known
    own_error = coefficient - slope * rows.target
    missed_variance = slope**2 * np.maximum(w - rows.target, 0) * unlabeled_weight
    random_part = np.copysign(np.sqrt(own_error**2 + missed_variance), own_error)
    return fixed + np.where(rows.seen, (coefficient - random_part) * (rows.d - rows.propensity), 0.0)


def _slope_of_group(score: Score) -> float:
    """Return h' for a tilt that is linear in e, which picks out the people in one arm, and else 0."""
    tilt = score.tilt.tilt if isinstance(score.tilt, KnownTilt) else score.tilt
    slopes = tilt.slope(np.array([0.25, 0.5, 0.75]))
    return 0.0 if np.ptp(slopes) else float(slopes[0])
