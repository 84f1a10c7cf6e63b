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

from dataclasses import dataclass, replace

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.shifts import changes, risk_limits
from semidml.nuisances.factors import Selection
from semidml.scores import Rows, Score


@dataclass(frozen=True)
class MissingScore:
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
    def of(cls, fit: FitResult, arm: int, *, shifts_unlabeled: bool) -> "MissingScore":
        """Read the seen rows."""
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
        limits = risk_limits(fit, arm)
        y, risk = fit.nuisances.completion.observed_and_predicted(fit.seen)
        risk = np.clip(np.nan_to_num(risk), *limits)
        weighted_residual = fit.outcome_weights(arm) * (1 - own_part / per_outcome) * np.nan_to_num(y - risk)
        return replace(missing, limits=limits, risk=risk, weighted_residual=weighted_residual)

    def __call__(self, rows: Rows) -> Matrix:
        """Return the columns on some rows."""
        is_seen = rows.seen.any()
        mass = self.score.mass(rows)
        fixed = 0.0 if rows._fixed_mass is None else rows._fixed_mass
        missing_mass = mass - fixed
        # Copies of the study's rows make up their own part of the target, as those rows do.
        own_mass = None if rows._copy_of_seen is not None and rows._copy_of_seen.any() else self.own_mass
        if is_seen or own_mass is None:
            response = rows._response[self.arm] if self.response_probability is None else self.response_probability
            missing_mass = missing_mass - ((mass if own_mass is None else own_mass) - fixed) * response
        change, _ = changes(rows._unrefined_mu[self.arm], self.limits)
        plug_in = missing_mass * change
        if not is_seen:
            return plug_in
        own_change, slope = (change, 0.0) if self.risk is None else changes(self.risk, self.limits)
        for_response = (1 - self.with_outcome) * own_change - (1 - self.expected_with_outcome) * change
        for_risk = 0.0 if self.weighted_residual is None else self.weighted_residual * slope
        return plug_in + self.treatment_weight * for_response + for_risk


def _own_parts(fit: FitResult) -> tuple[Vector | float, Vector | float]:
    """Return the part of each seen row's label weight that is the row itself, and that as the covariates predict it."""
    target = fit.target
    if target.beta in (0, 1):
        return target.beta, target.beta
    own = target.weight(seen=True) / fit.nuisances.labeling.weight(fit.seen)
    known = fit.nuisances.known_factors.varying(Selection.LABELED)
    return own, own * (known[0].relative(fit.seen) if known else 1.0)
