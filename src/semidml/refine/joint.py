"""A regression of all arms' residuals at once, with slopes for each arm and an effect for each group.

The groups are a trial's blocks, or the levels of a confounding category. A group's effect is the same in every arm, so
the arms are compared within groups. With the features X, the groups' indicators G and the weights W, it minimises

    sum(W (r - X beta_D - G gamma)^2) + beta' ridge beta + lambda gamma' gamma.

lambda = 0 gives fixed effects, and the ratio of the noise's variance to the groups' gives random effects. As in
``calibration.py``, the fit equals a calibration of the weights: each arm's mean is a weighted sum of the residuals. The
groups are absorbed by centring on their shrunken means (Frisch, Waugh and Lovell), so there may be any number of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from semidml._typing import Index, Matrix, Vector
from semidml.refine.calibration import CHUNK_VALUES, one_row, ridge_gram
from semidml.scores.leverage import unabsorbed
from semidml.scores.rows import Rows, own_arm
from semidml.scores.score import Score
from semidml.superlearners.features import best_penalty
from semidml.toolkit.groups import pair_totals
from semidml.toolkit.sample import effective_weights
from semidml.toolkit.solver import invert

_LEAST_NOISE = 1e-6  # of the residuals' variance, if the groups explain all of it


@dataclass(frozen=True)
class Groups:
    """The groups of the seen rows within which a step compares the arms."""

    #: Each row's number, or -1 if it is in none.
    of_row: Index
    #: Whether their effects are fixed, and not random.
    are_fixed: bool = True
    #: Whether their effects may follow the treatment.
    confound: bool = False

    @classmethod
    def none(cls, n_rows: int) -> "Groups":
        """Put no row in any."""
        return cls(np.full(n_rows, -1))

    @property
    def exist(self) -> bool:
        """Whether any row is in one."""
        return bool((self.of_row >= 0).any())

    def indicators(self) -> sparse.csr_array:
        """Return G."""
        rows = np.flatnonzero(self.of_row >= 0)
        shape = len(self.of_row), self.of_row.max() + 1
        return sparse.csr_array((np.ones(len(rows)), (rows, self.of_row[rows])), shape)


@dataclass(frozen=True)
class JointFit:
    """The fit on the seen rows. Those with no outcome have the weight 0."""

    #: beta, with a column for each arm.
    coef: Matrix
    #: With a column for each arm, the weight of every row's residual in that arm's mean.
    weights: Matrix
    #: 1 / sqrt(1 - h), where h is the leverage of a row's unit on beta (HC2).
    residual_scale: Vector

    @classmethod
    def of(
        cls,
        rows: Rows,
        score: Score,
        phi: Matrix,
        totals: Vector,
        ridge: Vector,
        groups: Groups,
        *,
        start: Vector,
        metric: Vector,
        clusters: Index | None,
        between_arms: Matrix | float = 0.0,
    ) -> "JointFit":
        """Calibrate the weights ``start`` to the target's ``totals`` of the features, whose first is the intercept.

        ``metric`` is W, and ``ridge`` holds each feature's penalty in rows. ``between_arms`` is any further
        penalty on all arms' coefficients together.
        """
        in_arms = [rows.in_arm(arm) for arm in range(len(rows.mu))]
        residual = rows.residual
        indicators = groups.indicators()
        weighted = (indicators.T * metric).tocsr()
        sizes = weighted.sum(axis=1)
        penalty = 0.0 if groups.are_fixed else one_row(metric) * _variance_ratio(residual, metric, groups)
        shrunk = np.divide(1, sizes + penalty, out=np.zeros(len(sizes)), where=sizes > 0)
        sums = np.hstack([_dense(weighted[:, own] @ phi[own]) for own in in_arms])
        means = shrunk[:, None] * sums
        grams = [ridge_gram(phi[own], metric[own], ridge) for own in in_arms]
        inverse = invert(block_diag(*grams) + between_arms - sums.T @ means)

        def by_arm(values: Vector) -> list[Vector]:
            return [values[own] @ phi[own] for own in in_arms]

        centred = residual - indicators @ (shrunk * (weighted @ residual))
        coef = inverse @ np.concatenate(by_arm(metric * centred))

        # What each arm's weights lack of the target's totals: of the arm's own features, and of the groups.
        of_features = block_diag(*(totals[:, None] - reached[:, None] for reached in by_arm(start)))
        starts = start[:, None] * np.transpose(in_arms)
        of_groups = (
            _group_totals(_stands_for(rows, score, groups), indicators, sizes, totals[0])[:, None]
            - indicators.T @ starts
        )
        multipliers = inverse @ (of_features - means.T @ of_groups)
        changes = indicators @ (shrunk[:, None] * of_groups - means @ multipliers)
        leverage = np.zeros(len(rows))
        units = np.arange(len(rows)) if clusters is None else clusters
        for arm, (own, of_arm) in enumerate(zip(in_arms, np.split(multipliers, len(in_arms)), strict=True)):
            changes[own] += phi[own] @ of_arm
            leverage[own] = _leverage(phi[own], arm, metric[own], units[own], indicators[own], shrunk, means, inverse)
        weights = starts + metric[:, None] * changes
        return cls(coef.reshape(len(in_arms), -1).T, weights, 1 / np.sqrt(unabsorbed(leverage)))

    def columns(self, rows: Rows) -> dict[str, object]:
        """Return the seen rows' columns of weights.

        A row's own weight a is the one that it has in a contrast of its arm against the others. What is left are its
        cross weights. With two arms they are the same in both, and so move the arms' means but not their difference.
        """
        n_arms = self.weights.shape[1]
        is_own = np.transpose([rows.in_arm(arm) for arm in range(n_arms)])
        in_others = (self.weights * ~is_own).sum(axis=1) / max(n_arms - 1, 1)
        own_weights = is_own * (self.weights - in_others[:, None])
        a = np.where(is_own, own_weights / rows.survey[:, None], np.transpose(rows.a))
        cross_weights = tuple((self.weights - own_weights).T)
        return {"a": tuple(a.T), "_cross_weights": cross_weights, "residual_scale": self.residual_scale}


def pair_factor(design_weight: Vector, groups: Groups) -> Vector:
    """Return the mean design weight of each row's group, over that of all rows.

    Fixed effects compare each pair of a group's rows under the weight W_i W_j / sum(W). Where sampling follows the
    outcome, the pair needs the product of its design weights. Multiplying each W by this factor gives it that.
    """
    has_outcome = design_weight > 0
    means = np.bincount(groups.of_row, design_weight) / np.maximum(np.bincount(groups.of_row, has_outcome), 1)
    return means[groups.of_row] / np.average(means[groups.of_row], weights=design_weight)


def within_penalty(phi: Matrix, residual: Vector, weights: Vector, groups: Groups) -> float:
    """Return the ridge penalty that would predict best within groups. Sparse features keep their own."""
    if sparse.issparse(phi):
        return np.inf
    indicators = groups.indicators()
    weighted = indicators.T * weights
    columns = np.column_stack([phi[:, 1:], residual])
    columns -= indicators @ (weighted @ columns / np.maximum(weighted.sum(axis=1), np.finfo(float).tiny)[:, None])
    return best_penalty(columns[:, :-1], columns[:, -1], effective_weights(weights, len(weights)))


def _dense(values: Matrix) -> Matrix:
    return values.toarray() if sparse.issparse(values) else values  # type: ignore[attr-defined]


def _variance_ratio(residual: Vector, weights: Vector, groups: Groups) -> float:
    """Return the noise's variance over the groups', from the covariance of two residuals in one group."""
    is_grouped = groups.of_row >= 0
    group = groups.of_row[is_grouped]
    sizes = np.maximum(np.bincount(group, weights[is_grouped] > 0), 1)

    def over_pairs(values: Vector) -> float:
        return float(np.sum(pair_totals(group, values[is_grouped], values[is_grouped]) / sizes))

    residual = residual - np.average(residual, weights=weights)
    total = np.average(residual**2, weights=weights)
    between = over_pairs(weights * residual) / (over_pairs(weights) or np.inf)
    return max(total - between, _LEAST_NOISE * total) / between if between > 0 else np.inf


def _stands_for(rows: Rows, score: Score, groups: Groups) -> Vector:
    """Return each seen row's part of the target.

    A level's few outcomes cannot speak for its drop-outs, where the weights may follow the outcome: a weighted mean of
    a few rows is biased. So there the rows with an outcome stand for the drop-outs of all levels.
    """
    mass = score.mass(rows.replace(power=0.0))
    if groups.confound and np.isnan(rows.y[rows.d < len(rows.mu)]).any():
        return np.where(rows.labeled, mass / own_arm(rows.d, rows._response), 0.0)
    return mass


def _group_totals(mass: Vector, indicators: sparse.csr_array, sizes: Vector, total: float) -> Vector:
    """Return each group's part of the target's ``total``. Groups with no outcome have none."""
    by_group = indicators.T @ mass
    return by_group * (sizes > 0) * total / (mass.sum() - by_group[sizes == 0].sum())


def _leverage(
    phi: Matrix,
    arm: int,
    weights: Vector,
    units: Index,
    indicators: sparse.csr_array,
    shrunk: Vector,
    means: Matrix,
    inverse: Matrix,
) -> Vector:
    """Return, for one arm's rows, their units' leverage on beta as a share of what the groups' effects leave."""
    unit = np.unique(units, return_inverse=True)[1]
    by_unit = sparse.csr_array((weights, (unit, np.arange(len(unit)))))
    in_groups = by_unit @ indicators
    width = phi.shape[1]
    step = 1 + CHUNK_VALUES // len(inverse)
    squares = []
    for first in range(0, by_unit.shape[0], step):
        centred = -(in_groups[first : first + step] @ means)
        centred[:, arm * width : (arm + 1) * width] += _dense(by_unit[first : first + step] @ phi)
        squares.append((centred * (centred @ inverse)).sum(axis=1))
    left = by_unit.sum(axis=1) - in_groups.power(2) @ shrunk
    is_left = left > _LEAST_NOISE * by_unit.sum(axis=1)
    return np.divide(np.concatenate(squares), left, out=np.zeros(len(left)), where=is_left)[unit]
