"""The data class."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from doubleml.data.base_data import DoubleMLBaseData, DoubleMLData

from semidml._typing import DesignName, Matrix, Vector
from semidml.data.build import build_table
from semidml.data.convert import frame_of_arrays, frame_of_doubleml, has_all_columns_as_covariates
from semidml.data.external import read_external_controls, stacked
from semidml.data.frames import as_frame, frame_of
from semidml.data.io.stream import is_streamed
from semidml.data.io.textfile import codec_name, refuse_unused_encoding
from semidml.data.margins import Margins
from semidml.data.printout import display, facts
from semidml.data.roles import Roles, column_name, column_names, columns_behind, subsample_names
from semidml.data.scan import check_finite
from semidml.data.sources import Sources
from semidml.data.survey import SINGLE_UNIT
from semidml.data.table import Table
from semidml.data.values import plain
from semidml.display.parts import Display, Shown
from semidml.findings import Finding, give, hold_warnings, warn


class DoubleMLSemiData(Shown, DoubleMLBaseData):
    """Data in which only some rows have a treatment and an outcome.

    Every per-row array has N rows: those of ``data`` in order, then those of ``unlabeled``.
    Columns match by name and rows by position. As in ``DoubleMLData``, the roles can be set again later.

    Parameters
    ----------
    data : pandas or Polars DataFrame
        A row with no treatment is unlabeled, but see ``subsample_cols``. A row with a treatment and no outcome has
        dropped out.
    y_col : str
        The outcome. With ``event_col`` it is the follow-up time, as numbers or as durations.
    d_cols : str or list of one str
        The treatment: two levels, or up to 20 for ``DoubleMLSemiAPOS``. That takes one too, with ``unlabeled`` or
        missing outcomes.
    x_cols : list of str, optional
        The covariates. The default is every column of ``data`` with no other role.
    z_cols : None
        Instruments have no use here.
    cluster_cols : str or list of str, optional
        One or two columns of cluster ids. Of two samples, the unlabeled one alone may have one.
    use_other_treat_as_covariate : bool, default=True
        As in ``DoubleMLData``. With one treatment it has no effect.
    force_all_x_finite, force_all_d_finite : bool or "allow-nan", default="allow-nan"
        True refuses missing covariates, or missing treatments in ``data``. Infinite values are always refused.
    unlabeled : DataFrame, path, Dask DataFrame or Margins, optional
        Rows with covariates alone, or their published margins. A Parquet or CSV file, a folder of them, or a Dask
        DataFrame is never loaded whole.
    design : {"one-sample", "two-sample"}, optional
        Whether all rows are one draw from the target population (a nested design), or the unlabeled rows are a sample
        of their own (non-nested). The default is two-sample if ``unlabeled`` is given.
    treated : optional
        The level of the treatment that means treated, if it is not 1 or True.
    unlabeled_weights : str or array-like, optional
        Survey weights of the unlabeled sample: a column's name, or one weight per unlabeled row.
    sample_weights : str or array-like, optional
        Survey weights of the rows of ``data``: a column's name, or one weight per row. With either kind of
        weights, a row of weight 0 is outside the study: it only keeps its sampling unit in the variance.
    proxy_cols : str or list of str, optional
        Columns that predict what is missing and are not to be adjusted for: an early test or a model's score for the
        outcome, a cheap code for the treatment, or a rough reading of a covariate. They must be recorded whether or
        not the column that they predict is.
    subsample_cols : "auto", str or list of str, default="auto"
        Covariates, or the treatment, that were recorded on only some rows, at random given the other columns. Those
        rows are weighted to stand for all. Name a covariate that the unlabeled rows lack here too. In any other
        covariate a gap counts as information, like one more level, and ``[]`` says that of all of them. ``"auto"``
        tests both readings of the gaps in each confounder, and warns if the data cannot tell. It takes the treatment
        to be on a subsample if the rows that lack it have proxies, unless ``ml_m`` is known.
    event_col : str, optional
        For a time-to-event outcome, the column that says how each row's follow-up ended.
    event, censored : level or list of levels, optional
        The levels of ``event_col`` that mean the event and censoring. Any other is a competing event. With two levels
        one of them is enough. Both may be left out if 1 is the event and 0 is censored, unless the column's name
        speaks of censoring, as CDISC's ``CNSR`` does.
    strata_cols : str or list of str, optional
        A survey's strata, in either sample or both. ``cluster_cols`` are then the sampling units within them, and
        their ids may start anew in each stratum. An id means the same stratum in both samples. A trial's strata
        belong in ``block_cols``.
    single_unit : {"centered", "certainty"}, optional
        What a stratum with one unit adds to the variance: the unit's squared distance from the overall mean, or
        nothing. By default such a stratum is an error.
    block_cols : str or list of str, optional
        The strata, blocks or pairs within which treatment was randomized. Several columns are crossed. The estimate
        and its confidence interval then get the credit for that design. With ``ml_m="auto"``, the probability of each
        arm is its share of the block. Only rows with a treatment need a block.
    external_controls : pandas or Polars DataFrame, optional
        Untreated patients from outside the trial, with the trial's covariates and outcome. The model's ``borrow`` says
        how they are used. The trial may then have a single arm. They need no treatment column, unless it has to say
        which of several arms is the control. They are not among the N rows, but a model that pools them has a row for
        each after those of ``data``.
    encoding : str, default="utf-8"
        The encoding of the CSV files that ``unlabeled`` names, such as ``"cp1252"`` or ``"utf-16"``.

    Attributes
    ----------
    design : str
    binary_outcome : bool
    """

    z = None
    n_instr = 0
    n_coefs = 1
    _may_have_default_covariates = False

    def __init__(
        self,
        data: Any,
        y_col: str,
        d_cols: str | list[str],
        x_cols: str | list[str] | None = None,
        z_cols: None = None,
        cluster_cols: str | list[str] | None = None,
        use_other_treat_as_covariate: bool = True,
        force_all_x_finite: bool | Literal["allow-nan"] = "allow-nan",
        force_all_d_finite: bool | Literal["allow-nan"] = "allow-nan",
        *,
        unlabeled: Any = None,
        design: DesignName | None = None,
        treated: Any = None,
        unlabeled_weights: Any = None,
        sample_weights: Any = None,
        proxy_cols: str | list[str] | None = None,
        subsample_cols: str | list[str] = "auto",
        event_col: str | None = None,
        event: Any = None,
        censored: Any = None,
        strata_cols: str | list[str] | None = None,
        single_unit: Literal["centered", "certainty"] | None = None,
        block_cols: str | list[str] | None = None,
        external_controls: Any = None,
        encoding: str = "utf-8",
    ) -> None:
        super().__init__(as_frame(data, "data").copy(deep=False))
        streamed = unlabeled if is_streamed(unlabeled) else None
        if isinstance(unlabeled, dict):
            raise TypeError("unlabeled is a dict. Wrap it as Margins(values), or as a DataFrame if it holds rows.")
        margins = unlabeled if isinstance(unlabeled, Margins) else None
        frames = [self._data]
        if unlabeled is not None and streamed is None and margins is None:
            frames.append(as_frame(unlabeled, "unlabeled").copy(deep=False))
        if not isinstance(use_other_treat_as_covariate, bool):
            raise TypeError(
                f"use_other_treat_as_covariate must be True or False, got {use_other_treat_as_covariate!r}."
            )
        self.use_other_treat_as_covariate = use_other_treat_as_covariate
        self.z_cols = z_cols
        if single_unit is not None and not (isinstance(single_unit, str) and single_unit in SINGLE_UNIT):
            raise ValueError(f"Unknown single_unit={single_unit!r}. Use one of {SINGLE_UNIT}.")
        if single_unit is not None and strata_cols is None:
            warn("single_unit is not used, since there are no strata. Name them as strata_cols, or leave it out.")
        encoding = codec_name(encoding)
        if streamed is None:
            refuse_unused_encoding(encoding)
        if external_controls is not None:
            external_controls = as_frame(external_controls, "external_controls").copy(deep=False)
        weights = sample_weights, unlabeled_weights
        self._sources = Sources(frames, streamed, margins, *weights, design, single_unit, encoding, external_controls)
        if event_col is None and not (event is None and censored is None):
            raise ValueError("event= and censored= name levels of event_col, which is not set. Name that column too.")
        self._finite = {"x": force_all_x_finite, "d": force_all_d_finite}
        self._notices: list[Finding] = []
        roles = Roles(
            outcome=column_name(y_col, "y_col", self._data),
            treatment=column_name(d_cols, "d_cols", self._data),
            covariates=None if x_cols is None else column_names(x_cols, "x_cols", self._data),
            clusters=column_names(cluster_cols, "cluster_cols", self._data),
            survey=unlabeled_weights if isinstance(unlabeled_weights, str) else None,
            weights=sample_weights if isinstance(sample_weights, str) else None,
            proxies=column_names(proxy_cols, "proxy_cols", self._data),
            event=None if event_col is None else column_name(event_col, "event_col", self._data),
            strata=column_names(strata_cols, "strata_cols", self._data),
            blocks=tuple(dict.fromkeys(column_names(block_cols, "block_cols", self._data))),
            treated=plain(treated) if pd.api.types.is_hashable(treated) else repr(treated),
            status_levels=(event, censored),
            subsample=subsample_names(subsample_cols, self._data),
        )
        self._assign(roles)

    @classmethod
    def from_arrays(
        cls,
        x: Any,
        y: Any,
        d: Any,
        z: None = None,
        cluster_vars: Any = None,
        use_other_treat_as_covariate: bool = True,
        force_all_x_finite: bool | Literal["allow-nan"] = "allow-nan",
        force_all_d_finite: bool | Literal["allow-nan"] = "allow-nan",
        *,
        x_unlabeled: Any = None,
        design: DesignName | None = None,
        treated: Any = None,
        unlabeled_weights: Any = None,
        sample_weights: Any = None,
        **options: Any,
    ) -> "DoubleMLSemiData":
        """Build the data from arrays. Dense covariate arrays are not copied, so leave them unchanged.

        Parameters
        ----------
        x : array-like or sparse matrix of shape (n_rows, n_covariates)
            Columns are named X1, X2, ... unless it is a DataFrame.
        y, d : array-like of shape (n_rows,)
            Outcome and treatment, NaN where missing.
        z : None
        cluster_vars : array-like with n_rows rows, optional
        use_other_treat_as_covariate, force_all_x_finite, force_all_d_finite
            As in the constructor.
        x_unlabeled : array-like or sparse matrix of shape (n_unlabeled, n_covariates), optional
        design, treated, unlabeled_weights, sample_weights
            As in the constructor.
        **options
            Its other keywords. ``event_col`` and ``block_cols`` are arrays here. So is ``strata_cols``, unless it names
            a column of ``x_unlabeled``.

        Returns
        -------
        DoubleMLSemiData
        """
        strata = options.pop("strata_cols") if np.ndim(options.get("strata_cols", "")) else None
        status, blocks = options.pop("event_col", None), options.pop("block_cols", None)
        frame, names = frame_of_arrays(x, y, d, cluster_vars, status, strata, blocks)
        return cls(
            frame,
            **names,
            z_cols=z,
            use_other_treat_as_covariate=use_other_treat_as_covariate,
            force_all_x_finite=force_all_x_finite,
            force_all_d_finite=force_all_d_finite,
            unlabeled=_named(x_unlabeled, "x_unlabeled", names["x_cols"]),
            design=design,
            treated=treated,
            unlabeled_weights=unlabeled_weights,
            sample_weights=sample_weights,
            **options,
        )

    @classmethod
    def from_doubleml(cls, dml_data: DoubleMLData, unlabeled: Any = None, **options: Any) -> "DoubleMLSemiData":
        """Add unlabeled rows to a ``DoubleMLData``.

        Parameters
        ----------
        dml_data : doubleml.DoubleMLData
            In a ``DoubleMLSSMData``, the rows with s = 0 have a missing outcome.
        unlabeled : DataFrame, array, path, Dask DataFrame or Margins, optional
            An array's columns follow ``dml_data.x_cols``.
        **options
            The constructor's other keywords, such as ``design`` and ``treated``.

        Returns
        -------
        DoubleMLSemiData
        """
        frame, names = frame_of_doubleml(dml_data)
        data = cls(frame, **names | options, unlabeled=_named(unlabeled, "unlabeled", names["x_cols"]))
        data._may_have_default_covariates = "x_cols" not in options and has_all_columns_as_covariates(dml_data)
        for argument in ("sample_weights", "unlabeled_weights"):
            data._warn_if_covariate(options.get(argument), argument)
        return data

    def _warn_if_covariate(self, given: Any, argument: str, *, is_probability: bool = False) -> None:
        """Name a column of weights among the covariates of a ``DoubleMLData``, which hides whether they were chosen."""
        if given is None or not self._may_have_default_covariates:
            return
        covariates = self._data[self.x_cols]
        names = [given] if isinstance(given, str) else columns_behind(given, covariates, is_probability=is_probability)
        if names := [name for name in names if name in covariates]:
            warn(
                f"The columns {names} serve as {argument} and are among the covariates. If they follow the outcome, "
                "that removes the effect: leave them out of x_cols."
            )

    def _assign(self, roles: Roles) -> None:
        """Read the frames in these roles. Nothing changes if they are refused."""
        roles = roles.resolved(self._data, self._sources.weight_columns(roles) if roles.covariates is None else [])
        with hold_warnings() as notices:
            table = build_table(self._sources, roles)
            table.inspection.warn_of_unused_values(roles)
            if (external := self._sources.external_controls) is not None:
                table = replace(table, external=read_external_controls(external, table))
        for part, rule in self._finite.items():
            check_finite(part, rule, table)
        for notice in dict.fromkeys(notices):
            if notice not in self._notices:  # a change of roles repeats no warning
                give([notice])
        self._notices = notices
        self.table: Table = table
        self.design = table.design
        self.binary_outcome = table.seen.is_binary and roles.event is None
        self.__dict__.pop("data", None)

    def _pooled(self) -> "DoubleMLSemiData":
        """Return a copy whose rows end with the external controls. Its roles are not to be set again."""
        pooled = copy.copy(self)
        pooled.data, pooled.table = stacked(self._sources, self.table)
        return pooled

    def _without(self, names: list[str]) -> "DoubleMLSemiData":
        """Return a copy that lacks some covariates, and any margins of those."""
        short = copy.copy(self)
        if (margins := self._sources.margins) is not None:
            short._sources = replace(self._sources, margins=margins._without(names))
        roles = self.table.roles
        covariates = tuple(name for name in self.x_cols if name not in names)
        subsample = roles.subsample and tuple(name for name in roles.subsample if name not in names)
        short._assign(replace(roles, covariates=covariates, subsample=subsample, by_default=False))
        return short

    @property
    def y_col(self) -> Any:
        """The outcome's name."""
        return self.table.roles.outcome

    @y_col.setter
    def y_col(self, value: str) -> None:
        self._assign(replace(self.table.roles, outcome=column_name(value, "y_col", self._data)))

    @property
    def d_cols(self) -> Any:
        """The treatment's name, in a list."""
        return [self.table.roles.treatment]

    @d_cols.setter
    def d_cols(self, value: str | list[str]) -> None:
        self._assign(replace(self.table.roles, treatment=column_name(value, "d_cols", self._data)))

    @property
    def x_cols(self) -> Any:
        """The covariates' names."""
        return list(self.table.encoder.columns)

    @x_cols.setter
    def x_cols(self, value: str | list[str] | None) -> None:
        names = None if value is None else column_names(value, "x_cols", self._data)
        self._assign(replace(self.table.roles, covariates=names, by_default=False))

    @property
    def cluster_cols(self) -> Any:
        """The cluster variables' names, or None."""
        return list(self.table.roles.clusters) or None

    @cluster_cols.setter
    def cluster_cols(self, value: str | list[str] | None) -> None:
        self._assign(replace(self.table.roles, clusters=column_names(value, "cluster_cols", self._data)))

    @property
    def proxy_cols(self) -> Any:
        """The proxies' names, or None."""
        return list(self.table.roles.proxies) or None

    @proxy_cols.setter
    def proxy_cols(self, value: str | list[str] | None) -> None:
        self._assign(replace(self.table.roles, proxies=column_names(value, "proxy_cols", self._data)))

    @property
    def subsample_cols(self) -> Any:
        """The names of the columns that were recorded on a subsample, or "auto"."""
        names = self.table.roles.subsample
        return "auto" if names is None else list(names)

    @subsample_cols.setter
    def subsample_cols(self, value: str | list[str]) -> None:
        self._assign(replace(self.table.roles, subsample=subsample_names(value, self._data)))

    @property
    def event_col(self) -> Any:
        """The name of a time-to-event outcome's status, or None. For another, build the data anew."""
        return self.table.roles.event

    @property
    def strata_cols(self) -> Any:
        """The survey strata's names, or None. For others, build the data anew."""
        return list(self.table.roles.strata) or None

    @property
    def block_cols(self) -> Any:
        """The names of the randomization blocks' columns, or None. For others, build the data anew."""
        return list(self.table.roles.blocks) or None

    @property
    def z_cols(self) -> None:
        """None: there are no instruments."""

    @z_cols.setter
    def z_cols(self, value: object) -> None:
        if value is not None:
            raise ValueError("Instruments are set, which this model has no use for. Leave z_cols, or z, at None.")

    @property
    def force_all_x_finite(self) -> bool | str:
        """True if missing covariates are refused."""
        return self._finite["x"]

    @force_all_x_finite.setter
    def force_all_x_finite(self, value: bool | Literal["allow-nan"]) -> None:
        check_finite("x", value, self.table)
        self._finite = self._finite | {"x": value}

    @property
    def force_all_d_finite(self) -> bool | str:
        """True if missing treatments in ``data`` are refused."""
        return self._finite["d"]

    @force_all_d_finite.setter
    def force_all_d_finite(self, value: bool | Literal["allow-nan"]) -> None:
        check_finite("d", value, self.table)
        self._finite = self._finite | {"d": value}

    def set_x_d(self, treatment_var: str) -> None:
        """Make a treatment the active one, as in ``DoubleMLData``. The only one always is.

        Parameters
        ----------
        treatment_var : str
        """
        if treatment_var not in self.d_cols:
            raise ValueError(f"treatment_var={treatment_var!r} is not in d_cols. Set d_cols to it.")

    @cached_property
    def data(self) -> pd.DataFrame:
        """All N rows in one frame, with the columns of ``data``. It keeps the frames' indexes unless they overlap."""
        self.table.require_memory("data")
        if len(self._sources.frames) == 1:
            return self._data
        unlabeled = self._sources.frames[1]
        labels = (self.y_col, self.event_col, *self.d_cols)
        shared = [name for name in unlabeled if name in self._data and name not in labels]
        return pd.concat([self._data, unlabeled[shared]], ignore_index=not self.table.index.is_unique)

    @property
    def x(self) -> Matrix:
        """The covariates of all N rows, as numbers. Like ``y`` and ``d``, they are NaN on rows of weight 0."""
        self.table.require_memory("x")
        seen, rest = (
            block.covariates.read(slice(None), as_frame=False) for block in (self.table.seen, self.table.rest)
        )
        return self.table.scatter(seen, rest, np.nan)

    @property
    def y(self) -> Vector:
        """The outcome of all N rows, NaN where it is missing or unused."""
        self.table.require_memory("y")
        return self.table.scatter(self.table.seen.y, np.nan, np.nan)

    @property
    def d(self) -> Vector:
        """The treatment of all N rows, NaN where missing: 1 if treated, or else a level or a text level's place."""
        self.table.require_memory("d")
        table = self.table
        is_coded = table.has_treated or any(isinstance(level, str) for level in table.levels)
        on_seen = table.seen.d if is_coded else np.array(table.levels)[table.seen.d.astype(int)]
        return table.scatter(on_seen, np.nan, np.nan)

    @property
    def binary_treats(self) -> pd.Series:
        """Whether the treatment is binary, by its name."""
        return pd.Series(len(self.table.levels) == 2, self.d_cols)

    @property
    def cluster_vars(self) -> Matrix | None:
        """The cluster ids of all N rows."""
        if self.is_cluster_data:
            self.table.require_memory("cluster_vars")
        return self.table.cluster_ids

    @property
    def n_cluster_vars(self) -> int:
        """Number of cluster variables."""
        return len(self.table.roles.clusters)

    @property
    def is_cluster_data(self) -> bool:
        """Whether rows are clustered."""
        return self.n_cluster_vars > 0

    @property
    def all_variables(self) -> pd.Index:
        """The columns of ``data``."""
        return self._data.columns

    @property
    def n_obs(self) -> int:
        """N, the number of rows of all kinds."""
        return self.table.n_rows

    @property
    def n_labeled(self) -> int:
        """The number m of rows whose treatment is observed, drop-outs included."""
        return self.table.m

    @property
    def n_unlabeled(self) -> int:
        """The number l of rows with covariates alone."""
        return self.table.l

    def _data_summary_str(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in facts(self.table, self._sources).items())

    def _display(self) -> Display:
        return display(self.table, self._sources)

    def __str__(self) -> str:
        return f"================== DoubleMLSemiData Object ==================\n\n{self._data_summary_str()}"


def _named(unlabeled: Any, argument: str, names: list[Any]) -> Any:
    """Give an array of unlabeled rows the covariates' names."""
    is_ready = unlabeled is None or is_streamed(unlabeled) or isinstance(unlabeled, Margins)
    return unlabeled if is_ready else frame_of(unlabeled, argument, names)
