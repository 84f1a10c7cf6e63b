"""The warnings that every fit gives when its interval may mislead."""

import numpy as np
from scipy.stats import norm

from semidml._typing import Matrix, Vector
from semidml.crossfit.engine import CrossFit
from semidml.crossfit.learners import is_frozen
from semidml.exceptions import OverlapWarning, warn
from semidml.report.overlap import ARMS, arms, unsupported
from semidml.riesz.base import Standardiser, effective_size

_CLIPPED = {
    "ml_m": "The propensity ml_m was clipped to [{low:g}, {high:g}]",
    "ml_s": "The chance of a label, ml_s, was clipped to [{low:g} m/N, 1]",
    "dropout0": "The chance that a control's outcome is seen was clipped at {low:g}",
    "dropout1": "The chance that a treated row's outcome is seen was clipped at {low:g}",
    "riesz0": "The control arm's Riesz weight was clipped at the weight of the whole target",
    "riesz1": "The treated arm's Riesz weight was clipped at the weight of the whole target",
}
_FEW_EFFECTIVE, _SMALL_SHARE, _MUCH_BEYOND = 10, 0.1, 0.15
_REMEDY = "See diagnostics(); restrict the target to where labeled rows exist, or use smoother learners."


def warn_about(fits: list[CrossFit], *, default_beta: bool) -> None:
    """Run every check. All but clipping look at the first repetition."""
    fit = fits[0]
    _check_separation(fit)
    _check_arms(fit)
    _check_clipping(fits)
    if fit.stack.l and (default_beta or fit.setup.same_population):
        _check_shift(fit)
    if fit.stack.l and fit.setup.design.beta < 1:
        _check_support(fit)
        _check_unlabeled(fit)


def _check_separation(fit: CrossFit) -> None:
    if not fit.predictor.has("ml_m"):
        return
    d, guess = fit.seen.d, fit.seen.propensity > fit.seen.d.mean()
    if min(guess[d == 1].mean(), 1 - guess[d == 0].mean()) >= 0.95:
        warn(
            f"The covariates separate the arms: ml_m tells the treatment of {np.count_nonzero(guess == d)} of "
            f"{len(d)} held-out rows. With no overlap the effect is not identified, and the estimate is "
            "extrapolation by ml_g. Check for a covariate that encodes the treatment.",
            OverlapWarning,
        )


def _check_arms(fit: CrossFit) -> None:
    for word, arm in zip(ARMS, arms(fit), strict=True):
        size, rows = arm.effective_rows, int(np.count_nonzero(arm.weights))
        if size < max(_FEW_EFFECTIVE, _SMALL_SHARE * rows):
            warn(
                f"Weak overlap: the {rows} labeled rows of the {word} arm count as {size:.1f} after weighting, "
                f"so the interval may be too short. {_REMEDY}",
                OverlapWarning,
            )
        if abs(np.log(max(arm.total, 1e-9))) > max(0.2, 3 / np.sqrt(max(size, 1))):
            warn(
                f"The weights of the {word} arm add up to {arm.total:.2g} times the target's mass, so the estimate "
                "and its interval may be off. Check that ml_m and ml_s give calibrated probabilities, "
                "or set normalize_ipw=True.",
                OverlapWarning,
            )
        if arm.beyond > max(_MUCH_BEYOND, 8 / max(rows, 1)):
            warn(
                f"Weak overlap: {arm.beyond:.0%} of the target population lies beyond the support of the {rows} "
                f"labeled rows of the {word} arm, where the estimate rests on ml_g alone. {_REMEDY}",
                OverlapWarning,
            )


