"""A Riesz forest on scikit-learn's trees, which are honest (Wager and Athey, 2018)."""

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from semidml._typing import Matrix, Vector
from semidml.riesz.base import RieszLearner, inner_folds, restrict
from semidml.toolkit.columns import Columns
from semidml.toolkit.sample import effective_size

_PRIOR_ROWS = 0.5  # source rows on each side, which keep a leaf with none finite


class ForestRiesz(RieszLearner):
    """Honest trees that solve the balance equation locally.

    Each tree splits half of the rows by the target's share of their mass. The other half gives each
    leaf's share. The weight at ``x`` is the target mass over the source mass of its leaves. Such weights are
    flat in the tails, so with a poor outcome model the confidence interval can run short.

    Parameters
    ----------
    n_estimators : int, default=100
    min_source : float or "auto", default="auto"
        The least mass of a leaf, in source rows. ``"auto"`` is the root of their number.
    max_features : float, default=0.6
        Share of the covariates tried at each split.
    random_state : int, optional

    References
    ----------
    Chernozhukov, Newey, Quintas-Martínez and Syrgkanis (2022). RieszNet and ForestRiesz. PMLR 162, 3901-3914. Their
    leaves are linear, where ours are constant.
    """

    _rescales = True

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        min_source: float | str = "auto",
        max_features: float = 0.6,
        random_state: int | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_source = min_source
        self.max_features = max_features
        self.random_state = random_state

    def _fit(self, X: Matrix, source: Vector, target: Vector, groups: Vector | None) -> None:
        rng = self._rng()
        size = effective_size(source)
        least = np.sqrt(size) if self.min_source == "auto" else float(self.min_source)
        self._columns = Columns(X)
        z = self._inputs(X)
        mass = source + target
        share = np.divide(target, mass, out=np.zeros_like(mass), where=mass > 0)
        self._trees: list[tuple[DecisionTreeRegressor, Vector]] = []
        for _ in range(self.n_estimators):
            if (half := inner_folds(source, target, 2, rng, groups)) is None:
                break
            grow = half == 0
            fill = half == 1
            tree = DecisionTreeRegressor(
                min_weight_fraction_leaf=min(least / size, 0.5),
                max_features=self.max_features,
                random_state=rng.randint(2**31 - 1),
            ).fit(z[grow], share[grow], sample_weight=mass[grow])
            leaf = tree.apply(z[fill])
            in_source, in_target = (
                np.bincount(leaf, restrict(weights, fill)[fill], tree.tree_.node_count) + _PRIOR_ROWS / size
                for weights in (source, target)
            )
            self._trees.append((tree, in_target / (in_source + in_target)))

    def _inputs(self, X: Matrix) -> Matrix:
        return self._columns.clean(X).astype(np.float32)  # the trees work in single precision

    def _predict(self, X: Matrix) -> Vector:
        if not self._trees:
            return np.ones(len(X))
        z = self._inputs(X)
        share = sum(shares[tree.apply(z)] for tree, shares in self._trees) / len(self._trees)
        return np.asarray(share / (1 - share))
