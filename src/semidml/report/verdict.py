"""One warning for each cause. A cause's symptoms are left to ``diagnostics()``."""

from collections.abc import Hashable
from dataclasses import replace

from semidml.crossfit.result import FitResult
from semidml.exceptions import BiasWarning, Notice, OverlapWarning, SemiDMLWarning
from semidml.inference.result import Result
from semidml.refine.balance import is_balance
from semidml.report import checks
from semidml.report.bias import bias
from semidml.report.checks import Finding
from semidml.report.gaps import blamed_covariates
from semidml.report.influence import stray_value
from semidml.report.overlap import Arm, arms
from semidml.scores.score import contrast_of


def verdict(result: Result, notices: list[Notice]) -> tuple[list[Notice], list[str]]:
    """Return the warnings to give, and everything that was found. ``notices`` are the learners' and the steps' own.

    All checks but that of clipping look at the first repetition.
    """
    fit = result.first
    used = set(fit.seen.read)  # before the checks read more
    by_arm = arms(fit.before(is_balance))  # that step levels off the weights that show weak overlap

    n_arms = fit.table.n_arms
    contrasts = [result.estimates[0].at(contrast_of(n_arms, arm, 0)) for arm in range(1, n_arms)] or result.estimates[
        :1
    ]

    # Causes, which name columns or rows.
    codes = list(checks.codes(fit))
    coded = _columns(codes)
    roots = list(checks.separation(fit)) or list(checks.support(fit, by_arm, coded))
    few_unlabeled = list(checks.few_unlabeled(fit))
    few_clusters = list(checks.few_clusters(fit, by_arm))
    one_row = [finding for each in contrasts for finding in checks.one_row(each, or_cluster=not few_clusters)][:1]
    outliers = [finding for finding in one_row if _columns([finding]) - coded]
    shifts = [finding for finding in checks.shift(fit, default_beta=result.default_beta) if _columns([finding]) - coded]
    one_model = list(checks.one_outcome_model(fit))
    contradicted = [*checks.known_chances(fit), *checks.unweighted_propensity(fit)]
    others = [*one_model, *contradicted, *few_clusters, *checks.given_values(fit, used)]

    # Symptoms, which any of several causes can bring.
    grave = list(checks.weights(by_arm))
    clips = list(checks.clipping(result))
    from_learners = [Finding(each.text, "") for each in notices if issubclass(each.category, OverlapWarning)]
    symptoms = [
        *grave,
        *clips,
        *(finding for finding in one_row if not finding.columns and not one_model),
        *from_learners,
    ]
    explained = (
        contradicted
        or few_unlabeled
        or (coded | _columns(outliers)) - {fit.table.roles.outcome}
        or (roots and not grave)
    )
    overlap = [*roots, *(_unexplained(fit, by_arm, symptoms[0], roots) if symptoms and not explained else [])]
    overlap += few_unlabeled

    # The first warning also says how bad it is, that values were clipped, and if the target is in doubt.
    same_cause = [finding for finding in shifts if _columns([finding]) & _columns(overlap[:1])]
    if overlap:
        overlap[0] = _with_details(overlap[0], [*grave[: len(overlap) == 1], *clips[:1], *same_cause])
    elif codes:
        codes[0] = _with_details(codes[0], clips[:1])
    plain = [*codes, *outliers, *others, *(finding for finding in shifts if finding not in same_cause)]
    warnings = [_notice(OverlapWarning, finding) for finding in overlap]
    warnings += [_notice(SemiDMLWarning, finding) for finding in plain]
    # A bad value, a false setting or a target out of reach moves the balanced estimate too, and is the cause to name.
    biases = (
        []
        if roots or codes or outliers or few_unlabeled or contradicted
        else [finding for each in contrasts for finding in bias(each)][:1]
    )
    if not (shifts and fit.setup.same_population) and not one_model:
        warnings += [_notice(BiasWarning, finding) for finding in biases if not (grave and overlap)]
    # With weak overlap, a weight learner's failure to converge is one more symptom.
    warnings += [n for n in notices if not issubclass(n.category, OverlapWarning) and not (overlap and n.from_weights)]
    found = [*codes, *roots, *symptoms, *outliers, *shifts, *few_unlabeled, *others, *biases]
    return warnings, list(dict.fromkeys([*(each.text for each in found), *(each.text for each in notices)]))


def _columns(findings: list[Finding]) -> set[Hashable]:
    return {name for finding in findings for name in finding.columns}


def _notice(category: type[Warning], finding: Finding) -> Notice:
    return Notice(category, f"{finding.text} {finding.remedy}".strip())


def _with_details(finding: Finding, details: list[Finding]) -> Finding:
    sentences = [finding.text, *(each.text for each in details if each.text not in finding.text)]
    return replace(finding, text=" ".join(sentences), remedy=f"{finding.remedy} See diagnostics().".strip())


def _unexplained(fit: FitResult, by_arm: list[Arm], symptom: Finding, roots: list[Finding]) -> list[Finding]:
    """Return a symptom under the covariates behind it, unless a root already names them."""
    if not roots and (stray := stray_value(fit)):
        position, name, value = stray
        text = f"{symptom.text} Row number {position} is far from all others: its {name!r} is {value:.6g}."
        return [Finding(text, "Check that value.", (name,))]
    differing = set(blamed_covariates(fit, by_arm, share=0.0))
    if roots and (not differing or differing & _columns(roots)):
        return []
    names = blamed_covariates(fit, by_arm)[:3]
    cause = f" The labeled rows differ from the target most in {list(names)}." if names else ""
    return [replace(symptom, text=symptom.text + cause, columns=names)]
