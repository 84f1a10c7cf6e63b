"""Covariates that two samples record differently: rounded, top-coded, or in single precision.

A flexible learner tells the samples apart by such a trace, and takes it for a difference between the populations.
Recording both samples in the coarser way removes it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from semidml._typing import Matrix, Vector

_ROWS = 2000  # of each sample; a trace that so many do not show cannot move the weights
_FEWEST_ROWS = 30  # fewer cannot show a grid
_FEWEST_STEPS = 3  # fewer repeated values are codes or heaps, and no grid
_ON_GRID = 0.3  # the share of a sample that must be rounded
_OFF_GRID = 0.6  # rounding to every second value leaves half of the other sample on the grid
_FEWEST_VALUES = 8  # on a shorter scale the last value is often the most common
_HEAP = 3  # times the rows at the neighbouring values
_FEWEST_IN_HEAP = 5  # a few ties at the top are no heap


@dataclass(frozen=True)
class Trace:
    """How one sample records a column. ``values`` is its grid, or the one value at which it is cut off."""

    column: int
    kind: Literal["rounded", "top-coded", "bottom-coded", "in single precision"]
    values: Vector
    in_source: bool

    def __call__(self, x: Vector) -> Vector:
        """Record any values of the column in that way."""
        if self.kind == "in single precision":
            return _single(x)
        if self.kind == "top-coded":
            return np.minimum(x, self.values[0])
        if self.kind == "bottom-coded":
            return np.maximum(x, self.values[0])
        grid = self.values
        nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, x)]
        # Further out than one step, a value lies where that sample has no rows, which is no trace.
        return np.where((x > 2 * grid[0] - grid[1]) & (x < 2 * grid[-1] - grid[-2]), nearest, x)


def find_traces(source: Matrix, target: Matrix) -> list[Trace]:
    """Compare two samples column by column. Each trace is that of the values which the earlier ones leave."""
    samples = [rows[:: 1 + len(rows) // _ROWS] for rows in (source, target)]
    traces: list[Trace] = []
    for column in range(source.shape[1]):
        pair = [values[~np.isnan(values)] for values in (rows[:, column] for rows in samples)]
        if min(map(len, pair)) >= _FEWEST_ROWS:
            traces += _traces_of(column, pair)
    return traces


def recorded_alike(x: Matrix, traces: list[Trace]) -> Matrix:
    """Return the rows of either sample with no traces."""
    x = x.copy() if traces else x
    for trace in traces:
        x[:, trace.column] = trace(x[:, trace.column])
    return x


def _traces_of(column: int, pair: list[Vector]) -> Iterator[Trace]:
    for find in (_single_precision, _top_coding, _bottom_coding, _rounding):
        for in_source in (True, False):
            own, other = pair if in_source else pair[::-1]
            if (found := find(own, other)) is not None:
                trace = Trace(column, *found, in_source)  # type: ignore[arg-type]
                pair = [trace(values) for values in pair]
                yield trace


def _single(x: Vector) -> Vector:
    with np.errstate(over="ignore"):
        return x.astype(np.float32).astype(float)


def _single_precision(own: Vector, other: Vector) -> tuple[str, Vector] | None:
    """Find values that the samples would share, had the other one been stored like this one."""
    stored = _single(other)
    if (_single(own) == own).all() and np.isin(stored[stored != other], own).any():
        return "in single precision", np.empty(0)
    return None


def _top_coding(own: Vector, other: Vector) -> tuple[str, Vector] | None:
    """Find a heap at the largest value, where the other sample goes on. An age limit leaves no heap."""
    top = own.max()
    count = np.count_nonzero(own == top)
    if count < _FEWEST_IN_HEAP or not (other > top).any():
        return None
    counts = np.unique(own, return_counts=True)[1]
    is_heap = len(counts) >= _FEWEST_VALUES and count >= _HEAP * counts[-4:-1].mean()
    return ("top-coded", np.array([top])) if is_heap and np.mean(other > top) > np.mean(other == top) else None


def _bottom_coding(own: Vector, other: Vector) -> tuple[str, Vector] | None:
    mirrored = _top_coding(-own, -other)
    return None if mirrored is None else ("bottom-coded", -mirrored[1])


def _rounding(own: Vector, other: Vector) -> tuple[str, Vector] | None:
    """Find values that keep recurring in one sample, with the other's lying between them."""
    values, counts = np.unique(own, return_counts=True)
    grid = values[counts > 1]
    if len(grid) < _FEWEST_STEPS:
        return None
    # One common value, such as no earnings, may be more common in one population.
    mode = values[np.argmax(counts)]
    own, other = (x[(x >= grid[0]) & (x <= grid[-1]) & (x != mode)] for x in (own, other))
    if min(len(own), len(other)) < _FEWEST_ROWS:
        return None
    # A row must not count towards the grid that it lies on, or any small sample would look rounded.
    on_grid = counts[(counts > 2) & (values != mode)].sum() / len(own)
    chance = 2 * np.sqrt(on_grid * (1 - on_grid) * (3 / len(own) + 1 / len(other)))  # rows join a grid in threes
    is_rounded = on_grid > _ON_GRID and np.isin(other, grid).mean() < min(_OFF_GRID * on_grid, on_grid - 2 * chance)
    return ("rounded", grid) if is_rounded else None
