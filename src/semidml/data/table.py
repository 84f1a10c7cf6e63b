"""All N rows as the estimator sees them: seen rows, other rows in memory, and streamed rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.clusters import ClusterCodes
from semidml.data.columns import as_weights
from semidml.data.encoding import Covariates, Encoder
from semidml.data.events import FollowUp
from semidml.data.inspection import Inspection
from semidml.data.io.stream import Stream
from semidml.data.margins import Published
from semidml.data.roles import Roles
from semidml.data.survey import Strata
from semidml.data.values import Levels, plain

if TYPE_CHECKING:
    from semidml.data.subsample import Subsample

MISSED_ROWS = 8  # that many expected rows are absent by chance once in 3,000 times


@dataclass
class Block:
    """Rows that all have a seen treatment, or all lack one."""

    covariates: Covariates
    position: Index  # among the N rows
    rank: Index  # among the study's rows, with the seen ones first
    y: Vector
    d: Vector
    survey: Vector
    seen: bool
    #: The covariates followed by the proxies, on seen rows that have any.
    with_proxies: Covariates | None = None
    #: The codes of the first cluster variable.
    cluster: Index | None = None
    #: The rows of arms that ``treatment_levels`` leaves out. They only help to tell who is in an arm.
    left_out: Mask | np.bool_ = np.False_
    #: Of a time-to-event outcome. Once there is a horizon, ``y`` counts the censored as free of the event.
    follow_up: FollowUp | None = None
    #: The rows whose outcome at the horizon is unknown, although they were followed.
    censored: Mask | np.bool_ = np.False_
    #: The external controls, if those are pooled with the trial's.
    is_external: Mask | np.bool_ = np.False_
    #: Streamed rows as they were read, with any columns that are no covariates.
    batch: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.position)

    def inputs(self, *, proxies: bool) -> Covariates:
        """Return what a learner reads."""
        return self.with_proxies if proxies and self.with_proxies is not None else self.covariates

    def take(self, rows: Mask, *, first_rank: int) -> "Block":
        """Return some of the rows, ranked anew."""
        by_row = ("position", "y", "d", "survey", "cluster", "left_out", "censored", "is_external")
        taken = {name: values[rows] for name in by_row if np.ndim(values := getattr(self, name))}
        return replace(
            self,
            **taken,
            rank=first_rank + np.arange(np.count_nonzero(rows)),
            covariates=self.covariates.take(rows),
            with_proxies=self.with_proxies and self.with_proxies.take(rows),
            follow_up=self.follow_up and self.follow_up.take(rows),
        )

    def in_arm(self, arm: int) -> Mask:
        """Tell which rows are labeled and in an arm."""
        return (self.d == arm) & ~np.isnan(self.y)

    @property
    def lacks_outcome(self) -> Mask:
        """The rows that are in an arm and lack its outcome."""
        return np.isnan(self.y) & ~np.isnan(self.d) & ~self.left_out

    @property
    def has_missing_outcomes(self) -> bool:
        """Whether any outcome is missing."""
        return bool(self.lacks_outcome.any())

    @cached_property
    def is_binary(self) -> bool:
        """Whether the outcomes are 0 and 1."""
        return set(np.unique(self.y[~np.isnan(self.y)])) == {0, 1}

    @cached_property
    def is_zero_one(self) -> bool:
        """Whether the means are risks, which they also are if nobody or everybody had the event."""
        return bool(np.isin(self.y[~np.isnan(self.y)], (0, 1)).all())

    @classmethod
    def unlabeled(
        cls, covariates: Covariates, position: Index, rank: Index, survey: Vector | None, cluster: Index | None = None
    ) -> "Block":
        """Build a set with no labels, spending no memory on its constant columns."""
        nothing, ones = (np.broadcast_to(value, len(position)) for value in (np.nan, 1.0))
        return cls(
            covariates, position, rank, nothing, nothing, ones if survey is None else survey, False, cluster=cluster
        )


@dataclass
class BatchReader:
    """Turns a streamed batch into rows. Small enough to send to workers."""

    encoder: Encoder
    roles: Roles
    #: The rows in memory, which come before the streamed ones: all of them, and those in the study.
    first_position: int
    first_rank: int
    codes: ClusterCodes | None

    def __call__(self, batch: pd.DataFrame, start: int) -> Block:
        """Return the rows of a batch that has ``start`` streamed rows before it."""
        rows = np.arange(len(batch))
        survey = None if self.roles.survey is None else as_weights(batch[self.roles.survey], "unlabeled_weights")
        covariates = Covariates([batch[self.encoder.columns]], rows, self.encoder)
        position, rank = self.first_position + batch.index.to_numpy(), self.first_rank + start + rows
        cluster = None if self.codes is None else self.codes(batch)
        return replace(Block.unlabeled(covariates, position, rank, survey, cluster), batch=batch)


@dataclass(frozen=True)
class ExternalControls:
    """Untreated patients from outside the trial."""

    #: As the user gave them.
    frame: pd.DataFrame
    #: Their covariates, spelled as the trial's are.
    covariates: pd.DataFrame
    #: They alone, as a study of one arm.
    table: "Table"
    #: The level of the treatment that they had, or None if that is not known.
    level: Hashable | None
    #: The trial without them.
    trial: "Table"


@dataclass
class Table:
    """All N rows. The study is the m seen and the l unlabeled ones. Any others have the survey weight 0.

    With a ``subsample``, ``seen`` and ``rest`` hold only the complete rows, and the others are ``outside`` too.
    """

    seen: Block
    rest: Block
    #: The rows in memory that have the weight 0. None of their values is read, other than their ids.
    outside: Block
    stream: Stream | None
    roles: Roles
    design: str
    levels: tuple[Hashable, ...]
    #: Of the rows in memory.
    inspection: Inspection
    #: The codes of the rows in memory, a column for each of ``cluster_codes``.
    clusters: Index | None
    cluster_codes: list[ClusterCodes]
    #: The frames' indexes, end to end.
    index: pd.Index
    #: ``data``, and ``unlabeled`` if it is in memory.
    frames: list[pd.DataFrame]
    #: The arms' levels and then any others, whose rows only help to tell who is in an arm.
    all_levels: tuple[Hashable, ...]
    has_treated: bool
    is_weighted: bool
    #: ``data`` has survey weights and holds both kinds of row, so their weights are on one scale.
    one_weight_scale: bool
    #: Each arm's number if the arms were in the data's own order. What is drawn at random follows this.
    ranks: Index
    #: Over the rows of ``data``, every outcome that was recorded.
    outcomes: Vector
    #: The same, on the rows with no treatment alone. They serve only to check the fit.
    unused_outcomes: Vector | None
    #: That of all rows of ``data``, for a time-to-event outcome.
    follow_up: FollowUp | None = None
    #: Set if the variance is that of a stratified survey.
    strata: Strata | None = None
    #: Over the rows of ``data``, the number of each one's randomization block, or -1.
    blocks: Index | None = None
    margins: Published | None = None
    subsample: "Subsample | None" = None
    #: Only if they are pooled are they also among the ``seen`` rows.
    external: ExternalControls | None = None

    @property
    def is_pooled(self) -> bool:
        """Whether external controls are among the seen rows."""
        return bool(self.seen.is_external.any())

    @property
    def has_one_treatment(self) -> bool:
        """Whether all of the study's own patients had the same treatment. External controls may be a second arm."""
        return len((self.external.trial if self.external else self).all_levels) == 1

    @property
    def without_external(self) -> "Table":
        """The study's own patients, with those of its arms that hold any. Whatever counts people reads this."""
        if self.external is None or not self.is_pooled:
            return self
        trial = self.external.trial
        arms = [trial.levels.index(level) for level in self.levels if level in trial.levels]
        return trial if arms == list(range(trial.n_arms)) else trial.with_arms(arms)

    @property
    def control_arm(self) -> int:
        """The arm that had the external rows' treatment or, if none is known to, the first."""
        level = self.external and self.external.level
        return self.levels.index(level) if level in self.levels else 0

    @property
    def order_text(self) -> str:
        """Which of the user's rows the N rows are."""
        return f"those of data, then those of {'external_controls' if self.is_pooled else 'unlabeled'}"

    @property
    def added_controls(self) -> Mask | np.bool_:
        """Which seen rows are external controls that join an arm of the trial's own."""
        return np.False_ if self.has_one_treatment else self.seen.is_external

    @property
    def whole(self) -> "Table":
        """The table with its incomplete rows, if a subsample has set any aside."""
        return self if self.subsample is None else self.subsample.whole

    @property
    def recorded(self) -> "Table":
        """The same as the user gave it, in which a row with no treatment is unlabeled."""
        return self if self.subsample is None else self.subsample.recorded

    @property
    def absent_columns(self) -> tuple[Hashable, ...]:
        """The covariates that the unlabeled rows lack."""
        return () if self.subsample is None else self.subsample.absent

    @property
    def subsample_columns(self) -> list[Hashable]:
        """The columns that were recorded on a subsample."""
        return [] if self.subsample is None else self.subsample.columns

    @property
    def encoder(self) -> Encoder:
        """The encoding of the covariates."""
        return self.seen.covariates.encoder

    @property
    def m(self) -> int:
        """Number of rows whose treatment is seen."""
        return len(self.seen)

    @property
    def l(self) -> int:  # noqa: E743
        """Number of unlabeled rows."""
        return len(self.rest) + (self.stream.total.n_in_study if self.stream else 0)

    @property
    def n_rows(self) -> int:
        """N, the number of rows of all kinds."""
        return len(self.index) + (self.stream.total.n_rows if self.stream else 0)

    @property
    def n_outside(self) -> int:
        """Number of rows with the weight 0."""
        return self.n_rows - self.whole.m - self.whole.l

    @property
    def n_unused_outcomes(self) -> int:
        """Number of rows with an outcome and no treatment."""
        return 0 if self.unused_outcomes is None else int(np.count_nonzero(~np.isnan(self.unused_outcomes)))

    @property
    def in_study(self) -> Mask:
        """Which of the rows in memory have a weight above 0."""
        return self.whole.scatter(True, True, False)

    @property
    def study_rows(self) -> list[Index]:
        """The numbers of those rows within each of the ``frames``."""
        parts = np.split(self.in_study, [len(self.frames[0])])[: len(self.frames)]
        return [np.flatnonzero(part) for part in parts]

    @property
    def unlabeled_weight(self) -> float:
        """The sum of the unlabeled rows' survey weights."""
        return float(self.rest.survey.sum() + (self.stream.total.weight if self.stream else 0))

    @cached_property
    def cluster_ids(self) -> Matrix | None:
        """The ids behind ``clusters``, as DoubleML takes them."""
        if self.clusters is None:
            return None
        return np.column_stack(
            [own.labels[codes] for own, codes in zip(self.cluster_codes, self.clusters.T, strict=True)]
        )

    @property
    def n_arms(self) -> int:
        """Number of treatment levels."""
        return len(self.levels)

    @property
    def arm_names(self) -> list[str]:
        """What messages and reports call the arms."""
        return ["control", "treated"] if self.has_treated else [repr(level) for level in self.levels]

    def arm_of(self, level: object, argument: str) -> int:
        """Return the arm that the user means by a level."""
        meant = Levels(argument, self.levels)(plain(level)) if pd.api.types.is_scalar(level) else None
        if meant not in self.levels:
            raise ValueError(f"{argument} names {level!r}, which is not among the levels {list(self.levels)}.")
        return self.levels.index(meant)

    def with_arms(self, arms: list[int]) -> "Table":
        """Return the table with only some arms, in this order. The others' outcomes are out of sight."""
        order = [*arms, *(arm for arm in range(self.n_arms) if arm not in arms)]
        d = np.argsort(order)[self.seen.d.astype(int)].astype(float)
        left_out = d >= len(arms)
        seen = replace(self.seen, d=d, y=np.where(left_out, np.nan, self.seen.y), left_out=left_out)
        seen.follow_up = seen.follow_up and seen.follow_up.where(~left_out)
        levels = tuple(self.levels[arm] for arm in order)
        ranks = np.append(np.argsort(np.argsort(arms)), np.arange(len(arms), self.n_arms))
        return replace(self, seen=seen, levels=levels[: len(arms)], all_levels=levels, has_treated=False, ranks=ranks)

    @property
    def arm_ranks(self) -> Index:
        """The rank of each seen row's arm."""
        return self.ranks[self.seen.d.astype(int)]

    def require_outcomes(self) -> None:
        """Refuse an arm in which no outcome counts."""
        for arm, name in enumerate(self.arm_names):
            if not self.seen.in_arm(arm).any():
                remedy = "Both are needed." if len(self.all_levels) == 2 else "Leave it out of treatment_levels."
                raise ValueError(
                    f"The {name} arm is empty: no labeled row of {self.roles.treatment!r} is in it. {remedy}"
                )

    @property
    def is_stale(self) -> bool:
        """Whether the source of any streamed rows has changed since it was first read."""
        return self.stream is not None and self.stream.is_stale

    def require_memory(self, what: str) -> None:
        """Refuse if rows are streamed."""
        if self.stream is not None:
            raise NotImplementedError(
                f"{what} needs every row in memory, and the unlabeled rows are streamed. "
                "Pass unlabeled, or a sample of it, as a pandas DataFrame."
            )

    @property
    def is_plain(self) -> bool:
        """Nothing is missing, so DoubleMLIRM could take these rows."""
        return self.is_simple_sample and not self.seen.has_missing_outcomes and self.follow_up is None

    @property
    def is_simple_sample(self) -> bool:
        """The seen rows are the whole target, with no weights, strata, blocks or external controls."""
        parts = self.strata, self.blocks, self.margins, self.subsample, self.external
        return not self.l and not self.is_weighted and all(part is None for part in parts)

    @property
    def reader(self) -> BatchReader:
        """The reader of streamed batches."""
        codes = next(iter(self.cluster_codes), None)
        return BatchReader(self.encoder, self.roles, len(self.index), self.m + len(self.rest), codes)

    def scatter(self, on_seen: Any, on_rest: Any, outside: Any) -> Any:
        """Lay values of the three kinds of row out in the order of the N rows."""
        values = np.empty((len(self.index), *np.shape(on_seen)[1:]), np.result_type(on_seen, on_rest, outside))
        values[self.seen.position] = on_seen
        values[self.rest.position] = on_rest
        values[self.outside.position] = outside
        return values
