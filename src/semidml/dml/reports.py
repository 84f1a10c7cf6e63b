"""The methods that DoubleML lacks. Each checks its arguments, and calls a plain function of the result."""

import os
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from semidml._typing import Seed
from semidml.analyses import baseline, efficiency, tipping, words
from semidml.analyses.baseline import Baseline
from semidml.analyses.borrowing import Borrowing, borrowing
from semidml.analyses.comparison import Comparison
from semidml.analyses.curves import Curves
from semidml.analyses.efficiency import Efficiency
from semidml.analyses.grouping import factors_of, warn_of_thin_groups
from semidml.analyses.indirect import Indirect, PublishedFigure, compare_with, published_in
from semidml.analyses.labels import Among, choose_labels
from semidml.analyses.names import Names
from semidml.analyses.overlap_rule import OverlapRule, overlap_rule
from semidml.analyses.planning import Plan
from semidml.analyses.plans import plan
from semidml.analyses.subgroups import Subgroups
from semidml.analyses.tipping import TippingPoint
from semidml.data.semi_data import DoubleMLSemiData
from semidml.diagnostics.tables import Diagnostics, diagnose
from semidml.display.estimates import Estimates
from semidml.findings import hold_warnings
from semidml.fitting.arguments import check_flags, check_level, resolve_seed
from semidml.fitting.settings import Repetition, Settings
from semidml.inference.effects import Effects, require_arm_means
from semidml.inference.result import Result, against
from semidml.render.page.assembly import page
from semidml.render.page.contents import Confounding, Contents
from semidml.render.page.protocol import Protocol
from semidml.scores.score import contrast_of


