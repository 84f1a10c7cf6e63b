"""Which column plays which part."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.data.columns import as_numbers, holds_numbers
from semidml.data.frames import require_columns
from semidml.findings import warn

_TRIAL_ROWS = 50  # enough to rule nearly every column out, so a wide frame is not read whole
_SINGLE_PRECISION = 1e-6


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
    #: The status column of a time-to-event outcome.
    event: Hashable | None = None
    #: Survey strata, which may be covariates too.
    strata: tuple[Hashable, ...] = ()
    #: What treatment was randomized within. They may be covariates, clusters or strata too.
    blocks: tuple[Hashable, ...] = ()
    #: The levels that the user named: of the treatment, and of the status as ``event`` and ``censored``.
    treated: Any = None
    status_levels: tuple[Any, Any] = (None, None)
    #: The covariates, or the treatment, that were recorded on a subsample. None leaves that to the data.
    subsample: tuple[Hashable, ...] | None = None
    #: The rows came as a ``DoubleMLData``, whose estimate must stay DoubleML's.
    are_of_doubleml: bool = False

    @property
    def has_subsampled_treatment(self) -> bool:
        """Whether the user said that the rows of ``data`` with no treatment had one that was not recorded."""
        return self.treatment in (self.subsample or ())

    @property
    def after_treatment(self) -> tuple[Hashable, ...]:
        """The columns that were not fixed before treatment."""
        return tuple(name for name in (self.outcome, self.event, self.treatment, *self.proxies) if name is not None)

    def resolved(self, frame: pd.DataFrame, weight_sources: list[Hashable]) -> "Roles":
        """Check the names against ``data``, and spell the covariates out. Columns of weights are none of them."""
        named = {"y_col": [self.outcome], "d_cols": [self.treatment], "cluster_cols": list(self.clusters)}
        named["proxy_cols"] = list(self.proxies)
        named["event_col"] = [] if self.event is None else [self.event]
        for argument in ("y_col", "d_cols", "proxy_cols", "event_col"):  # the sample's design may be the target's alone
            require_columns(frame, named[argument], "data", f"Check {argument}.")
        require_columns(frame, [] if self.weights is None else [self.weights], "data", "Check sample_weights.")
        require_columns(frame, self.blocks, "data", "Check block_cols.")
        taken = [name for names in named.values() for name in names]
        covariates = self.covariates
        if covariates is None:
            others = [*taken, *self.strata, *self.blocks, self.survey, self.weights, *weight_sources]
            covariates = tuple(name for name in frame if name not in others)
        if not covariates:
            raise ValueError("There are no covariates. Name at least one in x_cols.")
        require_columns(frame, covariates, "data", "Check x_cols.")
        everything = pd.Index([*taken, *covariates])
        if twice := everything[everything.duplicated()].tolist():
            raise ValueError(
                f"{twice} appear twice among y_col, d_cols, x_cols, cluster_cols, proxy_cols and event_col. "
                "Give each one role."
            )
        if shared := [name for name in self.strata if name in taken]:
            raise ValueError(f"strata_cols names {shared}, which have another part. Give each one role.")
        if shared := [name for name in self.blocks if name in self.after_treatment]:
            raise ValueError(f"block_cols names {shared}, which were not fixed before treatment. Give each one role.")
        self._check_subsample(covariates)
        return replace(self, covariates=covariates, by_default=self.by_default or self.covariates is None)

    def _check_subsample(self, covariates: tuple[Hashable, ...]) -> None:
        allowed = [*covariates, self.treatment, *([self.outcome, self.event] if self.has_subsampled_treatment else [])]
        if others := [name for name in self.subsample or () if name not in allowed]:
            raise ValueError(
                f"subsample_cols names {others}, and takes only covariates and the treatment. Add a covariate to "
                "x_cols too. A missing outcome needs no naming."
            )


def subsample_names(value: object, frame: pd.DataFrame) -> tuple[Hashable, ...] | None:
    """Read ``subsample_cols``. None stands for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    if value is None:
        raise TypeError("subsample_cols=None is ambiguous. Use 'auto' to let the data decide, or [] for no columns.")
    return tuple(dict.fromkeys(column_names(value, "subsample_cols", frame)))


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


def columns_to_leave_out(
    given: Any, argument: str, frame: pd.DataFrame, *, is_probability: bool = False
) -> list[Hashable]:
    """Return the columns behind some weights or probabilities, which are no covariates by default.

    Such a column may follow the outcome, and adjusting for it would then remove the effect. But it may also confound,
    so there is a warning unless the user passed that very column.
    """
    names = columns_behind(given, frame, is_probability=is_probability)
    is_column = isinstance(given, pd.Series) and given.name in names
    if others := [name for name in names if not (is_column and name == given.name and given.equals(frame[name]))]:
        warn(
            f"{argument} follows from the columns {others}, so they are left out of the covariates. "
            "Name the covariates in x_cols to choose for yourself."
        )
    return names


def columns_behind(given: Any, frame: pd.DataFrame, *, is_probability: bool) -> list[Hashable]:
    """Return the columns that an array of weights or of probabilities repeats, in any of its usual forms."""
    if np.ndim(given) != 1 or len(given) < len(frame) or not holds_numbers(pd.Series(given)):
        return []
    values = _floats(pd.Series(given))[: len(frame)]
    rows = np.flatnonzero(np.isfinite(values))
    if not len(rows) or not np.ptp(values[rows]):  # a constant matches by its name alone
        return [name for name in frame if name == getattr(given, "name", None) and frame[name].nunique() == 1]

    def matches(name: Hashable, rows: Vector) -> bool:
        column = frame[name].iloc[rows]
        return holds_numbers(column) and _follows_from(values[rows], _floats(column), is_probability)

    return [name for name in frame if matches(name, rows[:_TRIAL_ROWS]) and matches(name, rows)]


def _floats(column: pd.Series) -> Vector:
    """Read numbers, and leave it to their own role to refuse infinite ones."""
    if column.dtype.kind in "fO":
        column = column.mask(column.isin([np.inf, -np.inf]))
    return as_numbers(column, "Column")


def _follows_from(values: Vector, column: Vector, is_probability: bool) -> bool:
    """Try a probability, its complement and its weight; or any multiple of a weight or of one over a probability."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if is_probability:
            forms = [column, 1 - column, 1 / column]
        else:
            shapes = [column, 1 / column] if (column <= 1).all() else [column]
            forms = [column, *(shape * values.sum() / shape.sum() for shape in shapes)]
        return any(np.allclose(values, form, rtol=_SINGLE_PRECISION, atol=0) for form in forms)
