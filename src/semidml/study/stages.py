"""The stages that a row passes on its way to an observed outcome. Each gives a factor of the row's weight.

    a_d = w (labeled) x h / e_d (assigned) x 1 / r_d (outcome observed)

A target brings the first stage, and an outcome may bring a last one, as censoring is.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from semidml._typing import Index, Vector
from semidml.analyses.departures import Departure, MissingOutcomes
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.data.table import Table
from semidml.diagnostics import checks, values
from semidml.diagnostics.blocks import strata_like_blocks
from semidml.diagnostics.stakes import Stakes
from semidml.display.prose import listed
from semidml.findings import Finding
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.nuisances.base import Nuisance
from semidml.nuisances.choice import Choice
from semidml.nuisances.completion import OutcomeModels
from semidml.nuisances.factors import Selection
from semidml.nuisances.response import Response
from semidml.refine.joint import Groups
from semidml.scores.groups import GroupVariance
from semidml.study.outcomes import Outcome
from semidml.study.part import Part, in_use

_MISSING = "whose outcome is missing"


class Stage(Part):
    """One selection of the rows."""

    #: Whether a model of who passes it makes up for outcomes that are missing. A subgroup that is no covariate may pass
    #: at a rate of its own, and is then post-stratified.
    loses_outcomes: ClassVar[bool] = True

    @property
    def idle_because(self) -> str:
        """Why it selects none of these rows, if so. The study then leaves it out."""
        return ""

    def why_unused(self, argument: str) -> str:
        """Say why it is idle, if it is."""
        return self.idle_because

    def is_assumed(self, fit: FitResult) -> bool:
        """Tell whether the covariates must explain who passes it, because the design does not."""
        return True

    def explains(self, fit: FitResult) -> str:
        """Complete "the answer holds only if what was measured explains ...", or return nothing."""
        return ""

    def factor(self, fit: FitResult, arm: int, mass: Vector) -> tuple[Vector, Vector] | None:
        """Return its factor of an arm's weight, and the target's mass, on the rows where that factor is defined.

        Positivity is checked along it. ``mass`` runs over the pool, whose seen rows come first.
        """
        return None

    def blame(self, fit: FitResult, covariates: tuple[Hashable, ...]) -> tuple[tuple[Hashable, ...], str]:
        """Return the columns behind a hole in its factor, and a sentence. The arm differs most in ``covariates``."""
        return covariates, f"They differ from the target most in {list(covariates)}." if covariates else ""

    def remedy(self, fit: FitResult, arm: int) -> str:
        """Say what to do about such a hole."""
        return fit.target.narrowing_remedy

    def departures(self, fit: FitResult) -> Iterable[Departure]:
        """Return the failures of its assumption that the page has a tipping point for."""
        return ()

    def other_estimators(self, result: Result) -> dict[str, Repeated | float]:
        """Return further rows for ``compare()``: an inference or, with no valid standard error, a value."""
        return {}

    def not_assessed(self) -> Iterable[str]:
        """Name any assumption of its own that the page has no sensitivity analysis for."""
        return ()

    def note(self, result: Result) -> str:
        """Return a sentence that the printed result repeats, if it has one."""
        return ""

    def sensitivity_gap(self) -> tuple[str, str] | None:
        """If it leaves rows with no residual to bound a confounder by, return a noun for those rows, and the reason."""
        return None


@dataclass(frozen=True)
class Labeled(Stage):
    """The row's treatment is observed. Its factor is the label weight w, from the sampling score s(x)."""

    arguments = frozenset({"ml_s", "same_population"})

    has_unlabeled_rows: bool
    uses_unlabeled_rows: bool

    @property
    def idle_because(self) -> str:
        """The labeled rows may be the whole target."""
        if not self.has_unlabeled_rows:
            return "there are no unlabeled rows"
        return "" if self.uses_unlabeled_rows else "beta=1.0 makes the labeled rows the target"

    def is_assumed(self, fit: FitResult) -> bool:
        """Tell whether s(x) is not known."""
        return not fit.nuisances.labeling.is_known

    def explains(self, fit: FitResult) -> str:
        """Name the shift to a second sample, or the missing labels of one sample."""
        if fit.target.is_transported:
            return "how the target differs from the study"
        return _MISSING if self.is_assumed(fit) else ""

    def factor(self, fit: FitResult, arm: int, mass: Vector) -> tuple[Vector, Vector] | None:
        """Return w, unless a Riesz learner has taken its place or its given values stop at the labeled rows."""
        labeling = fit.nuisances.labeling
        if not labeling.exists or labeling.wave is None or np.isnan(fit.pool.join(labeling.probability)).any():
            return None
        return fit.pool.join(labeling.weight), mass

    def departures(self, fit: FitResult) -> Iterable[Departure]:
        """Shift the unlabeled rows, unless the design left them out at random."""
        heading = "Transport to the target" if fit.target.is_transported else "All rows with no outcome"
        return [MissingOutcomes(heading, shifts_unlabeled=True)] if self.is_assumed(fit) else []

    def checks(self, stakes: Stakes) -> Iterable[Finding]:
        """Find covariates that the labeled and the unlabeled rows record differently."""
        return values.traces(stakes)

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return the sampling score."""
        event = "of being in the study" if fit.target.two_sample else "that treatment is observed"
        return {f"the probability {event}": in_use([fit.nuisances.labeling], used)}

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe a design that labeled some rows more often than others."""
        for known in fit.nuisances.known_factors.varying(Selection.LABELED):
            probability = known.probability(fit.seen)
            yield (
                f"Rows were selected for observation with known probabilities, from {probability.min():.2g} to "
                f"{probability.max():.2g}, and were weighted to undo that."
            )

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that selection is ignorable and, for a tilted effect, that it leaves the propensity alone."""
        if not self.is_assumed(fit):
            yield "Rows were selected for observation at random, with known probabilities."
        elif fit.target.is_transported:
            yield (
                "Transportability: people with the same covariates have the same mean outcomes in the study and in "
                "the target. The data cannot test this."
            )
        else:
            yield (
                "Missing at random: given the covariates, the rows with covariates alone have the same mean outcomes "
                "as the others."
            )
        if not fit.score.tilt.constant:
            yield (
                "Given the covariates, the rows whose treatment is not observed are as likely to be treated as the "
                "others."
            )


class LabeledAtRandom(Labeled):
    """The user states that the labeled rows are a random part of all rows, so s(x) is constant."""

    refusals: ClassVar = {
        "ml_s": "same_population=True says that labels fell at random, so ml_s has nothing to fit. Drop one."
    }

    def is_assumed(self, fit: FitResult) -> bool:
        """Return False, since it is the user's statement."""
        return False

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Also test that statement."""
        yield from super().checks(stakes)
        yield from checks.populations_differ(stakes.fit)

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Repeat the statement."""
        yield "The rows with covariates alone are a random draw from the study's own population."


