"""The arm means of one repetition, and any contrast of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import Columns, FitResult
from semidml.inference.means import arm_means
from semidml.inference.value import Inference
from semidml.scores import Rows, Score
from semidml.scores.sampling import Moments
from semidml.scores.score import Contrast

_ROUNDING = 0.01  # weights whose mean is this close to 1 were meant to have mean 1


@dataclass(frozen=True)
class Estimate:
    """A contrast of the arm means.

    Arm d's mean is theta_d = mean(b_d) / mean(u), where b_d is its AIPW pseudo-outcome and u the target's mass. A row's
    influence on it is (b_d - theta_d u) / mean(u). Both come from the means and the covariance of these columns:

        b_0 - guess_0 u,    (b_d - b_0) - guess_d u  for each other arm d,    u

    The guesses are the mean predictions. They and the differences change no result. They keep a large mean, or a large
    spread that the arms share, from swamping the variance in floating point.
    """

    fit: FitResult
    #: A coefficient c_d for each arm's mean.
    contrast: Contrast
    guess: Vector
    #: Those of the columns.
    moments: Moments
    #: The columns on all N rows, centred within samples, and then on any rows for the target's own error.
    #: None if the unlabeled rows are streamed.
    columns: Matrix | None = field(repr=False)
    #: Whether the user's ``weights`` are taken to have mean 1, whatever they have.
    is_normalised: bool = False

    @classmethod
    def of(cls, fit: FitResult, contrast: Contrast) -> "Estimate":
        """Evaluate the score, once, on all N rows."""
        first, *others = (float(mu.mean()) for mu in fit.rows().mu)
        guess = np.array([first, *(other - first for other in others)])
        evaluate = partial(_columns, fit.score, guess)
        if fit.table.stream is None:
            estimate = cls(fit, contrast, guess, *_moments_and_columns(fit, evaluate))
        else:
            estimate = cls(fit, contrast, guess, fit.moments(evaluate), None)
        estimate._check()
        return estimate

    def _check(self) -> None:
        score = self.fit.score
        if not np.isfinite(self.moments.covariance).all():
            raise ValueError(f"The score {score!r} gave non-finite values. Check its tilt and the outcome's scale.")
        if score.has_signals and not self.moments.mean[-1] > 0:
            raise ValueError(
                f"The estimated size of the group in {score!r} is {self.moments.mean[-1]:.3g}, so its effect is "
                "undefined. The labeled rows cover too little of the target population."
            )

    def at(self, contrast: Contrast) -> "Estimate":
        """Return another contrast of the same means."""
        return replace(self, contrast=contrast)

    @property
    def evaluate(self) -> Columns:
        """What gives the columns on any block of rows."""
        return partial(_columns, self.fit.score, self.guess)

    @cached_property
    def means(self) -> Inference:
        """The inference on the arms' means, before any ``factor``."""
        return arm_means(self.fit, self.guess, self.moments)

    @property
    def _loadings(self) -> Vector:
        """The contrast, as a combination of the columns."""
        return np.array([sum(self.contrast), *self.contrast[1:], 0.0])

    def _solve(self) -> tuple[float, float]:
        """Return the contrast less that of the guesses, and its standard error."""
        return self.moments.ratio(self._loadings, np.eye(len(self._loadings))[-1])

    @property
    def ratio(self) -> float:
        """The contrast sum(c_d theta_d), before any ``factor``."""
        return float(self._loadings[:-1] @ self.guess + self._solve()[0])

    @property
    def mass(self) -> float:
        """The plain mean of u."""
        return float(self.moments.plain_mean[-1])

    @property
    def factor(self) -> float:
        """What turns the ratio into the effect. DoubleMLIRM's weighted ATE is the plain mean of weights * tau."""
        is_weighted = self.fit.setup.weights is not None and self.fit.score.tilt.constant
        return self.mass if is_weighted and not self.is_normalised else 1.0

    @property
    def has_unit_weights(self) -> bool:
        """Whether that factor is 1, but for rounding."""
        return abs(self.factor - 1) <= _ROUNDING

    @property
    def effect(self) -> float:
        """The estimate."""
        return self.ratio * self.factor

    @property
    def se(self) -> float:
        """Its plain standard error, which the checks measure by. ``Result`` has the one that is reported."""
        return self._solve()[1] * self.factor

    @property
    def scale(self) -> float:
        """``factor`` / mean(u), which turns a mean of pseudo-outcomes into the effect."""
        return self.factor / self.mass

    def elements(self) -> tuple[Vector, Vector]:
        """Return the contrast's pseudo-outcome and the mass on all N rows, centred within samples."""
        assert self.columns is not None
        columns = self.columns[: self.fit.table.n_rows]
        mass = columns[:, -1]
        return columns @ self._loadings + (self._loadings[:-1] @ self.guess) * mass, mass

    def influence(self) -> Vector:
        """Return each of the N rows' influence on the estimate."""
        return self.whole_influence()[: self.fit.table.n_rows]

    def whole_influence(self) -> Vector:
        """Return the N rows' influence, and then that of any rows for the target's own error, as margins have."""
        assert self.columns is not None
        return self.scale * (self.columns @ self._loadings - self._solve()[0] * self.columns[:, -1])

    @property
    def target_variance(self) -> float:
        """The variance that those further rows add."""
        n_rows = self.fit.table.n_rows
        return 0.0 if self.columns is None else float(np.sum((self.whole_influence()[n_rows:] / n_rows) ** 2))

    def score_of(self, rows: Rows) -> Vector:
        """Return the score of some rows at the estimate, with no centring."""
        return self.scale * self.fit.score.around(rows, self.contrast, self.ratio)[0]

    def random_score(self, rows: Rows) -> Sequence[Vector]:
        """Return the score as one column, less any part that is fixed in a finite population."""
        return self.fit.random_part(lambda rows: [self.score_of(rows)])(rows)

    def seen_influence(self) -> Vector:
        """Return the influence of the seen rows alone, which needs no others."""
        psi = self.random_score(self.fit.rows())[0]
        target = self.fit.target
        return psi - self.fit.seen.survey * psi.mean() * (target.two_sample and target.l > 0)


def _moments_and_columns(fit: FitResult, evaluate: Columns) -> tuple[Moments, Matrix]:
    """Evaluate the columns on rows in memory, and keep them for DoubleML's ``psi`` and bootstrap."""
    variance = fit.variance
    random_part = fit.columns(fit.random_part(evaluate))
    moments = variance.moments(random_part)
    columns = variance.centre(random_part)
    if len(further_rows := variance.of_margins(random_part)):
        columns = np.vstack([columns, further_rows])
    if not fit.finite_population:
        return moments, columns
    with_fixed_part = fit.moments(evaluate)  # which adds to the means, and not to their covariance
    return with_fixed_part, columns + (with_fixed_part.mean - moments.mean)


def _columns(score: Score, guess: Vector, rows: Rows) -> list[Vector]:
    if score.has_signals:
        (first, *others), mass = score._random_signals(rows)
        columns = [first, *(other - first for other in others)]
    else:
        difference, mass = score.elements(rows)
        columns = [np.zeros(len(rows)), difference]
    return [*(column - centre * mass for column, centre in zip(columns, guess, strict=True)), mass]
