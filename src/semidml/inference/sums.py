"""The inference on a sum or difference of two fits' effects, whose components cannot be paired."""

from dataclasses import dataclass, replace

import numpy as np

from semidml._typing import Matrix, Vector
from semidml.inference.reference import Student
from semidml.inference.value import Inference


def sum_of(first: Inference, second: Inference, sign: float, variances: Vector) -> Inference:
    """Return the inference on ``first + sign * second``, whose plain variances are known."""
    terms = _Terms(np.append(first.plain_se, second.plain_se), Student.joined([first.corrected, second.corrected]))
    loadings = np.hstack([np.eye(len(first)), sign * np.eye(len(first))])
    plain = Inference.of(first.estimate + sign * second.estimate, np.diag(variances))
    return replace(plain, corrections=terms, loadings=loadings)


@dataclass(frozen=True)
class _Terms:
    """Gives a sum its terms' corrections, each by its share of their variance.

    The terms are taken to rest on the same units, so the sum has no more degrees of freedom than they have.
    """

    plain_se: Vector
    corrected: Student

    def reference(self, variance: Vector, loadings: Matrix) -> Student:
        plain, corrected = (loadings * self.plain_se) ** 2, (loadings * self.corrected.se) ** 2
        total = np.maximum(corrected.sum(axis=1), np.finfo(float).tiny)
        shares = corrected / total[:, None]
        se = np.sqrt(variance * np.divide(total, plain.sum(axis=1), out=np.ones(len(total)), where=plain.any(axis=1)))
        skewness = self.corrected.skewness
        with np.errstate(divide="ignore"):
            df = 1 / (shares @ (1 / self.corrected.df))
        return Student(se, df, (shares * (loadings > 0)) @ skewness + (shares * (loadings < 0)) @ skewness[:, ::-1])
