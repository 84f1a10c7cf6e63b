"""The default propensity model."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import BaseEstimator

from semidml._typing import Index, Matrix, Vector
from semidml.stacks.columns import Columns
from semidml.stacks.glm import Logit
from semidml.stacks.members import Linear, Sample, Trees, effective_weights, find_terms
from semidml.stacks.outcome import OutcomeStack
from semidml.stacks.terms import Factor, Term

_MOST_ROWS = 200_000
_PULL = 4.0  # the precision of the prior that each share is near the even one


class PropensityStack(BaseEstimator):
    """Several models of the log odds of one arm against the rest. ``shares`` mixes them, and is set from held-out rows.

    The shares need not add up to 1, so the mix can undo its members' shrinkage. ``outcome`` is the same fold's
    fitted outcome stack: the terms that it found are those that can confound.
    """

    members = ("ridge", "terms", "outcome's terms", "trees")
    outcome: OutcomeStack | None = None

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def fit(
        self, X: Matrix, y: Index, groups: Index | None = None, sample_weight: Vector | None = None
    ) -> "PropensityStack":
        """Fit every member."""
        rng = np.random.default_rng(self.random_state)
        link = Logit()
        self.columns_ = Columns(X) if self.outcome is None else self.outcome.columns_
        known = [] if self.outcome is None else _confounders(self.outcome.terms_.terms, self.columns_)
        weights = effective_weights(sample_weight, len(y))
        whole = Sample(self.columns_(X), self.columns_.n_tame, self.columns_.varied, 1.0 * y, 0 * y, 1, weights, groups)
        sample = whole.at_most(_MOST_ROWS, rng)
        self.base_ = link.of(np.average(sample.y, weights=sample.weights))
        self.ridge_ = Linear(sample, link)
        terms, _ = find_terms(sample, link, self.ridge_, rng)
        self.terms_ = Linear(sample, link, terms, ridge=False)
        self.known_ = Linear(sample, link, known, ridge=False, shrink_terms=True) if known else self.ridge_
        self.trees_ = Trees(sample, self.ridge_(sample.z), binary=True, rounds=20, rng=rng)
        self.shares = np.full(len(self.members), 1 / len(self.members))
        self.outcome = None
        return self

    def predict_members(self, X: Matrix, *, with_trees: bool = True) -> Matrix:
        """Return log odds over the base rate's, with a column per member."""
        z = self.columns_(X)
        ridge = self.ridge_(z)
        return (
            np.hstack([ridge, self.terms_(z), self.known_(z), ridge + self.trees_(z) if with_trees else ridge])
            - self.base_
        )

    def predict(self, X: Matrix) -> Vector:
        """Return the arm's chance."""
        return expit(self.base_ + self.predict_members(X, with_trees=self.shares[-1] > 0) @ self.shares)


def _confounders(terms: Sequence[Term], columns: Columns) -> list[Term]:
    """Return the outcome's terms without their arms, and a line in each covariate that they use."""
    used = columns.tame_of([factor.column for term in terms for factor in term.factors])
    return list(dict.fromkeys([*(Term((Factor(column),)) for column in used), *(Term(term.factors) for term in terms)]))


def propensity_shares(held_out: Matrix, base: Vector, y: Vector, weights: Vector) -> Vector:
    """Return the non-negative mix with the least log loss. ``held_out`` has a column per member."""
    weights = effective_weights(weights, len(y))
    even = np.full(held_out.shape[1], 1 / held_out.shape[1])

    def objective(shares: Vector) -> tuple[float, Vector]:
        eta = base + held_out @ shares
        loss = weights @ (np.logaddexp(0, eta) - y * eta) + _PULL * (shares - even) @ (shares - even) / 2
        return loss, (weights * (expit(eta) - y)) @ held_out + _PULL * (shares - even)

    return minimize(objective, even, jac=True, method="L-BFGS-B", bounds=[(0, 2)] * len(even)).x
