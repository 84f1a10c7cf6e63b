"""What the reports return, the table of several outcomes, and the plots."""

from semidml.analyses.baseline import Baseline
from semidml.analyses.borrowing import Borrowing
from semidml.analyses.curves import Curves
from semidml.analyses.efficiency import Efficiency
from semidml.analyses.indirect import Indirect
from semidml.analyses.joint import joint_effects
from semidml.analyses.overlap_rule import OverlapRule
from semidml.analyses.planning import Plan
from semidml.analyses.subgroups import Subgroups
from semidml.analyses.tipping import TippingPoint
from semidml.diagnostics.tables import Diagnostics
from semidml.findings import Finding
from semidml.render.forest import plot_effects
from semidml.render.plots import plot_balance, plot_comparison, plot_curves, plot_overlap, plot_plan
from semidml.render.tipping_plot import plot_tipping_point

__all__ = [
    "Baseline",
    "Borrowing",
    "Curves",
    "Diagnostics",
    "Efficiency",
    "Finding",
    "Indirect",
    "OverlapRule",
    "Plan",
    "Subgroups",
    "TippingPoint",
    "joint_effects",
    "plot_balance",
    "plot_comparison",
    "plot_curves",
    "plot_effects",
    "plot_overlap",
    "plot_plan",
    "plot_tipping_point",
]
