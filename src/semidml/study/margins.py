"""A target that is known only by its published margins. The study's rows are reweighted until they match those."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.analyses.baseline import MEDIAN, STATISTICS, TO_TARGET
from semidml.analyses.departures import Departure, MissingOutcomes
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.data.margins import Published
from semidml.data.table import Table
from semidml.nuisances.matching import match
from semidml.scores.matching import Matching
from semidml.scores.sampling import VarianceFormula
from semidml.study.stages import Stage
from semidml.study.targets import SecondSample, Target
from semidml.toolkit.sample import effective_size


class Matched(Stage):
    """The row is in the study and not in the target. Its factor is the matching weight q, which is not cross-fitted."""

    arguments = frozenset({"ml_s"})
    loses_outcomes = False

    def why_unused(self, argument: str) -> str:
        """Say that there are no rows to tell apart."""
        return "Margins has no rows to tell from the study's"

    def explains(self, fit: FitResult) -> str:
        """Name the shift."""
        return "how the target differs from the study"

    def departures(self, fit: FitResult) -> Iterable[Departure]:
        """Shift the whole target."""
        return [MissingOutcomes("Transport to the target", shifts_unlabeled=True)]

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that the margins suffice."""
        yield (
            "The published figures suffice: the target differs from the study in nothing else that changes the result. "
            "The data cannot test this."
        )


