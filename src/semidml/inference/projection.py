"""The best linear projection of the conditional effect on a basis, in the target population."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.exceptions import OverlapWarning
from semidml.findings import warn
from semidml.inference.components import Cells, Components, Outcomes
from semidml.inference.estimate import Estimate
from semidml.inference.means import arm_loadings
from semidml.inference.result import Result
from semidml.inference.subgroups import FEWEST_UNITS, GroupMeans
from semidml.inference.value import Inference
from semidml.nuisances.predicted import Predicted
from semidml.scores import Rows, Score
from semidml.scores.sampling import covariance_root
from semidml.scores.score import Contrast
from semidml.toolkit.columns import spaced_rows

#: Gives the basis on any block of rows.
BasisOf = Callable[[Rows], Matrix]

_MOST_CUTS = 5  # in a row, which give 32 cells
_ROUNDING = 1e-9


def uncentred(estimate: Estimate) -> Matrix:
    """Return the contrast's pseudo-outcome and the mass on all N rows, as two columns."""
    fit = estimate.fit
    return fit.columns(partial(fit.score.around, contrast=estimate.contrast, value=0.0))


def project(
    estimates: Sequence[Estimate], basis: Matrix | BasisOf, least_squares: tuple[Vector, Matrix] | None = None
) -> Inference:
    """Solve ``mean[b (psi_b - u b'gamma)] = 0`` for some contrasts of one fit, in two passes over the rows.

    The gammas stand end to end. Least squares of psi_b on b is wrong wherever the mass u is not 1. Where it is right,
    ``least_squares`` may give its coefficients and their covariance.

    A basis with as many distinct rows as columns only recodes some groups, and so gets the groups' own inference.
    """
    fit = replace(estimates[0].fit, weighs_folds=False)
    basis_of = basis if callable(basis) else partial(rows_of, basis)
    contrasts = [estimate.contrast for estimate in estimates]
    terms = _Terms(fit.score, contrasts, basis_of, _patterns(basis_of(fit.rows())))
    size, bread, signals, strays = (sum(parts) / fit.target.n for parts in zip(*fit.visit(terms.sums), strict=True))
    scale = np.sqrt(np.where(size > 0, size, 1))
    scaled_inverse = _inverse(bread / np.outer(scale, scale), may_be_collinear=least_squares is not None)
    if not strays and fit.setup.weights is None:
        groups = GroupMeans.of(Result((estimates[0],)), terms.members)
        recoding = np.linalg.inv(terms.patterns)
        return groups.means.reps[0].contrast(np.vstack([np.kron(recoding, contrast) for contrast in contrasts]))
    if least_squares is None:
        inverse = scaled_inverse / np.outer(scale, scale)
        gammas = signals @ inverse
        inverse = np.kron(np.eye(len(estimates)), inverse)
        least_squares = np.ravel(gammas), inverse @ fit.moments(partial(terms.scores, gammas)).covariance @ inverse.T
    if fit.inference == "normal":
        return Inference.of(*least_squares)
    root = covariance_root(scaled_inverse) / scale
    cells, directions = _cells(fit, basis_of, root)
    by_cell = root.T @ directions.T / fit.target.n
    loadings = np.vstack([np.kron(by_cell, contrast @ arm_loadings(fit)) for contrast in np.array(contrasts)])
    return Inference.of(*least_squares, Components.of(fit, Outcomes.of(fit), cells), loadings)


def warn_of_blank_limits(coefficients: Inference) -> None:
    """Say why some coefficients have no confidence interval."""
    if np.isnan(coefficients.se).any():
        warn(
            f"The basis sets apart a group with fewer than {FEWEST_UNITS} outcomes or clusters in an arm, or with "
            "none at the horizon, so some effects have no confidence interval. Merge that group with another.",
            OverlapWarning,
        )


def rows_of(basis: Matrix, rows: Rows) -> Matrix:
    """Pick a block from a matrix of all N rows."""
    return basis[rows.position]


def _patterns(basis: Matrix) -> Matrix:
    """Return a basis's distinct rows other than 0, if they make an invertible matrix, and else no rows."""
    width = basis.shape[1]
    for rows in (spaced_rows(basis), basis):  # a few rows rule most bases out
        patterns = np.unique(rows[rows.any(axis=1)], axis=0)
        if len(patterns) > width or not np.isfinite(patterns).all():
            return basis[:0]
    return patterns if len(patterns) == width == np.linalg.matrix_rank(patterns) else basis[:0]


