"""Dealing rows into folds. Every split, outer or inner, is dealt here."""

import numpy as np

from semidml._typing import Index, Random, Vector


def deal(strata: Vector, n_folds: int, rng: Random) -> Index:
    """Deal units into folds at random, evenly within each stratum."""
    shuffled = rng.permutation(len(strata))
    fold = np.empty(len(strata), dtype=np.int32)
    fold[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(strata)) % n_folds
    return fold


def deal_groups(strata: Vector, groups: Index | None, n_folds: int, rng: Random) -> Index:
    """Deal rows into folds, keeping each group whole. A group is in the stratum of its first row."""
    if groups is None:
        return deal(strata, n_folds, rng)
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return deal(strata[first], n_folds, rng)[group]
