"""Time at risk on a grid, and the baseline hazard that turns any learner's rates into hazards.

A learner says how a row's rate compares with others' in each of a few periods. The baseline says, cell by cell and arm
by arm, how many leave. So hazards are proportional only within a period, and equal rates give Kaplan and Meier's.

References
----------
Breslow (1974), Covariance analysis of censored survival data.
"""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector

_EXITS_PER_PERIOD = 20  # fewer say too little of how a covariate's effect changes


@dataclass(frozen=True)
class Spells:
    """Rows that were at risk in the first ``length`` of ``n_cells`` cells. Those that ``exit`` did so in the last."""

    length: Index
    exit: Mask
    arm: Index
    weights: Vector
    groups: Index | None
    n_arms: int
    n_cells: int

    def take(self, rows: Index | Mask | slice) -> "Spells":
        """Return some of the rows."""
        groups = None if self.groups is None else self.groups[rows]
        columns = self.length[rows], self.exit[rows], self.arm[rows], self.weights[rows], groups
        return Spells(*columns, self.n_arms, self.n_cells)

    def periods(self, most: int) -> Index:
        """Return each cell's period. The periods share the exits about evenly."""
        exits = np.bincount(self.length[self.exit] - 1, minlength=self.n_cells)
        count = np.clip(exits.sum() // _EXITS_PER_PERIOD, 1, most)
        rank = count * (np.cumsum(exits) - exits / 2) // max(exits.sum(), 1)
        # A cell with no exits joins a neighbour, so that every period has some.
        return np.maximum(np.searchsorted(np.unique(rank[exits > 0]), rank, "right") - 1, 0)

    def _by_length(self, values: Vector) -> Matrix:
        """Add values up by arm and last cell."""
        width = self.n_cells + 1
        return np.bincount(self.arm * width + self.length, values, self.n_arms * width).reshape(-1, width)[:, 1:]

    def _at_risk(self, values: Vector) -> Matrix:
        return np.cumsum(self._by_length(values)[:, ::-1], axis=1)[:, ::-1]

    def baseline(self, period: Index, rates: Matrix | None = None) -> Matrix:
        """Return Breslow's estimate by arm and cell. ``rates`` has a row per period, and is 1 if left out.

        The row that it will predict counts as one more at risk. So no hazard is 1 for lack of rows, and one over the
        probability of staying has no upward bias.
        """
        rates = np.ones((period[-1] + 1, 1)) if rates is None else rates
        by_period = np.array([self._at_risk(self.weights * rate) for rate in rates])
        at_risk = by_period[period, :, np.arange(self.n_cells)].T
        count = self._at_risk(1.0 * (self.weights > 0))
        exits = self._by_length(self.weights * self.exit) * count / (count + 1)
        return np.divide(exits, at_risk, out=np.zeros_like(exits), where=exits > 0)

    def expected(self, period: Index, baseline: Matrix) -> Matrix:
        """Return each row's exposure in each period: its exits as the baseline expects them."""
        by_period = baseline * (period == np.arange(period[-1] + 1)[:, None, None])
        return np.pad(np.cumsum(by_period, axis=2), [(0, 0), (0, 0), (1, 0)])[:, self.arm, self.length]

    def exits(self, period: Index) -> Mask:
        """Tell in which period each row exits."""
        return self.exit & (period[self.length - 1] == np.arange(period[-1] + 1)[:, None])
