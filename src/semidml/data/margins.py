"""A target that is known by its margins, and the features of the study's rows that have those as their means."""

import copy
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.data.columns import as_levels, as_numbers, holds_numbers
from semidml.data.frames import nearest_name
from semidml.data.values import Levels, plain
from semidml.display.numbers import literal, number
from semidml.exceptions import BalanceError

_ROUNDING = 0.005  # of a share that was published as a whole percentage
_MOST_ROUNDING = 0.03  # of their sum, however many levels there are
_SD_ROUNDING = 0.045  # of a 0/1 column's, which may have been published with one decimal
_MOST_TIED = 0.1  # of the weighted rows; with more at the median, the two sides may differ a lot in size
_JUST_UNDER_HALF = 0.5 - 1e-6  # so that the weighted median is the published one
_LISTED = 10


class Margins:
    """A target population that is known only by a published table. Give it as ``unlabeled``.

    The study's rows are reweighted until they match it. This is matching-adjusted indirect comparison (MAIC), or
    entropy balancing. Covariates with no margin still adjust for confounding.

    Parameters
    ----------
    values : dict
        By covariate: a mean or a proportion, a ``(mean, sd)`` pair, or a dict of shares by level. Shares must add up
        to 1 but for rounding, and are scaled to do so exactly. A level that they leave out has the share 0.
    n : number, optional
        The number of people behind the margins, whose sampling error then widens the confidence interval. For a
        survey give its effective sample size. None means that they are exact, as a census's are.
    medians : dict, optional
        By covariate. Rows at the median itself count half to each side. If they are over a tenth of all, as with a
        count or a score, the median says only that no more than half lie on either side.

    References
    ----------
    Signorovitch et al. (2010). Comparative effectiveness without head-to-head trials. PharmacoEconomics 28, 935-945.

    Hainmueller (2012). Entropy balancing for causal effects. Political Analysis 20, 25-46.

    Examples
    --------
    >>> from semidml import Margins
    >>> Margins({"age": (50.1, 3.2), "male": 0.49, "stage": {"I": 0.3, "II": 0.7}}, n=300)
    Margins({'age': (50.1, 3.2), 'male': 0.49, 'stage': {'I': 0.3, 'II': 0.7}}, n=300)
    """

    def __init__(
        self, values: Mapping[Any, Any], n: float | None = None, medians: Mapping[Any, float] | None = None
    ) -> None:
        self.values = {name: _read_value(name, value) for name, value in _by_covariate(values, "values").items()}
        medians = _by_covariate({} if medians is None else medians, "medians")
        self.medians = {name: _finite(name, value) for name, value in medians.items()}
        if not self.values and not self.medians:
            raise ValueError("Margins is empty. Give the margin of at least one covariate.")
        if n is not None and not (isinstance(n, Real) and 2 <= float(n) < np.inf):
            raise ValueError(f"n={n!r} is no number of people behind the margins. Give 2 or more, or None if exact.")
        self.n = n

    def _without(self, names: list[Any]) -> "Margins":
        """Return the other covariates' margins, which may be none."""
        rest = copy.copy(self)
        rest.values = {name: value for name, value in self.values.items() if name not in names}
        rest.medians = {name: value for name, value in self.medians.items() if name not in names}
        return rest

    @property
    def _levels(self) -> dict[Hashable, list[Any]]:
        """By covariate, the levels that have a share."""
        return {name: list(map(plain, value)) for name, value in self.values.items() if isinstance(value, dict)}

    def __repr__(self) -> str:
        options = {"n": self.n, "medians": self.medians}
        given = [literal(self.values), *(f"{name}={literal(value)}" for name, value in options.items() if value)]
        return f"Margins({', '.join(given)})"


def _by_covariate(given: object, argument: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"{argument} of Margins is a {type(given).__name__}. Give a dict by covariate.")
    return dict(given.items())


def _finite(name: Hashable, value: object) -> float:
    value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(
            f"The margin of {name!r} holds {value!r}. Give a finite number, a (mean, sd) pair or a dict of shares."
        )
    return float(value)


def _read_value(name: Hashable, value: Any) -> float | tuple[float, float] | dict[Any, float]:
    if isinstance(value, Mapping | pd.Series):
        shares = {level: _finite(name, share) for level, share in value.items()}
        _check_shares(name, list(shares.values()))
        return shares
    if not (isinstance(value, tuple | list | np.ndarray) and np.shape(value) == (2,)):
        return _finite(name, value)
    mean, sd = (_finite(name, number) for number in value)
    if sd <= 0:
        raise ValueError(f"The standard deviation of {name!r} is {sd:g}. Give one above 0, or the mean alone.")
    return mean, sd


def _check_shares(name: Hashable, shares: list[float]) -> None:
    total = sum(shares)
    slack = min(_ROUNDING * len(shares), _MOST_ROUNDING) + 1e-9
    if abs(total - 1) <= slack and min(shares) >= 0:
        return
    if abs(total / 100 - 1) <= slack:
        raise ValueError(f"The shares of {name!r} add up to {total:g}, as percentages do. Divide them by 100.")
    raise ValueError(
        f"The shares of {name!r} are {shares[:_LISTED]}, which add up to {total:g}. Give every level its proportion, "
        "so that they add up to 1."
    )


