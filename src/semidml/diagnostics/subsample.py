"""Checks of a subsample: that every kind of row is in it, and that a known probability of selection fits."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import norm

from semidml._typing import Mask
from semidml.crossfit.result import Augmentation
from semidml.crossfit.subsampling import WeightedPhase
from semidml.data.phases import PhasedRows
from semidml.data.subsample import NoEstimate
from semidml.data.table import Table
from semidml.diagnostics.checks import z_scores
from semidml.diagnostics.imbalance import spelled_out, standard_scores
from semidml.diagnostics.overlap import tail_allowance
from semidml.diagnostics.stakes import CONTRADICTS, Stakes
from semidml.exceptions import OverlapWarning
from semidml.findings import UNBOUNDED, Finding
from semidml.inference.risks import FEW_EVENTS

_EXPECTED = 15  # selected rows that a hole would have at the overall rate, for it to be no chance
_LEAST_SHARE = 0.05  # of the rows, since the rate may well be low in a small part of them
_HOPELESS = 0.2  # of the rows, in a hole of the treatment or the outcome
_FALSE_ALARMS = 0.0005  # of the test of a known probability along all columns together
_LISTED = 3


@dataclass(frozen=True)
class Hole:
    """The ``rows`` with some values of a ``column``, of which none was selected."""

    column: Hashable
    values: str
    rows: Mask


def holes(frame: pd.DataFrame, selected: Mask) -> Iterator[Hole]:
    """Yield each column's levels, or longest run of numbers, that many rows have and no selected one."""
    fewest = _EXPECTED / max(selected.mean(), 1e-9)
    for name, column in frame.items():
        is_number = pd.api.types.is_numeric_dtype(column.dtype)
        hole = _longest_run(name, column, selected) if is_number else _empty_levels(name, column, selected, fewest)
        if hole is not None and hole.rows.sum() >= max(fewest, _LEAST_SHARE * len(frame)):
            yield hole


def _longest_run(name: Hashable, column: pd.Series, selected: Mask) -> Hole | None:
    """Return the most rows that lie between two neighbouring values of the selected rows, or beyond them all."""
    values = column.to_numpy(float, na_value=np.nan)
    has_value = ~np.isnan(values)
    ordered, chosen = np.sort(values[has_value]), np.unique(values[has_value & selected])
    starts = np.append(0, np.searchsorted(ordered, chosen, side="right"))
    ends = np.append(np.searchsorted(ordered, chosen, side="left"), len(ordered))
    longest = np.argmax(ends - starts)
    if starts[longest] == ends[longest]:
        return None
    low, high = ordered[starts[longest]], ordered[ends[longest] - 1]
    text = f"= {low:.6g}" if low == high else f"from {low:.6g} to {high:.6g}"
    return Hole(name, text, (low <= values) & (values <= high))


def _empty_levels(name: Hashable, column: pd.Series, selected: Mask, fewest: float) -> Hole:
    """Return the levels that have ``fewest`` rows or more, of which none was selected."""
    codes, levels = pd.factorize(column)  # a gap has the code -1
    sizes, chosen = (np.bincount(codes[rows] + 1, minlength=len(levels) + 1)[1:] for rows in (codes >= 0, selected))
    is_empty = (chosen == 0) & (sizes >= fewest)
    return Hole(name, f"in {levels[is_empty].tolist()[:_LISTED]}", np.append(is_empty, False)[codes])


def widest_hole(rows: PhasedRows, number: int, table: Table) -> tuple[Hole, str] | None:
    """Return a phase's widest hole, over all of its eligible rows or within an arm, and a clause on it."""
    phase = rows.phases[number]
    known = rows.known_at(number)
    parts = {"": phase.eligible}
    if rows.block.seen and table.roles.treatment in known:
        parts |= {
            f" of the {name} arm": phase.eligible & (rows.block.d == arm) for arm, name in enumerate(table.arm_names)
        }
    found = [(hole, where) for where, own in parts.items() for hole in holes(known[own], phase.selected[own])]
    if not found:
        return None
    hole, where = max(found, key=lambda pair: pair[0].rows.sum())
    kind = "rows" if rows.block.seen else "unlabeled rows"
    text = f"none of the {hole.rows.sum():,} {kind}{where} with {hole.column!r} {hole.values} has {list(phase.columns)}"
    return hole, text


