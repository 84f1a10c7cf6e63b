"""Checks that every part of the target has outcomes like it in each arm, and enough of them."""

from collections.abc import Hashable, Iterator

import numpy as np

from semidml.crossfit.result import FitResult
from semidml.diagnostics.findings import MATERIAL, NEGLIGIBLE, UNBOUNDED, Finding, Stakes
from semidml.diagnostics.imbalance import blamed_covariates, separating_covariates
from semidml.diagnostics.overlap import Arm
from semidml.diagnostics.support import uncovered
from semidml.inference.result import Result
from semidml.nuisances.base import Nuisance
from semidml.nuisances.factors import Stage
from semidml.refine.balance import is_balance
from semidml.toolkit.sample import effective_size

_FEW_EFFECTIVE = 10
_SMALL_SHARE = 0.1
_SEPARATED = 0.95  # of each arm
_NO_SPREAD = 1.5  # effective units; one of them then has about four fifths of the weight
_SMALL_TARGET = 0.9  # from this beta on, the unlabeled rows add next to no variance
_LISTED = 3
_RESTRICT = "Narrow the target by a rule on the covariates: overlap_rule() finds one."


def separation(fit: FitResult, stake: float) -> Iterator[Finding]:
    """Find covariates that tell the arms apart. The ``stake`` is that of the holes which this leaves."""
    if not fit.nuisances.propensity.exists or fit.nuisances.propensity.is_known:
        return
    d = fit.seen.d
    guess = fit.seen.propensity > 0.5
    if min(guess[d == 1].mean(), 1 - guess[d == 0].mean()) >= _SEPARATED:
        names = separating_covariates(fit)
        yield Finding(
            f"Positivity violation: the covariates separate the arms, above all {list(names)}. ml_m tells the "
            f"treatment of {np.count_nonzero(guess == d)} of {len(d)} held-out rows, so with no overlap the estimate "
            "is extrapolation by ml_g.",
            "If a covariate encodes the treatment, leave it out of x_cols.",
            stake,
            names,
        )


def support(stakes: Stakes, arms: list[Arm]) -> Iterator[Finding]:
    """Find covariates with values in the target that an arm's outcomes lack. The gravest comes first."""
    fit = stakes.fit
    found: dict[Hashable, list[tuple[Finding, Arm]]] = {}
    for arm in arms:
        for each in uncovered(fit, arm):
            text = f"{each.share:.0%} of the target has {each.covariate!r} {each.values}"
            finding = Finding(text, "", stakes.of_guess(each.excess, arm.number), (each.covariate,))
            if finding.stake > NEGLIGIBLE:
                found.setdefault(each.covariate, []).append((finding, arm))
    worst = [(*max(pairs, key=lambda pair: pair[0].stake), len(pairs)) for pairs in found.values()]
    for finding, arm, n_arms in sorted(worst, key=lambda each: -each[0].stake):
        is_labeling = n_arms == len(arms) and fit.design.beta < 1
        coding = f"Check that {finding.columns[0]!r} is coded alike on labeled and unlabeled rows. " * is_labeling
        yield Finding(
            f"{finding.text}, which is outside the support of the {arm.n_rows} outcomes in the {arm.name} arm.",
            coding + _remedy(fit, arm),
            finding.stake,
            finding.columns,
        )


def new_levels(fit: FitResult) -> Iterator[Finding]:
    """List the levels that no labeled row has. ``support`` judges what is at stake."""
    encoder = fit.table.encoder
    for name in dict.fromkeys(name for name, _ in fit.new_levels):
        counts = {level: count for (column, level), count in fit.new_levels.items() if column == name}
        text = f"{name!r} is in {list(counts)[:_LISTED]} on {sum(counts.values())} unlabeled rows and no labeled one."
        if name in encoder.coded and fit.nuisances.default_outcomes.exists:
            text += " The default learners give a new level the average effect."
        elif name in encoder.levels:
            text += " A new level counts as the first."
        yield Finding(text, "", 0.0, (name,))


def holes(stakes: Stakes, arms: list[Arm]) -> Iterator[Finding]:
    """Find parts of the target, marked out by a factor of the weight, in which an arm has next to no outcomes."""
    fit = stakes.fit
    for arm in sorted(arms, key=lambda arm: -(arm.hole.excess if arm.hole else 0)):
        if (hole := arm.hole) is None or (stake := stakes.of_guess(hole.excess, arm.number)) <= NEGLIGIBLE:
            continue
        names = blamed_covariates(fit, [arm])[:_LISTED] if stake >= MATERIAL else ()
        cause = f" They differ from the target most in {list(names)}." if names else ""
        if hole.stage is Stage.OBSERVED and fit.imputation is not None:
            names = fit.table.roles.proxies
            cause = f" Whether an outcome is observed follows the proxies {list(names)} or the covariates."
        yield Finding(
            f"{hole.share:.0%} of the target lies where the {arm.name} arm has "
            f"{hole.outcomes} of its {arm.n_rows} outcomes, so it is outside the study's support.{cause}",
            _remedy(fit, arm),
            stake,
            names,
        )


