"""Rows of a CSV file that describe the table, and are no people: units, notes, totals and means.

Other than by an English word, a total or a mean is known by its arithmetic, which holds in any language.
"""

import re

import numpy as np

from semidml.data.io.delimited import BLOCK, CsvPiece
from semidml.data.values import folded, means_missing, number

TOTAL = r"(.* )?(sub-?)?totals?\W*|totals?\b.*"
_STATISTIC = r"(sum|mean|average|median|count)\W*"
_FEWEST_ROWS = 3  # below which a sum or a mean may well be a person's values


class Row:
    """One row, beside the labeled rows and the cells of a ``usual`` row of its own file."""

    def __init__(self, piece: CsvPiece, cells: list[str], usual: list[str]) -> None:
        self.cells = cells
        self.fits = piece.fits(dict(enumerate(cells)))
        columns = piece.wanted.columns
        known = {place: columns[name].texts or set() for name, place in piece.places.items() if name in columns}
        self.has_level = any(folded(cells[place]) in levels for place, levels in known.items())
        texts = {place: folded(cell) for place, cell in enumerate(cells) if not means_missing(cell)}
        #: Its words in columns where a person has a known level, a number or nothing.
        self.titles = {
            place: text
            for place, text in texts.items()
            if text not in known.get(place, ()) and not re.search(r"\d", text)
            if place in known or re.search(r"\d|^\s*$", usual[place])
        }
        is_sentence = len(texts) == 1 and any(re.search(r"^\D.*[ :]", text) for text in texts.values())
        self.is_note = not any(self.fits) and (is_sentence or 0 in self.titles.keys() - known)
        self.says_total = any(
            re.fullmatch(TOTAL, text) for place, text in texts.items() if text not in known.get(place, ())
        )
        self.numbers = {}
        self.outsize = set()
        for name, mark in piece.decimals.items():
            if (value := number(cells[piece.places[name]], mark)) and np.isfinite(value):
                self.numbers[name] = value
                # The labeled rows have no survey weights to compare with.
                largest = max(columns[name].sizes, default=abs(number(usual[piece.places[name]], mark) or 0))
                self.outsize |= {name} if abs(value) > 2 * largest else set()

    @property
    def is_subtotal(self) -> bool:
        """Whether it says that it is a total, and its numbers or its title agree."""
        if self.has_level or not any(re.fullmatch(TOTAL, title) for title in self.titles.values()):
            return self.says_total and bool(self.outsize) and self.outsize == self.numbers.keys()
        return bool(self.outsize) or any(title != "total" for title in self.titles.values())

    def sums_up(self, others: CsvPiece) -> bool:
        """Tell whether it has the title of a statistic, or the sums or the means of the ``others``."""
        if self.has_level:
            return False
        if any(re.fullmatch(f"{TOTAL}|{_STATISTIC}", title) for title in self.titles.values()):
            return True
        if not (self.outsize or (self.titles and self.numbers)) or others.n_rows < _FEWEST_ROWS:
            return False
        names, values = list(self.numbers), np.array(list(self.numbers.values()))
        sums, counts = np.sum(
            [(rows[names].sum(), rows[names].count()) for rows in others.read(names, BLOCK[1])], axis=0
        )
        is_outsize = np.array([name in self.outsize for name in names])
        if (is_outsize & np.isclose(values, sums, rtol=0.01)).any():
            return True
        digits = np.array([len(f"{value:.6f}".rstrip("0").partition(".")[2]) for value in values])
        are_means = digits.any() and (np.abs(values - sums / np.maximum(counts, 1)) <= 0.51 * 0.1**digits).all()
        are_weighted_sums = (is_outsize & (np.abs(values) > np.abs(sums))).all()
        return bool(self.titles and (are_means or are_weighted_sums))


def without_totals(piece: CsvPiece, suspects: dict[int, list[str]], last: list[int]) -> CsvPiece:
    """Judge some rows, by their numbers: the first, the ``last`` few, and any that have the word "total"."""
    if len(last) < 2:
        return piece
    first = min(suspects)
    rows = {place: Row(piece, cells, suspects[first]) for place, cells in suspects.items()}
    rows[first] = Row(piece, suspects[first], suspects[last[0] if last[0] != first else last[1]])
    found = {place for place, row in rows.items() if row.is_subtotal}
    people = piece.without(
        [*found, *(place for place, row in rows.items() if (row.titles and not row.has_level) or False in row.fits)]
    )
    footer: list[int] = []
    for place in last[:0:-1]:
        row = rows[place]
        if place in found or row.is_note or row.sums_up(people.without([place])):
            found |= {place, *footer}  # with any titled rows below it, such as one of standard deviations
        elif row.titles and not row.has_level:
            footer.append(place)
        else:
            break
    top = rows[first]
    if (top.fits and not any(top.fits)) or top.sums_up(people.without([first, *found])):
        found.add(first)
    shown = [suspects[place][:10] for place in sorted(found)[-3:]]
    return (
        piece.without(list(found), f"{len(found)} rows of totals, notes or units, such as {shown}") if found else piece
    )
