"""The package's warnings and errors."""

import inspect
import os
import warnings

from sklearn import exceptions as sklearn_exceptions

_PACKAGE = os.path.dirname(__file__) + os.sep


class SemiDMLWarning(UserWarning):
    """Base class of every warning that semidml gives."""


class OverlapWarning(SemiDMLWarning):
    """The labeled rows cover the target population badly, or values were clipped."""


class ConvergenceWarning(SemiDMLWarning, sklearn_exceptions.ConvergenceWarning):
    """A solver or a refinement step stopped before it converged."""


class PluginWarning(SemiDMLWarning):
    """A plugin failed to load, or claimed a name that was taken."""


class BalanceError(ValueError):
    """No weights on the source rows can reproduce the target."""


def warn(message: str, category: type[Warning] = SemiDMLWarning) -> None:
    """Warn at the first line outside the package, which is the one the user can act on."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
