"""Tuning each learner on the rows that train it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from doubleml.utils._tune_optuna import _dml_tune_optuna
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV

from semidml._typing import Index, Matrix, Vector
from semidml.crossfit.engine import CrossFit
from semidml.crossfit.setup import RIESZ
from semidml.dml.arguments import nuisance_names
from semidml.dml.base import ModelBase
from semidml.learners.forms import Form
from semidml.learners.metadata import needs_groups
from semidml.learners.parts import has_method
from semidml.learners.prepare import copy_of, prepare
from semidml.learners.pretrained import adopt_pretrained
from semidml.riesz import ClassifierRiesz, get_loss
from semidml.riesz.base import take
from semidml.riesz.losses import held_out_loss

_WEIGHT_LEARNERS = ("ml_s", "riesz")


class _Searchable(BaseEstimator):
    """A weight learner as scikit-learn's searches need it: source and target are the columns of y."""

    def __init__(self, learner: Any) -> None:
        self.learner = learner

    def set_params(self, **params: Any) -> "_Searchable":
        self.learner.set_params(**params)
        return self

    def fit(self, X: Any, y: Matrix) -> "_Searchable":
        is_classifier = has_method(self.learner, "predict_proba")
        self.fitted_ = ClassifierRiesz(self.learner, random_state=0) if is_classifier else self.learner
        self.fitted_.fit(X, y[:, 0], y[:, 1])
        return self


@dataclass
class _BregmanScorer:
    loss: Any

    def __call__(self, estimator: _Searchable, X: Any, y: Matrix) -> float:
        return -held_out_loss(np.asarray(estimator.fitted_.predict(X)), y[:, 0], y[:, 1], self.loss)


@dataclass
class _Search:
    """One learner with its data. ``position`` gives each row's number among the N."""

    learner: Any
    x: Any
    y: Vector
    position: Index
    scoring: Any
    groups: Index | None

    def splits(self, cv: Any) -> Any:
        """Spell a splitter out where it needs what a search cannot give it: clusters, or strata of a two-column y."""
        if not hasattr(cv, "split") or not (needs_groups(cv) or self.y.ndim == 2):
            return cv
        if needs_groups(cv) and self.groups is None:
            raise ValueError(f"cv={cv!r} needs groups. Name them as cluster_cols of the data.")
        strata = self.y if self.y.ndim == 1 else self.y[:, 0] > 0
        return list(cv.split(self.x, strata, *[self.groups] * needs_groups(cv)))


class TuningMixin(ModelBase):
    """``tune`` and ``tune_ml_models``. Weight learners are scored by held-out Bregman loss."""

    def _unfitted(self) -> CrossFit:
        self._follow_roles()
        if self._splits:
            return self._cross_fit(self._scan(), 0, {}, None)
        self.draw_sample_splitting()
        fit, self._smpls, self._smpls_cluster = self._unfitted(), None, None
        return fit

    def _search(self, fit: CrossFit, name: str, scoring: Any) -> _Search:
        if name in RIESZ and not self._score_rule.tilt.constant and not fit.predictor.has("ml_m"):
            fit.fit(["ml_m"])  # the target is tilted by it
        trainer, problem = fit.trainer, fit.trainer.problem(name)
        learner = prepare(trainer.learners.by_name[name], None, self._seed, None)
        size, rows, y = len(problem.usable), np.flatnonzero(problem.usable), problem.labels[0]
        model = trainer.model(name, problem, 0)
        x = trainer.covariates(size, as_frame=model.as_frame)
        if model.forms != [Form.MATRIX]:  # only a fit shows which form it takes
            task = trainer.task(model, problem, x, rows)
            x = model.fit(take(x, rows), *task.labels, groups=task.groups).forms[0].of(x, model.encoder)
        learner = adopt_pretrained(learner, model.levels)
        if problem.kind == "riesz":
            # The pool has its source rows first, which a splitter that does not shuffle would separate.
            rows, y = np.random.default_rng(0).permutation(rows), np.column_stack(problem.labels)
            learner, scoring = _Searchable(learner), _BregmanScorer(_bregman_loss(name, scoring))
        position = trainer.pool(lambda block: block.position, size)[rows]
        groups = None if fit.stack.clusters is None else fit.stack.clusters[position, 0]
        return _Search(learner, take(x, rows), y[rows], position, scoring, groups)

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
        self._dml_data._require_memory("tune(), unlike tune_ml_models(),")
        if isinstance(param_grids, dict):
            param_grids = dict.fromkeys(_WEIGHT_LEARNERS) | param_grids
        return super().tune(param_grids, *args, **kwargs)

    def _nuisance_tuning(
        self,
        smpls: Any,
        param_grids: dict[str, Any],
        scoring_methods: dict[str, Any] | None,
        n_folds_tune: int,
        n_jobs_cv: int | None,
        search_mode: str,
        n_iter_randomized_search: int,
    ) -> dict[str, Any]:
        fit, searches = self._unfitted(), {}
        cv = KFold(n_folds_tune, shuffle=True, random_state=self._random_state)
        for key in (key for key in self._learner if param_grids[key] is not None):
            for name in nuisance_names(key):
                task = self._search(fit, name, (scoring_methods or {}).get(key))
                options = {"scoring": task.scoring, "cv": cv, "n_jobs": n_jobs_cv}
                if search_mode != "grid_search":
                    options |= {"n_iter": n_iter_randomized_search, "random_state": self._random_state}
                search = GridSearchCV if search_mode == "grid_search" else RandomizedSearchCV
                folds = (np.isin(task.position, train) for train, _ in smpls)
                searches[name] = [
                    search(task.learner, param_grids[key], **options).fit(take(task.x, own), task.y[own])
                    for own in folds
                ]
        return {
            "params": {name: [search.best_params_ for search in folds] for name, folds in searches.items()},
            "tune_res": {f"{name.removeprefix('ml_')}_tune": folds for name, folds in searches.items()},
        }

    def _nuisance_tuning_optuna(
        self,
        optuna_params: dict[str, Any],
        scoring_methods: dict[str, Any] | None,
        cv: Any,
        optuna_settings: Any,
    ) -> dict[str, Any]:
        fit, results = self._unfitted(), {}
        for key in self._learner:
            for name in nuisance_names(key):
                if key in _WEIGHT_LEARNERS and optuna_params[name] is None:
                    continue
                task, settings = self._search(fit, name, (scoring_methods or {}).get(name)), optuna_settings
                if self._random_state is not None and not {"sampler", "study", "study_kwargs"} & set(settings or {}):
                    from optuna.samplers import TPESampler

                    settings = {**(settings or {}), "sampler": TPESampler(seed=self._random_state)}
                result = results[name] = _dml_tune_optuna(
                    task.y,
                    task.x,
                    task.learner,
                    optuna_params[name],
                    task.scoring,
                    task.splits(cv),
                    settings,
                    key,
                    name,
                )
                if not result.tuned:  # DoubleML stores all parameters then, and our seed is not one of them
                    result.best_params = copy_of(fit.trainer.learners.by_name[name]).get_params()
                if key in _WEIGHT_LEARNERS:
                    result.best_estimator = result.best_estimator.learner
        return results


def _bregman_loss(name: str, scoring: Any) -> Any:
    try:
        return get_loss("logistic" if scoring in (None, "neg_log_loss") else scoring)
    except ValueError as error:
        raise ValueError(f"{name} is scored by a held-out Bregman loss. {error}") from error
