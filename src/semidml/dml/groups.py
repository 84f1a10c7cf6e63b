"""Group effects, projections and policy trees for the target population."""

from typing import Any

import numpy as np
import pandas as pd
from doubleml.utils._estimation import _aggregate_coefs_and_ses
from doubleml.utils.blp import DoubleMLBLP
from doubleml.utils.policytree import DoubleMLPolicyTree
from scipy.stats import norm

from semidml._typing import Matrix, Vector
from semidml.crossfit.engine import CrossFit
from semidml.crossfit.projection import project
from semidml.data.frames import as_frame, warn_if_reordered
from semidml.dml.base import ModelBase
from semidml.exceptions import OverlapWarning, warn

_FEWEST_ROWS = 6


class Coefficients:
    """One repetition's projection, with the methods of the statsmodels result that DoubleML holds."""

    def __init__(self, gamma: Vector, covariance: Matrix, names: pd.Index) -> None:
        self.params = pd.Series(gamma, names)
        self.bse = pd.Series(np.sqrt(np.diag(covariance)), names)
        self._covariance = pd.DataFrame(covariance, names, names)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance."""
        return self._covariance

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals."""
        half = norm.ppf(1 - alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def predict(self, basis: pd.DataFrame) -> Vector:
        """Return the projected effect."""
        return np.asarray(basis, dtype=float) @ self.params.to_numpy()


class TargetBLP(DoubleMLBLP):
    """``DoubleMLBLP`` for the target population, with errors that follow the design."""

    def __init__(self, fits: list[CrossFit], basis: Any, is_gate: bool) -> None:
        super().__init__(np.column_stack([_signal(fit) for fit in fits]), basis, is_gate)
        bases = [frame.to_numpy(dtype=float, na_value=np.nan) for frame in self._basis_list]
        self._solutions = [project(fit, values) for fit, values in zip(fits, bases, strict=True)]

    def fit(self, cov_type: str = "HC0", **kwargs: Any) -> "TargetBLP":
        """Collect the repetitions."""
        if cov_type != "HC0" or kwargs:
            raise ValueError(
                "With unlabeled rows or clusters the design fixes the covariance, so cov_type and its options "
                "have no meaning. For cluster-robust errors pass cluster_cols to the data."
            )
        self._blp_model = [Coefficients(*solution, self._basis.columns) for solution in self._solutions]
        self._all_coef = np.column_stack([model.params for model in self._blp_model])
        self._all_se = np.column_stack([model.bse for model in self._blp_model])
        self._blp_omega = np.dstack([covariance for _, covariance in self._solutions])
        self._coef, self._se = _aggregate_coefs_and_ses(self._all_coef, self._all_se)
        return self


def _signal(fit: CrossFit) -> Vector:
    """Return psi_b with no centring."""
    return fit.columns(fit.score.elements)[:, 0]


class GroupsMixin(ModelBase):
    """DoubleMLIRM's methods for heterogeneous effects."""

    def _all_rows(self, table: Any, argument: str) -> pd.DataFrame:
        frame = as_frame(table.to_frame() if isinstance(table, pd.Series) else table, argument)
        if len(frame) != self.n_obs:
            raise ValueError(
                f"{argument} has {len(frame)} rows. Give all {self.n_obs}: those of data, then those of unlabeled. "
                "The data object's .data holds them in that order."
            )
        index = self._dml_data._sources.index
        renumbered = len(self._dml_data._sources.frames) > 1 and not index.is_unique  # as in its .data
        own = pd.RangeIndex(len(index)) if renumbered and frame.index.is_unique else index
        warn_if_reordered({"data.data": own, argument: frame})
        return frame

    def cate(self, basis: Any, is_gate: bool = False, **kwargs: Any) -> DoubleMLBLP:
        """Project the conditional effect on a basis, in the target population.

        Parameters
        ----------
        basis : DataFrame with N rows, or a list of one per repetition
        is_gate : bool, default=False
        **kwargs
            Passed to statsmodels, on plain data.

        Returns
        -------
        doubleml.DoubleMLBLP
        """
        fits = self._fitted("cate()", in_memory=True)
        if isinstance(basis, list):
            basis = [self._all_rows(frame, "basis") for frame in basis]
        else:
            basis = self._all_rows(basis, "basis")
        return self._project(fits, basis, is_gate, kwargs)

    def _project(self, fits: list[CrossFit], basis: Any, is_gate: bool, kwargs: dict[str, Any]) -> DoubleMLBLP:
        as_doubleml = not self._design.l and self._score_rule.tilt.constant
        if as_doubleml and (not self._is_cluster_data or kwargs.get("cov_type") == "cluster"):
            return DoubleMLBLP(self.psi_elements["psi_b"][:, :, 0], basis, is_gate).fit(**kwargs)
        if self._weights is not None:
            raise ValueError("weights already pick a group, so a projection is ambiguous. Put that group in the basis.")
        return TargetBLP(fits, basis, is_gate).fit(**kwargs)

    def gate(self, groups: Any, **kwargs: Any) -> DoubleMLBLP:
        """Estimate the effect in groups of the target population.

        Parameters
        ----------
        groups : DataFrame with N rows
            Exclusive indicator columns, or one column of labels.
        **kwargs
            As in ``cate``.

        Returns
        -------
        doubleml.DoubleMLBLP
        """
        fits = self._fitted("gate()", in_memory=True)
        fit, groups = fits[0], self._all_rows(groups, "groups")
        if missing := int(groups.isna().any(axis=1).sum()):
            raise ValueError(f"groups is missing on {missing} rows. Define it from covariates that every row has.")
        if not groups.isin([0, 1]).all(axis=None) or not all(t.kind in "biu" for t in groups.dtypes):
            if groups.shape[1] != 1:
                raise TypeError("groups must be indicator columns of bool or int type, or one column of labels.")
            groups = pd.get_dummies(groups.iloc[:, 0], prefix="Group")
            groups = groups.loc[:, groups.any()]  # a category may have levels that no row has
        groups = groups.astype(bool)
        members = groups.to_numpy()[fit.seen.position]
        fewest = np.minimum(*(members[fit.trainer.in_arm(arm)].sum(axis=0) for arm in (0, 1)))
        if thin := groups.columns[fewest < _FEWEST_ROWS].tolist():
            warn(
                f"The groups {thin} have fewer than {_FEWEST_ROWS} labeled rows in an arm. Their effects lean on "
                "ml_g, whose error the intervals leave out. Merge them with others.",
                OverlapWarning,
            )
        expected = members.sum(axis=0) * self._design.l / self._design.m
        absent = ~groups.to_numpy()[fit.rest.position].any(axis=0) & (expected > 20) & (self._design.beta < 1)
        if absent.any():
            warn(
                f"The groups {groups.columns[absent].tolist()} hold no unlabeled rows. Define groups from covariates "
                "that every row has; for the effect on the treated use score='ATT'."
            )
        return self._project(fits, groups, True, kwargs)

    def policy_tree(self, features: Any, depth: int = 2, **tree_params: Any) -> DoubleMLPolicyTree:
        """Learn whom to treat in the target population.

        Parameters
        ----------
        features : DataFrame with N rows
        depth : int, default=2
        **tree_params
            Passed to scikit-learn's ``DecisionTreeClassifier``.

        Returns
        -------
        doubleml.DoubleMLPolicyTree
        """
        fits = self._fitted("policy_tree()", in_memory=True)
        if not self._score_rule.tilt.constant:
            raise ValueError(f"A policy applies to everyone, so it needs score='ATE', not {self.score!r}.")
        if self.n_rep != 1:
            raise NotImplementedError(f"policy_tree() takes one repetition, as in DoubleML; n_rep is {self.n_rep}.")
        features, signal = self._all_rows(features, "features"), _signal(fits[0])
        # A row with no signal has no weight, but a sign of 0 would make a third class of it.
        signal[signal == 0] = np.finfo(float).tiny
        return DoubleMLPolicyTree(signal, features, depth, **{"random_state": self._seed, **tree_params}).fit()
