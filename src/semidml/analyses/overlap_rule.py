"""Whom the study can speak for: the rule as a query, and what it keeps."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.analyses.conditions import quoted
from semidml.analyses.narrowing import Narrowed, Refit, search
from semidml.analyses.words import of_contrast
from semidml.data.table import Table
from semidml.diagnostics.imbalance import weighted_means
from semidml.display.estimates import TextSafe
from semidml.display.numbers import like
from semidml.display.parts import Display, Shown
from semidml.display.plain import Exported
from semidml.inference.result import Result
from semidml.scores import Rows, Score
from semidml.scores.score import Contrast

_DESCRIBED = 8  # columns of covariates


@dataclass(frozen=True, repr=False)
class OverlapRule(Shown, Exported):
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


def overlap_rule(result: Result, refit: Refit) -> OverlapRule:
    """Search for the rule. Outcomes are read only afterwards, for the size of their noise."""
    whole = Narrowed.of(np.ones(len(result.first.pool), dtype=bool), result.first, refit)
    best = search(whole, partial(Narrowed.of, original=result.first, refit=refit))
    names = whole.fit.table.encoder.columns
    name = quoted(names[0])
    in_order = sorted(best.conditions, key=lambda condition: names.index(condition.bins.name))
    query = (
        " and ".join(condition.bins.query(condition.kept) for condition in in_order)
        or f"{name}.notna() or {name}.isna()"
    )
    _require_runs(query, result.first.table)
    table = _described(whole, best.kept)
    share = float(table["kept"].iloc[0]) if best.conditions else 1.0
    se = _expected_error(result, best, query, share) if best.conditions else result.se
    return OverlapRule(query, share, se, table, _verdict(result, best, query, share, se))


def _require_runs(query: str, table: Table) -> None:
    try:
        for frame, rows in zip(table.frames, table.study_rows, strict=True):
            frame.take(rows[:5]).query(query, engine="python")
    except Exception as error:  # pandas raises many kinds
        raise ValueError(
            f"The rule is {query}, which DataFrame.query cannot run on your rows ({error}). Give those columns "
            "plain text as names, and numbers a numeric dtype."
        ) from error


def _described(whole: Narrowed, kept: Mask) -> pd.DataFrame:
    fit = whole.fit
    # With no unlabeled rows, the target of the ATT is the treated rows themselves.
    mass = whole.arms[0].mass if fit.target.l else np.maximum(whole.arms[0].debiased_mass, 0)
    sides = pd.DataFrame({"kept": kept, "left out": ~kept})
    lines = {"share of the target": mass @ sides / mass.sum()}
    lines |= {f"outcomes in the {arm.name} arm": sides[: fit.table.m][arm.own].sum() for arm in whole.arms}
    x = fit.pool.numbers
    means = pd.DataFrame({side: weighted_means(x, mass * rows.to_numpy()) for side, rows in sides.items()})
    smds = (means["kept"] - means["left out"]).abs() / pd.DataFrame(x).std()
    names = fit.table.encoder.compact_names
    lines |= {f"mean of {names[j]}": means.loc[j] for j in smds.dropna().nlargest(_DESCRIBED).index}
    return TextSafe(pd.DataFrame(lines, dtype=float).T)


def _expected_error(result: Result, narrowed: Narrowed, query: str, share: float) -> float:
    """Put the narrowed weights on the fit's own residuals and predicted effects."""
    fit = result.first.unrefined
    contrast = result.estimates[0].contrast
    rows = narrowed.fit.rows()
    if fit.nuisances.completion.holds_response:  # then 1 / r is in the residuals, and the narrowed weights have it too
        per_outcome = [response.weight(narrowed.fit.seen) for response in narrowed.fit.nuisances.responses]
        rows = rows.replace(y=fit.seen.y, a=[a / weight for a, weight in zip(rows.a, per_outcome, strict=True)])
    kept_mass = share * fit.target.n * result.estimates[0].mass
    scaled = tuple(sign * kept_mass / arm.weights.sum() for sign, arm in zip(contrast, narrowed.arms, strict=True))
    noise = rows.signed_weight(scaled) * fit.rows().residual
    return fit.moments(partial(_kept_score, fit.score, contrast, query, noise)).ratio([1, 0], [0, 1])[1]


def _kept_score(score: Score, contrast: Contrast, query: str, noise: Vector, rows: Rows) -> list[Vector]:
    mass = score.mass(rows) - (0.0 if rows._fixed_mass is None else rows._fixed_mass)
    mass = mass * rows.frame.eval(query, engine="python").to_numpy(bool, na_value=False)
    return [mass * np.dot(contrast, rows.mu) + (noise if rows.seen.any() else 0.0), mass]


def _verdict(result: Result, best: Narrowed, query: str, share: float, se: float) -> str:
    target = result.first.target
    if not best.conditions:
        why = (
            "no rule of a few conditions mends its weak overlap"
            if best.is_weak
            else "no part of it lacks overlap enough to matter at this precision"
        )
        return f"The rule keeps the whole target: {why}. The standard error stays at {like(se, se)}."
    rows = "the unlabeled rows" if target.beta == 0 else "all rows"
    how = f"Apply the query to {rows}"
    if result.first.table.strata is not None:  # dropping rows may drop a survey's units
        how = f"Among {rows}, give those that fail the query the survey weight 0"
    expected = f"Expect a standard error of about {like(se, se)}; it is {like(result.se, result.se)} now."
    return (
        f"The study can best speak for {100 * share:.{2 + (share > 0.99)}g}% of the target: those with {query}. "
        + ("Even there the overlap is weak. " if best.is_weak else "")
        + f"{how}, fit again, and report the rule with the estimate. {of_contrast(result, expected)}"
    )
