"""The default outcome model, fitted on all arms at once."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import nnls
from sklearn.base import BaseEstimator

from semidml._typing import Index, Matrix, Vector
from semidml.stacks.columns import Columns
from semidml.stacks.glm import Link, Log, Logit
from semidml.stacks.kernel import Process
from semidml.stacks.members import Linear, Sample, Trees, effective_weights, find_terms

_SMOOTHED = 8  # covariates in the Gaussian process
_MOST_ROWS = 200_000
_KERNEL_ROWS = 30_000
_SLIGHT = 0.002  # a share of the loss that is not worth a member's time


class OutcomeStack(BaseEstimator):
    """Several models of each arm's mean outcome. ``shares`` mixes them, and is set from held-out rows.

    ``kind`` is "binary", "amount" for a skewed outcome that is never negative, or "real".
    The members number the arms by ``ranks``, so that the arms' order changes nothing.
    """

    def __init__(self, ranks: tuple[int, ...] = (0, 1), kind: str = "real", random_state: int | None = None) -> None:
        self.ranks = ranks
        self.kind = kind
        self.random_state = random_state

    @property
    def n_arms(self) -> int:
        """Number of arms."""
        return len(self.ranks)

    @property
    def members(self) -> list[str]:
        """The members' names."""
        return [
            "arm means",
            "ridge",
            "terms",
            "smooth",
            "trees",
            "terms and trees",
            *["log-linear"] * (self.kind == "amount"),
        ]

    def fit(
        self, X: Matrix, y: Vector, d: Index, groups: Index | None = None, sample_weight: Vector | None = None
    ) -> "OutcomeStack":
        """Fit every member."""
        rng = np.random.default_rng(self.random_state)
        d = np.take(self.ranks, d)
        binary = self.kind == "binary"
        self.link_ = Logit() if binary else Link()
        self.centre_ = 0.0 if binary else y.mean()
        self.spread_ = 1.0 if binary else y.std() or 1.0
        self.columns_ = Columns(X)
        weights = effective_weights(sample_weight, len(y))
        target = (y - self.centre_) / self.spread_
        whole = Sample(
            self.columns_(X), self.columns_.n_tame, self.columns_.varied, target, d, self.n_arms, weights, groups
        )
        sample = whole.at_most(_MOST_ROWS, rng)
        self.means_ = Linear(sample, self.link_, ridge=False)
        self.ridge_ = Linear(sample, self.link_)
        terms, ranked = find_terms(sample, self.link_, self.ridge_, rng)
        self.terms_ = Linear(sample, self.link_, terms)
        used = [factor.column for term in terms for factor in term.factors]
        self.smoothed_ = list(dict.fromkeys(self.columns_.tame_of([*used, *ranked])))[:_SMOOTHED]
        few = sample.at_most(_KERNEL_ROWS, rng)
        residual = few.y - self.link_.mean(few.own_arm(self.ridge_(few.z)))
        self.process_ = Process(
            few.z[:, self.smoothed_], residual, few.d, few.weights / few.weights.mean(), self.n_arms, rng
        )
        self.trees_ = Trees(sample, self.ridge_(sample.z), binary=binary, rounds=60, rng=rng)
        self.added_trees_ = Trees(sample, self.terms_(sample.z), binary=binary, rounds=25, rng=rng)
        if self.kind == "amount":
            self._fit_log_linear(sample, rng)
        self.shares = np.full(len(self.members), 1 / len(self.members))
        return self

    def _fit_log_linear(self, sample: Sample, rng: np.random.Generator) -> None:
        self.unit_ = self.centre_ or 1.0
        amounts = replace(sample, y=np.maximum(self.centre_ + self.spread_ * sample.y, 0) / self.unit_ + 1e-9)
        terms, _ = find_terms(amounts, Log(), Linear(amounts, Log()), rng)
        self.log_linear_ = Linear(amounts, Log(), terms)
        self.largest_ = amounts.y.max()

    def predict_members(self, X: Matrix, names: Iterable[str]) -> list[Matrix]:
        """Return some members' predictions, each with a column per arm. What they share is computed once."""
        z = self.columns_(X)
        mean = self.link_.mean
        ridge = cache(lambda: self.ridge_(z))
        terms = cache(lambda: self.terms_(z))
        members: dict[str, Callable[[], Matrix]] = {
            "arm means": lambda: mean(self.means_(z)),
            "ridge": lambda: mean(ridge()),
            "terms": lambda: mean(terms()),
            "smooth": lambda: mean(ridge()) + self.process_(z[:, self.smoothed_]),
            "trees": lambda: mean(ridge() + self.trees_(z)),
            "terms and trees": lambda: mean(terms() + self.added_trees_(z)),
            "log-linear": lambda: (
                (self.unit_ * np.minimum(Log().mean(self.log_linear_(z)), self.largest_) - self.centre_) / self.spread_
            ),
        }
        values = [self.centre_ + self.spread_ * members[name]()[:, self.ranks] for name in names]
        return [np.clip(each, 0, 1) for each in values] if self.kind == "binary" else values

    def predict(self, X: Matrix) -> Matrix:
        """Return the mix, with a column per arm. Members with no share are not run."""
        used = np.flatnonzero(self.shares)
        return np.tensordot(self.shares[used], self.predict_members(X, [self.members[j] for j in used]), 1)


def outcome_kind(y: Vector) -> str:
    """Tell which kind of outcome this is."""
    if set(np.unique(y)) <= {0, 1}:
        return "binary"
    is_skewed = np.mean((y - y.mean()) ** 3) > 0.8 * y.std() ** 3
    return "amount" if y.min() >= 0 and is_skewed else "real"


def outcome_shares(held_out: Matrix, y: Vector, weights: Vector) -> Vector:
    """Return the mix, adding up to 1, with the least squared error. ``held_out`` has a column per member."""
    centre = np.median(held_out, axis=1)
    residual = y - centre
    limit = 5 * residual.std()  # an outlier should not pick the mix
    errors = (held_out - (centre + np.clip(residual, -limit, limit))[:, None]) * np.sqrt(weights)[:, None]
    gram = errors.T @ errors
    gram /= np.diag(gram).min() or 1.0
    # About one row's loss on the diagonal spreads the shares over members that are equally good.
    gram += np.eye(len(gram)) * (2 / effective_weights(weights, len(y)).sum() + 1e-9)
    kept = np.ones(len(gram), dtype=bool)
    shares, least = _simplex(gram, kept)
    # Members that predict alike have equal shares, and rounding must not pick the one that goes.
    for member in np.argsort(shares.round(9), kind="stable")[:-1]:
        fewer = kept & (np.arange(len(kept)) != member)
        trial, loss = _simplex(gram, fewer)
        if loss <= least * (1 + _SLIGHT):
            kept = fewer
            shares = trial
    return shares


def _simplex(gram: Matrix, kept: Vector) -> tuple[Vector, float]:
    """Minimise a quadratic form over the shares of the kept members."""
    root = np.linalg.cholesky(gram[np.ix_(kept, kept)]).T
    # With the sum as one more equation, non-negative least squares has the same solution up to scale.
    solution = nnls(np.vstack([root, np.ones(len(root))]), np.append(np.zeros(len(root)), 1))[0]
    shares = np.zeros(len(kept))
    shares[kept] = solution / solution.sum()
    return shares, float(shares @ gram @ shares)
