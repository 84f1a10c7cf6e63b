"""Gaussian process regression, with a length scale for each covariate and a part that the arms share.

It predicts by a subset of regressors, a sparse approximation (see Quiñonero-Candela and Rasmussen, 2005). Its marginal
likelihood is a composite of independent blocks (Varin, Reid and Firth, 2011).
"""

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, lapack
from scipy.optimize import minimize

from semidml._typing import Index, Matrix, Vector
from semidml.learners.threads import in_turn
from semidml.toolkit.solver import invert

_BLOCK = 170  # rows whose likelihood is taken jointly, at a cost of their cube
_MOST_BLOCKS = 6  # a thousand rows fix a dozen parameters well enough
_EXACT_ROWS = 1500  # past it, solving for every row takes longer than all else
_LANDMARKS = 300  # the rows whose kernels then span the fit
_JITTER = 1e-8  # lets landmarks coincide
_CHUNK = 256  # rows whose kernels fit in cache
# The parameters are each covariate's inverse length scale, and three variances: the shared part's, each arm's own, and
# the noise's. They start smooth. Their logarithms are searched, within bounds at which the kernel can be inverted.
_FIRST_SCALE, _FIRST_VARIANCES = 0.35, (1.0, 0.3, 0.5)
_SCALE_BOUNDS, _VARIANCE_BOUNDS = (-5, 1.5), [(-7, 5), (-7, 5), (-7, 1)]
_PRIOR_SD = 2  # of each logarithm around its start
_PER_ROWS = 50  # the loss is per so many rows, which makes the optimiser's first step about the right length
_SEARCH = {"maxfun": 12, "maxiter": 12, "ftol": 1e-3}  # the likelihood is flat near its top


def _closeness(a: Matrix, b: Matrix) -> Matrix:
    """Return 1 / (1 + squared distance / 4) by one matrix product. Its square is the rational quadratic kernel.

    That has the shape parameter 2, at which it needs no exponential or power.
    """
    left = np.column_stack([a, (a * a).sum(axis=1) / 4 + 1, np.ones(len(a))])
    right = np.column_stack([-b / 2, np.ones(len(b)), (b * b).sum(axis=1) / 4])
    values = left @ right.T
    return np.reciprocal(values, out=values)


class Process:
    """Fits y with mean 0. A row's weight divides its noise, so the fit is the weighted kernel ridge regression."""

    def __init__(self, z: Matrix, y: Vector, d: Index, weights: Vector, n_arms: int, rng: np.random.Generator) -> None:
        z, y, d, weights = (column[weights > 0] for column in (z, y, d, weights))
        size = y.std() or 1.0
        y = y / size
        order = rng.permutation(len(y))
        parts = np.array_split(order, max(round(len(y) / _BLOCK), 1))[:_MOST_BLOCKS]
        blocks = [(z[rows], y[rows], 1.0 * (d[rows, None] == d[rows]), weights[rows]) for rows in parts]
        start = np.log([*[_FIRST_SCALE] * z.shape[1], *_FIRST_VARIANCES])
        bounds = [_SCALE_BOUNDS] * z.shape[1] + _VARIANCE_BOUNDS
        with in_turn():
            best = minimize(
                _posterior_loss, start, (blocks, start), "L-BFGS-B", jac=True, bounds=bounds, options=_SEARCH
            )
        *self.scales, shared, own, noise = np.exp(best.x)
        between_arms = shared + own * np.eye(n_arms)
        points = z * self.scales
        if len(y) <= _EXACT_ROWS:
            self.landmarks = points
            covariance = _closeness(points, points) ** 2 * between_arms[d][:, d] + np.diag(noise / weights)
            self.coef = size * cho_solve(cho_factor(covariance, lower=True), y)[:, None] * between_arms[d]
        else:
            self.landmarks = points[order[:_LANDMARKS]]
            self.coef = size * self._solve_on_landmarks(points, y, d, weights / noise, between_arms)

    def _solve_on_landmarks(self, points: Matrix, y: Vector, d: Index, precision: Vector, between: Matrix) -> Matrix:
        """Return each arm's coefficients of the landmarks' kernels."""
        grams = []
        moments = []
        for own in (d == arm for arm in range(len(between))):
            root = np.sqrt(precision[own])
            features = root[:, None] * _closeness(points[own], self.landmarks) ** 2
            grams.append(features.T @ features)
            moments.append((root * y[own]) @ features)
        system = block_diag(*grams) + np.kron(np.linalg.inv(between), _closeness(self.landmarks, self.landmarks) ** 2)
        system += np.diag(_JITTER * np.diag(system))
        return np.linalg.solve(system, np.concatenate(moments)).reshape(len(between), -1).T

    def __call__(self, z: Matrix) -> Matrix:
        """Predict every arm, a column each."""
        points = z * self.scales
        chunks = (points[start : start + _CHUNK] for start in range(0, len(z), _CHUNK))
        return np.vstack([np.square(_closeness(chunk, self.landmarks)) @ self.coef for chunk in chunks])


def _posterior_loss(
    logs: Vector, blocks: list[tuple[Matrix, Vector, Matrix, Vector]], start: Vector
) -> tuple[float, Vector]:
    """Return minus the log posterior of the parameters, with the blocks taken as independent, and its gradient."""
    *scales, shared, own, noise = np.exp(logs)
    value = np.sum((logs - start) ** 2) / (2 * _PRIOR_SD**2)
    gradient = (logs - start) / _PRIOR_SD**2
    for z, y, same_arm, weights in blocks:
        points = z * scales
        closeness = _closeness(points, points)
        kernel = closeness**2
        signal = kernel * (shared + own * same_arm)
        covariance = signal + np.diag(noise / weights)
        root = lapack.dpotrf(covariance, lower=True)[0]
        precision = invert(covariance, root)
        solved = precision @ y
        value += y @ solved / 2 + np.log(np.diag(root)).sum()
        slope = precision - np.outer(solved, solved)  # twice the derivative in the covariance
        along = slope * signal
        of_shared = shared * np.vdot(slope, kernel)
        of_variances = np.array([of_shared, along.sum() - of_shared, noise * np.sum(np.diag(slope) / weights)]) / 2
        along *= closeness
        of_scales = (points * (along @ points)).sum(axis=0) - along.sum(axis=1) @ points**2
        gradient += np.append(of_scales, of_variances)
    per = sum(len(y) for _, y, *_ in blocks) / _PER_ROWS
    return float(value / per), gradient / per
