"""Damped Newton steps for a Bregman loss that is linear in its features.

See Nocedal and Wright (2006) for the line search and the BFGS update, and Lee, Sun and Saunders (2014) for the lasso.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from semidml._typing import Matrix, Vector
from semidml.toolkit.losses import Loss

_BLOCK = 2048  # rows that fit in cache
_CHEAP_HESSIAN = 5e6  # multiplications, below which a Hessian costs no more than the rest of a step
_FAST_PROGRESS = 3  # an old Hessian is kept while each step cuts the error by this factor
_RUNAWAY = 1e8  # a coefficient of a standardised feature that shows that there is no solution
_STEP_SIZES = 0.5 ** np.arange(60)  # halved until they vanish in rounding
_ARMIJO = 1e-4  # the usual share of the promised decrease that a step must bring
_ROUNDING = 1e-14  # of the loss: a change this small is no evidence against a step
#: Of the Hessian's trace. It lets collinear features through, and later steps remove its effect.
_JITTER, _LASSO_JITTER, _LEAST_TRACE = 1e-13, 1e-9, 1e-3
_LASSO = {"precompute": False, "tol": 1e-16, "max_iter": 2000}  # as exact as it gets: solve() judges convergence
_LEAST_CURVATURE = 1e-18  # along a step, below which that is lost in rounding


@dataclass
class Problem:
    """Minimise ``sum(loss(phi @ theta)) - moments @ theta``. Column 0 of ``phi`` is the intercept.

    A balancing loss needs target rows only through ``moments = sum(target * phi)``.
    """

    loss: Loss
    phi: Matrix
    source: Vector
    target: Vector
    moments: Vector

    def value(self, theta: Vector, eta: Vector) -> float:
        """Return the unpenalised loss."""
        with np.errstate(all="ignore"):  # a trial step may leave the generator's domain
            return float(self.loss.value(eta, self.source, self.target).sum() - self.moments @ theta)

    def gradient(self, eta: Vector) -> Vector:
        """Return the gradient, which for a balancing loss is each feature's imbalance."""
        return self.loss.gradient(eta, self.source, self.target) @ self.phi - self.moments

    def hessian(self, eta: Vector) -> Matrix:
        """Return the Hessian."""
        root = np.sqrt(np.maximum(self.loss.hessian(eta, self.source, self.target), 0))
        total = np.zeros((self.phi.shape[1],) * 2)
        for start in range(0, len(root), _BLOCK):
            block = self.phi[start : start + _BLOCK] * root[start : start + _BLOCK, None]
            total += block.T @ block
        return total

    def constant(self) -> "Solution":
        """Return the best model with an intercept alone."""
        mass = (self.target.sum() + self.moments[0]) / self.source.sum()
        theta = np.zeros(self.phi.shape[1])
        theta[0] = self.loss.link(np.array([mass]))[0]
        eta = np.full(len(self.phi), theta[0])
        return Solution(theta, eta, self.gradient(eta), None, converged=True)


@dataclass
class Solution:
    """Where the solver stopped, with what a warm start can reuse."""

    theta: Vector
    eta: Vector
    gradient: Vector
    hessian: Matrix | None
    converged: bool


def solve(
    problem: Problem,
    *,
    l1: float = 0.0,
    l2: float | Vector = 0.0,
    start: Solution | None = None,
    tol: float = 1e-10,
    max_iter: int = 100,
) -> Solution:
    """Minimise the loss plus ``l1 * |theta| + l2 * theta**2 / 2``, leaving the intercept free.

    The squared loss with no l1 penalty is solved by the first step.
    """
    start = start or problem.constant()
    theta = start.theta
    eta = start.eta
    gradient = start.gradient
    hessian = start.hessian
    penalised = np.arange(len(theta)) > 0
    ridge = l2 * penalised
    lasso = l1 * penalised
    always_refresh = problem.phi.size * len(theta) < _CHEAP_HESSIAN
    tol = tol * max(1.0, problem.target.sum() + problem.moments[0])

    def objective(theta: Vector, eta: Vector) -> float:
        return problem.value(theta, eta) + ridge @ theta**2 / 2 + lasso @ np.abs(theta)

    value = objective(theta, eta)
    last_error = np.inf
    for iteration in range(max_iter + 1):
        slope = gradient + ridge * theta
        error = _stationarity(theta, slope, lasso)
        if error <= tol or iteration == max_iter or np.abs(theta).max() > _RUNAWAY:
            break
        # On many rows a Hessian costs several steps, so keep it while it makes fast progress.
        if hessian is None or always_refresh or error > last_error / _FAST_PROGRESS:
            hessian = problem.hessian(eta)
        step = _direction(hessian + np.diag(ridge), slope, theta, l1)
        shift = problem.phi @ step
        promised = slope @ step + lasso @ (np.abs(theta + step) - np.abs(theta))
        rounding = _ROUNDING * (1 + abs(value))
        for size in _STEP_SIZES:
            trial = objective(theta + size * step, eta + size * shift)
            if trial <= value + _ARMIJO * size * promised + rounding:
                break
        else:
            break
        theta = theta + size * step
        eta = eta + size * shift
        value = trial
        last_error = error
        previous = gradient
        gradient = problem.gradient(eta)
        if not always_refresh:
            hessian = _secant_update(hessian, size * step, gradient - previous)
    return Solution(theta, eta, gradient, hessian, converged=bool(error <= tol))


def _stationarity(theta: Vector, slope: Vector, lasso: Vector) -> float:
    """Return the largest entry of the smallest subgradient."""
    at_zero = np.maximum(np.abs(slope) - lasso, 0)
    return float(np.where(theta == 0, at_zero, np.abs(slope + lasso * np.sign(theta))).max())


def _direction(hessian: Matrix, slope: Vector, theta: Vector, l1: float) -> Vector:
    """Return the step that minimises the quadratic model plus the l1 penalty."""
    jitter = (_LASSO_JITTER if l1 else _JITTER) * max(np.trace(hessian), _LEAST_TRACE)
    hessian = hessian + jitter * np.eye(len(theta))
    if not l1 or len(theta) == 1:
        return -np.linalg.solve(hessian, slope)
    # As least squares, the first row of the factor alone holds the intercept: the rest is a plain lasso.
    root = cholesky(hessian)
    response = root @ theta - solve_triangular(root, slope, trans="T")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        alphas = [l1 / (len(theta) - 1)]  # scikit-learn divides the squares by the number of rows
        rest = lasso_path(root[1:, 1:], response[1:], alphas=alphas, coef_init=theta[1:].copy(), **_LASSO)[1][:, 0]
    return np.append((response[0] - root[0, 1:] @ rest) / root[0, 0], rest) - theta


def _secant_update(hessian: Matrix, step: Vector, change: Vector) -> Matrix:
    """Apply the BFGS correction, unless the step is too short to measure curvature."""
    pushed = hessian @ step
    if min(step @ change, step @ pushed) < _LEAST_CURVATURE:
        return hessian
    return hessian + np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / (step @ pushed)


def invert(matrix: Matrix, root: Matrix | None = None) -> Matrix:
    """Invert a positive definite matrix, whose lower Cholesky factor may be at hand."""
    root, failed = lapack.dpotrf(matrix, lower=True) if root is None else (root, False)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    lower = lapack.dpotri(root, lower=True)[0]
    whole = lower + lower.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole
