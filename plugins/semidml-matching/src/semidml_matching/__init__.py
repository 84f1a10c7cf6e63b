"""Nearest-neighbour matching as a Riesz learner."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

import semidml


class MatchingRiesz(BaseEstimator):
    """Each target row shares its weight among its nearest source rows.

    A new row gets the mean weight of its nearest source rows, since weights are used out of fold.

    Parameters
    ----------
    n_neighbors : int, optional
        Distinct source rows per match. The default covers about the root of the number of source rows.
    """

    def __init__(self, n_neighbors: int | None = None) -> None:
        self.n_neighbors = n_neighbors

    def fit(self, X: ArrayLike, source: ArrayLike, target: ArrayLike) -> "MatchingRiesz":
        """Match the target rows to the source rows, on standardised covariates."""
        source, target = np.asarray(source, dtype=float), np.asarray(target, dtype=float)
        self.scaler_ = StandardScaler().fit(X)
        z = self.scaler_.transform(X)
        # Source rows that are equal would tie, so they are matched as one point.
        points, point = np.unique(z[source > 0], axis=0, return_inverse=True)
        self.source_ = np.bincount(point.ravel(), source[source > 0])
        k = int(np.clip(self.n_neighbors or len(points) / np.sqrt(len(point)), 1, len(points)))
        self.index_ = NearestNeighbors(n_neighbors=k).fit(points)
        matches = self.index_.kneighbors(z[target > 0], return_distance=False)
        shares = self.source_[matches] / self.source_[matches].sum(axis=1, keepdims=True)
        self.received_ = np.bincount(matches.ravel(), (shares * target[target > 0, None]).ravel(), len(points))
        return self

    def predict(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return the weight of each row."""
        near = self.index_.kneighbors(self.scaler_.transform(X), return_distance=False)
        return self.received_[near].sum(axis=1) / self.source_[near].sum(axis=1)


@semidml.hookimpl
def semidml_riesz_learners() -> dict[str, type]:
    """Offer ``riesz="matching"``."""
    return {"matching": MatchingRiesz}
