"""What ``curves``, ``efficiency``, ``plan``, ``diagnostics`` and ``overlap_rule`` return, and plots of them."""

from semidml.report.curves import Curves
from semidml.report.diagnostics import Diagnostics
from semidml.report.efficiency import Efficiency
from semidml.report.overlap_rule import OverlapRule
from semidml.report.planning import Plan
from semidml.report.plots import plot_balance, plot_comparison, plot_curves, plot_effects, plot_overlap, plot_plan

__all__ = [
    "Curves",
    "Diagnostics",
    "Efficiency",
    "OverlapRule",
    "Plan",
    "plot_balance",
    "plot_comparison",
    "plot_curves",
    "plot_effects",
    "plot_overlap",
    "plot_plan",
]
