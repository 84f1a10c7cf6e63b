"""All repetitions of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.findings import Finding
from semidml.inference.estimate import Estimate
from semidml.inference.repeated import Repeated
from semidml.scores.score import Contrast, contrast_of

if TYPE_CHECKING:
    from semidml.study import Study


@dataclass(frozen=True)
class Result:
    """An estimate per repetition, and what the checks found."""

    estimates: tuple[Estimate, ...]
    findings: tuple[Finding, ...] = ()
    #: The findings that the fit warned of.
    warnings: tuple[Finding, ...] = ()
    #: The nuisances that the estimate read. Checks and reports may read others.
    used: frozenset[str] = frozenset()
    #: With external controls, the same analysis without them, if the trial has enough controls of its own.
    trial_alone: "Result | None" = None

    @property
    def study(self) -> "Study":
        """The description of the study."""
        return self.first.study

    @property
    def fits(self) -> list[FitResult]:
        """Each repetition's cross-fit."""
        return [estimate.fit for estimate in self.estimates]

    @property
    def first(self) -> FitResult:
        """The first repetition's."""
        return self.estimates[0].fit

    @property
    def against_first(self) -> list[Contrast]:
        """Each other arm against the first, or the only arm's mean."""
        return [result.estimates[0].contrast for result in against(self, 0).values()]

    @property
    def unaugmented(self) -> "Result":
        """The same, with a subsample standing for the other rows by its weights alone."""
        if not any(augmentation.copies for augmentation in self.first.augmentations):
            return self
        estimates = (
            replace(Estimate.of(estimate.fit.unaugmented, estimate.contrast), is_normalised=estimate.is_normalised)
            for estimate in self.estimates
        )
        return replace(self, estimates=tuple(estimates))

    def of_contrasts(self, contrasts: Sequence[Contrast]) -> Repeated:
        """Return the inference on some contrasts of the arms' means."""
        return Repeated.of(
            estimate.means.contrast(estimate.factor * np.array(contrasts)) for estimate in self.estimates
        )

    @cached_property
    def inference(self) -> Repeated:
        """The inference on its own contrast."""
        return self.of_contrasts([self.estimates[0].contrast])

    @property
    def means(self) -> Repeated:
        """The inference on each arm's mean. With the user's ``weights``, those are the weighted group's own."""
        return Repeated.of(estimate.means for estimate in self.estimates)

    @property
    def effects(self) -> Vector:
        """Each repetition's estimate."""
        return self.inference.estimates[:, 0]

    @property
    def effect(self) -> float:
        """The estimate that ``summary`` reports."""
        return self.inference.estimate.item()

    @property
    def se(self) -> float:
        """Its standard error."""
        return self.inference.se.item()

    def interval(self, level: float) -> list[float]:
        """Return its confidence interval."""
        return self.inference.interval(level)[0].tolist()

    @property
    def normalised(self) -> "Result":
        """The same with the user's ``weights`` scaled to mean 1, so that an arm's mean is the weighted group's own."""
        return replace(self, estimates=tuple(replace(estimate, is_normalised=True) for estimate in self.estimates))

    def at(self, contrast: Contrast) -> "Result":
        """Return another contrast of the same arm means."""
        estimates = tuple(estimate.at(contrast) for estimate in self.estimates)
        return replace(self, estimates=estimates, trial_alone=self.trial_alone and self.trial_alone.at(contrast))


def against(result: Result, base: int) -> dict[int, Result]:
    """Return each other arm's difference to the arm ``base``, or the mean of the only arm."""
    n_arms = result.first.table.n_arms
    return {arm: result.at(contrast_of(n_arms, arm, base)) for arm in range(n_arms) if arm != base} or {base: result}
