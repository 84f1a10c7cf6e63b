"""A few terms chosen one by one: lines, squares, hinges and steps, alone, within an arm, or in products."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector

_SHAPED = 14  # covariates that may bend or jump
_PAIRED = 8  # covariates whose products are tried even with no effect of their own
_HINGES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_HINGE_SHAPES = ("rise", "fall")
_STEPS = np.arange(1, 12) / 12
_MOST_FACTORS = 3
_SHORTLIST = 6


@dataclass(frozen=True)
class Factor:
    """A function of one column."""

    column: int
    shape: str = "line"
    knot: float = 0.0

    def __call__(self, z: Matrix) -> Vector:
        """Evaluate it."""
        return _shaped(z[:, self.column], self.shape, self.knot)


def _shaped(values: Vector, shape: str, knot: float | Vector) -> Vector:
    if shape == "line":
        return values - knot
    if shape == "square":
        return values**2
    if shape == "step":
        return 1.0 * (values > knot)
    return np.maximum(values - knot if shape == "rise" else knot - values, 0)


@dataclass(frozen=True)
class Term:
    """A product of factors, in all arms or in one."""

    factors: tuple[Factor, ...] = ()
    arm: int | None = None

    def __call__(self, z: Matrix, d: Vector | None = None) -> Vector:
        """Evaluate it. With no ``d``, every row counts as in its arm."""
        values = np.ones(len(z)) if self.arm is None or d is None else 1.0 * (d == self.arm)
        for factor in self.factors:
            values *= factor(z)
        return values


@dataclass(frozen=True)
class Regression:
    """A weighted least-squares problem. ``varied`` marks the columns of z with over two values."""

    z: Matrix
    varied: Mask
    y: Vector
    d: Vector
    weights: Vector
    groups: Index | None
    #: The effective sample size.
    size: float
    #: The variance of y at weight 1, if it is known.
    noise: float | None = None


def ranked_columns(problem: Regression, linear: Vector, residual: Vector) -> Index:
    """Rank the columns by a linear fit's coefficients, and by what it leaves in bins of each column and arm."""
    z = problem.z
    bins = (z > -0.8).astype(np.intp) + (z > 0) + (z > 0.8) + 4 * problem.d.astype(np.intp)[:, None]
    size = 4 * (int(problem.d.max()) + 1)
    cells = (bins + size * np.arange(z.shape[1])).ravel(order="F")
    sums, counts = (
        np.bincount(cells, np.tile(each, z.shape[1]), size * z.shape[1])
        for each in (problem.weights * residual, problem.weights)
    )
    left = (sums**2 / (counts + 2 * problem.weights.mean())).reshape(-1, size).sum(axis=1)
    return np.argsort(-(left + problem.weights.sum() * linear**2), kind="stable")


def _candidates(problem: Regression, ranked: Index) -> tuple[list[tuple[Factor, ...]], Matrix, Vector]:
    """Return products of factors, their values, and what each must gain: more where there are more to pick from."""
    z = problem.z
    luck = 2 * np.log(z.shape[1])
    # An indicator starts from 0, so that its products pick out a group.
    lines = [Factor(j, knot=0.0 if problem.varied[j] else z[:, j].min()) for j in range(z.shape[1])]
    products: list[tuple[Factor, ...]] = [*((line,) for line in lines), ()]  # () offers a parent alone
    blocks = [z - [line.knot for line in lines], np.ones((len(z), 1))]
    costs = [*[luck + 2.5] * len(lines), 1.5]
    for j in [j for j in ranked if problem.varied[j]][:_SHAPED]:
        ordered = np.sort(z[:, j])
        hinges, steps = (np.unique(ordered[(levels * len(z)).astype(int)]) for levels in (_HINGES, _STEPS))
        for shape, knots, cost in (
            ("square", np.zeros(1), 4),
            ("rise", hinges, 7),
            ("fall", hinges, 7),
            ("step", steps, 12),
        ):
            products += [(Factor(j, shape, knot),) for knot in knots.tolist()]
            blocks.append(_shaped(z[:, j, None], shape, knots))
            costs += [luck + cost] * len(knots)
    if pairs := list(combinations(ranked[:_PAIRED], 2)):
        products += [(lines[i], lines[j]) for i, j in pairs]
        left, right = np.transpose(pairs)
        blocks.append(blocks[0][:, left] * blocks[0][:, right])
        costs += [luck + 7] * len(pairs)
    return products, np.hstack(blocks), np.array(costs)


@dataclass(frozen=True)
class _Trial:
    term: Term
    place: tuple[int, int]
    direction: Vector
    surplus: float


