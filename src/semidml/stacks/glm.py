"""Generalised linear models whose ridge penalties are learned from the data."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from semidml._typing import Index, Matrix, Vector

FREE = -1
_ITERATIONS = 8


class Link:
    """The identity, for an outcome with standard deviation 1."""

    #: The precision of a free coefficient. It only guards against collinearity and separation.
    guard = 1e-3
    is_linear = True
    dispersion: float | None = None

    def mean(self, eta: Vector) -> Vector:
        """Map the linear predictor to the mean."""
        return eta

    def slope(self, mean: Vector) -> Vector:
        """Return the derivative of the mean, which is its variance too."""
        return np.ones_like(mean)

    def of(self, mean: float) -> float:
        """Map a mean to the linear predictor."""
        return mean


class Logit(Link):
    """For 0 and 1."""

    guard = 0.3
    is_linear = False
    dispersion = 1.0

    def mean(self, eta: Vector) -> Vector:
        """Return the chance."""
        return expit(eta)

    def slope(self, mean: Vector) -> Vector:
        """Return its variance, kept off 0."""
        return np.maximum(mean * (1 - mean), 1e-3)

    def of(self, mean: float) -> float:
        """Return the log odds."""
        return float(np.log((mean + 1e-3) / (1 - mean + 1e-3)))


class Log(Link):
    """For counts and amounts with mean 1."""

    guard = 0.3
    is_linear = False

    def mean(self, eta: Vector) -> Vector:
        """Return the mean, kept finite."""
        return np.exp(np.minimum(eta, 8))

    def slope(self, mean: Vector) -> Vector:
        """Return it, kept off 0."""
        return np.maximum(mean, 1e-2)

    def of(self, mean: float) -> float:
        """Return its logarithm."""
        return float(np.log(mean))


@dataclass(frozen=True)
class Glm:
    """A fitted model's coefficients, and its linear predictor on the training rows."""

    coef: Vector
    eta: Vector


def inverse(matrix: Matrix, root: Matrix | None = None) -> Matrix:
    """Invert a positive definite matrix, whose lower Cholesky factor may be at hand."""
    root, failed = lapack.dpotrf(matrix, lower=True) if root is None else (root, False)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    lower = lapack.dpotri(root, lower=True)[0]
    whole = lower + lower.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole


def fit_glm(phi: Matrix, y: Vector, weights: Vector, link: Link, groups: Index) -> Glm:
    """Fit by Newton steps. Each group of columns has a prior variance, found by MacKay's evidence updates.

    Column 0 is the intercept. Columns in the group ``FREE`` are not shrunk.
    """
    members = [groups == group for group in np.unique(groups[groups != FREE])]
    precision = np.full(len(groups), link.guard)
    precision[0] = 1e-6
    for own in members:
        precision[own] = 4 * own.sum()
    coef = np.zeros(len(groups))
    coef[0] = link.of(np.average(y, weights=weights))
    eta = phi @ coef
    dispersion = link.dispersion or 0.5
    for iteration in range(_ITERATIONS):
        mean = link.mean(eta)
        slope = link.slope(mean)
        if not iteration or not link.is_linear:
            rooted = phi * np.sqrt(weights * slope)[:, None]
            gram = rooted.T @ rooted
        covariance = inverse(gram / dispersion + np.diag(precision))
        step = covariance @ ((weights * (y - mean)) @ phi / dispersion - precision * coef)
        change = phi @ step
        size = 1.0 if link.is_linear else min(1.0, 3 / max(np.abs(change).max(), 1e-12))
        coef += size * step
        eta = eta + size * change
        determined = 1 - precision * np.diag(covariance)
        for own in members:
            precision[own] = np.clip(determined[own].sum() / (coef[own] @ coef[own] + 1e-12), link.guard, 1e8)
        if link.dispersion is None:
            mean = link.mean(eta)
            squares = weights @ ((y - mean) ** 2 / link.slope(mean))
            dispersion = max(squares / max(weights.sum() - determined.sum(), 1), 1e-8)
    return Glm(coef, eta)
