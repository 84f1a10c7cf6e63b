"""The built-in scores, learners and steps, registered as any outside package registers its own."""

import semidml.refine as refine
import semidml.riesz as riesz
import semidml.scores as scores
from semidml.hooks import hookimpl
from semidml.riesz.linear import LeastSquaresRiesz


@hookimpl
def semidml_scores() -> dict[str, dict[str, type]]:
    """Name the four scores."""
    att: dict[str, type] = {"one-sample": scores.OneSampleATT, "two-sample": scores.TwoSampleATT}
    return {
        "ATE": {"one-sample": scores.OneSampleATE, "two-sample": scores.TwoSampleATE},
        "ATTE": att,
        "ATT": att,
    }


@hookimpl
def semidml_riesz_learners() -> dict[str, type]:
    """Name the Riesz learners."""
    return {
        "auto": riesz.AutoRiesz,
        "ls": LeastSquaresRiesz,
        "kl": riesz.LinearRiesz,
        "kernel": riesz.KernelRiesz,
        "boost": riesz.BoostRiesz,
        "forest": riesz.ForestRiesz,
    }


@hookimpl
def semidml_refiners() -> dict[str, type]:
    """Name the refinement steps."""
    return {"balance": refine.Balance, "tmle": refine.TMLE, "iterative": refine.Iterative, "power": refine.PowerTuning}
