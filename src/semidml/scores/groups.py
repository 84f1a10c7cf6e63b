"""The variance of an estimate that compares the arms within groups: a trial's blocks, or the levels of a category.

A group's effect c on the outcome enters the influence of its unit i as c alpha_i, where alpha_i is the unit's weight
in a contrast of the arms. Those weights add up to about 0 in each group, so c cancels from the estimate, and it must be
taken out of the variance too. Within each group the influence psi is regressed on alpha, with the slope c, the
residuals e and the leverages h. With q the residuals of a constant on alpha, the group has

    the total       sum(psi_i) = sum(q_i e_i) + c sum(alpha_i),
    the variance    sum(q_i^2 e_i^2 / (1 - h_i)) + (c sum(alpha_i))^2.

The second term is whatever the group's imbalance leaves of c. For pairs this is the variance of the paired t-test, and
for balanced blocks that of a regression with block effects and HC2 errors. It needs no two units of one arm in a group.

References
----------
Bugni, Canay and Shaikh (2018), Inference under covariate-adaptive randomization.
"""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Index, Matrix, Vector
from semidml.scores.survey import totals_by

_ROUNDING = 1e-10  # of the largest eigenvalue, and of a leverage of 1


@dataclass(frozen=True)
class GroupVariance:
    """The regression within each group. A unit is a row or a cluster."""

    #: By row, its position among the N and its unit.
    position: Index
    unit: Index
    #: By unit: its group; alpha, with a column for each contrast; that times its group's inverse Gram matrix; and
    #: q / sqrt(1 - h).
    group: Index
    alpha: Matrix
    solved: Matrix
    scale: Vector
    #: The share of the degrees of freedom that the regressions leave.
    df_share: float

    @classmethod
    def of(cls, position: Index, unit: Index, group: Index, alpha: Matrix) -> "GroupVariance":
        """Take some rows' positions, and the numbers of their units and groups. No unit is in two groups."""
        _, first, unit = np.unique(unit, return_index=True, return_inverse=True)
        group = np.unique(group[first], return_inverse=True)[1]
        alpha = totals_by(unit, alpha)
        width = alpha.shape[1]
        grams = totals_by(group, np.einsum("ij,ik->ijk", alpha, alpha).reshape(len(alpha), -1))
        inverses = np.linalg.pinv(grams.reshape(-1, width, width), rtol=_ROUNDING, hermitian=True)
        solved = np.einsum("ij,ijk->ik", alpha, inverses[group])
        unabsorbed = 1 - (alpha * solved).sum(axis=1)
        has_residual = unabsorbed > np.sqrt(_ROUNDING)
        inflation = np.divide(1, unabsorbed, out=np.zeros(len(alpha)), where=has_residual)
        of_constant = 1 - (solved * totals_by(group, alpha)[group]).sum(axis=1)
        # A unit that is all there is to its group keeps its own degree of freedom.
        variances = (alpha**2).sum(axis=1)
        df_share = variances.sum() / (variances @ np.where(has_residual, inflation, 1.0))
        return cls(position, unit, group, alpha, solved, of_constant * np.sqrt(inflation), float(df_share))

    def __call__(self, influence: Matrix) -> Matrix:
        """Return columns of these rows with the same totals, whose units' squared totals add up to the variance."""
        totals = totals_by(self.unit, influence.reshape(len(influence), -1))
        root_sizes = np.sqrt(np.bincount(self.group))
        residuals, left_over = totals.copy(), np.zeros_like(totals)
        for alpha, solved in zip(self.alpha.T, self.solved.T, strict=True):
            slopes = totals_by(self.group, solved[:, None] * totals)[self.group]
            residuals -= alpha[:, None] * slopes
            left_over += (np.bincount(self.group, alpha) / root_sizes)[self.group, None] * slopes
        change = self.scale[:, None] * residuals + left_over - totals
        change = (change - change.mean(axis=0)) / np.bincount(self.unit)[:, None]
        return influence + change[self.unit].reshape(influence.shape)

    def among(self, position: Index, influence: Matrix) -> Matrix:
        """Do the same to columns of more rows, whose sorted positions include these rows'."""
        own = np.searchsorted(position, self.position)
        changed = np.array(influence, dtype=float)
        changed[own] = self(changed[own])
        return changed
