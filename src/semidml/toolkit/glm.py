"""Generalised linear models whose ridge penalties are learned from the data.

This is empirical Bayes: each group of coefficients has a normal prior, whose variance maximises the marginal
likelihood. The updates are those of MacKay (1992), "Bayesian interpolation".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from semidml._typing import Index, Matrix, Vector
from semidml.data.layout import NO_CODES
from semidml.exceptions import ConvergenceWarning
from semidml.findings import warn
from semidml.toolkit.columns import LEAST_SPREAD
from semidml.toolkit.sample import GAUSSIAN, Sample
from semidml.toolkit.solver import Problem, Solution, invert, solve
from semidml.toolkit.terms import Term

#: The groups of coefficients. The first is not shrunk. From the last on, each category of many levels has two.
FREE, TERMS, SLOPES, SLOPES_BY_ARM, LEVELS = range(5)

_WIDEST = 300  # covariates in a ridge, whose cost grows with their cube
_FIRST_VARIANCE = 0.25  # of the linear predictor: what each group is first taken to explain
_MOST_PRECISION = 1e8  # a group with no signal tends to an infinite one
_SETTLED = 0.03  # standard errors: a round that moves the fit by less is the last
_MOST_ROUNDS = 100  # about ten are usual
_LONGEST_STEP = 3.0  # of the linear predictor, since a full Newton step can overshoot on the log scale
_STEP_TOLERANCE = 1e-3  # of a step's gradient; the next round starts from what is left


def fit_glm(sample: Sample, phi: Matrix, groups: Index, levels: Matrix | None = None) -> Vector:
    """Return the coefficients of phi, whose column 0 is the intercept, and then of any sparse indicators ``levels``."""
    family = sample.family
    width = phi.shape[1]
    problem = Problem(family.loss, phi, *family.sides(sample.y, sample.weights), np.zeros(width))
    fit = problem.constant()
    fit.theta = np.append(fit.theta, np.zeros(len(groups) - width))
    shrunk = [groups == group for group in np.unique(groups[groups != FREE])]
    sharing = np.where(groups < LEVELS, np.bincount(groups)[groups], 1)  # a row has one level, and every covariate
    precision = np.where(groups == FREE, family.guard, sharing / _FIRST_VARIANCE)
    precision[0] = 0
    dispersion = sample.dispersion(fit.eta, 1)
    hessian = None
    for _ in range(_MOST_ROUNDS):
        before = fit.eta
        penalty = dispersion * precision
        curvature = family.loss.hessian(before, problem.source, problem.target)
        if hessian is None or family != GAUSSIAN:
            hessian = problem.hessian(before)
        inverse = invert(hessian + np.diag(penalty[:width]))
        variances = np.diag(inverse)
        if levels is None:
            fit = solve(problem, l2=penalty, start=replace(fit, hessian=hessian), max_iter=1)
        else:  # each level is taken as if the others were known, which spares a large inverse
            variances = np.append(variances, 1 / (curvature @ levels**2 + penalty[width:]))
            fit = _step_with_levels(problem, levels, fit, penalty, inverse, variances[width:])
        determined = 1 - penalty * variances  # how far the data, and not the prior, fix each coefficient
        if curvature @ (fit.eta - before) ** 2 / dispersion < _SETTLED**2 * determined.sum():
            return fit.theta
        for own in shrunk:
            squares = fit.theta[own] @ fit.theta[own] + np.finfo(float).eps
            precision[own] = np.clip(determined[own].sum() / squares, family.guard, _MOST_PRECISION)
        dispersion = sample.dispersion(fit.eta, determined.sum())
    warn(
        f"A regression within a default learner had not converged after {_MOST_ROUNDS} rounds. "
        "It counts only as far as it predicts held-out rows.",
        ConvergenceWarning,
    )
    return fit.theta


def _step_with_levels(
    problem: Problem, levels: Matrix, fit: Solution, penalty: Vector, inverse: Matrix, variances: Vector
) -> Solution:
    """Take a Newton step in all coefficients at once, by conjugate gradients, with no Hessian of the levels.

    Updating the levels in turn would stall where they confound. The two blocks' own inverses precondition the step.
    """
    width = len(inverse)
    curvature = problem.loss.hessian(fit.eta, problem.source, problem.target)
    by_level = levels.T

    def on_rows(coef: Vector) -> Vector:
        return problem.phi @ coef[:width] + levels @ coef[width:]

    def on_columns(values: Vector) -> Vector:
        return np.append(values @ problem.phi, by_level @ values)

    shape = (len(penalty),) * 2
    hessian = LinearOperator(shape, lambda coef: on_columns(curvature * on_rows(coef)) + penalty * coef, dtype=float)
    rough = LinearOperator(shape, lambda v: np.append(inverse @ v[:width], variances * v[width:]), dtype=float)
    gradient = on_columns(problem.loss.gradient(fit.eta, problem.source, problem.target)) + penalty * fit.theta
    step = cg(hessian, -gradient, rtol=_STEP_TOLERANCE, M=rough)[0]
    change = on_rows(step)
    size = 1.0 if problem.loss is GAUSSIAN.loss else _LONGEST_STEP / max(np.abs(change).max(), _LONGEST_STEP)
    return replace(fit, theta=fit.theta + size * step, eta=fit.eta + size * change)


class Glm:
    """Each arm's intercept and some terms. ``ridge`` adds all covariates, and how their effects differ by arm.

    A category of many levels is among those, with penalties of its own: its effects are random intercepts.
    """

    def __init__(self, sample: Sample, terms: Sequence[Term] = (), *, ridge: bool, shrink_terms: bool = False) -> None:
        self.layout = sample.columns.layout if ridge else NO_CODES
        self.terms = list(terms)
        n_arms = sample.n_arms
        arms = np.eye(n_arms)
        everyone = np.ones((1, n_arms))
        contrasts = (arms - 1 / n_arms)[1 if n_arms <= 2 else 0 :, None]  # two arms have a single one
        columns = most_related(sample, sample.y) if ridge else np.arange(0)
        values = self._term_values(sample.z)
        in_arms = np.reshape([everyone[0] if term.arm is None else arms[term.arm] for term in terms], (-1, n_arms))
        spread = np.maximum((values * in_arms.T[sample.d]).std(axis=0), LEAST_SPREAD)
        # A block of the design is its group, some features, and their loadings, which depend on the row's arm.
        blocks = [
            (FREE, np.ones((len(values), n_arms)), np.vstack([everyone, arms[1:]])),
            (TERMS if shrink_terms else FREE, values, in_arms / spread[:, None]),
            (SLOPES, sample.z[:, columns], everyone),
            *((SLOPES_BY_ARM, sample.z[:, columns], contrast) for contrast in contrasts),
        ]
        n_dense = len(blocks)
        for number, indicators in enumerate(self.layout.indicators(sample.z)):
            blocks.append((LEVELS + 2 * number, indicators, everyone))
            blocks += [(LEVELS + 2 * number + 1, indicators, contrast) for contrast in contrasts]
        design = [features * loadings.T[sample.d] for _, features, loadings in blocks]
        levels = sparse.hstack(design[n_dense:], format="csr") if self.layout.blocks else None
        widths = [block.shape[1] for block in design]
        coef = fit_glm(sample, np.hstack(design[:n_dense]), np.repeat([block[0] for block in blocks], widths), levels)
        by_block = zip(np.split(coef, np.cumsum(widths)[:-1]), blocks, strict=True)
        intercepts, self.term_coef, *others = (own[:, None] * loadings for own, (*_, loadings) in by_block)
        self.intercepts = intercepts.sum(axis=0)
        # The covariates, and then each category, have a block for all arms and one for each contrast.
        size = 1 + len(contrasts)
        slopes, *self.effects = (np.sum(others[start : start + size], axis=0) for start in range(0, len(others), size))
        self.slopes = np.zeros((sample.z.shape[1], n_arms))
        self.slopes[columns] = slopes

    def _term_values(self, z: Matrix) -> Matrix:
        return np.reshape([term(z) for term in self.terms], (len(self.terms), len(z))).T

    def of_levels(self, z: Matrix) -> Matrix:
        """Return the random intercepts' part of the linear predictor."""
        parts = (effects[codes] for effects, codes in zip(self.effects, self.layout.codes(z), strict=True))
        return sum(parts, np.zeros((len(z), len(self.intercepts))))

    def __call__(self, z: Matrix) -> Matrix:
        """Return the linear predictor, with a column per arm."""
        return self.of_levels(z) + self.intercepts + z @ self.slopes + self._term_values(z) @ self.term_coef


def most_related(sample: Sample, y: Vector) -> Index:
    """Return the clean columns or, of too many, those most correlated with y (sure screening; Fan and Lv, 2008)."""
    n_clean = sample.columns.n_clean
    if n_clean <= _WIDEST:
        return np.arange(n_clean)
    deviation = sample.weights * (y - np.average(y, weights=sample.weights))
    return np.sort(np.argsort(-np.abs(deviation @ sample.z[:, :n_clean]), kind="stable")[:_WIDEST])
