"""The data class."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from doubleml.data.base_data import DoubleMLBaseData, DoubleMLData

from semidml._typing import Matrix, Vector
from semidml.data.clusters import read_clusters
from semidml.data.encoding import Covariates, Encoder, join
from semidml.data.frames import (
    as_frame,
    as_numbers,
    as_survey_weights,
    as_treatment,
    require_columns,
    table_of,
    warn_if_reordered,
)
from semidml.data.stack import RowSet, Stack
from semidml.data.stream import Stream, is_streamed
from semidml.exceptions import warn

DESIGNS = ("one-sample", "two-sample")


class DoubleMLSemiData(DoubleMLBaseData):
    """Data in which only some rows have a treatment and an outcome.

    Every per-row array has N rows: those of ``data`` in order, then those of ``unlabeled``.
    Columns match by name and rows by position; indexes are ignored.

    Parameters
    ----------
    data : pandas or Polars DataFrame
        A row with no treatment is unlabeled. A row with a treatment and no outcome has dropped out.
    y_col : str
        The outcome.
    d_cols : str or list of one str
        The binary treatment.
    x_cols : list of str, optional
        The covariates. The default is every column of ``data`` with no other role.
    unlabeled : DataFrame, path or Dask DataFrame, optional
        Rows with covariates alone. A Parquet file or folder, or a Dask DataFrame, is never loaded whole.
    design : {"one-sample", "two-sample"}, optional
        Whether all rows are one draw from the target population, or the unlabeled rows are a sample of
        their own. The default is two-sample if ``unlabeled`` is given.
    cluster_cols : str or list of str, optional
        One or two columns of cluster ids.
    treated : optional
        The level of the treatment that means treated, if it is not 1 or True.
    unlabeled_weights : str or array-like, optional
        Survey weights of the unlabeled sample: a column's name, or one weight per unlabeled row.

    Attributes
    ----------
    design : str
    binary_outcome : bool
    """

    z_cols = None
    z = None
    n_instr = 0

    def __init__(
        self,
        data: Any,
        y_col: str,
        d_cols: str | list[str],
        x_cols: str | list[str] | None = None,
        *,
        unlabeled: Any = None,
        design: str | None = None,
        cluster_cols: str | list[str] | None = None,
        treated: Any = None,
        unlabeled_weights: Any = None,
    ) -> None:
        super().__init__(as_frame(data, "data").copy(deep=False))
        self._y_col, self._d_cols, self._cluster_cols = y_col, _names(d_cols), _names(cluster_cols)
        if len(self._d_cols) != 1:
            raise ValueError(f"d_cols names {self._d_cols}. Give exactly one binary treatment.")
        self._survey_col = unlabeled_weights if isinstance(unlabeled_weights, str) else None
        self._survey = unlabeled_weights
        require_columns(self._data, [y_col, *self._d_cols, *self._cluster_cols], "data", "Check the names.")
        self._source = unlabeled if is_streamed(unlabeled) else None
        self._frames = [self._data]
        if unlabeled is not None and self._source is None:
            self._frames.append(as_frame(unlabeled, "unlabeled").copy(deep=False))
        self._read_labels(treated)
        self.design = _choose_design(design, int(np.isnan(self._d).sum()), unlabeled is not None)
        self.x_cols = x_cols

    @classmethod
    def from_arrays(
        cls, x: Any, y: Any, d: Any, *, x_unlabeled: Any = None, design: str | None = None
    ) -> "DoubleMLSemiData":
        """Build the data from arrays. Covariate arrays are not copied, so leave them unchanged.

        Parameters
        ----------
        x : array-like of shape (n_rows, n_covariates)
            Columns are named X1, X2, ... unless it is a DataFrame.
        y, d : array-like of shape (n_rows,)
            Outcome and treatment, NaN where missing.
        x_unlabeled : array-like of shape (n_unlabeled, n_covariates), optional
        design : {"one-sample", "two-sample"}, optional

        Returns
        -------
        DoubleMLSemiData
        """
        frame = table_of(x, "x").copy(deep=False)
        x_cols, labels = list(frame.columns), []
        for name, values in (("y", y), ("d", d)):
            column = pd.Series(values) if np.ndim(values) == 1 else pd.Series(np.ravel(values))
            if len(column) != len(frame):
                raise ValueError(f"{name} has {len(column)} values and x has {len(frame)} rows. Give one per row.")
            labels.append(name + "_" * (name in x_cols))
            frame[labels[-1]] = column.array
        if x_unlabeled is not None and not is_streamed(x_unlabeled):
            x_unlabeled = table_of(x_unlabeled, "x_unlabeled", x_cols)
        return cls(frame, labels[0], labels[1], x_cols, unlabeled=x_unlabeled, design=design)

    @classmethod
    def from_doubleml(cls, dml_data: DoubleMLData, unlabeled: Any = None, **options: Any) -> "DoubleMLSemiData":
        """Add unlabeled rows to a ``DoubleMLData``.

        Parameters
        ----------
        dml_data : doubleml.DoubleMLData
        unlabeled : DataFrame, array, path or Dask DataFrame, optional
            An array's columns follow ``dml_data.x_cols``.
        **options
            ``design``, ``treated`` or ``unlabeled_weights``.

        Returns
        -------
        DoubleMLSemiData
        """
        if not isinstance(dml_data, DoubleMLData):
            raise TypeError(f"The data must be DoubleMLSemiData or DoubleMLData, got {type(dml_data).__name__}.")
        if dml_data.z_cols is not None:
            raise ValueError(
                f"{dml_data.z_cols} are set as instruments, which this model has no use for. Unset z_cols."
            )
        if isinstance(unlabeled, np.ndarray):
            unlabeled = table_of(unlabeled, "unlabeled", dml_data.x_cols)
        roles = dml_data.y_col, dml_data.d_cols, dml_data.x_cols
        return cls(dml_data.data, *roles, unlabeled=unlabeled, cluster_cols=dml_data.cluster_cols, **options)

    def _read_labels(self, treated: Any) -> None:
        treatment = self._d_cols[0]
        self._d = as_treatment(self._data[treatment], treated)
        self._y = as_numbers(self._data[self._y_col], "Outcome").copy()
        labeled = ~np.isnan(self._d + self._y)
        if not labeled.any():
            raise ValueError(f"data has no labeled rows: none has both {treatment!r} and {self._y_col!r}. Add some.")
        for arm, word in ((1, "treated"), (0, "control")):
            if not (self._d[labeled] == arm).any():
                raise ValueError(f"The {word} arm is empty: no labeled row has {treatment!r} = {arm}. Both are needed.")
        if orphans := np.count_nonzero(~labeled & ~np.isnan(self._y)):
            warn(f"{orphans} rows have an outcome but no treatment. They count as unlabeled; the outcomes are unused.")
            self._y[~labeled] = np.nan
        for frame in self._frames[1:]:
            if filled := [name for name in (self._y_col, treatment) if name in frame and frame[name].notna().any()]:
                warn(f"unlabeled has values in {filled}, which are unused. Drop them, or put those rows in data.")
        self.binary_outcome = set(np.unique(self._y[labeled])) == {0, 1}

    @property
    def x_cols(self) -> Any:
        """The covariates' names. Can be set."""
        return list(self._stack.encoder.columns)

    @x_cols.setter
    def x_cols(self, value: str | list[str] | None) -> None:
        taken = [self._y_col, *self._d_cols, *self._cluster_cols]
        names = _names(value) if value is not None else [c for c in self._data if c not in [*taken, self._survey_col]]
        if not names:
            raise ValueError("There are no covariates. Name at least one in x_cols.")
        everything = pd.Index([*taken, *names])
        if twice := everything[everything.duplicated()].tolist():
            raise ValueError(f"{twice} appear twice among y_col, d_cols, x_cols and cluster_cols. Give each one role.")
        for frame, where in zip(self._frames, ("data", "unlabeled"), strict=False):
            require_columns(frame, names, where, "Both samples need every covariate; x_cols can name the shared ones.")
        self._stack = self._build_stack(names)
        self.__dict__.pop("data", None)

    def _build_stack(self, names: list[Hashable]) -> Stack:
        frames = [frame[names] for frame in self._frames]
        is_seen = self._pad(~np.isnan(self._d), False)
        seen, rest = np.flatnonzero(is_seen), np.flatnonzero(~is_seen)
        encoder = Encoder(frames[0], seen)
        unseen = encoder.inspect(frames[0])
        for frame in frames[1:]:
            unseen += encoder.inspect(frame)
        stream, self._cluster_vars, codes = None, None, None
        if self._source is not None:
            if self._cluster_cols:
                raise ValueError("cluster_cols needs every row in memory. Pass unlabeled as a pandas DataFrame.")
            text = {name for name, levels in encoder.levels.items() if isinstance(levels[0], str)}
            survey = [] if self._survey_col in [None, *names] else [self._survey_col]
            stream = Stream(self._source, [*names, *survey], text)
        if self._cluster_cols:
            self._cluster_vars = read_clusters(self._frames, self._cluster_cols, is_seen)
            codes = np.column_stack([np.unique(ids, return_inverse=True)[1] for ids in self._cluster_vars.T])
        m = len(seen)
        return Stack(
            RowSet(
                Covariates(frames, seen, encoder),
                seen,
                np.arange(m),
                self._y[seen],
                self._d[seen],
                np.ones(m),
                True,
            ),
            RowSet.unlabeled(
                Covariates(frames, rest, encoder),
                rest,
                m + np.arange(len(rest)),
                self._read_survey(len(rest)),
            ),
            stream,
            self._survey_col,
            unseen,
            codes,
        )

    def _read_survey(self, n_unlabeled: int) -> Vector | None:
        if self._survey is None:
            return None
        if self.design != "two-sample":
            raise ValueError("unlabeled_weights describe a separate unlabeled sample. Use design='two-sample'.")
        if self._survey_col is None:
            if self._source is not None or np.shape(self._survey) != (n_unlabeled,):
                raise ValueError(
                    "unlabeled_weights must be a column's name, or one weight per unlabeled row in memory."
                )
            if isinstance(self._survey, pd.Series):
                warn_if_reordered(
                    self._survey.index, self._index[~self._pad(~np.isnan(self._d), False)], "unlabeled_weights"
                )
            return as_survey_weights(pd.Series(self._survey, name="array")).copy()
        parts = [np.empty(0)]
        for frame in (self._data[np.isnan(self._d)], *self._frames[1:]):
            if len(frame):
                require_columns(frame, [self._survey_col], "The unlabeled sample", "Check unlabeled_weights.")
                parts.append(as_survey_weights(frame[self._survey_col]))
        return np.concatenate(parts)

    def _pad(self, values: Vector, filler: Any) -> Vector:
        return np.append(values, np.full(sum(map(len, self._frames[1:])), filler))

    def _require_memory(self, what: str) -> None:
        if self._source is not None:
            raise NotImplementedError(
                f"{what} needs every row in memory, and the unlabeled rows are streamed. "
                "Pass unlabeled, or a sample of it, as a pandas DataFrame."
            )

    @cached_property
    def data(self) -> pd.DataFrame:
        """All N rows in one frame, with the columns of ``data``. It keeps the frames' indexes unless they overlap."""
        self._require_memory("data")
        if len(self._frames) == 1:
            return self._data
        shared = self._frames[1].columns.intersection(self._data.columns).difference([self._y_col, *self._d_cols])
        return pd.concat([self._data, self._frames[1][shared]], ignore_index=not self._index.is_unique)

    @property
    def _index(self) -> pd.Index:
        return self._data.index.append([frame.index for frame in self._frames[1:]])

    @property
    def x(self) -> Matrix:
        """The covariates of all N rows, as numbers."""
        self._require_memory("x")
        return join([self._stack.encoder.matrix(frame) for frame in self._stack.seen.covariates.frames])

    @property
    def y(self) -> Vector:
        """The outcome of all N rows, NaN where it is missing or unused."""
        self._require_memory("y")
        return self._pad(self._y, np.nan)

    @property
    def d(self) -> Vector:
        """The treatment of all N rows: 1, 0 or NaN."""
        self._require_memory("d")
        return self._pad(self._d, np.nan)

    @property
    def y_col(self) -> str:
        """The outcome's name."""
        return self._y_col

    @property
    def d_cols(self) -> list[Any]:
        """The treatment's name, in a list."""
        return self._d_cols

    @property
    def cluster_cols(self) -> list[Any] | None:
        """The cluster variables' names."""
        return self._cluster_cols or None

    @property
    def cluster_vars(self) -> Matrix | None:
        """The cluster ids of all N rows."""
        return self._cluster_vars

    @property
    def n_cluster_vars(self) -> int:
        """Number of cluster variables."""
        return len(self._cluster_cols)

    @property
    def is_cluster_data(self) -> bool:
        """Whether rows are clustered."""
        return bool(self._cluster_cols)

    @property
    def all_variables(self) -> pd.Index:
        """The columns of ``data``."""
        return self._data.columns

    @property
    def n_coefs(self) -> int:
        """Number of estimated effects."""
        return self.n_treat

    @property
    def n_obs(self) -> int:
        """N, the number of rows of all kinds."""
        return self._stack.m + self._stack.l

    @property
    def n_labeled(self) -> int:
        """The number m of rows whose treatment is seen, drop-outs included."""
        return self._stack.m

    @property
    def n_unlabeled(self) -> int:
        """The number l of rows with covariates alone."""
        return self._stack.l

    def _data_summary_str(self) -> str:
        lost = int(np.isnan(self._stack.seen.y).sum())
        lines = [
            f"Outcome variable: {self.y_col}",
            f"Treatment variable(s): {self.d_cols}",
            f"Covariates: {self.x_cols}",
            *([f"Cluster variable(s): {self.cluster_cols}"] if self.is_cluster_data else []),
            f"Design: {self.design}" + ", with survey weights" * (self._survey is not None),
            f"No. Observations: {self.n_obs}",
            f"Rows with a treatment: {self.n_labeled}" + f", of which {lost} lost their outcome" * bool(lost),
            f"Unlabeled rows: {self.n_unlabeled}" + ", streamed" * (self._source is not None),
        ]
        return "\n".join(lines)

    def __str__(self) -> str:
        return f"================== DoubleMLSemiData Object ==================\n\n{self._data_summary_str()}"


def _names(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


def _choose_design(design: str | None, unlabeled_in_data: int, has_slot: bool) -> str:
    if design is None and has_slot and unlabeled_in_data:
        raise ValueError(
            f"There are unlabeled rows both in data ({unlabeled_in_data}) and in unlabeled, so set design. "
            "'one-sample': all rows together are one draw from the target population. "
            "'two-sample': all unlabeled rows form a second sample, and beta sets the target."
        )
    if design not in (None, *DESIGNS):
        raise ValueError(f"Unknown design {design!r}. Use one of {DESIGNS}.")
    return design or DESIGNS[has_slot]
