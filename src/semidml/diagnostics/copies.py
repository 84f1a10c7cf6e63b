"""Covariates that give the outcome away."""

from collections.abc import Hashable, Iterator
from itertools import islice

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from semidml._typing import Matrix, Vector
from semidml.data.encoding import Encoder
from semidml.diagnostics.imbalance import checked_columns, standardised
from semidml.diagnostics.stakes import Stakes
from semidml.findings import UNBOUNDED, Finding
from semidml.inference.risks import FEW_EVENTS
from semidml.toolkit.columns import Imputer

_COMPARED_ROWS = 400  # every pair of them is compared
_DISCORDANT = 0.015  # of the pairs, as a correlation of 0.999 leaves
_UNTIED = 0.5  # of the pairs, so that a coarse scale is no copy
_UNEXPLAINED = 0.002  # of the outcome's variance, for the same correlation
_CLEAR_EFFECT = 4  # standard errors
_TRACE_OF_EFFECT = 0.01  # standard deviations, which a learner's shrinkage can leave beside a copy


def outcome_copies(stakes: Stakes) -> Iterator[Finding]:
    """Find a covariate that orders the rows as the outcome does, or several that add up to it."""
    outcomes = stakes.fit.study.outcome.copyable(stakes.fit.table.seen)
    return islice((finding for name, y in outcomes.items() for finding in _copies_of(stakes, y, name)), 1)


def _copies_of(stakes: Stakes, y: Vector, outcome: str) -> Iterator[Finding]:
    fit = stakes.fit
    labeled = np.flatnonzero(~np.isnan(y))
    in_order = labeled[np.argsort(y[labeled], kind="stable")]
    # The ends hold the events, if those are rare.
    places = [np.linspace(0, len(labeled) - 1, _COMPARED_ROWS).astype(int), np.arange(-FEW_EVENTS, FEW_EVENTS)]
    rows = in_order[np.unique(np.concatenate(places) % len(labeled))]
    if len(rows) - np.unique(y[rows], return_counts=True)[1].max() < FEW_EVENTS:
        return
    x, origins = checked_columns(fit)
    x = x[rows]
    columns, is_exact = _in_order_of(y[rows], _with_levels_in_order(x, y[rows], origins, fit.table.encoder))
    if names := tuple(dict.fromkeys(origins[j] for j in columns or _adding_up_to(y[rows], x))):
        # An effect that stands out all the same shows that the outcome holds more than those covariates.
        has_effect = not is_exact and any(
            abs(contrast.effect) > max(_CLEAR_EFFECT * contrast.se, _TRACE_OF_EFFECT * contrast.factor * y[rows].std())
            for contrast in stakes.contrasts
        )
        yield Finding(
            "outcome_copy",
            f"The covariates {list(names)} all but determine the outcome {outcome}, as a copy of it "
            "would. Adjusting for what was measured after treatment removes the effect.",
            "Leave any such covariate out of x_cols.",
            0.0 if has_effect else UNBOUNDED,
            names,
        )


def _with_levels_in_order(x: Matrix, y: Vector, origins: list[Hashable], encoder: Encoder) -> Matrix:
    """Put each level's mean outcome in place of a covariate's first indicator, so that bands of the outcome show."""
    x = x.copy()
    for name, levels in encoder.levels.items():
        if 2 < len(levels) <= len(y) / FEW_EVENTS:
            columns = [j for j, origin in enumerate(origins) if origin == name]
            codes = x[:, columns] @ np.arange(1, len(columns) + 1)
            x[:, columns[0]] = pd.Series(y).groupby(codes).transform("mean")
    return x


def _in_order_of(y: Vector, x: Matrix) -> tuple[list[int], bool]:
    """Return a column that puts next to no pair of rows in another order than the sorted y, and if it puts none."""
    ranks = rankdata(np.where(np.isnan(x), np.inf, x), axis=0)
    ranks = np.where(np.isnan(x), 0, ranks - (np.count_nonzero(~np.isnan(x), axis=0) + 1) / 2)
    correlation = np.arange(len(y)) @ ranks / (ranks.std(axis=0) + 1e-9)
    best = int(np.argmax(np.abs(correlation)))
    column = x[:, best]
    agreement = np.sign(correlation[best] * (column[:, None] - column))[y[:, None] > y]
    agreement = agreement[~np.isnan(agreement)]
    if len(agreement) < FEW_EVENTS * len(y) / 2:
        return [], False
    discordant = np.mean(agreement < 0)
    if len(np.unique(y)) == 2:  # it has only one cut, which a strong risk factor may nearly match
        is_copy = np.mean(agreement <= 0) <= _DISCORDANT / 3
    else:
        is_copy = discordant <= _DISCORDANT and np.mean(agreement > 0) > _UNTIED
    return ([best], not discordant) if is_copy else ([], False)


def _adding_up_to(y: Vector, x: Matrix) -> list[int]:
    """Return the columns that matter in a linear fit of y, if that leaves next to nothing."""
    impute = Imputer(x)
    z = standardised(impute(x))
    if 2 * z.shape[1] > len(y):
        return []
    deviation = (y - y.mean()) / y.std()
    coef = np.linalg.lstsq(z, deviation)[0]
    if np.var(deviation - z @ coef) > _UNEXPLAINED:
        return []
    return np.append(np.arange(x.shape[1]), impute.flagged)[
        np.abs(coef) * z.std(axis=0) > np.sqrt(_UNEXPLAINED)
    ].tolist()
