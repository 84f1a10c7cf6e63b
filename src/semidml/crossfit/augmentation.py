"""The augmentation of a fit on complete rows, as imputed copies of the rows with weights that add up to 0.

A phase selects rows with the probability kappa(Z), where Z is what all of its rows have. With R = 1 on those selected,
and chi a complete row's pseudo-outcome, the two-phase pseudo-outcome (Robins, Rotnitzky and Zhao, 1994) is

    (R / kappa) chi + (1 - R / kappa) phi(Z),    where phi(Z) = E[chi | Z].

The fit on the weighted complete rows gives the first term. For the second, chi is evaluated on each imputation of a
row. The imputation then joins every mean as a further row, whose weight is 1 - R / kappa times its probability. So
subgroups, curves and projections are augmented too. Since those weights have mean 0 given Z, a poor phi causes no bias.
It causes no loss either, because chi is regressed on phi and the fitted value takes phi's place (Breslow et al., 2009).

For a covariate U that the target lacks, the unlabeled rows hold a draw of U given the shared covariates V. The error of
those draws is corrected by (w - t) (mu(V, U) - E[mu(V, U) | V]) on the seen rows, which is a set of copies too.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix, Vector
from semidml.crossfit.imputations import ImputedValues
from semidml.crossfit.result import Augmentation, FitResult
from semidml.crossfit.subsampling import Subsampling, WeightedPhase
from semidml.data.encoding import Covariates
from semidml.data.table import Block
from semidml.nuisances.predicted import Copies, Predicted
from semidml.scores import Rows
from semidml.scores.leverage import capped

_COLLINEAR = 1e-8  # of the largest singular value


def with_copies(fit: FitResult, subsampling: Subsampling) -> FitResult:
    """Return the fit with the copies of each phase, and with those for any covariates that the target lacks."""
    corrections = tuple(_corrections(fit, subsampling.of_absent)) if subsampling.of_absent else ()
    augmentations = tuple(Augmentation(phase, tuple(_phase_copies(fit, phase))) for phase in subsampling.phases)
    return replace(fit, augmentations=augmentations, corrections=corrections)


def imputed_rows(fit: FitResult) -> Iterator[Rows]:
    """Yield each imputation of the copies as complete rows would be, under its signed weights."""
    for copy in fit.copies:
        for share, rows in _completed(fit, copy):
            yield rows.replace(survey=share * copy.survey, target=share * copy.target)


def augmented(fit: FitResult) -> FitResult:
    """Give the copies their values of phi, once the refinement steps have settled what chi is.

    The copies are changed in place. So they keep these values in ``fit.unrefined``, where any values are valid.
    """
    if not fit.augmentations or not fit.score.has_signals:
        return fit
    centres = _arm_means(fit)
    return replace(fit, augmentations=tuple(_augmented(fit, phase, centres) for phase in fit.augmentations))


def _arm_means(fit: FitResult) -> Vector:
    """Return rough arm means. The score is centred at them, so that the ATT's mass is augmented with it."""
    totals = np.sum([np.sum(np.vstack(fit.score.signals(fit.rows(block))), axis=1) for block in fit.pool.blocks], 0)
    return totals[:-1] / totals[-1]


def _centred(fit: FitResult, rows: Rows, centres: Vector) -> Matrix:
    """Return b_d - theta_d u, with a column for each arm."""
    signals, mass = fit.score.signals(rows)
    return np.transpose(signals) - np.outer(mass, centres)


def _copies(fit: FitResult, frame: pd.DataFrame, position: Index, weights: Vector, **kind: Any) -> Copies:
    """Return some rows with the covariates of a frame."""
    table = fit.table
    covariates = Covariates([frame[table.encoder.columns]], np.arange(len(frame)), table.encoder)
    cluster = None if table.clusters is None else table.clusters[position, 0]
    block = Block.unlabeled(covariates, position, position, weights, cluster)
    return Copies(fit.seen.predictor, block, tuple(fold[position] for fold in fit.folds), **kind)


def _corrections(fit: FitResult, imputations: list[ImputedValues]) -> list[Copies]:
    """Return the seen rows with the weight w - t, and their imputations with minus that."""
    seen = fit.seen
    stands_for = seen.survey * (fit.nuisances.labeling.weight(seen) - fit.target.weight(seen=True))
    frame = seen.block.covariates.frame
    imputed = [_copies(fit, one.applied(frame, frame), seen.position, -stands_for * one.weight) for one in imputations]
    return [_copies(fit, frame, seen.position, stands_for), *imputed]


def _phase_copies(fit: FitResult, weighted: WeightedPhase) -> Iterator[Copies]:
    """Yield a copy of the eligible rows for each imputation or, if no covariate is imputed, one for them all.

    There are none with given predictions, or with ``weights`` that were made from the subsample's columns, since
    neither can be evaluated on imputed rows.
    """
    rows = weighted.rows
    is_seen = rows.block.seen
    if not weighted.imputations or fit.nuisances.external_names or not (is_seen or fit.target.uses_unlabeled_rows):
        return
    eligible = weighted.phase.eligible
    position = rows.block.position[eligible]
    given = [weights[position] for weights in (fit.setup.weights, fit.setup.weights_bar) if weights is not None]
    if given and weighted.is_given_away_by(np.transpose(given)):
        return
    signed = weighted.signed_weights / fit.seen.predictor.survey_means[not is_seen]
    known = rows.frame[eligible]
    imputes_covariates = set(rows.columns_from(weighted.number)) & set(fit.table.encoder.columns)
    for imputations in [[one] for one in weighted.imputations] if imputes_covariates else [weighted.imputations]:
        frames = [imputation.applied(known, rows.frame) for imputation in imputations]
        probability = np.sum([imputation.weight for imputation in imputations], axis=0)
        kind = {"target_weight": fit.target.weight(seen=is_seen), "of_seen": is_seen}
        copy = _copies(fit, frames[0], position, signed * probability, **kind)
        copy.probability = probability
        if is_seen:
            shares = [np.ones(len(copy)) if imputes_covariates else one.weight for one in imputations]
            copy.labeled = [(share, _as_labeled(fit, copy, frame)) for share, frame in zip(shares, frames, strict=True)]
        yield copy


