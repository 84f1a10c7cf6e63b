"""EconML's arguments in the form that the engine takes."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from semidml.data.frames import as_numbers, require_columns, table_of


def has_names(table: Any) -> bool:
    """Tell a frame with names of its own from an array, or a frame with numbered columns."""
    return any(isinstance(name, str) for name in getattr(table, "columns", []))


def read_tables(X: Any, W: Any, X_unlabeled: Any, W_unlabeled: Any) -> tuple[Any, pd.DataFrame, pd.DataFrame | None]:
    """Return X over all N rows, and the covariates of the labeled and the unlabeled frame."""
    if X is None and W is None:
        raise ValueError("X and W are both None. Give covariates in at least one.")
    has_unlabeled, labeled, unlabeled = X_unlabeled is not None or W_unlabeled is not None, [], []
    for name, own, other in (("X", X, X_unlabeled), ("W", W, W_unlabeled)):
        if has_unlabeled and (own is None) != (other is None):
            raise ValueError(
                f"Give both {name} and {name}_unlabeled, or neither: the samples need the same covariates."
            )
        if own is None:
            continue
        frame = table_of(own, name).reset_index(drop=True)
        named = has_names(own)
        labeled.append(frame if named else frame.set_axis([f"{name}{j}" for j in range(frame.shape[1])], axis=1))
        if has_unlabeled:
            names = list(labeled[-1].columns)
            frame = table_of(other if named else np.asarray(other), f"{name}_unlabeled", names)
            require_columns(frame, names, f"{name}_unlabeled", "Both samples need the same covariates.")
            unlabeled.append(frame[names].reset_index(drop=True))
    for frames, both in ((labeled, "X and W"), (unlabeled, "X_unlabeled and W_unlabeled")):
        if len(set(map(len, frames))) > 1:
            raise ValueError(f"{both} have {len(frames[0])} and {len(frames[1])} rows. Give them the same rows.")
    x = None
    if X is not None:
        x = pd.concat([labeled[0], *unlabeled[:1]], ignore_index=True)
        x = pd.DataFrame({name: as_numbers(x[name], "Column of X") for name in x})
    return x, pd.concat(labeled, axis=1), pd.concat(unlabeled, axis=1) if unlabeled else None


def resolve_model(model: Any, *, classifier: bool) -> Any:
    """Return the model, or for "auto" a search over a linear model and a forest."""
    if not isinstance(model, str):
        return model
    if model != "auto":
        raise ValueError(f"Unknown model {model!r}. Pass a scikit-learn estimator or 'auto'.")
    if classifier:
        options = [LogisticRegression(max_iter=1000), RandomForestClassifier(min_samples_leaf=20)]
        scoring, cv = "neg_log_loss", StratifiedKFold(2, shuffle=True)
    else:
        options = [RidgeCV(np.logspace(-2, 3, 11)), RandomForestRegressor(min_samples_leaf=5)]
        scoring, cv = "neg_mean_squared_error", KFold(2, shuffle=True)
    choices = [make_pipeline(StandardScaler(), options[0]), options[1]]
    return GridSearchCV(Pipeline([("model", choices[0])]), {"model": choices}, scoring=scoring, cv=cv)
