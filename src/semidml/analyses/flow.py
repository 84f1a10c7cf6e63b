"""The flow of rows above the baseline table."""

import numpy as np
import pandas as pd

from semidml._typing import Mask
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.data.table import Block
from semidml.display.estimates import Estimates

EXTERNAL, EXTERNAL_HEADER = "external", "external controls"


class Flow(Estimates):
    """Counts of rows, which are blank where an arm has none to count."""

    _metadata = [*Estimates._metadata, "_headers"]  # noqa: RUF012
    _headers: tuple[str, ...] | None = None

    def _printed(self) -> pd.DataFrame:
        cells = super()._printed()
        return cells if self._headers is None else cells.set_axis(self._headers, axis=1)


def own_arms(fit: FitResult) -> list[int]:
    """Return the arms that hold any of the study's own patients. A single-arm trial's control arm has none."""
    return [fit.table.levels.index(level) for level in fit.table.without_external.levels]


def _stages(fit: FitResult, seen: Block) -> dict[str, Mask]:
    """Tell which of some rows reached each line."""
    stages = {"treatment observed": np.ones(len(seen), dtype=bool), "outcome observed": ~np.isnan(seen.y)}
    if (had_event := fit.study.outcome.had_event(seen)) is not None:
        stages["events"] = had_event
    return stages | fit.study.outcome.flow(seen)


def flow_of(fit: FitResult, names: Names) -> Flow:
    """Count the study's rows by arm and in total, and then any external controls."""
    own = fit.table.without_external
    table = own.recorded
    seen = table.seen
    arms = own_arms(fit)
    stages = _stages(fit, seen)
    if own.m < table.m:
        stages["all covariates observed"] = np.isin(seen.position, fit.seen.position)
    lines = {"all rows": [*[np.nan] * len(arms), table.m + table.l]}
    for stage, rows in stages.items():
        lines[stage] = [*np.bincount(seen.d.astype(int), rows)[: len(arms)], rows.sum()]
    if own.whole.m > table.m:
        lines["outcome but no treatment"] = [*[np.nan] * len(arms), table.n_unused_outcomes]
    columns = [*table.levels, "total"]
    counts = pd.DataFrame.from_dict(lines, orient="index", columns=columns, dtype=float)
    headers = [*(names.arms[arm] for arm in arms), "total"]
    if fit.table.external is not None:
        external = fit.table.external.table
        outside = {"all rows": external.m} | {name: rows.sum() for name, rows in _stages(fit, external.seen).items()}
        counts.insert(len(columns), EXTERNAL, pd.Series(outside, dtype=float), allow_duplicates=True)
        headers.append(EXTERNAL_HEADER)
    flow = Flow(counts)
    flow._headers = tuple(headers)
    return flow
