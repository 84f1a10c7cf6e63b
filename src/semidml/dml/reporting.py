"""What both adapters add to DoubleML's interface: the reports."""

import contextlib
import os
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from semidml._display import Display, Estimates, Part, Shown
from semidml.dml import arguments, printing
from semidml.dml.follow_up import curve_times
from semidml.dml.sensitivity import SensitivityModel
from semidml.exceptions import hold_warnings
from semidml.inference.curves import curves
from semidml.inference.effects import effects
from semidml.inference.result import Result
from semidml.report import plots, words
from semidml.report.comparison import compare
from semidml.report.curves import Curves
from semidml.report.diagnostics import Diagnostics, diagnose
from semidml.report.efficiency import Efficiency, sizes, top_probability, variance_model, variance_parts
from semidml.report.labels import choose_labels
from semidml.report.outcomes import outcome_plan
from semidml.report.overlap_rule import OverlapRule, overlap_rule
from semidml.report.page import page, picture, versions
from semidml.report.planning import Plan, Planner


class ReportingModel(SensitivityModel, Shown):
    """Each method checks its arguments and hands the result to ``semidml.report``."""

    def _display(self) -> Display:
        if self.result is None:
            return Display(f"{type(self).__name__}, not fitted yet. Call fit().", [self._setting_texts()])
        warnings: list[Part | tuple[str, Part]] = [("Warnings", list(self.result.warnings))]
        return Display(words.answer(self.result), [self.summary, *warnings * bool(self.result.warnings)])

    @property
    def _outcome_label(self) -> object:
        return self._table.roles.outcome if self._table.horizon is None else self._table.outcome_text

    def _setting_texts(self) -> dict[str, str]:
        folds = {"n_folds": str(self.n_folds), "n_rep": str(self.n_rep), "random_state": str(self._random_state)}
        horizon, measure, _ = self._question
        question = {} if horizon is None else {"horizon": str(horizon), "measure": repr(measure)}
        return printing.settings(self._settings, self.score, self._learner) | question | folds

    def report(self, path: str | os.PathLike[str], *, reference: Hashable | None = None) -> Path:
        """Write one self-contained HTML page: the question, the estimates, the checks and the settings.

        The page shows the outcomes of the five most influential rows, so check it before you share it.

        Parameters
        ----------
        path : str or path
            It must end in ``.html``. An existing file is replaced.
        reference : level of the treatment, optional
            As in ``effects``.

        Returns
        -------
        pathlib.Path
        """
        result = self._fitted("report()")
        path = Path(path).expanduser()
        if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
            raise ValueError(f"path={str(path)!r} must name an .html file in a folder that exists.")
        estimates: list[Part | tuple[str, Part]] = [self.summary]
        # A plugin's score may have no arm means. A ratio that is left out is explained on the page.
        with contextlib.suppress(NotImplementedError), hold_warnings() as notices:
            by_arm = self.effects(reference=reference)
            forest = picture(plots.plot_effects, by_arm, "The arms' means and contrasts")
            estimates += [
                by_arm.verdict if self._table.n_arms <= 2 else words.effects_notes(result),
                pd.DataFrame(by_arm),
                *(each.text for each in notices),
                forest,
            ]
        if self._table.horizon is not None:
            with contextlib.suppress(NotImplementedError):
                over_time = self.curves(reference=reference)
                estimates += [over_time.verdict, picture(plots.plot_curves, over_time, "The risks over time")]
        comparison = self.compare()
        compared = comparison._display()
        diagnostics = self.diagnostics()
        diagnosed = diagnostics._display()
        pictures = [
            picture(plots.plot_overlap, diagnostics, "The labeled rows and the target, by weight"),
            picture(plots.plot_balance, diagnostics, "Standardized mean differences before and after weighting"),
        ]
        sections = {
            "Estimates": Display(words.answer(result), estimates),
            "Warnings": Display("", [list(result.warnings) or "The fit gave none."]),
            "Comparison": replace(
                compared, parts=[*compared.parts, picture(plots.plot_comparison, comparison, "The same estimates")]
            ),
            "Diagnostics": replace(diagnosed, parts=[*pictures, *diagnosed.parts]),
            "Data": self._dml_data._display(),
            "Settings": Display("", [self._setting_texts()]),
            "Versions": Display("", [versions()]),
        }
        path.write_text(page(words.question(result), sections), encoding="utf-8")
        return path

    def compare(self, level: float = 0.95, *, second_opinion: bool = False) -> pd.DataFrame:
        """Set the estimate beside labeled-only AIPW, IPW, regression adjustment and the balanced estimate.

        Parameters
        ----------
        level : float, default=0.95
        second_opinion : bool, default=False
            Also refit on the same folds with the default learners. The other rows need no new fit.

        Returns
        -------
        DataFrame
            A row per estimator, with the population that it targets. IPW and regression adjustment get
            no interval: with learned nuisances they have no valid one.
        """
        result = self._fitted("compare()")
        arguments.check_flags(second_opinion=second_opinion)
        level = arguments.check_level(level)
        table = self._comparison(result, level, self._settings.with_defaults(result) if second_opinion else None)
        return Estimates.of(table, Efficiency.of(result).verdict, self._outcome_label)

    def _comparison(self, result: Result, level: float, second_opinion: Result | None) -> pd.DataFrame:
        return compare(result, level, second_opinion)

    def efficiency(self) -> Efficiency:
        """Split the variance into its sources, and say what the unlabeled rows bought.

        Returns
        -------
        semidml.report.Efficiency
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
            The wanted full width of the interval. The search keeps to any ``m`` or ``l`` that is given.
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
        if outcomes is not None or (result.first.filling is not None and m is None and l is None):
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
        """Report effective sample sizes, large weights, influential rows, clipping, balance and support.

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

        It serves a target that lies beyond the study, and arms that do not overlap. With good overlap it keeps
        everyone. The rule reads no outcome's value: it fits the weights again without them, up to nine times.

        Returns
        -------
        semidml.report.OverlapRule
            Its ``query`` is for ``DataFrame.query``, and its ``share`` is the part of the target that this keeps.
        """
        result = self._fitted("overlap_rule()")
        with hold_warnings():  # the fit has said what is wrong with the weights
            refit = partial(self._settings.weights_alone, self._first_repetition, result.first.running.n_jobs)
            return overlap_rule(result, refit)

    def effects(self, level: float = 0.95, reference: Hashable | None = None) -> pd.DataFrame:
        """Report each arm's mean, and differences, ratios and, for a binary outcome, odds ratios.

        A ratio's test and interval are made on the log scale. If a mean is not clearly positive, its ratios are left
        out with a warning. With ``n_rep`` above 1, each line is its own median over the repetitions.

        Parameters
        ----------
        level : float, default=0.95
        reference : level of the treatment, optional
            The arm to compare with. The default is the control, or the first level.

        Returns
        -------
        DataFrame
            The columns of ``summary``, by ``(measure, arm)``.
        """
        result = self._fitted("effects()")
        table = effects(result.normalised, arguments.check_level(level), reference)
        return Estimates.of(table, words.effects(result), self._outcome_label)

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
        """
        result = self._fitted("curves()")
        arguments.check_flags(joint=joint)
        times = curve_times(result.first, times)
        base = 0 if reference is None else self._table.arm_of(reference, "reference")
        return Curves._from(curves(result, times, arguments.check_level(level), joint, base), result, bool(joint))

    def choose_labels(self, n: int, random_state: object = None, *, among: str | None = None) -> pd.DataFrame:
        """Draw the rows whose outcomes would narrow the interval most.

        Label the ``chosen`` rows, and refit with ``Known(probability)`` as ``ml_r`` for lost outcomes, or as ``ml_s``
        for rows with covariates alone.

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
        """
        seed = arguments.resolve_seed(random_state)
        seed = self._random_state if seed is None else seed
        # Apart from the user's own draws with the same seed, which may have made the pilot.
        rng = np.random.default_rng([np.random.randint(2**31) if seed is None else seed, 2**31])
        return choose_labels(self._fitted("choose_labels()").first, n, among, rng)
