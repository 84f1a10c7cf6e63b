"""Whether a covariate holds numbers or levels, and the columns that only look like one of the two."""

from numbers import Real

import pandas as pd
from pandas.api import types

from semidml.data import cells
from semidml.data.frames import as_numbers, holds_numbers, refuse_times
from semidml.exceptions import warn

_NUMBER_LIKE = r"[<>~]?\s*[-+\u2212(]?[$€£]?\s*[-+]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[-%$€£)]?"
_MOSTLY = 0.6  # of the distinct values
_LONGEST_SCALE = 11  # answers from 0 to 10 do well as indicators


def is_categorical(seen: pd.Series, whole: pd.Series) -> bool:
    """Judge a column by the rows whose treatment is seen. ``whole`` has the other rows of ``data`` too."""
    name = seen.name
    if seen.isna().all():
        raise ValueError(f"Covariate {name!r} is missing on every labeled row. Leave it out of x_cols.")
    if isinstance(seen.dtype, pd.CategoricalDtype):
        _check_category(seen)
        return True
    if holds_numbers(seen):
        return False
    refuse_times(seen, f"Covariate {name!r}")
    if (kind := types.infer_dtype(seen, skipna=True)) not in ("string", "mixed", "mixed-integer"):
        raise ValueError(f"Covariate {name!r} holds {kind} values. Convert it with .astype('category').")
    text = _distinct_texts(seen).str.strip()
    if text[~text.map(cells.is_missing).astype(bool)].str.fullmatch(_NUMBER_LIKE).mean() > _MOSTLY:
        _require_formatted_numbers(whole)
        return False
    if len(text) > max(20, len(seen) / 2):
        raise ValueError(
            f"Covariate {name!r} has {len(text)} different texts in {len(seen)} labeled rows, like an "
            "identifier. Leave it out of x_cols, or convert it with .astype('category') to keep it."
        )
    return True


def _require_formatted_numbers(column: pd.Series) -> None:
    """Accept a currency or a decimal comma. Plain numbers are held as text by accident, or because they are codes."""
    text = _distinct_texts(column)
    odd = text[pd.to_numeric(text, errors="coerce").isna()]
    if all(map(cells.is_missing, odd)):
        raise ValueError(
            f"Covariate {column.name!r} holds numbers as text, such as {[*odd[:1], *text[:2]]}. Convert it with "
            "pandas.to_numeric(column, errors='coerce'), or with .astype('category') if these are codes."
        )
    try:
        as_numbers(column, "Covariate")
    except ValueError as error:
        raise ValueError(f"{error} If these are levels, use .astype('category').") from error


def _distinct_texts(column: pd.Series) -> pd.Series:
    return pd.Series(column.dropna().unique(), dtype=object).astype(str)


def _check_category(column: pd.Series) -> None:
    """Catch a quantity that became a category, as Stata and SPSS readers make one when any value has a label."""
    levels = pd.Series(column.cat.categories, dtype=object)
    number_like = levels.astype(str).str.strip().str.fullmatch(_NUMBER_LIKE)
    n_used = column.nunique()
    if n_used <= _LONGEST_SCALE or number_like.mean() <= _MOSTLY:
        return
    labels = levels[~number_like].head(3).tolist()
    numbers = [level for level in levels if isinstance(level, Real)]
    if labels and numbers:
        raise ValueError(
            f"Covariate {column.name!r} is a category of {len(numbers)} numbers and a few value labels, such as "
            f"{labels}, so each number would become an indicator. Read the file with convert_categoricals=False, "
            "or replace the labels by numbers or NaN and use .astype(float). If these are codes, give them names."
        )
    has_fractions = any(number % 1 for number in numbers)
    if labels or has_fractions or (column.cat.ordered and n_used > max(20, len(column) / 10)):
        also = f" and labels, such as {labels}" if labels else ""
        warn(
            f"Covariate {column.name!r} is a category of {n_used} numbers{also}, and each becomes an indicator. "
            f"If it is a quantity, {'give the labels their numbers and ' * bool(labels)}use .astype(float)."
        )
