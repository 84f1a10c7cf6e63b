"""Arms that are compared within groups: a trial's blocks, or the levels of a confounding category.

``refine/joint.py`` has the estimator, and ``scores/groups.py`` its variance.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from semidml._typing import Index, Mask, Matrix
from semidml.analyses.names import Names
from semidml.analyses.unadjusted import crude_rows
from semidml.crossfit.result import FitResult
from semidml.data.table import Table
from semidml.diagnostics.blocks import uneven_blocks
from semidml.diagnostics.levels import level_codes
from semidml.diagnostics.stakes import Stakes
from semidml.findings import Finding
from semidml.inference.result import Result
from semidml.nuisances.base import Nuisance
from semidml.nuisances.factors import Selection
from semidml.nuisances.predicted import Predicted
from semidml.refine.joint import Groups
from semidml.scores.groups import GroupVariance
from semidml.study.stages import Assigned

_LARGE_BLOCK = 30  # outcomes, from which weights may be calibrated within a block with next to no bias
#: Fixed effects lose the outcomes of a block that lacks an arm. Unless they keep this share, the effects are random.
_FIXED_SHARE = 0.9


def _has_outcome(table: Table) -> Mask:
    """Tell which seen rows have an outcome, or get one from proxies."""
    return ~np.isnan(table.seen.y) | (table.seen.lacks_outcome & bool(table.roles.proxies))


def has_every_arm(table: Table, group: Index) -> Mask:
    """Tell which groups of the seen rows have an outcome in every arm."""
    counts = _has_outcome(table)
    return np.all([np.bincount(group, counts & (table.seen.d == arm)) > 0 for arm in range(table.n_arms)], axis=0)


def _contrast_weights(fit: FitResult) -> Matrix:
    """Return the weight of each seen row's outcome in each other arm's contrast with the first."""
    rows = fit.rows()
    by_arm = np.array([rows.weight * (rows.d == arm) for arm in range(fit.table.n_arms)])
    if rows._cross_weights is not None:
        by_arm += rows._cross_weights
    return (by_arm[1:] - by_arm[0]).T


def _variance(fit: FitResult, rows: Predicted, group: Index, alpha: Matrix) -> GroupVariance | None:
    """Return the variance within the groups of some rows. It leaves out any group that shares a cluster with another.

    If clusters hold whole groups, their own variance has the credit already. If they cut across them, it errs on the
    wide side.
    """
    if not alpha.size or len(fit.table.cluster_codes) > 1:
        return None
    unit = rows.position if rows.block.cluster is None else rows.block.cluster
    pairs = np.unique([unit, group], axis=1)
    is_shared = np.bincount(pairs[0])[pairs[0]] > 1
    own = ~np.isin(group, pairs[1, is_shared])
    return GroupVariance.of(rows.position[own], unit[own], group[own], alpha[own]) if alpha[own].any() else None


@dataclass(frozen=True)
class Blocked(Assigned):
    """Treatment was randomized within strata, blocks or pairs."""

    columns: tuple[Hashable, ...]
    #: Whether the probability of each arm is its share of the row's block.
    uses_shares: bool

    def groups(self, table: Table) -> Index:
        """Return the blocks."""
        assert table.blocks is not None
        return table.blocks[table.seen.position]

    def groups_to_adjust(self, fit: FitResult) -> Groups:
        """Return the blocks whose effects a step may estimate.

        Within a small block that evens out the rows' weights. So it is done only where those merely make up for
        drop-outs, and not where they reach another population or follow the outcome. A subsample's imputed rows bring
        their blocks' effects back, whatever the weights of the complete rows are.
        """
        table = fit.table
        if table.subsample_columns or table.n_arms == 1:
            return super().groups_to_adjust(fit)
        block = self.groups(table)
        is_compared = has_every_arm(table, block)[block]
        known = fit.nuisances.known_factors.varying(Selection.OBSERVED)
        has_own_weights = table.is_weighted or fit.setup.weights is not None or fit.setup.target_weights is not None
        is_for_others = fit.target.uses_unlabeled_rows and not fit.target.same_population
        if has_own_weights or is_for_others or any(factor.stage is not Selection.ASSIGNED for factor in known):
            block = np.where(np.bincount(block, ~np.isnan(table.seen.y))[block] >= _LARGE_BLOCK, block, -1)
        counts = _has_outcome(table) & (block >= 0)
        return Groups(block, are_fixed=bool(np.sum(is_compared & counts) >= _FIXED_SHARE * counts.sum()))

    def group_variance(self, fit: FitResult) -> GroupVariance | None:
        """Take the blocks' effects out. With a covariate on a subsample, the incomplete rows count too."""
        rows = crude_rows(fit)
        if rows is fit.seen or not self.is_known:
            return _variance(fit, fit.seen, self.groups(fit.table), _contrast_weights(fit))
        stands_for = fit.survey[rows.position] * ~np.isnan(rows.block.y)
        representers = fit.nuisances.representers
        by_arm = np.array([stands_for * (rows.d == one.arm) * one.assignment_weight(rows) for one in representers])
        return _variance(fit, rows, self.groups(fit.table.whole), (by_arm[1:] - by_arm[0]).T)

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Also find blocks that contradict ``ml_m``."""
        yield from super().checks(stakes)
        if not self.uses_shares:
            yield from uneven_blocks(stakes.fit, self.groups(stakes.fit.table))

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return the propensity scores, unless ``methods`` says where they come from."""
        return {} if self.uses_shares else super().models(fit, used)

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the blocks."""
        sizes = np.bincount(self.groups(fit.table.whole))
        smallest, largest = sizes[sizes > 0].min(), sizes.max()
        size = f"{largest:,}" if smallest == largest else f"{smallest:,} to {largest:,}"
        kind = "pairs" if largest == 2 else f"blocks of {size} rows"
        columns = names.columns(list(self.columns))
        yield f"Treatment was randomized within {np.count_nonzero(sizes):,} {kind}, given by {columns}."
        if self.uses_shares:
            yield "The probability of each arm was taken to be its share of the block."
        if self.adjusted_groups(fit).exist:
            yield "The estimate was adjusted for the blocks."

    def variance_sources(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Name the blocks, unless clusters have taken their place."""
        if fit.group_variance is not None:
            yield "the randomization within blocks"


