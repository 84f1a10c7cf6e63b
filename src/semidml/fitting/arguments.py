"""A model's arguments as the user gave them, and the checks of the simple ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np

from semidml._typing import Auto, Borrow, InferenceName, Learner, Seed, SurvivalMeasure, Vector
from semidml.learners.parts import is_auto
from semidml.nuisances.known import Known
from semidml.refine.context import Step
from semidml.scores import Score

OutcomeLearner: TypeAlias = Learner | Mapping[Any, Learner] | Literal["auto", "linear"]
Probability: TypeAlias = Known | Mapping[Any, Known | float] | float
PropensityLearner: TypeAlias = Learner | Probability | Auto | None
#: A name is that of a Riesz learner, which a plugin may offer.
WeightLearner: TypeAlias = Learner | Probability | str | None
Refinement: TypeAlias = Step | str | Sequence[Step | str] | None
AnyScore: TypeAlias = str | Score | Callable[..., tuple[Vector, Vector]]


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """All that defines a fit, apart from the data and the folds. ``DoubleMLSemiIRM`` says what each means."""

    score: AnyScore
    ml_g: OutcomeLearner
    ml_m: PropensityLearner
    ml_s: WeightLearner
    ml_r: WeightLearner
    ml_c: Learner | Auto
    ml_tau: Learner | None
    riesz: Learner | str | None
    refine: Refinement
    beta: float | None
    same_population: bool
    finite_population: bool
    horizon: float | timedelta | None
    measure: SurvivalMeasure
    inference: InferenceName
    borrow: Borrow
    normalize_ipw: bool
    #: Those of DoubleML's ``ps_processor_config``.
    clipping_threshold: float
    calibration_method: str | None
    cv_calibration: bool
    #: Each arm has a mean and a propensity score of its own, as in ``DoubleMLAPOS``.
    per_arm: bool

    def __post_init__(self) -> None:
        check_flags(
            normalize_ipw=self.normalize_ipw,
            same_population=self.same_population,
            finite_population=self.finite_population,
        )
        check_inference(self.inference)
        if not (isinstance(self.borrow, str) and self.borrow in ("safe", "pooled")):
            raise ValueError(
                f"Unknown borrow={self.borrow!r}. Use 'safe', which is valid whatever the external outcomes are, or "
                "'pooled', which assumes that the sources agree."
            )

    @property
    def given(self) -> set[str]:
        """The names of those that ask for something: they are neither None, False, "auto" nor another default."""

        def is_default(value: object) -> bool:
            return value is None or value is False or value is np.False_ or is_auto(value)

        names = {name for name, value in vars(self).items() if not is_default(value)}
        usual = {"measure": isinstance(self.measure, str) and self.measure == "risk", "borrow": self.borrow == "safe"}
        return {name for name in names if not usual.get(name)}


def check_flags(**flags: object) -> None:
    """Refuse anything but True or False."""
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")


def check_inference(inference: object) -> InferenceName:
    """Return the kind of limits."""
    if not (isinstance(inference, str) and inference in ("auto", "normal")):
        raise ValueError(
            f"Unknown inference={inference!r}. Use 'auto' for limits that allow for small samples, or 'normal' for "
            "DoubleML's."
        )
    return "auto" if inference == "auto" else "normal"


def check_level(level: float) -> float:
    """Return a confidence level."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be a number in (0, 1), such as 0.95; got {level!r}.")
    return level


def resolve_seed(random_state: Seed) -> int | None:
    """Return an integer seed, or None."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4), "little") // 2
    if random_state is not None and not (isinstance(random_state, Integral) and int(random_state) >= 0):
        raise ValueError(
            f"random_state must be None, an integer of 0 or more, or a NumPy generator; got {random_state!r}."
        )
    return None if random_state is None else int(random_state)
