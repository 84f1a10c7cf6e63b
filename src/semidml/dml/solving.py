"""From a cross-fit to DoubleML's estimate, score arrays and framework."""

from typing import Any

import numpy as np
from doubleml.double_ml_framework import DoubleMLCore
from doubleml.utils._propensity_score import _propensity_score_adjustment

from semidml._typing import Matrix, Vector
from semidml.crossfit.engine import CrossFit, score_around
from semidml.dml.base import ModelBase
from semidml.dml.framework import Framework, StreamedFramework
from semidml.exceptions import warn


class SolvingMixin(ModelBase):
    """Fills in DoubleML's results."""

    def _solve(self, rep: int, fit: CrossFit) -> None:
        """Fill in one repetition's estimate, error and score."""
        if callable(self.score):
            fit.has_parts = False
            elements = self._callable_elements(rep, fit)
            self._all_coef[0, rep], self._all_se[0, rep] = fit.sampling.moments(elements).ratio([1, 0], [0, 1])
            self._store_score(rep, elements)
            return
        effect, se, mass = fit.estimate
        if in_memory := fit.stack.stream is None:
            elements = fit.sampling.centre(fit.columns(fit.score.elements))
            mass = elements[:, 1].mean()  # with clusters, the estimate's own mean counts folds unevenly
        # DoubleMLIRM does not rescale the weights of an ATE: the estimand is the mean of weights * tau.
        factor = mass if self._weights is not None and self._score_rule.tilt.constant else 1.0
        if abs(factor - 1) > 0.01 and self._design.l:
            warn(
                f"weights average {factor:.3g} over the target population, so the estimate is that multiple "
                "of the weighted effect. Divide them by it."
            )
        self._all_coef[0, rep], self._all_se[0, rep] = effect * factor, se * factor
        self._scales.append(factor / mass)
        self._masses.append(mass)
        if in_memory:
            elements *= [factor / mass, 1 / mass]
            self._store_score(rep, elements)

    def _store_score(self, rep: int, elements: Matrix) -> None:
        """Lay the columns psi_b and u out as DoubleML's score arrays."""
        self._psi_elements["psi_b"][:, rep, 0] = elements[:, 0]
        self._psi_elements["psi_a"][:, rep, 0] = self._psi_deriv[:, rep, 0] = -elements[:, 1]
        self._psi[:, rep, 0] = elements[:, 0] - self._all_coef[0, rep] * elements[:, 1]

    def _callable_elements(self, rep: int, fit: CrossFit) -> Matrix:
        rows = fit.rows(fit.seen)
        m_hat = _propensity_score_adjustment(rows.propensity, rows.d, self._normalize_ipw)
        psi_a, psi_b = self.score(
            y=rows.y, d=rows.d, g_hat0=rows.mu0, g_hat1=rows.mu1, m_hat=m_hat, smpls=self.smpls[rep]
        )
        return np.column_stack(np.broadcast_arrays(psi_b, -np.asarray(psi_a)))

    def construct_framework(self) -> Framework:
        """Return the influence function as a ``DoubleMLFramework``.

        Returns
        -------
        doubleml.DoubleMLFramework
        """
        if not self._fits:
            raise ValueError("Apply fit() before construct_framework().")
        results, names = (
            (self.all_coef, self.all_se, self._var_scaling_factors),
            [str(self._dml_data.d_cols[0])],
        )
        if self._dml_data._stack.stream is not None:
            influence = np.column_stack([self._seen_influence(rep) for rep in range(self.n_rep)])
            return StreamedFramework(
                DoubleMLCore(*results, influence[:, None, :]), names, [None] * self.n_rep, self._random_state
            )
        clusters: dict[str, Any] | None = None
        if self._is_cluster_data:
            clusters = {"smpls": self._smpls, "smpls_cluster": self._smpls_cluster}
            clusters |= {
                "cluster_vars": self._dml_data.cluster_vars,
                "n_folds_per_cluster": self._n_folds_per_cluster,
            }
        influence = (self._psi / self._psi_deriv.mean(axis=0)).transpose(0, 2, 1)
        core = DoubleMLCore(*results, influence, self._is_cluster_data, clusters)
        return Framework(
            core, names, [fit.sampling.clustering for fit in self._fits], self._random_state, self._sensitivity
        )

    def _seen_influence(self, rep: int) -> Vector:
        fit = self._fits[rep]
        psi = score_around(fit.score, self.all_coef[0, rep], fit.rows(fit.seen))[0]
        return (psi.mean() * self._design.two_sample - psi) * self._scales[rep]
