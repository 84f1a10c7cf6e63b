"""The models that the stacks mix. Each gives a linear predictor with a column per arm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.stacks.glm import FREE, Link, fit_glm
from semidml.stacks.terms import Regression, Term, ranked_columns, select_terms
from semidml.stacks.trees import Boosted

_WIDEST = 300  # columns in a ridge
_SEARCHED_ROWS = 6000


@dataclass(frozen=True)
class Sample:
    """Training rows. The first ``n_tame`` columns of z are tame, and ``varied`` marks those with over two values."""

    z: Matrix
    n_tame: int
    varied: Mask
    y: Vector
    d: Index
    n_arms: int
    weights: Vector
    groups: Index | None

    def take(self, rows: Index) -> "Sample":
        """Return some of the rows."""
        groups = None if self.groups is None else self.groups[rows]
        return replace(
            self,
            z=np.asfortranarray(self.z[rows]),
            y=self.y[rows],
            d=self.d[rows],
            weights=self.weights[rows],
            groups=groups,
        )

    def at_most(self, size: int, rng: np.random.Generator) -> "Sample":
        """Return a random part, if there are more rows than that."""
        return self if len(self.y) <= size else self.take(rng.choice(len(self.y), size, replace=False))

    def own_arm(self, predictions: Matrix) -> Vector:
        """Pick each row's own arm from a column per arm."""
        return predictions[np.arange(len(self.d)), self.d]


def effective_weights(weights: Vector | None, n_rows: int) -> Vector:
    """Scale row weights to add up to their effective sample size.

    The penalties and the term search read the total as a number of rows, and uneven weights would make them overfit.
    """
    return np.ones(n_rows) if weights is None else weights * (weights.sum() / (weights @ weights))


class Linear:
    """Each arm's mean, some terms, and a ridge on some columns with a second one on how their slopes differ by arm."""

    def __init__(
        self, sample: Sample, link: Link, terms: Sequence[Term] = (), *, ridge: bool = True, shrink_terms: bool = False
    ) -> None:
        self.terms = list(terms)
        self.columns = most_related(sample) if ridge else np.arange(0)
        arms = np.eye(sample.n_arms)
        contrasts = (arms - 1 / sample.n_arms)[:, 1:] if sample.n_arms <= 2 else arms - 1 / sample.n_arms
        z = sample.z[:, self.columns]
        values = np.array([term(sample.z, sample.d) for term in terms]).reshape(len(terms), len(z)).T
        centre = values.mean(axis=0)
        spread = np.maximum(values.std(axis=0), 0.25)
        by_arm = [z * contrast[sample.d, None] for contrast in contrasts.T]
        blocks = [np.ones((len(z), 1)), arms[sample.d, 1:], (values - centre) / spread, z, *by_arm]
        kinds = [FREE, FREE, 2 if shrink_terms else FREE, 0, *[1] * len(by_arm)]
        widths = [block.shape[1] for block in blocks]
        fit = fit_glm(np.hstack(blocks), sample.y, sample.weights, link, np.repeat(kinds, widths))
        intercept, shifts, of_terms, slopes, *differences = np.split(fit.coef, np.cumsum(widths)[:-1])
        in_arm = np.array([arms.sum(axis=0) if term.arm is None else arms[term.arm] for term in terms]).reshape(
            -1, sample.n_arms
        )
        self.intercepts = intercept + np.append(0, shifts) - of_terms @ (centre / spread)
        self.term_coef = in_arm * (of_terms / spread)[:, None]
        self.slopes = np.zeros((sample.z.shape[1], sample.n_arms))
        self.slopes[self.columns] = (
            slopes[:, None] + np.reshape(differences, (len(by_arm), len(self.columns))).T @ contrasts.T
        )

    def __call__(self, z: Matrix) -> Matrix:
        """Return the linear predictor."""
        eta = z @ self.slopes + self.intercepts
        return eta + np.array([term(z) for term in self.terms]).T @ self.term_coef if self.terms else eta


def most_related(sample: Sample) -> Index:
    """Return the tame columns or, if there are too many, those that y follows most."""
    if sample.n_tame <= _WIDEST:
        return np.arange(sample.n_tame)
    z = sample.z[:, : sample.n_tame]
    deviation = sample.weights * (sample.y - np.average(sample.y, weights=sample.weights))
    return np.sort(np.argsort(-np.abs(deviation @ z) / np.maximum(z.std(axis=0), 1e-9))[:_WIDEST])


def find_terms(sample: Sample, link: Link, pilot: Linear, rng: np.random.Generator) -> tuple[list[Term], Index]:
    """Return terms for y, and the columns from the most to the least telling. A pilot fit linearises the link."""
    sample = sample.at_most(_SEARCHED_ROWS, rng)
    eta = sample.own_arm(pilot(sample.z))
    mean = link.mean(eta)
    slope = link.slope(mean)
    residual = (sample.y - mean) / slope
    problem = Regression(
        sample.z,
        sample.varied,
        eta + residual,
        sample.d,
        sample.weights * slope,
        sample.groups,
        sample.weights.sum(),
        link.dispersion,
    )
    ranked = ranked_columns(problem, np.abs(pilot.slopes).max(axis=1), residual)
    return select_terms(problem, ranked), ranked


class Trees:
    """Boosting on the covariates and the arm."""

    def __init__(self, sample: Sample, start: Matrix, *, binary: bool, rounds: int, rng: np.random.Generator) -> None:
        self.n_tame = sample.n_tame
        self.n_arms = sample.n_arms
        x = self._inputs(sample.z)
        x[:, self.n_tame :] = np.eye(self.n_arms)[sample.d]
        self.boosted = Boosted(
            x, sample.y, sample.own_arm(start), sample.weights, sample.groups, binary=binary, rounds=rounds, rng=rng
        )

    def _inputs(self, z: Matrix) -> Matrix:
        x = np.empty((len(z), self.n_tame + self.n_arms), dtype=np.float32)
        x[:, : self.n_tame] = z[:, : self.n_tame]
        return x

    def __call__(self, z: Matrix) -> Matrix:
        """Return the trees' addition to the linear predictor."""
        x = self._inputs(z)
        columns = []
        for arm in np.eye(self.n_arms):
            x[:, self.n_tame :] = arm
            columns.append(self.boosted(x))
        return np.column_stack(columns)
