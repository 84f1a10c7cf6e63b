"""Tables in the forms that people hold them, as pandas frames."""

from collections.abc import Hashable, Iterable
from difflib import get_close_matches
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from semidml.findings import warn

_EXACT_FLOATS = 2**53  # a larger integer loses digits as a float


def as_frame(table: Any, argument: str) -> pd.DataFrame:
    """Return a pandas view of a pandas, Polars or Arrow table."""
    library = type(table).__module__.split(".")[0]
    if library == "polars" and type(table).__name__ == "DataFrame":
        table = pd.DataFrame({column.name: _from_polars(column) for column in table})
    elif library == "pyarrow" and hasattr(table, "column_names"):
        table = table.to_pandas(integer_object_nulls=True)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"{argument} must be a pandas or Polars DataFrame, got {type(table).__name__}. "
            "Collect a lazy frame first; for arrays use DoubleMLSemiData.from_arrays."
        )
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()].tolist()
        raise ValueError(f"{argument} has more than one column named {repeated}. Rename or drop the copies.")
    if coded := [name for name, dtype in table.dtypes.items() if _is_arrow_dictionary(dtype)]:
        table = table.copy(deep=False)
        for name in coded:
            table[name] = table[name].array.__arrow_array__().to_pandas().array
    return table


def _is_arrow_dictionary(dtype: object) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _from_polars(column: Any) -> pd.Series:
    """Convert a column without pyarrow, which ``to_pandas`` would need."""
    if column.dtype.is_integer() and column.null_count() and (column.abs().max() or 0) > _EXACT_FLOATS:
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return values.astype(pd.CategoricalDtype(column.dtype.categories.to_list()))
    return values.astype("category") if kind == "Categorical" else values


def frame_of(x: Any, argument: str, names: list[Any] | None = None) -> pd.DataFrame:
    """Return covariates as a frame. An array's columns take ``names``, or DoubleML's X1, X2, ..."""
    if hasattr(x, "columns"):
        return as_frame(x, argument)
    if isinstance(x, pd.Series) and names is None:
        return as_frame(x.to_frame("X1"), argument).reset_index(drop=True)
    array = x.toarray() if sparse.issparse(x) else np.asarray(x)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        raise ValueError(f"{argument} has shape {array.shape}. Give a table of rows and covariates.")
    if names is not None and len(names) != array.shape[1]:
        raise ValueError(
            f"{argument} has {array.shape[1]} columns and the labeled rows have {len(names)}. "
            "Both samples need the same covariates."
        )
    return pd.DataFrame(array, columns=names or [f"X{j + 1}" for j in range(array.shape[1])], copy=False)


def require_columns(frame: pd.DataFrame, names: Iterable[Hashable], where: str, remedy: str) -> None:
    """Raise an error that names the absent columns."""
    if absent := [name for name in names if name not in frame.columns]:
        raise ValueError(f"{where} lacks the columns {absent}; it has {list(frame.columns)[:30]}. {remedy}")


def nearest_name(name: Hashable, names: Iterable[Hashable], cutoff: float = 0.6) -> list[Hashable]:
    """Return the name that is most like one, whatever its case, or none if difflib's likeness is under ``cutoff``."""
    by_text = {str(column_name).casefold(): column_name for column_name in names}
    return [by_text[match] for match in get_close_matches(str(name).casefold(), by_text, 1, cutoff)]


def warn_if_reordered(tables: dict[str, object]) -> None:
    """Say when pandas objects that are joined by position show the same rows in different orders."""
    indexes = {
        name: table if isinstance(table, pd.Index) else table.index
        for name, table in tables.items()
        if isinstance(table, pd.Index | pd.Series | pd.DataFrame)
    }
    for (first, expected), (second, given) in combinations(indexes.items(), 2):
        if len(given) == len(expected) and not given.equals(expected) and given.isin(expected).all():
            warn(
                f"The index of {second} lists the data's rows in another order than {first}, and rows match by "
                "position. Put them in one order with .loc, or pass arrays if the order is right."
            )
            return
