"""What ``ml_g="linear"`` asks for: a plain regression for every nuisance that is left at its default."""

from dataclasses import replace
from typing import Any

import numpy as np

from semidml.data.table import Table
from semidml.learners.parts import is_auto, is_default
from semidml.nuisances.choice import Learners
from semidml.study import Study
from semidml.superlearners.linear import LeastSquares, Logistic, LogisticMean


def is_linear_analysis(ml_g: object) -> bool:
    """Tell whether an argument asks for it."""
    return isinstance(ml_g, str) and ml_g == "linear"


def obstacle(table: Table, study: Study) -> str:
    """Say why a study has no linear analysis, if it has none."""
    if not study.outcome.has_linear_analysis:
        return (
            "has no form for a time-to-event outcome. Use ml_g='auto', or a Cox model such as scikit-survival's "
            "CoxPHSurvivalAnalysis."
        )
    encoder = table.seen.inputs(proxies=study.observed.has_proxies).encoder
    n_coefficients = 1 + len(encoder.names) + len(set(encoder.columns) - encoder.complete)
    for arm, name in enumerate(table.arm_names):
        if (count := np.count_nonzero(table.seen.in_arm(arm))) < n_coefficients + 2:
            return (
                f"fits {n_coefficients:,} coefficients in each arm, and the {name} arm has {count:,} outcomes. Name "
                "fewer covariates in x_cols, or use ml_g='auto'."
            )
    return ""


def with_regressions(learners: Learners, table: Table, study: Study) -> Learners:
    """Return the learners with a regression of the outcome in each arm, and logistic ones for the other defaults."""
    if reason := obstacle(table, study):
        raise ValueError(f"ml_g='linear' {reason}")

    def plain(learner: Any) -> Any:
        return Logistic() if is_auto(learner) or is_default(learner) else learner

    fits_response = learners.ml_r is None and study.observed.has_drop_outs
    return replace(
        learners,
        ml_g=[LogisticMean() if study.outcome.is_risk else LeastSquares()] * table.n_arms,
        ml_m=plain(learners.ml_m),
        ml_s=plain(learners.ml_s),
        ml_r=Logistic() if fits_response else plain(learners.ml_r),
    )
