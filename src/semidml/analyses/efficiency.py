"""Where the variance comes from."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from semidml.analyses.averages import averages
from semidml.analyses.borrowing import worth_text
from semidml.analyses.comparison import SUBSAMPLE_ALONE, WITHOUT_PROXIES, Comparison, Estimators
from semidml.analyses.outcome_planning import OutcomeCurve
from semidml.analyses.planning import VarianceModel
from semidml.analyses.words import of_contrast
from semidml.diagnostics.imbalance import shifted_covariates
from semidml.display.numbers import like, number
from semidml.display.parts import Display, Shown
from semidml.display.plain import Exported
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.scores.score import Contrast

_NOTICEABLE = 0.015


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
    parts = {name: value * (estimate.factor / found.mean("mass")) ** 2 for name, value in parts.items()}
    parts["unlabeled"] += estimate.target_variance  # the people behind any margins count as unlabeled rows
    return parts


def variance_parts(result: Result) -> pd.Series:
    """Return the mean terms over the repetitions, rescaled to the variance that ``summary`` reports."""
    parts = pd.DataFrame(map(_parts_of, result.estimates)).mean()
    return parts * (result.se**2 / parts["total"]) if parts["total"] else parts


def variance_model(result: Result, parts: pd.Series) -> VarianceModel:
    """Say how the variance changes with the numbers of rows."""
    fit = result.first
    pooling = fit.target.follows_sizes
    differ = pooling and not fit.target.same_population and bool(shifted_covariates(fit))
    return VarianceModel.of(parts, fit.target.for_planning, pooling=pooling, differ=differ)


@dataclass(frozen=True, repr=False)
class Efficiency(Shown, Exported):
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
        The standard error with unlimited unlabeled rows.
    equivalent_labeled_rows : float
        How many rows with a treatment, and as often an outcome as now, AIPW would need for this variance.
    labels_from_proxies : float
        How many more outcomes it would take to be as precise without the proxies.
    verdict : str
        What the unlabeled rows and the proxies did, in words.
    """

    variance: float
    outcome_noise: float
    covariate_averaging: float
    bound: float
    gain: float
    measured_gain: float
    se_limit: float
    equivalent_labeled_rows: float
    labels_from_proxies: float
    verdict: str

    def _narrowed(self, comparison: pd.DataFrame, other: str) -> float:
        """Return by what share the standard error is below another estimator's, or 0 if that is not noticeable."""
        narrowed = 1 - np.sqrt(self.variance) / comparison.loc[other, "std err"]
        return narrowed if narrowed >= _NOTICEABLE else 0.0

    def _of_proxies(self, comparison: pd.DataFrame) -> str:
        if WITHOUT_PROXIES not in comparison.index:
            return ""
        if not (narrowed := self._narrowed(comparison, WITHOUT_PROXIES)):
            return "The proxies did not narrow the confidence interval: they add little to the covariates."
        return f"The proxies narrowed the confidence interval by {narrowed:.0%}, {_worth(self.labels_from_proxies)}."

    def _of_subsample(self, comparison: pd.DataFrame) -> str:
        if SUBSAMPLE_ALONE not in comparison.index:
            return ""
        narrowed = self._narrowed(comparison, SUBSAMPLE_ALONE)
        did = (
            f"narrowed the confidence interval by {narrowed:.0%}"
            if narrowed
            else "did not narrow the confidence interval"
        )
        return f"The rows outside the subsample {did}."

    def _of_unlabeled_rows(self, result: Result, comparison: pd.DataFrame) -> str:
        fit = result.first
        alone = comparison.loc["labeled-only AIPW"]
        own_share = 1 - self.se_limit**2 / (self.variance or np.nan)
        if text := fit.target.efficiency_text(
            like(result.effect, result.se), like(alone["coef"], result.se), own_share
        ):
            return text
        if not fit.target.l:
            return ""
        if not fit.target.uses_unlabeled_rows:
            return "The unlabeled rows play no part, since beta=1.0 makes the labeled rows the target."
        if alone["population"] != fit.target.description and shifted_covariates(fit):
            return (
                f"The unlabeled rows differ from the labeled ones, so they change the question: the estimate is "
                f"{like(result.effect, result.se)} in {fit.target.description}, against "
                f"{like(alone['coef'], result.se)} among the labeled rows."
            )
        se = comparison["std err"].get(WITHOUT_PROXIES, result.se)
        narrowed = 1 - se / (alone["std err"] or np.nan)
        # A gain that the effect's variation cannot explain is noise in the weights.
        if narrowed >= _NOTICEABLE and self.gain >= 2 * se**2 * _NOTICEABLE > 0:
            # The baseline has no refinement, so a gain beyond the paper's identity is the step's.
            who = "The unlabeled rows" + (
                " and the refinement" if fit.steps and alone["std err"] ** 2 - se**2 > self.gain else ""
            )
            more = np.count_nonzero(~np.isnan(fit.table.seen.y)) * ((alone["std err"] / se) ** 2 - 1)
            return f"{who} narrowed the confidence interval by {narrowed:.0%}, {_worth(more)}."
        if self.gain < 0.2 * self.variance:
            return (
                "The unlabeled rows did not narrow the confidence interval: the effect varies little with the "
                "covariates, and only more labels or a proxy reduce the outcome's noise."
            )
        return (
            "The unlabeled rows did not narrow the confidence interval: the error of the outcome model and the "
            "weights costs as much as they save."
        )

    def _display(self) -> Display:
        lines = {
            "Standard error": np.sqrt(self.variance),
            "  with unlimited unlabeled rows": self.se_limit,
            "Variance": self.variance,
            "  outcome noise": self.outcome_noise,
            "  covariate averaging": self.covariate_averaging,
            "  their sum, the estimated bound": self.bound,
            "Variance saved, by the paper's identity": self.gain,
            "  as measured": self.measured_gain,
            "Equivalent labeled rows": np.round(self.equivalent_labeled_rows),
        }
        if self.labels_from_proxies:  # then labels are outcomes, and the line above counts rows
            del lines["Equivalent labeled rows"]
            lines["Labels that the proxies are worth"] = np.round(self.labels_from_proxies)
        return Display(self.verdict, [{label: number(value) for label, value in lines.items()}])


