"""Which gaps in the covariates matter, and which reading of them the data support.

There are two readings of a gap in a covariate U. On a subsample, U acted on everyone and was recorded for some. With an
informative gap, U acted only where it was recorded, so an indicator of the gap is enough. ``gap_evidence.py`` has the
regressions that tell them apart.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from semidml._typing import Mask
from semidml.data.encoding import MISSING
from semidml.data.phases import FEWEST_LEFT_OUT
from semidml.data.table import MISSED_ROWS, Table
from semidml.diagnostics.gap_evidence import EFFECT, LEVEL, PROXY, Contrasts, GapColumns, GapRows
from semidml.diagnostics.stakes import CONTRADICTS
from semidml.findings import MATERIAL
from semidml.learners.threads import one_thread

_OFTEN = 0.1  # of the rows. Rarer gaps are judged together, and must have twice as much at stake
_CLEARLY_BETTER = 6.0  # the difference of two readings' squared z, which is a likelihood ratio of 20
_NEAR = 0.2  # of the confounding: the regressions are rough, so a reading may miss by this much in any sample
_FOLLOWS_OUTCOME = "the gap predicts the outcome, as it would if the outcome decided who has a value"


class Reading(Enum):
    """How a gap is read."""

    SUBSAMPLE = "subsample"
    INDICATOR = "indicator"
    UNCLEAR = "unclear"


@dataclass(frozen=True)
class Gap:
    """Some columns that matter, the share of the rows that lack any of them, and what the data support."""

    columns: tuple[Hashable, ...]
    share: float
    reading: Reading
    #: A clause that says why.
    reason: str


@one_thread()
def read_gaps(table: Table, had_event: Mask | None, *, is_randomized: bool, uses_proxies: bool) -> list[Gap]:
    """Return the gaps that matter. ``uses_proxies`` says that any proxies are there for a missing treatment."""
    if not any(level is MISSING for _, level in table.inspection.counts):
        return []
    rows = GapRows(table, had_event, uses_proxies=uses_proxies)
    gaps = []
    rare: list[tuple[list[Hashable], Contrasts]] = []
    for block in rows.blocks():
        contrasts = None if is_randomized else block.contrasts()
        is_rare = block.share < _OFTEN
        if _has_every_event(block):
            found = Reading.SUBSAMPLE, "all rows with the event have a value, as in a case-cohort sample"
        elif contrasts is not None and is_rare and contrasts.can_be_added:
            rare.append((block.names, contrasts))
            continue
        elif contrasts is not None and contrasts.stake >= MATERIAL:
            found = _of_confounder(contrasts, is_fixed=block.is_fixed, follows_outcome=block.follows_spread())
        elif not is_rare and (reason := _other_doubt(block)):
            found = Reading.UNCLEAR, reason
        else:
            continue
        gaps.append(Gap(tuple(block.names), block.share, *found))
    if rare and (together := sum((own for _, own in rare[1:]), rare[0][1])).stake >= 2 * MATERIAL:
        names = [name for own, _ in rare for name in own]
        found = _of_confounder(together, is_fixed=False, follows_outcome=False)
        gaps.append(Gap(tuple(names), float(rows.lacks(names).mean()), *found))
    return gaps


def _has_every_event(block: GapColumns) -> bool:
    """Find a case-cohort sample. Its gap came after the outcome, so an indicator of it would bias even a trial."""
    rows = block.rows
    if rows.had_event is None or rows.had_event[block.missing].any():
        return False
    without, with_event = np.bincount(rows.had_event[rows.labeled & ~block.missing], minlength=2)
    expected = np.count_nonzero(rows.labeled & block.missing) * with_event / max(without + with_event, 1)
    return bool(without >= FEWEST_LEFT_OUT and expected > 2 * MISSED_ROWS and not block.is_fixed)


def _of_confounder(contrasts: Contrasts, *, is_fixed: bool, follows_outcome: bool) -> tuple[Reading, str]:
    """Take a reading if the data do not contradict it, and clearly prefer it to the other."""
    confounding = np.abs(contrasts.values[[EFFECT, EFFECT, PROXY], :1])
    fits = (contrasts.z < CONTRADICTS) | (np.abs(contrasts.values) < _NEAR * confounding)
    _, fits_subsample, fits_indicator = fits[EFFECT] & fits[PROXY]
    _, against_subsample, against_indicator = (contrasts.z[[EFFECT, PROXY]] ** 2).sum(axis=0)
    # Selection on the outcome distorts all of the regressions, so that they prove nothing.
    follows_outcome = not is_fixed and (follows_outcome or (not fits[LEVEL, 1] and np.isfinite(against_subsample)))
    if follows_outcome:
        return Reading.UNCLEAR, _FOLLOWS_OUTCOME
    if fits_subsample and against_indicator - against_subsample > _CLEARLY_BETTER:
        return Reading.SUBSAMPLE, "the rows with the gap show the same confounding as the others"
    if is_fixed:
        return Reading.INDICATOR, "other covariates say which rows have it"
    # A doubt would leave this reading's estimate as it is, so each test that could silence it by chance raises the bar.
    n_tests = 1 + contrasts.values[PROXY].any()
    if fits_indicator and against_subsample - against_indicator > n_tests * _CLEARLY_BETTER:
        return Reading.INDICATOR, "the rows with the gap do not show that confounding"
    return Reading.UNCLEAR, "it confounds, and the data cannot tell whether it does so on the rows with the gap"


def _other_doubt(block: GapColumns) -> str:
    """Say why the indicator may bias the estimate although the columns do not confound, if it may."""
    if block.indicator_stake() >= MATERIAL:
        reason = _FOLLOWS_OUTCOME
    elif block.selection_stake() >= MATERIAL:
        reason = "its values predict the outcome, and differ between the rows with an outcome and those without"
    else:
        return ""
    return "" if block.is_fixed else reason
