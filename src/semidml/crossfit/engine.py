"""One repetition: cross-fit the nuisances, then evaluate anything over all N rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from sklearn.isotonic import IsotonicRegression

from semidml._typing import Matrix, Vector
from semidml.crossfit.folds import Split
from semidml.crossfit.predictor import Block, Predictor, Transform
from semidml.crossfit.setup import DROPOUT, NUISANCES, OUTCOMES, RIESZ, Learners, Setup
from semidml.crossfit.trainer import Trainer
from semidml.data.stack import BatchReader, Scan, Stack
from semidml.learners.parts import has_method
from semidml.scores.rows import Rows
from semidml.scores.sampling import Clustering, Moments, Sampling, Sums, moments_of
from semidml.scores.score import Score

#: Gives some columns for any block of rows.
Columns = Callable[[Rows], Sequence[Vector]]


class CrossFit:
    """The nuisances of one repetition. ``transforms`` holds the refinement steps fitted so far."""

    def __init__(self, stack: Stack, scan: Scan, setup: Setup, split: Split, learners: Learners) -> None:
        self.stack, self.setup, self.score, self.unseen = stack, setup, setup.score, scan.unseen
        share = float(stack.seen.d.mean())
        self.predictor = Predictor(setup, split, learners.external, scan.survey_mean, share, learners.n_jobs)
        self.seen, self.rest = Block(self.predictor, stack.seen), Block(self.predictor, stack.rest)
        self.sample = self.rest
        if scan.sample is not stack.rest:
            self.sample = Block(self.predictor, scan.sample, stack.l / max(len(scan.sample), 1))
        self.trainer = Trainer(stack, self.seen, self.sample, learners)
        self.transforms: list[Transform] = []
        #: False if a callable score hides the parts of the score.
        self.has_parts = True

    def fit(self, only: Sequence[str] = NUISANCES) -> "CrossFit":
        """Fit the nuisances that have a learner."""
        names = [name for name in only if name in self.trainer.learners.by_name]
        if names:
            self.trainer.check_arms()
        # A tilted target depends on the propensity, so its representer has to wait for it.
        later = [] if self.score.tilt.constant else [name for name in names if name in RIESZ]
        self.predictor.models.update(self.trainer.fit([name for name in names if name not in later]))
        self._refuse_hard_labels()
        self._calibrate()
        self.predictor.models.update(self.trainer.fit(later))
        self._normalise_ratios()
        if self.setup.normalize and only == NUISANCES:
            self._normalise_weights()
        return self

    def _refuse_hard_labels(self) -> None:
        if set(np.unique(self.seen.y[~np.isnan(self.seen.y)])) != {0, 1}:
            return
        for name in set(OUTCOMES) & set(self.predictor.models):
            if set(np.unique(self.seen.raw(name)[0])) == {0, 1}:
                raise ValueError(f"{name} predicts only 0 and 1 for a binary outcome. Use a learner of probabilities.")

    def _calibrate(self) -> None:
        if self.setup.calibration is None or not self.predictor.has("ml_m"):
            return
        raw, split = self.seen.raw("ml_m")[0], self.predictor.split
        for fold in range(split.n_folds):
            rows = split.trains(fold, self.seen.rows) | (self.setup.calibration == "pooled")
            model = IsotonicRegression(y_min=0.0, y_max=1.0, out_of_bounds="clip").fit(raw[rows], self.seen.d[rows])
            self.predictor.calibrators.append(model.predict)

    def _normalise_ratios(self) -> None:
        """Make out-of-fold odds add up to the rows that they stand for. A user's classifier is left alone."""
        for name in {"ml_s", *DROPOUT} & set(self.predictor.models):
            if not has_method(self.trainer.learners.by_name[name], "predict_proba"):
                source, target = self.trainer.problem(name).labels
                total = source[: self.stack.m] @ self.seen.raw(name)[0]
                wanted = self.stack.l if name == "ml_s" else target.sum()
                self.predictor.scale[name] = float(wanted / total) if total > 0 else 1.0

    def _normalise_weights(self) -> None:
        """Apply ``normalize_ipw``."""
        seen, scale, n = self.seen, self.predictor.scale, self.setup.design.n
        scale["w"] = n / seen.label_weight.sum()
        mass = None
        for arm, name in enumerate(RIESZ):
            own = self.trainer.in_arm(arm)
            if self.predictor.has(name):
                mass = mass or self._target_mass()
                scale[name] = n * mass / seen.direct_weight(arm)[own].sum()
            elif np.isnan(seen.y).any():
                mass = mass or self._target_mass()
                tilted = seen.label_weight * self.score.h(Rows(seen))
                scale[f"a{arm}"] = n * mass / (tilted * seen.dropout_weight(arm) / seen.arm_chance(arm))[own].sum()
            else:
                scale[f"arm{arm}"] = (seen.label_weight / seen.arm_chance(arm))[own].sum() / n

    def _target_mass(self) -> float:
        if self.score.tilt.constant:
            return 1.0
        if self.stack.stream is None:
            return (
                sum(float(block.t @ self.score.h(Rows(block))) for block in (self.seen, self.rest))
                / self.setup.design.n
            )
        return float(self.moments(partial(_tilted_target, self.score)).mean[0])

    def rows(self, block: Block, *, refined: bool = True) -> Rows:
        """Return a block as scores and steps see it."""
        return block.refined(self.transforms if refined else [])

    @property
    def sampling(self) -> Sampling:
        """How the rows in memory were drawn."""
        clustering, counts = None, self.predictor.split.counts
        if self.stack.clusters is not None and counts is not None:
            clustering = Clustering(self.stack.clusters, self.stack.scatter(self.seen.fold, self.rest.fold), counts)
        return Sampling(self.setup.design.two_sample, self.stack.scatter(True, False), self.rest.survey, clustering)

    def _evaluate(self, columns: Columns, refined: bool) -> tuple[Matrix, Matrix]:
        on_seen = np.column_stack(columns(self.rows(self.seen, refined=refined)))
        if not len(self.rest.rows):
            return on_seen, on_seen[:0]
        return on_seen, np.column_stack(columns(self.rows(self.rest, refined=refined)))

    def columns(self, columns: Columns) -> Matrix:
        """Evaluate columns on all N rows, which must be in memory."""
        return self.stack.scatter(*self._evaluate(columns, refined=True))

    def moments(self, columns: Columns, *, refined: bool = True) -> Moments:
        """Return the means of columns over all N rows, wherever those lie."""
        on_seen, on_rest = self._evaluate(columns, refined)
        if self.stack.clusters is not None:
            return self.sampling.moments(self.stack.scatter(on_seen, on_rest))
        sums = [Sums.of(on_rest, self.rest.survey)]
        if self.stack.stream is not None:
            predictor, transforms = replace(self.predictor, n_jobs=None), self.transforms if refined else []
            job = partial(_sum_batch, self.stack.reader, predictor, transforms, columns)
            sums += [part for parts in self.stack.stream.map(job, "Scoring rows") for part in parts]
        return moments_of(Sums.of(on_seen, self.seen.survey), sums, two_sample=self.setup.design.two_sample)

    @cached_property
    def estimate(self) -> tuple[float, float, float]:
        """Return the estimate, its standard error and the mean target mass."""
        # Working around a first guess keeps a large effect from swamping its variance.
        guess = float(self.rows(self.seen).tau.mean())
        moments = self.moments(partial(score_around, self.score, guess))
        if not np.isfinite(moments.covariance).all():
            raise ValueError(
                f"The score {self.score!r} gave non-finite values. Check its tilt and the outcome's scale."
            )
        if not moments.mean[1] > 0:
            raise ValueError(
                f"The estimated size of the group in {self.score!r} is {moments.mean[1]:.3g}, so its effect is "
                "undefined. The labeled rows cover too little of the target population."
            )
        shift, se = moments.ratio([1, 0], [0, 1])
        return guess + shift, se, float(moments.mean[1])


def score_around(score: Score, effect: float, rows: Rows) -> tuple[Vector, Vector]:
    """Return the score at a value of the effect, and the mass u."""
    signal, mass = score.elements(rows)
    return signal - effect * mass, mass


def _tilted_target(score: Score, rows: Rows) -> list[Vector]:
    return [rows.target * score.h(rows)]


def _sum_batch(
    reader: BatchReader,
    predictor: Predictor,
    transforms: list[Transform],
    columns: Columns,
    batch: pd.DataFrame,
    start: int,
) -> Sums:
    block = Block(predictor, reader(batch, start))
    return Sums.of(np.column_stack(columns(block.refined(transforms))), block.survey)
