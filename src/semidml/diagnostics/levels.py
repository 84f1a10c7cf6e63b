"""Find a category with few rows to a level that confounds, such as a doctor, a school or a firm.

A learner cannot estimate the effect of a level from a few rows, and shrinks it toward 0. If the levels drive both the
treatment and the outcome, most of their confounding then stays. With the residuals d of the treatment and y of the
outcome given the other covariates, three sums over the pairs of rows i != j in a level show that:

    d_i d_j  (the levels drive the treatment),    y_i y_j  (the outcome),    d_i y_j  (both, in the same direction).

The last is Hausman's (1978) test of random against fixed effects. None of them depends on a seed.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix, Vector
from semidml.data.table import Table
from semidml.toolkit.columns import Columns
from semidml.toolkit.glm import Glm
from semidml.toolkit.groups import pair_totals
from semidml.toolkit.sample import GAUSSIAN, Sample

#: A category is sparse if half of the rows are in levels with at most so many. Larger ones are left to the learners.
#: With at most 30 levels the study is small, and its standard error outweighs the bias from a smaller size on.
_SPARSE_ROWS, _SPARSE_ROWS_OF_FEW_LEVELS = 25, 10
FEWEST_LEVELS = 10  # with every arm, to compare within
_SUGGESTIVE, _CLEAR = 2.0, 3.0  # z statistics


@dataclass(frozen=True, eq=False)
class LevelEvidence:
    """A sparse category's three z statistics. Of several arms, the largest counts."""

    column: Hashable
    #: The number of each seen row's level.
    level: Index
    on_treatment: float
    on_outcome: float
    on_both: float

    @property
    def strength(self) -> float:
        """The second largest statistic, since the levels confound only if they drive both."""
        return sorted([self.on_treatment, self.on_outcome, self.on_both])[1]

    @property
    def confounds(self) -> bool:
        """Whether two of the statistics are suggestive."""
        return self.strength > _SUGGESTIVE

    @property
    def may_confound(self) -> bool:
        """Whether it does, or clearly drives the outcome. Then too slight a pull on the treatment to see is a bias."""
        return self.confounds or self.on_outcome > _CLEAR


def level_codes(table: Table, column: Hashable) -> Index:
    """Return the number of each seen row's level. A gap counts as one more level."""
    return pd.factorize(table.seen.covariates.frame[column], sort=True, use_na_sentinel=False)[0]


def _sparse_categories(table: Table) -> dict[Hashable, Index]:
    """Return the ``level_codes`` of the categories that have many levels, and few seen rows to a level."""
    encoder = table.encoder
    sparse = {}
    for column, levels in encoder.levels.items():
        # Half of the rows must fit into such levels, which spares a large table the count.
        if len(levels) >= FEWEST_LEVELS and table.m <= 2 * _SPARSE_ROWS * (len(levels) + 1):
            level = level_codes(table, column)
            most_rows = _SPARSE_ROWS if column in encoder.coded else _SPARSE_ROWS_OF_FEW_LEVELS
            if np.median(np.bincount(level)[level]) <= most_rows:
                sparse[column] = level
    return sparse


def level_evidence(table: Table) -> list[LevelEvidence]:
    """Test each sparse category. The strongest evidence comes first."""
    if not (sparse := _sparse_categories(table)):
        return []
    seen = table.seen
    x = table.encoder.layout.numbers(table.encoder.compact_with_constant(seen.covariates.compact, tuple(sparse)))
    # With two arms, the first one's residuals repeat the second's.
    ranks = range(len(table.all_levels) == 2, table.n_arms)
    treatments = [_residuals(x, 1.0 * (table.arm_ranks == rank), np.zeros(len(x), dtype=int)) for rank in ranks]
    outcome = _residuals(x, seen.y, table.arm_ranks)
    evidence = []
    for column, level in sparse.items():
        on_treatment = max(_pair_statistic(level, treatment, treatment) for treatment in treatments)
        on_both = max(abs(_pair_statistic(level, treatment, outcome)) for treatment in treatments)
        evidence.append(LevelEvidence(column, level, on_treatment, _pair_statistic(level, outcome, outcome), on_both))
    return sorted(evidence, key=lambda found: -found.strength)


def _residuals(x: Matrix, y: Vector, arm: Index) -> Vector:
    """Return the residuals of a ridge regression with slopes for each arm, and 0 where y is missing."""
    known = ~np.isnan(y)
    columns = Columns(x[known])
    scores = (y[known] - y[known].mean()) / (y[known].std() or 1.0)
    arms = np.unique(arm[known], return_inverse=True)[1]
    sample = Sample(columns, columns(x[known]), GAUSSIAN, scores, arms, arms.max() + 1, np.ones(len(arms)), None)
    residuals = np.zeros(len(y))
    residuals[known] = scores - sample.own_arm(Glm(sample, ridge=True)(sample.z))
    return residuals


def _pair_statistic(level: Index, first: Vector, second: Vector) -> float:
    """Return the z statistic of the sum over pairs of first_i second_j / n, where n is their level's size."""
    weights = 1 / np.maximum(np.bincount(level), 1)
    products = first * second
    variance = weights**2 @ (pair_totals(level, first**2, second**2) + pair_totals(level, products, products))
    return float(weights @ pair_totals(level, first, second) / np.sqrt(variance)) if variance > 0 else 0.0
