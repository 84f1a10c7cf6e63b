"""Run every check of a fit, and choose its warnings: one for each cause that matters."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

from semidml.diagnostics import checks, positivity, values
from semidml.diagnostics.bias import bias
from semidml.diagnostics.copies import outcome_copies
from semidml.diagnostics.explanations import CODES, OVERLAP_SIGNS, RULES, Rule, When
from semidml.diagnostics.imbalance import blamed_covariates
from semidml.diagnostics.stakes import Stakes
from semidml.exceptions import ConvergenceWarning, OverlapWarning
from semidml.findings import Finding
from semidml.inference.result import Result

_MOST_SIGNS = 3  # of weak overlap in one warning, and covariates that it blames


def review(result: Result, further: Iterable[Finding]) -> Result:
    """Return the result with all that was found, and its warnings.

    ``further`` findings are those of the learners, the steps and the plugins. All checks but that of clipping look at
    the first repetition.
    """
    stakes = Stakes(result)
    outcome = result.first.table.roles.outcome
    findings = sorted(dict.fromkeys([*_checks(stakes), *map(_classified, further)]), key=_place)
    findings = explained(findings, outcome)
    if signs := _standing(findings, OVERLAP_SIGNS):
        findings = explained(
            [_weak_overlap(stakes, signs, findings), *_attributed(findings, signs, "weak_overlap")], outcome
        )
    warnings = [_with_shift(finding, findings) for finding in findings if _stands(finding)]
    return replace(
        result,
        findings=tuple(finding for finding in findings if finding.code != "weak_overlap"),
        warnings=tuple(sorted(warnings, key=lambda finding: not issubclass(finding.category, OverlapWarning))),
    )


def _checks(stakes: Stakes) -> Iterator[Finding]:
    """Run the checks that every study gets, and then those of each part of this one."""
    fit = stakes.fit
    yield from outcome_copies(stakes)
    yield from values.codes(stakes)
    yield from values.stray(stakes)
    yield from values.constant_outcome(fit)
    yield from values.few_events(stakes)
    yield from checks.known_probabilities(stakes)
    yield from checks.unused_outcomes(stakes)
    yield from checks.one_outcome_model(fit)
    yield from checks.overfitted_regression(fit)
    yield from checks.given_values(stakes)
    yield from checks.weights_scale(stakes)
    yield from positivity.checks(stakes)
    for contrast in stakes.contrasts:
        yield from values.one_row(contrast)
        yield from bias(contrast)
    for part in fit.study.parts:
        yield from part.checks(stakes)


def _classified(finding: Finding) -> Finding:
    """Give a learner's or a step's warning the code of its kind."""
    is_of_overlap = issubclass(finding.category, OverlapWarning)
    if finding.code == "weight_learner_warning" and is_of_overlap:
        return replace(finding, stake=0.0)  # it judges one fold, and our checks judge its weights by the estimate
    if finding.code == "other_warning" and is_of_overlap:
        return replace(finding, code="refitted_weights")
    if finding.code == "other_warning" and issubclass(finding.category, ConvergenceWarning):
        return replace(finding, code="not_converged")
    return finding


def _place(finding: Finding) -> int:
    return CODES.index(finding.code) if finding.code in CODES else len(CODES)


def _stands(finding: Finding) -> bool:
    return finding.matters and finding.explained_by is None


def _standing(findings: list[Finding], codes: tuple[str, ...]) -> list[Finding]:
    """Return those that matter and are not explained, in the order of some codes."""
    return [finding for code in codes for finding in findings if finding.code == code and _stands(finding)]


def _attributed(findings: list[Finding], symptoms: list[Finding], cause: str) -> list[Finding]:
    return [replace(finding, explained_by=cause) if finding in symptoms else finding for finding in findings]


def explained(findings: list[Finding], outcome: Hashable) -> list[Finding]:
    """Apply the table of explanations. ``outcome`` is the name of that column."""
    for rule in RULES:
        causes = _standing(findings, rule.causes)
        if rule.when is When.EVEN_IF_MINOR:
            causes = [finding for finding in findings if finding.code in rule.causes]
        if not causes:
            continue
        candidates = [finding for finding in findings if _stands(finding) or rule.voids]
        symptoms = [finding for finding in candidates if _explains(rule, causes, finding, outcome)]
        if rule.voids:
            findings = [finding for finding in findings if finding not in symptoms]
        else:
            findings = _attributed(findings, symptoms, causes[0].code)
    return findings


def _explains(rule: Rule, causes: list[Finding], symptom: Finding, outcome: Hashable) -> bool:
    if rule.symptoms is None:
        return symptom not in causes
    if symptom.code not in rule.symptoms:
        return False
    named = {column for cause in causes for column in cause.columns}
    return {
        When.ALWAYS: True,
        When.EVEN_IF_MINOR: True,
        When.SAME_COLUMNS: bool(symptom.columns) and named >= set(symptom.columns),
        When.SHARED_COLUMN: bool(named & set(symptom.columns)),
        When.ABOUT_A_COVARIATE: bool(named - {outcome}),
        When.NO_MORE_AT_STAKE: symptom.stake <= causes[0].stake,
        When.FIRST: symptom is not causes[0],
    }[rule.when]


def _weak_overlap(stakes: Stakes, signs: list[Finding], findings: list[Finding]) -> Finding:
    """Join the signs of weak overlap into one warning, which leads with the plainest."""
    first = signs[0]
    sentences = [first.text]
    columns = first.columns
    if not columns and (columns := blamed_covariates(stakes.fit, stakes.arms)[:_MOST_SIGNS]):
        sentences.append(f"The labeled rows differ from the target most in {list(columns)}.")
    sentences += [*signs[1:_MOST_SIGNS], *[finding for finding in findings if finding.code == "clipping"][:1]]
    if first.code in ("outside_support", "hole"):
        sentences.insert(0, "Positivity violation (weak overlap):")
    remedy = f"{first.remedy} See diagnostics().".strip()
    return Finding("weak_overlap", " ".join(sentences), remedy, first.stake, columns, category=OverlapWarning)


def _with_shift(warning: Finding, findings: list[Finding]) -> Finding:
    """Add, to a warning of weak overlap, any difference between the samples that it stands in for."""
    shifts = [finding for finding in findings if finding.code in ("populations_differ", "default_beta")]
    details = [shift for shift in shifts if shift.explained_by == warning.code == "weak_overlap"]
    return replace(warning, text=" ".join([warning.text, *details]))
