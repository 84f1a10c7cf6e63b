"""The weights q that make the study's rows match a target's margins: log-linear in the features, by the KL loss.

They read no outcome and no treatment, and have few parameters, so they are not cross-fitted.

References
----------
Hainmueller (2012), Entropy balancing for causal effects.
"""

from collections.abc import Hashable

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import logsumexp, ndtr, softmax

from semidml._typing import Mask, Matrix, Vector
from semidml.data.margins import Margin, Published
from semidml.data.table import Table
from semidml.exceptions import BalanceError
from semidml.scores.matching import Matching
from semidml.toolkit.losses import KL
from semidml.toolkit.sample import effective_size
from semidml.toolkit.solver import Problem, solve

_TOLERANCE = 1e-12  # in standard deviations, as near as rounding lets the solver get
_MATCHED = 1e-7  # what may be left of it where features are nearly collinear
_COLLINEAR = 1e-10  # a direction with this little variance, of features with variance 1, is rounding
_ROUNDED = 0.03  # standard deviations by which margins that imply each other may disagree, as rounded ones do
_BOUND_KEPT = 5e-7  # what the solver may leave of a bound, which is under its own distance from a half
_FAR = 1e3  # a multiplier that has run away
_SHARE_VARIANCE = 0.25  # of being on one side of a median
_SELDOM = 1e-3  # a bound that binds less often adds no error
_FEWEST_ROWS = 2  # of the effective sample size; weights that run away end on a single row


def match(table: Table, published: Published) -> Matching:
    """Return the weights under which the seen rows have some published margins."""
    survey = table.seen.survey / table.seen.survey.mean()
    # With one arm, leaving a prognostic factor out is no remedy.
    remedy = "Check them." if table.n_arms == 1 else "Check them, or match fewer."
    if (solution := _solution(published.margins, survey)) is None:
        names = _at_fault(published.margins, survey)
        raise BalanceError(
            f"No weighting of the study's rows reaches the margins of {names}{' together' if len(names) > 1 else ''}: "
            f"the target lies outside the study's support. {remedy}"
        )
    margins, weights = solution
    mass = survey * weights
    for arm, name in enumerate(table.arm_names):
        if not mass[table.seen.in_arm(arm)].any():
            names = list(dict.fromkeys(margin.covariate for margin in margins if margin.excluded.any()))
            raise BalanceError(f"The margins of {names} rule out every outcome of the {name} arm. {remedy}")
    centred, axes = _whitened(_features(margins, len(mass)), mass)
    matched = centred @ axes
    n_people = np.inf if published.n is None else published.n
    slack = [margin for margin in published.margins if margin not in margins]
    further, sampling_errors, doubts = _near_bounds(slack, matched, mass, n_people)
    own_doubts = np.array([margin.doubt for margin in margins])[:, None] * axes
    errors = block_diag(np.eye(axes.shape[1]) / np.sqrt(n_people), sampling_errors), block_diag(own_doubts, doubts)
    features = np.column_stack([matched, further])
    sampling_error, from_ties = (rows[rows.any(axis=1)] for rows in errors)
    return Matching(table.scatter(weights, 0.0, np.nan), mass, features, axes.shape[1], sampling_error, from_ties)


def _near_bounds(bounds: list[Margin], matched: Matrix, mass: Vector, n_people: float) -> tuple[Matrix, Matrix, Matrix]:
    """Return further axes for the bounds that do not bind, and on those their sampling error and that from ties.

    Such a bound may still bind in the population. Its variances count by twice the probability of that, so in full if
    it only just holds, and not at all if it is far from binding.
    """
    features = _features(bounds, len(mass))
    slack = -np.average(features, axis=0, weights=mass)
    binds = 2 * ndtr(-slack / np.sqrt(_SHARE_VARIANCE * (1 / n_people + 1 / effective_size(mass))))
    left = features + slack - matched @ ((matched.T * mass) @ features / mass.sum())
    variances = np.average(left**2, axis=0, weights=mass)
    counts = (binds > _SELDOM) & (variances > _COLLINEAR)
    left, axes = _whitened(left[:, counts], mass)
    scaled = np.sqrt(binds[counts, None]) * axes
    doubts = np.array([bound.doubt for bound in bounds])[counts, None]
    return left @ axes, np.sqrt(variances[counts, None] / n_people) * scaled, doubts * scaled


