"""Columns that are no covariates, which a report reads for its groups."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from semidml._typing import Index
from semidml.data.encoding import Encoder, join
from semidml.data.frames import holds_numbers, require_columns
from semidml.data.table import Table


@dataclass(frozen=True)
class OtherColumns:
    """Their values on the rows in memory. The ``encoder`` spells those of streamed rows as the labeled rows do.

    The last rows ``in_memory`` are streamed ones of the sample, whose positions are ``sampled``.
    """

    in_memory: pd.DataFrame
    encoder: Encoder | None = None
    sampled: Index = field(default_factory=lambda: np.empty(0, dtype=int))

    def has(self, position: Index, batch: pd.DataFrame | None) -> bool:
        """Tell whether some rows have them. Unlabeled ones need not, if they are no part of the target."""
        return self.encoder is not None or (batch is None and bool((position < len(self.in_memory)).all()))

    def read(self, position: Index, batch: pd.DataFrame | None) -> pd.DataFrame:
        """Return those of some rows, which came in a ``batch`` if they are streamed."""
        if batch is None or self.encoder is None:
            first = len(self.in_memory) - len(self.sampled)
            place = np.where(position < first, position, first + np.searchsorted(self.sampled, position))
            return self.in_memory.take(place).reset_index(drop=True)
        return self.encoder.frame(batch)


def require_baseline(table: Table, names: list[Hashable], argument: str) -> None:
    """Refuse the outcome, the treatment and the proxies."""
    if late := table.roles.late(names):
        raise ValueError(f"{argument} names {late}, which were not fixed before treatment. Name a baseline column.")


def other_columns(
    table: Table, names: list[Hashable], argument: str, sample: Index, *, on_unlabeled: bool
) -> tuple[OtherColumns, Table]:
    """Return them, and the table with a stream that reads them too. ``sample`` has the sampled rows' positions."""
    require_baseline(table, names, argument)
    data, *others = table.frames
    require_columns(data, names, "data", f"Check {argument}.")
    data = data[names].astype({name: "category" for name in names if not holds_numbers(data[name])})
    if not on_unlabeled or not (others or table.stream):
        return OtherColumns(data), table
    for frame in others:
        require_columns(frame, names, "unlabeled", f"The target needs every column that {argument} names, so add them.")
    encoder = Encoder(data, table.seen.position)
    frames = [encoder.frame(frame) for frame in (data, *others)]
    if table.stream is None:
        return OtherColumns(join(frames), encoder), table
    stream = table.stream.with_columns(encoder, data.take(table.seen.position))
    first = table.reader.first
    sampled = sample[sample >= first]
    for batches in stream.map(partial(_sampled_rows, encoder, sampled - first), "Sampling rows"):
        frames += [batch for batch in batches if len(batch)]
    return OtherColumns(join(frames), encoder, sampled), replace(table, stream=stream)


def _sampled_rows(encoder: Encoder, chosen: Index, batch: pd.DataFrame, start: int) -> pd.DataFrame:
    return encoder.frame(batch.take(chosen[slice(*np.searchsorted(chosen, [start, start + len(batch)]))] - start))