def _check_clipping(fits: list[CrossFit]) -> None:
    low = fits[0].setup.clipping
    moves_outcomes = fits[0].rows(fits[0].seen).mu1 is not fits[0].seen.mu1
    for name, text in _CLIPPED.items():
        # Among unlabeled rows only the propensity enters a score, and only a tilted one.
        # A step such as TMLE carries every weight to them.
        counts = [("labeled", max(fit.seen.clipped.get(name, 0) for fit in fits), fits[0].stack.m)]
        if fits[0].stack.l and (moves_outcomes or (name == "ml_m" and not fits[0].score.tilt.constant)):
            sampled = "unlabeled" if fits[0].sample is fits[0].rest else "sampled unlabeled"
            counts.append((sampled, fits[0].sample.clipped.get(name, 0), len(fits[0].sample.rows)))
        if any(count for _, count, _ in counts):
            where = " and ".join(f"{count} of {total} {kind} rows" for kind, count, total in counts)
            warn(f"{text.format(low=low, high=1 - low)} on {where}. {_REMEDY}", OverlapWarning)


def _check_support(fit: CrossFit) -> None:
    found = [(name, values, share) for name, values, share, serious in unsupported(fit)[0] if serious]
    if found:
        listed = "; ".join(f"{name!r} {values} on {share * fit.stack.l:.0f} rows" for name, values, share in found[:5])
        warn(
            f"Lack of support: among the {fit.stack.l} unlabeled rows are values that no labeled row has ({listed}). "
            "Their effect is extrapolated by ml_g. Merge new levels, impute missing values, "
            "or leave those rows out of the target.",
            OverlapWarning,
        )


def _check_unlabeled(fit: CrossFit) -> None:
    survey, design = fit.sample.survey, fit.setup.design
    given = "ml_s" in fit.predictor.external or is_frozen(fit.trainer.learners.by_name.get("ml_s"))
    if given and np.ptp(survey) > 0:
        warn("The given ml_s is used as it is. It must be the chance of a label in the survey-weighted stack.")
    if fit.stack.clusters is not None:
        survey = np.bincount(fit.stack.clusters[fit.sample.position, 0], survey)
    if design.two_sample and design.beta < 0.9 and (size := effective_size(survey)) < _FEW_EFFECTIVE:
        warn(
            f"The {design.l} unlabeled rows count as {size:.1f} independent ones, too few to estimate their "
            "sampling error, so the interval may be too short. Check their survey weights and clusters.",
            OverlapWarning,
        )


def _check_shift(fit: CrossFit) -> None:
    """Test each covariate's location and spread, on bounded scores so that a long tail cannot mislead."""
    m, x = fit.stack.m, fit.trainer.pool(lambda block: block.x)
    z = np.clip(Standardiser(x)(x)[:, : x.shape[1]], -3, 3)
    features = np.hstack([z, np.abs(z)])
    features -= features.mean(axis=0)
    survey = fit.sample.survey
    contrast = np.append(np.full(m, 1 / m), -survey / survey.sum())
    gap, spread = contrast @ features, features.std(axis=0) + 1e-12
    error = spread * np.linalg.norm(contrast)
    if fit.stack.clusters is not None:
        codes = fit.stack.clusters[fit.trainer.pool(lambda block: block.position), 0]
        error = np.maximum(error, _cluster_errors(features, contrast, codes, m))
    clear = (np.abs(gap) > norm.isf(0.0005 / len(gap)) * error) & (np.abs(gap) > 0.1 * spread)
    if not clear.any():
        return
    names = list(dict.fromkeys(fit.stack.encoder.origins[j % x.shape[1]] for j in np.flatnonzero(clear)))[:5]
    if fit.setup.same_population:
        advice = "but same_population=True says that they do not, so the estimate may be biased. Drop that statement."
    else:
        advice = (
            f"and beta was left at its default, so the target is {fit.setup.design.population()}. "
            "Set beta=0.0 for the unlabeled rows' population, or beta=1.0 for the labeled rows'."
        )
    warn(f"The labeled and unlabeled samples clearly differ in {names}, {advice}")


def _cluster_errors(features: Matrix, contrast: Vector, codes: Vector, m: int) -> Vector:
    centred = np.vstack([part - part.mean(axis=0) for part in (features[:m], features[m:])])
    return np.array([np.linalg.norm(np.bincount(codes, contrast * column)) for column in centred.T])
