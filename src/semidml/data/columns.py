"""The one reader of columns: as numbers, as levels or as ids, in any dtype.

``role`` is what messages call the column, such as "Outcome". ``values.py`` says what each single value means.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from semidml._typing import Index, Vector
from semidml.data import values
from semidml.data.values import SAS_ZERO, Levels, folded, identity, is_blank, means_missing, plain, spelling
from semidml.findings import warn

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_PLAIN_TEXT = r"[!-~]*[A-SU-Za-z][!-~]*"  # with a letter and no space, it is no number, no ISO date and no blank
_WORD = re.compile(r"\b(?:[^\W\d_]{3,}|[Nn][Oo])\b")  # and not a short code, or one with digits
_MIXED_CASE = re.compile(r"[a-z][A-Z]|[A-Z]{2}[a-z]")


def distinct(column: pd.Series, role: str, named: Iterable[Any] = ()) -> tuple[Index, list[Any]]:
    """Return each row's place among the plain values, or -1 if it is missing, and those values.

    Blank text is missing, unless it is among the ``named`` values. A category's values keep their order.
    """
    if column.dtype == object and types.infer_dtype(column).startswith("mixed"):
        column = column.mask([isinstance(value, StataMissingValue) for value in column])
    try:
        codes, uniques = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
        found = list(map(plain, uniques.tolist()))
    except TypeError as error:
        raise TypeError(f"{role} {column.name!r} holds no single values ({error}). Give each row one.") from error
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{role} {column.name!r} holds bytes that are not UTF-8, such as {error.object[:30]!r}. Give the encoding "
            "when you read the table, as in pandas.read_sas(path, encoding='latin-1')."
        ) from error
    keeps_blanks = any(map(is_blank, named))
    return recoded(codes, [None if is_blank(value) and not keeps_blanks else value for value in found])


def recoded(codes: Index, meanings: list[Any]) -> tuple[Index, list[Any]]:
    """Merge the codes that have one meaning, and make those with the meaning None missing."""
    kept = list(dict.fromkeys(meaning for meaning in meanings if meaning is not None))
    return places_among(codes, meanings, kept), kept


def holds_numbers(column: pd.Series) -> bool:
    """Tell whether the values are numbers or booleans, whatever the dtype."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return holds_numbers(pd.Series(column.cat.categories))
    if types.is_numeric_dtype(column.dtype):
        return not types.is_complex_dtype(column.dtype)
    if (kind := types.infer_dtype(column, skipna=True)).startswith("mixed"):
        return all(isinstance(value, Real) for value in distinct(column, "Column")[1])
    return kind in _NUMBERS


def as_numbers(column: pd.Series, role: str, *, is_signed: bool = False) -> Vector:
    """Return double precision values, with NaN for the missing ones. With ``is_signed``, negatives are expected."""
    subject = f"{role} {column.name!r}"
    if types.is_numeric_dtype(column.dtype) and holds_numbers(column):
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
        numbers = np.where(is_zero, 0.0, numbers) if (is_zero := numbers == SAS_ZERO).any() else numbers
    else:
        codes, found = distinct(column, role)
        numbers = np.append(_numbers_of(found, subject, is_signed), np.nan)[codes]
    if infinite := np.count_nonzero(np.isinf(numbers)):
        raise ValueError(f"{subject} has {infinite} infinite values. Correct them, or write NaN.")
    return numbers


def _numbers_of(found: list[Any], subject: str, is_signed: bool) -> Vector:
    refuse_times(found, subject)
    texts = [str(value) for value in found if not isinstance(value, Real)]
    if nones := [text for text in texts if folded(text) == "none"]:  # a frame has NaN for a missing value
        raise ValueError(f"{subject} has the text {nones[0]!r}, which may mean 0 or missing. Replace it by 0 or NaN.")
    mark, doubtful = values.decimal_mark(texts)
    if doubtful is not None:
        raise ValueError(
            f"{subject} has {doubtful!r}, whose mark may be for decimals or for thousands. Say which when you read the "
            "table, as with pandas.read_csv(path, decimal=..., thousands=...)."
        )
    of_texts = iter(values.numbers(texts, mark or ".", subject, is_signed=is_signed))
    return np.array([value if isinstance(value, Real) else next(of_texts) for value in found], dtype=float)


def refuse_times(found: list[Any], subject: str) -> None:
    """Refuse durations and dates, which have no unit."""
    kind = types.infer_dtype(found)
    if kind.startswith("timedelta"):
        raise ValueError(f"{subject} holds durations. Choose a unit, as in column / pandas.Timedelta(days=1).")
    if kind.startswith("date"):
        raise ValueError(
            f"{subject} holds dates. Count the time since some start, as in "
            "(pandas.to_datetime(column) - start) / pandas.Timedelta(days=1)."
        )


def as_weights(column: pd.Series, argument: str) -> Vector:
    """Return survey weights, which are 0 or more."""
    weights = as_numbers(column, argument)
    if bad := np.count_nonzero(~(weights >= 0)):
        raise ValueError(
            f"{argument} {column.name!r} is missing or negative on {bad} rows. Give each a weight of 0 or more."
        )
    return weights


