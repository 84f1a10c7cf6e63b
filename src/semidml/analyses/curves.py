"""The table that ``curves()`` returns, with the numbers at risk."""

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.analyses import words
from semidml.analyses.limits import limits_note
from semidml.analyses.names import Names
from semidml.data.events import DAY, ROUNDING
from semidml.display.estimates import Estimates, TextSafe
from semidml.display.parts import Display
from semidml.inference.curves import curves
from semidml.inference.result import Result

_SHOWN_TIMES = 8  # in print; the table holds them all


class Curves(Estimates):
    """A DataFrame of risks and differences by ``(measure, arm, time)``, with the columns of ``summary``.

    Attributes
    ----------
    at_risk : DataFrame
        By time and arm, how many of the study's rows were still followed and free of any event just before.
    """

    _metadata = [*Estimates._metadata, "at_risk", "_follow_up_times", "_is_joint", "_time_name"]  # noqa: RUF012
    at_risk: pd.DataFrame | None = None
    _follow_up_times: dict[object, Vector] | None = None
    _is_joint = False
    _time_name = "Time"

    def _named(self, names: Names) -> "Curves":
        """Return it with the arms, the event and the time as a paper calls them."""
        assert self._follow_up_times is not None
        arms = dict(zip(self._follow_up_times, names.arms, strict=True))
        named = Curves.of(pd.DataFrame(self).rename(index=arms, level="arm"), self.verdict, names.event)
        named.at_risk, named._is_joint, named._time_name = self.at_risk, self._is_joint, names.time
        named._follow_up_times = dict(zip(names.arms, self._follow_up_times.values(), strict=True))
        return named

    def _count_at_risk(self, times: Vector) -> pd.DataFrame:
        assert self._follow_up_times is not None
        counts = {
            level: len(own) - np.searchsorted(own, times * (1 - ROUNDING))
            for level, own in self._follow_up_times.items()
        }
        return pd.DataFrame(counts, pd.Index(times, name="time")).rename_axis(columns="arm")

    def _display(self) -> Display:
        if self.at_risk is None:
            return super()._display()
        times = self.at_risk.index
        shown = times[np.unique(np.linspace(len(times) - 1, 0, _SHOWN_TIMES).round().astype(int))]
        note = f"These are {len(shown)} of its {len(times)} times." if len(shown) < len(times) else ""
        table = self._printed()[self.index.isin(shown, level="time")]
        return Display(self.verdict, [table, ("Numbers at risk", self.at_risk.loc[shown]), note])


def risk_curves(result: Result, times: Vector, level: float, joint: bool, base: int, event: str) -> Curves:
    """Tabulate the risks at some sorted times. ``event`` is what sentences call the event."""
    table, inferences = curves(result, times, level, joint, base)
    rows = result.first.table.recorded
    follow_up = rows.seen.follow_up
    assert follow_up is not None
    notes = limits_note(inferences)
    if rows.m < result.first.table.whole.m:
        notes += " The numbers at risk are of the rows whose treatment was recorded."
    found = Curves.of(table, f"{words.curves(result, event, joint)} {notes}".strip(), event)
    found._is_joint = joint
    found._time_name = f"{rows.roles.outcome}, in days" if follow_up.is_duration else str(rows.roles.outcome)
    found._follow_up_times = {
        arm_level: np.sort(follow_up.time[rows.seen.in_arm(arm)]) for arm, arm_level in enumerate(rows.levels)
    }
    at_risk = found._count_at_risk(table.index.unique("time").to_numpy())
    if follow_up.is_duration:
        found.index = table.index.set_levels(_durations(table.index.levels[-1]), level="time")
        at_risk.index = _durations(at_risk.index)
    found.at_risk = TextSafe(at_risk)
    return found


def _durations(days: pd.Index) -> pd.Index:
    return pd.TimedeltaIndex(days * DAY, name="time").round("us")  # days in floating point miss by nanoseconds
