"""Rows of which some lack a treatment or covariates, as the phases of a multi-phase sample.

Each phase records some further columns, on a subsample of the rows that the phase before it kept. The rows that the
last phase keeps are complete.
"""

from collections.abc import Hashable, Mapping, Set
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from semidml._typing import Mask
from semidml.data.encoding import Covariates, Encoder
from semidml.data.table import MISSED_ROWS, Block
from semidml.findings import hold_warnings

#: A phase that leaves out fewer rows has nothing to learn from. Its rows are weighted evenly.
FEWEST_LEFT_OUT = 10
_MOST_PHASES = 3  # each costs a model of its probability, and a pass over imputed rows
#: A column goes with a subsample if its odds of a gap are this many times higher outside the subsample than in it.
_TOGETHER = 20


@dataclass(frozen=True)
class Phase:
    """Of the ``eligible`` rows, the ``selected`` have these ``columns``."""

    columns: tuple[Hashable, ...]
    eligible: Mask
    selected: Mask

    @property
    def n_left_out(self) -> int:
        """The number of eligible rows that were not selected."""
        return int(np.count_nonzero(self.eligible & ~self.selected))


@dataclass(frozen=True)
class PhasedRows:
    """The study's rows, or the unlabeled ones, with their phases. Masks and ``frame`` run over the ``block``."""

    block: Block
    #: The covariates and, of the study's rows, any proxies, the arm's rank, the outcome and any ``End``.
    frame: pd.DataFrame
    phases: tuple[Phase, ...]

    @property
    def complete(self) -> Mask:
        """The rows that every phase selected."""
        return self.phases[-1].selected

    def columns_from(self, number: int) -> list[Hashable]:
        """Return the columns of a phase and of all later ones."""
        return [name for phase in self.phases[number:] for name in phase.columns]

    def known_at(self, number: int) -> pd.DataFrame:
        """Return Z, the columns that a phase's eligible rows have, whether or not they are selected."""
        known = self.frame.drop(columns=self.columns_from(number))
        return known if known.shape[1] else known.assign(constant=1.0)

    def inputs(self, frame: pd.DataFrame) -> Covariates:
        """Return some columns of ``frame`` as the inputs of a learner."""
        levels = self.block.inputs(proxies=True).encoder.levels
        rows = np.arange(len(frame))
        with hold_warnings():  # the data object has said what is odd about these columns
            return Covariates([frame], rows, Encoder(frame, rows, named=levels))


def phases_of(gaps: Mapping[Hashable, Mask], named: list[Hashable], known: Set[Hashable]) -> tuple[Phase, ...]:
    """Order the ``named`` columns from the most to the least often recorded, and make a phase of each pattern.

    ``gaps`` tells where each column is missing. One that is not named still belongs to a phase if it is missing
    together with those that are, because its gaps would otherwise give the subsample away. A phase with a ``known``
    probability takes such columns in, since that probability is of having them all.
    """
    recorded = {name: ~gaps[name] for name in named}
    complete = np.all(list(recorded.values()), axis=0)
    by_design = [recorded[name] for name in named if name in known]
    for name, missing in gaps.items():
        if name not in named and is_missing_together(missing, complete):
            recorded[name] = by_design[-1] if by_design else ~missing | complete
    phases: list[Phase] = []
    eligible = np.ones(len(complete), dtype=bool)
    for name in sorted(recorded, key=lambda name: -np.count_nonzero(recorded[name])):
        phases.append(Phase((name,), eligible, eligible & recorded[name]))
        eligible = phases[-1].selected
        if len(phases) > 1 and phases[-1].n_left_out < FEWEST_LEFT_OUT:
            _join_to_previous(phases, len(phases) - 1)

    def cost_of_joining(number: int) -> tuple[bool, int]:
        return not known.isdisjoint(phases[number - 1].columns + phases[number].columns), phases[number].n_left_out

    while len(phases) > _MOST_PHASES:
        _join_to_previous(phases, min(range(1, len(phases)), key=cost_of_joining))
    return tuple(phases)


def is_missing_together(missing: Mask, complete: Mask) -> bool:
    """Tell whether a column's gaps lie outside the subsample, far more often than chance or selection explains."""
    inside, outside = (np.bincount(missing[rows], minlength=2) for rows in (complete, ~complete))
    if inside[0] and not outside[0]:
        return True
    expected_inside = outside[1] / outside.sum() * inside.sum()
    return bool(expected_inside > MISSED_ROWS and outside[1] * inside[0] > _TOGETHER * inside[1] * outside[0])


def _join_to_previous(phases: list[Phase], number: int) -> None:
    phase = phases.pop(number)
    previous = phases[number - 1]
    phases[number - 1] = replace(previous, columns=previous.columns + phase.columns, selected=phase.selected)
