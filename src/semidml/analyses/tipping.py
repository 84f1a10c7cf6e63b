"""How far the outcomes that were not observed would have to differ to change the conclusion."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from semidml._typing import Matrix, Vector
from semidml.analyses.departures import Departure, MissingOutcomes
from semidml.analyses.indirect import COMPARATOR, PublishedFigure, for_the_comparator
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
#: By ``among``, what a study must have.
_LACKING = {
    "lost": "missing outcomes, and no row with a treatment lacks one",
    "censored": "the hazard after censoring, and no row is censored before a horizon",
    "external": "pooled external controls, and this fit pools none",
}


@dataclass(frozen=True, repr=False)
class TippingPoint(Shown, Exported):
    """The estimate if some people differ from the like people whose outcomes stand in for theirs.

    A shift is added to their mean outcome or, for a risk, to their log odds. For the censored it is added to their log
    hazard. The conclusion is whether the confidence interval holds ``null``, and if not, on which side of it the
    interval lies.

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
        By arm, the share of the target whose outcome is shifted.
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
    #: What the shifted arms are called, the reference first, and what is shifted in them.
    _arms: tuple[str, ...]
    _scale: str
    #: The line of ``effects()`` that the table holds.
    _measure: str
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
) -> tuple[list[int], float, Departure]:
    """Check the arguments of ``tipping_point()``. Return the arms, the null, and what is shifted."""
    table = result.first.table
    departure = _read_departure(result.first, among)
    others = [other for other in range(table.n_arms) if other != base]
    compared = others[-1:] if arm is None else [table.arm_of(arm, "arm")]
    if others and base in compared:
        raise ValueError(f"arm={arm!r} is the reference. Name another level as one of them.")
    arms = [base, *compared] if others else [base]
    if not departure.arms(result.first, arms):
        raise ValueError(
            "Neither arm has external controls, so a drift changes nothing. Make the control the reference."
        )
    if null is None:
        null = 0.0 if others else np.nan
    elif not (isinstance(null, Real) and np.isfinite(float(null))):
        raise ValueError(f"null must be a finite number, got {null!r}.")
    return arms, float(null), departure


def _read_departure(fit: FitResult, among: object) -> Departure:
    """Return the one that ``among`` names. By default it is the first that the study has."""
    if not (among is None or (isinstance(among, str) and among in _LACKING)):
        raise ValueError(f"Unknown among={among!r}. Use one of {list(_LACKING)}, or None.")
    has_missing = fit.target.has_drop_outs or (among is None and not fit.target.is_the_study)
    offered: list[Departure] = [MissingOutcomes("", shifts_unlabeled=among is None)] if has_missing else []
    of_stages = [departure for stage in fit.study.stages for departure in stage.departures(fit)]
    offered += [departure for departure in of_stages if not isinstance(departure, MissingOutcomes)]
    for departure in offered:
        if among in (None, departure.among):
            return departure
    lack = _LACKING.get(str(among), "missing outcomes, and no row of the target lacks one")
    remedy = f" Use among={offered[0].among!r}." if offered else ""
    raise ValueError(f"tipping_point() shifts {lack}.{remedy}")


def tipping_point(
    result: Result,
    compared: list[int],
    shifts: Any,
    level: float,
    null: float,
    departure: Departure,
    names: Names,
    comparator: PublishedFigure | None = None,
) -> TippingPoint:
    """Shift the contrast of the last arm that is ``compared`` against any first, or against a ``comparator``'s mean.

    A NaN ``null`` has no conclusion.
    """
    result = result if comparator is None else for_the_comparator(result)
    fit = result.first
    table = fit.table
    arms = departure.arms(fit, compared)
    is_log_scale = departure.is_log_scale(fit)
    given = None if shifts is None else _read_shifts(shifts, arms, table, may_be_infinite=is_log_scale)
    contrast = contrast_of(table.n_arms, *compared[::-1])
    shifted = Shifted.of(result.at(contrast), arms, departure.score, is_log_scale=is_log_scale)
    shifted = shifted if comparator is None else replace(shifted, comparator=comparator.after)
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
    wording = Wording(fit, names, departure, called)
    terms = [f"the {COMPARATOR}"] * (comparator is not None) + [names.arms[arm] for arm in compared]
    sentences = [
        wording.estimate(unshifted, terms, level),
        departure.supposition(fit, names, dict(zip(called, shares, strict=True))),
    ]
    at_point = line(np.eye(len(arms))[nearest] * alone[nearest])[0] if np.isfinite(alone[nearest]) else np.nan
    sentences += wording.tipping(unshifted, points.to_numpy(), nearest, null, rises=at_point > unshifted["coef"])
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
        _measure="difference" if len(terms) > 1 else "mean",
        _scale=departure.scale(names),
        _limits=limits_note([shifted.at({})]),
    )


def _index_name(table: Table, arm: int) -> str:
    return table.arm_names[arm] if table.has_treated else str(table.levels[arm])


def _read_shifts(shifts: Any, arms: list[int], table: Table, *, may_be_infinite: bool) -> Matrix:
    """Return a row for each pair, from numbers for both arms, numbers by level, or the pairs themselves."""
    if isinstance(shifts, Mapping):
        by_arm = {table.arm_of(level, "shifts"): np.atleast_1d(values) for level, values in shifts.items()}
        pairs = list(product(*(by_arm.pop(arm, [0.0]) for arm in arms)))
        shifts = [] if by_arm else pairs
    try:
        values = np.atleast_1d(np.asarray(shifts, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    values = np.array(list(product(values, repeat=len(arms)))) if values.ndim == 1 else values
    is_number = ~np.isnan(values) if may_be_infinite else np.isfinite(values)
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

    sizes = _SIZES[_SIZES < CERTAIN] if shifted.is_log_scale else _SIZES * shifted.result.se
    return min((_first_root(room, sign * sizes) for sign in (1, -1)), key=abs)


def _first_root(room: Callable[[float], float], sizes: Vector) -> float:
    for near, far in pairwise(sizes):
        if room(far) < 0:
            return float(brentq(room, near, far, xtol=1e-10 * abs(far)))
    return np.inf


def _default_shifts(shifted: Shifted, tipping: float) -> Matrix:
    """Return a grid of round shifts that reaches past the tipping point or, with none, to a large shift."""
    large = 3.0 if shifted.is_log_scale else 2 * float(np.nanstd(shifted.result.first.table.seen.y))
    step = (1.5 * abs(tipping) if 0 < abs(tipping) < np.inf else large or 1.0) / _STEPS
    steps = _ROUND_STEPS * 10 ** np.floor(np.log10(step))
    values = [float(f"{steps[steps >= step][0] * multiple:.6g}") for multiple in range(-_STEPS, _STEPS + 1)]
    return np.array(list(product(values, repeat=len(shifted.arms))))
