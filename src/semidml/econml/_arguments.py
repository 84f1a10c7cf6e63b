"""EconML's arguments in the form that the engine takes."""

from typing import Any

import pandas as pd

from semidml.data.frames import frame_of, require_columns


def _is_numbered(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def aligned(table: Any, labels: list[Any], argument: str) -> pd.DataFrame:
    """Return a table's columns in the order of ``labels``. They match by label wherever both sides have labels."""
    frame = frame_of(table, argument, labels)
    is_absent = not set(labels) <= set(frame.columns)
    has_text = any(isinstance(label, str) for label in labels)
    if is_absent and not has_text and (_is_numbered(labels) or _is_numbered(list(frame.columns))):
        frame = frame_of(frame.to_numpy(), argument, labels)
    require_columns(frame, labels, argument, "Give the columns that fit was given.")
    return frame[labels].reset_index(drop=True)


def labels_of(table: Any, argument: str) -> list[Any]:
    """Return a frame's column labels, or the numbers of an array's columns."""
    return list(table.columns) if hasattr(table, "columns") else list(range(frame_of(table, argument).shape[1]))


def read_tables(X: Any, W: Any, X_unlabeled: Any, W_unlabeled: Any) -> tuple[Any, pd.DataFrame, pd.DataFrame | None]:
    """Return X over all N rows, and the covariates of the labeled and the unlabeled frame."""
    if X is None and W is None:
        raise ValueError("X and W are both None. Give covariates in at least one.")
    has_unlabeled = X_unlabeled is not None or W_unlabeled is not None
    labeled = []
    unlabeled = []
    for name, own, other in (("X", X, X_unlabeled), ("W", W, W_unlabeled)):
        if has_unlabeled and (own is None) != (other is None):
            raise ValueError(
                f"Give both {name} and {name}_unlabeled, or neither: the samples need the same covariates."
            )
        if own is None:
            continue
        labels = labels_of(own, name)
        names = [label if isinstance(label, str) else f"{name}{label}" for label in labels]
        labeled.append(aligned(own, labels, name).set_axis(names, axis=1))
        if has_unlabeled:
            unlabeled.append(aligned(other, labels, f"{name}_unlabeled").set_axis(names, axis=1))
    for frames, both in ((labeled, "X and W"), (unlabeled, "X_unlabeled and W_unlabeled")):
        if len(set(map(len, frames))) > 1:
            raise ValueError(f"{both} have {len(frames[0])} and {len(frames[1])} rows. Give them the same rows.")
    x = None if X is None else pd.concat([labeled[0], *unlabeled[:1]], ignore_index=True)
    return x, _side_by_side(labeled), _side_by_side(unlabeled) if unlabeled else None


def _side_by_side(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join X and W, and keep one copy of a column that both hold."""
    x, *others = frames
    for w in others:
        shared = [name for name in w if name in x]
        if different := [name for name in shared if not x[name].equals(w[name])]:
            raise ValueError(f"X and W both have columns named {different}, with different values. Rename them.")
        x = pd.concat([x, w.drop(columns=shared)], axis=1)
    return x
