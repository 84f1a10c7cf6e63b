"""Where the variance comes from."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from semidml.analyses.averages import averages
from semidml.analyses.comparison import Estimators
from semidml.analyses.outcome_planning import OutcomeCurve
from semidml.analyses.planning import VarianceModel
from semidml.analyses.words import of_contrast
from semidml.diagnostics.imbalance import shifted_covariates
from semidml.display.numbers import like, number
from semidml.display.parts import Display, Shown
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.nuisances.factors import Stage
from semidml.scores.design import Design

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
    if estimate.fit.design.is_matched:  # the people behind the margins are the unlabeled rows
        n_rows = estimate.fit.table.n_rows
        parts["unlabeled"] = np.sum((estimate.whole_influence()[n_rows:] / n_rows) ** 2)
    return parts


def variance_parts(result: Result) -> pd.Series:
    """Return the mean terms over the repetitions, rescaled to the variance that ``summary`` reports."""
    parts = pd.DataFrame(map(_parts_of, result.estimates)).mean()
    return parts * (result.se**2 / parts["total"]) if parts["total"] else parts


def variance_model(result: Result, parts: pd.Series) -> VarianceModel:
    """Say how the variance changes with the numbers of rows."""
    fit = result.first
    pooling = result.default_beta or not fit.design.two_sample
    differ = pooling and not fit.design.same_population and bool(shifted_covariates(fit))
    return VarianceModel.of(parts, sizes(result), pooling=pooling, differ=differ)


def sizes(result: Result) -> Design:
    """Return the design, with the people behind any margins as its unlabeled rows."""
    margins = result.first.table.margins
    design = result.first.design
    return design if margins is None or margins.n is None else replace(design, l=round(margins.n), beta=0.0)


def top_probability(result: Result) -> float | None:
    """Return the largest known probability of a label, if those differ between the rows of one sample."""
    fit = result.first
    known = fit.nuisances.known_factors.varying(Stage.LABELED)
    return float(known[0].probability(fit.seen).max()) if known and not fit.design.two_sample else None


@dataclass(frozen=True, repr=False)
class Efficiency(Shown):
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
    labels_from_proxies: float = 0.0
    verdict: str = ""

    @classmethod
    def of(
        cls,
        parts: pd.Series | Result | None = None,
        model: VarianceModel | None = None,
        design: Design | None = None,
        *,
        result: Result | None = None,
    ) -> "Efficiency":
        """Build the report from a fit's result, or from the terms of the variance.

        Parameters
        ----------
        parts : Series, or the model's ``result``
            The variances ``noise``, ``averaging`` and ``total`` of the estimate, and ``heterogeneity`` and
            ``labeled row`` of one row.
        model, design
            With a Series: objects with m times the labeled rows' variance as ``labeled``, and with ``m`` and ``n``.
        result : the model's ``result``, optional
            In place of ``parts``.

        Returns
        -------
        Efficiency
        """
        given = parts if result is None else result
        if isinstance(given, Result):
            return cls._of_result(given)
        if given is None or model is None or design is None:
            raise TypeError("Efficiency.of needs a fitted model's result, or all of parts, model and design.")
        return cls(
            variance=given["total"],
            outcome_noise=given["noise"],
            covariate_averaging=given["averaging"],
            bound=given["noise"] + given["averaging"],
            gain=(1 / design.m - 1 / design.n) * given["heterogeneity"],
            measured_gain=given["labeled row"] / design.m - given["total"],
            se_limit=float(np.sqrt(model.labeled / design.m)),
            equivalent_labeled_rows=given["labeled row"] / (given["total"] or np.nan),
        )

    @classmethod
    def _of_result(cls, result: Result) -> "Efficiency":
        design = result.first.design
        parts = variance_parts(result)
        model = variance_model(result, parts)
        comparison = Estimators.of(result).table(0.95)
        parts["labeled row"] = design.m * comparison.loc["labeled-only AIPW", "std err"] ** 2
        bought = 0.0
        if result.first.imputation is not None:
            curve = OutcomeCurve.of(result, with_proxies=False)
            bought = curve.outcomes_for(result.se**2) - curve.present
        report = replace(cls.of(parts, model, design), labels_from_proxies=bought)
        sentences = [report._of_proxies(comparison), report._of_unlabeled_rows(result, comparison)]
        nothing = "There are no unlabeled rows and no proxies, so the estimate rests on the labeled rows alone."
        return replace(report, verdict=of_contrast(result, " ".join(filter(None, sentences)) or nothing))

    def _of_proxies(self, comparison: pd.DataFrame) -> str:
        if "without the proxies" not in comparison.index:
            return ""
        narrowed = 1 - np.sqrt(self.variance) / comparison.loc["without the proxies", "std err"]
        if not narrowed >= _NOTICEABLE:
            return "The proxies did not narrow the confidence interval: they add little to the covariates."
        return f"The proxies narrowed the confidence interval by {narrowed:.0%}, {_worth(self.labels_from_proxies)}."

    def _of_unlabeled_rows(self, result: Result, comparison: pd.DataFrame) -> str:
        fit = result.first
        alone = comparison.loc["labeled-only AIPW"]
        if fit.design.is_matched:
            share = 1 - self.se_limit**2 / (self.variance or np.nan)
            return (
                f"The margins change the question: the estimate is {like(result.effect, result.se)} in their "
                f"population, against {like(alone['coef'], result.se)} in the study's."
            ) + f" Their sampling error is {share:.0%} of the variance." * bool(sizes(result).l and share >= 0)
        if not fit.design.l:
            return ""
        if fit.design.beta == 1:
            return "The unlabeled rows play no part, since beta=1.0 makes the labeled rows the target."
        if alone["population"] != fit.design.population() and shifted_covariates(fit):
            return (
                f"The unlabeled rows differ from the labeled ones, so they change the question: the estimate is "
                f"{like(result.effect, result.se)} in {fit.design.population()}, against "
                f"{like(alone['coef'], result.se)} among the labeled rows."
            )
        se = comparison["std err"].get("without the proxies", result.se)
        narrowed = 1 - se / (alone["std err"] or np.nan)
        # A gain that the effect's variation cannot explain is noise in the weights.
        if narrowed >= _NOTICEABLE and self.gain >= 2 * se**2 * _NOTICEABLE > 0:
            # The baseline has no refinement, so a gain beyond the paper's identity is the step's.
            who = "The unlabeled rows" + " and the refinement" * bool(
                fit.steps and alone["std err"] ** 2 - se**2 > self.gain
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


def _worth(labels: float) -> str:
    if not np.isfinite(labels):
        return "more than any number of labels would"
    return f"as much as {like(labels, labels) if labels >= 10 else round(labels)} more labels would"
