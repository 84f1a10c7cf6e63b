"""What the printed model says beyond DoubleML's."""

from collections.abc import Mapping

from semidml._typing import Matrix
from semidml.display.numbers import literal
from semidml.fitting.settings import Settings
from semidml.inference.result import Result
from semidml.nuisances.known import Known


def estimand(score: object, settings: Settings) -> str:
    """Name the score and the target population."""
    rule = settings.score
    design = settings.design
    what = "each arm's mean for" if settings.learners.per_arm else "the effect on"
    lines = [
        f"Score function: {score}" + f" ({type(rule).__name__})" * isinstance(score, str),
        f"Estimand: {what} {rule.tilt.whom} in {design.population()}",
    ]
    if design.two_sample:
        lines.append(f"beta: {design.stated_beta:.4g}" + " (the default, m / N)" * settings.default_beta)
    learners = settings.learners
    for name, what in (("ml_m", "treatment"), ("ml_s", "a label"), ("ml_r", "an outcome")):
        if isinstance(getattr(learners, name), Known):
            lines.append(f"The probability of {what} ({name}) is known by design")
    if settings.design.same_population:
        lines.append("Labels are taken to have fallen at random (same_population=True)")
    if settings.finite_population:
        lines.append("The confidence interval is for the target's own rows (finite_population=True)")
    return "\n".join(lines)


def additions(settings: Settings, result: Result | None, losses: Mapping[str, Matrix]) -> str:
    """Name the effect model, the Riesz losses, and the refinement steps with the numbers that they learned."""
    ml_tau = settings.learners.ml_tau
    lines = [] if ml_tau is None else [f"Effect model: {type(ml_tau).__name__}"]
    lines += [f"Learner {name} Bregman loss: {loss}" for name, loss in losses.items() if name.startswith("riesz")]
    for number, step in enumerate(settings.steps):
        fitted = [vars(fit.steps[number]) for fit in result.fits] if result else [{}]
        learned = [key for key, value in fitted[0].items() if key.endswith("_") and isinstance(value, float)]
        details = [f"{key[:-1]} = {', '.join(f'{rep[key]:.3g}' for rep in fitted)}" for key in learned]
        lines.append("; ".join([f"Refinement: {step!r}", *details]))
    return "\n".join(lines)


def settings(settings: Settings, score: object, learners: Mapping[str, object]) -> dict[str, str]:
    """Return the arguments that shape the estimate, as text."""
    design = settings.design
    shown = {
        "score": score,
        **({"beta": round(design.stated_beta, 4)} if design.two_sample else {}),
        **learners,
        "refine": list(settings.steps) or None,
        "same_population": settings.design.same_population,
        "finite_population": settings.finite_population,
        "inference": settings.inference,
        "normalize_ipw": settings.normalize,
        "clipping_threshold": settings.processor.clipping_threshold,
    }
    return {name: literal(value) for name, value in shown.items()}
