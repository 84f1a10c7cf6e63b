"""The sampling design: what was drawn independently, and so how rows are dealt into folds and their errors add up."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semidml._typing import Index, Matrix
from semidml.analyses.names import Names
from semidml.crossfit.folds import ClusterSplit, DrawnSplit, Folds, GivenSplit, draw_cluster_folds
from semidml.crossfit.result import FitResult
from semidml.data.table import Table
from semidml.diagnostics import checks, positivity
from semidml.diagnostics.stakes import Stakes
from semidml.findings import Finding
from semidml.inference.units import Units
from semidml.nuisances.predicted import Predicted
from semidml.scores.sampling import Clustering, Moments, VarianceFormula, cluster_moments_of, moments_of
from semidml.scores.survey import Stratified
from semidml.study.part import Part
from semidml.toolkit.sample import effective_size


@dataclass(frozen=True)
class Sampling(Part):
    """Independent rows, which may have survey weights and strata."""

    strata: Stratified | None = field(repr=False)

    @property
    def can_be_summed(self) -> bool:
        """Whether each block's sums are enough for the variance, so that no column of all N rows is needed."""
        return self.strata is None

    def draw_split(
        self, table: Table, n_folds: int, rng: np.random.Generator, groups: Index | None, features: Matrix | None
    ) -> Folds:
        """Deal the units into folds. The last two arguments are those of ``DrawnSplit``."""
        return DrawnSplit(table, n_folds, rng, groups, features)

    def units(self, fit: FitResult, blocks: list[Predicted]) -> Units:
        """Return the independent units of some blocks' rows, end to end. They set the degrees of freedom."""
        position = np.concatenate([block.position for block in blocks])
        if self.strata is None:
            return Units(np.arange(len(position)), len(position), None)
        return Units(position, len(self.strata.stratum), self.strata)

    def variance(self, fit: FitResult, independent: VarianceFormula) -> VarianceFormula:
        """Turn the variance of independent rows into this design's."""
        return replace(independent, strata=self.strata)

    def moments_of_sums(self, fit: FitResult, seen: Any, unlabeled: list[Any]) -> Moments:
        """Combine the sums of the seen rows and of each block of unlabeled ones."""
        return moments_of(seen, unlabeled, two_sample=fit.target.two_sample)

    def variance_sources(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Name any strata and survey weights."""
        table = fit.table
        if table.roles.strata:
            yield f"the strata of {names.columns(list(table.roles.strata))}"
        unlabeled = table.whole.rest.survey if table.subsample else fit.sample.block.survey
        if table.is_weighted or (len(unlabeled) and np.ptp(unlabeled)):
            yield "the survey weights"

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that there is no interference."""
        yield "One person's treatment does not change another's outcome."


@dataclass(frozen=True)
class Clusters(Sampling):
    """Clusters of one or two kinds, with DoubleML's cluster-robust variance."""

    #: The number of clusters of each variable.
    counts: tuple[int, ...]

    @property
    def can_be_summed(self) -> bool:
        """True for one variable."""
        return len(self.counts) == 1

    def draw_split(
        self, table: Table, n_folds: int, rng: np.random.Generator, groups: Index | None, features: Matrix | None
    ) -> Folds:
        """Keep each cluster in one fold. Only rows in memory can be listed, as DoubleML lists them."""
        if table.stream is not None:
            return ClusterSplit(table, n_folds, rng, features)
        return GivenSplit(*draw_cluster_folds(table, n_folds, rng, features))

    def units(self, fit: FitResult, blocks: list[Predicted]) -> Units:
        """Return the clusters. Of two variables, the one with the smaller effective number counts."""
        if len(self.counts) == 1:
            return Units(np.concatenate([block.block.cluster for block in blocks]), self.counts[0], self.strata)
        clusters = fit.table.clusters
        assert clusters is not None
        fewer = np.argmin([effective_size(np.bincount(codes).astype(float)) for codes in clusters[fit.seen.position].T])
        return Units(clusters[np.concatenate([block.position for block in blocks]), fewer], self.counts[fewer], None)

    def variance(self, fit: FitResult, independent: VarianceFormula) -> VarianceFormula:
        """Add up each cluster's rows, fold by fold."""
        table = fit.table
        assert table.clusters is not None
        return replace(
            independent, clustering=Clustering(table.clusters, fit.folds[0], _fold_counts(fit), min(self.counts))
        )

    def moments_of_sums(self, fit: FitResult, seen: Any, unlabeled: list[Any]) -> Moments:
        """Combine sums by cluster."""
        design = self.strata or _fold_counts(fit)
        return cluster_moments_of(seen, unlabeled, design, min(self.counts), two_sample=fit.target.two_sample)

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Find a covariate that names the clusters, and an arm that is one cluster."""
        yield from checks.cluster_effects(stakes.fit)
        yield from positivity.one_cluster(stakes)

    def variance_sources(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Name the clusters too."""
        yield f"clustering by {names.columns(list(fit.table.roles.clusters))}"
        yield from super().variance_sources(fit, names)

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Allow interference within a cluster."""
        yield "One person's treatment does not change another's outcome in another cluster."


class SurveyUnits(Clusters):
    """A survey's sampling units within its strata, with the variance of R's survey package."""

    def variance(self, fit: FitResult, independent: VarianceFormula) -> VarianceFormula:
        """Add up each unit's rows, and compare the units of a stratum."""
        assert fit.table.clusters is not None
        return replace(independent, strata=self.strata, units=fit.table.clusters[:, 0])


def _fold_counts(fit: FitResult) -> Matrix:
    """Return the numbers of clusters by which DoubleML's formulas weight each fold."""
    counts = fit.split.counts
    assert counts is not None
    return counts if fit.weighs_folds else np.broadcast_to(counts.mean(axis=0), counts.shape)


def sampling_of(table: Table) -> Sampling:
    """Return the design that a table's clusters and strata give."""
    given = table.strata
    strata = None if given is None else Stratified.of(given.of_unit, single_is_certain=given.single_is_certain)
    if table.clusters is None:
        return Sampling(strata)
    counts = tuple(len(codes.ids) for codes in table.cluster_codes)
    return (Clusters if strata is None else SurveyUnits)(strata, counts)
