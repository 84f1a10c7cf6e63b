"""The search for the part of the target whose effect the study estimates best. It reads no outcome's value.

Let k(x) be the sum over the arms of the weights a_d(x). With outcomes of equal noise, the effect on a part of the
target that has the share p has a variance in proportion to E[k | kept] / p. That is least if the part keeps the rows
with k <= 2 E[k | kept]. The search has three steps:

1. ``Narrowed.weights`` gives k on the pool, raised where the checks find a hole that the fitted weights miss.
2. ``_Variance.best_rule`` finds a few conditions that minimise log variance + price x log p + a cost for each bound.
3. ``search`` refits the weights on what those keep. While a check of positivity still fails, it raises the price.

References
----------
Crump, Hotz, Imbens and Mitnik (2009), Dealing with limited overlap in estimation of average treatment effects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from semidml._typing import Mask, Matrix, Vector
from semidml.analyses.conditions import Bins, Condition, improve, meets
from semidml.crossfit.result import FitResult
from semidml.data.scan import Scan
from semidml.data.table import MISSED_ROWS, Table
from semidml.diagnostics.overlap import Arm, arms
from semidml.diagnostics.support import uncovered
from semidml.findings import MATERIAL

if TYPE_CHECKING:
    from semidml.study import Target

#: Cross-fits the weights alone.
Refit = Callable[[Table, Scan, "Target"], FitResult]

# The user's refit will have other folds, and so other weights. So these thresholds are stricter than the fit's own.
#: The stake, in standard errors, from which overlap counts as weak.
_WEAK = 0.8 * MATERIAL
#: The stake under which it counts as mended.
_MENDED = 0.5 * MATERIAL
#: The least effective sample size of an arm. The fit warns under 10.
_FEW_EFFECTIVE = 15
#: Where no check fails, a rule changes the question only if it takes this much off the standard error.
_WORTHWHILE = 1 / 3
_BOUND_COST = 0.1  # of the log variance, so that each bound must take 5% off the standard error
#: The prices of log p, in the order in which they are tried. 0 gives the least variance. A negative price rewards a
#: larger share: at -0.3, giving up half of the target must take a tenth off the standard error.
_PRICES = (-0.3, -0.15, 0.0, 0.15, 0.3, 0.5, 0.75)
_UNCOVERED = 100  # times the usual k, where an arm has no outcome at all: as at the default clip
_SURE = 0.9  # of an arm's outcomes; among the heavier ones, weights are too noisy or trimmed to set a scale
_NEAR = 0.98  # of the outcomes, by their k; the target beyond them is sure to be left out
_FEWEST_ROWS = 30  # that a rule leaves to each arm and to the unlabeled rows, or half of them if that is fewer


@dataclass(frozen=True)
class Narrowed:
    """The weights for a part of the target: some rows of the pool, which may be those that meet some conditions."""

    kept: Mask
    fit: FitResult
    conditions: Sequence[Condition] = ()

    @classmethod
    def of(cls, kept: Mask, original: FitResult, refit: Refit) -> "Narrowed":
        """Fit them with no outcome model. A row that is left out gets the survey weight 0."""
        table, target, sample = original.table, original.target, original.sample.block
        on_seen, on_sample = np.split(kept, [table.m])
        survey = table.seen.survey * (on_seen | (target.beta == 0))
        table = replace(table, seen=replace(table.seen, survey=survey), is_weighted=True)
        sample = replace(sample, survey=sample.survey * (on_sample | (not target.uses_unlabeled_rows)))
        mean = float(sample.survey.mean()) if target.l else 1.0
        if not target.two_sample:
            share = survey.sum() / (survey.sum() + table.l * mean)
            target = replace(target, beta=share, labeled_share=share)
        return cls(kept, refit(table, Scan(sample, original.new_levels, mean), target))

    @cached_property
    def arms(self) -> list[Arm]:
        """Each arm's weights."""
        return arms(self.fit)

    @cached_property
    def gaps(self) -> dict[tuple[int, object], float]:
        """By arm and covariate, the share of the target that the arm's values of it leave uncovered."""
        return {(arm.number, gap.covariate): gap.excess for arm in self.arms for gap in uncovered(self.fit, arm)}

    def _error(self, arm: Arm) -> float:
        """Return the least standard error of a contrast with an arm, for outcomes with a noise of 1."""
        other = max((other_arm.effective_rows for other_arm in self.arms if other_arm is not arm), default=np.inf)
        return float(np.sqrt(1 / max(arm.effective_rows, 1) + 1 / max(other, 1)))

    def _excess(self, arm: Arm) -> float:
        """Return the largest share of the target that any check finds an arm to leave uncovered."""
        shares = [share for (number, _), share in self.gaps.items() if number == arm.number]
        # Given weights are for the whole target, so they cannot add up over a part of it.
        if arm.has_wrong_total and not (self.fit.nuisances.labeling.given or self.fit.nuisances.representers[0].given):
            shares.append(1 - arm.total)
        return max(0.0, arm.hole.excess if arm.hole else 0.0, *shares)

    @cached_property
    def stake(self) -> float:
        """The largest stake that a check of positivity would find, in standard errors that need no outcomes."""
        of_holes = max(self._excess(arm) / self._error(arm) for arm in self.arms)
        shortfall = max(min(_FEW_EFFECTIVE, arm.n_rows / 2) / max(arm.effective_rows, 1) for arm in self.arms)
        return max(of_holes, shortfall if shortfall > 1 else 0.0)

    @property
    def is_weak(self) -> bool:
        """Whether a fit might warn."""
        return self.stake >= _WEAK

    def weights(self, covariates: list[Bins], mass: Vector) -> Matrix:
        """Return an array with the axes (a_d on all rows, or only on the arm's outcomes), arm, and row of the pool.

        An arm's weights are scaled so that, among the rows with moderate weights, they add up to the target's ``mass``.
        """
        by_arm = []
        for arm in self.arms:
            own = np.flatnonzero(arm.own)
            on_own = np.zeros(len(mass))
            on_own[own] = np.abs(arm.weights) * self.kept[own]
            on_target = self._with_holes(arm, on_own, covariates)
            is_sure = self.kept & (on_target <= np.quantile(on_target[on_own > 0], _SURE))
            by_arm.append(np.array([on_target, on_own]) * (mass @ is_sure / (on_own @ is_sure) or 1.0))
        return np.stack(by_arm, axis=1)

    def _with_holes(self, arm: Arm, on_own: Vector, covariates: list[Bins]) -> Vector:
        """Raise the weights where the checks find next to no outcomes. A smooth or trimmed model leaves them low."""
        usual = np.median(on_own[on_own > 0])
        weights = np.full(len(on_own), usual) if arm.on_target is None else np.abs(arm.on_target)
        gaps = [covariate_bins for covariate_bins in covariates if (arm.number, covariate_bins.name) in self.gaps]
        # Over the whole target, a gap in one covariate bends the model, and shows as a hole in the wrong place.
        is_bent = gaps and self.kept.all()
        if (hole := arm.hole) is not None and hole.excess >= _MENDED * self._error(arm) and not is_bent:
            in_hole = np.pad(hole.rows, (0, len(weights) - len(hole.rows)))
            weights = np.maximum(weights, in_hole * hole.share * arm.mass.sum() / (hole.outcomes + 1))
        for bins in gaps:
            is_uncovered = bins.without(on_own > 0, arm.mass / arm.mass.sum(), MISSED_ROWS / arm.n_rows)
            weights = np.maximum(weights, _UNCOVERED * usual * is_uncovered)
        return weights


