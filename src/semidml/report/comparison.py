"""The estimate beside the usual ones, all from the same fits."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

from semidml._typing import Vector
from semidml.crossfit.engine import CrossFit, score_around
from semidml.scores import Rows, Score
from semidml.scores.design import Design


def labeled_only(fit: CrossFit) -> Rows:
    """Return the seen rows as AIPW takes them: standing for themselves alone."""
    block, rows = fit.seen, fit.rows(fit.seen, refined=False)
    own = 1 / fit.setup.design.labeled_share
    factor = own / block.label_weight
    weights = []
    for arm, direct in enumerate((rows.a0, rows.a1)):
        if not fit.predictor.has("ml_m") or (fit.setup.same_population and fit.predictor.has("riesz0")):
            weights.append(direct * factor)
            continue
        inverse = (block.dropout_weight(arm) / block.arm_chance(arm))[fit.trainer.in_arm(arm)]
        if not fit.setup.normalize or not np.isnan(rows.y).any():
            weights.append(block.inverse_weight(arm, own, inverse.sum() / len(rows) if fit.setup.normalize else 1.0))
            continue
        h = fit.score.h(rows)
        weights.append(block.inverse_weight(arm, own) * h.sum() / (inverse @ h[fit.trainer.in_arm(arm)]))
    return rows.replace(power=0.0, w=rows.w * factor, a0=weights[0], a1=weights[1])


def _columns(score: Score, guess: float, aipw: tuple[Vector, Vector], rows: Rows) -> list[Vector]:
    mass, nothing = rows.target * score.h(rows), np.zeros(len(rows))
    return [mass * (rows.tau - guess), mass, *(aipw if rows.seen.any() else (nothing, nothing))]


def _baselines(fit: CrossFit, guess: float) -> list[float]:
    """Return AIPW, its standard error, IPW and regression adjustment."""
    aipw = score_around(fit.score, guess, labeled_only(fit))
    moments = fit.moments(partial(_columns, fit.score, guess, aipw), refined=False)
    shift, se = moments.ratio([0, 0, 1, 0], [0, 0, 0, 1])
    rows = fit.rows(fit.seen, refined=False)
    means = [np.average(rows.y[own], weights=rows.alpha[own]) for own in map(fit.trainer.in_arm, (0, 1))]
    return [guess + shift, se, means[1] - means[0], guess + moments.mean[0] / moments.mean[1]]


def compare(fits: list[CrossFit], effects: Vector, errors: Vector, factors: list[float], level: float) -> pd.DataFrame:
    """Tabulate the four estimators, taking medians over repetitions as DoubleML does."""
    reps = np.array([_baselines(fit, effect) for fit, effect in zip(fits, effects, strict=True)])
    aipw, aipw_errors, ipw, regression = reps.T * factors
    design, quantile = fits[0].setup.design, norm.ppf((1 + level) / 2)
    target = design.population()
    own = target if fits[0].setup.same_population else Design(True, design.m, design.l, 1.0).population()

    def line(estimates: Vector, errors: Vector | float, population: str) -> list[float | str]:
        centre = np.median(estimates)
        se = (np.median(estimates + 1.96 * errors) - centre) / 1.96
        return [
            centre,
            se,
            np.median(estimates - quantile * errors),
            np.median(estimates + quantile * errors),
            population,
        ]

    lines = {
        "semi-supervised": line(effects, errors, target),
        "labeled-only AIPW": line(aipw, aipw_errors, own),
        "IPW": line(ipw, np.nan, target),
        "regression adjustment": line(regression, np.nan, target),
    }
    ends = [f"{100 * tail:.1f} %" for tail in ((1 - level) / 2, (1 + level) / 2)]
    return pd.DataFrame.from_dict(lines, orient="index", columns=["coef", "std err", *ends, "population"])
