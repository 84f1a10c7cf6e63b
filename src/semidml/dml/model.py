"""The estimator."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from doubleml import DoubleMLData
from doubleml.utils._checks import _check_external_predictions
from doubleml.utils.blp import DoubleMLBLP
from doubleml.utils.policytree import DoubleMLPolicyTree
from doubleml.utils.propensity_score_processing import PSProcessorConfig
from sklearn.metrics import root_mean_squared_error

from semidml._typing import Learner, Matrix, Vector
from semidml.data.semi_data import DoubleMLSemiData
from semidml.dml import arguments, sensitivity
from semidml.dml.base import SemiModel
from semidml.dml.callable_score import CallableScore
from semidml.dml.framework import Framework, framework_of
from semidml.dml.groups import Basis, all_rows, indicators, policy_tree, projection
from semidml.dml.settings import Repetition
from semidml.dml.stored import Stored, where_known
from semidml.dml.tuning import WEIGHT_LEARNERS
from semidml.scores import Score
from semidml.scores.score import DIFFERENCE


class DoubleMLSemiIRM(SemiModel):
    """The average effect of a binary treatment, from labeled and unlabeled rows.

    A subclass of ``doubleml.double_ml.DoubleML`` that takes the place of ``DoubleMLIRM``.

    Parameters
    ----------
    obj_dml_data : DoubleMLSemiData or doubleml.DoubleMLData
    ml_g : "auto", regressor, classifier for a binary outcome, or dict of them, default="auto"
        The outcome regression. ``"auto"`` is a stack of several models. A learner of yours is fitted in each arm;
        a dict gives each arm its own, by the treatment's levels or by 0 and 1.
    ml_m : "auto", classifier or None, default="auto"
        The propensity. None needs its external predictions, or ``riesz``, whose weights then give the ATT's propensity.
    n_folds : int, default=5
    n_rep : int, default=1
    score : str, Score or callable, default="ATE"
        ``"ATE"``, ``"ATTE"`` (or ``"ATT"``), or a plugin's name. A callable works on plain data only.
    weights : ndarray or dict, optional
        As in ``DoubleMLIRM``, over all N rows.
    normalize_ipw : bool, default=False
    trimming_rule, trimming_threshold
        Deprecated in DoubleML; use ``ps_processor_config``.
    ps_processor_config : doubleml.utils.PSProcessorConfig, optional
        Its clipping threshold also clips the chance of a label, relative to the labeled share.
    draw_sample_splitting : bool, default=True
    beta : float, optional
        Two-sample design only: the labeled population's share of the target. 0 is the unlabeled rows'
        population and 1 the labeled rows'. The default is m / N. It is part of the estimand.
    same_population : bool, default=False
        Your statement that labels fell at random. The label weight is then constant.
    ml_s : classifier, Riesz learner or name, optional
        Learns which rows have a seen treatment. The default is ``"auto"``.
    riesz : Riesz learner, classifier or name, optional
        Fits the residual weights directly, in place of deriving them from ``ml_m`` and ``ml_s``.
    refine : step, name, list of them or None, default="auto"
        ``"balance"``, ``"tmle"``, ``"iterative"``, ``"power"`` or a plugin's, run in order. ``"auto"`` is
        ``"balance"`` if ``ml_g`` is ``"auto"``, and else None: the paper's one-step estimator.
    random_state : int, optional
        Seeds the folds, every learner left unseeded and the bootstrap. None follows NumPy's global seed.
    ml_tau : EconML estimator, optional
        A model of the conditional effect, cross-fitted, in place of the difference of the two ``ml_g``.

    Examples
    --------
    >>> from semidml import DoubleMLSemiIRM
    >>> from semidml.datasets import make_two_sample
    >>> data = make_two_sample(mean_shift=0.5, random_state=0).data
    >>> model = DoubleMLSemiIRM(data, beta=0.0).fit()
    >>> model.summary.shape
    (1, 6)
    """

    def __init__(
        self,
        obj_dml_data: DoubleMLSemiData | DoubleMLData,
        ml_g: Learner | Mapping[Any, Learner] | str = "auto",
        ml_m: Learner | str | None = "auto",
        n_folds: int = 5,
        n_rep: int = 1,
        score: str | Score | Callable[..., tuple[Vector, Vector]] = "ATE",
        weights: Vector | dict[str, Vector] | None = None,
        normalize_ipw: bool = False,
        trimming_rule: str = "truncate",
        trimming_threshold: float = 1e-2,
        ps_processor_config: PSProcessorConfig | None = None,
        draw_sample_splitting: bool = True,
        *,
        beta: float | None = None,
        same_population: bool = False,
        ml_s: Learner | str | None = None,
        riesz: Learner | str | None = None,
        refine: object = "auto",
        random_state: object = None,
        ml_tau: Learner | None = None,
    ) -> None:
        super().__init__(
            obj_dml_data,
            n_folds,
            n_rep,
            score,
            learners={"ml_g": ml_g, "ml_m": ml_m, "ml_s": ml_s, "riesz": riesz, "ml_tau": ml_tau},
            weights=weights,
            normalize_ipw=normalize_ipw,
            trimming=(ps_processor_config, trimming_rule, trimming_threshold),
            draw_sample_splitting=draw_sample_splitting,
            beta=beta,
            same_population=same_population,
            refine=refine,
            random_state=random_state,
        )
        self._stored: Stored | None = None
        self._sensitivity: sensitivity.Sensitivity | None = None
        if draw_sample_splitting and self._settings.seed is None:
            self.draw_sample_splitting()  # DoubleMLIRM splits once with no strata, and discards that
        self._strata = self._table.seen.d
        if draw_sample_splitting:
            self.draw_sample_splitting()

    def fit(
        self,
        n_jobs_cv: int | None = None,
        store_predictions: bool = True,
        external_predictions: dict[str, dict[str, Matrix]] | None = None,
        store_models: bool = False,
    ) -> "DoubleMLSemiIRM":
        """Cross-fit the nuisances, refine them and solve the score.

        Parameters
        ----------
        n_jobs_cv : int, optional
            Number of joblib workers, over all folds and nuisances.
        store_predictions : bool, default=True
        external_predictions : dict, optional
            ``{treatment: {name: array of shape (N, n_rep)}}``, for any of ``ml_g0``, ``ml_g1``, ``ml_m``
            and ``ml_s`` (the chance, among all N rows, that the treatment is seen), and for ``riesz0``
            and ``riesz1`` if ``riesz`` is set. Those nuisances are not fitted.
        store_models : bool, default=False

        Returns
        -------
        self
        """
        self._check_fit(n_jobs_cv, store_predictions, None, store_models)
        self._follow_roles()
        external = self._read_external(external_predictions)
        self._initialize_arrays()
        self.result = self._framework = self._stored = self._sensitivity = None
        reps = [self._repetition(rep, external[rep]) for rep in range(self.n_rep)]
        result = self.result = self._settings.fit(self._table, reps, DIFFERENCE, n_jobs_cv)
        self._all_coef[0] = result.effects
        self._all_se[0] = result.errors
        self.coef = np.array([result.effect])
        self.se = np.array([result.se])
        complete = all(np.isfinite(values).all() for given in external for values in given.values())
        if complete and not callable(self.score) and self._table.stream is None:
            self._sensitivity = sensitivity.Sensitivity([result])
        self._framework = self.construct_framework()
        self._var_scaling_factors = self._framework.var_scaling_factors
        self._store(Stored(result, self.params_names), store_predictions, store_models)
        return self

    def _read_external(self, given: dict[str, dict[str, Matrix]] | None) -> list[dict[str, Vector]]:
        treatment = self._dml_data.d_cols[0]
        if given is not None:
            self._table.require_memory("external_predictions, unlike a pretrained learner,")
            names = list(dict.fromkeys([*self.params_names, "ml_m", "ml_s"]))
            _check_external_predictions(given, [treatment], names, self.n_obs, self.n_rep)
        return arguments.resolve_external((given or {}).get(treatment, {}), self._settings, self.n_rep)

    def _repetition(self, rep: int, external: Mapping[str, Vector]) -> Repetition:
        repetition = super()._repetition(rep, external)
        if not callable(self.score):
            return repetition
        return replace(repetition, score=CallableScore(self.score, self.smpls[rep], self.normalize_ipw))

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

    def construct_framework(self) -> Framework:
        """Return the influence function as a ``DoubleMLFramework``.

        Returns
        -------
        doubleml.DoubleMLFramework
        """
        if self.result is None:
            raise ValueError("Apply fit() before construct_framework().")
        names = [str(self._dml_data.d_cols[0])]
        return framework_of([self.result], names, self._cluster_dict(), self._random_state, self._sensitivity)

    def _per_row(self, what: str) -> Stored | None:
        """Return the stored arrays, if there is a fit and its rows are in memory."""
        if self.result is None:
            return None
        self._table.require_memory(what)
        return self._stored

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

    @property
    def psi(self) -> Matrix:
        """The score of each row at the estimate. In a two-sample design it is centred within samples."""
        stored = self._per_row("psi")
        return stored.psi if stored else np.broadcast_to(np.nan, (self.n_obs, self.n_rep, 1))

    @property
    def psi_deriv(self) -> Matrix:
        """The score's derivative in the effect."""
        return self.psi_elements["psi_a"]

    @property
    def psi_elements(self) -> dict[str, Matrix]:
        """``psi_a`` and ``psi_b``. In a two-sample design they are centred within samples."""
        stored = self._per_row("psi_elements")
        return stored.elements if stored else {"psi_a": self.psi, "psi_b": self.psi}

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

    def cate(self, basis: Basis, is_gate: bool = False, **kwargs: Any) -> DoubleMLBLP:
        """Project the conditional effect on a basis, in the target population.

        Parameters
        ----------
        basis : DataFrame with N rows, or a list of one per repetition
        is_gate : bool, default=False
        **kwargs
            Passed to statsmodels, on plain data.

        Returns
        -------
        doubleml.DoubleMLBLP
        """
        result = self._fitted("cate()", in_memory=True)
        read = partial(all_rows, argument="basis", table=self._table)
        return projection(result, list(map(read, basis)) if isinstance(basis, list) else read(basis), is_gate, kwargs)

    def gate(self, groups: pd.DataFrame, **kwargs: Any) -> DoubleMLBLP:
        """Estimate the effect in groups of the target population.

        Parameters
        ----------
        groups : DataFrame with N rows
            Exclusive indicator columns, or one column of labels.
        **kwargs
            As in ``cate``.

        Returns
        -------
        doubleml.DoubleMLBLP
        """
        result = self._fitted("gate()", in_memory=True)
        return projection(result, indicators(all_rows(groups, "groups", self._table), result), True, kwargs)

    def policy_tree(self, features: pd.DataFrame, depth: int = 2, **tree_params: Any) -> DoubleMLPolicyTree:
        """Learn whom to treat in the target population.

        Parameters
        ----------
        features : DataFrame with N rows
        depth : int, default=2
        **tree_params
            Passed to scikit-learn's ``DecisionTreeClassifier``.

        Returns
        -------
        doubleml.DoubleMLPolicyTree
        """
        result = self._fitted("policy_tree()", in_memory=True)
        options = {"random_state": self._settings.seed, **tree_params}
        return policy_tree(result, all_rows(features, "features", self._table), depth, options)

    def _require_sensitivity(self, what: str) -> None:
        self._fitted(what, in_memory=True)
        if self._sensitivity is None:
            raise ValueError(f"{what} needs every nuisance on all N rows. Fill the NaN in external_predictions.")

    def _sensitivity_element_est(self, preds: object = None) -> dict[str, Matrix] | None:
        return None if self._sensitivity is None else self._sensitivity.elements

    @property
    def sensitivity_elements(self) -> dict[str, Matrix] | None:
        """``sigma2``, ``nu2``, their influence functions and the Riesz representer."""
        self._table.require_memory("sensitivity_elements")
        return self._sensitivity_element_est()

    def sensitivity_analysis(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null_hypothesis: float = 0.0,
    ) -> "DoubleMLSemiIRM":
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
        short = copy.copy(self)
        short._given_data = copy.copy(self._dml_data)
        short._given_data.x_cols = sensitivity.without(self._dml_data.x_cols, benchmarking_set)
        short.fit(**(fit_args or {}))
        return pd.DataFrame(sensitivity.gains(self, short, self._dml_data.y), index=self._dml_data.d_cols)

    def tune(self, param_grids: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Tune by grid or random search, as ``DoubleMLIRM.tune`` does.

        Parameters
        ----------
        param_grids : dict
            Grids for ``ml_g`` and ``ml_m``, and optionally for ``ml_s`` and ``riesz``.
        *args, **kwargs
            As in DoubleML. The scoring method of ``ml_s`` or ``riesz`` is the name of a Bregman loss.

        Returns
        -------
        self, or the search results
        """
        self._table.require_memory("tune(), unlike tune_ml_models(),")
        if isinstance(param_grids, dict):
            defaults = [name for name, learner in self._learner.items() if isinstance(learner, str)]
            param_grids = dict.fromkeys([*WEIGHT_LEARNERS, *defaults]) | param_grids
        return super().tune(param_grids, *args, **kwargs)
