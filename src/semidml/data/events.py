"""A time-to-event outcome: how long each row was followed, and how that ended."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from datetime import timedelta
from enum import IntEnum
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.stats import hypergeom

from semidml._typing import Index, Mask, Vector
from semidml.data.columns import as_labels, as_numbers
from semidml.data.values import Levels, plain, zero_or_one
from semidml.findings import warn

#: The unit in which durations are counted.
DAY = pd.Timedelta(days=1)
#: Names such as CDISC's CNSR. In some of those columns 1 is the event, and in others it is censoring.
_OF_CENSORING = re.compile(r"cnsr|cens(?!us)|alive|survive|survivor", re.IGNORECASE)
#: Times that differ by less than this part are the same. In single precision, 1.2 is 1.20000005.
ROUNDING = 2e-7
_MOST_LEVELS = 100  # registers list dozens of causes of death; a column with more is no status
_BY_CHANCE = 1e-3  # the p-value under which blank times are taken to follow the status


class End(IntEnum):
    """How a row's follow-up ended."""

    CENSORED = 0
    EVENT = 1
    COMPETING = 2


@dataclass(frozen=True)
class FollowUp:
    """Each row's ``time`` and ``end``. Both are NaN where the outcome is missing."""

    time: Vector
    end: Vector
    #: The times were durations, and are now in days.
    is_duration: bool
    #: The levels of the status column that stand for each end.
    levels: dict[End, list[Hashable]]

    @property
    def has_competing(self) -> bool:
        """Whether the status has a level for a competing event."""
        return bool(self.levels[End.COMPETING])

    def take(self, rows: Index | Mask) -> "FollowUp":
        """Return some of the rows."""
        return replace(self, time=self.time[rows], end=self.end[rows])

    def where(self, kept: Mask) -> "FollowUp":
        """Return the same rows, with the outcomes of all others missing."""
        return replace(self, time=np.where(kept, self.time, np.nan), end=np.where(kept, self.end, np.nan))

    def snapped(self, time: float) -> "FollowUp":
        """Return the same rows, with a time in place of those that differ from it only by rounding."""
        return replace(self, time=np.where(np.isclose(self.time, time, rtol=ROUNDING, atol=0), time, self.time))

    def as_recorded(self, time: float) -> float:
        """Return a time in the form that the rows have it, if it differs from one of theirs only by rounding."""
        alike = self.time[np.isclose(self.time, time, rtol=ROUNDING, atol=0)]
        return float(alike.max()) if len(alike) else time

    def censored_before(self, time: float | Vector) -> Mask:
        """Tell whose status at a time is unknown. One who is censored on that very day had no event by then."""
        return (self.end == End.CENSORED) & (self.time < time)

    def had_event_by(self, time: float | Vector) -> Mask:
        """Tell who had the event at or before a time."""
        return (self.end == End.EVENT) & (self.time <= time)

    def median(self) -> float:
        """Return the median follow-up by the reverse Kaplan-Meier method, or infinity if events hide it.

        That is the median time to censoring, where an event ends the observation of that time.
        """
        known = ~np.isnan(self.time)
        times, place = np.unique(self.time[known], return_inverse=True)
        at_risk = np.cumsum(np.bincount(place)[::-1])[::-1]
        followed = np.cumprod(1 - np.bincount(place, self.end[known] == End.CENSORED) / at_risk)
        return float(np.append(times[followed <= 0.5 + ROUNDING], np.inf)[0])

    def read_time(self, value: object, argument: str) -> float:
        """Read a time of the user's, which must be a duration if and only if the follow-up times are."""
        is_duration = isinstance(value, timedelta | np.timedelta64)
        is_number = isinstance(value, Real) and not isinstance(value, bool) and not is_duration
        if not (is_duration if self.is_duration else is_number):
            kind = "a duration, such as pandas.Timedelta(days=365)" if self.is_duration else "a number"
            raise TypeError(f"{argument} must be in the form of the follow-up times, got {value!r}. Give {kind}.")
        return float(pd.Timedelta(value) / DAY if is_duration else value)  # type: ignore[arg-type]

    def time_text(self, time: float) -> str:
        """Write a time, with its unit if that is known."""
        return f"{time:,.10g} days" if self.is_duration else f"{time:,.10g}"

    def __str__(self) -> str:
        words = {End.EVENT: "events", End.COMPETING: "competing events", End.CENSORED: "censored"}
        return ", ".join(
            f"{np.count_nonzero(self.end == end):,} {word} ({', '.join(map(repr, self.levels[end]))})"
            for end, word in words.items()
            if self.levels[end]
        )


def read_follow_up(times: pd.Series, status: pd.Series, event: Any, censored: Any, is_seen: Mask) -> FollowUp:
    """Read both columns. They must agree on the rows whose treatment ``is_seen``, since only those are used."""
    time, is_duration = _read_times(times)
    codes, found = as_labels(status, "event_col", [*_listed(event), *_listed(censored)])
    levels = _meaning_of(status.name, sorted(found, key=str), event, censored)
    ends = [next(end for end in End if level in levels[end]) for level in found]
    end = np.array([*ends, np.nan], dtype=float)[codes]
    _check_gaps(times.name, status[is_seen], np.isnan(time[is_seen]), end[is_seen])
    return FollowUp(time, end, is_duration, levels).where(~np.isnan(time + end))


