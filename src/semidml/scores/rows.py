"""A block of rows with its out-of-fold nuisance values."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector, take

#: With two arms, these names stand for one arm's entry of a column.
_VIEWS = {"mu0": ("mu", 0), "mu1": ("mu", 1), "a0": ("a", 0), "a1": ("a", 1)}

#: The columns that hold one number for all rows, unless they are set.
_DEFAULTS = {
    "power": 1.0,
    "residual_scale": 1.0,
    "survey": 1.0,
    "reweighting": 1.0,
    "_fixed_mass": None,
    "_augmentation": None,
    "_cross_weights": None,
    "_copy_of_seen": None,
    "_uncensored": 1.0,
}

#: The same for the columns that have an entry for each arm.
_DEFAULTS_BY_ARM = {"known": 1.0, "offset": 0.0}


def _view(name: str) -> Any:
    column, arm = _VIEWS[name]
    return property(lambda rows: getattr(rows, column)[arm], doc=f"``{column}[{arm}]``.")


class Later:
    """A value for ``Rows.replace`` that is computed only if it is read.

    The ATE reads no weight of an unlabeled row. A step that changes the weights lazily saves predicting them there.

    Parameters
    ----------
    compute : callable
        Takes no argument, and returns the column.
    """

    def __init__(self, compute: Callable[[], Any]) -> None:
        self.compute = compute

    @cached_property
    def value(self) -> Any:
        """The column."""
        return self.compute()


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
        The outcome, and the arm as 0, 1, ... Both are NaN where missing. With proxies, missing outcomes are imputed.
        With ``event_col`` it is the pseudo-outcome at the horizon, whose mean is the risk or the restricted mean.
    x : ndarray
        The covariates as numbers.
    frame : DataFrame
        The covariates by name.
    position : ndarray of int
        Each row's number among the N.
    fold : ndarray of int
        The row's fold. Where ``n_rep="auto"`` averages several splits, it is that in the first.
    target : ndarray
        The target weight t, with mean 1 over the N rows.
    mu : tuple of ndarray
        The outcome regression of each arm. ``mu0`` and ``mu1`` are the first two.
    propensity : ndarray
        The propensity score e(x).
    w : ndarray
        The label weight, which makes rows with an observed treatment stand for the target population.
    a : tuple of ndarray
        The residual weight of each arm. ``a0`` and ``a1`` are the first two.
    known : tuple of ndarray
        The part of each ``a`` that comes from ``Known`` probabilities, scaled to be 1 on a usual row and wherever they
        are not defined. It may follow the outcome, so treat it like ``survey``. Only ``a / known`` is a function of
        the covariates, which a step may cap, refit or move ``mu`` along.
    offset : tuple of ndarray
        What is added to each ``mu`` on rows with an observed treatment alone. It is fitted on a trial's strata.
    survey : ndarray
        The survey weight, with mean 1. ``target`` holds it already; ``w`` and ``a`` do not.
    reweighting : float or ndarray
        The part of ``a`` that comes from the model's ``weights``, and from matching to ``Margins``.
    power : float
        How much of the covariate average is taken from the target rows, and not from the weighted
        labeled rows. 1 is the paper's estimator.
    residual_scale : float or ndarray
        What multiplies each residual in the leverage correction of the standard error. A step that fits a regression
        to these rows sets it. It moves no estimate, and ``inference="normal"`` ignores it.
    """

    y: Vector
    d: Vector
    x: Matrix
    frame: pd.DataFrame
    position: Index
    fold: Index
    target: Vector
    mu: tuple[Vector, ...]
    propensity: Vector
    w: Vector
    a: tuple[Vector, ...]
    known: tuple[Vector, ...]
    offset: tuple[Vector, ...]
    survey: Vector
    reweighting: Vector | float
    power: float
    residual_scale: Vector | float
    _unclipped: Vector
    #: The folds whose models score the row: an array for each split that is averaged.
    _folds: tuple[Index, ...]
    _compact: Matrix
    _compact_with_proxies: Matrix
    #: Streamed rows as they were read.
    _batch: pd.DataFrame | None
    #: One over the probability of being uncensored, and 0 on a censored row. That factor is in ``y``, and not in ``a``.
    _uncensored: Vector | float
    #: Before any step, which may take a risk out of range.
    _unrefined_mu: tuple[Vector, ...]
    #: By arm, the fitted probability that a row with a treatment has an outcome.
    _response: tuple[Vector, ...]
    #: Set only while a finite-population variance is computed.
    _fixed_mass: Vector | None
    #: Set only on imputed copies of rows: what is added to each arm's pseudo-outcome, and whether they copy seen rows.
    _augmentation: tuple[Vector, ...] | None
    _copy_of_seen: Mask | None
    #: Set where the arms are compared within groups: a further weight of each seen row's residual in each arm's mean.
    _cross_weights: tuple[Vector, ...] | None

    mu0 = _view("mu0")
    mu1 = _view("mu1")
    a0 = _view("a0")
    a1 = _view("a1")

    def __init__(self, _source: object = None, _index: Mask | Index | None = None, **columns: Any) -> None:
        if unknown := columns.keys() - _COLUMNS - _VIEWS.keys():
            public = sorted(name for name in _COLUMNS if not name.startswith("_"))
            raise TypeError(f"Rows has no columns {sorted(unknown)}. Use some of {public}.")
        self._source = _source
        self._index = _index
        self._given: dict[str, Any] = {}
        for view in columns.keys() & _VIEWS.keys():
            name, arm = _VIEWS[view]
            by_arm = list(columns[name] if name in columns else getattr(self, name, [None, None]))
            by_arm[arm] = columns.pop(view)
            columns[name] = by_arm
        for name in columns.keys() & {"mu", "a", *_DEFAULTS_BY_ARM}:
            columns[name] = columns[name] if isinstance(columns[name], Later) else tuple(columns[name])
        self._given = {**_DEFAULTS, **columns} if _source is None else columns

    def __getattr__(self, name: str) -> Any:
        if name in _COLUMNS and name in self._given:
            value = self._given[name]
            return value.value if isinstance(value, Later) else value
        if name in _DEFAULTS_BY_ARM and self._source is None:
            return (np.full(len(self), _DEFAULTS_BY_ARM[name]),) * len(self.mu if "mu" in self._given else self.a)
        if name not in _COLUMNS or self._source is None:
            raise AttributeError(f"These rows have no column {name!r}.")
        value = getattr(self._source, name)
        if self._index is None or isinstance(value, float | None):
            return value
        if isinstance(value, tuple):
            return tuple(arm_values[self._index] for arm_values in value)
        return take(value, self._index)

    def __len__(self) -> int:
        return len(self.d)

    def replace(self, **columns: Any) -> "Rows":
        """Return the same rows with some columns changed."""
        return Rows(self, **columns)

    def take(self, index: Mask | Index) -> "Rows":
        """Return the rows picked by a mask or by numbers."""
        return Rows(self, index)

    def in_arm(self, arm: int) -> Mask:
        """Tell which rows are labeled and in an arm."""
        return (self.d == arm) & ~np.isnan(self.y)

    @property
    def seen(self) -> Mask:
        """S: the treatment is observed."""
        return ~np.isnan(self.d)

    @property
    def labeled(self) -> Mask:
        """Treatment and outcome are both observed."""
        return self.seen & ~np.isnan(self.y)

    @property
    def tau(self) -> Vector:
        """The conditional effect, mu1 - mu0."""
        return self.mu[1] - self.mu[0]

    @property
    def residual(self) -> Vector:
        """Y - mu_D, less any offset, on labeled rows; 0 elsewhere."""
        return np.where(self.labeled, self.y, 0.0) - _of_own_arm(self, "mu") - _of_own_arm(self, "offset")

    @property
    def weight(self) -> Vector:
        """a_D times the survey weight on labeled rows, 0 elsewhere."""
        return self.survey * _of_own_arm(self, "a")

    @property
    def design_weight(self) -> Vector:
        """The survey weight times ``known`` in the row's own arm on labeled rows, 0 elsewhere."""
        return self.survey * _of_own_arm(self, "known")

    def signed_weight(self, contrast: tuple[float, ...]) -> Vector:
        """Return the Riesz representer of a contrast of the arm means."""
        return np.take(contrast, np.nan_to_num(self.d).astype(int), mode="clip") * self.weight

    @property
    def alpha(self) -> Vector:
        """The Riesz representer of the effect: a1 if treated and -a0 if not, on labeled rows; 0 elsewhere."""
        return np.where(self.d == 0, -1, 1) * self.weight


