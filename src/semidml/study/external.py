"""Controls from outside the trial. They either give a prognostic score, or are pooled with the trial's own."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from semidml._typing import Vector
from semidml.analyses.borrowing import TRIAL_ALONE, worth_text
from semidml.analyses.departures import Departure, Drift
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.data.table import Table
from semidml.diagnostics.external import other_scale
from semidml.diagnostics.stakes import Stakes
from semidml.display.numbers import like, p_text
from semidml.exceptions import BiasWarning
from semidml.findings import Finding
from semidml.inference.drift import drift, external_share
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.learners.parts import is_auto
from semidml.nuisances.base import Nuisance
from semidml.nuisances.known import Known
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.pooling import InTrial, PooledControls
from semidml.nuisances.representer import Representer
from semidml.study.part import in_use
from semidml.study.stages import Assigned, Stage
from semidml.study.targets import AllRows

_TEST_LEVEL = 0.05


class ExternalStage(Stage):
    """The row is in the trial, or is a control from outside it. In this base class there are no such controls."""

    loses_outcomes = False
    #: The kind of nuisance that ``ml_s`` fits.
    sampling_score: ClassVar[type[Labeling]] = Labeling

    @property
    def idle_because(self) -> str:
        """There are none."""
        return "there are no external controls"

    @property
    def use_text(self) -> str:
        """A sentence on how they were used."""
        return ""

    def representer(self, arm: int) -> type[Representer]:
        """Return the kind of an arm's weights."""
        return Representer

    def source_learner(self, ml_s: Any, ml_m: Any) -> Any:
        """Return which of the user's learners fits the sampling score."""
        return ml_s


@dataclass(frozen=True)
class _WithControls(ExternalStage):
    arguments = frozenset({"borrow"})

    count: int

    @property
    def idle_because(self) -> str:
        return ""

    def note(self, result: Result) -> str:
        return worth_text(result)

    def other_estimators(self, result: Result) -> dict[str, Repeated | float]:
        return {} if result.trial_alone is None else {TRIAL_ALONE: result.trial_alone.inference}


class Prognostic(_WithControls):
    """They only train a prognostic score. The trial keeps its own weights, so nothing is assumed of them."""

    @property
    def use_text(self) -> str:
        """Say that they are no controls."""
        return (
            f"{self.count:,} external controls gave a prognostic score. The result does not assume that they are like "
            "the trial's own."
        )

    def is_assumed(self, fit: FitResult) -> bool:
        """Return False."""
        return False

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the score."""
        yield (
            f"A super learner was fitted to {self.count:,} controls from outside the study, and its prediction was "
            "adjusted for as a prognostic score (Schuler et al., 2022). Their outcomes entered in no other way."
        )

    def flow_notes(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Say that they are not counted."""
        yield "The external controls are in neither arm, and not in the total."


