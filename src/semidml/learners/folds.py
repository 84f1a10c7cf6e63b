"""Dealing rows into folds. Every split, outer or inner, is dealt here."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from semidml._typing import Index, Matrix, Random, Vector

_ORDER_NOISE = 0.5  # the standard deviation of the log factor that shuffles the order by size
_TIE_BREAK = 1e-6  # noise that is far above rounding, and far below any imbalance of standardized features


def deal(strata: Vector, n_folds: int, rng: Random, features: Matrix | None = None) -> Index:
    """Deal units into folds at random, evenly within each stratum, and with even totals of any ``features``."""
    if features is not None:
        return _deal_balanced(strata, n_folds, rng, features)
    shuffled = rng.permutation(len(strata))
    fold = np.empty(len(strata), dtype=np.int32)
    fold[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(strata)) % n_folds
    return fold


def _deal_balanced(strata: Vector, n_folds: int, rng: Random, features: Matrix) -> Index:
    """Deal a round of units at a time, one to each fold, in the way that leaves the folds' totals most alike.

    Giving a unit with the centred features v to a fold with the totals T adds 2 v'T + v'v to the sum of squared totals.
    So each round is an assignment problem. The largest units go first, so that the smaller ones can make up for them.
    """
    fold = np.empty(len(strata), dtype=np.int32)
    counts = np.zeros(n_folds)
    totals = np.zeros((n_folds, features.shape[1]))
    for stratum in np.unique(strata):
        units = np.flatnonzero(strata == stratum)
        centred = features[units] - features[units].mean(axis=0)
        sizes = ((centred**2).sum(axis=1) + _TIE_BREAK) * rng.lognormal(0, _ORDER_NOISE, len(units))
        order = np.argsort(-sizes, kind="stable")
        for dealt in np.split(order, range(n_folds, len(order), n_folds)):
            cost = centred[dealt] @ totals.T + _TIE_BREAK * rng.random((len(dealt), n_folds))
            # A stratum's last round may be short, and then goes to the folds with the fewest units.
            _, chosen = linear_sum_assignment(cost + counts * n_folds * (np.ptp(cost) + 1))
            fold[units[dealt]] = chosen
            totals[chosen] += centred[dealt]
            counts[chosen] += 1
    return fold


def deal_groups(strata: Vector, groups: Index | None, n_folds: int, rng: Random) -> Index:
    """Deal rows into folds, keeping each group whole. A group is in the stratum of its first row."""
    if groups is None:
        return deal(strata, n_folds, rng)
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return deal(strata[first], n_folds, rng)[group]
