"""Steps that refine the nuisances between cross-fitting and scoring."""

from semidml.nuisances.completion import Imputed
from semidml.refine.balance import Balance
from semidml.refine.context import CheckContext, Context
from semidml.refine.features import FeatureMap
from semidml.refine.iterative import Iterative
from semidml.refine.power import PowerTuning
from semidml.refine.tmle import TMLE

__all__ = ["TMLE", "Balance", "CheckContext", "Context", "FeatureMap", "Imputed", "Iterative", "PowerTuning"]
