"""The contract between the fit and a refinement step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import numpy as np

from semidml._typing import Learner, Matrix, Vector
from semidml.crossfit import refit
from semidml.crossfit.augmentation import imputed_rows
from semidml.crossfit.result import FitResult
from semidml.inference.estimate import Estimate
from semidml.learners.prepare import seeded
from semidml.nuisances.completion import Imputed
from semidml.nuisances.factors import Selection
from semidml.refine.features import FeatureMap
from semidml.refine.joint import Groups
from semidml.scores.rows import Later, Rows, changes, read_only
from semidml.scores.sampling import Moments
from semidml.superlearners.features import Features

_BY_ARM = ("mu", "a", "offset")
#: Only the built-in steps set these.
_PRIVATE = ("_cross_weights",)
_CHANGEABLE = (*_BY_ARM, "y", "w", "propensity", "power", "residual_scale")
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
        self.same_population = fit.target.same_population or not fit.target.l

    @property
    def sample(self) -> Rows:
        """A bounded random sample of the unlabeled rows, whose ``target`` stands for all of them."""
        fit = self._fit
        return fit.rows(fit.sample) if fit.target.l else self.rows.take(np.arange(0))

    @property
    def copies(self) -> list[Rows]:
        """With a subsample, all rows again with imputed values, under ``survey`` weights that add up to about 0.

        Adding their sums to those of ``rows`` and ``sample`` makes a sum more precise. They are for ``fit`` to read:
        ``transform`` gets them with no treatment and no outcome.
        """
        return list(imputed_rows(self._fit))

    @property
    def assignment(self) -> Matrix:
        """The known probabilities of the arms on ``rows``, a column for each that varies. They mark the strata."""
        return self._fit.nuisances.known_factors.assignment(self._fit.seen)

    @property
    def is_default_fit_of_a_trial(self) -> bool:
        """Whether the outcome model is the default one, and the randomization is all that there is to ``a``."""
        fit = self._fit
        stages = (stage for stage in fit.study.stages if stage not in fit.study.outcome.stages)
        varying = fit.nuisances.known_factors.varying(Selection.OBSERVED)
        is_weighted = np.ptp(self.rows.survey) or any(factor.stage is not Selection.ASSIGNED for factor in varying)
        is_known = not any(stage.is_assumed(fit) for stage in stages)
        return is_known and not is_weighted and fit.nuisances.default_outcomes.exists

    @property
    def within(self) -> Groups:
        """A trial's blocks or a confounder's levels, within which a step should compare the arms.

        Its ``of_row`` numbers the group of each of ``rows``, and is -1 for a row in none.
        """
        fit = self._fit  # a score with ``elements`` of its own would not read the cross weights
        return fit.study.assigned.groups_to_adjust(fit) if fit.score.has_signals else Groups.none(len(self.rows))

    @property
    def imputation(self) -> Imputed | None:
        """With proxies, the parts of the pseudo-outcome ``rows.y``, as they were before any step."""
        return self._fit.nuisances.completion.imputed(self._fit.seen)

    def features(
        self, y: Vector, predictions: Matrix, weights: Vector, *, search_rows: int = 6000, proxies: bool = False
    ) -> FeatureMap:
        """Find features of the covariates that predict an outcome, as the default learners do.

        Parameters
        ----------
        y : ndarray
            The outcome on ``rows``, and NaN where it is missing.
        predictions : ndarray of shape (n_rows, k)
            Predictions of it, which become features too.
        weights : ndarray
            Of the rows, such as ``rows.design_weight``.
        search_rows : int, default=6000
            The most rows on which to look for spline terms. 0 looks for none.
        proxies : bool, default=False
            If True, the features read the proxies too, and so exist only on rows with a treatment.

        Returns
        -------
        FeatureMap
        """
        table = self._fit.table
        inputs = table.seen.inputs(proxies=proxies)
        features = Features(
            inputs,
            y,
            table.arm_ranks,
            predictions,
            weights,
            self.groups,
            search_rows,
            n_splits=self._fit.split.n_splits,
            hidden=() if proxies else self._fit.study.assigned.hidden,
        )
        return FeatureMap(features, proxies)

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


class CheckContext(Context):
    """What a check is given: the ``Context`` after the last step, and the first repetition's estimate.

    A check is a function that takes this, and returns or yields any number of ``semidml.report.Finding``.
    Its ``rows`` are read-only.

    Attributes
    ----------
    effect, se : float
        The last arm against the first, or a single arm's mean, and its standard error before any correction for a
        small sample. A finding's ``stake`` is in units of ``se``.
    """

    def __init__(self, estimate: Estimate, lookup: Lookup) -> None:
        super().__init__(estimate.fit, lookup)
        self.rows = read_only(self.rows)
        self.observed = np.array(self.observed)
        self.effect = estimate.effect
        self.se = estimate.se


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
        label = fit.running.describe(step)
        with seeded(step, seed), _blamed_on(label):
            step.fit(Context(fit, lookup))
        fit = fit.with_step(step, partial(_checked_transform, step, label))
    if steps:
        rows = fit.rows()
        if not all(rows.weight[rows.d == arm].any() for arm in range(fit.table.n_arms)):
            raise ValueError(f"Refinement step {label}, or one before it, left an arm with no weight on any outcome.")
    return fit


@contextmanager
def _blamed_on(label: str) -> Iterator[None]:
    """Name the step in an error of its code. Other kinds of error, such as ValueError, speak for themselves."""
    try:
        yield
    except (LookupError, AttributeError, TypeError, ArithmeticError) as error:
        if type(error).__module__ != "builtins":
            raise
        raise type(error)(f"Refinement step {label} failed: {error}") from error


def _checked_transform(step: Step, label: str, rows: Rows) -> dict[str, Any]:
    """Return the columns that a step changes."""
    with _blamed_on(label):
        changed = changes(rows, step.transform(rows))
    if changed is None:
        raise TypeError(f"Refinement step {label} must return rows.replace(...) from transform.")
    if forbidden := [name for name in changed if name not in _CHANGEABLE + _PRIVATE]:
        raise ValueError(f"Refinement step {label} changed {forbidden[0]}. It may change only {_CHANGEABLE}.")
    return {
        name: Later(partial(_checked, label, rows, name, column))
        if isinstance(column, Later)
        else _checked(label, rows, name, column)
        for name, column in changed.items()
    }


def _checked(label: str, rows: Rows, name: str, column: Any) -> Any:
    """Return one changed column, if it has the right shape and is finite."""
    column = column.value if isinstance(column, Later) else column
    parts = {name: column}
    if name in _BY_ARM + _PRIVATE:
        column = tuple(map(np.asarray, column))
        if len(column) != len(rows.mu):
            raise ValueError(
                f"Refinement step {label} returned {name} for {len(column)} arms, and there are {len(rows.mu)}."
            )
        parts = {f"{name}{arm}": values for arm, values in enumerate(column)}
    for part, values in parts.items():
        is_number = np.shape(values) == () and name in ("power", "residual_scale")
        if not (is_number or (np.shape(values) == (len(rows),) and name != "power")):
            raise ValueError(
                f"Refinement step {label} returned {part} of shape {np.shape(values)} for {len(rows)} rows."
            )
        if bad := np.count_nonzero(~np.isfinite(values) & (rows.labeled if name == "y" else True)):
            raise ValueError(f"Refinement step {label} returned {bad} non-finite values of {part}.")
    return column
