"""Forward selection of terms, as in multivariate adaptive regression splines (MARS; Friedman, 1991).

A new term is a parent times a candidate. The parents are the constant, the terms so far and their factors, each in all
arms or in one. Each round adds the term whose fall in deviance most exceeds its penalty, with a handicap for hinges,
unless a jackknife test shows that only a few rows speak for it. The penalties were tuned on simulations.
"""

from dataclasses import replace

import numpy as np

from semidml._typing import Index, Matrix, Random, Vector
from semidml.learners.threads import in_turn
from semidml.toolkit.candidates import candidates, rank_columns
from semidml.toolkit.glm import Glm
from semidml.toolkit.sample import LEAST_NOISE, Sample, at_most
from semidml.toolkit.terms import HINGES, Factor, Term, columns_of

_MOST_ROWS = 6000  # a term that so many do not show is left to the other base learners
_MOST_TERMS = 50  # bounds the time; real outcomes seldom give ten
_MOST_FACTORS = 3  # a longer product rests on too few rows
_ROWS_PER_TERM = 10  # the usual least for a regression
#: Added to a candidate's penalty, since each kind of parent multiplies the terms to choose from.
_IN_ONE_ARM, _IN_A_PRODUCT = 1.5, 6.0
#: Multiplies the surplus for each hinge, which can pass for a line or a square. Those should get their turn first.
_HINGE_HANDICAP = 0.6
_COLLINEAR = 1e-4  # of a term's square: if no more is new, that is rounding in single precision
_ROUGH = 0.02  # of a gain: what single precision may lose on a term that is nearly collinear
_TIE = 1e-8  # of a gain: terms that differ by less add the same, as a hinge and its mirror image do beside a line
_MOST_REFUSALS = 6  # in a row; then outliers are all that is left
_MOST_LEVERAGE = 0.99  # then one row or cluster is all that there is to a term
_ROBUST_SHARE = 0.5  # of its penalty: what a term's robust test statistic must reach
_ROBUST_ENOUGH = 7.0  # and the most that is asked of that statistic: p < 0.01

#: A product's arm, parent and candidate.
_Place = tuple[int, ...]


@in_turn()
def select_terms(sample: Sample, pilot: Glm, rng: Random, *, cautious: bool = False) -> tuple[list[Term], Index]:
    """Return the terms, and the columns from the most to the least telling.

    Any family becomes weighted least squares at the pilot's fit, as in iteratively reweighted least squares.
    ``cautious`` is for terms that no held-out rows will judge. It refuses any that rests on a few rows, however well.
    """
    sample = sample.take(at_most(_MOST_ROWS, len(sample.y), rng))
    sample = sample.take(np.argsort(sample.d, kind="stable"))
    effective_rows = sample.weights.sum()
    eta = sample.own_arm(pilot(sample.z))
    variance = sample.family.variance(eta)
    residual = (sample.y - sample.family.mean(eta)) / variance
    # Terms compete with the pilot's slopes. None can stand for a category's random intercepts, so those stay out.
    response = eta + residual - sample.own_arm(pilot.of_levels(sample.z))
    working = replace(sample, y=response, weights=sample.weights * variance)
    ranked = rank_columns(working, np.abs(pilot.slopes).max(axis=1), residual)
    if not len(ranked):
        return [], ranked
    fit = _LeastSquares(working, effective_rows)
    products = _Products(fit, candidates(working, ranked, residual))
    while len(fit.terms) < min(effective_rows // _ROWS_PER_TERM, _MOST_TERMS) and (
        term := _next_term(fit, products, cautious)
    ):
        products.follow(term, *fit.add(term))
    return fit.with_best_steps(), ranked


