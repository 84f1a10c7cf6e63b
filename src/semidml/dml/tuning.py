"""Tuning each learner on the rows that train it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from doubleml.utils._tune_optuna import _dml_tune_optuna, _resolve_optuna_scoring
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV

from semidml._typing import Index, Inputs, Learner, Matrix, take
from semidml.crossfit.folds import Pairs
from semidml.crossfit.refit import TrainingSet, training_set
from semidml.crossfit.result import FitResult
from semidml.data.scan import Scan
from semidml.findings import warn
from semidml.fitting.settings import Repetition, Settings
from semidml.learners.metadata import fit_with, needs_groups
from semidml.learners.parts import has_method
from semidml.learners.prepare import copy_of
from semidml.learners.scoring import weighted_score
from semidml.nuisances.defaults import DefaultPropensity
from semidml.nuisances.known import Known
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


class _Weighted(_Searchable):
    """A regression or a classifier whose rows have weights: the label and the weight are the columns of y."""

    def fit(self, X: Inputs, y: Matrix) -> "_Weighted":
        fit_with(self.learner, X, y[:, 0], weights=y[:, 1])
        return self


@dataclass
class _WeightedScorer:
    scoring: Any

    def __call__(self, estimator: _Weighted, X: Inputs, y: Matrix) -> float:
        return weighted_score(estimator.learner, X, y[:, 0], y[:, 1], self.scoring)


@dataclass
class _BregmanScorer:
    loss: Loss

    def __call__(self, estimator: _Searchable, X: Inputs, y: Matrix) -> float:
        return -held_out_loss(np.asarray(estimator.fitted_.predict(X)), y[:, 0], y[:, 1], self.loss)


@dataclass(frozen=True)
class Tuner:
    """Searches on an unfitted repetition. ``random_state`` is the user's."""

    fit: FitResult
    settings: Settings
    random_state: int | None

    @classmethod
    def of(cls, settings: Settings, repetition: Repetition, random_state: int | None) -> "Tuner":
        """Lay the repetition out, and fit a nuisance only if another needs it."""
        settings = replace(settings, table=settings.subsampling(repetition, None).table)
        scan = Scan.of(settings.table, settings.seed or 0)
        return cls(settings.cross_fit(scan, repetition, None, lazy=True), settings, random_state)

    def _targets(self, spaces: dict[str, Any]) -> list[tuple[str, str]]:
        """Return each argument that can be tuned, with each of its nuisances."""
        settings = self.settings
        targets = [
            (argument, name) for argument in settings.named_learners for name in settings.nuisance_names(argument)
        ]
        untuned = settings.study.outcome.untuned
        asked = [(argument, name) for argument, name in targets if spaces.get(name) or spaces.get(argument)]
        for argument, name in asked:
            if isinstance(settings.named_learners[argument], Known):
                raise ValueError(f"{argument} is known, so it has no parameters to search. Leave its key out.")
            if argument == "ml_s" and settings.ml_s_is_for_subsample:
                raise NotImplementedError("The ml_s of a subsample is not tuned here. Pass it inside a GridSearchCV.")
            # An arm with no missing outcome has no ml_r, and needs none.
            if self._is_default(name) and argument != "ml_r":
                raise ValueError(
                    f"{argument}='auto' tunes itself. Pass a learner of your own to search its parameters."
                )
            if argument in untuned:
                raise NotImplementedError(untuned[argument])
        return [(argument, name) for argument, name in targets if not (self._is_default(name) or argument in untuned)]

    def _is_default(self, name: str) -> bool:
        nuisance = self.fit.nuisances[name]
        return nuisance.learner is None or isinstance(nuisance, DefaultPropensity)

    def _task(self, name: str, scoring: Any) -> tuple[TrainingSet, Any]:
        task = training_set(self.fit, self.fit.nuisances[name], self.settings.seed)
        if task.weights is not None:
            weighted = replace(task, learner=_Weighted(task.learner), y=np.column_stack([task.y, task.weights]))
            return weighted, _WeightedScorer(scoring)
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
        if unused := [key for key, grid in grids.items() if grid and key not in self.settings.named_learners]:
            warn(
                f"The grids {unused} are not searched, since the model's learners are "
                f"{list(self.settings.named_learners)}. Leave those keys out."
            )
        for argument, name in self._targets(grids):
            if grids[argument] is None:
                continue
            task, scoring = self._task(name, scorings.get(argument))
            for train, _ in smpls:
                own = np.isin(task.position, train)
                search = kind(task.learner, grids[argument], scoring=scoring, cv=cv, n_jobs=n_jobs)
                search.fit(take(task.x, own), task.y[own])
                if isinstance(search.best_estimator_, _Weighted):
                    search.best_estimator_ = search.best_estimator_.learner
                    search.estimator = search.estimator.learner
                searches.setdefault(name, []).append(search)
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
            if isinstance(scoring, _WeightedScorer):  # DoubleML's default depends on the kind of learner
                scoring = _WeightedScorer(_resolve_optuna_scoring(scoring.scoring, task.learner.learner, name)[0])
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
            if isinstance(result.best_estimator, _Searchable):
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