def efficiency(result: Result) -> Efficiency:
    """Split a fit's variance, and say what its unlabeled rows and its proxies did."""
    target = result.first.target
    parts = variance_parts(result)
    comparison = Estimators.of(result).table(0.95)
    of_aipw = comparison.loc["labeled-only AIPW", "std err"] ** 2
    labels_from_proxies = 0.0
    if WITHOUT_PROXIES in comparison.index:
        curve = OutcomeCurve.of(result, with_proxies=False)
        labels_from_proxies = curve.outcomes_for(result.se**2) - curve.present
    report = Efficiency(
        variance=parts["total"],
        outcome_noise=parts["noise"],
        covariate_averaging=parts["averaging"],
        bound=parts["noise"] + parts["averaging"],
        gain=(1 / target.m - 1 / target.n) * parts["heterogeneity"],
        measured_gain=of_aipw - parts["total"],
        se_limit=float(np.sqrt(variance_model(result, parts).labeled / target.m)),
        equivalent_labeled_rows=result.first.table.m * of_aipw / (parts["total"] or np.nan),
        labels_from_proxies=labels_from_proxies,
        verdict="",
    )
    sentences = [
        worth_text(result) if result.first.table.external else "",
        report._of_subsample(comparison),
        report._of_proxies(comparison),
        report._of_unlabeled_rows(result, comparison),
    ]
    in_use = " in use" if result.first.table.roles.proxies else ""
    nothing = f"There are no unlabeled rows and no proxies{in_use}, so the estimate rests on the labeled rows alone."
    return replace(report, verdict=of_contrast(result, " ".join(filter(None, sentences)) or nothing))


def compare(
    result: Result, refits: Mapping[str, Result], level: float, by_arm: Mapping[Hashable, Contrast] | None
) -> Comparison:
    """Return the table of ``compare()``, under the verdict on efficiency. It may be of some arms' means."""
    lines: Estimators | dict[Hashable, Estimators]
    if by_arm is None:
        lines = Estimators.of(result, refits)
    else:
        lines = {
            arm: Estimators.of(result.at(contrast), {name: refit.at(contrast) for name, refit in refits.items()})
            for arm, contrast in by_arm.items()
        }
    return Comparison._from(lines, level, result, efficiency(result).verdict)


def _worth(labels: float) -> str:
    if not np.isfinite(labels):
        return "more than any number of labels would"
    return f"as much as {like(labels, labels) if labels >= 10 else round(labels)} more labels would"
