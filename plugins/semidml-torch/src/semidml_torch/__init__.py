"""A neural Riesz learner. PyTorch is imported on first use, so that finding the plugin stays fast."""

import copy
import warnings
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_random_state

import semidml
from semidml.riesz import Loss, get_loss

Array = NDArray[Any]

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
    random_state : int, optional

    Attributes
    ----------
    n_epochs_ : int
        The epoch whose network was kept. 0 means constant weights.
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
        random_state: int | None = None,
    ) -> None:
        self.loss = loss
        self.hidden = hidden
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.batch_size = batch_size
        self.max_epochs = max_epochs
        self.patience = patience
        self.random_state = random_state

    def fit(self, X: ArrayLike, source: Array, target: Array) -> "NeuralRiesz":
        """Train on three quarters of the rows, and keep the epoch that is best on the rest."""
        import torch

        loss, rng = get_loss(self.loss), check_random_state(self.random_state)
        source, target = np.asarray(source, dtype=float), np.asarray(target, dtype=float)
        if min(np.count_nonzero(source), np.count_nonzero(target)) < 2 * _HELD_OUT:
            raise ValueError(f"NeuralRiesz needs {2 * _HELD_OUT} source rows and as many target rows. Use riesz='kl'.")
        self.scale_ = target.sum() / source.sum() if loss.scale_free else 1.0
        source, target = source / source.mean(), target / source.mean() / self.scale_
        self.scaler_ = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler()).fit(X)
        z = self._inputs(X)
        self.network_ = _network([z.shape[1], *self.hidden], loss.link(np.array([target.mean()]))[0], rng)
        shuffled = rng.permutation(len(z))
        by_kind = shuffled[np.argsort((2 * (source > 0) + (target == 0))[shuffled], kind="stable")]
        held, train = by_kind[::_HELD_OUT], np.delete(by_kind, np.s_[::_HELD_OUT])
        optimiser = torch.optim.Adam(self.network_.parameters(), self.learning_rate, weight_decay=self.weight_decay)

        best = np.inf
        for epoch in range(self.max_epochs + 1):
            value = loss.value(self._eta(z[held]), source[held], target[held]).mean()
            if value < best:
                best, self.n_epochs_, state = value, epoch, copy.deepcopy(self.network_.state_dict())
            if epoch - self.n_epochs_ >= self.patience:
                break
            for batch in np.array_split(rng.permutation(train), max(len(train) // self.batch_size, 1)):
                optimiser.zero_grad()
                eta = self.network_(z[batch])[:, 0]
                # The loss supplies its own derivative in NumPy, so any generator works.
                slope = loss.gradient(eta.detach().numpy(), source[batch], target[batch])
                eta.backward(torch.from_numpy(slope / len(batch)))
                torch.nn.utils.clip_grad_norm_(self.network_.parameters(), 5.0)
                optimiser.step()
        else:
            message = f"NeuralRiesz had not stopped after max_epochs={self.max_epochs}. Raise it, or check the overlap."
            warnings.warn(message, semidml.ConvergenceWarning, stacklevel=2)
        self.network_.load_state_dict(state)
        carried = source * loss.weight(self._eta(z))
        if carried.sum() < target.sum() / 2 or carried.sum() ** 2 < carried @ carried * np.count_nonzero(source) / 50:
            message = "NeuralRiesz cannot balance the target: few source rows lie near it. Restrict the target."
            warnings.warn(message, semidml.OverlapWarning, stacklevel=2)
        return self

    def _inputs(self, X: ArrayLike) -> Any:
        import torch

        return torch.tensor(np.asarray(self.scaler_.transform(X), dtype=np.float64))

    def _eta(self, z: Any) -> Array:
        import torch

        with torch.no_grad():
            return self.network_(z)[:, 0].numpy()

    def predict(self, X: ArrayLike) -> Array:
        """Return the weight of each row."""
        return self.scale_ * get_loss(self.loss).weight(self._eta(self._inputs(X)))


def _network(widths: list[int], start: float, rng: np.random.RandomState) -> Any:
    """Return a network that starts at a constant. PyTorch's global random state is left alone."""
    import torch

    def layer(weights: Array, bias: Array) -> Any:
        linear = torch.nn.utils.skip_init(torch.nn.Linear, *weights.shape[::-1], dtype=torch.float64)
        linear.load_state_dict({"weight": torch.from_numpy(weights), "bias": torch.from_numpy(bias)})
        return linear

    layers = []
    for inputs, outputs in pairwise(widths):
        layers += [layer(rng.normal(0, inputs**-0.5, (outputs, inputs)), rng.normal(0, 0.5, outputs)), torch.nn.Tanh()]
    return torch.nn.Sequential(*layers, layer(np.zeros((1, widths[-1])), np.array([start])))


@semidml.hookimpl
def semidml_riesz_learners() -> dict[str, type]:
    """Offer ``riesz="neural"``."""
    return {"neural": NeuralRiesz}
