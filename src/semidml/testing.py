"""Conformance kits for plugin authors. Each raises an ``AssertionError`` that names the broken rule."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from semidml._typing import Learner, Matrix, Vector
from semidml.data.semi_data import DoubleMLSemiData
from semidml.datasets import make_one_sample, make_two_sample
from semidml.dml.apos import DoubleMLSemiAPOS
from semidml.dml.irm import DoubleMLSemiIRM
from semidml.exceptions import OverlapWarning, SemiDMLWarning
from semidml.inference.result import Result, against
from semidml.learners.prepare import prepare
from semidml.refine import CheckContext, Context
from semidml.registry import findings_of, lookup, riesz_learner
from semidml.riesz import ClassifierRiesz
from semidml.scores import Rows, Score

__all__ = ["check_diagnostic", "check_refiner", "check_riesz_learner", "check_score"]

_CELLS = 6  # covariate values in the population on which a score is judged
_COLUMNS = ("mu", "a", "w", "target", "y", "d")


def _require(condition: Any, subject: Any, rule: str) -> None:
    if not condition:
        raise AssertionError(f"{_name(subject)} must {rule}.")


def _name(subject: object) -> str:
    return getattr(subject, "__name__", type(subject).__name__)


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
        "source weights on rows that are target rows too": (x, 1 / ratio(x), np.ones(len(x)), ratio(new)),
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


@dataclass(frozen=True)
class _Case:
    """A simulated study, on which a right answer must stay right."""

    name: str
    data: DoubleMLSemiData
    #: Each arm against the first.
    truth: Sequence[float]
    score: str = "ATE"
    #: The true nuisances, where the linear learners would be wrong.
    external: Any = None
    ml_g: type = LinearRegression

    def fit(self, **settings: Any) -> Result:
        data = self.data
        kind = DoubleMLSemiIRM if data.table.n_arms == 2 else DoubleMLSemiAPOS
        options: dict[str, Any] = {"score": self.score} if kind is DoubleMLSemiIRM else {}
        beta = 0.0 if data.design == "two-sample" else None
        model = kind(
            data, self.ml_g(), LogisticRegression(), n_folds=2, beta=beta, random_state=0, **options | settings
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SemiDMLWarning)  # the kit judges the estimate itself
            result = model.fit(external_predictions=self.external).result
        assert result is not None
        return result


class _Unweighted(LinearRegression):
    """A regression that survey weights do not reach, so that the estimate is right only through the residuals'."""

    def fit(self, X: Matrix, y: Vector) -> "_Unweighted":
        return super().fit(X, y)


def _cases() -> Iterator[_Case]:
    """Yield both designs with both estimands, and then drop-outs, survey weights and three arms."""
    one = make_one_sample(3000, 0.4, selection=0.4, random_state=0)
    two = make_two_sample(1200, 1800, mean_shift=0.3, random_state=0)
    for simulation, score in product((one, two), ("ATE", "ATT")):
        name = f"score={score!r} in the {simulation.data.design} design"
        yield _Case(
            name, simulation.data, [getattr(simulation, score.lower())], score, simulation.external_predictions()
        )
    # Drop-outs make the weights more uneven, so a step that learns them anew needs more rows to be near efficient.
    lost = make_two_sample(4000, 4000, mean_shift=0.3, dropout=True, random_state=0)
    yield _Case("drop-outs", lost.data, [lost.ate], external=lost.external_predictions())
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(9000, 5)), columns=two.data.x_cols).assign(d=rng.integers(3, size=9000))
    noise = rng.normal(size=len(rows))
    rows["y"] = rows["x1"] + rows["d"] * (1 + rows["x2"]) + noise
    # The survey takes treated rows with a high outcome more often, which only its weights undo.
    probability = np.where((rows["d"] == 1) & (noise > 0), 1.0, 0.25)
    survey = rows.assign(weight=1 / probability)[(rng.random(len(rows)) < probability) & (rows["d"] < 2)]
    yield _Case("survey weights", DoubleMLSemiData(survey, "y", "d", sample_weights="weight"), [1.0], ml_g=_Unweighted)
    yield _Case("three arms", DoubleMLSemiData(rows[:1500], "y", "d"), [1.0, 2.0])


