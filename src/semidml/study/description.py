"""The study as a whole."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, field

from semidml.findings import UNBOUNDED, Finding
from semidml.study.external import ExternalStage
from semidml.study.outcomes import Outcome
from semidml.study.part import Part
from semidml.study.sampling import Sampling
from semidml.study.stages import Assigned, Observed, Stage
from semidml.study.targets import Target

_NO_EVENT_COL = (
    "is for a time-to-event outcome, and the data has no event_col. Name the status column in DoubleMLSemiData, or "
    "drop it."
)
#: The arguments that only some studies take, each with what to say if no part of this one does.
OPTIONAL_ARGUMENTS = {
    "beta": "is for the two-sample design; a one-sample design targets the population of all rows. Drop beta, or pass "
    "design='two-sample' to the data.",
    "borrow": "is for external controls, and the data has none. Give them to DoubleMLSemiData as external_controls, or "
    "drop it.",
    **dict.fromkeys(["horizon", "measure", "ml_c"], _NO_EVENT_COL),
    **dict.fromkeys(
        ["same_population", "finite_population", "ml_m", "calibration_method", "ml_s", "ml_r", "ml_tau"],
        "has no part in this kind of study.",
    ),
}


@dataclass(frozen=True)
class Study:
    """A target, an outcome, the stages between the two, and a sampling design."""

    target: Target
    outcome: Outcome
    assigned: Assigned
    observed: Observed
    sampling: Sampling
    #: Those of any columns that only some rows have.
    recorded: tuple[Stage, ...] = ()
    external: ExternalStage = field(default_factory=ExternalStage)

    @property
    def _all_stages(self) -> list[Stage]:
        return [self.target.stage, *self.recorded, self.assigned, self.external, self.observed, *self.outcome.stages]

    @property
    def stages(self) -> list[Stage]:
        """The stages that select among these rows, in the order in which a row passes them."""
        return [stage for stage in self._all_stages if not stage.idle_because]

    @property
    def stages_as_told(self) -> list[Stage]:
        """The same in a paper's order, which has the assignment first."""
        return sorted(self.stages, key=lambda stage: stage is not self.assigned)

    @property
    def parts(self) -> list[Part]:
        """All parts that have anything to do."""
        return [self.target, self.outcome, *self.stages_as_told, self.sampling]

    @property
    def sensitivity_gap(self) -> tuple[str, str] | None:
        """The first stage's reason why a confounder cannot be bounded, if any has one."""
        return next(filter(None, (stage.sensitivity_gap() for stage in self.stages)), None)

    @property
    def _all_parts(self) -> list[Part]:
        return [self.target, self.outcome, *self._all_stages, self.sampling]

    def takes(self, argument: str) -> bool:
        """Tell whether any part takes one of the optional arguments."""
        return any(argument in part.arguments for part in self._all_parts)

    def refuse_foreign(self, given: Set[str]) -> None:
        """Refuse any of the ``given`` optional arguments that contradicts a part, or that no part takes."""
        for argument in (name for name in OPTIONAL_ARGUMENTS if name in given):
            for part in self._all_parts:
                if argument in part.refusals:
                    raise ValueError(part.refusals[argument])
            if not self.takes(argument):
                raise ValueError(f"{argument} {OPTIONAL_ARGUMENTS[argument]}")

    def require_offered(self, method: str) -> None:
        """Refuse a method of the model that some part has no form for."""
        for part in (part for part in self.parts if method in part.unoffered):
            raise NotImplementedError(f"{method} {part.unoffered[method]}")

    def unused_arguments(self, given: Set[str], replaced: Set[str]) -> Iterator[Finding]:
        """Find those that are valid, but that these rows leave with nothing to do, or that ``riesz`` has replaced."""
        for argument in (name for name in OPTIONAL_ARGUMENTS if name in given):
            reasons = [part.why_unused(argument) for part in self._all_parts if argument in part.arguments]
            if all(reasons) or argument in replaced:
                reason = reasons[0] if all(reasons) else "riesz fits the weights directly"
                yield Finding("unused_argument", f"{argument} is not used, since {reason}.", "Leave it out.", UNBOUNDED)