def _solution(margins: list[Margin], survey: Vector) -> tuple[list[Margin], Vector] | None:
    """Return the margins that hold as equations, and q. Return None if no weights reach them all."""
    binding = _binding(margins, survey)
    equations = [margin for margin in margins if not margin.is_bound or margin in binding]
    if (weights := _weights(equations, survey)) is None:
        return None
    is_broken = any(
        np.average(margin.feature, weights=survey * weights) > _BOUND_KEPT for margin in margins if margin.is_bound
    )
    return None if is_broken else (equations, weights)


def _binding(margins: list[Margin], survey: Vector) -> list[Margin]:
    """Return the bounds that hold with equality in the weights of greatest entropy.

    Those are the ones with a multiplier below 0 in the dual problem: minimize log sum of exp(b'c), with no bound's b
    above 0. That problem is convex, so the order of the margins plays no part.
    """
    bounds = [margin for margin in margins if margin.is_bound]
    own = _allowed(margins, survey)
    if not bounds or not own.any():
        return []
    source = survey[own] / survey[own].sum()
    exact = _features([margin for margin in margins if not margin.is_bound], len(survey))[own]
    features = np.column_stack([_features(bounds, len(survey))[own], exact @ _whitened(exact, source)[1]])

    def dual(multipliers: Vector) -> tuple[float, Vector]:
        logs = np.log(source) + features @ multipliers
        return logsumexp(logs), softmax(logs) @ features

    limits = [(-_FAR, 0.0 if place < len(bounds) else _FAR) for place in range(features.shape[1])]
    found = minimize(dual, np.zeros(len(limits)), jac=True, bounds=limits, method="L-BFGS-B", tol=_TOLERANCE**2)
    return [bound for bound, multiplier in zip(bounds, found.x, strict=False) if multiplier < -_MATCHED]


def _allowed(margins: list[Margin], survey: Vector) -> Mask:
    """Tell which rows may have a weight."""
    return (survey > 0) & ~np.any([margin.excluded for margin in margins], axis=0)


def _features(margins: list[Margin], n_rows: int) -> Matrix:
    return np.reshape([margin.feature for margin in margins], (len(margins), n_rows)).T


def _whitened(features: Matrix, mass: Vector) -> tuple[Matrix, Matrix]:
    """Return the centred features, and the axes that make them uncorrelated with variance 1."""
    centred = features - np.average(features, axis=0, weights=mass)
    covariance = (centred.T * mass) @ centred / mass.sum()
    spread = np.where(np.ptp(features[mass > 0], axis=0) > 0, np.sqrt(np.diag(covariance)), np.inf)
    variances, directions = np.linalg.eigh(covariance / np.outer(spread, spread))
    kept = variances > _COLLINEAR
    return centred, directions[:, kept] / np.sqrt(variances[kept]) / spread[:, None]


def _weights(margins: list[Margin], survey: Vector) -> Vector | None:
    """Return q, with a survey-weighted mean of 1, or None if there is none."""
    own = _allowed(margins, survey)
    if not own.any():
        return None
    features = _features(margins, len(survey))[own]
    source = survey[own] / survey[own].sum()
    phi = np.column_stack([np.ones(len(source)), features @ _whitened(features, source)[1]])
    problem = Problem(KL, phi, source, np.zeros(len(source)), np.eye(phi.shape[1])[0])
    with np.errstate(over="ignore", invalid="ignore"):  # the steps run away if there is no solution
        solution = solve(problem, tol=_TOLERANCE)
        mass = source * KL.weight(solution.eta)
    is_solved = np.abs(solution.gradient).max() < _MATCHED and effective_size(mass) >= _FEWEST_ROWS
    if not is_solved or (np.abs(mass @ features) > _ROUNDED * features.std(axis=0) + _TOLERANCE).any():
        return None
    weights = np.zeros(len(survey))
    weights[own] = len(survey) * mass / mass.sum() / survey[own]
    return weights


def _at_fault(margins: list[Margin], survey: Vector) -> list[Hashable]:
    """Drop each covariate in turn if the rest are still out of reach."""
    for name in dict.fromkeys(margin.covariate for margin in margins):
        rest = [margin for margin in margins if margin.covariate != name]
        if rest and _solution(rest, survey) is None:
            margins = rest
    return list(dict.fromkeys(margin.covariate for margin in margins))