@dataclass(frozen=True, eq=False)
class Margin:
    """One published figure, and the ``column`` of the study's rows that it describes. A share's is of 0 and 1."""

    covariate: Hashable
    #: "mean", "SD", "median", "proportion" or a level's share.
    statistic: str
    target: float
    column: Vector
    #: Has the mean 0 in the target.
    feature: Vector
    #: The standard deviation of that mean's error, sampling aside.
    doubt: float = 0.0
    #: The mean is known only to be 0 or less.
    is_bound: bool = False

    def under(self, weights: Vector) -> float:
        """Return the same figure of the weighted rows."""
        if self.statistic == "median":
            return float(np.quantile(self.column, 0.5, weights=weights, method="inverted_cdf"))
        mean = np.average(self.column, weights=weights)
        return float(
            np.sqrt(np.average((self.column - mean) ** 2, weights=weights)) if self.statistic == "SD" else mean
        )

    @property
    def excluded(self) -> Mask:
        """The rows of a kind that the target has none of."""
        is_share = self.statistic not in ("mean", "SD", "median")
        return (self.feature != 0) & (is_share and self.target in (0, 1))


@dataclass(frozen=True)
class Published:
    """The margins of a target, and the number of people behind them."""

    margins: list[Margin]
    n: float | None

    @classmethod
    def of(cls, given: Margins, covariates: pd.DataFrame) -> "Published":
        """Check each margin against the study's covariates, as the encoder has read them."""
        margins: list[Margin] = []
        for name, value in given.values.items():
            column = _column(name, covariates)
            margins += _shares(column, value) if isinstance(value, dict) else _moments(column, *np.atleast_1d(value))
        for name, median in given.medians.items():
            margins += _median(_column(name, covariates), median)
        return cls(margins, given.n)


def _column(name: Hashable, covariates: pd.DataFrame) -> pd.Series:
    if name not in covariates:
        near = nearest_name(name, covariates)
        raise ValueError(
            f"Margins names {name!r}, which is not among the covariates {list(covariates)[:30]}"
            f"{f'; the nearest is {near[0]!r}' if near else ''}. Check its spelling, or add it to x_cols."
        )
    column = covariates[name]
    if missing := int(column.isna().sum()):
        raise ValueError(
            f"Covariate {name!r} has a margin, and is missing on {missing} rows, which then cannot be matched. "
            "Leave out its margin, impute them, or drop those rows."
        )
    return column


def _numbers(column: pd.Series, statistic: str, target: float) -> Vector:
    """Return a covariate's values, if they reach that far."""
    name = column.name
    if not holds_numbers(column):
        raise ValueError(
            f"Covariate {name!r} has levels, such as {column.unique()[:3].tolist()}, and so no {statistic}. "
            "Give a dict of shares by level."
        )
    values = as_numbers(column, "Covariate")
    low, high = values.min(), values.max()
    if low >= 0 and high <= 1 < target <= 100:
        raise ValueError(f"{name!r} lies from 0 to 1, and its margin is {target:g}. If a percentage, divide it by 100.")
    if not low <= target <= high:
        raise BalanceError(
            f"No weighting reaches a {statistic} of {target:g} for {name!r}, which runs from {number(low)} to "
            f"{number(high)} in the study. Check that both are coded alike, in the same unit."
        )
    return values


def _moments(column: pd.Series, mean: float, sd: float | None = None) -> Iterator[Margin]:
    values = _numbers(column, "mean", mean)
    yield Margin(column.name, "proportion" if np.isin(values, (0, 1)).all() else "mean", mean, values, values - mean)
    if sd is None:
        return
    if column.nunique() > 2:
        yield Margin(column.name, "SD", sd, values, (values - mean) ** 2 - sd**2)
    elif abs(sd - (implied := np.sqrt((mean - values.min()) * (values.max() - mean)))) > _SD_ROUNDING * np.ptp(values):
        raise ValueError(
            f"{column.name!r} has two values at most, so a mean of {mean:g} implies the standard deviation "
            f"{implied:.2g}, and not {sd:g}. Give the mean alone, or a dict if these are shares."
        )


def _median(column: pd.Series, median: float) -> list[Margin]:
    values = _numbers(column, "median", median)
    side = np.sign(values - median) * ~np.isclose(values, median, rtol=1e-7, atol=0)  # single precision rounds
    # The halfway point may lie anywhere among the tied rows. The doubt is its root mean square distance.
    below, tied, above = (float(np.mean(side == each)) for each in (-1, 0, 1))
    margin = partial(Margin, column.name, "median", median, values)
    # Weights that make the two sides equal leave each with sqrt(below * above), beside the tied rows.
    if tied / (tied + 2 * np.sqrt(below * above)) <= _MOST_TIED:
        return [margin(side / 2, tied / np.sqrt(12))]
    tied *= max(0.5 / (1 - max(below, above)), 1.0)  # their share once the larger side is cut to a half
    return [margin((side == each) - _JUST_UNDER_HALF, tied / np.sqrt(3), is_bound=True) for each in (-1, 1)]


def _shares(column: pd.Series, given: dict[Any, float]) -> Iterator[Margin]:
    name = column.name
    codes, levels = as_levels(column, "Covariate", given)
    spelling = Levels(f"The margin of {name!r}", levels)
    shares = dict.fromkeys(levels, 0.0)
    for key, share in given.items():
        if (level := spelling(plain(key))) in shares:
            shares[level] += share / sum(given.values())
        elif share:
            raise BalanceError(
                f"No weighting gives {name!r} = {key!r} a share of {share:g}: the study has only "
                f"{levels[:_LISTED]}. Check its spelling, or merge it with a level that the study has."
            )
    for code, level in enumerate(levels):
        share = round(shares[level], 14)  # so that the whole is exactly 1
        yield Margin(name, f"share of {level}", share, 1.0 * (codes == code), (codes == code) - share)
