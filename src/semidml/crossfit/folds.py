"""Which fold scores each row, and which rows train each fold."""

from itertools import product

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.table import Block, Table
from semidml.learners.folds import deal
from semidml.nuisances.predicted import Split
from semidml.scores.survey import totals_by

Pairs = list[tuple[Index, Index]]
ClusterPairs = list[tuple[list[Vector], list[Vector]]]

#: With more unlabeled rows than this for each seen row, one model's noise averages out over those rows.
_MANY_UNLABELED = 4
#: A block or a level is small if it has at most so many rows, and at most half of a fold's.
_SMALL_GROUP = 20


class DrawnSplit(Split):
    """Folds stratified by kind of row and arm.

    An unlabeled row's fold is a function of its rank, so it is the same however the rows are stored,
    and a worker can find it alone. ``groups`` are the seen rows' blocks or levels, if any, and ``features`` are columns
    of those rows to balance over the folds.
    """

    counts: Matrix | None = None

    def __init__(
        self,
        table: Table,
        n_folds: int,
        rng: np.random.Generator,
        groups: Index | None = None,
        features: Matrix | None = None,
    ) -> None:
        self.n_folds = n_folds
        if groups is None:
            self.seen_fold = deal(2 * table.arm_ranks + table.seen.lacks_outcome, n_folds, rng, features)
        else:
            self.seen_fold = _deal_groups(table, groups, n_folds, rng, features)
        self.key = rng.integers(2**63, dtype=np.uint64)

    def fold(self, block: Block) -> Index:
        """Return the fold that scores each row."""
        if block.seen:
            return self.seen_fold
        # Each run of n_folds rows covers every fold, from a start that SplitMix64 picks.
        run, place = np.divmod(block.rank - len(self.seen_fold), self.n_folds)
        noise = run.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + self.key
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            noise = (noise ^ (noise >> np.uint64(shift))) * np.uint64(factor)
        return (((noise >> np.uint64(33)).astype(np.int64) + place) % self.n_folds).astype(np.int32)

    def trains(self, fold: int, block: Block) -> Mask:
        """Tell which rows may train a fold's models."""
        return self.fold(block) != fold

    def pairs(self, table: Table) -> Pairs:
        """Return the split in DoubleML's form."""
        return _pairs_of(self, table)


class GivenSplit(Split):
    """Folds listed row by row. With clusters, ``ids`` holds those on each side of each fold."""

    def __init__(self, pairs: Pairs, ids: ClusterPairs | None = None) -> None:
        self._pairs = pairs
        self.ids = ids
        self.n_folds = len(pairs)
        self.counts = None if ids is None else np.array([list(map(len, test)) for _, test in ids])
        self._fold = np.empty(sum(len(test) for _, test in pairs), dtype=np.int32)
        self._trains = np.zeros((self.n_folds, len(self._fold)), dtype=bool)
        for k, (train, test) in enumerate(pairs):
            self._fold[test] = k
            self._trains[k, train] = True

    def fold(self, block: Block) -> Index:
        """Return the fold that scores each row."""
        return self._fold[block.position]

    def trains(self, fold: int, block: Block) -> Mask:
        """Tell which rows may train a fold's models."""
        return self._trains[fold, block.position]

    def pairs(self, table: Table) -> Pairs:
        """Return the split in DoubleML's form."""
        return self._pairs


class ClusterSplit(Split):
    """The folds of one cluster variable, for streamed rows. ``of_cluster`` holds each cluster's."""

    def __init__(self, table: Table, n_folds: int, rng: np.random.Generator, features: Matrix | None) -> None:
        self.n_folds = n_folds
        self.of_cluster = _deal_clusters(table, 0, n_folds, rng, features)
        self.counts: Matrix | None = np.bincount(self.of_cluster, minlength=n_folds)[:, None]

    def fold(self, block: Block) -> Index:
        """Return the fold that scores each row."""
        return self.of_cluster[block.cluster]

    def trains(self, fold: int, block: Block) -> Mask:
        """Tell which rows may train a fold's models."""
        return self.fold(block) != fold

    def pairs(self, table: Table) -> Pairs:
        """Return the split in DoubleML's form."""
        return _pairs_of(self, table)


