"""Which covariates set some rows apart from others, in location or in spread."""

from collections.abc import Hashable

import numpy as np
from scipy.stats import norm

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.data.encoding import MOST_INDICATORS, Encoder
from semidml.diagnostics.overlap import Arm
from semidml.toolkit.columns import CONSTANT, Imputer
from semidml.toolkit.sample import effective_size

_RIVAL = 0.7  # of the largest difference


def checked_columns(fit: FitResult) -> tuple[Matrix, list[Hashable]]:
    """Return the pool's covariates and each column's origin."""
    return spelled_out(fit.table.encoder, fit.pool.compact)


def spelled_out(encoder: Encoder, x: Matrix) -> tuple[Matrix, list[Hashable]]:
    """Return a compact matrix as numbers, and each column's origin. Of many levels, only the commonest are kept."""
    parts = [encoder.layout.numbers(x)]
    origins = list(encoder.number_origins)
    for name, codes in zip(encoder.coded, encoder.layout.codes(x), strict=True):
        parts.append(codes[:, None] == np.argsort(-np.bincount(codes), kind="stable")[:MOST_INDICATORS])
        origins += [name] * MOST_INDICATORS
    return np.hstack(parts) if encoder.coded else x, origins


def weighted_means(x: Matrix, weights: Vector) -> Vector:
    """Return each column's mean over the rows that have a value, and NaN if those have no weight."""
    known = weights @ ~np.isnan(x)
    return weights @ np.nan_to_num(x) / np.where(known != 0, known, np.nan)


def standardised(x: Matrix) -> Matrix:
    """Return each covariate's standard score, with 0 for a missing value or a constant."""
    impute = Imputer(x)
    centred = impute(x)[:, : x.shape[1]] - impute.mean
    spread = np.sqrt((centred**2).sum(axis=0) / np.maximum(np.count_nonzero(~np.isnan(x), axis=0), 1))
    return centred / np.where(spread > CONSTANT * np.abs(impute.mean), spread, np.inf)


def standard_scores(x: Matrix) -> Matrix:
    """Return them bounded, so that a long tail cannot mislead."""
    return np.clip(standardised(x), -3, 3)


def _scores(x: Matrix) -> Matrix:
    """Return the standard scores and then their sizes."""
    z = standard_scores(x)
    scores = np.hstack([z, np.abs(z)])
    return (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-12)


def _names(origins: list[Hashable], columns: Vector) -> tuple[Hashable, ...]:
    return tuple(dict.fromkeys(origins[j % len(origins)] for j in columns))


def _widest(origins: list[Hashable], differences: Vector) -> tuple[Hashable, ...]:
    order = np.argsort(-differences, kind="stable")
    return _names(origins, order[differences[order] > max(0, _RIVAL * differences.max())])


def shifted_covariates(fit: FitResult) -> tuple[Hashable, ...]:
    """Name the covariates in which the labeled and the unlabeled rows clearly differ."""
    if not fit.table.l:
        return ()
    m = fit.table.m
    x, origins = checked_columns(fit)
    scores = _scores(x)
    survey = fit.sample.survey
    contrast = np.append(fit.seen.survey / fit.seen.survey.sum(), -survey / survey.sum())
    differences = np.abs(contrast @ scores)
    error = np.full(len(differences), np.linalg.norm(contrast))
    if (codes := fit.pool.groups) is not None:
        centred = np.vstack([part - part.mean(axis=0) for part in (scores[:m], scores[m:])])
        error = np.maximum(error, [np.linalg.norm(np.bincount(codes, contrast * column)) for column in centred.T])
    return _names(
        origins, np.flatnonzero((differences > norm.isf(0.0005 / len(differences)) * error) & (differences > 0.1))
    )


def blamed_covariates(fit: FitResult, arms: list[Arm]) -> tuple[Hashable, ...]:
    """Name the covariates in which an arm clearly differs from the target most."""
    x, origins = checked_columns(fit)
    scores = _scores(x)
    target = arms[0].debiased_mass @ scores / arms[0].debiased_mass.sum()
    differences = []
    for arm in arms:
        survey = fit.seen.survey[arm.own]
        means = survey @ scores[: fit.table.m][arm.own] / survey.sum()
        differences.append(np.abs(means - target) - 3 / np.sqrt(effective_size(survey)))
    return _widest(origins, np.max(differences, axis=0))


def covariates_along(fit: FitResult, values: Vector) -> tuple[Hashable, ...]:
    """Name the covariates that some values on the pool follow most."""
    x, origins = checked_columns(fit)
    return _widest(origins, np.abs((values - values.mean()) @ _scores(x)))[:3]


def separating_covariates(fit: FitResult) -> tuple[Hashable, ...]:
    """Name the covariates in which the arms differ most."""
    x, origins = checked_columns(fit)
    scores = _scores(x[: fit.table.m])
    means = [scores[fit.seen.d == arm].mean(axis=0) for arm in np.unique(fit.seen.d)]
    return _widest(origins, np.ptp(means, axis=0))[:3]
