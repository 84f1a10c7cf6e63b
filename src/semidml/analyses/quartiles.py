"""The medians and quartiles of skewed covariates, whose mean and SD describe few of the people."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from semidml._typing import Vector

QUARTILES = {"lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75}
_SKEWED = 1.0
_FEWEST_VALUES = 5  # a column with fewer is a score, whose quartiles say little

#: Some rows' covariates, and their weights.
Group = tuple[pd.DataFrame, Vector]


def skewed_covariates(frame: pd.DataFrame) -> list[Hashable]:
    """Name the columns of numbers whose skewness is above 1 in size."""
    numbers = frame.select_dtypes("float")
    return [
        name for name, column in numbers.items() if column.nunique() >= _FEWEST_VALUES and abs(column.skew()) > _SKEWED
    ]  # type: ignore[arg-type, operator]


def quartiles(names: list[Hashable], groups: Mapping[Hashable, Group | None]) -> pd.DataFrame:
    """Tabulate some covariates' by group. A group of None is left blank."""
    lines = [[value for group in groups.values() for value in _of_group(name, group)] for name in names]
    columns = pd.MultiIndex.from_tuples([(label, statistic) for label in groups for statistic in QUARTILES])
    return pd.DataFrame(lines, pd.Index(names, name="covariate", tupleize_cols=False), columns, dtype=float)


def _of_group(name: Hashable, group: Group | None) -> Vector:
    shares = list(QUARTILES.values())
    values, weights = (np.empty(0), np.empty(0)) if group is None else (group[0][name].to_numpy(float), group[1])
    counts = ~np.isnan(values) & (weights > 0)
    if not counts.any():
        return np.full(len(shares), np.nan)
    if not np.ptp(weights[counts]):
        return np.quantile(values[counts], shares)
    return np.quantile(values[counts], shares, weights=weights[counts], method="inverted_cdf")
