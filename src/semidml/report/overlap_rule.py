"""Whom the study can speak for: the part of the target whose effect it estimates best, as a few conditions.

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

import numpy as np
import pandas as pd

from semidml._display import Display, Shown, like
from semidml._typing import Mask, Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.data.frames import as_levels
from semidml.data.table import MISSED_ROWS, Scan, Table
from semidml.inference.result import Result
from semidml.report.conditions import Bins, Condition, improve, meets, quoted
from semidml.report.findings import MATERIAL
from semidml.report.overlap import Arm, arms
from semidml.report.support import uncovered
from semidml.report.words import of_contrast
from semidml.scores import Rows, Score
from semidml.scores.design import Design
from semidml.scores.score import Contrast

#: Cross-fits the weights alone.
Refit = Callable[[Table, Scan, Design], FitResult]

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
_DESCRIBED = 8  # columns of covariates


@dataclass(frozen=True, repr=False)
class OverlapRule(Shown):
    """The part of the target that the study can speak for.

    Attributes
    ----------
    query : str
        At most four conditions, each on one covariate, for ``DataFrame.query``.
    share : float
        The part of the target that it keeps.
    se : float
        The standard error to expect once it is applied.
    table : DataFrame
        For those kept and those left out: their share of the target, the study's outcomes among them, and the means of
        the covariates in which they differ most.
    verdict : str
        The same in words.
    """

    query: str
    share: float
    se: float
    table: pd.DataFrame
    verdict: str

    def _display(self) -> Display:
        return Display(self.verdict, [] if self.share == 1 else [self.table])


@dataclass(frozen=True)
class _Narrowed:
    """The weights for a part of the target: some rows of the pool, which may be those that meet some conditions."""

    kept: Mask
    fit: FitResult
    conditions: Sequence[Condition] = ()

    @classmethod
    def of(cls, kept: Mask, original: FitResult, refit: Refit) -> "_Narrowed":
        """Fit them with every outcome set to 0. A row that is left out gets the survey weight 0."""
        table, design, sample = original.table, original.design, original.sample.block
        on_seen, on_sample = np.split(kept, [design.m])
        survey = table.seen.survey * (on_seen | (design.beta == 0))
        seen = replace(table.seen, y=0 * table.seen.y, survey=survey, with_proxies=None, follow_up=None)
        table = replace(table, seen=seen, roles=replace(table.roles, proxies=()), horizon=None, is_weighted=True)
        sample = replace(sample, survey=sample.survey * (on_sample | (design.beta == 1)))
        mean = float(sample.survey.mean()) if design.l else 1.0
        if not design.two_sample:
            share = survey.sum() / (survey.sum() + design.l * mean)
            design = replace(design, beta=share, labeled_share=share)
        return cls(kept, refit(table, Scan(sample, original.new_levels, mean), design))

    @cached_property
    def arms(self) -> list[Arm]:
        return arms(self.fit)

    @cached_property
    def gaps(self) -> dict[tuple[int, object], float]:
        """By arm and covariate, the share of the target that the arm's values of it leave uncovered."""
        return {(arm.number, each.covariate): each.excess for arm in self.arms for each in uncovered(self.fit, arm)}

    @property
    def error(self) -> float:
        """The standard error of a contrast, for outcomes with a noise of 1."""
        return float(np.sqrt(sum(sorted(1 / max(arm.effective_rows, 1) for arm in self.arms)[:2])))

    @cached_property
    def stake(self) -> float:
        """That of the fit's checks of positivity, with this error in place of one that needs outcomes."""
        excess = [0.0, *(arm.hole.excess for arm in self.arms if arm.hole), *self.gaps.values()]
        if not any(each.given for each in (self.fit.nuisances.labeling, *self.fit.nuisances.representers)):
            excess += [1 - arm.total for arm in self.arms if arm.has_wrong_total]  # given ones suit the whole target
        shortfall = max(min(_FEW_EFFECTIVE, arm.n_rows / 2) / max(arm.effective_rows, 1) for arm in self.arms)
        return max(max(excess) / self.error, shortfall if shortfall > 1 else 0.0)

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
        if (hole := arm.hole) is not None and hole.excess >= _MENDED * self.error and not is_bent:
            in_hole = np.pad(hole.rows, (0, len(weights) - len(hole.rows)))
            weights = np.maximum(weights, in_hole * hole.share * arm.mass.sum() / (hole.outcomes + 1))
        for bins in gaps:
            is_uncovered = bins.without(on_own > 0, arm.mass / arm.mass.sum(), MISSED_ROWS / arm.n_rows)
            weights = np.maximum(weights, _UNCOVERED * usual * is_uncovered)
        return weights


def overlap_rule(result: Result, refit: Refit) -> OverlapRule:
    """Search for the rule. Outcomes are read only afterwards, for the size of their noise."""
    if result.first.design.is_matched:
        raise NotImplementedError("overlap_rule() needs the target's rows, and Margins has none. Match fewer margins.")
    whole = _Narrowed.of(np.ones(len(result.first.pool), dtype=bool), result.first, refit)
    covariates = _bins(whole)
    best = _search(whole, covariates, partial(_Narrowed.of, original=result.first, refit=refit))
    name = quoted(covariates[0].name)
    in_order = sorted(best.conditions, key=lambda each: whole.fit.table.encoder.columns.index(each.bins.name))
    query = " and ".join(each.bins.query(each.kept) for each in in_order) or f"{name}.notna() or {name}.isna()"
    _require_runs(query, result.first.table)
    table = _described(whole, best.kept)
    share = float(table["kept"].iloc[0]) if best.conditions else 1.0
    se = _expected_error(result, best, query, share) if best.conditions else result.se
    return OverlapRule(query, share, se, table, _verdict(result, best, query, share, se))


