"""The folds of a repetition, and how many splits ``n_rep="auto"`` averages."""

from numbers import Integral

import numpy as np

from semidml._typing import Index, Matrix
from semidml.crossfit.folds import AveragedSplits, Folds
from semidml.data.table import Table
from semidml.learners.parts import is_auto, is_default
from semidml.nuisances.choice import Learners
from semidml.study import Study
from semidml.toolkit.columns import Columns

#: The number of splits, by the most rows with a treatment that get it. The noise of one split falls as the rows grow.
SPLITS = {5000: 4, 9999: 2}
#: A block or a level stays in one fold if it has at most so many rows, and at most half of a fold's.
_LARGEST_KEPT_WHOLE = 20


def check_n_rep(n_rep: object) -> int:
    """Return the number of repetitions that a result shows."""
    if is_auto(n_rep):
        return 1
    if isinstance(n_rep, bool) or not isinstance(n_rep, Integral):
        raise TypeError(f"n_rep must be 'auto' or a whole number, got {n_rep!r}.")
    return int(n_rep)


def automatic_splits(table: Table, learners: Learners) -> int:
    """Return the number of splits for ``n_rep="auto"``. It is 1 unless the default learners are the only ones."""
    if not all(is_auto(learner) or is_default(learner) for learner in learners.fitted):
        return 1
    return next((count for most_rows, count in SPLITS.items() if table.whole.m <= most_rows), 1)


def draw_folds(table: Table, study: Study, n_folds: int, n_splits: int, rng: np.random.Generator) -> Folds:
    """Draw one repetition's folds.

    The first split is the one that ``n_rep=1`` draws. Any others also balance each arm's covariates over the folds. The
    folds' models then differ less, and so does the estimate from one seed to the next. No split reads an outcome.
    """
    together = _kept_whole(study.assigned.groups(table), n_folds)
    first = study.sampling.draw_split(table, n_folds, rng, together, None)
    if n_splits == 1:
        return first
    features = _covariates_by_arm(table)
    others = [study.sampling.draw_split(table, n_folds, rng, together, features) for _ in range(n_splits - 1)]
    return AveragedSplits([first, *others], table)


def _kept_whole(groups: Index | None, n_folds: int) -> Index | None:
    """Return each row's unit for dealing: its group if that is small, and else the row itself.

    The rows of a group share its effect on the outcome. So a model that was trained on some knows part of the rest.
    """
    if groups is None:
        return None
    is_small = np.bincount(groups)[groups] <= min(_LARGEST_KEPT_WHOLE, len(groups) / (2 * n_folds))
    if not is_small.any():
        return None
    return np.unique(np.where(is_small, groups, -1 - np.arange(len(groups))), return_inverse=True)[1]


def _covariates_by_arm(table: Table) -> Matrix:
    """Return, for each arm, its indicator and that times the seen rows' standardized covariates."""
    x = table.seen.covariates.compact
    scores = np.column_stack([np.ones(len(x)), Columns(x, table.encoder.layout).clean(x)])
    return np.hstack([scores * (table.arm_ranks == rank)[:, None] for rank in range(table.n_arms)])
