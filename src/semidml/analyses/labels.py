"""Which rows to label next."""

from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from semidml._typing import Mask, Matrix, Vector
from semidml.analyses.subsample_planning import last_phase
from semidml.crossfit.refit import inner_residuals
from semidml.crossfit.result import Augmentation, FitResult
from semidml.findings import warn
from semidml.nuisances.factors import Selection
from semidml.nuisances.response import response_weight
from semidml.scores.rows import own_arm
from semidml.superlearners.spread import Spread

_UNIFORM = 0.2
_FEWEST = 20  # labeled rows in an arm


Among = Literal["lost", "unlabeled", "incomplete"]


def choose_labels(fit: FitResult, n: int, among: Among | None, rng: np.random.Generator) -> pd.DataFrame:
    """Return every row's probability of a label in either wave, and the second wave's draw."""
    fit = fit.unrefined
    table = fit.table
    table.require_memory("choose_labels()")
    among = _read_among(fit, among)
    if among == "incomplete":
        weighted = _validated_phase(fit).weighted
        left = table.whole.scatter(weighted.phase.eligible & ~weighted.phase.selected, False, False)
    elif table.subsample_columns:
        raise NotImplementedError(
            f"among={among!r} needs every row's covariates, and {table.subsample_columns} are on a subsample. Choose "
            "with a fit that has subsample_cols=[]; its probabilities are valid for any later fit."
        )
    else:
        left = table.scatter(table.seen.lacks_outcome & (among == "lost"), among == "unlabeled", False)
    if not isinstance(n, Integral) or isinstance(n, bool) or n < 1:
        raise ValueError(f"n must be a whole number of 1 or more, got {n!r}.")
    if n > left.sum():
        lack = "are not complete" if among == "incomplete" else "have no outcome"
        raise ValueError(f"n={n} is more than the {left.sum()} rows that {lack} yet. Ask for at most that many.")
    first, worth = {"lost": _missing_outcomes, "unlabeled": _unlabeled_rows, "incomplete": _incomplete_rows}[among](fit)
    fewest = min(np.count_nonzero(table.seen.in_arm(arm)) for arm in range(table.n_arms))
    if fewest < _FEWEST:
        warn(
            f"An arm of the pilot has {fewest} outcomes, too few to learn where labels help. All rows are drawn alike."
        )
        worth = np.ones(len(worth))
    second = _second_wave(first, worth, left, n)
    chosen = np.zeros(len(left), dtype=bool)
    chosen[left] = _draw(second[left], rng)
    index = table.index if table.index.is_unique or len(table.frames) == 1 else None
    return pd.DataFrame({"probability": np.minimum(first + (1 - first) * second, 1), "chosen": chosen}, index)


def _read_among(fit: FitResult, among: Among | None) -> Among:
    if among not in (None, "lost", "unlabeled", "incomplete"):
        raise ValueError(f"among must be 'lost', 'unlabeled' or 'incomplete', got {among!r}.")
    if among is None and last_phase(fit) is not None:
        among = "incomplete"
    elif among is None:
        among = "lost" if fit.study.observed.has_proxies or not fit.target.l else "unlabeled"
    if among == "unlabeled" and fit.table.roles.treatment in fit.table.subsample_columns:
        among = "incomplete"  # those are the rows with no treatment
    if among == "unlabeled" and fit.target.two_sample:
        raise ValueError(
            "Labeling chosen rows of the unlabeled sample would change what that sample stands for. "
            "Use design='one-sample', in which all rows together are the target."
        )
    return among


def _validated_phase(fit: FitResult) -> Augmentation:
    if (phase := last_phase(fit)) is None:
        raise ValueError("among='incomplete' is for a subsample, and this fit imputes none. Leave among out.")
    return phase


def _incomplete_rows(fit: FitResult) -> tuple[Vector, Vector]:
    """Return kappa in the first wave, and sd(chi | Z) times the row's weight. That is Neyman's allocation."""
    phase = _validated_phase(fit)
    weighted = phase.weighted
    eligible = weighted.phase.eligible
    if weighted.source.known is not None:  # the second wave builds on each row's first probability
        weighted.source.known(weighted.rows.block, needed=eligible)
    worth = np.full(len(eligible), np.nan)
    worth[eligible] = weighted.before[eligible] * phase.spread
    return fit.table.whole.scatter(weighted.probability, np.nan, np.nan), fit.table.whole.scatter(worth, np.nan, np.nan)


