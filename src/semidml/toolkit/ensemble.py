"""The weights of a super learner (van der Laan, Polley and Hubbard, 2007), from held-out predictions."""

import numpy as np
from scipy.optimize import minimize

from semidml._typing import Mask, Matrix, Vector
from semidml.toolkit.losses import Loss

#: The precision of a prior at even weights: a standard deviation of 0.5. It spreads them over equally good learners.
_PULL = 4.0
_MOST_WEIGHT = 2.0  # enough to undo a base learner's shrinkage
_TOLERANCE = 1e-10  # of the loss per row: the weights must not depend on the units of the data
_DIGITS = 4  # a weight that is smaller is what the solver left of 0


def ensemble_weights(
    loss: Loss,
    held_out: Matrix,
    source: Vector,
    target: Vector,
    *,
    offset: float = 0.0,
    convex: bool = False,
    least_gain: float = 0.0,
) -> Vector:
    """Return the non-negative weights of the columns that minimise a loss, which is in units of log likelihood.

    ``convex`` makes them add up to 1. Base learners that together add less than ``least_gain`` get none, which saves
    the time to run them.
    """

    def best_of(kept: Mask) -> tuple[Vector, float]:
        columns = held_out[:, kept]
        even = np.full(kept.sum(), 1 / len(kept))

        def objective(weights: Vector) -> tuple[float, Vector]:
            eta = offset + columns @ weights
            value = loss.value(eta, source, target).sum() + _PULL * np.sum((weights - even) ** 2) / 2
            slope = loss.gradient(eta, source, target) @ columns + _PULL * (weights - even)
            return value / source.sum(), slope / source.sum()

        total = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
        options = {"bounds": [(0, _MOST_WEIGHT)] * len(even), "constraints": [total] * convex, "tol": _TOLERANCE}
        best = minimize(objective, even / even.sum(), jac=True, method="SLSQP", **options)
        weights = np.zeros(len(kept))
        weights[kept] = np.where(best.x.round(_DIGITS) > 0, best.x, 0)
        return weights / weights.sum() if convex else weights, best.fun * source.sum()

    weights, least = best_of(np.ones(held_out.shape[1], dtype=bool))
    # Base learners that predict alike have equal weights, and rounding must not pick the one that goes.
    for weakest in np.argsort(weights.round(_DIGITS), kind="stable")[:-1]:
        others = (weights > 0) & (np.arange(len(weights)) != weakest)
        if least_gain and weights[weakest] and others.any():
            fewer, value = best_of(others)
            weights = fewer if value < least + least_gain else weights
    return weights
