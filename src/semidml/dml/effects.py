"""The effects that both adapters give: overall, in groups, over time, and under shifts of the missing outcomes."""

from collections.abc import Hashable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from doubleml.utils.blp import DoubleMLBLP

from semidml.analyses import words
from semidml.analyses.bases import Rule, all_rows, is_rule
from semidml.analyses.curves import Curves
from semidml.analyses.grouping import factors_of
from semidml.analyses.limits import limits_note
from semidml.analyses.names import Names
from semidml.analyses.subgroups import Subgroups
from semidml.analyses.tipping import TippingPoint, has_missing, tipping_point
from semidml.display.estimates import Estimates
from semidml.dml.blp import Basis
from semidml.dml.groups import by_frame, by_rule, projection, warn_of_thin_groups
from semidml.dml.reporting import ReportingModel
from semidml.fitting import arguments
from semidml.fitting.follow_up import curve_times
from semidml.inference.curves import curves
from semidml.inference.effects import Effects, require_arm_means
from semidml.inference.result import Result


class EffectsModel(ReportingModel):
    """Each method compares the arms with a reference arm."""

    def _base(self, reference: Hashable | None) -> int:
        return 0 if reference is None else self._table.arm_of(reference, "reference")

    def _question_of(self, what: str, level: float, reference: Hashable | None) -> tuple[Result, float, int]:
        """Return a result that has the arms' means, the confidence level and the reference arm."""
        result = self._fitted(what)
        require_arm_means(result, what)
        return result, arguments.check_level(level), self._base(reference)

    def effects(self, level: float = 0.95, reference: Hashable | None = None, *, by: Any = None) -> pd.DataFrame:
        """Report each arm's mean, and differences, ratios and, for a binary outcome, odds ratios.

        A ratio's test and confidence interval are made on the log scale. If a mean is not clearly positive, its ratios
        are left out, and a warning or a note says so. With ``n_rep`` above 1, each line is its own median over the
        repetitions.

        Parameters
        ----------
        level : float, default=0.95
        reference : level of the treatment, optional
            The arm to compare with. The default is the control, or the first level.
        by : column name, function, DataFrame with N rows, or a list of those, optional
            Give them for subgroups, as ``gate`` takes those. A column need not be a covariate, if the target has it.
            Several are taken one at a time, as in a forest plot; a tuple of names crosses them.

        Returns
        -------
        DataFrame or semidml.report.Subgroups
            The columns of ``summary``, by ``(measure, arm)``. With ``by`` the index begins with ``group``, and the
            table's ``heterogeneity`` tests whether the groups differ.
        """
        result, level, base = self._question_of("effects()", level, reference)
        if by is not None:
            factors = factors_of(result, by)
            warn_of_thin_groups([f"{factor.name} = {each}" for factor in factors for each in factor.thin])
            return Subgroups._from(factors, result, level, base, Names.of(result.first))
        effects = Effects.of(result.means, self._table, base)
        effects.warn_of_missing_ratios(self._table)
        return Estimates.of(effects.table(level), words.effects(result, effects), self._outcome_label)

    def cate(
        self,
        basis: Basis | Rule | str | list[str],
        is_gate: bool = False,
        *,
        reference: Hashable | None = None,
        **kwargs: Any,
    ) -> DoubleMLBLP:
        """Project the conditional effect on a basis, in the target population.

        Of more than two arms, each has its own coefficients against the reference. A single arm has those of its mean.

        Parameters
        ----------
        basis : column names, function, DataFrame with N rows, or a list of frames by repetition
            Names get an intercept. A function takes a frame of covariates and must work row by row.
            Only those two work on streamed rows.
        is_gate : bool, default=False
        reference : level of the treatment, optional
            As in ``effects``.
        **kwargs
            Passed to statsmodels, on plain data with two arms.

        Returns
        -------
        doubleml.DoubleMLBLP

        References
        ----------
        Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
        causal functions. The Econometrics Journal 24, 264-289.
        """
        if is_rule(basis):
            return by_rule(self._fitted("cate()"), basis, "basis", is_gate, self._base(reference), kwargs)
        result = self._fitted("cate() of a frame, unlike that of names or a function,", in_memory=True)
        read = partial(all_rows, argument="basis", table=self._table)
        frames = list(map(read, basis)) if isinstance(basis, list) else read(basis)
        return projection(result, frames, is_gate, self._base(reference), kwargs)

    def gate(
        self, groups: pd.DataFrame | Rule | str | list[str], *, reference: Hashable | None = None, **kwargs: Any
    ) -> DoubleMLBLP:
        """Estimate the effect in groups of the target population. ``effects(by=...)`` gives more about them.

        Parameters
        ----------
        groups : column names, function, or DataFrame with N rows
            Exclusive indicator columns, or one column of labels. Names and functions are read as in ``cate``.
        reference, **kwargs
            As in ``cate``.

        Returns
        -------
        doubleml.DoubleMLBLP
        """
        if is_rule(groups):
            return by_rule(self._fitted("gate()"), groups, "groups", True, self._base(reference), kwargs)
        result = self._fitted("gate() of a frame, unlike that of a name or a function,", in_memory=True)
        return by_frame(result, all_rows(groups, "groups", self._table), self._base(reference), kwargs)

    def curves(
        self, times: Any = None, level: float = 0.95, joint: bool = False, *, reference: Hashable | None = None
    ) -> Curves:
        """Report each arm's risk over time in the target population, and its difference to the reference arm.

        Risks never fall. With ``measure="risk"``, those at the horizon are the ones in ``effects()``. With no competing
        events, survival is 1 less the risk. Where events are few, as early on, the limits are those for rare events.

        Parameters
        ----------
        times : time or list of times, optional
            From 0 to the horizon. The default is up to 50 of the event times, and the horizon.
        level : float, default=0.95
        joint : bool, default=False
            If True, each curve's limits are a simultaneous band, which holds at all of these times at once.
        reference : level of the treatment, optional
            As in ``effects``.

        Returns
        -------
        semidml.report.Curves
            A DataFrame with the columns of ``summary``, by ``(measure, arm, time)``. Its ``at_risk`` has the numbers
            at risk.

        References
        ----------
        Westling, Luedtke, Gilbert and Carone (2024). Inference for treatment-specific survival curves using machine
        learning. Journal of the American Statistical Association.
        """
        result = self._fitted("curves()")
        arguments.check_flags(joint=joint)
        times = curve_times(result.first, times)
        table, inferences = curves(result, times, arguments.check_level(level), joint, self._base(reference))
        return Curves._from(table, result, bool(joint), limits_note(inferences))

    def tipping_point(
        self,
        shifts: Any = None,
        *,
        among: str | None = None,
        level: float = 0.95,
        null: float | None = None,
        arm: Hashable | None = None,
        reference: Hashable | None = None,
    ) -> TippingPoint:
        """Ask how far the missing outcomes would have to differ to change the conclusion.

        In each arm, the people with no outcome differ by a shift from those who have one and are like them in the
        covariates and any proxies. The shift is in the mean or, for a risk, in the log odds. Censored rows have a
        follow-up time, and are not shifted.

        Parameters
        ----------
        shifts : list of numbers, dict of such lists by level, or list of pairs, optional
            The shifts to tabulate. Lists are crossed. A pair has the reference arm's first. The default is a grid that
            reaches past the tipping point.
        among : {"lost"}, optional
            By default drop-outs and unlabeled rows are both shifted. ``"lost"`` shifts the drop-outs alone, and takes
            the target to have as many as the study has, given the covariates.
        level : float, default=0.95
        null : float, optional
            The value that the conclusion is about, such as a non-inferiority margin. The default is 0 for a difference,
            and none for a single arm's mean.
        arm, reference : level of the treatment, optional
            The two arms to compare. The default is the last against the first.

        Returns
        -------
        semidml.report.TippingPoint

        References
        ----------
        Scharfstein, Rotnitzky and Robins (1999). Adjusting for nonignorable drop-out using semiparametric nonresponse
        models. Journal of the American Statistical Association 94, 1096-1120.
        """
        result, level, base = self._question_of("tipping_point()", level, reference)
        if not (among is None or (isinstance(among, str) and among == "lost")):
            raise ValueError(f"Unknown among={among!r}. Use 'lost' for the drop-outs alone, or None for all.")
        if not has_missing(result, unlabeled=among is None):
            censored = " Censored rows have a follow-up time, and are not shifted." * bool(self._table.censored.any())
            whose = "row with a treatment" if among else "row of the target"
            raise ValueError(f"tipping_point() shifts missing outcomes, and no {whose} lacks one.{censored}")
        others = [each for each in range(self._table.n_arms) if each != base]
        compared = others[-1:] if arm is None or not others else [self._table.arm_of(arm, "arm")]
        if base in compared:
            raise ValueError(f"arm={arm!r} is the reference. Name another level as one of them.")
        if not (null is None or (isinstance(null, Real) and np.isfinite(float(null)))):
            raise ValueError(f"null must be a finite number, got {null!r}.")
        null = float(null) if null is not None else 0.0 if compared else np.nan
        names = Names.of(result.first)
        return tipping_point(result.normalised, [base, *compared], shifts, level, null, among is None, names)
