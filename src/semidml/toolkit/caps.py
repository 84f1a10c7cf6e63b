"""The one policy on large fitted weights. Survey weights and known probabilities are never capped.

1. A floor. The fitted probability of a label or of an outcome is at least c times its average, where c is the clipping
   threshold. The propensity score has DoubleML's floor, c itself.
2. Truncation. Where a regression makes up for what is cut off, as for censoring and in the balance step, a weight is at
   most sqrt(n) / 4 times the average of n. As in truncated importance sampling, the bias of such a cap vanishes.
3. No extrapolation. A learner gives a new row at most 1.5 times the largest weight of a row that it was trained on.
   Whatever the learner, no row outweighs the whole target.

``benchmarks/study_ablation.py`` measures what each rule earns.
"""

from typing import TypeVar

import numpy as np

from semidml._typing import Vector

Average = TypeVar("Average", float, Vector)

_TRUNCATION = 0.25
#: Rule 3, and the same for weights that balance exactly. Those are asked for their formula, and are left alone longer.
HEADROOM, EXACT_HEADROOM = 1.5, 4.0


def least_probability(threshold: float, average: Average) -> Average:
    """Return the floor of rule 1."""
    return threshold * average


def largest_multiple(n_rows: Vector | float) -> Vector:
    """Return how many times the average a weight may be under rule 2."""
    return _TRUNCATION * np.sqrt(n_rows)


def whole_target(n_rows: int) -> tuple[float, float]:
    """Return the range of a weight that does not outweigh all N rows."""
    return -n_rows, n_rows
