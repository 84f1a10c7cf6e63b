"""How the size of the noise varies with the covariates."""

import numpy as np

from semidml._typing import Index, Matrix, Vector
from semidml.stacks.columns import Columns
from semidml.stacks.glm import Log
from semidml.stacks.members import Linear, Sample, find_terms


class Spread:
    """A log-linear model of absolute residuals. With no sign that they vary, it is constant within each arm."""

    def __init__(self, x: Matrix, residual: Vector, d: Index, n_arms: int) -> None:
        self.unit = np.abs(residual).mean() or 1.0
        self.columns = Columns(x)
        size = np.abs(residual) / self.unit + 1e-6
        sample = Sample(
            self.columns(x), self.columns.n_tame, self.columns.varied, size, d, n_arms, np.ones(len(d)), None
        )
        terms, _ = find_terms(sample, Log(), Linear(sample, Log()), np.random.default_rng(0))
        self.model = Linear(sample, Log(), terms)

    def __call__(self, x: Matrix) -> Matrix:
        """Return something proportional to the standard deviation, with a column per arm."""
        return self.unit * np.clip(Log().mean(self.model(self.columns(x))), 0.1, 10)
