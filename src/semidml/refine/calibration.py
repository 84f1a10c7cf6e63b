"""One arm's regression of residuals on features, which is also a calibration of its weights.

This is the generalized regression estimator (GREG; see Särndal, 2007), with a ridge. In causal inference it is
known as augmented balancing (Bruns-Smith et al., 2025).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Index, Matrix, Vector
from semidml.scores.leverage import capped
from semidml.toolkit import caps
from semidml.toolkit.solver import invert

CHUNK_VALUES = 1_000_000  # 8 MB


class Calibration(BaseEstimator):
    """A step that calibrates the weights, and so hides what the checks of overlap look for."""


def is_calibration(step: object) -> bool:
    """Tell such steps from others."""
    return isinstance(step, Calibration)


@dataclass(frozen=True)
class ImputedRows:
    """The imputed copies of a subsample that are in an arm. They join the regression with weights of either sign."""

    #: Yields their ``phi``, ``residual``, ``a`` and ``fixed``, a block at a time.
    blocks: Callable[[], Iterator[tuple[Matrix, Vector, Vector, Vector]]]
    #: The share of the variance of the weighted residuals that they leave, and so of each row's leverage.
    variance_left: float

    def sums(self, cap: float) -> tuple[Matrix, Vector, Vector]:
        """Return what they add to the Gram matrix, to the features' totals and to their products with the residuals.

        Of the first only the positive part is kept, which damps the fit where the complete rows lack some features.
        """
        sums = []
        for phi, residual, a, fixed in self.blocks():
            weights = fixed * trimmed(a, cap)
            sums.append((gram_of(phi, weights), weights @ phi, (weights * residual) @ phi))
        gram, totals, products = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
        values, vectors = np.linalg.eigh(gram)
        return (vectors * np.maximum(values, 0)) @ vectors.T, totals, products


@dataclass(frozen=True)
class ArmBalance:
    """One arm's weighted ridge regression of residuals on features, and the calibration of weights that equals it."""

    cap: float
    coef: Vector
    #: The features times these give each weight's relative change.
    multipliers: Vector
    #: For each row of the fit, the fitted value without that row or its cluster.
    held_out: Vector

    @classmethod
    def of(
        cls,
        phi: Matrix,
        residual: Vector,
        a: Vector,
        totals: Vector,
        ridge: Vector,
        groups: Index | None,
        fixed: Vector | float = 1.0,
        design: Vector | float = 1.0,
        imputed: ImputedRows | None = None,
    ) -> "ArmBalance":
        """Fit it. ``totals`` holds the target's sums of the features, and ``ridge`` penalties in rows.

        A row's weight is ``a`` times ``fixed``. Only ``a`` is capped: no feature can restore the rest.
        ``design`` is the part of ``fixed`` that may follow the outcome.
        """
        cap = cap_of(a)
        start = fixed * trimmed(a, cap)
        weights = np.abs(start)
        gram = ridge_gram(phi, weights, ridge)
        products, imbalance = (weights * residual) @ phi, totals - start @ phi
        if imputed is not None:
            more_gram, more_totals, more_products = imputed.sums(cap)
            gram, imbalance, products = gram + more_gram, imbalance - more_totals, products + more_products
        inverse = invert(gram)
        coef = inverse @ products
        multipliers = inverse @ imbalance
        left = residual - phi @ coef
        distances = [(phi[rows] * (phi[rows] @ inverse)).sum(axis=1) for rows in _chunks(phi)]
        leverage = capped(weights * np.concatenate(distances))
        left_out = (
            left / (1 - leverage) if groups is None else _without_cluster(phi, left, weights, gram, inverse, groups)
        )
        # Held-out residuals have the right spread. Their weighted sum is set to keep the regression's estimate.
        calibrated = start + weights * (phi @ multipliers)
        if imputed is None:
            total = start @ left - _ratio_bias(left, weights, leverage, design)
        else:  # the copies get the fit itself, and its sum over these rows cancels with theirs
            total = calibrated @ left
            left_out = left + imputed.variance_left * (left_out - left)
        left_out -= (calibrated @ left_out - total) / calibrated.sum()
        return cls(cap, coef, multipliers, residual - left_out)

    def calibrated(self, a: Vector, phi: Matrix) -> Vector:
        """Return weights that balance the features."""
        return self.changed(a, phi @ self.multipliers)

    def changed(self, a: Vector, change: Vector) -> Vector:
        """Return the same from each weight's relative change."""
        start = trimmed(a, self.cap)
        return start + np.abs(start) * change


def cap_of(a: Vector) -> float:
    """Return the size at which an arm's fitted weights are trimmed."""
    n_rows = int(np.count_nonzero(a))
    return float(caps.largest_multiple(n_rows) * np.abs(a).sum() / n_rows)


def trimmed(a: Vector, cap: float) -> Vector:
    """Trim the weights smoothly. Calibration gives back what that takes from the features."""
    return a / np.sqrt(1 + (a / cap) ** 2)


def gram_of(phi: Matrix, weights: Vector) -> Matrix:
    """Return the weighted cross-products of the features."""
    dense = np.zeros((phi.shape[1],) * 2)  # the features may be sparse
    return sum(((phi[rows].T * weights[rows]) @ phi[rows] for rows in _chunks(phi)), dense)


def one_row(weights: Vector) -> float:
    """Return the weight of one row of the effective sample size."""
    return float(weights @ weights / weights.sum())


def ridge_gram(phi: Matrix, weights: Vector, ridge: Vector) -> Matrix:
    """Return the weighted cross-products, plus each feature's penalty in rows."""
    return gram_of(phi, weights) + np.diag(one_row(weights) * ridge)


def _chunks(phi: Matrix) -> list[slice]:
    """Split the rows, so that no product as large as all of the features is held."""
    step = 1 + CHUNK_VALUES // phi.shape[1]
    return [slice(start, start + step) for start in range(0, phi.shape[0], step)]


def _ratio_bias(left: Vector, weights: Vector, leverage: Vector, design: Vector | float) -> float:
    """Return the bias of the regression's total where heavy rows have other residuals than light ones.

    The jackknife's estimate is minus the sum of weight x leverage x residual. Only the design's part of the leverage
    can follow the residual, and the rest would add noise, so each leverage is taken to be in proportion to that part.
    """
    if not np.ptp(design):
        return 0.0
    return -float((weights * design) @ left * (weights @ leverage) / np.sum(weights * design))


def _without_cluster(
    phi: Matrix, left: Vector, weights: Vector, gram: Matrix, inverse: Matrix, groups: Index
) -> Vector:
    """Return each row's residual from the fit without its cluster."""
    held_out = left.copy()
    order = np.argsort(groups, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        weighted = phi[own].T * weights[own]
        if len(own) <= len(gram):  # the smaller of two equal systems
            held_out[own] = np.linalg.solve(np.eye(len(own)) - phi[own] @ inverse @ weighted, left[own])
        else:
            held_out[own] += phi[own] @ np.linalg.solve(gram - weighted @ phi[own], weighted @ left[own])
    return held_out
