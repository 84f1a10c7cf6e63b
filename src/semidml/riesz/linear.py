"""Riesz learners that are linear in features."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.preprocessing import PolynomialFeatures

from semidml._typing import Index, Inputs, Learner, Matrix, Vector, take
from semidml.exceptions import BalanceError, ConvergenceWarning, OverlapWarning
from semidml.findings import warn
from semidml.riesz.base import REMEDY, RieszLearner, inner_folds
from semidml.riesz.path import BLOCK, FeatureProblem
from semidml.toolkit import caps
from semidml.toolkit.columns import Imputer, spaced_rows
from semidml.toolkit.losses import Loss, get_loss
from semidml.toolkit.sample import effective_size
from semidml.toolkit.solver import Solution, solve
from semidml.toolkit.tails import bend, find_bends

FOLDS = 5  # that choose the penalty
#: The imbalance that is left, under each kind of penalty. With none, balance is to be exact.
_TOLERANCE = {"l1": 1e-7, "l2": 1e-8, "none": 1e-11}
_NEARLY_CONVERGED = 1e-7  # rounding can hold ill-conditioned features this short of balance
_RUNAWAY = 1e3  # a coefficient of a standardised feature that no real shift needs
_FIRMER = 10  # times a chosen penalty, if that has no solution on all rows
_LISTED = 10  # features in a message


class FeatureRiesz(RieszLearner):
    """The fit and the prediction of any learner with a feature map."""

    loss: str | Loss
    strength: float | str
    max_iter: int

    def _features(self, X: Inputs) -> Matrix:
        raise NotImplementedError

    def _feature_names(self, columns: Index) -> list[str]:
        return [f"feature {j}" for j in columns]

    def _check_strength(self) -> None:
        strength: Any = self.strength
        if strength != "auto" and not (isinstance(strength, Real) and 0 <= float(strength) < np.inf):
            raise ValueError(f"strength must be 'auto' or a number of 0 or more, got {strength!r}.")

    def _solve(self, task: FeatureProblem, penalty: str, strength: float, start: Solution | None) -> Vector:
        """Fit at one penalty, keep the coefficients, and return the source rows' weights."""
        name = type(self).__name__
        if len(task.stuck):
            message = (
                f"{name} cannot balance {self._feature_names(task.stuck[:_LISTED])}: they are constant on the source "
                "rows and differ on the target. Drop or merge them, or restrict the target."
            )
            if strength == 0:
                raise BalanceError(message)
            warn(message, OverlapWarning)
        l1, l2 = (strength, 0.0) if penalty == "l1" else (0.0, strength)
        tol = _TOLERANCE[penalty if strength else "none"]
        fit = solve(task.problem(), l1=l1, l2=l2, start=start, tol=tol, max_iter=self.max_iter)
        weights = task.loss.weight(fit.eta)
        runaway = np.abs(fit.theta).max() > _RUNAWAY or effective_size(task.source * weights) < 2
        if not fit.converged and runaway:
            raise BalanceError(
                f"{name} cannot balance the target: no weights on the {np.count_nonzero(task.source)} source "
                f"rows match its means of {len(fit.theta) - 1} features, at strength={strength:.3g}. "
                f"{REMEDY} strength='auto' chooses a penalty."
            )
        imbalance = np.abs(fit.gradient + l2 * np.append(0, fit.theta[1:])).max()
        if not fit.converged and (l1 or imbalance > _NEARLY_CONVERGED):
            warn(
                f"{name} did not converge in max_iter={self.max_iter} steps. Raise max_iter or strength.",
                ConvergenceWarning,
            )
        self.strength_ = strength
        self.converged_ = fit.converged
        self.coef_ = fit.theta[1:] * task.factor
        self._centre = task.centre
        self._level = fit.theta[0]
        fitted = weights[task.source > 0]
        headroom = caps.HEADROOM if strength > 0 else caps.EXACT_HEADROOM
        self._limits = headroom * min(fitted.min(), -fitted.mean()), headroom * fitted.max()
        return fitted

    def _solve_chosen(self, task: FeatureProblem, penalty: str, strength: float, start: Solution | None) -> Vector:
        """Fit at a penalty that held-out rows chose. On all rows it may be too weak to have a solution."""
        try:
            return self._solve(task, penalty, strength, start)
        except BalanceError:
            return self._solve(task, penalty, max(_FIRMER * strength, task.default_strength(penalty)), None)

    def _predict(self, X: Inputs) -> Vector:
        blocks = (take(X, slice(start, start + BLOCK)) for start in range(0, len(X), BLOCK))
        eta = np.concatenate([(self._features(block) - self._centre) @ self.coef_ for block in blocks])
        return get_loss(self.loss).weight(self._level + eta)


