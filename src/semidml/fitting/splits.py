"""The folds of a repetition, and how many splits ``n_rep="auto"`` averages."""

from numbers import Integral

import numpy as np

from semidml._typing import Matrix
from semidml.crossfit.folds import AveragedSplits, Folds
from semidml.data.table import Table
from semidml.learners.parts import is_auto, is_default
from semidml.nuisances.choice import Learners
from semidml.study import Study
from semidml.toolkit.columns import Columns

#: The number of splits, by the most rows with a treatment that get it. The noise of one split falls as the rows grow.
#: One split with more folds would cost as much and be as accurate, but its estimate would move more with the seed.
SPLITS = {5000: 4, 9999: 2}
_MOST_BALANCED = 100  # covariates; a few folds cannot be made alike in more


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
    groups = study.assigned.groups(table)
    first = study.sampling.draw_split(table, n_folds, rng, groups, None)
    if n_splits == 1:
        return first
    features = _covariates_by_arm(table)
    others = [study.sampling.draw_split(table, n_folds, rng, groups, features) for _ in range(n_splits - 1)]
    return AveragedSplits([first, *others], table)


def _covariates_by_arm(table: Table) -> Matrix:
    """Return, for each arm, its indicator and that times the seen rows' standardized covariates."""
    x = table.seen.covariates.compact
    scores = np.column_stack([np.ones(len(x)), Columns(x, table.encoder.layout).clean(x)[:, :_MOST_BALANCED]])
    return np.hstack([scores * (table.arm_ranks == rank)[:, None] for rank in range(table.n_arms)])
