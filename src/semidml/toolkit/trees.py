"""Gradient boosting of any Bregman loss, by LightGBM (Ke et al., 2017), stopped early on held-out rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.toolkit.losses import Loss
from semidml.toolkit.sample import effective_size

_FIXED = {
    # One thread: folds are the unit of parallel work, and results must not depend on the machine.
    "num_threads": 1,
    "force_col_wise": True,
    "seed": 0,
    "verbosity": -1,
    "objective": "none",
    # Finding the bins takes longer than growing a few shallow trees, so they are coarse and come from a sample.
    "max_bin": 63,
    "bin_construct_sample_cnt": 6000,
    # A leaf's size is judged by its curvature, and not by its rows.
    "feature_pre_filter": False,
    "min_data_in_leaf": 1,
}
_LONGEST_STEP = 2  # times the target's mean size, for a leaf with next to no curvature
_LEAST_CURVATURE = 1e-9  # LightGBM divides by it


def with_arm(z: Matrix, d: Index | int, n_arms: int) -> Matrix:
    """Return the inputs of trees that serve all arms: the covariates, and an indicator of each arm."""
    return np.hstack([z, np.broadcast_to(np.eye(n_arms)[d], (len(z), n_arms))], dtype=np.float32)


@dataclass(frozen=True)
class Boosting:
    """The settings of a booster, as ``BoostRiesz`` describes them."""

    learning_rate: float
    num_leaves: int
    min_source: float
    max_rounds: int
    patience: int


@dataclass
class Trees:
    """The rounds of one booster that lowered the held-out loss."""

    booster: Any
    rounds: int

    def __call__(self, X: Matrix) -> Vector:
        """Return the trees' addition to the linear predictor."""
        if not self.rounds:
            return np.zeros(len(X))
        return self.booster.predict(X, num_iteration=self.rounds, raw_score=True, num_threads=1)


class Booster:
    """Bins the rows once, then boosts on any split of them."""

    def __init__(self, X: Matrix, loss: Loss, settings: Boosting) -> None:
        import lightgbm  # slow to import, and not every fit needs it

        self.loss = loss
        self.settings = settings
        self.data = lightgbm.Dataset(X, np.zeros(len(X)), params=_FIXED)
        self.splittable = any(self.data.construct().feature_num_bin(j) > 1 for j in range(X.shape[1]))

    def fit(self, source: Vector, target: Vector, held_out: Mask, start: Vector) -> Trees:
        """Boost from the predictor ``start`` on the other rows, until the loss on ``held_out`` stops falling."""
        import lightgbm

        if not self.splittable or not (source * ~held_out).any():
            return Trees(None, 0)
        loss = self.loss
        settings = self.settings
        test = source[held_out], target[held_out]
        size = effective_size(source * ~held_out)
        source, target = (size / source[~held_out].sum() * weights * ~held_out for weights in (source, target))
        # A leaf with target rows and no source rows has no finite best value, so ask for curvature,
        # in units of what one source row brings.
        unit = loss.hessian(start, source, target).sum() / size
        params = {
            "learning_rate": settings.learning_rate,
            "num_leaves": settings.num_leaves,
            "min_sum_hessian_in_leaf": settings.min_source * unit,
            "lambda_l2": settings.min_source * unit,
            "max_delta_step": _LONGEST_STEP * np.abs(target).sum() / (size * unit),
        }
        booster = lightgbm.Booster(_FIXED | params, self.data)
        history: list[float] = []

        def derivatives(added: Vector, _: Any) -> tuple[Vector, Vector]:
            eta = start + added
            history.append(loss.value(eta[held_out], *test).sum())
            return loss.gradient(eta, source, target), loss.hessian(eta, source, target) + _LEAST_CURVATURE

        for done in range(settings.max_rounds + 1):
            if booster.update(fobj=derivatives) or done - np.nanargmin(history) >= settings.patience:
                break
        rounds = int(np.nanargmin(history))
        return Trees(booster.free_dataset() if rounds else None, rounds)
