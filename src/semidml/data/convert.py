"""Arrays and DoubleML's data classes, as one frame with named columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from doubleml.data.base_data import DoubleMLData

from semidml.data.frames import frame_of, warn_if_reordered


def frame_of_arrays(
    x: Any, y: Any, d: Any, cluster_vars: Any, status: Any = None, strata: Any = None, blocks: Any = None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Join arrays by position. Return the frame, and the data class's arguments that name its columns."""
    frame = frame_of(x, "x").copy(deep=False)
    of_design = {"cluster_vars": cluster_vars, "event_col": status, "strata": strata, "block_cols": blocks}
    warn_if_reordered({"x": x, "y": y, "d": d} | of_design)
    x_cols = list(frame.columns)

    def attach(values: Any, name: str, argument: str) -> Hashable:
        column = pd.Series(values) if np.ndim(values) == 1 else pd.Series(np.ravel(values))
        if len(column) != len(frame):
            raise ValueError(f"{argument} has {len(column)} values and x has {len(frame)} rows. Give one per row.")
        while name in frame.columns:
            name += "_"
        frame[name] = column.array
        return name

    names: dict[str, Any] = {"y_col": attach(y, "y", "y"), "d_cols": attach(d, "d", "d"), "x_cols": x_cols}
    if status is not None:
        # It keeps its own name, which may say that 1 means censored.
        names["event_col"] = attach(status, str(getattr(status, "name", None) or "status"), "event_col")
    if strata is not None:
        names["strata_cols"] = attach(strata, "stratum", "strata_cols")
    for values, argument, role, stem in [
        (blocks, "block_cols", "block_cols", "block"),
        (cluster_vars, "cluster_vars", "cluster_cols", "cluster_var"),
    ]:
        if values is not None:
            ids = frame_of(values, argument)
            suffixes = [""] if ids.shape[1] == 1 else range(1, ids.shape[1] + 1)
            columns = zip(ids, suffixes, strict=True)
            names[role] = [attach(ids[column], f"{stem}{suffix}", argument) for column, suffix in columns]
    return frame, names


def frame_of_doubleml(data: DoubleMLData) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the frame and the roles of DoubleML's data. A selection column of 0 marks a missing outcome."""
    if not isinstance(data, DoubleMLData):
        raise TypeError(
            f"The data must be DoubleMLSemiData or DoubleMLData, got {type(data).__name__}. "
            "Wrap a frame as DoubleMLSemiData(frame, y_col, d_cols)."
        )
    frame = data.data
    if (s_col := getattr(data, "s_col", None)) is not None:
        if not frame[s_col].isin([0, 1]).all():
            raise ValueError(f"s_col {s_col!r} must be 1 where the outcome is observed, and else 0. Recode it.")
        frame = frame.copy(deep=False)
        frame[data.y_col] = frame[data.y_col].astype(float).where(frame[s_col].to_numpy() == 1)
    return frame, role_arguments(data) | {"subsample_cols": "auto"}


def has_all_columns_as_covariates(data: DoubleMLData) -> bool:
    """Tell whether the covariates are all columns that have no other part, as they are if none were named."""
    taken = [data.y_col, *data.d_cols, *(data.cluster_cols or ())]
    return list(data.x_cols) == [name for name in data.data if name not in taken]


def role_arguments(data: Any) -> dict[str, Any]:
    """Return the roles that either library's data has now."""
    return {
        name: getattr(data, name, None)
        for name in ("y_col", "d_cols", "x_cols", "z_cols", "cluster_cols", "proxy_cols", "subsample_cols")
    }