def _bins(whole: _Narrowed) -> list[Bins]:
    fit = whole.fit
    encoder = fit.table.encoder
    frame = encoder.floats(fit.pool.covariates(as_frame=True))
    row_sets = [whole.arms[0].mass > 0, *(np.pad(arm.own, (0, len(frame) - len(arm.own))) for arm in whole.arms)]

    def written(name: object) -> dict[object, object]:
        return {value: encoder.spellings[name](value) for own in fit.table.frames for value in as_levels(own[name])[1]}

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
    def of(cls, whole: _Narrowed) -> "_Variance":
        design = whole.fit.design
        mass = whole.arms[0].mass
        counted = [np.pad(arm.own, (0, len(mass) - design.m)) for arm in whole.arms]
        if design.beta < 1:
            counted.append(~whole.fit.pool.is_seen & (mass > 0))
        return cls(mass, counted, len(whole.arms), (1 - design.beta) ** 2 / max(whole.fit.sample.stands_for, 1))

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


def _search(whole: _Narrowed, covariates: list[Bins], narrowed: Callable[[Mask], _Narrowed]) -> _Narrowed:
    variance = _Variance.of(whole)
    weights = whole.weights(covariates, variance.mass)
    if whole.stake < _WEAK and variance.best_rule(weights, covariates, _PRICES[0])[1] < _WORTHWHILE:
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


def _require_runs(query: str, table: Table) -> None:
    try:
        for frame in table.frames:
            frame.head(_FEWEST_ROWS).query(query, engine="python")
    except Exception as error:  # pandas raises many kinds
        raise ValueError(
            f"The rule is {query}, which DataFrame.query cannot run on your rows ({error}). Give those columns "
            "plain text as names, and numbers a numeric dtype."
        ) from error


def _described(whole: _Narrowed, kept: Mask) -> pd.DataFrame:
    fit = whole.fit
    # With no unlabeled rows, the target of the ATT is the treated rows themselves.
    mass = whole.arms[0].mass if fit.design.l else np.maximum(whole.arms[0].debiased_mass, 0)
    sides = pd.DataFrame({"kept": kept, "left out": ~kept})
    lines = {"share of the target": mass @ sides / mass.sum()}
    lines |= {f"outcomes in the {arm.name} arm": sides[: fit.design.m][arm.own].sum() for arm in whole.arms}
    x = pd.DataFrame(fit.pool.numbers)
    weights = sides.mul(mass, axis=0)
    means = x.fillna(0).T.dot(weights) / x.notna().T.astype(float).dot(weights)
    gaps = (means["kept"] - means["left out"]).abs() / x.std()
    names = fit.table.encoder.compact_names
    lines |= {f"mean of {names[j]}": means.loc[j] for j in gaps.dropna().nlargest(_DESCRIBED).index}
    return pd.DataFrame(lines, dtype=float).T


def _expected_error(result: Result, narrowed: _Narrowed, query: str, share: float) -> float:
    """Put the narrowed weights on the fit's own residuals and predicted effects."""
    fit = result.first.unrefined
    contrast = result.estimates[0].contrast
    rows = narrowed.fit.rows()
    if fit.filling is not None:  # the pseudo-outcome holds 1 / r, and all of an arm's rows have one
        responses = [each.weight(narrowed.fit.seen) for each in narrowed.fit.nuisances.responses]
        rows = rows.replace(y=fit.seen.y, a=[a / each for a, each in zip(rows.a, responses, strict=True)])
    kept_mass = share * fit.design.n * result.estimates[0].mass
    scaled = tuple(sign * kept_mass / arm.weights.sum() for sign, arm in zip(contrast, narrowed.arms, strict=True))
    noise = rows.signed_weight(scaled) * fit.rows().residual
    return fit.moments(partial(_kept_score, fit.score, contrast, query, noise), 1.0).ratio([1, 0], [0, 1])[1]


def _kept_score(score: Score, contrast: Contrast, query: str, noise: Vector, rows: Rows) -> list[Vector]:
    mass = score.mass(rows) - (0.0 if rows._fixed_mass is None else rows._fixed_mass)
    mass = mass * rows.frame.eval(query, engine="python").to_numpy(bool, na_value=False)
    return [mass * np.dot(contrast, rows.mu) + (noise if rows.seen.any() else 0.0), mass]


def _verdict(result: Result, best: _Narrowed, query: str, share: float, se: float) -> str:
    design = result.first.design
    is_weak = best.stake >= _WEAK
    if not best.conditions:
        why = "no rule of a few conditions mends its weak overlap" if is_weak else "the study can speak for all of it"
        return f"The rule keeps the whole target: {why}. The standard error stays at {like(se, se)}."
    rows = "the unlabeled rows" if design.beta == 0 else "all rows"
    how = f"Apply the query to {rows}"
    if result.first.table.strata is not None:  # dropping rows may drop a survey's units
        how = f"Among {rows}, give those that fail the query the survey weight 0"
    expected = f"Expect a standard error of about {like(se, se)}; it is {like(result.se, result.se)} now."
    return (
        f"The study can best speak for {100 * share:.{2 + (share > 0.99)}g}% of the target: those with {query}. "
        + "Even there the overlap is weak. " * is_weak
        + f"{how}, fit again, and report the rule with the estimate. {of_contrast(result, expected)}"
    )
