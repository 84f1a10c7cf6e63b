"""Which fold scores each row, and which rows train each fold."""

from itertools import product

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.stack import RowSet, Stack

Pairs = list[tuple[Index, Index]]


def deal(strata: Vector, n_folds: int, rng: np.random.Generator) -> Index:
    """Deal units into folds at random, evenly within each stratum."""
    shuffled = rng.permutation(len(strata))
    fold = np.empty(len(strata), dtype=np.int32)
    fold[shuffled[np.argsort(strata[shuffled], kind="stable")]] = np.arange(len(strata)) % n_folds
    return fold


def _kind(seen: RowSet) -> Vector:
    return 2 * seen.d + np.isnan(seen.y)


class DrawnSplit:
    """Folds stratified by kind of row and arm.

    An unlabeled row's fold is a function of its rank, so it is the same however the rows are stored,
    and a worker can find it alone.
    """

    counts = None

    def __init__(self, seen: RowSet, n_folds: int, rng: np.random.Generator) -> None:
        self.n_folds = n_folds
        self.seen_fold = deal(_kind(seen), n_folds, rng)
        self.key = rng.integers(2**63, dtype=np.uint64)

    def fold(self, rows: RowSet) -> Index:
        """Return the fold that scores each row."""
        if rows.seen:
            return self.seen_fold
        # Each run of n_folds rows covers every fold, from a start that SplitMix64 picks.
        run, place = np.divmod(rows.rank - len(self.seen_fold), self.n_folds)
        noise = run.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + self.key
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            noise = (noise ^ (noise >> np.uint64(shift))) * np.uint64(factor)
        return (((noise >> np.uint64(33)).astype(np.int64) + place) % self.n_folds).astype(np.int32)

    def trains(self, fold: int, rows: RowSet) -> Mask:
        """Tell which rows may train a fold's models."""
        return self.fold(rows) != fold

    def pairs(self, stack: Stack) -> Pairs:
        """Return the split in DoubleML's form."""
        fold = stack.scatter(self.fold(stack.seen), self.fold(stack.rest))
        return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(self.n_folds)]


class GivenSplit:
    """Folds listed row by row. With clusters, ``counts[k]`` is fold k's number of each kind."""

    def __init__(self, pairs: Pairs, counts: Matrix | None = None) -> None:
        self._pairs, self.n_folds, self.counts = pairs, len(pairs), counts
        self._fold = np.empty(sum(len(test) for _, test in pairs), dtype=np.int32)
        self._trains = np.zeros((self.n_folds, len(self._fold)), dtype=bool)
        for k, (train, test) in enumerate(pairs):
            self._fold[test], self._trains[k, train] = k, True

    def fold(self, rows: RowSet) -> Index:
        """Return the fold that scores each row."""
        return self._fold[rows.position]

    def trains(self, fold: int, rows: RowSet) -> Mask:
        """Tell which rows may train a fold's models."""
        return self._trains[fold, rows.position]

    def pairs(self, stack: Stack) -> Pairs:
        """Return the split in DoubleML's form."""
        return self._pairs


Split = DrawnSplit | GivenSplit


def draw_cluster_folds(
    stack: Stack, ids: Matrix, n_folds: int, rng: np.random.Generator
) -> tuple[Pairs, list[tuple[list[Vector], list[Vector]]]]:
    """Deal whole clusters into folds. Return the rows and the ids on each side, in DoubleML's form."""
    assert stack.clusters is not None
    row_folds = []
    for codes in stack.clusters.T:
        n_clusters, seen = codes.max() + 1, codes[stack.seen.position]
        if n_clusters < n_folds:
            raise ValueError(f"{n_clusters} clusters are too few for {n_folds} folds. Lower n_folds.")
        # No seen rows, controls only, both arms, or treated only: each arm stays one run of the deal.
        controls, treated = (np.bincount(seen[stack.seen.d == arm], minlength=n_clusters) > 0 for arm in (0, 1))
        row_folds.append(deal(np.where(treated, 3 - controls, controls), n_folds, rng)[codes])
    pairs: Pairs = []
    cluster_pairs = []
    for cell in product(range(n_folds), repeat=len(row_folds)):
        inside = np.equal(np.transpose(row_folds), cell)
        pairs.append((np.flatnonzero(~inside.any(axis=1)), np.flatnonzero(inside.all(axis=1))))
        train, test = ([np.unique(ids[mask[:, j], j]) for j in range(len(cell))] for mask in (~inside, inside))
        cluster_pairs.append((train, test))
    return pairs, cluster_pairs
