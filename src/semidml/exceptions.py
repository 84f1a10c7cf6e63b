"""The package's warnings and errors."""

from sklearn import exceptions as sklearn_exceptions


class SemiDMLWarning(UserWarning):
    """Base class of every warning that semidml gives. Its ``finding`` has the code, the stake and the columns."""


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
