"""Signs that pooled external controls have their outcome in another unit or coding than the trial."""

from collections.abc import Iterator

import numpy as np

from semidml._typing import Vector
from semidml.data.events import FollowUp
from semidml.data.table import Table
from semidml.display.numbers import number
from semidml.exceptions import BiasWarning
from semidml.findings import Finding

_TIMES = 4  # the nearest units of time, weeks and months, are further apart
_MIDDLE = (0.05, 0.95)


def other_scale(pooled: Table) -> Iterator[Finding]:
    """Compare the outcomes as they were recorded, where there is no test of the drift to show a difference."""
    assert pooled.external is not None
    trial, outside = pooled.external.trial, pooled.external.table
    if trial.follow_up is None or outside.follow_up is None:
        sign = _of_values(*(y[~np.isnan(y)] for y in (trial.seen.y, outside.seen.y)))
    else:
        sign = _of_times(trial.follow_up, outside.follow_up)
    if sign:
        yield Finding(
            "external_scale",
            f"{trial.roles.outcome!r} may have another unit or coding among the external controls: {sign}.",
            "If so, give both on one scale. The estimate then changes.",
            np.inf,
            (trial.roles.outcome,),
            category=BiasWarning,
        )


def _of_values(own: Vector, other: Vector) -> str:
    is_zero_one = [np.isin(values, (0, 1)).all() for values in (own, other)]
    if all(is_zero_one):
        return ""
    (low, high), (other_low, other_high) = ranges = np.quantile(own, _MIDDLE), np.quantile(other, _MIDDLE)
    narrow, wide = np.sort(np.ptp(ranges, axis=1))
    if not (any(is_zero_one) or low > other_high or other_low > high or 0 < _TIMES * narrow < wide):
        return ""
    return (
        f"its middle 90% runs from {number(low)} to {number(high)} in the trial, and from {number(other_low)} to "
        f"{number(other_high)} among them"
    )


def _of_times(own: FollowUp, other: FollowUp) -> str:
    """Longer follow-up is no sign by itself, and nor is a lower rate of events. Another unit gives both."""
    medians = np.array([np.nanmedian(rows.time) for rows in (own, other)])
    shared = min(np.nanmax(rows.time) for rows in (own, other))
    per_event = [
        np.nansum(rows.time.clip(max=shared)) / max(rows.had_event_by(shared).sum(), 1) for rows in (own, other)
    ]
    short, long = np.argsort(medians)
    if min(figures[long] - _TIMES * figures[short] for figures in (medians, per_event)) <= 0:
        return ""
    return f"its median is {number(medians[0])} in the trial, and {number(medians[1])} among them"
