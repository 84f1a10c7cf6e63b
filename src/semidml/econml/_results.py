"""EconML's inference objects, with their limits and p-values from ours."""

from functools import cached_property
from typing import Any

import numpy as np
from econml.inference import NormalInferenceResults, PopulationSummaryResults

from semidml._typing import Matrix
from semidml.inference.value import Inference


class _Lines:
    """An array of contrasts of some coefficients, plus an ``offset``. The last axis runs over the coefficients."""

    def __init__(self, coefficients: Inference, contrasts: Matrix, offset: Any = 0.0) -> None:
        self.coefficients = coefficients
        self.contrasts = contrasts
        self.shape = contrasts.shape[:-1]
        self.offset = np.broadcast_to(offset, self.shape)

    @cached_property
    def _inference(self) -> Inference:
        return self.coefficients.contrast(self.contrasts.reshape(-1, len(self.coefficients)))

    @property
    def se(self) -> Any:
        return self._inference.se.reshape(self.shape)[()]

    def interval(self, alpha: float) -> tuple[Any, Any]:
        low, high = (limits.reshape(self.shape) + self.offset for limits in self._inference.interval(1 - alpha).T)
        return low, high

    def p_value(self, value: Any) -> Any:
        return self._inference.p_value(np.ravel(value - self.offset)).reshape(self.shape)[()]

    def mean(self) -> "_Lines":
        return _Lines(self.coefficients, self.contrasts.mean(axis=0), self.offset.mean(axis=0))


class Results(NormalInferenceResults):
    """EconML's results for some contrasts of the coefficients, a row of ``contrasts`` for each point estimate."""

    def __init__(self, normal: NormalInferenceResults, coefficients: Inference, contrasts: Matrix) -> None:
        self.__dict__.update(vars(normal))
        self._lines = _Lines(coefficients, contrasts.reshape(*np.shape(normal.pred), len(coefficients)))

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """Return the lower and the upper limits."""
        return self._lines.interval(alpha)

    def pvalue(self, value: float = 0) -> Any:
        """Return the p-values that agree with those."""
        return self._lines.p_value(value)

    def population_summary(self, *args: Any, **kwargs: Any) -> PopulationSummaryResults:
        """Summarise the effects over the rows."""
        return _Summary(super().population_summary(*args, **kwargs), self._lines.mean())

    def _expand_outputs(self, n_rows: int) -> "Results":
        lines = self._lines
        expanded = Results(super()._expand_outputs(n_rows), lines.coefficients, lines.contrasts.repeat(n_rows, axis=0))
        expanded._lines.offset = lines.offset.repeat(n_rows, axis=0)
        return expanded

    def translate(self, offset: Any) -> None:
        """Add a constant, in place."""
        super().translate(offset)
        self._lines = _Lines(self._lines.coefficients, self._lines.contrasts, self._lines.offset + offset)

    def scale(self, factor: Any) -> None:
        """Multiply by a constant, in place."""
        super().scale(factor)
        lines = self._lines
        factor = np.broadcast_to(factor, lines.shape)
        self._lines = _Lines(lines.coefficients, lines.contrasts * factor[..., None], lines.offset * factor)


class _Summary(PopulationSummaryResults):
    def __init__(self, normal: PopulationSummaryResults, mean: _Lines) -> None:
        self.__dict__.update(vars(normal), mean_pred_stderr=mean.se)
        self._mean = mean

    def pvalue(self, *, value: float | None = None) -> Any:
        return self._mean.p_value(self.value if value is None else value)

    def conf_int_mean(self, *, alpha: float | None = None) -> tuple[Any, Any]:
        return self._mean.interval(self.alpha if alpha is None else alpha)
