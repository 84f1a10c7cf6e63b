"""The features that the balance step balances."""

import numpy as np

from semidml._typing import Index, Matrix, Vector
from semidml.stacks.columns import Columns
from semidml.stacks.glm import Link, Logit
from semidml.stacks.members import Linear, Sample, effective_weights, find_terms, most_related
from semidml.stacks.terms import Term

_CHUNK = 16_384
_MOST_STRATA = 10  # each costs a coefficient in every arm, so more are smoothed
#: In rows. A trial stratifies on what is thought to matter, so its strata are hardly shrunk.
STRATUM_PENALTY = 0.5


class Features:
    """An intercept, the predicted outcomes, the covariates and the outcome's terms, all standardised.

    ``ridge`` holds each one's penalty, in rows.
    """

    def __init__(
        self, x: Matrix, y: Vector, d: Index, mu: Matrix, weights: Vector, groups: Index | None, search_rows: int
    ) -> None:
        labeled = ~np.isnan(y) & (weights > 0)
        binary = set(np.unique(y[labeled])) == {0, 1}
        spread = y[labeled].std() or 1.0
        target = y if binary else (y - y[labeled].mean()) / spread
        self.columns = Columns(x)
        z = self.columns(x)
        sample = Sample(
            z,
            self.columns.n_tame,
            self.columns.varied,
            target,
            d,
            int(d[labeled].max()) + 1,
            effective_weights(weights * labeled, len(y)),
            groups,
        )
        sample = sample if labeled.all() else sample.take(np.flatnonzero(labeled))
        self.kept = most_related(sample)
        self.terms = _outcome_terms(sample, Logit() if binary else Link(), search_rows)
        extra = np.column_stack([mu, *(term(z) for term in self.terms)])
        self.centre = extra.mean(axis=0)
        # Predictions that barely vary hold only the folds' noise, which must not be blown up.
        self.spread = np.maximum(
            extra.std(axis=0), 0.25 * np.append(np.full(mu.shape[1], spread), np.ones(len(self.terms)))
        )
        # Beside many covariates, what is left of a prediction is mostly the other folds' noise, so it is held back.
        p = len(self.kept)
        self.ridge = np.repeat([1e-6, 2 + 0.2 * p, 3 + 0.5 * p, 1.0], [1, p, mu.shape[1], len(self.terms)])

    def __call__(self, x: Matrix, mu: Matrix) -> Matrix:
        """Return the features."""
        z = self.columns(x)
        extra = np.column_stack([mu, *(term(z) for term in self.terms)])
        return np.hstack([np.ones((len(z), 1)), z[:, self.kept], (extra - self.centre) / self.spread])

    def times(self, x: Matrix, mu: Matrix, coef: Matrix) -> Matrix:
        """Return the features times some coefficients, without ever holding those of all rows."""
        chunks = [slice(start, start + _CHUNK) for start in range(0, max(len(x), 1), _CHUNK)]
        return np.vstack([self(x[chunk], mu[chunk]) @ coef for chunk in chunks])


def _outcome_terms(sample: Sample, link: Link, search_rows: int) -> list[Term]:
    if not search_rows:
        return []
    rng = np.random.default_rng(0)
    sample = sample.at_most(search_rows, rng)
    terms, _ = find_terms(sample, link, Linear(sample, link), rng)
    return list(dict.fromkeys(Term(term.factors) for term in terms))


def stratum_features(probabilities: Matrix) -> Matrix:
    """Return standardised features of the known probabilities of the arms, which have a column each.

    Those are fixed before treatment, and tell a trial's strata apart. A few strata get an indicator each.
    """
    if not probabilities.size:
        return probabilities
    # Rounding keeps 1 - (1 - p) with p.
    strata, stratum = np.unique(probabilities.round(12), axis=0, return_inverse=True)
    features = np.eye(len(strata))[np.ravel(stratum)] if len(strata) <= _MOST_STRATA else np.log(probabilities)
    # A rare stratum would get huge standard scores.
    return (features - features.mean(axis=0)) / np.maximum(features.std(axis=0), 0.25)


def ridge_fit(phi: Matrix, y: Matrix, weights: Vector, ridge: Vector) -> Matrix:
    """Return the coefficients of a weighted ridge regression, whose penalties are in rows."""
    weighted = phi.T * effective_weights(np.abs(weights), len(phi))
    return np.linalg.solve(weighted @ phi + np.diag(ridge), weighted @ y)


def unexplained(columns: Matrix, phi: Matrix, weights: Vector, ridge: Vector) -> Matrix:
    """Return what such a regression on some features leaves of each column."""
    return columns - phi @ ridge_fit(phi, columns, weights, ridge)
