"""What cross-fitting returns. Everything after it reads this and nothing else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix, Vector
from semidml.data.encoding import NewLevels
from semidml.data.table import BatchReader, Table
from semidml.learners.threads import one_thread
from semidml.nuisances.imputation import ImputedOutcomes
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted, Predictor, Setup, Split, Transform
from semidml.nuisances.recipe import Nuisances
from semidml.scores import Rows, Score
from semidml.scores.design import Design
from semidml.scores.finite import fixed_mass
from semidml.scores.sampling import Clustering, ClusterSums, Moments, Sampling, Sums, cluster_moments_of, moments_of
from semidml.scores.survey import Stratified

#: Gives some columns for any block of rows.
Columns = Callable[[Rows], Sequence[Vector]]
T = TypeVar("T")
_PART_ROWS = 25_000  # a hundred columns of so many take 20 MB


@dataclass(frozen=True)
class Running:
    """How learners are run. With ``seed=None`` they stay unseeded. ``describe`` names one in a message."""

    seed: tuple[int, int] | None
    n_jobs: int | None
    describe: Callable[[object], str]


@dataclass(frozen=True)
class FitResult:
    """One repetition's nuisances, on the seen rows, the ``rest`` in memory, and the ``sample`` of unlabeled rows."""

    table: Table
    setup: Setup
    split: Split
    nuisances: Nuisances
    running: Running
    seen: Predicted
    rest: Predicted
    sample: Predicted
    new_levels: NewLevels
    #: The fitted refinement steps, and what each does to a block.
    steps: tuple[object, ...] = ()
    transforms: tuple[Transform, ...] = ()
    #: Whether variances take the target's rows as given. It is set after the steps, so that they do not read it.
    finite_population: bool = False
    inference: Literal["auto", "normal"] = "auto"
    #: Whether a mean over clusters weights the folds as DoubleML's does. Otherwise it counts every row alike.
    weighs_folds: bool = False

    @property
    def score(self) -> Score:
        """The estimand's score."""
        return self.setup.score

    @property
    def design(self) -> Design:
        """The sampling design."""
        return self.setup.design

    @property
    def pool(self) -> Pool:
        """The seen rows and the sample."""
        return Pool(self.seen, self.sample if len(self.sample) else None)

    @property
    def imputation(self) -> ImputedOutcomes | None:
        """With proxies, how the seen rows' missing outcomes were imputed."""
        imputation = self.nuisances.imputation
        return None if imputation is None else imputation.impute(self.seen)

    @property
    def has_known_assignment(self) -> bool:
        """Whether the design fixed each arm's probability."""
        return all(each.propensity.is_known for each in self.nuisances.representers)

    def outcome_weights(self, arm: int) -> Vector:
        """Return the whole weight of an arm's observed outcomes over the seen rows. With proxies, ``a`` lacks 1 / r."""
        imputation = self.imputation
        weights = self.rows().weight * (1.0 if imputation is None else imputation.weight)
        return np.where(self.table.seen.in_arm(arm), weights, 0.0)

    @property
    def unrefined(self) -> "FitResult":
        """The result before any refinement step."""
        return replace(self, steps=(), transforms=())

    def before(self, is_wanted: Callable[[object], bool]) -> "FitResult":
        """Return the result as it was before the first step of some kind."""
        count = next((number for number, step in enumerate(self.steps) if is_wanted(step)), len(self.steps))
        return replace(self, steps=self.steps[:count], transforms=self.transforms[:count])

    def with_step(self, step: object, transform: Transform) -> "FitResult":
        """Return the result after one more refinement step."""
        return replace(self, steps=(*self.steps, step), transforms=(*self.transforms, transform))

    def rows(self, block: Predicted | None = None) -> Rows:
        """Return a block, or else the seen rows, as scores and steps see it."""
        return (self.seen if block is None else block).refined(self.transforms)

    @property
    def sampling(self) -> Sampling:
        """How the rows in memory were drawn. Those of weight 0 count with the seen ones, and add only their units."""
        table = self.table
        clustering = units = None
        if table.clusters is not None and (counts := self._fold_counts) is not None:
            folds = table.scatter(self.seen.fold, self.rest.fold, self.split.fold(table.outside))
            clustering = Clustering(table.clusters, folds, counts, self._n_clusters)
        elif table.clusters is not None:
            units = table.clusters[:, 0]
        in_first = table.scatter(True, not self.design.two_sample, True)
        survey = table.scatter(self.seen.survey, self.rest.survey, 0.0)
        survey[in_first] *= in_first.sum() / (in_first.sum() - len(table.outside))  # so that its mean stays 1
        matching = self.setup.matching
        if matching is not None:
            matching = replace(
                matching, mass=self.spread(matching.mass), features=table.scatter(matching.features, 0, 0)
            )
        seen = table.scatter(True, False, True)
        return Sampling(self.design.two_sample, seen, survey, clustering, self.strata, units, matching)

    @property
    def _n_clusters(self) -> int:
        return min(len(codes.ids) for codes in self.table.cluster_codes)

    @property
    def strata(self) -> Stratified | None:
        """A survey's strata."""
        strata = self.table.strata
        return None if strata is None else Stratified.of(strata.of_unit, single_is_certain=strata.single_is_certain)

    @property
    def _fold_counts(self) -> Matrix | None:
        """The numbers of clusters by which DoubleML's formulas weight each fold. A survey has a formula of its own."""
        if (counts := self.split.counts) is None or self.table.strata is not None:
            return None
        return counts if self.weighs_folds else np.broadcast_to(counts.mean(axis=0), counts.shape)

    @property
    def unmatched(self) -> "FitResult":
        """The result for columns that lack the weights that match any margins, or take those as fixed."""
        return replace(self, setup=replace(self.setup, matching=None))

    def columns(self, columns: Columns) -> Matrix:
        """Evaluate columns on all N rows, which must be in memory, and ``spread`` them."""
        on_seen = np.column_stack(columns(self.rows()))
        on_rest = np.column_stack(columns(self.rows(self.rest))) if len(self.rest) else on_seen[:0]
        return self.spread(on_seen, on_rest)

    def spread(self, on_seen: Matrix, on_rest: Matrix | float = 0.0) -> Matrix:
        """Lay values out over the N rows, so that their mean is that over the study. Rows of weight 0 get 0."""
        table = self.table
        values = table.scatter(on_seen, on_rest, 0.0)
        return values * (table.n_rows / self.design.n) if table.n_outside else values

    def visit(self, job: Callable[[Predicted, Rows], T]) -> list[T]:
        """Run a job on every block, wherever it lies. The seen rows come first."""
        results = [job(block, self.rows(block)) for block in (self.seen, self.rest) if len(block)]
        if (stream := self.table.stream) is not None:
            predictor = replace(self.seen.predictor, n_jobs=1, fit_late=None)
            on_batch = partial(_visit_batch, self.table.reader, predictor, self.transforms, job)
            with one_thread():  # partitions are scored side by side
                results += [each for partition in stream.map(on_batch, "Scoring rows") for each in partition]
        return results

    def moments(self, columns: Columns, *, is_wide: bool = False) -> Moments:
        """Return the means of columns over all N rows, wherever those lie.

        ``is_wide`` says that they are too many to hold for all unlabeled rows at once.
        """
        if not self.finite_population:
            return self._moments(columns, is_wide)
        both = self._moments(partial(_side_by_side, columns, self.random_part(columns)), is_wide)
        count = len(both.mean) // 2
        return Moments(both.mean[:count], both.covariance[count:, count:], both.plain_mean[:count])

    def random_part(self, columns: Columns) -> Columns:
        """Return columns whose spread gives the variance: the same or, in a finite population, less what is fixed."""
        return partial(_given_target, self.score, self.design, columns) if self.finite_population else columns

    def _moments(self, columns: Columns, is_wide: bool) -> Moments:
        table = self.table
        can_be_summed = len(table.cluster_codes) == 1 or (table.clusters is None and table.strata is None)
        in_parts = table.stream is not None or (is_wide and can_be_summed)
        if not in_parts or not self.design.l:
            return self.sampling.moments(self.columns(columns))
        seen, *unlabeled = self.visit(partial(_sums_in_parts if is_wide else _sums, columns))
        if self.split.counts is not None:
            design = self.strata or self._fold_counts
            assert design is not None
            return cluster_moments_of(seen, unlabeled, design, self._n_clusters, two_sample=self.design.two_sample)
        return moments_of(seen, unlabeled, two_sample=self.design.two_sample)

    def forget_models(self) -> None:
        """Free the fold models, if there are no rows left for them to predict."""
        # A default learner's further fits take their mix from its models.
        fitted = [nuisance for nuisance in self.nuisances if nuisance.models and nuisance.base_learner_table is None]
        if not self.design.l:
            for nuisance in (each for each in fitted if not each.keeps_models):
                self.seen.raw(nuisance)
                nuisance.models = ()


