"""The terms of an adaptive spline basis: lines, squares, hinges and steps, alone, in one arm, or in products."""

from dataclasses import dataclass, replace

import numpy as np

from semidml._typing import Matrix, Vector

HINGES = ("rise", "fall")  # one is 0 below its knot, and the other above


@dataclass(frozen=True)
class Factor:
    """A function of one column: a "line", "square", "step" or hinge that is 0 at its knot."""

    column: int
    shape: str = "line"
    knot: float = 0.0

    def __call__(self, z: Matrix) -> Vector:
        """Evaluate it."""
        values = z[:, self.column] - self.knot
        if self.shape == "square":
            return values**2
        if self.shape in HINGES:
            return np.maximum(values if self.shape == "rise" else -values, 0)
        return values if self.shape == "line" else 1.0 * (values > 0)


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

    def count(self, *shapes: str) -> int:
        """Return how many of its factors have one of some shapes."""
        return sum(factor.shape in shapes for factor in self.factors)

    def without(self, factor: Factor) -> "Term":
        """Return the rest of the product."""
        return replace(self, factors=tuple(each for each in self.factors if each != factor))

    def with_knot(self, factor: Factor, knot: float) -> "Term":
        """Move a factor's knot, if it has that factor."""
        return replace(self, factors=tuple(replace(f, knot=knot) if f == factor else f for f in self.factors))


def columns_of(terms: list[Term]) -> list[int]:
    """Return the columns that some terms read."""
    return [factor.column for term in terms for factor in term.factors]


def in_all_arms(terms: list[Term]) -> list[Term]:
    """Return the distinct terms that are left without their arms."""
    return list(dict.fromkeys(Term(term.factors) for term in terms))
