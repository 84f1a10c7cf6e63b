"""The question and its answer, in sentences."""

import pandas as pd

from semidml._display import like
from semidml.inference.result import Result, interval
from semidml.scores.score import Contrast


def question(result: Result) -> str:
    """Ask what the fit estimates."""
    return f"What is {_estimand(result)}?"


def _estimand(result: Result) -> str:
    fit = result.first
    table = fit.table
    whom = "a weighted group" if fit.setup.weights is not None else fit.score.tilt.whom
    cause = f"{table.roles.treatment!r}{_arms(table.levels, result.estimates[0].contrast)}"
    kind = "effect" if table.n_arms > 1 else "mean outcome"
    return f"the average {kind} of {cause} on {table.roles.outcome!r}, for {whom} in {fit.design.population()}"


def _arms(levels: tuple[object, ...], contrast: Contrast) -> str:
    named = [repr(levels[contrast.index(sign)]) for sign in (1, -1) if sign in contrast]
    return "" if named == ["1", "0"] or named == ["True", "False"] else f" ({' against '.join(named)})"


def answer(result: Result) -> str:
    """State the estimate, and say if the fit warned."""
    low, high = (like(end, result.se) for end in interval(result.effects, result.errors, 0.95))
    sentence = f"T{_estimand(result)[1:]}, is {like(result.effect, result.se)} (95% interval {low} to {high})."
    return sentence + " The fit gave warnings: read them first." * bool(result.warnings)


def arms_compared(effects: pd.DataFrame, result: Result) -> str:
    """State each arm's mean."""
    fit = result.first
    means = [
        f"{like(row['coef'], row['std err'])} with {fit.table.roles.treatment!r} = {arm!r}"
        for arm, row in effects.loc["mean"].iterrows()
    ]
    listed = " and ".join(filter(None, [", ".join(means[:-1]), means[-1]]))
    return (
        f"For {fit.score.tilt.whom} in {fit.design.population()}, the {'risk' if fit.table.seen.is_binary else 'mean'} "
        f"of {fit.table.roles.outcome!r} would be {listed}."
    )
