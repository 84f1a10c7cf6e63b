"""Whether a covariate holds numbers or levels, and the columns that only look like one of the two."""

from numbers import Real

import pandas as pd
from pandas.api import types

from semidml.data.frames import holds_numbers
from semidml.exceptions import warn

_NUMBER_LIKE = r"[<>~]?\s*[-+\u2212(]?[$€£]?\s*[-+]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[-%$€£)]?"
_NO_VALUE = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "nan", "none", "null", "missing", "unknown"}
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
    if (kind := types.infer_dtype(seen, skipna=True)) not in ("string", "mixed", "mixed-integer"):
        raise ValueError(f"Covariate {name!r} holds {kind} values. Convert it to numbers, text or a category.")
    text = _distinct_texts(seen).str.strip()
    if text[~text.str.lower().isin(_NO_VALUE)].str.fullmatch(_NUMBER_LIKE).mean() > 0.6:
        text = _distinct_texts(whole)  # the odd cell may be in any row
        odd = text[pd.to_numeric(text, errors="coerce").isna()]
        raise ValueError(
            f"Covariate {name!r} holds numbers as text, such as {(odd if len(odd) else text).head(3).tolist()}. "
            "Convert it with pandas.to_numeric, or with .astype('category') if these are codes."
        )
    if len(text) > max(20, len(seen) / 2):
        raise ValueError(
            f"Covariate {name!r} has {len(text)} different texts in {len(seen)} labeled rows, like an "
            "identifier. Leave it out of x_cols, or convert it with .astype('category') to keep it."
        )
    return True


def _distinct_texts(column: pd.Series) -> pd.Series:
    return pd.Series(column.dropna().unique(), dtype=object).astype(str)


def _check_category(column: pd.Series) -> None:
    """Catch a quantity that became a category, as Stata and SPSS readers make one when any value has a label."""
    levels = pd.Series(column.cat.categories, dtype=object)
    number_like = levels.astype(str).str.strip().str.fullmatch(_NUMBER_LIKE)
    n_used = column.nunique()
    if n_used <= _LONGEST_SCALE or number_like.mean() <= 0.6:
        return
    labels = levels[~number_like].head(3).tolist()
    numbers = [level for level in levels if isinstance(level, Real)]
    if labels and numbers:
        raise ValueError(
            f"Covariate {column.name!r} is a category of {len(numbers)} numbers and a few value labels, such as "
            f"{labels}, so each number would become an indicator. Replace the labels by numbers or NaN, as "
            "convert_categoricals=False does when reading. If these are codes, rename the categories to text."
        )
    has_fractions = any(number % 1 for number in numbers)
    if labels or has_fractions or (column.cat.ordered and n_used > max(20, len(column) / 10)):
        also = f" and labels, such as {labels}" if labels else ""
        warn(
            f"Covariate {column.name!r} is a category of {n_used} numbers{also}, and each becomes an indicator. "
            "If it is a quantity, convert it with pandas.to_numeric."
        )
