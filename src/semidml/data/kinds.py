"""Whether a covariate holds numbers or levels, and the columns that only look like one of the two."""

import re
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from semidml.data.columns import as_numbers, distinct, holds_numbers, refuse_times
from semidml.data.values import means_missing
from semidml.findings import warn

_NUMBER_LIKE = re.compile(r"[<>~]?\s*[-+\u2212(]?[$€£]?\s*[-+]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[-%$€£)]?")
_MOSTLY = 0.6  # of the distinct values
_LONGEST_SCALE = 11  # answers from 0 to 10 do well as indicators


class Role(NamedTuple):
    """What messages call a column, and the argument that named it."""

    noun: str
    argument: str

    @classmethod
    def of_groups(cls, argument: str) -> "Role":
        """Return the role of a column that gives groups or a basis."""
        return cls(f"The {argument}= column", argument)


COVARIATE = Role("Covariate", "x_cols")
PROXY = Role("Proxy", "proxy_cols")


def is_categorical(seen: pd.Series, whole: pd.Series, role: Role) -> bool:
    """Judge a column by the rows whose treatment is seen. ``whole`` has the other rows of ``data`` too."""
    subject = f"{role.noun} {seen.name!r}"
    if pd.api.types.is_numeric_dtype(seen.dtype) and holds_numbers(seen) and seen.notna().any():
        return False
    if not (found := distinct(seen, role.noun)[1]):
        raise ValueError(f"{subject} is missing on every labeled row. Leave it out of {role.argument}.")
    if isinstance(seen.dtype, pd.CategoricalDtype):
        _check_category(seen, len(found), subject)
        return True
    if all(isinstance(value, Real) for value in found):
        return False
    refuse_times(found, subject)
    if not any(isinstance(value, str) for value in found):
        raise ValueError(f"{subject} holds {type(found[0]).__name__} values. Convert it with .astype('category').")
    if _share_like_numbers([value for value in found if not means_missing(value)]) > _MOSTLY:
        _require_formatted_numbers(whole, role)
        return False
    if len(found) > max(20, len(seen) / 2):
        raise ValueError(
            f"{subject} has {len(found)} different texts in {len(seen)} labeled rows, like an "
            f"identifier. Leave it out of {role.argument}, or convert it with .astype('category') to keep it."
        )
    return True


def _is_like_number(value: Any) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(str(value).strip()))


def _share_like_numbers(found: list[Any]) -> float:
    return sum(map(_is_like_number, found)) / max(len(found), 1)


def _require_formatted_numbers(column: pd.Series, role: Role) -> None:
    """Accept a currency or a decimal comma. Plain numbers are held as text by accident, or because they are codes."""
    texts = pd.Series(distinct(column, role.noun)[1], dtype=object)
    odd = texts[pd.to_numeric(texts, errors="coerce").isna()]
    if all(map(means_missing, odd)):
        raise ValueError(
            f"{role.noun} {column.name!r} holds numbers as text, such as {[*odd[:1], *texts[:2]]}. Convert it with "
            "pandas.to_numeric(column, errors='coerce'), or with .astype('category') if these are codes."
        )
    try:
        as_numbers(column, role.noun)
    except ValueError as error:
        raise ValueError(f"{error} If these are levels, use .astype('category').") from error


def _check_category(column: pd.Series, n_used: int, subject: str) -> None:
    """Catch a quantity that became a category, as Stata and SPSS readers make one when any value has a label."""
    levels = column.cat.categories.tolist()
    if n_used <= _LONGEST_SCALE or _share_like_numbers(levels) <= _MOSTLY:
        return
    labels = [level for level in levels if not _is_like_number(level)][:3]
    numbers = [level for level in levels if isinstance(level, Real)]
    if labels and numbers:
        raise ValueError(
            f"{subject} is a category of {len(numbers)} numbers and a few value labels, such as "
            f"{labels}, so each number would become an indicator. Read the file with convert_categoricals=False, "
            "or replace the labels by numbers or NaN and use .astype(float). If these are codes, give them names."
        )
    has_fractions = any(number % 1 for number in numbers)
    if labels or has_fractions or (column.cat.ordered and n_used > max(20, len(column) / 10)):
        also = f" and labels, such as {labels}" if labels else ""
        warn(
            f"{subject} is a category of {n_used} numbers{also}, and each becomes an indicator. "
            f"If it is a quantity, {'give the labels their numbers and ' if labels else ''}use .astype(float)."
        )
