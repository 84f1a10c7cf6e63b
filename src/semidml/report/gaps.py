"""Which covariates set some rows apart from others, in location or in spread."""

from collections.abc import Hashable

import numpy as np
from scipy.stats import norm

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.report.overlap import Arm
from semidml.riesz.base import Standardiser

_RIVAL = 0.7  # of the widest gap


def standard_scores(x: Matrix) -> Matrix:
    """Return each covariate's standard score, bounded so that a long tail cannot mislead."""
    return np.clip(Standardiser(x)(x)[:, : x.shape[1]], -3, 3)


def _scores(x: Matrix) -> Matrix:
    """Return the standard scores and then their sizes."""
    z = standard_scores(x)
    scores = np.hstack([z, np.abs(z)])
    return (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-12)


def _names(fit: FitResult, columns: Vector) -> tuple[Hashable, ...]:
    origins = fit.table.encoder.origins
    return tuple(dict.fromkeys(origins[j % len(origins)] for j in columns))


def _widest(fit: FitResult, gaps: Vector) -> tuple[Hashable, ...]:
    order = np.argsort(-gaps)
    return _names(fit, order[gaps[order] > max(0, _RIVAL * gaps.max())])


def shifted_covariates(fit: FitResult) -> tuple[Hashable, ...]:
    """Name the covariates in which the labeled and the unlabeled rows clearly differ."""
    if not fit.table.l:
        return ()
    m = fit.table.m
    scores = _scores(fit.pool.x)
    survey = fit.sample.survey
    contrast = np.append(fit.seen.survey / fit.seen.survey.sum(), -survey / survey.sum())
    gaps = np.abs(contrast @ scores)
    error = np.full(len(gaps), np.linalg.norm(contrast))
    if (codes := fit.pool.groups) is not None:
        centred = np.vstack([part - part.mean(axis=0) for part in (scores[:m], scores[m:])])
        error = np.maximum(error, [np.linalg.norm(np.bincount(codes, contrast * column)) for column in centred.T])
    return _names(fit, np.flatnonzero((gaps > norm.isf(0.0005 / len(gaps)) * error) & (gaps > 0.1)))


def blamed_covariates(fit: FitResult, arms: list[Arm]) -> tuple[Hashable, ...]:
    """Name the covariates in which an arm clearly differs from the target most."""
    scores = _scores(fit.pool.x)
    target = arms[0].debiased_mass @ scores / arms[0].debiased_mass.sum()
    gaps = [np.abs(scores[: fit.table.m][arm.own].mean(axis=0) - target) - 3 / np.sqrt(arm.own.sum()) for arm in arms]
    return _widest(fit, np.max(gaps, axis=0))


def separating_covariates(fit: FitResult) -> tuple[Hashable, ...]:
    """Name the covariates in which the arms differ most."""
    scores = _scores(fit.seen.x)
    means = [scores[fit.seen.d == arm].mean(axis=0) for arm in np.unique(fit.seen.d)]
    return _widest(fit, np.ptp(means, axis=0))[:3]
