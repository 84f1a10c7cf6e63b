"""What the data object says of itself when it is printed."""

from collections.abc import Hashable, Sequence

import numpy as np

from semidml.data.sources import Sources
from semidml.data.table import Table
from semidml.display.parts import Display


def display(table: Table, sources: Sources) -> Display:
    """Count the labeled rows, and list the facts."""
    own = table.without_external
    labeled = np.count_nonzero(~np.isnan(own.seen.y))
    verdict = f"{labeled:,} of {own.m + own.l:,} rows have a treatment and an outcome."
    return Display(verdict, [facts(table, sources)])


def facts(table: Table, sources: Sources) -> dict[str, str]:
    """Return the columns' roles, the design and the numbers of rows."""
    external, table = table.external, table.without_external
    roles = table.roles
    drop_outs = int(table.seen.lacks_outcome.sum())
    unused = table.n_unused_outcomes
    is_weighted = sources.unlabeled_weights is not None or table.is_weighted
    is_unused = not (roles.has_subsampled_treatment or roles.proxies)
    follow_up = table.seen.follow_up
    found = {
        "Outcome variable": roles.outcome,
        "Event variable": None if follow_up is None else f"{roles.event}: {follow_up}",
        "Treatment variable(s)": [roles.treatment],
        "Covariates": list(table.encoder.columns),
        "Cluster variable(s)": _with_place(roles.clusters, sources),
        "Strata": _with_place(roles.strata, sources),
        "Randomized within": list(roles.blocks) or None,
        "Proxies": list(roles.proxies) or None,
        "Recorded on a subsample": list(roles.subsample or ()) or None,
        "Target": sources.margins,
        "Design": table.design + (", with survey weights" if is_weighted else ""),
        "No. Observations": table.m + table.l,
        "Rows with a treatment": f"{table.m}" + (f", of which {drop_outs} have a missing outcome" if drop_outs else ""),
        "Unlabeled rows" if is_unused or not unused else "Rows with no treatment": f"{table.l}"
        + (", streamed" if table.stream is not None else "")
        + (f", of which {unused} have an outcome{' that is not used' if is_unused else ''}" if unused else ""),
        "External controls": external and external.table.m,
        "Rows of weight 0, outside the study": table.n_outside or None,
    }
    return {name: str(value) for name, value in found.items() if value is not None}


def _with_place(names: Sequence[Hashable], sources: Sources) -> str | None:
    """Say if only one table has some columns."""
    frames = zip(("unlabeled", "data"), sources.frames, strict=False)
    alone = [f", in {other} alone" for other, frame in frames if not any(name in frame for name in names)]
    return f"{list(names)}{''.join(alone)}" if names else None
