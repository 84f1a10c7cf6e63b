"""Conformance kits for plugin authors. Each raises an ``AssertionError`` that names the broken rule."""

import pickle
import warnings
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import cloudpickle
import numpy as np
from scipy.special import ndtr
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml._typing import Learner, Matrix, Vector
from semidml.datasets import Simulation, make_one_sample, make_two_sample
from semidml.dml.irm import DoubleMLSemiIRM
from semidml.exceptions import BiasWarning, OverlapWarning
from semidml.learners.prepare import prepare
from semidml.refine import Context
from semidml.registry import lookup
from semidml.riesz import ClassifierRiesz
from semidml.scores import Rows, Score

__all__ = ["check_refiner", "check_riesz_learner", "check_score"]

_COLUMNS = ("mu0", "mu1", "a0", "a1", "w", "propensity", "target", "y", "d")


def _require(condition: Any, subject: Any, rule: str) -> None:
    if not condition:
        raise AssertionError(f"{type(subject).__name__} must {rule}.")


def _instance(given: Any, kind: str) -> Any:
    given = lookup(kind, given) if isinstance(given, str) else given
    instance = given() if isinstance(given, type) else given
    try:
        clone(instance)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise AssertionError(f"{type(instance).__name__} must be clonable by scikit-learn: {error}") from error
    return instance


def check_riesz_learner(learner: Any) -> None:
    """Check a Riesz learner's interface, that it recovers known weights, and that long tails do not blow them up.

    Parameters
    ----------
    learner : instance, class or registered name

    Raises
    ------
    AssertionError
    """
    learner = _instance(learner, "riesz")
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 2))
    new = rng.normal(size=(1000, 2))
    new = new[np.abs(new).max(axis=1) < 2.5]  # no learner is judged where it had no rows
    first = np.arange(4000) < 2000

    def ratio(x: Matrix) -> Vector:
        return np.exp(0.6 * x[:, 0] - 0.18)

    def fit(x: Matrix, source: Vector, target: Vector) -> Any:
        inputs = (x.copy(), source.copy(), target.copy())
        copy = prepare(learner, None, 0, None)
        _require(copy.fit(*inputs) is copy, learner, "return self from fit")
        _require(all(map(np.array_equal, inputs, (x, source, target))), learner, "leave its inputs unchanged")
        return copy

    shifted = x + np.outer(~first, [0.6, 0])
    cases = {
        "two separate samples": (shifted, 1.0 * first, 3.0 * ~first, 3 * ratio(new)),
        "a shift given by target weights": (x, 1.0 * first, ratio(x), 2 * ratio(new)),
        "a shift given by source weights": (x, first / ratio(x), 1.0 * ~first, ratio(new)),
    }
    for case, (rows, source, target, truth) in cases.items():
        fitted = fit(rows, source, target)
        weights = np.asarray(fitted.predict(new))
        _require(weights.shape == (len(new),), learner, f"predict shape (n_rows,), not {weights.shape}")
        _require(np.isfinite(weights).all(), learner, "predict finite weights")
        _require(abs(weights.mean() / truth.mean() - 1) < 0.2, learner, f"match the target's mass, with {case}")
        _require(np.mean((weights - truth) ** 2) < 0.7 * truth.var(), learner, f"beat constant weights, with {case}")
    _require(np.allclose(fitted.predict(new[:7]), weights[:7], rtol=1e-4), learner, "predict each row on its own")
    _require(np.allclose(fit(rows, source, target).predict(new), weights), learner, "repeat itself when seeded")
    _require(np.allclose(_round_trip(fitted).predict(new), weights), learner, "survive pickling")
    for tail, long in {"log-normal": np.exp(1.2 * x[:, 0]), "Pareto": 1 / ndtr(-x[:, 0]) ** (1 / 1.5)}.items():
        _check_long_tail(learner, fit, tail, np.column_stack([long, x[:, 1]]), ndtr(x[:, 0]))


