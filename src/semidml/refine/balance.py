"""The balance step: take out what the outcome model's residuals still owe to the covariates."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from semidml._typing import Matrix, Vector
from semidml.learners.threads import one_thread
from semidml.nuisances.imputation import Filling
from semidml.refine.calibration import ArmBalance
from semidml.refine.context import Context
from semidml.scores.rows import Later, Rows, design_weight, without_offset
from semidml.stacks.features import STRATUM_PENALTY, Features, stratum_features, unexplained


class Balance(BaseEstimator):
    """Regress each arm's out-of-fold residuals on features of the covariates, and add the fit to its regression.

    The features are the predicted outcomes, the covariates, a few bends, jumps and products that the outcome shows,
    and the strata of a known ``ml_m``. The regression is weighted by the arm's residual weights, and has a ridge. The
    very largest fitted weights are capped; survey weights and known probabilities never are. That equals calibrating
    the weights until the features balance. The standard error uses the calibrated weights, and residuals from fits
    that left their row, or its cluster, out.

    Parameters
    ----------
    search_rows : int, default=6000
        The most labeled rows on which to look for bends, jumps and products. 0 looks for none.
    """

    def __init__(self, search_rows: int = 6000) -> None:
        self.search_rows = search_rows

    @one_thread()
    def fit(self, context: Context) -> "Balance":
        """Fit each arm's regression."""
        fit = context._fit
        rows = without_offset(context.rows)  # the strata are fitted anew, with the rest
        groups = context.groups
        strata = stratum_features(fit.nuisances.known_factors.assignment(fit.seen))
        self._position = rows.position
        self._user_weights = fit.setup.weights_bar
        self._filled = None
        if (filling := fit.filling) is not None:
            self._filled = self._refilled(filling, context, strata)
            rows = rows.replace(y=self._filled)
        design = design_weight(rows)
        self.features_ = self._features(context, rows.x, rows.y, np.column_stack(rows.mu), design)
        phi = self._covariate_features(rows)
        wanted = context.score.mass(rows) @ phi
        if len(sample := context.sample):
            wanted += context.score.mass(sample) @ self._covariate_features(sample)
        self._strata = strata
        if strata.size:
            # Unlabeled rows have no stratum. They fix what the covariates say of it, and the seen rows the rest.
            stands_for = context.score._seen_mass(rows)
            self._strata = unexplained(strata, phi, stands_for, self.features_.ridge)
            wanted = np.append(wanted, stands_for @ self._strata)
            phi = np.hstack([phi, self._strata])
        ridge = _with_strata(self.features_.ridge, strata)
        residual = rows.residual
        self._arms = []
        self._held_out = np.full(len(rows), np.nan)
        for arm, (a, known) in enumerate(self._parts(rows)):
            own = rows.in_arm(arm)
            fixed = (rows.survey * known)[own]
            own_groups = None if groups is None else groups[own]
            self._arms.append(
                ArmBalance.of(phi[own], residual[own], a[own], wanted, ridge, own_groups, fixed, design[own])
            )
            self._held_out[own] = self._arms[-1].held_out
        return self

    def _features(self, context: Context, x: Matrix, y: Vector, mu: Matrix, weights: Vector) -> Features:
        return Features(x, y, context._fit.table.arm_ranks, mu, weights, context.groups, self.search_rows)

    def _refilled(self, filling: Filling, context: Context, strata: Matrix) -> Vector:
        """Fill lost outcomes in again, after the same step for g: an arm's labeled rows must balance all its rows."""
        rows = context.rows
        groups = context.groups
        guess = np.nan_to_num(filling.imputed)[:, None]
        design = design_weight(rows) * filling.known
        features = self._features(context, filling.x, filling.observed, guess, design)
        phi = np.hstack([features(filling.x, guess), strata])
        ridge = _with_strata(features.ridge, strata)
        filled = filling.imputed.copy()
        for arm, a in enumerate(rows.a):
            inside = rows.d == arm
            own = inside & ~np.isnan(filling.observed)
            carried = rows.survey * np.abs(a)
            residual = (filling.observed - filling.imputed)[own]
            known = filling.known[own]
            fitted = filling.weight[own] / known
            wanted = carried[inside] @ phi[inside]
            own_groups = None if groups is None else groups[own]
            fit = ArmBalance.of(
                phi[own], residual, fitted, wanted, ridge, own_groups, carried[own] * known, design[own]
            )
            weight = known * fit.calibrated(fitted, phi[own])
            filled[inside] += phi[inside] @ fit.coef
            filled[own] = filling.imputed[own] + fit.held_out + weight * (residual - fit.held_out)
        return filled

    def _parts(self, rows: Rows) -> list[tuple[Vector, Vector]]:
        """Split each arm's weights into a fitted part, and one that the design and the user's ``weights`` fix."""
        users = np.ones(len(rows)) if self._user_weights is None else self._user_weights[rows.position]
        fixed = [known * np.where(users > 0, users, 1.0) for known in rows.known]
        return [(a / known, known) for a, known in zip(rows.a, fixed, strict=True)]

    def _covariate_features(self, rows: Rows) -> Matrix:
        return self.features_(rows.x, np.column_stack(rows.mu))

    def _on_seen(self, values: Vector, rows: Rows, elsewhere: float) -> Vector:
        """Look up what the fit kept for each seen row."""
        found = np.full((len(rows), *values.shape[1:]), elsewhere)
        found[rows.seen] = values[np.searchsorted(self._position, rows.position[rows.seen])]
        return found

    def transform(self, rows: Rows) -> Rows:
        """Move the regressions, and calibrate the weights."""
        of_covariates, of_strata = np.split(np.transpose([fit.coef for fit in self._arms]), [len(self.features_.ridge)])
        shifts = self.features_.times(rows.x, np.column_stack(rows.mu), of_covariates)
        changed: dict[str, Any] = {"a": Later(partial(self._weights, rows)), "inflation": 1.0}
        if rows.seen.any():
            offsets = self._on_seen(self._strata, rows, 0.0) @ of_strata
            own = np.flatnonzero(rows.labeled), rows.d[rows.labeled].astype(int)
            shifts[own] = self._on_seen(self._held_out, rows, np.nan)[rows.labeled] - offsets[own]
            changed["offset"] = Later(partial(tuple, offsets.T))
            if self._filled is not None:
                changed["y"] = Later(partial(self._on_seen, self._filled, rows, np.nan))
        return rows.replace(mu=[before + shift for before, shift in zip(rows.mu, shifts.T, strict=True)], **changed)

    def _weights(self, rows: Rows) -> tuple[Vector, ...]:
        phi = np.hstack([self._covariate_features(rows), self._on_seen(self._strata, rows, 0.0)])
        parts = zip(self._arms, self._parts(rows), strict=True)
        return tuple(known * fit.calibrated(a, phi) for fit, (a, known) in parts)


def _with_strata(ridge: Vector, strata: Matrix) -> Vector:
    return np.append(ridge, np.full(strata.shape[1], STRATUM_PENALTY))


def is_balance(step: object) -> bool:
    """Tell the balance step from others."""
    return isinstance(step, Balance)
