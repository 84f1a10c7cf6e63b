"""Rows of a CSV file that describe the table, and are no people: units, notes, totals and means.

Other than by the English word, a total is known by its arithmetic, which holds in any language.
"""

import re
from collections.abc import Hashable

import numpy as np

from semidml.data.io.delimited import BLOCK, CsvPiece
from semidml.data.values import folded, means_missing, number

TOTAL = r"\W*(grand |sub-?)?totals?\W*"
_FEWEST_ROWS = 3  # below which a sum or a mean may well be a person's values


class Row:
    """One row, as the labeled rows make it look. ``first`` has the cells of the file's first row."""

    def __init__(self, piece: CsvPiece, cells: list[str], first: list[str]) -> None:
        self.cells = cells
        self.fits = piece.fits(dict(enumerate(cells)))
        wanted = {place: piece.wanted.columns.get(name) for name, place in piece.places.items()}
        known = {place: each.texts for place, each in wanted.items() if each and each.texts is not None}
        texts = {place: folded(cell) for place, cell in enumerate(cells) if not means_missing(cell)}
        self.has_level = any(folded(cells[place]) in levels for place, levels in known.items())
        words = {place: text for place, text in texts.items() if text not in known.get(place, ())}
        self.says_total = any(re.fullmatch(TOTAL, text) for text in words.values())
        words = {place: text for place, text in words.items() if not re.search(r"\d", text)}
        # A title is a word where people have a number, nothing, or one of the known levels.
        has_stray_word = any(re.search(r"\d|^\s*$", first[place]) for place in words.keys() - known)
        self.has_title = not self.has_level and bool(has_stray_word or words.keys() & known or self.says_total)
        is_sentence = len(texts) == 1 and any(re.search(r"^\D.*[ :]", text) for text in texts.values())
        self.is_note = not any(self.fits) and (is_sentence or (has_stray_word and piece.wanted.empty_share is None))
        read = {name: number(cells[piece.places[name]], mark) for name, mark in piece.decimals.items()}
        self.numbers = {name: value for name, value in read.items() if value and np.isfinite(value)}
        # The labeled rows have no survey weights to compare with, so those count only in a row with nothing else.
        no_size = np.inf if len(self.numbers) > 1 else 0
        self.outsize: dict[Hashable, float] = {
            name: value
            for name, value in self.numbers.items()
            if abs(value) > 2 * max(piece.wanted.columns[name].sizes, default=no_size)
        }

    def sums_up(self, others: CsvPiece) -> bool:
        """Tell whether it calls itself a total, or has the sums or the means of the ``others``."""
        if self.has_level or self.says_total:
            return not self.has_level
        if not (checked := self.numbers if self.has_title else self.outsize) or others.n_rows < _FEWEST_ROWS:
            return False
        batches = others.read(list(checked), BLOCK[1])
        sums, counts = np.sum([(batch[list(checked)].sum(), batch[list(checked)].count()) for batch in batches], axis=0)
        values = np.array(list(checked.values()))
        agree = np.isclose(values, sums, rtol=0.01) | np.isclose(values, sums / np.maximum(counts, 1), rtol=0.01)
        is_weighted_sum = [name in self.outsize for name in checked] & (np.abs(values) > np.abs(sums))
        return bool(agree.all() or (self.has_title and is_weighted_sum.any()))


def without_totals(piece: CsvPiece, suspects: dict[int, list[str]], last: list[int]) -> CsvPiece:
    """Judge some rows, by their numbers: the first, the ``last`` few, and any that have the word "total"."""
    if len(last) < 2:
        return piece
    first = min(suspects)
    rows = {place: Row(piece, cells, suspects[first]) for place, cells in suspects.items()}
    people = piece.without([place for place, row in rows.items() if row.has_title or row.is_note or False in row.fits])
    for place in last[:0:-1]:
        if not (rows[place].is_note or rows[place].sums_up(people.without([place]))):
            break
        piece = piece.without([place], f"the row {suspects[place][:10]} at the end, which holds totals or a note")
    top = rows[first]
    if (top.fits and not any(top.fits)) or (top.outsize and top.sums_up(people.without([first, *piece.left_out]))):
        piece = piece.without([first], f"the row {top.cells[:10]} below the header, which holds totals or no numbers")
    if inner := [
        place for place, row in rows.items() if row.says_total and row.outsize and place not in piece.left_out
    ]:
        piece = piece.without(inner, f"{len(inner)} rows of totals, such as {suspects[inner[0]][:10]}")
    return piece
