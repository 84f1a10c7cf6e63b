"""The state that the parts of the model share, and its sample splitting."""

import copy
from typing import Any, TypeVar

import numpy as np
from doubleml import DoubleMLData
from doubleml.double_ml import DoubleML
from doubleml.double_ml_score_mixins import LinearScoreMixin
from doubleml.utils.propensity_score_processing import PSProcessor

from semidml._typing import Vector
from semidml.crossfit.engine import CrossFit
from semidml.crossfit.folds import DrawnSplit, GivenSplit, Pairs, Split, draw_cluster_folds
from semidml.crossfit.setup import DROPOUT, OUTCOMES, Learners, Setup
from semidml.data.convert import role_arguments
from semidml.data.semi_data import DoubleMLSemiData
from semidml.data.stack import Scan
from semidml.dml.arguments import nuisance_names, resolve_outcome_learners
from semidml.riesz import AutoRiesz
from semidml.scores import Score
from semidml.scores.design import Design

Model = TypeVar("Model", bound="ModelBase")


def snapshot(data: DoubleMLSemiData | DoubleMLData) -> DoubleMLSemiData:
    """Return the data in its present roles. It shares the rows."""
    return copy.copy(data) if isinstance(data, DoubleMLSemiData) else DoubleMLSemiData.from_doubleml(data)