@dataclass(frozen=True)
class _Terms:
    score: Score
    contrasts: list[Contrast]
    basis_of: BasisOf
    patterns: Matrix

    def _read(self, rows: Rows) -> tuple[Matrix, Matrix, Vector]:
        basis = self.basis_of(rows)
        if not np.isfinite(basis).all():
            raise ValueError("The basis has missing or infinite values. Define it on every row, labeled or not.")
        pairs = [self.score.around(rows, contrast, 0.0) for contrast in self.contrasts]
        return basis, np.array([signal for signal, _ in pairs]), pairs[0][1]

    def _matches(self, basis: Matrix) -> Mask:
        return np.reshape([(basis == pattern).all(axis=1) for pattern in self.patterns], (-1, len(basis))).T

    def members(self, rows: Rows) -> Mask:
        return self._matches(self.basis_of(rows))

    def sums(self, block: Predicted, rows: Rows) -> tuple[Vector, Matrix, Matrix, int]:
        """Return the sums of |u| b^2, u b b' and psi_b b, and the number of rows that have none of the patterns."""
        basis, signals, mass = self._read(rows)
        strays = int(np.sum(basis.any(axis=1) & ~self._matches(basis).any(axis=1)))
        return np.abs(mass) @ basis**2, (basis.T * mass) @ basis, signals @ basis, strays + (not self.patterns.size)

    def scores(self, gammas: Matrix, rows: Rows) -> list[Vector]:
        basis, signals, mass = self._read(rows)
        return [column * residual for residual in signals - mass * (gammas @ basis.T) for column in basis.T]


def _inverse(bread: Matrix, *, may_be_collinear: bool) -> Matrix:
    """Invert the mean of u b b', for a basis with columns of size 1."""
    if np.linalg.matrix_rank(bread, tol=1e-12, hermitian=True) == len(bread):
        return np.linalg.inv(bread)
    if not may_be_collinear:
        raise ValueError("The basis is collinear in the target population, or a group is empty there. Drop a column.")
    return np.linalg.pinv(bread, rtol=1e-12, hermitian=True)


def _cells(fit: FitResult, basis_of: BasisOf, root: Matrix) -> tuple[Cells, Matrix]:
    """Cut the rows into cells whose standardized basis vectors point about the same way. Also return those directions.

    A cell then stands in for a group in the small-sample corrections, so that each prediction costs a few numbers
    and not a pass over the rows.
    """
    basis = np.vstack([basis_of(fit.rows(block)) for block in fit.pool.blocks])
    standardized = basis @ root.T
    lengths = np.linalg.norm(standardized, axis=1)
    directions = standardized / np.where(lengths > 0, lengths, np.inf)[:, None]
    cell = _cut(basis, directions)
    centres = np.array([directions[cell == number].mean(axis=0) for number in range(cell.max() + 1)])
    centres /= np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), _ROUNDING)
    of_seen, of_sample = np.split(cell, [len(fit.seen)])
    seen_lengths, sample_lengths = np.split(lengths, [len(fit.seen)])
    coefficients = min(len(root) / len(centres), 1.0)
    return Cells(len(centres), of_seen, of_sample, seen_lengths, sample_lengths, coefficients), centres


def _cut(basis: Matrix, directions: Matrix) -> Index:
    """Return each row's cell: its own pattern if there are few, and else the result of halving the rows repeatedly."""
    for rows in (spaced_rows(basis), basis):
        patterns, cell = np.unique(rows, axis=0, return_inverse=True)
        if len(patterns) > 2**_MOST_CUTS:
            break
    else:
        return cell.ravel()
    cell = np.zeros(len(basis), dtype=int)
    for _ in range(min(int(np.ceil(np.log2(basis.shape[1]))) + 2, _MOST_CUTS)):
        cell = np.unique(2 * cell + _upper_halves(directions, cell), return_inverse=True)[1]
    return cell


def _upper_halves(points: Matrix, cell: Index) -> Mask:
    """Tell which points lie above their cell's mean, on its principal axis. No recoding of a basis moves that."""
    is_upper = np.zeros(len(points), dtype=bool)
    for number in range(cell.max() + 1):
        own = points[cell == number] - points[cell == number].mean(axis=0)
        is_upper[cell == number] = own @ np.linalg.eigh(own.T @ own)[1][:, -1] > _ROUNDING
    return is_upper
