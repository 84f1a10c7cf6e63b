"""The question and its answer, in sentences."""

from semidml.analyses.limits import limits_note
from semidml.display.numbers import like, precision
from semidml.display.prose import listed
from semidml.inference.effects import Effects
from semidml.inference.result import Result
from semidml.scores.score import Contrast, contrast_of


def of_contrast(result: Result, verdict: str) -> str:
    """Say which arms a verdict is about, if there are more than two."""
    table = result.first.table
    arms = _arms(table.levels, result.estimates[0].contrast).strip(" ()")
    return f"This is for {arms}. {verdict}" if table.n_arms > 2 else verdict


def _estimand(result: Result) -> str:
    fit = result.first
    table = fit.table
    cause = f"{table.roles.treatment!r}{_arms(table.levels, result.estimates[0].contrast)}"
    outcome = fit.study.outcome.affected_text
    return f"the average effect of {cause} on {outcome}, for {_whom(result)} in {fit.target.description}"


def _whom(result: Result) -> str:
    return "a weighted group" if result.first.setup.weights is not None else result.first.score.tilt.whom


def _arms(levels: tuple[object, ...], contrast: Contrast) -> str:
    named = [repr(levels[contrast.index(sign)]) for sign in (1, -1) if sign in contrast]
    return "" if named == ["1", "0"] or named == ["True", "False"] else f" ({' against '.join(named)})"


def _rounded(result: Result) -> list[str]:
    """Return the estimate and the ends of its 95% confidence interval."""
    ends = result.interval(0.95)
    return [like(value, precision(result.se, *ends)) for value in (result.effect, *ends)]


def answer(result: Result, limits: str) -> str:
    """State the estimate, add the note on its ``limits``, and say if the fit warned."""
    value, low, high = _rounded(result)
    sentence = f"T{_estimand(result)[1:]}, is {value} (95% confidence interval {low} to {high})."
    if result.first.table.n_arms != 2:
        sentence = arm_means(result)
    if result.first.finite_population:
        sentence += " Confidence intervals are for the target's own rows, and not for a population behind them."
    warned = "The fit gave warnings: read them first." if result.warnings else ""
    return " ".join(filter(None, [sentence, result.study.outcome.note, *stage_notes(result), limits, warned]))


def stage_notes(result: Result) -> list[str]:
    """Return the sentences that the study's stages want every printed result to repeat."""
    return [note for stage in result.study.stages if (note := stage.note(result))]


def arm_means(result: Result) -> str:
    """State each arm's mean."""
    fit = result.first
    table = fit.table
    by_arm = [result.normalised.at(contrast_of(table.n_arms, arm)) for arm in range(table.n_arms)]
    means = [
        f"{_rounded(mean)[0]} with {table.roles.treatment!r} = {level!r}"
        for mean, level in zip(by_arm, table.levels, strict=True)
    ]
    outcome = fit.study.outcome
    return f"For {_whom(result)} in {fit.target.description}, {outcome.quantity_text} would be {listed(means)}."


def effects(result: Result, lines: Effects) -> str:
    """Introduce the table of ``effects()``."""
    return " ".join(filter(None, [arm_means(result), *stage_notes(result), limits_note(lines), effects_notes(result)]))


def curves(result: Result, event: str, joint: bool) -> str:
    """Introduce the table of ``curves()``."""
    fit = result.first
    limits = (
        "Each curve's band holds at all of these times at once."
        if joint
        else "Each confidence interval is for its time alone."
    )
    subject = f"The risk of {event} by each time, for {_whom(result)} in {fit.target.description}."
    return " ".join(filter(None, [subject, fit.study.outcome.note, limits]))


def effects_notes(result: Result) -> str:
    """Name any competing events, and say why that table may not add up, or may differ from the summary."""
    notes = [result.study.outcome.note]
    if (n_rep := len(result.estimates)) > 1:
        notes.append(f"Each line is its own median over {n_rep} repetitions, so the lines need not add up exactly.")
    if not result.estimates[0].has_unit_weights:
        notes.append(f"summary is {result.estimates[0].factor:.3g} times these, since that is the mean of weights.")
    return " ".join(filter(None, notes))
