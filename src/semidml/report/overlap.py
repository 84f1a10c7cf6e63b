"""Measures of how well the labeled rows cover the target. The bounded sample stands for the unlabeled rows."""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Mask, Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.nuisances.predicted import Unavailable
from semidml.riesz.base import effective_size


@dataclass
class Arm:
    """An arm's weights on its own labeled rows, and on the target's rows with their ``mass``."""

    name: str
    own: Mask
    weights: Vector
    on_target: Vector | None
    mass: Vector
    at_clip: Mask | bool
    #: The largest of its weights, survey weights apart.
    largest: float

    @property
    def n_rows(self) -> int:
        """Number of labeled rows that have any weight."""
        return int(np.count_nonzero(self.weights))

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size."""
        return effective_size(self.weights)

    @property
    def total(self) -> float:
        """The arm's total weight over the target's mass. It should be near 1."""
        return float(self.weights.sum() / self.mass.sum())

    @property
    def beyond(self) -> float:
        """The share of the target that needs more weight than any of the arm's rows has, or than the clip allows."""
        if self.on_target is None:
            return np.nan
        return float(self.mass @ (self.at_clip | (self.on_target > 1.05 * self.largest)) / self.mass.sum())


def _weights_on_target(fit: FitResult) -> Matrix:
    """Return each arm's weights on the pool. Where a trial's chances stop at its own rows, the usual one stands in."""
    try:
        return fit.pool.join(lambda block: np.column_stack(fit.rows(block).a)).T
    except Unavailable:
        seen = fit.rows()
        usable = seen.labeled & (seen.w > 0)
        per_label = [np.median(a[usable] / seen.w[usable]) for a in seen.a]
        return np.outer(per_label, fit.pool.join(lambda block: fit.rows(block).w))


def arms(fit: FitResult) -> list[Arm]:
    """Describe each arm."""
    pool = fit.pool
    seen = fit.rows()
    mass = pool.join(lambda block: block.target * fit.score.h(fit.rows(block)))
    labeling = fit.nuisances.labeling
    at_clip: Mask | bool = False
    on_target: Any = [None] * len(seen.a)
    with contextlib.suppress(Unavailable):  # given predictions may stop at the labeled rows
        if fit.design.beta < 1 and labeling.stage is not None and not labeling.is_known:
            at_clip = pool.join(labeling.chance) <= fit.setup.clipping * fit.design.labeled_share
        on_target = _weights_on_target(fit)
    return [
        Arm(
            name,
            seen.in_arm(arm),
            seen.weight[seen.in_arm(arm)],
            on_target[arm],
            mass,
            at_clip,
            seen.a[arm][seen.in_arm(arm)].max(),
        )
        for arm, name in enumerate(fit.table.arm_names)
    ]


def clipped_rows(fit: FitResult) -> pd.DataFrame:
    """Count, for each nuisance, the rows that a clip touched among those it was predicted on."""
    unlabeled = fit.sample.clipped | fit.rest.clipped
    table = {name: (count, unlabeled.get(name, 0)) for name, count in fit.seen.clipped.items()}
    return pd.DataFrame.from_dict(table, orient="index", columns=["labeled", "unlabeled"])


@dataclass(frozen=True)
class Unsupported:
    """Values of a covariate that no seen row has, and the share of unlabeled rows that hold them."""

    covariate: Hashable
    values: str
    share: float
    serious: bool


def unsupported(fit: FitResult) -> tuple[list[Unsupported], float]:
    """List new levels and ranges, and return the share of unlabeled rows with any serious one."""
    design = fit.design
    if not design.l:
        return [], 0.0
    encoder = fit.table.encoder
    found = [
        Unsupported(name, f"level {level!r}", count / design.l, True) for (name, level), count in fit.new_levels.items()
    ]
    sample = fit.sample
    flagged = np.zeros(len(sample), dtype=bool)
    for name in {name for name, _ in fit.new_levels}:
        column = sample.frame[name]
        known = column.isin(encoder.levels[name]) if name in encoder.levels else column.notna()
        flagged |= ~(known | (column.isna() & (name not in encoder.complete))).to_numpy()
    weights = sample.survey / sample.survey.sum()
    low = np.nanmin(fit.seen.x, axis=0)
    high = np.nanmax(fit.seen.x, axis=0)
    outside = (sample.x < low) | (sample.x > high)
    for j in np.flatnonzero(outside.any(axis=0)):
        name = encoder.origins[j]
        share = float(weights @ outside[:, j])
        # By chance alone about 2 / m of a same population falls outside the range of m rows.
        serious = share > max(0.05, 10 / design.m) or (low[j] == high[j] and name not in encoder.levels)
        flagged |= outside[:, j] & serious
        found.append(Unsupported(name, f"outside [{low[j]:.4g}, {high[j]:.4g}]", share, bool(serious)))
    return found, float(weights @ flagged)
