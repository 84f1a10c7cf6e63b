"""Where the variance comes from."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.crossfit.engine import CrossFit, score_around
from semidml.report.planning import VarianceModel
from semidml.scores import Rows, Score
from semidml.scores.design import Design


def _columns(score: Score, effect: float, rows: Rows) -> list[Vector]:
    psi, mass = score_around(score, effect, rows)
    deviation = score.h(rows) * (rows.tau - effect)
    averaging = rows.power * rows.target * deviation
    return [psi - averaging, averaging * rows.seen, averaging * ~rows.seen, mass, rows.target * deviation**2]


def variance_parts(fit: CrossFit, effect: float) -> pd.Series:
    """Return one repetition's variance terms, all on the scale of the squared standard error."""
    moments = fit.moments(partial(_columns, fit.score, effect))
    mass = moments.mean[3]
    covariance = moments.covariance[:3, :3] / mass**2
    parts = {
        "noise": covariance[0, 0],
        "averaging": covariance[1:, 1:].sum(),
        "unlabeled": covariance[2, 2],
        "total": covariance.sum(),
        # The variance of one row of the target population.
        "heterogeneity": moments.mean[4] / mass**2,
    }
    return pd.Series(parts)


@dataclass(frozen=True, repr=False)
class Efficiency:
    """The sources of the variance. Variances are squared standard errors; times N they are the paper's.

    Attributes
    ----------
    variance : float
        Of the estimate.
    outcome_noise : float
        The part that only more labels reduce.
    covariate_averaging : float
        The part from averaging the conditional effect, which unlabeled rows reduce.
    bound : float
        The estimated efficiency bound: the sum of those two. It differs from ``variance`` by their
        covariance, which vanishes when the outcome model is right.
    gain : float
        The paper's identity: by how much the variance is below that of m labeled rows alone, if all
        rows come from the target population and the outcome model is right.
    measured_gain : float
        The variance of ``compare()``'s labeled-only AIPW, less this one.
        It is negative where a noisy outcome model or a shift costs more
        than the unlabeled rows give.
    se_limit : float
        The standard error with endless unlabeled rows.
    equivalent_labeled_rows : float
        How many labeled rows like the present ones AIPW would need for this variance.
    """

    variance: float
    outcome_noise: float
    covariate_averaging: float
    bound: float
    gain: float
    measured_gain: float
    se_limit: float
    equivalent_labeled_rows: float

    @classmethod
    def of(cls, parts: pd.Series, baseline: float, model: VarianceModel, design: Design) -> "Efficiency":
        """Build the report from the variance terms, and labeled-only AIPW's variance."""
        return cls(
            variance=parts["total"],
            outcome_noise=parts["noise"],
            covariate_averaging=parts["averaging"],
            bound=parts["noise"] + parts["averaging"],
            gain=(1 / design.m - 1 / design.n) * parts["heterogeneity"],
            measured_gain=baseline - parts["total"],
            se_limit=float(np.sqrt(model.labeled / design.m)),
            equivalent_labeled_rows=design.m * baseline / parts["total"],
        )

    def __repr__(self) -> str:
        lines = {
            "Standard error": f"{np.sqrt(self.variance):.4g}",
            "  with endless unlabeled rows": f"{self.se_limit:.4g}",
            "Variance": f"{self.variance:.4g}",
            "  outcome noise": f"{self.outcome_noise:.4g}",
            "  covariate averaging": f"{self.covariate_averaging:.4g}",
            "  their sum, the estimated bound": f"{self.bound:.4g}",
            "Variance saved, by the paper's identity": f"{self.gain:.4g}",
            "  as measured": f"{self.measured_gain:.4g}",
            "Equivalent labeled rows": f"{self.equivalent_labeled_rows:,.0f}",
        }
        return "\n".join(f"{label:<42}{value:>11}" for label, value in lines.items())
