"""The ways in which a tipping-point analysis lets an assumption fail: whose outcomes are shifted, and in what words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.display.numbers import like
from semidml.display.prose import listed
from semidml.inference.drift import DriftScore, pooled_controls
from semidml.inference.informative_censoring import CensoringScore
from semidml.inference.missing_outcomes import MissingScore
from semidml.inference.shifts import ShiftScore


class Departure:
    """A shift in the mean outcome of some people or, for a risk, in their log odds."""

    #: What ``tipping_point(among=...)`` calls it.
    among: ClassVar[str]
    #: That of its section on the page.
    heading: str

    def arms(self, fit: FitResult, compared: list[int]) -> list[int]:
        """Return those of some arms that it shifts."""
        return compared

    def score(self, fit: FitResult, arm: int) -> ShiftScore:
        """Return what it adds to an arm's score."""
        raise NotImplementedError

    def is_log_scale(self, fit: FitResult) -> bool:
        """Tell whether a shift is the logarithm of a ratio."""
        return fit.study.outcome.is_risk

    def scale(self, names: Names) -> str:
        """Name what is shifted."""
        return "log odds" if names.is_risk else "mean"

    def supposition(self, fit: FitResult, names: Names, shares: Mapping[str, float]) -> str:
        """Say whose outcomes are shifted, and from whose. ``shares`` has their share of the target, by arm."""
        raise NotImplementedError

    def change(self, names: Names, shift: float) -> str:
        """Complete "the conclusion would change if ..."."""
        if names.is_risk:
            return f"their odds of {names.outcome} were {_as_ratio(shift)}"
        return f"their mean outcome were {'higher' if shift > 0 else 'lower'} by {two_digits(shift)}{names.unit}"

    def yardstick(self, fit: FitResult, names: Names, shift: float) -> Iterator[str]:
        """Put a shift on another scale."""
        if self.is_log_scale(fit):
            yield f"That is a shift of {'-' if shift < 0 else ''}{two_digits(shift)} in the {self.scale(names)}."
        elif spread := fit.study.outcome.spread(fit.table.seen):
            yield f"That is {two_digits(shift / spread)} standard deviations of the observed outcomes."

    def methods(self, names: Names) -> str:
        """Return its sentence of the methods text."""
        raise NotImplementedError


@dataclass(frozen=True)
class MissingOutcomes(Departure):
    """The drop-outs, and perhaps the unlabeled rows, differ from like people who have an outcome."""

    among = "lost"

    heading: str
    shifts_unlabeled: bool

    def score(self, fit: FitResult, arm: int) -> ShiftScore:
        """Return that of ``inference/missing_outcomes.py``."""
        return MissingScore.of(fit, arm, shifts_unlabeled=self.shifts_unlabeled)

    def supposition(self, fit: FitResult, names: Names, shares: Mapping[str, float]) -> str:
        """Name the target, all people with no outcome, or the drop-outs."""
        beta = fit.target.beta
        if self.shifts_unlabeled and beta == 0:
            return (
                "Suppose that outcomes in the target differ from those of people in the study with the same covariates."
            )
        is_everyone = self.shifts_unlabeled and beta < 1
        who = "all people with no outcome" if is_everyone else "the study's people with no outcome"
        alike = listed(list(fit.study.observed.given))
        return f"Suppose that {who} differ from those with the same {alike} who have one. {_how_many(names, shares)}"

    def methods(self, names: Names) -> str:
        """Cite the source."""
        return (
            f"A tipping-point analysis shifted the {self.scale(names)} of the outcomes that were not observed, in the "
            "spirit of sensitivity analyses for nonignorable drop-out (Scharfstein et al., 1999)."
        )


class Drift(Departure):
    """The trial's patients, as controls, would differ from like external controls."""

    among = "external"
    heading = "Drift of the external controls"

    def arms(self, fit: FitResult, compared: list[int]) -> list[int]:
        """Return the control arm."""
        return [arm for arm in compared if arm == pooled_controls(fit).arm]

    def score(self, fit: FitResult, arm: int) -> ShiftScore:
        """Return that of ``inference/drift.py``."""
        return DriftScore(fit, arm)

    def supposition(self, fit: FitResult, names: Names, shares: Mapping[str, float]) -> str:
        """Name the two sources."""
        (share,) = shares.values()
        return (
            f"The external controls have {share:.0%} of the control arm's weight. Suppose that the trial's patients, "
            "as controls, would differ from external ones with the same covariates."
        )

    def methods(self, names: Names) -> str:
        """Say what was shifted."""
        return f"A tipping-point analysis shifted the {self.scale(names)} of the external controls' outcomes."


class InformativeCensoring(Departure):
    """Once censored, people have another hazard of the event than like people who are still followed."""

    among = "censored"
    heading = "Informative censoring"

    def score(self, fit: FitResult, arm: int) -> ShiftScore:
        """Return that of ``inference/informative_censoring.py``."""
        return CensoringScore.of(fit, arm)

    def is_log_scale(self, fit: FitResult) -> bool:
        """Return True, for a restricted mean too."""
        return True

    def scale(self, names: Names) -> str:
        """Name the hazard."""
        return "log hazard"

    def supposition(self, fit: FitResult, names: Names, shares: Mapping[str, float]) -> str:
        """Name the censored."""
        return (
            "Suppose that all who were censored before the horizon, for whatever reason, then differ from people with "
            f"the same arm and covariates who were still followed. {_how_many(names, shares)}"
        )

    def change(self, names: Names, shift: float) -> str:
        """Give the hazard ratio."""
        return f"their hazard of {names.event} were {_as_ratio(shift)}"

    def methods(self, names: Names) -> str:
        """Cite the source."""
        return "A tipping-point analysis multiplied the hazard of the event after censoring (Jackson et al., 2014)."


def _how_many(names: Names, shares: Mapping[str, float]) -> str:
    parts = [f"{share:.{0 if share > 0.1 else 1}%} with {arm}" for arm, share in reversed(list(shares.items()))]
    return f"Once weighted to stand for {names.people}, they would be {listed(parts)}."


def _as_ratio(shift: float) -> str:
    ratio = np.exp(shift)
    if ratio >= 2:
        return f"{two_digits(ratio)} times as high"
    return f"{two_digits(100 * (ratio - 1))}% {'higher' if shift > 0 else 'lower'}"


def two_digits(value: float) -> str:
    """Write a size with two digits."""
    return like(abs(value), abs(value))
