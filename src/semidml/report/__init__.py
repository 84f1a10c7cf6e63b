"""What the reports return, the table of several outcomes, and the plots."""

from semidml.report.baseline import Baseline
from semidml.report.curves import Curves
from semidml.report.diagnostics import Diagnostics
from semidml.report.efficiency import Efficiency
from semidml.report.forest import plot_effects
from semidml.report.joint import joint_effects
from semidml.report.overlap_rule import OverlapRule
from semidml.report.planning import Plan
from semidml.report.plots import plot_balance, plot_comparison, plot_curves, plot_overlap, plot_plan
from semidml.report.subgroups import Subgroups
from semidml.report.tipping import TippingPoint
from semidml.report.tipping_plot import plot_tipping_point

__all__ = [
    "Baseline",
    "Curves",
    "Diagnostics",
    "Efficiency",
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
