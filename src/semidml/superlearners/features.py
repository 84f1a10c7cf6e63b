"""The features that the balance step balances, and how firmly.

A feature's ridge penalty is in rows: with n rows and a penalty k, about n / (n + k) of its imbalance is taken out.
Each feature that is balanced makes the weights noisier, so those that the outcome hardly follows get a high penalty.
"""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy import sparse

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.encoding import Covariates
from semidml.data.layout import Layout
from semidml.learners.forms import MOST_LEVELS
from semidml.toolkit.columns import LEAST_SPREAD, Columns, spaced_rows
from semidml.toolkit.glm import Glm, most_related
from semidml.toolkit.sample import BINOMIAL, GAUSSIAN, MOST_ROWS, Sample, at_most, effective_weights
from semidml.toolkit.selection import select_terms
from semidml.toolkit.terms import columns_of, in_all_arms

_CHUNK = 8192  # rows whose features fit in cache
_PENALTY_ROWS = 6000  # enough to tell how much a group of features explains
_MOST_STRATA = 10  # each costs a coefficient in every arm, so more are smoothed
#: A trial stratifies on what is thought to matter, so its strata are hardly shrunk.
STRATUM_PENALTY = 0.5
_INTERCEPT_PENALTY = 1e-6  # the weights must add up
_TERM_PENALTY = 1.0  # the outcome is known to follow these
#: A predicted outcome's penalty grows with the covariates. What many of them leave of it is mostly the folds' noise.
_PREDICTION_PENALTY, _PER_COVARIATE = 3.0, 0.5
#: Shares of the penalty that would predict best, tuned on simulations. They are under 1 because bias costs a confidence
#: interval more than noise does. Levels get less, since the outcome model and the propensity both shrink them.
FOR_COVARIATES, _FOR_LEVELS = 0.2, 0.1
_DOUBT = 1  # standard error, by which a group may explain more than it seems to


def best_penalty(columns: Matrix, residual: Vector, weights: Vector) -> float:
    """Return the ridge penalty that would predict a residual best, from a moment estimate of the effects' variance.

    With n rows, a useless column's squared score statistic has mean 1. Effects that suit a penalty k add n / k to it
    (as in Bulik-Sullivan et al., 2015). A mean of p such squares has the standard error sqrt(2 / p).
    """
    count = columns.shape[1]
    scores = (weights * residual) @ columns
    by_chance = np.sum((weights * residual) ** 2 @ columns**2)
    if not by_chance:  # there are no columns or no residual, so any penalty does
        return _TERM_PENALTY
    excess = max(scores @ scores / by_chance - 1, 0) + _DOUBT * np.sqrt(2 / count)
    return float(np.sum(weights @ columns**2) / count / excess)


