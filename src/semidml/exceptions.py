"""The package's warnings and errors."""

import inspect
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from sklearn import exceptions as sklearn_exceptions

_PACKAGE = os.path.dirname(__file__) + os.sep


class SemiDMLWarning(UserWarning):
    """Base class of every warning that semidml gives."""


class OverlapWarning(SemiDMLWarning):
    """Positivity is violated: part of the target population has too few outcomes like it."""


class BiasWarning(SemiDMLWarning):
    """The fit has evidence that the learners bias the estimate by a material part of its standard error."""


class ConvergenceWarning(SemiDMLWarning, sklearn_exceptions.ConvergenceWarning):
    """A solver or a refinement step stopped before it converged."""


class PluginWarning(SemiDMLWarning):
    """A plugin failed to load, or claimed a name that was taken."""


class BalanceError(ValueError):
    """No weights on the source rows can reproduce the target."""


@dataclass(frozen=True)
class Notice:
    """A warning that has not been given yet. ``from_weights`` marks one from a weight learner.

    One that cannot move the estimate much has ``matters=False``, and a fit keeps it for its diagnostics.
    """

    category: type[Warning]
    text: str
    from_weights: bool = False
    matters: bool = True


_held: ContextVar[list[Notice] | None] = ContextVar("held", default=None)


@contextmanager
def hold_warnings() -> Iterator[list[Notice]]:
    """Collect what this thread would ``warn`` of, for the caller to sum up. An error lets the warnings out."""
    notices: list[Notice] = []
    token = _held.set(notices)
    try:
        yield notices
    except Exception:
        _held.reset(token)
        give(notices)
        raise
    except BaseException:
        _held.reset(token)
        raise
    _held.reset(token)


def give(notices: list[Notice]) -> None:
    """Warn once of each notice. Texts that differ only in their numbers count as one."""
    distinct: dict[tuple[type[Warning], str], Notice] = {}
    for notice in notices:
        distinct.setdefault((notice.category, re.sub(r"\d[\d.e+-]*", "", notice.text)), notice)
    if (held := _held.get()) is not None:
        held += distinct.values()
        return
    for notice in distinct.values():
        if notice.matters:
            warn(notice.text, notice.category)


def warn(message: str, category: type[Warning] = SemiDMLWarning) -> None:
    """Warn at the first line outside the package, which is the one the user can act on."""
    if (held := _held.get()) is not None:
        held.append(Notice(category, message))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
