"""The arms' means if the people with no outcome differ by a shift from like people who have one.

Let c(x) be what the shift adds to such a person's mean outcome, and let O be 1 for a person who would have an outcome
in arm d. The arm's mean then moves by the target's mean of (1 - O) c. With u the target's mass and q(x) = E[O | x],
that mean has the efficient score

    u (1 - q) c  +  (1[D = d] w / e_d) ((1 - O) c* - (1 - q) c)  +  a_d (1 - q) c' (Y - mu_d)

The first term is the plug-in estimate, and the second corrects it for errors in q. Here c* is c given any proxies too.
The third is for a risk alone, where c = expit(logit(mu_d) + shift) - mu_d has the slope c' in mu_d. This score is added
to the arm's own.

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
from semidml.nuisances.factors import Selection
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
    """One arm's columns: the score of the share with no outcome and, for a risk, that of its change at each node.

    The arrays are the seen rows'. A seen row's weight counts the row itself, and the unlabeled rows that it stands for.
    """

    score: Score
    arm: int
    #: The part of the target's mass that the seen rows themselves make up. None if unlabeled rows are not shifted.
    own_mass: Vector | None
    #: 1[D = d] w / e_d, the weight that the row would have with no outcome missing.
    treatment_weight: Vector
    #: O, the part of that weight which has an outcome.
    with_outcome: Vector
    #: q, that part as the covariates predict it.
    expected_with_outcome: Vector | float
    #: r_d = P(outcome observed | D = d), where no fitted function of the covariates gives it.
    response_probability: float | None
    #: For a risk, the range that predictions are kept in.
    limits: tuple[float, float] | None = None
    #: Each row's risk in its own arm, given any proxies too.
    risk: Vector | None = None
    #: a_d (1 - q) (Y - risk).
    weighted_residual: Vector | None = None

    @classmethod
    def of(cls, fit: FitResult, arm: int, *, shifts_unlabeled: bool) -> "_Missing":
        raw = fit.unrefined.rows()
        response = fit.nuisances.responses[arm]
        per_outcome = np.broadcast_to(response.weight(fit.seen), len(raw))
        in_a = fit.nuisances.representers[arm].response_weight(fit.seen)
        treatment_weight = (raw.d == arm) * raw.survey * raw.a[arm] / in_a
        has_outcome = fit.table.seen.in_arm(arm)
        own_part, expected_own_part = _own_parts(fit) if shifts_unlabeled else (1.0, 1.0)
        follows_covariates = response.learner is not None and not response.proxies
        constant = None if follows_covariates else float(treatment_weight @ has_outcome / treatment_weight.sum())
        missing = cls(
            score=fit.score,
            arm=arm,
            own_mass=expected_own_part * fit.score.mass(raw.replace(power=0.0)) if shifts_unlabeled else None,
            treatment_weight=treatment_weight,
            with_outcome=own_part * has_outcome,
            expected_with_outcome=expected_own_part * (1 / per_outcome if constant is None else constant),
            response_probability=constant,
        )
        if not fit.study.outcome.is_risk:
            return missing
        limits = _limits(fit, arm)
        y, risk = fit.nuisances.completion.observed_and_predicted(fit.seen)
        risk = np.clip(np.nan_to_num(risk), *limits)
        weighted_residual = fit.outcome_weights(arm) * (1 - own_part / per_outcome) * np.nan_to_num(y - risk)
        return replace(missing, limits=limits, risk=risk, weighted_residual=weighted_residual)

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
        missing_mass = mass - fixed
        # Copies of the study's rows make up their own part of the target, as those rows do.
        own_mass = None if rows._copy_of_seen is not None and rows._copy_of_seen.any() else self.own_mass
        if is_seen or own_mass is None:
            response = rows._response[self.arm] if self.response_probability is None else self.response_probability
            missing_mass = missing_mass - ((mass if own_mass is None else own_mass) - fixed) * response
        change, _ = self._changes(rows._unrefined_mu[self.arm])
        plug_in = missing_mass * change
        if not is_seen:
            return plug_in
        own_change, slope = (change, 0.0) if self.risk is None else self._changes(self.risk)
        for_response = (1 - self.with_outcome) * own_change - (1 - self.expected_with_outcome) * change
        for_risk = 0.0 if self.weighted_residual is None else self.weighted_residual * slope
        return plug_in + self.treatment_weight * for_response + for_risk


def _limits(fit: FitResult, arm: int) -> tuple[float, float]:
    least = _LEAST_EVENTS / np.count_nonzero(fit.table.seen.in_arm(arm))
    return least, 1 - least


def _own_parts(fit: FitResult) -> tuple[Vector | float, Vector | float]:
    """Return the part of each seen row's label weight that is the row itself, and that as the covariates predict it."""
    target = fit.target
    if target.beta in (0, 1):
        return target.beta, target.beta
    own = target.weight(seen=True) / fit.nuisances.labeling.weight(fit.seen)
    known = fit.nuisances.known_factors.varying(Selection.LABELED)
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
        return self.result.study.outcome.is_risk

    @cached_property
    def shares(self) -> list[float]:
        """For each arm, the share of the target that would have no outcome in it."""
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
