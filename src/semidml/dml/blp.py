"""DoubleML's best linear projection, with the target population's estimates and our confidence intervals."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from doubleml.utils.blp import DoubleMLBLP

from semidml._typing import Vector
from semidml.analyses.limits import limits_note
from semidml.dml.new_rows import BasisReader, Rule
from semidml.inference.estimate import Estimate
from semidml.inference.projection import project, uncentred, warn_of_blank_limits
from semidml.inference.reference import quantile
from semidml.inference.repeated import Repeated, interval_names
from semidml.inference.result import Result
from semidml.inference.value import Inference
from semidml.scores.sampling import covariance_root

#: A frame of N rows, or one per repetition.
Basis: TypeAlias = pd.DataFrame | list[pd.DataFrame]


def least_squares_signal(estimate: Estimate) -> Vector:
    """Return what DoubleML regresses on a basis."""
    return estimate.scale * uncentred(estimate)[:, 0]


class Coefficients:
    """One repetition's projection, with the methods of the statsmodels result that DoubleML holds."""

    def __init__(self, inference: Inference, names: pd.Index) -> None:
        self._inference = inference
        self.params = pd.Series(inference.estimate, names)
        self.bse = pd.Series(inference.se, names)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance."""
        return pd.DataFrame(self._inference.covariance, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals."""
        return pd.DataFrame(self._inference.interval(1 - alpha), self.params.index)

    def predict(self, basis: pd.DataFrame) -> Vector:
        """Return the projected effect."""
        return np.asarray(basis, dtype=float) @ self.params.to_numpy()


class TargetBLP(DoubleMLBLP):
    """``DoubleMLBLP`` for the target population, with errors that follow the design.

    Of several contrasts, each has its own coefficients, and their names begin with its name. Where DoubleML's least
    squares is right, ``blp_model`` holds its statsmodels results.
    """

    def __init__(
        self, results: dict[str, Result], basis: Basis | Rule, is_gate: bool, *, is_least_squares: bool
    ) -> None:
        result = next(iter(results.values()))
        table = result.first.table
        rule = basis if isinstance(basis, Rule) else None
        if rule is not None and table.n_rows == table.m:
            basis = rule.frame(result.first.rows())
        if isinstance(basis, Rule):  # DoubleML's class is shown the seen rows alone
            signals = [
                estimate.fit.score.around(estimate.fit.rows(), estimate.contrast, 0.0)[0]
                for estimate in result.estimates
            ]
            super().__init__(np.column_stack(signals), basis.frame(result.first.rows()), is_gate)
            bases: list[Any] = [basis] * len(signals)
        else:
            signals = [
                least_squares_signal(estimate) if is_least_squares else uncentred(estimate)[:, 0]
                for estimate in result.estimates
            ]
            super().__init__(np.column_stack(signals), basis, is_gate)
            bases = [frame.to_numpy(dtype=float, na_value=np.nan) for frame in self._basis_list]
        self._least_squares = super().fit().blp_model if is_least_squares else None
        solutions: list[tuple[Vector, Vector] | None] = [None] * len(bases)
        if self._least_squares is not None:
            solutions = [(model.params.to_numpy(), model.cov_params().to_numpy()) for model in self._least_squares]
        by_rep = zip(*(own_result.estimates for own_result in results.values()), strict=True)
        self._inference = Repeated.of(map(project, by_rep, bases, solutions))
        if not is_gate:  # which names its thin groups
            warn_of_blank_limits(self._inference.reps[0])
        self._contrasts = list(results)
        self._reader = BasisReader(list(self._basis_list[0]), rule, table)
        if len(results) > 1:
            self._basis = pd.concat([self._basis_list[0].add_prefix(f"{name}: ") for name in results], axis=1)

    def fit(self, cov_type: str = "HC0", **kwargs: Any) -> "TargetBLP":
        """Collect the repetitions."""
        if cov_type != "HC0" or kwargs:
            raise ValueError(
                "With a target, a survey, clusters, several arms or finite_population the design fixes the covariance, "
                "so cov_type and its options have no meaning. For cluster-robust errors pass cluster_cols to the data."
            )
        inference = self._inference
        self._blp_model = self._least_squares or [Coefficients(rep, self._basis.columns) for rep in inference.reps]
        self._all_coef, self._all_se = inference.estimates.T, inference.errors.T
        self._blp_omega = np.dstack([rep.covariance for rep in inference.reps])
        self._coef, self._se = inference.estimate, inference.se
        return self

    def __str__(self) -> str:
        return f"{super().__str__()}\n{limits_note([self._inference])}".rstrip()

    @property
    def summary(self) -> pd.DataFrame:
        """The coefficients, with their standard errors, tests and 95% confidence intervals."""
        names = ["coef", "std err", "t", "P>|t|", "[0.025", "0.975]"]
        return pd.DataFrame(self._inference.lines(0.95), self._basis.columns, names)

    def confint(
        self, basis: pd.DataFrame | None = None, joint: bool = False, level: float = 0.95, n_rep_boot: int = 500
    ) -> pd.DataFrame:
        """Return intervals, as in DoubleML: of the coefficients, or of the effect at each row of a basis.

        After a projection on named columns or on a function, the rows may hold the columns that those read.
        """
        is_frame = isinstance(basis, pd.DataFrame)
        # DoubleML checks the other arguments, and warns that coefficients have no joint intervals.
        super().confint(None if is_frame else basis, joint and not (is_frame or self._is_gate), level, n_rep_boot)
        if not isinstance(joint, bool):
            raise TypeError(f"joint must be True or False, got {joint!r}.")
        rows, index = np.eye(len(self._basis.columns)), self._basis.columns
        if basis is not None:
            rows = np.kron(np.eye(len(self._contrasts)), self._reader(basis).to_numpy(float))
            index = basis.index if len(self._contrasts) == 1 else pd.concat(dict.fromkeys(self._contrasts, basis)).index
        effects = self._inference.contrast(rows)
        is_joint = joint and (is_frame or self._is_gate)
        z = [
            _joint_quantile(rep, rows, level, n_rep_boot) if is_joint else quantile(level)
            for rep in self._inference.reps
        ]
        low, high = effects.limits(z).T
        low_name, high_name = interval_names(level)
        return pd.DataFrame({low_name: low, "effect": effects.estimate, high_name: high}, index)


def _joint_quantile(coefficients: Inference, rows: Vector, level: float, n_draws: int) -> float:
    """Return DoubleML's critical value, from the same draws of NumPy's global generator."""
    root = covariance_root(coefficients.plain_covariance)
    errors = coefficients.contrast(rows).plain_se
    draws = rows @ root @ np.random.normal(size=(len(root), n_draws)) / np.where(errors > 0, errors, np.inf)[:, None]
    return max(float(np.quantile(np.abs(draws).max(axis=0), level)), 0.0)
