"""A block of rows with its nuisance values, each predicted on first use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.table import Block
from semidml.learners.model import Model
from semidml.learners.predict import predict_by_fold
from semidml.scores import Rows, Score

if TYPE_CHECKING:
    from semidml.study import Study, Target

#: A fitted refinement step: gives the columns that it changes.
Transform = Callable[[Rows], dict[str, Any]]


class Unavailable(ValueError):
    """A nuisance value is needed that was neither fitted nor given."""


@dataclass(frozen=True)
class Setup:
    """The estimand and the settings of one repetition.

    ``weights`` and ``weights_bar`` are DoubleMLIRM's, over the N rows. ``calibration`` is None,
    "pooled" or "cross-fitted".
    """

    study: "Study"
    score: Score
    clipping: float
    calibration: str | None
    normalize: bool
    #: The two samples' survey weights are on one scale.
    one_weight_scale: bool
    weights: Vector | None
    weights_bar: Vector | None

    @property
    def target(self) -> "Target":
        """The population that the estimate is for."""
        return self.study.target

    @property
    def target_weights(self) -> Vector | None:
        """What multiplies each row's t and w: the user's ``weights``, and those that match any margins."""
        return self.target.reweighted(self.weights)

    @property
    def residual_weights(self) -> Vector | None:
        """The same for its a."""
        return self.target.reweighted_residuals(self.weights_bar)


class Split(Protocol):
    """The folds of one repetition. ``crossfit/folds.py`` has its kinds.

    A repetition may average the predictions of several splits. Their folds are then numbered on from the first split's.
    """

    n_folds: int
    n_splits: int = 1
    #: With clusters, each fold's number of clusters of each variable.
    counts: Matrix | None

    @property
    def all_folds(self) -> range:
        """The folds of all splits. Each has a model of every nuisance."""
        return range(self.n_splits * self.n_folds)

    @property
    def first(self) -> "Split":
        """The first split, as a repetition of its own."""
        return self

    def fold(self, block: Block) -> Index:
        """Return each row's fold in the first split."""

    def folds(self, block: Block) -> tuple[Index, ...]:
        """Return each row's fold in every split."""
        return (self.fold(block),)

    def scoring_folds(self, block: Block) -> tuple[Index, ...]:
        """Return those of them whose predictions are averaged."""
        return self.folds(block)

    def trains(self, fold: int, block: Block) -> Mask:
        """Tell which rows may train a fold's models."""


def mean_over_splits(by_split: Sequence[Matrix]) -> Matrix:
    """Average some values. Those of a single split are not copied."""
    return by_split[0] if len(by_split) == 1 else np.mean(by_split, axis=0)


class Source(Protocol):
    """Where raw values come from: the user, or a model per fold."""

    name: str
    proxies: bool
    given: Callable[[Block], Vector] | None
    models: Sequence[Model]


class Recipe(Protocol):
    """Makes the columns of ``Rows`` from the nuisances. ``Nuisances`` in ``recipe.py`` implements it."""

    def column(self, name: str, rows: "Predicted") -> Any:
        """Return one column."""


@dataclass
class Predictor:
    """All that it takes to predict a block. It holds no rows, so it can go to a worker."""

    setup: Setup
    split: Split
    recipe: Recipe
    #: What the survey weights of the seen and of the unlabeled rows are divided by.
    survey_means: tuple[float, float]
    n_jobs: int | None
    #: Fits a nuisance that was put off until its first use.
    fit_late: Callable[[Any], None] | None = None