def _read_times(column: pd.Series) -> tuple[Vector, bool]:
    is_duration = column.dtype.kind == "m" or types.infer_dtype(column, skipna=True).startswith("timedelta")
    time = as_numbers(pd.to_timedelta(column) / DAY if is_duration else column, "Follow-up time")
    if negative := np.count_nonzero(time < 0):
        raise ValueError(
            f"Follow-up time {column.name!r} is negative on {negative} rows, down to {np.nanmin(time):g}. It counts "
            "from the start of follow-up, so it is 0 or more. Correct those times, or write NaN."
        )
    return time, is_duration


def _meaning_of(name: Hashable, found: list[Hashable], event: Any, censored: Any) -> dict[End, list[Hashable]]:
    """Sort a status column's levels by what they mean. Only a plain 0 and 1 go without saying."""
    subject = f"event_col {name!r} has the levels {found[:10]}"
    if len(found) > _MOST_LEVELS:
        raise ValueError(f"{subject} and {len(found) - 10} more. Name the column of the status, and the time as y_col.")
    if event is None and censored is None:
        if None in map(zero_or_one, found) or _OF_CENSORING.search(str(name)):
            raise ValueError(
                f"{subject}, and it is not certain which is the event. Name the levels as event= and censored=. "
                "In R's 1/2 status 2 is the event, and in CDISC's CNSR 0 is."
            )
        return {end: [level for level in found if zero_or_one(level) == end] for end in End}
    named = Levels(f"event_col {name!r}", [*_listed(event), *_listed(censored)])
    meant = {level: named(level) for level in found}
    if (event is None or censored is None) and len(set(meant.values())) > 2:
        raise ValueError(
            f"{subject}. Give both event= and censored=, each a level or a list. Any other is a competing event."
        )
    events, censorings = ([level for level in found if meant[level] in _listed(given)] for given in (event, censored))
    others = [level for level in found if level not in events + censorings]
    if both := [level for level in events if level in censorings]:
        raise ValueError(f"event= and censored= both name {both} of {name!r}. Give each level one meaning.")
    if event is not None and not events:
        raise ValueError(f"{subject}, and event={event!r} is not among them. Name one that is.")
    if others:
        _check_absent_levels(subject, list(meant.values()), event, censored, others)
    return {
        End.EVENT: others if event is None else events,
        End.CENSORED: others if censored is None else censorings,
        End.COMPETING: [] if event is None or censored is None else others,
    }


def _check_absent_levels(
    subject: str, found: list[Hashable], event: Any, censored: Any, others: list[Hashable]
) -> None:
    """Stop a misspelt level from giving its rows another meaning. The usual 0, or one of a list, may just not occur."""
    absent = [level for level in [*_listed(event), *_listed(censored)] if level not in found]
    if not absent:
        return
    meaning = "events" if event is None else "censored" if censored is None else "competing events"
    text = (
        f"{subject}, and {absent} are not among them, so {others} count as {meaning}. "
        "Name the levels as the column holds them, with censored=[] if none means censored."
    )
    if _listed(censored) not in ([], [0]) and all(level in absent for level in _listed(censored)):
        raise ValueError(text)
    if event is None and len(others) > 1:  # every row would be an event
        raise ValueError(text)
    warn(text)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(map(plain, given)) if types.is_list_like(given) else [plain(given)]


def _check_gaps(time_name: Hashable, status: pd.Series, lacks_time: Mask, end: Vector) -> None:
    """Refuse blanks that stand for censoring. Taken as missing outcomes, they would overstate the risk."""
    if count := np.count_nonzero(lacks_status := ~lacks_time & np.isnan(end)):
        written = status[lacks_status].dropna().head(1).tolist()
        raise ValueError(
            f"{count} rows have a time in {time_name!r} and no status in {status.name!r}"
            f"{f', where {written[0]!r} counts as missing' if written else ''}. Fill in their status, or name that "
            "value in censored=. If their follow-up is unknown, leave both blank."
        )
    lacks_time, end = lacks_time[~np.isnan(end)], end[~np.isnan(end)]
    count = np.count_nonzero(lacks_time)
    for kind in np.unique(end[lacks_time]):
        alike = np.count_nonzero(end[lacks_time] == kind)
        if hypergeom.sf(alike - 1, len(end), np.count_nonzero(end == kind), count) < _BY_CHANCE:  # Fisher's exact test
            word = "are censored" if kind == End.CENSORED else "had an event"
            raise ValueError(
                f"{count} rows have a status in {status.name!r} and no time in {time_name!r}, and {alike} of them "
                f"{word}. Give each its last time of follow-up. If that is unknown, leave both blank."
            )
