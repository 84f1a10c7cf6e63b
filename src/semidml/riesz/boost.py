"""Gradient boosting on a Bregman loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from semidml._typing import Mask, Matrix, Vector
from semidml.exceptions import ConvergenceWarning, warn
from semidml.riesz.base import RieszLearner, effective_size, inner_folds, restrict
from semidml.riesz.losses import Loss, get_loss

_FOLDS = 3
# One thread: folds are the unit of parallel work, and results must not depend on the machine.
_FIXED = {"objective": "none", "verbosity": -1, "num_threads": 1, "force_col_wise": True, "seed": 0}
_BINNING = {"max_bin": 63, "feature_pre_filter": False, "min_data_in_leaf": 1, "bin_construct_sample_cnt": 6000}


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

    def __init__(self, X: Matrix, source: Vector, target: Vector, loss: Loss) -> None:
        import lightgbm  # slow to import, and not every fit needs it

        self.source = source
        self.target = target
        self.loss = loss
        self.data = lightgbm.Dataset(X, np.zeros(len(X)), params=_FIXED | _BINNING).construct()
        self.splittable = any(self.data.feature_num_bin(j) > 1 for j in range(X.shape[1]))

    def fit(
        self,
        held_out: Mask,
        start: Vector,
        *,
        max_rounds: int,
        patience: int,
        min_source: float,
        learning_rate: float,
        num_leaves: int,
    ) -> Trees:
        """Boost from the predictor ``start`` until the loss on ``held_out`` stops falling."""
        import lightgbm

        if not self.splittable:
            return Trees(None, 0)
        loss = self.loss
        size = effective_size(self.source * ~held_out)
        source, target = (size * restrict(weights, ~held_out) for weights in (self.source, self.target))
        test = [restrict(weights, held_out)[held_out] for weights in (self.source, self.target)]
        # A leaf with target rows and no source rows has no finite best value, so ask for curvature,
        # in units of what one source row brings.
        unit = loss.hessian(start, source, target).sum() / size
        params = {
            "learning_rate": learning_rate,
            "num_leaves": num_leaves,
            "min_sum_hessian_in_leaf": min_source * unit,
            "lambda_l2": min_source * unit,
            "max_delta_step": 2 * target.sum() / (size * unit),
        }
        booster = lightgbm.Booster(_FIXED | _BINNING | params, self.data)
        history: list[float] = []

        def derivatives(added: Vector, _: Any) -> tuple[Vector, Vector]:
            eta = start + added
            history.append(loss.value(eta[held_out], *test).sum())
            return loss.gradient(eta, source, target), loss.hessian(eta, source, target) + 1e-9

        for done in range(max_rounds + 1):
            if booster.update(fobj=derivatives) or done - np.nanargmin(history) >= patience:
                break
        rounds = int(np.nanargmin(history))
        return Trees(booster.free_dataset() if rounds else None, rounds)


class BoostRiesz(RieszLearner):
    """LightGBM on a Bregman loss: the mean of three boosters, each stopped on its own held-out third.

    Parameters
    ----------
    loss : str or Loss, default="logistic"
    learning_rate : float, default=0.1
    num_leaves : int, default=6
    min_source : float, default=10
        A leaf needs the curvature of this many average source rows.
    max_rounds : int, default=1000
    patience : int, default=20
        Rounds without a lower held-out loss before stopping.
    random_state : int, optional

    Attributes
    ----------
    n_rounds_ : list of int
    """

    _rescales = True

    def __init__(
        self,
        loss: str | Loss = "logistic",
        *,
        learning_rate: float = 0.1,
        num_leaves: int = 6,
        min_source: float = 10,
        max_rounds: int = 1000,
        patience: int = 20,
        random_state: int | None = None,
    ) -> None:
        self.loss = loss
        self.learning_rate = learning_rate
        self.num_leaves = num_leaves
        self.min_source = min_source
        self.max_rounds = max_rounds
        self.patience = patience
        self.random_state = random_state

    def _fit(self, X: Matrix, source: Vector, target: Vector, groups: Vector | None) -> None:
        loss = get_loss(self.loss)
        self._start = loss.link(np.array([target.sum()]))[0]
        self._trees = [Trees(None, 0)]
        if (fold := inner_folds(source, target, _FOLDS, self._rng(), groups)) is not None:
            booster = Booster(X, source, target, loss)
            start = np.full(len(X), self._start)
            settings = {k: v for k, v in self.get_params().items() if k not in ("loss", "random_state")}
            self._trees = [booster.fit(fold == k, start, **settings) for k in range(_FOLDS)]
        self.n_rounds_ = [trees.rounds for trees in self._trees]
        if max(self.n_rounds_) >= self.max_rounds:
            warn(
                f"BoostRiesz was still improving after max_rounds={self.max_rounds}. "
                "Raise max_rounds or learning_rate.",
                ConvergenceWarning,
            )

    def _predict(self, X: Matrix) -> Vector:
        eta = self._start + np.mean([trees(X) for trees in self._trees], axis=0)
        return get_loss(self.loss).weight(eta)
