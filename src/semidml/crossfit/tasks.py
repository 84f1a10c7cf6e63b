"""Running fits as one set of joblib tasks, with their warnings brought home."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

from joblib import cpu_count, effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from semidml._progress import progress
from semidml._typing import Index, Inputs, Vector, take
from semidml.exceptions import Notice, SemiDMLWarning, give, hold_warnings
from semidml.learners.model import Metadata, Model, Weights
from semidml.learners.parts import is_default
from semidml.learners.threads import default_threads, in_threads


@dataclass
class Task:
    """Fit ``model`` on some rows of ``x``. Tasks share ``x``, so joblib sends it once."""

    model: Model
    x: Inputs
    rows: Index
    labels: tuple[Vector, ...]
    metadata: Metadata


def thread_share(n_jobs: int | None) -> int | None:
    """Return how many threads each learner may use, or None if folds run one at a time."""
    workers = effective_n_jobs(n_jobs)
    return max(cpu_count() // workers, 1) if workers > 1 else None


def _run(task: Task, parent: int) -> tuple[Model, list[Notice]]:
    in_thread = os.getpid() == parent and threading.current_thread() is not threading.main_thread()
    # catch_warnings is not thread-safe.
    with hold_warnings() as notices, nullcontext([]) if in_thread else warnings.catch_warnings(record=True) as caught:
        if not in_thread:
            warnings.simplefilter("always", SemiDMLWarning)
        task.model.fit(take(task.x, task.rows), *task.labels, metadata=task.metadata)
    return task.model, [*notices, *(Notice(item.category, str(item.message)) for item in caught)]


def run(tasks: list[Task], n_jobs: int | None) -> list[Model]:
    """Fit every task. A warning that several give is passed on once."""
    done: dict[int, tuple[Model, list[Notice]]] = {}
    with progress(len(tasks), "Fitting learners") as bar:
        for number, result in _results(tasks, n_jobs):
            done[number] = result
            bar.update()
    in_order = [done[number] for number in range(len(tasks))]
    give([_signed(notice, model) for model, notices in in_order for notice in notices])
    return [model for model, _ in in_order]


def _results(tasks: list[Task], n_jobs: int | None) -> Iterator[tuple[int, tuple[Model, list[Notice]]]]:
    """Unless the user has set ``n_jobs``, give the default learners threads. Others may have their own."""
    jobs = {number: partial(_run, task, os.getpid()) for number, task in enumerate(tasks)}
    ours = [number for number in jobs if is_default(tasks[number].model.learner)]
    n_values = max((len(tasks[number].rows) * tasks[number].x.shape[1] for number in ours), default=0)
    if n_jobs is None and (threads := default_threads(None, n_values)):
        yield from zip(ours, in_threads([jobs.pop(number) for number in ours], threads), strict=True)
    yield from zip(jobs, Parallel(n_jobs, return_as="generator")(delayed(job)() for job in jobs.values()), strict=True)


def _signed(notice: Notice, model: Model) -> Notice:
    if not issubclass(notice.category, SemiDMLWarning):
        return notice
    return Notice(notice.category, f"{notice.text} ({model.label}.)", isinstance(model, Weights))
