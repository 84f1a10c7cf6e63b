"""Preparing, fitting and calling the user's learners, without ever changing them."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder

from semidml._typing import Vector
from semidml.data.encoding import Covariates, Encoder
from semidml.riesz.base import RieszLearner

_ENCODERS = (OneHotEncoder, OrdinalEncoder, TargetEncoder)


def is_frozen(learner: Any) -> bool:
    """Tell whether a learner is pretrained."""
    return isinstance(learner, FrozenEstimator)


def _parts(learner: Any, visited: set[int] | None = None) -> Iterator[Any]:
    """Yield a learner and the learners and splitters nested in it."""
    visited = set() if visited is None else visited
    if id(learner) in visited or isinstance(learner, type):
        return
    visited.add(id(learner))
    if isinstance(learner, list | tuple | dict):
        children = list(learner.values() if isinstance(learner, dict) else learner)
    elif hasattr(learner, "__dict__") and (hasattr(learner, "fit") or hasattr(learner, "get_n_splits")):
        if is_frozen(learner):
            return  # its clone is the user's own object
        yield learner
        children = list(vars(learner).values())
    else:
        return
    for child in children:
        yield from _parts(child, visited)


def prepare(learner: Any, params: dict[str, Any] | None, seed: int | None, threads: int | None) -> Any:
    """Return a copy with ``params`` set, unseeded parts seeded, and greedy parts held to ``threads``."""
    if params:
        learner = clone(learner).set_params(**params)
    learner, original = clone(learner, safe=False), learner
    if learner is original:
        return learner
    for number, part in enumerate(_parts(learner)):
        settings = vars(part)
        if seed is not None and settings.get("random_state", 0) is None and settings.get("shuffle", True):
            part.random_state = (seed + number) % 2**31
        takes_all_cores = type(part).__module__.startswith(("lightgbm", "xgboost"))
        if threads and settings.get("n_jobs", 1) in ((-1, None) if takes_all_cores else (-1,)):
            part.n_jobs = threads
    return learner


def wants_frame(learner: Any, covariates: Covariates) -> bool:
    """Tell whether a learner picks or encodes columns itself. All others get numbers, as in DoubleML."""
    if is_frozen(learner):
        names = list(getattr(learner, "feature_names_in_", []))
        if absent := [name for name in names if name not in covariates.encoder.columns]:
            raise ValueError(f"The pretrained {learner.estimator!r} needs the columns {absent}. Add them to x_cols.")
        return bool(names)
    for part in _parts(learner):
        categorical = getattr(part, "categorical_features", None)
        by_name = isinstance(categorical, list | tuple) and any(isinstance(name, str) for name in categorical)
        if by_name or isinstance(part, ColumnTransformer):
            return True
        first = part.steps[0][1] if isinstance(part, Pipeline) else part
        if isinstance(first, _ENCODERS):
            return True
        custom = isinstance(first, FunctionTransformer) or not type(first).__module__.startswith("sklearn")
        if custom and hasattr(first, "transform") and _needs_names(first, covariates):
            return True
    return False


def _needs_names(transformer: Any, covariates: Covariates) -> bool:
    """Tell whether a hand-written step fails on a few rows of numbers, and works on them as a frame."""

    def works(as_frame: bool) -> bool:
        rows = copy.copy(covariates.read(slice(0, 200), as_frame=as_frame))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                clone(transformer, safe=False).fit(rows, np.arange(len(rows)) % 2).transform(rows)
        except Exception:
            return False
        return True

    return not works(as_frame=False) and works(as_frame=True)


@dataclass
class Model:
    """One fold's copy of a learner.

    ``kind`` is "supervised", "riesz", "effect", or "odds" for a pretrained ``ml_s``. ``label`` names it
    in messages. ``floor`` is added to its predictions.
    """

    learner: Any
    kind: str
    label: str
    as_frame: bool
    encoder: Encoder = field(repr=False)
    floor: float = 0.0

    def fit(self, x: Any, *labels: Vector, **options: Any) -> "Model":
        """Fit to an outcome, to a source and a target, or to an outcome and a treatment."""
        if self.kind == "supervised" and is_classifier(self.learner) and np.ptp(labels[0]) == 0:
            raise ValueError(
                f"{self.label} cannot be fitted: a training fold holds only the value {labels[0][0]:g}. "
                "Use fewer folds, or a regressor for ml_g."
            )
        try:
            if self.kind == "effect":
                self.learner.fit(*labels, X=x)
            elif not is_frozen(self.learner):
                self.learner.fit(x, *labels, **options)
        except ValueError as error:
            self._explain(x, error)
            raise
        return self

    def __call__(self, x: Any) -> Vector:
        """Predict, and refuse anything but one finite number per row."""
        if self.as_frame and is_frozen(self.learner):
            x = x[list(self.learner.feature_names_in_)]
        try:
            if self.kind == "odds":
                values = 1 / np.maximum(self.learner.predict_proba(x)[:, 1], 1e-300) - 1
            elif self.kind == "effect":
                values = np.ravel(self.learner.effect(x))
            elif self.kind == "supervised" and self._classifies():
                values = np.asarray(self.learner.predict_proba(x))[:, 1]
            elif isinstance(self.learner, RieszLearner):
                values = self.learner._weights(x)
            else:
                values = self.learner.predict(x)
        except ValueError as error:
            self._explain(x, error)
            raise
        values = np.asarray(values, dtype=float)
        if values.shape != (len(x),):
            raise ValueError(f"{self.label} returned shape {values.shape} for {len(x)} rows. Return one value per row.")
        if bad := np.count_nonzero(~np.isfinite(values)):
            failure = ValueError(
                f"{self.label} returned NaN or infinite values on {bad} of {len(x)} rows. Check the learner."
            )
            self._explain(x, failure)
            raise failure
        return values + self.floor

    def _classifies(self) -> bool:
        return is_classifier(self.learner) or self.label.startswith("ml_m")

    def _explain(self, x: Any, error: ValueError) -> None:
        """Name the columns if missing covariates are why a learner failed."""
        missing = np.asarray(pd.isna(x)).sum(axis=0)
        if "nan" not in str(error).lower() or not missing.any():
            return
        names = self.encoder.columns if self.as_frame else self.encoder.origins
        columns = list(dict.fromkeys(name for name, count in zip(names, missing, strict=True) if count))
        raise ValueError(
            f"{self.label} does not accept missing values (NaN), which the covariates {columns} have. "
            "Use a learner that does, such as LightGBM, or put an imputer in a pipeline."
        ) from error
