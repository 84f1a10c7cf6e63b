"""The default outcome model, fitted on all arms at once."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Index, Matrix, Vector
from semidml.data.layout import NO_CODES
from semidml.learners.folds import deal_groups
from semidml.superlearners.kernel import Process
from semidml.toolkit.columns import Columns
from semidml.toolkit.ensemble import ensemble_weights
from semidml.toolkit.glm import Glm
from semidml.toolkit.sample import BINOMIAL, GAUSSIAN, MOST_ROWS, POISSON, Sample, at_most, effective_weights
from semidml.toolkit.selection import select_terms
from semidml.toolkit.terms import Term, columns_of
from semidml.toolkit.trees import Booster, Boosting, with_arm

_SKEWED = 0.8  # the skewness past which an outcome that is never negative may follow a log link
_SMOOTHED = 8  # covariates in the Gaussian process, which must learn a length scale for each
_KERNEL_ROWS = 30_000  # its landmarks can hold no more detail than so many rows give
#: Shallow and quick, since the trees only add what the terms miss.
_TREES = Boosting(learning_rate=0.15, num_leaves=4, min_source=10, max_rounds=400, patience=10)
_ROWS_PER_SQUARED_LEAF = 16  # a tree's leaves grow with the root of the rows: 4 for 256, and 25 for 10,000
_MOST_LEAVES = 63  # deeper trees would slow the prediction of many unlabeled rows
_STOPPING_FOLDS = 5  # one of them is held out to stop the boosting
_OUTLIER = 5  # standard deviations, at which a held-out outcome is winsorized so that it cannot pick the weights
_SLIGHT = 0.002  # of the squared error: a base learner that saves less is not worth running on every row


def outcome_kind(y: Vector) -> str:
    """Return "binary", "amount" for a skewed outcome that is never negative, or else "real"."""
    if set(np.unique(y)) <= {0, 1}:
        return "binary"
    is_skewed = np.mean((y - y.mean()) ** 3) > _SKEWED * y.std() ** 3
    return "amount" if y.min() >= 0 and is_skewed else "real"


class OutcomeSuperLearner(BaseEstimator):
    """A super learner of each arm's mean outcome. Its ``ensemble`` weights are set later, from held-out rows.

    The base learners number the arms by ``ranks``, so that the arms' order changes nothing.
    """

    _layout = NO_CODES

    def __init__(self, ranks: tuple[int, ...] = (0, 1), kind: str = "real", random_state: int | None = None) -> None:
        self.ranks = ranks
        self.kind = kind
        self.random_state = random_state

    @property
    def base_learners(self) -> list[str]:
        """Their names."""
        return ["arm means", "ridge", "terms", "smooth", "terms and trees", *["log-linear"] * (self.kind == "amount")]

    def fit(
        self, X: Matrix, y: Vector, d: Index, groups: Index | None = None, sample_weight: Vector | None = None
    ) -> "OutcomeSuperLearner":
        """Fit every base learner."""
        rng = np.random.default_rng(self.random_state)
        is_binary = self.kind == "binary"
        self.family_ = BINOMIAL if is_binary else GAUSSIAN
        self.centre_ = 0.0 if is_binary else y.mean()
        self.spread_ = 1.0 if is_binary else y.std() or 1.0
        rows = at_most(MOST_ROWS, len(y), rng)
        self.columns_ = Columns(X[rows], self._layout)
        sample = Sample(
            columns=self.columns_,
            z=self.columns_(X[rows]),
            family=self.family_,
            y=(y[rows] - self.centre_) / self.spread_,
            d=np.take(self.ranks, d[rows]),
            n_arms=len(self.ranks),
            weights=effective_weights(sample_weight, len(y))[rows],
            groups=None if groups is None else groups[rows],
        )
        self.means_ = Glm(sample, ridge=False)
        self.ridge_ = Glm(sample, ridge=True)
        terms, ranked = select_terms(sample, self.ridge_, rng)
        self.terms_ = Glm(sample, terms, ridge=True)
        self.ranked_ = self.columns_.clean_of([*columns_of(terms), *ranked])
        self._fit_process(sample.take(at_most(_KERNEL_ROWS, len(sample.y), rng)), rng)
        self._fit_trees(sample, rng)
        if self.kind == "amount":
            amounts = replace(sample, family=POISSON, y=np.maximum(y[rows] / (self.centre_ or 1.0), 0))
            self.log_linear_ = Glm(amounts, select_terms(amounts, Glm(amounts, ridge=True), rng)[0], ridge=True)
            self.largest_ = y.max()
        self.ensemble = np.full(len(self.base_learners), 1 / len(self.base_learners))
        return self

    @property
    def found_terms(self) -> list[Term]:
        """The terms that the outcome follows."""
        return self.terms_.terms

    def _fit_process(self, sample: Sample, rng: np.random.Generator) -> None:
        residual = sample.y - self.family_.mean(sample.own_arm(self.ridge_(sample.z)))
        weights = sample.weights / sample.weights.mean()
        self.process_ = Process(sample.z[:, self.ranked_[:_SMOOTHED]], residual, sample.d, weights, sample.n_arms, rng)

    def _fit_trees(self, sample: Sample, rng: np.random.Generator) -> None:
        leaves = np.clip(np.sqrt(len(sample.y) / _ROWS_PER_SQUARED_LEAF), _TREES.num_leaves, _MOST_LEAVES)
        booster = Booster(
            self._with_arm(sample.z, sample.d), self.family_.loss, replace(_TREES, num_leaves=int(leaves))
        )
        held_out = deal_groups(sample.d, sample.groups, _STOPPING_FOLDS, rng) == 0
        start = sample.own_arm(self.terms_(sample.z))
        self.trees_ = booster.fit(*self.family_.sides(sample.y, sample.weights), held_out, start)

    def _with_arm(self, z: Matrix, d: Index | int) -> Matrix:
        return with_arm(z[:, self.ranked_], d, len(self.ranks))

    def _predict_each(self, X: Matrix, names: Iterable[str]) -> list[Matrix]:
        """Return some base learners' predictions, each with a column per arm. What they share is computed once."""
        z = self.columns_(self._layout.compact(X))
        ridge = cache(lambda: self.ridge_(z))
        terms = cache(lambda: self.terms_(z))

        def mean(eta: Matrix) -> Matrix:
            return self.centre_ + self.spread_ * self.family_.mean(eta)

        def trees() -> Matrix:
            return np.column_stack([self.trees_(self._with_arm(z, arm)) for arm in range(len(self.ranks))])

        predictors: dict[str, Callable[[], Matrix]] = {
            "arm means": lambda: mean(self.means_(z)),
            "ridge": lambda: mean(ridge()),
            "terms": lambda: mean(terms()),
            "smooth": lambda: mean(ridge()) + self.spread_ * self.process_(z[:, self.ranked_[:_SMOOTHED]]),
            "terms and trees": lambda: mean(terms() + trees()),
            "log-linear": lambda: np.minimum(self.centre_ * POISSON.mean(self.log_linear_(z)), self.largest_),
        }
        values = [predictors[name]()[:, self.ranks] for name in names]
        return [np.clip(column, 0, 1) for column in values] if self.kind == "binary" else values

    def predict_base(self, X: Matrix, d: Index) -> Matrix:
        """Return each row's predictions in its own arm, with a column per base learner."""
        return np.array(self._predict_each(X, self.base_learners))[:, np.arange(len(d)), d].T

    def fit_ensemble(self, held_out: Matrix, y: Vector, weights: Vector) -> None:
        """Set the weights, adding up to 1, with the least squared error on such predictions."""
        centre = np.median(held_out, axis=1)
        residual = y - centre
        residual = np.clip(residual, -_OUTLIER * residual.std(), _OUTLIER * residual.std())
        deviations = held_out - centre[:, None]
        weights = effective_weights(weights, len(y))
        noise = self.losses(deviations, residual, weights).min() or self.spread_  # scales the loss to a likelihood
        self.ensemble = ensemble_weights(
            GAUSSIAN.loss,
            deviations / noise,
            *GAUSSIAN.sides(residual / noise, weights),
            convex=True,
            least_gain=_SLIGHT * weights.sum() / 2,  # the loss is about half a unit for each row
        )

    @staticmethod
    def losses(held_out: Matrix, y: Vector, weights: Vector) -> Vector:
        """Return each base learner's root mean squared error."""
        return np.sqrt(np.average((held_out - y[:, None]) ** 2, axis=0, weights=weights))

    def predict(self, X: Matrix) -> Matrix:
        """Return the means, with a column per arm. Base learners with no weight are not run."""
        used = np.flatnonzero(self.ensemble)
        return np.tensordot(self.ensemble[used], self._predict_each(X, [self.base_learners[j] for j in used]), 1)