@dataclass(frozen=True)
class Assigned(Stage):
    """The row is in an arm. Its factor is h / e_d, from the propensity score."""

    arguments = frozenset({"ml_m", "calibration_method"})
    loses_outcomes = False

    #: Whether the probability of each arm is known, and so is used as it is.
    is_known: bool

    def why_unused(self, argument: str) -> str:
        """Say that there is nothing to calibrate."""
        return "ml_m is known" if argument == "calibration_method" and self.is_known else ""

    def groups(self, table: Table) -> Index | None:
        """Return the number of each seen row's group, if the arms are compared within groups."""
        return None

    def groups_to_adjust(self, fit: FitResult) -> Groups:
        """Return those of them whose effects a step should estimate."""
        return Groups.none(len(fit.seen))

    def adjusted_groups(self, fit: FitResult) -> Groups:
        """Return those for which a step has done so. Such a step leaves cross weights on the rows."""
        return Groups.none(len(fit.seen)) if fit.rows()._cross_weights is None else self.groups_to_adjust(fit)

    def group_variance(self, fit: FitResult) -> GroupVariance | None:
        """Return what takes their effects out of the variance."""
        return None

    @property
    def hidden(self) -> tuple[Hashable, ...]:
        """The covariates that the default models of the outcome and of the treatment leave out."""
        return ()

    @property
    def needs_refined_weights(self) -> bool:
        """Whether only the refined weights adjust for some covariate, so that AIPW from the nuisances is biased."""
        return bool(self.hidden)

    def comparison_notes(self) -> Iterator[str]:
        """Say which rows of ``compare()`` come from the nuisances alone, and so miss those covariates."""
        for name in self.hidden:
            yield f"IPW and regression adjustment do not adjust for {name!r}."

    def is_assumed(self, fit: FitResult) -> bool:
        """Tell whether treatment was not randomized with known probabilities."""
        return not fit.has_known_assignment

    def explains(self, fit: FitResult) -> str:
        """Name confounding."""
        return "who was treated" if self.is_assumed(fit) else ""

    def design_text(self, fit: FitResult) -> str:
        """Say what kind of study it is."""
        return "The study is analysed as not randomized." if self.is_assumed(fit) else "The study is randomized."

    def factor(self, fit: FitResult, arm: int, mass: Vector) -> tuple[Vector, Vector] | None:
        """Return h / e_d, unless a Riesz learner has taken its place. A known e_d may stop at the seen rows."""
        representer = fit.nuisances.representers[arm]
        propensity = representer.propensity
        if propensity.is_known:
            return representer.assignment_weight(fit.seen), propensity.design_weight(fit.seen) * fit.seen.h
        if propensity.exists and not representer.exists:
            return fit.pool.join(representer.assignment_weight), mass
        return None

    def remedy(self, fit: FitResult, arm: int) -> str:
        """Also offer the ATT, which needs no treated rows where nobody is treated."""
        remedy = super().remedy(fit, arm)
        if fit.table.has_treated and arm == 1 and fit.score.tilt.constant:
            return remedy + " Or estimate the effect on the treated, with score='ATT'."
        return remedy

    def checks(self, stakes: Stakes) -> Iterable[Finding]:
        """Find an ``ml_m`` that missed the design's weights, and a trial's blocks that were given as strata."""
        yield from checks.unweighted_propensity(stakes.fit)
        if stakes.fit.table.blocks is None and not stakes.fit.table.has_one_treatment:
            yield from strata_like_blocks(stakes.fit)

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return the propensity scores."""
        return {
            "the probability of treatment": in_use([fit.nuisances.propensity, *fit.nuisances.arm_propensities], used)
        }

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that there is no unmeasured confounding."""
        if self.is_assumed(fit):
            yield (
                "No unmeasured confounding: given the covariates, treatment is as good as random. The data cannot test "
                "this."
            )
            return
        factors = [factor for factor in fit.nuisances.known_factors.factors if factor.stage is Selection.ASSIGNED]
        probabilities = listed(
            [f"probability {factor.usual:.3g} for {arm}" for factor, arm in zip(factors, names.arms, strict=True)]
        )
        if any(factor.varies for factor in factors):
            probabilities = "known probabilities that differ between people"
        yield f"Treatment was assigned at random, with {probabilities}."


