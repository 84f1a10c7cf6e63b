"""Average treatment effects from few labeled rows and many unlabeled ones."""

from importlib.metadata import version

from semidml.data.margins import Margins
from semidml.data.semi_data import DoubleMLSemiData
from semidml.dml.apos import DoubleMLSemiAPOS
from semidml.dml.irm import DoubleMLSemiIRM
from semidml.exceptions import (
    BalanceError,
    BiasWarning,
    ConvergenceWarning,
    OverlapWarning,
    PluginWarning,
    SemiDMLWarning,
)
from semidml.hooks import hookimpl
from semidml.nuisances.known import Known
from semidml.registry import list_plugins, register, unregister

__version__ = version("semidml")

__all__ = [
    "BalanceError",
    "BiasWarning",
    "ConvergenceWarning",
    "DoubleMLSemiAPOS",
    "DoubleMLSemiData",
    "DoubleMLSemiIRM",
    "Known",
    "Margins",
    "OverlapWarning",
    "PluginWarning",
    "SemiDMLWarning",
    "hookimpl",
    "list_plugins",
    "register",
    "unregister",
]