class Reports:
    """The analyses of a fitted model."""

    # What they need of the model.
    result: Result | None
    _settings: Settings
    _dml_data: DoubleMLSemiData
    _random_state: int | None
    _repetitions: list[Repetition]
    _setting_texts: Callable[[], dict[str, str]]
    _confounding: Callable[[Result, int, float, float], list[Confounding]]

    def _require_result(self, what: str) -> Result:
        if self.result is None:
            raise ValueError(f"Apply fit() before {what}.")
        return self.result

    def _fitted(self, what: str) -> Result:
        """Return the result, for a method that builds on the parts of the score."""
        result = self._require_result(what)
        if callable(self._settings.arguments.score):
            raise NotImplementedError(
                f"{what} needs the parts of the score, which a callable hides. Use a named score."
            )
        result.study.require_offered(what)
        return result

    def _base(self, reference: Hashable | None) -> int:
        table = self._settings.table
        return table.control_arm if reference is None else table.arm_of(reference, "reference")

    def _question_of(self, what: str, level: float, reference: Hashable | None) -> tuple[Result, float, int]:
        """Return a result that has the arms' means, the confidence level and the reference arm."""
        result = self._fitted(what)
        require_arm_means(result, what)
        return result, check_level(level), self._base(reference)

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
            warn_of_thin_groups([f"{factor.name} = {group}" for factor in factors for group in factor.thin])
            return Subgroups._from(factors, result, level, base, Names.of(result.first))
        effects = Effects.of(result.means, result.first, base)
        effects.warn_of_missing_ratios("effects()")
        return Estimates.of(effects.table(level), words.effects(result, effects), result.study.outcome.label)

    def versus(
        self,
        measure: str,
        value: float,
        *,
        interval: tuple[float, float] | None = None,
        se: float | None = None,
        n: float | None = None,
        level: float = 0.95,
        reference: Hashable | None = None,
    ) -> Indirect:
        """Compare the arms with a treatment of another study, of which only a published figure is known.

        Fit to that study's ``Margins`` first, so that both figures are for one population. The published figure must be
        unadjusted or marginal, and at the same horizon.

        Parameters
        ----------
        measure : {"mean", "difference", "ratio", "odds ratio"}
            ``"mean"`` is the comparator's own mean or risk, and gives an unanchored comparison. Any other is its
            contrast with an arm that both studies have, and gives an anchored one on that scale. With ``event_col``
            write ``"risk ratio"`` or ``"restricted mean ratio"``, since a hazard ratio cannot be compared. A risk is
            that of the event, and so 1 less the survival.
        value : float
        interval : pair of floats, optional
            Its 95% confidence interval. Give one of ``interval``, ``se`` and ``n``.
        se : float, optional
            Its standard error or, for a ratio, that of its logarithm.
        n : number, optional
            The number of people behind the mean of an uncensored binary outcome.
        level : float, default=0.95
            That of the intervals that are returned.
        reference : level of the treatment, optional
            In an anchored comparison, the shared arm. The default is the control, or the first level.

        Returns
        -------
        semidml.report.Indirect
            A DataFrame like that of ``effects()``, in which each contrast is against the comparator.

        References
        ----------
        Phillippo, Ades, Dias, Palmer, Abrams and Welton (2018). Methods for population-adjusted indirect comparisons in
        health technology appraisal. Medical Decision Making 38, 200-211.
        """
        result, level, base = self._question_of("versus()", level, reference)
        figure = PublishedFigure.of(result.first, measure, value, interval, se, n)
        if reference is not None and not figure.is_anchored:
            raise ValueError("A published mean is compared with every arm, so there is no reference. Drop it.")
        return compare_with(result, figure, level, base, Names.of(result.first))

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
        check_flags(joint=joint)
        return result.study.outcome.curves(result, times, check_level(level), bool(joint), self._base(reference))

    def tipping_point(
        self,
        shifts: Any = None,
        *,
        among: Literal["lost", "censored", "external"] | None = None,
        level: float = 0.95,
        null: float | None = None,
        arm: Hashable | None = None,
        reference: Hashable | None = None,
    ) -> TippingPoint:
        """Ask how far the outcomes that were not observed would have to differ to change the conclusion.

        In each arm, the people with no outcome differ by a shift from those who have one and are like them in the
        covariates and any proxies. The shift is in the mean or, for a risk, in the log odds.

        Parameters
        ----------
        shifts : list of numbers, dict of such lists by level, or list of pairs, optional
            The shifts to tabulate. Lists are crossed. A pair has the reference arm's first. The default is a grid that
            reaches past the tipping point.
        among : {"lost", "external", "censored"}, optional
            By default drop-outs and unlabeled rows are both shifted. ``"lost"`` shifts the drop-outs alone, and takes
            the target to have as many as the study has, given the covariates. ``"external"`` shifts the trial's
            patients, as controls, from like pooled external controls. ``"censored"`` shifts the log hazard of the
            event for everyone who was censored before the horizon, from that time on. With no missing outcome, the
            default is the first of those two that applies.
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
        arms, null, departure = tipping.read_question(result, among, null, arm, base)
        names = Names.of(result.first)
        return tipping.tipping_point(result.normalised, arms, shifts, level, null, departure, names)

    def compare(self, level: float = 0.95, *, second_opinion: bool = False) -> Comparison:
        """Set the estimate beside the unadjusted one, labeled-only AIPW, IPW and regression adjustment.

        In a trial with a known ``ml_m``, the row "linear" is the analysis of ``ml_g="linear"``. It is left out for a
        time-to-event outcome, for over 100 columns of covariates, and where an arm has too few outcomes for them.
        If ``subsample_cols="auto"`` found gaps that matter, the first call also fits their other reading.

        Parameters
        ----------
        level : float, default=0.95
        second_opinion : bool, default=False
            Also refit on the same folds with the default learners.

        Returns
        -------
        DataFrame
            A row per estimator, with the population that it targets. IPW and regression adjustment get
            no confidence interval: with learned nuisances they have no valid one. Rows that only repeat another are
            not printed.
        """
        result = self._fitted("compare()")
        check_flags(second_opinion=second_opinion)
        level = check_level(level)
        table = self._settings.table
        means = {name: contrast_of(table.n_arms, arm) for arm, name in enumerate(table.levels)}
        refits = {"default learners": self._settings.with_defaults(result)} if second_opinion else {}
        linear = result.first.seen.once("linear analysis", partial(self._settings.with_linear_analysis, result))
        if linear is not None:
            refits["linear"] = linear
        if (other := self._other_reading(result)) is not None:
            is_wider = len(other.first.table.subsample_columns) > len(table.subsample_columns)
            refits["gaps as a subsample" if is_wider else "gaps as information"] = other
        return efficiency.compare(result, refits, level, means if self._settings.arguments.per_arm else None)

    def _other_reading(self, result: Result) -> Result | None:
        """Refit once with the gaps read in the other way."""
        refit = partial(self._settings.with_other_reading, self._repetitions, result.first.running.n_jobs)
        return result.first.seen.once("other reading", refit)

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
        return efficiency.efficiency(self._fitted("efficiency()"))

    def borrowing(self, level: float = 0.95) -> Borrowing:
        """Say how many controls the external ones were worth and, if they were pooled, test that the sources agree.

        Of several arms it describes the last against the controls. ``report()`` has them all.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        semidml.report.Borrowing

        References
        ----------
        Li, Miao, Lu and Zhou (2023). Improving efficiency of inference in clinical trials with external control data.
        Biometrics 79, 394-403.
        """
        result = self._fitted("borrowing()")
        if result.first.table.external is None:
            raise ValueError("borrowing() needs external controls. Give them to DoubleMLSemiData as external_controls.")
        *_, last = against(result, self._base(None)).values()
        return borrowing(last, check_level(level), Names.of(result.first))

    def plan(
        self,
        m: int | list[int] | None = None,
        l: int | list[int] | None = None,
        *,
        outcomes: int | list[int] | None = None,
        validated: int | list[int] | None = None,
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
        validated : int or list of int, optional
            Likewise, numbers of complete rows. With a subsample this is the default plan. Further rows are taken to be
            drawn at random, so those of ``choose_labels`` do better.
        width : float, optional
            The wanted full width of the confidence interval. The search keeps to any ``m`` or ``l`` given.
        cost_labeled, cost_unlabeled : float, default=1.0 and 0.0
            The cost of one row of each kind. If unlabeled rows are free, their number stays as it is.
        level : float, default=0.95

        Returns
        -------
        semidml.report.Plan
        """
        costs = cost_labeled, cost_unlabeled
        counts = {"outcomes": outcomes, "validated": validated}
        return plan(self._fitted("plan()"), (m, l), counts, width, costs, check_level(level))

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
            refit = partial(self._settings.weights_alone, self._repetitions[0], result.first.running.n_jobs)
            return overlap_rule(result, refit)

    def choose_labels(self, n: int, random_state: Seed = None, *, among: Among | None = None) -> pd.DataFrame:
        """Draw the rows whose labels would narrow the confidence interval most.

        Label the ``chosen`` rows, and refit with ``Known(probability)`` as ``ml_r`` for missing outcomes, or as
        ``ml_s`` for rows with covariates alone or outside a subsample.

        Parameters
        ----------
        n : int
        random_state : int, optional
            The default follows the model's.
        among : {"lost", "unlabeled", "incomplete"}, optional
            The default is the rows outside a subsample, if there is one. Otherwise it is the unlabeled rows, if there
            are any and there are no proxies.

        Returns
        -------
        DataFrame
            For each of the N rows, its ``probability`` of a label in either wave, and whether it is ``chosen`` now.

        References
        ----------
        Zrnic and Candès (2024). Active statistical inference. arXiv:2403.03208.
        """
        seed = resolve_seed(random_state)
        seed = self._random_state if seed is None else seed
        # Apart from the user's own draws with the same seed, which may have made the pilot.
        rng = np.random.default_rng([np.random.randint(2**31) if seed is None else seed, 2**31])
        return choose_labels(self._fitted("choose_labels()").first, n, among, rng)

    def describe(self) -> Baseline:
        """Return the baseline table: each arm beside the target, under the flow of rows.

        It has means and SDs or counts and percentages, missing values, and standardized mean differences before and
        after weighting. The weights are the first repetition's.

        Returns
        -------
        semidml.report.Baseline

        References
        ----------
        Austin (2009). Balance diagnostics for comparing the distribution of baseline covariates between treatment
        groups in propensity-score matched samples. Statistics in Medicine 28, 3083-3107.
        """
        fit = self._fitted("describe()").first
        return baseline.describe(fit, Names.of(fit))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        reference: Hashable | None = None,
        by: Any = None,
        names: Mapping[Any, str] | None = None,
        population: str | None = None,
        unit: str | None = None,
        individuals: bool = False,
        level: float = 0.95,
        margin: float | Mapping[str, float] | None = None,
        estimand: Mapping[str, str] | None = None,
        versus: Indirect | list[Indirect] | None = None,
    ) -> Path:
        """Write one self-contained HTML page that reads like a results section.

        It has the question, the answer and any warnings; the participants, effects, curves, subgroups and sensitivity
        analyses that apply; and the methods. The diagnostics are folded away.

        Parameters
        ----------
        path : str or path
            It must end in ``.html``. An existing file is replaced.
        reference, by : optional
            As in ``effects``. With no ``by`` the page has no subgroups.
        names : dict, optional
            What to call columns, and levels of the treatment, as in ``{"died": "death", "rx1": "aspirin"}``.
        population : str, optional
            What to call the target, as in ``"adults in Scotland"``.
        unit : str, optional
            That of the outcome or, with ``event_col``, of time.
        individuals : bool, default=False
            If True, the page also shows the most influential rows with their outcomes, and groups of a few people.
        level : float, default=0.95
            That of every confidence interval on the page.
        margin : float or dict, optional
            A non-inferiority margin: the worst difference that is still acceptable, with its sign. So -0.1 says that
            lower values are worse, and 0.1 that higher ones are. The tipping points and the bound on confounding are
            then about it, and not about 0. For a ratio write ``{"risk ratio": 1.3}``; those analyses then stay about 0.
        estimand : dict, optional
            Your words for any of the attributes of ICH E9(R1): ``"population"``, ``"treatment"``, ``"variable"``,
            ``"intercurrent events"`` and ``"summary"``. They change no number.
        versus : table or list of tables, optional
            What this model's ``versus()`` returned.

        Returns
        -------
        pathlib.Path
        """
        result = self._fitted("report()").normalised
        path = Path(path).expanduser()
        if path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir():
            raise ValueError(f"path={str(path)!r} must name an .html file in a folder that exists.")
        check_flags(individuals=individuals)
        base = self._base(reference)
        protocol = Protocol.of(result.first, check_level(level), margin, estimand)
        contents = Contents.of(
            result,
            Names.of(result.first, names, population, unit),
            base,
            protocol=protocol,
            by=by,
            published=published_in(versus, result),
            confounding=partial(self._confounding, result, base, protocol.level, protocol.null),
            data=self._dml_data._display(),
            settings=self._setting_texts(),
            individuals=bool(individuals),
        )
        path.write_text(page(contents), encoding="utf-8")
        return path
