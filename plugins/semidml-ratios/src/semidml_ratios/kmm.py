"""Kernel mean matching, solved in its dual so that new rows get a weight too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from semidml.riesz import KernelRiesz, Loss

Array = NDArray[Any]


@dataclass(frozen=True)
class _Bounded(Loss):
    """The squared loss on weights in [0, bound]."""

    bound: float

    def link(self, weight: Array) -> Array:
        return weight

    def weight(self, eta: Array) -> Array:
        return np.clip(eta, 0, self.bound)

    def value(self, eta: Array, source: Array, target: Array) -> Array:
        weight = self.weight(eta)
        return source * weight * (eta - weight / 2) - target * eta

    def hessian(self, eta: Array, source: Array, target: Array) -> Array:
        return source * ((eta > 0) & (eta < self.bound))


class KernelMeanMatching(KernelRiesz):
    """Weights in [0, bound], with mean 1, that bring the source's kernel mean close to the target's.

    They minimise the squared distance of the two means plus ``strength`` times their own mean square. The
    solution is a clipped function in the kernel's space, which also gives the weight of a new row.

    Parameters
    ----------
    bound : float, default=30.0
        The largest weight, as a multiple of the mean.
    n_components, bandwidth, strength, max_iter, random_state
        As in ``semidml.riesz.KernelRiesz``.

    References
    ----------
    Huang, Smola, Gretton, Borgwardt and Schölkopf (2007). Correcting sample selection bias by unlabeled data.
    """

    def __init__(
        self,
        bound: float = 30.0,
        *,
        n_components: int = 100,
        bandwidth: float | str = "auto",
        strength: float | str = "auto",
        max_iter: int = 100,
        random_state: int | None = None,
    ) -> None:
        self.bound = bound
        self.n_components = n_components
        self.bandwidth = bandwidth
        self.strength = strength
        self.max_iter = max_iter
        self.random_state = random_state

    @property
    def loss(self) -> Loss:  # type: ignore[override]
        """The loss whose dual is the matching problem."""
        if not self.bound > 1:
            raise ValueError(f"bound must be over 1, the mean weight; got {self.bound!r}.")
        return _Bounded(self.bound)
