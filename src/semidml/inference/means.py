"""The inference on the arms' means, in the whole target or in each of some cells."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from semidml._typing import Index, Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.components import Cells, Components, Outcomes
from semidml.inference.risks import Risk
from semidml.inference.value import Inference
from semidml.scores.sampling import Moments


def arm_means(fit: FitResult, guess: Vector, moments: Moments, cells: Cells | None = None) -> Inference:
    """Solve the score in each cell, from the moments of an ``Estimate``'s columns there, cell after cell.

    Parameter j is guess_j + mean(column j) / mean(u). Parameter 0 is the first arm's mean, and each other is an arm's
    difference from that. Their covariance follows by the delta method, whose Jacobian is ``slopes``.
    """
    n_arms = fit.table.n_arms
    columns, mass = np.hsplit(moments.mean.reshape(-1, n_arms + 1), [n_arms])
    inverse_mass = 1 / np.where(mass != 0, mass, np.inf)
    ratios = columns * inverse_mass
    slopes = block_diag(*(np.column_stack([np.eye(n_arms), -own]) for own in ratios)) * inverse_mass.repeat(n_arms, 0)
    from_differences = np.eye(n_arms)
    from_differences[:, 0] = 1
    to_means = np.kron(np.eye(len(mass)), from_differences)
    means = Inference((guess + ratios).ravel(), slopes @ moments.covariance @ slopes.T, to_means, np.eye(len(to_means)))
    if fit.inference == "normal":
        return means
    outcomes = Outcomes.of(fit)
    if cells is None:
        cells = Cells.whole(fit)
        components = fit.seen.once(("components", fit.transforms), lambda: Components.of(fit, outcomes, cells))
    else:
        components = Components.of(fit, outcomes, cells)
    loadings = np.kron(np.diag(inverse_mass.ravel() / fit.target.n), arm_loadings(fit))
    means = replace(means, corrections=components, loadings=loadings)
    if (scale := fit.study.outcome.risk_scale) is None or not fit.score.has_signals:
        return means
    return with_risks(means, fit, outcomes.weights, cells.of_seen * n_arms + outcomes.arm, fit.table.seen.y, *scale)


def arm_loadings(fit: FitResult) -> Matrix:
    """Return how each arm's mean reads each arm's outcomes. A score with no means has 0, and then the effect."""
    return np.eye(fit.table.n_arms) if fit.score.has_signals else np.array([[0.0, 0.0], [-1.0, 1.0]])


def with_risks(
    means: Inference, fit: FitResult, weights: Vector, mean_of_row: Index, y: Vector, origin: float, span: float
) -> Inference:
    """Count the events behind each mean. The arrays run over the seen rows."""
    cluster = None if fit.table.clusters is None else fit.study.sampling.units(fit, [fit.seen]).of_row
    risks = []
    for place, (mean, se) in enumerate(zip(means.estimate, means.plain_se, strict=True)):
        own = (mean_of_row == place) & (weights != 0)
        risks.append(
            Risk.counted(mean, se, weights[own], y[own], None if cluster is None else cluster[own], origin, span)
        )
    return replace(means, risks=risks)
