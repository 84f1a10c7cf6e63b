"""The default learner: a stack of log ratios chosen by held-out loss."""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from semidml._typing import Index, Matrix, Vector
from semidml.learners.threads import one_thread
from semidml.riesz.base import RieszLearner, Standardiser, effective_size, inner_folds, restrict
from semidml.riesz.boost import Booster, Trees
from semidml.riesz.losses import LOGISTIC
from semidml.riesz.path import HEADROOM
from semidml.riesz.quadratic import QuadraticMembers, evaluate, likelihood_scale
from semidml.riesz.recording import find_traces, recorded_alike
from semidml.riesz.solver import Problem, solve

_MEMBERS = ("sparse linear", "sparse quadratic", "ridge linear", "ridge quadratic", "trees")
_FOLDS = 3
_FEWEST_ROWS = 12
_TAIL_ROWS = 2
_TAILS = (0.04, 0.1, 0.25)
_LUCK = 2  # units of log likelihood: about what the best of five useless choices gains
_TREES = {"max_rounds": 200, "patience": 5, "min_source": 10, "learning_rate": 0.25, "num_leaves": 6}
_LEVELS = np.linspace(0.005, 0.995, 41)


class AutoRiesz(RieszLearner):
    """A stack of constant, sparse linear, smooth nonlinear and tree members.

    Each member's log ratio is fitted on two thirds of the rows. Their non-negative combination
    minimises the logistic loss on the rows held out. If it does not beat a constant by more than
    chance would, the weights are constant. With n source rows, the weights level off over the
    top 2 / n of the target, or over more of it if the held-out loss prefers that. They are never far above the
    largest weight of a source row. A covariate that is rounded, top-coded or in single precision in one of source and
    target is read in that way in both.

    Parameters
    ----------
    random_state : int, optional

    Attributes
    ----------
    members_ : dict
        Each member's coefficient. All are 0 when the constant won.
    """

    _rescales = True

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def _fit(self, X: Matrix, source: Vector, target: Vector, groups: Vector | None) -> None:
        rng = self._rng()
        self.members_ = dict.fromkeys(_MEMBERS, 0.0)
        rows, thin_source, thin_target = _thin(source, target, rng)
        fold = inner_folds(thin_source, thin_target, _FOLDS, rng, None if groups is None else groups[rows])
        if fold is not None and min(map(effective_size, (thin_source, thin_target))) >= _FEWEST_ROWS:
            self._traces = find_traces(X[rows[thin_source > 0]], X[rows[thin_target > 0]])
            self._stack(recorded_alike(X[rows], self._traces), thin_source, thin_target, fold)

    @one_thread()
    def _stack(self, X: Matrix, source: Vector, target: Vector, fold: Index) -> None:
        self._columns = _TameColumns(X)
        z = self._columns(X)
        booster = Booster(z[:, 1:], source, target, LOGISTIC)
        held_out = np.empty((len(z), len(_MEMBERS)))
        forms = []
        trees = []
        for k in range(_FOLDS):
            test = fold == k
            fit = QuadraticMembers(z[~test], restrict(source, ~test)[~test], restrict(target, ~test)[~test])
            forms.append([*fit.sparse(), fit.dense(squares=False), fit.dense(squares=True)])
            # Trees start from the sparse quadratic fit, so they stop at once where it is enough.
            start = evaluate(forms[k][1], z)
            trees.append(booster.fit(test, start, **_TREES))  # type: ignore[arg-type]
            smooth = [evaluate(form, z[test]) for form in forms[k]]
            held_out[test] = np.column_stack([*smooth, start[test] + trees[k](z[test, 1:])])
        shares = _combine(held_out, source, target)
        self.members_ = dict(zip(_MEMBERS, shares.tolist(), strict=True))
        mean_forms = np.mean(forms, axis=0)
        self._form = np.tensordot(shares[:-1], mean_forms, 1) + shares[-1] * mean_forms[1]
        self._trees: list[Trees] = trees if shares[-1] else []
        if shares.any():
            eta = self._log_ratio(z)
            (tail, self._slope) = _choose_tail(held_out @ shares, source, target)
            top = _top(eta, target, tail)
            if self._slope:  # much of the target may lie beyond every source row, where nothing holds the fit
                top = min(top, eta[source > 0].max() + np.log(HEADROOM) / self._slope)
            self._range = eta.min(), top

    def _log_ratio(self, z: Matrix) -> Vector:
        added = sum(trees(z[:, 1:]) for trees in self._trees)
        return evaluate(self._form, z) + self.members_["trees"] * added / _FOLDS

    def _predict(self, X: Matrix) -> Vector:
        if not any(self.members_.values()):
            return np.ones(len(X))
        eta = np.clip(self._log_ratio(self._columns(recorded_alike(X, self._traces))), *self._range)
        return LOGISTIC.weight(self._slope * eta)


