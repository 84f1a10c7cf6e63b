"""The target: the population that the estimate is for. Here are the kinds whose rows are in the data."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.data.table import Table
from semidml.diagnostics import checks, positivity
from semidml.diagnostics.stakes import Stakes
from semidml.findings import Finding
from semidml.scores.sampling import VarianceFormula
from semidml.study.part import Part
from semidml.study.stages import Labeled, LabeledAtRandom, Stage

_SMALL_TARGET = 0.9  # from this beta on, the unlabeled rows add next to no variance


@dataclass(frozen=True, kw_only=True)
class Target(Part):
    """A mixture of beta times the labeled rows' population and 1 - beta times the unlabeled rows'."""

    arguments = frozenset({"finite_population"})
    #: Whether the target was sampled apart from the labeled rows, so that m and l are fixed.
    two_sample: ClassVar[bool] = False

    #: The numbers of seen and of unlabeled rows.
    m: int
    l: int
    beta: float
    #: The seen rows' share: m / N or, in one sample with survey weights, their share of the weight.
    labeled_share: float
    has_drop_outs: bool
    #: The user states that labels fell at random.
    same_population: bool = False
    #: The population is the target's own rows, and not one that they were drawn from.
    is_finite: bool = False
    #: Some rows lack a treatment or a covariate that they are taken to have had.
    has_subsample: bool = False

    def why_unused(self, argument: str) -> str:
        """Say that unknown values cannot be held fixed."""
        if argument == "finite_population" and self.has_subsample:
            return "the values that some rows lack cannot be held fixed. The interval is for a population, and is wider"
        return ""

    # The estimator

    @property
    def n(self) -> int:
        """N, the number of rows."""
        return self.m + self.l

    @property
    def uses_unlabeled_rows(self) -> bool:
        """Whether those have any weight in the target."""
        return self.beta < 1

    @property
    def is_the_study(self) -> bool:
        """Whether the target is the labeled rows' own population."""
        return self.beta == 1

    @property
    def is_transported(self) -> bool:
        """Whether the effect is carried to a population that the study is no part of."""
        return False

    @property
    def follows_sizes(self) -> bool:
        """Whether the mixture is set by the numbers of rows, and not by the user."""
        return True

    @property
    def stage(self) -> Stage:
        """The stage that leads from the target to the labeled rows."""
        return (LabeledAtRandom if self.same_population else Labeled)(self.l > 0, self.uses_unlabeled_rows)

    def weight(self, *, seen: bool) -> float:
        """Return the target weight t of a row of either kind: beta N / m, or (1 - beta) N / l."""
        if self.beta == self.labeled_share:
            return 1.0
        return self.beta * self.n / self.m if seen else (1 - self.beta) * self.n / self.l

    def label_weight(self, label_probability: Vector) -> Vector:
        """Return w from s(x): a seen row stands for itself and for (1 - s) / s unlabeled ones."""
        return self.weight(seen=True) + self.weight(seen=False) * (1 - label_probability) / label_probability

    def reweighted(self, weights: Vector | None) -> Vector | None:
        """Multiply the user's ``weights`` of the N rows by any row weights of the target's own. None stands for 1.

        They multiply both t and a_d. So every row needs one, as a function of its covariates, with mean 1 over the
        target. If they are estimated, also override the four members from ``variance`` on.
        """
        return weights

    def reweighted_residuals(self, weights: Vector | None) -> Vector | None:
        """Do the same for a_d. It differs only if some rows that are outside the target stand for it."""
        return self.reweighted(weights)

    def variance(self, fit: FitResult, formula: VarianceFormula) -> VarianceFormula:
        """Return the design's variance formula with the error of those weights added."""
        return formula

    def leverage(self, table: Table) -> Vector | float:
        """Return each seen row's leverage on those weights."""
        return 0.0

    @property
    def with_fixed_weights(self) -> "Target":
        """The target whose variance takes those weights as given. It is this one only if they add no error."""
        return self

    @property
    def without_sampling_error(self) -> "Target":
        """The very people behind any published figures, and not the population that they were drawn from."""
        return self

    def error_sources(self, rows: Mask) -> list[Any]:
        """Return what two fits must share, on some of the N rows, for the covariance of their errors to be known."""
        return []

    # The analyses

    @property
    def labeled_population(self) -> "Target":
        """The labeled rows' own population."""
        return replace(self, beta=1.0)

    @property
    def for_planning(self) -> "Target":
        """The target as ``plan()`` counts it, with whatever describes it as the l unlabeled rows."""
        return self

    @property
    def matching_weights(self) -> Vector | None:
        """Those of the N rows, if they were matched to published figures."""
        return None

    def size(self, n_rows: int | None) -> float | None:
        """Return the number of people in its column of the baseline table. ``n_rows`` is that of its rows."""
        return n_rows

    def published(self, baseline: pd.DataFrame, arm_weights: list[Vector]) -> pd.DataFrame | None:
        """Return the baseline table with just the figures that the target published, or None if its rows give them."""
        return None

    def margins_table(self, fit: FitResult) -> pd.DataFrame:
        """Return ``Diagnostics.margins``."""
        return pd.DataFrame()

    def effective_size(self, of_arms: float) -> float:
        """Return ``Diagnostics.effective_sample_size``, given the sum of the arms'."""
        return of_arms

    # The words

    @property
    def description(self) -> str:
        """What messages call it."""
        if self.is_the_study and (self.l or not (self.has_drop_outs or self.has_subsample)):
            return "the labeled rows' population"
        return "the population of all rows"

    @property
    def name(self) -> str:
        """What a paper calls it."""
        return "the population of all rows" if self.uses_unlabeled_rows else "the study population"

    @property
    def narrowing_remedy(self) -> str:
        """How to mend a lack of overlap."""
        return "Narrow the target by a rule on the covariates: overlap_rule() finds one."

    def adjusted_for(self, fit: FitResult) -> list[Hashable]:
        """Return the covariates that the estimate is adjusted for."""
        return list(fit.table.encoder.columns)

    @property
    def settings(self) -> dict[str, float]:
        """The arguments that define it, by name."""
        return {}

    @property
    def planning_note(self) -> str:
        """What l means in a plan, unless it counts unlabeled rows."""
        return ""

    def efficiency_text(self, estimate: str, in_study: str, own_share: float) -> str:
        """Say what a target with no rows did to the ``estimate``. Its error is ``own_share`` of the variance."""
        return ""

    def subgroup_note(self, column: Hashable, subject: str) -> str:
        """Qualify the groups of some column, which sentences call ``subject``."""
        return ""

    def basis_text(self) -> str:
        """Say, under the page's answer, what describes the target."""
        if self.is_transported:
            return f"They are transported to a separate sample of {self.l:,} people with covariates alone."
        if self.uses_unlabeled_rows:
            return f"A further {self.l:,} people have covariates alone, and are part of the population."
        return ""

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Say what the unlabeled rows did."""
        if self.is_transported:
            yield (
                f"The results of the study's {self.m:,} rows were transported with a separate sample of {self.l:,} "
                "rows that have covariates alone (Dahabreh et al., 2020), by the efficient score (Kato, 2025)."
            )
        elif self.uses_unlabeled_rows:
            labeled = "The study has" if self.has_subsample else "Treatment was observed on"
            yield (
                f"{labeled} {self.m:,} of {self.n:,} rows. The others have covariates alone, and entered through "
                "their predicted outcomes (Kato, 2025)."
            )
        elif self.l:
            yield f"The study has {self.m:,} rows. A further {self.l:,} with covariates alone played no part."

    def variance_sources(self, fit: FitResult, names: Names) -> Iterable[str]:
        """Name a second sample's error."""
        return ["the sampling error of both samples"] if self.is_transported and not self.is_finite else []

    @property
    def variance_note(self) -> str:
        """What the methods text adds about the error that the intervals leave out."""
        return "They take the target's rows as the whole population." if self.is_finite else ""

    def flow_notes(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Count the unlabeled rows."""
        if self.l:
            yield f"The other {self.l:,} rows have covariates alone."

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Find survey weights so uneven that the rows cannot show their own sampling error."""
        if stakes.fit.table.is_weighted:
            yield from positivity.small_target(f"{self.n} rows", stakes.fit.pool.join(lambda rows: rows.design_target))


class AllRows(Target):
    """All rows are one draw from the target, so beta is the labeled share. This is the nested design."""

    @classmethod
    def of(cls, table: Table, *, same_population: bool, is_finite: bool) -> "AllRows":
        """Count the rows, by their survey weights if they have any."""
        share = table.m / (table.m + table.l)
        if table.is_weighted:
            share = float(table.seen.survey.sum() / (table.seen.survey.sum() + table.unlabeled_weight))
        return cls(
            m=table.m,
            l=table.l,
            beta=share,
            labeled_share=share,
            has_drop_outs=table.seen.has_missing_outcomes,
            same_population=same_population,
            is_finite=is_finite,
        )


@dataclass(frozen=True, kw_only=True)
class SecondSample(Target):
    """The unlabeled rows are a sample of their own, and the user chooses beta. This is the non-nested design."""

    arguments = Target.arguments | {"beta"}
    two_sample = True

    #: The user left beta open, so it is m / N.
    has_default_beta: bool = False

    @classmethod
    def of(cls, table: Table, beta: object, *, same_population: bool, is_finite: bool) -> "SecondSample":
        """Check beta. Each sample's survey weights have a scale of their own, so its default counts rows."""
        if beta is not None and not (isinstance(beta, Real) and 0 <= float(beta) <= 1):
            raise ValueError(
                f"beta must be in [0, 1], got {beta!r}. It is the labeled population's share of the target."
            )
        if not table.l and beta not in (None, 1):
            raise ValueError(f"beta={beta} puts weight on the unlabeled population, but there are no unlabeled rows.")
        share = table.m / (table.m + table.l)
        return cls(
            m=table.m,
            l=table.l,
            beta=share if beta is None else float(beta),
            labeled_share=share,
            has_drop_outs=table.seen.has_missing_outcomes,
            same_population=same_population,
            is_finite=is_finite,
            has_default_beta=beta is None,
        )

    @property
    def is_transported(self) -> bool:
        """True, unless the second sample has no weight or is stated to be from the same population."""
        return not self.is_the_study and not self.same_population

    @property
    def follows_sizes(self) -> bool:
        """True if beta is m / N."""
        return self.has_default_beta

    @property
    def description(self) -> str:
        """Either population, or their mixture."""
        if self.is_the_study or (self.same_population and self.beta == self.labeled_share):
            return super().description
        if self.beta == 0:
            return "the unlabeled rows' population"
        percent = 100 * self.beta
        return f"a mixture of {percent:.4g}% the labeled and {100 - percent:.4g}% the unlabeled rows' population"

    @property
    def name(self) -> str:
        """The same in a paper's words."""
        if not self.is_transported:
            return super().name
        if self.beta == 0:
            return "the target population"
        percent = 100 * self.beta
        return f"a target population that is {percent:.3g}% the study's and {100 - percent:.3g}% the second sample's"

    @property
    def settings(self) -> dict[str, float]:
        """Beta."""
        return {"beta": self.beta}

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Find a second sample that is too small to show its error, or that differs while beta is left open."""
        sample = stakes.fit.sample
        if self.beta < _SMALL_TARGET:
            cluster = sample.block.cluster
            sizes = sample.survey if cluster is None else np.bincount(cluster, sample.survey)
            yield from positivity.small_target(f"{self.l} unlabeled rows", sizes)
        else:
            yield from super().checks(stakes)
        if self.has_default_beta and not self.same_population:
            yield from checks.default_beta(stakes)
