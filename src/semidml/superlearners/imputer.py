"""The distribution of one column given some others, from which its missing values are imputed."""

import numpy as np

from semidml._typing import Index, Matrix, Random, Vector
from semidml.data.layout import Layout
from semidml.toolkit.columns import Columns
from semidml.toolkit.glm import Glm
from semidml.toolkit.sample import BINOMIAL, GAUSSIAN, Sample, at_most, effective_weights
from semidml.toolkit.selection import select_terms

#: A residual's distribution is held as so many quantiles. Each number of draws up to 8 but 7 divides it.
QUANTILES = 120
_MOST_ROWS = 20_000  # the error of an imputation is then nearly all noise
_ROWS_PER_BAND, _MOST_BANDS = 50, 10


class SplineRegression:
    """A ridge regression, logistic for 0 and 1, with the spline terms that a forward search finds if ``searches``."""

    def __init__(self, x: Matrix, layout: Layout, y: Vector, weights: Vector, rng: Random, *, searches: bool) -> None:
        rows = at_most(_MOST_ROWS, len(y), rng)
        x, y, weights = x[rows], y[rows], weights[rows]
        is_binary = bool(np.isin(y, (0, 1)).all())
        self.family = BINOMIAL if is_binary else GAUSSIAN
        self.centre = 0.0 if is_binary else float(y.mean())
        self.spread = 1.0 if is_binary else float(y.std()) or 1.0
        self.columns = Columns(x, layout)
        sample = Sample(
            columns=self.columns,
            z=self.columns(x),
            family=self.family,
            y=(y - self.centre) / self.spread,
            d=np.zeros(len(y), dtype=int),
            n_arms=1,
            weights=effective_weights(weights, len(y)),
            groups=None,
        )
        self.glm = Glm(sample, ridge=True)
        if searches and (terms := select_terms(sample, self.glm, rng)[0]):
            self.glm = Glm(sample, terms, ridge=True)

    def __call__(self, x: Matrix) -> Vector:
        """Return the mean."""
        return self.centre + self.spread * self.family.mean(self.glm(self.columns(x))[:, 0])


class LevelImputer:
    """The probability of each of the levels 0, 1, ..., from a logistic regression of each against the rest."""

    def __init__(
        self, x: Matrix, layout: Layout, level: Index, n_levels: int, weights: Vector, rng: Random, *, searches: bool
    ) -> None:
        modelled = [1] if n_levels == 2 else range(n_levels)
        self.regressions = [
            SplineRegression(x, layout, 1.0 * (level == one), weights, rng, searches=searches) for one in modelled
        ]
        self.n_levels = n_levels

    def __call__(self, x: Matrix) -> Matrix:
        """Return the probabilities, with a column for each level."""
        shares = np.column_stack([regression(x) for regression in self.regressions])
        return np.column_stack([1 - shares, shares]) if self.n_levels == 2 else shares / shares.sum(axis=1)[:, None]


class NumberImputer:
    """A regression, plus the residuals of the rows whose fitted values are near (Schenker and Taylor, 1996).

    So the noise may be skewed, and may grow with the mean.
    """

    def __init__(self, x: Matrix, layout: Layout, y: Vector, weights: Vector, rng: Random, *, searches: bool) -> None:
        self.regression = SplineRegression(x, layout, y, weights, rng, searches=searches)
        fitted = self.regression(x)
        bands = np.array_split(np.argsort(fitted, kind="stable"), np.clip(len(y) // _ROWS_PER_BAND, 1, _MOST_BANDS))
        self.edges = np.array([fitted[band[0]] for band in bands[1:]])
        shares = (np.arange(QUANTILES) + 0.5) / QUANTILES
        residual = y - fitted
        self.residuals = np.array(
            [np.quantile(residual[band], shares, weights=weights[band], method="inverted_cdf") for band in bands]
        )
        # A band's mean residual is mostly noise, since the regression has had its turn.
        self.residuals -= self.residuals.mean(axis=1, keepdims=True)

    def __call__(self, x: Matrix, part: Index, n_parts: int) -> Vector:
        """Cut each row's distribution into parts of equal probability, and return the mean of one of them."""
        fitted = self.regression(x)
        by_part = self.residuals.reshape(len(self.residuals), n_parts, -1).mean(axis=2)
        return fitted + by_part[np.searchsorted(self.edges, fitted), part]
