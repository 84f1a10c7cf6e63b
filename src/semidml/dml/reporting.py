"""The reports on how a fit did, and on what more rows would do."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from semidml.analyses import words
from semidml.analyses.comparison import Comparison, Estimators
from semidml.analyses.efficiency import Efficiency, sizes, top_probability, variance_model, variance_parts
from semidml.analyses.labels import choose_labels
from semidml.analyses.outcome_planning import outcome_plan
from semidml.analyses.overlap_rule import OverlapRule, overlap_rule
from semidml.analyses.planning import Plan, Planner
from semidml.diagnostics.tables import Diagnostics, diagnose
from semidml.display.parts import Display, Part, Shown, Titled
from semidml.dml import printing
from semidml.dml.sensitivity import SensitivityModel
from semidml.exceptions import hold_warnings
from semidml.fitting import arguments
from semidml.inference.result import Result


class ReportingModel(SensitivityModel, Shown):
    """Each method checks its arguments and hands the result to ``semidml.report``."""

    def _display(self) -> Display:
        if self.result is None:
            return Display(f"{type(self).__name__}, not fitted yet. Call fit().", [self._setting_texts()])
        warnings: list[Part | Titled] = [("Warnings", list(self.result.warnings))]
        return Display(
            words.answer(self.result, self._framework.limits_note),
            [self.summary, *warnings * bool(self.result.warnings)],
        )

    @property
    def _outcome_label(self) -> object:
        return self._table.roles.outcome if self._table.horizon is None else self._table.outcome_text

    def _setting_texts(self) -> dict[str, str]:
        folds = {"n_folds": str(self.n_folds), "n_rep": str(self.n_rep), "random_state": str(self._random_state)}
        horizon, measure, _ = self._question
        question = {} if horizon is None else {"horizon": str(horizon), "measure": repr(measure)}
        return printing.settings(self._settings, self.score, self._learner) | question | folds

    def compare(self, level: float = 0.95, *, second_opinion: bool = False) -> Comparison:
        """Set the estimate beside the unadjusted one, labeled-only AIPW, IPW and regression adjustment.

        Parameters
        ----------
        level : float, default=0.95
        second_opinion : bool, default=False
            Also refit on the same folds with the default learners. The other rows need no new fit.

        Returns
        -------
        DataFrame
            A row per estimator, with the population that it targets. IPW and regression adjustment get
            no confidence interval: with learned nuisances they have no valid one. Rows that only repeat another are
            not printed.
        """
        result = self._fitted("compare()")
        arguments.check_flags(second_opinion=second_opinion)
        level = arguments.check_level(level)
        lines = self._comparison(result, self._settings.with_defaults(result) if second_opinion else None)
        return Comparison._from(lines, level, result, Efficiency.of(result).verdict, self._outcome_label)

    def _comparison(self, result: Result, second_opinion: Result | None) -> Estimators | dict[Hashable, Estimators]:
        return Estimators.of(result, second_opinion)

    def efficiency(self) -> Efficiency:
        """Split the variance into its sources, and say what the unlabeled rows bought.

        Returns
        -------
        semidml.report.Efficiency

        References
        ----------
        Kato (2025). Semi-supervised treatment effect estimation with unlabeled covariates for prediction-powered causal
        inference. arXiv:2511.08303v2.
        """
        return Efficiency.of(self._fitted("efficiency()"))

    def plan(
        self,
        m: int | list[int] | None = None,
        l: int | list[int] | None = None,
        *,
        outcomes: int | list[int] | None = None,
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
            around the present sizes, or the present size if the other is given. With ``Margins``, l is their ``n``.
        outcomes : int or list of int, optional
            In place of those, numbers of outcomes among the present rows. With proxies this is the default plan.
        width : float, optional
            The wanted full width of the confidence interval. The search keeps to any ``m`` or ``l`` given.
        cost_labeled, cost_unlabeled : float, default=1.0 and 0.0
            The cost of one row of each kind. If unlabeled rows are free, their number stays as it is.
        level : float, default=0.95

        Returns
        -------
        semidml.report.Plan
        """
        result = self._fitted("plan()")
        if outcomes is not None and not (m is None and l is None):
            raise ValueError("outcomes keeps the present rows, so it does not go with m or l. Drop one.")
        if outcomes is not None or (result.first.imputation is not None and m is None and l is None):
            return outcome_plan(result, outcomes, width, cost_labeled, arguments.check_level(level))
        model = variance_model(result, variance_parts(result))
        level = arguments.check_level(level)
        planner = Planner(model, sizes(result), cost_labeled, cost_unlabeled, level, top_probability(result))
        plan = planner.plan(m, l, width)
        if (margins := self._table.margins) is None:
            return plan
        note = (
            "Here l counts the people behind the margins."
            if margins.n
            else "The margins are exact, so l plays no part."
        )
        return replace(plan, note=f"{note} {plan.note}".strip())

    def diagnostics(self, rep: int = 0) -> Diagnostics:
        """Report effective sample sizes, large weights, influential rows, clipping, balance and positivity.

        Parameters
        ----------
        rep : int, default=0
            The repetition to describe.

        Returns
        -------
        semidml.report.Diagnostics
        """
        return diagnose(self._fitted("diagnostics()"), rep)

    def overlap_rule(self) -> OverlapRule:
        """Find whom the study can speak for, as at most four conditions on the covariates.

        This restores positivity where the target lies outside the study's support, or the arms do not overlap. With
        good overlap it keeps everyone. The rule reads no outcome's value: it fits the weights again without them, up
        to nine times.

        Returns
        -------
        semidml.report.OverlapRule
            Its ``query`` is for ``DataFrame.query``, and its ``share`` is the part of the target that this keeps.

        References
        ----------
        Crump, Hotz, Imbens and Mitnik (2009). Dealing with limited overlap in estimation of average treatment effects.
        Biometrika 96, 187-199.
        """
        result = self._fitted("overlap_rule()")
        with hold_warnings():  # the fit has said what is wrong with the weights
            refit = partial(self._settings.weights_alone, self._first_repetition, result.first.running.n_jobs)
            return overlap_rule(result, refit)

    def choose_labels(self, n: int, random_state: object = None, *, among: str | None = None) -> pd.DataFrame:
        """Draw the rows whose outcomes would narrow the confidence interval most.

        Label the ``chosen`` rows, and refit with ``Known(probability)`` as ``ml_r`` for missing outcomes, or as
        ``ml_s`` for rows with covariates alone.

        Parameters
        ----------
        n : int
        random_state : int, optional
            The default follows the model's.
        among : {"lost", "unlabeled"}, optional
            The default is the unlabeled rows if there are any and there are no proxies.

        Returns
        -------
        DataFrame
            For each of the N rows, its ``probability`` of a label in either wave, and whether it is ``chosen`` now.

        References
        ----------
        Zrnic and Candès (2024). Active statistical inference. arXiv:2403.03208.
        """
        seed = arguments.resolve_seed(random_state)
        seed = self._random_state if seed is None else seed
        # Apart from the user's own draws with the same seed, which may have made the pilot.
        rng = np.random.default_rng([np.random.randint(2**31) if seed is None else seed, 2**31])
        return choose_labels(self._fitted("choose_labels()").first, n, among, rng)
