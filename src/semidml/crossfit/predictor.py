"""From fitted fold models to the nuisance values of any block of rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from semidml._progress import progress
from semidml._typing import Index, Matrix, Vector
from semidml.crossfit.folds import Split
from semidml.crossfit.setup import DROPOUT, OUTCOMES, RIESZ, Setup
from semidml.data.stack import RowSet
from semidml.learners.model import Model
from semidml.riesz.base import take
from semidml.scores.rows import Rows

#: A fitted refinement step: gives the columns that it changes.
Transform = Callable[[Rows], dict[str, Any]]
_CHUNK_VALUES = 2_000_000


class Unavailable(ValueError):
    """A nuisance value is needed that was neither fitted nor given."""


@dataclass
class Predictor:
    """The fold models, and the constants found from the seen rows. It holds no streamed rows."""

    setup: Setup
    split: Split
    external: dict[str, Vector]
    survey_mean: float
    treated_share: float
    n_jobs: int | None
    models: dict[str, list[Model]] = field(default_factory=dict)
    #: Factors that normalise a nuisance or a weight, by name.
    scale: dict[str, float] = field(default_factory=dict)
    calibrators: list[Callable[[Vector], Vector]] = field(default_factory=list)

    def has(self, name: str) -> bool:
        """Tell whether a nuisance was fitted or given."""
        return name in self.models or name in self.external

    def predict(self, names: list[str], rows: RowSet, fold: Index) -> Matrix:
        """Predict each row by its fold's models, a chunk at a time."""
        values = np.empty((len(names), len(rows)))
        size = max(_CHUNK_VALUES // len(rows.covariates.encoder.names), 1000)

        def fill(part: slice, folds: range) -> None:
            forms = {model.as_frame for name in names for model in self.models[name]}
            x = {as_frame: rows.covariates.read(part, as_frame=as_frame) for as_frame in forms}
            for k in folds:
                if len(own := np.flatnonzero(fold[part] == k)):
                    for name, out in zip(names, values, strict=True):
                        model = self.models[name][k]
                        out[part][own] = model(take(x[model.as_frame], own))

        parts, folds = [slice(at, at + size) for at in range(0, len(rows), size)], range(self.split.n_folds)
        jobs = [(part, folds) for part in parts]
        if (workers := effective_n_jobs(self.n_jobs) if self.n_jobs else 1) > len(parts):
            jobs = [(part, folds[i::workers]) for part in parts for i in range(workers)]
        if len(jobs) == 1:
            fill(*jobs[0])
            return values
        with progress(len(jobs), "Predicting") as bar:
            # Threads share the rows and the models, and learners release the GIL while they predict.
            parallel = Parallel(workers, backend="threading", return_as="generator")
            for _ in parallel(delayed(fill)(*job) for job in jobs):
                bar.update()
        return values


class Block:
    """The columns behind ``Rows``, each predicted on first use. ``stands_for`` reweights a sample."""

    power = 1.0

    def __init__(self, predictor: Predictor, rows: RowSet, stands_for: float = 1.0) -> None:
        self.predictor, self.rows, self.stands_for = predictor, rows, stands_for
        self.setup, self.y, self.d, self.position = predictor.setup, rows.y, rows.d, rows.position
        #: Number of rows on which each nuisance was clipped.
        self.clipped: dict[str, int] = {}
        self._raw: dict[str, Vector] = {}
        self._changes: list[dict[str, Any]] = []

    def refined(self, transforms: list[Transform]) -> Rows:
        """Return the rows after the first refinement steps, each of which runs once on a block."""
        rows = Rows(self)
        for number, transform in enumerate(transforms):
            if number == len(self._changes):
                self._changes.append(transform(rows))
            rows = rows.replace(**self._changes[number])
        return rows

    def raw(self, *names: str) -> list[Vector]:
        """Return predictions as the learners or the user gave them."""
        predictor = self.predictor
        for name in set(names) - set(self._raw) - set(predictor.models):
            if name not in predictor.external:
                raise Unavailable(f"The propensity is needed here, and {name} is None. Pass a classifier.")
            if missing := np.count_nonzero(np.isnan(values := predictor.external[name][self.position])):
                raise Unavailable(
                    f"external_predictions for {name!r} are NaN on {missing} "
                    f"{'labeled' if self.rows.seen else 'unlabeled'} rows, where they are needed. Fill them in."
                )
            self._raw[name] = values
        if new := [name for name in names if name not in self._raw]:
            self._raw.update(zip(new, predictor.predict(new, self.rows, self.fold), strict=True))
        return [self._raw[name] for name in names]

    def used(self) -> set[str]:
        """Name the nuisances that have been read so far."""
        return set(self._raw)

    def _scaled(self, name: str) -> Vector:
        return self.raw(name)[0] * self.predictor.scale.get(name, 1.0)

    def _clip(self, name: str, values: Vector, low: float, high: float) -> Vector:
        self.clipped[name] = int(np.count_nonzero((values < low) | (values > high)))
        return np.clip(values, low, high)

    def _emphasise(self, values: Vector, weights: Vector | None) -> Vector:
        return values if weights is None else values * weights[self.position]

    @property
    def x(self) -> Matrix:
        """The covariates as numbers."""
        return self.rows.covariates.matrix

    @property
    def frame(self) -> pd.DataFrame:
        """The covariates by name."""
        return self.rows.covariates.encoder.floats(self.rows.covariates.frame)

    @cached_property
    def fold(self) -> Index:
        """The fold that scores each row."""
        return self.predictor.split.fold(self.rows)

    @property
    def survey(self) -> Vector:
        """The survey weight, with mean 1 in the row's sample."""
        mean = 1.0 if self.rows.seen else self.predictor.survey_mean
        return self.rows.survey if mean == 1 else self.rows.survey / mean

    @property
    def t(self) -> Vector:
        """The design's target weight."""
        return self.survey * (self.stands_for * self.setup.design.target(seen=self.rows.seen))

    @property
    def target(self) -> Vector:
        """The target weight, with the user's ``weights``."""
        return self._emphasise(self.t, self.setup.weights)

    @cached_property
    def _outcomes(self) -> list[Vector]:
        if not self.predictor.has("ml_tau"):
            return self.raw(*OUTCOMES)
        # Move both regressions until they differ by tau, and the better-sampled arm's less.
        g0, g1, tau = self.raw(*OUTCOMES, "ml_tau")
        mu0 = g0 + self.predictor.treated_share * (g1 - g0 - tau)
        return [mu0, mu0 + tau]

    @property
    def mu0(self) -> Vector:
        """The control outcome regression."""
        return self._outcomes[0]

    @property
    def mu1(self) -> Vector:
        """The treated outcome regression."""
        return self._outcomes[1]

    @cached_property
    def propensity(self) -> Vector:
        """e(x), calibrated and clipped."""
        values = self.raw("ml_m")[0].copy()
        for k, calibrate in enumerate(self.predictor.calibrators):
            if (own := self.fold == k).any():
                values[own] = calibrate(values[own])
        return self._clip("ml_m", values, self.setup.clipping, 1 - self.setup.clipping)

    @cached_property
    def seen_chance(self) -> Vector:
        """s(x), clipped relative to the labeled share."""
        share = self.setup.design.labeled_share
        if not self.predictor.has("ml_s"):
            return np.full(len(self.rows), share if self.setup.same_population else np.nan)
        if "ml_s" in self.predictor.external:
            chance = self.raw("ml_s")[0]
        else:  # the model gives the odds against being seen
            chance = 1 / (1 + np.maximum(self._scaled("ml_s"), -0.5))
        return self._clip("ml_s", chance, self.setup.clipping * share, 1.0)

    @property
    def label_weight(self) -> Vector:
        """The design's w(x)."""
        design = self.setup.design
        chance = self.seen_chance if design.beta < 1 else np.ones(len(self.rows))  # the labeled rows are the target
        return design.label_weight(chance) * self.predictor.scale.get("w", 1.0)

    @property
    def w(self) -> Vector:
        """w(x), with the user's ``weights``."""
        return self._emphasise(self.label_weight, self.setup.weights)

    def dropout_weight(self, arm: int) -> Vector | float:
        """Return 1 / P(outcome seen | arm, x)."""
        if not self.predictor.has(DROPOUT[arm]):
            return 1.0
        return self._clip(DROPOUT[arm], 1 + self._scaled(DROPOUT[arm]), 1.0, 1 / self.setup.clipping)

    def arm_chance(self, arm: int) -> Vector:
        """Return P(D = arm | x)."""
        return self.propensity if arm else 1 - self.propensity

    def inverse_weight(self, arm: int, label_weight: Vector | float, normaliser: float = 1.0) -> Vector:
        """Return w h / P(D = arm | x), normalised the way DoubleML does it, through the propensity."""
        chance = self.arm_chance(arm) * normaliser
        h = self.setup.score.tilt.weight(chance if arm else 1 - chance)
        if self.predictor.has("ml_s"):
            h = np.maximum(h, 0)  # a normalised chance can pass 1
        return self._emphasise(label_weight * self.dropout_weight(arm) * h / chance, self.setup.weights_bar)

    def direct_weight(self, arm: int) -> Vector:
        """Return a fitted a_d. No row may outweigh the whole target."""
        n = self.setup.design.n
        return self._clip(RIESZ[arm], self._scaled(RIESZ[arm]), -n, n)

    def _residual_weight(self, arm: int) -> Vector:
        if self.predictor.has(RIESZ[arm]):
            return self._emphasise(self.direct_weight(arm), self.setup.weights_bar)
        return self.inverse_weight(
            arm, self.label_weight, self.predictor.scale.get(f"arm{arm}", 1.0)
        ) * self.predictor.scale.get(f"a{arm}", 1.0)

    @cached_property
    def a0(self) -> Vector:
        """The control arm's residual weight."""
        return self._residual_weight(0)

    @cached_property
    def a1(self) -> Vector:
        """The treated arm's residual weight."""
        return self._residual_weight(1)
