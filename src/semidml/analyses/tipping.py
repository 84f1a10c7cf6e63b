"""How far the missing outcomes would have to differ to change the conclusion."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from semidml._typing import Matrix, Vector
from semidml.analyses.limits import limits_note
from semidml.analyses.names import Names
from semidml.analyses.tipping_words import Wording
from semidml.crossfit.result import FitResult
from semidml.data.table import Table
from semidml.display.estimates import Estimates
from semidml.display.numbers import like, precision
from semidml.display.parts import Display, Shown
from semidml.display.plain import Exported
from semidml.inference.repeated import summary_names
from semidml.inference.result import Result
from semidml.inference.shifts import CERTAIN, Shifted
from semidml.scores.score import contrast_of

#: The sizes at which the search looks, in standard errors or on the log odds. One outcome in a million may be missing.
_SIZES = np.append(0, 2.0 ** np.arange(-4, 24, 0.5))
_STEPS = 3  # of the default grid on each side of 0
_ROUND_STEPS = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10])
_OPPOSITE = "both, in opposite directions"


@dataclass(frozen=True, repr=False)
class TippingPoint(Shown, Exported):
    """The estimate if the people with no outcome differ from like people who have one.

    A shift is added to their mean outcome or, for a risk, to their log odds. The conclusion is whether the confidence
    interval holds ``null``, and if not, on which side of it the interval lies.

    Attributes
    ----------
    table : DataFrame
        The columns of ``summary``, by the shift in the reference arm and that in the other. ``t`` tests ``null``.
    shift : float
        The shift nearest to 0 that changes the conclusion, in one arm alone. It is infinite if none does.
    arm : level of the treatment
        The arm that it is in.
    points : Series
        That shift for each arm alone, and for the other arm when the reference arm gets the opposite one.
    shares : Series
        By arm, the share of the target that would have no outcome in it.
    null : float
    verdict : str
        The same in words.
    """

    table: pd.DataFrame
    shift: float
    arm: Hashable
    points: pd.Series
    shares: pd.Series
    null: float
    verdict: str
    #: The line of the table with no shift.
    _unshifted: pd.Series
    _names: Names
    #: What the two arms are called, the reference first.
    _arms: tuple[str, ...]
    #: What kind of limits the unshifted estimate has, unless they are the normal ones.
    _limits: str

    def _sides(self, table: pd.DataFrame) -> Vector:
        """Return, for each line, 1 if its interval is above ``null``, -1 if below, and else 0."""
        return 1 * (table.iloc[:, -2] > self.null).to_numpy() - (table.iloc[:, -1] < self.null).to_numpy()

    @property
    def _is_changed(self) -> Vector:
        return self._sides(self.table) != self._sides(self._unshifted.to_frame().T)

    @property
    def _is_grid(self) -> bool:
        index = self.table.index
        return (
            index.nlevels == 2 and index.is_unique and len(index) == np.prod(index.levshape) and min(index.levshape) > 1
        )

    def _estimates(self) -> list[str]:
        """Return the table's, all rounded alike."""
        error = precision(*self._unshifted.iloc[[1, -2, -1]])
        return [like(value, error) for value in self.table["coef"]]

    def _display(self) -> Display:
        if not self._is_grid:
            return Display(self.verdict, [self.table._printed(), self._limits])
        marks = np.where(self._is_changed, "*", " ")
        cells = pd.Series(np.char.add(self._estimates(), marks), self.table.index).unstack()
        cells = cells.rename(index="{:g}".format, columns="{:g}".format).rename_axis(index=None, columns=None)
        title = f"By the shift with {self._arms[0]} (rows) and with {self._arms[1]} (columns)"
        return Display(
            self.verdict, [(title, cells), f"* marks another conclusion than with no shift. {self._limits}".strip()]
        )


def read_question(
    result: Result, among: object, null: object, arm: Hashable | None, base: int
) -> tuple[list[int], float, bool]:
    """Check the arguments of ``tipping_point()``. Return the arms, the null, and whether unlabeled rows are shifted."""
    fit = result.first
    table = fit.table
    if not (among is None or (isinstance(among, str) and among == "lost")):
        raise ValueError(f"Unknown among={among!r}. Use 'lost' for the drop-outs alone, or None for all.")
    if not (fit.target.has_drop_outs or (among is None and not fit.target.is_the_study)):
        censored = " Censored rows have a follow-up time, and are not shifted." if table.seen.censored.any() else ""
        whose = "row with a treatment" if among else "row of the target"
        raise ValueError(f"tipping_point() shifts missing outcomes, and no {whose} lacks one.{censored}")
    others = [other for other in range(table.n_arms) if other != base]
    compared = others[-1:] if arm is None else [table.arm_of(arm, "arm")]
    if others and base in compared:
        raise ValueError(f"arm={arm!r} is the reference. Name another level as one of them.")
    if null is None:
        null = 0.0 if others else np.nan
    elif not (isinstance(null, Real) and np.isfinite(float(null))):
        raise ValueError(f"null must be a finite number, got {null!r}.")
    return [base, *compared] if others else [base], float(null), among is None


