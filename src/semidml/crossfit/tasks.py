"""Running fits as one set of joblib tasks, with their warnings brought home."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from semidml._progress import progress
from semidml._typing import Index, Inputs, Vector, take
from semidml.exceptions import SemiDMLWarning
from semidml.findings import Finding, give, hold_all_warnings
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


def _run(task: Task) -> tuple[Model, list[Finding]]:
    with hold_all_warnings() as held:
        task.model.fit(take(task.x, task.rows), *task.labels, metadata=task.metadata)
    return task.model, held


def run(tasks: list[Task], n_jobs: int | None) -> list[Model]:
    """Fit every task. A warning that several give is passed on once."""
    done: dict[int, tuple[Model, list[Finding]]] = {}
    with progress(len(tasks), "Fitting learners") as bar:
        for number, result in _results(tasks, n_jobs):
            done[number] = result
            bar.update()
    in_order = [done[number] for number in range(len(tasks))]
    give(_signed(finding, model) for model, held in in_order for finding in held)
    return [model for model, _ in in_order]


def _results(tasks: list[Task], n_jobs: int | None) -> Iterator[tuple[int, tuple[Model, list[Finding]]]]:
    """Unless the user has set ``n_jobs``, give the default learners threads. Others may have their own."""
    jobs = {number: partial(_run, task) for number, task in enumerate(tasks)}
    ours = [number for number in jobs if is_default(tasks[number].model.learner)]
    n_values = max((len(tasks[number].rows) * tasks[number].x.shape[1] for number in ours), default=0)
    if n_jobs is None and (threads := default_threads(None, n_values)):
        yield from zip(ours, in_threads([jobs.pop(number) for number in ours], threads), strict=True)
    # A generator moves the progress bar as tasks end, but joblib's multiprocessing backend has none.
    return_as = "generator" if get_active_backend()[0].supports_return_generator else "list"
    results = Parallel(n_jobs, return_as=return_as)(delayed(job)() for job in jobs.values())
    yield from zip(jobs, results, strict=True)


def _signed(finding: Finding, model: Model) -> Finding:
    """Say which learner one of our own warnings came from."""
    if not issubclass(finding.category, SemiDMLWarning):
        return finding
    code = "weight_learner_warning" if isinstance(model, Weights) else finding.code
    return replace(finding, code=code, text=f"{finding.text} ({model.label}.)")