def _snapshot(rows: Rows) -> dict[str, Matrix]:
    """Copy the columns that a plugin may read. With more than two arms there is no one propensity score."""
    names = (*_COLUMNS, "propensity") if len(rows.mu) == 2 else _COLUMNS
    return {name: np.array(getattr(rows, name)) for name in names}


def _require_unchanged(plugin: object, rows: Rows, before: dict[str, Matrix]) -> None:
    for name, values in _snapshot(rows).items():
        _require(np.array_equal(values, before[name], equal_nan=True), plugin, f"not write into {name}")


class _Watched(BaseEstimator):
    """Runs a step, and checks how it treats the rows."""

    def __init__(self, step: Any) -> None:
        self.step = step

    def fit(self, context: Context) -> "_Watched":
        step = self.step
        blocks = [rows for rows in (context.rows, context.sample) if len(rows)]
        before = list(map(_snapshot, blocks))
        _require(step.fit(context) is step, step, "return self from fit")
        _require(not any(isinstance(v, Context) for v in vars(step).values()), step, "not keep the context")
        for rows, saved in zip(blocks, before, strict=True):
            some = np.arange(0, len(rows), 7)
            whole = step.transform(rows)
            _require(isinstance(whole, Rows), step, "return rows.replace(...) from transform")
            part = _snapshot(step.transform(rows.take(some)))
            again = _snapshot(_round_trip(step).transform(rows))
            _require_unchanged(step, rows, saved)
            for name, result in _snapshot(whole).items():
                _require(np.allclose(part[name], result[..., some], equal_nan=True), step, "work row by row")
                _require(np.allclose(again[name], result, equal_nan=True), step, "survive pickling")
        return self

    def transform(self, rows: Rows) -> Rows:
        return self.step.transform(rows)


def check_refiner(step: Any) -> None:
    """Check a refinement step's contract, and that it keeps a right answer right.

    It is tried on all four scores, and with drop-outs, survey weights and three arms. A step that is not meant for one
    of those may say so by raising ``NotImplementedError``.

    Parameters
    ----------
    step : instance, class or registered name

    Raises
    ------
    AssertionError
    """
    step = _instance(step, "refine")
    n_run = 0
    for case in _cases():
        plain = case.fit()
        try:
            refined = case.fit(refine=_Watched(step))
        except NotImplementedError:
            continue
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise AssertionError(f"{type(step).__name__} must run with {case.name}: {error}") from error
        n_run += 1
        for truth, before, after in zip(
            case.truth, against(plain, 0).values(), against(refined, 0).values(), strict=True
        ):
            is_near = abs(after.effect - truth) < 4 * before.se
            _require(is_near, step, f"keep the estimate near the truth, with {case.name}")
            is_efficient = 0.7 < after.se / before.se < 1.5
            _require(is_efficient, step, f"keep the standard error near the efficient one, with {case.name}")
    _require(n_run, step, "run with at least one of the kit's studies")


def check_diagnostic(check: Any) -> None:
    """Check a function for ``semidml_checks``: that it gives findings, changes nothing, and passes valid studies.

    It is tried on the same studies as in ``check_refiner``.

    Parameters
    ----------
    check : function or registered name

    Raises
    ------
    AssertionError
    """
    check = lookup("check", check) if isinstance(check, str) else check
    for case in _cases():
        context = CheckContext(case.fit().estimates[0], riesz_learner)
        try:
            findings = findings_of(check, context)
        except Exception as error:
            raise AssertionError(f"{_name(check)} must run with {case.name}: {error}") from error
        _require(
            not any(finding.matters for finding in findings),
            check,
            f"give no warning on a valid study with {case.name}",
        )


def check_score(score: Any) -> None:
    """Check that a score is unbiased for its tilted effect, and insensitive to small nuisance errors.

    It is tried with drop-outs and survey weights too. A score that defines ``elements`` may read the covariates, which
    are ``x1`` to ``x5`` and lie between -2 and 2.

    Parameters
    ----------
    score : instance, class, ``{design: class}`` or registered name

    Raises
    ------
    AssertionError
    """
    score = lookup("score", score) if isinstance(score, str) else score
    if isinstance(score, Mapping):
        for design, own_score in score.items():
            _require(own_score.design == design, own_score(), f"have design={design!r}, under which it is listed")
            check_score(own_score)
        return
    score = score() if isinstance(score, type) else score
    _require(isinstance(score, Score), score, "subclass semidml.scores.Score")
    designs = ["one-sample", "two-sample"]
    _require(getattr(score, "design", None) in designs, score, f"set design to one of {designs}")
    _require(hasattr(score, "tilt"), score, "set a tilt")
    _require(type(score).h is Score.h, score, "leave h to its tilt, since the weights read only that")
    _check_expectations(score, _Population(response=1.0, survey=False), "")
    _check_expectations(score, _Population(response=0.6, survey=False), ", with drop-outs")
    _check_expectations(score, _Population(response=1.0, survey=True), ", with survey weights")
    case = next(case for case in _cases() if case.data.design == score.design)
    fitted = replace(case, external=None).fit(score=_round_trip(score))
    _require(np.isfinite(fitted.se) and fitted.se > 0, score, "give a positive standard error")


