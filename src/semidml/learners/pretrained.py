"""Pretrained parts: they get their columns by name, and their classes are matched to the arms."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metaestimators import available_if

from semidml._typing import Index, Inputs, Learner, Vector
from semidml.data.columns import level_order
from semidml.learners.classes import ZERO_ONE, places
from semidml.learners.parts import substitute


def trained_names(estimator: object) -> list[str] | None:
    """Return the names of the columns that a model was trained on, or None if it was given an array."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, Pipeline):
        return trained_names(next(step for _, step in estimator.steps if step not in (None, "passthrough")))
    for attribute in ("feature_names_in_", "feature_names_"):
        names = getattr(estimator, attribute, None)
        if names is not None:
            names = [str(name) for name in names]
            # LightGBM and CatBoost make names up for an array's columns.
            made_up = ([f"{prefix}{j}" for j in range(len(names))] for prefix in ("Column_", ""))
            return None if names in made_up else names
    return None


def _delegated(name: str) -> Callable[..., Any]:
    def method(self: "Pretrained", X: Inputs, *args: Any, **kwargs: Any) -> Any:
        return self._relabel(name, getattr(self.estimator, name)(self._select(X), *args, **kwargs))

    method.__name__ = name
    return available_if(lambda self: hasattr(self.estimator, name))(method)


class Pretrained(FrozenEstimator):
    """A ``FrozenEstimator`` that picks its own columns. ``order`` gives each arm's place among its classes."""

    def __init__(self, estimator: Learner, order: Index | None = None) -> None:
        super().__init__(estimator)
        self.order = order

    predict = _delegated("predict")
    predict_proba = _delegated("predict_proba")
    predict_log_proba = _delegated("predict_log_proba")
    decision_function = _delegated("decision_function")
    transform = _delegated("transform")
    score = _delegated("score")

    @property
    def classes_(self) -> Vector:
        """The arms' numbers, or the model's own classes."""
        return self.estimator.classes_ if self.order is None else np.arange(len(self.order))

    def get_feature_names_out(self, input_features: object = None) -> Vector:
        """Return the names that the model gives for its own columns."""
        return self.estimator.get_feature_names_out(None if trained_names(self.estimator) else input_features)

    def _select(self, X: Inputs) -> Any:
        names = trained_names(self.estimator)
        if names is None or not isinstance(X, pd.DataFrame):
            return X
        # LightGBM writes a space as an underscore. An exact match comes first.
        columns = {str(name).replace(" ", "_"): name for name in X} | {str(name): name for name in X}
        if absent := [name for name in names if name not in columns]:
            raise ValueError(f"The pretrained {self.estimator!r} needs the columns {absent}. Add them to x_cols.")
        if len(set(names)) < len(names):
            raise ValueError(f"The pretrained {self.estimator!r} cannot tell some of {names} apart. Rename them.")
        return X[[columns[name] for name in names]]

    def _relabel(self, method: str, values: Any) -> Any:
        if self.order is None or method in ("transform", "score"):
            return values
        if method == "predict":
            return pd.Index(self.estimator.classes_[self.order]).get_indexer(np.ravel(values))
        if np.ndim(values) == 1:  # a margin for the second class
            return values if self.order[1] == 1 else -values
        return values[:, self.order]


def adopt_pretrained(learner: Learner, levels: Sequence[Hashable] = ZERO_ONE) -> Any:
    """Wrap every pretrained part of a copy. ``levels`` are the user's names for the classes 0, 1, ..."""
    return substitute(learner, partial(_adopt, levels))


def _adopt(levels: Sequence[Hashable], part: Any) -> Any:
    if not isinstance(part, FrozenEstimator) or isinstance(part, Pretrained):
        return part
    classes = getattr(part.estimator, "classes_", None)
    return Pretrained(part.estimator, None if classes is None else places(np.ravel(classes).tolist(), levels))


def class_is_in_doubt(learner: Learner, levels: Sequence[Hashable]) -> bool:
    """Tell whether a model's class 1 could as well be the last level in sorted order as the treated one."""
    classes = np.ravel(getattr(learner.estimator, "classes_", ZERO_ONE)).tolist()
    return places(classes, ZERO_ONE) is not None and list(levels) != sorted(levels, key=level_order)
