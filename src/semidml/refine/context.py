"""The contract between the fit and a refinement step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from semidml._typing import Learner, Matrix, Vector
from semidml.crossfit import refit
from semidml.crossfit.result import FitResult
from semidml.learners.prepare import seeded
from semidml.scores.rows import Later, Rows, changes
from semidml.scores.sampling import Moments

_CHANGEABLE = ("mu", "a", "w", "propensity", "power", "residual_scale")
#: Turns the name of a Riesz learner into one.
Lookup = Callable[[str], Learner]


class Context:
    """What a refinement step is given.

    A step is a scikit-learn estimator with two methods. ``fit(context)`` learns its parameters.
    ``transform(rows)`` returns ``rows.replace(...)`` for any block of rows, and must work row by row,
    since it may run on a worker. A step must not keep the context.

    Attributes
    ----------
    rows : Rows
        Every row whose treatment is observed, after the earlier steps.
    groups : ndarray of int or None
        The cluster of each of those rows.
    observed : ndarray
        Their outcomes before any was imputed from proxies.
    score : Score
    n_folds : int
    same_population : bool
        The user stated that w is constant.
    """

    def __init__(self, fit: FitResult, lookup: Lookup | None = None) -> None:
        self._fit = fit
        self._lookup = lookup
        self.rows = fit.rows()
        self.groups = fit.pool.only_seen.groups
        self.observed = fit.table.seen.y
        self.score = fit.score
        self.n_folds = fit.split.n_folds
        self.same_population = fit.design.same_population or not fit.design.l

    @property
    def sample(self) -> Rows:
        """A bounded random sample of the unlabeled rows, whose ``target`` stands for all of them."""
        fit = self._fit
        return fit.rows(fit.sample) if fit.design.l else self.rows.take(np.arange(0))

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
        """Return a fold's labeled training rows, with ``mu`` fitted anew among them.

        Out-of-fold residuals will not do for training a fold's weights: the models behind them have
        seen that fold's outcomes. These come from an inner cross-fit that has not.

        Parameters
        ----------
        fold : int

        Returns
        -------
        Rows
        """
        return refit.training_rows(self._fit, fold)

    def training_pool(self, fold: int) -> tuple[Rows, Rows]:
        """Return the rows on which a step may train a model of its own for a fold.

        Their ``x``, ``y``, ``d`` and ``target``, and the score's tilt of them, owe nothing to that fold.

        Parameters
        ----------
        fold : int

        Returns
        -------
        seen, sample : Rows
        """
        return refit.training_pool(self._fit, fold)

    def fit_riesz(
        self, fold: int, arm: int, scale: Callable[[Matrix], Vector] | None = None, learner: Learner | str | None = None
    ) -> Callable[[Rows], Vector]:
        """Refit one arm's residual weights on a fold's training rows.

        Parameters
        ----------
        fold : int
        arm : int
        scale : callable, optional
            Maps covariates (``Rows.x``) to positive factors of both source and target.
        learner : str or Riesz learner, optional
            The default is the model's ``riesz``, or else ``"auto"``.

        Returns
        -------
        callable
            Maps ``Rows`` to their weights, ``known`` included. Use it on rows of that fold.
        """
        if isinstance(learner, str):
            assert self._lookup is not None
            learner = self._lookup(learner)
        return refit.refit_weights(self._fit, fold, arm, scale, learner)


class Step(Protocol):
    """A refinement step."""

    def fit(self, context: Context) -> object:
        """Learn its parameters."""

    def transform(self, rows: Rows) -> Rows:
        """Change some columns, row by row."""


def refine(fit: FitResult, steps: Sequence[Step], lookup: Lookup | None = None) -> FitResult:
    """Fit copies of the steps in order, each on top of the last."""
    for given in steps:
        step, seed = refit.prepare_step(fit, given)
        with seeded(step, seed):
            step.fit(Context(fit, lookup))
        fit = fit.with_step(step, partial(_checked_transform, step, fit.running.describe(step)))
    return fit


def _checked_transform(step: Step, label: str, rows: Rows) -> dict[str, Any]:
    """Return the columns that a step changes."""
    changed = changes(rows, step.transform(rows))
    if changed is None:
        raise TypeError(f"Refinement step {label} must return rows.replace(...) from transform.")
    for name, column in changed.items():
        if isinstance(column, Later):  # a built-in step's
            continue
        if name not in _CHANGEABLE:
            raise ValueError(f"Refinement step {label} changed {name}. It may change only {_CHANGEABLE}.")
        by_arm = {f"{name}{arm}": each for arm, each in enumerate(column)} if name in ("mu", "a") else {name: column}
        for part, values in by_arm.items():
            is_number = np.shape(values) == () and name in ("power", "residual_scale")
            if not (is_number or (np.shape(values) == (len(rows),) and name != "power")):
                raise ValueError(
                    f"Refinement step {label} returned {part} of shape {np.shape(values)} for {len(rows)} rows."
                )
            if bad := np.count_nonzero(~np.isfinite(values)):
                raise ValueError(f"Refinement step {label} returned {bad} non-finite values of {part}.")
    return changed
