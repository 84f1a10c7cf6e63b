"""The balance step: take out what the outcome model's residuals still owe to the covariates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.learners.threads import one_thread
from semidml.nuisances.completion import Imputed
from semidml.refine.calibration import ArmBalance, Calibration, ImputedRows, cap_of, trimmed
from semidml.refine.context import Context
from semidml.refine.joint import Groups, JointFit, pair_factor, within_penalty
from semidml.scores.leverage import unabsorbed
from semidml.scores.rows import Later, Rows, without_offset
from semidml.superlearners.features import FOR_COVARIATES, STRATUM_PENALTY, side_by_side, stratum_features, unexplained

#: With fewer rows in an arm, slopes on what the outcome model left add more noise than they remove. Tuned on trials.
_ROWS_OF_DOUBT = 60


@dataclass(frozen=True)
class _Regression:
    """The seen rows' features and clusters, the totals to calibrate to, and each feature's penalty."""

    phi: Matrix
    totals: Vector
    ridge: Vector
    groups: Index | None

    def of_arm(
        self,
        own: Mask,
        residual: Vector,
        fitted: Vector,
        fixed: Vector,
        design: Vector,
        imputed: ImputedRows | None = None,
    ) -> ArmBalance:
        """Fit it on some rows. Their weight is a ``fitted`` part times a ``fixed`` one, which holds ``design``."""
        groups = None if self.groups is None else self.groups[own]
        return ArmBalance.of(
            self.phi[own], residual[own], fitted[own], self.totals, self.ridge, groups, fixed[own], design[own], imputed
        )


class Balance(Calibration):
    """Regress each arm's out-of-fold residuals on features of the covariates, and add the fit to its regression.

    This is augmented balancing, or regression calibration (GREG). The features are the predicted outcomes, the
    covariates, the terms of an adaptive spline basis for the outcome, and the strata of a known ``ml_m``. The
    regression is weighted by the arm's residual weights, and has a ridge that is firmer for covariates that the outcome
    hardly follows, and firmer still in a plain trial. The very largest fitted weights are trimmed; survey weights and
    known probabilities never are. The standard error uses the calibrated weights, and residuals from fits that left
    their row, or its cluster, out.

    With a trial's blocks, or a confounding category of few rows to a level, one regression serves all arms. It has an
    effect for each block or level, and the standard error corrects its residuals for their leverage.

    Parameters
    ----------
    search_rows : int, default=6000
        The most labeled rows on which to look for terms. 0 looks for none.

    References
    ----------
    Särndal (2007). The calibration approach in survey theory and practice. Survey Methodology 33, 99-119.

    Bruns-Smith, Dukes, Feller and Ogburn (2025). Augmented balancing weights as linear regression. arXiv:2304.14545.
    """

    def __init__(self, search_rows: int = 6000) -> None:
        self.search_rows = search_rows

    @one_thread()
    def fit(self, context: Context) -> "Balance":
        """Fit each arm's regression."""
        rows = without_offset(context.rows)  # the strata are fitted anew, with the rest
        strata = stratum_features(context.assignment)
        self._position = rows.position
        imputation = context.imputation
        self._pseudo_outcome = None if imputation is None else self._reimputed(imputation, context, strata)
        if self._pseudo_outcome is not None:
            rows = rows.replace(y=self._pseudo_outcome)
        design = rows.design_weight
        self.features_ = context.features(rows.y, np.column_stack(rows.mu), design, search_rows=self.search_rows)
        copies = context.copies
        regression = self._regression(context, rows, strata, copies)
        self._joint = None
        if (within := context.within).exist:
            self._joint = self._within_groups(context, rows, regression, within)
            return self
        residual = rows.residual
        self._arms = []
        self._held_out = np.full(len(rows), np.nan)
        self._residual_scale = np.ones(len(rows))
        for arm, (fitted, fixed) in enumerate(self._parts(rows)):
            own = rows.in_arm(arm)
            imputed = self._imputed_rows(rows, copies, arm, strata.shape[1])
            self._arms.append(regression.of_arm(own, residual, fitted, rows.survey * fixed, design, imputed))
            self._held_out[own] = self._arms[-1].held_out
            # Residuals that left their unit out give the jackknife's variance, but for its factor (n - 1) / n.
            units = (rows.position if context.groups is None else context.groups)[own & (rows.survey > 0)]
            self._residual_scale[own] = np.sqrt(unabsorbed(1 / len(np.unique(units))))
        return self

    def _within_groups(self, context: Context, rows: Rows, regression: _Regression, within: Groups) -> JointFit:
        """Fit all arms at once, with an effect for each block or level."""
        start = np.zeros(len(rows))
        for arm, (fitted, fixed) in enumerate(self._parts(rows)):
            own = rows.in_arm(arm)
            start[own] = (rows.survey * fixed)[own] * trimmed(fitted[own], cap_of(fitted[own]))
        if within.confound:
            start *= pair_factor(rows.design_weight, within)
        # A covariate that follows the groups has another slope within them than the outcome model found.
        for_slopes = within_penalty(regression.phi, rows.residual, np.abs(start), within)
        ridge = np.minimum(regression.ridge, for_slopes * (FOR_COVARIATES if within.confound else 1.0))
        return JointFit.of(
            rows,
            context.score,
            regression.phi,
            regression.totals,
            ridge,
            within,
            start=start,
            metric=np.abs(start),
            clusters=context.groups,
        )

    def _regression(self, context: Context, rows: Rows, strata: Matrix, copies: list[Rows]) -> _Regression:
        """Return the seen rows' features, strata included, and the target's totals of them. Keep the strata's."""
        score = context.score
        phi = self._covariate_features(rows)
        totals = score.mass(rows) @ phi
        for block in filter(len, [context.sample, *copies]):
            totals += score.mass(block) @ self._covariate_features(block)
        # Unlabeled rows have no stratum. They fix what the covariates say of it, and the seen rows the rest.
        self._strata = strata
        if strata.size:
            stands_for = score.seen_mass(rows)
            self._strata = unexplained(strata, phi, stands_for, self.features_.penalty)
            totals = np.append(totals, stands_for @ self._strata)
        ridge = self.features_.penalty
        if context.is_default_fit_of_a_trial:  # it has no bias to take out, so only the variance counts
            ridge = np.append(ridge[0], ridge[1:] / FOR_COVARIATES + _ROWS_OF_DOUBT)
        return _Regression(side_by_side(phi, self._strata), totals, _with_strata(ridge, strata), context.groups)

    def _imputed_rows(self, rows: Rows, copies: list[Rows], arm: int, n_strata: int) -> ImputedRows | None:
        """Return the copies that are in an arm, if a subsample has any. They are in no stratum."""
        parts = [copy.take(copy.in_arm(arm)) for copy in copies if copy.in_arm(arm).any()]
        if not parts:
            return None

        def blocks() -> Iterator[tuple[Matrix, Vector, Vector, Vector]]:
            for part in parts:
                phi = side_by_side(self._covariate_features(part), np.zeros((len(part), n_strata)))
                fitted, fixed = self._parts(part)[arm]
                yield phi, part.residual, fitted, part.survey * fixed

        own = rows.take(rows.in_arm(arm))
        position, terms = np.hstack([[block.position, block.weight * block.residual] for block in [own, *parts]])
        alone = np.sum((own.weight * own.residual) ** 2)
        return ImputedRows(blocks, min(np.sum(np.bincount(position.astype(int), terms) ** 2) / (alone or 1.0), 1.0))

    def _reimputed(self, imputation: Imputed, context: Context, strata: Matrix) -> Vector:
        """With proxies, impute the missing outcomes again after the same step for g.

        Within an arm, the rows with an outcome are the source, and all of its rows are the target.
        """
        rows = context.rows
        imputed = imputation.imputed
        residual = imputation.observed - imputed
        design = rows.design_weight * imputation.known
        guess = np.nan_to_num(imputed)[:, None]
        features = context.features(imputation.observed, guess, design, search_rows=self.search_rows, proxies=True)
        phi = side_by_side(features(rows, guess), strata)
        ridge = _with_strata(features.penalty, strata)
        fitted = imputation.weight / imputation.known
        pseudo_outcome = imputed.copy()
        for arm, a in enumerate(rows.a):
            in_arm = rows.d == arm
            own = in_arm & ~np.isnan(residual)
            stands_for = rows.survey * np.abs(a)  # a Riesz weight may be negative
            regression = _Regression(phi, stands_for[in_arm] @ phi[in_arm], ridge, context.groups)
            fit = regression.of_arm(own, residual, fitted, stands_for * imputation.known, design)
            weight = imputation.known[own] * fit.calibrated(fitted[own], phi[own])
            # The pseudo-outcome is g + (R / r) (Y - g), here with the moved g and the calibrated 1 / r.
            # A row with an outcome gets the move that left it out.
            pseudo_outcome[in_arm] += phi[in_arm] @ fit.coef
            pseudo_outcome[own] = imputed[own] + fit.held_out + weight * (residual[own] - fit.held_out)
        return pseudo_outcome

    def _parts(self, rows: Rows) -> list[tuple[Vector, Vector]]:
        """Split each arm's weights into a fitted part, and one that the design, margins and user's ``weights`` fix."""
        fixed = [known * np.where(rows.reweighting > 0, rows.reweighting, 1.0) for known in rows.known]
        return [(a / part, part) for a, part in zip(rows.a, fixed, strict=True)]

    def _covariate_features(self, rows: Rows) -> Matrix:
        return self.features_(rows, np.column_stack(rows.mu))

    def _on_seen(self, values: Vector, rows: Rows, elsewhere: float) -> Vector:
        """Look up what the fit kept for each seen row."""
        found = np.full((len(rows), *values.shape[1:]), elsewhere)
        if values.size:
            found[rows.seen] = values[np.searchsorted(self._position, rows.position[rows.seen])]
        return found

    def transform(self, rows: Rows) -> Rows:
        """Move the regressions, and calibrate the weights."""
        changed = self._by_arm(rows) if self._joint is None else self._jointly(rows, self._joint)
        if rows.seen.any() and self._pseudo_outcome is not None:
            changed["y"] = Later(partial(self._on_seen, self._pseudo_outcome, rows, np.nan))
        return rows.replace(**changed)

    def _times(self, rows: Rows, coef: Matrix) -> tuple[Matrix, Matrix]:
        """Return the features times some coefficients: the covariates' part, and the strata's."""
        of_covariates, of_strata = np.split(coef, [len(self.features_.penalty)])
        by_stratum = self._on_seen(self._strata, rows, 0.0) @ of_strata
        return self.features_.times(rows, np.column_stack(rows.mu), of_covariates), by_stratum

    def _by_arm(self, rows: Rows) -> dict[str, Any]:
        """Return the columns that a regression in each arm changes."""
        # One pass over the features serves each arm's regression and its calibration.
        by_arm = np.transpose([*(fit.coef for fit in self._arms), *(fit.multipliers for fit in self._arms)])
        (shifts, changes), (offsets, by_stratum) = (np.hsplit(part, 2) for part in self._times(rows, by_arm))
        changed: dict[str, Any] = {"a": Later(partial(self._weights, rows, changes + by_stratum))}
        if rows.seen.any():
            # In its own arm a labeled row gets the fit that left it out. That holds the strata's part already.
            own = np.flatnonzero(rows.labeled), rows.d[rows.labeled].astype(int)
            shifts[own] = self._on_seen(self._held_out, rows, np.nan)[rows.labeled] - offsets[own]
            changed["residual_scale"] = Later(partial(self._on_seen, self._residual_scale, rows, 1.0))
            changed["offset"] = Later(partial(tuple, offsets.T))
        return changed | {"mu": [before + shift for before, shift in zip(rows.mu, shifts.T, strict=True)]}

    def _jointly(self, rows: Rows, joint: JointFit) -> dict[str, Any]:
        """Return the columns that one regression of all arms changes."""
        shifts, offsets = self._times(rows, joint.coef)
        of_seen = joint.columns(rows) | {"offset": offsets.T} if rows.seen.any() else {}
        return of_seen | {"mu": np.array(rows.mu) + shifts.T}

    def _weights(self, rows: Rows, changes: Matrix) -> tuple[Vector, ...]:
        parts = zip(self._arms, self._parts(rows), changes.T, strict=True)
        return tuple(fixed * fit.changed(fitted, change) for fit, (fitted, fixed), change in parts)


def _with_strata(ridge: Vector, strata: Matrix) -> Vector:
    return np.append(ridge, np.full(strata.shape[1], STRATUM_PENALTY))


def is_balance(step: object) -> bool:
    """Tell the balance step from others."""
    return isinstance(step, Balance)
