"""What a trial's strata add to the default outcome regression, where they are no covariate.

Known probabilities of the arms are fixed before treatment and tell the strata apart, so they can serve as features.
Unlabeled rows need not have them. So the fit is kept apart from mu_d, as an offset on the seen rows.
"""

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.nuisances.predicted import Predicted
from semidml.scores.rows import Rows, without_offset
from semidml.superlearners.features import STRATUM_PENALTY, Features, ridge_fit, stratum_features, unexplained


def stratum_offsets(seen: Predicted, probabilities: Matrix) -> tuple[Vector, ...]:
    """Regress each arm's out-of-fold residuals on the strata. A row's offset comes from the other folds."""
    rows = without_offset(Rows(seen))
    mu = np.column_stack(rows.mu)
    counts = rows.design_weight
    features = Features(seen.block.covariates, rows.y, rows.d.astype(int), mu, counts, None, search_rows=0)
    stands_for = seen.setup.score.seen_mass(rows)
    strata = unexplained(stratum_features(probabilities), features(rows._compact, mu), stands_for, features.ridge)
    penalty = np.full(strata.shape[1], STRATUM_PENALTY)
    split = seen.predictor.split
    residual = rows.residual
    offsets = np.zeros_like(mu)
    for fold in split.all_folds:
        held_out = seen.in_fold(fold)
        for arm in range(mu.shape[1]):
            own = split.trains(fold, seen.block) & rows.in_arm(arm)
            offsets[held_out, arm] += strata[held_out] @ ridge_fit(strata[own], residual[own], counts[own], penalty)
    return tuple(offsets.T / split.n_splits)
