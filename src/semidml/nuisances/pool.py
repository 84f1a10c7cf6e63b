"""The rows that train nuisances and feed reports: the seen rows, then a bounded sample of the unlabeled ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semidml._typing import Index, Inputs, Mask, Matrix
from semidml.data.encoding import join
from semidml.nuisances.predicted import Predicted


@dataclass(frozen=True)
class Pool:
    """The seen rows and any sample. With ``proxies``, learners read those beside the covariates."""

    seen: Predicted
    sample: Predicted | None
    proxies: bool = False

    def __len__(self) -> int:
        return len(self.seen) + (0 if self.sample is None else len(self.sample))

    @property
    def blocks(self) -> list[Predicted]:
        """The seen rows, and then any sample."""
        return [self.seen] if self.sample is None else [self.seen, self.sample]

    @property
    def only_seen(self) -> "Pool":
        """The pool without its unlabeled rows."""
        return replace(self, sample=None)

    @property
    def with_proxies(self) -> "Pool":
        """The seen rows, with the proxies among their covariates."""
        return replace(self, sample=None, proxies=True)

    def join(self, column: Callable[[Predicted], Any]) -> Any:
        """Lay a column of the seen rows and of the sample end to end."""
        if self.sample is None:
            return column(self.seen)
        parts = [column(self.seen), column(self.sample)]
        return np.concatenate(parts) if parts[0].ndim == 1 else join(parts)

    def covariates(self, *, as_frame: bool) -> Inputs:
        """Return the covariates in a learner's form."""
        return self.join(lambda rows: rows.block.inputs(proxies=self.proxies).frame) if as_frame else self.x

    def trains(self, fold: int) -> Mask:
        """Tell which rows may train a fold's models."""
        split = self.seen.predictor.split
        return self.join(lambda rows: split.trains(fold, rows.block))

    @property
    def x(self) -> Matrix:
        """The covariates as numbers."""
        self.seen.block.inputs(proxies=self.proxies).encoder.check_size(len(self))
        return self.join(lambda rows: rows.block.inputs(proxies=self.proxies).matrix)

    @property
    def compact(self) -> Matrix:
        """The same, with each category of many levels as one column of codes."""
        return self.join(lambda rows: rows.block.inputs(proxies=self.proxies).compact)

    @property
    def numbers(self) -> Matrix:
        """The same without those categories."""
        return self.seen.block.inputs(proxies=self.proxies).encoder.layout.numbers(self.compact)

    @property
    def is_seen(self) -> Mask:
        """S."""
        return np.arange(len(self)) < len(self.seen)

    @property
    def groups(self) -> Index | None:
        """Each row's cluster."""
        return None if self.seen.block.cluster is None else self.join(lambda rows: rows.block.cluster)
