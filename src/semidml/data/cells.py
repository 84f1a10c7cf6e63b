"""What a cell of text means: a missing value, a number or a level. Frames, files and folder names all come here."""

import datetime
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector

#: As pandas, R, SQL, Stata, SAS, SPSS and spreadsheets write it. A dash is not here: in accounts it means 0.
_MISSING = re.compile(
    r"|\.[a-z_]?|\?|\\n|n/?a|<na>|nan|nat|null|none|missing|unknown|#(n/a|null!|div/0!|value!|num!|ref!|name\?)"
)
_TRUTHS = dict.fromkeys(["true", "t", "yes", "y"], 1.0) | dict.fromkeys(["false", "f", "no", "n"], 0.0)
_OTHER_MARK = {".": ",", ",": "."}
#: By decimal mark. Thousands are set apart by the other mark, a space or an apostrophe, and in India by twos.
_NUMBERS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<apart>[{other} '])(\d\d(?P=apart))*\d{{3}}((?P=apart)\d{{3}})*)"
        rf"(?P<fraction>[{mark}]\d*)?(?P<exponent>e[-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_SIGNED = re.compile(r"\((?P<bracketed>.*)\)|(?P<trailed>.*)-|-(?P<led>.*)|\+?(?P<plain>.*)")
_CURRENCY = re.compile(r" ?[$€£¥] ?")
_WHOLE_DOLLARS = re.compile(r"[$£¥] ?\d+,\d{3}\b")
_FEWEST_PROOFS = 0.02  # of the numbers with a mark; fewer may be slips of the hand
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\x00": "", "\ufeff": "", "\u200b": ""})
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_SPREADSHEET_DAY_ZERO = pd.Timestamp("1899-12-30")


def folded(text: str) -> str:
    """Return a text without its case, its stray spaces and quotes, and the way that its letters are stored."""
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_LOOKALIKES).casefold().split())
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def is_missing(text: str) -> bool:
    """Tell whether a text stands for no value."""
    return bool(_MISSING.fullmatch(folded(text)))


def number(text: str, decimal: str) -> float | None:
    """Return a text's number, NaN if it is missing, and None if it is neither."""
    if not text.isascii() and any(unicodedata.category(letter) == "No" for letter in text):
        return None  # folding would turn a footnote's mark into a digit
    text = folded(text)
    if _MISSING.fullmatch(text):
        return np.nan
    if text in _TRUTHS:
        return _TRUTHS[text]
    if decimal == "," and _WHOLE_DOLLARS.search(text):
        return None
    signed = _SIGNED.fullmatch(_CURRENCY.sub("", text))
    assert signed is not None and signed.lastgroup is not None
    size = signed[signed.lastgroup]
    sign = 1.0 if signed.lastgroup == "plain" else -1.0
    if size in ("inf", "infinity"):
        return sign * np.inf
    if not (parts := _NUMBERS[decimal].fullmatch(size)):
        return None
    whole = re.sub(r"\D", "", parts["whole"])
    fraction = (parts["fraction"] or "")[1:]
    return sign * float(f"{whole}.{fraction}{parts['exponent'] or ''}") if whole or fraction else None


def decimal_mark(texts: Iterable[str]) -> tuple[str | None, str | None]:
    """Return the mark that the texts prove, or else one such as 1,250 that the two marks read differently."""
    proofs: Counter[str] = Counter()
    doubtful = []
    for text in texts:
        with_point, with_comma = number(text, "."), number(text, ",")
        if (with_point is None) != (with_comma is None):
            proofs["," if with_point is None else "."] += 1
        elif with_point is not None and with_point != with_comma and not np.isnan(with_point):
            doubtful.append(text)
    if proofs.total() > _FEWEST_PROOFS * len(doubtful):
        return proofs.most_common(1)[0][0], None
    return None, next(iter(doubtful), None)


def numbers(texts: list[str], decimal: str, subject: str, *, is_signed: bool = False) -> Vector:
    """Read distinct texts, and refuse those that are no numbers. With ``is_signed``, negatives are expected."""
    values = [number(text, decimal) for text in texts]
    odd = [text for text, value in zip(texts, values, strict=True) if value is None]
    if odd := odd or _out_of_place(texts, values, is_signed):
        raise ValueError(f"{subject} should hold numbers, but has values such as {odd[:3]}. {_remedy(texts)}")
    return np.array(values, dtype=float)


