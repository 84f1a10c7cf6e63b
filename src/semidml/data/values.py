"""What a single value means: whether it is missing, which number it is, and which level or id it is the same as."""

import datetime
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Vector

#: What ``pandas.read_sas`` makes of a zero in a transport (XPT) file.
SAS_ZERO = 16.0**-65
#: As pandas, R, SQL, Stata, SAS, SPSS and spreadsheets write it. A dash is not here: in accounts it means 0.
_MISSING = re.compile(
    r"|\.[a-z_]?|\?|\\n|n/?a|<na>|nan|nat|null|none|missing|unknown|#(n/a|null!|div/0!|value!|num!|ref!|name\?)"
)
_TRUTHS = dict.fromkeys(["true", "t", "yes", "y"], 1.0) | dict.fromkeys(["false", "f", "no", "n"], 0.0)
#: By decimal mark. Thousands are set apart by the other mark, a space or an apostrophe, and in India by twos.
_NUMBERS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<apart>[{other} '])(\d\d(?P=apart))*\d{{3}}((?P=apart)\d{{3}})*)"
        rf"(?P<fraction>[{mark}]\d*)?(?P<exponent>e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_SIGNED = re.compile(r"\((?P<bracketed>.*)\)|(?P<trailed>.*)-|-(?P<led>.*)|\+?(?P<plain>.*)")
_CURRENCY = re.compile(r" ?[$€£¥] ?")
_WHOLE_DOLLARS = re.compile(r"[$£¥] ?\d+,\d{3}\b")
_FEWEST_PROOFS = 0.02  # of the numbers with a mark; fewer may be slips of the hand
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\x00": "", "\ufeff": "", "\u200b": ""})
#: The spellings that programs give a value when they write it as text.
_WRITTEN = re.compile(
    r"(?P<whole>0|-?[1-9]\d*)(\.0+)?|(?P<fraction>-?(0|[1-9]\d*)\.\d*[1-9])|(?P<date>\d{4}-\d\d-\d\d([ T][\d:.]+)?)"
)
_SPREADSHEET_DAY_ZERO = pd.Timestamp("1899-12-30")


def plain(value: Any) -> Any:
    """Return a value in one Python type, whichever library held it. A whole number becomes an integer."""
    if type(value) in (str, int):
        return value
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    value = value.item() if isinstance(value, np.generic) and not isinstance(value, np.timedelta64) else value
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, float | Decimal) and np.isfinite(float(value)):
        return 0 if value == SAS_ZERO else int(value) if value == int(value) else float(value)
    return value


def identity(value: Any) -> Hashable:
    """Return what a plain value is compared by. The texts "6" and "6.00" are the number 6, but "06" stays text."""
    if not isinstance(value, str):
        return value.tz_convert(None) if isinstance(value, pd.Timestamp) and value.tz else value
    text = unicodedata.normalize("NFC", value.strip())
    if not (written := _WRITTEN.fullmatch(text)):
        return text
    if written["date"]:
        date = pd.to_datetime(text, format="ISO8601", errors="coerce")
        return text if pd.isna(date) else date
    return int(written["whole"]) if written["whole"] else float(text) if repr(float(text)) == text else text


def tidied(text: str) -> str:
    """Return a text without its stray spaces and quotes, and the way that its letters are stored."""
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_LOOKALIKES).split())
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def folded(text: str) -> str:
    """Return that without its case too."""
    return tidied(text).casefold()


def spelling(value: Any) -> Any:
    """Return what a level is compared by, apart from its case: its identity, as tidy text with no final period."""
    value = identity(value)
    return tidied(value).removesuffix(".") or value if isinstance(value, str) else value


def is_blank(value: Any) -> bool:
    """Tell whether a value is text with nothing in it, which is how SAS, Stata and SPSS store missing text."""
    return isinstance(value, str) and not value.strip()


def means_missing(value: Any) -> bool:
    """Tell whether a value is blank, or a word for a missing value."""
    return isinstance(value, str) and bool(_MISSING.fullmatch(folded(value)))


def zero_or_one(value: Any) -> int | None:
    """Return 1 for 1, True or yes, 0 for their opposites, and None for any other value."""
    reading = _TRUTHS.get(folded(value), identity(value)) if isinstance(value, str) else value
    return int(reading) if reading in (0, 1) else None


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
    labels = sorted(text for text in texts if not means_missing(text))
    if any(character.isdigit() for text in labels for character in text):
        return "Write each as a plain number with no unit and one kind of decimal mark, or leave it empty."
    if len(labels) == 2:
        return f"Code it as 0 and 1, as in column.map({{{labels[0]!r}: 0, {labels[1]!r}: 1}})."
    return "Give each value its number, as with column.map."


class Levels:
    """Some known levels, and the one that a value from elsewhere can only mean. ``subject`` names the column."""

    def __init__(self, subject: str, levels: Iterable[Any]) -> None:
        self.subject = subject
        self.exact = {level: level for level in levels}

    @cached_property
    def _by_key(self) -> dict[object, list[Any]]:
        by_key = defaultdict(list)
        for level in self.exact:
            by_key[_key(plain(level))].append(level)
        return dict(by_key)

    @cached_property
    def _are_dates(self) -> bool:
        return any(isinstance(key, pd.Timestamp) for key in self._by_key)

    @cached_property
    def _are_numbers(self) -> bool:
        return all(isinstance(level, Real) for level in self.exact)

    def __call__(self, value: Any) -> Any:
        """Return the level, None for a missing value, or else the value as a new level."""
        if value in self.exact:
            return self.exact[value]
        meant = self._by_key.get(_key(value))
        if meant and len(meant) > 1:  # then case counts
            meant = [level for level in meant if spelling(level) == spelling(value)] or meant
        if meant is None and means_missing(value):
            return None
        meant = meant or list(
            dict.fromkeys(level for key in self._readings(value) for level in self._by_key.get(key, []))
        )
        if len(meant) > 1:
            raise ValueError(
                f"{self.subject} has the value {value!r}, which may be any of the levels {meant}. "
                "Write it exactly as one of them."
            )
        if meant or not isinstance(value, str):
            return meant[0] if meant else value
        as_number = number(value, ".") if self._are_numbers and folded(value) not in _TRUTHS else None
        return unicodedata.normalize("NFC", value.strip()) if as_number is None else plain(as_number)

    def _readings(self, value: Any) -> list[object]:
        """Return the keys of every date or number that a value may be."""
        if self._are_dates:
            return _dates(folded(str(value)))
        if not isinstance(value, str) or (folded(value) in _TRUTHS and not self._by_key.keys() <= {0, 1}):
            return []
        readings = [number(value, mark) for mark in ".,"]
        return [_key(reading) for reading in readings if reading is not None]


def _key(value: Any) -> object:
    """Return what a level shares with its other spellings. A fraction matches its copy in single precision."""
    if isinstance(value := spelling(value), str):
        return int(value) if re.fullmatch(r"-?\d+", value) else value.casefold()  # a reader may have dropped zeros
    return float(np.float32(value)) if isinstance(value, float) and abs(value) < 2**24 else value


def _dates(text: str) -> list[object]:
    """Return every date that a text may be: day or month first, or a spreadsheet's count of days."""
    if re.fullmatch(r"\d{5}", text):
        return [_SPREADSHEET_DAY_ZERO + pd.Timedelta(days=int(text))]
    orders = [False] if re.match(r"\d{4}", text) else [False, True]
    dates = (pd.to_datetime([text.upper()], format="mixed", dayfirst=order, errors="coerce")[0] for order in orders)
    return [identity(date) for date in dates if pd.notna(date)]
