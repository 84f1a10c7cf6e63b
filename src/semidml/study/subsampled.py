"""A treatment or covariates that were recorded on a subsample, and covariates that the target lacks."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

from semidml.analyses.comparison import SUBSAMPLE_ALONE
from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.crossfit.subsampling import WeightedPhase
from semidml.diagnostics.stakes import Stakes
from semidml.diagnostics.subsample import subsample_checks
from semidml.display.prose import listed, sentence_case
from semidml.findings import UNBOUNDED, Finding
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.learners.parts import is_default
from semidml.study.stages import Stage


@dataclass(frozen=True)
class Subsampled(Stage):
    """The row has every column. Its factor is 1 / kappa, which multiplies its survey weight."""

    arguments = frozenset({"ml_s", "same_population"})
    loses_outcomes = False

    columns: tuple[Hashable, ...]
    #: Those of its ``arguments`` that are about the subsample, and not about unlabeled rows.
    own_arguments: frozenset[str]

    def why_unused(self, argument: str) -> str:
        """Say that the argument is left to the unlabeled rows."""
        return "" if argument in self.own_arguments else "there are no unlabeled rows"

    def is_assumed(self, fit: FitResult) -> bool:
        """Tell whether any phase's probability is not known."""
        return any(weighted.source.known is None for weighted in _phases(fit))

    def explains(self, fit: FitResult) -> str:
        """Name the selection."""
        return "who was in the subsample" if self.is_assumed(fit) else ""

    def checks(self, stakes: Stakes) -> Iterator[Finding]:
        """Check each phase's overlap and known probability, and find arguments that a subsample cannot honour."""
        fit = stakes.fit
        yield from subsample_checks(stakes)
        if names := fit.nuisances.external_names:
            yield Finding(
                "unused_values",
                f"The external_predictions for {names} cannot be evaluated on imputed values, so the rows outside the "
                "subsample count only in its weights, and the estimate is less precise than it could be.",
                "Pass learners, which may be pretrained.",
                UNBOUNDED,
            )

    def other_estimators(self, result: Result) -> dict[str, Repeated | float]:
        """Return the estimate with no help from imputations."""
        return {SUBSAMPLE_ALONE: result.unaugmented.inference}

    def not_assessed(self) -> Iterable[str]:
        """Name selection on what is missing."""
        return ["Selection of the subsample by its unrecorded values"]

    def note(self, result: Result) -> str:
        """Say which columns are on a subsample."""
        fit = result.first
        return (
            f"The columns {list(self.columns)} are taken as recorded on a subsample, so that "
            f"{fit.table.m + fit.table.l:,} complete rows stand for all {fit.target.n:,}."
        )

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the sampling and the estimator."""
        for weighted in _phases(fit):
            yield f"{sentence_case(_recorded(weighted, names))}, with probabilities that were {_source(weighted)}."
        proxies = [name for name in fit.table.roles.proxies if name not in self.columns]
        helped = f" with the help of {names.columns(proxies)}" if proxies else ""
        yield "The complete rows were weighted by the inverse of those probabilities."
        if fit.copies:
            yield (
                f"All rows entered through imputations of the missing values{helped}, and the weighted errors on the "
                "complete rows corrected those (Robins et al., 1994) with a fitted slope (Breslow et al., 2009)."
            )

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that the subsample is drawn at random, given what every row has."""
        columns = names.columns(list(self.columns))
        if self.is_assumed(fit):
            yield (
                f"Missing at random: given the columns that every row has, whether a row has {columns} says nothing "
                "of those values."
            )
        else:
            yield f"The subsample with {columns} was drawn at random, with known probabilities."

    def flow_notes(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Count each phase's rows."""
        for weighted in _phases(fit):
            yield f"{sentence_case(_recorded(weighted, names))}."


def _phases(fit: FitResult) -> list[WeightedPhase]:
    return [augmentation.weighted for augmentation in fit.augmentations]


def _recorded(weighted: WeightedPhase, names: Names) -> str:
    phase = weighted.phase
    kind = "rows" if weighted.rows.block.seen else "unlabeled rows"
    of = f"those {phase.eligible.sum():,}" if weighted.number else f"the {phase.eligible.sum():,} {kind}"
    return f"the values of {names.columns(list(phase.columns))} were recorded on {phase.selected.sum():,} of {of}"


def _source(weighted: WeightedPhase) -> str:
    source = weighted.source
    probability = weighted.probability[weighted.phase.selected]
    span = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (probability.min(), probability.max())))
    if source.known is not None:
        return f"known by design ({span})"
    if source.learner is None:
        return f"taken to be equal ({span})"
    return f"estimated by {'a super learner' if is_default(source.learner) else type(source.learner).__name__} ({span})"


@dataclass(frozen=True)
class NotInTarget(Stage):
    """Only the study's rows have some covariates. It selects no rows, and adds an assumption to the labeling."""

    loses_outcomes = False

    columns: tuple[Hashable, ...]

    def explains(self, fit: FitResult) -> str:
        """Name the covariates' distribution."""
        return f"the target's values of {listed(list(map(repr, self.columns)))}"

    def note(self, result: Result) -> str:
        """Say what is assumed of them."""
        return (
            f"The unlabeled rows lack {list(self.columns)}, and are taken to have the values of labeled rows like them."
        )

    def methods(self, fit: FitResult, names: Names) -> Iterator[str]:
        """Describe the projection."""
        yield (
            f"The unlabeled rows lack {names.columns(list(self.columns))}. Predictions there were averaged over the "
            "values of the study's rows that are alike in the shared covariates (Zeng et al., 2023)."
        )

    def assumptions(self, fit: FitResult, names: Names) -> Iterator[str]:
        """State that the shared covariates suffice for transport."""
        yield (
            f"Given the shared covariates, the distribution of {names.columns(list(self.columns))} is the same in the "
            "study and in the target. The data cannot test this."
        )