def _bins(whole: Narrowed) -> list[Bins]:
    fit = whole.fit
    encoder = fit.table.encoder
    frame = encoder.floats(fit.pool.covariates(as_frame=True))
    row_sets = [whole.arms[0].mass > 0, *(np.pad(arm.own, (0, len(frame) - len(arm.own))) for arm in whole.arms)]

    unknown = {*fit.table.subsample_columns, *fit.table.absent_columns}  # a rule must apply to every row

    def written(name: object) -> dict[object, object]:
        spellings: dict[object, object] = {}
        for rows in fit.seen.block.covariates.frames:
            given = rows[name].dropna().drop_duplicates()
            codes, levels = encoder.spelled(given)
            spellings |= {value: levels[code] if code >= 0 else None for value, code in zip(given, codes, strict=True)}
        return spellings

    return [
        Bins.of_levels(column, written(name))
        if name in encoder.levels
        else Bins.of_numbers(name, column.to_numpy(), row_sets)
        for name, column in frame.items()
        if name not in unknown or set(frame) <= unknown
    ]


@dataclass(frozen=True)
class _Variance:
    """The variance of the effect on any part of the target, from that part's sums of ``columns``."""

    #: The target's mass t h on each row of the pool.
    mass: Vector
    #: The sets of rows of which a rule must leave enough: each arm's outcomes, and any unlabeled rows of the target.
    counted: list[Mask]
    n_arms: int
    #: (1 - beta)^2, over the number of unlabeled rows that each row of the sample stands for.
    from_unlabeled: float

    @classmethod
    def of(cls, whole: Narrowed) -> "_Variance":
        target = whole.fit.target
        mass = whole.arms[0].mass
        counted = [np.pad(arm.own, (0, len(mass) - whole.fit.table.m)) for arm in whole.arms]
        if target.uses_unlabeled_rows:
            counted.append(~whole.fit.pool.is_seen & (mass > 0))
        return cls(mass, counted, len(whole.arms), (1 - target.beta) ** 2 / max(whole.fit.sample.stands_for, 1))

    def columns(self, weights: Matrix) -> Matrix:
        """Return, by row: mass x k, the mass, mass x a_d by arm, the outcomes' a_d by arm, and the ``counted``."""
        on_target, on_own = weights
        on_target = self.mass * on_target
        return np.column_stack([on_target.sum(axis=0), self.mass, *on_target, *on_own, *self.counted])

    @cached_property
    def _fewest(self) -> Vector:
        return np.minimum(_FEWEST_ROWS, np.sum(self.counted, axis=1) / 2)

    def allows(self, kept: Mask) -> bool:
        """Tell whether enough rows are kept to fit weights on."""
        return bool((np.count_nonzero(self.counted & kept, axis=1) >= self._fewest).all() and self.mass @ kept > 0)

    def cost(self, price: float, sums: Matrix, bounds: Vector | float) -> Vector:
        """Return log variance + price x log p + the cost of the bounds, for rules that keep these ``sums`` of columns.

        The variance is the sum over arms of E[a_d | kept] / p, plus that of averaging over the kept unlabeled rows.
        """
        _, mass, on_target, on_own, counts = np.split(sums.T, [1, 2, 2 + self.n_arms, 2 + 2 * self.n_arms])
        with np.errstate(divide="ignore", invalid="ignore"):
            # Where an arm's weights do not add up to the kept share, the true ones are that much higher.
            variance = (on_target / mass / np.minimum(mass, on_own)).sum(axis=0)
            variance += self.from_unlabeled / counts[-1]  # if effects vary as much as the outcome's noise does
            costs = np.log(variance) + price * np.log(mass[0]) + _BOUND_COST * bounds
        return np.where((self._fewest <= counts.T).all(axis=1) & np.isfinite(costs), costs, np.inf)

    def best_rule(self, weights: Matrix, covariates: list[Bins], price: float) -> tuple[list[Condition], float]:
        """Return the conditions that cost least, and the part of the standard error that they take off."""
        values = self.columns(weights)
        # One condition alone may gain nothing where several together do, so also come from a narrower rule.
        narrow, _ = improve([], covariates, values, partial(self.cost, _PRICES[-1]))
        found = (improve(start, covariates, values, partial(self.cost, price)) for start in ([], narrow))
        conditions, _ = min(found, key=lambda rule: rule[1])
        before, after = self.cost(0, np.array([values.sum(axis=0), meets(conditions, len(values)) @ values]), 0)
        return conditions, 1 - np.exp((after - before) / 2) if conditions else 0.0


def search(whole: Narrowed, narrowed: Callable[[Mask], Narrowed]) -> Narrowed:
    """Return the first part of the target that passes the checks, or else the one that comes nearest."""
    covariates = _bins(whole)
    variance = _Variance.of(whole)
    weights = whole.weights(covariates, variance.mass)
    if not whole.is_weak and variance.best_rule(weights, covariates, _PRICES[0])[1] < _WORTHWHILE:
        return whole
    # A model of the whole target spends itself on the parts that the study lacks, so fit one without those.
    k = weights[0].sum(axis=0)
    is_near = k <= np.quantile(k[np.any(variance.counted[: variance.n_arms], axis=0)], _NEAR)
    latest = narrowed(is_near) if variance.allows(is_near) and not is_near.all() else whole
    tried = [whole]
    for price in _PRICES:
        weights = np.where(latest.kept, latest.weights(covariates, variance.mass), weights)
        conditions, _ = variance.best_rule(weights, covariates, price)
        kept = meets(conditions, len(k))
        if not any((kept == attempt.kept).all() for attempt in tried):
            tried.append(latest := replace(narrowed(kept), conditions=conditions))
            if latest.stake < _MENDED:
                return latest
    return min(tried, key=lambda attempt: attempt.stake)
