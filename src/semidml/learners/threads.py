"""The default learners' threads: one for each fold, within which linear algebra has no more."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_LEAST_VALUES = 20_000  # with fewer covariate values, the time goes to Python, which runs one thread at once
_MOST_THREADS = 5  # the usual number of folds; each thread holds copies of its rows

_lock = threading.Lock()
_limits = ExitStack()
_holders = 0
_controller = cache(ThreadpoolController)


def default_threads(n_jobs: int | None, n_values: int) -> int | None:
    """Return the user's ``n_jobs`` or else a number of threads, within any limit such as ``OMP_NUM_THREADS``."""
    if n_jobs is not None or n_values < _LEAST_VALUES:
        return n_jobs
    cores = min([cpu_count(), *(pool["num_threads"] for pool in _controller().info())])
    # With one thread to spare, no core waits for the last of an odd number of folds.
    return min(cores + 1, _MOST_THREADS) if cores > 1 else None


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold linear algebra to one thread. The limit is global, so the last thread out lifts it."""
    global _holders
    with _lock:
        if not _holders:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()
