"""The stack's smooth members: log ratios that are quadratic forms in ``z = (1, covariates)``."""

import numpy as np
from scipy.special import expit

from semidml._typing import Matrix, Vector
from semidml.riesz.losses import LOGISTIC
from semidml.riesz.solver import Problem, solve

Term = tuple[int, int]  # the product of two columns of z

_MAX_STEPS = 10
_TERMS_PER_STEP = 5


def evaluate(form: Matrix, z: Matrix) -> Vector:
    """Return ``z' form z`` for each row. ``form`` is upper triangular, and most of its rows are zero."""
    used = np.flatnonzero(form.any(axis=1))
    return np.einsum("ij,ij->i", z[:, used], z @ form[used].T)


def likelihood_scale(source: Vector, target: Vector) -> float:
    """Return the factor that turns the logistic loss of weights that sum to 1 into a log likelihood."""
    return float(2 / (source @ source + target @ target))


class QuadraticMembers:
    """Fits the members by logistic loss on one training split."""

    def __init__(self, z: Matrix, source: Vector, target: Vector) -> None:
        self.z = np.asfortranarray(z)
        self.source = source
        self.target = target
        self.units = source @ source, target @ target
        self.size = likelihood_scale(source, target)
        self.n_columns = z.shape[1]
        self.squares = self.z**2
        varied = (z != z.min(axis=0)) & (z != z.max(axis=0))
        self.has_square = varied.any(axis=0)  # a two-valued column's square adds nothing

    def _fit(self, terms: list[Term], prior_variance: float | Vector) -> tuple[Matrix, Vector]:
        left, right = np.array(terms).T
        phi = self.z[:, left] * self.z[:, right]
        problem = Problem(LOGISTIC, phi, self.source, self.target, np.zeros(len(terms)))
        fit = solve(problem, l2=1 / (self.size * prior_variance), tol=0.01 / np.sqrt(self.size), max_iter=30)
        form = np.zeros((self.n_columns,) * 2)
        form[left, right] = fit.theta
        return form, fit.eta

    def dense(self, *, squares: bool) -> Matrix:
        """Ridge on every covariate, for shifts that are spread thinly over many of them."""
        terms = [(0, j) for j in range(self.n_columns)]
        if squares:
            terms += [(int(j), int(j)) for j in np.flatnonzero(self.has_square)]
        return self._fit(terms, np.array([0.1 if i else 1.0 for i, _ in terms]) / self.n_columns)[0]

    def sparse(self) -> tuple[Matrix, Matrix]:
        """Add terms by score tests: first covariates alone, then squares and products too."""
        terms = [(0, 0)]
        eta = np.zeros(len(self.z))
        form = np.zeros((self.n_columns,) * 2)
        forms = []
        for products in (False, True):
            for _ in range(_MAX_STEPS):
                evidence = self._evidence(eta, products)
                for term in terms:
                    evidence[term] = 0
                best = np.argsort(evidence, axis=None)[::-1][:_TERMS_PER_STEP]
                best = best[evidence.flat[best] > max(1, 0.8 * evidence.max())]
                if not len(best):
                    break
                for i, j in zip(*np.unravel_index(best, evidence.shape), strict=True):
                    terms += [(0, int(i)), (0, int(j)), (int(i), int(j))]
                terms = list(dict.fromkeys(terms))
                form, eta = self._fit(terms, 1.0)
            forms.append(form)
        return forms[0], forms[1]

    def _evidence(self, eta: Vector, products: bool) -> Matrix:
        """Return each term's z statistic over the size that chance alone gives among its kind."""
        rows = self.n_columns if products else 1
        z = self.z
        squares = self.squares
        share = expit(eta)
        curvature = LOGISTIC.hessian(eta, self.source, self.target)
        noise = curvature * (share * self.units[0] + (1 - share) * self.units[1])

        def total(weights: Vector, columns: Matrix) -> Matrix:
            return (columns[:, :rows].T * weights) @ columns

        mean = total(noise, z) / noise.sum()
        variance = np.maximum(total(noise, squares) - mean**2 * noise.sum(), 0) + 1e-4 * noise.sum()
        gradient = LOGISTIC.gradient(eta, self.source, self.target)
        statistic = np.abs(total(gradient, z) - mean * gradient.sum()) / np.sqrt(variance)
        single, pairs = (max(2.5, np.sqrt(2 * np.log(n))) for n in (2 * self.n_columns, self.n_columns**2))
        evidence = np.zeros((self.n_columns,) * 2)
        evidence[:rows] = np.triu(statistic) / pairs
        evidence[0] *= pairs / single
        evidence[np.diag_indices(self.n_columns)] *= self.has_square * pairs / single
        return evidence
