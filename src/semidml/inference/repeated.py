"""The inference of several repetitions: medians, as in DoubleML, and the table that shows them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from semidml._typing import Mask, Matrix, Vector
from semidml.inference.reference import quantile, two_sided
from semidml.inference.risks import first_reach
from semidml.inference.value import Inference, Link

_Z = 1.96  # as in DoubleML


def combine(estimates: Matrix, errors: Matrix) -> tuple[Vector, Vector]:
    """Return the median over repetitions, and the standard error that gives the median upper bound."""
    centre = np.median(estimates, axis=0)
    return centre, (np.median(estimates + _Z * errors, axis=0) - centre) / _Z


def summary_names(level: float) -> list[str]:
    """Return the columns of DoubleML's summary."""
    return ["coef", "std err", "t", "P>|t|", *interval_names(level)]


def interval_names(level: float) -> list[str]:
    """Return DoubleML's names for the two limits."""
    return [f"{100 * tail:.1f} %" for tail in ((1 - level) / 2, (1 + level) / 2)]


@dataclass(frozen=True)
class Repeated:
    """The same contrasts in each repetition."""

    reps: tuple[Inference, ...]

    @classmethod
    def of(cls, reps: Iterable[Inference]) -> "Repeated":
        """Gather the repetitions."""
        return cls(tuple(reps))

    def contrast(self, coefficients: ArrayLike, link: Link | None = None) -> "Repeated":
        """Return some linear combinations, as ``Inference.contrast`` does."""
        return Repeated.of(rep.contrast(coefficients, link) for rep in self.reps)

    @property
    def estimates(self) -> Matrix:
        """The estimates, with a row for each repetition."""
        return np.array([rep.estimate for rep in self.reps])

    @property
    def errors(self) -> Matrix:
        """Their standard errors."""
        return np.array([rep.se for rep in self.reps])

    @property
    def estimate(self) -> Vector:
        """The estimates that are reported."""
        return np.median(self.estimates, axis=0)

    @property
    def se(self) -> Vector:
        """Their standard errors."""
        return combine(self.estimates, self.errors)[1]

    @property
    def has_few_events(self) -> Mask:
        """Tell which contrasts have the limits for rare events in any repetition."""
        return np.any([rep.has_few_events for rep in self.reps], axis=0)

    @property
    def is_normal(self) -> Mask:
        """Tell which have the normal limits in all."""
        return np.all([rep.is_normal for rep in self.reps], axis=0)

    def limits(self, z: Sequence[float] | Vector | float) -> Matrix:
        """Return the medians of the limits at a normal quantile, which may differ between the repetitions."""
        pairs = zip(self.reps, np.broadcast_to(z, len(self.reps)), strict=True)
        return np.median([rep.limits(own) for rep, own in pairs], axis=0)

    def interval(self, level: float) -> Matrix:
        """Return the confidence intervals."""
        return self.limits(quantile(level))

    def _ratios(self, null: float) -> Vector:
        return (self.estimate - null) / np.where(self.se > 0, self.se, np.nan)

    def normal_scores(self, null: float = 0.0) -> Vector:
        """Return the signed z at which the limits first reach a null value. With normal limits it is DoubleML's t."""
        by_rep = np.array([rep.normal_scores(null) for rep in self.reps])
        scores = np.where(self.is_normal, self._ratios(null), np.median(by_rep, axis=0))
        if len(self.reps) % 2 == 0:  # the median limit is then no repetition's own
            for place in np.flatnonzero(~self.is_normal).tolist():
                own = self.contrast(np.eye(1, len(scores), place))
                scores[place] = first_reach(partial(_only_limits, own), null, np.abs(by_rep[:, place]).max())
        return scores

    def tests(self, null: float = 0.0) -> tuple[Vector, Vector]:
        """Return the test statistics and p-values. With few events, a statistic is what the interval implies."""
        scores = self.normal_scores(null)
        return np.where(self.has_few_events, scores, self._ratios(null)), two_sided(scores)

    def lines(self, level: float, null: float = 0.0) -> Matrix:
        """Return the columns of ``summary_names``."""
        return np.column_stack([self.estimate, self.se, *self.tests(null), self.interval(level)])

    def wald(self) -> list[float] | None:
        """Return the medians of ``Inference.wald``."""
        tests = [rep.wald() for rep in self.reps]
        return None if None in tests else np.median(np.array(tests), axis=0).tolist()


def _only_limits(inference: Repeated, z: float) -> Vector:
    return inference.limits(z)[0]
