"""Measures of how well the labeled rows cover the target. The bounded sample stands for the unlabeled rows."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.crossfit.result import FitResult
from semidml.nuisances.predicted import Unavailable
from semidml.riesz.base import effective_size
from semidml.scores.rows import fitted_weights, unclipped

_HEADROOM = 1.05  # the folds' models differ by about that much on one row


@dataclass
class Arm:
    """An arm's weights on its own labeled rows, and on the target's rows with their ``mass``."""

    name: str
    own: Mask
    weights: Vector
    on_target: Vector | None
    #: t h, which is never negative.
    mass: Vector
    #: u, which gives the target's means. For the ATT with no unlabeled rows it is the treated rows themselves.
    debiased_mass: Vector
    #: The target's rows that need more weight than any of the arm's rows has, or than the clip allows.
    is_beyond: Mask | None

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
        """The share of the target that no row of the arm can stand for."""
        return np.nan if self.is_beyond is None else float(self.mass @ self.is_beyond / self.mass.sum())


def _beyond(fit: FitResult, arm: int) -> Mask:
    """Compare the pool with an arm's rows factor by factor, since a known one may be defined on few rows."""
    pool = fit.pool
    own = np.flatnonzero(fit.rows().in_arm(arm))
    representer = fit.nuisances.representers[arm]
    factors = [pool.join(lambda block: fitted_weights(fit.rows(block))[arm])]
    factors += [pool.join(each.relative) for each in representer.known_factors.varying(representer.selected_by, arm)]
    beyond = np.any([factor > _HEADROOM * factor[own].max() for factor in factors], axis=0)
    labeling = fit.nuisances.labeling
    if fit.design.beta < 1 and labeling.stage is not None and not labeling.is_known:
        beyond |= pool.join(labeling.chance) <= fit.setup.clipping * fit.design.labeled_share
    return beyond


def _on_target(fit: FitResult) -> list[tuple[Vector | None, Mask | None]]:
    """Return each arm's weights on the pool, and the rows beyond its own."""
    try:
        weights = fit.pool.join(lambda block: np.column_stack(fit.rows(block).a)).T
        return [(each, _beyond(fit, arm)) for arm, each in enumerate(weights)]
    except Unavailable:  # given predictions may stop at the labeled rows
        pass
    seen = fit.rows()
    try:
        w = fit.pool.join(lambda block: fit.rows(block).w)
    except Unavailable:
        return [(None, None)] * len(seen.a)
    # The arm's usual weight per label stands in.
    usable = seen.labeled & (seen.w > 0)
    weights = np.outer([np.median(a[usable] / seen.w[usable]) for a in seen.a], w)
    return [(each, each > _HEADROOM * seen.a[arm][seen.in_arm(arm)].max()) for arm, each in enumerate(weights)]


def arms(fit: FitResult) -> list[Arm]:
    """Describe each arm. The target is the estimand's, whatever a needless clip of the propensity makes of it."""
    seen = fit.rows()
    mass = fit.pool.join(lambda block: block.target * fit.score.h(unclipped(fit.rows(block))))
    debiased = fit.pool.join(lambda block: fit.score.mass(unclipped(fit.rows(block)).replace(power=1.0)))
    return [
        Arm(name, seen.in_arm(arm), seen.weight[seen.in_arm(arm)], on_target, mass, debiased, is_beyond)
        for arm, (name, (on_target, is_beyond)) in enumerate(zip(fit.table.arm_names, _on_target(fit), strict=True))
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