def _augmented(fit: FitResult, phase: Augmentation, centres: Vector) -> Augmentation:
    """Regress chi on phi, and set each copy's pseudo-outcome to the fitted value."""
    if not phase.copies:
        return phase
    rows = phase.weighted.rows
    eligible = phase.weighted.phase.eligible
    is_seen = rows.block.seen
    by_copy = [list(_imputed_scores(fit, copy, centres)) for copy in phase.copies]
    scores = [np.sum([share * score for share, score in own], axis=0) for own in by_copy]
    phi = np.einsum("ci,cid->id", [copy.probability for copy in phase.copies], scores)

    block = fit.seen if is_seen else fit.rest
    complete = rows.complete[eligible]
    chi = _centred(fit, fit.rows(block), centres) / block.survey[:, None]
    slopes, residuals = _regression(phi[complete], chi, -block.survey * phase.weighted.signed_weights[complete])
    held_out = np.zeros_like(phi)  # what a complete row's fitted value changes by once the row is left out
    held_out[complete] = chi - residuals - _fitted(phi[complete], slopes)
    for copy, score in zip(phase.copies, scores, strict=True):
        wanted = copy.survey[:, None] * (_fitted(score, slopes) + held_out)
        copy._augmentation = tuple((wanted - _centred(fit, fit.rows(copy).replace(_augmentation=None), centres)).T)
        copy.block.covariates.forget()
    variances = [
        copy.probability[:, None] * share * ((score - phi) @ _contrasts(len(centres))) ** 2
        for copy, own in zip(phase.copies, by_copy, strict=True)
        for share, score in own
    ]
    return replace(phase, residuals=residuals, spread=np.sqrt(np.sum(variances, axis=(0, 2))))


def _contrasts(n_arms: int) -> Matrix:
    """Return each arm against the first, or the only arm's mean, as columns."""
    return np.eye(n_arms)[:, 1:] - np.eye(n_arms)[:, :1] if n_arms > 1 else np.ones((1, 1))


def _imputed_scores(fit: FitResult, copy: Copies, centres: Vector) -> Iterator[tuple[Matrix, Matrix]]:
    """Yield each imputation's share of a copy, and the centred pseudo-outcomes of its rows with the weight 1."""
    target = copy.times(np.full(len(copy), copy.target_weight), fit.setup.target_weights)
    for share, rows in _completed(fit, copy):
        yield share[:, None], _centred(fit, rows.replace(survey=np.ones(len(copy)), target=target), centres)


def _completed(fit: FitResult, copy: Copies) -> Iterator[tuple[Vector, Rows]]:
    """Yield each imputation's share of a copy, and its rows with their arm and their outcome, if they have those.

    The steps see a copy as unlabeled rows, and so treat a complete row like any other.
    """
    rows = fit.rows(copy).replace(_augmentation=None)
    if not copy.labeled:
        yield np.ones(len(copy)), rows
    for share, labeled in copy.labeled:
        weights = np.array(rows.a) * labeled.known / rows.known  # a known factor may be for a row's own arm alone
        yield share, rows.replace(d=labeled.d, y=labeled.y, a=weights, known=labeled.known)


def _as_labeled(fit: FitResult, copy: Copies, frame: pd.DataFrame) -> Predicted:
    """Return a copy with the arm and the outcome of a frame, so that its outcome can be completed as any other is."""
    table = fit.table
    roles = table.roles
    d = np.argsort(table.ranks)[frame[roles.treatment].to_numpy(int)].astype(float)
    left_out = d >= table.n_arms
    y = np.where(left_out, np.nan, frame[roles.outcome].to_numpy(float))
    block = replace(copy.block, d=d, y=y, left_out=left_out, seen=True)
    if (inputs := table.seen.with_proxies) is not None:
        block.with_proxies = Covariates([frame[inputs.encoder.columns]], np.arange(len(frame)), inputs.encoder)
    if table.follow_up is not None:
        end = frame[roles.event].to_numpy(float)
        block.follow_up = replace(table.follow_up, time=y, end=end).where(~np.isnan(y + end))
    return Copies(copy.predictor, block, copy._folds)


def _fitted(phi: Matrix, slopes: Matrix) -> Matrix:
    return phi + slopes[0] + phi @ slopes[1:]


def _regression(phi: Matrix, chi: Matrix, weights: Vector) -> tuple[Matrix, Matrix]:
    """Regress chi - phi on an intercept and on every arm's phi. Also return the leave-one-out residuals.

    The weights are W (W - 1) for W = 1 / kappa, under which least squares minimises the variance that the phase adds.
    """
    root = np.sqrt(np.maximum(weights, 0))[:, None]
    scale = np.append(1.0, np.full(phi.shape[1], phi.std() or 1.0))
    design = np.column_stack([np.ones(len(phi)), phi]) / scale
    inverse = np.linalg.pinv(root * design, rtol=_COLLINEAR)
    slopes = inverse @ (root * (chi - phi)) / scale[:, None]
    leverage = capped(np.einsum("ij,ji->i", root * design, inverse))
    return slopes, (chi - _fitted(phi, slopes)) / (1 - leverage[:, None])
