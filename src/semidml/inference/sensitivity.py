"""The terms of the omitted-variable bound, for the target population."""

from functools import partial

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.exceptions import warn
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.scores import Rows, Score
from semidml.scores.score import Contrast


def sensitivity_elements(result: Result) -> dict[str, Matrix]:
    """Return DoubleML's five arrays, with a column per repetition."""
    reps = [_elements(estimate, debias=True) for estimate in result.estimates]
    if any(rep["nu2"] <= 0 for rep in reps):
        warn("The debiased nu2 is not positive, so the representer's mean square is used. Check the weights.")
        reps = [_elements(estimate, debias=False) for estimate in result.estimates]
    return {key: np.column_stack([rep[key] for rep in reps])[:, :, None] for key in reps[0]}


def _columns(score: Score, contrast: Contrast, rows: Rows) -> list[Vector]:
    alpha = rows.signed_weight(contrast)
    functional = score.mass(rows) * (np.square(contrast) @ np.array(rows.a))
    # A survey weight counts a row that often, so it enters the representer's square once.
    squared = np.divide(alpha**2, rows.survey, out=np.zeros(len(rows)), where=alpha != 0)
    return [rows.survey * rows.labeled, rows.survey * rows.residual**2, alpha, squared, functional]


def _elements(estimate: Estimate, *, debias: bool) -> dict[str, Vector]:
    """Return one repetition's terms.

    Their product is mean(labeled * residual^2) * mean(alpha^2) over the N rows. The labeled share is moved
    from the first factor to the second, so that sigma2 is the residual variance that benchmarks expect.
    """
    fit = estimate.fit
    labeled, squares, alpha, squared, functional = fit.columns(partial(_columns, fit.score, estimate.contrast)).T
    share = labeled.mean()
    alpha = estimate.scale * alpha
    sigma2 = squares.mean() / share
    alpha2 = estimate.scale**2 * (2 * functional - squared if debias else squared)
    moment = alpha2.mean()
    centre = fit.sampling.centre
    return {
        "sigma2": np.array([sigma2]),
        "nu2": np.array([share * moment]),
        "psi_sigma2": centre((squares - labeled * sigma2) / share),
        "psi_nu2": centre(share * alpha2 + moment * labeled) - 2 * share * moment,
        "riesz_rep": alpha,
    }