def _given_target(score: Score, design: Design, columns: Columns, rows: Rows) -> Sequence[Vector]:
    return columns(rows.replace(_fixed_mass=fixed_mass(score, design, rows)))


def _side_by_side(first: Columns, second: Columns, rows: Rows) -> list[Vector]:
    return [*first(rows), *second(rows)]


def _visit_batch(
    reader: BatchReader,
    predictor: Predictor,
    transforms: tuple[Transform, ...],
    job: Callable[[Predicted, Rows], T],
    batch: pd.DataFrame,
    start: int,
) -> T:
    block = Predicted(predictor, reader(batch, start))
    result = job(block, block.refined(transforms))
    block.forget()
    return result


def _sums(columns: Columns, block: Predicted, rows: Rows) -> Any:
    return _sums_of(np.array(columns(rows)).T, block)


def _sums_in_parts(columns: Columns, block: Predicted, rows: Rows) -> Any:
    if block.block.seen or not len(block):  # the seen rows come as one block
        return _sums(columns, block, rows)
    parts = np.array_split(np.arange(len(block)), 1 + len(block) // _PART_ROWS)
    first, *others = (_sums_of(np.array(columns(rows.take(part))).T, block, part) for part in parts)
    return sum(others, first) if isinstance(first, Sums) else first.merged(*others)


def _sums_of(values: Matrix, block: Predicted, part: Index | slice = slice(None)) -> Any:
    if (cluster := block.block.cluster) is None:
        return Sums.of(values, block.survey[part])
    return ClusterSums.of(values, block.survey[part], cluster[part], block.fold[part])
