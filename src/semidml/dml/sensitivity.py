"""Omitted-variable bounds, in the forms that DoubleML reads."""

import copy
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from doubleml.double_ml import DoubleML
from doubleml.utils.gain_statistics import gain_statistics

from semidml._typing import Matrix, Vector
from semidml.dml.tuning import TunableModel
from semidml.inference.result import Result
from semidml.scores.rows import Rows, design_weight

Self = TypeVar("Self", bound="SensitivityModel")


class SensitivityModel(TunableModel):
    """Answers DoubleML's sensitivity methods."""

    def _require_sensitivity(self, what: str) -> Result:
        result = self._fitted(what)
        if self._sensitivity is None:
            if self._table.roles.proxies:
                raise NotImplementedError(
                    f"{what} needs each row's residual, and with proxy_cols most are imputed. If the proxies did not "
                    "decide which outcomes are observed, drop those columns from data."
                )
            if self._table.censored.any():
                raise NotImplementedError(
                    f"{what} needs each row's residual, and a censored row has none. Its bound would take the noise "
                    "of censoring for variance that a confounder can explain."
                )
            raise ValueError(f"{what} needs every nuisance on all N rows. Fill the NaN in external_predictions.")
        return result

    def _sensitivity_element_est(self, preds: object = None) -> dict[str, Matrix] | None:
        return None if self._sensitivity is None else self._sensitivity.elements

    @property
    def sensitivity_elements(self) -> dict[str, Matrix] | None:
        """``sigma2``, ``nu2``, their influence functions and the Riesz representer."""
        self._table.require_memory("sensitivity_elements")
        return self._sensitivity_element_est()

    def sensitivity_analysis(
        self: Self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null_hypothesis: float = 0.0,
    ) -> Self:
        """Bound the bias from an omitted covariate that drives the outcome, and treatment or labeling.

        Parameters
        ----------
        cf_y, cf_d : float, default=0.03
            The shares of what the covariates leave unexplained that it explains: of the outcome, and of the weights
            (the Riesz representer), which is to say of who is treated or labeled.
        rho : float, default=1.0
            The correlation of the two errors.
        level : float, default=0.95
            Each confidence limit is one-sided, as in DoubleML, so 0.975 matches a 95% confidence interval.
        null_hypothesis : float, default=0.0

        Returns
        -------
        self

        References
        ----------
        Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long story short: omitted variable bias in causal
        machine learning. NBER Working Paper 30302.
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
        result = self._require_sensitivity("sensitivity_benchmark()")
        self._table.require_memory("sensitivity_benchmark()")
        short = copy.copy(self)
        _check_benchmark(self._dml_data.x_cols, benchmarking_set)
        short._given_data = self._dml_data._without(benchmarking_set)
        short.fit(**(fit_args or {}))
        return pd.DataFrame(_gains(self, short, result.first.rows()), index=self._coefficient_names())


def _check_benchmark(covariates: list[str], benchmarking_set: object) -> None:
    if not isinstance(benchmarking_set, list):
        raise TypeError(f"benchmarking_set must be a list of covariates, got {benchmarking_set!r}.")
    if not benchmarking_set or not set(benchmarking_set) < set(covariates):
        raise ValueError(f"benchmarking_set must name some, but not all, of {covariates}; got {benchmarking_set}.")


def _gains(long: DoubleML, short: DoubleML, rows: Rows) -> dict[str, Vector]:
    """Return DoubleML's gain statistics, with the outcome's variance weighted as the residuals' is."""
    spread = np.sqrt(np.cov(np.nan_to_num(rows.y), aweights=design_weight(rows), ddof=0))
    data = SimpleNamespace(y=np.array([-spread, spread]))  # it takes the plain variance of these
    return gain_statistics(SimpleNamespace(framework=long.framework, all_coef=long.all_coef, _dml_data=data), short)