class ModelBase(LinearScoreMixin, DoubleML):
    """Turns the model's settings into cross-fits."""

    _dml_data: DoubleMLSemiData
    _given_data: DoubleMLSemiData | DoubleMLData
    _learner: dict[str, Any]
    _score_rule: Score
    _design: Design
    _ps_processor: PSProcessor
    _normalize_ipw: bool
    _same_population: bool
    _ml_tau: Any
    _weights: dict[str, Vector] | None
    _random_state: int | None
    _seed: int | None
    _rng: np.random.Generator | None
    _splits: list[Split]
    _smpls_cluster: Any
    _framework: Any
    _beta: float | None
    _findings: list[str]
    _steps: list[Any]
    _refiners: list[list[Any]]
    #: For each repetition: the mean of u, and what turns the mean of psi_b into the effect.
    _masses: list[float]
    _scales: list[float]
    _fits: list[CrossFit]
    _score_dim: tuple[int, int, int]

    def _fitted(self, what: str, *, in_memory: bool = False) -> list[CrossFit]:
        """Return each repetition's fit, for a method that builds on the score."""
        if not self._fits:
            raise ValueError(f"Apply fit() before {what}.")
        if callable(self.score):
            raise NotImplementedError(
                f"{what} needs the parts of the score, which a callable hides. Use a named score."
            )
        if in_memory:
            self._dml_data._require_memory(what)
        return self._fits

    def _initialize_dml_model(self: Model) -> Model:
        if self._dml_data._stack.stream is not None:
            self._score_dim = (0, *self._score_dim[1:])
        self._fits, self._framework = [], None
        return super()._initialize_dml_model()

    def _initialize_ml_nuisance_params(self) -> None:
        names = [name for learner in self._learner for name in nuisance_names(learner)]
        self._params = {name: {self._dml_data.d_cols[0]: [None] * self.n_rep} for name in names}

    def _follow_roles(self) -> None:
        """Take up roles that were set on the user's data since the last fit, as DoubleMLIRM does."""
        old, new = role_arguments(self._dml_data), role_arguments(self._given_data)
        changed = [name for name in old if old[name] != new[name]]
        if fixed := [name for name in changed if name in ("d_cols", "cluster_cols")]:
            raise ValueError(
                f"{fixed} changed after the model was built, and its folds rest on them. Build a new model."
            )
        if changed or getattr(self._given_data, "s_col", None) is not None:
            self._dml_data = snapshot(self._given_data)

    def _scan(self) -> Scan:
        return self._dml_data._stack.scan(self._seed or 0)

    def _cross_fit(self, scan: Scan, rep: int, external: dict[str, Vector], n_jobs: int | None) -> CrossFit:
        """Return one repetition, ready to be fitted."""
        stack, processor, weights = self._dml_data._stack, self._ps_processor, self._weights or {}
        if not self._splits:
            raise ValueError("There is no sample splitting. Call draw_sample_splitting() or set_sample_splitting().")
        by_name = {name: learner for key, learner in self._learner.items() for name in nuisance_names(key)}
        by_name |= zip(OUTCOMES, resolve_outcome_learners(self._learner["ml_g"], self._dml_data), strict=True)
        lost = np.isnan(stack.seen.y)
        by_name |= {name: AutoRiesz() for arm, name in enumerate(DROPOUT) if lost[stack.seen.d == arm].any()}
        by_name |= {} if self._ml_tau is None else {"ml_tau": self._ml_tau}
        learners = Learners(
            {name: learner for name, learner in by_name.items() if name not in external},
            {name: values[self._dml_data.d_cols[0]][rep] for name, values in self._params.items()},
            external,
            None if self._seed is None else (self._seed, rep),
            n_jobs,
        )
        setup = Setup(
            self._design,
            self._score_rule,
            self._same_population,
            processor.clipping_threshold,
            processor.calibration_method and ("cross-fitted" if processor.cv_calibration else "pooled"),
            self._normalize_ipw,
            weights.get("weights"),
            weights["weights_bar"][:, rep] if "weights_bar" in weights else weights.get("weights"),
        )
        return CrossFit(stack, scan, setup, self._splits[rep], learners)

    @property
    def _smpls(self) -> list[Pairs] | None:
        # Row lists cost n_folds numbers a row, so drawn folds are spelled out only on request.
        if self._pairs is None and self._splits:
            self._dml_data._require_memory("smpls")
            self._pairs: list[Pairs] | None = [split.pairs(self._dml_data._stack) for split in self._splits]
        return self._pairs

    @_smpls.setter
    def _smpls(self, pairs: list[Pairs] | None) -> None:
        self._pairs, self._splits = pairs, []

    def _adopt_pairs(self) -> None:
        assert self._pairs is not None
        counts: list[Any] = [None] * self.n_rep
        if self._is_cluster_data:
            counts = [np.array([list(map(len, test)) for _, test in folds]) for folds in self._smpls_cluster]
        self._splits = [GivenSplit(pairs, count) for pairs, count in zip(self._pairs, counts, strict=True)]

    def draw_sample_splitting(self: Model) -> Model:
        """Draw new folds, stratified by kind of row and arm. A cluster stays in one fold.

        Returns
        -------
        self
        """
        stack, ids = self._dml_data._stack, self._dml_data.cluster_vars
        n_folds = self.n_folds if ids is None else self._n_folds_per_cluster
        if n_folds < 2:
            raise ValueError(
                "n_folds must be 2 or more. For no cross-fitting, use set_sample_splitting with one tuple."
            )
        for arm, word in enumerate(("control", "treated")):
            if (count := np.count_nonzero(~np.isnan(stack.seen.y[stack.seen.d == arm]))) < n_folds:
                raise ValueError(
                    f"The {word} arm has {count} labeled rows, too few for n_folds={n_folds}. "
                    "Label more rows, or lower n_folds."
                )
        rng = self._rng or np.random.default_rng(None if self._seed is None else np.random.randint(2**31))
        if self._seed is None:
            super().draw_sample_splitting()
        elif ids is not None:
            draws = [draw_cluster_folds(stack, ids, n_folds, rng) for _ in range(self.n_rep)]
            self._smpls, self._smpls_cluster = [draw[0] for draw in draws], [draw[1] for draw in draws]
        else:
            self._smpls = None
            self._splits = [DrawnSplit(stack.seen, n_folds, rng) for _ in range(self.n_rep)]
            return self
        self._adopt_pairs()
        return self

    def set_sample_splitting(self: Model, all_smpls: Any, all_smpls_cluster: Any = None) -> Model:
        """Set the folds, as in DoubleML. Row numbers run over all N rows.

        Parameters
        ----------
        all_smpls : list or tuple
            ``(train, test)`` pairs, or a list of them per repetition.
        all_smpls_cluster : list, optional
            The cluster ids on each side, for clustered data.

        Returns
        -------
        self
        """
        self._dml_data._require_memory("set_sample_splitting")
        try:
            super().set_sample_splitting(all_smpls, all_smpls_cluster)
        except ValueError as error:
            raise ValueError(f"{error} The folds must cover all {self.n_obs} rows, labeled or not.") from error
        self._adopt_pairs()
        return self
