"""The weights of a control arm that pools the trial's controls with external ones.

Let S = 1 in the trial, e_0 be the probability of the control arm there, and q(x) = P(S = 1 | x). Let r be the residual
variance of the trial's controls over that of the external ones. The efficient weight of a control is

    a_0 = q [S + (1 - S) r] / [q e_0 + (1 - q) r]

So the trial's own controls supply the share pi(x) = q e_0 / [q e_0 + (1 - q) r] of the control mean at x. Any r is
valid. In a single-arm trial e_0 = 0, and a_0 = q / (1 - q) is the weight of the effect on the treated.

References
----------
Li, Miao, Lu and Zhou (2023), Improving efficiency of inference in clinical trials with external control data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semidml._typing import Vector
from semidml.nuisances.base import Examples, Nuisance, Training
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted, Setup
from semidml.nuisances.ratio import RatioExamples
from semidml.nuisances.representer import Representer
from semidml.scores import Rows
from semidml.toolkit import caps

_CLEAR = 2.0  # standard errors by which the two log variances must differ, before r leaves 1
_TINY = 1e-12


@dataclass(eq=False)
class InTrial(Labeling):
    """q(x). Its learner gives the odds of being in the trial: the external rows stand for the trial's."""

    clip_text = "The probability of being in the trial, ml_s, was clipped at {high:.3g}"

    external_share: float = 1.0

    def examples(self, pool: Pool) -> Examples:
        """Return the two sources."""
        in_trial = self.truth(pool.seen)
        return RatioExamples.of(pool.only_seen, 1 - in_trial, in_trial)

    def settle(self, trainer: Training) -> None:
        """Note the sources' sizes. The odds are not normalised, since part of the trial may have no like controls."""
        self.external_share = float(np.mean(trainer.pool.seen.block.is_external))

    def limits(self, setup: Setup) -> tuple[float, float]:
        """Return the range that q is clipped to."""
        return 0.0, 1 - caps.least_probability(setup.clipping, self.external_share)

    def probability(self, rows: Predicted) -> Vector:
        """Return q(x)."""
        (raw,) = rows.raw(self)
        probability = raw if self.given else 1 - 1 / (1 + np.maximum(raw, 0))
        return np.maximum(rows.clip(self.name, probability, *self.limits(rows.setup)), _TINY)

    def truth(self, predicted: Predicted) -> Vector:
        """Return S."""
        return np.ones(len(predicted)) - predicted.block.is_external

    def loss(self, pool: Pool, refined: Callable[[Predicted], Rows]) -> float:
        """Return the log loss."""
        return Nuisance.loss(self, pool, refined)


@dataclass(eq=False, kw_only=True)
class PooledControls(Representer):
    """a_0. Its factor for drop-outs serves both sources."""

    #: r.
    variance_ratio: float = 1.0

    def settle(self, trainer: Training) -> None:
        """Estimate r. It stays 1 for a risk, whose variance follows from its mean."""
        seen = trainer.pool.seen
        own = seen.block.in_arm(self.arm)
        sources = [own & ~seen.block.is_external, own & seen.block.is_external]
        if seen.setup.study.outcome.risk_scale is not None or np.count_nonzero(sources[0]) < 2:
            return
        q = self.labeling.probability(seen)
        weights = np.where(seen.block.is_external, q / (1 - q), 1.0)
        residual = seen.y - seen.mu[self.arm]
        logs, errors = np.transpose([_log_variance(residual[rows], weights[rows]) for rows in sources])
        # A few controls' variance follows their mean if the outcome is skewed, so only a clear difference counts.
        gap = logs[0] - logs[1]
        self.variance_ratio = float(np.exp(np.sign(gap) * max(abs(gap) - _CLEAR * np.hypot(*errors), 0)))

    def known(self, rows: Predicted) -> Vector:
        """Return what is no function of the covariates: r on external rows, and the design's part on the trial's."""
        return np.where(rows.block.is_external, self.variance_ratio, super().known(rows))

    def design_weight(self, rows: Predicted) -> Vector:
        """Return that, for a step that fits the rest of the weight again."""
        return rows.survey * self.known(rows)

    def _control_probability(self, rows: Predicted) -> Vector:
        """Return e_0 as a function of the covariates. One that is known and varies counts with its usual value."""
        return self._probability(rows) * super().known(rows)

    def _pooled_weight(self, rows: Predicted) -> Vector:
        """Return q / [q e_0 + (1 - q) r]."""
        q = self.labeling.probability(rows)
        return q / (q * self._control_probability(rows) + (1 - q) * self.variance_ratio)

    def trial_share(self, rows: Predicted) -> Vector:
        """Return pi(x)."""
        return self._control_probability(rows) * self._pooled_weight(rows)

    def assignment_weight(self, rows: Predicted) -> Vector:
        """Return a_0 as if no outcome were missing."""
        return self.known(rows) * self._pooled_weight(rows)

    def inverse(self, rows: Predicted, w: Vector | float, probability_scale: float = 1.0) -> Vector:
        """Return a_0."""
        return w * self.response_weight(rows) * self.assignment_weight(rows)


def _log_variance(values: Vector, weights: Vector) -> tuple[float, float]:
    """Return the logarithm of a weighted variance, and its standard error, which is at least that of normal data."""
    shares = weights / weights.sum()
    squares = (values - shares @ values) ** 2
    if not (variance := shares @ squares) > 0:
        return 0.0, np.inf
    error = max(np.linalg.norm(shares * (squares / variance - 1)), np.sqrt(2) * np.linalg.norm(shares))
    return float(np.log(variance)), float(error)
