"""A few conditions on single covariates: the search for them, and their text for ``DataFrame.query``."""

import keyword
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.columns import as_levels, level_order
from semidml.data.values import Levels
from semidml.scores.survey import totals_by

MOST_CONDITIONS = 4
_QUANTILES = np.linspace(0, 1, 21)  # of each set of rows, as places to cut
_STEPS_PER_SPREAD = 4  # cuts are rounded to a power of ten that is at least this fine
_LEVELS_PER_BOUND = 4  # a list of so many more levels is as hard to read as one more bound


@dataclass(frozen=True)
class Bins:
    """A covariate in bins, of which the last holds its missing values. ``code`` has each row's."""

    name: Hashable
    code: Index
    #: The upper end of each bin of numbers but the highest; or the values that each level's bin holds.
    edges: Vector | None
    levels: list[list[Any]]
    #: Whether the numbers are all whole.
    is_whole: bool = False
    #: Each bin's number, if it holds only one.
    values: tuple[float, ...] = ()
    #: The texts in the user's frames that stand for a missing value.
    blanks: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return 1 + (len(self.levels) if self.edges is None else len(self.edges) + 1)

    @classmethod
    def of_numbers(cls, name: Hashable, values: Vector, row_sets: list[Mask]) -> "Bins":
        """Cut at round numbers near the quantiles of some sets of rows."""
        parts = [own for rows in row_sets if len(own := values[rows & ~np.isnan(values)])]
        spread = min((np.ptp(np.quantile(own, [0.25, 0.75])) or own.std() or np.inf for own in parts), default=np.inf)
        digits = -int(np.floor(np.log10(spread / _STEPS_PER_SPREAD))) if np.isfinite(spread) else 0
        is_whole = not (np.nan_to_num(values) % 1).any()
        cuts = np.concatenate([np.empty(0), *(np.quantile(own, _QUANTILES, method="inverted_cdf") for own in parts)])
        cuts = np.append(cuts, [own.min() - is_whole for own in parts])  # just below a set's lowest value
        edges = np.unique(cuts.round(min(digits, 0) if is_whole else digits))
        edges = edges[(edges >= np.nanmin(values)) & (edges < np.nanmax(values))]
        code = np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values))
        distinct = np.unique(values[~np.isnan(values)])
        is_exact = is_whole and len(distinct) == len(edges) + 1 == len(np.unique(np.searchsorted(edges, distinct)))
        return cls(name, code, edges, [], is_whole, tuple(distinct) if is_exact else ())

    @classmethod
    def of_levels(cls, column: pd.Series, written: dict[Any, Any]) -> "Bins":
        """Give each level a bin. ``written`` maps the values in the user's frames to their levels, or to None."""
        places, found = as_levels(column, "Covariate")
        code, order = pd.factorize(np.where(places < 0, np.nan, places))
        levels = [found[int(place)] for place in order]
        level_of = Levels(f"Covariate {column.name!r}", levels)
        spellings = {level: {level: None} for level in levels}
        for value, meant in written.items():
            spellings.get(None if meant is None else level_of(meant), {})[value] = None
        blanks = tuple(value for value, meant in written.items() if meant is None)
        return cls(
            column.name, np.where(code < 0, len(levels), code), None, list(map(list, spellings.values())), blanks=blanks
        )

    def without(self, rows: Mask, shares: Vector, by_chance: float) -> Mask:
        """Tell which rows lie in bins that some ``rows`` lack. A run of numbers must hold more than ``by_chance``."""
        is_empty = np.bincount(self.code[rows], minlength=len(self)) == 0
        if self.edges is None:
            return is_empty[self.code]
        run = np.cumsum(~is_empty | (np.arange(len(self)) == len(self) - 1))[self.code]
        return is_empty[self.code] & (np.bincount(run, shares * is_empty[self.code]) > by_chance)[run]

    def choices(self, badness: Vector) -> tuple[Matrix, Vector]:
        """Return the sets of bins that a condition can keep, a row each, and how many bounds each takes."""
        if self.edges is not None:
            return _ranges(len(self) - 1)
        kept = np.argsort(np.argsort(badness, kind="stable")) <= np.arange(len(self))[:, None]
        listed = np.minimum(kept[:, :-1].sum(axis=1), (~kept).sum(axis=1))
        return kept, np.where(kept.all(axis=1), 0, 1 + (listed - 1) / _LEVELS_PER_BOUND)

    def query(self, kept: Mask) -> str:
        """Write the condition that keeps some bins."""
        name = quoted(self.name)
        is_missing, is_given = f"{name}.isna()", f"{name}.notna()"
        if blanks := list(self.blanks):
            is_missing, is_given = f"({is_missing} or {name} in {blanks})", f"{is_given} and {name} not in {blanks}"
        if kept[:-1].all() or not kept[:-1].any():
            return is_missing if kept[-1] else is_given
        has_missing = bool((self.code == len(self) - 1).any())
        if self.edges is None:
            parts = [self._listed(kept[:-1], may_negate=kept[-1] or not has_missing)]
        else:
            ends = np.flatnonzero(np.diff(np.pad(kept[:-1], 1)))
            parts = [self._range(start, stop) for start, stop in ends.reshape(-1, 2)]
        parts += [is_missing] * bool(kept[-1] and has_missing)
        return parts[0] if len(parts) == 1 else f"({' or '.join(parts)})"

    def _range(self, start: int, stop: int) -> str:
        assert self.edges is not None
        name = quoted(self.name)
        low, high = (f"{end + 0.0:.15g}" for end in self.edges.take([start - 1, stop - 1], mode="clip"))
        sign = "=" if self.is_whole else ""
        low = f"{float(low) + self.is_whole:.15g}"
        if self.values and stop == start + 1:
            return f"{name} == {self.values[start]:.15g}"
        if not start:
            return f"{name} <= {high}"
        if stop > len(self.edges):
            return f"{name} >{sign} {low}"
        return f"{name} == {low}" if low == high else f"{low} <{sign} {name} <= {high}"

    def _listed(self, kept: Mask, may_negate: bool) -> str:
        is_negated = bool(may_negate and kept.sum() > len(kept) / 2)
        values = [
            value
            for spellings, is_kept in zip(self.levels, kept, strict=True)
            if is_kept != is_negated
            for value in spellings
        ]
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
        name = quoted(self.name)
        # The intervals of pandas.cut, for one, cannot be written in a query.
        if not all(isinstance(value, str | bytes | int | float) for value in values):
            name, values = f"{name}.astype('str')", list(map(str, values))
        return f"{name} {'not in' if is_negated else 'in'} {sorted(values, key=level_order)}"


