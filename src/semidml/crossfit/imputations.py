"""Weighted imputations of some columns, one column after the other, each out of fold.

A row's imputations are a quadrature rule for the distribution of its missing values given its known ones. A column of
few levels takes each level, with its probability as the weight. A column of numbers takes the means of a few slices of
equal probability, and several such columns are paired at random, as in a Latin hypercube.

Every row is imputed in the same way, whether or not its values are known. The estimator needs that to stay unbiased.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.encoding import Covariates
from semidml.data.roles import Roles
from semidml.learners.threads import one_thread
from semidml.superlearners.imputer import QUANTILES, LevelImputer, NumberImputer, SplineRegression

_DRAWS, _FEWEST_DRAWS = 8, 3  # in all, and for each combination of levels
#: Each draw costs a prediction for every row, so a large table gets two. That adds under 1% to the standard error.
_MANY_ROWS, _DRAWS_IF_MANY = 100_000, 2
_MOST_IMPUTATIONS = 12  # past this, a further column's levels are drawn and not listed
_MOST_LEVELS = 20  # of one column; rarer ones are never imputed
_MOST_SEARCHED = 6  # columns; with more, the models have no spline terms
_FEWEST_DONORS = 5  # outside a fold; with fewer, as where one cluster holds nearly all, the fold's own count too


@dataclass(frozen=True)
class ImputedValues:
    """For each column, the row whose value each row takes. A row's weights add up to 1 over its imputations."""

    donors: dict[Hashable, Index]
    weight: Vector
    #: Which slice of the distribution it stands for, of how many.
    part: int = 0
    n_parts: int = 1

    def applied(self, frame: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
        """Return a frame with the imputed columns, whose values come from the rows of ``source``."""
        frame = frame.reset_index(drop=True)
        for name, donors in self.donors.items():
            frame[name] = source[name].take(donors).array
        return frame


@dataclass(frozen=True)
class _Column:
    """A column's models by fold. ``donors`` has a row for each of its levels or, in ascending order, its ``values``."""

    name: Hashable
    #: The earlier columns, which its models read.
    given: list[Hashable]
    models: list[Any]
    donors: Index
    values: Vector | None


class ChainedImputer:
    """Learns some ``columns`` of its inputs, in that order, each from those that are not listed and those before it.

    Each column is learned on the rows of its ``donors``. The means of the treatment and of the outcome given the
    covariates join the predictors, since what is missing shows in their residuals.
    """

    @one_thread()
    def __init__(
        self,
        inputs: Covariates,
        donors: dict[Hashable, Mask],
        roles: Roles,
        weights: Vector,
        fold: Index,
        rng: np.random.Generator,
    ) -> None:
        encoder = inputs.encoder
        self._inputs = inputs
        self._fold = fold
        self._rng = rng
        self._numbers = encoder.layout.numbers(inputs.compact)
        self._origins = pd.Index(encoder.number_origins, dtype=object, tupleize_cols=False)
        is_known = [name not in donors for name in encoder.coded]
        self._codes = inputs.compact[:, self._numbers.shape[1] :][:, is_known]
        blocks = tuple(block for block, kept in zip(encoder.layout.blocks, is_known, strict=True) if kept)
        self._layout = replace(encoder.layout, blocks=blocks)
        self._known = self._numbers[:, ~self._origins.isin(list(donors))]
        late = [name for name in roles.after_treatment if name not in donors and name not in roles.proxies]
        means = self._means_of_late_columns(late, [*donors, *roles.after_treatment], weights)
        self._known = np.column_stack([self._known, *means, np.zeros(len(fold))])  # never empty
        names = list(donors)
        self._columns = [
            self._fitted(name, names[:number], donors[name], weights, searches=len(names) <= _MOST_SEARCHED)
            for number, name in enumerate(names)
        ]

    def _means_of_late_columns(
        self, names: list[Hashable], unread: list[Hashable], weights: Vector
    ) -> Iterator[Vector]:
        """Yield their means. The fits treat all rows alike, whether donors or not, and so need no folds."""
        x = np.column_stack([self._numbers[:, ~self._origins.isin(unread)], np.zeros(len(weights)), self._codes])
        for y in self._numbers[:, self._origins.isin(names)].T:
            known = ~np.isnan(y)
            yield SplineRegression(x[known], self._layout, y[known], weights[known], self._rng, searches=True)(x)

    def _x(self, given: list[Hashable], rows: Index, donors: dict[Hashable, Index]) -> Matrix:
        """Return the predictors of some rows. Those of the columns in ``donors`` are imputed."""
        earlier = [self._numbers[:, self._origins.isin([name])][donors.get(name, rows)] for name in given]
        return np.hstack([self._known[rows], *earlier, self._codes[rows]])

    def _fitted(self, name: Hashable, given: list[Hashable], can_give: Mask, weights: Vector, *, searches: bool) -> Any:
        column = self._inputs.frame[name]
        rows = np.flatnonzero(can_give & column.notna().to_numpy())
        x = self._x(given, rows, {})
        is_category = name in self._inputs.encoder.levels
        codes = pd.factorize(column.take(rows))[0] if is_category else column.take(rows).to_numpy(float)
        values, first, level, counts = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
        has_levels = is_category or len(values) <= 2
        commonest = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
        rank = np.argsort(np.argsort(-counts, kind="stable"))[level]
        models: list[Any] = []
        for fold in range(self._fold.max() + 1):
            own = self._fold[rows] != fold
            own |= np.count_nonzero(own) < _FEWEST_DONORS
            labels: tuple[Any, ...] = (rank[own], len(commonest)) if has_levels else (codes[own],)
            kind: Any = LevelImputer if has_levels else NumberImputer
            models.append(kind(x[own], self._layout, *labels, weights[rows[own]], self._rng, searches=searches))
        if has_levels:
            return _Column(name, given, models, rows[first[commonest]], None)
        return _Column(name, given, models, rows[first], values)

    @one_thread()
    def imputations(self, rows: Index, names: Sequence[Hashable], *, at_random: bool = False) -> list[ImputedValues]:
        """Impute the last of its columns on some rows. The earlier ones must be known there.

        A number is the mean of its slice or, ``at_random``, a draw from it.
        """
        found = [ImputedValues({}, np.ones(len(rows)))]
        for column in (column for column in self._columns if column.name in names):
            if column.values is None and (len(found) == 1 or len(found) * len(column.donors) <= _MOST_IMPUTATIONS):
                found = [level for one in found for level in self._with_each_level(one, column, rows)]
                continue
            if found[0].n_parts == 1:
                count = max(_DRAWS // len(found), _FEWEST_DRAWS) if len(rows) < _MANY_ROWS else _DRAWS_IF_MANY
                found = [ImputedValues(one.donors, one.weight / count, k, count) for one in found for k in range(count)]
            n_parts = found[0].n_parts
            shuffled = self._rng.random((n_parts, len(rows))).argsort(axis=0)
            if at_random:
                shuffled = shuffled * (QUANTILES // n_parts) + self._rng.integers(
                    QUANTILES // n_parts, size=shuffled.shape
                )
            slices = QUANTILES if at_random else n_parts
            found = [self._with_draw(one, column, rows, shuffled[one.part], slices) for one in found]
        return found

    @one_thread()
    def random_imputation(self, rows: Index) -> ImputedValues:
        """Draw all of its columns once, at random."""
        drawn = ImputedValues({}, np.ones(len(rows)))
        for column in self._columns:
            drawn = self._with_draw(drawn, column, rows, self._rng.integers(QUANTILES, size=len(rows)), QUANTILES)
        return drawn

    def _by_fold(self, column: _Column, imputation: ImputedValues, rows: Index) -> Iterator[tuple[Any, Mask, Matrix]]:
        """Yield each fold's model, its rows among some, and their predictors."""
        x = self._x(column.given, rows, imputation.donors)
        for fold, model in enumerate(column.models):
            if (own := self._fold[rows] == fold).any():
                yield model, own, x[own]

    def _probabilities(self, column: _Column, imputation: ImputedValues, rows: Index) -> Matrix:
        probabilities = np.empty((len(rows), len(column.donors)))
        for model, own, x in self._by_fold(column, imputation, rows):
            probabilities[own] = model(x)
        return probabilities

    def _with_each_level(self, imputation: ImputedValues, column: _Column, rows: Index) -> Iterator[ImputedValues]:
        for donor, probability in zip(column.donors, self._probabilities(column, imputation, rows).T, strict=True):
            donors = imputation.donors | {column.name: np.full(len(rows), donor)}
            yield replace(imputation, donors=donors, weight=imputation.weight * probability)

    def _with_draw(
        self, imputation: ImputedValues, column: _Column, rows: Index, part: Index, n_parts: int
    ) -> ImputedValues:
        """Give each row the value of one slice of its distribution. A number becomes the nearest that a donor has."""
        if column.values is None:
            below = self._probabilities(column, imputation, rows).cumsum(axis=1)[:, :-1]
            share = (part + self._rng.random(len(rows))) / n_parts
            place = np.count_nonzero(below < share[:, None], axis=1)
        else:
            drawn = np.empty(len(rows))
            for model, own, x in self._by_fold(column, imputation, rows):
                drawn[own] = model(x, part[own], n_parts)
            place = np.searchsorted((column.values[1:] + column.values[:-1]) / 2, drawn)
        return replace(imputation, donors=imputation.donors | {column.name: column.donors[place]})
