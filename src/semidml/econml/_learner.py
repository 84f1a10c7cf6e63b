"""The linear doubly robust learner."""

from numbers import Integral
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
from scipy import sparse

from semidml._typing import DesignName, InferenceName, Inputs, Learner, Mask, Seed, Vector
from semidml.crossfit.refit import predict_new
from semidml.data.columns import as_numbers
from semidml.data.convert import frame_of_arrays
from semidml.data.frames import warn_if_reordered
from semidml.data.semi_data import DoubleMLSemiData
from semidml.dml.apos import DoubleMLSemiAPOS
from semidml.dml.irm import DoubleMLSemiIRM
from semidml.econml._arguments import aligned, labels_of, read_tables
from semidml.econml._final import Basis, FinalInference, FinalModel
from semidml.econml._folds import sample_splitting
from semidml.econml._levels import arm_numbers, read_levels, read_treatments
from semidml.econml._results import Results
from semidml.findings import warn
from semidml.fitting.arguments import (
    OutcomeLearner,
    PropensityLearner,
    Refinement,
    WeightLearner,
    check_inference,
    resolve_seed,
)
from semidml.inference.projection import project, warn_of_blank_limits
from semidml.scores.score import Contrast, contrast_of


class SemiSupervisedDRLearner(TreatmentExpansionMixin, LinearModelFinalCateEstimatorMixin, LinearCateEstimator):
    """A linear doubly robust learner for a target population described by unlabeled rows.

    The conditional effect is projected on the features of X in the target population. All nuisances are
    fitted by ``DoubleMLSemiIRM``, on X and W.

    Parameters
    ----------
    model_regression : regressor or "auto", default="auto"
        The ``ml_g`` of ``DoubleMLSemiIRM``. A learner of yours is fitted in each arm.
    model_propensity : classifier, "auto" or None, default="auto"
        Its ``ml_m``.
    featurizer : transformer, optional
        Of X. An intercept is always added.
    beta, same_population, riesz, refine, random_state
        As in ``DoubleMLSemiIRM``.
    model_labeling : classifier, Riesz learner or name, optional
        Its ``ml_s``.
    design : {"one-sample", "two-sample"}, optional
        As in ``DoubleMLSemiData``.
    subsample_cols : "auto", str or list of str, default="auto"
        Likewise, for columns of W. Those of an array are called W0, W1, ...
    categories : list or "auto", optional
        The levels of T, control first, if they are not 0, 1, ... or no and yes. ``"auto"`` sorts them.
        ``T0`` and ``T1`` are levels; left out, they are the first two.
    cv : int, splitter or list of (train, test), default=5
        The folds. A splitter deals the rows of X, and those of ``X_unlabeled`` are spread evenly.
    n_jobs : int, optional

    Attributes
    ----------
    ate_, ate_stderr_ : float
        The doubly robust effect on the target population, and its error from both samples. With more than two
        arms, an array with each level against the first.
    model_ : DoubleMLSemiIRM or DoubleMLSemiAPOS
        The fit behind it, with ``diagnostics()`` and the other reports.

    References
    ----------
    Kennedy (2023). Towards optimal doubly robust estimation of heterogeneous causal effects. arXiv:2004.14497.

    Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
    causal functions. The Econometrics Journal 24, 264-289.
    """

    bias_part_of_coef = True
    fit_cate_intercept = fit_cate_intercept_ = True

    def __init__(
        self,
        *,
        model_regression: OutcomeLearner = "auto",
        model_propensity: PropensityLearner = "auto",
        featurizer: Learner | None = None,
        beta: float | None = None,
        same_population: bool = False,
        model_labeling: WeightLearner = None,
        riesz: Learner | str | None = None,
        refine: Refinement = "auto",
        design: DesignName | None = None,
        subsample_cols: str | list[str] = "auto",
        categories: object = None,
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: Seed = None,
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
        self.subsample_cols = subsample_cols
        self.categories = categories
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _get_inference_options(self) -> dict[str, Any]:
        return {"auto": FinalInference, "normal": FinalInference}

    def _gen_allowed_missing_vars(self) -> list[str]:
        return []

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        X: Inputs | None = None,
        W: Inputs | None = None,
        X_unlabeled: Inputs | None = None,
        W_unlabeled: Inputs | None = None,
        sample_weight: Inputs | None = None,
        groups: Inputs | None = None,
        groups_unlabeled: Inputs | None = None,
        inference: InferenceName | None = "auto",
    ) -> "SemiSupervisedDRLearner":
        """Fit the nuisances, the target population's effect and the linear model.

        Parameters
        ----------
        Y, T : array-like of shape (n_rows,)
            The outcome and the treatment, NaN where missing.
        X, W : array-like with n_rows rows, optional
            Numeric effect modifiers, and other covariates. At least one is needed.
        X_unlabeled, W_unlabeled : array-like, optional
            The same for the unlabeled rows.
        sample_weight : array-like of shape (n_rows,), optional
            Survey weights.
        groups, groups_unlabeled : array-like, optional
            Cluster ids. A cluster stays in one fold, and errors are cluster-robust.
        inference : {"auto", "normal"} or None, default="auto"
            The kind of confidence intervals, as in ``DoubleMLSemiIRM``. None gives no intervals.

        Returns
        -------
        self
        """
        for name, values in (("Y", Y), ("T", T)):
            if np.shape(values)[1:] not in ((), (1,)):
                raise ValueError(f"{name} has shape {np.shape(values)}. Give one column.")
        warn_if_reordered({"X": X, "W": W, "Y": Y, "T": T, "groups": groups, "sample_weight": sample_weight})
        self._sample_weight = None if sample_weight is None else np.ravel(sample_weight)
        self._input_labels = [None if table is None else labels_of(table, "X") for table in (X, W)]
        warn_if_reordered(
            {"X_unlabeled": X_unlabeled, "W_unlabeled": W_unlabeled, "groups_unlabeled": groups_unlabeled}
        )
        X = sparse.csr_array(X).toarray() if sparse.issparse(X) else X
        Y = _column(Y)
        T = _column(T)
        self._levels = read_levels(pd.Series(T)[_has_weight(self._sample_weight, len(T))], self.categories)
        arms = arm_numbers(T, self._levels)
        T = pd.Series(arms, name=T.name) if isinstance(T, pd.Series) else arms
        unlabeled = X_unlabeled, W_unlabeled
        self._limits = check_inference("auto" if inference is None else inference)
        return self._fit(Y, T, X=X, W=W, unlabeled=unlabeled, groups=(groups, groups_unlabeled), inference=inference)

    def _data(
        self, Y: Any, T: Vector, covariates: pd.DataFrame, others: pd.DataFrame | None, groups: tuple[Any, Any]
    ) -> DoubleMLSemiData:
        # The user's own levels go in, so that pretrained models and a dict of learners can use them.
        levels = pd.Categorical.from_codes(np.nan_to_num(T, nan=-1).astype(int), self._levels)
        own, other = (None if ids is None else np.ravel(ids) for ids in groups)
        frame, names = frame_of_arrays(covariates, pd.Series(Y).array, levels, own)
        if own is not None and "groups" not in frame:  # the name that messages use
            frame = frame.rename(columns={names["cluster_cols"][0]: "groups"})
            names["cluster_cols"] = ["groups"]
        if other is not None:
            if own is None or others is None or len(other) != len(others):
                raise ValueError("groups_unlabeled needs groups, and one id for each unlabeled row.")
            others = others.assign(**{names["cluster_cols"][0]: other})
        treated = self._levels[1] if len(self._levels) == 2 else None
        options: dict[str, Any] = {"design": self.design, "treated": treated, "sample_weights": self._sample_weight}
        return DoubleMLSemiData(frame, **names, unlabeled=others, subsample_cols=self.subsample_cols, **options)

    @BaseCateEstimator._wrap_fit
    def _fit(self, Y: Any, T: Any, *, X: Any, W: Any, unlabeled: tuple[Any, Any], groups: tuple[Any, Any]) -> None:
        x, covariates, others = read_tables(X, W, *unlabeled)
        if x is None and self.featurizer is not None:
            warn("featurizer is not used, since there is no X. Pass the columns that modify the effect as X.")
        data = self._data(Y, T, covariates, others, groups)
        in_study = data.table.in_study
        if x is not None:
            x = pd.DataFrame({name: as_numbers(x[name][in_study], "Column of X") for name in x})
        seed = resolve_seed(self.random_state)
        folds = None if isinstance(self.cv, Integral) else sample_splitting(self.cv, data, len(covariates), seed)
        n_arms = len(self._levels)
        self.model_ = (DoubleMLSemiIRM if n_arms == 2 else DoubleMLSemiAPOS)(
            data,
            self.model_regression,
            self.model_propensity,
            n_folds=int(self.cv) if folds is None else len(folds[0][0]),
            draw_sample_splitting=folds is None,
            beta=self.beta,
            same_population=self.same_population,
            ml_s=self.model_labeling,
            riesz=self.riesz,
            refine=self.refine,
            random_state=seed,
            inference=self._limits,
        )
        if folds is not None:
            self.model_.set_sample_splitting(*folds)
        self.model_.fit(n_jobs_cv=self.n_jobs, store_models=True)
        assert self.model_.result is not None
        (self._estimate,) = self.model_.result.estimates
        self._contrasts = [contrast_of(n_arms, arm, 0) for arm in range(1, n_arms)]
        estimates = [self._estimate.at(contrast) for contrast in self._contrasts]
        effects = self._estimate.means.contrast(self._contrasts)
        self.ate_: Any = effects.estimate if n_arms > 2 else effects.estimate.item()
        self.ate_stderr_: Any = effects.se if n_arms > 2 else effects.se.item()
        if n_arms > 2:
            self._d_t = (n_arms - 1,)
            (name,) = self._input_names["treatment_names"]
            self._input_names["treatment_names"] = [f"{name}_{level}" for level in self._levels[1:]]
        fit = self._estimate.fit
        self.featurizer_ = None if x is None else Basis(self.featurizer, x)
        self._labels = None if X is None else labels_of(X, "X")
        basis = np.ones((in_study.sum(), 1)) if self.featurizer_ is None else self.featurizer_.transform(x)
        basis = basis[np.cumsum(in_study) - 1]  # on all N rows, though those of weight 0 are never read
        self.model_final_ = FinalModel(project(estimates, basis))
        warn_of_blank_limits(self.model_final_.coefficients)
        if x is not None:
            target = fit.table.scatter(fit.seen.design_target, fit.rest.design_target, 0.0)[in_study]
            self._target_mean = np.average(x, axis=0, weights=target)
            self._target_spread = np.sqrt(np.average((x - self._target_mean) ** 2, axis=0, weights=target))

    def _as_fitted(self, X: Any) -> Any:
        """Return X as an array whose columns are in the order of the fit."""
        if (X is None) != (self.featurizer_ is None):
            raise ValueError("X must be given here if it was given to fit, and only then. For the mean use ate().")
        return None if self._labels is None else aligned(X, self._labels, "X").to_numpy(dtype=float)

    def _expand_treatments(self, X: Inputs | None = None, *Ts: Any, transform: bool = True) -> Any:
        given = dict(zip(["T0", "T1"] if len(Ts) == 2 else ["T"], Ts, strict=False))
        warn_if_reordered({"X": X, **given})
        X, *arms = super()._expand_treatments(
            self._as_fitted(X), *read_treatments(given, self._levels), transform=transform
        )
        if len(self._levels) > 2:  # an indicator for each level but the first
            arms = [np.eye(len(self._levels))[np.ravel(arm_numbers).astype(int), 1:] for arm_numbers in arms]
        return X, *arms

    def _contrast(self, T0: object, T1: object) -> Contrast:
        """Return the contrast of a move from T0 to T1, or the mean of several moves."""
        arms = read_treatments({"T0": T0, "T1": T1}, self._levels)
        before, after = (
            np.eye(len(self._levels))[np.ravel(arm_numbers).astype(int)].mean(axis=0) for arm_numbers in arms
        )
        return tuple(after - before)

    def score(
        self,
        Y: Inputs,
        T: Inputs,
        X: Inputs | None = None,
        W: Inputs | None = None,
        sample_weight: Inputs | None = None,
    ) -> float:
        """Return the mean squared error of the linear model for the doubly robust pseudo-outcome, on new rows.

        Lower is better. As in EconML, it is the mean over the folds' nuisance models and over the treated levels.

        Parameters
        ----------
        Y, T, X, W, sample_weight
            As in ``fit``.

        Returns
        -------
        float
        """
        warn_if_reordered({"X": X, "W": W, "Y": Y, "T": T, "sample_weight": sample_weight})
        if [table is None for table in (X, W)] != [labels is None for labels in self._input_labels]:
            raise ValueError("Give score the same of X and W as fit was given.")
        tables = [
            labels and aligned(table, labels, name)
            for table, labels, name in zip((X, W), self._input_labels, "XW", strict=True)
        ]
        frame = read_tables(tables[0], tables[1], None, None)[1]
        y = np.asarray(_column(Y), dtype=float)
        d = arm_numbers(_column(T), self._levels)
        if np.isnan(y + d).any():
            raise ValueError(f"score needs an outcome, and one of the levels {self._levels}, on every row.")
        effect = self.const_marginal_effect(X).reshape(-1, len(self._contrasts))
        fit = self._estimate.fit
        errors = []
        for fold in range(fit.split.n_folds):
            rows = predict_new(fit, frame, fold)
            signals = [
                mu + (d == arm) * a / rows.w * (y - mu) for arm, (mu, a) in enumerate(zip(rows.mu, rows.a, strict=True))
            ]
            errors.append(((np.dot(self._contrasts, signals).T - effect) ** 2).mean(axis=1))
        return float(
            np.average(np.mean(errors, axis=0), weights=None if sample_weight is None else np.ravel(sample_weight))
        )

    def _use_inference_method(self, name: str, *args: Any, **kwargs: Any) -> Any:
        if name.startswith("const_marginal"):
            args = (self._as_fitted(args[0]), *args[1:])
        return super()._use_inference_method(name, *args, **kwargs)

    def const_marginal_effect(self, X: Inputs | None = None) -> Vector:
        """Return the linear model's effect at each row of X.

        Parameters
        ----------
        X : array-like, optional

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        X = self._as_fitted(X)
        basis = np.ones((1, 1)) if self.featurizer_ is None else self.featurizer_.transform(X)
        return (basis @ self.model_final_.coef_.reshape(len(self._contrasts), -1).T).reshape(-1, *self._d_t)

    def effect(self, X: Inputs | None = None, *, T0: object = None, T1: object = None) -> Vector:
        """Return the linear model's effect of a move from level T0 to level T1, at each row of X."""
        return super().effect(X, T0=T0, T1=T1)

    def effect_interval(
        self, X: Inputs | None = None, *, T0: object = None, T1: object = None, alpha: float = 0.05
    ) -> Any:
        """Return the lower and upper ends of the confidence intervals of ``effect``."""
        return super().effect_interval(X, T0=T0, T1=T1, alpha=alpha)

    def effect_inference(
        self, X: Inputs | None = None, *, T0: object = None, T1: object = None
    ) -> NormalInferenceResults:
        """Return EconML's inference object for ``effect``."""
        return super().effect_inference(X, T0=T0, T1=T1)

    def ate_interval(
        self, X: Inputs | None = None, *, T0: object = None, T1: object = None, alpha: float = 0.05
    ) -> Any:
        """Return the ends of the confidence interval of ``ate``."""
        return super().ate_interval(X, T0=T0, T1=T1, alpha=alpha)

    def ate_inference(self, X: Inputs | None = None, *, T0: object = None, T1: object = None) -> Any:
        """Return EconML's inference object for ``ate``."""
        return super().ate_inference(X, T0=T0, T1=T1)

    def shap_values(
        self,
        X: Any,
        *,
        feature_names: list[str] | None = None,
        treatment_names: list[str] | None = None,
        output_names: list[str] | None = None,
        background_samples: int | None = 100,
    ) -> dict[str, Any]:
        """Return EconML's Shapley values, with the columns in the order of ``fit``.

        Parameters
        ----------
        X : array-like
        feature_names, treatment_names, output_names, background_samples
            As in EconML.

        Returns
        -------
        dict
        """
        return super().shap_values(
            self._as_fitted(X),
            feature_names=feature_names,
            treatment_names=treatment_names,
            output_names=output_names,
            background_samples=background_samples,
        )

    def ate(self, X: Inputs | None = None, *, T0: object = None, T1: object = None) -> float:
        """Return the effect on the target population or, given X, the linear model's mean over X.

        Parameters
        ----------
        X : array-like, optional
        T0, T1 : levels of T, optional

        Returns
        -------
        float
        """
        if X is None:
            return self._estimate.means.contrast(self._contrast(T0, T1)).estimate.item()
        self._warn_if_elsewhere(X)
        return float(super().ate(X, T0=T0, T1=T1))

    def ate__inference(self) -> NormalInferenceResults:
        """Return EconML's inference object for ``ate_``.

        Returns
        -------
        econml.inference.NormalInferenceResults
        """
        return self._target_inference(self._contrasts, "ate")

    def _target_inference(self, contrasts: list[Contrast], kind: str) -> NormalInferenceResults:
        means = self._estimate.means
        effects, errors = means.contrast(contrasts).estimate, means.contrast(contrasts).se
        if len(contrasts) == 1:
            normal = NormalInferenceResults(None, 1, effects, errors, errors[0], kind)
        else:
            names = self.cate_treatment_names()
            normal = NormalInferenceResults(
                len(contrasts), 1, effects[None], errors[None], errors, kind, treatment_names=names
            )
        return Results(normal, means, np.array(contrasts))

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


def _has_weight(weights: Vector | None, n_rows: int) -> Mask:
    """Tell which rows are in the study. The data class refuses weights of the wrong length."""
    if weights is None or len(weights) != n_rows:
        return np.ones(n_rows, dtype=bool)
    return as_numbers(pd.Series(weights, name="array"), "sample_weight") != 0


def _column(values: Any) -> Any:
    """Return one column as a Series if it has a name, or else as an array."""
    if isinstance(values, pd.DataFrame):
        return values.iloc[:, 0]
    return (
        values
        if isinstance(values, pd.Series)
        else np.ravel(np.asarray(values, dtype=object if isinstance(values, list) else None))
    )
