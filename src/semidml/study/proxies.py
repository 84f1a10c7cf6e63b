"""Missing outcomes with proxies: columns measured after treatment that predict the outcome.

References
----------
Kallus and Mao (2025), On the role of surrogates in the efficient estimation of treatment effects with limited outcome
data.
"""

from collections.abc import Hashable, Iterator
from typing import ClassVar

import numpy as np
import pandas as pd

from semidml.analyses.averages import averages
from semidml.analyses.comparison import WITHOUT_PROXIES
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.diagnostics.stakes import Stakes
from semidml.findings import Finding
from semidml.inference.estimate import Estimate
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.inference.risks import FEW_EVENTS
from semidml.learners.parts import is_pretrained
from semidml.nuisances.choice import Choice
from semidml.nuisances.completion import Completion, OutcomeModels
from semidml.nuisances.imputation import Imputation
from semidml.nuisances.response import Response
from semidml.study.outcomes import Outcome
from semidml.study.stages import Observed
from semidml.toolkit.sample import effective_size

_MOST_GRADES = 11  # of a discrete outcome, as on a scale from 0 to 10


class ObservedWithProxies(Observed):
    """Who has an outcome may follow the proxies Z. So 1 / r goes into a pseudo-outcome, and not into a_d."""

    has_proxies = True
    given = ("covariates", "proxies")
    refusals: ClassVar = {
        "ml_tau": "ml_tau is fitted to the labeled rows alone, which proxy_cols may have picked. Drop ml_tau."
    }

    def outcome_models(self, choice: Choice, outcome: Outcome, responses: list[Response]) -> OutcomeModels:
        """Fit g = E[Y | D, X, Z] on the rows with an outcome, and then mu_d to g on all rows of the arm."""
        # Only one pseudo-outcome can take the outcome's place. For a time to event, proxies serve a subsample alone.
        assert type(outcome.outcome_models(choice).completion) is Completion, "this outcome cannot take proxies"
        learners = choice.learners.ml_g
        of_g = ["auto" if is_pretrained(learner) else learner for learner in learners]  # it cannot learn from Z
        imputation = Imputation(*choice.regressions("imputation", of_g, choice.outcome_kind, proxies=True), responses)
        return OutcomeModels(*choice.regressions("ml_g", learners, "real", stand_in=imputation, wave=1), imputation)

    def blame(self, fit: FitResult, covariates: tuple[Hashable, ...]) -> tuple[tuple[Hashable, ...], str]:
        """Name the proxies."""
        names = fit.table.roles.proxies
        return names, f"Whether an outcome is observed follows the proxies {list(names)} or the covariates."

    def remedy(self, fit: FitResult, arm: int) -> str:
        """Ask for outcomes. A proxy comes after treatment, so it cannot narrow the target."""
        return "Collect some of the outcomes that are missing there."

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Find proxies that give a discrete outcome almost without error. Their misses are then rare events."""
        fit = stakes.fit
        observed, imputed = fit.nuisances.completion.observed_and_predicted(fit.seen)
        levels = np.unique(observed[~np.isnan(observed)])
        if not 1 < len(levels) <= _MOST_GRADES:
            return
        step = np.diff(levels).min()
        for arm, name in enumerate(fit.table.arm_names):
            own = fit.table.seen.in_arm(arm)
            misses = np.count_nonzero(np.abs(observed - imputed)[own] > step / 2)
            imputed_share = 1 - own.sum() / np.sum(fit.table.seen.d == arm)
            if imputed_share and misses < FEW_EVENTS:
                one_more = step * imputed_share / effective_size(fit.outcome_weights(arm))
                yield Finding(
                    "few_misses",
                    f"The proxies miss {misses} of the {own.sum()} observed outcomes in the {name} arm. That cannot "
                    "show how often they are wrong, and the confidence interval may be too short.",
                    "Collect more outcomes.",
                    stakes.of_one_more(one_more, arm),
                    fit.table.roles.proxies,
                )

    def other_estimators(self, result: Result) -> dict[str, Repeated | float]:
        """Return the estimate that leaves the proxies out, and those that take a proxy for the outcome."""
        without = Repeated.of(averages(estimate).inference("no proxies") for estimate in result.estimates)
        naive = pd.DataFrame(map(_proxy_effects, result.estimates))
        return {WITHOUT_PROXIES: without} | {name: float(np.median(naive[name])) for name in naive}

    def sensitivity_gap(self) -> tuple[str, str]:
        """Say that most residuals are imputed."""
        return "proxies", (
            "with proxy_cols most are imputed. If the proxies did not decide which outcomes are observed, drop those "
            "columns from data."
        )

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the imputation."""
        proxies = names.columns(list(fit.table.roles.proxies))
        yield (
            f"Missing outcomes were imputed with the help of the proxies {proxies}, and the weighted errors on the "
            "observed outcomes corrected that imputation (Kallus and Mao, 2025)."
        )


def _proxy_effects(estimate: Estimate) -> dict[str, float]:
    """Return the weighted contrast of each numeric proxy that is on the outcome's scale, as if it were the outcome."""
    fit = estimate.fit
    block = fit.table.seen
    encoder = block.inputs(proxies=True).encoder
    rows = fit.rows()
    effects = {}
    for name in (name for name in fit.table.roles.proxies if name not in encoder.levels):
        z = block.inputs(proxies=True).compact[:, encoder.number_origins.index(name)]
        both = ~np.isnan(z + block.y)
        y = block.y[both]
        if both.sum() > 2 and abs(z[both].mean() - y.mean()) < 2 * y.std() and 1 / 3 < z[both].std() / y.std() < 3:
            arms = [rows.in_arm(arm) & ~np.isnan(z) for arm in range(len(rows.mu))]
            if not all(rows.weight[own].any() for own in arms):  # an arm did not record it
                continue
            means = [np.average(z[own], weights=rows.weight[own]) for own in arms]
            effects[f"{name} as the outcome"] = estimate.factor * np.dot(estimate.contrast, means)
    return effects
