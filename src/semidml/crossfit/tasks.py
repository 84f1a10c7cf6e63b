"""Running fits as one set of joblib tasks, with their warnings brought home."""

import os
import threading
import warnings
from dataclasses import dataclass, field
from typing import Any

from joblib import cpu_count, effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from semidml._progress import progress
from semidml._typing import Index, Vector
from semidml.crossfit.learners import Model
from semidml.exceptions import SemiDMLWarning, warn
from semidml.riesz.base import take

Caught = list[tuple[type[Warning], str]]


@dataclass
class Task:
    """Fit ``model`` on some rows of ``x``. Tasks share ``x``, so joblib sends it once."""

    model: Model
    x: Any
    rows: Index
    labels: tuple[Vector, ...]
    options: dict[str, Any] = field(default_factory=dict)


def thread_share(n_jobs: int | None) -> int | None:
    """Return how many threads each learner may use, or None if folds run one at a time."""
    workers = effective_n_jobs(n_jobs)
    return max(cpu_count() // workers, 1) if workers > 1 else None


def _run(task: Task, parent: int) -> tuple[Model, Caught]:
    arguments = take(task.x, task.rows), *task.labels
    if os.getpid() == parent and threading.current_thread() is not threading.main_thread():
        return task.model.fit(*arguments, **task.options), []  # catch_warnings is not thread-safe
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SemiDMLWarning)
        task.model.fit(*arguments, **task.options)
    return task.model, [(item.category, str(item.message)) for item in caught]


def run(tasks: list[Task], n_jobs: int | None) -> list[Model]:
    """Fit every task. A warning that several folds give is repeated once, with their count."""
    models: list[Model] = []
    messages: dict[tuple[str, type[Warning], str], list[str]] = {}
    with progress(len(tasks), "Fitting learners") as bar:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        for model, caught in parallel(delayed(_run)(task, os.getpid()) for task in tasks):
            models.append(model)
            for category, text in dict.fromkeys(caught):
                messages.setdefault((model.label, category, text[:25]), []).append(text)
            bar.update()
    for (label, category, _), texts in messages.items():
        ours = issubclass(category, SemiDMLWarning)
        warn(f"{texts[0]} ({label}, in {len(texts)} of its fits.)" if ours else texts[0], category)
    return models
