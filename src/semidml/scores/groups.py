"""The variance of an estimate that compares the arms within groups: a trial's blocks, or the levels of a category.

A group's effect c on the outcome enters the influence of its unit i as c alpha_i, where alpha_i is the unit's weight
in a contrast of the arms. Those weights add up to about 0 in each group, so c cancels from the estimate, and it must be
taken out of the variance too. Within each group the influence psi is regressed on alpha, with the slope c, the
residuals e and the leverages h. With q the residuals of a constant on alpha, the group has

    the total       sum(psi_i) = sum(q_i e_i) + c sum(alpha_i),
    the variance    sum(q_i^2 e_i^2 / (1 - h_i)) + (c sum(alpha_i))^2.

The second term is whatever the group's imbalance leaves of c. For balanced blocks this is the variance of a regression
with block effects and HC2 errors. But a unit that is alone in its arm, or that outweighs the rest, leaves too little
residual to show its noise. Its group then counts as a cluster, with the variance sum(psi_i)^2. For pairs that gives the
paired t-test.

References
----------
Bugni, Canay and Shaikh (2018), Inference under covariate-adaptive randomization.

Pashley and Miratrix (2021), Insights on variance estimation for blocked and matched pairs designs, for treating large
and small blocks apart.
"""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.scores.survey import totals_by

_ROUNDING = 1e-10  # of the largest eigenvalue
_MOST_LEVERAGE = 0.34  # that of two units in each of three arms, or of two against four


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
    #: By unit, whether its group counts as a cluster.
    is_in_cluster: Mask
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
        leverage = (alpha * solved).sum(axis=1)
        is_in_cluster = np.bincount(group, leverage > _MOST_LEVERAGE)[group] > 0
        inflation = 1 / (1 - leverage * ~is_in_cluster)
        of_constant = 1 - (solved * totals_by(group, alpha)[group]).sum(axis=1)
        # Satterthwaite's degrees of freedom are inverse to the sum of the squared variances of the independent parts.
        variances = (alpha**2).sum(axis=1)
        squares = variances * np.where(is_in_cluster, np.bincount(group, variances)[group], variances * inflation)
        df_share = float(variances @ variances / squares.sum())
        return cls(position, unit, group, alpha, solved, of_constant * np.sqrt(inflation), is_in_cluster, df_share)

    def __call__(self, influence: Matrix) -> Matrix:
        """Return columns of these rows with the same totals, whose units' squared totals add up to the variance."""
        totals = totals_by(self.unit, influence.reshape(len(influence), -1))
        root_sizes = np.sqrt(np.bincount(self.group))
        residuals, left_over = totals.copy(), np.zeros_like(totals)
        for alpha, solved in zip(self.alpha.T, self.solved.T, strict=True):
            slopes = totals_by(self.group, solved[:, None] * totals)[self.group]
            residuals -= alpha[:, None] * slopes
            left_over += (np.bincount(self.group, alpha) / root_sizes)[self.group, None] * slopes
        as_clusters = (totals_by(self.group, totals) / root_sizes[:, None])[self.group]
        change = (
            np.where(self.is_in_cluster[:, None], as_clusters, self.scale[:, None] * residuals + left_over) - totals
        )
        change = (change - change.mean(axis=0)) / np.bincount(self.unit)[:, None]
        return influence + change[self.unit].reshape(influence.shape)

    def independent_units(self, position: Index) -> Index:
        """Return, for rows at some sorted positions, a number that the rows of a group share if it is a cluster."""
        numbers = -1 - np.arange(len(position))
        is_wanted = self.is_in_cluster[self.unit] & np.isin(self.position, position)
        numbers[np.searchsorted(position, self.position[is_wanted])] = self.group[self.unit[is_wanted]]
        return numbers

    def among(self, position: Index, influence: Matrix) -> Matrix:
        """Do the same to columns of more rows, whose sorted positions include these rows'."""
        own = np.searchsorted(position, self.position)
        changed = np.array(influence, dtype=float)
        changed[own] = self(changed[own])
        return changed
