"""The default propensity model."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import BaseEstimator

from semidml._typing import Index, Matrix, Vector
from semidml.stacks.columns import Columns
from semidml.stacks.glm import Logit
from semidml.stacks.members import Linear, Sample, Trees, find_terms
from semidml.stacks.outcome import OutcomeStack
from semidml.stacks.terms import Factor, Term

_MOST_ROWS = 200_000
_PULL = 4.0  # the precision of the prior that each share is near the even one


class PropensityStack(BaseEstimator):
    """Several models of each arm's log odds against the rest. ``shares`` mixes them, and is set from held-out rows.

    The shares need not add up to 1, so the mix can undo its members' shrinkage. ``outcome`` is the same fold's
    fitted outcome stack: the terms that it found are those that can confound.
    """

    members = ("ridge", "terms", "outcome's terms", "trees")
    outcome: OutcomeStack | None = None

    def __init__(self, n_arms: int = 2, random_state: int | None = None) -> None:
        self.n_arms = n_arms
        self.random_state = random_state

    @property
    def arms(self) -> range:
        """The arms that have a model. Of two, one is enough."""
        return range(1, 2) if self.n_arms == 2 else range(self.n_arms)

    def fit(
        self, X: Matrix, d: Index, groups: Index | None = None, sample_weight: Vector | None = None
    ) -> "PropensityStack":
        """Fit every member."""
        rng = np.random.default_rng(self.random_state)
        self.columns_ = Columns(X) if self.outcome is None else self.outcome.columns_
        known = [] if self.outcome is None else _confounders(self.outcome.terms_.terms, self.columns_)
        z = self.columns_(X)
        weights = np.ones(len(d)) if sample_weight is None else sample_weight / sample_weight.mean()
        self.models_ = []
        for arm in self.arms:
            whole = Sample(z, self.columns_.n_tame, self.columns_.varied, 1.0 * (d == arm), 0 * d, 1, weights, groups)
            self.models_.append(_OneArm(whole.at_most(_MOST_ROWS, rng), known, rng))
        self.shares = np.full(len(self.members), 1 / len(self.members))
        self.outcome = None
        return self

    def predict_members(self, X: Matrix) -> Matrix:
        """Return log odds over the base rate's, by member, row and arm."""
        z = self.columns_(X)
        return np.stack([model(z, np.ones(len(self.members))) for model in self.models_], axis=2)

    @property
    def base(self) -> Vector:
        """Each arm's log odds with no covariates."""
        return np.array([model.base for model in self.models_])

    def predict(self, X: Matrix) -> Matrix:
        """Return the chance of arm 1 or, of more than two arms, a column for each."""
        z = self.columns_(X)
        chances = expit(self.base + np.column_stack([self.shares @ model(z, self.shares) for model in self.models_]))
        return chances[:, 0] if self.n_arms == 2 else chances / chances.sum(axis=1, keepdims=True)


class _OneArm:
    def __init__(self, sample: Sample, known: list[Term], rng: np.random.Generator) -> None:
        link = Logit()
        self.base = link.of(np.average(sample.y, weights=sample.weights))
        self.ridge = Linear(sample, link)
        terms, _ = find_terms(sample, link, self.ridge, rng)
        self.terms = Linear(sample, link, terms, ridge=False)
        self.known = Linear(sample, link, known, ridge=False, shrink_terms=True) if known else self.ridge
        self.trees = Trees(sample, self.ridge(sample.z), binary=True, rounds=20, rng=rng)

    def __call__(self, z: Matrix, shares: Vector) -> Matrix:
        ridge = self.ridge(z)
        trees = ridge + self.trees(z) if shares[-1] else ridge
        return np.hstack([ridge, self.terms(z), self.known(z), trees]).T - self.base


def _confounders(terms: Sequence[Term], columns: Columns) -> list[Term]:
    """Return the outcome's terms without their arms, and a line in each covariate that they use."""
    used = columns.tame_of([factor.column for term in terms for factor in term.factors])
    return list(dict.fromkeys([*(Term((Factor(column),)) for column in used), *(Term(term.factors) for term in terms)]))


def propensity_shares(held_out: Matrix, base: Vector, y: Vector, weights: Vector) -> Vector:
    """Return the non-negative mix with the least log loss. ``held_out`` has a column per member."""
    even = np.full(held_out.shape[1], 1 / held_out.shape[1])

    def objective(shares: Vector) -> tuple[float, Vector]:
        eta = base + held_out @ shares
        loss = weights @ (np.logaddexp(0, eta) - y * eta) + _PULL * (shares - even) @ (shares - even) / 2
        return loss, (weights * (expit(eta) - y)) @ held_out + _PULL * (shares - even)

    return minimize(objective, even, jac=True, method="L-BFGS-B", bounds=[(0, 2)] * len(even)).x
