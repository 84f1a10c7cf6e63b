"""The features that the balance step balances."""

import numpy as np

from semidml._typing import Index, Matrix, Vector
from semidml.stacks.columns import Columns
from semidml.stacks.glm import Link, Logit
from semidml.stacks.members import Linear, Sample, find_terms, most_related
from semidml.stacks.terms import Term

_CHUNK = 16_384


class Features:
    """An intercept, the predicted outcomes, the covariates and the outcome's terms, all standardised.

    ``ridge`` holds each one's penalty, in rows.
    """

    def __init__(self, x: Matrix, y: Vector, d: Vector, mu: Matrix, groups: Index | None, search_rows: int) -> None:
        labeled = ~np.isnan(y)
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
            d.astype(int),
            int(d[labeled].max()) + 1,
            np.ones(len(y)),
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
