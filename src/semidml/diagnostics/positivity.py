"""Checks that every part of the target has outcomes like it in each arm, and enough of them."""

from collections.abc import Hashable, Iterator

import numpy as np

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.diagnostics.imbalance import blamed_covariates, separating_covariates
from semidml.diagnostics.overlap import Arm
from semidml.diagnostics.stakes import NEGLIGIBLE, Stakes
from semidml.diagnostics.support import uncovered
from semidml.exceptions import OverlapWarning
from semidml.findings import MATERIAL, UNBOUNDED, Finding
from semidml.inference.result import Result
from semidml.nuisances.base import Nuisance
from semidml.refine.calibration import is_calibration
from semidml.toolkit.sample import effective_size

_FEW_EFFECTIVE = 10
_SMALL_SHARE = 0.1
_SEPARATED = 0.95  # of each arm
_NO_SPREAD = 1.5  # effective units; one of them then has about four fifths of the weight
_LISTED = 3


def checks(stakes: Stakes) -> Iterator[Finding]:
    """Run those that every study gets."""
    found_holes = list(holes(stakes))
    yield from separation(stakes.fit, max((hole.stake for hole in found_holes), default=0.0))
    yield from support(stakes)
    yield from found_holes
    yield from effective_sizes(stakes)
    yield from totals(stakes)
    yield from clipping(stakes.result)
    yield from new_levels(stakes.fit)


def separation(fit: FitResult, stake: float) -> Iterator[Finding]:
    """Find covariates that tell the arms apart. The ``stake`` is that of the holes which this leaves."""
    if not fit.nuisances.propensity.exists or fit.nuisances.propensity.is_known:
        return
    d = fit.seen.d
    guess = fit.seen.propensity > 0.5
    if min(guess[d == 1].mean(), 1 - guess[d == 0].mean()) >= _SEPARATED:
        names = separating_covariates(fit)
        yield Finding(
            "separation",
            f"Positivity violation: the covariates separate the arms, above all {list(names)}. ml_m tells the "
            f"treatment of {np.count_nonzero(guess == d)} of {len(d)} held-out rows, so with no overlap the estimate "
            "is extrapolation by ml_g.",
            "If a covariate encodes the treatment, leave it out of x_cols.",
            stake,
            names,
        )