class Features:
    """An intercept, the covariates, the predicted outcomes and the outcome's terms, standardised, and any levels.

    With a category of many levels the features are sparse. ``ridge`` holds each one's penalty. The levels of a
    ``hidden`` category are no features.
    """

    def __init__(
        self,
        x: Covariates,
        y: Vector,
        d: Index,
        mu: Matrix,
        weights: Vector,
        groups: Index | None,
        search_rows: int,
        n_splits: int = 1,
        hidden: tuple[Hashable, ...] = (),
    ) -> None:
        rng = np.random.default_rng(0)
        layout = x.encoder.layout
        self.columns = Columns(
            x.encoder.compact_with_constant(x.compact[at_most(MOST_ROWS, len(y), rng)], hidden), layout
        )
        labeled = np.flatnonzero(~np.isnan(y) & (weights > 0))
        rows = labeled[at_most(search_rows or _PENALTY_ROWS, len(labeled), rng)]
        spread = y[labeled].std() or 1.0
        is_binary = set(np.unique(y[rows])) == {0, 1}
        sample = Sample(
            columns=self.columns,
            z=self.columns(x.compact[rows]),
            family=BINOMIAL if is_binary else GAUSSIAN,
            y=y[rows] if is_binary else (y[rows] - y[rows].mean()) / spread,
            d=d[rows],
            n_arms=int(d[rows].max()) + 1,
            weights=effective_weights(weights[rows], len(rows)),
            groups=None if groups is None else groups[rows],
        )
        terms = select_terms(sample, Glm(sample, ridge=True), rng, cautious=True)[0] if search_rows else []
        self.terms = in_all_arms(terms)
        residual = sample.y - sample.family.mean(sample.own_arm(Glm(sample, terms, ridge=False)(sample.z)))
        of_covariates = self._pick_covariates(sample, residual)
        is_shown = np.repeat([name not in hidden for name in x.encoder.coded], layout.n_codes)
        of_levels = self._pick_levels(layout, x.compact, is_shown, sample, residual)
        # With many levels, a prediction is mostly their noisy effects, and balancing it would undo the outcome model.
        self.predictions = np.arange(0 if len(self.levels) else mu.shape[1])
        # A fold's predictions hold the other folds' noise, and so give away that of its own. That noise comes in
        # clusters, so the penalty that keeps it out counts clusters too. A mean over several splits gives away the
        # noise of the row's fold in each.
        cluster_size = 1.0 if groups is None else len(labeled) / len(np.unique(groups[labeled]))
        of_predictions = n_splits * cluster_size * (_PREDICTION_PENALTY + _PER_COVARIATE * len(self.kept))
        self.ridge = np.concatenate(
            [
                [_INTERCEPT_PENALTY],
                of_covariates,
                np.full(len(self.predictions), of_predictions),
                np.full(len(self.terms), _TERM_PENALTY),
                of_levels,
            ]
        )
        extra = self._extra(self.columns(spaced_rows(x.compact)), spaced_rows(mu))
        self.centre = extra.mean(axis=0)
        # Predictions that barely vary hold only the folds' noise, which must not be blown up.
        units = np.repeat([spread, 1.0], [len(self.predictions), len(self.terms)])
        self.spread = np.maximum(extra.std(axis=0), LEAST_SPREAD * units)

    def _pick_covariates(self, sample: Sample, residual: Vector) -> Vector:
        """Keep those in the terms and the others that most follow the terms' residual, and return their penalties."""
        in_terms = np.array(self.columns.clean_of(columns_of(self.terms)), dtype=int)
        self.kept = np.union1d(in_terms, most_related(sample, residual))
        others = np.delete(sample.z[:, : self.columns.n_clean], in_terms, axis=1)
        penalty = FOR_COVARIATES * best_penalty(others, residual, sample.weights)
        return np.where(np.isin(self.kept, in_terms), _TERM_PENALTY, penalty)

    def _pick_levels(self, layout: Layout, x: Matrix, is_shown: Mask, sample: Sample, residual: Vector) -> Vector:
        """Keep the levels that some row has, the commonest first, and return their penalties."""
        self.levels = np.arange(0)
        if not is_shown.any():
            return np.empty(0)
        counts = _indicators(layout, x).sum(axis=0) * is_shown
        self.levels = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), MOST_LEVELS)]
        penalty = _FOR_LEVELS * best_penalty(_indicators(layout, sample.z)[:, self.levels], residual, sample.weights)
        return np.full(len(self.levels), penalty)

    def _extra(self, z: Matrix, mu: Matrix) -> Matrix:
        return np.vstack([mu.T[self.predictions], *(term(z) for term in self.terms)]).T

    def _chunks(self, x: Matrix, mu: Matrix) -> Iterator[Matrix]:
        layout = self.columns.layout
        for start in range(0, max(len(x), 1), _CHUNK):
            z = self.columns(x[start : start + _CHUNK])
            extra = (self._extra(z, mu[start : start + _CHUNK]) - self.centre) / self.spread
            phi = np.hstack([np.ones((len(z), 1)), z[:, self.kept], extra])
            yield side_by_side(phi, _indicators(layout, z)[:, self.levels]) if len(self.levels) else phi

    def __call__(self, x: Matrix, mu: Matrix) -> Matrix:
        """Return the features of a compact matrix."""
        if len(self.levels):
            return sparse.vstack(list(self._chunks(x, mu)))
        phi = np.empty((len(x), len(self.ridge)))
        for number, chunk in enumerate(self._chunks(x, mu)):
            phi[number * _CHUNK :][:_CHUNK] = chunk
        return phi

    def times(self, x: Matrix, mu: Matrix, coef: Matrix) -> Matrix:
        """Return the features times some coefficients, without ever holding those of all rows."""
        return np.vstack([phi @ coef for phi in self._chunks(x, mu)])


def _indicators(layout: Layout, x: Matrix) -> Matrix:
    return sparse.hstack(layout.indicators(x), format="csr")


def side_by_side(left: Matrix, right: Matrix) -> Matrix:
    """Join two sets of features, which stay sparse if either is."""
    if sparse.issparse(left) or sparse.issparse(right):
        return sparse.hstack([sparse.csr_array(left), sparse.csr_array(right)], format="csr")
    return np.hstack([left, right]) if right.size else left


def stratum_features(probabilities: Matrix) -> Matrix:
    """Return standardised features of the known probabilities of the arms, which have a column each.

    Those are fixed before treatment, and tell a trial's strata apart. A few strata get an indicator each.
    """
    if not probabilities.size:
        return probabilities
    # Rounding keeps 1 - (1 - p) with p.
    strata, stratum = np.unique(probabilities.round(12), axis=0, return_inverse=True)
    features = np.eye(len(strata))[np.ravel(stratum)] if len(strata) <= _MOST_STRATA else np.log(probabilities)
    return (features - features.mean(axis=0)) / np.maximum(features.std(axis=0), LEAST_SPREAD)


def ridge_fit(phi: Matrix, y: Matrix, weights: Vector, ridge: Vector) -> Matrix:
    """Return the coefficients of a weighted ridge regression, whose penalties are in rows."""
    weighted = phi.T * effective_weights(np.abs(weights), len(weights))
    return np.linalg.solve(weighted @ phi + np.diag(ridge), weighted @ y)


def unexplained(columns: Matrix, phi: Matrix, weights: Vector, ridge: Vector) -> Matrix:
    """Return what such a regression on some features leaves of each column."""
    return columns - phi @ ridge_fit(phi, columns, weights, ridge)
