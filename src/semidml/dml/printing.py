"""What the printed model says beyond DoubleML's."""

from collections.abc import Mapping
from typing import Any

from semidml._typing import Matrix
from semidml.analyses.words import stage_notes
from semidml.crossfit.result import FitResult
from semidml.fitting.settings import Settings
from semidml.inference.result import Result
from semidml.nuisances.known import Known


def estimand(score: object, settings: Settings) -> str:
    """Name the score and the target population."""
    target = settings.study.target
    learners = settings.learners
    what = "each arm's mean for" if learners.per_arm else "the effect on"
    lines = [
        f"Score function: {score} ({type(settings.score).__name__})"
        if isinstance(score, str)
        else f"Score function: {score}",
        f"Estimand: {what} {settings.score.tilt.whom} in {target.description}",
    ]
    default = " (the default, m / N)" if target.follows_sizes else ""
    lines += [f"{name}: {value:.4g}{default}" for name, value in target.settings.items()]
    for name, event in (("ml_m", "treatment"), ("ml_s", "a label"), ("ml_r", "an outcome")):
        if isinstance(getattr(learners, name), Known):
            lines.append(f"The probability of {event} ({name}) is known by design")
    if any(isinstance(given, Known) for given in learners.inclusion.values()):
        lines.append("The probability of being in the subsample (ml_s) is known by design")
    if columns := settings.table.subsample_columns:
        lines.append(f"Taken as recorded on a subsample: {columns}")
    if informative := [name for gap in settings.subsample.gaps for name in gap.columns if name not in columns]:
        lines.append(f"Gaps taken as information, with an indicator: {informative}")
    if target.same_population:
        lines.append("Labels are taken to have fallen at random (same_population=True)")
    if target.is_finite:
        lines.append("The confidence interval is for the target's own rows (finite_population=True)")
    if definition := settings.study.outcome.definition:
        lines.append(f"Outcome: {definition}")
    return "\n".join(lines)


def additions(settings: Settings, result: Result | None, losses: Mapping[str, Matrix]) -> str:
    """Name the effect model, the Riesz losses, the stages' notes, and the steps with what they learned."""
    ml_tau = settings.learners.ml_tau
    lines = [] if ml_tau is None else [f"Effect model: {type(ml_tau).__name__}"]
    lines += [f"Learner {name} Bregman loss: {loss}" for name, loss in losses.items() if name.startswith("riesz")]
    lines += stage_notes(result) if result else []
    for number, step in enumerate(settings.steps):
        fitted = [vars(own_steps(settings, fit)[number]) for fit in result.fits] if result else [{}]
        learned = [key for key, value in fitted[0].items() if key.endswith("_") and isinstance(value, float)]
        details = [f"{key[:-1]} = {', '.join(f'{rep[key]:.3g}' for rep in fitted)}" for key in learned]
        lines.append("; ".join([f"Refinement: {step!r}", *details]))
    return "\n".join(lines)


def own_steps(settings: Settings, fit: FitResult) -> list[object]:
    """Return the fitted steps of ``refine``. The one that adjusts for a prognostic score comes before them."""
    return list(fit.steps[len(fit.steps) - len(settings.steps) :])


def settings(settings: Settings, score: object) -> dict[str, Any]:
    """Return the arguments that shape the estimate."""
    arguments = settings.arguments
    study = settings.study
    return {
        "score": score,
        **study.target.settings,
        **settings.named_learners,
        "refine": list(settings.steps) or None,
        "same_population": study.target.same_population,
        "finite_population": study.target.is_finite,
        "inference": arguments.inference,
        **({"borrow": "pooled" if settings.table.is_pooled else "safe"} if study.takes("borrow") else {}),
        "normalize_ipw": bool(arguments.normalize_ipw),
        "clipping_threshold": arguments.clipping_threshold,
        **{
            name: getattr(arguments, name)
            for name in sorted(study.outcome.arguments)
            if getattr(arguments, name) is not None
        },
    }
