"""The estimate beside the usual ones, all from the same fits."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result, combine
from semidml.scores import Rows, Score
from semidml.scores.score import Contrast


def labeled_only(fit: FitResult) -> Rows:
    """Return the seen rows as AIPW takes them: standing for themselves alone."""
    seen = fit.seen
    setup = fit.setup
    nuisances = fit.nuisances
    w = np.full(len(seen), 1 / fit.design.labeled_share)
    weights = []
    for each in nuisances.representers:
        if not nuisances.propensity.exists or (setup.same_population and each.exists):
            weights.append(seen.a[each.arm] * w / nuisances.labeling.weight(seen))
            continue
        scale, chance_scale = each.normalisers(seen, w, seen.h.mean) if setup.normalize else (1.0, 1.0)
        weights.append(seen.times(scale * each.inverse(seen, w, chance_scale), setup.weights_bar))
    return Rows(seen, power=0.0, w=seen.times(w, setup.weights), a=weights)


def _columns(score: Score, contrast: Contrast, guess: float, aipw: tuple[Vector, Vector], rows: Rows) -> list[Vector]:
    mass = rows.target * score.h(rows)
    regression = mass * (np.dot(contrast, rows.mu) - guess)
    return [regression, mass, *(aipw if rows.seen.any() else np.zeros((2, len(rows))))]


def _baselines(estimate: Estimate) -> list[float]:
    """Return AIPW, its standard error, IPW and regression adjustment."""
    fit = estimate.fit.unrefined
    guess = estimate.ratio
    aipw = fit.score.around(labeled_only(fit), estimate.contrast, guess)
    moments = fit.moments(partial(_columns, fit.score, estimate.contrast, guess, aipw))
    shift, se = moments.ratio([0, 0, 1, 0], [0, 0, 0, 1])
    regression = guess + moments.mean[0] / moments.mean[1]
    rows = fit.rows()
    arms = [rows.take(rows.in_arm(arm)) for arm in range(len(rows.mu))]
    ipw = np.dot(estimate.contrast, [np.average(own.y, weights=own.weight) for own in arms])
    return [estimate.factor * value for value in (guess + shift, se, ipw, regression)]


def compare(result: Result, level: float) -> pd.DataFrame:
    """Tabulate the four estimators, taking medians over repetitions as DoubleML does."""
    aipw, aipw_errors, ipw, regression = np.transpose([_baselines(estimate) for estimate in result.estimates])
    fit = result.first
    target = fit.design.population()
    own = target if fit.setup.same_population else replace(fit.design, beta=1.0).population()
    quantile = norm.ppf((1 + level) / 2)

    def line(estimates: Vector, errors: Vector, population: str) -> list[object]:
        ends = [np.median(estimates + sign * quantile * errors) for sign in (-1, 1)]
        return [*combine(estimates, errors), *ends, population]

    no_errors = np.full(len(ipw), np.nan)
    lines = {
        "semi-supervised": line(result.effects, result.errors, target),
        "labeled-only AIPW": line(aipw, aipw_errors, own),
        "IPW": line(ipw, no_errors, target),
        "regression adjustment": line(regression, no_errors, target),
    }
    ends = [f"{100 * tail:.1f} %" for tail in ((1 - level) / 2, (1 + level) / 2)]
    return pd.DataFrame.from_dict(lines, orient="index", columns=["coef", "std err", *ends, "population"])
