"""The linear final model, in the form that EconML's inference reads."""

from typing import Any

import numpy as np
import pandas as pd
from econml.inference import LinearModelFinalInference
from econml.utilities import broadcast_unit_treatments, cross_product, get_feature_names_or_default
from scipy import sparse
from sklearn.base import clone

from semidml._typing import Matrix, Vector
from semidml.econml._results import Results
from semidml.inference.value import Inference


class Basis:
    """An intercept and the features of X. As in EconML, the featurizer gets arrays."""

    def __init__(self, featurizer: Any, x: pd.DataFrame) -> None:
        self.columns = list(x.columns)
        self.featurizer = None if featurizer is None else clone(featurizer).fit(x.to_numpy())
        self.kept: Any = slice(None)
        if self.featurizer is not None:  # a constant feature would repeat the intercept
            self.kept = np.ptp(self.transform(x)[:, 1:], axis=0) > 0

    def transform(self, x: Any) -> Matrix:
        features: Any = np.asarray(x, dtype=float).reshape(len(x), -1)
        if self.featurizer is not None:
            features = self.featurizer.transform(features)
        features = np.asarray(features.toarray() if sparse.issparse(features) else features, dtype=float)
        return np.column_stack([np.ones(len(x)), features[:, self.kept]])

    def names(self, given: list[str] | None) -> list[str]:
        names = given or [str(name) for name in self.columns]
        if self.featurizer is not None:
            names = get_feature_names_or_default(self.featurizer, names)
        return [str(name) for name in np.asarray(names)[self.kept]]


class FinalModel:
    """A linear model and its covariance, with the attributes that EconML's inference reads."""

    intercept_ = intercept_stderr_ = 0.0

    def __init__(self, coefficients: Inference) -> None:
        self.coefficients = coefficients
        self.coef_ = coefficients.estimate
        self.coef_stderr_ = coefficients.se

    def predict(self, basis: Matrix) -> Vector:
        return basis @ self.coef_

    def prediction_stderr(self, basis: Matrix) -> Vector:
        return self.coefficients.contrast(basis).se

    def coef__interval(self, alpha: float = 0.05) -> tuple[Vector, Vector]:
        low, high = self.coefficients.interval(1 - alpha).T
        return low, high

    def intercept__interval(self, alpha: float = 0.05) -> tuple[float, float]:
        return 0.0, 0.0


class FinalInference(LinearModelFinalInference):
    """EconML's linear inference. With no X, the mean effect is the target population's."""

    def prefit(self, estimator: Any, *args: Any, **kwargs: Any) -> None:
        """Wait for ``fit``: the final model does not exist yet."""

    def fit(self, estimator: Any, *args: Any, **kwargs: Any) -> None:
        super().prefit(estimator)
        super().fit(estimator, *args, **kwargs)

    def _basis(self, X: Any, n_rows: int) -> Matrix:
        return np.ones((n_rows, 1)) if X is None else self.featurizer.transform(X)

    def _of_columns(self, normal: Any, columns: slice) -> Results:
        """Wrap the results for some columns of the basis, in every contrast."""
        coefficients = self.model_final.coefficients
        identity = np.eye(len(coefficients))
        return Results(normal, coefficients, identity.reshape(self.d_t, -1, len(identity))[:, columns])

    def effect_inference(self, X: Any, *, T0: Any, T1: Any) -> Results:
        normal = super().effect_inference(X, T0=T0, T1=T1)
        X, before, after = self._est._expand_treatments(X, T0, T1)
        return Results(
            normal, self.model_final.coefficients, cross_product(self._basis(X, len(before)), after - before)
        )

    def const_marginal_effect_inference(self, X: Any) -> Results:
        contrasts = cross_product(*broadcast_unit_treatments(self._basis(X, 1), self.d_t))
        return Results(super().const_marginal_effect_inference(X), self.model_final.coefficients, contrasts)

    def coef__inference(self) -> Results:
        return self._of_columns(super().coef__inference(), slice(1, None))

    def intercept__inference(self) -> Results:
        return self._of_columns(super().intercept__inference(), slice(1))

    def ate_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        if X is None:
            return self._est._target_inference([self._est._contrast(T0, T1)], "effect").population_summary()
        self._est._warn_if_elsewhere(X)
        return super().ate_inference(X=X, T0=T0, T1=T1)

    def ate_interval(self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05) -> Any:
        return self.ate_inference(X, T0=T0, T1=T1).conf_int_mean(alpha=alpha)
