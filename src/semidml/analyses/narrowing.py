"""The search for the part of the target whose effect the study estimates best. It reads no outcome's value.

A row of the target adds variance in proportion to k, the sum of the arms' weights there. So a part with the share p has
the variance E[k | kept] / p, which is least if it keeps k <= 2 E[k | kept]. The search looks for conditions that come
near that. It then fits the weights again, and narrows further while the checks of positivity still find a hole.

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

#: Stakes, in standard errors. Both are under the fit's own, since other folds give other weights.
_WEAK, _MENDED = 0.8 * MATERIAL, 0.5 * MATERIAL
_FEW_EFFECTIVE = 15  # likewise above the 10 at which the fit warns
#: Where no check fails, a rule changes the question only if it takes this much off the standard error.
_WORTHWHILE = 1 / 3
_BOUND_COST = 0.1  # of the log variance, so that each bound must take 5% off the standard error
#: Of the log share that is kept. 0 gives the least variance. The first keeps more: it gives up half of the target only
#: for a tenth off the standard error. The later ones give up more and more, for as long as a check fails.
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
        on_seen, on_sample = np.split(kept, [target.m])
        survey = table.seen.survey * (on_seen | (target.beta == 0))
        table = replace(table, seen=replace(table.seen, survey=survey), is_weighted=True)
        sample = replace(sample, survey=sample.survey * (on_sample | (not target.uses_unlabeled_rows)))
        mean = float(sample.survey.mean()) if target.l else 1.0
        if not target.two_sample:
            share = survey.sum() / (survey.sum() + target.l * mean)
            target = replace(target, beta=share, labeled_share=share)
        return cls(kept, refit(table, Scan(sample, original.new_levels, mean), target))

    @cached_property
    def arms(self) -> list[Arm]:
        """Each arm's weights."""
        return arms(self.fit)

    @cached_property
    def gaps(self) -> dict[tuple[int, object], float]:
        """By arm and covariate, the share of the target that the arm's values of it leave uncovered."""
        return {(arm.number, each.covariate): each.excess for arm in self.arms for each in uncovered(self.fit, arm)}

    def _error(self, arm: Arm) -> float:
        """Return the least standard error of a contrast with an arm, for outcomes with a noise of 1."""
        other = max((each.effective_rows for each in self.arms if each is not arm), default=np.inf)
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
        """That of the fit's checks of positivity, with errors that need no outcomes."""
        of_holes = max(self._excess(arm) / self._error(arm) for arm in self.arms)
        shortfall = max(min(_FEW_EFFECTIVE, arm.n_rows / 2) / max(arm.effective_rows, 1) for arm in self.arms)
        return max(of_holes, shortfall if shortfall > 1 else 0.0)

    @property
    def is_weak(self) -> bool:
        """Whether a fit might warn."""
        return self.stake >= _WEAK

    def weights(self, covariates: list[Bins], mass: Vector) -> Matrix:
        """Return each arm's weights on the pool and on its own outcomes, scaled to stand for the kept ``mass``."""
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
        gaps = [each for each in covariates if (arm.number, each.name) in self.gaps]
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
    ]


@dataclass(frozen=True)
class _Variance:
    """The variance of the effect on any part of the target, from that part's sums of ``columns``."""

    mass: Vector
    #: Each arm's outcomes on the pool and then, if the target needs them, the unlabeled rows.
    counted: list[Mask]
    n_arms: int
    #: The square of the unlabeled rows' share of the target.
    from_unlabeled: float

    @classmethod
    def of(cls, whole: Narrowed) -> "_Variance":
        target = whole.fit.target
        mass = whole.arms[0].mass
        counted = [np.pad(arm.own, (0, len(mass) - target.m)) for arm in whole.arms]
        if target.uses_unlabeled_rows:
            counted.append(~whole.fit.pool.is_seen & (mass > 0))
        return cls(mass, counted, len(whole.arms), (1 - target.beta) ** 2 / max(whole.fit.sample.stands_for, 1))

    def columns(self, weights: Matrix) -> Matrix:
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
        """Return the log variance of some rules, plus the price of their share and of their bounds."""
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
        conditions, _ = min(found, key=lambda each: each[1])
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
        if not any((kept == each.kept).all() for each in tried):
            tried.append(latest := replace(narrowed(kept), conditions=conditions))
            if latest.stake < _MENDED:
                return latest
    return min(tried, key=lambda each: each.stake)