class Predicted:
    """The columns behind ``Rows``. In a sample, each row ``stands_for`` that many."""

    power = 1.0
    residual_scale = 1.0
    _fixed_mass = None
    _augmentation: tuple[Vector, ...] | None = None
    _copy_of_seen: Mask | None = None
    _cross_weights = None

    def __init__(self, predictor: Predictor, block: Block, stands_for: float = 1.0) -> None:
        self.predictor = predictor
        self.block = block
        self.stands_for = stands_for
        self.setup = predictor.setup
        self.d = block.d
        self.position = block.position
        self._batch = block.batch
        #: Number of rows on which each nuisance was clipped.
        self.clipped: dict[str, int] = {}
        #: The values of each nuisance that has been read, as its learner or the user gave them.
        self.read: dict[str, Vector] = {}
        #: For a sample of rows in memory: those rows, whose values it can borrow, and its places among them.
        self.drawn_from: tuple[Predicted, Index] | None = None
        self._columns: dict[object, Any] = {}

    def __len__(self) -> int:
        return len(self.block)

    def __getattr__(self, name: str) -> Any:
        """Compute a column such as ``mu`` or ``a`` on first use, by ``Nuisances.column``."""
        if name not in Rows.__annotations__:
            raise AttributeError(name)
        return self.once(name, lambda: self.predictor.recipe.column(name, self))

    def once(self, key: object, compute: Callable[[], Any]) -> Any:
        """Compute something of these rows, and keep it."""
        if key not in self._columns:
            self._columns[key] = compute()
        return self._columns[key]

    def forget(self) -> None:
        """Drop the columns. A step's may point back here, and would keep a batch alive until a garbage collection."""
        self._columns.clear()

    def refined(self, transforms: tuple[Transform, ...]) -> Rows:
        """Return the rows after some refinement steps, each of which runs once on a block."""
        if not transforms:
            return Rows(self)
        before = self.refined(transforms[:-1])
        return before.replace(**self.once(transforms, lambda: transforms[-1](before)))

    def raw(self, *sources: Source) -> list[Vector]:
        """Return values as the learners or the user gave them. Those asked for together share a pass over the rows."""
        for source in sources:
            if self.drawn_from is not None and source.name in self.drawn_from[0].read:
                self.read.setdefault(source.name, self.drawn_from[0].read[source.name][self.drawn_from[1]])
            elif source.name not in self.read and source.given is not None:
                self.read[source.name] = source.given(self.block)
            elif source.name not in self.read and not source.models and self.predictor.fit_late is not None:
                self.predictor.fit_late(source)
        if new := [source for source in sources if source.name not in self.read]:
            models = [source.models for source in new]
            inputs = self.block.inputs(proxies=new[0].proxies)
            by_split = [predict_by_fold(models, inputs, fold, self.predictor.n_jobs) for fold in self._folds]
            values = map(mean_over_splits, zip(*by_split, strict=True))
            self.read.update(zip((source.name for source in new), values, strict=True))
        return [self.read[source.name] for source in sources]

    def clip(self, name: str, values: Vector, low: float, high: float) -> Vector:
        """Clip a nuisance's values, and count the rows."""
        outside = (values < low) | (values > high)
        self.clipped[name] = int(np.count_nonzero(outside if values.ndim == 1 else outside.any(axis=1)))
        return np.clip(values, low, high)

    def times(self, values: Vector, weights: Vector | None) -> Vector:
        """Multiply by these rows' part of some weights of all N rows, if there are any."""
        return values if weights is None else values * weights[self.position]

    @property
    def x(self) -> Matrix:
        """The covariates as numbers."""
        return self.block.covariates.matrix

    @property
    def _compact(self) -> Matrix:
        """The same, with each category of many levels as one column of codes."""
        return self.block.covariates.compact

    @property
    def _compact_with_proxies(self) -> Matrix:
        """The same, with any proxies of the seen rows."""
        return self.block.inputs(proxies=True).compact

    @property
    def frame(self) -> pd.DataFrame:
        """The covariates by name."""
        covariates = self.block.covariates
        return covariates.encoder.floats(covariates.frame)

    @cached_property
    def fold(self) -> Index:
        """Each row's fold in the first split."""
        return self.predictor.split.fold(self.block)

    @cached_property
    def _folds(self) -> tuple[Index, ...]:
        """The folds whose models score each row."""
        return self.predictor.split.scoring_folds(self.block)

    def in_fold(self, fold: int) -> Mask:
        """Tell which rows a fold's models score."""
        return np.any([own == fold for own in self._folds], axis=0)

    def put_in(self, folds: tuple[Index, ...]) -> None:
        """Choose the folds of rows that are in no split."""
        self.fold = folds[0]
        self._folds = folds

    @property
    def survey(self) -> Vector:
        """The survey weight, with mean 1 in the row's sample."""
        mean = self.predictor.survey_means[not self.block.seen]
        return self.block.survey if mean == 1 else self.block.survey / mean

    @property
    def design_target(self) -> Vector:
        """The target weight t, times the survey weight. ``target`` adds any further weights."""
        target = self.setup.target
        return self.survey * (self.stands_for * target.weight(seen=self.block.seen))

    @property
    def target(self) -> Vector:
        """The target weight, with the user's ``weights`` and those that match any margins."""
        return self.times(self.design_target, self.setup.target_weights)

    @property
    def reweighting(self) -> Vector | float:
        """The part of a that comes from the user's ``weights``, and from matching."""
        weights = self.setup.residual_weights
        return 1.0 if weights is None else weights[self.position]

    @property
    def h(self) -> Vector:
        """The estimand's tilt."""
        return self.setup.score.h(Rows(self))


class Copies(Predicted):
    """Rows of the table again, with imputed values and survey weights that may be negative.

    They are scored as unlabeled rows are, and each one's values are added to those of the row at its position.
    ``crossfit/augmentation.py`` has the formulas. Copies ``of_seen`` rows stand for those, and others for the target's.
    """

    def __init__(
        self,
        predictor: Predictor,
        block: Block,
        folds: tuple[Index, ...],
        *,
        target_weight: float = 1.0,
        of_seen: bool = False,
    ) -> None:
        super().__init__(predictor, block)
        self.put_in(folds)
        self.target_weight = target_weight
        #: The probability of its imputed covariates.
        self.probability: Vector = np.ones(len(block))
        #: For each imputation that it stands for, its share and the same rows with their arm and their outcome.
        self.labeled: list[tuple[Vector, Predicted]] = []
        self._copy_of_seen = np.broadcast_to(of_seen, len(block))

    @property
    def survey(self) -> Vector:
        """The block's weights, as they are."""
        return self.block.survey

    @property
    def design_target(self) -> Vector:
        """Those times ``target_weight``."""
        return self.survey * self.target_weight
