"""The default learner of weights: a super learner of the log density ratio."""

import numpy as np

from semidml._typing import Index, Inputs, Matrix, Vector
from semidml.data.layout import NO_CODES
from semidml.learners.threads import one_thread
from semidml.riesz.base import RieszLearner, inner_folds, restrict
from semidml.riesz.recording import find_traces, recorded_alike
from semidml.toolkit import caps
from semidml.toolkit.columns import Columns
from semidml.toolkit.ensemble import ensemble_weights
from semidml.toolkit.glm import Glm
from semidml.toolkit.losses import LOGISTIC
from semidml.toolkit.sample import BINOMIAL, Sample, effective_size
from semidml.toolkit.selection import select_terms
from semidml.toolkit.solver import Problem, solve
from semidml.toolkit.terms import Factor, Term, columns_of

_BASE_LEARNERS = ("sparse quadratic", "ridge linear", "ridge quadratic")
_FOLDS = 3  # more would cost time, and the three fits are averaged anyway
_FEWEST_ROWS = 12  # on each side; fewer leave a fold nothing to judge by
_SQUARED = 12  # the best-ranked covariates, whose spread may differ a little
_SELECTION_PENALTY = 2  # in log likelihood: about what the best of a few useless choices gains
_TAIL_ROWS = 2  # n source rows cannot resolve the top 2 / n of the target
_TAILS = (0.04, 0.1, 0.25)  # wider shares of the target to try trimming
_TAIL_TOLERANCE = 1e-4  # of the total weight, which leaves the loss far closer than that penalty
_STEEPEST = 2  # the most by which a trimmed log ratio is stretched
#: The larger side is thinned to so many times the smaller, within these numbers of rows. More would teach little.
_THINNED, _THINNED_RANGE = 1.5, (4000, 100_000)


class AutoRiesz(RieszLearner):
    """A super learner of adaptive splines, and of ridge regressions with and without squares.

    Each base learner's log ratio is fitted on two thirds of the rows. Their non-negative combination minimises the
    logistic loss on the rows held out. If it does not clearly beat a constant, the weights are constant. With n source
    rows, the weights are trimmed over the top 2 / n of the target, or over more of it if the held-out loss prefers
    that. They are never far above the largest weight of a source row. A covariate that is rounded, top-coded or in
    single precision in one of source and target is read in that way in both.

    Parameters
    ----------
    random_state : int, optional

    Attributes
    ----------
    members_ : dict
        Each base learner's weight. All are 0 when the constant won.

    References
    ----------
    van der Laan, Polley and Hubbard (2007). Super learner. Statistical Applications in Genetics and Molecular Biology
    6, article 25.
    """

    _rescales = True
    _layout = NO_CODES

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def _covariates(self, X: Inputs) -> Inputs:
        return self._layout.compact(super()._covariates(X))

    def _fit(self, X: Matrix, source: Vector, target: Vector, groups: Vector | None) -> None:
        rng = self._rng()
        self.members_ = dict.fromkeys(_BASE_LEARNERS, 0.0)
        rows, source, target = _thin(source, target, rng)
        clusters = None if groups is None else np.unique(groups[rows], return_inverse=True)[1]
        fold = inner_folds(source, target, _FOLDS, rng, clusters)
        if fold is not None and min(map(effective_size, (source, target))) >= _FEWEST_ROWS:
            self._traces = find_traces(*(self._layout.numbers(X[rows[side > 0]]) for side in (source, target)))
            # Weights that add up to this on each side make the logistic loss a log likelihood.
            size = 2 / (source @ source + target @ target)
            self._fit_ensemble(recorded_alike(X[rows], self._traces), size * source, size * target, clusters, fold, rng)

    @one_thread()
    def _fit_ensemble(
        self, X: Matrix, source: Vector, target: Vector, groups: Index | None, fold: Index, rng: np.random.RandomState
    ) -> None:
        self._columns = Columns(X, self._layout)
        z = self._columns(X)
        self._folds = []
        held_out = np.empty((len(z), len(_BASE_LEARNERS)))
        for trains in (fold != k for k in range(_FOLDS)):
            # Clusters can make a fold lopsided, which would shift its intercept.
            sides = [restrict(side, trains) * trains.mean() for side in (source, target)]
            mass = np.where(trains, sum(sides), 1.0)
            sample = Sample(self._columns, z, BINOMIAL, sides[1] / mass, np.zeros(len(z), int), 1, mass, groups)
            self._folds.append(_base_learners(sample.take(np.flatnonzero(trains)), rng))
            held_out[~trains] = _log_ratios(self._folds[-1], z[~trains])
        ensemble = ensemble_weights(LOGISTIC, held_out, source, target)
        eta = held_out @ ensemble
        if np.sum(LOGISTIC.value(0 * eta, source, target) - LOGISTIC.value(eta, source, target)) < _SELECTION_PENALTY:
            return
        self.members_ = dict(zip(_BASE_LEARNERS, ensemble.tolist(), strict=True))
        tail, self._slope = _choose_tail(eta, source, target)
        eta = self._log_ratio(z)
        top = _top(eta, target, tail)
        if self._slope:  # much of the target may lie beyond every source row, where nothing holds the fit
            top = min(top, eta[source > 0].max() + np.log(caps.HEADROOM) / self._slope)
        self._range = eta.min(), top

    def _log_ratio(self, z: Matrix) -> Vector:
        return np.mean([_log_ratios(models, z) for models in self._folds], axis=0) @ list(self.members_.values())

    def _predict(self, X: Matrix) -> Vector:
        if not any(self.members_.values()):
            return np.ones(len(X))
        eta = np.clip(self._log_ratio(self._columns(recorded_alike(X, self._traces))), *self._range)
        return LOGISTIC.weight(self._slope * eta)


