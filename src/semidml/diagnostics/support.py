"""Values of single covariates that the target has and the study lacks."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.data.encoding import MISSING
from semidml.data.table import MISSED_ROWS
from semidml.diagnostics.overlap import Arm, tail_allowance
from semidml.display.numbers import number

_TARGET_ROWS = 5000  # enough to measure a share to within a point or two
_LISTED = 3
_LAST_FEW = 10  # outcomes; chance leaves a gap as wide as they span about once in a thousand


@dataclass(frozen=True)
class Uncovered:
    """A ``share`` of the target has ``values`` of a covariate that none of an arm's outcomes is near.

    ``excess`` is the part that chance does not explain, with a value that is fairly near counted in part.
    """

    covariate: Hashable
    values: str
    share: float
    excess: float


def uncovered(fit: FitResult, arm: Arm) -> Iterator[Uncovered]:
    """Compare an arm's rows that have an outcome with the target, covariate by covariate."""
    encoder = fit.table.encoder
    target = np.flatnonzero(arm.debiased_mass)
    target = target[:: 1 + len(target) // _TARGET_ROWS]
    mass = arm.debiased_mass[target]
    if not mass.sum() > 0:
        return
    mass = mass / mass.sum()
    own = np.flatnonzero(arm.own)[arm.weights != 0]
    x = fit.pool.numbers
    n_units = len(own)
    if fit.table.clusters is not None:  # a covariate may have one value to a cluster
        n_units = min(len(np.unique(ids)) for ids in fit.table.clusters[fit.seen.position[own]].T)
    for j, name in enumerate(encoder.number_origins):
        if name not in encoder.levels and (found := _far_numbers(name, x[own, j], x[target, j], mass, n_units)):
            yield found
    # A comparison within levels needs no level to have every arm, and says how many lack one.
    if not (categories := fit.modelled_categories):
        return
    frame: Any = fit.pool.covariates(as_frame=True)
    for name in categories:
        if found := _absent_levels(name, frame[name].iloc[own], frame[name].iloc[target], mass):
            yield found


def _far_numbers(name: Hashable, own: Vector, target: Vector, mass: Vector, n_units: int) -> Uncovered | None:
    """Count each row by its distance from the nearest outcome, up to one standard deviation.

    Rows past either end count in full, against a wider allowance: an eligibility limit leaves many, and all near.
    """
    by_chance = MISSED_ROWS / len(own)
    missing = np.isnan(target)
    values = np.sort(own[~np.isnan(own)])
    if len(values) == len(own) and (share := float(mass @ missing)) > by_chance:
        return Uncovered(name, "missing", share, share - by_chance)
    if not len(values):
        share = float(mass @ ~missing)
        return Uncovered(name, "recorded", share, share - by_chance) if share > by_chance else None
    target, mass = target[~missing], mass[~missing]
    place = np.searchsorted(values, target)
    distance = np.minimum(*(np.abs(target - values.take(neighbour, mode="clip")) for neighbour in (place - 1, place)))
    spread = values.std() if values[0] < values[-1] else 1e-6 * abs(values[0]) + np.finfo(float).tiny
    far = np.minimum(distance, spread) / spread
    allowance = tail_allowance(min(n_units, len(values)))
    cut_off = max(_cut_off(values, target, mass, allowance), _cut_off(-values[::-1], -target, mass, allowance))
    excess = max(mass @ far - by_chance, cut_off)
    if excess <= 0:
        return None
    outside = (target < values[0]) | (target > values[-1])
    if values[0] == values[-1]:
        described, share = f"other than {number(values[0])}", mass @ far
    elif excess == cut_off or mass @ (far * outside) > mass @ far / 2:
        described, share = f"outside {number(values[0])} to {number(values[-1])}", mass @ outside
    else:
        gap = place[np.argmax(far * ~outside)]
        described = f"in gaps such as {number(values[gap - 1])} to {number(values[gap])}"
        share = mass @ far
    return Uncovered(name, described, float(share), float(excess))


def _cut_off(values: Vector, target: Vector, mass: Vector, allowance: float) -> float:
    """Return the target's share above some sorted values, less what chance explains.

    Values that thin out leave a wider gap by chance: as much as the last few of them span.
    """
    is_above = target > values[-1]
    nearest = target[is_above].min(initial=np.inf)  # rounding may have put it there
    spanned = mass @ (~is_above & (target > values[-_LAST_FEW:][0]))
    return float(mass @ (target > nearest) - max(allowance, spanned))


def _absent_levels(name: Hashable, own: pd.Series, target: pd.Series, mass: Vector) -> Uncovered | None:
    own, target = (column.astype(object).where(column.notna(), MISSING) for column in (own, target))
    counts = own.value_counts()
    shares = pd.Series(mass).groupby(target.to_numpy(), sort=False).sum()
    absent = shares[~shares.index.astype(object).isin(counts.index)].sort_values(ascending=False, kind="stable")
    # Good and Turing: the levels that were never drawn hold about as much as those that were drawn once.
    once = np.count_nonzero(counts == 1)
    common = absent[absent > MISSED_ROWS / len(own)].sum()
    excess = max(absent.sum() - (once + 3 * np.sqrt(once)) / len(own), common) - MISSED_ROWS / len(own)
    listed = f"in {absent.index[:_LISTED].tolist()}" + (
        f" or {len(absent) - _LISTED} more" if len(absent) > _LISTED else ""
    )
    return Uncovered(name, listed, float(absent.sum()), float(excess)) if excess > 0 else None


@dataclass(frozen=True)
class Unsupported:
    """Values of a covariate that no seen row has, and the share of unlabeled rows that hold them."""

    covariate: Hashable
    values: str
    share: float
    serious: bool


def unsupported(fit: FitResult) -> tuple[list[Unsupported], float]:
    """List new levels and ranges, and return the share of unlabeled rows with any serious one."""
    target = fit.target
    if not target.l:
        return [], 0.0
    encoder = fit.table.encoder
    found = [
        Unsupported(name, f"level {level!r}", count / fit.table.l, True)
        for (name, level), count in fit.new_levels.items()
    ]
    sample = fit.sample
    flagged = np.zeros(len(sample), dtype=bool)
    for name in {name for name, _ in fit.new_levels}:
        column = sample.frame[name]
        known = column.isin(encoder.levels[name]) if name in encoder.levels else column.notna()
        flagged |= ~(known | (column.isna() & (name not in encoder.complete))).to_numpy()
    weights = sample.survey / sample.survey.sum()
    seen, unlabeled = np.split(fit.pool.numbers, [fit.table.m])
    low = np.nanmin(seen, axis=0)
    high = np.nanmax(seen, axis=0)
    outside = (unlabeled < low) | (unlabeled > high)
    for j in np.flatnonzero(outside.any(axis=0)):
        name = encoder.number_origins[j]
        share = float(weights @ outside[:, j])
        # By chance alone about 2 / m of a same population falls outside the range of m rows.
        serious = share > max(0.05, 10 / fit.table.m) or (low[j] == high[j] and name not in encoder.levels)
        flagged |= outside[:, j] & serious
        found.append(Unsupported(name, f"outside [{low[j]:.4g}, {high[j]:.4g}]", share, bool(serious)))
    return found, float(weights @ flagged)
