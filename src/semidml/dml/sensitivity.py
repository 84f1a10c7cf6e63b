"""Omitted-variable bounds for the target population."""

import copy
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from doubleml.utils._sensitivity import _compute_sensitivity_bias
from doubleml.utils.gain_statistics import gain_statistics

from semidml._typing import Matrix, Vector
from semidml.crossfit.engine import CrossFit
from semidml.dml.base import Model, ModelBase
from semidml.exceptions import warn
from semidml.scores import Rows, Score


class Sensitivity:
    """The terms of the bias bound, computed once and only when asked for. ``scales`` turn psi_b into the effect."""

    def __init__(self, fits: list[CrossFit], scales: list[float]) -> None:
        self.fits, self.scales = fits, scales

    @cached_property
    def elements(self) -> dict[str, Matrix]:
        """DoubleML's five arrays."""
        reps = list(map(partial(_elements, debias=True), self.fits, self.scales))
        if any(rep["nu2"] <= 0 for rep in reps):
            warn("The debiased nu2 is not positive, so the representer's mean square is used. Check the weights.")
            reps = list(map(partial(_elements, debias=False), self.fits, self.scales))
        return {key: np.column_stack([rep[key] for rep in reps])[:, :, None] for key in reps[0]}

    def __call__(self) -> dict[str, Matrix]:
        """Return the arrays that a framework holds."""
        parts = {key: values.transpose(0, 2, 1) for key, values in self.elements.items() if key != "riesz_rep"}
        max_bias, psi_max_bias = _compute_sensitivity_bias(**parts)
        return {
            "max_bias": max_bias,
            "psi_max_bias": psi_max_bias,
            "sigma2": parts["sigma2"],
            "nu2": parts["nu2"],
        }


def _columns(score: Score, rows: Rows) -> list[Vector]:
    return [rows.labeled, rows.residual**2, rows.alpha, score.mass(rows) * (rows.a0 + rows.a1)]


def _elements(fit: CrossFit, scale: float, *, debias: bool) -> dict[str, Vector]:
    """Return one repetition's terms.

    Their product is mean(labeled * residual^2) * mean(alpha^2) over the stack. The labeled share is moved
    from the first factor to the second, so that sigma2 is the residual variance that benchmarks expect.
    """
    labeled, squares, alpha, functional = fit.columns(partial(_columns, fit.score)).T
    share, alpha = labeled.mean(), scale * alpha
    sigma2, debiased = squares.mean() / share, 2 * scale**2 * functional - alpha**2 if debias else alpha**2
    centre, moment = fit.sampling.centre, debiased.mean()
    return {
        "sigma2": np.array([sigma2]),
        "nu2": np.array([share * moment]),
        "psi_sigma2": centre((squares - labeled * sigma2) / share),
        "psi_nu2": centre(share * debiased + moment * labeled) - 2 * share * moment,
        "riesz_rep": alpha,
    }


class SensitivityMixin(ModelBase):
    """DoubleML's sensitivity methods, with the reason whenever they cannot run."""

    _sensitivity: Sensitivity | None = None

    def _require_sensitivity(self, what: str) -> None:
        self._fitted(what, in_memory=True)
        if self._sensitivity is None:
            raise ValueError(f"{what} needs every nuisance on all N rows. Fill the NaN in external_predictions.")

    def _sensitivity_element_est(self, preds: Any = None) -> dict[str, Matrix] | None:
        return None if self._sensitivity is None else self._sensitivity.elements

    @property
    def sensitivity_elements(self) -> dict[str, Matrix] | None:
        """``sigma2``, ``nu2``, their influence functions and the Riesz representer."""
        self._dml_data._require_memory("sensitivity_elements")
        return self._sensitivity_element_est()

    def sensitivity_analysis(
        self: Model,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null_hypothesis: float = 0.0,
    ) -> Model:
        """Bound the bias from an omitted covariate that drives the outcome, and treatment or labeling.

        Parameters
        ----------
        cf_y, cf_d : float, default=0.03
            The shares of residual variance that it explains in the outcome and in the representer.
        rho : float, default=1.0
            The correlation of the two errors.
        level : float, default=0.95
        null_hypothesis : float, default=0.0

        Returns
        -------
        self
        """
        self._require_sensitivity("sensitivity_analysis()")
        self._framework.sensitivity_analysis(cf_y, cf_d, rho, level, null_hypothesis)
        return self

    def sensitivity_benchmark(
        self, benchmarking_set: list[str], fit_args: dict[str, Any] | None = None
    ) -> pd.DataFrame:
        """Refit without some covariates, to measure how strong a confounder they are.

        Parameters
        ----------
        benchmarking_set : list of str
        fit_args : dict, optional
            Passed to ``fit``.

        Returns
        -------
        DataFrame
            ``cf_y``, ``cf_d``, ``rho`` and ``delta_theta``.
        """
        self._require_sensitivity("sensitivity_benchmark()")
        x_cols = self._dml_data.x_cols
        if not isinstance(benchmarking_set, list):
            raise TypeError(f"benchmarking_set must be a list of covariates, got {benchmarking_set!r}.")
        if not benchmarking_set or not set(benchmarking_set) < set(x_cols):
            raise ValueError(f"benchmarking_set must name some, but not all, of {x_cols}; got {benchmarking_set}.")
        short = copy.copy(self)
        short._given_data = short._dml_data = copy.copy(self._dml_data)
        short._dml_data.x_cols = [name for name in x_cols if name not in benchmarking_set]
        short.fit(**(fit_args or {}))
        y = self._dml_data.y
        long = SimpleNamespace(
            framework=self.framework, all_coef=self.all_coef, _dml_data=SimpleNamespace(y=y[~np.isnan(y)])
        )
        return pd.DataFrame(gain_statistics(long, short), index=self._dml_data.d_cols)
