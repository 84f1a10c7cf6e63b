"""One warning for each cause. A cause's symptoms are left to ``diagnostics()``."""

from dataclasses import replace

from semidml.crossfit.engine import CrossFit
from semidml.exceptions import Notice, OverlapWarning, SemiDMLWarning
from semidml.report import checks
from semidml.report.checks import Finding
from semidml.report.gaps import blamed_covariates
from semidml.report.overlap import Arm, arms


def verdict(fits: list[CrossFit], notices: list[Notice], *, default_beta: bool) -> tuple[list[Notice], list[str]]:
    """Return the warnings to give, and everything that was found. ``notices`` are the learners' and the steps' own.

    All checks but that of clipping look at the first repetition.
    """
    fit = fits[0]
    used = fit.seen.used()
    by_arm = arms(fit)
    codes = list(checks.codes(fit))
    coded = {name for finding in codes for name in finding.columns}
    roots = list(checks.separation(fit)) or list(checks.support(fit, by_arm, coded))
    one_row = list(checks.one_row(fit)) if fit.has_parts else []
    outliers = [finding for finding in one_row if finding.columns]
    clips = list(checks.clipping(fits))
    grave = list(checks.weights(by_arm))
    symptoms = [*grave, *clips, *(finding for finding in one_row if not finding.columns)]
    symptoms += [Finding(notice.text, "") for notice in notices if issubclass(notice.category, OverlapWarning)]
    shifts = [finding for finding in checks.shift(fit, default_beta=default_beta) if set(finding.columns) - coded]
    few_unlabeled = list(checks.few_unlabeled(fit))
    others = [*checks.few_clusters(fit, by_arm), *checks.given_values(fit, used)]

    overlap = list(roots)
    if (grave if roots else symptoms) and not few_unlabeled and not coded - {fit.stack.roles.outcome}:
        overlap += _unexplained(fit, by_arm, symptoms[0], roots)
    lead = next(iter(overlap or few_unlabeled or codes), None)
    said = [(OverlapWarning, finding) for finding in (*overlap, *few_unlabeled)]
    plain = [*codes, *(finding for finding in outliers if set(finding.columns) - coded), *others]
    plain += [finding for finding in shifts if lead is None or not set(finding.columns) & set(lead.columns)]
    said += [(SemiDMLWarning, finding) for finding in plain]  # type: ignore[misc]

    warnings = []
    for category, finding in said:
        sentences = [finding.text]
        if finding is lead:
            # Nothing is clipped in silence, and a wrong target matters whatever else is wrong.
            sentences += [
                each.text for each in [*clips[:1], *shifts] if each.text not in finding.text and each not in plain
            ]
        sentences += [finding.remedy, "See diagnostics()." if finding is lead or finding in outliers else ""]
        warnings.append(Notice(category, " ".join(filter(None, sentences))))
    # With weak overlap, a weight learner's failure to converge is one more symptom.
    warnings += [n for n in notices if not issubclass(n.category, OverlapWarning) and not (overlap and n.from_weights)]
    found = [*codes, *roots, *symptoms, *outliers, *shifts, *few_unlabeled, *others]
    return warnings, list(dict.fromkeys([*(finding.text for finding in found), *(n.text for n in notices)]))


def _unexplained(fit: CrossFit, by_arm: list[Arm], symptom: Finding, roots: list[Finding]) -> list[Finding]:
    """Return the first symptom under the covariates behind it, unless a root already names them."""
    differing = set(blamed_covariates(fit, by_arm, share=0.0))
    if any(not differing or differing & set(root.columns) for root in roots):
        return []
    names = blamed_covariates(fit, by_arm)[:3]
    cause = f" The labeled rows differ from the target most in {list(names)}." if names else ""
    return [replace(symptom, text=symptom.text + cause, columns=names)]
