"""A model's arguments as objects, and the fit that they define."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from doubleml.utils.propensity_score_processing import PSProcessor

from semidml._typing import Vector
from semidml.crossfit.result import FitResult, Running
from semidml.crossfit.trainer import cross_fit
from semidml.data.scan import Scan
from semidml.data.table import Table
from semidml.diagnostics.review import verdict
from semidml.exceptions import give, hold_warnings, warn
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.nuisances.choice import Choice, Learners
from semidml.nuisances.known import Known
from semidml.nuisances.predicted import Setup, Split
from semidml.refine.balance import Balance
from semidml.refine.context import Step, refine
from semidml.registry import describe, riesz_learner
from semidml.scores import Score
from semidml.scores.design import Design
from semidml.scores.matching import Matching
from semidml.scores.score import Contrast


@dataclass(frozen=True)
class Repetition:
    """What differs between repetitions. ``params`` and ``external`` are keyed by nuisance."""

    number: int
    split: Split
    score: Score
    params: Mapping[str, Any]
    external: Mapping[str, Vector]


@dataclass(frozen=True)
class Settings:
    """``seed`` is the user's ``random_state`` or one drawn in its place. It is None where DoubleML's draws are kept."""

    design: Design
    default_beta: bool
    score: Score
    learners: Learners
    steps: Sequence[Step]
    finite_population: bool
    inference: Literal["auto", "normal"]
    normalize: bool
    processor: PSProcessor
    weights: Mapping[str, Vector]
    seed: int | None
    matching: Matching | None

    def cross_fit(
        self, table: Table, scan: Scan, rep: Repetition, n_jobs: int | None, *, lazy: bool = False
    ) -> FitResult:
        """Cross-fit one repetition."""
        processor = self.processor
        weights = self.weights.get("weights")
        is_known = isinstance(self.learners.ml_m, Known) and "ml_m" not in rep.external
        setup = Setup(
            design=self.design,
            score=rep.score.with_known_propensity() if is_known else rep.score,
            clipping=processor.clipping_threshold,
            calibration=processor.calibration_method and ("cross-fitted" if processor.cv_calibration else "pooled"),
            normalize=self.normalize,
            one_weight_scale=table.one_weight_scale and self.design.two_sample,
            weights=weights,
            weights_bar=self.weights["weights_bar"][:, rep.number] if "weights_bar" in self.weights else weights,
            matching=self.matching,
        )
        nuisances = Choice(table, setup, self.learners, rep.params, rep.external).nuisances()
        running = Running(None if self.seed is None else (self.seed, rep.number), n_jobs, describe)
        return cross_fit(table, scan, setup, rep.split, nuisances, running, lazy=lazy)

    def fit(self, table: Table, reps: Sequence[Repetition], contrast: Contrast, n_jobs: int | None) -> Result:
        """Cross-fit, refine and solve every repetition. Then warn once of each cause for doubt."""
        with hold_warnings() as notices:
            scan = Scan.of(table, self.seed or 0)
            fits = [refine(self.cross_fit(table, scan, rep, n_jobs), self.steps, riesz_learner) for rep in reps]
            # DoubleML's weights for the folds only add noise, so they are kept only where DoubleML has this estimate.
            weighs_folds = table.is_plain and not self.steps and not self.finite_population
            fits = [
                replace(
                    fit, finite_population=self.finite_population, inference=self.inference, weighs_folds=weighs_folds
                )
                for fit in fits
            ]
            result = Result(tuple(Estimate.of(fit, contrast) for fit in fits), self.default_beta)
            factor = result.estimates[0].factor
            if not result.estimates[0].has_unit_weights and (self.design.l or self.design.is_matched):
                warn(
                    f"weights average {factor:.3g} over the target population, so the estimate is that multiple "
                    "of the weighted effect. Divide them by it."
                )
            result, warnings = verdict(result, notices)
        give(warnings)
        return result

    def weights_alone(self, rep: Repetition, n_jobs: int | None, table: Table, scan: Scan, design: Design) -> FitResult:
        """Cross-fit a repetition with no outcome model, for another part of the target."""
        nothing = {f"ml_g{arm}": np.broadcast_to(0.0, table.n_rows) for arm in range(table.n_arms)}
        learners = replace(self.learners, ml_g=["auto"] * table.n_arms, ml_tau=None)
        settings = replace(self, design=design, learners=learners, normalize=False, seed=self.seed or 0)
        return settings.cross_fit(table, scan, replace(rep, external={**rep.external, **nothing}), n_jobs)

    def with_defaults(self, result: Result) -> Result:
        """Refit a result's question on its folds, with the default learners in place of the user's."""
        first = result.first
        own = self.learners
        learners = replace(
            own,
            ml_g=["auto"] * first.table.n_arms,
            ml_m=own.ml_m if isinstance(own.ml_m, Known) else "auto",
            ml_s=own.ml_s if isinstance(own.ml_s, Known | None) else riesz_learner("auto"),
            ml_r=own.ml_r if isinstance(own.ml_r, Known) else None,
            riesz=None,
            ml_tau=None,
            ml_c="auto",
        )
        settings = replace(self, learners=learners, steps=[Balance()], seed=self.seed or 0)
        reps = [Repetition(number, fit.split, self.score, {}, {}) for number, fit in enumerate(result.fits)]
        with hold_warnings():  # the first fit has said what is wrong with the data
            return settings.fit(first.table, reps, result.estimates[0].contrast, first.running.n_jobs)
