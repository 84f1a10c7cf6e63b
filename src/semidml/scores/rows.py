"""A block of rows with its out-of-fold nuisance values."""

from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector


class Rows:
    """Some of the N rows, with what the score needs to know about each.

    Scores and refinement steps see the data one block at a time, so they must work row by row.
    A column is predicted when it is first read. Never write into one: use ``replace``.

    Parameters
    ----------
    **columns
        Any of the attributes, to build rows by hand.

    Attributes
    ----------
    y, d : ndarray
        Outcome and treatment, NaN where missing.
    x : ndarray
        The covariates as numbers.
    frame : DataFrame
        The covariates by name.
    position : ndarray of int
        Each row's number among the N.
    fold : ndarray of int
        The fold whose models score the row.
    target : ndarray
        The target weight t, with mean 1 over the N rows.
    mu0, mu1 : ndarray
        The outcome regressions.
    propensity : ndarray
        e(x).
    w : ndarray
        The label weight, which makes rows with a seen treatment stand for the target population.
    a0, a1 : ndarray
        The residual weights of the two arms.
    power : float
        How much of the covariate average is taken from the target rows, and not from the weighted
        labeled rows. 1 is the paper's estimator.
    """

    y: Vector
    d: Vector
    x: Matrix
    frame: pd.DataFrame
    position: Index
    fold: Index
    target: Vector
    mu0: Vector
    mu1: Vector
    propensity: Vector
    w: Vector
    a0: Vector
    a1: Vector
    power: float

    def __init__(self, _source: Any = None, _index: Any = None, **columns: Any) -> None:
        if unknown := columns.keys() - _COLUMNS:
            raise TypeError(f"Rows has no columns {sorted(unknown)}. Use some of {sorted(_COLUMNS)}.")
        self.__dict__.update({"power": 1.0} if _source is None else {}, **columns)
        self._source, self._index, self._given = _source, _index, tuple(columns)

    def __getattr__(self, name: str) -> Any:
        if name not in _COLUMNS or self._source is None:
            raise AttributeError(f"These rows have no column {name!r}.")
        value = getattr(self._source, name)
        if self._index is None or name == "power":
            return value
        return value.iloc[self._index] if name == "frame" else value[self._index]

    def __len__(self) -> int:
        return len(self.d)

    def replace(self, **columns: Any) -> "Rows":
        """Return the same rows with some columns changed."""
        return Rows(self, **columns)

    def take(self, index: Mask | Index) -> "Rows":
        """Return the rows picked by a mask or by numbers."""
        return Rows(self, index)

    @property
    def seen(self) -> Mask:
        """S: the treatment is seen."""
        return ~np.isnan(self.d)

    @property
    def labeled(self) -> Mask:
        """Treatment and outcome are both seen."""
        return self.seen & ~np.isnan(self.y)

    @property
    def tau(self) -> Vector:
        """The conditional effect, mu1 - mu0."""
        return self.mu1 - self.mu0

    @property
    def residual(self) -> Vector:
        """Y - mu_D on labeled rows, 0 elsewhere."""
        if not (labeled := self.labeled).any():
            return np.zeros(len(self))
        return np.where(labeled, self.y - np.where(self.d == 1, self.mu1, self.mu0), 0.0)

    @property
    def alpha(self) -> Vector:
        """The Riesz representer: a1 if treated and -a0 if not, on labeled rows; 0 elsewhere."""
        if not (labeled := self.labeled).any():
            return np.zeros(len(self))
        return np.where(labeled, np.where(self.d == 1, self.a1, -self.a0), 0.0)


_COLUMNS = frozenset(Rows.__annotations__)