def _combine(held_out: Matrix, source: Vector, target: Vector) -> Vector:
    """Return the members' coefficients, or zeros if they gain too little over a constant."""
    size = likelihood_scale(source, target)
    columns = np.column_stack([np.ones(len(held_out)), held_out])

    def objective(shares: Vector) -> tuple[float, Vector]:
        eta = columns @ shares
        value = LOGISTIC.value(eta, source, target)
        gradient = LOGISTIC.gradient(eta, source, target)
        return size * value.sum(), size * gradient @ columns

    zero = np.zeros(columns.shape[1])
    bounds = [(None, None)] + [(0, 1.5)] * held_out.shape[1]
    best = minimize(objective, zero, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7})
    return best.x[1:] if objective(zero)[0] - best.fun > _LUCK else zero[1:]


def _top(eta: Vector, target: Vector, tail: Any) -> Any:
    return np.quantile(eta, 1 - tail, weights=target, method="inverted_cdf")


def _choose_tail(eta: Vector, source: Vector, target: Vector) -> tuple[float, float]:
    """Return the share of the target over which to level the weights off, and the slope that suits it.

    A quadratic overshoots in the far tail, which n source rows cannot resolve. A ratio that is bounded
    levels off sooner, and the held-out loss shows it.
    """
    size = likelihood_scale(source, target)
    least = _TAIL_ROWS / effective_size(source)
    tails = np.array([least, *(tail for tail in _TAILS if tail > least)])
    choices = []
    for tail, top in zip(tails, _top(eta, target, tails), strict=True):
        phi = np.array([np.ones(len(eta)), np.minimum(eta, top)]).T
        problem = Problem(LOGISTIC, phi, source, target, np.zeros(2))
        fit = solve(problem, tol=0.01 / np.sqrt(size), max_iter=10)
        slope = 1.0 if tail == least else float(np.clip(fit.theta[1], 0, 2))
        choices.append((size * problem.value(fit.theta, fit.eta) + _LUCK * (tail > least), tail, slope))
    return min(choices)[1:]


def _thin(source: Vector, target: Vector, rng: np.random.RandomState) -> tuple[Index, Vector, Vector]:
    """Sample the more numerous side, whose further rows cost time and teach little."""
    limit = int(np.clip(1.5 * min(np.count_nonzero(source), np.count_nonzero(target)), 4000, 100_000))
    sides = []
    for weights in (source, target):
        kept = np.zeros(len(weights), dtype=bool)
        # Heavy rows are kept more often and count less, so the sample loses little.
        chance = np.minimum(limit * weights, 1) if np.count_nonzero(weights) > limit else 1.0 * (weights > 0)
        kept[rng.uniform(size=len(weights)) < chance] = True
        thinned = np.divide(weights, chance, out=np.zeros(len(weights)), where=kept)
        sides.append(thinned / thinned.sum())
    rows = np.flatnonzero(sides[0] + sides[1])
    return rows, sides[0][rows], sides[1][rows]


class _TameColumns:
    """An intercept, bounded standard scores, and normal scores of the columns with a long tail."""

    def __init__(self, X: Matrix) -> None:
        self.standardise = Standardiser(X)
        z = self.standardise(X)
        self.knots = {}
        for j in np.flatnonzero(np.mean((z * z) ** 2, axis=0) > 6):
            knots, first = np.unique(np.quantile(z[:, j], _LEVELS), return_index=True)
            if len(knots) > 5:
                self.knots[j] = knots, ndtri(_LEVELS[first])

    def __call__(self, X: Matrix) -> Matrix:
        z = self.standardise(X)
        scores = [np.interp(z[:, j], *knots) for j, knots in self.knots.items()]
        return np.column_stack([np.ones(len(z)), np.clip(z, -5, 5), *scores])