def tipping_point(
    result: Result, arms: list[int], shifts: Any, level: float, null: float, shifts_unlabeled: bool, names: Names
) -> TippingPoint:
    """Shift the contrast of the last of ``arms`` against any first. A ``null`` of NaN leaves no conclusion."""
    table = result.first.table
    given = None if shifts is None else _read_shifts(shifts, arms, result.first)
    shifted = Shifted.of(result.at(contrast_of(table.n_arms, *arms[::-1])), arms, shifts_unlabeled=shifts_unlabeled)
    directions = dict(zip([table.levels[arm] for arm in arms], np.eye(len(arms)), strict=True))
    directions |= {_OPPOSITE: np.array([-1.0, 1.0])} if len(arms) == 2 else {}
    points = pd.Series(
        {name: _nearest(shifted, direction, level, null) for name, direction in directions.items()}, name="shift"
    )
    alone = points.to_numpy()[: len(arms)]
    # With equal shares the two arms tie, and the one that is compared is the one to name.
    nearest = 0 if abs(alone[0]) < abs(alone[-1]) * (1 - 1e-6) else len(arms) - 1
    grid = _default_shifts(shifted, alone[nearest]) if given is None else given

    def line(values: Vector) -> Vector:
        return shifted.at(dict(zip(arms, values, strict=True))).lines(level, null)[0]

    index = pd.MultiIndex.from_arrays(grid.T, names=[_index_name(table, arm) for arm in arms])
    lines = pd.DataFrame(map(line, grid), index if len(arms) > 1 else index.get_level_values(0), summary_names(level))
    unshifted = pd.Series(line(np.zeros(len(arms))), summary_names(level))
    shares = pd.Series(shifted.shares, points.index[: len(arms)], name="share with no outcome")
    called = tuple(names.arms[arm] for arm in arms)
    wording = Wording(result.first, names, called, level)
    sentences = [wording.estimate(unshifted), wording.supposition(shares, shifts_unlabeled=shifts_unlabeled)]
    sentences += wording.tipping(unshifted, points.to_numpy(), nearest, null)
    return TippingPoint(
        table=Estimates.of(lines, "", names.outcome),
        shift=float(alone[nearest]),
        arm=points.index[nearest],
        points=points,
        shares=shares,
        null=null,
        verdict=" ".join(sentences),
        _unshifted=unshifted,
        _names=names,
        _arms=called,
        _limits=limits_note([shifted.result.inference]),
    )


def _index_name(table: Table, arm: int) -> str:
    return table.arm_names[arm] if table.has_treated else str(table.levels[arm])


def _read_shifts(shifts: Any, arms: list[int], fit: FitResult) -> Matrix:
    """Return a row for each pair, from numbers for both arms, numbers by level, or the pairs themselves."""
    table = fit.table
    if isinstance(shifts, Mapping):
        by_arm = {table.arm_of(level, "shifts"): np.atleast_1d(values) for level, values in shifts.items()}
        pairs = list(product(*(by_arm.pop(arm, [0.0]) for arm in arms)))
        shifts = [] if by_arm else pairs
    try:
        values = np.atleast_1d(np.asarray(shifts, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    values = np.array(list(product(values, repeat=len(arms)))) if values.ndim == 1 else values
    is_number = ~np.isnan(values) if fit.study.outcome.is_risk else np.isfinite(values)
    if values.shape[1:] != (len(arms),) or not is_number.all():
        raise ValueError(
            f"shifts cannot be read for the arms {[table.levels[arm] for arm in arms]}. Give a list of numbers for "
            "both, a dict of such lists by level, or a list of pairs in that order."
        )
    return values


def _nearest(shifted: Shifted, direction: Vector, level: float, null: float) -> float:
    """Return the multiple of some shifts, on either side of 0, that first changes the conclusion."""
    if np.isnan(null):
        return np.nan

    def clearances(size: float) -> Vector:
        low, high = shifted.at(dict(zip(shifted.arms, size * direction, strict=True))).interval(level)[0]
        return np.array([low - null, null - high])

    is_clear = clearances(0.0) > 0

    def room(size: float) -> float:
        """Return how far the interval is from another conclusion."""
        return float(clearances(size)[is_clear][0] if is_clear.any() else -clearances(size).max())

    sizes = _SIZES[_SIZES < CERTAIN] if shifted.is_risk else _SIZES * shifted.result.se
    return min((_first_root(room, sign * sizes) for sign in (1, -1)), key=abs)


def _first_root(room: Callable[[float], float], sizes: Vector) -> float:
    for near, far in pairwise(sizes):
        if room(far) < 0:
            return float(brentq(room, near, far, xtol=1e-10 * abs(far)))
    return np.inf


def _default_shifts(shifted: Shifted, tipping: float) -> Matrix:
    """Return a grid of round shifts that reaches past the tipping point or, with none, to a large shift."""
    large = 3.0 if shifted.is_risk else 2 * float(np.nanstd(shifted.result.first.table.seen.y))
    step = (1.5 * abs(tipping) if 0 < abs(tipping) < np.inf else large or 1.0) / _STEPS
    steps = _ROUND_STEPS * 10 ** np.floor(np.log10(step))
    values = [float(f"{steps[steps >= step][0] * multiple:.6g}") for multiple in range(-_STEPS, _STEPS + 1)]
    return np.array(list(product(values, repeat=len(shifted.arms))))
