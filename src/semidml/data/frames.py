"""Reading tables and single columns in the forms that people hold them."""

from collections.abc import Hashable, Iterable
from difflib import get_close_matches
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from semidml._typing import Index, Vector
from semidml.data import cells
from semidml.exceptions import warn

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_frame(table: Any, argument: str) -> pd.DataFrame:
    """Return a pandas view of a pandas, Polars or Arrow table."""
    library = type(table).__module__.split(".")[0]
    if library == "polars" and type(table).__name__ == "DataFrame":
        table = pd.DataFrame({column.name: _from_polars(column) for column in table})
    elif library == "pyarrow" and hasattr(table, "column_names"):
        table = table.to_pandas()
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
    # to_pandas() would need pyarrow.
    values = pd.Series(column.to_numpy())
    return values.astype("category") if str(column.dtype).startswith(("Categorical", "Enum")) else values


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
    by_text = {str(each).casefold(): each for each in names}
    return [by_text[each] for each in get_close_matches(str(name).casefold(), by_text, 1, cutoff)]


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


def holds_numbers(column: pd.Series) -> bool:
    """Tell whether the values are numbers or booleans, whatever the dtype."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return holds_numbers(pd.Series(column.cat.categories))
    if types.is_complex_dtype(column.dtype):
        return False
    return types.is_numeric_dtype(column.dtype) or types.infer_dtype(column, skipna=True) in _NUMBERS


def as_levels(column: pd.Series) -> tuple[Index, list[Any]]:
    """Return each row's code, or -1 if it is missing, and the levels. A gap turns 1 into 1.0, which is undone."""
    codes, uniques = pd.factorize(column)
    return codes, list(map(as_level, uniques.tolist()))


def as_level(value: Any) -> Any:
    """Return a plain Python value, and a whole number as an integer."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def as_numbers(column: pd.Series, role: str, *, is_signed: bool = False) -> Vector:
    """Return double precision values, with NaN for the missing ones. Text is read as in a file."""
    if not holds_numbers(column) and column.notna().any():
        numbers = _read_texts(column, f"{role} {column.name!r}", is_signed)
    else:
        if not types.is_numeric_dtype(column.dtype):
            column = column.astype(object).where(column.notna(), np.nan)
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if infinite := np.count_nonzero(np.isinf(numbers)):
        raise ValueError(f"{role} {column.name!r} has {infinite} infinite values. Correct them, or write NaN.")
    return numbers


def _read_texts(column: pd.Series, subject: str, is_signed: bool) -> Vector:
    codes, distinct = pd.factorize(column)
    values = pd.Series(np.asarray(distinct.astype(object)), dtype=object)
    refuse_times(values, subject)
    texts = [value for value in values if isinstance(value, str)]
    if nones := [text for text in texts if cells.folded(text) == "none"]:  # a frame has NaN for a missing value
        raise ValueError(f"{subject} has the text {nones[0]!r}, which may mean 0 or missing. Replace it by 0 or NaN.")
    mark, doubtful = cells.decimal_mark(texts)
    if doubtful is not None:
        raise ValueError(
            f"{subject} has {doubtful!r}, whose mark may be for decimals or for thousands. Say which when you read the "
            "table, as with pandas.read_csv(path, decimal=..., thousands=...)."
        )
    is_text = values.map(lambda value: isinstance(value, str)).to_numpy(bool)
    numbers = np.full(len(values) + 1, np.nan)  # the last is for missing values
    numbers[:-1][is_text] = cells.numbers(texts, mark or ".", subject, is_signed=is_signed)
    numbers[:-1][~is_text] = cells.numbers(list(map(str, values[~is_text])), ".", subject)
    return numbers[codes]


def refuse_times(column: pd.Series, subject: str) -> None:
    """Refuse durations and dates. They have no unit, and ``to_numeric`` turns a missing one into -9e18."""
    kind = types.infer_dtype(column, skipna=True)
    if kind.startswith("timedelta"):
        raise ValueError(f"{subject} holds durations. Choose a unit, as in column / pandas.Timedelta(days=1).")
    if kind.startswith("date"):
        raise ValueError(
            f"{subject} holds dates. Count the time since some start, as in "
            "(pandas.to_datetime(column) - start) / pandas.Timedelta(days=1)."
        )


def as_survey_weights(column: pd.Series, argument: str = "unlabeled_weights") -> Vector:
    """Return non-negative weights."""
    weights = as_numbers(column, "Survey weight")
    if bad := np.count_nonzero(~(weights >= 0)):
        raise ValueError(
            f"{argument} {column.name!r} is missing or negative on {bad} rows. Give each a weight of 0 or more."
        )
    return weights