@dataclass(frozen=True)
class Pooled(_WithControls):
    """They join the control ``arm``. Their factor of its weight comes from q(x), in ``nuisances/pooling.py``."""

    arguments = _WithControls.arguments | {"ml_s"}
    unoffered: ClassVar = dict.fromkeys(
        ["plan()", "choose_labels()", "overlap_rule()"],
        "takes all rows to be one sample, and pooled external controls are a second. Fit the trial without them.",
    )
    sampling_score = InTrial

    arm: int

    @property
    def use_text(self) -> str:
        """Say what pooling assumes."""
        return (
            f"{self.count:,} external controls were pooled with the trial's own, which assumes that like controls have "
            "the same mean outcome in both."
        )

    def representer(self, arm: int) -> type[Representer]:
        """Pool the control arm's weights."""
        return PooledControls if arm == self.arm else Representer

    def explains(self, fit: FitResult) -> str:
        """Name the difference between the sources."""
        return "how the external controls differ from the trial's patients"

    def departures(self, fit: FitResult) -> Iterable[Departure]:
        """Let the trial's patients differ from like external controls."""
        return [Drift()]

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Test that the sources agree. What is at stake is the move that the drift gives the estimate."""
        if (found := drift(stakes.result)) is None:
            yield from other_scale(stakes.fit.table)
            return
        if not (p := found.tests()[1].item()) < _TEST_LEVEL:
            return
        size = found.estimate.item()
        stake = stakes.of_arm(size * external_share(stakes.fit), self.arm)
        yield Finding(
            "external_drift",
            f"Among the external controls, {stakes.fit.study.outcome.quantity_text} is "
            f"{'higher' if size > 0 else 'lower'} by {like(abs(size), found.se.item())} than among like controls in "
            f"the trial ({p_text(p)}). Pooling assumes no such drift, and this one moves the estimate by {stake:.1f} "
            "standard errors.",
            "Report it, with tipping_point(among='external'). borrow='safe' is valid whatever the drift.",
            stake,
            category=BiasWarning,
        )

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return q."""
        return {"the probability of being in the trial": in_use([fit.nuisances.labeling], used)}

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the pooling."""
        yield (
            f"{self.count:,} controls from outside the trial were pooled with its own, by the efficient score for the "
            "trial's population (Li et al., 2023). The two sources were compared by their weighted mean residuals."
        )
        if blocks := list(fit.table.roles.blocks):
            yield (
                f"The external controls are in none of the blocks of {names.columns(blocks)}, so the confidence "
                "intervals take no credit for those."
            )

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that the sources agree."""
        yield (
            "No drift: given the covariates, the external controls have the mean outcome that the trial's patients "
            "would have as controls. That needs the same eligibility, start of follow-up, other care and measurement."
        )

    def flow_notes(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Say where they are counted."""
        yield "The external controls are not in the total. Subgroups and numbers at risk count them as controls."


class OnlyControls(Pooled):
    """The trial has a single arm, so they are the whole control arm."""

    @property
    def use_text(self) -> str:
        """Say what cannot be tested."""
        return (
            f"The trial has a single arm, so {self.count:,} external controls are pooled as its control arm. That "
            "assumes that the covariates explain every difference between the sources that bears on the outcome, which "
            "the data cannot test."
        )

    def source_learner(self, ml_s: Any, ml_m: Any) -> Any:
        """Take ``ml_m`` too, since being treated and being in the trial are the same."""
        if is_auto(ml_m) or isinstance(ml_m, Known | None):
            return ml_s
        if ml_s is not None:
            raise ValueError("In a single-arm trial, ml_m and ml_s both model who is in the trial. Drop one.")
        return ml_m

    def factor(self, fit: FitResult, arm: int, mass: Vector) -> tuple[Vector, Vector] | None:
        """Return q / (1 - q)."""
        return (fit.nuisances.representers[arm].assignment_weight(fit.seen), mass) if arm == self.arm else None

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """List that assumption among the findings."""
        yield from super().checks(stakes)
        yield Finding("single_arm", self.use_text)

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the weights."""
        yield f"{self.count:,} controls from outside the trial were weighted by their odds of being in it."

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Add that nothing tests it."""
        for text in super().assumptions(fit, names):
            yield f"{text} The trial has no controls of its own, so the data cannot test this."

    def flow_notes(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Say that they are the control arm."""
        yield "The external controls are the control arm, and are not in the total."


class AgainstExternalControls(Assigned):
    """Everyone in the trial was treated. ``OnlyControls`` has the factor of the weight, and its assumption."""

    def why_unused(self, argument: str) -> str:
        """Say that there is no assignment. A classifier as ``ml_m`` tells the sources apart."""
        return "everyone in the trial had the same treatment" if self.is_known or argument != "ml_m" else ""

    def explains(self, fit: FitResult) -> str:
        """Return nothing."""
        return ""

    def design_text(self, fit: FitResult) -> str:
        """Say so."""
        return "The study is a single-arm trial with external controls, and is not randomized."

    def factor(self, fit: FitResult, arm: int, mass: Vector) -> None:
        """Return none."""

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return none."""
        return {}

    def assumptions(self, fit: FitResult, names: Names) -> Iterable[str]:  # type: ignore[override]
        """Return none."""
        return ()


@dataclass(frozen=True, kw_only=True)
class TrialPopulation(AllRows):
    """The rows are the trial's and the pooled external ones, and the target is the trial's population: t = S."""

    in_trial: Vector = field(repr=False)

    @classmethod
    def of_trial(cls, table: Table) -> "TrialPopulation":
        """Tell the sources apart."""
        rows = AllRows.of(table, same_population=False, is_finite=False)
        return cls(**vars(rows), in_trial=np.ones(table.m) - table.seen.is_external)

    def reweighted(self, weights: Vector | None) -> Vector:
        """Multiply by S."""
        return self.in_trial if weights is None else self.in_trial * weights

    def reweighted_residuals(self, weights: Vector | None) -> Vector | None:
        """Leave the residuals' weights alone, since the external rows stand for the trial's."""
        return weights

    @property
    def narrowing_remedy(self) -> str:
        """Offer the two ways to overlap."""
        return "Keep only the trial's patients who have like controls, or find more controls like them."

    @property
    def description(self) -> str:
        """What messages call it."""
        return "the trial's population"

    @property
    def name(self) -> str:
        """What a paper calls it."""
        return self.description
