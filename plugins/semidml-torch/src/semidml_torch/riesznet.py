"""RieszNet: one network for the outcome and the representer."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

import semidml
from semidml.refine import Context
from semidml.scores import Rows
from semidml_torch.layers import Array, Inputs, linear

_HELD_OUT = 5  # one row in this many
_MOST_TARGET_ROWS = 2000


@dataclass(frozen=True)
class _Examples:
    """Tensors over a fold's training rows. ``source`` has a column per arm; it and ``target`` add up to 1."""

    z: Any
    y: Any
    source: Any
    target: Any


class RieszNet(BaseEstimator):
    """Replace the outcome regressions and the residual weights by the two heads of one network.

    A trunk is shared. The loss adds the squared error of the outcome, the Riesz loss, in which the unlabeled rows
    are the target, and a targeted term: the squared error after a step along the weights. Each fold has its own
    network, stopped early on rows held out from its training rows.
    The model's ``ml_g`` is not used, so pass a cheap one.

    Parameters
    ----------
    width : int, default=48
    riesz_weight, targeted_weight : float, default=0.3 and 1.0
        Of the second and third terms of the loss.
    max_ratio : float, default=20.0
        The largest weight, over the mean. With no bound the Riesz loss falls for ever where the source has no rows.
    learning_rate : float, default=0.01
    weight_decay : float, default=0.002
    max_epochs : int, default=1000
    patience : int, default=30
    random_state : int, optional

    References
    ----------
    Chernozhukov, Newey, Quintas-Martínez and Syrgkanis (2022). RieszNet and ForestRiesz.
    """

    def __init__(
        self,
        width: int = 48,
        *,
        riesz_weight: float = 0.3,
        targeted_weight: float = 1.0,
        max_ratio: float = 20.0,
        learning_rate: float = 0.01,
        weight_decay: float = 0.002,
        max_epochs: int = 1000,
        patience: int = 30,
        random_state: int | None = None,
    ) -> None:
        self.width = width
        self.riesz_weight = riesz_weight
        self.targeted_weight = targeted_weight
        self.max_ratio = max_ratio
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.max_epochs = max_epochs
        self.patience = patience
        self.random_state = random_state

    def fit(self, context: Context) -> "RieszNet":
        """Train a network for each fold."""
        if not self.max_ratio > 1:
            raise ValueError(f"max_ratio must be over 1, the mean weight; got {self.max_ratio!r}.")
        rng = np.random.RandomState(self.random_state)
        self._n_arms = len(context.rows.mu)
        self._networks = [_Network(self, context, fold, rng) for fold in range(context.n_folds)]
        return self

    def transform(self, rows: Rows) -> Rows:
        """Predict each row by its fold's network."""
        values = np.empty((2, self._n_arms, len(rows)))
        for fold, network in enumerate(self._networks):
            if (own := rows.fold == fold).any():
                values[:, :, own] = network(rows.x[own])
        return rows.replace(mu=values[0], a=values[1] * rows.known)


class _Network:
    def __init__(self, step: RieszNet, context: Context, fold: int, rng: np.random.RandomState) -> None:
        import torch

        seen, sample = context.training_pool(fold)
        kept = rng.permutation(len(sample))[:_MOST_TARGET_ROWS]
        masses = [rows.target * context.score.h(rows) for rows in (seen, sample)]
        thinned = masses[1][kept] * (masses[1].sum() / masses[1][kept].sum() if masses[1].any() else 0)
        target = np.append(masses[0], thinned)
        n_arms = len(context.rows.mu)
        counts = [seen.survey * known * seen.in_arm(arm) for arm, known in enumerate(seen.known)]
        source = np.vstack([np.column_stack(counts), np.zeros((len(kept), n_arms))])
        self.max_ratio = step.max_ratio
        labeled = seen.y[seen.labeled]
        self.centre = labeled.mean()
        self.spread = labeled.std() or 1.0
        self.mean_weight = target.sum() / source.sum(axis=0)
        x = np.vstack([seen.x, sample.x[kept]])
        self.inputs = Inputs(x)
        z = self.inputs(x)
        y = np.append(np.nan_to_num((seen.y - self.centre) / self.spread), np.zeros(len(kept)))
        width = step.width
        self.layers = torch.nn.ModuleDict(
            {
                "trunk": torch.nn.Sequential(
                    linear(z.shape[1], width, rng), torch.nn.ELU(), linear(width, width, rng), torch.nn.ELU()
                ),
                "weights": linear(width, n_arms, None),
                "outcome": torch.nn.Sequential(linear(width, width, rng), torch.nn.ELU(), linear(width, n_arms, None)),
            }
        )
        self.epsilon = torch.zeros(n_arms, dtype=torch.float64, requires_grad=True)
        # Deal each kind of row evenly, so that both parts hold every arm.
        order = rng.permutation(len(x))
        order = order[np.argsort((source @ np.arange(1, n_arms + 1))[order], kind="stable")]
        held = np.isin(np.arange(len(x)), order[::_HELD_OUT])
        parts = [
            _Examples(
                z[own],
                *map(
                    torch.from_numpy, (y[own], source[own] / source[own].sum(axis=0), target[own] / target[own].sum())
                ),
            )
            for own in (~held, held)
        ]
        self._train(step, *parts)
        with torch.no_grad():
            self.ceiling = 2 * self._heads(z[source.any(axis=1)])[1].max().item()

    def _heads(self, z: Any) -> tuple[Any, Any]:
        import torch

        shared = self.layers["trunk"](z)
        share = torch.sigmoid(self.layers["weights"](shared) - np.log(self.max_ratio - 1))  # weights start at 1
        return self.layers["outcome"](shared), self.max_ratio * share

    def _loss(self, step: RieszNet, rows: _Examples) -> Any:
        mu, a = self._heads(rows.z)
        residual = rows.y[:, None] - mu
        riesz = (rows.source * a**2 - 2 * rows.target[:, None] * a).sum()
        plain, targeted = ((rows.source * error**2).sum() for error in (residual, residual - self.epsilon * a))
        return plain + step.riesz_weight * riesz + step.targeted_weight * targeted

    def _train(self, step: RieszNet, train: _Examples, held: _Examples) -> None:
        import torch

        groups = [{"params": self.layers.parameters(), "weight_decay": step.weight_decay}, {"params": [self.epsilon]}]
        optimiser = torch.optim.Adam(groups, step.learning_rate)
        best = np.inf
        best_epoch = 0
        for epoch in range(step.max_epochs + 1):
            with torch.no_grad():
                value = self._loss(step, held).item()
            if value < best:
                best = value
                best_epoch = epoch
                state = copy.deepcopy(self.layers.state_dict()), self.epsilon.detach().clone()
            if epoch - best_epoch >= step.patience:
                break
            optimiser.zero_grad()
            self._loss(step, train).backward()
            optimiser.step()
        else:
            message = f"RieszNet had not stopped after max_epochs={step.max_epochs}. Raise it."
            warnings.warn(message, semidml.ConvergenceWarning, stacklevel=2)
        self.layers.load_state_dict(state[0])
        self.epsilon = state[1]

    def __call__(self, x: Array) -> Array:
        """Return the targeted regressions and the weights, each with a row per arm."""
        import torch

        with torch.no_grad():
            mu, a = self._heads(self.inputs(x))
            a = a.clamp(max=self.ceiling)
            mu = mu + self.epsilon * a
        return np.array([(self.centre + self.spread * mu.numpy()).T, (self.mean_weight * a.numpy()).T])
