"""DoubleML's interface, as both adapters have it: the fit, and what it stores."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from doubleml import DoubleMLData
from doubleml.utils._checks import _check_external_predictions
from doubleml.utils.propensity_score_processing import PSProcessor, PSProcessorConfig
from sklearn.metrics import root_mean_squared_error

from semidml._typing import Matrix, Vector
from semidml.data.convert import role_arguments
from semidml.data.roles import columns_to_leave_out
from semidml.data.semi_data import DoubleMLSemiData
from semidml.data.table import Table
from semidml.dml import printing
from semidml.dml.clipping import deprecate, resolve_clipping
from semidml.dml.framework import Framework, Sensitivity, framework_of
from semidml.dml.splitting import SplitModel
from semidml.dml.stored import Stored, where_known
from semidml.fitting import arguments
from semidml.fitting.follow_up import at_horizon
from semidml.fitting.settings import Repetition, Settings
from semidml.inference.result import Result
from semidml.nuisances.choice import is_auto
from semidml.nuisances.known import Known, as_known, forms_of
from semidml.nuisances.matching import match
from semidml.scores import Score
from semidml.scores.score import Contrast, main_contrast

Self = TypeVar("Self", bound="SemiModel")


class SemiModel(SplitModel):
    """Holds the settings and, after ``fit``, a result. Its methods only delegate."""

    _propensity_per_arm = False
    _dml_data: DoubleMLSemiData
    _framework: Any
    _strata: Vector | None
    _score_dim: tuple[int, int, int]

    def __init__(
        self,
        obj_dml_data: DoubleMLSemiData | DoubleMLData,
        n_folds: int,
        n_rep: int,
        score: object,
        *,
        learners: dict[str, Any],
        weights: object,
        normalize_ipw: bool,
        trimming: tuple[PSProcessorConfig | None, str, float],
        draw_sample_splitting: bool,
        beta: float | None,
        same_population: bool,
        finite_population: bool,
        refine: object,
        random_state: object,
        horizon: object,
        measure: object,
        inference: object,
    ) -> None:
        self._question = horizon, measure, learners["ml_c"]
        self._given_data = obj_dml_data
        self._given_beta = beta
        self._known = {name: known for name, each in learners.items() if isinstance(known := as_known(each), Known)}
        data = self._read_data()
        super().__init__(data, n_folds, n_rep, score, draw_sample_splitting=False)
        arguments.check_flags(
            normalize_ipw=normalize_ipw,
            draw_sample_splitting=draw_sample_splitting,
            same_population=same_population,
            finite_population=finite_population,
        )
        self._ps_processor_config = resolve_clipping(*trimming)
        self._ps_processor = PSProcessor.from_config(self._ps_processor_config)
        self._trimming_rule = trimming[1]
        self._stored: Stored | None = None
        self._sensitivity: Sensitivity | None = None
        self._strata = data.table.seen.d
        rule = self._resolve_score(score)
        design = arguments.resolve_design(beta, data.design, self._table, same_population=bool(same_population))
        resolved = arguments.resolve_learners(self._table, design, learners, per_arm=self._propensity_per_arm)
        steps = arguments.resolve_steps(None if callable(score) and is_auto(refine) else refine, resolved)
        if callable(score) and (resolved.riesz is not None or steps or weights is not None):
            raise ValueError("A callable score never sees riesz, refine or weights. Drop them, or use a named score.")
        if finite_population and (callable(score) or not rule.has_signals):
            raise ValueError(
                "finite_population=True needs the arms' means, which this score hides. Use a named score, or a Score "
                "that only sets a tilt."
            )
        if finite_population and design.is_matched:
            raise ValueError(
                "finite_population=True needs the target's rows, and Margins has none. Drop it; with n=None the "
                "margins count as exact."
            )
        seed = self._random_state = arguments.resolve_seed(random_state)
        self._rng = None if seed is None else np.random.default_rng(seed)
        # With no seed and nothing missing, draw exactly the numbers that DoubleML draws.
        is_ours = resolved.riesz is not None or steps or any(map(is_auto, [*resolved.ml_g, resolved.ml_m]))
        if seed is None and (is_ours or not self._table.is_plain):
            seed = int(np.random.randint(2**31))
        self._settings = Settings(
            design=design,
            default_beta=design.two_sample and beta is None and not design.is_matched,
            score=rule,
            learners=resolved,
            steps=steps,
            finite_population=bool(finite_population),
            inference=arguments.check_inference(inference),
            normalize=bool(normalize_ipw),
            processor=self._ps_processor,
            weights=arguments.resolve_weights(weights, rule, data, n_rep),
            seed=seed,
            matching=match(self._table),
        )
        named = {
            "ml_g": learners["ml_g"],
            "ml_m": resolved.ml_m,
            "ml_s": resolved.ml_s,
            "ml_r": resolved.ml_r,
            "ml_c": None if self._table.horizon is None else resolved.ml_c,
            "riesz": resolved.riesz,
        }
        self._learner = {name: learner for name, learner in named.items() if learner is not None}
        self._initialize_ml_nuisance_params()

    def _read_data(self) -> DoubleMLSemiData:
        """Take the user's data in its present roles, and any streamed rows as they are now. The rows are shared."""
        given = self._given_data
        self._given_roles = role_arguments(given)
        data = copy.copy(given) if isinstance(given, DoubleMLSemiData) else DoubleMLSemiData.from_doubleml(given)
        if data.table.stream is not None and data.table.stream.is_stale:
            data._assign(data.table.roles)
        self._set_known_columns_aside(data)
        table = self._arms_of(data.table)
        table.require_outcomes()
        self._table = at_horizon(table, *self._question)
        return data

    def _set_known_columns_aside(self, data: DoubleMLSemiData) -> None:
        """Take the columns of known probabilities out of covariates that the user did not name."""
        taken: list[Hashable] = []
        for argument, known in self._known.items():
            for given in forms_of(known):
                if isinstance(given, str):
                    taken.append(given)
                elif data.table.roles.by_default and np.ndim(given):
                    frame = data.table.frames[0][data.x_cols]
                    taken += columns_to_leave_out(given, f"The known {argument}", frame, is_probability=True)
                if argument != "ml_m":  # which cannot follow the outcome
                    data._warn_if_covariate(given, argument, is_probability=True)
        if data.table.roles.by_default and set(taken) & set(data.x_cols):
            data.x_cols = [name for name in data.x_cols if name not in taken]

    def _arms_of(self, table: Table) -> Table:
        """Return the table with the arms that this model estimates."""
        raise NotImplementedError

    def _contrasts(self) -> list[Contrast]:
        """Return the contrast behind each coefficient."""
        return [main_contrast(self._table.n_arms)]

    def _coefficient_names(self) -> list[Any]:
        return self._dml_data.d_cols

    def _resolve_score(self, score: object) -> Score:
        return arguments.resolve_score(score, self._dml_data)

    def _initialize_dml_model(self: Self) -> Self:
        self._score_dim = (0, *self._score_dim[1:])  # per-row arrays are made on request
        self.result: Result | None = None
        self._framework = None
        return super()._initialize_dml_model()

    def _initialize_ml_nuisance_params(self) -> None:
        names = [
            name
            for learner in self._learner
            for name in arguments.nuisance_names(learner, self._table.n_arms, per_arm=self._propensity_per_arm)
        ]
        self._params = {name: {self._dml_data.d_cols[0]: [None] * self.n_rep} for name in names}

    def _follow_roles(self) -> None:
        """Take up roles that were set on the user's data since the last fit, and any change in streamed rows."""
        old = self._given_roles
        changed = [name for name, value in role_arguments(self._given_data).items() if value != old[name]]
        if fixed := [name for name in changed if name in ("d_cols", "cluster_cols")]:
            raise ValueError(
                f"{fixed} changed after the model was built, and its folds rest on them. Build a new model."
            )
        before = self._table
        is_stale = before.stream is not None and before.stream.is_stale
        if not (changed or is_stale or getattr(self._given_data, "s_col", None) is not None):
            return
        self._dml_data = self._read_data()
        self._n_obs = self._dml_data.n_obs
        table, settings = self._table, self._settings
        design = arguments.resolve_design(
            self._given_beta, table.design, table, same_population=settings.design.same_population
        )
        learners = replace(settings.learners, ml_g=arguments.resolve_outcome_learners(self._learner["ml_g"], table))
        self._settings = replace(settings, design=design, learners=learners, matching=match(table))
        if is_stale:
            self._initialize_dml_model()  # an earlier result is of other rows
        if table.cluster_codes != before.cluster_codes and self._splits:  # the streamed rows have other clusters
            self._rng = None if self._random_state is None else np.random.default_rng(self._random_state)
            self.draw_sample_splitting()

    def _repetition(self, rep: int, external: Mapping[str, Vector]) -> Repetition:
        if not self._splits:
            raise ValueError("There is no sample splitting. Call draw_sample_splitting() or set_sample_splitting().")
        params = {name: by_treatment[self._dml_data.d_cols[0]][rep] for name, by_treatment in self._params.items()}
        if fixed := [name for name in params if params[name] and is_auto(self._learner[name.rstrip("0123456789")])]:
            raise ValueError(f"Parameters are set for {fixed}, but 'auto' has none. Pass a learner of your own.")
        return Repetition(rep, self._splits[rep], self._settings.score, params, external)

    def _nuisance_est(self, *args: object, **kwargs: object) -> None:
        raise NotImplementedError("DoubleML's own fit is replaced as a whole.")

    def _fit(
        self,
        n_jobs: int | None,
        store_predictions: bool,
        given: dict[str, dict[str, Matrix]] | None,
        store_models: bool,
    ) -> None:
        self._check_fit(n_jobs, store_predictions, None, store_models)
        self._follow_roles()
        external = self._read_external(given)
        self._initialize_arrays()
        self.result = self._framework = self._stored = self._sensitivity = None
        reps = [self._repetition(rep, external[rep]) for rep in range(self.n_rep)]
        self.result = self._settings.fit(self._table, reps, main_contrast(self._table.n_arms), n_jobs)
        self._first_repetition = reps[0]
        self._has_all_values = all(
            np.isfinite(values[self._table.in_study]).all() for by_name in external for values in by_name.values()
        )
        framework = self._framework = self.construct_framework()
        self._sensitivity = framework.sensitivity
        self._all_coef = framework.all_thetas
        self._all_se = framework.all_ses
        self.coef = framework.thetas
        self.se = framework.ses
        self._var_scaling_factors = framework.var_scaling_factors
        self._store(Stored(self.result, self.params_names, self._contrasts()), store_predictions, store_models)

    def _read_external(self, given: dict[str, dict[str, Matrix]] | None) -> list[dict[str, Vector]]:
        treatment = self._dml_data.d_cols[0]
        if given is not None:
            self._table.require_memory("external_predictions, unlike a pretrained learner,")
            probabilities = arguments.nuisance_names("ml_m", self._table.n_arms, per_arm=self._propensity_per_arm)
            offered = dict.fromkeys([*self.params_names, *probabilities, "ml_s"])
            names = [name for name in offered if not name.startswith(("ml_r", "ml_c"))]
            _check_external_predictions(given, [treatment], names, self.n_obs, self.n_rep)
        return arguments.resolve_external((given or {}).get(treatment, {}), self._table, self._settings, self.n_rep)

    def _framework_of(self, result: Result, contrasts: list[Contrast], names: list[str]) -> Framework:
        is_imputed = result.first.imputation is not None or self._table.censored.any()
        has_residuals = self._has_all_values and not callable(self.score) and not is_imputed
        bounds = Sensitivity(list(map(result.at, contrasts))) if has_residuals else None
        return framework_of(result, contrasts, names, self._cluster_dict(), self._random_state, bounds)

    def construct_framework(self) -> Framework:
        """Return the influence functions as a ``DoubleMLFramework``.

        Returns
        -------
        doubleml.DoubleMLFramework
        """
        result = self._require_result("construct_framework()")
        return self._framework_of(result, self._contrasts(), list(map(str, self._coefficient_names())))

    @property
    def summary(self) -> pd.DataFrame:
        """The estimates, with their standard errors, tests and 95% confidence intervals."""
        names = ["coef", "std err", "t", "P>|t|"]
        if self.result is None:
            return pd.DataFrame(columns=names)
        table = pd.DataFrame(
            np.transpose([self.coef, self.se, self.t_stat, self.pval]), self._coefficient_names(), names
        )
        return table.join(self.confint())

    @property
    def t_stat(self) -> Vector:
        """The test statistics: ``coef / se`` or, with few events, what its interval implies."""
        return super().t_stat if self.result is None else self._framework.t_stats

    @property
    def pval(self) -> Vector:
        """The p-values, which agree with the confidence intervals."""
        return super().pval if self.result is None else self._framework.inference.tests()[1]

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return the confidence intervals, as in DoubleML. Joint ones need ``bootstrap()`` first.

        Unless ``inference="normal"``, they allow for small samples, a skewed outcome and rare events.
        """
        self._require_result("confint()")
        return self._framework.confint(joint, level).set_axis(self._coefficient_names())

    def p_adjust(self, method: str = "romano-wolf") -> pd.DataFrame:
        """Return p-values adjusted for multiple testing, as in DoubleML."""
        self._require_result("p_adjust()")
        return self._framework.p_adjust(method)[0].set_axis(self._coefficient_names())

    def _store(self, stored: Stored, store_predictions: bool, store_models: bool) -> None:
        self._stored = stored
        self._store_predictions = store_predictions
        nuisances = stored.result.first.nuisances
        judged = [name for name in stored.names if not name.startswith("riesz")]
        self._is_classifier = {name: nuisances[name].is_probability for name in judged}
        self._models = None
        if store_models:
            names = [*self.params_names, *[nuisances.effect.name] * nuisances.effect.exists]
            self._models = {name: {self._dml_data.d_cols[0]: stored.models(name)} for name in names}
        else:
            for fit in stored.result.fits:
                fit.forget_models()

    def _per_row(self, what: str) -> Stored | None:
        """Return the stored arrays, if there is a fit and its rows are in memory."""
        if self.result is None:
            return None
        self._table.require_memory(what)
        return self._stored

    @property
    def psi(self) -> Matrix:
        """The score of each row at the estimate, centred within samples and strata. It lacks any margins' error."""
        stored = self._per_row("psi")
        return stored.psi if stored else np.broadcast_to(np.nan, (self.n_obs, self.n_rep, len(self._contrasts())))

    @property
    def psi_deriv(self) -> Matrix:
        """The score's derivative in the effect."""
        return self.psi_elements["psi_a"]

    @property
    def psi_elements(self) -> dict[str, Matrix]:
        """``psi_a`` and ``psi_b``. In a two-sample design they are centred within samples."""
        stored = self._per_row("psi_elements")
        return stored.elements if stored else {"psi_a": self.psi, "psi_b": self.psi}

    @property
    def predictions(self) -> dict[str, Matrix] | None:
        """Out-of-fold predictions after refinement, each of shape ``(N, n_rep, 1)``."""
        stored = self._per_row("predictions")
        return stored.predictions if stored and self._store_predictions else None

    @property
    def nuisance_targets(self) -> dict[str, Matrix] | None:
        """What each learner predicts, and NaN on the rows where that is unknown."""
        stored = self._per_row("nuisance_targets")
        return stored.targets if stored and self._store_predictions else None

    @property
    def nuisance_loss(self) -> dict[str, Matrix] | None:
        """Each learner's held-out RMSE, log loss or Bregman loss."""
        return None if self._stored is None else self._stored.losses

    def evaluate_learners(
        self, learners: list[str] | None = None, metric: Callable[..., float] = root_mean_squared_error
    ) -> dict[str, Matrix]:
        """Score the out-of-fold predictions, on the rows where their target is known.

        Parameters
        ----------
        learners : list of str, optional
            The default is all of ``params_names``.
        metric : callable, default=root_mean_squared_error
            Takes ``y_true`` and ``y_pred``.

        Returns
        -------
        dict of arrays of shape (n_rep, 1)
        """
        if not callable(metric):
            raise TypeError(f"metric must be a function of y_true and y_pred, got {metric!r}.")
        return super().evaluate_learners(learners, partial(where_known, metric))

    def _require_result(self, what: str) -> Result:
        if self.result is None:
            raise ValueError(f"Apply fit() before {what}.")
        return self.result

    def _fitted(self, what: str, *, in_memory: bool = False) -> Result:
        """Return the result, for a method that builds on the parts of the score."""
        result = self._require_result(what)
        if callable(self.score):
            raise NotImplementedError(
                f"{what} needs the parts of the score, which a callable hides. Use a named score."
            )
        if in_memory:
            self._table.require_memory(what)
        return result

    def _format_score_info_str(self) -> str:
        if callable(self.score):
            return super()._format_score_info_str()
        outcome = f"\nOutcome: {self._table.outcome_text}" * (self._table.horizon is not None)
        return printing.estimand(self.score, self._settings) + outcome

    def _format_additional_info_str(self) -> str:
        additions = printing.additions(self._settings, self.result, self.nuisance_loss or {})
        return "\n".join(filter(None, [self._framework and self._framework.limits_note, additions]))

    @property
    def beta(self) -> float | None:
        """The labeled population's share of the target; None in the one-sample design."""
        design = self._settings.design
        return design.stated_beta if design.two_sample else None

    @property
    def refiners(self) -> list[list[Any]]:
        """The fitted refinement steps: a list per repetition, in the order of ``refine``."""
        return [] if self.result is None else [list(fit.steps) for fit in self.result.fits]

    @property
    def normalize_ipw(self) -> bool:
        """Whether the weights are normalised."""
        return self._settings.normalize

    @property
    def ps_processor_config(self) -> PSProcessorConfig:
        """The settings of propensity calibration and clipping."""
        return self._ps_processor_config

    @property
    def ps_processor(self) -> PSProcessor:
        """DoubleML's processor of those settings."""
        return self._ps_processor

    @property
    def weights(self) -> Mapping[str, Vector]:
        """The weights of a weighted average effect."""
        return self._settings.weights or {"weights": np.broadcast_to(1.0, self.n_obs)}

    @property
    def trimming_rule(self) -> str:
        """The argument as it was given. It is deprecated, and has no effect."""
        deprecate("trimming_rule")
        return self._trimming_rule

    @property
    def trimming_threshold(self) -> float:
        """A deprecated name for ``ps_processor_config.clipping_threshold``."""
        deprecate("trimming_threshold")
        return float(self._ps_processor_config.clipping_threshold)
