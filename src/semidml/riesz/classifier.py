"""Any probabilistic classifier as a density ratio."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from semidml._typing import Index, Vector
from semidml.riesz.base import RieszLearner, take


class ClassifierRiesz(RieszLearner):
    """Weights from the odds of a classifier that tells source rows (class 1) from target rows (class 0).

    Odds that are off by a constant factor, as with ``class_weight="balanced"``, are corrected.

    Parameters
    ----------
    classifier : scikit-learn classifier
        Needs ``predict_proba``. If row weights vary and it takes no ``sample_weight``, rows are
        resampled in proportion to their weights.
    random_state : int, optional
        Seeds that resampling.

    Attributes
    ----------
    classifier_ : fitted classifier
    """

    def __init__(self, classifier: Any, *, random_state: int | None = None) -> None:
        self.classifier = classifier
        self.random_state = random_state

    def _takes_frames(self) -> bool:
        return True

    def _fit(self, X: Any, source: Vector, target: Vector, groups: Vector | None) -> None:
        if not hasattr(self.classifier, "predict_proba"):
            raise TypeError(f"classifier {self.classifier!r} has no predict_proba. Pass one that has.")
        self.classifier_ = clone(self.classifier)
        sides = [np.flatnonzero(source), np.flatnonzero(target)]
        weights = [w[rows] / w[rows].mean() for w, rows in zip((source, target), sides, strict=True)]
        keyword, fit_params = _weight_keyword(self.classifier_), {}
        if not np.allclose(np.concatenate(weights), 1):
            if keyword:
                fit_params[keyword] = np.concatenate(weights)
            else:
                sides = [rows[self._resample(w)] for rows, w in zip(sides, weights, strict=True)]
        labels = np.repeat([1, 0], [len(rows) for rows in sides])
        rows = take(X, np.concatenate(sides))
        self.classifier_.fit(rows, labels, **fit_params)
        counts = fit_params.get(keyword or "", np.ones(len(labels)))
        self._prior = len(sides[0]) / len(sides[1]) * np.exp(self._odds_error(rows, labels, counts))

    def _odds_error(self, rows: Any, labels: Vector, counts: Vector) -> float:
        """Return by how much the log odds are too high overall, as class weights or resampling make them."""
        logits = logit(np.clip(self.classifier_.predict_proba(rows)[:, 1], 1e-12, 1 - 1e-12))
        error = brentq(lambda shift: counts @ (expit(logits - shift) - labels), -60, 60)
        # A calibrated classifier keeps its probabilities exactly.
        return error if abs(error) > max(0.05, 2 / np.sqrt(np.bincount(labels).min())) else 0.0

    def _resample(self, weights: Vector) -> Index:
        """Draw systematically, which adds the least noise."""
        points = np.arange(len(weights)) + self._rng().uniform()
        return np.minimum(np.searchsorted(np.cumsum(weights), points), len(weights) - 1)

    def _predict(self, X: Any) -> Vector:
        chance = self.classifier_.predict_proba(X)[:, 1]
        return self._prior * (1 - chance) / np.maximum(chance, 1e-12)  # predict() warns about such rows


def _weight_keyword(learner: Any) -> str | None:
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(learner, "sample_weight") else None