class _LeastSquares:
    """The fit of each arm's mean and the terms so far, by Gram-Schmidt. Vectors hold the root of the row weights."""

    def __init__(self, sample: Sample, effective_rows: float) -> None:
        self.sample = sample
        self.effective_rows = effective_rows
        self.root = np.sqrt(sample.weights)
        self.arms = np.unique(sample.d).tolist()
        self.means = [Term(arm=arm) for arm in self.arms]
        self.terms: list[Term] = []
        #: An orthonormal row for each mean and each term.
        self.basis = np.linalg.qr(self.values(self.means).T)[0].T
        self.residual = self._new_part(self.root * sample.y)

    def values(self, terms: list[Term]) -> Matrix:
        """Return a row for each term."""
        return np.array([self.root * term(self.sample.z, self.sample.d) for term in terms])

    def _new_part(self, values: Vector) -> Vector:
        return values - (self.basis @ values) @ self.basis

    def direction(self, term: Term) -> tuple[Vector, float]:
        """Return the unit vector along what a term adds to the fit, and the length of that."""
        new = self._new_part(self.values([term])[0])
        length = max(float(np.linalg.norm(new)), LEAST_NOISE)
        return new / length, length

    @property
    def noise(self) -> float:
        """The dispersion, which turns a sum of squares into a deviance."""
        if self.sample.family.unit_dispersion:
            return 1.0
        return max(self.residual @ self.residual / max(self.effective_rows - len(self.basis), 1), LEAST_NOISE)

    def gain(self, term: Term) -> float:
        """Return the fall in deviance that a term would bring."""
        return (self.direction(term)[0] @ self.residual) ** 2 / self.noise

    def robust_gain(self, term: Term, cautious: bool) -> float:
        """Return its Wald statistic with a jackknife variance, which a few outliers or clusters cannot make large.

        See MacKinnon, Nielsen and Webb (2023) for the jackknife by cluster.
        """
        direction = self.direction(term)[0]
        coefficient = direction @ self.residual
        # By row or by cluster: the score, the share of the term, and the overlap with each earlier direction.
        by_unit = direction * np.vstack([self.residual - coefficient * direction, direction, self.basis])
        if self.sample.groups is not None:
            by_unit = np.array([np.bincount(self.sample.groups, unit_values) for unit_values in by_unit])
        scores, share, *earlier = by_unit[:, by_unit[1] > LEAST_NOISE]
        # A cluster's block of the hat matrix, along the new direction. For one row that is its usual leverage.
        leverage = share + np.sum(np.square(earlier), axis=0) / share
        if leverage.max(initial=0) > _MOST_LEVERAGE:
            return 0.0
        variance = np.sum((scores / (1 - leverage)) ** 2)
        if cautious:  # the score test's variance, which holds the statistic under the number of rows or clusters
            variance = max(variance, np.sum((scores + coefficient * share) ** 2))
        return coefficient**2 / max(variance, LEAST_NOISE)

    def add(self, term: Term) -> tuple[Vector, float]:
        """Add a term. Return its direction, and the residual's former coefficient on that."""
        direction = self.direction(term)[0]
        coefficient = direction @ self.residual
        self.residual = self.residual - coefficient * direction
        self.basis = np.vstack([self.basis, direction])
        self.terms.append(term)
        return direction, float(coefficient)

    def with_best_knot(self, term: Term) -> Term:
        """Move the step that a new term ends in from its knot on the grid to the best one."""
        step = term.factors[-1]
        direction, length = self.direction(term)
        coefficient = direction @ self.residual
        jump = coefficient / length * self.values([term.without(step)])[0]
        return term.with_knot(step, _best_knot(self.sample.z, step, jump, self.residual - coefficient * direction))

    def with_best_steps(self) -> list[Term]:
        """Return the terms with each step moved once more, now that all the others are known."""
        terms = self.terms
        response = self.root * self.sample.y
        for step in dict.fromkeys(factor for term in terms for factor in term.factors if factor.shape == "step"):
            design = self.values([*terms, *self.means])
            coef = np.linalg.lstsq(design @ design.T, design @ response)[0]
            holders = [j for j, term in enumerate(terms) if step in term.factors]
            jump = coef[holders] @ self.values([terms[j].without(step) for j in holders])
            knot = _best_knot(self.sample.z, step, jump, response - coef @ design)
            terms = [term.with_knot(step, knot) for term in terms]
        return list(dict.fromkeys(terms))


def _best_knot(z: Matrix, step: Factor, jump: Vector, residual: Vector) -> float:
    """Return the least-squares knot of a step that adds ``jump`` to each row above it, and now leaves ``residual``."""
    rows = np.flatnonzero(jump)
    rows = rows[np.argsort(z[rows, step.column], kind="stable")]
    values = z[rows, step.column]
    if not (is_split := np.diff(values) > 0).any():
        return step.knot
    if_below = (residual + jump * step(z))[rows]
    if_above = if_below - jump[rows]
    loss = np.cumsum(if_below**2 - if_above**2)[:-1]  # of a split after each row, up to a constant
    best = np.argmin(np.where(is_split, loss, np.inf))
    return float(values[best] + values[best + 1]) / 2


