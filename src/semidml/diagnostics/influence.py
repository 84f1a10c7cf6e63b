"""The rows that account for the most of the variance."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.inference.estimate import Estimate
from semidml.nuisances.predicted import Predicted

_LISTED = 5
_STRAY = 5


def influential_rows(estimate: Estimate) -> pd.DataFrame:
    """List the top rows by their number among the N. Of streamed rows, those in the sample are looked at."""
    fit = estimate.fit
    influence, blocks = _influence(estimate)
    position = np.concatenate([block.position for block in blocks])
    squares = (influence / fit.target.n) ** 2
    total = estimate.se**2 if fit.table.clusters is None else squares.sum()
    top = pd.Series(squares).nlargest(_LISTED).index
    seen = fit.rows()
    outcome = np.where(fit.table.seen.censored, np.nan, fit.table.seen.y)
    details = pd.DataFrame({"outcome": outcome, "residual": seen.residual, "weight": seen.weight}, seen.position)
    table = details.reindex(pd.Index(position[top], name="row"))
    table.insert(0, "share of variance", squares[top] / total if total > 0 else 0.0)
    return table


def _influence(estimate: Estimate) -> tuple[Vector, list[Predicted]]:
    """Return the influence of the rows of some blocks, and those blocks. The sample stands for any streamed rows."""
    fit = estimate.fit
    target = fit.target
    if fit.table.stream is None:
        position = np.append(fit.seen.position, fit.rest.position)  # a row outside a subsample weighs little
        return estimate.influence()[position] * (target.n / fit.table.n_rows), [fit.seen, fit.rest]
    sample = fit.sample
    on_sample = estimate.random_score(fit.rows(sample))[0] / sample.stands_for
    if target.two_sample and not fit.finite_population:
        # The scores add up to 0, so the seen rows' sum gives the others' mean.
        on_sample += sample.survey * estimate.score_of(fit.rows()).sum() / target.l
    return np.append(estimate.seen_influence(), on_sample), [fit.seen, sample]


def heaviest_cluster(estimate: Estimate) -> tuple[Hashable, object, float]:
    """Return the column, the id and the share of the variance of the cluster that has the largest."""
    table = estimate.fit.table
    if table.clusters is None:
        return None, None, 0.0
    if table.stream is None:  # a stratum's centring lies on all of its rows, those with no weight too
        codes, influence = table.clusters[:, 0], estimate.influence()
    else:
        influence, blocks = _influence(estimate)
        influence *= np.concatenate([np.full(len(block), block.stands_for) for block in blocks])
        codes = np.concatenate([block.block.cluster for block in blocks])
    squares = np.bincount(codes, influence) ** 2
    top = np.argmax(squares)
    return table.roles.clusters[0], table.cluster_codes[0].ids[top], squares[top] / (squares.sum() or 1)


def stray_value(fit: FitResult) -> tuple[int, Hashable, float] | None:
    """Return a row, covariate and value that lie beyond all others by several times their range."""
    x = fit.pool.numbers
    # One stray row is not in both of two samples, so most data can be cleared with no sort.
    samples = [x[start :: 2 + len(x) // 1000] for start in (0, 1)]
    low = np.maximum(*(np.fmin.reduce(sample) for sample in samples))
    high = np.minimum(*(np.fmax.reduce(sample) for sample in samples))
    if (np.maximum(low - np.fmin.reduce(x), np.fmax.reduce(x) - high) < _STRAY * (high - low)).all():
        return None
    filled = np.where(np.isnan(x), np.nanmedian(x, axis=0), x)
    lowest, low, high, highest = np.partition(filled, [0, 1, -2, -1], axis=0)[[0, 1, -2, -1]]
    excess = np.array([low - lowest, highest - high]) / np.where(high > low, high - low, np.inf)
    if excess.max() < _STRAY:
        return None
    side, j = np.unravel_index(np.argmax(excess), excess.shape)
    row = np.argmax(filled[:, j] if side else -filled[:, j])
    return int(fit.pool.join(lambda rows: rows.position)[row]), fit.table.encoder.number_origins[j], x[row, j]