def as_levels(column: pd.Series, role: str, named: Iterable[Any] = ()) -> tuple[Index, list[Any]]:
    """Return each row's place among the levels, or -1 if it is missing, and the levels in their order.

    A category keeps its order, and other levels are sorted. Spellings of one value, such as "Dead" and "dead ", are one
    level, which takes the most common spelling.
    """
    named = list(named)
    codes, found = distinct(column, role, named)
    keys = _without_case(list(map(spelling, found)), named)
    counts = np.bincount(codes[codes >= 0], minlength=len(found))
    spellings: dict[Hashable, Any] = {}
    for place in sorted(range(len(found)), key=lambda place: (-counts[place], level_order(found[place]))):
        spellings.setdefault(keys[place], found[place])
    codes, levels = recoded(codes, [spellings[key] for key in keys])
    if isinstance(column.dtype, pd.CategoricalDtype):
        return codes, levels
    in_order = sorted(levels, key=level_order)
    return places_among(codes, levels, in_order), in_order


def _by_folded_text(levels: list[Any]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for text in dict.fromkeys(level for level in levels if isinstance(level, str)):
        groups[folded(text)].append(text)
    return groups


def _without_case(keys: list[Any], named: list[Any]) -> list[Any]:
    """Fold the texts that differ in the case of a word, and those that the user ``named`` in just one spelling.

    Case may carry meaning in a code, such as the genotypes Aa and aa. If two texts differ as AaBb and AABB do, it does
    so in the whole column.
    """
    alike = {word: texts for word, texts in _by_folded_text(keys).items() if len(texts) > 1}
    are_codes = any(_MIXED_CASE.search(text) for texts in alike.values() for text in texts)
    merged = {word for word, texts in alike.items() if len({tuple(_WORD.findall(text)) for text in texts}) > 1}
    merged = set() if are_codes else merged
    if len({key.casefold() if isinstance(key, str) else key for key in keys}) > 1:  # or else case is all there is
        merged |= {word for word, texts in _by_folded_text(named).items() if len(texts) == 1}
    return [folded(key) if isinstance(key, str) and folded(key) in merged else key for key in keys]


def warn_of_levels_in_two_cases(levels: list[Any], subject: str) -> None:
    """Name codes such as "f" and "F", which are kept apart. Genotypes have nothing but case, and pass."""
    groups = _by_folded_text([level for level in levels if not means_missing(level)]).values()
    if len(groups) > 1 and (twice := [text for texts in groups if len(texts) > 1 for text in texts]):
        warn(
            f"{subject} has the codes {twice[:6]}, which differ only in case and count as different levels. "
            "If they are the same, use .str.upper(). If not, give them other names."
        )


def as_labels(column: pd.Series, role: str, named: Iterable[Any]) -> tuple[Index, list[Any]]:
    """Read a treatment or a status as levels. There a word such as "Unknown" is missing too, unless it is ``named``.

    "None" stays, since it is a usual name for no treatment and for no event.
    """
    codes, levels = as_levels(column, role, named)
    known = Levels(f"{role} {column.name!r}", [*named, "none"])
    return recoded(codes, [None if means_missing(level) and known(level) is None else level for level in levels])


def as_category(column: pd.Series, role: str) -> pd.Series:
    """Return a column's levels as a category."""
    codes, levels = as_levels(column, role)
    categories = pd.Index(levels, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories), column.index, name=column.name)


def places_among(codes: Index, found: list[Any], levels: list[Any]) -> Index:
    """Turn places among the values ``found`` into places among some levels. Any other value gets -1."""
    places = {level: place for place, level in enumerate(levels)}
    return np.array([*(places.get(value, -1) for value in found), -1])[codes]


def level_order(level: Any) -> tuple[str, Any]:
    """Sort numbers first, and then each other type apart."""
    return "" if isinstance(level, Real) else type(level).__name__, level


def as_ids(column: pd.Series, role: str) -> tuple[Index, pd.Index]:
    """Return each row's place among the ids, or -1 if it has none, and the ids. Their case always counts."""
    if column.dtype.kind in "iu" or column.dtype.type is str:  # two short ways, for millions of ids
        codes, found = pd.factorize(column)
        if column.dtype.kind in "iu":
            return codes, pd.Index(found.to_numpy(f"{column.dtype.kind}8"))
        if found.str.fullmatch(_PLAIN_TEXT).all():
            return codes, found.astype(object)
    codes, found = distinct(column, role)
    codes, ids = recoded(codes, list(map(identity, found)))
    return codes, as_index(ids)


def as_index(ids: Iterable[Hashable]) -> pd.Index:
    """Return some ids as an index, which finds each by its value."""
    ids = list(ids)
    return pd.Index(ids, dtype=object if ids and isinstance(ids[0], str) else None, tupleize_cols=False)
