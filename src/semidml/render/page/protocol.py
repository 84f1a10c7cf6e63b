"""What a study's protocol fixes for the page: the confidence level, a non-inferiority margin and the estimand."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from semidml.crossfit.result import FitResult

#: The attributes of an estimand in ICH E9(R1), each with the other keys that mean it.
ATTRIBUTES = {
    "population": (),
    "treatment": ("treatments",),
    "variable": ("endpoint", "outcome"),
    "intercurrent events": (),
    "summary": ("population-level summary", "summary measure"),
}


@dataclass(frozen=True)
class Margin:
    """The worst value of a contrast that still counts as non-inferior. ``measure`` is a line of ``effects()``."""

    measure: str
    value: float

    @property
    def on_link_scale(self) -> float:
        """The same as a difference, or as the logarithm of a ratio. It is above 0 if higher values are worse."""
        return self.value if self.measure == "difference" else float(np.log(self.value))


@dataclass(frozen=True)
class Protocol:
    """``estimand`` has the user's words for some of the ``ATTRIBUTES``."""

    level: float
    margin: Margin | None
    estimand: dict[str, str]

    @classmethod
    def of(cls, fit: FitResult, level: float, margin: object, estimand: object) -> "Protocol":
        """Check the arguments of ``report()``."""
        return cls(level, None if margin is None else _read_margin(fit, margin), _read_estimand(estimand))

    @property
    def percent(self) -> str:
        """The level, as in "95%"."""
        return f"{100 * self.level:g}%"

    @property
    def null(self) -> float:
        """The difference that the sensitivity analyses are about."""
        return self.margin.value if self.margin is not None and self.margin.measure == "difference" else 0.0


def _read_margin(fit: FitResult, given: object) -> Margin:
    if fit.table.n_arms == 1:
        raise ValueError("margin is for a contrast of two arms, and this fit has one. Drop it.")
    outcome = fit.study.outcome
    word, value = next(iter(given.items())) if isinstance(given, Mapping) and len(given) == 1 else ("difference", given)
    measure = outcome.read_measure(word, "margin")
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(size := float(value)):
        is_in_range = abs(size) < (np.inf if outcome.risk_scale is None else abs(outcome.risk_scale[1]))
        if (size != 0 and is_in_range) if measure == "difference" else (measure != "mean" and 0 < size != 1):
            return Margin(measure, size)
    raise ValueError(
        f"margin={given!r} cannot be read. Give the worst difference that is still acceptable, with its sign and in "
        "the outcome's unit, such as -0.1. For a ratio, write {'risk ratio': 1.3}."
    )


def _read_estimand(given: object) -> dict[str, str]:
    if given is None:
        return {}
    keys = {key: name for name, others in ATTRIBUTES.items() for key in (name, *others)}
    if isinstance(given, Mapping):
        read = {keys.get(str(key).lower().replace("_", " "), ""): text for key, text in given.items()}
        if "" not in read and len(read) == len(given) and all(isinstance(text, str) for text in read.values()):
            return read
    raise ValueError(
        f"estimand={given!r} cannot be read. Give a dict with one text each for any of {list(ATTRIBUTES)}."
    )
