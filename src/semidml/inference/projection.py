"""The best linear projection of the conditional effect on a basis, in the target population."""

from functools import partial

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.inference.estimate import Estimate


def uncentred(estimate: Estimate) -> Matrix:
    """Return the contrast's signal and the mass on all N rows, as two columns."""
    fit = estimate.fit
    return fit.columns(partial(fit.score.around, contrast=estimate.contrast, value=0.0))


def project(estimate: Estimate, basis: Matrix) -> tuple[Vector, Matrix]:
    """Solve ``mean[b (psi_b - u b'gamma)] = 0``. Return gamma and its sandwich covariance.

    Least squares of psi_b on b would be wrong wherever the mass u is not 1.
    """
    if not np.isfinite(basis).all():
        raise ValueError("The basis has missing or infinite values. Define it on every row, labeled or not.")
    signal, mass = uncentred(estimate).T
    scale = np.sqrt(np.abs(mass) @ basis**2 / len(mass))
    basis = basis / np.where(scale > 0, scale, 1)
    bread = (basis.T * mass) @ basis / len(mass)
    if np.linalg.matrix_rank(bread, tol=1e-12, hermitian=True) < len(bread):
        raise ValueError("The basis is collinear in the target population, or a group is empty there. Drop a column.")
    inverse = np.linalg.inv(bread)
    gamma = inverse @ (signal @ basis) / len(mass)
    residual = signal - mass * (basis @ gamma)
    meat = estimate.fit.sampling.moments(basis * residual[:, None]).covariance
    return gamma / scale, inverse @ meat @ inverse / np.outer(scale, scale)
