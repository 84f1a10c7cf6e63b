"""Columns that are no covariates, which a report reads for its groups."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from semidml._typing import Index
from semidml.data.columns import as_category, holds_numbers
from semidml.data.encoding import Encoder, join
from semidml.data.frames import require_columns
from semidml.data.io.stream import chosen_rows
from semidml.data.kinds import Role
from semidml.data.table import Block, Table


@dataclass(frozen=True)
class OtherColumns:
    """Their values on the rows at some ascending ``positions``: those in memory, and any streamed ones of the sample.

    The ``encoder`` spells those of streamed rows as the labeled rows do.
    """

    in_memory: pd.DataFrame
    positions: Index
    encoder: Encoder | None = None

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, table: Table) -> "OtherColumns":
        """Take the columns of a frame of all N rows."""
        return cls(frame[table.in_study], np.flatnonzero(table.in_study))

    def has(self, position: Index, batch: pd.DataFrame | None) -> bool:
        """Tell whether some rows have them. Unlabeled ones need not, if they are no part of the target."""
        return self.encoder is not None or (batch is None and bool((position <= self.positions[-1]).all()))

    def read(self, position: Index, batch: pd.DataFrame | None) -> pd.DataFrame:
        """Return those of some rows, which came in a ``batch`` if they are streamed."""
        if batch is None or self.encoder is None:
            return self.in_memory.take(np.searchsorted(self.positions, position)).reset_index(drop=True)
        return self.encoder.frame(batch)


def require_baseline(table: Table, names: list[Hashable], argument: str) -> None:
    """Refuse the outcome, the treatment and the proxies."""
    if late := [name for name in names if name in table.roles.after_treatment]:
        raise ValueError(f"{argument} names {late}, which were not fixed before treatment. Name a baseline column.")


def labeled_columns(table: Table, names: list[Hashable], argument: str) -> OtherColumns:
    """Return them on the study's rows of ``data``, with text as categories."""
    require_baseline(table, names, argument)
    data = table.frames[0]
    require_columns(data, names, "data", f"Check {argument}.")
    outside = data.iloc[table.seen.position[table.seen.is_external]] if table.is_pooled else None
    if lacking := [name for name in names if outside is not None and outside[name].isna().all()]:
        raise ValueError(
            f"{argument} names {lacking}, which the pooled external controls lack or, as blocks, are in none of. Give "
            "them the column and add it to x_cols, or use borrow='safe'."
        )
    positions = table.study_rows[0]
    data = data[names].take(positions)
    for name, column in data.items():
        if not pd.api.types.is_numeric_dtype(column.dtype):
            levels = as_category(column, Role.of_groups(argument).noun)
            are_numbers = column.dtype != "category" and holds_numbers(column)
            data[name] = levels.astype(object).convert_dtypes() if are_numbers else levels
    return OtherColumns(data, positions)


def with_unlabeled(labeled: OtherColumns, table: Table, argument: str, sample: Block) -> tuple[OtherColumns, Table]:
    """Add their values in ``unlabeled``. Also return the table with a stream that reads them too."""
    data, names = labeled.in_memory, list(labeled.in_memory)
    seen = np.searchsorted(labeled.positions, table.seen.position)
    encoder = Encoder(data, seen, dict.fromkeys(names, Role.of_groups(argument)))
    frames = [encoder.frame(data)]
    for frame, rows in zip(table.frames[1:], table.study_rows[1:], strict=True):
        require_columns(frame, names, "unlabeled", f"The target needs every column that {argument} names, so add them.")
        frames.append(encoder.frame(frame[names].take(rows)))
    positions = np.flatnonzero(table.in_study)
    if table.stream is not None:
        stream = table.stream.with_columns(encoder, data.take(seen))
        is_streamed = sample.position >= len(table.index)
        chosen = sample.rank[is_streamed] - table.m - len(table.rest)
        for batches in stream.map(partial(_sampled_rows, encoder, chosen), "Sampling rows"):
            frames += [batch for batch in batches if len(batch)]
        positions, table = np.append(positions, sample.position[is_streamed]), replace(table, stream=stream)
    return OtherColumns(join(frames), positions, encoder), table


def _sampled_rows(encoder: Encoder, chosen: Index, batch: pd.DataFrame, start: int) -> pd.DataFrame:
    return encoder.frame(chosen_rows(batch, start, chosen))
