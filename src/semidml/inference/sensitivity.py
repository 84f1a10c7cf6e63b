"""The omitted-variable bound for the target population: its terms, and its confidence limits."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import Columns, FitResult
from semidml.findings import warn
from semidml.inference.estimate import Estimate
from semidml.inference.repeated import Repeated, combine
from semidml.inference.result import Result
from semidml.scores import Rows, Score
from semidml.scores.rows import fitted_weights
from semidml.scores.score import Contrast

_NOT_POSITIVE = "The debiased nu2 is not positive, so the representer's mean square is used. Check the weights."


def _can_debias(result: Result) -> bool:
    """Tell whether the weights are a function of the covariates. A regression of all arms sets them row by row."""
    return result.first.rows()._cross_weights is None


def sensitivity_elements(result: Result) -> dict[str, Matrix]:
    """Return DoubleML's five arrays, with a column per repetition."""
    reps = [_elements(estimate, debias=_can_debias(result)) for estimate in result.estimates]
    if any(rep["nu2"] <= 0 for rep in reps):
        warn(_NOT_POSITIVE)
        reps = [_elements(estimate, debias=False) for estimate in result.estimates]
    return {key: np.column_stack([rep[key] for rep in reps])[:, :, None] for key in reps[0]}


def _squared_residuals(fit: FitResult) -> Vector:
    """Return those of the seen rows, less the noise that completing censored outcomes adds."""
    rows = fit.rows()
    y = np.nan_to_num(rows.y)
    distances = fit.nuisances.completion.squared_distances(fit.seen, y, y - rows.residual)
    from_censoring = np.where(rows.labeled, rows.residual**2 - distances, 0.0)
    return _squared_within_groups(fit) - from_censoring


def _squared_within_groups(fit: FitResult) -> Vector:
    """Return the squared residuals. With fixed effects they are taken within groups, and scaled by n / (n - 1)."""
    rows = fit.rows()
    groups = fit.study.assigned.adjusted_groups(fit)
    if not (groups.exist and groups.are_fixed):
        return rows.residual**2
    indicators = groups.indicators()
    sizes, totals = (indicators @ (indicators.T @ values) for values in (1.0 * rows.labeled, rows.residual))
    is_compared = rows.labeled & (sizes > 1)
    within = (rows.residual * sizes - totals)[is_compared] ** 2 / (sizes * (sizes - 1))[is_compared]
    squares = np.where(sizes == 1, within.mean(), rows.residual**2)  # a lone row shows nothing of its own noise
    squares[is_compared] = within
    return squares


def _columns(score: Score, contrast: Contrast, rows: Rows) -> list[Vector]:
    """Return the labeled rows' weight, alpha, its square and the functional at alpha.

    A survey weight or a known factor only says how many rows a row stands for. So it weights the residuals and enters
    alpha's square once, and the functional is that of the fitted part.
    """
    counts = rows.design_weight
    alpha = rows.signed_weight(contrast)
    functional = score.mass(rows) * (np.square(contrast) @ fitted_weights(rows))
    squared = np.divide(alpha**2, counts, out=np.zeros(len(rows)), where=alpha != 0)
    return [counts, alpha, squared, functional]


def _left_out(fit: FitResult) -> Vector:
    """Return the weight of the rows in arms that ``treatment_levels`` leaves out, at the others' rate of outcomes.

    Their outcomes are unused but not missing. They count as labeled, so that a bound is the same with any levels.
    """
    block = fit.table.seen
    left_out = fit.seen.survey * block.left_out
    return left_out * fit.rows().design_weight.sum() / (fit.seen.survey - left_out).sum()


