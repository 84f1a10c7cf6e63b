"""Omitted-variable bounds, in the forms that DoubleML reads."""

from functools import cached_property
from types import SimpleNamespace

import numpy as np
from doubleml.double_ml import DoubleML
from doubleml.utils._sensitivity import _compute_sensitivity_bias
from doubleml.utils.gain_statistics import gain_statistics

from semidml._typing import Matrix, Vector
from semidml.inference.result import Result
from semidml.inference.sensitivity import sensitivity_elements


class Sensitivity:
    """The terms of the bias bound for some contrasts, computed once and only when asked for."""

    def __init__(self, results: list[Result]) -> None:
        self.results = results

    @cached_property
    def elements(self) -> dict[str, Matrix]:
        """DoubleML's five arrays."""
        each = [sensitivity_elements(result) for result in self.results]
        return {key: np.concatenate([terms[key] for terms in each], axis=2) for key in each[0]}

    def __call__(self) -> dict[str, Matrix]:
        """Return the arrays that a framework holds."""
        parts = {key: values.transpose(0, 2, 1) for key, values in self.elements.items() if key != "riesz_rep"}
        max_bias, psi_max_bias = _compute_sensitivity_bias(**parts)
        return {"max_bias": max_bias, "psi_max_bias": psi_max_bias, "sigma2": parts["sigma2"], "nu2": parts["nu2"]}


def without(covariates: list[str], benchmarking_set: object) -> list[str]:
    """Return the covariates of the short model."""
    if not isinstance(benchmarking_set, list):
        raise TypeError(f"benchmarking_set must be a list of covariates, got {benchmarking_set!r}.")
    if not benchmarking_set or not set(benchmarking_set) < set(covariates):
        raise ValueError(f"benchmarking_set must name some, but not all, of {covariates}; got {benchmarking_set}.")
    return [name for name in covariates if name not in benchmarking_set]


def gains(long: DoubleML, short: DoubleML, y: Vector) -> dict[str, Vector]:
    """Return DoubleML's gain statistics, which take the variance of the outcomes that are seen."""
    data = SimpleNamespace(y=y[~np.isnan(y)])
    return gain_statistics(SimpleNamespace(framework=long.framework, all_coef=long.all_coef, _dml_data=data), short)