class AveragedSplits(Split):
    """Several splits that make one repetition. A row's prediction is the mean of its out-of-fold ones.

    If the unlabeled rows are many, they are instead spread evenly over the splits by their ranks. Each then costs one
    prediction, however many splits there are.
    """

    def __init__(self, splits: list["Folds"], table: Table) -> None:
        self.splits = splits
        self.n_splits = len(splits)
        self.n_folds: int = self.first.n_folds
        self.counts: Matrix | None = self.first.counts
        self._spreads_unlabeled = table.l > _MANY_UNLABELED * table.m

    @property
    def first(self) -> "Folds":
        """The split that DoubleML's attributes show."""
        return self.splits[0]

    def fold(self, block: Block) -> Index:
        """Return each row's fold in the first split."""
        return self.first.fold(block)

    def folds(self, block: Block) -> tuple[Index, ...]:
        """Return each row's fold in every split."""
        return tuple(number * self.n_folds + split.fold(block) for number, split in enumerate(self.splits))

    def scoring_folds(self, block: Block) -> tuple[Index, ...]:
        """Return those of them whose predictions are averaged."""
        if block.seen or not self._spreads_unlabeled:
            return self.folds(block)
        return (np.choose(block.rank // self.n_folds % self.n_splits, self.folds(block)),)

    def trains(self, fold: int, block: Block) -> Mask:
        """Tell which rows may train a fold's models."""
        number, own_fold = divmod(fold, self.n_folds)
        return self.splits[number].trains(own_fold, block)

    def pairs(self, table: Table) -> Pairs:
        """Return the first split in DoubleML's form."""
        return self.first.pairs(table)


Folds = DrawnSplit | GivenSplit | ClusterSplit | AveragedSplits


def _pairs_of(split: Folds, table: Table) -> Pairs:
    fold = table.scatter(split.fold(table.seen), split.fold(table.rest), split.fold(table.outside))
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(split.n_folds)]


def check_fold_sizes(table: Table, n_folds: int) -> None:
    """Refuse a number of folds that some arm cannot fill."""
    if n_folds < 2:
        raise ValueError("n_folds must be 2 or more. For no cross-fitting, use set_sample_splitting with one tuple.")
    kind = "labeled" if table.subsample is None else "complete"
    for arm, name in enumerate(table.arm_names):
        if (count := np.count_nonzero(table.seen.in_arm(arm))) < n_folds:
            raise ValueError(
                f"The {name} arm has {count} {kind} rows, too few for n_folds={n_folds}. "
                "Label more rows, or lower n_folds."
            )


def draw_cluster_folds(
    table: Table, n_folds: int, rng: np.random.Generator, features: Matrix | None
) -> tuple[Pairs, ClusterPairs]:
    """Deal whole clusters into folds. Return the rows and the ids on each side, in DoubleML's form."""
    ids = table.cluster_ids
    assert table.clusters is not None and ids is not None
    row_folds = [_deal_clusters(table, j, n_folds, rng, features)[codes] for j, codes in enumerate(table.clusters.T)]
    pairs: Pairs = []
    cluster_pairs = []
    for cell in product(range(n_folds), repeat=len(row_folds)):
        inside = np.equal(np.transpose(row_folds), cell)
        pairs.append((np.flatnonzero(~inside.any(axis=1)), np.flatnonzero(inside.all(axis=1))))
        train, test = ([np.unique(ids[mask[:, j], j]) for j in range(len(cell))] for mask in (~inside, inside))
        cluster_pairs.append((train, test))
    return pairs, cluster_pairs


def _deal_clusters(
    table: Table, variable: int, n_folds: int, rng: np.random.Generator, features: Matrix | None
) -> Index:
    """Return the fold of each of one variable's clusters. Those with no row in the study join the first."""
    assert table.clusters is not None
    in_study = table.cluster_codes[variable].in_study
    n_clusters = np.count_nonzero(in_study)
    seen = table.clusters[table.seen.position, variable]
    if n_clusters < n_folds:
        raise ValueError(
            f"{n_clusters} clusters are too few for {n_folds} folds. "
            "If their ids start anew in each of a survey's strata, give strata_cols. If not, lower n_folds."
        )
    totals = None if features is None else totals_by(seen, features, len(in_study))[in_study]
    folds = np.zeros(len(in_study), dtype=np.int32)
    folds[in_study] = deal(_arms_held(table, seen, len(in_study))[in_study], n_folds, rng, totals)
    return folds


def _deal_groups(table: Table, groups: Index, n_folds: int, rng: np.random.Generator, features: Matrix | None) -> Index:
    """Return the seen rows' folds. A small block or level stays in one, and a large one is spread evenly over all.

    A group's rows share its effect on the outcome. Either way, no model's error on a row then follows that effect.
    """
    is_small = np.bincount(groups)[groups] <= min(_SMALL_GROUP, len(groups) / (2 * n_folds))
    _, first, unit = np.unique(np.where(is_small, groups, -1 - np.arange(len(groups))), True, True)
    large_group = np.where(is_small, 0, 1 + groups)[first]
    strata = _arms_held(table, unit, len(first)) * (1 + large_group.max()) + large_group
    return deal(strata, n_folds, rng, None if features is None else totals_by(unit, features))[unit]


def _arms_held(table: Table, unit: Index, n_units: int) -> Index:
    """Return a number for the set of arms that each unit holds. In Gray's order, an arm's units stay together."""
    held = [np.bincount(unit[table.arm_ranks == arm], minlength=n_units) > 0 for arm in range(table.n_arms)]
    return _gray_rank(2 ** np.arange(table.n_arms) @ held)


def _gray_rank(code: Index) -> Index:
    rank = code
    while (code := code >> 1).any():
        rank = rank ^ code
    return rank