class OneArm(Assigned):
    """Every row had the same treatment, so e_d is 1."""

    def why_unused(self, argument: str) -> str:
        """Say that there is nothing to fit."""
        return "every labeled row had the same treatment"

    def design_text(self, fit: FitResult) -> str:
        """Say so."""
        return "The study has a single arm."

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return none."""
        return {}

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State what an unanchored comparison needs."""
        if fit.target.is_transported:
            yield "The covariates capture every difference between the study and the target that bears on the outcome."


@dataclass(frozen=True)
class Observed(Stage):
    """The row's outcome is observed. Its factor is 1 / r_d, from the response probability."""

    arguments = frozenset({"ml_r"})
    #: Whether r_d and the imputation read proxies. Outcomes, and not rows, are then what a study pays for.
    has_proxies: ClassVar[bool] = False
    #: What r_d is conditional on, beside the arm.
    given: ClassVar[tuple[str, ...]] = ("covariates",)

    has_drop_outs: bool
    is_known: bool

    @property
    def idle_because(self) -> str:
        """A known probability still weights the rows if, by chance, none dropped out."""
        return "" if self.has_drop_outs or self.is_known else "every row with a treatment has an outcome"

    def outcome_models(self, choice: Choice, outcome: Outcome, responses: list[Response]) -> OutcomeModels:
        """Return the nuisances that predict the outcome. They are fitted on the rows that have one."""
        return outcome.outcome_models(choice)

    def is_assumed(self, fit: FitResult) -> bool:
        """Tell whether r_d is not known."""
        return not self.is_known

    def explains(self, fit: FitResult) -> str:
        """Name the drop-outs."""
        return "" if self.is_known else _MISSING

    def factor(self, fit: FitResult, arm: int, mass: Vector) -> tuple[Vector, Vector] | None:
        """Return 1 / r_d. One that is known, or reads proxies, is defined only on the arm's own rows."""
        seen = fit.seen
        response = fit.nuisances.responses[arm]
        representer = fit.nuisances.representers[arm]
        if not response.exists:
            return None
        if not (self.is_known or self.has_proxies):
            return None if representer.exists else (fit.pool.join(response.weight), mass)
        stands_for = seen.survey * np.abs(fit.rows().a[arm]) / representer.response_weight(seen)
        is_defined = (seen.d == arm) & ~np.isnan(response.stored(seen, fit.rows()))
        return np.broadcast_to(response.weight(seen), len(seen)), stands_for * is_defined

    def remedy(self, fit: FitResult, arm: int) -> str:
        """Ask for the outcomes first."""
        return f"Collect some of the outcomes that are missing there. Or {super().remedy(fit, arm).lower()}"

    def departures(self, fit: FitResult) -> Iterable[Departure]:
        """Shift the drop-outs, unless the design left them out at random."""
        return [] if self.is_known else [MissingOutcomes("Missing outcomes in the study", shifts_unlabeled=False)]

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return the response probabilities."""
        return {"the probability of an observed outcome": in_use(fit.nuisances.responses, used)}

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Name the weighting."""
        yield "The rows with an outcome were weighted to stand for those without."

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that outcomes are missing at random."""
        if self.is_known:
            yield "Outcomes were observed at random, with known probabilities."
        else:
            given = listed([f"the {columns}" for columns in ("arm", *self.given)])
            yield f"Missing at random: given {given}, whether an outcome is missing says nothing of its value."

    def flow_notes(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Count the drop-outs."""
        if count := np.count_nonzero(fit.table.recorded.seen.lacks_outcome):
            yield f"{count:,} rows have a known arm and a missing outcome. They are kept in the analysis."
