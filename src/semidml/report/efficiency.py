"""Where the variance comes from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.report.averages import averages
from semidml.report.comparison import compare
from semidml.report.gaps import shifted_covariates
from semidml.report.outcomes import OutcomeCurve
from semidml.report.planning import VarianceModel


def _parts_of(estimate: Estimate) -> dict[str, float]:
    found = averages(estimate)
    averaging = "seen averaging", "unlabeled averaging"
    parts = {
        "noise": found.variance("noise"),
        "averaging": found.variance(*averaging),
        "unlabeled": found.variance("unlabeled averaging"),
        "total": found.variance("noise", *averaging),
        "heterogeneity": found.mean("heterogeneity"),  # the variance of one row of the target population
    }
    return {name: value * (estimate.factor / found.mean("mass")) ** 2 for name, value in parts.items()}


def variance_parts(result: Result) -> pd.Series:
    """Return the mean terms over the repetitions, rescaled to the variance that ``summary`` reports."""
    parts = pd.DataFrame(map(_parts_of, result.estimates)).mean()
    return parts * (result.se**2 / parts["total"]) if parts["total"] else parts


def variance_model(result: Result, parts: pd.Series) -> VarianceModel:
    """Say how the variance changes with the numbers of rows."""
    fit = result.first
    same_population = fit.setup.same_population
    pooling = result.default_beta or not fit.design.two_sample
    differ = pooling and not same_population and bool(shifted_covariates(fit))
    return VarianceModel.of(parts, fit.design, same_population=same_population, pooling=pooling, differ=differ)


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
    labels_from_proxies : float
        How many more outcomes it would take to be as precise without the proxies.
    """

    variance: float
    outcome_noise: float
    covariate_averaging: float
    bound: float
    gain: float
    measured_gain: float
    se_limit: float
    equivalent_labeled_rows: float
    labels_from_proxies: float = 0.0

    @classmethod
    def of(cls, result: Result) -> "Efficiency":
        """Build the report."""
        design = result.first.design
        parts = variance_parts(result)
        model = variance_model(result, parts)
        baseline = compare(result, 0.95).loc["labeled-only AIPW", "std err"] ** 2
        bought = 0.0
        if result.first.filling is not None:
            curve = OutcomeCurve.of(result, with_proxies=False)
            bought = curve.outcomes_for(result.se**2) - curve.present
        return cls(
            labels_from_proxies=bought,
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
        lines |= (
            {"Labels that the proxies are worth": f"{self.labels_from_proxies:,.0f}"}
            if self.labels_from_proxies
            else {}
        )
        return "\n".join(f"{label:<42}{value:>11}" for label, value in lines.items())
