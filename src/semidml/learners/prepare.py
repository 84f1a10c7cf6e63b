"""Seeded copies of the user's learners, which are never changed themselves."""

import copy
import random
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from semidml.learners.parts import is_default, is_handwritten, library, parts

_GLOBAL_STATE = threading.RLock()


def copy_of(learner: Any) -> Any:
    """Return an unfitted copy. Pretrained parts stay the user's own."""
    try:
        return clone(learner, safe=False)
    except RuntimeError:  # its constructor rewrites an argument, as CatBoost's does
        return copy.deepcopy(learner)


def prepare(learner: Any, params: dict[str, Any] | None, seed: int | None, threads: int | None) -> Any:
    """Return a copy with ``params`` set, unseeded parts seeded, and greedy parts held to ``threads``."""
    own = copy_of(learner)
    if own is learner:
        return own
    if params:
        # A value may be a step of the user's, which a later key would change.
        own = copy_of(own.set_params(**{key: copy_of(value) for key, value in params.items()}))
    fitted_here = (part for part in parts(own) if not isinstance(part, FrozenEstimator))
    for number, part in enumerate(fitted_here):
        settings = vars(part)
        if seed is not None and settings.get("random_state", 0) is None and settings.get("shuffle", True):
            part.random_state = (seed + number) % 2**31
        all_cores = (-1, None) if library(part) in ("lightgbm", "xgboost") else (-1,)
        if threads and settings.get("n_jobs", 1) in all_cores:
            part.n_jobs = threads
    return own


@contextmanager
def global_seed(seed: int | None) -> Iterator[None]:
    """Seed NumPy's and Python's global generators for a while, then put them back as they were."""
    if seed is None:
        yield
        return
    with _GLOBAL_STATE:
        numpy_state = np.random.get_state()
        python_state = random.getstate()
        np.random.seed(seed % 2**32)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def seeded(learner: object, seed: int | None) -> AbstractContextManager[None]:
    """Seed the draws that a learner makes with no ``random_state`` of its own."""
    if is_default(learner):  # it makes none
        return nullcontext()
    # Threads share the global generators, so they take turns only if the learner may use them.
    if threading.current_thread() is threading.main_thread() or any(map(_may_draw_globally, parts(learner))):
        return global_seed(seed)
    return nullcontext()


def _may_draw_globally(part: object) -> bool:
    settings = vars(part)
    no_seed = isinstance(settings.get("random_state", 0), str | None)  # scikit-learn has "deprecated" too
    return no_seed or is_handwritten(part) or any(map(callable, settings.values()))