def support(stakes: Stakes) -> Iterator[Finding]:
    """Find covariates with values in the target that an arm's outcomes lack. The gravest comes first."""
    fit = stakes.fit
    found: dict[Hashable, list[tuple[Finding, Arm]]] = {}
    for arm in stakes.arms:
        for gap in uncovered(fit, arm):
            text = f"{gap.share:.0%} of the target has {gap.covariate!r} {gap.values}"
            finding = Finding("outside_support", text, "", stakes.of_guess(gap.excess, arm.number), (gap.covariate,))
            if finding.stake > NEGLIGIBLE:
                found.setdefault(gap.covariate, []).append((finding, arm))
    worst = [(*max(pairs, key=lambda pair: pair[0].stake), len(pairs)) for pairs in found.values()]
    for finding, arm, n_arms in sorted(worst, key=lambda entry: -entry[0].stake):
        is_labeling = n_arms == len(stakes.arms) and fit.target.uses_unlabeled_rows
        coding = (
            f"Check that {finding.columns[0]!r} is coded alike on labeled and unlabeled rows. " if is_labeling else ""
        )
        yield Finding(
            "outside_support",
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
        yield Finding("new_level", text, "", 0.0, (name,))


def holes(stakes: Stakes) -> Iterator[Finding]:
    """Find parts of the target, marked out by a factor of the weight, in which an arm has next to no outcomes."""
    fit = stakes.fit
    for arm in sorted(stakes.arms, key=lambda arm: -(arm.hole.excess if arm.hole else 0)):
        if (hole := arm.hole) is None or (stake := stakes.of_guess(hole.excess, arm.number)) <= NEGLIGIBLE:
            continue
        names = blamed_covariates(fit, [arm])[:_LISTED] if stake >= MATERIAL else ()
        names, cause = (hole.stage or fit.target.stage).blame(fit, names)
        yield Finding(
            "hole",
            f"{hole.share:.0%} of the target lies where the {arm.name} arm has "
            f"{hole.outcomes} of its {arm.n_rows} outcomes, so it is outside the study's support. {cause}".strip(),
            _remedy(fit, arm),
            stake,
            names,
        )


def _remedy(fit: FitResult, arm: Arm) -> str:
    """Advise by the stage at which the arm loses that part of the target."""
    stage = arm.hole.stage if arm.hole is not None and arm.hole.excess > 0 else None
    return fit.target.narrowing_remedy if stage is None else stage.remedy(fit, arm.number)


def effective_sizes(stakes: Stakes) -> Iterator[Finding]:
    """Find arms with a small effective sample size, under the weights that the standard error uses."""
    fit = stakes.fit
    when = " under the calibrated weights" if any(map(is_calibration, fit.steps)) else ""
    for arm in stakes.arms:
        weights = fit.outcome_weights(arm.number)
        count = np.count_nonzero(weights)
        size = effective_size(weights)
        text = f"The {count} outcomes in the {arm.name} arm have an effective sample size of {size:.1f}{when}"
        if size < min(_FEW_EFFECTIVE, count / 2):
            yield Finding(
                "effective_size",
                f"Weak overlap: t{text[1:]}, so a few rows decide the estimate.",
                _remedy(fit, arm),
                UNBOUNDED,
            )
        elif size < _SMALL_SHARE * count:
            yield Finding("effective_size", f"{text}.")


def totals(stakes: Stakes) -> Iterator[Finding]:
    """Find weights of the wrong size, which leave that much of the target to ``ml_g``. Balancing puts them right."""
    is_balanced = any(map(is_calibration, stakes.fit.steps))
    for arm in stakes.arms:
        if arm.has_wrong_total:
            yield Finding(
                "weight_total",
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
        on_seen = max(repetition.seen.clipped.get(nuisance.name, 0) for repetition in result.fits)
        on_sample = fit.sample.clipped.get(nuisance.name, 0) if _scores_unlabeled_rows(fit, nuisance) else 0
        if not on_seen and not on_sample:
            continue
        arm = fit.table.arm_names[nuisance.arm]
        for_arm = f" for the {arm} arm" if fit.nuisances.arm_propensities else ""
        low, high = nuisance.limits(fit.setup)
        what = nuisance.clip_text.format(name=nuisance.name, low=low, high=high, arm=arm, for_arm=for_arm)
        also = f" and {on_sample} of {len(fit.sample)} {sampled} rows" if on_sample else ""
        yield Finding("clipping", f"{what} on {on_seen} of {fit.table.m} rows with a treatment{also}.")


def _scores_unlabeled_rows(fit: FitResult, nuisance: Nuisance) -> bool:
    """Tell whether a weight enters their score: a tilt's propensity does, and all do once TMLE moves the outcomes."""
    tilts = nuisance is fit.nuisances.propensity and not fit.score.tilt.constant
    return tilts or fit.before(is_calibration).rows().mu is not fit.seen.mu


def one_cluster(stakes: Stakes) -> Iterator[Finding]:
    """Find an arm whose outcomes lie in a single cluster, or nearly so. Nothing then shows how clusters differ."""
    fit = stakes.fit
    assert fit.table.clusters is not None
    for name, ids in zip(fit.table.roles.clusters, fit.table.clusters[fit.seen.position].T, strict=True):
        for arm in stakes.arms:
            sizes = np.bincount(ids[arm.own]).astype(float)
            if (size := effective_size(sizes)) < _NO_SPREAD:
                yield Finding(
                    "one_cluster",
                    f"The outcomes of the {arm.name} arm lie in {np.count_nonzero(sizes)} of the clusters of {name!r}, "
                    f"worth {size:.1f} of equal size. That cannot show how clusters differ, so no confidence interval "
                    "is valid.",
                    "Label rows in more clusters.",
                    UNBOUNDED,
                )
                return


def small_target(subject: str, sizes: Vector) -> Iterator[Finding]:
    """Find that the units which describe the target are too few, or too uneven in size, to show their error."""
    if (size := effective_size(sizes)) < _NO_SPREAD:
        yield Finding(
            "small_target",
            f"The {subject} have an effective sample size of {size:.1f}, too small to estimate their sampling error, "
            "so no confidence interval is valid.",
            "Check their survey weights and clusters.",
            UNBOUNDED,
            category=OverlapWarning,
        )