def _out_of_place(texts: list[str], values: list[Any], is_signed: bool) -> list[str]:
    """Return the texts that could be numbers, but not beside these others."""
    words = [text.strip() for text in texts if text.strip().casefold() in _TRUTHS]
    is_female = "F" in words and "T" not in words
    if words and (is_female or any(value not in (0, 1) and not np.isnan(value) for value in values)):
        return words
    by_currency = {found[0].strip(): text for text in texts if (found := _CURRENCY.search(text))}
    if len(by_currency) > 1:
        return list(by_currency.values())
    # 70- may be an open range, and (45) a guess.
    return [] if is_signed else [text for text in texts if text.rstrip().endswith(("-", ")"))]


def _remedy(texts: list[str]) -> str:
    labels = sorted(text for text in texts if not is_missing(text))
    if any(character.isdigit() for text in labels for character in text):
        return "Write each as a plain number with no unit and one kind of decimal mark, or leave it empty."
    if len(labels) == 2:
        return f"Code it as 0 and 1, as in column.map({{{labels[0]!r}: 0, {labels[1]!r}: 1}})."
    return "Give each value its number, as with column.map."


class Levels:
    """A covariate's levels, and the one that a value in another spelling can only mean."""

    def __init__(self, name: Hashable, levels: list[Any]) -> None:
        self.name = name
        self.exact = set(levels)
        self.by_key: dict[object, list[Any]] = defaultdict(list)
        for level in levels:
            for key in _keys_of_level(level):
                self.by_key[key].append(level)
        self.are_texts = any(isinstance(level, str) for level in levels)
        self.are_dates = any(isinstance(key, pd.Timestamp) for key in self.by_key)

    def __call__(self, value: Any) -> Any:
        """Return the level, NaN for a missing value, or else the value as a new level."""
        if value in self.exact:
            return value
        if isinstance(value, str) and value.strip() in self.exact:
            return value.strip()
        meant = list(dict.fromkeys(level for key in self._keys(value) for level in self.by_key.get(key, [])))
        if len(meant) > 1:
            raise ValueError(
                f"Covariate {self.name!r} has the value {value!r}, which may be any of the labeled rows' levels "
                f"{meant}. Write it exactly as one of them."
            )
        if meant or not isinstance(value, str):
            return meant[0] if meant else value
        if is_missing(value):
            return np.nan
        as_number = None if self.are_texts or self.are_dates else number(value, ".")
        return value.strip() if as_number is None else as_number

    def _keys(self, value: Any) -> list[object]:
        if not isinstance(value, str):
            return [
                *_keys_of_level(value),
                *(_dates(f"{value:g}") if self.are_dates and isinstance(value, Real) else []),
            ]
        keys: list[object] = [_text_key(value)]
        if self.by_key.get(keys[0]) or is_missing(value):
            return keys
        if self.are_dates:
            return [*_dates(folded(value))]
        readings = (number(value, mark) for mark in _OTHER_MARK)
        return [_number_key(each) for each in readings if each is not None]


def _text_key(text: str) -> str:
    return folded(text).removesuffix(".") or text


def _number_key(value: float) -> float:
    """Let a fraction match its copy in single precision."""
    return float(value) if abs(value) > 2**24 or value % 1 == 0 else float(np.float32(value))


def _keys_of_level(level: Any) -> list[object]:
    if isinstance(level, Real | np.bool_):
        return [_number_key(float(level))]
    if isinstance(level, datetime.date | np.datetime64):
        return [pd.Timestamp(level)]
    text = str(level)
    keys: list[object] = [_text_key(text)]
    if re.fullmatch(r"-?\d{1,15}", text):  # a reader may have taken these codes for numbers
        keys.append(float(text))
    return keys + (_dates(text) if _ISO_DATE.fullmatch(text) else [])


def _dates(text: str) -> list[object]:
    """Return every date that a text may be: day or month first, or a spreadsheet's count of days."""
    if re.fullmatch(r"\d{5}", text):
        return [_SPREADSHEET_DAY_ZERO + pd.Timedelta(days=int(text))]
    orders = [False] if re.match(r"\d{4}", text) else [False, True]
    dates = (pd.to_datetime([text.upper()], format="mixed", dayfirst=order, errors="coerce")[0] for order in orders)
    return [date for date in dates if pd.notna(date)]
