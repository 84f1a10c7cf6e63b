"""A Gaussian process with a length scale for each covariate, and a part that the arms share."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.optimize import minimize

from semidml._typing import Index, Matrix, Vector
from semidml.stacks.glm import inverse

_BLOCK = 170  # rows whose likelihood is taken jointly
_MOST_BLOCKS = 12
_EXACT_ROWS = 1500
_LANDMARKS = 300
_CHUNK = 256
_EVALUATIONS = 12
_START = np.log(0.35)


def _closeness(a: Matrix, b: Matrix) -> Matrix:
    """Return 1 / (1 + squared distance / 4). Its square is the rational quadratic kernel."""
    left = np.column_stack([a, (a * a).sum(axis=1) / 4 + 1, np.ones(len(a))])
    right = np.column_stack([-b / 2, np.ones(len(b)), (b * b).sum(axis=1) / 4])
    values = left @ right.T
    return np.reciprocal(values, out=values)


class Process:
    """Fits y with mean 0. The length scales and variances maximise the likelihood of small blocks of rows.

    A row's weight divides its noise, so the fit is the weighted kernel ridge regression.
    """

    def __init__(self, z: Matrix, y: Vector, d: Index, weights: Vector, n_arms: int, rng: np.random.Generator) -> None:
        z, y, d, weights = (each[weights > 0] for each in (z, y, d, weights))
        size = y.std() or 1.0
        y = y / size
        order = rng.permutation(len(y))
        n_blocks = max(round(len(y) / _BLOCK), 1)
        blocks = [
            (z[rows], y[rows], 1.0 * (d[rows, None] == d[rows]), weights[rows])
            for rows in np.array_split(order, n_blocks)[:_MOST_BLOCKS]
        ]
        start = np.append(np.full(z.shape[1], _START), np.log([1.0, 0.3, 0.5]))
        bounds = [(-5, 1.5)] * z.shape[1] + [(-7, 5), (-7, 5), (-7, 1)]
        options = {"maxfun": _EVALUATIONS, "maxiter": _EVALUATIONS, "ftol": 1e-3}
        found = np.exp(
            minimize(_deviance, start, (blocks, start), "L-BFGS-B", jac=True, bounds=bounds, options=options).x
        )
        self.scales = found[:-3]
        shared, own, noise = found[-3:]
        by_arm = shared + own * np.eye(n_arms)
        points = z * self.scales
        if len(y) <= _EXACT_ROWS:
            self.landmarks = points
            covariance = _closeness(points, points) ** 2 * by_arm[d][:, d]
            covariance.flat[:: len(y) + 1] += noise / weights
            self.coef = size * cho_solve(cho_factor(covariance, lower=True), y)[:, None] * by_arm[d]
        else:
            self.landmarks = points[order[:_LANDMARKS]]
            self.coef = size * self._solve_on_landmarks(points, y, d, weights, by_arm / noise)

    def _solve_on_landmarks(self, points: Matrix, y: Vector, d: Index, weights: Vector, by_arm: Matrix) -> Matrix:
        """Return each arm's coefficients in the span of the landmarks' kernels."""
        values, vectors = np.linalg.eigh(_closeness(self.landmarks, self.landmarks) ** 2)
        whiten = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        rank = whiten.shape[1]
        precision = np.kron(np.linalg.inv(by_arm), np.eye(rank))
        moments = []
        for arm in range(len(by_arm)):
            root = np.sqrt(weights[d == arm])
            features = root[:, None] * (_closeness(points[d == arm], self.landmarks) ** 2 @ whiten)
            own = slice(arm * rank, (arm + 1) * rank)
            precision[own, own] += features.T @ features
            moments.append((root * y[d == arm]) @ features)
        return whiten @ np.linalg.solve(precision, np.concatenate(moments)).reshape(-1, rank).T

    def __call__(self, z: Matrix) -> Matrix:
        """Predict every arm, a column each."""
        points = z * self.scales
        chunks = (points[start : start + _CHUNK] for start in range(0, len(z), _CHUNK))
        return np.vstack([np.square(_closeness(chunk, self.landmarks)) @ self.coef for chunk in chunks])


def _deviance(logs: Vector, blocks: list[tuple[Matrix, Vector, Matrix, Vector]], start: Vector) -> tuple[float, Vector]:
    """Return minus the log posterior per 50 rows, and its gradient. A weak prior holds the logs near their start."""
    scales = np.exp(logs[:-3])
    shared, own, noise = np.exp(logs[-3:])
    value = (logs - start) @ (logs - start) / 8
    gradient = (logs - start) / 4
    for z, y, same_arm, weights in blocks:
        points = z * scales
        closeness = _closeness(points, points)
        kernel = closeness**2
        signal = kernel * (shared + own * same_arm)
        covariance = signal + np.diag(noise / weights)
        root = lapack.dpotrf(covariance, lower=True)[0]
        precision = inverse(covariance, root)
        solved = precision @ y
        value += y @ solved / 2 + np.log(np.diag(root)).sum()
        slope = precision - np.outer(solved, solved)  # twice the derivative in the covariance
        along = slope * signal
        of_shared = shared * np.vdot(slope, kernel)
        gradient[-3:] += np.array([of_shared, along.sum() - of_shared, noise * np.sum(np.diag(slope) / weights)]) / 2
        along *= closeness
        gradient[:-3] -= along.sum(axis=1) @ points**2 - (points * (along @ points)).sum(axis=0)
    per = sum(len(y) for _, y, *_ in blocks) / 50
    return float(value / per), gradient / per
