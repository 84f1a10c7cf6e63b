"""A complex survey's strata, and the sampling units that are nested in them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Vector
from semidml.data.clusters import IdColumn
from semidml.data.columns import as_index
from semidml.data.frames import nearest_name, require_columns
from semidml.data.roles import Roles
from semidml.findings import warn

SINGLE_UNIT = ("centered", "certainty")
_LISTED = 5
_ALIKE = 0.65  # of two names, as "psu" and "psu_id" are
#: The stratum of a sample that has none, by whether it is the labeled one.
_ONE_STRATUM = {True: "<labeled>", False: "<unlabeled>"}


@dataclass(frozen=True)
class Strata:
    """Each unit's stratum. The units are the clusters by their codes or, if there are none, the rows."""

    of_unit: Index
    #: Whether a stratum with one unit was sure to have it, and so adds no variance.
    single_is_certain: bool


@dataclass(frozen=True)
class UnitColumn(IdColumn):
    """Reads clusters whose ids count within a stratum. An id is a tuple of the stratum's values and the unit's."""

    strata: tuple[IdColumn, ...] = ()

    def __call__(self, batch: pd.DataFrame) -> tuple[Index, pd.Index]:
        """Return each streamed row's place among its batch's ids, and those."""
        no_strata = np.zeros(len(batch), dtype=int), pd.Index([_ONE_STRATUM[False]])
        return _combined([*([column(batch) for column in self.strata] or [no_strata]), super().__call__(batch)])

    @property
    def parts(self) -> list[IdColumn]:
        """The columns that make up an id."""
        return [*self.strata, self]


def _combined(columns: list[tuple[Index, pd.Index]]) -> tuple[Index, pd.Index]:
    """Turn the places and ids of some columns into places among tuples of ids, and those."""
    places = np.zeros(len(columns[0][0]), dtype=np.int64)
    for own, ids in columns:
        places = pd.factorize(places * len(ids) + own)[0]
    first = np.unique(places, return_index=True)[1]
    return places, as_index(zip(*(ids[own[first]].tolist() for own, ids in columns), strict=True))


def check_design_columns(frames: list[pd.DataFrame], roles: Roles, *, is_streamed: bool) -> None:
    """Refuse clusters or strata that no table has. One table may lack them, but not for a slip in their name."""
    taken = {roles.outcome, roles.treatment, *(roles.covariates or ()), *roles.clusters, *roles.strata}
    for argument, names in (("cluster_cols", roles.clusters), ("strata_cols", roles.strata)):
        if not is_streamed:
            require_columns(frames[0], [name for name in names if name not in frames[-1]], "data", f"Check {argument}.")
        # With no strata, unlabeled rows that lack ids have a warning of their own.
        for where, frame in zip(["data", "unlabeled"][: 1 + bool(roles.strata)], frames, strict=False):
            others = [column_name for column_name in frame if column_name not in taken]
            for name in (name for name in names if name not in frame):
                if near := nearest_name(name, others, _ALIKE):
                    warn(
                        f"{where} lacks {name!r} of {argument}, so its rows count as having none, but it has "
                        f"{near[0]!r}. Rename that column if it is the same, and else drop it."
                    )


def read_units(
    frames: list[pd.DataFrame],
    strata: list[IdColumn],
    clusters: list[IdColumn],
    first_sample: Mask,
    in_study: Mask,
    *,
    may_lack: bool,
) -> Vector:
    """Return the id of each row's unit, or of its stratum if there are no clusters.

    The ``first_sample`` is all rows, or the labeled one of two. If a sample ``may_lack`` a column, it is then one
    stratum, or each of its rows is a unit. A row of weight 0 that lacks an id is in no stratum of the study.
    """
    if len(clusters) > 1:
        raise ValueError(
            f"With strata_cols, cluster_cols names the sampling units, and got {[column.name for column in clusters]}. "
            "Give only the first stage's: their variance holds that of the later stages."
        )
    keys = [] if strata else [np.where(first_sample, _ONE_STRATUM[True], _ONE_STRATUM[False]).astype(object)]
    row_numbers = np.argsort(np.argsort(~in_study, kind="stable"))
    for column in (*strata, *clusters):
        keys.append(ids := column.stacked(frames))
        for is_first in (True, False):
            rows = first_sample == is_first
            absent = pd.isna(ids[rows & in_study])
            if may_lack and absent.all():
                own = (f"<row {number}>" for number in row_numbers[rows])
                ids[rows] = list(own) if column in clusters else _ONE_STRATUM[is_first]
            elif absent.any():
                raise ValueError(
                    f"{column.role} {column.name!r} is missing on {absent.sum()} of a sample's {len(absent)} rows. "
                    "Give each its stratum and its sampling unit. Only the whole of one of two samples in memory may "
                    "lack them."
                )
    has_no_unit = np.any([pd.isna(ids) for ids in keys], axis=0)
    factors = (pd.factorize(np.where(has_no_unit, "<outside>", ids)) for ids in keys)
    places, units = _combined([(codes, as_index(found)) for codes, found in factors])
    return units.to_numpy()[places]


def strata_of(of_units: Vector, in_study: Mask, is_labeled: Mask, roles: Roles, single_unit: str | None) -> Strata:
    """Find the units' strata, and refuse one of the study's that has a single unit.

    The masks tell which units have rows in the study, and in its labeled sample.
    """
    of_unit, names = pd.factorize(of_units)
    sizes = np.bincount(of_unit)
    is_used = np.bincount(of_unit, in_study) > 0
    if single_unit is None and (is_single := is_used & (sizes == 1)).any():
        single = sorted("/".join(map(str, name)) for name in names[is_single])
        unit = f"one {roles.clusters[0]!r}" if roles.clusters else "one row"
        raise ValueError(
            f"{len(single)} of the {is_used.sum()} strata in {list(roles.strata) or 'the data'} have only {unit}, so "
            f"their variance cannot be estimated: {single[:_LISTED]}. Set single_unit='centered' if others were lost, "
            "as in a subset; that errs on the wide side. Set single_unit='certainty' if the unit was sure to be "
            "drawn and was observed in full. Or merge each with a similar stratum."
        )
    if single_unit == "certainty" and (sizes[of_unit[is_labeled]] == 1).all():
        raise ValueError(
            "Every stratum of the labeled rows has one unit, so single_unit='certainty' leaves no variance. "
            "Drop strata_cols, and give the units ids of their own."
        )
    return Strata(of_unit, single_unit == "certainty")
