"""The arms' means in groups of the target, and the test of whether the effect differs between those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.crossfit.result import Columns, FitResult
from semidml.inference.components import Cells, Outcomes
from semidml.inference.effects import Effects
from semidml.inference.means import arm_means
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.inference.value import IDENTITY
from semidml.scores import Rows

#: Tells, for any block of rows, which are in each group: a column for each. No row is in two.
Members = Callable[[Rows], Mask]

FEWEST_UNITS = 2  # in an arm of a group; one row or cluster shows no spread, and so gives no interval
FEWEST_OUTCOMES = 6  # in an arm of a group that is tested; DoubleML warns below the same number
_NO_SHARE = 1e-9  # of the target, as rounding leaves it


def by_group(columns: Columns, members: Members, rows: Rows) -> list[Vector]:
    """Return some columns for each group in turn, with 0 outside it."""
    own = columns(rows)
    return [member * column for member in members(rows).T for column in own]


def group_numbers(members: Mask) -> Index:
    """Return each row's group. A row that is in none gets the number after the last."""
    return np.where(members.any(axis=1), members.argmax(axis=1), members.shape[1])


def fewest_units(fit: FitResult, on_seen: Mask) -> Vector:
    """Return each group's number of uncensored outcomes, or of clusters with any, in the arm that has fewest."""
    variables = [] if fit.table.clusters is None else list(fit.table.clusters[fit.seen.position].T)
    if (groups := fit.group_variance) is not None:  # a small block or level counts as a cluster
        variables.append(groups.independent_units(fit.seen.position))
    outcomes = Outcomes.of(fit)
    counts = []
    for arm in range(fit.table.n_arms):
        own = on_seen.T & (outcomes.arm == arm) & (outcomes.weights != 0)
        counts += [own.sum(axis=1), *([len(np.unique(codes[rows])) for rows in own] for codes in variables)]
    return np.min(counts, axis=0)


@dataclass(frozen=True)
class GroupMeans:
    """A fit's result in each of some groups."""

    whole: Result
    on_seen: Mask
    #: Each group's ``fewest_units``.
    fewest: Vector
    #: The arms' means, group after group.
    means: Repeated
    #: Each group's share of the target.
    shares: Vector

    @classmethod
    def of(cls, result: Result, members: Members) -> "GroupMeans":
        """Average the score in every group, with one pass over the rows for each repetition."""
        first = result.first
        on_seen = members(first.rows())
        on_sample = members(first.rows(first.sample)) if first.target.l else on_seen[:0]
        cells = Cells(on_seen.shape[1], group_numbers(on_seen), group_numbers(on_sample))
        fewest = fewest_units(first, on_seen)
        is_blank = np.repeat((fewest < FEWEST_UNITS) & (first.inference == "auto"), first.table.n_arms)
        is_unknown = np.repeat((fewest == 0) & first.table.seen.censored.any(), first.table.n_arms)
        means = []
        shares = []
        for estimate in result.estimates:
            fit = replace(estimate.fit, weighs_folds=False)  # nor do DoubleML's groups
            moments = fit.moments(partial(by_group, estimate.evaluate, members), is_wide=True)
            means.append(
                replace(
                    arm_means(fit, estimate.guess, moments, cells),
                    is_blank=is_blank | is_unknown,
                    is_unknown=is_unknown,
                )
            )
            shares.append(moments.mean.reshape(cells.count, -1)[:, -1] / estimate.mass)
        is_present = (np.array(shares) > _NO_SHARE).all(axis=0)
        return cls(result, on_seen, fewest, Repeated.of(means), np.where(is_present, np.median(shares, axis=0), 0.0))

    def is_estimable(self, group: int) -> bool:
        """Tell whether the target has a group, and every arm has an outcome in it that is not censored."""
        return bool(self.shares[group] and self.fewest[group])

    def _of_groups(self, groups: list[int]) -> Repeated:
        return self.means.contrast(np.kron(np.eye(len(self.shares))[groups], np.eye(self.whole.first.table.n_arms)))

    def effects(self, group: int, base: int) -> Effects | None:
        """Return a group's effects, or None if it has none."""
        return Effects.of(self._of_groups([group]), self.whole.first, base) if self.is_estimable(group) else None

    def testable(self, groups: list[int]) -> list[int]:
        """Keep those of some groups that have enough outcomes to be tested."""
        return [group for group in groups if self.is_estimable(group) and self.fewest[group] >= FEWEST_OUTCOMES]

    def tests(self, groups: list[int]) -> dict[str, list[float]]:
        """Test on each scale that some groups share their effects, as ``Inference.wald`` does."""
        groups = self.testable(groups)
        if len(groups) < 2:
            return {}
        table = self.whole.first.table
        means = self._of_groups(groups)
        links = {"mean": IDENTITY}
        between_arms = np.ones((1, 1))
        if table.n_arms > 1:
            links = {"difference": IDENTITY}
            ratios = self.whole.study.outcome.ratios
            links |= {name: ratio.link for name, ratio in ratios.items() if ratio.holds(means).all()}
            between_arms = _differences(table.n_arms)
        contrasts = np.kron(_differences(len(groups)), between_arms)
        tests = {name: means.contrast(contrasts, link).wald() for name, link in links.items()}
        return {name: test for name, test in tests.items() if test is not None}


def _differences(count: int) -> Matrix:
    """Return contrasts that are all 0 if and only if so many values are equal."""
    return null_space(np.ones((1, count))).T
