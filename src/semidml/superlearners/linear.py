"""The plain regressions of ``ml_g="linear"``: least squares and logistic regression, with no penalty and no seed."""

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from semidml._typing import Matrix, Vector
from semidml.toolkit.columns import CONSTANT, Imputer
from semidml.toolkit.losses import LOGISTIC
from semidml.toolkit.solver import Problem, solve

_COLLINEAR = 1e-9  # of the largest singular value
#: A ridge, and a share of an event, that keep the coefficients finite where the covariates separate the outcomes.
_GUARD = 1e-7


class Design:
    """An intercept and the standardized covariates. A gap becomes the mean, with an indicator."""

    def __init__(self, x: Matrix) -> None:
        self.impute = Imputer(x)
        filled = self.impute(x)
        self.mean = filled.mean(axis=0)
        spread = filled.std(axis=0)
        self.scale = np.where(spread > CONSTANT * np.abs(self.mean), spread, np.inf)

    def __call__(self, x: Matrix) -> Matrix:
        """Return the design matrix."""
        return np.column_stack([np.ones(len(x)), (self.impute(x) - self.mean) / self.scale])


class LeastSquares(RegressorMixin, BaseEstimator):
    """Linear regression on all covariates."""

    def fit(self, X: Matrix, y: Vector, sample_weight: Vector | None = None) -> "LeastSquares":
        """Fit it."""
        self.design_ = Design(X)
        root = np.ones(len(y)) if sample_weight is None else np.sqrt(sample_weight)
        self.coef_ = np.linalg.lstsq(root[:, None] * self.design_(X), root * y, rcond=_COLLINEAR)[0]
        return self

    def predict(self, X: Matrix) -> Vector:
        """Return the means."""
        return self.design_(X) @ self.coef_


class Logistic(ClassifierMixin, BaseEstimator):
    """Logistic regression on all covariates, by maximum likelihood."""

    classes_ = np.array([0, 1])

    def fit(self, X: Matrix, y: Vector, sample_weight: Vector | None = None) -> "Logistic":
        """Fit it."""
        self.design_ = Design(X)
        phi = self.design_(X)
        weights = np.ones(len(y)) if sample_weight is None else sample_weight / sample_weight.mean()
        events = weights * (y + _GUARD / len(y))
        others = weights * (1 - y + _GUARD / len(y))
        self.coef_ = solve(Problem(LOGISTIC, phi, others, events, np.zeros(phi.shape[1])), l2=_GUARD).theta
        return self

    def predict_proba(self, X: Matrix) -> Matrix:
        """Return the probabilities of 0 and of 1."""
        return expit(np.outer(self.design_(X) @ self.coef_, [-1, 1]))

    def predict(self, X: Matrix) -> Vector:
        """Return the likelier class."""
        return self.predict_proba(X).argmax(axis=1)


class LogisticMean(RegressorMixin, Logistic):
    """The same as a regression, for an outcome that may be a probability, or the same on every row of an arm."""

    def predict(self, X: Matrix) -> Vector:
        """Return the risks."""
        return self.predict_proba(X)[:, 1]


def is_plain_regression(learner: object) -> bool:
    """Tell these learners from others. They have few coefficients, and are fitted once on all rows."""
    return isinstance(learner, LeastSquares | Logistic)
