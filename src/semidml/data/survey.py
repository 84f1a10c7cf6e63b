"""A complex survey's strata, and the sampling units that are nested in them."""

import json
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Vector
from semidml.data.clusters import ClusterCodes, stacked
from semidml.data.frames import nearest_name, require_columns
from semidml.data.roles import Roles
from semidml.exceptions import warn

SINGLE_UNIT = ("centered", "certainty")
_LISTED = 5
_ALIKE = 0.65  # of two names, as "psu" and "psu_id" are


@dataclass(frozen=True)
class Strata:
    """Each unit's stratum. The units are the clusters by their codes or, if there are none, the rows."""

    of_unit: Index
    #: Whether a stratum with one unit was sure to have it, and so adds no variance.
    single_is_certain: bool


@dataclass(frozen=True)
class UnitCodes(ClusterCodes):
    """Clusters whose ids count within a stratum. An id is a JSON list of the stratum's values and the unit's."""

    strata: tuple[Hashable, ...] = ()

    def read(self, batch: pd.DataFrame) -> tuple[Index, Vector]:
        """Return each streamed row's place among the batch's distinct ids, and those."""
        keys = batch[[*self.strata, self.name]].astype(object)
        for name in keys:
            _require_ids(keys[name])
        return _distinct(keys if self.strata else pd.concat([pd.Series("<unlabeled>", keys.index), keys], axis=1))


def check_design_columns(frames: list[pd.DataFrame], roles: Roles, *, is_streamed: bool) -> None:
    """Refuse clusters or strata that no table has. One table may lack them, but not for a slip in their name."""
    taken = {roles.outcome, roles.treatment, *(roles.covariates or ()), *roles.clusters, *roles.strata}
    for argument, names in (("cluster_cols", roles.clusters), ("strata_cols", roles.strata)):
        if not is_streamed:
            require_columns(frames[0], [name for name in names if name not in frames[-1]], "data", f"Check {argument}.")
        # With no strata, unlabeled rows that lack ids have a warning of their own.
        for where, frame in zip(["data", "unlabeled"][: 1 + bool(roles.strata)], frames, strict=False):
            others = [each for each in frame if each not in taken]
            for name in (name for name in names if name not in frame):
                if near := nearest_name(name, others, _ALIKE):
                    warn(
                        f"{where} lacks {name!r} of {argument}, so its rows count as having none, but it has "
                        f"{near[0]!r}. Rename that column if it is the same, and else drop it."
                    )


def is_survey(frames: list[pd.DataFrame], roles: Roles, seen: Mask, *, two_sample: bool) -> bool:
    """Tell whether there are strata. Two samples are strata themselves if only the second has clusters."""
    if roles.strata:
        return True
    return two_sample and len(roles.clusters) == 1 and bool(stacked(frames, roles.clusters[0])[seen].isna().all())


def read_units(frames: list[pd.DataFrame], roles: Roles, seen: Mask, *, two_sample: bool) -> Vector:
    """Return the id of each row's unit, or of its stratum if there are no clusters.

    One of two samples may lack a column. It is then one stratum, or each of its rows is a unit.
    """
    if len(roles.clusters) > 1:
        raise ValueError(
            f"With strata_cols, cluster_cols names the sampling units, and got {list(roles.clusters)}. Give only the "
            "first stage's: their variance holds that of the later stages."
        )
    samples = {"<labeled>": seen, "<unlabeled>": ~seen} if two_sample else {"<all>": np.ones(len(seen), dtype=bool)}
    keys = [stacked(frames, name) for name in (*(roles.strata or [None]), *roles.clusters)]
    for column in keys:
        for word, rows in samples.items():
            if column[rows].notna().any() or (column.name is not None and not two_sample):
                _require_ids(column[rows])
            elif column.name in roles.clusters:
                column[rows] = [f"<row {row}>" for row in np.flatnonzero(rows)]
            else:
                column[rows] = word
    places, ids = _distinct(pd.concat(keys, axis=1))
    return ids[places]


def _require_ids(column: pd.Series) -> None:
    if missing := int(column.isna().sum()):
        raise ValueError(
            f"Column {column.name!r} is missing on {missing} of a sample's {len(column)} rows. Give each its stratum "
            "and its sampling unit. Only the whole of one of two samples in memory may lack them."
        )


def _distinct(keys: pd.DataFrame) -> tuple[Index, Vector]:
    keys = keys.set_axis(range(keys.shape[1]), axis=1)
    places = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    first = np.unique(places, return_index=True)[1]
    # A gap elsewhere in a column, or a file, turns 1 into 1.0.
    texts = ([str(value).removesuffix(".0") for value in row] for row in keys.take(first).to_numpy())
    return places, np.array([json.dumps(each, ensure_ascii=False) for each in texts])


def strata_of(
    ids: Vector, units: ClusterCodes | None, in_first_sample: Mask, roles: Roles, single_unit: str | None
) -> Strata:
    """Find the units' strata from the ``ids`` of the rows in memory, and refuse one with a single unit."""
    of_units = ids if units is None else [json.dumps(json.loads(each)[:-1]) for each in units.ids]
    names, of_unit, sizes = np.unique(of_units, return_inverse=True, return_counts=True)
    if single_unit is None and (sizes == 1).any():
        single = ["/".join(json.loads(name)) for name in names[sizes == 1]]
        unit = f"one {roles.clusters[0]!r}" if roles.clusters else "one row"
        raise ValueError(
            f"{len(single)} of the {len(names)} strata in {list(roles.strata) or 'the data'} have only {unit}, so "
            f"their variance cannot be estimated: {single[:_LISTED]}. Set single_unit='centered' if others were lost, "
            "as in a subset; that errs on the wide side. Set single_unit='certainty' if the unit was sure to be "
            "drawn and was observed in full. Or merge each with a similar stratum."
        )
    of_rows = of_unit if units is None else of_unit[np.searchsorted(units.ids, ids)]
    in_second_sample = np.bincount(of_rows[in_first_sample], minlength=len(names)) == 0
    if single_unit == "certainty" and (sizes[~in_second_sample] == 1).all():
        raise ValueError(
            "Every stratum of the labeled rows has one unit, so single_unit='certainty' leaves no variance. "
            "Drop strata_cols, and give the units ids of their own."
        )
    return Strata(of_unit, single_unit == "certainty")
