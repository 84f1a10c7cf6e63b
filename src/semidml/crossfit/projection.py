"""The best linear projection of the conditional effect on a basis, in the target population."""

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.crossfit.engine import CrossFit


def project(fit: CrossFit, basis: Matrix) -> tuple[Vector, Matrix]:
    """Solve ``mean[b (psi_b - u b'gamma)] = 0``. Return gamma and its sandwich covariance.

    Least squares of psi_b on b would be wrong wherever the mass u is not 1.
    """
    if not np.isfinite(basis).all():
        raise ValueError("The basis has missing or infinite values. Define it on every row, labeled or not.")
    signal, mass = fit.columns(fit.score.elements).T
    scale = np.sqrt(np.abs(mass) @ basis**2 / len(mass))
    basis = basis / np.where(scale > 0, scale, 1)
    bread = (basis.T * mass) @ basis / len(mass)
    if np.linalg.matrix_rank(bread, tol=1e-12, hermitian=True) < len(bread):
        raise ValueError("The basis is collinear in the target population, or a group is empty there. Drop a column.")
    inverse = np.linalg.inv(bread)
    gamma = inverse @ (signal @ basis) / len(mass)
    meat = fit.sampling.moments(basis * (signal - mass * (basis @ gamma))[:, None]).covariance
    return gamma / scale, inverse @ meat @ inverse / np.outer(scale, scale)