class _Products:
    """Every parent times every candidate, in tables whose axes are the arm, the parent and the candidate.

    A product's gain is its inner product with the residual, squared, over the square of its part ``outside`` the fit.
    Both are kept up to date, so that a round costs one matrix product. They only shortlist, so single precision does.
    """

    def __init__(self, fit: _LeastSquares, penalties: dict[Term, float]) -> None:
        self.fit = fit
        self.arms = [None, *fit.arms] if len(fit.arms) > 1 else [None]
        self.candidates = [*penalties, Term()]  # the last offers a parent alone
        self.own_penalties = np.add.outer(
            [_IN_ONE_ARM * (arm is not None) for arm in self.arms], [*penalties.values(), 0]
        )
        self.is_step = np.array([candidate.count("step") > 0 for candidate in self.candidates])
        self.hinges = [candidate.count(*HINGES) for candidate in self.candidates]
        self.values = np.array([candidate(fit.sample.z) for candidate in self.candidates], dtype=np.float32).T
        self.squares = self.values**2
        self.parents: list[Term] = []
        self.parent_values = np.empty((0, len(fit.root)))
        self.inner = self.outside = self.whole = self.penalties = np.empty((len(self.arms), 0, len(self.candidates)))
        self._add_parent(Term())

    def _sums(self, rows: Matrix, columns: Matrix) -> Matrix:
        """Return a matrix product over all of the sample, which is sorted by arm, and over each arm's part."""
        ends = np.searchsorted(self.fit.sample.d, self.fit.arms[1:])
        parts = zip(np.split(rows.astype(np.float32), ends, axis=1), np.split(columns, ends), strict=True)
        by_arm = np.array([left @ right for left, right in parts], dtype=float)
        return np.array([by_arm.sum(axis=0), *by_arm])[: len(self.arms)]

    def _add_parent(self, parent: Term) -> None:
        values = self.fit.values([parent])
        sums = self._sums(np.vstack([self.fit.residual, self.fit.basis]) * values, self.values)
        inner, along_basis = np.split(sums, [1], axis=1)
        whole = self._sums(values**2, self.squares)
        surcharges = [_surcharge(parent, candidate) for candidate in self.candidates]
        self.parents.append(parent)
        self.parent_values = np.vstack([self.parent_values, values])
        self.inner = np.hstack([self.inner, inner])
        self.outside = np.hstack([self.outside, whole - np.sum(along_basis**2, axis=1, keepdims=True)])
        self.whole = np.hstack([self.whole, whole])
        self.penalties = np.hstack([self.penalties, (self.own_penalties + surcharges)[:, None]])

    def follow(self, term: Term, direction: Vector, coefficient: float) -> None:
        """Take a new term's direction out of every product, and make parents of it and of its factors."""
        along = self._sums(self.parent_values * direction, self.values)
        self.inner -= coefficient * along
        self.outside -= along**2
        for parent in [Term(term.factors), *(Term((factor,)) for factor in term.factors)]:
            if parent not in self.parents and len(parent.factors) < _MOST_FACTORS:
                self._add_parent(parent)

    def shortlist(self) -> list[tuple[Term, _Place]]:
        """Return the best step, with its knot searched, and the best other product, each with its place."""
        is_new = self.outside > _COLLINEAR * self.whole + LEAST_NOISE
        gains = np.divide(self.inner**2, self.outside, out=np.full(is_new.shape, -np.inf), where=is_new)
        gains /= self.fit.noise
        hinges = np.add.outer([parent.count(*HINGES) for parent in self.parents], self.hinges)
        merit = _merit(gains - self.penalties, hinges)
        found = []
        for among in (np.where(self.is_step, -np.inf, merit), np.where(self.is_step, merit, -np.inf)):
            if among.max() > -np.inf:
                term = self._term(place := self._best(among, gains.flat[np.argmax(among)]))
                found.append((self.fit.with_best_knot(term) if self.is_step[place[-1]] else term, place))
        return found

    def _best(self, rough_merit: Matrix, gain: float) -> _Place:
        """Judge the leaders in double precision. The first wins a tie, since each processor rounds in its own way."""
        leaders = list(map(tuple, np.argwhere(rough_merit >= rough_merit.max() - _ROUGH * gain)))
        if len(leaders) == 1:
            return leaders[0]
        merits = np.array([self.merit(self._term(place), place) for place in leaders])
        return leaders[np.argmax(merits >= merits.max() - _TIE * gain)]

    def _term(self, place: _Place) -> Term:
        arm, parent, candidate = place
        return Term(self.parents[parent].factors + self.candidates[candidate].factors, self.arms[arm])

    def merit(self, term: Term, place: _Place) -> float:
        """Return by how much a term beats the penalty of its place, after the handicap."""
        return float(_merit(self.fit.gain(term) - self.penalties[place], term.count(*HINGES)))


def _surcharge(parent: Term, candidate: Term) -> float:
    """Return what a parent adds to a candidate's penalty. A product may not be too long, or read a column twice."""
    if not parent.factors:
        return 0.0
    columns = columns_of([parent, candidate])
    is_allowed = len(columns) <= _MOST_FACTORS and len(set(columns)) == len(columns)
    return _IN_A_PRODUCT if is_allowed else np.inf


def _merit(surplus: Matrix, hinges: Matrix | int) -> Matrix:
    """Apply the handicap, which must not bring a deficit closer to 0."""
    return np.minimum(surplus, surplus * _HINGE_HANDICAP**hinges)


def _next_term(fit: _LeastSquares, products: _Products, cautious: bool) -> Term | None:
    """Return the best term that beats its penalty, and that more than a few rows speak for."""
    for _ in range(_MOST_REFUSALS):
        shortlist = products.shortlist()
        merits = [products.merit(term, place) for term, place in shortlist]
        if max(merits, default=0) <= 0:
            return None
        term, place = shortlist[np.argmax(merits)]
        if fit.robust_gain(term, cautious) > min(_ROBUST_SHARE * products.penalties[place], _ROBUST_ENOUGH):
            return term
        products.penalties[place] = np.inf  # it is not offered again
    return None
