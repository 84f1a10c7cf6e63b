"""The best linear projection of the conditional effect on a basis, in the target population."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.inference.estimate import Estimate


def uncentred(estimate: Estimate) -> Matrix:
    """Return the contrast's signal and the mass on all N rows, as two columns."""
    fit = estimate.fit
    return fit.columns(partial(fit.score.around, contrast=estimate.contrast, value=0.0))


def project(estimates: Sequence[Estimate], basis: Matrix) -> tuple[Vector, Matrix]:
    """Solve ``mean[b (psi_b - u b'gamma)] = 0`` for some contrasts of one fit.

    Return the gammas, end to end, and their sandwich covariance. Least squares of psi_b on b would be wrong
    wherever the mass u is not 1.
    """
    if not np.isfinite(basis).all():
        raise ValueError("The basis has missing or infinite values. Define it on every row, labeled or not.")
    columns = [uncentred(estimate) for estimate in estimates]
    mass = columns[0][:, 1]
    scale = np.sqrt(np.abs(mass) @ basis**2 / len(mass))
    basis = basis / np.where(scale > 0, scale, 1)
    inverse = invert_bread((basis.T * mass) @ basis / len(mass))
    gammas = [inverse @ (each[:, 0] @ basis) / len(mass) for each in columns]
    scores = [
        basis * (each[:, 0] - mass * (basis @ gamma))[:, None] for each, gamma in zip(columns, gammas, strict=True)
    ]
    meat = estimates[0].fit.sampling.moments(np.hstack(scores)).covariance
    inverse = np.kron(np.eye(len(estimates)), inverse / scale[:, None])
    return np.ravel(gammas / scale), inverse @ meat @ inverse.T


def invert_bread(bread: Matrix) -> Matrix:
    """Invert the mean of u b b', for a basis with columns of size 1."""
    if np.linalg.matrix_rank(bread, tol=1e-12, hermitian=True) < len(bread):
        raise ValueError("The basis is collinear in the target population, or a group is empty there. Drop a column.")
    return np.linalg.inv(bread)
