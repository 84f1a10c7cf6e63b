"""The estimator."""

from typing import Any

import numpy as np
from doubleml.irm.irm import DoubleMLIRM
from doubleml.utils._checks import _check_external_predictions
from doubleml.utils._estimation import _aggregate_coefs_and_ses
from doubleml.utils.propensity_score_processing import PSProcessor, PSProcessorConfig, init_ps_processor

from semidml._typing import Matrix, Vector
from semidml.crossfit.engine import CrossFit
from semidml.data.stack import Scan
from semidml.dml import arguments
from semidml.dml.base import snapshot
from semidml.dml.groups import GroupsMixin
from semidml.dml.printing import PrintingMixin
from semidml.dml.reports import ReportsMixin
from semidml.dml.sensitivity import Sensitivity, SensitivityMixin
from semidml.dml.solving import SolvingMixin
from semidml.dml.stored import StoredMixin
from semidml.dml.tuning import TuningMixin
from semidml.exceptions import give, hold_warnings
from semidml.refine.context import fit_steps
from semidml.report.verdict import verdict


class DoubleMLSemiIRM(
    SolvingMixin, PrintingMixin, StoredMixin, TuningMixin, GroupsMixin, SensitivityMixin, ReportsMixin
):
    """The average effect of a binary treatment, from labeled and unlabeled rows.

    A subclass of ``doubleml.double_ml.DoubleML`` that takes the place of ``DoubleMLIRM``.

    Parameters
    ----------
    obj_dml_data : DoubleMLSemiData or doubleml.DoubleMLData
    ml_g : regressor, classifier for a binary outcome, or dict of them
        The outcome regression, fitted in each arm. A dict gives each arm its own learner, by the
        treatment's levels or by 0 and 1.
    ml_m : classifier or None
        The propensity. May be None for the ATE when ``riesz`` is set.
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
    refine : step, name or list of them, optional
        ``"tmle"``, ``"iterative"``, ``"power"`` or a plugin's, run in order.
    random_state : int, optional
        Seeds the folds, every learner left unseeded and the bootstrap. None follows NumPy's global seed.
    ml_tau : EconML estimator, optional
        A model of the conditional effect, cross-fitted, in place of the difference of the two ``ml_g``.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression, LogisticRegression
    >>> from semidml import DoubleMLSemiIRM
    >>> from semidml.datasets import make_two_sample
    >>> data = make_two_sample(mean_shift=0.5, random_state=0).data
    >>> model = DoubleMLSemiIRM(data, LinearRegression(), LogisticRegression(), beta=0.0).fit()
    >>> model.summary.shape
    (1, 6)
    """

    def __init__(
        self,
        obj_dml_data: Any,
        ml_g: Any,
        ml_m: Any,
        n_folds: int = 5,
        n_rep: int = 1,
        score: Any = "ATE",
        weights: Any = None,
        normalize_ipw: bool = False,
        trimming_rule: str = "truncate",
        trimming_threshold: float = 1e-2,
        ps_processor_config: PSProcessorConfig | None = None,
        draw_sample_splitting: bool = True,
        *,
        beta: float | None = None,
        same_population: bool = False,
        ml_s: Any = None,
        riesz: Any = None,
        refine: Any = None,
        random_state: Any = None,
        ml_tau: Any = None,
    ) -> None:
        self._given_data = obj_dml_data
        data = snapshot(obj_dml_data)
        super().__init__(data, n_folds, n_rep, score, draw_sample_splitting=False)
        for name, flag in (
            ("normalize_ipw", normalize_ipw),
            ("draw_sample_splitting", draw_sample_splitting),
        ):
            if not isinstance(flag, bool):
                raise TypeError(f"{name} must be True or False, got {flag!r}.")
        self._score_rule = arguments.resolve_score(score, data)
        self._beta, self._design = beta, arguments.resolve_design(beta, data)
        self._learner = arguments.resolve_learners(
            data, self._score_rule, self._design, same_population, ml_g=ml_g, ml_m=ml_m, ml_s=ml_s, riesz=riesz
        )
        self._ml_tau, self._steps = arguments.resolve_effect_model(ml_tau), arguments.resolve_steps(refine)
        if callable(score) and (riesz is not None or self._steps or weights is not None):
            raise ValueError("A callable score never sees riesz, refine or weights. Drop them, or use a named score.")
        self._weights = arguments.resolve_weights(weights, self._score_rule, data, n_rep)
        self._same_population, self._normalize_ipw, self._trimming_rule = (
            bool(same_population),
            normalize_ipw,
            trimming_rule,
        )
        if not isinstance(ps_processor_config, PSProcessorConfig | None):
            raise TypeError(
                f"ps_processor_config must be a doubleml.utils.PSProcessorConfig, got {ps_processor_config!r}."
            )
        self._ps_processor_config, self._ps_processor = init_ps_processor(
            ps_processor_config, trimming_rule, trimming_threshold
        )
        self._refiners = []
        self._initialize_ml_nuisance_params()

        self._seed = self._random_state = arguments.resolve_seed(random_state)
        self._rng = None if self._seed is None else np.random.default_rng(self._seed)
        # With no seed and nothing missing, draw exactly the numbers that DoubleMLIRM draws.
        if self._seed is None and not (data._stack.is_plain and riesz is None and not self._steps):
            self._seed = int(np.random.randint(2**31))
        if draw_sample_splitting and self._seed is None:
            self.draw_sample_splitting()  # it splits once with no strata, and discards that
        self._strata = data._stack.seen.d
        if draw_sample_splitting:
            self.draw_sample_splitting()

    @property
    def beta(self) -> float | None:
        """The labeled population's share of the target; None in the one-sample design."""
        return self._design.beta if self._design.two_sample else None

    @property
    def refiners(self) -> list[list[Any]]:
        """The fitted refinement steps: a list per repetition, in the order of ``refine``."""
        return self._refiners

    @property
    def normalize_ipw(self) -> bool:
        """Whether the weights are normalised."""
        return self._normalize_ipw

    @property
    def ps_processor_config(self) -> PSProcessorConfig:
        """The settings of propensity calibration and clipping."""
        return self._ps_processor_config

    @property
    def ps_processor(self) -> PSProcessor:
        """DoubleML's processor of those settings."""
        return self._ps_processor

    @property
    def weights(self) -> dict[str, Vector]:
        """The weights of a weighted average effect."""
        return self._weights or {"weights": np.broadcast_to(1.0, self.n_obs)}

    trimming_rule = DoubleMLIRM.trimming_rule
    trimming_threshold = DoubleMLIRM.trimming_threshold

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
        self._fits, self._framework, self._sensitivity = [], None, None
        self._refiners, self._scales, self._masses = [], [], []
        with hold_warnings() as notices:
            scan = self._scan()
            fits = [self._nuisance_est(scan, rep, external[rep], n_jobs_cv) for rep in range(self.n_rep)]
            for rep, fit in enumerate(fits):
                self._solve(rep, fit)
            warnings, self._findings = verdict(
                fits, notices, default_beta=self._design.two_sample and self._beta is None
            )
        give(warnings)
        self._fits = fits
        self.coef, self.se = _aggregate_coefs_and_ses(self._all_coef, self._all_se)
        self._var_scaling_factors[0] = self.n_obs
        if (clusters := self._dml_data._stack.clusters) is not None:
            self._var_scaling_factors[0] = clusters.max(axis=0).min() + 1
        complete = all(np.isfinite(values).all() for given in external for values in given.values())
        if complete and not callable(self.score) and self._dml_data._stack.stream is None:
            self._sensitivity = Sensitivity(fits, self._scales)
        self._framework = self.construct_framework()
        self._store(store_predictions, store_models)
        return self

    def _read_external(self, given: dict[str, dict[str, Matrix]] | None) -> list[dict[str, Vector]]:
        treatment = self._dml_data.d_cols[0]
        if given is not None:
            self._dml_data._require_memory("external_predictions, unlike a pretrained learner,")
            names = list(dict.fromkeys([*self.params_names, "ml_m", "ml_s"]))
            _check_external_predictions(given, [treatment], names, self.n_obs, self.n_rep)
        arrays = (given or {}).get(treatment, {})
        if self._same_population and "ml_s" in arrays and not np.allclose(arrays["ml_s"], self._design.labeled_share):
            raise ValueError(
                "same_population=True fixes ml_s at m / N, and external_predictions give others. Drop one."
            )
        return [
            {name: arguments.check_external(name, values[:, rep].astype(float)) for name, values in arrays.items()}
            for rep in range(self.n_rep)
        ]

    def _nuisance_est(self, scan: Scan, rep: int, external: dict[str, Vector], n_jobs: int | None) -> CrossFit:
        fit = self._cross_fit(scan, rep, external, n_jobs).fit()
        self._refiners.append(fit_steps(fit, self._steps))
        return fit
