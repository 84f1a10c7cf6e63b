"""Measures of how well the labeled rows cover the target. The bounded sample stands for the unlabeled rows."""

import contextlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.crossfit.engine import CrossFit
from semidml.crossfit.predictor import Unavailable
from semidml.riesz.base import effective_size

ARMS = ("control", "treated")


@dataclass
class Arm:
    """An arm's weights on its own labeled rows, and on the target's rows with their ``mass``."""

    own: Mask
    weights: Vector
    on_target: Vector | None
    mass: Vector
    at_clip: Mask | bool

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
        return float(self.mass @ (self.at_clip | (self.on_target > 1.05 * self.weights.max())) / self.mass.sum())


def arms(fit: CrossFit) -> list[Arm]:
    """Return the control and the treated arm."""
    pool, seen, found = fit.trainer.pool, fit.rows(fit.seen), []
    mass = pool(lambda block: block.target * fit.score.h(fit.rows(block)))
    at_clip: Mask | bool = False
    with contextlib.suppress(Unavailable):
        if fit.setup.design.beta < 1:
            at_clip = pool(lambda block: block.seen_chance) <= fit.setup.clipping * fit.setup.design.labeled_share
    for arm, column in enumerate(("a0", "a1")):
        on_target, own = None, fit.trainer.in_arm(arm)
        with contextlib.suppress(Unavailable):  # given predictions may stop at the labeled rows
            on_target = pool(lambda block: getattr(fit.rows(block), column))  # noqa: B023
        found.append(Arm(own, getattr(seen, column)[own], on_target, mass, at_clip))
    return found


def clipped_rows(fit: CrossFit) -> pd.DataFrame:
    """Count, for each nuisance, the rows that a clip touched among those it was predicted on."""
    unlabeled = fit.sample.clipped | fit.rest.clipped
    table = {name: (count, unlabeled.get(name, 0)) for name, count in fit.seen.clipped.items()}
    return pd.DataFrame.from_dict(table, orient="index", columns=["labeled", "unlabeled"])


def unsupported(fit: CrossFit) -> tuple[list[tuple[object, str, float, bool]], float]:
    """List (covariate, values, share of unlabeled rows, serious) for values that no seen row has.

    Also return the share of unlabeled rows with any serious one.
    """
    stack, encoder = fit.stack, fit.stack.encoder
    found = [(name, f"level {level!r}", count / stack.l, True) for (name, level), count in fit.unseen.items()]
    if not stack.l:
        return found, 0.0
    x, weights = fit.sample.x, fit.sample.survey / fit.sample.survey.sum()
    low, high = np.nanmin(fit.seen.x, axis=0), np.nanmax(fit.seen.x, axis=0)
    outside, flagged = (x < low) | (x > high), np.zeros(len(x), dtype=bool)
    for name in {name for name, _ in fit.unseen}:
        column = fit.sample.frame[name]
        known = column.isin(encoder.levels[name]) if name in encoder.levels else column.notna()
        flagged |= ~(known | (column.isna() & (name not in encoder.complete))).to_numpy()
    for j in np.flatnonzero(outside.any(axis=0)):
        share = float(weights @ outside[:, j])
        # By chance alone about 2 / m of a same population falls outside the range of m rows.
        serious = share > max(0.05, 10 / stack.m) or (low[j] == high[j] and encoder.origins[j] not in encoder.levels)
        flagged |= outside[:, j] & serious
        found.append((encoder.origins[j], f"outside [{low[j]:.4g}, {high[j]:.4g}]", share, bool(serious)))
    return found, float(weights @ flagged)
