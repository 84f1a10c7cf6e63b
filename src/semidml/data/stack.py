"""The N stacked rows as the estimator sees them: seen rows, other rows in memory, and streamed rows."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix, Vector
from semidml.data.encoding import MISSING, Covariates, Encoder, Unseen, join
from semidml.data.frames import as_survey_weights
from semidml.data.roles import Roles
from semidml.data.stream import Stream

# Weight models train on at most this many unlabeled rows, or this many per seen row if that is more.
SAMPLE_ROWS, SAMPLE_RATIO = 50_000, 4


@dataclass
class RowSet:
    """Rows that all have a seen treatment, or all lack one."""

    covariates: Covariates
    position: Index  # among the N rows
    rank: Index  # among the N rows, with the seen ones first
    y: Vector
    d: Vector
    survey: Vector
    seen: bool

    def __len__(self) -> int:
        return len(self.position)

    @classmethod
    def unlabeled(cls, covariates: Covariates, position: Index, rank: Index, survey: Vector | None) -> "RowSet":
        """Build a set with no labels, spending no memory on its constant columns."""
        nothing, ones = (np.broadcast_to(value, len(position)) for value in (np.nan, 1.0))
        return cls(covariates, position, rank, nothing, nothing, ones if survey is None else survey, seen=False)


@dataclass
class BatchReader:
    """Turns a streamed batch into rows. Small enough to send to workers."""

    encoder: Encoder
    survey_col: Hashable | None
    first: int  # streamed rows come last, so position and rank agree

    def __call__(self, batch: pd.DataFrame, start: int) -> RowSet:
        """Return the rows of a batch that has ``start`` streamed rows before it."""
        rows = np.arange(len(batch))
        survey = None if self.survey_col is None else as_survey_weights(batch[self.survey_col])
        covariates, position = (
            Covariates([batch[self.encoder.columns]], rows, self.encoder),
            rows + self.first + start,
        )
        return RowSet.unlabeled(covariates, position, position, survey)


@dataclass
class Scan:
    """What one look at every unlabeled row gives."""

    sample: RowSet
    unseen: Unseen
    survey_mean: float


@dataclass
class Stack:
    """All rows. ``clusters`` holds integer codes, a column per cluster variable."""

    seen: RowSet
    rest: RowSet
    stream: Stream | None
    roles: Roles
    levels: tuple[Hashable, ...]
    unseen: Unseen
    cluster_ids: Matrix | None
    clusters: Index | None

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
        """Number of other rows."""
        return len(self.rest) + (self.stream.n_rows if self.stream else 0)

    @property
    def is_plain(self) -> bool:
        """Nothing is missing, so DoubleMLIRM could take these rows."""
        return not self.l and not np.isnan(self.seen.y).any()

    @property
    def reader(self) -> BatchReader:
        """The reader of streamed batches."""
        return BatchReader(self.encoder, self.roles.survey, self.m + len(self.rest))

    def scatter(self, on_seen: Any, on_rest: Any) -> Any:
        """Lay values of the seen and the other rows out in the order of the N rows."""
        values = np.empty((self.m + len(self.rest), *np.shape(on_seen)[1:]), np.result_type(on_seen, on_rest))
        values[self.seen.position], values[self.rest.position] = on_seen, on_rest
        return values

    def scan(self, seed: int) -> Scan:
        """Check the unlabeled rows and draw the bounded sample, the same one however they are stored."""
        limit, rest = max(SAMPLE_ROWS, SAMPLE_RATIO * self.m), self.rest
        chosen = np.arange(min(self.l, limit))
        if self.l > limit:
            chosen = np.sort(np.random.default_rng(seed).choice(self.l, limit, replace=False))
        near, far = chosen[chosen < len(rest)], chosen[chosen >= len(rest)] - len(rest)
        frames, surveys = list(rest.covariates.frames), [rest.survey[near]]
        unseen, total = Counter(self.unseen), rest.survey.sum()
        if self.stream is not None:
            pieces = []
            partitions = self.stream.map(partial(_scan_batch, self.reader, far), "Sampling rows")
            for name, keys, batches in zip(self.stream.names, self.stream.keys, partitions, strict=True):
                counts: Unseen = sum((batch[2] for batch in batches), Counter())
                _refuse_empty_columns(counts, sum(batch[4] for batch in batches), name, keys)
                pieces += [batch[0] for batch in batches if len(batch[0])]
                surveys += [batch[1] for batch in batches]
                unseen, total = unseen + counts, total + sum(batch[3] for batch in batches)
            frames += [join(pieces)] if pieces else []
        _refuse_foreign_columns(unseen, self.l)
        if self.l and not total > 0:
            raise ValueError("unlabeled_weights are all 0. Give some unlabeled rows a positive weight.")
        survey_mean = total / self.l if self.l else 1.0
        if len(near) == len(rest) == self.l:
            return Scan(rest, unseen, survey_mean)
        first = self.reader.first
        rows = np.concatenate([rest.covariates.rows[near], first + np.arange(len(far))])
        position = np.concatenate([rest.position[near], first + far])
        covariates = Covariates(frames, rows, self.encoder)
        return Scan(
            RowSet.unlabeled(covariates, position, self.m + chosen, np.concatenate(surveys)),
            unseen,
            survey_mean,
        )


def _scan_batch(
    reader: BatchReader, chosen: Index, batch: pd.DataFrame, start: int
) -> tuple[pd.DataFrame, Vector, Unseen, float, int]:
    own = chosen[slice(*np.searchsorted(chosen, [start, start + len(batch)]))] - start
    unseen, survey = reader.encoder.inspect(batch), reader(batch, start).survey
    return reader.encoder.frame(batch.take(own)), survey[own], unseen, survey.sum(), len(batch)


def _refuse_empty_columns(unseen: Unseen, n_rows: int, where: str, keys: set[Hashable]) -> None:
    """Dask fills a column that one file lacks with missing values."""
    for (name, level), count in unseen.items():
        if level == MISSING and count == n_rows > 10 and name not in keys:
            raise ValueError(f"Covariate {name!r} is missing on every row of {where}. Check that file's columns.")


def _refuse_foreign_columns(unseen: Unseen, n_unlabeled: int) -> None:
    for name in dict.fromkeys(name for name, _ in unseen):
        counts = {level: count for (column, level), count in unseen.items() if column == name}
        if sum(counts.values()) == n_unlabeled > 10:
            raise ValueError(
                f"Covariate {name!r} differs between the samples: the unlabeled rows hold {list(counts)[:5]}, "
                "and no labeled row does, so they have no support. Code it alike (the text '1' is not the "
                "number 1), or leave it out of x_cols."
            )
