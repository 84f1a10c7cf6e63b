"""Covariates in compact form, in which a category with many levels is one column of codes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from semidml._typing import Index, Matrix

_PART = 100  # indicators that are held at once


@dataclass(frozen=True)
class Layout:
    """``blocks`` holds the columns that each such category's indicators take in the full matrix, of ``width`` columns.

    The compact matrix has the other columns, and then the codes. With L levels, L is a missing value and L + 1 a level
    that no seen row has.
    """

    blocks: tuple[range, ...] = ()
    width: int = 0

    @property
    def n_codes(self) -> list[int]:
        """How many codes each category has."""
        return [len(block) + 3 for block in self.blocks]  # the first level, missing and new have no indicator

    def compact(self, x: Matrix) -> Matrix:
        """Turn the full matrix into the compact one, or pass that through."""
        if not self.blocks or x.shape[1] != self.width:
            return x
        codes = [np.nan_to_num(x[:, block] @ np.arange(1, len(block) + 1), nan=len(block) + 1) for block in self.blocks]
        return np.column_stack([np.delete(x, np.concatenate(self.blocks), axis=1), *codes])

    def numbers(self, x: Matrix) -> Matrix:
        """Return the columns of a compact matrix that are no codes."""
        return x[:, : x.shape[1] - len(self.blocks)]

    def codes(self, x: Matrix) -> list[Index]:
        """Return the codes of each category."""
        return [column.astype(np.intp) for column in x.T[x.shape[1] - len(self.blocks) :]]

    def in_parts(self, x: Matrix) -> Iterator[tuple[Index, Matrix]]:
        """Yield the places and the values of the full matrix's columns, a few at a time."""
        yield np.delete(np.arange(self.width), [j for block in self.blocks for j in block]), self.numbers(x)
        for block, codes in zip(self.blocks, self.codes(x), strict=True):
            is_missing = codes[:, None] == len(block) + 1
            for part in np.array_split(np.arange(len(block)), 1 + len(block) // _PART):
                yield block.start + part, np.where(is_missing, np.nan, codes[:, None] == part + 1)

    def indicators(self, x: Matrix) -> list[sparse.csr_array]:
        """Return each category's sparse indicators, a column for each code. New levels share one, which stays empty."""
        return [
            sparse.csr_array((1.0 * (codes < count - 1), codes, np.arange(len(x) + 1)), (len(x), count))
            for codes, count in zip(self.codes(x), self.n_codes, strict=True)
        ]


NO_CODES = Layout()
