"""Steps that refine the nuisances between cross-fitting and scoring."""

from semidml.refine.balance import Balance
from semidml.refine.context import Context
from semidml.refine.iterative import Iterative
from semidml.refine.power import PowerTuning
from semidml.refine.tmle import TMLE

__all__ = ["TMLE", "Balance", "Context", "Iterative", "PowerTuning"]
