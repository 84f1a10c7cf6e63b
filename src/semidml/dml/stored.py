"""Predictions, targets, losses and models in DoubleML's layout."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.metrics import root_mean_squared_error

from semidml._typing import Matrix, Vector
from semidml.crossfit.engine import CrossFit
from semidml.crossfit.predictor import Block, Unavailable
from semidml.crossfit.setup import OUTCOMES, RIESZ
from semidml.dml.arguments import resolve_outcome_learners
from semidml.dml.base import ModelBase
from semidml.learners.parts import classifies, has_method
from semidml.riesz import ClassifierRiesz
from semidml.riesz.losses import held_out_loss

_COLUMNS = {"ml_g0": "mu0", "ml_g1": "mu1", "ml_m": "propensity", "riesz0": "a0", "riesz1": "a1"}


class StoredMixin(ModelBase):
    """Per-row results. Values that the score did not need are predicted when first read."""

    _store_predictions = False
    _predictions: dict[str, Matrix] | None
    _nuisance_targets: dict[str, Matrix] | None

    def _stored_names(self) -> list[str]:
        extra = [*self._fits[0].predictor.external, *["ml_s"] * bool(self._design.l)]
        return list(dict.fromkeys([*self.params_names, *extra]))

    def _by_name(self, what: str, column: Callable[[CrossFit, Block, str], Vector]) -> dict[str, Matrix] | None:
        if not self._fits or not self._store_predictions:
            return None
        self._dml_data._require_memory(what)
        return {
            name: np.column_stack(
                [fit.stack.scatter(column(fit, fit.seen, name), column(fit, fit.rest, name)) for fit in self._fits]
            )[:, :, None]
            for name in self._stored_names()
        }

    @property
    def predictions(self) -> dict[str, Matrix] | None:
        """Out-of-fold predictions after refinement, each of shape ``(N, n_rep, 1)``."""
        self._predictions = self._predictions or self._by_name("predictions", _prediction)
        return self._predictions

    @property
    def nuisance_targets(self) -> dict[str, Matrix] | None:
        """What each learner predicts, and NaN on the rows where that is unknown."""
        self._nuisance_targets = self._nuisance_targets or self._by_name("nuisance_targets", _target)
        return self._nuisance_targets

    @property
    def psi(self) -> Matrix:
        """The score of each row at the estimate. In a two-sample design it is centred within samples."""
        self._dml_data._require_memory("psi")
        return self._psi

    @property
    def psi_deriv(self) -> Matrix:
        """The score's derivative in the effect."""
        self._dml_data._require_memory("psi_deriv")
        return self._psi_deriv

    @property
    def psi_elements(self) -> dict[str, Matrix]:
        """``psi_a`` and ``psi_b``. In a two-sample design they are centred within samples."""
        self._dml_data._require_memory("psi_elements")
        return self._psi_elements

    def evaluate_learners(
        self, learners: list[str] | None = None, metric: Callable[..., float] = root_mean_squared_error
    ) -> dict[str, Matrix]:
        """Score the out-of-fold predictions, on the rows where their target is known.

        Parameters
        ----------
        learners : list of str, optional
            The default is all of ``params_names``.
        metric : callable, default=root_mean_squared_error
            Takes ``y_true`` and ``y_pred``.

        Returns
        -------
        dict of arrays of shape (n_rep, 1)
        """
        if not callable(metric):
            raise TypeError(f"metric must be a function of y_true and y_pred, got {metric!r}.")
        return super().evaluate_learners(learners, partial(_where_known, metric))

    def _store(self, store_predictions: bool, store_models: bool) -> None:
        self._store_predictions, self._predictions, self._nuisance_targets = store_predictions, None, None
        names = self._stored_names()
        outcome_learners = resolve_outcome_learners(self._learner["ml_g"], self._dml_data)
        self._is_classifier = {name: True for name in names if name not in RIESZ}
        self._is_classifier |= zip(OUTCOMES, map(classifies, outcome_learners), strict=True)
        self._nuisance_loss = {
            name: np.array([[_loss(fit, name, self._is_classifier.get(name, False))] for fit in self._fits])
            for name in names
        }
        self._models = None
        if store_models:
            kept = [*self.params_names, *["ml_tau"] * (self._ml_tau is not None)]
            self._models = {
                name: {self._dml_data.d_cols[0]: [_models(fit, name) for fit in self._fits]} for name in kept
            }
        elif not self._design.l:
            for fit in self._fits:  # every prediction has been made
                fit.predictor.models = {name: [] for name in fit.predictor.models}


def _where_known(metric: Callable[..., float], y_true: Matrix, y_pred: Matrix) -> float:
    known = ~np.isnan(y_true)
    return metric(y_true=y_true[known], y_pred=y_pred[known])


def _prediction(fit: CrossFit, block: Block, name: str) -> Vector:
    if not len(block.rows):
        return np.empty(0)
    try:
        values = block.seen_chance if name == "ml_s" else getattr(fit.rows(block), _COLUMNS[name])
        if name not in RIESZ or fit.setup.weights_bar is None:
            return values
        # Without the user's weights, which a fit on external predictions applies again.
        emphasis = fit.setup.weights_bar[block.position]
        return np.divide(values, emphasis, out=block.direct_weight(RIESZ.index(name)), where=emphasis > 0)
    except Unavailable:
        return fit.predictor.external[name][block.position]


def _target(fit: CrossFit, block: Block, name: str) -> Vector:
    if name in RIESZ or name in fit.predictor.external:
        return np.full(len(block.rows), np.nan)
    if name == "ml_s":
        return np.full(len(block.rows), float(block.rows.seen))
    return block.d if name == "ml_m" else np.where(block.d == OUTCOMES.index(name), block.y, np.nan)


def _loss(fit: CrossFit, name: str, is_classifier: bool) -> float:
    """Return RMSE, log loss or Bregman loss. The sample stands for the unlabeled rows."""
    if name in fit.predictor.external or (name == "ml_s" and fit.setup.design.beta == 1):
        return np.nan
    pool, size = fit.trainer.pool, None if name in ("ml_s", *RIESZ) else fit.stack.m
    if name in RIESZ:
        problem = fit.trainer.problem(name)
        weights = pool(lambda block: block.direct_weight(RIESZ.index(name)))
        return held_out_loss(weights, problem.labels[0], problem.labels[1] + problem.floor * problem.labels[0])
    predicted, target = (pool(lambda block, f=f: f(fit, block, name), size) for f in (_prediction, _target))  # type: ignore[misc]
    counts = pool(lambda block: block.survey * block.stands_for, size) * ~np.isnan(target)
    target = np.nan_to_num(target)
    if not is_classifier:
        return float(np.sqrt(np.average((target - predicted) ** 2, weights=counts)))
    chance = np.clip(np.where(target == 1, predicted, 1 - predicted), 1e-15, 1)
    return float(np.average(-np.log(chance), weights=counts))


def _models(fit: CrossFit, name: str) -> list[object] | None:
    if name not in fit.predictor.models:
        return None
    wrapped = has_method(fit.trainer.learners.by_name[name], "predict_proba")
    learners = [model.learner for model in fit.predictor.models[name]]
    return [each.classifier_ if wrapped and isinstance(each, ClassifierRiesz) else each for each in learners]
