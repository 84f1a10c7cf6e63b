"""The table of the complete rows, where a treatment or some covariates were recorded on a subsample."""

from collections import Counter
from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from semidml._typing import Mask
from semidml.data.encoding import Covariates
from semidml.data.events import End
from semidml.data.inspection import Inspection
from semidml.data.phases import FEWEST_LEFT_OUT, PhasedRows, phases_of
from semidml.data.table import Block, Table
from semidml.display.prose import sentence_case

_FEWEST_IN_TARGET = 20  # unlabeled rows with a covariate, for its distribution there to be learned


class NoEstimate(ValueError):
    """The complete rows cannot stand for the others. ``cause`` is a clause that says why."""

    def __init__(self, cause: str, consequence: str = "") -> None:
        super().__init__(f"{sentence_case(cause)}{consequence}")
        self.cause = cause


@dataclass(frozen=True)
class Subsample:
    """What the table of the complete rows leaves out."""

    #: The table as the user gave it.
    recorded: Table
    #: The same, in which any rows whose treatment was not recorded count as seen. They are part of the study.
    whole: Table
    #: The phases of the study's rows, and those of the unlabeled rows. None if all of them are complete.
    study: PhasedRows | None
    unlabeled: PhasedRows | None
    #: The covariates that no unlabeled row has.
    absent: tuple[Hashable, ...]

    @property
    def samples(self) -> list[PhasedRows]:
        """The study's rows and the unlabeled rows, as far as they have phases."""
        return [rows for rows in (self.study, self.unlabeled) if rows is not None]

    @property
    def columns(self) -> list[Hashable]:
        """Every column that is in a phase."""
        return list(dict.fromkeys(name for rows in self.samples for name in rows.columns_from(0)))


def with_subsample(table: Table, names: Sequence[Hashable], known: Set[Hashable]) -> Table:
    """Return the table of the rows that have some columns, or the same table if all do. Their weights come later.

    ``known`` are the columns whose probability of being recorded the user gave.
    """
    whole = with_unrecorded_treatments(table) if table.roles.treatment in names else table
    study = _phased(whole.seen, study_frame(whole), names, known) if names else None
    covariates = [name for name in names if name in table.encoder.columns]
    on_rest = whole.rest.covariates.frame if covariates else pd.DataFrame()
    absent = tuple(name for name in covariates if len(on_rest) and on_rest[name].isna().all())
    unlabeled = _phased(whole.rest, on_rest.drop(columns=list(absent)), covariates, set())
    if study is None and unlabeled is None and not absent:
        return table
    table.require_memory("A subsample")
    subsample = Subsample(table, whole, study, unlabeled, absent)
    _require_complete_rows(subsample)
    return _complete_table(subsample)


def _phased(block: Block, frame: pd.DataFrame, names: Sequence[Hashable], known: Set[Hashable]) -> PhasedRows | None:
    gaps = {name: missing.to_numpy() for name, missing in frame.isna().items() if missing.any()}
    named = [name for name in names if name in gaps]
    return PhasedRows(block, frame, phases_of(gaps, named, known)) if named else None


def with_unrecorded_treatments(table: Table) -> Table:
    """Return the table in which every row of ``data`` is seen, although some have no treatment."""
    data = table.frames[0]
    position = table.study_rows[0]
    if len(position) == table.m:
        return table
    rows = np.arange(len(position))
    with_proxies = table.seen.with_proxies
    if with_proxies is not None:
        encoder = with_proxies.encoder
        with_proxies = Covariates([encoder.with_numbers(data[encoder.columns].take(position))], rows, encoder)
    d = table.scatter(table.seen.d, np.nan, np.nan)[position]
    seen = Block(
        covariates=Covariates(table.seen.covariates.frames, rows, table.encoder),
        position=position,
        rank=rows,
        y=table.scatter(table.seen.y, np.nan, np.nan)[position],
        d=d,
        survey=table.scatter(table.seen.survey, table.rest.survey, 0.0)[position],
        seen=True,
        with_proxies=with_proxies,
        cluster=None if table.clusters is None else table.clusters[position, 0],
        left_out=d >= table.n_arms,
        follow_up=table.follow_up and table.follow_up.take(position).where(d < table.n_arms),
    )
    rest = table.rest.take(table.rest.position >= len(data), first_rank=len(position))
    return replace(table, seen=seen, rest=rest, unused_outcomes=None)


def study_frame(whole: Table) -> pd.DataFrame:
    """Return all that was recorded of the study's rows. It has the outcomes of any arms that are left out, too."""
    roles = whole.roles
    seen = whole.seen
    frame = seen.inputs(proxies=True).frame.copy(deep=False)
    # The arms are numbered by their ranks, so that their order changes nothing.
    rank = pd.Series(seen.d).map(dict(enumerate(whole.ranks))).to_numpy(float)
    frame[roles.treatment] = rank if len(whole.all_levels) <= 2 else pd.Categorical(rank)
    frame[roles.outcome] = whole.outcomes[seen.position]
    if whole.follow_up is not None:
        end = whole.follow_up.end[seen.position]
        frame[roles.event] = pd.Categorical(end) if (end == End.COMPETING).any() else end
    return frame


def _require_complete_rows(subsample: Subsample) -> None:
    """Refuse columns that are never recorded together, or never in some arm, or on next to no unlabeled rows."""
    if (study := subsample.study) is not None:
        names = study.columns_from(0)
        if not study.complete.any():
            raise NoEstimate(
                f"no row with a treatment has all of {names}",
                ", so nothing shows how they act together, and no estimate is valid. "
                "Record them all on some rows, or leave one out of x_cols.",
            )
        for arm, name in enumerate(subsample.whole.arm_names):
            if not (study.complete & study.block.in_arm(arm)).any():
                raise NoEstimate(
                    f"no row of the {name} arm has an outcome and {names}",
                    ", so the arms cannot be compared at equal values, and no estimate is valid. "
                    "Record them in every arm, or leave them out of x_cols.",
                )
    if (unlabeled := subsample.unlabeled) is not None:
        count = np.count_nonzero(unlabeled.complete)
        if count < _FEWEST_IN_TARGET and len(unlabeled.block) - count >= FEWEST_LEFT_OUT:
            raise NoEstimate(
                f"only {count} unlabeled rows have {unlabeled.columns_from(0)}",
                ", which are too few to describe the target. "
                "Blank those values, so that the study's rows stand in for them.",
            )


def _complete_table(subsample: Subsample) -> Table:
    """Move the incomplete rows to ``outside``, where no learner sees them."""
    whole = subsample.whole

    def complete(block: Block, phased: PhasedRows | None) -> Mask:
        return np.ones(len(block), dtype=bool) if phased is None else phased.complete

    seen = whole.seen.take(complete(whole.seen, subsample.study), first_rank=0)
    rest = whole.rest.take(complete(whole.rest, subsample.unlabeled), first_rank=len(seen))
    is_outside = np.ones(len(whole.index), dtype=bool)
    is_outside[np.append(seen.position, rest.position)] = False
    position = np.flatnonzero(is_outside)
    cluster = None if whole.clusters is None else whole.clusters[position, 0]
    ranks = len(seen) + np.cumsum(whole.in_study[position])  # rows of weight 0 must not move the others' folds
    outside = Block.unlabeled(whole.outside.covariates, position, ranks, np.zeros(len(position)), cluster)
    counts = whole.encoder.inspect(rest.covariates.frame)
    inspection = Inspection(Counter({key: n for key, n in counts.items() if key[0] not in subsample.absent}))
    return replace(whole, seen=seen, rest=rest, outside=outside, inspection=inspection, subsample=subsample)
