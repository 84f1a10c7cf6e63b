"""The arms' means if the people with no outcome differ by a shift from like people who have one.

Let c be what the shift adds to such a person's mean outcome, and O tell who would have an outcome in an arm. The arm's
mean then moves by the target's mean of (1 - O) c. That has a score of its own, which is added to the arm's.

References
----------
Scharfstein, Rotnitzky and Robins (1999), Adjusting for nonignorable drop-out using semiparametric nonresponse models.
"""

from collections.abc import Mapping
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
from semidml.nuisances.factors import Stage
from semidml.scores import Rows, Score
from semidml.scores.sampling import Moments

#: A risk's change is a smooth function of tanh(shift / 8), which runs from -1 to 1 over all shifts of the log odds.
#: Its values at these Chebyshev nodes fix it to 1e-8, or 1e-4 for the rarest events. So one pass serves every shift.
_STRETCH = 8
_NODES = np.sin(np.pi * np.arange(-24, 25) / 48)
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


@dataclass(frozen=True)
class _Missing:
    """One arm's columns: the share with no outcome and, for a risk, its change at each node.

    The arrays are the seen rows'. A row's weight counts itself, and the unlabeled rows that it stands for.
    """

    score: Score
    arm: int
    #: None if the unlabeled rows are not shifted. Else the target's mass that is the seen rows' own.
    own_mass: Vector | None
    #: The arm's weights as if no outcome were missing, the part of them with an outcome, and that part as expected.
    weights: Vector
    observed: Vector
    expected: Vector
    #: The probability of an outcome, where no fitted function of the covariates gives it.
    response: float | None
    #: For a risk: its limits, each row's own given any proxies, and its residual times the missing weight that it has.
    limits: tuple[float, float] | None = None
    risk: Vector | None = None
    residual: Vector | None = None

    @classmethod
    def of(cls, fit: FitResult, arm: int, *, shifts_unlabeled: bool) -> "_Missing":
        raw = fit.unrefined.rows()
        response = fit.nuisances.responses[arm]
        per_outcome = np.broadcast_to(response.weight(fit.seen), len(raw))
        weights = (raw.d == arm) * raw.survey * raw.a[arm] / (per_outcome if fit.imputation is None else 1.0)
        has_outcome = fit.table.seen.in_arm(arm)
        own, usually_own = _own_parts(fit) if shifts_unlabeled else (1.0, 1.0)
        is_fitted = response.learner is not None and fit.imputation is None
        constant = None if is_fitted else float(weights @ has_outcome / weights.sum())
        own_mass = usually_own * fit.score.mass(raw.replace(power=0.0)) if shifts_unlabeled else None
        expected = usually_own * (1 / per_outcome if constant is None else constant)
        missing = cls(fit.score, arm, own_mass, weights, own * has_outcome, expected * np.ones(len(raw)), constant)
        if not fit.table.seen.is_zero_one:
            return missing
        limits = _limits(fit, arm)
        y, risk = (raw.y, raw.mu[arm]) if fit.imputation is None else (fit.imputation.observed, fit.imputation.imputed)
        risk = np.clip(np.nan_to_num(risk), *limits)
        residual = fit.outcome_weights(arm) * (1 - own / per_outcome) * np.nan_to_num(y - risk)
        return replace(missing, limits=limits, risk=risk, residual=residual)

    def _changes(self, risk: Vector) -> tuple[Matrix, Matrix]:
        """Return c and its slope: first for a shift of 1 in the mean, which gives the share, and then by node."""
        unit = np.ones((1, len(risk)))
        if self.limits is None:
            return unit, 0 * unit
        change, slope = _risk_change(np.clip(risk, *self.limits))
        return np.vstack([unit, change]), np.vstack([0 * unit, slope])

    def __call__(self, rows: Rows) -> Matrix:
        is_seen = rows.seen.any()
        mass = self.score.mass(rows)
        fixed = 0.0 if rows._fixed_mass is None else rows._fixed_mass
        missing = mass - fixed
        if is_seen or self.own_mass is None:
            response = rows._response[self.arm] if self.response is None else self.response
            missing = missing - ((mass if self.own_mass is None else self.own_mass) - fixed) * response
        change, _ = self._changes(rows._unrefined_mu[self.arm])
        if not is_seen:
            return missing * change
        own_change, slope = (change, 0.0) if self.risk is None else self._changes(self.risk)
        correction = self.weights * ((1 - self.observed) * own_change - (1 - self.expected) * change)
        for_risk = 0.0 if self.residual is None else self.residual * slope
        return missing * change + correction + for_risk


def _limits(fit: FitResult, arm: int) -> tuple[float, float]:
    least = _LEAST_EVENTS / np.count_nonzero(fit.table.seen.in_arm(arm))
    return least, 1 - least


def _own_parts(fit: FitResult) -> tuple[Vector | float, Vector | float]:
    """Return the part of each seen row's label weight that is the row itself, and that as the covariates predict it."""
    design = fit.design
    if design.stated_beta in (0, 1):
        return design.stated_beta, design.stated_beta
    own = design.target(seen=True) / fit.nuisances.labeling.weight(fit.seen)
    known = fit.nuisances.known_factors.varying(Stage.LABELED)
    return own, own * (known[0].relative(fit.seen) if known else 1.0)


def _columns(own: Columns, by_arm: list[_Missing], rows: Rows) -> list[Vector]:
    return [*own(rows), *(column for missing in by_arm for column in missing(rows))]


@dataclass(frozen=True)
class Shifted:
    """A contrast under any shifts. ``moments`` has, by repetition, those of its own columns and of its ``arms``'."""

    result: Result
    arms: list[int]
    moments: list[Moments]

    @classmethod
    def of(cls, result: Result, arms: list[int], *, shifts_unlabeled: bool) -> "Shifted":
        """Make one pass over the rows for each repetition."""
        moments = []
        for estimate in result.estimates:
            by_arm = [_Missing.of(estimate.fit, arm, shifts_unlabeled=shifts_unlabeled) for arm in arms]
            moments.append(estimate.fit.moments(partial(_columns, estimate.evaluate, by_arm), is_wide=True))
        return cls(result, arms, moments)

    @property
    def is_risk(self) -> bool:
        """Whether shifts are of the log odds."""
        return self.result.first.table.seen.is_zero_one

    @cached_property
    def shares(self) -> list[float]:
        """For each arm, the share of the target that would have no outcome in it."""
        n_own = self.result.first.table.n_arms + 1
        means = np.array([each.mean / each.mean[n_own - 1] for each in self.moments])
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
            if self.is_risk:
                risks = [self._shifted(risk, arm, shifts.get(arm, 0.0)) for arm, risk in enumerate(means.risks)]
            else:  # a shift moves the whole range of a restricted mean
                moves = means.estimate - estimate.means.estimate
                triples = zip(estimate.means.risks, means.risks, moves, strict=False)
                risks = [replace(risk, origin=risk.origin + move, se=moved.se) for risk, moved, move in triples]
            reps.append(replace(means, risks=risks).contrast(estimate.contrast))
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
        risks = np.clip(risk.value, *_limits(first.fit, arm)) + np.array([0, step])
        before, after = expit(logit(np.clip(risks, 0, 1)) + np.clip(shift, -CERTAIN, CERTAIN))
        share = self.shares[self.arms.index(arm)]
        return max(1 - share + share * (after - before) / step, 1.0)

    def _loadings(self, shift: float) -> Vector:
        if not self.is_risk:
            return np.array([shift])
        return np.append(0.0, chebvander(np.tanh(shift / _STRETCH), len(_NODES) - 1) @ _TO_NODES) * bool(shift)