@dataclass(frozen=True, kw_only=True)
class PublishedMargins(Target):
    """Beta is 0, and there are no unlabeled rows. Each seen row has the target weight t = q."""

    arguments = frozenset({"beta"})
    refusals: ClassVar = {
        "finite_population": "finite_population=True needs the target's rows, and Margins has none. Drop it; with "
        "n=None the margins count as exact.",
        "same_population": "same_population=True says that the study is a random part of the target, and Margins "
        "reweight the study because it is not. Drop one.",
    }
    unoffered: ClassVar = {
        "overlap_rule()": "needs the target's rows, and Margins has none. Read diagnostics().margins."
    }
    two_sample = True

    figures: Published = field(repr=False)
    matching: Matching = field(repr=False)
    has_one_arm: bool

    @classmethod
    def of(cls, table: Table, figures: Published, beta: object) -> "PublishedMargins":
        """Find the weights."""
        if beta is not None and not (isinstance(beta, Real) and beta == 0):
            raise ValueError(f"Margins are the whole target, so beta is 0 and not {beta!r}. Drop beta.")
        return cls(
            m=table.m,
            l=0,
            beta=0.0,
            labeled_share=1.0,
            has_drop_outs=table.seen.has_missing_outcomes,
            figures=figures,
            matching=match(table, figures),
            has_one_arm=table.n_arms == 1,
        )

    @property
    def _covariates(self) -> list[Hashable]:
        return list(dict.fromkeys(margin.covariate for margin in self.figures.margins))

    # The estimator

    @property
    def uses_unlabeled_rows(self) -> bool:
        """False, as there are none."""
        return False

    @property
    def is_transported(self) -> bool:
        """True."""
        return True

    @property
    def follows_sizes(self) -> bool:
        """False."""
        return False

    @property
    def stage(self) -> Stage:
        """The matching."""
        return Matched()

    def weight(self, *, seen: bool) -> float:
        """Return t before matching, which is 1."""
        return 1.0

    def reweighted(self, weights: Vector | None) -> Vector:
        """Multiply by q."""
        return self.matching.weights if weights is None else self.matching.weights * weights

    def variance(self, fit: FitResult, formula: VarianceFormula) -> VarianceFormula:
        """Take out what matching explains, and add the margins' own error."""
        whole = fit.table.whole
        features, mass = whole.scatter(self.matching.features, 0, 0), fit.spread(self.matching.mass, whole)
        return replace(formula, matching=replace(self.matching, mass=mass, features=features))

    def leverage(self, table: Table) -> Vector:
        """Return each seen row's leverage on the matching."""
        return table.whole.scatter(self.matching.leverage, 0.0, 0.0)[table.seen.position]

    @property
    def with_fixed_weights(self) -> Target:
        """The study's own rows."""
        return self.labeled_population

    @property
    def without_sampling_error(self) -> Target:
        """The same with exact margins, but for the doubt that ties leave."""
        return replace(self, matching=replace(self.matching, sampling_error=self.matching.sampling_error[:0]))

    def error_sources(self, rows: Mask) -> list[Any]:
        """Return the number of figures with an error, and q."""
        return [len(self.matching.error), self.matching.weights[rows]]

    # The analyses

    @property
    def labeled_population(self) -> Target:
        """The study's rows before matching."""
        return SecondSample(m=self.m, l=0, beta=1.0, labeled_share=1.0, has_drop_outs=self.has_drop_outs)

    @property
    def for_planning(self) -> Target:
        """The people behind the margins count as the unlabeled rows."""
        people = self.figures.n
        return (
            self.labeled_population if people is None else replace(self.labeled_population, l=round(people), beta=0.0)
        )

    @property
    def matching_weights(self) -> Vector:
        """q, which is 0 on rows outside the study."""
        return np.nan_to_num(self.matching.weights)

    def size(self, n_rows: int | None) -> float | None:
        """Return the number of people behind the margins."""
        return self.figures.n

    def published(self, baseline: pd.DataFrame, arm_weights: list[Vector]) -> pd.DataFrame:
        """Keep the matched study's figures that the target published, and add a line for each published median."""
        parts = []
        for name, rows in baseline.groupby(level="covariate", sort=False):
            margins = {margin.statistic: margin for margin in self.figures.margins if margin.covariate == name}
            rows = rows.copy()
            rows["target", "SD"] = margins["SD"].target if "SD" in margins else np.nan
            if not margins.keys() - {"median"}:
                rows[[("target", "mean"), (TO_TARGET, "before"), (TO_TARGET, "after")]] = np.nan
            parts.append(rows)
            if "median" in margins:
                median = pd.DataFrame(
                    np.nan, pd.MultiIndex.from_tuples([(name, MEDIAN)], names=baseline.index.names), baseline.columns
                )
                medians = [*map(margins["median"].under, arm_weights), margins["median"].target]
                median.iloc[0, 1 : len(STATISTICS) * len(medians) : len(STATISTICS)] = medians
                parts.append(median)
        return pd.concat(parts)

    def margins_table(self, fit: FitResult) -> pd.DataFrame:
        """Return each margin in the study before and after matching, and in the target."""
        lines = [
            (
                margin.covariate,
                margin.statistic,
                margin.under(fit.table.whole.seen.survey),
                margin.under(self.matching.mass),
                margin.target,
            )
            for margin in self.figures.margins
        ]
        columns = ["covariate", "statistic", "before", "after", "target"]
        return pd.DataFrame(lines, columns=columns).drop_duplicates().set_index(columns[:2])

    def effective_size(self, of_arms: float) -> float:
        """Return that of all the study's rows under q."""
        return effective_size(self.matching.mass)

    # The words

    @property
    def description(self) -> str:
        """What messages call it."""
        return "the population that the margins describe"

    @property
    def name(self) -> str:
        """What a paper calls it."""
        return "the target population"

    @property
    def settings(self) -> dict[str, float]:
        """Beta."""
        return {"beta": self.beta}

    @property
    def narrowing_remedy(self) -> str:
        """Keep every prognostic factor if there is one arm, since nothing else then protects a comparison."""
        if self.has_one_arm:
            return (
                "With one arm, every covariate that predicts the outcome must stay matched. Report that the studies "
                "overlap too little for a reliable comparison, or look for a closer comparator."
            )
        return "Match fewer margins: only those that may change the effect."

    def adjusted_for(self, fit: FitResult) -> list[Hashable]:
        """Return only those with a margin if there is one arm, since there is no confounding to adjust for."""
        return self._covariates if self.has_one_arm else super().adjusted_for(fit)

    @property
    def planning_note(self) -> str:
        """What l counts."""
        if self.figures.n is None:
            return "The margins are exact, so l plays no part."
        return "Here l counts the people behind the margins."

    def efficiency_text(self, estimate: str, in_study: str, own_share: float) -> str:
        """Set the two populations' estimates side by side."""
        text = (
            f"The margins change the question: the estimate is {estimate} in their population, against {in_study} in "
            "the study's."
        )
        has_error = self.figures.n is not None and own_share >= 0
        return f"{text} Their sampling error is {own_share:.0%} of the variance." if has_error else text

    def subgroup_note(self, column: Hashable, subject: str) -> str:
        """Say if the target published nothing on it."""
        if column in self._covariates:
            return ""
        return f"The target published nothing on {subject}, so its groups are those of the reweighted study."

    def basis_text(self) -> str:
        """Give the effective sample size of the match."""
        return (
            f"The study is matched to the target's published figures for {len(self._covariates)} "
            f"{'covariates' if len(self._covariates) > 1 else 'covariate'}, at an "
            f"effective sample size of {effective_size(self.matching.mass):,.0f}."
        )

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the matching."""
        yield (
            f"The study's {self.m:,} rows were reweighted to the target's published figures for "
            f"{names.columns(self._covariates)}, with the weights of a matching-adjusted indirect comparison "
            "(Signorovitch et al., 2010)."
        )
        if others := [name for name in fit.table.encoder.columns if name not in self.adjusted_for(fit)]:
            lost = fit.table.seen.has_missing_outcomes or fit.table.seen.censored.any()
            yield (
                f"There is no published figure for {names.columns(others)}, so any difference to the target there "
                f"remains{', and they serve only to model the outcomes that were not observed' if lost else ''}."
            )

    def variance_sources(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Name the margins' sampling error."""
        if self.figures.n is not None:
            yield f"the sampling error of figures from {self.figures.n:,.0f} people"

    @property
    def variance_note(self) -> str:
        """Whether that was left out."""
        return "The published figures were taken as exact." if self.figures.n is None else ""

    def flow_notes(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Count the rows that the margins rule out."""
        if excluded := np.count_nonzero(self.matching.weights == 0):
            yield f"{excluded:,} rows are of a kind that the target lacks, and get no weight."
