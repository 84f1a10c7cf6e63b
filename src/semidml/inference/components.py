"""The components of a variance, from which any contrast gets its leverage correction, degrees of freedom and skewness.

The target is cut into cells, such as subgroups. Each cell and arm has two components: the noise of its outcomes, and
the error from averaging its predictions over the target's units. A contrast has a loading on each cell and arm.

A small arm seldom shows its own spread or its own tail. So, as in Bell and McCaffrey (2002), the reference rests on a
working model of the noise. There are two, and each limit follows the more cautious:

1. All outcomes share one scale and one skewness.
2. Each cell and arm has its own scale, and its own skewness where that is larger than the shared one.

References
----------
Pustejovsky and Tipton (2018), Small-sample methods for cluster-robust variance estimation and hypothesis testing in
fixed effects models, for the degrees of freedom of a Wald test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from semidml._typing import Index, Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.reference import Student
from semidml.inference.units import Parts, Units
from semidml.scores import Rows
from semidml.scores.leverage import unabsorbed

#: The skewness of n values falls far short of that of a long-tailed population. So a component's own is multiplied by
#: 1 + this / sqrt(n), which restores the coverage of a log-normal mean of 25 values.
_UNSEEN_SKEWNESS = 8.0
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Outcomes:
    """The seen rows' outcomes as one estimator weights them. A row with none has the weight 0."""

    arm: Index
    #: The whole weight, with the factors for a missing or censored outcome.
    weights: Vector
    #: Each row's weighted residual, as it enters the score.
    terms: Vector
    #: ``Rows.residual_scale``.
    scale: Vector | float = 1.0
    #: The leverage from matching to margins.
    leverage: Vector | float = 0.0
    #: The seen rows' mass, if the estimator averages over them alone and not over the fit's target.
    own_mass: Vector | None = None
    are_out_of_fold: bool = True

    @classmethod
    def of(cls, fit: FitResult) -> "Outcomes":
        """Read the seen rows of a fit, once."""
        return fit.seen.once(("outcomes", fit.transforms), lambda: cls.of_rows(fit, fit.rows()))

    @classmethod
    def of_rows(cls, fit: FitResult, rows: Rows) -> "Outcomes":
        """Read the seen rows of another estimator with the fit's nuisances."""
        weights = rows.weight if fit.score.has_signals else _slopes_in_outcome(fit, rows)
        per_outcome = fit.nuisances.completion.response_weight(fit.seen)
        observed = ~np.isnan(fit.table.seen.y) * rows._uncensored * per_outcome
        terms = weights * rows.residual
        leverage = fit.target.leverage(fit.table)
        return cls(rows.d.astype(int), np.nan_to_num(weights * observed), terms, rows.residual_scale, leverage)


def _slopes_in_outcome(fit: FitResult, rows: Rows) -> Vector:
    """Return the weights of a score that has none of its own to show. It is the second arm less the first."""
    plain, raised = (fit.score.elements(changed)[0] for changed in (rows, rows.replace(y=rows.y + 1)))
    return np.where(rows.d == 0, -1, 1) * (raised - plain)


@dataclass(frozen=True)
class Cells:
    """The cell of each seen row and each row of the sample. Rows in none have the number ``count``."""

    count: int
    of_seen: Index
    of_sample: Index
    #: In a projection, each row's weights are also multiplied by the length of its basis vector.
    seen_lengths: Vector | float = 1.0
    sample_lengths: Vector | float = 1.0
    #: The coefficients that are estimated, for each cell.
    coefficients: float = 1.0

    @classmethod
    def whole(cls, fit: FitResult) -> "Cells":
        """Return the target as one cell."""
        return cls(1, np.zeros(len(fit.seen), dtype=int), np.zeros(len(fit.sample), dtype=int))


