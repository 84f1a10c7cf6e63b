"""The variance of a stratified sample of units, drawn with replacement.

It is the sum over strata of n / (n - 1) times the squared deviations of the n units' totals from their mean.

References
----------
Lumley's R package survey: the help pages of svyCprod and svyrecvar.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from semidml._typing import Index, Matrix, Vector


def totals_by(codes: Index, values: Matrix, n_codes: int | None = None) -> Matrix:
    """Add up the rows that share a code."""
    shape = codes.max() + 1 if n_codes is None else n_codes, len(codes)
    return csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape) @ values


@dataclass(frozen=True)
class Stratified:
    """``stratum`` has each unit's, and ``scale`` what multiplies each stratum's deviations."""

    stratum: Index
    scale: Vector

    @classmethod
    def of(cls, stratum: Index, *, single_is_certain: bool) -> "Stratified":
        """Scale each stratum by the root of n / (n - 1)."""
        sizes = np.bincount(stratum)
        scale = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        scale[sizes == 1] = not single_is_certain
        return cls(stratum, scale)

    def deviations(self, influence: Matrix, unit: Index) -> Matrix:
        """Return rows whose units' squared totals add up to the variance. A single unit deviates from 0."""
        sizes = np.bincount(self.stratum)
        stratum = self.stratum[unit]
        share = (sizes > 1)[stratum] / sizes[stratum] / np.bincount(unit)[unit]  # each row's, of its stratum's total
        return ((influence.T - share * totals_by(stratum, influence)[stratum].T) * self.scale[stratum]).T
