"""The rows that carry the most of the variance."""

import numpy as np
import pandas as pd

from semidml._typing import Index, Vector
from semidml.inference.estimate import Estimate

_LISTED = 5


def influential_rows(estimate: Estimate) -> pd.DataFrame:
    """List the top rows by their number among the N. Of streamed rows, those in the sample are looked at."""
    fit = estimate.fit
    influence, position = _influence(estimate)
    squares = (influence / fit.design.n) ** 2
    total = estimate.se**2 if fit.table.clusters is None else squares.sum()
    top = np.argpartition(-squares, min(_LISTED, len(squares) - 1))[:_LISTED]
    top = top[np.argsort(-squares[top])]
    seen = fit.rows()
    details = pd.DataFrame({"outcome": seen.y, "residual": seen.residual, "weight": seen.weight}, seen.position)
    table = details.reindex(pd.Index(position[top], name="row"))
    table.insert(0, "share of variance", squares[top] / total if total > 0 else 0.0)
    return table


def _influence(estimate: Estimate) -> tuple[Vector, Index]:
    fit = estimate.fit
    design = fit.design
    if fit.table.stream is None:
        return estimate.influence(), np.arange(design.n)
    sample = fit.sample
    on_sample = estimate.score_of(fit.rows(sample)) / sample.stands_for
    if design.two_sample:  # the scores add up to 0, so the seen rows' sum gives the others' mean
        on_sample += sample.survey * estimate.score_of(fit.rows()).sum() / design.l
    return np.append(estimate.seen_influence(), on_sample), np.append(fit.seen.position, sample.position)
