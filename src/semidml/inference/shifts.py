"""The arms' means if some outcomes that were not observed differ by a shift from what the fit assumes.

Each kind of shift has a score, which is added to the arm's own: see ``missing_outcomes.py``, ``drift.py`` and
``informative_censoring.py``. Its first column is for a shift of 1 in the mean, and so gives the share that is shifted.
A shift on a log scale has a further column for each of ``NODE_SHIFTS``.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import expit, logit

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import Columns, FitResult
from semidml.inference.means import arm_means
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.inference.risks import Risk
from semidml.inference.value import Inference
from semidml.scores import Rows
from semidml.scores.sampling import Moments

#: Gives those columns on any block of rows.
ShiftScore = Callable[[Rows], Matrix]

#: A risk's change is a smooth function of tanh(shift / 8), which runs from -1 to 1 over all shifts of the log odds.
#: Its values at these Chebyshev nodes fix it to 1e-8, or 1e-4 for the rarest events. So one pass serves every shift.
_STRETCH = 8
_NODES = np.sin(np.pi * np.arange(-24, 25) / 48)
#: The shift at each node. The outer two are infinite.
with np.errstate(divide="ignore"):
    NODE_SHIFTS = _STRETCH * np.arctanh(_NODES)
_TO_NODES = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
#: Predicted risks are kept this many events in the arm away from 0 and from 1, where no shift could move them.
_LEAST_EVENTS = 0.5
#: A shift of the log odds at which every missing outcome is an event.
CERTAIN = 40.0


def _risk_change(risk: Vector) -> tuple[Matrix, Matrix]:
    """Return, by node, what the shift of the log odds adds to some risks, and the slope of that in the risk."""
    up, down = (1 + np.multiply.outer([1, -1], _NODES))[:, :, None] ** (_STRETCH // 2)  # their ratio is exp(shift)
    total = up * risk + down * (1 - risk)
    return up * risk / total - risk, up * down / total**2 - 1


def changes(predicted: Vector, limits: tuple[float, float] | None) -> tuple[Matrix, Matrix]:
    """Return what each column's shift adds to some predictions, and its slope in them. Only risks have ``limits``."""
    unit = np.ones((1, len(predicted)))
    if limits is None:
        return unit, 0 * unit
    change, slope = _risk_change(np.clip(predicted, *limits))
    return np.vstack([unit, change]), np.vstack([0 * unit, slope])


def risk_limits(fit: FitResult, arm: int) -> tuple[float, float]:
    """Return the range that an arm's predicted risks are kept in."""
    least = _LEAST_EVENTS / np.count_nonzero(fit.table.seen.in_arm(arm))
    return least, 1 - least


def _columns(own: Columns, by_arm: list[ShiftScore], rows: Rows) -> list[Vector]:
    return [*own(rows), *(column for score in by_arm for column in score(rows))]


@dataclass(frozen=True)
class Shifted:
    """A contrast under any shifts. ``moments`` has, by repetition, those of its own columns and of its ``arms``'."""

    result: Result
    arms: list[int]
    moments: list[Moments]
    #: Whether a shift is of the log odds or the log hazard, and not of the mean.
    is_log_scale: bool
    #: Appends another study's mean to the arms' own. It is then subtracted from the contrast.
    comparator: Callable[[Inference], Inference] | None = None

    @classmethod
    def of(
        cls, result: Result, arms: list[int], score: Callable[[FitResult, int], ShiftScore], *, is_log_scale: bool
    ) -> "Shifted":
        """Make one pass over the rows for each repetition. ``score`` gives an arm's columns."""
        moments = []
        for estimate in result.estimates:
            by_arm = [score(estimate.fit, arm) for arm in arms]
            moments.append(estimate.fit.moments(partial(_columns, estimate.evaluate, by_arm), is_wide=True))
        return cls(result, arms, moments, is_log_scale)

    @cached_property
    def shares(self) -> list[float]:
        """For each arm, the share of the target whose outcome in it is shifted."""
        n_own = self.result.first.table.n_arms + 1
        means = np.array([moments.mean / moments.mean[n_own - 1] for moments in self.moments])
        return np.median(means[:, n_own:], axis=0).reshape(len(self.arms), -1)[:, 0].clip(0, 1).tolist()

    def at(self, shifts: Mapping[int, float]) -> Repeated:
        """Return the contrast with some arms shifted."""
        n_arms = self.result.first.table.n_arms
        # An estimate's columns are the first arm's, each other arm's less that, and the mass.
        of_arm = np.eye(n_arms + 1, n_arms)
        of_arm[1:n_arms, 0] = -1
        added = [np.outer(of_arm[:, arm], self._loadings(shifts.get(arm, 0.0))) for arm in self.arms]
        loadings = np.hstack([np.eye(n_arms + 1), *added])
        reps = []
        for estimate, moments in zip(self.result.estimates, self.moments, strict=True):
            means = arm_means(estimate.fit, estimate.guess, moments._mapped(loadings))
            if self.is_log_scale:
                risks = [self._shifted(risk, arm, shifts.get(arm, 0.0)) for arm, risk in enumerate(means.risks)]
            else:  # a shift moves the whole range of a restricted mean
                moves = means.estimate - estimate.means.estimate
                triples = zip(estimate.means.risks, means.risks, moves, strict=False)
                risks = [replace(risk, origin=risk.origin + move, se=moved.se) for risk, moved, move in triples]
            means = replace(means, risks=risks)
            if self.comparator is None:
                reps.append(means.contrast(estimate.contrast))
            else:
                reps.append(self.comparator(means).contrast([*estimate.contrast, -1]))
        return Repeated.of(reps)

    def _shifted(self, risk: Risk, arm: int, shift: float) -> Risk:
        """Allow for the missing outcomes, which may hold a kind that was never observed."""
        if not shift:
            return risk
        counts = {"events": max(risk.events, 1), "non_events": max(risk.non_events, 1)}
        return replace(risk, one_more=risk.one_more * self._leverage(arm, shift), **counts)

    def _leverage(self, arm: int, shift: float) -> float:
        """Return by how much a shift multiplies what one more of the rarer outcome would do to an arm's risk."""
        first = self.result.estimates[0]
        risk = first.means.risks[arm]
        step = np.copysign(min(risk.one_more, 0.5), 0.5 - risk.value)
        risks = np.clip(risk.value, *risk_limits(first.fit, arm)) + np.array([0, step])
        before, after = expit(logit(np.clip(risks, 0, 1)) + np.clip(shift, -CERTAIN, CERTAIN))
        share = self.shares[self.arms.index(arm)]
        return max(1 - share + share * (after - before) / step, 1.0)

    def _loadings(self, shift: float) -> Vector:
        if not self.is_log_scale:
            return np.array([shift])
        return np.append(0.0, chebvander(np.tanh(shift / _STRETCH), len(_NODES) - 1) @ _TO_NODES) * bool(shift)
