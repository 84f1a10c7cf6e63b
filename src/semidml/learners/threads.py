"""The default learners' threads: one for each fold, within which linear algebra has no more."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from typing import TypeVar

from joblib import cpu_count, effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_LEAST_VALUES = 500_000  # with fewer covariate values, the time goes to Python, which runs one thread at once
_MOST_THREADS = 5  # the usual number of folds; each thread holds copies of its rows

_lock = threading.Lock()
_turn = threading.Lock()
_limits = ExitStack()
_holders = 0
_cores_before = 1
_controller = cache(ThreadpoolController)


def _cores() -> int:
    return min([cpu_count(), *(pool["num_threads"] for pool in _controller().select(user_api="blas").info())])


def default_threads(n_jobs: int | None, n_values: int) -> int | None:
    """Return the user's ``n_jobs`` or else a number of threads, within any limit such as ``OMP_NUM_THREADS``."""
    if n_jobs is not None or n_values < _LEAST_VALUES:
        return n_jobs
    with _lock:
        cores = _cores_before if _holders else _cores()
    # With one thread to spare, no core waits for the last of an odd number of folds.
    return min(cores + 1, _MOST_THREADS) if cores > 1 else None


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold linear algebra to one thread. The limit is global, so the last thread out lifts it."""
    global _holders, _cores_before
    with _lock:
        if not _holders:
            _cores_before = _cores()
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()


def in_threads(jobs: Iterable[Callable[[], T]], n_jobs: int | None) -> Iterator[T]:
    """Run some jobs, and yield their results in order."""
    workers = effective_n_jobs(n_jobs) if n_jobs else 1
    # The limit is set here, since only the thread that sets it can lift it.
    with one_thread() if workers > 1 else nullcontext():
        yield from Parallel(workers, backend="threading", return_as="generator")(delayed(job)() for job in jobs)


@contextmanager
def in_turn() -> Iterator[None]:
    """Let one thread at a time run a loop of small array operations. Two would spend it handing Python's lock over."""
    with _turn:
        yield