def _remedy(fit: FitResult, arm: Arm) -> str:
    """Advise by the stage at which the arm loses that part of the target."""
    stage = arm.hole.stage if arm.hole is not None and arm.hole.excess > 0 else None
    restrict = "Match fewer margins: only those that may change the effect." if fit.design.is_matched else _RESTRICT
    if stage is Stage.OBSERVED:
        # A proxy comes after treatment, so it cannot narrow the target.
        return "Collect some of the outcomes that are missing there." + f" Or {restrict.lower()}" * (
            fit.imputation is None
        )
    att_helps = stage is Stage.ASSIGNED and fit.table.has_treated and arm.number == 1 and fit.score.tilt.constant
    return restrict + " Or estimate the effect on the treated, with score='ATT'." * att_helps


def effective_sizes(fit: FitResult, arms: list[Arm]) -> Iterator[Finding]:
    """Find arms with a small effective sample size, under the weights that the standard error uses."""
    for arm in arms:
        weights = fit.outcome_weights(arm.number)
        count = np.count_nonzero(weights)
        size = effective_size(weights)
        text = f"The {count} outcomes in the {arm.name} arm have an effective sample size of {size:.1f}"
        if size < min(_FEW_EFFECTIVE, count / 2):
            yield Finding(
                f"Weak overlap: t{text[1:]}, so a few rows decide the estimate.", _remedy(fit, arm), UNBOUNDED
            )
        elif size < _SMALL_SHARE * count:
            yield Finding(f"{text}.", "", 0.0)


def totals(stakes: Stakes, arms: list[Arm]) -> Iterator[Finding]:
    """Find weights of the wrong size, which leave that much of the target to ``ml_g``. Balancing puts them right."""
    is_balanced = any(map(is_balance, stakes.fit.steps))
    for arm in arms:
        if arm.has_wrong_total:
            yield Finding(
                f"The weights of the {arm.name} arm add up to {arm.total:.2g} times the target's size.",
                "Check that ml_m and ml_s give calibrated probabilities, or set refine='balance'.",
                0.0 if is_balanced else stakes.of_guess(abs(1 - arm.total), arm.number),
            )


def clipping(result: Result) -> Iterator[Finding]:
    """Count the clipped values that a score uses: on the seen rows of the worst repetition, and on the sample.

    What a clip can cost shows in the holes, the effective sizes and the totals.
    """
    fit = result.first
    sampled = "unlabeled" if fit.sample is fit.rest else "sampled unlabeled"
    for nuisance in fit.nuisances:
        on_seen = max(each.seen.clipped.get(nuisance.name, 0) for each in result.fits)
        on_sample = fit.sample.clipped.get(nuisance.name, 0) if _scores_unlabeled_rows(fit, nuisance) else 0
        if not on_seen and not on_sample:
            continue
        arm = fit.table.arm_names[nuisance.arm]
        for_arm = f" for the {arm} arm" * bool(fit.nuisances.arm_propensities)
        low, high = nuisance.limits(fit.setup)
        what = nuisance.clip_text.format(name=nuisance.name, low=low, high=high, arm=arm, for_arm=for_arm)
        also = f" and {on_sample} of {len(fit.sample)} {sampled} rows" if on_sample else ""
        yield Finding(f"{what} on {on_seen} of {fit.design.m} rows with a treatment{also}.", "", 0.0)


def _scores_unlabeled_rows(fit: FitResult, nuisance: Nuisance) -> bool:
    """Tell whether a weight enters their score: a tilt's propensity does, and all do once TMLE moves the outcomes."""
    tilts = nuisance is fit.nuisances.propensity and not fit.score.tilt.constant
    return tilts or fit.before(is_balance).rows().mu is not fit.seen.mu


def one_cluster(fit: FitResult, arms: list[Arm]) -> Iterator[Finding]:
    """Find an arm whose outcomes lie in a single cluster, or nearly so. Nothing then shows how clusters differ."""
    if fit.table.clusters is None:
        return
    for name, ids in zip(fit.table.roles.clusters, fit.table.clusters[fit.seen.position].T, strict=True):
        for arm in arms:
            sizes = np.bincount(ids[arm.own]).astype(float)
            if (size := effective_size(sizes)) < _NO_SPREAD:
                yield Finding(
                    f"The outcomes of the {arm.name} arm lie in {np.count_nonzero(sizes)} of the clusters of {name!r}, "
                    f"worth {size:.1f} of equal size. That cannot show how clusters differ, so no confidence interval "
                    "is valid.",
                    "Label rows in more clusters.",
                    UNBOUNDED,
                )
                return


def small_target(fit: FitResult) -> Iterator[Finding]:
    """Find rows that describe the target and are too few, or too unevenly weighted, to show their sampling error."""
    design = fit.design
    if design.two_sample and design.beta < _SMALL_TARGET:
        subject, sizes, clusters = f"{design.l} unlabeled rows", fit.sample.survey, fit.sample.block.cluster
    elif fit.table.is_weighted:
        subject, sizes, clusters = f"{design.n} rows", fit.pool.join(lambda rows: rows.t), None
    else:
        return
    if (size := effective_size(sizes if clusters is None else np.bincount(clusters, sizes))) < _NO_SPREAD:
        yield Finding(
            f"The {subject} have an effective sample size of {size:.1f}, too small to estimate their sampling error, "
            "so no confidence interval is valid.",
            "Check their survey weights and clusters.",
            UNBOUNDED,
        )
