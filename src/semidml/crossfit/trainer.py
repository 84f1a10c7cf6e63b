"""Which rows train each nuisance, and with what labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.isotonic import IsotonicRegression

from semidml._typing import Index, Mask, Vector
from semidml.crossfit.folds import deal
from semidml.crossfit.predictor import Block
from semidml.crossfit.setup import DROPOUT, NUISANCES, OUTCOMES, RIESZ, Learners
from semidml.crossfit.tasks import Task, run, thread_share
from semidml.data.encoding import join
from semidml.data.stack import Stack
from semidml.learners.classes import ZERO_ONE
from semidml.learners.forms import Form, forms_for
from semidml.learners.model import Classifier, Effect, Model, Odds, Weights
from semidml.learners.parts import classifies, has_method, is_pretrained
from semidml.learners.prepare import prepare
from semidml.registry import describe
from semidml.riesz import ClassifierRiesz
from semidml.scores.rows import Rows

_ARM_WORDS = ("control", "treated")
_INNER_FOLDS = 3


@dataclass
class Problem:
    """A nuisance's labels over the pool: the seen rows, then the sampled unlabeled rows if it uses any."""

    kind: str
    usable: Mask
    labels: tuple[Vector, ...]
    floor: float = 0.0
    #: The target is a population, not an arm's few drop-outs, so every fold must hold some of it.
    whole_target: bool = True
    #: A source and a target that owe nothing to the treatments, by which to judge whether a fold is lopsided.
    sizes: tuple[Vector, ...] | None = None


