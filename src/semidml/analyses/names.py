"""What the tables and sentences of a paper call things: the data's own names, or those that the user gives."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from semidml.crossfit.result import FitResult
from semidml.data.frames import nearest_name
from semidml.display.numbers import literal
from semidml.display.prose import listed


@dataclass(frozen=True)
class OutcomeNames:
    """What the outcome is called."""

    #: The outcome or the event, and that with any horizon.
    event: str
    outcome: str
    #: What sums up the outcomes of an arm: "mean", "risk" or "restricted mean".
    summary: str
    #: What is estimated in each arm, such as "the risk of death by 365 days".
    quantity: str
    #: Of the outcome or of time, with a space before it, or else empty.
    unit: str
    #: With a time to event: what an axis calls time, and "by" the horizon.
    time: str
    horizon: str

    def of_measure(self, measure: str) -> str:
        """Return the field's word for a measure of ``effects()``."""
        words = {"mean": self.summary, "difference": f"{self.summary} difference", "ratio": f"{self.summary} ratio"}
        return words.get(measure, measure)


@dataclass(frozen=True)
class Names(OutcomeNames):
    """What all parts of a study are called. It holds text alone, so a table can keep it."""

    #: By column.
    given: Mapping[Hashable, str]
    treatment: str
    arms: tuple[str, ...]
    population: str
    #: The part of it that the estimate is for, such as "the treated", or empty.
    whom: str
    has_named_population: bool
    #: Whether the arms have other names than the treatment's numbers.
    has_named_arms: bool

    @classmethod
    def of(
        cls,
        fit: FitResult,
        given: Mapping[Any, str] | None = None,
        population: str | None = None,
        unit: str | None = None,
    ) -> "Names":
        """Name a fit's parts. ``given`` is by column, and by level of the treatment."""
        table = fit.table
        roles = table.roles
        given = {} if given is None else _checked(given, list(table.frames[0]), list(table.all_levels))
        treatment = given.get(roles.treatment, str(roles.treatment))
        arms = (
            given.get(level, str(level) if _is_a_name(level) else f"{treatment} = {level}") for level in table.levels
        )
        whom = "" if fit.score.tilt.constant else fit.score.tilt.whom
        whom = "a weighted group" if fit.setup.weights is not None else whom
        return cls(
            **vars(fit.study.outcome.names(given, "" if unit is None else f" {unit}")),
            given=given,
            treatment=quoted(given, roles.treatment),
            arms=tuple(arms),
            population=fit.target.name if population is None else str(population),
            whom=whom,
            has_named_population=population is not None,
            has_named_arms=any(_is_a_name(level) or level in given for level in table.levels) or not table.has_treated,
        )

    def column(self, name: Hashable) -> str:
        """Return a column's name for a table."""
        return self.given.get(name, str(name))

    def columns(self, names: list[Hashable]) -> str:
        """Return some for a sentence."""
        return listed([quoted(self.given, name) for name in names])

    @property
    def is_risk(self) -> bool:
        """Whether the arms' means are risks."""
        return self.summary == "risk"

    @property
    def affected(self) -> str:
        """Completes "the effect of the treatment on ...". A mean goes without saying."""
        return self.outcome if self.summary == "mean" else self.quantity

    @property
    def where(self) -> str:
        """For whom."""
        return (f"among {self.whom} " if self.whom else "") + f"in {self.population}"

    @property
    def people(self) -> str:
        """The same as a noun."""
        return (f"{self.whom} in " if self.whom else "") + self.population

    @property
    def effect_unit(self) -> str:
        """The unit of a mean or a difference. A risk has none."""
        return "" if self.is_risk else self.unit

    def for_arm(self, arm: int) -> str:
        """Say which arm a contrast is for, if there is more than one contrast."""
        return f" for {self.arms[arm]}" if len(self.arms) > 2 else ""

    def of_arm(self, measure: str, arm: int) -> str:
        """Name one arm's contrast."""
        return self.of_measure(measure) + self.for_arm(arm)


def _is_a_name(level: Hashable) -> bool:
    """Tell whether a level of the treatment can stand alone in a sentence."""
    return isinstance(level, str) and level.lower() not in ("yes", "no", "true", "false", "0", "1", "all")


def quoted(given: Mapping[Hashable, str], name: Hashable) -> str:
    """Return the user's name for a column, or else its own in quotes."""
    return given.get(name, literal(name))


def _checked(given: object, columns: list[Hashable], levels: list[Hashable]) -> dict[Hashable, str]:
    if not isinstance(given, Mapping):
        raise TypeError(f"names is a {type(given).__name__}. Give a dict of texts by column and by level.")
    if both := [key for key in given if key in columns and key in levels]:
        raise ValueError(
            f"names has the keys {both}, which are columns and levels of the treatment. Rename those columns."
        )
    known = [*columns, *levels]
    for key in (key for key in given if key not in known):
        near = "".join(f"; the nearest is {nearest!r}" for nearest in nearest_name(key, known))
        raise ValueError(
            f"names has the key {key!r}, which is no column and no level of the treatment{near}. Correct it."
        )
    return {key: str(text) for key, text in given.items()}
