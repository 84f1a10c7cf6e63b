"""Shallow boosting, on top of another model's predictions."""

import numpy as np

from semidml._typing import Index, Matrix, Vector
from semidml.learners.folds import deal_groups

_ENOUGH_TO_HOLD_OUT = 2000
# One thread: folds are the unit of parallel work, and results must not depend on the machine.
_FIXED = {"verbosity": -1, "num_threads": 1, "force_col_wise": True, "seed": 0, "feature_pre_filter": False}


class Boosted:
    """LightGBM's addition to ``start``. On enough rows a held-out fifth stops it; else it takes ``rounds``."""

    def __init__(
        self,
        x: Matrix,
        y: Vector,
        start: Vector,
        weights: Vector,
        groups: Index | None,
        *,
        binary: bool,
        rounds: int,
        rng: np.random.Generator,
    ) -> None:
        import lightgbm  # slow to import, and not every fit needs it

        is_large = len(y) >= _ENOUGH_TO_HOLD_OUT
        params = _FIXED | {
            "objective": "binary" if binary else "regression",
            "learning_rate": 0.15,
            "num_leaves": int(np.clip(np.sqrt(len(y)) / 4, 4, 63)),
            "min_data_in_leaf": 20 if is_large else 10,
            "lambda_l2": 2 if binary else 8,
            "max_bin": 255 if is_large else 63,
        }
        held = deal_groups(np.zeros(len(y)), groups, 5, rng) == 0 if is_large else np.zeros(len(y), dtype=bool)
        train = lightgbm.Dataset(x[~held], y[~held], weight=weights[~held], init_score=start[~held], params=params)
        if not held.any():
            self.booster = lightgbm.train(params, train, rounds, keep_training_booster=True).free_dataset()
            return
        test = train.create_valid(x[held], y[held], weight=weights[held], init_score=start[held])
        stop = lightgbm.early_stopping(10, verbose=False)
        self.booster = lightgbm.train(params, train, 400, valid_sets=[test], callbacks=[stop])

    def __call__(self, x: Matrix) -> Vector:
        """Return the trees' addition to the linear predictor."""
        return np.asarray(self.booster.predict(x, raw_score=True, num_threads=1))
