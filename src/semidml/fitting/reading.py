"""The user's data object, as one model reads it."""

import copy
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from doubleml import DoubleMLData

from semidml.data.roles import columns_to_leave_out
from semidml.data.semi_data import DoubleMLSemiData
from semidml.fitting.arguments import Arguments
from semidml.fitting.external import pools, require_poolable
from semidml.nuisances.known import Known, as_known, forms_of


def read_data(given: DoubleMLSemiData | DoubleMLData, arguments: Arguments) -> DoubleMLSemiData:
    """Return a copy in the present roles, with any streamed rows as they are now. The rows themselves are shared."""
    data = copy.copy(given) if isinstance(given, DoubleMLSemiData) else DoubleMLSemiData.from_doubleml(given)
    if not isinstance(given, DoubleMLSemiData):
        data.table = replace(data.table, roles=replace(data.table.roles, are_of_doubleml=True))
    if data.table.is_stale:
        data._assign(data.table.roles)
    _set_known_columns_aside(data, arguments)
    if not pools(data.table, arguments):
        return data
    require_poolable(data.table, arguments)
    return data._pooled()


def _set_known_columns_aside(data: DoubleMLSemiData, arguments: Arguments) -> None:
    """Take the columns of known probabilities out of covariates that the user did not name."""
    taken: list[Hashable] = []
    for argument in ("ml_m", "ml_s", "ml_r"):
        known = as_known(getattr(arguments, argument))
        for given in forms_of(known) if isinstance(known, Known) else []:
            if isinstance(given, str):
                taken.append(given)
            elif data.table.roles.by_default and np.ndim(given):
                frame = data.table.frames[0][data.x_cols]
                taken += columns_to_leave_out(given, f"The known {argument}", frame, is_probability=True)
            if argument != "ml_m":  # which cannot follow the outcome
                data._warn_if_covariate(given, argument, is_probability=True)
    if data.table.roles.by_default and set(taken) & set(data.x_cols):
        data.x_cols = [name for name in data.x_cols if name not in taken]
