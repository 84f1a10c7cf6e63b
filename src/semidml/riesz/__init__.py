"""Learners of the weights ``a`` that make source rows stand for target rows.

Each is a scikit-learn estimator with ``fit(X, source, target)`` and ``predict(X)``.
"""

from semidml.riesz.auto import AutoRiesz
from semidml.riesz.boost import BoostRiesz
from semidml.riesz.classifier import ClassifierRiesz
from semidml.riesz.forest import ForestRiesz
from semidml.riesz.kernel import KernelRiesz
from semidml.riesz.linear import LinearRiesz
from semidml.toolkit.losses import BregmanLoss, Loss, PowerLoss, get_loss

__all__ = [
    "AutoRiesz",
    "BoostRiesz",
    "BregmanLoss",
    "ClassifierRiesz",
    "ForestRiesz",
    "KernelRiesz",
    "LinearRiesz",
    "Loss",
    "PowerLoss",
    "get_loss",
]
