"""DoubleML's interface, as both adapters have it. It keeps DoubleML's attributes in step with our ``Settings``."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from doubleml import DoubleMLData
from doubleml.double_ml_score_mixins import LinearScoreMixin
from doubleml.utils.blp import DoubleMLBLP
from doubleml.utils.propensity_score_processing import PSProcessor, PSProcessorConfig
from sklearn.metrics import root_mean_squared_error

from semidml._typing import Auto, Matrix, Seed, Vector
from semidml.analyses import words
from semidml.analyses.export import export
from semidml.crossfit.folds import Pairs
from semidml.data.convert import role_arguments
from semidml.data.semi_data import DoubleMLSemiData
from semidml.data.table import Table
from semidml.display.numbers import literal
from semidml.display.parts import Display, Shown
from semidml.dml import printing
from semidml.dml.arrays import resolve_external, resolve_weights
from semidml.dml.clipping import deprecate
from semidml.dml.confounding import OmittedConfounder
from semidml.dml.framework import Framework, Sensitivity, framework_of
from semidml.dml.groups import cate, gate
from semidml.dml.splitting import Splitting
from semidml.dml.stored import Stored, where_known
from semidml.dml.tuning import Tuner
from semidml.fitting.arguments import Arguments, check_flags, resolve_seed
from semidml.fitting.reading import read_data
from semidml.fitting.settings import Repetition, Settings
from semidml.fitting.splits import check_n_rep
from semidml.inference.result import Result
from semidml.learners.parts import is_auto
from semidml.nuisances.known import Known
from semidml.scores.score import Contrast, main_contrast

Self = TypeVar("Self", bound="SemiModel")


class SemiModel(OmittedConfounder, Shown, LinearScoreMixin, Splitting):
    """Holds the settings, the folds and, after ``fit``, a result. A subclass is a list of arguments."""

    _framework: Any
    _strata: Vector | None
    _score_dim: tuple[int, int, int]

    def __init__(
        self,
        obj_dml_data: DoubleMLSemiData | DoubleMLData,
        arguments: Arguments,
        *,
        n_folds: int,
        n_rep: int | Auto,
        score: object,
        weights: object,
        ps_processor_config: PSProcessorConfig,
        trimming_rule: str,
        draw_sample_splitting: bool,
        random_state: Seed,
    ) -> None:
        check_flags(draw_sample_splitting=draw_sample_splitting)
        self._has_automatic_splits = is_auto(n_rep)
        n_rep = check_n_rep(n_rep)
        self._given_data = obj_dml_data
        self._given_roles = role_arguments(obj_dml_data)
        data = read_data(obj_dml_data, arguments)
        table = self._arms_of(data.table)
        super().__init__(data, n_folds, n_rep, score, draw_sample_splitting=False)
        self._random_state = resolve_seed(random_state)
        self._rng = self._new_rng()
        settings = Settings.of(table, arguments, self._random_state)
        if table.is_pooled and weights is not None:
            raise NotImplementedError("External controls cannot be pooled in a fit with weights. Leave those out.")
        if callable(score) and weights is not None:
            raise ValueError("A callable score never sees weights. Drop them, or use a named score.")
        self._settings = replace(settings, weights=resolve_weights(weights, settings.score, data, n_rep))
        self._ps_processor_config = ps_processor_config
        self._ps_processor = PSProcessor.from_config(ps_processor_config)
        self._trimming_rule = trimming_rule
        self._stored: Stored | None = None
        self._sensitivity: Sensitivity | None = None
        self._strata = data.table.seen.d
        self._learner = settings.named_learners
        self._initialize_ml_nuisance_params()

    def _arms_of(self, table: Table) -> Table:
        """Return the table with the arms that this model estimates."""
        raise NotImplementedError

    def _contrasts(self) -> list[Contrast]:
        """Return the contrast behind each coefficient."""
        return [main_contrast(self._table.n_arms)]

    def _coefficient_names(self) -> list[Any]:
        return self._dml_data.d_cols

    def _initialize_dml_model(self: Self) -> Self:
        self._score_dim = (0, *self._score_dim[1:])  # per-row arrays are made on request
        self.result = None
        self._framework = self._stored = self._sensitivity = None
        return super()._initialize_dml_model()

    def _initialize_ml_nuisance_params(self) -> None:
        names = [name for argument in self._learner for name in self._settings.nuisance_names(argument)]
        self._params = {name: {self._dml_data.d_cols[0]: [None] * self.n_rep} for name in names}

    # The fit

    def _follow_roles(self) -> None:
        """Take up roles that were set on the user's data since the last fit, and any change in streamed rows."""
        old = self._given_roles
        changed = [name for name, value in role_arguments(self._given_data).items() if value != old[name]]
        if fixed := [name for name in changed if name in ("d_cols", "cluster_cols")]:
            raise ValueError(
                f"{fixed} changed after the model was built, and its folds rest on them. Build a new model."
            )
        before = self._table
        if not (changed or before.is_stale or getattr(self._given_data, "s_col", None) is not None):
            return
        settings = self._settings
        data = read_data(self._given_data, settings.arguments)
        renewed = Settings.of(self._arms_of(data.table), settings.arguments, settings.seed)
        self._settings = replace(renewed, weights=settings.weights)
        self._given_roles = role_arguments(self._given_data)
        self._dml_data = data
        self._n_obs = data.n_obs
        if changed or before.is_stale:
            self._initialize_dml_model()  # an earlier result is of other data
        self._follow_table(before)

    def _repetition(self, rep: int, external: Mapping[str, Vector]) -> Repetition:
        if not self._splits:
            raise ValueError("There is no sample splitting. Call draw_sample_splitting() or set_sample_splitting().")
        params = {name: by_treatment[self._dml_data.d_cols[0]][rep] for name, by_treatment in self._params.items()}
        learners = {name: self._learner[name.rstrip("0123456789")] for name in params if params[name]}
        if fixed := [name for name, learner in learners.items() if isinstance(learner, str | Known)]:
            raise ValueError(
                f"Parameters are set for {fixed}, but 'auto' has none, nor has 'linear' or a known probability. Pass a "
                "learner of your own."
            )
        split = self._splits[rep].first if external else self._splits[rep]  # given predictions are for ``smpls``
        return Repetition(rep, split, self._settings.score, params, external, self._has_automatic_splits)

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
        external = resolve_external(given, self._dml_data.d_cols[0], self._settings, self.n_rep)
        self._initialize_arrays()
        self.result = self._framework = self._stored = self._sensitivity = None
        reps = [self._repetition(rep, external[rep]) for rep in range(self.n_rep)]
        self.result = self._settings.fit(reps, n_jobs)
        self._repetitions = reps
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

    # The estimates

    def _framework_of(self, result: Result, contrasts: list[Contrast], names: list[str]) -> Framework:
        has_residuals = self._has_all_values and not callable(self.score) and result.study.sensitivity_gap is None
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

    def cate(
        self,
        basis: Any,
        is_gate: bool = False,
        *,
        reference: Hashable | None = None,
        **kwargs: Any,
    ) -> DoubleMLBLP:
        """Project the conditional effect on a basis, in the target population.

        Of more than two arms, each has its own coefficients against the reference. A single arm has those of its mean.

        Parameters
        ----------
        basis : column names, function, DataFrame with N rows, or a list of frames by repetition
            Names get an intercept. A function takes a frame of covariates and must work row by row.
            Only those two work on streamed rows.
        is_gate : bool, default=False
        reference : level of the treatment, optional
            As in ``effects``.
        **kwargs
            Passed to statsmodels, on plain data with two arms.

        Returns
        -------
        doubleml.DoubleMLBLP

        References
        ----------
        Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
        causal functions. The Econometrics Journal 24, 264-289.
        """
        return cate(self._fitted("cate()"), basis, is_gate, self._base(reference), kwargs)

    def gate(self, groups: Any, *, reference: Hashable | None = None, **kwargs: Any) -> DoubleMLBLP:
        """Estimate the effect in groups of the target population. ``effects(by=...)`` gives more about them.

        Parameters
        ----------
        groups : column names, function, or DataFrame with N rows
            One column of labels, or exclusive indicator columns. They are read as in ``effects``, so a tuple of
            names crosses them.
        reference, **kwargs
            As in ``cate``.

        Returns
        -------
        doubleml.DoubleMLBLP
        """
        return gate(self._fitted("gate()"), groups, self._base(reference), kwargs)

    # The values of each row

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
        """Each learner's held-out RMSE, log loss or Bregman loss. Those of ``ml_g="linear"`` are in-sample."""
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

    # Tuning

    def _tuner(self) -> Tuner:
        self._follow_roles()
        model = self if self._splits else copy.copy(self).draw_sample_splitting()
        return Tuner.of(self._settings, model._repetition(0, {}), self._random_state)

    def _nuisance_tuning(
        self,
        smpls: Pairs,
        param_grids: dict[str, Any],
        scoring_methods: dict[str, Any] | None,
        n_folds_tune: int,
        n_jobs_cv: int | None,
        search_mode: str,
        n_iter_randomized_search: int,
    ) -> dict[str, Any]:
        n_iter = None if search_mode == "grid_search" else n_iter_randomized_search
        return self._tuner().search(smpls, param_grids, scoring_methods or {}, n_folds_tune, n_jobs_cv, n_iter)

    def _nuisance_tuning_optuna(
        self,
        optuna_params: dict[str, Any],
        scoring_methods: dict[str, Any] | None,
        cv: object,
        optuna_settings: dict[str, Any] | None,
    ) -> dict[str, Any]:
        return self._tuner().optuna(optuna_params, scoring_methods or {}, cv, optuna_settings)

    # Printing, and the settings

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain data, which ``json.dumps`` takes.

        A table is a list of its rows. A number that is missing or infinite is None.

        Returns
        -------
        dict
            ``summary`` and ``effects`` hold those tables, and ``answer`` the printed sentence. ``data`` has the
            columns' roles, the numbers of rows, and whether there were weights or external predictions.
            ``settings`` has the arguments, with learners as their ``repr``.
            ``findings`` and ``warnings`` list each ``semidml.report.Finding`` as a dict. ``version`` is semidml's.
        """
        result = self._require_result("to_dict()")
        answer = words.answer(result, self._framework.limits_note)
        return export(result, answer, self.summary, self._setting_values())

    def _display(self) -> Display:
        if self.result is None:
            return Display(f"{type(self).__name__}, not fitted yet. Call fit().", [self._setting_texts()])
        messages = [warning.message for warning in self.result.warnings]
        answer = words.answer(self.result, self._framework.limits_note)
        return Display(answer, [self.summary, ("Warnings", messages) if messages else ""])

    def _setting_values(self) -> dict[str, Any]:
        folds = {
            "n_folds": self.n_folds,
            "n_rep": "auto" if self._n_splits > 1 else self.n_rep,
            "random_state": self._random_state,
        }
        return printing.settings(self._settings, self.score) | folds

    def _setting_texts(self) -> dict[str, str]:
        values = self._setting_values()
        return {name: literal(round(value, 4) if name == "beta" else value) for name, value in values.items()}

    def _format_score_info_str(self) -> str:
        return (
            super()._format_score_info_str() if callable(self.score) else printing.estimand(self.score, self._settings)
        )

    def _format_learner_info_str(self) -> str:
        text: str = super()._format_learner_info_str()
        if self._settings.learners.is_linear:
            return text.replace("Out-of-sample Performance", "Performance (in-sample for the plain regressions)")
        return text

    def _format_additional_info_str(self) -> str:
        additions = printing.additions(self._settings, self.result, self.nuisance_loss or {})
        return "\n".join(filter(None, [self._framework and self._framework.limits_note, additions]))

    @property
    def beta(self) -> float | None:
        """The labeled population's share of the target; None in the one-sample design."""
        return self._settings.study.target.settings.get("beta")

    @property
    def matching_weights(self) -> Vector | None:
        """With ``Margins``, each row's weight from matching alone, for a model of your own. Otherwise None.

        They have mean 1, and need no fit. Multiply them by any survey weights.
        """
        return self._settings.study.target.matching_weights

    @property
    def refiners(self) -> list[list[Any]]:
        """The fitted refinement steps: a list per repetition, in the order of ``refine``."""
        return [] if self.result is None else [printing.own_steps(self._settings, fit) for fit in self.result.fits]

    @property
    def normalize_ipw(self) -> bool:
        """Whether the weights are normalised."""
        return bool(self._settings.arguments.normalize_ipw)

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