def _spreads(fit: FitResult, *, proxies: bool) -> Matrix:
    """Return the noise's size on the N rows, by arm. A row's comes from models that never saw its fold."""
    table = fit.table
    seen = table.seen
    blocks = [fit.seen] if proxies or not len(fit.rest) else [fit.seen, fit.rest]
    x = [rows.block.inputs(proxies=proxies).compact for rows in blocks]
    layout = seen.inputs(proxies=proxies).encoder.layout
    spreads = np.ones((table.n_rows, table.n_arms))
    for fold in range(fit.split.n_folds):
        residual = inner_residuals(fit, fold, given_proxies=proxies)
        own = np.flatnonzero(~np.isnan(residual))
        model = Spread(x[0][own], layout, residual[own], seen.d[own].astype(int), table.n_arms)
        for rows, values in zip(blocks, x, strict=True):
            if (inside := rows.fold == fold).any():
                spreads[rows.position[inside]] = model(values[inside])
    return spreads


def _missing_outcomes(fit: FitResult) -> tuple[Vector, Vector]:
    """Return r in the first wave, and a_D sd(Y | D, X, Z). Both are NaN on rows that are in no arm."""
    seen = fit.seen
    nuisances = fit.nuisances
    arm = np.minimum(seen.d.astype(int), fit.table.n_arms - 1)
    for known in nuisances.known_factors.factors:
        if known.stage is Selection.OBSERVED:  # the second wave builds on each row's first probability
            known.given(seen.block, needed=seen.d == known.arm)
    per_outcome = response_weight(nuisances.responses, seen)
    in_a = own_arm(seen.d, [representer.response_weight(seen) for representer in nuisances.representers])
    a = own_arm(seen.d, list(np.abs(seen.a))) / in_a
    spread = _spreads(fit, proxies=True)[seen.position, arm]
    first = fit.table.scatter(1 / per_outcome, np.nan, np.nan)
    return first, fit.table.scatter(seen.survey * a * spread, np.nan, np.nan)


def _unlabeled_rows(fit: FitResult) -> tuple[Vector, Vector]:
    """Return s in the first wave, and the root of the sum over arms of var_d / e_d, times the target's weight."""
    labeling = fit.nuisances.labeling
    blocks = fit.seen, fit.rest
    first = fit.table.scatter(labeling.probability(fit.seen), labeling.probability(fit.rest), np.nan)
    # a_d / w is h / e_d, and one factor h stays outside the root.
    on_seen, on_rest = ((np.abs(rows.a) * rows.h * rows.survey**2 / labeling.weight(rows)).T for rows in blocks)
    per_label = fit.table.scatter(on_seen, on_rest, np.nan)
    return first, np.sqrt((per_label * _spreads(fit, proxies=False) ** 2).sum(axis=1))


def _second_wave(first: Vector, worth: Vector, left: Mask, n: int) -> Vector:
    """Return each row's probability if it has no label yet. The overall one follows ``worth`` as far as it can."""
    worth = np.maximum(worth / np.nanmean(worth), 1e-6)

    def probability(scale: float) -> Vector:
        return np.clip((scale * worth - first) / np.maximum(1 - first, 1e-12), 0, 1)

    even = n / left.sum()
    if even == 1:
        return np.ones(len(left))
    scale = brentq(lambda scale: probability(scale)[left].sum() - n, 0, 2e6, xtol=1e-14)
    return (1 - _UNIFORM) * probability(scale) + _UNIFORM * even


def _draw(probabilities: Vector, rng: np.random.Generator) -> Mask:
    """Draw exactly as many rows as the probabilities add up to, each with its own."""
    order = rng.permutation(len(probabilities))
    ends = np.cumsum(probabilities[order])
    ends *= round(ends[-1]) / ends[-1]
    chosen = np.empty(len(probabilities), dtype=bool)
    chosen[order] = np.diff(np.floor(np.append(0, ends) + rng.uniform(1e-6, 1 - 1e-6))) > 0
    return chosen