@cache
def _ranges(n_bins: int) -> tuple[Matrix, Vector]:
    """Return every run of bins, and everything but an inner run, each with and without the missing values."""
    starts, stops = np.transpose(list(combinations(range(n_bins + 1), 2)))
    runs = (np.arange(n_bins) >= starts[:, None]) & (np.arange(n_bins) < stops[:, None])
    bounds = 1.0 * (starts > 0) + (stops < n_bins)
    kept = np.vstack([runs, ~runs[bounds == 2], np.zeros(n_bins, dtype=bool)])
    bounds = np.concatenate([bounds, bounds[bounds == 2] + 3, [1]])  # a gap is the hardest to defend
    both = [np.pad(kept, [(0, 0), (0, 1)], constant_values=keeps_missing) for keeps_missing in (True, False)]
    return np.vstack(both), np.append(bounds, np.maximum(bounds, 1))


def quoted(name: Hashable) -> str:
    """Write a column's name as a query must have it."""
    text = str(name)
    is_plain = text.isidentifier() and not keyword.iskeyword(text)
    return text if is_plain else f"`{text.replace('`', '``')}`"


@dataclass(frozen=True)
class Condition:
    """The bins of one covariate that are kept."""

    bins: Bins
    kept: Mask
    bounds: float


def meets(conditions: list[Condition], n_rows: int) -> Mask:
    """Tell which rows meet them all."""
    return np.all(
        [np.ones(n_rows, dtype=bool), *(condition.kept[condition.bins.code] for condition in conditions)], axis=0
    )


def improve(
    conditions: list[Condition], covariates: list[Bins], values: Matrix, cost: Callable[[Matrix, Vector], Vector]
) -> tuple[list[Condition], float]:
    """Add, drop or replace one condition at a time while that lowers the cost. Return them, and their cost.

    ``cost`` takes the kept rows' sums of ``values``, and numbers of bounds. Levels are ordered by the ratio of the
    first two sums.
    """
    kept = values[meets(conditions, len(values))].sum(axis=0)
    least = cost(kept[None], np.array([sum(condition.bounds for condition in conditions)]))[0]
    while True:
        starts = [conditions] * (len(conditions) < MOST_CONDITIONS)
        starts += [[other for other in conditions if other is not condition] for condition in conditions]
        moves = [move for start in starts for move in _additions(start, covariates, values, cost)]
        best, best_cost = min(moves, key=lambda move: move[1])
        if not best_cost < least - 1e-9:
            return conditions, least
        conditions, least = best, best_cost


def _additions(
    conditions: list[Condition], covariates: list[Bins], values: Matrix, cost: Callable[[Matrix, Vector], Vector]
) -> list[tuple[list[Condition], float]]:
    """Return, for each covariate that has none yet, the best further condition."""
    rows = meets(conditions, len(values))
    values = values[rows]
    bounds_so_far = sum(condition.bounds for condition in conditions)
    moves = [(conditions, cost(values.sum(axis=0)[None], np.array([bounds_so_far]))[0])]
    for bins in (candidate for candidate in covariates if all(candidate is not other.bins for other in conditions)):
        sums = totals_by(bins.code[rows], values, len(bins))
        kept, bounds = bins.choices(sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.inf))
        costs = cost(kept @ sums, bounds_so_far + bounds)
        if bounds[best := np.argmin(costs)]:
            moves.append(([*conditions, Condition(bins, kept[best], bounds[best])], costs[best]))
    return moves
