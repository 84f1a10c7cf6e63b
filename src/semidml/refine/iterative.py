"""The paper's iterative procedure, with residual variances as weights."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.impute import SimpleImputer
from sklearn.linear_model import GammaRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from semidml._typing import Learner, Matrix, Vector
from semidml.exceptions import ConvergenceWarning
from semidml.findings import warn
from semidml.refine.context import Context
from semidml.refine.tmle import TMLE
from semidml.scores import Rows

_VARIANCE_RANGE = (0.1, 10.0)  # times the mean; any positive weighting has the same solution
_MOST_COLUMNS_FOR_NEWTON = 100  # its time is cubic in them, and passes that of L-BFGS here


class Iterative(BaseEstimator):
    """Alternate variance-weighted Riesz regression and a TMLE update.

    Each fold iterates on its own training rows, so no row's outcome trains the weight that it is
    scored with. One pooled TMLE update with the final weights ends the step.

    Parameters
    ----------
    max_rounds : int, default=5
    tol : float, default=0.01
        Stop once an update moves the predictions by less than this share of the residuals' size.
    riesz : str or Riesz learner, optional
        The default is the model's ``riesz``, or else ``"auto"``.
    variance : regressor, optional
        Learns the squared residuals. The default is a penalised additive gamma model.
    bounds : (float, float), "auto" or None, default="auto"
        As in ``TMLE``.

    Attributes
    ----------
    trace_ : DataFrame
        For each fold and round, the update's ``epsilon`` and the ``change`` that ``tol`` judges.
    converged_ : bool

    References
    ----------
    Kato (2025). Semi-supervised treatment effect estimation with unlabeled covariates for prediction-powered causal
    inference. arXiv:2511.08303v2.
    """

    def __init__(
        self,
        max_rounds: int = 5,
        tol: float = 0.01,
        *,
        riesz: Learner | str | None = None,
        variance: Learner | None = None,
        bounds: tuple[float, float] | str | None = "auto",
    ) -> None:
        self.max_rounds = max_rounds
        self.tol = tol
        self.riesz = riesz
        self.variance = variance
        self.bounds = bounds

    def fit(self, context: Context) -> "Iterative":
        """Iterate within every fold, then update the pooled predictions."""
        if self.max_rounds < 1 or self.tol < 0:
            raise ValueError(f"max_rounds must be 1 or more and tol 0 or more, got {self.max_rounds} and {self.tol}.")
        trace: list[tuple[int, int, float, float]] = []
        self._weights = [self._iterate(context, fold, trace) for fold in range(context.n_folds)]
        self.trace_ = pd.DataFrame(trace, columns=["fold", "round", "epsilon", "change"])
        last = self.trace_.groupby("fold")["change"].last()
        self.converged_ = bool((last <= self.tol).all())
        if not self.converged_:
            warn(
                f"The iterative step did not converge in max_rounds={self.max_rounds}: the last change was "
                f"{last.max():.3g}, above tol={self.tol}. Raise either one; trace_ has each round.",
                ConvergenceWarning,
            )
        rows = self._reweight(context.rows)
        self._update = TMLE(self.bounds).fit_rows(rows)
        self._update.measure_leverage(rows, self._reweight(context.sample), context.score)
        return self

    def _iterate(
        self, context: Context, fold: int, trace: list[tuple[int, int, float, float]]
    ) -> list[Callable[[Rows], Vector]]:
        rows = context.training_rows(fold)
        for number in range(1, self.max_rounds + 1):
            weights = [
                context.fit_riesz(fold, arm, self._variance(rows.take(rows.d == arm)), self.riesz)
                for arm in range(len(rows.mu))
            ]
            rows = rows.replace(a=[weight(rows) for weight in weights])
            update = TMLE(self.bounds).fit_rows(rows)
            before = rows.residual
            rows = update.transform(rows)
            change = np.linalg.norm(rows.residual - before) / (np.linalg.norm(before) or 1.0)
            trace.append((fold, number, update.epsilon_, float(change)))
            if change <= self.tol:
                break
        return weights

    def _variance(self, rows: Rows) -> Callable[[Matrix], Vector] | None:
        squares = rows.residual**2
        if not squares.any():
            return None
        model = clone(self.variance) if self.variance is not None else _additive_gamma(rows.x.shape[1])
        model.fit(rows.x, np.maximum(squares / squares.mean(), 1e-6))
        return lambda x: np.clip(model.predict(x), *_VARIANCE_RANGE)

    def _reweight(self, rows: Rows) -> Rows:
        weights = np.empty((len(self._weights[0]), len(rows)))
        for fold, arms in enumerate(self._weights):
            if (own := rows.fold == fold).any():
                weights[:, own] = [weight(rows.take(own)) for weight in arms]
        return rows.replace(a=weights)

    def transform(self, rows: Rows) -> Rows:
        """Replace the residual weights, and update both regressions."""
        return self._update.transform(self._reweight(rows))


def _additive_gamma(n_columns: int) -> Learner:
    # L-BFGS stops short of the optimum, at a point that moves with rounding.
    solver = "newton-cholesky" if n_columns <= _MOST_COLUMNS_FOR_NEWTON else "lbfgs"
    gamma = GammaRegressor(alpha=0.03, solver=solver, max_iter=500)
    splines = SplineTransformer(n_knots=3, degree=2, extrapolation="constant")
    return make_pipeline(SimpleImputer(keep_empty_features=True), splines, gamma)
