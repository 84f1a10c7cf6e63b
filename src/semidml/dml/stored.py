"""Scores, predictions, targets, losses and models in DoubleML's layout, each made when it is first read."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from sklearn.metrics import log_loss

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.crossfit.subsampling import WeightedPhase
from semidml.dml.callable_score import CallableScore
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.learners.parts import has_method
from semidml.nuisances.base import Nuisance
from semidml.nuisances.predicted import Predicted, Unavailable
from semidml.riesz import ClassifierRiesz
from semidml.scores.score import Contrast


class Stored:
    """The arrays of a result. ``names`` are the nuisances that have parameters, and ``contrasts`` its coefficients."""

    def __init__(self, result: Result, names: list[str], contrasts: list[Contrast]) -> None:
        self.result = result
        self.coefficients = [result.at(contrast) for contrast in contrasts]
        fit = result.first
        labeling = [fit.nuisances.labeling.name] if fit.target.l else []
        self.names = list(dict.fromkeys([*names, *fit.nuisances.external_names, *labeling]))

    def _by_name(self, column: Callable[[FitResult, Nuisance, Predicted], Vector]) -> dict[str, Matrix]:
        def all_rows(fit: FitResult, name: str) -> Vector:
            on_seen = column(fit, fit.nuisances[name], fit.seen)
            on_rest = column(fit, fit.nuisances[name], fit.rest) if len(fit.rest) else np.nan
            return fit.table.scatter(on_seen, on_rest, np.nan)

        return {name: _layout([all_rows(fit, name) for fit in self.result.fits]) for name in self.names}

    @cached_property
    def predictions(self) -> dict[str, Matrix]:
        """Out-of-fold predictions after refinement."""
        predictions = self._by_name(_prediction)
        if (phase := self._phase_of_ml_s) is not None:
            kappa = self.result.first.table.whole.scatter(phase.probability, np.nan, np.nan)
            predictions["ml_s"] = _layout([kappa] * len(self.result.fits))
        return predictions

    @property
    def _phase_of_ml_s(self) -> WeightedPhase | None:
        """The last phase of a subsample, if ``ml_s`` is its probability."""
        fit = self.result.first
        return (
            fit.augmentations[-1].weighted if "ml_s" in self.names and fit.augmentations and not fit.target.l else None
        )

    @cached_property
    def targets(self) -> dict[str, Matrix]:
        """What each learner predicts."""
        return self._by_name(
            lambda _, nuisance, rows: np.full(len(rows), np.nan) if nuisance.given else nuisance.truth(rows)
        )

    @cached_property
    def losses(self) -> dict[str, Matrix]:
        """Each learner's held-out loss."""
        losses = {
            name: np.array([[_loss(fit, fit.nuisances[name])] for fit in self.result.fits]) for name in self.names
        }
        if (weighted := self._phase_of_ml_s) is not None and weighted.source.known is None:
            eligible = weighted.phase.eligible
            selected, kappa = weighted.phase.selected[eligible], weighted.probability[eligible]
            losses["ml_s"][:] = log_loss(selected, kappa, sample_weight=weighted.rows.block.survey[eligible])
        return losses

    @cached_property
    def elements(self) -> dict[str, Matrix]:
        """``psi_a`` and ``psi_b``, by row, repetition and coefficient."""
        psi_a, psi_b = np.transpose(
            [list(map(_elements, coefficient.estimates)) for coefficient in self.coefficients], (2, 3, 1, 0)
        )
        return {"psi_a": psi_a, "psi_b": psi_b}

    @cached_property
    def psi(self) -> Matrix:
        """The score at the estimate."""
        return (
            self.elements["psi_b"]
            + np.column_stack([coefficient.effects for coefficient in self.coefficients]) * self.elements["psi_a"]
        )

    def models(self, name: str) -> list[list[object] | None]:
        """Return a nuisance's fitted learners, by repetition and fold. Of averaged splits, those of the first."""
        return [_learners(fit, fit.nuisances[name]) for fit in self.result.fits]


def _elements(estimate: Estimate) -> tuple[Vector, Vector]:
    """Return psi_a and psi_b. A named score's are divided by the mean mass, as DoubleMLIRM's are."""
    signal, mass = estimate.elements()
    divisor = 1.0 if isinstance(estimate.fit.score, CallableScore) else estimate.mass
    return -mass / divisor, signal * estimate.factor / divisor


def _layout(by_repetition: list[Vector]) -> Matrix:
    return np.column_stack(by_repetition)[:, :, None]


def _prediction(fit: FitResult, nuisance: Nuisance, rows: Predicted) -> Vector:
    try:
        return nuisance.stored(rows, fit.rows(rows))
    except Unavailable:  # given predictions may have gaps where the score has no use for them
        if nuisance.given is None:
            raise
        return nuisance.given.values[rows.position]  # type: ignore[attr-defined]


def _loss(fit: FitResult, nuisance: Nuisance) -> float:
    return np.nan if nuisance.given else nuisance.loss(fit.pool, fit.rows)


def _learners(fit: FitResult, nuisance: Nuisance) -> list[object] | None:
    if not nuisance.exists:
        nuisance = nuisance.default or nuisance  # which predicts a column per arm
    if nuisance.learner is None:
        return None
    fit.seen.raw(nuisance)  # it may have been put off
    is_wrapped = has_method(nuisance.learner, "predict_proba")
    learners = [model.learner for model in nuisance.models[: fit.split.n_folds]]
    return [
        learner.classifier_ if is_wrapped and isinstance(learner, ClassifierRiesz) else learner for learner in learners
    ]


def where_known(metric: Callable[..., float], y_true: Matrix, y_pred: Matrix) -> float:
    """Apply a metric to the rows whose target is known."""
    known = ~np.isnan(y_true)
    return metric(y_true=y_true[known], y_pred=y_pred[known])
