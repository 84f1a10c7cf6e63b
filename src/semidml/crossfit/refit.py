"""Further fits on a result's rows, for refinement steps and for tuning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Inputs, Learner, Matrix, Vector, take
from semidml.crossfit.result import FitResult
from semidml.crossfit.trainer import Trainer
from semidml.data.encoding import Covariates
from semidml.data.table import Block
from semidml.exceptions import OverlapWarning
from semidml.findings import warn
from semidml.learners.forms import Form
from semidml.learners.model import Model
from semidml.learners.prepare import prepare
from semidml.learners.pretrained import adopt_pretrained
from semidml.nuisances.base import Nuisance
from semidml.nuisances.predicted import Predicted, Setup
from semidml.nuisances.ratio import RatioExamples
from semidml.riesz import AutoRiesz
from semidml.scores.rows import Rows
from semidml.toolkit import caps


def prepare_step(fit: FitResult, step: object) -> tuple[Any, int | None]:
    """Return a seeded copy of a refinement step, and its seed."""
    seed = None if fit.running.seed is None else fit.running.seed[0]
    return prepare(step, None, seed, Trainer(fit).threads), seed


def training_rows(fit: FitResult, fold: int) -> Rows:
    """Return a fold's labeled training rows, with outcomes predicted by an inner cross-fit."""
    rows = _seen_without_fold(fit, fold)
    mu = _inner_regressions(fit, fold, fit.nuisances.outcomes)
    return rows.replace(mu=mu).take(fit.pool.only_seen.trains(fold) & rows.labeled)


def _seen_without_fold(fit: FitResult, fold: int) -> Rows:
    """Return the seen rows, with any missing or censored outcomes imputed by models that never saw a fold."""
    y = fit.nuisances.completion.without_fold(fit.seen, fold, partial(_inner_regressions, fit, fold))
    return fit.unrefined.rows().replace(y=y)


def _inner_regressions(fit: FitResult, fold: int, by_arm: Sequence[Nuisance]) -> list[Vector]:
    """Predict each arm's regression on the seen rows, by a cross-fit within a fold's training rows."""
    trainer = Trainer(fit)
    default = by_arm[0].default
    assert default is not None
    joint = trainer.inner_predictions(default, fold, fit.table.arm_ranks) if default.exists else np.empty(0)

    def of(nuisance: Nuisance) -> Vector:
        if nuisance.given:
            return fit.seen.raw(nuisance)[0]
        if nuisance.exists:
            return trainer.inner_predictions(nuisance, fold, np.zeros(len(fit.seen)))
        return joint[:, nuisance.arm]

    return list(map(of, by_arm))


def inner_residuals(fit: FitResult, fold: int, *, given_proxies: bool) -> Vector:
    """Return the residuals of a fold's labeled training rows from an inner cross-fit, and NaN elsewhere."""
    nuisances = fit.nuisances
    inner_fit = partial(_inner_regressions, fit, fold)
    residuals = nuisances.completion.inner_residuals(
        fit.seen, fold, inner_fit, nuisances.outcomes, given_proxies=given_proxies
    )
    return np.where(fit.pool.only_seen.trains(fold), residuals, np.nan)


def predict_new(fit: FitResult, frame: pd.DataFrame, fold: int) -> Rows:
    """Return new rows with the values of one fold's models."""
    rows = np.arange(len(frame))
    block = Block.unlabeled(
        Covariates([frame[fit.table.encoder.columns]], rows, fit.table.encoder), rows + fit.table.n_rows, rows, None
    )
    predicted = Predicted(fit.seen.predictor, block)
    predicted.put_in((np.full(len(frame), fold),))
    return Rows(predicted)


def training_pool(fit: FitResult, fold: int) -> tuple[Rows, Rows]:
    """Return a fold's seen and sampled training rows. A tilt's propensity comes from models that never saw the fold."""
    pool = fit.pool
    parts = [
        _seen_without_fold(fit, fold),
        Rows(fit.sample) if pool.sample else fit.unrefined.rows().take(np.arange(0)),
    ]
    if not fit.score.tilt.constant:
        propensity = np.split(fit.nuisances.propensity.without_fold(Trainer(fit), fold), [len(fit.seen)])
        parts = [rows.replace(propensity=values) for rows, values in zip(parts, propensity, strict=True)]
    trains = np.split(pool.trains(fold), [len(fit.seen)])
    return parts[0].take(trains[0]), parts[1].take(trains[1])


def refit_weights(
    fit: FitResult, fold: int, arm: int, scale: Callable[[Matrix], Vector] | None, learner: Learner | None
) -> Callable[[Rows], Vector]:
    """Fit an arm's residual weights on a fold's training rows, with source and target multiplied by ``scale``."""
    trainer = Trainer(fit)
    representer = fit.nuisances.representers[arm]
    if learner is not None or representer.learner is None:
        representer = replace(representer, learner=AutoRiesz() if learner is None else learner, params=None)
    examples = representer.fold_examples(trainer, fold)
    assert isinstance(examples, RatioExamples)
    if scale is not None:
        factor = np.asarray(scale(examples.pool.x), dtype=float)
        if factor.shape != (len(examples.pool),) or not (np.isfinite(factor) & (factor > 0)).all():
            raise ValueError("scale must give one finite, positive factor per row.")
        examples = examples.scaled(factor)
    rows = examples.rows(fold)
    (model,) = trainer.run([(trainer.model(representer, fold, examples, rows), examples, rows)])
    return partial(_refitted_weights, model, fit.setup, arm)


def _refitted_weights(model: Model, setup: Setup, arm: int, rows: Rows) -> Vector:
    weights = model(model.encoder.frame(rows.frame) if model.as_frame else rows.x)
    capped = np.clip(weights, *caps.whole_target(setup.target.n))
    if count := np.count_nonzero(capped != weights):
        warn(
            f"Refitted Riesz weights were clipped at the weight of the whole target on {count} of {len(rows)} rows. "
            "Overlap is weak: use a stronger penalty, or drop this step.",
            OverlapWarning,
        )
    return rows.known[arm] * capped * rows.reweighting


@dataclass(frozen=True)
class TrainingSet:
    """A learner with all the rows that train it, in its own form. A weight learner's y is source and target."""

    learner: Learner
    x: Inputs
    y: Vector
    position: Index
    groups: Index | None
    #: The design's, if they differ between rows. A weight learner has them in y.
    weights: Vector | None


def training_set(fit: FitResult, nuisance: Nuisance, seed: int | None) -> TrainingSet:
    """Return what a search over a nuisance's parameters needs."""
    trainer = Trainer(fit)
    examples = nuisance.examples(fit.pool)
    pool = examples.pool
    rows = np.flatnonzero(examples.usable)
    model = trainer.model(nuisance, 0, examples, rows)
    if model.forms != [Form.MATRIX]:  # only a fit shows which form it takes
        (model,) = trainer.run([(model, examples, rows)])
    x = model.forms[0].of(pool.covariates(as_frame=model.as_frame), model.encoder)
    y = examples.labels[0]
    if isinstance(examples, RatioExamples):
        # The pool has its source rows first, which a splitter that does not shuffle would separate.
        rows = np.random.default_rng(0).permutation(rows)
        y = np.column_stack(examples.labels)
    learner = adopt_pretrained(prepare(nuisance.learner, None, seed, None), model.levels)
    position = pool.join(lambda block: block.position)
    metadata = examples.metadata(rows)
    return TrainingSet(learner, take(x, rows), y[rows], position[rows], metadata.groups, metadata.weights)
