"""The model's methods that say whether the unlabeled rows helped, and whether to trust the result."""

import numpy as np
import pandas as pd

from semidml.dml.base import ModelBase
from semidml.report.comparison import compare
from semidml.report.diagnostics import Diagnostics, diagnose
from semidml.report.efficiency import Efficiency, variance_parts
from semidml.report.gaps import shifted_covariates
from semidml.report.planning import Plan, Planner, VarianceModel


class ReportsMixin(ModelBase):
    """``compare``, ``efficiency``, ``plan`` and ``diagnostics``."""

    def _factors(self) -> list[float]:
        """Return what turns each repetition's ratio into the reported effect: 1 unless ``weights`` rescale it."""
        return [scale * mass for scale, mass in zip(self._scales, self._masses, strict=True)]

    def compare(self, level: float = 0.95) -> pd.DataFrame:
        """Set the estimate beside labeled-only AIPW, IPW and regression adjustment from the same fits.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        DataFrame
            A row per estimator, with the population that it targets. IPW and regression adjustment get
            no interval: with learned nuisances they have no valid one.
        """
        fits = self._fitted("compare()")
        return compare(fits, self.all_coef[0], self.all_se[0], self._factors(), _check_level(level))

    def _variance_parts(self, what: str) -> pd.Series:
        """Return the mean parts over the repetitions, rescaled to the variance that ``summary`` reports."""
        fits, factors = self._fitted(what), self._factors()
        reps = [
            variance_parts(fit, effect / factor) * factor**2
            for fit, effect, factor in zip(fits, self.all_coef[0], factors, strict=True)
        ]
        parts = pd.DataFrame(reps).mean()
        return parts * (self.se[0] ** 2 / parts["total"]) if parts["total"] else parts

    def _variance_model(self, parts: pd.Series) -> VarianceModel:
        pooling = not self._design.two_sample or self._beta is None
        differ = pooling and not self._same_population and bool(shifted_covariates(self._fits[0]))
        return VarianceModel.of(
            parts, self._design, same_population=self._same_population, pooling=pooling, differ=differ
        )

    def efficiency(self) -> Efficiency:
        """Split the variance into its sources, and say what the unlabeled rows bought.

        Returns
        -------
        semidml.report.Efficiency
        """
        parts = self._variance_parts("efficiency()")
        baseline = self.compare().loc["labeled-only AIPW", "std err"] ** 2
        return Efficiency.of(parts, baseline, self._variance_model(parts), self._design)

    def plan(
        self,
        m: int | list[int] | None = None,
        l: int | list[int] | None = None,
        *,
        width: float | None = None,
        cost_labeled: float = 1.0,
        cost_unlabeled: float = 0.0,
        level: float = 0.95,
    ) -> Plan:
        """Predict the standard error at other sample sizes, and find the cheapest that reach a width.

        The target population, and the learners' accuracy, are taken to stay as they are.

        Parameters
        ----------
        m, l : int or list of int, optional
            Numbers of labeled and unlabeled rows. All pairs are tabulated. The default is a range
            around the present sizes, or the present size if the other is given.
        width : float, optional
            The wanted full width of the interval. The search keeps to any ``m`` or ``l`` that is given.
        cost_labeled, cost_unlabeled : float, default=1.0 and 0.0
            The cost of one row of each kind. If unlabeled rows are free, their number stays as it is.
        level : float, default=0.95

        Returns
        -------
        semidml.report.Plan
        """
        model = self._variance_model(self._variance_parts("plan()"))
        return Planner(model, self._design, cost_labeled, cost_unlabeled, _check_level(level)).plan(m, l, width)

    def diagnostics(self, rep: int = 0) -> Diagnostics:
        """Report effective sample sizes, large weights, influential rows, clipping, balance and support.

        Parameters
        ----------
        rep : int, default=0
            The repetition to describe.

        Returns
        -------
        semidml.report.Diagnostics
        """
        fits = self._fitted("diagnostics()")
        if rep not in range(len(fits)):
            raise ValueError(f"rep must be from 0 to {len(fits) - 1}, got {rep!r}.")
        return diagnose(fits[rep], self._findings)


def _check_level(level: float) -> float:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be a number in (0, 1), such as 0.95; got {level!r}.")
    return level
