"""Prognostic adjustment: the step by which external controls improve a trial's own outcome model.

The score m(x) was learned without the trial's outcomes, and is a covariate like any other. So the estimate stays valid
however wrong m is.

References
----------
Schuler, Walsh, Hall, Walsh and Fisher (2022), Increasing the efficiency of randomized trial estimates via linear
adjustment for a prognostic score.

Karlsson, Wang, Krijthe and Dahabreh (2024), Robust integration of external control data in randomized
trials, for mixing the estimates with and without the external rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Matrix, Vector
from semidml.learners.model import Model
from semidml.learners.threads import one_thread
from semidml.refine.calibration import ArmBalance
from semidml.refine.context import Context
from semidml.scores.rows import Rows, without_offset
from semidml.superlearners.features import FOR_COVARIATES, side_by_side
from semidml.toolkit.columns import LEAST_SPREAD

#: Ridge penalties, in rows.
_ON_ARMS, _ON_SCORE = 1e-6, 1.0


@dataclass(frozen=True, repr=False)
class PrognosticScore:
    """m(x): the mean outcome of external controls with the covariates x, averaged over some ``models`` of it."""

    models: Sequence[Model]

    def __call__(self, rows: Rows) -> Vector:
        """Return it on some rows."""
        first = self.models[0]
        frame = first.encoder.frame(rows.frame)
        x = frame if first.as_frame else first.encoder.matrix(frame)
        return np.mean([model(x)[:, 0] for model in self.models], axis=0)

    def __repr__(self) -> str:
        return "PrognosticScore()"


class Prognosis(BaseEstimator):
    """Mix the trial's outcome model with a regression on a prognostic score, by the share that predicts best.

    Only what the arms' regressions have in common is changed, so the fitted effects stay the trial's own. That part is
    mu(x) = sum of c_d mu_d(x), with c_d in proportion to the arm's squared weights. With two arms, the estimate reads
    the regressions through mu alone.

    1. Take each row's fitted effect out of its outcome: Z = Y - mu_D + mu.
    2. Regress Z on the arm, the score and, with a ridge, the covariates. Call the fit g(x).
    3. Add lambda (g - mu) to every mu_d. The ``share_`` lambda, from 0 to 1, has the least squared error when each
       row's g comes from the fit that left that row, or its cluster, out. It is lowered by one standard error, so that
       a useless score seldom changes anything.
    """

    def __init__(self, score: PrognosticScore) -> None:
        self.score = score

    @one_thread()
    def fit(self, context: Context) -> "Prognosis":
        """Fit the regression and its share."""
        rows = without_offset(context.rows)
        own = rows.labeled
        weights = np.abs(rows.weight)[own]
        arms = 1.0 * (rows.d[own, None] == np.arange(len(rows.mu)))
        self._arm_shares = weights**2 @ arms / (weights @ weights)
        common = self._common(rows)[own]
        z = rows.residual[own] + common

        score = self.score(rows)
        self._centre = score[own].mean()
        self._spread = max(score[own].std(), LEAST_SPREAD * z.std()) or 1.0
        on_score = np.column_stack([arms, (score[own] - self._centre) / self._spread])
        penalty = np.append(np.full(arms.shape[1], _ON_ARMS), _ON_SCORE)
        groups = None if context.groups is None else context.groups[own]
        left = np.full(len(rows), np.nan)
        left[own] = z - on_score @ _regression(on_score, z, weights, penalty, groups).coef

        # The covariates make up for any way in which the external outcomes follow them differently.
        self._features = context.features(left, _no_columns(rows), rows.design_weight, search_rows=0)
        phi = side_by_side(on_score, self._features(rows, _no_columns(rows))[own][:, 1:])
        penalty = np.append(penalty, self._features.penalty[1:] / FOR_COVARIATES)
        fit = _regression(phi, z, weights, penalty, groups)
        self._of_score, self._of_covariates = fit.coef[arms.shape[1]], np.append(0.0, fit.coef[arms.shape[1] + 1 :])
        self._position = rows.position
        self._left_out = np.zeros(len(rows))
        self._left_out[own] = fit.held_out - phi @ fit.coef

        def within_arms(values: Vector) -> Vector:
            return values - arms @ ((weights * values) @ arms / (weights @ arms))

        move = self._move(rows, score)[own]
        along = within_arms(move)
        self.share_ = _cautious_slope(along, within_arms(z - common), weights)
        self._mean_move = np.average(move, weights=weights)
        return self

    def _common(self, rows: Rows) -> Vector:
        return self._arm_shares @ np.array(rows.mu)

    def _move(self, rows: Rows, score: Vector) -> Vector:
        """Return g - mu, up to a constant."""
        fitted = self._of_score * (score - self._centre) / self._spread
        fitted += self._features.times(rows, _no_columns(rows), self._of_covariates[:, None])[:, 0]
        fitted[rows.seen] += self._left_out[np.searchsorted(self._position, rows.position[rows.seen])]
        return fitted - self._common(rows)

    def transform(self, rows: Rows) -> Rows:
        """Move every arm's regression alike."""
        if not self.share_:
            return rows.replace()
        move = self.share_ * (self._move(rows, self.score(rows)) - self._mean_move)
        return rows.replace(mu=np.array(rows.mu) + move)


def _cautious_slope(x: Vector, y: Vector, weights: Vector) -> float:
    """Return the weighted slope of y on x, less its standard error, within [0, 1]."""
    squares = weights @ x**2 or 1.0
    slope = (weights * x) @ y / squares
    return float(np.clip(slope - np.linalg.norm(weights * x * (y - slope * x)) / squares, 0, 1))


def _no_columns(rows: Rows) -> Matrix:
    return np.empty((len(rows), 0))


def _regression(phi: Matrix, y: Vector, weights: Vector, penalty: Vector, groups: Vector | None) -> ArmBalance:
    """Fit a weighted ridge regression. Its totals are the rows' own, so it calibrates nothing."""
    return ArmBalance.of(phi, y, np.ones(len(y)), weights @ phi, penalty, groups, fixed=weights)
