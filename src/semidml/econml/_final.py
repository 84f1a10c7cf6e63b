"""The linear final model, in the form that EconML's inference reads."""

from typing import Any

import numpy as np
import pandas as pd
from econml.inference import LinearModelFinalInference
from econml.utilities import get_feature_names_or_default
from scipy import sparse
from scipy.stats import norm
from sklearn.base import clone

from semidml._typing import Matrix, Vector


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

    def __init__(self, coef: Vector, covariance: Matrix) -> None:
        self.coef_ = coef
        self.covariance = covariance
        self.coef_stderr_ = np.sqrt(np.diag(covariance))

    def predict(self, basis: Matrix) -> Vector:
        return basis @ self.coef_

    def prediction_stderr(self, basis: Matrix) -> Vector:
        return np.sqrt(np.einsum("ij,ij->i", basis @ self.covariance, basis))

    def coef__interval(self, alpha: float = 0.05) -> tuple[Vector, Vector]:
        return norm.interval(1 - alpha, self.coef_, self.coef_stderr_)

    def intercept__interval(self, alpha: float = 0.05) -> tuple[float, float]:
        return 0.0, 0.0


class Inference(LinearModelFinalInference):
    """EconML's linear inference. With no X, the mean effect is the target population's."""

    def prefit(self, estimator: Any, *args: Any, **kwargs: Any) -> None:
        """Wait for ``fit``: the final model does not exist yet."""

    def fit(self, estimator: Any, *args: Any, **kwargs: Any) -> None:
        super().prefit(estimator)
        super().fit(estimator, *args, **kwargs)

    def ate_inference(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> Any:
        if X is None:
            return self._est._target_inference([self._est._contrast(T0, T1)], "effect").population_summary()
        self._est._warn_if_elsewhere(X)
        return super().ate_inference(X=X, T0=T0, T1=T1)

    def ate_interval(self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05) -> Any:
        return self.ate_inference(X, T0=T0, T1=T1).conf_int_mean(alpha=alpha)
