"""The estimator of several arms' means."""

from collections.abc import Hashable, Iterable, Mapping
from datetime import timedelta
from typing import Any, Literal

import pandas as pd
from doubleml import DoubleMLData
from doubleml.utils.propensity_score_processing import PSProcessorConfig

from semidml._typing import Auto, Borrow, InferenceName, Learner, Matrix, Seed, SurvivalMeasure, Vector
from semidml.data.semi_data import DoubleMLSemiData
from semidml.data.table import Table
from semidml.dml.base import SemiModel
from semidml.dml.clipping import resolve_clipping
from semidml.dml.framework import Framework
from semidml.fitting.arguments import Arguments, OutcomeLearner, PropensityLearner, Refinement, WeightLearner
from semidml.scores.score import Contrast, contrast_of

#: DoubleMLAPOS's names for an arm's predictions, and the stems of ours. It uses the last only for sensitivity.
_EXTERNAL = {"ml_g_d_lvl1": "ml_g", "ml_m": "ml_m", "riesz": "riesz", "ml_g_d_lvl0": None}


class DoubleMLSemiAPOS(SemiModel):
    """The mean outcome of each of one or more arms, from labeled and unlabeled rows.

    It takes the place of ``doubleml.DoubleMLAPOS``. ``efficiency``, ``plan`` and ``diagnostics`` describe the last of
    ``treatment_levels`` against the first.

    Parameters
    ----------
    obj_dml_data : DoubleMLSemiData or doubleml.DoubleMLData
    ml_g : "auto", "linear", estimator or dict of them by level, default="auto"
    ml_m : "auto", classifier, Known, dict of numbers by level, or None, default="auto"
        A classifier is fitted for each arm against the rest. A pretrained one is read by its classes.
    treatment_levels : level or list of levels, optional
        Numbers or text. The default is all, in sorted order.
    n_folds, n_rep, weights, normalize_ipw, draw_sample_splitting
        As in ``DoubleMLSemiIRM``.
    trimming_rule, trimming_threshold, ps_processor_config
        As in ``DoubleMLSemiIRM``.
    score : "APO"
    beta, same_population, ml_s, ml_r, riesz, refine, random_state, finite_population, horizon, measure, ml_c
        As in ``DoubleMLSemiIRM``.
    inference, borrow
        As in ``DoubleMLSemiIRM``.

    References
    ----------
    Kato (2025). Semi-supervised treatment effect estimation with unlabeled covariates for prediction-powered causal
    inference. arXiv:2511.08303v2.
    """

    def __init__(
        self,
        obj_dml_data: DoubleMLSemiData | DoubleMLData,
        ml_g: OutcomeLearner = "auto",
        ml_m: PropensityLearner = "auto",
        treatment_levels: Iterable[Hashable] | Hashable | None = None,
        n_folds: int = 5,
        n_rep: int | Auto = "auto",
        score: Literal["APO"] = "APO",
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
        ml_r: WeightLearner = None,
        riesz: Learner | str | None = None,
        refine: Refinement = "auto",
        random_state: Seed = None,
        finite_population: bool = False,
        horizon: float | timedelta | None = None,
        measure: SurvivalMeasure = "risk",
        ml_c: Learner | Auto = "auto",
        inference: InferenceName = "auto",
        borrow: Borrow = "safe",
    ) -> None:
        if not (isinstance(score, str) and score == "APO"):
            raise ValueError(f"score must be 'APO', got {score!r}. For the effect on the treated use DoubleMLSemiIRM.")
        self._wanted_levels = treatment_levels
        config = resolve_clipping(ps_processor_config, trimming_rule, trimming_threshold)
        arguments = Arguments(
            score="ATE",
            ml_g=ml_g,
            ml_m=ml_m,
            ml_s=ml_s,
            ml_r=ml_r,
            ml_c=ml_c,
            ml_tau=None,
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
            per_arm=True,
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
        if draw_sample_splitting:
            self.draw_sample_splitting()

    def _arms_of(self, table: Table) -> Table:
        wanted = self._wanted_levels
        if wanted is None:
            return table
        levels = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]  # type: ignore[arg-type]
        arms = [table.arm_of(level, "treatment_levels") for level in levels]
        if not arms or len(set(arms)) < len(arms):
            raise ValueError(f"treatment_levels must list each wanted level once, got {levels}.")
        return table.with_arms(arms)

    def _contrasts(self) -> list[Contrast]:
        return [contrast_of(self._table.n_arms, arm) for arm in range(self._table.n_arms)]

    def _coefficient_names(self) -> list[Any]:
        return self.treatment_levels

    @property
    def treatment_levels(self) -> list[Any]:
        """The levels whose means are estimated."""
        return list(self._table.levels)

    @property
    def pval(self) -> Vector:
        """The p-values: as in ``DoubleMLAPOS``, their medians over the repetitions."""
        return super().pval if self.result is None else self._framework.pvals

    @property
    def n_treatment_levels(self) -> int:
        """Their number."""
        return self._table.n_arms

    @property
    def sensitivity_elements(self) -> dict[str, Matrix] | None:
        """The terms of the bias bound. As in ``DoubleMLAPOS``, the last two axes are the level and the repetition."""
        elements = super().sensitivity_elements
        if elements is None:
            return None
        transposed = {key: values.transpose(0, 2, 1) for key, values in elements.items()}
        return transposed | self._framework.sensitivity_elements

    def tune_ml_models(
        self,
        ml_param_space: dict[str, Any],
        scoring_methods: dict[str, Any] | None = None,
        cv: Any = 5,
        set_as_params: bool = True,
        return_tune_res: bool = False,
        optuna_settings: dict[str, Any] | None = None,
    ) -> Any:
        """Tune each level's learners with Optuna, as ``DoubleMLAPOS.tune_ml_models`` does.

        Parameters
        ----------
        ml_param_space, scoring_methods, optuna_settings : dict
            Keyed as in ``DoubleMLAPOS``, or by any of ``params_names`` for a single arm. ``ml_g_d_lvl0`` is
            accepted and has no use, since no outcome model is fitted outside an arm.
        cv, set_as_params, return_tune_res
            As in DoubleML.

        Returns
        -------
        self, or a list with a dict of results for each level
            Each has that level's ``ml_g_d_lvl1`` and ``ml_m``, and all of ``params_names``.
        """
        spaces, scorings, settings = map(self._by_arm, (ml_param_space, scoring_methods, optuna_settings))
        (results,) = super().tune_ml_models(spaces, scorings, cv, set_as_params, True, settings)
        if not return_tune_res:
            return self
        return [
            results | {key: results[name] for key, stem in _EXTERNAL.items() if (name := f"{stem}{arm}") in results}
            for arm in range(self._table.n_arms)
        ]

    def _by_arm(self, given: Any) -> Any:
        """Repeat what is given under DoubleMLAPOS's names for each of our arms."""
        if not isinstance(given, dict):
            return given
        arms = range(self._table.n_arms)
        shared = {
            f"{stem}{arm}": given[key] for key, stem in _EXTERNAL.items() if stem and key in given for arm in arms
        }
        return shared | {key: value for key, value in given.items() if key not in _EXTERNAL}

    def fit(
        self,
        n_jobs_models: int | None = None,
        n_jobs_cv: int | None = None,
        store_predictions: bool = True,
        store_models: bool = False,
        external_predictions: Mapping[Any, Any] | None = None,
    ) -> "DoubleMLSemiAPOS":
        """Cross-fit the nuisances, refine them and solve every arm's score.

        Parameters
        ----------
        n_jobs_models, n_jobs_cv : int, optional
            Number of joblib workers. All arms and folds are one set of tasks, so either will do.
        store_predictions : bool, default=True
        store_models : bool, default=False
        external_predictions : dict, optional
            ``{level: {name: array of shape (N, n_rep)}}``, for ``ml_g_d_lvl1``, ``ml_m`` and ``riesz``.
            ``ml_s`` may be given under any level.

        Returns
        -------
        self
        """
        self._fit(n_jobs_cv or n_jobs_models, store_predictions, self._by_nuisance(external_predictions), store_models)
        return self

    def _by_nuisance(self, given: Mapping[Any, Any] | None) -> dict[str, dict[str, Matrix]] | None:
        if given is None:
            return None
        if not isinstance(given, Mapping) or not all(
            isinstance(predictions, Mapping) for predictions in given.values()
        ):
            raise TypeError("external_predictions must be a dict by level of dicts by learner.")
        arrays: dict[str, Matrix] = {}
        for level, by_name in given.items():
            arm = self._table.arm_of(level, "external_predictions")
            if unknown := by_name.keys() - _EXTERNAL.keys() - {"ml_s"}:
                raise ValueError(
                    f"external_predictions has the names {sorted(unknown)}. Use some of {[*_EXTERNAL, 'ml_s']}."
                )
            arrays |= {f"{_EXTERNAL[name]}{arm}": by_name[name] for name in by_name if _EXTERNAL.get(name)}
            arrays |= {name: by_name[name] for name in by_name.keys() & {"ml_s"}}
        return {self._dml_data.d_cols[0]: arrays}

    def causal_contrast(self, reference_levels: Iterable[Hashable] | Hashable) -> Framework:
        """Return the differences between each arm and some reference arms.

        Parameters
        ----------
        reference_levels : level or list of levels

        Returns
        -------
        doubleml.DoubleMLFramework
        """
        result = self._fitted("causal_contrast()")
        table = self._table
        if table.n_arms == 1:
            raise ValueError("A contrast needs two treatment_levels. Name at least one more.")
        listed = list(reference_levels) if pd.api.types.is_list_like(reference_levels) else [reference_levels]  # type: ignore[arg-type]
        references = [table.arm_of(level, "reference_levels") for level in listed]
        pairs = [
            (arm, base)
            for place, base in enumerate(references)
            for arm in range(table.n_arms)
            if arm not in references[: place + 1]
        ]
        contrasts = [contrast_of(table.n_arms, *pair) for pair in pairs]
        return self._framework_of(
            result, contrasts, [f"{table.levels[arm]} vs {table.levels[base]}" for arm, base in pairs]
        )
