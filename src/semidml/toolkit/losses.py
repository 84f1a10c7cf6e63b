"""Bregman losses, each written in terms of the linear predictor ``eta`` of its link.

See Sugiyama, Suzuki and Kanamori (2012), "Density-ratio matching under the Bregman divergence".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from semidml._typing import Vector

# Far above any usable weight, and low enough that sums of squares stay finite.
_MAX_LOG = 200.0
_LEAST_WEIGHT = 1e-3  # of the mean: where a link needs positive weights, one of 0 or less is scored as this
# A generator of the user's is checked, differentiated and inverted numerically.
_CHECKED_AT, _CHECK_STEP, _CHECK_TOLERANCE = np.linspace(-2, 2, 9), 1e-5, 1e-4
_SLOPE_STEP = 1e-6  # the Hessian only steers the solver, so a rough one does
_BISECTION = 15.0 / 2.0 ** np.arange(55)  # spans weights from exp(-30) to exp(30), to the last digit


class Loss:
    """A Bregman loss with generator ``F`` and the link ``eta = F'(a)``.

    A row's loss is ``source * (F'(a) a - F(a)) - target * F'(a)``.

    Attributes
    ----------
    balances : bool
        The link is ``F'``, so an unpenalised linear model balances its features exactly.
    scale_free : bool
        Learners may apply the loss to weights rescaled to mean 1.
    """

    balances = True
    scale_free = True

    def link(self, weight: Vector) -> Vector:
        """Map weights to the linear predictor."""
        raise NotImplementedError

    def weight(self, eta: Vector) -> Vector:
        """Map the linear predictor to weights: the inverse of the link."""
        raise NotImplementedError

    def _slope(self, eta: Vector) -> Vector:
        """Return the derivative of ``weight``."""
        raise NotImplementedError

    def _conjugate(self, eta: Vector) -> Vector:
        """Return ``F'(a) a - F(a)``."""
        raise NotImplementedError

    def value(self, eta: Vector, source: Vector, target: Vector) -> Vector:
        """Return each row's loss."""
        return source * self._conjugate(eta) - target * eta

    def gradient(self, eta: Vector, source: Vector, target: Vector) -> Vector:
        """Return the derivative of each row's loss in ``eta``."""
        return source * self.weight(eta) - target

    def hessian(self, eta: Vector, source: Vector, target: Vector) -> Vector:
        """Return the second derivative of each row's loss in ``eta``."""
        return source * self._slope(eta)


@dataclass(frozen=True)
class _Squared(Loss):
    """F(a) = a^2 / 2. Weights may be negative."""

    def link(self, weight: Vector) -> Vector:
        return weight

    def weight(self, eta: Vector) -> Vector:
        return eta

    def _slope(self, eta: Vector) -> Vector:
        return np.ones_like(eta)

    def _conjugate(self, eta: Vector) -> Vector:
        return eta**2 / 2


@dataclass(frozen=True)
class _KL(Loss):
    """F(a) = a log a - a."""

    def link(self, weight: Vector) -> Vector:
        return np.log(weight)

    def weight(self, eta: Vector) -> Vector:
        return np.exp(np.minimum(eta, _MAX_LOG))

    _slope = _conjugate = weight


@dataclass(frozen=True)
class _Logistic(_KL):
    """F(a) = a log a - (1 + a) log(1 + a), with the log link, since F' takes negative values only."""

    balances = False

    def value(self, eta: Vector, source: Vector, target: Vector) -> Vector:
        softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
        return (source + target) * softplus - target * eta

    def gradient(self, eta: Vector, source: Vector, target: Vector) -> Vector:
        return (source + target) * expit(eta) - target

    def hessian(self, eta: Vector, source: Vector, target: Vector) -> Vector:
        share = expit(eta)
        return (source + target) * share * (1 - share)