def _check_long_tail(learner: Learner, fit: Callable[..., Learner], tail: str, x: Matrix, rank: Vector) -> None:
    """Source rows thin out along the tail, and the true weights stay under 25."""
    probability = 0.36 - 0.32 * rank
    is_source = np.random.default_rng(1).uniform(size=len(x)) < probability
    train = np.arange(len(x)) % 2 == 0
    far = np.column_stack([x[:, 0].max() * np.array([1, 3, 100]), np.zeros(3)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OverlapWarning)  # a learner may well say that the tail is thin
        fitted = fit(x[train], 1.0 * is_source[train], np.ones(len(x))[train])
        weights = np.asarray(fitted.predict(np.vstack([x[~train], far])))
    _require(np.isfinite(weights).all(), learner, f"predict finite weights, with a {tail} covariate")
    if not _is_users_classifier(learner):
        _require(np.abs(weights).max() < 20 * 25, learner, f"keep weights bounded far out in a {tail} covariate's tail")
        size = np.average(weights[:-3] ** 2, weights=probability[~train]) / np.average(
            probability[~train] ** -2, weights=probability[~train]
        )
        _require(size < 4, learner, f"not inflate the weights' mean square, with a {tail} covariate")


def _is_users_classifier(learner: Learner) -> bool:
    """Its probabilities are used as they come, so their bounds are the user's affair."""
    return isinstance(learner, ClassifierRiesz)


def _round_trip(fitted: Any) -> Any:
    return pickle.loads(cloudpickle.dumps(fitted))  # as on the way to a worker


def _simulations() -> list[Simulation]:
    return [
        make_one_sample(3000, 0.4, selection=0.4, random_state=0),
        make_two_sample(1200, 1800, mean_shift=0.3, random_state=0),
    ]


def _fit(simulation: Simulation, external: Any = None, **settings: Any) -> DoubleMLSemiIRM:
    beta = 0.0 if simulation.data.design == "two-sample" else None
    learners = LinearRegression(), LogisticRegression()
    model = DoubleMLSemiIRM(simulation.data, *learners, n_folds=2, beta=beta, random_state=0, **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BiasWarning)  # it would be about the kit's learners, not the plugin
        warnings.filterwarnings("ignore", "The external_predictions")  # a step may replace them
        return model.fit(external_predictions=external)


class _Watched(BaseEstimator):
    """Runs a step, and checks how it treats the rows."""

    def __init__(self, step: Any) -> None:
        self.step = step

    def fit(self, context: Context) -> "_Watched":
        step = self.step
        blocks = (context.rows, context.sample)
        before = [[getattr(rows, name).copy() for name in _COLUMNS] for rows in blocks]
        _require(step.fit(context) is step, step, "return self from fit")
        _require(not any(isinstance(v, Context) for v in vars(step).values()), step, "not keep the context")
        for rows, saved in zip(blocks, before, strict=True):
            some = np.arange(0, len(rows), 7)
            whole = step.transform(rows)
            part = step.transform(rows.take(some))
            again = _round_trip(step).transform(rows)
            _require(isinstance(whole, Rows), step, "return rows.replace(...) from transform")
            for name, values in zip(_COLUMNS, saved, strict=True):
                result = getattr(whole, name)
                _require(np.array_equal(getattr(rows, name), values, equal_nan=True), step, f"not write into {name}")
                _require(np.allclose(getattr(part, name), result[some], equal_nan=True), step, "work row by row")
                _require(np.allclose(getattr(again, name), result, equal_nan=True), step, "survive pickling")
        return self

    def transform(self, rows: Rows) -> Rows:
        return self.step.transform(rows)


def check_refiner(step: Any) -> None:
    """Check a refinement step's contract on all four scores, and that it keeps a right answer right.

    Parameters
    ----------
    step : instance, class or registered name

    Raises
    ------
    AssertionError
    """
    step = _instance(step, "refine")
    for simulation, score in product(_simulations(), ("ATE", "ATT")):
        truth = getattr(simulation, score.lower())
        external = simulation.external_predictions()
        plain = _fit(simulation, external, score=score)
        try:
            refined = _fit(simulation, external, score=score, refine=_Watched(step))
        except (ValueError, TypeError) as error:
            raise AssertionError(f"{type(step).__name__} must run with score={score!r}: {error}") from error
        _require(abs(refined.coef[0] - truth) < 4 * plain.se[0], step, "keep the estimate near the truth")
        _require(0.7 < refined.se[0] / plain.se[0] < 1.5, step, "keep the standard error near the efficient one")


def check_score(score: Any) -> None:
    """Check that a score is unbiased for its tilted effect, and insensitive to small nuisance errors.

    Parameters
    ----------
    score : instance, class, ``{design: class}`` or registered name

    Raises
    ------
    AssertionError
    """
    score = lookup("score", score) if isinstance(score, str) else score
    if isinstance(score, Mapping):
        for design, each in score.items():
            _require(each.design == design, each(), f"have design={design!r}, under which it is listed")
            check_score(each)
        return
    score = score() if isinstance(score, type) else score
    _require(isinstance(score, Score), score, "subclass semidml.scores.Score")
    simulations = {simulation.data.design: simulation for simulation in _simulations()}
    _require(getattr(score, "design", None) in simulations, score, f"set design to one of {list(simulations)}")

    # A population of three covariate values, listed in full, so that expectations are exact.
    cell, kind = np.array(list(product(range(3), range(3)))).T
    e = np.array([0.2, 0.5, 0.7])[cell]
    s = np.array([0.3, 0.6, 0.4])[cell]
    mu0 = 1.0 * cell
    mu1 = cell**2 + 1.0
    h = score.tilt.weight(e)
    probability = np.choose(kind, [s * (1 - e), s * e, 1 - s])
    d = np.choose(kind, [0, 1, np.nan])
    y = np.choose(kind, [mu0, mu1, np.nan])
    _require(np.shape(h) == e.shape and (h >= 0).all() and h.any(), score, "have a non-negative tilt for each row")
    truth = {"mu0": mu0, "mu1": mu1, "propensity": e, "w": 1 / s}

    def effect(**errors: Vector) -> float:
        rows = Rows(y=y, d=d, target=np.ones(9), **{k: v + errors.get(k, 0) for k, v in truth.items()})
        tilted = rows.w * score.h(rows)
        signal, mass = score.elements(rows.replace(a1=tilted / rows.propensity, a0=tilted / (1 - rows.propensity)))
        return float(probability @ signal / (probability @ mass))

    _require(np.isclose(effect(), h @ (mu1 - mu0) / h.sum()), score, "equal the tilted mean effect at the truth")
    for name, point in product(truth, range(3)):
        nudge = 1e-5 * (cell == point)
        slope = (effect(**{name: nudge}) - effect(**{name: -nudge})) / 2e-5
        _require(abs(slope) < 1e-5, score, f"be orthogonal to {name}: is tilt.slope the derivative of tilt.weight?")
    fitted = _fit(simulations[score.design], score=_round_trip(score))
    _require(np.isfinite(fitted.se[0]) and fitted.se[0] > 0, score, "give a positive standard error")
