"""Which column plays which part."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from semidml.data.frames import require_columns


@dataclass(frozen=True)
class Roles:
    """The names of the columns, by part. ``covariates=None`` means every column with no other part."""

    outcome: Hashable
    treatment: Hashable
    covariates: tuple[Hashable, ...] | None
    clusters: tuple[Hashable, ...]
    survey: Hashable | None
    weights: Hashable | None = None
    proxies: tuple[Hashable, ...] = ()
    #: The covariates were left at their default.
    by_default: bool = False

    def resolved(self, frame: pd.DataFrame) -> "Roles":
        """Check the names against ``data``, and spell the covariates out."""
        named = {"y_col": [self.outcome], "d_cols": [self.treatment], "cluster_cols": list(self.clusters)}
        named["proxy_cols"] = list(self.proxies)
        for argument, names in named.items():
            require_columns(frame, names, "data", f"Check {argument}.")
        require_columns(frame, [] if self.weights is None else [self.weights], "data", "Check sample_weights.")
        taken = [name for names in named.values() for name in names]
        covariates = self.covariates
        if covariates is None:
            covariates = tuple(name for name in frame if name not in [*taken, self.survey, self.weights])
        if not covariates:
            raise ValueError("There are no covariates. Name at least one in x_cols.")
        require_columns(frame, covariates, "data", "Check x_cols.")
        everything = pd.Index([*taken, *covariates])
        if twice := everything[everything.duplicated()].tolist():
            raise ValueError(
                f"{twice} appear twice among y_col, d_cols, x_cols, cluster_cols and proxy_cols. Give each one role."
            )
        return replace(self, covariates=covariates, by_default=self.by_default or self.covariates is None)


def column_names(value: object, argument: str, frame: pd.DataFrame) -> tuple[Hashable, ...]:
    """Read an argument that names any number of columns."""
    if value is None:
        return ()
    if isinstance(value, set | frozenset):  # its own order changes from run to run
        return tuple(sorted(value, key=str))
    names = list(value) if pd.api.types.is_list_like(value) else [value]  # type: ignore[call-overload]
    holds_values = isinstance(value, pd.Series | np.ndarray | list) and len(value) == len(frame) > frame.shape[1]
    if holds_values or not all(pd.api.types.is_hashable(name) for name in names):
        raise TypeError(
            f"{argument} takes the names of columns, not their values; got a {type(value).__name__} of "
            f"{len(names)}. Pass names, or use DoubleMLSemiData.from_arrays."
        )
    return tuple(names)


def column_name(value: object, argument: str, frame: pd.DataFrame) -> Hashable:
    """Read an argument that names one column."""
    if isinstance(value, tuple) and value in frame.columns:
        return value
    names = column_names(value, argument, frame)
    if len(names) != 1:
        raise ValueError(f"{argument} names {list(names)}. Give exactly one column.")
    return names[0]
