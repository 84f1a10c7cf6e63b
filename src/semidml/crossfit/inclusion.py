"""The inclusion probability kappa(Z) of a phase, and the weights that make the selected rows stand for all."""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Index, Learner, Vector
from semidml.crossfit.result import Running
from semidml.crossfit.tasks import Task, run, thread_share
from semidml.data.phases import FEWEST_LEFT_OUT, PhasedRows
from semidml.learners.forms import forms_for
from semidml.learners.model import Metadata, Model
from semidml.learners.predict import predict_by_fold
from semidml.learners.prepare import prepare
from semidml.nuisances.known import KnownValues
from semidml.nuisances.ratio import weights_model
from semidml.toolkit import caps


@dataclass(frozen=True)
class InclusionSource:
    """Where kappa comes from: ``known`` values, a ``learner`` with its ``params``, or else the share selected."""

    known: KnownValues | None = None
    learner: Learner | None = None
    params: dict[str, object] | None = None


def inclusion_probability(
    rows: PhasedRows, number: int, source: InclusionSource, fold: Index, running: Running, clipping: float, seed: int
) -> Vector:
    """Return kappa on the rows of a block. It is NaN on those that are not eligible, and wherever it is not known."""
    phase = rows.phases[number]
    if source.known is not None:
        return np.where(phase.eligible, source.known(rows.block, needed=phase.selected), np.nan)
    selected, left_out = (rows.block.survey * own for own in (phase.selected, phase.eligible & ~phase.selected))
    odds = np.ones(len(fold))
    if source.learner is not None and phase.n_left_out >= FEWEST_LEFT_OUT:
        odds[phase.eligible] = np.maximum(_fitted_odds(rows, number, source, fold, running, seed), 0)
    share = selected.sum() / (selected.sum() + left_out.sum())
    if selected @ odds > 0:
        odds *= left_out.sum() / (selected @ odds)
    return np.where(phase.eligible, np.maximum(1 / (1 + odds), caps.least_probability(clipping, share)), np.nan)


def _fitted_odds(
    rows: PhasedRows, number: int, source: InclusionSource, fold: Index, running: Running, seed: int
) -> Vector:
    """Return the eligible rows' odds against selection, out of fold. They are the Riesz weights of the selected."""
    phase = rows.phases[number]
    inputs = rows.inputs(rows.known_at(number)[phase.eligible].reset_index(drop=True))
    survey, selected, fold = rows.block.survey[phase.eligible], phase.selected[phase.eligible], fold[phase.eligible]
    cluster = None if rows.block.cluster is None else rows.block.cluster[phase.eligible]
    tasks = []
    for k in range(fold.max() + 1):
        trains = np.flatnonzero((fold != k) | (len(np.unique(selected[fold != k])) < 2))  # one cluster may hold a side
        learner = prepare(source.learner, source.params, seed + k, thread_share(running.n_jobs))
        blank = Model(
            learner, f"ml_s = {running.describe(learner)}", forms_for(learner, inputs), inputs.encoder, seed + k
        )
        model = weights_model(blank)
        sides = (survey * selected)[trains], (survey * ~selected)[trains]
        metadata = Metadata(None if cluster is None else cluster[trains], None)
        tasks.append(Task(model, inputs.frame if model.as_frame else inputs.matrix, trains, sides, metadata))
    return predict_by_fold([run(tasks, running.n_jobs)], inputs, fold, running.n_jobs)[0]


def weights_after(before: Vector, probability: Vector, rows: PhasedRows, number: int) -> Vector:
    """Return W / kappa on the selected rows, and 0 on the others. ``before`` holds the weights W of the eligible.

    The odds (1 - kappa) / kappa are scaled so that the weights keep their total, as in Hájek's estimator. A row that
    was sure to be selected still stands for itself alone.
    """
    phase = rows.phases[number]
    odds = np.where(phase.selected, 1 / probability - 1, 0.0)
    if not odds.any():
        raise ValueError(
            f"ml_s is 1 on every row that has {list(phase.columns)}, so none can stand for the {phase.n_left_out} "
            "rows that lack them. Give each row's probability of being in that subsample."
        )
    return before * phase.selected * (1 + odds * before[~phase.selected].sum() / (before @ odds))