class LinearRiesz(FeatureRiesz):
    """Riesz regression that is linear in features on the scale of the loss's link.

    With ``strength=0.0`` the squared loss gives stable balancing weights and KL entropy balancing.
    With a penalty, long-tailed covariates are straightened unless ``features`` is given, and features are bounded
    near the source rows' range. In either case a new row's weight is trimmed not far above the largest fitted one.

    Parameters
    ----------
    loss : {"kl", "squared", "logistic", "power"} or Loss, default="kl"
    features : scikit-learn transformer, optional
        Maps the covariates, in their own units, to features. The default is the covariates themselves.
    penalty : {"l2", "l1"}, default="l2"
        Applied to the coefficients of standardised features, never to the intercept.
    strength : float or "auto", default="auto"
        ``"auto"`` picks it by held-out loss. ``0.0`` balances every feature exactly, under all losses
        but the logistic.
    max_iter : int, default=100
        The most Newton steps.
    random_state : int or None, default=0
        Seeds the held-out folds.

    Attributes
    ----------
    coef_ : ndarray
        Coefficients of the features, in their own or straightened units, for weights rescaled to mean 1.
    strength_ : float
    converged_ : bool

    References
    ----------
    Hainmueller (2012). Entropy balancing for causal effects. Political Analysis 20, 25-46.

    Zubizarreta (2015). Stable weights that balance covariates for estimation with incomplete outcome data. Journal of
    the American Statistical Association 110, 910-922.

    Chernozhukov, Newey and Singh (2022). Automatic debiased machine learning of causal and structural effects.
    Econometrica 90, 967-1027.
    """

    _bends: dict[int, tuple[float, float]]
    _range: tuple[Vector, Vector] | None

    def __init__(
        self,
        loss: str | Loss = "kl",
        features: Learner | None = None,
        penalty: str = "l2",
        strength: float | str = "auto",
        *,
        max_iter: int = 100,
        random_state: int | None = 0,
    ) -> None:
        self.loss = loss
        self.features = features
        self.penalty = penalty
        self.strength = strength
        self.max_iter = max_iter
        self.random_state = random_state

    def _takes_frames(self) -> bool:
        return self.features is not None

    def _complete(self, X: Inputs) -> Inputs:
        return X if self._imputer is None or isinstance(X, pd.DataFrame) else self._imputer(X)

    def _features(self, X: Inputs) -> Matrix:
        X = self._complete(X)
        if self.features_ is None:
            phi = bend(np.array(X), self._bends) if self._bends else X
        else:
            phi = self.features_.transform(X if isinstance(X, pd.DataFrame) else np.asfortranarray(X))
            phi = np.asarray(phi.toarray() if sparse.issparse(phi) else phi, dtype=float)
        if self._range is None:
            return phi
        # The polynomials are a new array. Another transformer may return its input.
        return np.clip(phi, *self._range, out=phi if isinstance(self.features_, PolynomialFeatures) else None)

    def _winsorize(self, X: Inputs, source: Vector) -> None:
        """Keep one far row from swaying the fit or the choice of a penalty."""
        if self.features_ is None:
            self._bends = find_bends(self._complete(spaced_rows(X)))
        phi = self._features(take(X, spaced_rows(np.flatnonzero(source))))
        low = phi.min(axis=0)
        high = phi.max(axis=0)
        margin = np.where(high > low, (high - low) / 2, np.inf)  # a constant feature is reported, not hidden
        self._range = low - margin, high + margin

    def _feature_names(self, columns: Index) -> list[str]:
        names = list(self._columns_in)
        if self._imputer is not None:
            names += [f"{names[j]} is missing" for j in self._imputer.flagged]
        try:
            names = names if self.features_ is None else self.features_.get_feature_names_out(names)
            return [str(names[j]) for j in columns]
        except (AttributeError, IndexError, ValueError):  # the transformer gives no names
            return super()._feature_names(columns)

    def _fit(self, X: Inputs, source: Vector, target: Vector, groups: Vector | None) -> Vector:
        self._check_strength()
        if self.penalty not in ("l2", "l1"):
            raise ValueError(f"penalty must be 'l2' or 'l1', got {self.penalty!r}. strength=0.0 gives none.")
        self._imputer: Imputer | None = None
        if not isinstance(X, pd.DataFrame):
            self._imputer = Imputer(X if np.isnan(X).any() else spaced_rows(X))
        self.features_ = None if self.features is None else clone(self.features).fit(self._complete(X))
        if isinstance(self.features_, PolynomialFeatures):
            self.features_.set_params(order="F")  # the same numbers, several times faster
        self._bends = {}
        self._range = None
        if self.strength != 0:
            self._winsorize(X, source)
        auto = self.strength == "auto"
        fold = inner_folds(source, target, FOLDS, self._rng(), groups) if auto else None
        task = FeatureProblem(lambda rows: self._features(take(X, rows)), get_loss(self.loss), source, target, fold)
        if fold is None:
            strength = task.default_strength(self.penalty) if auto else float(self.strength)
            return self._solve(task, self.penalty, strength, None)
        strength, _, start = task.search(self.penalty)
        return self._solve_chosen(task, self.penalty, strength, start)


class LeastSquaresRiesz(LinearRiesz):
    """``LinearRiesz`` with the squared loss as its default: the learner named ``"ls"``."""

    def __init__(
        self,
        loss: str | Loss = "squared",
        features: Learner | None = None,
        penalty: str = "l2",
        strength: float | str = "auto",
        *,
        max_iter: int = 100,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(loss, features, penalty, strength, max_iter=max_iter, random_state=random_state)
