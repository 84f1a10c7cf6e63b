"""The estimator."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any, Literal

from doubleml import DoubleMLData
from doubleml.utils.policytree import DoubleMLPolicyTree
from doubleml.utils.propensity_score_processing import PSProcessorConfig

from semidml._typing import Auto, Borrow, InferenceName, Learner, Matrix, Seed, SurvivalMeasure, Vector
from semidml.data.semi_data import DoubleMLSemiData
from semidml.data.table import Table
from semidml.data.values import zero_or_one
from semidml.dml.base import SemiModel
from semidml.dml.callable_score import CallableScore
from semidml.dml.clipping import resolve_clipping
from semidml.dml.groups import policy_tree
from semidml.dml.tuning import WEIGHT_LEARNERS
from semidml.fitting.arguments import AnyScore, Arguments, OutcomeLearner, PropensityLearner, Refinement, WeightLearner
from semidml.fitting.settings import Repetition
from semidml.nuisances.known import Known


class DoubleMLSemiIRM(SemiModel):
    """The average effect of a binary treatment, from labeled and unlabeled rows.

    A subclass of ``doubleml.double_ml.DoubleML`` that takes the place of ``DoubleMLIRM``. The estimator is
    cross-fitted augmented inverse probability weighting (AIPW). Rows with covariates alone narrow its confidence
    interval, or define the population to which it generalizes or transports the effect.

    Parameters
    ----------
    obj_dml_data : DoubleMLSemiData or doubleml.DoubleMLData
    ml_g : "auto", "linear", regressor, classifier for a binary outcome, or dict of them, default="auto"
        The outcome regression. ``"auto"`` is a super learner. A learner of yours is fitted in each arm;
        a dict gives each arm its own, by the treatment's levels or by 0 and 1. With ``event_col`` it models the
        hazard, and takes what ``ml_c`` takes.

        ``"linear"`` is a regression on all covariates in each arm, logistic for a binary outcome, with HC2 standard
        errors. Any of ``ml_m``, ``ml_s`` and ``ml_r`` that is left at its default becomes a logistic regression. None
        of these is cross-fitted, so ``n_folds``, ``n_rep`` and ``random_state`` do not change them.
    ml_m : "auto", classifier, number, Known or None, default="auto"
        The propensity score: the probability of treatment. None needs its external predictions, or ``riesz``, whose
        weights then give the ATT's propensity score. If the data has ``block_cols``, ``"auto"`` is the share of the
        row's block that was treated.
    n_folds : int, default=5
    n_rep : "auto" or int, default="auto"
        ``"auto"`` averages the out-of-fold predictions of four splits into folds, so that the result hardly depends on
        the seed. That falls to two splits above 5,000 rows with a treatment, and to one from 10,000. The result has the
        shapes of one repetition, and ``smpls`` and ``models`` show the first split. It is one split with a learner of
        your own, with external predictions, and after ``set_sample_splitting``. A number repeats the whole fit and
        takes medians, as in DoubleML.
    score : str, Score or callable, default="ATE"
        ``"ATE"``, ``"ATTE"`` (or ``"ATT"``), or a plugin's name. A callable works on plain data only.
    weights : ndarray, dict or str, optional
        As in ``DoubleMLIRM``, over all N rows, or the name of a column that every row has.
    normalize_ipw : bool, default=False
    trimming_rule, trimming_threshold
        Deprecated, as in DoubleML, and they will go when DoubleML's do. Use ``ps_processor_config``.
    ps_processor_config : doubleml.utils.PSProcessorConfig, optional
        Its clipping threshold also clips the probability of a label, relative to the labeled share. The default
        ``ml_m`` is clipped only on a side that the score divides by.
    draw_sample_splitting : bool, default=True
    beta : float, optional
        Two-sample design only: the labeled population's share of the target. 0 transports the effect to the
        unlabeled rows' population, and 1 keeps the labeled rows'. The default is m / N, and with ``Margins`` 0. It is
        part of the estimand.
    same_population : bool, default=False
        Your statement that the rows with a treatment are a random part of all rows, so that the sampling score is
        constant. Drop-out among them is still modelled.
    ml_s : classifier, Riesz learner, name, number or Known, optional
        The sampling score: the probability that a row's treatment is observed. The default is ``"auto"``.
        With a subsample and no unlabeled rows, it is the probability of being in that subsample. A dict such as
        ``{"income": Known("p")}`` gives that for the subsample of a column, whatever other rows there are.
    riesz : Riesz learner, classifier or name, optional
        Fits the residual weights directly, in place of deriving them from ``ml_m`` and ``ml_s``.
    refine : step, name, list of them or None, default="auto"
        ``"balance"``, ``"tmle"``, ``"iterative"``, ``"power"`` or a plugin's, run in order. ``"auto"`` is
        ``"balance"`` if ``ml_g`` is ``"auto"``, and else None: the paper's one-step estimator.
    random_state : int, optional
        Seeds the folds, every learner left unseeded and the bootstrap. None follows NumPy's global seed.
    ml_tau : EconML estimator, optional
        A model of the conditional effect, cross-fitted, in place of the difference of the two ``ml_g``.
    ml_r : classifier, Riesz learner, name, number or Known, optional
        The response probability: that the outcome is observed, given the arm. The default is ``"auto"``.
    finite_population : bool, default=False
        If True, the confidence interval is for the average effect among the target's rows themselves, given their
        covariates: a complete register, or a sample ATE or ATT. The estimate does not change, except that with
        clusters it counts every row alike where DoubleML's counts every fold alike.
    horizon : number or timedelta, optional
        Required with ``event_col``: the time at which ``measure`` is taken, in the unit of the follow-up times.
    measure : {"risk", "rmst"}, default="risk"
        The risk of the event by the horizon, or the restricted mean survival time: the mean time free of it up to the
        horizon. With competing events these are the cumulative incidence, and the horizon less the time lost to the
        event. Durations give days.
    ml_c : "auto", classifier or scikit-survival estimator, default="auto"
        The hazard of censoring. A learner of yours is fitted in each arm. A classifier gets a row for each period at
        risk, with the period's number as a last column.
    inference : {"auto", "normal"}, default="auto"
        ``"auto"`` gives standard errors, limits and p-values that allow for few rows, clusters or events, for uneven
        weights and for a skewed outcome. Where that would hardly change them, they are DoubleML's. ``"normal"`` always
        gives DoubleML's. The estimate is the same with either.
    borrow : {"safe", "pooled"}, default="safe"
        How the data's ``external_controls`` are used. ``"safe"`` learns a prognostic score from them and adjusts the
        trial's own estimate for it, so it is valid whatever their outcomes are. ``"pooled"`` counts them as controls.
        That gains more, and assumes that like controls have the same mean outcome in both sources. ``borrowing()``
        tests this. A single-arm trial is always pooled. In a pooled fit, ``ml_s`` is the probability of being in the
        trial.

    References
    ----------
    Kato (2025). Semi-supervised treatment effect estimation with unlabeled covariates for prediction-powered causal
    inference. arXiv:2511.08303v2.

    Chernozhukov et al. (2018). Double/debiased machine learning for treatment and structural parameters. The
    Econometrics Journal 21, C1-C68.

    Dahabreh et al. (2020). Extending inferences from a randomized trial to a new target population. Statistics in
    Medicine 39, 1999-2014.

    Kallus and Mao (2025). On the role of surrogates in the efficient estimation of treatment effects with limited
    outcome data. Journal of the Royal Statistical Society B 87, 480-509.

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
        ml_g: OutcomeLearner = "auto",
        ml_m: PropensityLearner = "auto",
        n_folds: int = 5,
        n_rep: int | Auto = "auto",
        score: AnyScore = "ATE",
        weights: Vector | str | dict[str, Vector] | None = None,
        normalize_ipw: bool = False,
        trimming_rule: Literal["truncate"] = "truncate",
        trimming_threshold: float = 1e-2,
        ps_processor_config: PSProcessorConfig | None = None,
        draw_sample_splitting: bool = True,
        *,
        beta: float | None = None,
        same_population: bool = False,
        ml_s: WeightLearner = None,
        riesz: Learner | str | None = None,
        refine: Refinement = "auto",
        random_state: Seed = None,
        ml_tau: Learner | None = None,
        ml_r: WeightLearner = None,
        finite_population: bool = False,
        horizon: float | timedelta | None = None,
        measure: SurvivalMeasure = "risk",
        ml_c: Learner | Auto = "auto",
        inference: InferenceName = "auto",
        borrow: Borrow = "safe",
    ) -> None:
        config = resolve_clipping(ps_processor_config, trimming_rule, trimming_threshold)
        arguments = Arguments(
            score=score,
            ml_g=ml_g,
            ml_m=ml_m,
            ml_s=ml_s,
            ml_r=ml_r,
            ml_c=ml_c,
            ml_tau=ml_tau,
            riesz=riesz,
            refine=refine,
            beta=beta,
            same_population=same_population,
            finite_population=finite_population,
            horizon=horizon,
            measure=measure,
            inference=inference,
            borrow=borrow,
            normalize_ipw=normalize_ipw,
            clipping_threshold=config.clipping_threshold,
            calibration_method=config.calibration_method,
            cv_calibration=config.cv_calibration,
            per_arm=False,
        )
        super().__init__(
            obj_dml_data,
            arguments,
            n_folds=n_folds,
            n_rep=n_rep,
            score=score,
            weights=weights,
            ps_processor_config=config,
            trimming_rule=trimming_rule,
            draw_sample_splitting=draw_sample_splitting,
            random_state=random_state,
        )
        if draw_sample_splitting and self._settings.seed is None:
            self._strata = None  # DoubleMLIRM splits once with no strata, and discards that
            self.draw_sample_splitting()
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
            Number of joblib workers, over all folds and nuisances. If it is left out, the default learners use up to
            five threads, and yours run one fold at a time. The result is the same either way.
        store_predictions : bool, default=True
        external_predictions : dict, optional
            ``{treatment: {name: array of shape (N, n_rep)}}``, for any of ``ml_g0``, ``ml_g1``, ``ml_m``
            and ``ml_s`` (the probability, among all N rows, that the treatment is observed), and for ``riesz0``
            and ``riesz1`` if ``riesz`` is set. Those nuisances are not fitted. With ``event_col``, ``ml_g0`` and
            ``ml_g1`` predict the ``measure``, and the default hazards still complete the censored rows.
        store_models : bool, default=False

        Returns
        -------
        self
        """
        self._fit(n_jobs_cv, store_predictions, external_predictions, store_models)
        return self

    def _arms_of(self, table: Table) -> Table:
        name = table.roles.treatment
        if table.n_arms == 1:
            raise ValueError(
                f"The {'treated' if zero_or_one(table.levels[0]) == 0 else 'control'} arm is empty: {name!r} is "
                f"{table.levels[0]!r} on every labeled row. For a single arm's mean use DoubleMLSemiAPOS."
            )
        if table.n_arms > 2:
            raise ValueError(
                f"Treatment {name!r} must be binary, but has {table.n_arms} values, such as {list(table.levels[:5])}. "
                "For several arms use DoubleMLSemiAPOS. Write a missing treatment as NaN."
            )
        if not table.has_treated:
            raise ValueError(
                f"Treatment {name!r} is not binary 0/1: its levels are {list(table.levels)}. "
                "Say which one is treated: pass it as treated= to DoubleMLSemiData, or code it as 1 and the other as 0."
            )
        return table

    def _repetition(self, rep: int, external: Mapping[str, Vector]) -> Repetition:
        repetition = super()._repetition(rep, external)
        if not callable(self.score):
            return repetition
        return replace(repetition, score=CallableScore(self.score, self.smpls[rep], self.normalize_ipw))

    def policy_tree(self, features: Any, depth: int = 2, **tree_params: Any) -> DoubleMLPolicyTree:
        """Learn whom to treat in the target population.

        Parameters
        ----------
        features : column names, function, or DataFrame with N rows
            Names and functions are read as in ``cate``. A category gives an indicator for each of its levels.
            The tree's ``predict`` then takes rows with the columns that were named, or that the function reads.
        depth : int, default=2
        **tree_params
            Passed to scikit-learn's ``DecisionTreeClassifier``.

        Returns
        -------
        doubleml.DoubleMLPolicyTree
        """
        result = self._fitted("policy_tree()")
        self._table.require_memory("policy_tree()")
        options = {"random_state": self._settings.seed, **tree_params}
        return policy_tree(result, features, depth, options)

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
            defaults = [name for name, learner in self._learner.items() if isinstance(learner, str | Known)]
            defaults += self._settings.study.outcome.untuned
            param_grids = dict.fromkeys([*WEIGHT_LEARNERS, *defaults]) | param_grids
        return super().tune(param_grids, *args, **kwargs)
