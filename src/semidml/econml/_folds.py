"""EconML's ``cv``, which splits the rows given to ``fit``, as folds of all N rows."""

from typing import Any

import numpy as np

from semidml._typing import Index
from semidml.data.semi_data import DoubleMLSemiData
from semidml.learners.metadata import needs_groups
from semidml.learners.prepare import prepare


def sample_splitting(cv: Any, data: DoubleMLSemiData, n_rows: int, seed: int | None) -> tuple[Any, Any]:
    """Return the arguments of ``set_sample_splitting``. The rows of ``X_unlabeled`` are dealt evenly."""
    ids = data.cluster_vars
    units = np.arange(data.n_obs) if ids is None else np.unique(ids[:, 0], return_inverse=True)[1]
    pairs = _pairs(cv, data, n_rows, None if ids is None else units[:n_rows], seed)
    fold_of_unit = np.random.default_rng(seed).permutation(units.max() + 1) % len(pairs)
    for fold, (_, test) in enumerate(pairs):
        fold_of_unit[units[test]] = fold
    fold_of_row = fold_of_unit[units]
    others = np.arange(n_rows, data.n_obs)
    folds = []
    for fold, (train, test) in enumerate(pairs):
        if ids is not None and np.isin(units[train], units[test]).any():
            raise ValueError(
                "cv puts rows of one group on both sides of a split. Use GroupKFold, or a number of folds."
            )
        inside = fold_of_row[others] == fold
        folds.append((np.append(train, others[~inside]), np.append(test, others[inside])))
    if ids is None:
        return [folds], None
    return [folds], [[([np.unique(ids[train])], [np.unique(ids[test])]) for train, test in folds]]


def _pairs(
    cv: Any, data: DoubleMLSemiData, n_rows: int, groups: Index | None, seed: int | None
) -> list[tuple[Index, Index]]:
    if isinstance(cv, str) or not (hasattr(cv, "split") or np.iterable(cv)):
        raise TypeError(f"cv must be a number of folds, a splitter or a list of (train, test) rows; got {cv!r}.")
    if hasattr(cv, "split"):
        if needs_groups(cv) and groups is None:
            raise ValueError(f"cv={cv!r} needs groups. Pass them to fit.")
        strata = data.table.scatter(data.table.seen.d, -1, -1)[:n_rows]
        cv = prepare(cv, None, seed, None).split(np.zeros(n_rows), strata, *[groups] * needs_groups(cv))
    pairs = [(np.asarray(train), np.asarray(test)) for train, test in cv]
    if len(pairs) < 2 or not np.array_equal(np.sort(np.concatenate([test for _, test in pairs])), np.arange(n_rows)):
        raise ValueError(f"cv must hold each of the {n_rows} rows out exactly once, as KFold does.")
    return pairs
