"""What cross-fitting returns. Everything after it reads this and nothing else."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix, Vector
from semidml.data.encoding import NewLevels
from semidml.data.table import BatchReader, Table
from semidml.learners.threads import one_thread
from semidml.nuisances.factors import Selection
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Copies, Predicted, Predictor, Setup, Split, Transform
from semidml.nuisances.recipe import Nuisances
from semidml.scores import Rows, Score
from semidml.scores.finite import fixed_mass
from semidml.scores.groups import GroupVariance
from semidml.scores.sampling import (
    ClusterSums,
    Moments,
    Sums,
    VarianceFormula,
)

if TYPE_CHECKING:
    from semidml.crossfit.subsampling import WeightedPhase
    from semidml.study import Study, Target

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
class Augmentation:
    """A phase of a subsample, with the imputed copies of its eligible rows."""

    weighted: "WeightedPhase"
    copies: tuple[Copies, ...] = ()
    #: chi - phi on the complete rows, with a column for each arm.
    residuals: Matrix | None = None
    #: On the eligible rows, the standard deviation of chi given Z, for the arms' contrasts.
    spread: Vector | None = None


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
    #: One for each phase of a subsample.
    augmentations: tuple[Augmentation, ...] = ()
    #: The copies of the seen rows that make up for covariates which the target lacks.
    corrections: tuple[Copies, ...] = ()
    #: The result that this one is ``unrefined`` from, whose weights say how any blocks or levels cancel.
    refined: "FitResult | None" = None

    @property
    def score(self) -> Score:
        """The estimand's score."""
        return self.setup.score

    @property
    def study(self) -> "Study":
        """The description of the study."""
        return self.setup.study

    @property
    def target(self) -> "Target":
        """The population that the estimate is for."""
        return self.setup.target

    @property
    def pool(self) -> Pool:
        """The seen rows and the sample."""
        return Pool(self.seen, self.sample if len(self.sample) else None)

    @property
    def copies(self) -> list[Copies]:
        """All imputed copies of rows. They count in every mean over the N rows."""
        return [*self.corrections, *(copy for phase in self.augmentations for copy in phase.copies)]

    @property
    def unaugmented(self) -> "FitResult":
        """The result in which a subsample stands for the other rows by its weights alone."""
        return replace(self, augmentations=tuple(replace(phase, copies=()) for phase in self.augmentations))

    @property
    def modelled_categories(self) -> list[Hashable]:
        """The categorical covariates, but for one within whose levels the arms are compared."""
        return [name for name in self.table.encoder.levels if name not in self.study.assigned.hidden]

    @property
    def folds(self) -> list[Index]:
        """The fold of each row in memory, in every split."""
        table = self.table
        by_block = map(self.split.folds, (table.seen, table.rest, table.outside))
        return [table.scatter(*folds) for folds in zip(*by_block, strict=True)]

    @property
    def survey(self) -> Vector:
        """The survey weight of each row in memory, complete or not, with mean 1 in its sample."""
        whole = self.table.whole
        seen_mean, unlabeled_mean = self.seen.predictor.survey_means
        return whole.scatter(whole.seen.survey / seen_mean, whole.rest.survey / unlabeled_mean, 0.0)

    @property
    def has_known_assignment(self) -> bool:
        """Whether the design fixed each arm's probability. It did not if an arm has only external controls."""
        is_known = all(representer.propensity.is_known for representer in self.nuisances.representers)
        return is_known and not (self.table.is_pooled and self.table.has_one_treatment)

    def sampling_weights(self, seen: Predicted) -> Vector:
        """Return the weights under which some seen rows are a fair sample of the study, before any adjustment.

        They are the survey weights, with those of any subsample and, in one sample, of a known ``ml_s``. External
        controls that are added to the trial's own have none.
        """
        through = Selection.SAMPLED if self.target.two_sample else Selection.LABELED
        return self.nuisances.known_factors.design_weight(seen, through) * ~self.table.added_controls

    def outcome_weights(self, arm: int) -> Vector:
        """Return the whole weight of an arm's observed outcomes over the seen rows. With proxies, ``a`` lacks 1 / r."""
        weights = self.rows().weight * self.nuisances.completion.response_weight(self.seen)
        return np.where(self.table.seen.in_arm(arm), weights, 0.0)

    @property
    def unrefined(self) -> "FitResult":
        """The result before any refinement step."""
        return replace(self, steps=(), transforms=(), refined=self.refined or self)

    def before(self, is_wanted: Callable[[object], bool]) -> "FitResult":
        """Return the result as it was before the first step of some kind."""
        count = next((number for number, step in enumerate(self.steps) if is_wanted(step)), len(self.steps))
        return replace(self, steps=self.steps[:count], transforms=self.transforms[:count])

    def with_step(self, step: object, transform: Transform) -> "FitResult":
        """Return the result after one more refinement step."""
        return replace(self, steps=(*self.steps, step), transforms=(*self.transforms, transform), refined=None)

    def rows(self, block: Predicted | None = None) -> Rows:
        """Return a block, or else the seen rows, as scores and steps see it."""
        return (self.seen if block is None else block).refined(self.transforms)

    @property
    def variance(self) -> VarianceFormula:
        """The variance of means over the rows in memory. Those of weight 0 count as seen, and add only their units."""
        table = self.table.whole
        in_first_sample = table.scatter(True, not self.target.two_sample, True)
        survey = self.survey
        n_first = in_first_sample.sum()
        survey[in_first_sample] *= n_first / (n_first - len(table.outside))  # so that its mean stays 1
        seen = table.scatter(True, False, True)
        independent = VarianceFormula(self.target.two_sample, seen, survey, groups=self.group_variance)
        return self.target.variance(self, self.study.sampling.variance(self, independent))

    @property
    def group_variance(self) -> GroupVariance | None:
        """What takes the effects of any blocks or levels out of a variance."""
        fit = self.refined or self
        return self.seen.once(("group variance", fit.transforms), lambda: self.study.assigned.group_variance(fit))

    @property
    def with_fixed_target(self) -> "FitResult":
        """The result whose variance takes the target's row weights as given. It is this one if there are none."""
        target = self.target.with_fixed_weights
        return self if target is self.target else self.with_target(target)

    def with_target(self, target: "Target") -> "FitResult":
        """Return the result with the variance of another target. The rows keep their weights."""
        return replace(self, setup=replace(self.setup, study=replace(self.study, target=target)))

    def columns(self, columns: Columns) -> Matrix:
        """Evaluate columns on all N rows, which must be in memory. A row's values include those of its copies."""
        on_seen = np.column_stack(columns(self.rows()))
        on_rest = np.column_stack(columns(self.rows(self.rest))) if len(self.rest) else on_seen[:0]
        values = self.table.scatter(on_seen, on_rest, 0.0)
        for copy in self.copies:
            values[copy.position] += np.column_stack(columns(self.rows(copy)))
            copy.block.covariates.forget()
        return self._over_study(values)

    def spread(self, on_seen: Matrix, table: Table | None = None) -> Matrix:
        """Lay values of the seen rows, of its own or of another table, out over the N rows. Other rows get 0."""
        return self._over_study((table or self.table).scatter(on_seen, 0.0, 0.0))

    def _over_study(self, values: Matrix) -> Matrix:
        """Scale values of the N rows so that their mean is that over the study, with no rows of weight 0."""
        return values * (self.table.n_rows / self.target.n) if self.table.n_outside else values

    def visit(self, job: Callable[[Predicted, Rows], T]) -> list[T]:
        """Run a job on every block, wherever it lies. The seen rows come first."""
        results = [job(block, self.rows(block)) for block in (self.seen, self.rest, *self.copies) if len(block)]
        if (stream := self.table.stream) is not None:
            predictor = replace(self.seen.predictor, n_jobs=1, fit_late=None)
            on_batch = partial(_visit_batch, self.table.reader, predictor, self.transforms, job)
            with one_thread():  # partitions are scored side by side
                results += [result for partition in stream.map(on_batch, "Scoring rows") for result in partition]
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
        if not self.finite_population:
            return columns
        return partial(_given_target, self.score, self.target.weight(seen=False) if self.target.l else 0.0, columns)

    def _moments(self, columns: Columns, is_wide: bool) -> Moments:
        sampling = self.study.sampling
        in_parts = self.table.stream is not None or (is_wide and sampling.can_be_summed and not self.table.subsample)
        if self.with_fixed_target is not self:  # the error of the target's own weights cannot be had from sums
            self.table.require_memory(f"The variance of {self.target.description}")
            in_parts = False
        if not in_parts or not self.target.l:
            return self.variance.moments(self.columns(columns))
        seen, *unlabeled = self.visit(partial(_sums_in_parts if is_wide else _sums, columns))
        if (groups := self.group_variance) is not None:  # it is linear, and so may come before the centring
            values = groups.among(self.seen.position, np.column_stack([*columns(self.rows()), self.seen.survey]))
            seen = _sums_of(values[:, :-1], values[:, -1], self.seen)
        return sampling.moments_of_sums(self, seen, unlabeled)

    def forget_models(self) -> None:
        """Free the fold models, if there are no rows left for them to predict."""
        # A default learner's further fits take their mix from its models.
        fitted = [nuisance for nuisance in self.nuisances if nuisance.models and nuisance.base_learner_table is None]
        if not self.target.l and not self.copies:
            for nuisance in (nuisance for nuisance in fitted if not nuisance.keeps_models):
                self.seen.raw(nuisance)
                nuisance.models = ()


def _given_target(score: Score, unlabeled_weight: float, columns: Columns, rows: Rows) -> Sequence[Vector]:
    return columns(rows.replace(_fixed_mass=fixed_mass(score, unlabeled_weight, rows)))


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
    return _sums_of(np.array(columns(rows)).T, block.survey, block)


def _sums_in_parts(columns: Columns, block: Predicted, rows: Rows) -> Any:
    if block.block.seen or not len(block):  # the seen rows come as one block
        return _sums(columns, block, rows)
    parts = np.array_split(np.arange(len(block)), 1 + len(block) // _PART_ROWS)
    first, *others = (_sums_of(np.array(columns(rows.take(part))).T, block.survey[part], block, part) for part in parts)
    return sum(others, first) if isinstance(first, Sums) else first.merged(*others)


def _sums_of(values: Matrix, survey: Vector, block: Predicted, part: Index | slice = slice(None)) -> Any:
    if (cluster := block.block.cluster) is None:
        return Sums.of(values, survey)
    return ClusterSums.of(values, survey, cluster[part], block.fold[part])
