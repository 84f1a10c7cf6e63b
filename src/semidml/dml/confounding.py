"""A model's methods for a confounder that was not measured."""

import copy
from collections.abc import Callable, Hashable
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from doubleml.double_ml import DoubleML
from doubleml.utils.gain_statistics import gain_statistics

from semidml._typing import Matrix, Vector
from semidml.analyses.e_values import e_values
from semidml.crossfit.result import FitResult
from semidml.dml.framework import Framework, Sensitivity
from semidml.dml.reports import Reports
from semidml.inference.effects import Effects
from semidml.inference.result import Result, against
from semidml.render.page.contents import Confounding
from semidml.scores.score import Contrast

Self = TypeVar("Self", bound="OmittedConfounder")

#: DoubleML's default scenario.
_SCENARIO = {"cf_y": 0.03, "cf_d": 0.03, "rho": 1.0}


class OmittedConfounder(Reports):
    """DoubleML's bounds on the bias, and E-values."""

    # What they need of the model.
    _framework: Any
    _sensitivity: Sensitivity | None
    _framework_of: Callable[[Result, list[Contrast], list[str]], Framework]
    _coefficient_names: Callable[[], list[Any]]

    def _require_sensitivity(self, what: str) -> Result:
        result = self._fitted(what)
        if (gap := result.study.sensitivity_gap) is not None:
            raise NotImplementedError(f"{what} needs each row's residual, and {gap[1]}")
        if self._sensitivity is None:
            raise ValueError(f"{what} needs every nuisance on all N rows. Fill the NaN in external_predictions.")
        return result

    def _sensitivity_element_est(self, preds: object = None) -> dict[str, Matrix] | None:
        return None if self._sensitivity is None else self._sensitivity.elements

    @property
    def sensitivity_elements(self) -> dict[str, Matrix] | None:
        """``sigma2``, ``nu2``, their influence functions and the Riesz representer."""
        self._settings.table.require_memory("sensitivity_elements")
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

        With censoring, the outcome is the one that full follow-up would show, and the covariate is taken not to drive
        the censoring. ``tipping_point(among="censored")`` explores that.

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
        self, benchmarking_set: str | list[str], fit_args: dict[str, Any] | None = None
    ) -> pd.DataFrame:
        """Refit without some covariates, to measure how strong a confounder they are.

        Parameters
        ----------
        benchmarking_set : str or list of str
        fit_args : dict, optional
            Passed to ``fit``.

        Returns
        -------
        DataFrame
            ``cf_y``, ``cf_d``, ``rho`` and ``delta_theta``.
        """
        result = self._require_sensitivity("sensitivity_benchmark()")
        self._settings.table.require_memory("sensitivity_benchmark()")
        short: Any = copy.copy(self)
        short._given_data = self._dml_data._without(_read_benchmark(self._dml_data.x_cols, benchmarking_set))
        short.fit(**(fit_args or {}))
        return pd.DataFrame(_gains(self, short, result.first), index=self._coefficient_names())

    def e_values(self, level: float = 0.95, reference: Hashable | None = None) -> pd.DataFrame:
        """Give the E-value of each ratio in ``effects()``, and of its confidence limit nearest to 1.

        That is the least risk ratio which an unmeasured confounder must have, with both the treatment and the outcome,
        to explain the ratio away. It holds for a risk, and for the mean of any outcome that cannot be negative.

        Parameters
        ----------
        level, reference
            As in ``effects``.

        Returns
        -------
        DataFrame
            By arm: the ``ratio``, its ``E-value``, and the ``E-value of the limit``.

        References
        ----------
        VanderWeele and Ding (2017). Sensitivity analysis in observational research: introducing the E-value. Annals of
        Internal Medicine 167, 268-274.
        """
        result, level, base = self._question_of("e_values()", level, reference)
        effects = Effects.of(result.means, result.first, base).table(level)
        if "ratio" not in effects.index or (result.first.table.seen.y < 0).any():
            raise ValueError(
                "e_values() needs a ratio of two arms' means that are clearly above 0, of an outcome that is never "
                "negative. Use sensitivity_analysis()."
            )
        return e_values(effects, result.study.outcome.label)

    def _confounding(self, result: Result, base: int, level: float, null: float) -> list[Confounding]:
        """Bound each arm's effect for the page. A trial needs no bound, unless the user has asked for one."""
        own = self._framework.sensitivity_params
        fit = result.first
        if self._sensitivity is None or fit.table.n_arms == 1 or (fit.has_known_assignment and own is None):
            return []
        effects = against(result, base)
        contrasts = [effect.estimates[0].contrast for effect in effects.values()]
        framework = self._framework_of(result, contrasts, list(map(str, effects)))
        scenario = _SCENARIO if own is None else {name: own["input"][name] for name in _SCENARIO}
        # Its intervals are one-sided, so this level meets an end of the page's own.
        framework.sensitivity_analysis(**_SCENARIO, level=(1 + level) / 2, null_hypothesis=null)
        at_worst = framework.sensitivity_params
        bounds = framework.sensitivity_analysis(**scenario).sensitivity_params["theta"]
        lines = zip(effects, at_worst["rv"], at_worst["rva"], bounds["lower"], bounds["upper"], strict=True)
        return [Confounding(arm, rv, rva, bounds=(low, high), **scenario) for arm, rv, rva, low, high in lines]


def _read_benchmark(covariates: list[str], benchmarking_set: object) -> list[str]:
    """Return the covariates to leave out."""
    names = [benchmarking_set] if isinstance(benchmarking_set, str) else benchmarking_set
    if not isinstance(names, list):
        raise TypeError(f"benchmarking_set must be a list of covariates, got {benchmarking_set!r}.")
    if not names or not set(names) < set(covariates):
        raise ValueError(f"benchmarking_set must name some, but not all, of {covariates}; got {names}.")
    return names


def _gains(long: DoubleML, short: DoubleML, fit: FitResult) -> dict[str, Vector]:
    """Return DoubleML's gain statistics, with the outcome's variance weighted as the residuals' is."""
    rows = fit.rows()
    y, weights = np.nan_to_num(rows.y), rows.design_weight
    squares = fit.nuisances.completion.squared_distances(fit.seen, y, np.average(y, weights=weights))
    spread = np.sqrt(np.average(np.nan_to_num(squares), weights=weights))
    data = SimpleNamespace(y=np.array([-spread, spread]))  # it takes the plain variance of these
    return gain_statistics(SimpleNamespace(framework=long.framework, all_coef=long.all_coef, _dml_data=data), short)
