"""The question that is asked of a time-to-event outcome, and the grid of times on which its hazards are fitted.

The grid has the cells 1 to K. Within a cell the event comes first, then a competing event, and then censoring.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.events import End, FollowUp

#: Up to so many distinct event times each get a cell, and the grid is exact. More are merged. A cell then holds a few
#: percent of those at risk, and the error from censoring within it is of the order of that share's square.
MOST_CELLS = 100


@dataclass(frozen=True)
class Grid:
    """Each cell's last time, and the time by which half of its events have come. The last cell is the horizon alone."""

    ends: Vector
    middles: Vector

    @classmethod
    def of(cls, follow_up: FollowUp, horizon: float) -> "Grid":
        """Cut at event times, so that each cell loses about the same share of those at risk."""
        times = np.sort(follow_up.time[~np.isnan(follow_up.time)])
        events = np.sort(follow_up.time[(follow_up.end > End.CENSORED) & (follow_up.time <= horizon)])
        ends = np.unique(events)
        if len(ends) > MOST_CELLS:
            decline = -np.log((len(times) + 1 - np.searchsorted(times, ends, "right")) / (len(times) + 1))
            cell = np.ceil(MOST_CELLS * decline / decline[-1])
            ends = ends[np.append(np.diff(cell) > 0, True)]
        last = np.searchsorted(events, ends, "right") - 1
        first = np.append(0, last[:-1] + 1)
        return cls(np.append(ends, horizon), np.append(events[(first + last) // 2], horizon))

    def __len__(self) -> int:
        return len(self.ends)

    def outlasted(self, time: Vector) -> Index:
        """Return for how many cells someone who is censored at a time counts as at risk: to the nearest one."""
        return np.searchsorted(self.middles, time, "right")

    def place(self, follow_up: FollowUp) -> tuple[Index, Vector]:
        """Return each row's last cell at risk, and how it ended there. The end is NaN if it reached the horizon."""
        has_event = (follow_up.end > End.CENSORED) & (follow_up.time <= self.ends[-1])
        last = np.where(has_event, np.searchsorted(self.ends, follow_up.time) + 1, self.outlasted(follow_up.time))
        return last, np.where(has_event | (last < len(self)), follow_up.end, np.nan)

    def spells(self, follow_up: FollowUp, end: End) -> tuple[Index, Mask]:
        """Return for how many cells each row was at risk of one kind of end, and whether it had it in the last."""
        last, own = self.place(follow_up)
        if end is End.CENSORED:  # censoring comes before each cell
            return last + (own == end), own == end
        return last - ((own == End.EVENT) & (end is End.COMPETING)), own == end


@dataclass(frozen=True)
class Horizon:
    """A ``measure`` at some ``times``. A fit has one time, and its curves have many.

    Either measure is a ``start`` plus what the event changes, if it comes: the risk by 1, and the restricted mean by
    minus the time that is then left.
    """

    times: Vector
    measure: str
    grid: Grid
    #: The times of all events of interest on the grid.
    event_times: Vector

    @classmethod
    def of(cls, follow_up: FollowUp, time: float, measure: str) -> "Horizon":
        """Lay the grid."""
        return cls(np.array([time]), measure, Grid.of(follow_up, time), follow_up.time[follow_up.had_event_by(time)])

    @property
    def time(self) -> float:
        """The end of the grid."""
        return float(self.grid.ends[-1])

    def risks_at(self, times: Vector) -> "Horizon":
        """Ask for the risks at earlier times."""
        return replace(self, times=times, measure="risk")

    @property
    def start(self) -> Matrix:
        """The outcome of someone with no event, with a row per time."""
        return self.times[:, None] * (self.measure == "rmst")

    def change(self, event_times: Vector) -> Matrix:
        """Return what events at some times add to that."""
        left = self.times[:, None] - event_times
        return 1.0 * (left >= 0) if self.measure == "risk" else -np.maximum(left, 0)

    def observed(self, follow_up: FollowUp) -> Matrix:
        """Return the changes that were seen, which are 0 on censored rows."""
        return np.where(follow_up.end == End.EVENT, self.change(follow_up.time), 0.0)

    @cached_property
    def by_cell(self) -> Matrix:
        """The mean change that an event in each cell brings."""
        cell = np.searchsorted(self.grid.ends, self.event_times)
        totals = [np.bincount(cell, change, len(self.grid)) for change in self.change(self.event_times)]
        return np.array(totals) / np.maximum(np.bincount(cell, minlength=len(self.grid)), 1)


class Squared(Horizon):
    """The square of the same outcome."""

    @classmethod
    def of_horizon(cls, horizon: Horizon) -> "Squared":
        """Take its times, measure and grid."""
        return cls(horizon.times, horizon.measure, horizon.grid, horizon.event_times)

    @property
    def start(self) -> Matrix:
        """The square of the outcome of someone with no event."""
        return super().start ** 2

    def change(self, event_times: Vector) -> Matrix:
        """Return what events at some times add to that."""
        return (super().start + super().change(event_times)) ** 2 - self.start


def aalen_johansen(follow_up: FollowUp, weights: Vector, horizon: Horizon) -> tuple[float, Vector]:
    """Return the crude estimate at the horizon, and its derivative in each row's weight."""
    times, place = np.unique(follow_up.time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
    had_event = follow_up.had_event_by(horizon.time)
    had_any = (follow_up.end != End.CENSORED) & (follow_up.time <= horizon.time)
    hazard, of_any = (np.bincount(place, weights * happened) / at_risk for happened in (had_event, had_any))
    spared = np.maximum(1 - of_any, 0)
    # An event at a time adds its ``gain``. An exit of any kind then takes a ``loss`` from all that comes later.
    gain = horizon.change(times)[0] * np.append(1, np.cumprod(spared)[:-1])
    later = (gain * hazard).sum() - np.cumsum(gain * hazard)
    loss = np.divide(later, spared, out=np.zeros(len(times)), where=spared > np.sqrt(np.finfo(float).eps))
    expected = np.cumsum((gain * hazard - loss * of_any) / at_risk)
    deviations = (had_event * gain[place] - had_any * loss[place]) / at_risk[place] - expected[place]
    return horizon.start.item() + gain @ hazard, deviations
