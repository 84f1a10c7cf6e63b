"""Generalised linear models whose ridge penalties are learned from the data.

This is empirical Bayes: each group of coefficients has a normal prior, whose variance maximises the marginal
likelihood. The updates are those of MacKay (1992), "Bayesian interpolation".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semidml._typing import Index, Matrix, Vector
from semidml.exceptions import ConvergenceWarning, warn
from semidml.toolkit.columns import LEAST_SPREAD
from semidml.toolkit.sample import GAUSSIAN, Sample
from semidml.toolkit.solver import Problem, invert, solve
from semidml.toolkit.terms import Term

#: The groups of coefficients. The first is not shrunk.
FREE, TERMS, SLOPES, SLOPES_BY_ARM = range(4)

_WIDEST = 300  # covariates in a ridge, whose cost grows with their cube
_FIRST_VARIANCE = 0.25  # of the linear predictor: what each group is first taken to explain
_MOST_PRECISION = 1e8  # a group with no signal tends to an infinite one
_SETTLED = 0.03  # standard errors: a round that moves the fit by less is the last
_MOST_ROUNDS = 100  # about ten are usual
_LONGEST_STEP = 1.0  # of a level's effect, since a full Newton step can overshoot on the log scale


class RandomIntercepts:
    """An effect for each level of a category, or for each level in each arm, shrunk to 0 like any other group."""

    def __init__(self, codes: Index, n_codes: int, d: Index | None, n_arms: int) -> None:
        self.effects = np.zeros((n_codes, 1 if d is None else n_arms))
        self.cells = codes if d is None else codes * n_arms + d
        self.precision = 1 / _FIRST_VARIANCE
        self.n_parameters = 0.0

    def update(self, gradient: Vector, curvature: Vector) -> Vector:
        """Take a Newton step with all else held (backfitting), and return each row's change."""
        slope, information = (
            np.bincount(self.cells, each, self.effects.size).reshape(self.effects.shape)
            for each in (gradient, curvature)
        )
        slope[-1] = information[-1] = 0  # new levels share a code, and no effect
        step = -(slope + self.precision * self.effects) / (information + self.precision)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        self.effects += step
        self.n_parameters = np.sum(information / (information + self.precision))
        self.precision = _precision(self.n_parameters, self.effects.ravel(), 1 / _MOST_PRECISION)
        return step.ravel()[self.cells]


def _precision(n_parameters: float, coef: Vector, least: float) -> float:
    """Return MacKay's update: the effective number of parameters, over their sum of squares."""
    return float(np.clip(n_parameters / (coef @ coef + np.finfo(float).eps), least, _MOST_PRECISION))


def fit_glm(sample: Sample, phi: Matrix, groups: Index, levels: Sequence[RandomIntercepts] = ()) -> Vector:
    """Return the coefficients of phi, whose column 0 is the intercept, and fit any random intercepts in place."""
    family = sample.family
    sides = family.sides(sample.y, sample.weights)
    problem = Problem(family.loss, phi, *sides, np.zeros(len(groups)))
    fit = problem.constant()
    shrunk = [groups == group for group in np.unique(groups[groups != FREE])]
    precision = np.where(groups == FREE, family.guard, np.bincount(groups)[groups] / _FIRST_VARIANCE)
    precision[0] = 0
    dispersion = sample.dispersion(fit.eta, 1)
    hessian = None
    for _ in range(_MOST_ROUNDS):
        before = fit.eta
        if hessian is None or family != GAUSSIAN:
            hessian = problem.hessian(before)
        fit = solve(problem, l2=dispersion * precision, start=replace(fit, hessian=hessian), max_iter=1)
        for each in levels:
            derivatives = (of(fit.eta, *sides) / dispersion for of in (family.loss.gradient, family.loss.hessian))
            eta = fit.eta + each.update(*derivatives)
            fit = replace(fit, eta=eta, gradient=problem.gradient(eta))
        # How far the data, and not the prior, determine each coefficient.
        determined = 1 - precision * np.diag(invert(hessian / dispersion + np.diag(precision)))
        n_parameters = determined.sum() + sum(each.n_parameters for each in levels)
        moved = family.loss.hessian(before, *sides) @ (fit.eta - before) ** 2 / dispersion
        if moved < _SETTLED**2 * n_parameters:
            return fit.theta
        for own in shrunk:
            precision[own] = _precision(determined[own].sum(), fit.theta[own], family.guard)
        dispersion = sample.dispersion(fit.eta, n_parameters)
    warn(
        f"A regression within a default learner had not converged after {_MOST_ROUNDS} rounds. "
        "It counts only as far as it predicts held-out rows.",
        ConvergenceWarning,
    )
    return fit.theta


class Glm:
    """Each arm's intercept and some terms. ``ridge`` adds all covariates, and how their effects differ by arm."""

    def __init__(self, sample: Sample, terms: Sequence[Term] = (), *, ridge: bool, shrink_terms: bool = False) -> None:
        self.layout = sample.columns.layout
        self.terms = list(terms)
        n_arms = sample.n_arms
        arms = np.eye(n_arms)
        everyone = np.ones(n_arms)
        contrasts = (arms - 1 / n_arms)[1 if n_arms <= 2 else 0 :]  # two arms have a single one
        columns = most_related(sample, sample.y) if ridge else np.arange(0)
        # A column of the design is a feature, times a loading that depends on the row's arm.
        values = self._term_values(sample.z)
        in_arms = np.reshape([everyone if term.arm is None else arms[term.arm] for term in terms], (-1, n_arms))
        spread = np.maximum((values * in_arms.T[sample.d]).std(axis=0), LEAST_SPREAD)
        blocks = [
            (FREE, np.ones((len(values), n_arms)), np.vstack([everyone, arms[1:]])),
            (TERMS if shrink_terms else FREE, values, in_arms / spread[:, None]),
            (SLOPES, sample.z[:, columns], everyone[None]),
            *((SLOPES_BY_ARM, sample.z[:, columns], contrast[None]) for contrast in contrasts),
        ]
        phi = np.hstack([features * loadings.T[sample.d] for _, features, loadings in blocks])
        widths = [features.shape[1] for _, features, _ in blocks]
        categories = zip(self.layout.codes(sample.z), self.layout.n_codes, strict=True) if ridge else []
        splits = [None, sample.d] if n_arms > 1 else [None]
        levels = [[RandomIntercepts(*category, d, n_arms) for d in splits] for category in categories]
        groups = np.repeat([group for group, *_ in blocks], widths)
        coef = fit_glm(sample, phi, groups, [each for pair in levels for each in pair])
        intercepts, self.term_coef, *slopes = (
            own[:, None] * loadings
            for own, (*_, loadings) in zip(np.split(coef, np.cumsum(widths)[:-1]), blocks, strict=True)
        )
        self.intercepts = intercepts.sum(axis=0)
        self.slopes = np.zeros((sample.z.shape[1], n_arms))
        self.slopes[columns] = sum(slopes)
        self.effects = [sum((each.effects for each in pair), np.zeros(n_arms)) for pair in levels]

    def _term_values(self, z: Matrix) -> Matrix:
        return np.reshape([term(z) for term in self.terms], (len(self.terms), len(z))).T

    def of_levels(self, z: Matrix) -> Matrix:
        """Return the random intercepts' part of the linear predictor."""
        parts = (effects[codes] for effects, codes in zip(self.effects, self.layout.codes(z), strict=False))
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
    return np.sort(np.argsort(-np.abs(deviation @ sample.z[:, :n_clean]))[:_WIDEST])
