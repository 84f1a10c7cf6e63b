"""Everything that defines a fit, apart from the rows."""

from dataclasses import dataclass
from typing import Any

from semidml._typing import Vector
from semidml.scores.design import Design
from semidml.scores.score import Score

OUTCOMES = ("ml_g0", "ml_g1")
RIESZ = ("riesz0", "riesz1")
DROPOUT = ("dropout0", "dropout1")
#: In the order of fitting. DoubleMLIRM's come first, so unseeded learners draw the numbers they draw there.
NUISANCES = (*OUTCOMES, "ml_m", "ml_s", "ml_tau", *DROPOUT, *RIESZ)


@dataclass(frozen=True)
class Setup:
    """The estimand and the settings of one repetition.

    ``weights`` and ``weights_bar`` are DoubleMLIRM's, over the N rows. ``calibration`` is None,
    "pooled" or "cross-fitted".
    """

    design: Design
    score: Score
    same_population: bool
    clipping: float
    calibration: str | None
    normalize: bool
    weights: Vector | None
    weights_bar: Vector | None


@dataclass(frozen=True)
class Learners:
    """The learner of each nuisance that is to be fitted, and the predictions of each that is given.

    ``params[name][k]`` holds fold k's parameters. With ``seed=None`` learners stay unseeded.
    """

    by_name: dict[str, Any]
    params: dict[str, Any]
    external: dict[str, Vector]
    seed: tuple[int, int] | None
    n_jobs: int | None
