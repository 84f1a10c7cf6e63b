"""The look that a fit takes at every unlabeled row: it checks them, and draws a bounded sample."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from semidml._typing import Index, Vector
from semidml.data.encoding import MISSING, Covariates, NewLevels, join
from semidml.data.inspection import Inspection, refuse_empty_columns, refuse_foreign_columns
from semidml.data.io.stream import chosen_rows
from semidml.data.table import BatchReader, Block, Table

# Weight models train on at most this many unlabeled rows, or this many per seen row if that is more.
SAMPLE_ROWS = 50_000
SAMPLE_RATIO = 4


@dataclass
class Scan:
    """The sample of the unlabeled rows, and what all of them hold."""

    sample: Block
    new_levels: NewLevels
    survey_mean: float

    @classmethod
    def of(cls, table: Table, seed: int) -> "Scan":
        """Check the unlabeled rows and draw the sample, the same one however they are stored."""
        limit = max(SAMPLE_ROWS, SAMPLE_RATIO * table.m)
        chosen = np.arange(min(table.l, limit))
        if table.l > limit:
            chosen = np.sort(np.random.default_rng(seed).choice(table.l, limit, replace=False))
        rest = table.rest
        near = chosen[chosen < len(rest)]
        streamed, batches = _inspect_stream(table, chosen[len(near) :] - len(rest))
        streamed.warn_of_unused_values(table.roles)
        new_levels = (table.inspection + streamed).new_levels(table.encoder)
        refuse_foreign_columns(new_levels, table.l)
        survey_mean = table.unlabeled_weight / table.l if table.l else 1.0
        if len(near) == len(rest) == table.l:
            return cls(rest, new_levels, survey_mean)
        pieces = [batch.covariates for batch in batches if len(batch.covariates)]
        frames = [*rest.covariates.frames, *([join(pieces)] if pieces else [])]
        rows = np.append(rest.covariates.rows[near], table.m + len(rest) + np.arange(len(chosen) - len(near)))
        position = np.concatenate([rest.position[near], *(batch.position for batch in batches)])
        survey = np.concatenate([rest.survey[near], *(batch.survey for batch in batches)])
        cluster = None if rest.cluster is None else np.concatenate([rest.cluster[near], *(b.cluster for b in batches)])
        sample = Block.unlabeled(Covariates(frames, rows, table.encoder), position, table.m + chosen, survey, cluster)
        return cls(sample, new_levels, survey_mean)


@dataclass
class _Batch:
    """The inspection of a streamed batch, and the columns of its rows that are in the sample."""

    inspection: Inspection
    covariates: pd.DataFrame
    position: Index
    survey: Vector
    cluster: Index | None


def _inspect_stream(table: Table, chosen: Index) -> tuple[Inspection, list[_Batch]]:
    """Check any streamed rows, and fetch those whose numbers are ``chosen``."""
    if (stream := table.stream) is None:
        return Inspection(), []
    partitions = stream.map(partial(_inspect_batch, table.reader, chosen), "Sampling rows", with_optional=True)
    whole = Inspection()
    for piece, tally, batches in zip(stream.pieces, stream.tallies, partitions, strict=True):
        own = sum((batch.inspection for batch in batches), Inspection())
        refuse_empty_columns(own.new_levels(table.encoder), tally.n_in_study, piece.name, piece.constants)
        whole += own
    return whole, [batch for batches in partitions for batch in batches]


def _inspect_batch(reader: BatchReader, chosen: Index, batch: pd.DataFrame, start: int) -> _Batch:
    inspection = Inspection.of(reader.encoder, reader.roles, batch, batch)
    sample = reader(chosen_rows(batch, start, chosen), start)
    return _Batch(inspection, sample.covariates.frame, sample.position, sample.survey, sample.cluster)


def check_finite(part: str, rule: object, table: Table) -> None:
    """Apply ``force_all_x_finite`` or ``force_all_d_finite``. The first takes a pass over any streamed rows."""
    argument = f"force_all_{part}_finite"
    if not isinstance(rule, bool) and not (isinstance(rule, str) and rule == "allow-nan"):
        raise TypeError(f"{argument} must be True, False or 'allow-nan', got {rule!r}.")
    if rule is not True:
        return
    if part == "x":
        counts = (table.inspection + _inspect_stream(table, np.empty(0, dtype=int))[0]).counts
        gaps = [name for name in table.encoder.columns if counts[name, MISSING]]
    else:
        gaps = [table.roles.treatment] if (table.rest.position < len(table.frames[0])).any() else []
    if gaps:
        raise ValueError(f"{gaps} have missing values, and {argument} is True. Set it to 'allow-nan'.")
