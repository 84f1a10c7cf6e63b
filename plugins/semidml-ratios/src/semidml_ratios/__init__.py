"""Density-ratio methods as Riesz learners."""

import semidml
from semidml_ratios.kmm import KernelMeanMatching
from semidml_ratios.relative import RelativeRiesz
from semidml_ratios.telescoping import TelescopingRiesz

__all__ = ["KernelMeanMatching", "RelativeRiesz", "TelescopingRiesz"]


@semidml.hookimpl
def semidml_riesz_learners() -> dict[str, type]:
    """Offer ``riesz="relative"``, ``"telescoping"`` and ``"kmm"``."""
    return {"relative": RelativeRiesz, "telescoping": TelescopingRiesz, "kmm": KernelMeanMatching}