class _Search:
    """Forward selection. It keeps each parent-by-candidate product's inner products up to date."""

    def __init__(self, problem: Regression, ranked: Index) -> None:
        self.problem = problem
        self.root = np.sqrt(problem.weights)
        self.products, self.values, self.costs = _candidates(problem, ranked)
        self.squares = self.values**2
        #: The columns in each product, padded with -1.
        self.columns = np.array([[*(factor.column for factor in product), -1, -1][:2] for product in self.products])
        self.is_step = np.array([len(product) == 1 and product[0].shape == "step" for product in self.products])
        self.is_hinge = np.array([len(product) == 1 and product[0].shape in _HINGE_SHAPES for product in self.products])
        arms = np.unique(problem.d).astype(int).tolist()
        self.arms = arms if len(arms) > 1 else []
        self.fixed = [Term(), *(Term(arm=arm) for arm in arms[1:])]
        self.terms: list[Term] = []
        self.basis = np.linalg.qr(self.design(self.fixed))[0]
        self.residual = self._orthogonal(self.root * problem.y)
        self.parents: list[Term] = []
        self.parent_values = np.empty((0, len(self.root)))
        self.inner = self.norm = self.full_norm = self.price = self.favour = np.empty((0, len(self.costs)))
        self._add_parent(Term(), 0.0)
        for arm in self.arms:
            self._add_parent(Term(arm=arm), 1.5)

    def design(self, terms: list[Term]) -> Matrix:
        return np.array([self.root * term(self.problem.z, self.problem.d) for term in terms]).T

    def _orthogonal(self, columns: Matrix) -> Matrix:
        return columns - self.basis @ (self.basis.T @ columns)

    def _add_parent(self, parent: Term, cost: float) -> None:
        if parent in self.parents:
            return
        values = self.design([parent])[:, 0]
        inner = (np.column_stack([self.residual, self.basis]).T * values) @ self.values
        full_norm = values**2 @ self.squares
        too_long = (self.columns >= 0).sum(axis=1) + len(parent.factors) > _MOST_FACTORS
        repeats = np.isin(self.columns, [factor.column for factor in parent.factors]).any(axis=1)
        price = np.where(too_long | repeats, np.inf, self.costs + cost)
        self.parents.append(parent)
        self.parent_values = np.vstack([self.parent_values, values])
        self.inner = np.vstack([self.inner, inner[0]])
        self.norm = np.vstack([self.norm, full_norm - (inner[1:] ** 2).sum(axis=0)])
        self.full_norm = np.vstack([self.full_norm, full_norm])
        self.price = np.vstack([self.price, price])
        # A hinge can pass for a line and a product at once. Those two should go first.
        hinges = self.is_hinge + sum(factor.shape in _HINGE_SHAPES for factor in parent.factors)
        self.favour = np.vstack([self.favour, (0.5 if parent.factors else 0.7) ** hinges])

    def noise(self) -> float:
        spare = max(self.problem.size - self.basis.shape[1], 1)
        return self.problem.noise or max(self.residual @ self.residual / spare, 1e-12)

    def step(self) -> bool:
        """Add the term that gains most over its price. Tell whether there was one."""
        gain = self.inner**2 / np.where(self.norm > 1e-6 * self.full_norm + 1e-9, self.norm, np.inf) / self.noise()
        for _ in range(_SHORTLIST):
            surplus = gain - self.price
            surplus *= np.where(surplus > 0, self.favour, 1)
            # A step gains more once its split point is searched, so the best one always gets a trial.
            places = {int(np.argmax(surplus)), int(np.argmax(np.where(self.is_step, surplus, -np.inf)))}
            trials = [self._trial(*divmod(place, len(self.costs))) for place in places if surplus.flat[place] > -6]
            if not trials or (best := max(trials, key=lambda trial: trial.surplus)).surplus <= -1:
                return False
            if self._is_robust(best.direction, self.price[best.place]):
                self._add(best.term, best.direction)
                return True
            self.price[best.place] = np.inf
        return False

    def _trial(self, row: int, column: int) -> _Trial:
        parent = self.parents[row]
        term = Term((*parent.factors, *self.products[column]), parent.arm)
        term = self._best_knot(term) if self.is_step[column] else term
        direction = self._orthogonal(self.design([term])[:, 0])
        direction /= max(np.linalg.norm(direction), 1e-6)
        surplus = (direction @ self.residual) ** 2 / self.noise() - self.price[row, column]
        return _Trial(term, (row, column), direction, min(surplus, surplus * self.favour[row, column]))

    def _is_robust(self, direction: Vector, price: float) -> bool:
        """Refuse a term that a few outliers or clusters alone speak for."""
        scores = direction * self.residual
        if self.problem.groups is not None:
            scores = np.bincount(self.problem.groups, scores)
        return bool(scores.sum() ** 2 > 0.5 * min(price, 14) * (scores @ scores))

    def _best_knot(self, term: Term) -> Term:
        """Move a new step to the best split point near it, or to one in use that is about as good."""
        *others, last = term.factors
        values = self.problem.z[:, last.column]
        ordered = np.unique(values)
        at = int(np.searchsorted(ordered, last.knot))
        reach = len(ordered) // len(_STEPS) + 1
        near = np.arange(max(at - reach, 0), min(at + reach, len(ordered) - 1), 1 + reach // 100)
        if not len(near):
            return term
        in_use = [f.knot for each in self.terms for f in each.factors if (f.column, f.shape) == (last.column, "step")]
        knots = np.append((ordered[near] + ordered[near + 1]) / 2, in_use)
        columns = self.design([Term(tuple(others), term.arm)]) * (values[:, None] > knots)
        norm = (columns**2).sum(axis=0) - ((self.basis.T @ columns) ** 2).sum(axis=0)
        gain = (self.residual @ columns) ** 2 / np.where(norm > 1e-6, norm, np.inf) / self.noise()
        best = np.argmax(gain + 5 * (np.arange(len(knots)) >= len(near)))
        return Term((*others, replace(last, knot=float(knots[best]))), term.arm)

    def _add(self, term: Term, direction: Vector) -> None:
        inner = (self.parent_values * direction) @ self.values
        coefficient = direction @ self.residual
        self.inner -= coefficient * inner
        self.norm -= inner**2
        self.residual = self.residual - coefficient * direction
        self.basis = np.column_stack([self.basis, direction])
        self.terms.append(term)
        for arm in [None, *self.arms]:
            self._add_parent(replace(term, arm=arm), 6.0 if arm == term.arm else 8.0)

    def pruned(self) -> list[Term]:
        """Drop the terms that later ones made needless."""
        terms = list(self.terms)
        design = self.design([*self.fixed, *terms])
        covariance = np.linalg.pinv(design.T @ design, hermitian=True)
        coef = covariance @ (design.T @ (self.root * self.problem.y))
        first = len(self.fixed)
        while terms:
            evidence = coef[first:] ** 2 / np.maximum(np.diag(covariance)[first:], 1e-300) / self.noise()
            if evidence.min() > 5:
                break
            weakest = first + int(np.argmin(evidence))
            along = covariance[weakest] / max(covariance[weakest, weakest], 1e-300)
            kept = np.arange(len(coef)) != weakest
            coef = (coef - along * coef[weakest])[kept]
            covariance = (covariance - np.outer(along, covariance[weakest]))[np.ix_(kept, kept)]
            del terms[weakest - first]
        return terms


def _retuned(search: _Search, terms: list[Term]) -> list[Term]:
    """Move each split point to its best place, now that the other terms are known."""
    problem = search.problem
    for step in dict.fromkeys(factor for term in terms for factor in term.factors if factor.shape == "step"):
        design = search.design([*search.fixed, *terms])
        coef = np.linalg.lstsq(design, search.root * problem.y)[0]
        holders = [j for j, term in enumerate(terms) if step in term.factors]
        without = [replace(terms[j], factors=tuple(f for f in terms[j].factors if f != step)) for j in holders]
        jump = search.design(without) @ coef[len(search.fixed) :][holders]
        below = search.root * problem.y - design @ coef + jump * step(problem.z)
        order = np.argsort(problem.z[:, step.column])
        values = problem.z[order, step.column]
        loss = np.cumsum((below**2 - (below - jump) ** 2)[order])[:-1]
        at = int(np.argmin(np.where(np.diff(values) > 0, loss, np.inf)))
        moved = replace(step, knot=float(values[at] + values[at + 1]) / 2)
        terms = [replace(term, factors=tuple(moved if f == step else f for f in term.factors)) for term in terms]
    return list(dict.fromkeys(terms))


def select_terms(problem: Regression, ranked: Index) -> list[Term]:
    """Return the terms that explain more than chance would, beyond each arm's mean."""
    if not problem.z.shape[1]:
        return []
    search = _Search(problem, ranked)
    most = min(problem.size // 10, 50)
    while len(search.terms) < most and search.step():
        pass
    return _retuned(search, search.pruned())
