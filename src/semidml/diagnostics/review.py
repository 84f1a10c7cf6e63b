"""One warning for each cause that matters. Its symptoms, and what does not matter, are left to ``diagnostics()``."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

from semidml.diagnostics import checks, follow_up, positivity, values
from semidml.diagnostics.bias import bias
from semidml.diagnostics.copies import outcome_copies
from semidml.diagnostics.findings import UNBOUNDED, Finding, Stakes
from semidml.diagnostics.imbalance import blamed_covariates
from semidml.diagnostics.overlap import Arm, arms
from semidml.exceptions import BiasWarning, ConvergenceWarning, Notice, OverlapWarning, SemiDMLWarning
from semidml.inference.result import Result
from semidml.refine.balance import is_balance

_DETAILS = 3  # further sentences in a warning of weak overlap


def verdict(result: Result, notices: list[Notice]) -> tuple[Result, list[Notice]]:
    """Return the result with everything that was found, and the warnings to give.

    ``notices`` are the learners' and the steps' own. All checks but that of clipping look at the first repetition.
    """
    review = _Review(result, notices)
    warnings = review.warnings()
    findings = tuple(dict.fromkeys([*(each.text for each in review.found), *(each.text for each in notices)]))
    personal = tuple(each.personal for each in review.found if each.personal)
    texts = tuple(each.text for each in warnings)
    return replace(result, findings=findings, warnings=texts, personal=personal, used=frozenset(review.used)), warnings


class _Review:
    """Runs the checks from causes to symptoms. A cause that matters silences what it explains."""

    def __init__(self, result: Result, notices: list[Notice]) -> None:
        self.result = result
        self.notices = notices
        self.fit = result.first
        self.used = set(self.fit.seen.read)  # before the checks read more
        self.stakes = Stakes(result)
        self.found: list[Finding] = []

    def note(self, *checks: Iterable[Finding]) -> list[Finding]:
        """Keep what some checks find, and return the findings that matter."""
        found = [finding for check in checks for finding in check]
        self.found += found
        return [finding for finding in found if finding.matters]

    def warnings(self) -> list[Notice]:
        """Run every check."""
        fit = self.fit
        stakes = self.stakes
        by_arm = arms(fit.before(is_balance))  # that step trims the weights that show weak overlap
        constant = list(values.constant_outcome(fit))
        copies = self.note(() if constant else outcome_copies(stakes))
        recording = self.note(values.codes(stakes), values.traces(stakes, self.used))
        recording += _apart_from(self.note(values.stray(stakes)), recording)
        contradicted = self.note(
            checks.known_probabilities(stakes),
            checks.unweighted_propensity(fit),
            checks.cluster_effects(fit),
            checks.unused_outcomes(stakes),
            follow_up.unweighted_hazards(fit),
        )
        one_model = self.note(checks.one_outcome_model(fit))
        small_target = self.note(positivity.small_target(fit))
        few_clusters = self.note(positivity.one_cluster(fit, by_arm))
        rare = list(values.few_events(stakes))
        few_events = self.note(constant) or self.note(rare) or self.note(values.few_misses(stakes))[:1]
        one_row = self.note(*map(values.one_row, stakes.contrasts))[:1]
        unfollowed = sorted(self.note(follow_up.short_follow_up(stakes, by_arm)), key=lambda each: -each.stake)[:1]
        contradicted += self.note(() if unfollowed else follow_up.censoring_totals(stakes))
        one_row = (
            [] if few_events or rare or few_clusters or one_model or unfollowed else _apart_from(one_row, recording)
        )
        outliers = [finding for finding in one_row if finding.columns]
        shifts = _apart_from(self.note(checks.shift(stakes, default_beta=self.result.default_beta)), recording)
        settings = self.note(checks.given_values(fit, self.used))

        bad_columns = _columns([*recording, *outliers]) - {fit.table.roles.outcome}
        overlap = self._overlap(by_arm, bad_columns, [] if outliers else one_row, false_setting=bool(contradicted))
        overlap = [] if few_clusters or small_target else overlap  # so few cannot show how two samples overlap
        # A part of the target with no rows at all has none that are followed either.
        unfollowed = _apart_from(unfollowed, overlap)
        # A difference between the samples in the same covariate is the same cause.
        same_cause = [finding for finding in shifts if _columns([finding]) & _columns(overlap)]
        overlap = [_with_details(finding, same_cause) for finding in overlap]
        # Each of these moves the balanced estimate too. Weak overlap explains a move of the size of its stake.
        is_explained = constant or copies or recording or outliers or contradicted or one_model or small_target
        biases = self.note(*(() if is_explained else map(bias, stakes.contrasts)))[:1]
        biases = [each for each in biases if not overlap or each.stake > overlap[0].stake]
        if copies:  # they leave the residuals, and so every other stake, without meaning
            return [_notice(SemiDMLWarning, finding) for finding in copies]

        plain = [*recording, *outliers, *one_model, *contradicted, *few_clusters, *few_events, *settings]
        plain += [finding for finding in shifts if finding not in same_cause]
        warnings = [_notice(OverlapWarning, finding) for finding in [*overlap, *small_target, *unfollowed]]
        warnings += [_notice(SemiDMLWarning, finding) for finding in plain]
        if not (shifts and fit.design.same_population):
            warnings += [_notice(BiasWarning, finding) for finding in biases]
        # A failure to converge is one more symptom: a step's of a constant outcome, a weight learner's of weak overlap.
        others = [each for each in self.notices if each.matters and not issubclass(each.category, OverlapWarning)]
        others = [each for each in others if not (constant and issubclass(each.category, ConvergenceWarning))]
        return warnings + [each for each in others if not (overlap and each.from_weights)]

    def _overlap(
        self, by_arm: list[Arm], bad_columns: set[Hashable], heavy_row: list[Finding], *, false_setting: bool
    ) -> list[Finding]:
        """Return at most one finding: the plainest sign of weak overlap, with the others as its details."""
        fit = self.fit
        stakes = self.stakes
        holes = list(positivity.holes(stakes, by_arm))
        separated = self.note(positivity.separation(fit, max((each.stake for each in holes), default=0.0)))
        support = [each for each in self.note(positivity.support(stakes, by_arm)) if not {*each.columns} & bad_columns]
        # A weight learner judges one fold, with no eye on the estimate. The checks here judge its weights.
        from_steps = [
            Finding(each.text, "", UNBOUNDED)
            for each in self.notices
            if issubclass(each.category, OverlapWarning) and not each.from_weights
        ]
        holes = self.note(holes)
        of_weights = self.note(positivity.effective_sizes(fit, by_arm), positivity.totals(stakes, by_arm))
        symptoms = [*holes, *(() if false_setting else (*from_steps, *of_weights, *heavy_row))]
        clips = list(positivity.clipping(self.result))
        self.note(clips, positivity.new_levels(fit))
        is_named = bad_columns or _columns(symptoms[:1]) & _columns(support)
        signs = separated or [*support[:_DETAILS], *([] if is_named else symptoms[:1])]
        if not signs:
            return []
        first = signs[0] if signs[0].columns else self._traced(signs[0], by_arm)
        warning = _with_details(first, [*signs[1:_DETAILS], *clips[:1]])
        if signs[0] in [*support, *holes]:
            warning = replace(warning, text=f"Positivity violation (weak overlap): {warning.text}")
        return [replace(warning, remedy=f"{warning.remedy} See diagnostics().".strip())]

    def _traced(self, symptom: Finding, by_arm: list[Arm]) -> Finding:
        """Name the covariates behind a symptom."""
        names = blamed_covariates(self.fit, by_arm)[:_DETAILS]
        cause = f" The labeled rows differ from the target most in {list(names)}." if names else ""
        return replace(symptom, text=symptom.text + cause, columns=names)


def _columns(findings: list[Finding]) -> set[Hashable]:
    return {name for finding in findings for name in finding.columns}


def _apart_from(findings: list[Finding], causes: list[Finding]) -> list[Finding]:
    """Drop the findings whose columns those causes have all named."""
    return [finding for finding in findings if not finding.columns or set(finding.columns) - _columns(causes)]


def _notice(category: type[Warning], finding: Finding) -> Notice:
    return Notice(category, f"{finding.text} {finding.remedy}".strip())


def _with_details(finding: Finding, details: list[Finding]) -> Finding:
    return replace(finding, text=" ".join(each.text for each in [finding, *details]))
