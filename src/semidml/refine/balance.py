"""The balance step: take out what the outcome model's residuals still owe to the covariates."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Index, Matrix, Vector
from semidml.learners.threads import one_thread
from semidml.nuisances.imputation import Filling
from semidml.refine.context import Context
from semidml.scores.rows import Later, Rows
from semidml.stacks.features import Features

_CAP = 0.25  # of n rows' total weight, over the root of n
_MOST_LEVERAGE = 0.8


@dataclass(frozen=True)
class ArmBalance:
    """One arm's weighted ridge regression of residuals on features, and the calibration of weights that equals it."""

    cap: float
    coef: Vector
    tilt: Vector
    #: For each row of the fit, the fitted value without that row or its cluster.
    held_out: Vector

    @classmethod
    def of(
        cls,
        phi: Matrix,
        residual: Vector,
        a: Vector,
        wanted: Vector,
        ridge: Vector,
        groups: Index | None,
        survey: Vector | float = 1.0,
    ) -> "ArmBalance":
        """Fit it. ``wanted`` holds the target's sums of the features, and ``ridge`` penalties in rows."""
        # Survey weights may follow the outcome, so they are never levelled off.
        cap = _CAP * np.abs(a).sum() / np.sqrt(np.count_nonzero(a))
        start = survey * _damped(a, cap)
        weights = np.abs(start)
        one_row = weights @ weights / weights.sum()
        gram = (phi.T * weights) @ phi + np.diag(one_row * ridge)
        inverse = np.linalg.inv(gram)
        coef = inverse @ ((weights * residual) @ phi)
        tilt = inverse @ (wanted - start @ phi)
        left = residual - phi @ coef
        if groups is None:
            leverage = weights * np.einsum("ij,ij->i", phi @ inverse, phi)
            held_out = left / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        else:
            held_out = _without_cluster(phi, left, weights, gram, groups)
        # Held-out residuals have the right spread. Their weighted sum is kept, so the estimate stays the regression's.
        calibrated = start + weights * (phi @ tilt)
        held_out -= (calibrated @ held_out - start @ left) / calibrated.sum()
        return cls(cap, coef, tilt, residual - held_out)

    def calibrated(self, a: Vector, phi: Matrix) -> Vector:
        """Return weights that balance the features."""
        start = _damped(a, self.cap)
        return start + np.abs(start) * (phi @ self.tilt)


def _damped(a: Vector, cap: float) -> Vector:
    """Level the weights off smoothly. Calibration gives back what that takes from the features."""
    return a / np.sqrt(1 + (a / cap) ** 2)


def _without_cluster(phi: Matrix, left: Vector, weights: Vector, gram: Matrix, groups: Index) -> Vector:
    """Return each row's residual from the fit without its cluster."""
    held_out = left.copy()
    order = np.argsort(groups, kind="stable")
    inverse = np.linalg.inv(gram)
    for own in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        weighted = phi[own].T * weights[own]
        if len(own) <= len(gram):  # the smaller of two equal systems
            held_out[own] = np.linalg.solve(np.eye(len(own)) - phi[own] @ inverse @ weighted, left[own])
        else:
            held_out[own] += phi[own] @ np.linalg.solve(gram - weighted @ phi[own], weighted @ left[own])
    return held_out


def _rebalanced(filling: Filling, rows: Rows, groups: Index | None, search_rows: int) -> Vector:
    """Fill lost outcomes in again, after the same step for g: an arm's labeled rows must balance all of its rows."""
    guess = np.nan_to_num(filling.imputed)[:, None]
    features = Features(filling.x, filling.observed, rows.d, guess, groups, search_rows)
    phi = features(filling.x, guess)
    filled = filling.imputed.copy()
    for arm, a in enumerate(rows.a):
        inside = rows.d == arm
        own = inside & ~np.isnan(filling.observed)
        carried = rows.survey * np.abs(a)
        residual = (filling.observed - filling.imputed)[own]
        weight = filling.weight[own]
        fit = ArmBalance.of(
            phi[own],
            residual,
            weight,
            carried[inside] @ phi[inside],
            features.ridge,
            None if groups is None else groups[own],
            carried[own],
        )
        filled[inside] += phi[inside] @ fit.coef
        filled[own] = filling.imputed[own] + fit.held_out + fit.calibrated(weight, phi[own]) * (residual - fit.held_out)
    return filled


class Balance(BaseEstimator):
    """Regress each arm's out-of-fold residuals on features of the covariates, and add the fit to its regression.

    The features are the predicted outcomes, the covariates, and a few bends, jumps and products that the outcome
    shows. The regression is weighted by the arm's residual weights, with the very largest levelled off, and has a
    ridge. That equals calibrating the weights until the features balance. The standard error uses the calibrated
    weights, and residuals from fits that left their row, or its cluster, out.

    Parameters
    ----------
    search_rows : int, default=6000
        The most labeled rows on which to look for bends, jumps and products. 0 looks for none.
    """

    def __init__(self, search_rows: int = 6000) -> None:
        self.search_rows = search_rows

    @one_thread()
    def fit(self, context: Context) -> "Balance":
        """Fit each arm's regression."""
        rows = context.rows
        groups = context.groups
        self._filled = None
        if (filling := context._filling) is not None:
            self._filled = _rebalanced(filling, rows, groups, self.search_rows)
            rows = rows.replace(y=self._filled)
        self.features_ = Features(rows.x, rows.y, rows.d, np.column_stack(rows.mu), groups, self.search_rows)
        phi = self._phi(rows)
        wanted = context.score.mass(rows) @ phi
        if len(sample := context.sample):
            wanted += context.score.mass(sample) @ self._phi(sample)
        residual = rows.residual
        self._arms = []
        self._position = rows.position
        self._held_out = np.full(len(rows), np.nan)
        for arm, a in enumerate(rows.a):
            own = rows.in_arm(arm)
            fit = ArmBalance.of(
                phi[own],
                residual[own],
                a[own],
                wanted,
                self.features_.ridge,
                None if groups is None else groups[own],
                rows.survey[own],
            )
            self._arms.append(fit)
            self._held_out[own] = fit.held_out
        return self

    def _phi(self, rows: Rows) -> Matrix:
        return self.features_(rows.x, np.column_stack(rows.mu))

    def transform(self, rows: Rows) -> Rows:
        """Move the regressions, and calibrate the weights."""
        shifts = self.features_.times(
            rows.x, np.column_stack(rows.mu), np.column_stack([fit.coef for fit in self._arms])
        )
        if (labeled := rows.labeled).any():
            place = np.searchsorted(self._position, rows.position[labeled])
            shifts[labeled, rows.d[labeled].astype(int)] = self._held_out[place]
        mu = [before + shift for before, shift in zip(rows.mu, shifts.T, strict=True)]
        moved = rows.replace(mu=mu, a=Later(partial(self._weights, rows)))
        return moved if self._filled is None else moved.replace(y=Later(partial(self._outcomes, rows)))

    def _outcomes(self, rows: Rows) -> Vector:
        assert self._filled is not None
        y = rows.y.copy()
        y[rows.seen] = self._filled[np.searchsorted(self._position, rows.position[rows.seen])]
        return y

    def _weights(self, rows: Rows) -> tuple[Vector, ...]:
        phi = self._phi(rows)
        return tuple(fit.calibrated(a, phi) for fit, a in zip(self._arms, rows.a, strict=True))


def is_balance(step: object) -> bool:
    """Tell the balance step from others."""
    return isinstance(step, Balance)
