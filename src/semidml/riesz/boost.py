"""Gradient boosting on a Bregman loss."""

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.exceptions import ConvergenceWarning
from semidml.findings import warn
from semidml.riesz.base import RieszLearner, inner_folds, restrict
from semidml.toolkit.losses import Loss, get_loss
from semidml.toolkit.trees import Booster, Boosting, Trees

_FOLDS = 3  # each is held out to stop one booster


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

    References
    ----------
    Lee and Schuler (2025). RieszBoost: gradient boosting for Riesz regression. arXiv:2501.04871.

    Sugiyama, Suzuki and Kanamori (2012). Density-ratio matching under the Bregman divergence. Annals of the Institute
    of Statistical Mathematics 64, 1009-1044.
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
            settings = Boosting(self.learning_rate, self.num_leaves, self.min_source, self.max_rounds, self.patience)
            booster = Booster(X, loss, settings)
            start = np.full(len(X), self._start)
            self._trees = []
            for held_out in (fold == k for k in range(_FOLDS)):
                sources, targets = (restrict(side, held_out) + restrict(side, ~held_out) for side in (source, target))
                self._trees.append(booster.fit(sources, targets, held_out, start))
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