class Trainer:
    """Builds and runs the fits of one repetition."""

    def __init__(self, stack: Stack, seen: Block, sample: Block, learners: Learners) -> None:
        self.stack, self.seen, self.sample, self.learners = stack, seen, sample, learners
        self.split, self.setup = seen.predictor.split, seen.setup
        # Streamed partitions are scored side by side, so their models get one thread each.
        self.threads = 1 if stack.stream else thread_share(learners.n_jobs)
        self._propensities: dict[int, Vector] = {}

    def in_arm(self, arm: int) -> Mask:
        """Tell which seen rows are labeled and in an arm."""
        return (self.seen.d == arm) & ~np.isnan(self.seen.y)

    def pool(self, column: Callable[[Block], Any], size: int | None = None) -> Any:
        """Join a column over the seen rows and, unless ``size`` says they are all, the sample."""
        if size == self.stack.m or not len(self.sample.rows):
            return column(self.seen)
        parts = [column(self.seen), column(self.sample)]
        return np.concatenate(parts) if parts[0].ndim == 1 else join(parts)

    def covariates(self, size: int, *, as_frame: bool) -> Any:
        """Return the pool's covariates."""
        return self.pool(lambda block: block.rows.covariates.frame if as_frame else block.x, size)

    def problem(self, name: str, fold: int | None = None) -> Problem:
        """Return what a nuisance is fitted to, in a fold or overall."""
        y, d = self.seen.y, self.seen.d
        if name in OUTCOMES:
            return Problem("supervised", self.in_arm(OUTCOMES.index(name)), (y,))
        if name == "ml_m":
            return Problem("supervised", np.ones(len(d), dtype=bool), (d.astype(int),))
        if name == "ml_tau":
            return Problem("effect", ~np.isnan(y), (y, d.astype(int)))
        floor, unsampled, sizes = 0.0, np.zeros(len(self.sample.rows)), None
        if name in DROPOUT:
            arm = DROPOUT.index(name)
            source, target = 1.0 * self.in_arm(arm), 1.0 * ((d == arm) & np.isnan(y))
        elif name == "ml_s":
            source = np.append(np.ones(len(d)), unsampled)
            target = np.append(np.zeros(len(d)), self.sample.survey * self.sample.stands_for)
        else:
            score = self.setup.score
            source = np.append(self.in_arm(RIESZ.index(name)), unsampled)
            # A labeled row stands at least for itself. Taking that out gives the paper's KL-Riesz.
            floor = self.setup.design.target(seen=True) if score.tilt.constant else 0.0
            t = self.pool(lambda block: block.t)
            target = t * self._tilt(fold) - floor * source
            sizes = None if score.tilt.constant else (np.append(np.ones(len(d)), unsampled), t)
        return Problem(
            "riesz",
            (source > 0) | (target > 0) | (sizes is not None and sizes[0] > 0),
            (source, target),
            floor,
            name not in DROPOUT,
            sizes,
        )

    def _tilt(self, fold: int | None) -> Vector:
        """Return h over the pool. For a fold it comes from models that never saw that fold."""
        score, learner = self.setup.score, self.learners.by_name.get("ml_m")
        if fold is None or score.tilt.constant or learner is None or is_pretrained(learner):
            return self.pool(lambda block: score.h(Rows(block)))
        if fold not in self._propensities:
            self._propensities[fold] = self._fold_propensity(fold)
        parts = iter(np.split(self._propensities[fold], [self.stack.m]))
        return self.pool(lambda block: score.h(Rows(block, propensity=next(parts))))

    def _fold_propensity(self, fold: int) -> Vector:
        model, m = self.seen.predictor.models["ml_m"][fold], self.stack.m
        values = model(self.covariates(m + len(self.sample.rows), as_frame=model.as_frame))
        if self.setup.design.beta > 0 or self.setup.calibration:
            values[:m] = self.inner_predictions("ml_m", fold, self.seen.d)
        if self.setup.calibration:
            own = self.split.trains(fold, self.seen.rows)
            calibrator = IsotonicRegression(y_min=0.0, y_max=1.0, out_of_bounds="clip")
            values = calibrator.fit(values[:m][own], self.seen.d[own]).predict(values)
        return np.clip(values, self.setup.clipping, 1 - self.setup.clipping)

    def inner_predictions(self, name: str, fold: int, strata: Vector) -> Vector:
        """Predict the seen rows by a cross-fit within a fold's training rows."""
        problem = self.problem(name)
        own = self.training_rows(problem, fold)
        unit = self.seen.position if self.stack.clusters is None else self.stack.clusters[self.seen.position, 0]
        first, codes = np.unique(unit[own], return_index=True, return_inverse=True)[1:]
        inner = deal(strata[own][first], _INNER_FOLDS, np.random.default_rng(fold))[codes]
        models = [self.model(name, problem, fold) for _ in np.unique(inner)]
        x = self.covariates(self.stack.m, as_frame=models[0].as_frame)
        tasks = [self.task(model, problem, x, own[inner != k]) for k, model in enumerate(models)]
        predictions = np.array([model(x) for model in run(tasks, self.learners.n_jobs)])
        values = predictions.mean(axis=0)
        values[own] = predictions[inner, own]
        return values

    def training_rows(self, problem: Problem, fold: int) -> Index:
        """Return the pool rows that train a fold."""
        trains = self.pool(lambda block: self.split.trains(fold, block.rows), len(problem.usable))
        return np.flatnonzero(problem.usable & trains)

    def model(self, name: str, problem: Problem, fold: int, learner: Any = None) -> Model:
        """Return a fold's unfitted copy of a nuisance's learner, or of one given in its place."""
        params = self.learners.params.get(name) if learner is None else None
        learner = self.learners.by_name[name] if learner is None else learner
        seed, label = None, f"{name} = {describe(learner)}"
        if self.learners.seed is not None:
            entropy = [*self.learners.seed, NUISANCES.index(name), fold]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        learner = prepare(learner, params and params[fold], seed, self.threads)
        forms = [Form.MATRIX] if problem.kind == "effect" else forms_for(learner, self.seen.rows.covariates)
        settings = label, forms, self.stack.encoder, seed
        if problem.kind == "effect":
            return Effect(learner, *settings)
        if problem.kind == "supervised":
            kind = Classifier if name == "ml_m" or classifies(learner) else Model
            return kind(learner, *settings, self.stack.levels if name == "ml_m" else ZERO_ONE)
        if isinstance(learner, FrozenEstimator) and hasattr(learner, "predict_proba"):
            return Odds(learner, *settings)  # it knows the whole stack already
        if has_method(learner, "predict_proba"):
            learner = ClassifierRiesz(learner, random_state=seed)
        return Weights(learner, *settings, floor=problem.floor)

    def task(self, model: Model, problem: Problem, x: Any, rows: Index) -> Task:
        """Return the fit of a model on some pool rows."""
        groups = None
        if self.stack.clusters is not None:
            position = self.pool(lambda block: block.position, len(problem.usable))
            groups = self.stack.clusters[position[rows], 0]
        labels = tuple(label[rows] for label in problem.labels)
        if problem.kind == "riesz" and problem.whole_target:
            labels = labels[0], labels[1] * _lopsidedness(problem.sizes or problem.labels, rows, model.label)
        return Task(model, x, rows, labels, groups)

    def check_arms(self) -> None:
        """Refuse folds that leave an arm next to nothing to train on."""
        for fold in range(self.split.n_folds):
            trains = self.split.trains(fold, self.seen.rows)
            for arm, word in enumerate(_ARM_WORDS):
                if (count := np.count_nonzero(self.in_arm(arm) & trains)) < 2:
                    raise ValueError(
                        f"The {word} arm is too small for these folds: fold {fold} trains on {count} of its "
                        "labeled rows. Use other folds, or label more rows."
                    )

    def fit(self, names: list[str]) -> dict[str, list[Model]]:
        """Fit every fold of some nuisances, as one set of tasks."""
        n_folds, tasks = self.split.n_folds, []
        pools: dict[tuple[int, bool], Any] = {}
        for name in names:
            for fold in range(n_folds):
                problem = self.problem(name, fold)
                model, rows = self.model(name, problem, fold), self.training_rows(problem, fold)
                if not problem.whole_target and not problem.labels[1][rows].any():
                    model = Weights(_NoTarget(), name, [Form.MATRIX], model.encoder)
                key = len(problem.usable), model.as_frame
                if key not in pools:
                    pools[key] = self.covariates(key[0], as_frame=key[1])
                tasks.append(self.task(model, problem, pools[key], rows))
        models = run(tasks, self.learners.n_jobs) if tasks else []
        return {name: models[i * n_folds : (i + 1) * n_folds] for i, name in enumerate(names)}


def _lopsidedness(whole: tuple[Vector, ...], rows: Index, label: str) -> float:
    """Return the factor that gives a fold the whole pool's ratio of target to source."""
    source, target = whole
    if not target[rows].any():
        raise ValueError(
            f"{label} cannot be fitted: one fold holds all of the unlabeled rows. Spread them over the folds, "
            "and check that they are not all one cluster."
        )
    factor = (target.sum() / source.sum()) / (target[rows].sum() / source[rows].sum())
    return 1.0 if abs(factor - 1) < 0.02 else factor


class _NoTarget:
    """The solution for a fold with no target rows, as when an arm's only drop-out is held out."""

    def fit(self, X: Any, source: Vector, target: Vector) -> "_NoTarget":
        return self

    def predict(self, X: Any) -> Vector:
        return np.zeros(len(X))
