"""The drift of external controls: by how much their mean outcome exceeds that of like controls in the trial.

It is the difference of the two sources' weighted mean residuals. Both are weighted to the part of the trial's
population that the external rows speak for, whose density is in proportion to 1 - pi(x). So the drift times the
external rows' share of the control mean is the difference between the pooled control mean and the trial's own, and its
test is Hausman's. ``nuisances/pooling.py`` defines pi.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.components import Cells, Components, Outcomes
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.inference.shifts import changes, risk_limits
from semidml.inference.subgroups import FEWEST_UNITS
from semidml.inference.value import Inference
from semidml.nuisances.pooling import PooledControls
from semidml.scores import Rows


def pooled_controls(fit: FitResult) -> PooledControls:
    """Return the weights of a pooled fit's control arm."""
    (controls,) = (weights for weights in fit.nuisances.representers if isinstance(weights, PooledControls))
    return controls


def external_share(fit: FitResult) -> float:
    """Return the external rows' share of the control arm's final weights, once the uncensored stand for the censored.

    If the trial is followed less than the register, its censored rows are completed from the register too.
    """
    weights = np.nan_to_num(fit.outcome_weights(pooled_controls(fit).arm) * fit.seen._uncensored)
    return float(weights @ fit.table.seen.is_external / weights.sum())


def drift(result: Result) -> Repeated | None:
    """Return the inference on it, or None if too few of the trial's own controls have an outcome."""
    reps = [fit.seen.once(("drift", fit.transforms), partial(_drift, fit)) for fit in result.fits]
    return None if None in reps else Repeated.of(reps)


def _drift(fit: FitResult) -> Inference | None:
    if fit.table.has_one_treatment:
        return None
    controls = pooled_controls(fit)
    source = fit.table.seen.is_external.astype(int)
    # Each source gets its own censoring, since a register is seldom followed as a trial is.
    rows = fit.rows().replace(**fit.nuisances.completion.within_groups(fit.seen, fit.rows(), source))
    share = controls.trial_share(fit.seen)
    weights = fit.unrefined.outcome_weights(controls.arm) * np.where(source, 1.0, (1 - share) / share)
    is_uncensored = np.nan_to_num(weights * rows._uncensored) > 0
    if np.bincount(source, is_uncensored).min() < FEWEST_UNITS:
        return None
    weights /= np.bincount(source, weights)[source]
    means = np.bincount(source, weights * rows.residual)
    n_rows = fit.target.n
    terms = n_rows * weights * (rows.residual - means[source])
    influence = fit.spread(((2 * source - 1) * terms)[:, None])
    variance = fit.variance.moments(influence).covariance.item()
    if fit.study.outcome.risk_scale is not None:
        variance = max(variance, _variance_with_no_drift(weights, rows.residual, source))
    corrections = None
    if fit.inference == "auto":
        outcomes = Outcomes(source, n_rows * weights, terms, own_mass=weights, are_out_of_fold=False)
        corrections = Components.of(fit, outcomes, Cells.whole(fit))
    loadings = np.pad([-1.0, 1.0], (0, fit.table.n_arms - 2))[None] / n_rows
    return Inference.of(np.diff(means), np.array([[variance]]), corrections, loadings)


def _variance_with_no_drift(weights: Vector, residual: Vector, source: Vector) -> float:
    """Return that of the score test. A few controls with no event by chance show no variance of their own."""
    return float(weights @ weights * ((weights * source) @ residual**2))


@dataclass(frozen=True)
class DriftScore:
    """What a shift adds to the control arm's score, if the trial's patients differ by it from like external controls.

    With c(x) the change in the mean and c' its slope in mu_0, that is u (1 - pi) c + (1 - S) a_0 c' (Y - mu_0). Here
    1 - pi is scaled to the external rows' final share of the weight.
    """

    fit: FitResult
    arm: int

    def __call__(self, rows: Rows) -> Matrix:
        """Return the columns of ``inference/shifts.py``. A pooled fit has only seen rows, which come as one block."""
        fit = self.fit
        mass = fit.score.mass(rows)
        shifted_mass = mass * (1 - pooled_controls(fit).trial_share(fit.seen))
        shifted_mass *= external_share(fit) * mass.sum() / shifted_mass.sum()
        limits = risk_limits(fit, self.arm) if fit.study.outcome.is_risk else None
        predicted = rows._unrefined_mu[self.arm]
        change, slope = changes(predicted, limits)
        return shifted_mass * change + slope * rows.weight * fit.table.seen.is_external * np.nan_to_num(
            rows.y - predicted
        )
