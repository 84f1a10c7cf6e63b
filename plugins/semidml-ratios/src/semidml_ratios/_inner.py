"""Fitting the learner that a method wraps."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from semidml.riesz import ClassifierRiesz


def fit_copy(learner: Any, X: Any, source: ArrayLike, target: ArrayLike, groups: ArrayLike | None) -> Any:
    """Fit a copy of a Riesz learner or a classifier, with the clusters if it takes them."""
    own = ClassifierRiesz(learner, random_state=0) if hasattr(learner, "predict_proba") else clone(learner)
    return own.fit(X, source, target, **({"groups": groups} if has_fit_parameter(own, "groups") else {}))
