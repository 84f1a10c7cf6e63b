"""Cross-fitting: every fold of every nuisance, whatever those are."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from semidml._typing import Index, Inputs, Vector
from semidml.crossfit.result import FitResult, Running
from semidml.crossfit.tasks import Task, run, thread_share
from semidml.data.scan import Scan
from semidml.data.table import Table
from semidml.learners.folds import deal_groups
from semidml.learners.forms import forms_for
from semidml.learners.model import Model
from semidml.learners.prepare import prepare
from semidml.nuisances.base import Examples, Nuisance
from semidml.nuisances.predicted import Predicted, Predictor, Setup, Split
from semidml.nuisances.recipe import Nuisances
from semidml.scores import Rows, Score
from semidml.scores.rows import unclipped
from semidml.superlearners.linear import is_plain_regression

_INNER_FOLDS = 3


def cross_fit(
    table: Table, scan: Scan, setup: Setup, split: Split, nuisances: Nuisances, running: Running, *, lazy: bool = False
) -> FitResult:
    """Fit the nuisances wave by wave or, if ``lazy``, each on its first use."""
    whole = table.whole  # the complete rows' weights add up to those of all rows
    means = float(table.seen.survey.sum() / whole.m), scan.survey_mean * (table.l / whole.l if whole.l else 1.0)
    if table.is_weighted and not setup.target.two_sample:  # one sample has one scale
        overall = (whole.m * means[0] + whole.l * means[1]) / setup.target.n
        means = overall, overall
    predictor = Predictor(setup, split, nuisances, means, running.n_jobs)
    seen = Predicted(predictor, table.seen)
    rest = Predicted(predictor, table.rest)
    sample = rest
    if scan.sample is not table.rest:
        sample = Predicted(predictor, scan.sample, table.l / max(len(scan.sample), 1))
        if table.stream is None:
            sample.drawn_from = rest, scan.sample.rank - table.m
    fit = FitResult(table, setup, split, nuisances, running, seen, rest, sample, scan.new_levels)
    trainer = Trainer(fit)
    predictor.fit_late = trainer.fit_one
    waves = [] if lazy else sorted({nuisance.wave for nuisance in nuisances if nuisance.wave is not None})
    for wave in waves:
        trainer.fit([nuisance for nuisance in nuisances if nuisance.wave == wave])
    return fit


class Trainer:
    """Builds and runs the fits of one repetition."""

    def __init__(self, result: FitResult) -> None:
        self.result = result
        self.pool = result.pool
        # Streamed partitions are scored side by side, so their models get one thread each.
        self.threads = 1 if result.table.stream else thread_share(result.running.n_jobs)
        self._target_mass: float | None = None

    def fit(self, nuisances: list[Nuisance]) -> None:
        """Fit every fold of some nuisances as one set of tasks, and let each settle."""
        learned = [nuisance for nuisance in nuisances if nuisance.learner is not None]
        if learned:
            self._check_arms()
        folds = self.result.split.all_folds
        # A plain regression is fitted once on all rows, and serves every fold.
        to_fit = [(nuisance, [None] if is_plain_regression(nuisance.learner) else folds) for nuisance in learned]
        models = iter(self.run(self._job(nuisance, fold) for nuisance, own in to_fit for fold in own))
        for nuisance, own in to_fit:
            nuisance.models = [next(models) for _ in own] * (len(folds) // len(own))
        for nuisance in nuisances:
            nuisance.settle(self)

    def fit_one(self, nuisance: Nuisance) -> None:
        """Fit a nuisance that was put off."""
        self.fit([nuisance])

    def _job(self, nuisance: Nuisance, fold: int | None) -> tuple[Model, Examples, Index]:
        """Return the fit on a fold's training rows or, with no fold, on all rows."""
        examples = nuisance.fold_examples(self, fold or 0)
        rows = np.flatnonzero(examples.usable) if fold is None else examples.rows(fold)
        return self.model(nuisance, fold or 0, examples, rows), examples, rows

    def model(self, nuisance: Nuisance, fold: int, examples: Examples, rows: Index) -> Model:
        """Return a fold's unfitted model."""
        running = self.result.running
        seed = None
        if running.seed is not None:
            entropy = [*running.seed, nuisance.seed + nuisance.seed_offset, fold]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        params = nuisance.params[fold] if nuisance.params else None
        learner = prepare(nuisance.learner, params, seed, self.threads)
        label = f"{nuisance.name} = {running.describe(learner)}"
        covariates = self.result.table.seen.inputs(proxies=nuisance.proxies)
        blank = Model(learner, label, forms_for(learner, covariates), covariates.encoder, seed, hidden=nuisance.hidden)
        return nuisance.model(blank, examples, rows, fold)

    def run(self, jobs: Iterable[tuple[Model, Examples, Index]]) -> list[Model]:
        """Fit each model on some rows of its examples."""
        tasks = []
        shared: dict[tuple[int, bool, bool], Inputs] = {}
        for model, examples, rows in jobs:
            key = len(examples.pool), examples.pool.proxies, model.as_frame
            if key not in shared:
                shared[key] = examples.pool.covariates(as_frame=model.as_frame)
            tasks.append(Task(model, shared[key], rows, examples.labels_of(rows), examples.metadata(rows)))
        return run(tasks, self.result.running.n_jobs) if tasks else []

    def inner_predictions(self, nuisance: Nuisance, fold: int, strata: Vector) -> Vector:
        """Predict the seen rows by a cross-fit within a fold's training rows."""
        examples = nuisance.fold_examples(self, fold)
        own = examples.rows(fold)
        groups = examples.pool.groups
        inner = deal_groups(
            strata[own], None if groups is None else groups[own], _INNER_FOLDS, np.random.default_rng(fold)
        )
        subsets = [own[inner != k] for k in np.unique(inner)]
        models = self.run((self.model(nuisance, fold, examples, rows), examples, rows) for rows in subsets)
        predictions = np.array([model(examples.pool.covariates(as_frame=model.as_frame)) for model in models])
        values = predictions.mean(axis=0)
        values[own] = predictions[inner, own]
        return values

    def target_mass(self) -> float:
        """Return the mean of t h over all N rows."""
        fit = self.result
        if fit.score.tilt.constant:
            return 1.0
        if self._target_mass is None:
            self._target_mass = sum(fit.visit(partial(_tilted_mass, fit.score))) / fit.target.n
        return self._target_mass

    def _check_arms(self) -> None:
        """Refuse folds that leave an arm next to nothing to train on."""
        table = self.result.table
        for fold in self.result.split.all_folds:
            trains = self.pool.only_seen.trains(fold)
            for arm, name in enumerate(table.arm_names):
                if (count := np.count_nonzero(table.seen.in_arm(arm) & trains)) < 2:
                    raise ValueError(
                        f"The {name} arm is too small for these folds: fold {fold} trains on {count} of its "
                        "labeled rows. Use other folds, or label more rows."
                    )


def _tilted_mass(score: Score, block: Predicted, rows: Rows) -> float:
    return float(block.design_target @ score.h(unclipped(rows)))
