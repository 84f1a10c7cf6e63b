"""A neural Riesz learner."""

import copy
import warnings
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

import semidml
from semidml.riesz import Loss, get_loss
from semidml_torch.layers import Array, Inputs, linear

_HELD_OUT = 4  # one row in this many


class NeuralRiesz(BaseEstimator):
    """A multilayer perceptron on the scale of the loss's link, stopped early by held-out loss.

    Parameters
    ----------
    loss : str or semidml.riesz.Loss, default="logistic"
    hidden : tuple of int, default=(32, 32)
    learning_rate : float, default=0.005
    weight_decay : float, default=0.001
    batch_size : int, default=512
    max_epochs : int, default=500
    patience : int, default=10
        Epochs without a lower held-out loss before stopping.
    max_ratio : float, optional
        A bound on the weights, as a multiple of their mean. It turns on the non-negative correction: under that bound
        a part of the loss cannot be negative, so where it is, the network has overfitted and steps back.
    random_state : int, optional

    Attributes
    ----------
    n_epochs_ : int
        The epoch whose network was kept. 0 means constant weights.

    References
    ----------
    Kato and Teshima (2020). Non-negative Bregman divergence minimization for deep direct density ratio estimation.
    arXiv:2006.06979.
    """

    def __init__(
        self,
        loss: str | Loss = "logistic",
        *,
        hidden: tuple[int, ...] = (32, 32),
        learning_rate: float = 0.005,
        weight_decay: float = 0.001,
        batch_size: int = 512,
        max_epochs: int = 500,
        patience: int = 10,
        max_ratio: float | None = None,
        random_state: int | None = None,
    ) -> None:
        self.loss = loss
        self.hidden = hidden
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.batch_size = batch_size
        self.max_epochs = max_epochs
        self.patience = patience
        self.max_ratio = max_ratio
        self.random_state = random_state

    def fit(self, X: ArrayLike, source: Array, target: Array) -> "NeuralRiesz":
        """Train on three quarters of the rows, and keep the epoch that is best on the rest."""
        import torch

        loss, rng = get_loss(self.loss), check_random_state(self.random_state)
        source, target = np.asarray(source, dtype=float), np.asarray(target, dtype=float)
        if min(np.count_nonzero(source), np.count_nonzero(target)) < 2 * _HELD_OUT:
            raise ValueError(f"NeuralRiesz needs {2 * _HELD_OUT} source rows and as many target rows. Use riesz='kl'.")
        if self.max_ratio is not None and not self.max_ratio > 1:
            raise ValueError(f"max_ratio must be over 1, the mean weight; got {self.max_ratio!r}.")
        self.scale_ = target.sum() / source.sum() if loss.scale_free else 1.0
        source, target = source / source.mean(), target / source.mean() / self.scale_
        self._inputs = Inputs(X)
        # The source less this share of the target is still a population, if the bound holds.
        spare = source - (0 if self.max_ratio is None else target / (self.max_ratio * target.mean()))
        z = self._inputs(X)
        self.network_ = _network([z.shape[1], *self.hidden], loss.link(np.array([target.mean()]))[0], rng)
        shuffled = rng.permutation(len(z))
        by_kind = shuffled[np.argsort((2 * (source > 0) + (target == 0))[shuffled], kind="stable")]
        held, train = by_kind[::_HELD_OUT], np.delete(by_kind, np.s_[::_HELD_OUT])
        optimiser = torch.optim.Adam(self.network_.parameters(), self.learning_rate, weight_decay=self.weight_decay)

        best = np.inf
        for epoch in range(self.max_epochs + 1):
            value = loss.value(self._eta(z[held]), source[held], target[held]).mean()
            value -= min(self._surplus(self._eta(z[held]), spare[held]), 0)
            if value < best:
                best, self.n_epochs_, state = value, epoch, copy.deepcopy(self.network_.state_dict())
            if epoch - self.n_epochs_ >= self.patience:
                break
            for batch in np.array_split(rng.permutation(train), max(len(train) // self.batch_size, 1)):
                optimiser.zero_grad()
                eta = self.network_(z[batch])[:, 0]
                # The loss supplies its own derivative in NumPy, so any generator works.
                slope = loss.gradient(eta.detach().numpy(), source[batch], target[batch])
                if self._surplus(eta.detach().numpy(), spare[batch]) < 0:
                    slope = -loss.gradient(eta.detach().numpy(), spare[batch], 0 * slope)
                eta.backward(torch.from_numpy(slope / len(batch)))
                torch.nn.utils.clip_grad_norm_(self.network_.parameters(), 5.0)
                optimiser.step()
        else:
            message = f"NeuralRiesz had not stopped after max_epochs={self.max_epochs}. Raise it, or check the overlap."
            warnings.warn(message, semidml.ConvergenceWarning, stacklevel=2)
        self.network_.load_state_dict(state)
        fitted = loss.weight(self._eta(z))
        self.ceiling_ = 2 * fitted[source > 0].max() if self.max_ratio is None else self.max_ratio * target.mean()
        carried = source * fitted
        if carried.sum() < target.sum() / 2 or carried.sum() ** 2 < carried @ carried * np.count_nonzero(source) / 50:
            message = "NeuralRiesz cannot balance the target: few source rows lie near it. Restrict the target."
            warnings.warn(message, semidml.OverlapWarning, stacklevel=2)
        return self

    def _surplus(self, eta: Array, spare: Array) -> float:
        """Return the part of the loss that cannot be negative in the population, or 0 with no correction."""
        if self.max_ratio is None:
            return 0.0
        loss = get_loss(self.loss)
        at_zero = loss.link(np.full(len(eta), 1e-9))
        return float(np.mean(loss.value(eta, spare, 0 * spare) - loss.value(at_zero, spare, 0 * spare)))

    def _eta(self, z: Any) -> Array:
        import torch

        with torch.no_grad():
            return self.network_(z)[:, 0].numpy()

    def predict(self, X: ArrayLike) -> Array:
        """Return the weight of each row."""
        return self.scale_ * np.minimum(get_loss(self.loss).weight(self._eta(self._inputs(X))), self.ceiling_)


def _network(widths: list[int], start: float, rng: np.random.RandomState) -> Any:
    """Return a network that starts at a constant."""
    import torch

    layers = []
    for inputs, outputs in pairwise(widths):
        layers += [linear(inputs, outputs, rng), torch.nn.Tanh()]
    return torch.nn.Sequential(*layers, linear(widths[-1], 1, None, start))