@dataclass(frozen=True)
class Components:
    """Its arrays run over the cells and, within each, the arms. They are of sums over the rows."""

    #: The design's covariance of the weighted residuals, and the same with the leverage correction (CR2).
    noise: Matrix
    corrected_noise: Matrix
    #: The noise's variance and its skewness, with a row for each working model.
    noise_variances: Matrix
    noise_skewness: Matrix
    #: The variance of averaging over the target, up to a factor, and the share that leverage adds to it.
    target_variances: Vector
    target_correction: Vector
    #: ``Units.dependence`` of the noise components and then the target's.
    dependence: Matrix

    @classmethod
    def of(cls, fit: FitResult, outcomes: Outcomes, cells: Cells) -> "Components":
        """Summarise the seen rows, and the sample that stands for the unlabeled ones."""
        n_arms = fit.table.n_arms
        has_sample = fit.target.uses_unlabeled_rows and outcomes.own_mass is None
        blocks = fit.pool.blocks if has_sample else [fit.seen]
        units = fit.study.sampling.units(fit, blocks)
        noise, plain, corrected = _noise_totals(units, outcomes, cells, n_arms)
        masses = (
            [fit.score.mass(fit.rows(block)) for block in blocks] if outcomes.own_mass is None else [outcomes.own_mass]
        )
        mass = np.abs(np.concatenate(list(map(np.multiply, masses, [cells.seen_lengths, cells.sample_lengths]))))
        # Where rows are the units, each of the sample's is one of several like it.
        stands_for = fit.sample.stands_for if has_sample and fit.table.clusters is None else 1.0
        mass[len(fit.seen) :] /= np.sqrt(stands_for)
        rows = np.flatnonzero(mass > 0)
        target = Parts.of(units, rows, np.append(cells.of_seen, cells.of_sample)[rows], mass[rows], cells.count + 1)
        target_shares = target.shares(target.variances)
        shares = sparse.hstack([noise.table(noise.shares(noise.variances)), target.table(target_shares)], format="csr")
        dependence = units.dependence(shares)
        dependence[noise.n_means :, noise.n_means :] /= stands_for
        of_noise = np.diag(dependence)[: noise.n_means].copy()
        if (groups := fit.group_variance) is not None:  # their effects use up degrees of freedom
            dependence[: noise.n_means, : noise.n_means] /= groups.df_share
        variances, skewness = _working_models(noise, corrected, n_arms, of_noise, cells.coefficients)
        correction = target.by_mean(target_shares / unabsorbed(cells.coefficients * target.leverage)) - 1

        kept = np.arange(cells.count * n_arms)  # the rows in no cell have only helped to show the noise's shape
        cell = kept // n_arms
        both = np.append(kept, noise.n_means + cell)
        return cls(
            noise=units.covariance(noise.table(plain)[:, kept]),
            corrected_noise=units.covariance(noise.table(corrected)[:, kept]),
            noise_variances=variances[:, kept],
            noise_skewness=skewness[:, kept],
            target_variances=target.by_mean(target.variances)[cell],
            target_correction=np.maximum(correction, 0)[cell] / stands_for,
            dependence=dependence[np.ix_(both, both)],
        )

    def _cautious(self, target: Matrix) -> Matrix:
        """Return the target's variances for a working model: corrected, and raised by one of their standard errors.

        A variance from few units is often too low by chance, and would then hide how few degrees of freedom it has.
        """
        inverse_df = np.diag(self.dependence)[len(self.target_variances) :]
        return target * (1 + self.target_correction) * (1 + np.sqrt(2 * inverse_df))

    def reference(self, variance: Vector, loadings: Matrix) -> Student:
        """Return the reference of some contrasts, from the plain variance and a row of loadings for each."""
        noise, corrected = (
            ((loadings @ covariance) * loadings).sum(axis=1) for covariance in (self.noise, self.corrected_noise)
        )
        # What the noise leaves of the variance is the target's. Where the two partly cancel, it leaves nothing.
        target = loadings**2 * self.target_variances
        target /= np.maximum(target.sum(axis=1, keepdims=True), _TINY)
        target *= np.maximum(variance - noise, 0)[:, None]
        # The CR2 change, scaled down if the noise exceeds the total variance.
        change = (corrected - noise) * np.minimum(variance, noise) / np.maximum(noise, _TINY)
        se = np.sqrt(np.maximum(variance + change + target @ self.target_correction, 0))
        inverse_df = []
        skewness = []
        for variances, own_skewness in zip(self.noise_variances, self.noise_skewness, strict=True):
            shares = np.hstack([loadings**2 * variances, self._cautious(target)])
            shares /= np.maximum(shares.sum(axis=1, keepdims=True), _TINY)
            inverse_df.append(((shares @ self.dependence) * shares).sum(axis=1))
            skewness.append((np.sign(loadings) * shares[:, : len(variances)] ** 1.5) @ own_skewness)
        with np.errstate(divide="ignore"):  # a constant has no variance to estimate
            df = np.maximum(1 / np.max(inverse_df, axis=0), 1)
        return Student(se, df, np.column_stack([-np.min(skewness, axis=0), np.max(skewness, axis=0)]))

    def joint_reference(self, covariance: Matrix, loadings: Matrix) -> tuple[Matrix, float]:
        """Return the corrected covariance of q contrasts, and its degrees of freedom as a Wishart matrix.

        Those are q (q + 1) over the total variance of its entries, once it is standardized to have the mean I.
        """
        precision = np.linalg.pinv(covariance, hermitian=True)
        standardized = loadings.T @ precision @ loadings
        whole, noise = float(np.sum(precision * covariance)), float(np.sum(standardized * self.noise))
        per_unit = float(np.diag(standardized) @ self.target_variances)
        target = self.target_variances * (max(whole - noise, 0) / per_unit if per_unit else 0.0)
        change = (self.corrected_noise - self.noise) * min(whole, noise) / max(noise, _TINY)
        corrected = covariance + loadings @ (change + np.diag(target * self.target_correction)) @ loadings.T
        total_variances = []
        for variances in self.noise_variances:
            spreads = np.sqrt(np.append(variances, self._cautious(target)))
            scaled = np.hstack([loadings, loadings]) * spreads
            hat = scaled.T @ np.linalg.pinv(scaled @ scaled.T, hermitian=True) @ scaled
            total_variances.append(np.sum(self.dependence * (hat**2 + np.outer(np.diag(hat), np.diag(hat)))))
        count = len(covariance)
        return corrected, count * (count + 1) / max(total_variances) if max(total_variances) else np.inf


