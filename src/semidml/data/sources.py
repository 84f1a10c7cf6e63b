"""The tables that the user gave, and the survey weights of their rows."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.data.columns import as_numbers, as_weights
from semidml.data.frames import require_columns, warn_if_reordered
from semidml.data.labels import lacks_treatment
from semidml.data.margins import Margins
from semidml.data.roles import Roles, columns_to_leave_out

_DESIGNS = ("one-sample", "two-sample")


@dataclass(frozen=True)
class Sources:
    """``frames`` has ``data``, and ``unlabeled`` if it is in memory. The other fields are the user's arguments."""

    frames: list[pd.DataFrame]
    streamed: Any = None
    margins: Margins | None = None
    sample_weights: Any = None
    unlabeled_weights: Any = None
    design: Any = None
    single_unit: str | None = None
    encoding: str = "utf-8"
    external_controls: pd.DataFrame | None = None
    #: The number of those that were stacked under the rows of ``data``, to be pooled.
    n_external: int = 0

    @property
    def index(self) -> pd.Index:
        """The frames' indexes, end to end."""
        return self.frames[0].index.append([frame.index for frame in self.frames[1:]])

    def pad(self, values: Vector, filler: float) -> Vector:
        """Extend a column of ``data`` over the rows of ``unlabeled``."""
        return np.append(values, np.full(sum(map(len, self.frames[1:])), filler))

    @property
    def has_second_table(self) -> bool:
        """Whether ``unlabeled`` was given as rows."""
        return len(self.frames) > 1 or self.streamed is not None

    @property
    def has_target(self) -> bool:
        """Whether it was, as rows or as margins."""
        return self.has_second_table or self.margins is not None

    def weight_columns(self, roles: Roles) -> list[Hashable]:
        """Find the columns of ``data`` behind survey weights that were given as values."""
        data, *others = self.frames
        taken = (*roles.after_treatment, *roles.clusters, *roles.strata, *roles.blocks)
        free = [name for name in data if name not in taken]
        found = []
        if np.ndim(self.sample_weights) == 1:
            found += columns_to_leave_out(self.sample_weights, "sample_weights", data[free])
        if np.ndim(self.unlabeled_weights) == 1 and roles.treatment in data and roles.outcome in data:
            unlabeled = data.loc[lacks_treatment(data, roles), free]
            unlabeled = unlabeled if len(unlabeled) or not others else others[0].filter(free)
            found += columns_to_leave_out(self.unlabeled_weights, "unlabeled_weights", unlabeled)
        return found

    def weights(self, roles: Roles) -> Vector:
        """Return the survey weight of each row in memory. On an unlabeled row, ``unlabeled_weights`` comes first."""
        weights = self.pad(self._of_data(roles.weights), 1.0)
        if self.unlabeled_weights is None:
            return weights
        rows = self._lack_treatment(roles, weights)
        if roles.survey is not None:
            given = self._column_of_unlabeled(roles.survey, rows, weights)
        else:
            rows = rows if np.shape(self.unlabeled_weights) == (rows.sum(),) else rows & (weights > 0)
            if self.streamed is not None or np.shape(self.unlabeled_weights) != (rows.sum(),):
                raise ValueError(
                    "unlabeled_weights must be a column's name, or one weight per unlabeled row in memory."
                )
            warn_if_reordered({"unlabeled": self.index[rows], "unlabeled_weights": self.unlabeled_weights})
            given = pd.Series(self.unlabeled_weights, name="array")
        weights[rows] = as_weights(given, "unlabeled_weights")
        return weights

    def by_frame(self, values: Vector) -> list[Vector]:
        """Cut a column of all rows in memory into each frame's part."""
        return np.split(values, [len(self.frames[0])])[: len(self.frames)]

    def _lack_treatment(self, roles: Roles, weights: Vector) -> Mask:
        """Tell which rows have no treatment. Those of weight 0 are read apart, so that their codes decide nothing."""
        data = self.frames[0].filter(roles.after_treatment)
        rows = np.ones(len(weights), dtype=bool)
        if roles.has_subsampled_treatment:  # then no row of data is unlabeled
            rows[: len(data)] = False
            return rows
        for part in map(np.flatnonzero, (weights[: len(data)] > 0, weights[: len(data)] == 0)):
            rows[part] = lacks_treatment(data.take(part), roles)
        return rows

    def _column_of_unlabeled(self, name: Hashable, rows: Mask, weights: Vector) -> pd.Series:
        """Return a column on some rows. One whose ``sample_weights`` are 0 needs no value, and then keeps that 0."""
        parts = []
        for frame, own, needed in zip(
            self.frames, self.by_frame(rows), self.by_frame(rows & (weights > 0)), strict=True
        ):
            require_columns(frame, [name] if needed.any() else [], "The unlabeled sample", "Check unlabeled_weights.")
            parts.append(as_numbers(frame.get(name, pd.Series(np.nan, frame.index))[own], "unlabeled_weights"))
        given = np.concatenate(parts)
        return pd.Series(np.where(np.isnan(given) & (weights[rows] == 0), 0.0, given), name=name)

    def _of_data(self, column: Hashable | None) -> Vector:
        data, given = self.frames[0], self.sample_weights
        if given is None:
            return np.ones(len(data))
        if column is None and np.shape(given) != (len(data),):
            raise ValueError(
                f"sample_weights must be a column's name, or one weight for each of the {len(data)} rows of data."
            )
        warn_if_reordered({"data": data, "sample_weights": given})
        return as_weights(pd.Series(given, name="array") if column is None else data[column], "sample_weights")

    def checked_design(self, n_unlabeled: int, treatment: Hashable) -> str:
        """Return the design, and refuse arguments that do not go with it. ``n_unlabeled`` counts rows of ``data``."""
        of_data, of_unlabeled = self.sample_weights is not None, self.unlabeled_weights is not None
        if self.margins is not None and (self.design == "one-sample" or of_unlabeled):
            raise ValueError("Margins are a target of their own, with no rows. Drop design and unlabeled_weights.")
        if self.margins is not None and n_unlabeled:
            raise ValueError(
                f"{n_unlabeled} rows of data have no {treatment!r}, and the target is given by Margins, so they are "
                "of no use. Drop those rows."
            )
        if self.design is None and self.has_target and n_unlabeled:
            raise ValueError(
                f"There are unlabeled rows both in data ({n_unlabeled}) and in unlabeled, so set design. "
                "'one-sample': all rows together are one draw from the target population. "
                "'two-sample': all unlabeled rows form a second sample, and beta sets the target."
            )
        if self.design is not None and not (isinstance(self.design, str) and self.design in _DESIGNS):
            raise ValueError(f"Unknown design {self.design!r}. Use one of {_DESIGNS}.")
        design = self.design or _DESIGNS[self.has_target]
        if of_unlabeled and not of_data and design != "two-sample":
            raise ValueError(
                "unlabeled_weights alone describe a separate sample. "
                "Use design='two-sample', or give sample_weights too."
            )
        if of_data and not of_unlabeled and self.has_second_table and (design == "one-sample" or n_unlabeled):
            raise ValueError(
                "The rows of unlabeled are in one sample with rows of data that have sample_weights. "
                "Give unlabeled_weights on the same scale."
            )
        return design
