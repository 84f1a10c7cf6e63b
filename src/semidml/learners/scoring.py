"""Scoring a fitted learner on rows that have weights."""

from functools import partial
from typing import Any

from sklearn import config_context
from sklearn.metrics import check_scoring
from sklearn.model_selection._search import BaseSearchCV
from sklearn.pipeline import Pipeline

from semidml._typing import Inputs, Learner, Vector
from semidml.findings import warn
from semidml.learners.parts import last_step


def weighted_score(learner: Learner, x: Inputs, y: Vector, weights: Vector | None, scoring: Any = None) -> float:
    """Return a score with the weights, where its method takes any. With no ``scoring`` it is the learner's own."""
    if scoring is None and isinstance(learner, Pipeline):
        return weighted_score(*last_step(learner, x), y, weights)
    if scoring is None and isinstance(learner, BaseSearchCV):  # whose own score takes weights only by routing
        scoring = learner.scorer_[learner.refit] if learner.multimetric_ else learner.scoring
        return weighted_score(learner.best_estimator_, x, y, weights, scoring)
    score = partial(check_scoring(learner, scoring), learner, x, y)
    if weights is None:
        return score()
    with config_context(enable_metadata_routing=False):
        try:
            return score(sample_weight=weights)
        except TypeError as error:
            if "sample_weight" not in str(error):
                raise
            warn("The scoring method takes no sample_weight, so it ignores the survey weights. Use one that does.")
            return score()
