"""The rows that carry the most of the variance."""

import numpy as np
import pandas as pd

from semidml.crossfit.engine import CrossFit, score_around

_LISTED = 5


def influential_rows(fit: CrossFit) -> pd.DataFrame:
    """List the top rows by their number among the N. Of streamed rows, those in the sample are looked at."""
    effect, se, mass = fit.estimate
    design = fit.setup.design
    seen = fit.rows(fit.seen)
    psi = score_around(fit.score, effect, seen)[0]
    centre = psi.mean() if design.two_sample and design.l else 0.0
    influence = psi - centre
    position = seen.position
    if design.l:
        block = fit.rest if fit.stack.stream is None else fit.sample
        on_block = score_around(fit.score, effect, fit.rows(block))[0] / block.stands_for
        influence = np.append(influence, on_block + block.survey * centre * design.m / design.l)
        position = np.append(position, block.position)
    squares = (influence / (design.n * mass)) ** 2
    total = se**2 if fit.stack.clusters is None else squares.sum()
    top = np.argpartition(-squares, min(_LISTED, len(squares) - 1))[:_LISTED]
    top = top[np.argsort(-squares[top])]
    details = pd.DataFrame({"outcome": seen.y, "residual": seen.residual, "weight": np.abs(seen.alpha)})
    table = details.reindex(top).set_axis(pd.Index(position[top], name="row"))
    table.insert(0, "share of variance", squares[top] / total if total > 0 else 0.0)
    return table
