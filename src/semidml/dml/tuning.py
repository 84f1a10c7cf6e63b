"""Tuning each learner on the rows that train it."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from doubleml.utils._tune_optuna import _dml_tune_optuna
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV

from semidml._typing import Index, Inputs, Learner, Matrix, take
from semidml.crossfit.folds import Pairs
from semidml.crossfit.refit import TrainingSet, training_set
from semidml.crossfit.result import FitResult
from semidml.data.scan import Scan
from semidml.dml.base import SemiModel
from semidml.fitting.arguments import nuisance_names
from semidml.learners.metadata import needs_groups
from semidml.learners.parts import has_method
from semidml.learners.prepare import copy_of
from semidml.nuisances.defaults import DefaultPropensity
from semidml.nuisances.hazards import Exits
from semidml.riesz import ClassifierRiesz, Loss, get_loss
from semidml.toolkit.losses import held_out_loss

WEIGHT_LEARNERS = ("ml_s", "ml_r", "riesz")


class _Searchable(BaseEstimator):
    """A weight learner as scikit-learn's searches need it: source and target are the columns of y."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner

    def set_params(self, **params: Any) -> "_Searchable":
        self.learner.set_params(**params)
        return self

    def fit(self, X: Inputs, y: Matrix) -> "_Searchable":
        is_classifier = has_method(self.learner, "predict_proba")
        self.fitted_ = ClassifierRiesz(self.learner, random_state=0) if is_classifier else self.learner
        self.fitted_.fit(X, y[:, 0], y[:, 1])
        return self


@dataclass
class _BregmanScorer:
    loss: Loss

    def __call__(self, estimator: _Searchable, X: Inputs, y: Matrix) -> float:
        return -held_out_loss(np.asarray(estimator.fitted_.predict(X)), y[:, 0], y[:, 1], self.loss)


@dataclass(frozen=True)
class Tuner:
    """Searches on an unfitted repetition. ``arguments`` name the learners, and ``random_state`` is the user's."""

    fit: FitResult
    arguments: list[str]
    seed: int | None
    random_state: int | None

    def _targets(self, spaces: dict[str, Any]) -> list[tuple[str, str]]:
        n_arms = self.fit.table.n_arms
        targets = [
            (argument, name)
            for argument in self.arguments
            for name in nuisance_names(argument, n_arms, per_arm=bool(self.fit.nuisances.arm_propensities))
        ]
        defaults = [(argument, name) for argument, name in targets if self._is_default(name)]
        if asked := [argument for argument, name in defaults if spaces.get(name) or spaces.get(argument)]:
            raise ValueError(f"{asked[0]}='auto' tunes itself. Pass a learner of your own to search its parameters.")
        hazards = [(argument, name) for argument, name in targets if isinstance(self.fit.nuisances[name], Exits)]
        if asked := [argument for argument, name in hazards if spaces.get(name) or spaces.get(argument)]:
            raise NotImplementedError(
                f"With event_col, {asked[0]} is fitted on time at risk and not on an outcome, so it is not "
                "tuned here. Pass it inside a GridSearchCV."
            )
        return [target for target in targets if target not in defaults + hazards]

    def _is_default(self, name: str) -> bool:
        nuisance = self.fit.nuisances[name]
        return nuisance.learner is None or isinstance(nuisance, DefaultPropensity)

    def _task(self, name: str, scoring: Any) -> tuple[TrainingSet, Any]:
        task = training_set(self.fit, self.fit.nuisances[name], self.seed)
        if task.y.ndim == 1:
            return task, scoring
        try:
            loss = get_loss("logistic" if scoring in (None, "neg_log_loss") else scoring)
        except ValueError as error:
            raise ValueError(f"{name} is scored by a held-out Bregman loss. {error}") from error
        return replace(task, learner=_Searchable(task.learner)), _BregmanScorer(loss)

    def search(
        self,
        smpls: Pairs,
        grids: dict[str, Any],
        scorings: dict[str, Any],
        n_folds: int,
        n_jobs: int | None,
        n_iter: int | None,
    ) -> dict[str, Any]:
        """Search each grid on the training rows of each fold: in full, or at ``n_iter`` random points."""
        kind = (
            GridSearchCV
            if n_iter is None
            else partial(RandomizedSearchCV, n_iter=n_iter, random_state=self.random_state)
        )
        cv = KFold(n_folds, shuffle=True, random_state=self.random_state)
        searches: dict[str, list[Any]] = {}
        for argument, name in self._targets(grids):
            if grids[argument] is None:
                continue
            task, scoring = self._task(name, scorings.get(argument))
            for train, _ in smpls:
                own = np.isin(task.position, train)
                search = kind(task.learner, grids[argument], scoring=scoring, cv=cv, n_jobs=n_jobs)
                searches.setdefault(name, []).append(search.fit(take(task.x, own), task.y[own]))
        return {
            "params": {name: [search.best_params_ for search in folds] for name, folds in searches.items()},
            "tune_res": {f"{name.removeprefix('ml_')}_tune": folds for name, folds in searches.items()},
        }

    def optuna(
        self, spaces: dict[str, Any], scorings: dict[str, Any], cv: Any, settings: dict[str, Any] | None
    ) -> dict[str, Any]:
        """Run DoubleML's Optuna search for each learner."""
        results = {}
        for argument, name in self._targets(spaces):
            if argument in WEIGHT_LEARNERS and spaces[name] is None:
                continue
            task, scoring = self._task(name, scorings.get(name))
            result = _dml_tune_optuna(
                task.y,
                task.x,
                task.learner,
                spaces[name],
                scoring,
                _splits(cv, task),
                self._seeded(settings),
                argument,
                name,
            )
            if not result.tuned:  # DoubleML stores all parameters then, and our seed is not one of them
                result.best_params = copy_of(self.fit.nuisances[name].learner).get_params()
            if argument in WEIGHT_LEARNERS:
                result.best_estimator = result.best_estimator.learner
            results[name] = result
        return results

    def _seeded(self, settings: dict[str, Any] | None) -> dict[str, Any] | None:
        if self.random_state is None or {"sampler", "study", "study_kwargs"} & set(settings or {}):
            return settings
        from optuna.samplers import TPESampler

        return {**(settings or {}), "sampler": TPESampler(seed=self.random_state)}


def _splits(cv: Any, task: TrainingSet) -> list[tuple[Index, Index]]:
    """Spell a splitter out where it needs what a search cannot give it: clusters, or strata of a two-column y."""
    if not hasattr(cv, "split") or not (needs_groups(cv) or task.y.ndim == 2):
        return cv
    if needs_groups(cv) and task.groups is None:
        raise ValueError(f"cv={cv!r} needs groups. Name them as cluster_cols of the data.")
    strata = task.y if task.y.ndim == 1 else task.y[:, 0] > 0
    return list(cv.split(task.x, strata, *[task.groups] * needs_groups(cv)))


class TunableModel(SemiModel):
    """Answers DoubleML's ``tune`` and ``tune_ml_models``."""

    def _tuner(self) -> Tuner:
        self._follow_roles()
        model = self if self._splits else copy.copy(self).draw_sample_splitting()
        settings = self._settings
        scan = Scan.of(self._table, settings.seed or 0)
        fit = settings.cross_fit(self._table, scan, model._repetition(0, {}), None, lazy=True)
        return Tuner(fit, self.learner_names, settings.seed, self._random_state)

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
