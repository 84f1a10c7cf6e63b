"""Rows of a CSV file that describe the table, and are no people: units, notes, totals and means.

Other than by an English word, a total or a mean is known by its arithmetic, which holds in any language.
"""

import re
from collections import Counter
from functools import lru_cache

import numpy as np

from semidml.data.io.delimited import BLOCK, CsvPiece
from semidml.data.values import folded, means_missing, number

TOTAL = r"(.* |sub-?)?totals?\b.*"
_STATISTIC = r"(sum|mean|average|median|count)\W*"
_FEWEST_ROWS = 3  # below which a sum or a mean may well be a person's values
_MANY_TIMES = 5  # a person's value; a row that is so large in every column adds people up


class Row:
    """One row, beside the labeled rows and the cells of a ``usual`` row of its own file."""

    def __init__(self, piece: CsvPiece, cells: list[str], usual: list[str]) -> None:
        columns = piece.wanted.columns
        known = {place: columns[name].texts or set() for name, place in piece.places.items() if name in columns}
        texts = {place: folded(cell) for place, cell in enumerate(cells) if not means_missing(cell)}
        self.fits = piece.fits(dict(enumerate(cells)))
        self.has_level = any(folded(cells[place]) in levels for place, levels in known.items())
        #: The texts that are no known levels. A title is a word in place of a known level, a number or nothing.
        self.texts = {place: text for place, text in texts.items() if text not in known.get(place, ())}
        self.titles = [
            text
            for place, text in self.texts.items()
            if not (self.has_level or re.search(r"\d", text))
            and (place in known or re.search(r"\d|^\s*$", usual[place]))
        ]
        is_sentence = len(texts) == 1 and any(re.search(r"^\D.*[ :]", text) for text in texts.values())
        is_bare_title = bool(piece.decimals) and any(self.texts.get(place) in self.titles for place in (0, *known))
        self.is_note = (is_sentence or (is_bare_title and False not in self.fits)) and not any(self.fits)
        read = {name: number(cells[piece.places[name]], mark) for name, mark in piece.decimals.items()}
        self.numbers = {name: value for name, value in read.items() if value and np.isfinite(value)}
        #: Those that are over twice any labeled row's or, as survey weights are not among those, the usual row's.
        self.outsize = {
            name
            for name, value in self.numbers.items()
            if abs(value) > 2 * max(columns[name].sizes, default=_size(usual[piece.places[name]]))
        }
        sizes = zip(map(_size, cells), map(_size, usual), strict=True)
        ratios = [own / other for own, other in sizes if own * other]
        self.is_large = self.outsize == self.numbers.keys() and min(ratios, default=0) > _MANY_TIMES

    @property
    def is_subtotal(self) -> bool:
        """Whether it can be told from a person in the middle of the file."""
        says_total = any(re.fullmatch(TOTAL, text) for text in self.texts.values())
        has_sums = bool(self.outsize) and (bool(self.titles) or self.outsize == self.numbers.keys())
        return (says_total and (has_sums or self.is_large)) or "subtotal" in self.titles

    def sums_up(self, others: CsvPiece) -> bool:
        """Tell whether it has the title of a statistic, or the sums, the means or the count of the ``others``."""
        if any(self.is_large or re.fullmatch(f"{TOTAL}|{_STATISTIC}", title) for title in self.titles):
            return True
        if self.has_level or not (self.outsize or (self.titles and self.numbers)) or others.n_rows < _FEWEST_ROWS:
            return False
        names, values = list(self.numbers), np.array(list(self.numbers.values()))
        batches = (rows[names] for rows in others.read(names, BLOCK[1]))
        sums, counts = np.sum([(rows.sum(), rows.count()) for rows in batches], axis=0)
        has_sum = (
            (np.isclose(values, sums, rtol=0.01) | (values == counts)) & [name in self.outsize for name in names]
        ).any()
        digits = np.array([len(f"{value:.6f}".rstrip("0").partition(".")[2]) for value in values])
        has_means = digits.any() and (np.abs(values - sums / np.maximum(counts, 1)) <= 0.51 * 0.1**digits).all()
        return bool(has_sum or (self.titles and has_means))


@lru_cache(maxsize=1024)  # every row is compared with the same usual one
def _size(cell: str) -> float:
    """Return the size of a cell's number with either decimal mark, or 0 if it has none."""
    return float(np.nan_to_num(abs(number(cell, ".") or number(cell, ",") or 0)))


def without_totals(piece: CsvPiece, suspects: dict[int, list[str]], last: list[int]) -> CsvPiece:
    """Judge some rows, by their numbers: the first, the ``last`` few, and any that have the word "total"."""
    if len(last) < 2:
        return piece
    first = min(suspects)
    rows = {place: Row(piece, cells, suspects[first]) for place, cells in suspects.items()}
    rows[first] = top = Row(piece, suspects[first], suspects[last[0] if last[0] != first else last[1]])
    found = {place for place, row in rows.items() if row.is_subtotal}
    repeats = Counter(title for place, row in rows.items() if place not in found for title in row.titles)
    for row in rows.values():  # a title that several people have is a level of theirs
        row.titles = [title for title in row.titles if repeats[title] < _FEWEST_ROWS]
    people = piece.without([*found, *(place for place, row in rows.items() if row.titles or False in row.fits)])
    titled: list[int] = []
    for place in last[:0:-1]:
        if place in found or rows[place].is_note or rows[place].sums_up(people.without([place])):
            found |= {place, *titled}  # with any titled rows below it, such as one of standard deviations
        elif rows[place].titles:
            titled.append(place)
        else:
            break
    if (top.fits and not any(top.fits)) or top.sums_up(people.without([first, *found])):
        found.add(first)
    note = (
        f"{len(found)} rows of totals, notes or units, such as {[suspects[place][:10] for place in sorted(found)[-3:]]}"
    )
    return piece.without(list(found), note if found else None)
