"""A model's arguments as objects, and the fit that they define: cross-fit, refine, solve and check."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from semidml._typing import Vector
from semidml.crossfit.augmentation import augmented, with_copies
from semidml.crossfit.folds import DrawnSplit, check_fold_sizes
from semidml.crossfit.inclusion import InclusionSource
from semidml.crossfit.result import FitResult, Running
from semidml.crossfit.subsampling import Subsampling
from semidml.crossfit.trainer import cross_fit
from semidml.data.phases import PhasedRows
from semidml.data.scan import Scan
from semidml.data.table import Table
from semidml.diagnostics.checks import overfitted_regression
from semidml.diagnostics.review import review
from semidml.findings import Finding, give, hold_warnings
from semidml.fitting.arguments import Arguments
from semidml.fitting.describe import describe_study
from semidml.fitting.external import for_pooling, for_prognosis, with_prognosis
from semidml.fitting.groups import with_block_shares, within_levels
from semidml.fitting.linear import obstacle, with_regressions
from semidml.fitting.readings import SubsampleChoice
from semidml.fitting.resolve import resolve_learners, resolve_score, resolve_steps
from semidml.fitting.splits import automatic_splits, draw_folds
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.learners.parts import is_auto
from semidml.nuisances.choice import Choice, Learners
from semidml.nuisances.known import Known, known_values
from semidml.nuisances.predicted import Setup, Split
from semidml.refine.balance import Balance, is_balance
from semidml.refine.context import Step, refine
from semidml.refine.prognosis import PrognosticScore
from semidml.registry import describe, riesz_learner, run_checks
from semidml.scores import Score
from semidml.scores.score import main_contrast
from semidml.study import Study, Target
from semidml.study.outcomes import Outcome
from semidml.study.stages import Observed

_PROGNOSIS_FOLDS = 5
_MOST_COMPARED_COLUMNS = 100  # nobody would pre-specify a regression on more, and it would slow compare()


@dataclass(frozen=True)
class Repetition:
    """What differs between repetitions. ``params`` and ``external`` are keyed by nuisance."""

    number: int
    split: Split
    score: Score
    params: Mapping[str, Any]
    external: Mapping[str, Vector]
    #: Whether the number of splits was left to ``n_rep="auto"``.
    is_automatic: bool = False


@dataclass(frozen=True)
class Settings:
    """Everything that a fit needs, but its folds."""

    arguments: Arguments
    table: Table
    study: Study
    score: Score
    learners: Learners
    steps: Sequence[Step]
    #: The user's ``random_state``, or one drawn in its place. It is None where DoubleML's own draws are kept.
    seed: int | None
    subsample: SubsampleChoice
    #: Of any confounding categories that the fit cannot adjust for.
    level_findings: tuple[Finding, ...] = ()
    #: DoubleMLIRM's ``weights`` and ``weights_bar``.
    weights: Mapping[str, Vector] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, arguments: Arguments, seed: int | None) -> "Settings":
        """Describe the study, and check every argument against it."""
        table.require_outcomes()
        arguments = for_pooling(table, arguments)
        in_blocks = with_block_shares(table, arguments)
        table, study, subsample = describe_study(table, in_blocks)
        is_callable = callable(arguments.score)
        score = resolve_score(arguments.score, table)
        learners = resolve_learners(table, study, subsample, in_blocks)
        steps = resolve_steps(None if is_callable and is_auto(arguments.refine) else arguments.refine, learners)
        if is_callable and learners.is_linear:
            raise ValueError("A callable score cannot give ml_g='linear' its standard error. Use a named score.")
        if is_callable and (learners.riesz is not None or steps):
            raise ValueError("A callable score never sees riesz or refine. Drop them, or use a named score.")
        if study.target.is_finite and (is_callable or not score.has_signals):
            raise ValueError(
                "finite_population=True needs the arms' means, which this score hides. Use a named score, or a Score "
                "that only sets a tilt."
            )
        # With no seed, nothing missing and nothing of ours, draw exactly the numbers that DoubleML draws.
        is_ours = learners.riesz is not None or steps or any(map(is_auto, [*learners.ml_g, learners.ml_m]))
        if learners.needs_no_seed:  # whatever is still drawn, such as a sample of the unlabeled rows, is drawn alike
            seed = 0
        elif seed is None and (is_ours or not table.is_plain):
            seed = int(np.random.randint(2**31))
        return cls(arguments, table, study, score, learners, steps, seed, subsample)._with_levels()

    def _with_levels(self) -> "Settings":
        """Compare the arms within the levels of a confounding category, if the learners can."""
        learners = self.learners
        has_defaults = all(map(is_auto, [*learners.ml_g, learners.ml_m])) and self.score.has_signals
        has_defaults &= learners.riesz is None and learners.ml_tau is None
        has_defaults &= len(self.steps) == 1 and is_balance(self.steps[0])
        study, findings = within_levels(self.table, self.study, has_defaults=has_defaults)
        return replace(self, study=study, level_findings=findings)

    @property
    def named_learners(self) -> dict[str, Any]:
        """The learners that the fit has, by argument."""
        learners = self.learners
        named = {
            "ml_g": self.arguments.ml_g,
            "ml_m": learners.ml_m,
            "ml_s": next(iter(learners.inclusion.values()), None) if learners.ml_s is None else learners.ml_s,
            "ml_r": learners.ml_r,
            "ml_c": learners.ml_c if self.study.takes("ml_c") else None,
            "riesz": learners.riesz,
        }
        return {name: learner for name, learner in named.items() if learner is not None}

    def nuisance_names(self, argument: str) -> list[str]:
        """Return the nuisances that one argument's learner fits."""
        is_shared = argument == "ml_s" or (argument == "ml_m" and not self.learners.per_arm)
        return [argument] if is_shared else [f"{argument}{arm}" for arm in range(self.table.n_arms)]

    def cross_fit(self, scan: Scan, rep: Repetition, n_jobs: int | None, *, lazy: bool = False) -> FitResult:
        """Cross-fit one repetition."""
        arguments = self.arguments
        weights = self.weights.get("weights")
        is_known = isinstance(self.learners.ml_m, Known) and "ml_m" not in rep.external
        setup = Setup(
            study=self.study,
            score=rep.score.with_known_propensity() if is_known else rep.score,
            clipping=arguments.clipping_threshold,
            calibration=arguments.calibration_method and ("cross-fitted" if arguments.cv_calibration else "pooled"),
            normalize=bool(arguments.normalize_ipw),
            one_weight_scale=self.table.one_weight_scale and self.study.target.two_sample,
            weights=weights,
            weights_bar=self.weights["weights_bar"][:, rep.number] if "weights_bar" in self.weights else weights,
        )
        external = dict(rep.external)
        if self.ml_s_is_for_subsample:
            external.pop("ml_s", None)
        nuisances = Choice(self.table, setup, self.learners, rep.params, external).nuisances()
        return cross_fit(self.table, scan, setup, rep.split, nuisances, self._running(rep, n_jobs), lazy=lazy)

    def _running(self, rep: Repetition, n_jobs: int | None) -> Running:
        return Running(None if self.seed is None else (self.seed, rep.number), n_jobs, describe)

    @property
    def ml_s_is_for_subsample(self) -> bool:
        """Whether ``ml_s`` is the probability of a subsample, since there are no unlabeled rows."""
        return bool(self.learners.inclusion) and not self.table.whole.l

    def subsampling(self, rep: Repetition, n_jobs: int | None) -> Subsampling:
        """Weight and impute the rows of any subsample. All repetitions share that."""
        if self.table.absent_columns and rep.external:
            raise NotImplementedError(
                f"The unlabeled rows lack {list(self.table.absent_columns)}, and external_predictions cannot be "
                "evaluated on their imputed values. Pass learners, which may be pretrained."
            )
        running = self._running(rep, n_jobs)
        return Subsampling.of(self.table, partial(self._inclusion, rep), running, self.arguments.clipping_threshold)

    def _inclusion(self, rep: Repetition, rows: PhasedRows, number: int) -> InclusionSource:
        """Return where a phase's probability comes from."""
        given = self.learners.inclusion.get(number) if rows.block.seen else None
        is_of_ml_s = given is not None and self.ml_s_is_for_subsample
        if is_of_ml_s and "ml_s" in rep.external and number == len(rows.phases) - 1:
            given = Known(rep.external["ml_s"])
        if isinstance(given, Known):
            return InclusionSource(known=known_values(given.values, "ml_s", self.table))
        if is_of_ml_s and self.study.target.same_population and self.table.roles.treatment in rows.columns_from(number):
            return InclusionSource()
        params = rep.params.get("ml_s") if is_of_ml_s else None
        learner = riesz_learner("auto") if given is None else given
        return InclusionSource(learner=learner, params=params[0] if params else None)

    def _solve(self, reps: Sequence[Repetition], n_jobs: int | None) -> Result:
        subsampling = self.subsampling(reps[0], n_jobs)
        weighted = replace(self, table=subsampling.table)
        scan = Scan.of(weighted.table, self.seed or 0)
        fits = [weighted.cross_fit(scan, rep, n_jobs) for rep in reps]
        result = self._refined(fits, subsampling, self.steps)
        if self.table.external is None or self.table.is_pooled:
            return result
        score = self._prognostic_score(self.table.external.table, n_jobs)
        steps = self.steps if score is None else with_prognosis(self.steps, score)
        return replace(self._refined(fits, subsampling, steps), trial_alone=result)

    def _prognostic_score(self, external: Table, n_jobs: int | None) -> PrognosticScore | None:
        """Cross-fit the default outcome model to the external controls, which sets its base learners' weights."""
        if (arguments := for_prognosis(external, self.arguments)) is None:
            return None
        seed = self.seed or 0
        settings = Settings.of(external, arguments, seed)
        split = draw_folds(settings.table, settings.study, _PROGNOSIS_FOLDS, 1, np.random.default_rng(seed))
        rep = Repetition(0, split, settings.score, {}, {})
        fit = settings.cross_fit(Scan.of(settings.table, seed), rep, n_jobs, lazy=True)
        fit.seen.raw(fit.nuisances.default_outcomes)
        return PrognosticScore(fit.nuisances.default_outcomes.models)

    def _refined(self, cross_fits: list[FitResult], subsampling: Subsampling, steps: Sequence[Step]) -> Result:
        """Refine each repetition, and solve its score."""
        fits = [augmented(refine(with_copies(fit, subsampling), steps, riesz_learner)) for fit in cross_fits]
        is_finite = self.study.target.is_finite
        # DoubleML's weights for the folds only add noise, so they are kept only where DoubleML has this estimate.
        weighs_folds = self.table.is_plain and not steps and not is_finite
        inference = self.arguments.inference
        fits = [
            replace(fit, finite_population=is_finite, inference=inference, weighs_folds=weighs_folds) for fit in fits
        ]
        estimates = tuple(Estimate.of(fit, main_contrast(self.table.n_arms)) for fit in fits)
        return Result(estimates, used=frozenset(fits[0].seen.read))

    def fit(self, reps: Sequence[Repetition], n_jobs: int | None) -> Result:
        """Cross-fit, refine and solve every repetition. Then warn once of each cause for doubt."""
        with hold_warnings() as held:
            result = self._solve(reps, n_jobs)
            if self.table.is_pooled:
                result = replace(result, trial_alone=self._without_pooling(reps, n_jobs))
            unused = self.study.unused_arguments(self.arguments.given, self._replaced(result))
            other = self.with_other_reading(reps, n_jobs) if self.subsample.in_doubt else None
            further = [*unused, *self.level_findings, *self.subsample.findings(result, other)]
            further += run_checks(result.estimates[0])
            result = review(result, [*held, *further])
        give(result.warnings)
        return result

    def _replaced(self, result: Result) -> set[str]:
        """Return the arguments for a factor of the weights that the estimate did not read, since ``riesz`` is set.

        ``ml_m`` is not among them. It is fitted all the same, and DoubleML's ``predictions`` hold it.
        """
        if self.learners.riesz is None:
            return set()
        unread = {name for name in ("ml_s", "ml_r") if result.used.isdisjoint(self.nuisance_names(name))}
        replaced = {name for name in unread if not isinstance(getattr(self.learners, name), Known)}
        return replaced | {"calibration_method"} if self.score.tilt.constant else replaced

    def weights_alone(self, rep: Repetition, n_jobs: int | None, table: Table, scan: Scan, target: Target) -> FitResult:
        """Cross-fit a repetition's weights for another part of the target, with every outcome set to 0."""
        table = replace(table, seen=replace(table.seen, y=0 * table.seen.y))
        observed = Observed(self.study.observed.has_drop_outs, self.study.observed.is_known)
        settings = replace(
            self,
            arguments=replace(self.arguments, normalize_ipw=False),
            table=table,
            study=replace(self.study, target=target, outcome=Outcome(table.roles.outcome), observed=observed),
            learners=replace(self.learners, ml_g=["auto"] * table.n_arms, ml_tau=None),
            seed=self.seed or 0,
        )
        nothing = {name: np.broadcast_to(0.0, table.n_rows) for name in self.nuisance_names("ml_g")}
        return settings.cross_fit(scan, replace(rep, external={**rep.external, **nothing}), n_jobs)

    def with_other_reading(self, reps: Sequence[Repetition], n_jobs: int | None) -> Result | None:
        """Fit again with the gaps read in the other way. Return None if none matters, or if that has no estimate."""
        columns = self.subsample.other_columns
        if columns is None or reps[0].external or callable(self.arguments.score):
            return None
        recorded = self.table.recorded
        table = replace(recorded, roles=replace(recorded.roles, subsample=columns))
        seed = self.seed or 0
        with hold_warnings(), suppress(ValueError, NotImplementedError):  # the first fit speaks for the data
            settings = replace(Settings.of(table, self.arguments, seed), weights=self.weights)
            rng = np.random.default_rng(seed)
            split = reps[0].split
            if isinstance(split.first, DrawnSplit):  # only these depend on which rows are complete
                draw = partial(draw_folds, settings.table, settings.study, split.n_folds, split.n_splits, rng)
                reps = [replace(rep, split=draw()) for rep in reps]
            return settings._solve(reps, n_jobs)
        return None

    def _without_pooling(self, reps: Sequence[Repetition], n_jobs: int | None) -> Result | None:
        """Fit the trial's own rows. Return None if they have too few controls for that."""
        if self.table.has_one_treatment:
            return None
        trial = self.table.without_external
        seed = self.seed or 0
        n_folds = round(reps[0].split.n_folds ** (1 / max(len(trial.cluster_codes), 1)))
        with hold_warnings(), suppress(ValueError):  # the pooled fit speaks for the data
            check_fold_sizes(trial, n_folds)
            settings = Settings.of(trial, replace(self.arguments, borrow="safe", ml_s=None), seed)
            n_splits = automatic_splits(trial, settings.learners) if reps[0].is_automatic else 1
            draw = partial(draw_folds, settings.table, settings.study, n_folds, n_splits, np.random.default_rng(seed))
            return settings._solve([replace(rep, split=draw(), external={}) for rep in reps], n_jobs)
        return None

    def with_linear_analysis(self, result: Result) -> Result | None:
        """Answer a trial's question by ``ml_g="linear"`` too. Return None if the fit is that, or cannot be."""
        is_trial = result.first.has_known_assignment and self.table.n_arms > 1 and self.score.has_signals
        is_narrow = len(self.table.encoder.names) <= _MOST_COMPARED_COLUMNS
        if not (is_trial and is_narrow) or self.learners.is_linear or obstacle(self.table, self.study):
            return None
        learners = with_regressions(self._default_learners, self.table, self.study)
        settings = replace(self, learners=learners, steps=resolve_steps(None, learners), seed=0)
        with hold_warnings():  # the first fit has said what is wrong with the data
            linear = settings._solve([Repetition(0, result.first.split.first, self.score, {}, {})], None)
        return None if any(overfitted_regression(linear.first)) else linear

    def with_defaults(self, result: Result) -> Result:
        """Refit a result's question on its folds, with the default learners in place of the user's."""
        settings = replace(self, learners=self._default_learners, steps=[Balance()], seed=self.seed or 0)._with_levels()
        reps = [Repetition(number, fit.split, self.score, {}, {}) for number, fit in enumerate(result.fits)]
        with hold_warnings():  # the first fit has said what is wrong with the data
            return settings._solve(reps, result.first.running.n_jobs)

    @property
    def _default_learners(self) -> Learners:
        """The defaults in place of the user's learners. Known probabilities stay."""
        own = self.learners
        return replace(
            own,
            ml_g=["auto"] * self.table.n_arms,
            ml_m=own.ml_m if isinstance(own.ml_m, Known) else "auto",
            ml_s=own.ml_s if isinstance(own.ml_s, Known | None) else riesz_learner("auto"),
            ml_r=own.ml_r if isinstance(own.ml_r, Known) else None,
            riesz=None,
            ml_tau=None,
            ml_c="auto",
            inclusion={
                number: given if isinstance(given, Known) else riesz_learner("auto")
                for number, given in own.inclusion.items()
            },
        )
