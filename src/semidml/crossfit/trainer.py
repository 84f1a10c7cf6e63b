"""Which rows train each nuisance, and with what labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from semidml._typing import Index, Mask, Vector
from semidml.crossfit.learners import Model, is_frozen, prepare, wants_frame
from semidml.crossfit.predictor import Block
from semidml.crossfit.setup import DROPOUT, NUISANCES, OUTCOMES, RIESZ, Learners
from semidml.crossfit.tasks import Task, run, thread_share
from semidml.data.encoding import join
from semidml.data.stack import Stack
from semidml.registry import describe
from semidml.riesz import ClassifierRiesz
from semidml.scores.rows import Rows

_ARM_WORDS = ("control", "treated")


@dataclass
class Problem:
    """A nuisance's labels over the pool: the seen rows, then the sampled unlabeled rows if it uses any."""

    kind: str
    usable: Mask
    labels: tuple[Vector, ...]
    floor: float = 0.0
    #: The target is a population, not an arm's few drop-outs, so every fold must hold some of it.
    whole_target: bool = True


class Trainer:
    """Builds and runs the fits of one repetition."""

    def __init__(self, stack: Stack, seen: Block, sample: Block, learners: Learners) -> None:
        self.stack, self.seen, self.sample, self.learners = stack, seen, sample, learners
        self.split, self.setup = seen.predictor.split, seen.setup
        # Streamed partitions are scored side by side, so their models get one thread each.
        self.threads = 1 if stack.stream else thread_share(learners.n_jobs)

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
        return self.pool(lambda block: block.frame if as_frame else block.x, size)

    def problem(self, name: str) -> Problem:
        """Return what a nuisance is fitted to."""
        y, d = self.seen.y, self.seen.d
        if name in OUTCOMES:
            return Problem("supervised", self.in_arm(OUTCOMES.index(name)), (y,))
        if name == "ml_m":
            return Problem("supervised", np.ones(len(d), dtype=bool), (d.astype(int),))
        if name == "ml_tau":
            return Problem("effect", ~np.isnan(y), (y, d.astype(int)))
        floor, unsampled = 0.0, np.zeros(len(self.sample.rows))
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
            target = self.pool(lambda block: block.t * score.h(Rows(block))) - floor * source
        return Problem("riesz", (source > 0) | (target > 0), (source, target), floor, name not in DROPOUT)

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
        as_frame = problem.kind != "effect" and wants_frame(learner, self.seen.rows.covariates)
        if name == "ml_s" and is_frozen(learner) and hasattr(learner, "predict_proba"):
            return Model(learner, "odds", label, as_frame, self.stack.encoder)  # it knows the whole stack already
        if problem.kind == "riesz" and hasattr(learner, "predict_proba"):
            learner = ClassifierRiesz(learner, random_state=seed)
        return Model(learner, problem.kind, label, as_frame, self.stack.encoder, problem.floor)

    def task(self, model: Model, problem: Problem, x: Any, rows: Index) -> Task:
        """Return the fit of a model on some pool rows."""
        options = {}
        if problem.kind == "riesz" and self.stack.clusters is not None and has_fit_parameter(model.learner, "groups"):
            position = self.pool(lambda block: block.position, len(problem.usable))
            options["groups"] = self.stack.clusters[position[rows], 0]
        labels = tuple(label[rows] for label in problem.labels)
        if problem.kind == "riesz" and problem.whole_target:
            labels = _in_proportion(labels, problem.labels, model.label)
        return Task(model, x, rows, labels, options)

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
            problem = self.problem(name)
            for fold in range(n_folds):
                model, rows = self.model(name, problem, fold), self.training_rows(problem, fold)
                if not problem.whole_target and not problem.labels[1][rows].any():
                    model = Model(_NoTarget(), "riesz", name, model.as_frame, model.encoder)
                key = len(problem.usable), model.as_frame
                if key not in pools:
                    pools[key] = self.covariates(key[0], as_frame=key[1])
                tasks.append(self.task(model, problem, pools[key], rows))
        models = run(tasks, self.learners.n_jobs) if tasks else []
        return {name: models[i * n_folds : (i + 1) * n_folds] for i, name in enumerate(names)}


def _in_proportion(fold: tuple[Vector, ...], whole: tuple[Vector, ...], label: str) -> tuple[Vector, ...]:
    """Give a lopsided fold, as clusters or given folds can make, the whole pool's ratio of target to source."""
    if not fold[1].any():
        raise ValueError(
            f"{label} cannot be fitted: one fold holds all of the unlabeled rows. Spread them over the folds, "
            "and check that they are not all one cluster."
        )
    factor = (whole[1].sum() / whole[0].sum()) / (fold[1].sum() / fold[0].sum())
    return fold if abs(factor - 1) < 0.02 else (fold[0], factor * fold[1])


class _NoTarget:
    """The solution for a fold with no target rows, as when an arm's only drop-out is held out."""

    def fit(self, X: Any, source: Vector, target: Vector) -> "_NoTarget":
        return self

    def predict(self, X: Any) -> Vector:
        return np.zeros(len(X))