@dataclass(frozen=True)
class WithinLevels(Assigned):
    """A category with few rows to a level may confound, so the arms are compared within its levels (fixed effects).

    The models of the outcome and of the treatment do not see the category. Their guess at a level's effect would rest
    on the very rows that are compared.
    """

    column: Hashable

    @property
    def hidden(self) -> tuple[Hashable, ...]:
        """The category."""
        return (self.column,)

    def groups(self, table: Table) -> Index:
        """Return the levels."""
        return level_codes(table, self.column)

    def groups_to_adjust(self, fit: FitResult) -> Groups:
        """Return them all."""
        return Groups(self.groups(fit.table), confound=True)

    def group_variance(self, fit: FitResult) -> GroupVariance | None:
        """Take the levels' effects out."""
        return _variance(fit, fit.seen, self.groups(fit.table), _contrast_weights(fit))

    def _text(self, table: Table, name: str) -> str:
        level = self.groups(table)
        sizes = np.bincount(level)
        lacks_arm = ~has_every_arm(table, level)[sizes > 0]
        share_of_rows = sizes[sizes > 0] @ lacks_arm / len(level)
        return (
            f"The arms were compared within the levels of {name}, which may confound and has too few rows to a level "
            f"for a model. That assumes that the effect does not vary with the level. {lacks_arm.mean():.0%} of its "
            f"{len(lacks_arm):,} levels lack an arm, and they hold {share_of_rows:.0%} of the rows."
        )

    def note(self, result: Result) -> str:
        """Say what was done and what it assumes."""
        return self._text(result.first.table, repr(self.column))

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """List that among the findings."""
        yield from super().checks(stakes)
        yield Finding("within_levels", self.note(stakes.result), columns=self.hidden)

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Say it in the paper's names."""
        yield self._text(fit.table, names.columns([self.column]))

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Add that the levels share the effect."""
        yield from super().assumptions(fit, names)
        yield f"Given the other covariates, the effect is the same in every level of {names.columns([self.column])}."