def _noise_totals(units: Units, outcomes: Outcomes, cells: Cells, n_arms: int) -> tuple[Parts, Vector, Vector]:
    """Return the outcomes' parts, and their residuals' centred totals before and after the leverage correction.

    The correction divides by sqrt(1 - h), where h is a part's leverage on its cell's mean. Out-of-fold residuals owe
    nothing to their own arm's mean, so the leverage on that is taken out again.
    """
    rows = np.flatnonzero(outcomes.weights * cells.seen_lengths)

    def own(values: Vector | float) -> Vector:
        return np.broadcast_to(values, len(outcomes.weights))[rows]

    mean = own(cells.of_seen * n_arms + outcomes.arm)
    parts = Parts.of(units, rows, mean, own(outcomes.weights * cells.seen_lengths), (cells.count + 1) * n_arms)
    residuals = own(outcomes.terms) / own(outcomes.weights)
    sizes = np.abs(parts.weights)
    centres = np.bincount(mean, sizes * residuals)[mean] / np.bincount(mean, sizes)[mean]
    terms = parts.weights * (residuals - cells.coefficients * centres)
    scale = own(outcomes.scale)
    if outcomes.are_out_of_fold:
        arms = Parts.of(units, rows, own(outcomes.arm), own(outcomes.weights), n_arms)
        scale = scale * np.sqrt(unabsorbed(arms.leverage))[arms.of_row]
    leverage = cells.coefficients * parts.leverage[parts.of_row] + own(outcomes.leverage)
    return parts, parts.of_rows(terms), parts.of_rows(terms * scale / np.sqrt(unabsorbed(leverage)))


def _working_models(
    parts: Parts, totals: Vector, n_arms: int, inverse_df: Vector, coefficients: float
) -> tuple[Matrix, Matrix]:
    """Return each component's variance and skewness under the two working models.

    A projection's cell has only a share of a coefficient to itself, and counts its own skewness by that share.
    """
    arm = parts.mean % n_arms
    arm_shares = np.bincount(arm) / len(arm)

    def pooled(top: Vector, bottom: Vector) -> float:
        """Return the mean over the arms of a ratio of sums, so that a small arm's heavy weights do not decide it."""
        return float(arm_shares @ (np.bincount(arm, top) / np.maximum(np.bincount(arm, bottom), _TINY)))

    def by_component(top: Vector, bottom: Vector) -> Vector:
        return parts.by_mean(top) / np.maximum(parts.by_mean(bottom), _TINY)

    if not len(totals) or not totals.any():
        return np.zeros((2, parts.n_means)), np.zeros((2, parts.n_means))
    spreads = np.sqrt(parts.variances)
    signs = np.where(parts.of_rows(parts.weights) < 0, -1, 1)
    shared_variances = pooled(totals**2, parts.variances) * parts.by_mean(parts.variances)
    # The mean absolute residual is far steadier than the standard deviation of a long-tailed outcome.
    relative_scales = by_component(np.abs(totals), spreads) / pooled(np.abs(totals), spreads)
    log_scales = _beyond_chance(np.log(np.maximum(relative_scales, _TINY)), np.sqrt((np.pi / 2 - 1) * inverse_df))

    errors = signs * totals / spreads
    errors = errors / np.abs(errors).max()
    standardized = errors / np.sqrt(np.maximum(np.bincount(arm, errors**2)[arm] / np.bincount(arm)[arm], _TINY))
    of_one_unit = _beyond_chance(np.mean(standardized**3), np.sqrt(6 / len(errors)))
    shared = of_one_unit * parts.by_mean(signs * parts.shares(parts.variances) ** 1.5)
    lengths = np.maximum(np.sqrt(parts.by_mean(totals**2)), _TINY)
    own = _beyond_chance(parts.by_mean((totals / lengths[parts.mean]) ** 3), np.sqrt(6) * inverse_df)
    own = coefficients * own * (1 + _UNSEEN_SKEWNESS * np.sqrt(inverse_df))
    variances = np.array([shared_variances, shared_variances * np.exp(2 * log_scales)])
    return variances, np.array([shared, np.where(np.abs(own) > np.abs(shared), own, shared)])


def _beyond_chance(estimate: Vector, error: Vector) -> Vector:
    """Shrink an estimate toward 0 by the standard error that it has with normal data."""
    return np.sign(estimate) * np.maximum(np.abs(estimate) - error, 0)