@dataclass(frozen=True)
class PowerLoss(Loss):
    """The power family, with link ``eta = (a**power - 1) / power`` and non-negative weights.

    Parameters
    ----------
    power : float, default=0.5
        In (0, 1]. Near 0 the loss is KL; at 1 it is the squared loss with weights kept at 0 or above.
    """

    power: float = 0.5

    def __post_init__(self) -> None:
        if not 0 < self.power <= 1:
            raise ValueError(f"power must be in (0, 1], got {self.power}. For the limit at 0 use loss='kl'.")

    def link(self, weight: Vector) -> Vector:
        """Map weights to the linear predictor."""
        return (weight**self.power - 1) / self.power

    def weight(self, eta: Vector) -> Vector:
        """Map the linear predictor to weights."""
        return np.clip(1 + self.power * eta, 0, np.exp(_MAX_LOG * self.power)) ** (1 / self.power)

    def _slope(self, eta: Vector) -> Vector:
        weight = self.weight(eta)
        return np.where(weight > 0, weight ** (1 - self.power), 0.0)

    def _conjugate(self, eta: Vector) -> Vector:
        return self.weight(eta) ** (1 + self.power) / (1 + self.power)


@dataclass(frozen=True)
class BregmanLoss(Loss):
    """The loss of your own strictly convex generator, with its derivative as the link.

    Parameters
    ----------
    generator, derivative : callable
        ``F`` and ``F'``, applied to arrays of weights.
    inverse : callable, optional
        The inverse of ``F'``. Left out, it is found by bisection, which is slower.
    lower : float, default=0.0
        ``F`` is defined above this weight. Use ``-numpy.inf`` for the whole line.
    """

    generator: Callable[[Vector], Vector]
    derivative: Callable[[Vector], Vector]
    inverse: Callable[[Vector], Vector] | None = None
    lower: float = 0.0

    scale_free = False

    def __post_init__(self) -> None:
        grid = self._spread(_CHECKED_AT)
        slopes = self.derivative(grid)
        if not np.all(np.diff(slopes) > 0):
            raise ValueError(
                f"derivative must rise above lower={self.lower}: give a strictly convex generator, "
                "or raise lower to where it is convex."
            )
        measured = (self.generator(grid + _CHECK_STEP) - self.generator(grid - _CHECK_STEP)) / (2 * _CHECK_STEP)
        if not np.allclose(measured, slopes, rtol=_CHECK_TOLERANCE, atol=_CHECK_TOLERANCE):
            raise ValueError("derivative is not the derivative of generator. Correct one of the two.")

    def _spread(self, position: Vector) -> Vector:
        """Map the line onto the generator's domain."""
        return np.sinh(position) if np.isinf(self.lower) else self.lower + np.exp(position)

    def link(self, weight: Vector) -> Vector:
        """Map weights to the linear predictor."""
        return self.derivative(weight)

    def weight(self, eta: Vector) -> Vector:
        """Map the linear predictor to weights."""
        if self.inverse is not None:
            return self.inverse(eta)
        position = np.zeros_like(eta)
        for step in _BISECTION:
            position += np.where(self.derivative(self._spread(position)) < eta, step, -step)
        return self._spread(position)

    def _slope(self, eta: Vector) -> Vector:
        step = _SLOPE_STEP * (1 + np.abs(eta))
        return (self.weight(eta) - self.weight(eta - step)) / step

    def _conjugate(self, eta: Vector) -> Vector:
        weight = self.weight(eta)
        return eta * weight - self.generator(weight)


SQUARED = _Squared()
KL = _KL()
LOGISTIC = _Logistic()
_NAMED = {"squared": SQUARED, "ls": SQUARED, "kl": KL, "logistic": LOGISTIC, "power": PowerLoss()}


def get_loss(loss: str | Loss) -> Loss:
    """Return the loss that a learner's ``loss`` argument stands for.

    Parameters
    ----------
    loss : {"squared", "ls", "kl", "logistic", "power"} or Loss

    Returns
    -------
    Loss
    """
    if isinstance(loss, Loss):
        return loss
    if not isinstance(loss, str) or loss not in _NAMED:
        raise ValueError(f"Unknown loss {loss!r}. Use one of {list(_NAMED)}, a PowerLoss or a BregmanLoss.")
    return _NAMED[loss]


def held_out_loss(weights: Vector, source: Vector, target: Vector, loss: str | Loss = "logistic") -> float:
    """Score any learner's weights by one loss, per unit of source mass."""
    loss = get_loss(loss)
    scale = target.sum() / source.sum() if loss.scale_free else 1.0
    relative = weights / scale
    if not isinstance(loss, _Squared):
        relative = np.maximum(relative, _LEAST_WEIGHT)
    return float(loss.value(loss.link(relative), source, target / scale).sum() / source.sum())