def _base_learners(sample: Sample, rng: np.random.RandomState) -> list[Glm]:
    """Fit logistic regressions of target against source, whose log odds are the log ratio."""
    ridge = Glm(sample, ridge=True)
    terms, ranked = select_terms(sample, ridge, rng)
    best = sample.columns.clean_of([*columns_of(terms), *ranked])[:_SQUARED]
    squares = [Term((Factor(j, "square"),)) for j in best if sample.columns.varied[j]]
    return [Glm(sample, terms, ridge=False), ridge, Glm(sample, squares, ridge=True, shrink_terms=True)]


def _log_ratios(models: list[Glm], z: Matrix) -> Matrix:
    return np.hstack([model(z) for model in models])


def _top(eta: Vector, target: Vector, tail: float) -> float:
    return float(np.quantile(eta, 1 - tail, weights=target, method="inverted_cdf"))


def _choose_tail(eta: Vector, source: Vector, target: Vector) -> tuple[float, float]:
    """Return the share of the target over which to trim a held-out log ratio, and the slope that suits it.

    A curve overshoots in the far tail. A bounded ratio needs trimming sooner, and the held-out loss shows it.
    """
    least = _TAIL_ROWS / effective_size(source)
    choices = []
    for tail in [least, *(tail for tail in _TAILS if tail > least)]:
        phi = np.column_stack([np.ones(len(eta)), np.minimum(eta, _top(eta, target, tail))])
        problem = Problem(LOGISTIC, phi, source, target, np.zeros(2))
        fit = solve(problem, tol=_TAIL_TOLERANCE)
        slope = 1.0 if tail == least else float(np.clip(fit.theta[1], 0, _STEEPEST))
        choices.append((problem.value(fit.theta, fit.eta) + _SELECTION_PENALTY * (tail > least), tail, slope))
    return min(choices)[1:]


def _thin(source: Vector, target: Vector, rng: np.random.RandomState) -> tuple[Index, Vector, Vector]:
    """Return some rows, and their source and target, each adding up to 1."""
    limit = int(np.clip(_THINNED * min(np.count_nonzero(source), np.count_nonzero(target)), *_THINNED_RANGE))
    sides = []
    for weights in (source, target):
        # Poisson sampling: heavy rows are kept more often and count less, so the sample loses little.
        probability = np.minimum(limit * weights, 1) if np.count_nonzero(weights) > limit else 1.0 * (weights > 0)
        kept = rng.uniform(size=len(weights)) < probability
        thinned = np.divide(weights, probability, out=np.zeros(len(weights)), where=kept)
        sides.append(thinned / thinned.sum())
    rows = np.flatnonzero(sides[0] + sides[1])
    return rows, sides[0][rows], sides[1][rows]
