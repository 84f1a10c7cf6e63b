"""The weights q that make the study's rows match a target's margins: log-linear in the features, by the KL loss.

They read no outcome and no treatment, and have few parameters, so they are not cross-fitted.

References
----------
Hainmueller (2012), Entropy balancing for causal effects.
"""

from collections.abc import Hashable

import numpy as np

from semidml._typing import Matrix, Vector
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
_FEWEST_ROWS = 2  # of the effective sample size; weights that run away end on a single row


def match(table: Table, published: Published) -> Matching:
    """Return the weights under which the seen rows have some published margins."""
    survey = table.seen.survey / table.seen.survey.mean()
    margins = [margin for margin in published.margins if not margin.is_bound]
    while True:  # a bound joins once the weights break it
        if (weights := _weights(margins, survey)) is None:
            names = _at_fault(margins, survey)
            together = " together" if len(names) > 1 else ""
            raise BalanceError(
                f"No weighting of the study's rows reaches the margins of {names}{together}: "
                "the target lies outside the study's support. Check them, or match fewer."
            )
        mass = survey * weights
        bounds = (margin for margin in published.margins if margin.is_bound and margin not in margins)
        if not (broken := [bound for bound in bounds if mass @ bound.feature > 0]):
            break
        margins.append(broken[0])
    for arm, name in enumerate(table.arm_names):
        if not mass[table.seen.in_arm(arm)].any():
            names = list(dict.fromkeys(margin.covariate for margin in margins if margin.excluded.any()))
            raise BalanceError(f"The margins of {names} rule out every outcome of the {name} arm. Match fewer.")
    centred, axes = _whitened(_features(margins, len(mass)), mass)
    errors = [margin.doubt * axis for margin, axis in zip(margins, axes, strict=True) if margin.doubt]
    if published.n is not None:
        errors += list(np.eye(axes.shape[1]) / np.sqrt(published.n))
    return Matching(
        table.scatter(weights, 0.0, np.nan), mass, centred @ axes, np.reshape(errors, (len(errors), axes.shape[1]))
    )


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
    own = (survey > 0) & ~np.any([margin.excluded for margin in margins], axis=0)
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
        if rest and _weights(rest, survey) is None:
            margins = rest
    return list(dict.fromkeys(margin.covariate for margin in margins))