_COLUMNS = frozenset(Rows.__annotations__)


def own_arm(d: Vector, by_arm: Sequence[Vector | float]) -> Vector:
    """Pick each row's own arm from a column per arm, and NaN if it is in none."""
    return np.select([d == arm for arm in range(len(by_arm))], by_arm, np.nan)


def _of_own_arm(rows: Rows, name: str) -> Vector:
    if not (labeled := rows.labeled).any():  # then nothing need be predicted
        return np.zeros(len(rows))
    return np.where(labeled, own_arm(rows.d, getattr(rows, name)), 0.0)


def fitted_weights(rows: Rows) -> Matrix:
    """Return the part of each arm's weights that is a function of the covariates, with a row per arm."""
    return np.divide(rows.a, rows.known)


def without_offset(rows: Rows) -> Rows:
    """Return the rows with residuals that are from mu alone."""
    return rows.replace(offset=Later(partial(tuple, [np.zeros(len(rows))] * len(rows.mu))))


def unclipped(rows: Rows) -> Rows:
    """Return the rows with a propensity that is clipped only on a side that the score divides by."""
    return rows.replace(propensity=Later(lambda: rows._unclipped))


def read_only(rows: Rows) -> Rows:
    """Return the same rows, with arrays that refuse to be written into."""

    def locked(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(locked, value))
        return np.broadcast_to(value, value.shape) if isinstance(value, np.ndarray) else value

    def column(name: str) -> Any:
        return locked(getattr(rows, name))

    return rows.replace(**{name: Later(partial(column, name)) for name in _COLUMNS})


def changes(rows: Rows, changed: object) -> dict[str, Any] | None:
    """Return the columns that a chain of ``replace`` calls set, or None if it did not start from ``rows``."""
    columns: dict[str, Any] = {}
    while changed is not rows:
        if not isinstance(changed, Rows) or changed._index is not None:
            return None
        columns = changed._given | columns
        changed = changed._source
    return columns
