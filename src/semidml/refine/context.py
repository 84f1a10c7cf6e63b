"""The contract between the fit and a refinement step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.crossfit.engine import CrossFit
from semidml.crossfit.setup import OUTCOMES, RIESZ, Setup
from semidml.crossfit.tasks import run
from semidml.exceptions import OverlapWarning, warn
from semidml.learners.model import Model
from semidml.learners.prepare import prepare, seeded
from semidml.registry import describe, lookup
from semidml.riesz import AutoRiesz
from semidml.scores.rows import Rows
from semidml.scores.sampling import Moments

_CHANGEABLE = ("mu0", "mu1", "a0", "a1", "w", "propensity", "power")


class Context:
    """What a refinement step is given.

    A step is a scikit-learn estimator with two methods. ``fit(context)`` learns its parameters.
    ``transform(rows)`` returns ``rows.replace(...)`` for any block of rows, and must work row by row,
    since it may run on a worker. A step must not keep the context.

    Attributes
    ----------
    rows : Rows
        Every row whose treatment is seen, after the earlier steps.
    score : Score
    n_folds : int
    same_population : bool
        The user stated that w is constant.
    """

    def __init__(self, fit: CrossFit) -> None:
        self._fit = fit
        self.rows = fit.rows(fit.seen)
        self.score = fit.score
        self.n_folds = fit.predictor.split.n_folds
        self.same_population = fit.setup.same_population or not fit.stack.l

    @property
    def sample(self) -> Rows:
        """A bounded random sample of the unlabeled rows, whose ``target`` stands for all of them."""
        fit = self._fit
        return fit.rows(fit.sample) if fit.stack.l else self.rows.take(np.arange(0))

    def moments(self, columns: Callable[[Rows], Sequence[Vector]]) -> Moments:
        """Average some columns over all N rows. On streamed data each call reads them once.

        Parameters
        ----------
        columns : callable
            Maps a block of ``Rows`` to a list of arrays, row by row.

        Returns
        -------
        Moments
        """
        return self._fit.moments(columns)

    def training_rows(self, fold: int) -> Rows:
        """Return a fold's labeled training rows, with ``mu0`` and ``mu1`` fitted anew among them.

        Out-of-fold residuals will not do for training a fold's weights: the models behind them have
        seen that fold's outcomes. These come from an inner cross-fit that has not.

        Parameters
        ----------
        fold : int

        Returns
        -------
        Rows
        """
        fit, trainer = self._fit, self._fit.trainer
        rows = fit.rows(fit.seen, refined=False)
        inside = trainer.split.trains(fold, fit.seen.rows) & rows.labeled
        columns = {
            f"mu{arm}": trainer.inner_predictions(name, fold, np.zeros(len(rows)))
            for arm, name in enumerate(OUTCOMES)
            if name in trainer.learners.by_name  # external predictions are used as they came
        }
        return rows.replace(**columns).take(inside)

    def fit_riesz(
        self, fold: int, arm: int, scale: Callable[[Matrix], Vector] | None = None, learner: Any = None
    ) -> Callable[[Rows], Vector]:
        """Refit one arm's residual weights on a fold's training rows.

        Parameters
        ----------
        fold : int
        arm : {0, 1}
        scale : callable, optional
            Maps covariates (``Rows.x``) to positive factors of both source and target.
        learner : str or Riesz learner, optional
            The default is the model's ``riesz``, or else ``"auto"``.

        Returns
        -------
        callable
            Maps ``Rows`` to their weights. Use it on rows of that fold.
        """
        trainer, name = self._fit.trainer, RIESZ[arm]
        if learner is None and name not in trainer.learners.by_name:
            learner = AutoRiesz()
        problem = trainer.problem(name, fold)
        size = len(problem.usable)
        if scale is not None:
            factor = np.asarray(scale(trainer.covariates(size, as_frame=False)), dtype=float)
            if factor.shape != (size,) or not (np.isfinite(factor) & (factor > 0)).all():
                raise ValueError("scale must give one finite, positive factor per row.")
            problem.labels = tuple(factor * label for label in problem.labels)
        model = trainer.model(name, problem, fold, lookup("riesz", learner)() if isinstance(learner, str) else learner)
        x = trainer.covariates(size, as_frame=model.as_frame)
        model = run([trainer.task(model, problem, x, trainer.training_rows(problem, fold))], None)[0]
        return partial(_refitted_weights, model, self._fit.setup)


def _refitted_weights(model: Model, setup: Setup, rows: Rows) -> Vector:
    weights, n = model(model.encoder.frame(rows.frame) if model.as_frame else rows.x), setup.design.n
    if count := np.count_nonzero(np.abs(weights) > n):
        warn(
            f"Refitted Riesz weights were clipped at the weight of the whole target on {count} of {len(rows)} rows. "
            "Overlap is weak: use a stronger penalty, or drop this step.",
            OverlapWarning,
        )
    return np.clip(weights, -n, n) * (1.0 if setup.weights_bar is None else setup.weights_bar[rows.position])


def fit_steps(fit: CrossFit, steps: list[Any]) -> list[Any]:
    """Fit copies of the steps in order, each on top of the last, and return them."""
    fitted, seed = [], fit.trainer.learners.seed
    for step in steps:
        step = prepare(step, None, seed and seed[0], fit.trainer.threads)
        with seeded(step, seed and seed[0]):
            step.fit(Context(fit))
        fit.transforms.append(partial(_checked_transform, step, describe(step)))
        fitted.append(step)
    return fitted


def _checked_transform(step: Any, label: str, rows: Rows) -> dict[str, Any]:
    """Return the columns that a step changes."""
    link = step.transform(rows)
    changes: dict[str, Any] = {}
    while link is not rows:
        if not isinstance(link, Rows) or link._index is not None:
            raise TypeError(f"Refinement step {label} must return rows.replace(...) from transform.")
        for name in link._given:
            values = getattr(link, name)
            if name not in _CHANGEABLE:
                raise ValueError(f"Refinement step {label} changed {name}. It may change only {_CHANGEABLE}.")
            if np.shape(values) != (() if name == "power" else (len(rows),)):
                raise ValueError(
                    f"Refinement step {label} returned {name} of shape {np.shape(values)} for {len(rows)} rows."
                )
            if bad := np.count_nonzero(~np.isfinite(values)):
                raise ValueError(f"Refinement step {label} returned {bad} non-finite values of {name}.")
            changes.setdefault(name, values)
        link = link._source
    return changes
