"""One fold's copy of a learner: fitted in a form that it takes, and read as one finite number per row."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.frozen import FrozenEstimator

from semidml._typing import Index, Inputs, Learner, Vector, take
from semidml.data.encoding import Encoder
from semidml.exceptions import BalanceError
from semidml.learners.classes import ZERO_ONE, places, probabilities
from semidml.learners.forms import Form
from semidml.learners.metadata import fit_with
from semidml.learners.parts import classifies, is_default, library, parts
from semidml.learners.prepare import copy_of, seeded
from semidml.learners.pretrained import adopt_pretrained, class_is_in_doubt
from semidml.learners.threads import one_thread

_TRIAL_ROWS = 20
_CLEAR = 3  # standard errors


@dataclass(frozen=True)
class Metadata:
    """The training rows' clusters and survey weights, where there are any."""

    groups: Index | None
    weights: Vector | None


@dataclass
class Model:
    """A prepared learner. Subclasses say how it is trained and read.

    ``label`` names it in messages. ``forms`` are those to offer it; the first is the one that it took.
    """

    learner: Learner
    label: str
    forms: list[Form]
    encoder: Encoder = field(repr=False)
    seed: int | None = None
    #: The user's names for the classes 0, 1, ...
    levels: Sequence[Hashable] = ZERO_ONE
    #: Rows are predicted later and elsewhere, under the settings of the fit.
    config: dict[str, Any] = field(default_factory=get_config, repr=False)
    #: Covariates that it must not learn from. It gets them as constants, so that the others keep their places.
    hidden: tuple[Hashable, ...] = ()

    @property
    def as_frame(self) -> bool:
        """Whether it needs the covariates as a frame."""
        return self.forms != [Form.MATRIX]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        return ()

    def as_kind(self, kind: type["Model"], **settings: object) -> "Model":
        """Return the same learner, to be trained and read in another way."""
        return kind(**{**vars(self), **settings})

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        fit_with(self.learner, x, *labels, groups=metadata.groups, weights=metadata.weights)

    def _read(self, x: Inputs) -> Vector:
        return self.learner.predict(x)

    def fit(self, x: Inputs, *labels: Vector, metadata: Metadata) -> "Model":
        """Fit in the first form that the learner takes. If it takes none, raise its first complaint."""
        x = self.encoder.with_constant(x, self.hidden)
        unfitted = self.learner
        complaints = []
        for form in self.forms:
            self.learner = adopt_pretrained(copy_of(unfitted) if len(self.forms) > 1 else unfitted, self.levels)
            try:
                self._try(form, x, labels, metadata)
            except BalanceError:
                raise
            except Exception as error:
                complaints.append(error)
            else:
                self.forms = [form]
                return self
        self._explain(x, complaints[0])
        raise complaints[0]

    def _try(self, form: Form, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        if is_default(self.learner):
            self.learner._layout = self.encoder.layout
        with config_context(**self.config), seeded(self.learner, self.seed):
            self._train(form.of(x, self.encoder), labels, metadata)
            # The fit of a pretrained or hand-written part may never look at the covariates.
            untested = any(isinstance(part, FrozenEstimator) or not library(part) for part in parts(self.learner))
            if untested and len(self.forms) > 1:
                self._read(form.of(take(x, slice(_TRIAL_ROWS)), self.encoder))

    def formed(self, x: Inputs) -> Inputs:
        """Return covariates in the form that its learner took."""
        return self.forms[0].of(self.encoder.with_constant(x, self.hidden), self.encoder)

    def __call__(self, x: Inputs) -> Vector:
        """Predict, and refuse anything but one finite number per row."""
        try:
            with config_context(**self.config):
                values = np.asarray(self._read(self.formed(x)), dtype=float)
            if values.shape != (len(x), *self.shape):
                raise ValueError(
                    f"{self.label} returned shape {values.shape} for {len(x)} rows. Return one value per row."
                )
            if bad := np.count_nonzero(~np.isfinite(values)):
                raise ValueError(
                    f"{self.label} returned NaN or infinite values on {bad} of {len(x)} rows. Check the learner."
                )
        except ValueError as error:
            self._explain(x, error)
            raise
        return values

    def _explain(self, x: Inputs, error: Exception) -> None:
        """Name the columns if their missing values or their levels are why a learner failed."""
        is_frame = isinstance(x, pd.DataFrame)
        missing = np.asarray(pd.isna(x)).sum(axis=0)
        if "nan" in str(error).lower() and missing.any():
            names = self.encoder.columns if is_frame else self.encoder.origins
            columns = list(dict.fromkeys(name for name, gaps in zip(names, missing, strict=True) if gaps))
            raise ValueError(
                f"{self.label} does not accept missing values (NaN), which the columns {columns} have. "
                "Use a learner that does, such as LightGBM, or put an imputer in a pipeline. If they are covariates "
                "that were recorded on a subsample, name them in subsample_cols."
            ) from error
        if len(self.forms) > 1 and Form.MATRIX not in self.forms and self.encoder.levels:
            raise ValueError(
                f"{self.label} picks its own columns, so it got {list(self.encoder.levels)} as text or categories, "
                f"and it failed: {error}"
            ) from error


class Classifier(Model):
    """Gives the probability of class 1."""

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        if isinstance(self.learner, FrozenEstimator):
            self._check_class(x, labels[0])
            return
        if classifies(self.learner) and np.ptp(labels[0]) == 0:
            raise ValueError(
                f"{self.label} cannot be fitted: a training fold holds only the value {labels[0][0]:g}. "
                "Use fewer folds, or a regressor for ml_g."
            )
        super()._train(x, labels, metadata)

    def _read(self, x: Inputs) -> Vector:
        return probabilities(self.learner, x)[:, 1]

    def _check_class(self, x: Inputs, y: Vector) -> None:
        """Where a pretrained model's labels leave a doubt, only a clear fit to the rows settles it."""
        if not class_is_in_doubt(self.learner, self.levels):
            return
        probability = self._read(x)
        if not (np.ptp(probability) and np.corrcoef(probability, y)[0, 1] * np.sqrt(len(y)) > _CLEAR):
            raise ValueError(
                f"{self.label} has the classes 0 and 1, and it is not certain which one is the treated level "
                f"{self.levels[1]!r}. Code the treatment as 1 for treated, in the data and in that model's training."
            )


class ClassifierOfProbabilities(Classifier):
    """Learns from probabilities, which a classifier cannot take as labels.

    Each row's class is drawn with its probability. Its mean given the covariates is then the one that is wanted, and it
    is no noisier than an observed outcome would be.
    """

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        drawn = np.random.default_rng(self.seed).random(len(labels[0])) < labels[0]
        super()._train(x, [1.0 * drawn], metadata)


@dataclass
class ProbabilityOfLevel(Model):
    """A pretrained classifier's probability of one level among any number."""

    level: Hashable = None

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        """Leave it as it is."""

    def _read(self, x: Inputs) -> Vector:
        if (
            places(np.ravel(getattr(self.learner, "classes_", [])).tolist(), range(len(self.levels))) is None
            or getattr(self.learner, "order", 0) is None
        ):
            raise ValueError(
                f"{self.label} must have the treatment's levels, {list(self.levels)}, as its classes. Train it on them."
            )
        # Matching its classes to the levels has put its columns in the arms' order.
        return self.learner.predict_proba(x)[:, list(self.levels).index(self.level)]


class Odds(Model):
    """A pretrained classifier's odds against class 1."""

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        """Leave it as it is."""

    def _read(self, x: Inputs) -> Vector:
        return 1 / np.maximum(probabilities(self.learner, x)[:, 1], 1e-300) - 1


@dataclass
class Weights(Model):
    """A Riesz learner. ``floor`` is added to its weights."""

    floor: float = 0.0

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        if library(self.learner) == "semidml":
            is_compact = is_default(self.learner)
            self.learner._names = self.encoder.compact_names if is_compact else self.encoder.names  # for its messages
        super()._train(x, labels, metadata)

    def _read(self, x: Inputs) -> Vector:
        # The fit clips and counts huge weights itself, so the built-in learners need not warn of them.
        predict = self.learner._weights if library(self.learner) == "semidml" else self.learner.predict
        return np.asarray(predict(x)) + self.floor


@dataclass
class SuperLearnerModel(Model):
    """A default learner, which may give ``width`` values for a row. ``ensemble`` fixes its weights."""

    width: int | None = None
    ensemble: Vector | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        return () if self.width is None else (self.width,)

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        with one_thread():
            self.learner.fit(x, *labels, groups=metadata.groups, sample_weight=metadata.weights)
        if self.ensemble is not None:
            self.learner.ensemble = self.ensemble

    @one_thread()
    def _read(self, x: Inputs) -> Vector:
        return self.learner.predict(x)


class NoWeights(Weights):
    """The solution where the floor leaves no target."""

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        """Learn nothing."""

    def _read(self, x: Inputs) -> Vector:
        return np.full(len(x), self.floor)


class Effect(Model):
    """An EconML estimator of the conditional effect."""

    def _train(self, x: Inputs, labels: Sequence[Vector], metadata: Metadata) -> None:
        given = {"groups": metadata.groups, "sample_weight": metadata.weights}
        taken = signature(self.learner.fit).parameters
        self.learner.fit(
            *labels, X=x, **{name: value for name, value in given.items() if value is not None and name in taken}
        )

    def _read(self, x: Inputs) -> Vector:
        return np.ravel(self.learner.effect(x))
