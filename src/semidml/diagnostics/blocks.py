"""Checks of how the arms are spread over a trial's blocks, or over strata that may be blocks."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtr, chdtrc

from semidml._typing import Index
from semidml.crossfit.result import FitResult
from semidml.findings import UNBOUNDED, Finding
from semidml.toolkit.groups import is_nested

#: The tail probabilities that count as clear, and as suggestive in a study that is known to be a trial.
_CLEAR, _SUGGESTIVE = 0.0005, 0.05


def _imbalance(fit: FitResult, group: Index) -> tuple[float, int] | None:
    """Return Pearson's statistic for the arms' counts in the seen rows' groups, and its degrees of freedom.

    It is near those if each unit was assigned on its own, and near 0 if the units of a group were assigned together.
    """
    seen = fit.seen
    representers = fit.nuisances.representers
    if np.ptp(representers[0].propensity.design_weight(seen)) or not representers[0].propensity.exists:
        return None  # the counts of weighted rows need not follow the probabilities
    rows = np.arange(len(seen))
    if (cluster := seen.block.cluster) is not None:
        first = np.unique(cluster, return_index=True)[1]
        rows = first if is_nested(cluster, seen.d) else rows
    group = np.unique(group[rows], return_inverse=True)[1]
    probability = representers[-1].propensity.probability(seen, representers[-1].arm)[rows]
    errors = np.bincount(group, (seen.d[rows] == representers[-1].arm) - probability)
    return float(np.sum(errors**2 / np.bincount(group, probability * (1 - probability)))), len(errors)


def uneven_blocks(fit: FitResult, block: Index) -> Iterator[Finding]:
    """Find blocks whose shares of the arms differ from ``ml_m`` by more than even simple randomization allows."""
    if (imbalance := _imbalance(fit, block)) and chdtrc(imbalance[1], imbalance[0]) < _CLEAR:
        names = fit.table.roles.blocks
        yield Finding(
            "known_contradicted",
            f"The arms' shares in the blocks of {list(names)} differ from ml_m by more than chance allows.",
            "Give each row its own block's probability, or leave ml_m out to use the blocks' shares.",
            UNBOUNDED,
            names,
        )


def strata_like_blocks(fit: FitResult) -> Iterator[Finding]:
    """Find survey strata in a trial. They are probably its blocks if the arms are more even in them than by chance."""
    table = fit.table
    if table.strata is None or not any(name in table.frames[0] for name in table.roles.strata):
        return
    if table.seen.cluster is not None and not is_nested(table.seen.cluster, table.seen.d):
        return  # the clusters' variance has the credit for any randomization within them
    unit = fit.seen.position if table.seen.cluster is None else table.seen.cluster
    imbalance = _imbalance(fit, table.strata.of_unit[unit])
    if imbalance is None or imbalance[1] < 2:
        return
    is_trial = fit.has_known_assignment
    is_even = chdtr(imbalance[1], imbalance[0]) < (_SUGGESTIVE if is_trial else _CLEAR)
    if is_even or is_trial:
        evenly = " The arms are more evenly spread over them than chance would make them." if is_even else ""
        yield Finding(
            "strata_or_blocks",
            f"strata_cols={list(table.roles.strata)} counts as a survey's sampling strata, which give no credit for "
            f"randomizing within them.{evenly}",
            "If treatment was randomized within them, name them in block_cols instead.",
            UNBOUNDED if is_even else 0.0,
            table.roles.strata,
        )