def _elements(estimate: Estimate, *, debias: bool) -> dict[str, Vector]:
    """Return one repetition's terms.

    Their product is mean(labeled * residual^2) * mean(alpha^2) over the N rows. The labeled share is moved
    from the first factor to the second, so that sigma2 is the residual variance that benchmarks expect.
    """
    fit = estimate.fit
    counts, alpha, squared, functional = fit.columns(partial(_columns, fit.score, estimate.contrast)).T
    squares = fit.spread(fit.rows().design_weight * _squared_residuals(fit))
    sigma2 = squares.mean() / counts.mean()
    labeled = counts + fit.spread(_left_out(fit))
    share = labeled.mean()
    alpha2 = estimate.scale**2 * (2 * functional - squared if debias else squared)
    moment = alpha2.mean()
    centre = fit.with_fixed_target.variance.centre
    return {
        "sigma2": np.array([sigma2]),
        "nu2": np.array([share * moment]),
        "psi_sigma2": centre((squares - counts * sigma2) / counts.mean()),
        "psi_nu2": centre(share * alpha2 + moment * labeled) - 2 * share * moment,
        "riesz_rep": estimate.scale * alpha * (fit.target.n / fit.table.n_rows),
    }


def largest_bias(result: Result) -> tuple[Vector, Matrix]:
    """Return, by repetition and from sums alone, the largest bias and its covariance with the estimate's score."""
    reps = [estimate.fit.moments(_summed_columns_of(estimate)) for estimate in result.estimates]
    mean_square = np.array([0.0, 0, 1, 0])
    of_nu2 = np.array([0.0, 0, -1, 2]) if _can_debias(result) else mean_square
    if any(moments.plain_mean @ of_nu2 <= 0 for moments in reps):
        warn(_NOT_POSITIVE)
        of_nu2 = mean_square
    of_score, of_sigma2 = np.eye(4)[:2]
    biases = []
    covariances = []
    for estimate, moments in zip(result.estimates, reps, strict=True):
        sigma2 = moments.plain_mean @ of_sigma2
        nu2 = moments.plain_mean @ of_nu2
        root = np.sqrt(sigma2 * nu2)
        # DoubleML's scaled score is minus the influence.
        slopes = estimate.scale * np.array([-of_score, (sigma2 * of_nu2 + nu2 * of_sigma2) / (2 * root)])
        biases.append(estimate.scale * root)
        covariances.append(slopes @ moments.covariance @ slopes.T)
    return np.array(biases), np.array(covariances)


def _summed_columns_of(estimate: Estimate) -> Columns:
    """Spread the squared residuals over the arms that are left out too, as ``_elements`` does through the share."""
    fit = estimate.fit
    counts = fit.rows().design_weight
    squares = counts * _squared_residuals(fit)
    left_out = _left_out(fit)
    sigma2 = squares.sum() / counts.sum()
    squares = (squares - counts * sigma2) * (1 + left_out.sum() / counts.sum()) + sigma2 * (counts + left_out)
    return partial(_summed_columns, fit.score, estimate.contrast, estimate.ratio, squares)


def _summed_columns(score: Score, contrast: Contrast, ratio: float, on_seen: Vector, rows: Rows) -> list[Vector]:
    *_, squared, functional = _columns(score, contrast, rows)
    squares = on_seen if rows.seen.any() else np.zeros(len(rows))
    return [score.around(rows, contrast, ratio)[0], squares, squared, functional]


def bound_limits(
    effects: Repeated, biases: Matrix, bound_errors: list[Matrix], level: float
) -> Iterator[tuple[Vector, Vector]]:
    """Yield the standard errors and the one-sided limits of ``estimate - bias``, and then of ``estimate + bias``.

    ``biases`` and each bound's plain standard errors have a row for each repetition. A bound's limit lies as many of
    its own standard errors away as the estimate's does. The limits for rare events do not scale with a standard error,
    so there the bound's further variance is added to them.
    """
    z = ndtri(level)
    plain = np.array([rep.plain_se for rep in effects.reps])
    has_few_events = np.array([rep.has_few_events for rep in effects.reps])
    both_limits = np.stack([rep.limits(z).T for rep in effects.reps], axis=1)
    for sign, limits, errors in zip((-1, 1), both_limits, bound_errors, strict=True):
        reach = sign * (limits - effects.estimates)
        growth = np.divide(errors, plain, out=np.ones_like(plain), where=plain > 0)
        further = np.sqrt(np.maximum(errors**2 - plain**2, 0))
        reach = np.where(has_few_events, np.hypot(np.maximum(reach, 0), z * further), growth * reach)
        bounds = effects.estimates + sign * biases
        _, se = combine(bounds, np.where(has_few_events, errors, growth * effects.errors))
        yield se, np.median(bounds + sign * reach, axis=0)
