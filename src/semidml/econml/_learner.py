"""The linear doubly robust learner."""

from typing import Any

import numpy as np
import pandas as pd
from econml._cate_estimator import (
    BaseCateEstimator,
    LinearCateEstimator,
    LinearModelFinalCateEstimatorMixin,
    TreatmentExpansionMixin,
)
from econml.inference import NormalInferenceResults

from semidml._typing import Vector
from semidml.crossfit.projection import project
from semidml.data.frames import as_treatment, holds_numbers, require_columns, table_of
from semidml.data.semi_data import DoubleMLSemiData
from semidml.dml.model import DoubleMLSemiIRM
from semidml.econml._arguments import has_names, read_tables, resolve_model
from semidml.econml._final import Basis, FinalModel, Inference
from semidml.exceptions import warn


class SemiSupervisedDRLearner(TreatmentExpansionMixin, LinearModelFinalCateEstimatorMixin, LinearCateEstimator):
    """A linear doubly robust learner for a target population described by unlabeled rows.

    The conditional effect is projected on the features of X in the target population. All nuisances are
    fitted by ``DoubleMLSemiIRM``, on X and W.

    Parameters
    ----------
    model_regression : regressor or "auto", default="auto"
        Fitted in each arm. ``"auto"`` chooses between ridge and a forest by cross-validation.
    model_propensity : classifier, "auto" or None, default="auto"
        ``"auto"`` chooses between logistic regression and a forest.
    featurizer : transformer, optional
        Of X. An intercept is always added.
    beta, same_population, riesz, refine, random_state
        As in ``DoubleMLSemiIRM``.
    model_labeling : classifier, Riesz learner or name, optional
        Its ``ml_s``.
    design : {"one-sample", "two-sample"}, optional
        As in ``DoubleMLSemiData``.
    categories : pair, optional
        The control and the treated level of T, if they are not 0 and 1.
    cv : int, default=5
        Number of folds.
    n_jobs : int, optional

    Attributes
    ----------
    ate_, ate_stderr_ : float
        The doubly robust effect on the target population, and its error from both samples.
    model_ : DoubleMLSemiIRM
        The fit behind it, with ``diagnostics()`` and the other reports.
    """

    bias_part_of_coef = True
    fit_cate_intercept = fit_cate_intercept_ = True

    def __init__(
        self,
        *,
        model_regression: Any = "auto",
        model_propensity: Any = "auto",
        featurizer: Any = None,
        beta: float | None = None,
        same_population: bool = False,
        model_labeling: Any = None,
        riesz: Any = None,
        refine: Any = None,
        design: str | None = None,
        categories: Any = None,
        cv: int = 5,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.model_regression = model_regression
        self.model_propensity = model_propensity
        self.featurizer = featurizer
        self.beta = beta
        self.same_population = same_population
        self.model_labeling = model_labeling
        self.riesz = riesz
        self.refine = refine
        self.design = design
        self.categories = categories
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _get_inference_options(self) -> dict[str, Any]:
        return {"auto": Inference}

    def _gen_allowed_missing_vars(self) -> list[str]:
        return []

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        X: Any = None,
        W: Any = None,
        X_unlabeled: Any = None,
        W_unlabeled: Any = None,
        inference: str | None = "auto",
    ) -> "SemiSupervisedDRLearner":
        """Fit the nuisances, the target population's effect and the linear model.

        Parameters
        ----------
        Y, T : array-like of shape (n_rows,)
            The outcome and the binary treatment, NaN where missing.
        X, W : array-like with n_rows rows, optional
            Numeric effect modifiers, and other covariates. At least one is needed.
        X_unlabeled, W_unlabeled : array-like, optional
            The same for the unlabeled rows.
        inference : "auto" or None, default="auto"

        Returns
        -------
        self
        """
        for name, values in (("Y", Y), ("T", T)):
            if np.shape(values)[1:] not in ((), (1,)):
                raise ValueError(f"{name} has shape {np.shape(values)}. Give one column.")
        Y, T = (values if isinstance(values, pd.Series) else np.ravel(values) for values in (Y, T))
        if self.categories is not None:
            T = pd.Series(T)
            if len(self.categories) != 2 or not T.dropna().isin(self.categories).all():
                raise ValueError(f"categories must list the two levels of T, control first; got {self.categories}.")
            T = pd.Series(as_treatment(T, self.categories[1]), name=T.name)
        elif not holds_numbers(pd.Series(T)):
            raise ValueError("T is not 0/1. Name its levels as categories=[control, treated].")
        return self._fit(Y, T, X=X, W=W, unlabeled=(X_unlabeled, W_unlabeled), inference=inference)

    @BaseCateEstimator._wrap_fit
    def _fit(self, Y: Any, T: Any, *, X: Any, W: Any, unlabeled: tuple[Any, Any]) -> None:
        x, covariates, others = read_tables(X, W, *unlabeled)
        self.model_ = DoubleMLSemiIRM(
            DoubleMLSemiData.from_arrays(covariates, Y, T, x_unlabeled=others, design=self.design),
            resolve_model(self.model_regression, classifier=False),
            resolve_model(self.model_propensity, classifier=True),
            n_folds=self.cv,
            beta=self.beta,
            same_population=self.same_population,
            ml_s=self.model_labeling,
            riesz=self.riesz,
            refine=self.refine,
            random_state=self.random_state,
        ).fit(n_jobs_cv=self.n_jobs)
        self.ate_, self.ate_stderr_ = float(self.model_.coef[0]), float(self.model_.se[0])
        fit = self.model_._fits[0]
        self.featurizer_ = None if x is None else Basis(self.featurizer, x)
        self._named_columns = has_names(X)
        basis = np.ones((self.model_.n_obs, 1)) if self.featurizer_ is None else self.featurizer_.transform(x)
        self.model_final_ = FinalModel(*project(fit, basis))
        if x is not None:
            target = fit.stack.scatter(fit.seen.t, fit.rest.t)
            self._target_mean = np.average(x, axis=0, weights=target)
            self._target_spread = np.sqrt(np.average((x - self._target_mean) ** 2, axis=0, weights=target))

    def _as_fitted(self, X: Any) -> Any:
        """Return X as an array whose columns are in the order of the fit."""
        if (X is None) != (self.featurizer_ is None):
            raise ValueError("X must be given here if it was given to fit, and only then. For the mean use ate().")
        if X is None or self.featurizer_ is None:
            return None
        names = self.featurizer_.columns
        frame = table_of(X if self._named_columns else np.asarray(X), "X", names)
        require_columns(frame, names, "X", "Give the columns used in fit.")
        return frame[names].to_numpy(dtype=float)

    def _expand_treatments(self, X: Any = None, *Ts: Any, transform: bool = True) -> Any:
        return super()._expand_treatments(self._as_fitted(X), *Ts, transform=transform)

    def _use_inference_method(self, name: str, *args: Any, **kwargs: Any) -> Any:
        if name.startswith("const_marginal"):
            args = (self._as_fitted(args[0]), *args[1:])
        return super()._use_inference_method(name, *args, **kwargs)

    def const_marginal_effect(self, X: Any = None) -> Vector:
        """Return the linear model's effect at each row of X.

        Parameters
        ----------
        X : array-like, optional

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        X = self._as_fitted(X)
        return self.model_final_.predict(np.ones((1, 1)) if self.featurizer_ is None else self.featurizer_.transform(X))

    def ate(self, X: Any = None, *, T0: Any = 0, T1: Any = 1) -> float:
        """Return the effect on the target population or, given X, the linear model's mean over X.

        Parameters
        ----------
        X : array-like, optional
        T0, T1 : {0, 1}, default=0 and 1

        Returns
        -------
        float
        """
        if X is None:
            return self.ate_ * (T1 - T0)
        self._warn_if_elsewhere(X)
        return float(super().ate(X, T0=T0, T1=T1))

    def ate__inference(self) -> NormalInferenceResults:
        """Return EconML's inference object for ``ate_``.

        Returns
        -------
        econml.inference.NormalInferenceResults
        """
        return self._target_inference(1, "ate")

    def _target_inference(self, change: Any, kind: str) -> NormalInferenceResults:
        se = self.ate_stderr_ * abs(change)
        return NormalInferenceResults(None, 1, np.array([self.ate_ * change]), np.array([se]), se, kind)

    def _warn_if_elsewhere(self, X: Any) -> None:
        x = self._as_fitted(X)
        gap = np.abs([x.mean(axis=0) - self._target_mean, x.std(axis=0) - self._target_spread])
        if (gap > (0.1 + 4 / np.sqrt(len(x))) * self._target_spread).any():
            warn(
                "X differs from the target population, so this is the mean of the linear model over X, with no "
                "correction for its misfit. For a doubly robust effect, refit with these rows as X_unlabeled."
            )

    def cate_feature_names(self, feature_names: list[str] | None = None) -> list[str] | None:
        """Return the names of the features behind ``coef_``.

        Parameters
        ----------
        feature_names : list of str, optional
            Names for the columns of X.

        Returns
        -------
        list of str or None
        """
        return None if self.featurizer_ is None else self.featurizer_.names(feature_names)
