"""Omitted-variable bounds, in the forms that DoubleML reads."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from doubleml.double_ml import DoubleML
from doubleml.utils.gain_statistics import gain_statistics

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.dml.framework import Framework
from semidml.render.page.contents import LEVEL, Confounding

#: DoubleML's default scenario.
_SCENARIO = {"cf_y": 0.03, "cf_d": 0.03, "rho": 1.0}


def read_benchmark(covariates: list[str], benchmarking_set: object) -> list[str]:
    """Return the covariates to leave out."""
    names = [benchmarking_set] if isinstance(benchmarking_set, str) else benchmarking_set
    if not isinstance(names, list):
        raise TypeError(f"benchmarking_set must be a list of covariates, got {benchmarking_set!r}.")
    if not names or not set(names) < set(covariates):
        raise ValueError(f"benchmarking_set must name some, but not all, of {covariates}; got {names}.")
    return names


def gains(long: DoubleML, short: DoubleML, fit: FitResult) -> dict[str, Vector]:
    """Return DoubleML's gain statistics, with the outcome's variance weighted as the residuals' is."""
    rows = fit.rows()
    y, weights = np.nan_to_num(rows.y), rows.design_weight
    squares = fit.nuisances.completion.squared_distances(fit.seen, y, np.average(y, weights=weights))
    spread = np.sqrt(np.average(np.nan_to_num(squares), weights=weights))
    data = SimpleNamespace(y=np.array([-spread, spread]))  # it takes the plain variance of these
    return gain_statistics(SimpleNamespace(framework=long.framework, all_coef=long.all_coef, _dml_data=data), short)


def confounding(framework: Framework, arms: list[int], own: dict[str, Any] | None) -> list[Confounding]:
    """Bound some arms' effects for the page. ``own`` are the ``sensitivity_params`` of the user's own scenario."""
    scenario = _SCENARIO if own is None else {name: own["input"][name] for name in _SCENARIO}
    # Its intervals are one-sided, so this level meets an end of the page's own.
    at_worst = framework.sensitivity_analysis(**_SCENARIO, level=(1 + LEVEL) / 2).sensitivity_params
    bounds = framework.sensitivity_analysis(**scenario).sensitivity_params["theta"]
    lines = zip(arms, at_worst["rv"], at_worst["rva"], bounds["lower"], bounds["upper"], strict=True)
    return [Confounding(arm, rv, rva, bounds=(low, high), **scenario) for arm, rv, rva, low, high in lines]