def require_overlap(table: Table) -> None:
    """Refuse a subsample that was drawn from only some values of the outcome. No model can bridge that."""
    if table.subsample is None or (rows := table.subsample.study) is None:
        return
    for number, phase in enumerate(rows.phases):
        found = widest_hole(rows, number, table)
        is_of_outcome = found is not None and found[0].column in (table.roles.outcome, table.roles.event)
        if found is not None and is_of_outcome and found[0].rows.sum() > _HOPELESS * phase.eligible.sum():
            raise NoEstimate(
                found[1],
                ", so the subsample cannot stand for them, and no estimate is valid. Record those columns on a random "
                "part of these rows, or leave them out.",
            )


def subsample_checks(stakes: Stakes) -> Iterator[Finding]:
    """Check each phase."""
    for augmentation in stakes.fit.augmentations:
        weighted = augmentation.weighted
        yield from _holes(stakes, weighted)
        if weighted.source.learner is None:  # the user has stated it
            yield from _contradiction(weighted)
        yield from _few_misses(stakes, augmentation)


def _holes(stakes: Stakes, weighted: WeightedPhase) -> Iterator[Finding]:
    if (found := widest_hole(weighted.rows, weighted.number, stakes.fit.table)) is not None:
        hole, text = found
        phase = weighted.phase
        excess = hole.rows.sum() / phase.eligible.sum() - tail_allowance(int(phase.selected.sum()))
        yield Finding(
            "subsample_hole",
            f"Positivity violation: {text}, so there the estimate rests on imputation alone.",
            "Record those columns on some of these rows, or leave the rows out.",
            stakes.of_guess(excess, 0),
            (hole.column,),
            category=OverlapWarning,
        )


def _few_misses(stakes: Stakes, augmentation: Augmentation) -> Iterator[Finding]:
    """Find a column of levels that is imputed almost without error. Its misses are then rare events."""
    weighted = augmentation.weighted
    phase = weighted.phase
    if augmentation.spread is None or weighted.imputations[0].n_parts > 1 or len(weighted.imputations) < 2:
        return
    frame = weighted.rows.frame
    actual = frame[phase.eligible].reset_index(drop=True)
    columns = list(phase.columns)
    probabilities = np.array([imputation.weight for imputation in weighted.imputations])
    is_right = [(one.applied(actual, frame)[columns] == actual[columns]).all(axis=1) for one in weighted.imputations]
    selected = phase.selected[phase.eligible]
    misses = np.count_nonzero(selected & ~np.take_along_axis(np.array(is_right), probabilities.argmax(axis=0)[None], 0))
    if misses < FEW_EVENTS:
        likeliest = probabilities.max(axis=0)
        # Of two levels with the probabilities p and 1 - p, the spread is their distance times sqrt(p (1 - p)).
        distance = augmentation.spread / np.sqrt(np.maximum(likeliest * (1 - likeliest), 1e-12))
        further = (weighted.after - weighted.before)[phase.eligible] / stakes.fit.seen.predictor.survey_means[
            not weighted.rows.block.seen
        ]
        one_more = np.sqrt(np.mean((further * distance)[selected] ** 2)) / stakes.fit.target.n
        yield Finding(
            "few_misses",
            f"The imputation of {columns} misses on {misses} of the {selected.sum()} rows of the subsample. That "
            "cannot show how often it is wrong, and the confidence interval may be too short.",
            "Validate more rows.",
            stakes.of_one_more(one_more / stakes.contrasts[0].mass, 0),
            phase.columns,
        )


def _contradiction(weighted: WeightedPhase) -> Iterator[Finding]:
    """Test a stated probability in its level, in how it varies, and along each column that all rows have."""
    rows, phase = weighted.rows, weighted.phase
    stated = weighted.probability[phase.eligible]
    if np.isnan(stated).any():  # it is given on the selected rows alone
        return
    selected = phase.selected[phase.eligible]
    inputs = rows.inputs(rows.known_at(weighted.number)[phase.eligible].reset_index(drop=True))
    x, origins = spelled_out(inputs.encoder, inputs.compact)
    directions = np.column_stack([np.ones(len(x)), (stated - stated.mean()).round(12), standard_scores(x)])
    cluster = None if rows.block.cluster is None else rows.block.cluster[phase.eligible]
    level, slope, *along = z_scores(selected - stated, stated * (1 - stated), cluster, directions)
    if level > CONTRADICTS:
        how = f"it averages {stated.mean():.3g}, and {selected.mean():.3g} of the rows have them"
    elif slope > CONTRADICTS:
        how = "rows with higher values do not have them that much more often"
    elif max(along) > norm.isf(_FALSE_ALARMS / 2 / len(along)):
        how = f"the rows that have them differ in {origins[np.argmax(along)]!r} more than it allows"
    else:
        return
    text = f"The stated probability of recording {list(phase.columns)} does not fit the data: {how}."
    yield Finding("known_contradicted", text, "Check it, or leave it to be learned.", UNBOUNDED)
