"""Predicting each row by its own fold's models, a chunk at a time."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np
from joblib import effective_n_jobs

from semidml._progress import progress
from semidml._typing import Index, Vector, take
from semidml.data.encoding import Covariates
from semidml.learners.model import Model
from semidml.learners.parts import is_default
from semidml.learners.threads import default_threads, in_threads

_CHUNK_VALUES = 2_000_000


def predict_by_fold(
    models: Sequence[Sequence[Model]], covariates: Covariates, fold: Index, n_jobs: int | None
) -> list[Vector]:
    """Return an array for each list of fold models. A chunk is encoded once for all of them."""
    values = [np.empty((len(fold), *by_fold[0].shape)) for by_fold in models]
    forms = {model.as_frame for by_fold in models for model in by_fold}

    def fill(chunk: slice, folds: range) -> None:
        x = {as_frame: covariates.read(chunk, as_frame=as_frame) for as_frame in forms}
        for k in folds:
            if len(own := np.flatnonzero(fold[chunk] == k)):
                rows = {as_frame: take(inputs, own) for as_frame, inputs in x.items()}
                for by_fold, out in zip(models, values, strict=True):
                    given = rows[by_fold[k].as_frame]
                    # A learner may write into its input, so only the last gets the original.
                    out[chunk][own] = by_fold[k](given if out is values[-1] else copy.copy(given))

    encoder = covariates.encoder
    are_default = all(is_default(by_fold[0].learner) for by_fold in models)
    width = len(encoder.compact_names if are_default else encoder.names)
    n_jobs = default_threads(n_jobs, len(fold) * width) if are_default else n_jobs
    size = max(_CHUNK_VALUES // width, 1000)
    chunks = [slice(start, start + size) for start in range(0, len(fold), size)]
    workers = effective_n_jobs(n_jobs) if n_jobs else 1
    ways = workers if workers > len(chunks) else 1  # with few chunks, share out the folds
    jobs = [(chunk, range(first, len(models[0]), ways)) for chunk in chunks for first in range(ways)]
    if len(jobs) == 1:
        fill(*jobs[0])
        return values
    with progress(len(jobs), "Predicting") as bar:
        # Threads share the rows and the models, and learners release the GIL while they predict.
        for _ in in_threads((partial(fill, *job) for job in jobs), workers):
            bar.update()
    return values