class _Population:
    """A few covariate values, each with every kind of row, listed in full so that expectations are exact."""

    def __init__(self, response: float, survey: bool) -> None:
        # The kinds: a control and a treated row with an outcome, the same without one, and an unlabeled row.
        self.cell, kind = np.array(list(product(range(_CELLS), range(5)))).T
        self.x = np.random.default_rng(0).permuted(np.tile(np.linspace(-2, 2, _CELLS), (5, 1)), axis=1).T[self.cell]
        e = np.linspace(0.2, 0.7, _CELLS)[self.cell]
        s = 0.45 + 0.15 * np.sin(self.cell)
        self.truth = {"mu0": 1.0 * self.cell, "mu1": self.cell**2 + 1.0, "propensity": e, "w": 1 / s}
        self.response = response
        self.d = np.choose(kind, [0, 1, 0, 1, np.nan])
        self.y = np.choose(kind, [self.truth["mu0"], self.truth["mu1"], np.nan, np.nan, np.nan])
        self.survey = 1.0 + (kind + self.cell) % 3 if survey else np.ones(len(kind))
        in_arm = [s * (1 - e), s * e]
        share = np.choose(kind, [*np.multiply(response, in_arm), *np.multiply(1 - response, in_arm), 1 - s])
        self.probability = share / self.survey

    def expectations(self, score: Score, **errors: Vector) -> Matrix:
        """Return the score's mean signal and mass in each cell, with some errors in the nuisances."""
        drawn = self.probability > 0
        nuisances = {name: values + errors.get(name, 0) for name, values in self.truth.items()}
        e = nuisances["propensity"]
        tilted = nuisances["w"] * score.tilt.weight(e) / self.response
        frame = pd.DataFrame(self.x, columns=[f"x{j + 1}" for j in range(self.x.shape[1])])
        place = np.arange(len(e))
        rows = Rows(
            y=self.y, d=self.d, x=self.x, frame=frame, position=place, fold=place % 2, target=self.survey,
            survey=self.survey, a=(tilted / (1 - e), tilted / e), **nuisances,
        ).take(drawn)  # fmt: skip
        return np.array(
            [np.bincount(self.cell[drawn], self.probability[drawn] * part) for part in score.elements(rows)]
        )


def _check_expectations(score: Score, population: _Population, where: str) -> None:
    h = score.tilt.weight(population.truth["propensity"])
    _require(
        np.shape(h) == population.cell.shape and (h >= 0).all() and h.any(),
        score,
        "have a non-negative tilt for each row",
    )

    def effect(**errors: Vector) -> float:
        signal, mass = population.expectations(score, **errors).sum(axis=1)
        return float(signal / mass)

    # A score that reads the covariates chooses its own mass in each cell. Neither drop-out nor a survey may move that.
    mass = _Population(response=1.0, survey=False).expectations(score)[1]
    _require(mass.any(), score, "give a mass to some of the kit's rows, whose covariates lie between -2 and 2")
    effects = (population.truth["mu1"] - population.truth["mu0"]).reshape(_CELLS, -1)[:, 0]
    _require(
        np.isclose(effect(), mass @ effects / mass.sum()), score, f"equal the tilted mean effect at the truth{where}"
    )
    for name, cell in product(population.truth, range(_CELLS)):
        nudge = 1e-5 * (population.cell == cell)
        slope = (effect(**{name: nudge}) - effect(**{name: -nudge})) / 2e-5
        _require(
            abs(slope) < 1e-5, score, f"be orthogonal to {name}{where}: is tilt.slope the derivative of tilt.weight?"
        )
