"""Signs that a fit's interval may mislead. Each check yields what it finds; ``verdict`` decides what is said."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from semidml.crossfit.engine import CrossFit
from semidml.data.codes import missing_codes
from semidml.learners.parts import is_pretrained
from semidml.report.gaps import separating_covariates, shifted_covariates
from semidml.report.influence import influential_rows
from semidml.report.overlap import ARMS, Arm, unsupported
from semidml.riesz.base import effective_size

_CLIPPED = {
    "ml_m": "The propensity ml_m was clipped to [{low:g}, {high:g}]",
    "ml_s": "The chance of a label, ml_s, was clipped to [{low:g} m/N, 1]",
    "dropout0": "The chance that a control's outcome is seen was clipped at {low:g}",
    "dropout1": "The chance that a treated row's outcome is seen was clipped at {low:g}",
    "riesz0": "The control arm's Riesz weight was clipped at the weight of the whole target",
    "riesz1": "The treated arm's Riesz weight was clipped at the weight of the whole target",
}
_FEW_EFFECTIVE = 10
_SMALL_SHARE = 0.1
_MUCH_BEYOND = 0.15
_MOST = 0.6
_FEW_CLUSTERS = 20
_MISSED_ROWS = 8  # that many expected rows are absent by chance once in 3,000 times
RESTRICT = "Restrict the target to where both arms have labeled rows."


@dataclass(frozen=True)
class Finding:
    """What was seen, what to do about it, and the columns that it points to."""

    text: str
    remedy: str
    columns: tuple[Hashable, ...] = ()


def codes(fit: CrossFit) -> Iterator[Finding]:
    """Find missing-value codes in the outcome, and in the covariates of either sample."""
    encoder = fit.stack.encoder
    x = fit.trainer.pool(lambda block: block.x, None if fit.setup.design.beta < 1 else fit.stack.m)
    columns = {name: x[:, j] for j, name in enumerate(encoder.origins) if name not in encoder.levels}
    columns[fit.stack.roles.outcome] = fit.seen.y
    found = {name: values for name, column in columns.items() if (values := missing_codes(column))}
    if found:
        listed = "; ".join(f"{name!r} holds {', '.join(f'{v:.10g}' for v in values)}" for name, values in found.items())
        yield Finding(
            f"Some values look like codes for a missing value, and were used as numbers: {listed}.",
            "If they are codes, replace them by NaN.",
            tuple(found),
        )


def separation(fit: CrossFit) -> Iterator[Finding]:
    """Find covariates that tell the arms apart."""
    if not fit.predictor.has("ml_m"):
        return
    d = fit.seen.d
    guess = fit.seen.propensity > d.mean()
    if min(guess[d == 1].mean(), 1 - guess[d == 0].mean()) >= 0.95:
        names = separating_covariates(fit)
        yield Finding(
            f"The covariates separate the arms, above all {list(names)}: ml_m tells the treatment of "
            f"{np.count_nonzero(guess == d)} of {len(d)} held-out rows, so the estimate is extrapolation by ml_g.",
            "Check for a covariate that encodes the treatment.",
            names,
        )


def support(fit: CrossFit, arms: list[Arm], known: set[Hashable]) -> Iterator[Finding]:
    """Find values that the target has and the labeled rows, or one arm's, lack. ``known`` columns are skipped."""
    found: dict[Hashable, str] = {}
    if fit.setup.design.beta < 1:
        for name, values, share, serious in unsupported(fit)[0]:
            if serious:
                found.setdefault(name, f"{name!r} {values} on {share * fit.stack.l:.0f} rows, which no labeled row has")
    x = fit.trainer.pool(lambda block: block.x)
    encoder = fit.stack.encoder
    for word, arm in zip(ARMS, arms, strict=True):
        own = fit.seen.x[arm.own]
        for j in np.flatnonzero((own == own[0]).all(axis=0)):
            share = arm.mass @ (np.abs(x[:, j] - own[0, j]) > 0) / arm.mass.sum()
            if share * len(own) > _MISSED_ROWS:
                text = f"{encoder.names[j]!r} is {own[0, j]:g} on every labeled {word} row"
                text += f", but not on {share:.0%} of the target"
                found.setdefault(encoder.origins[j], text)
    if names := tuple(name for name in found if name not in known):
        yield Finding(
            f"Lack of support: the target has values whose effect ml_g must extrapolate "
            f"({'; '.join(found[name] for name in names[:5])}).",
            "Leave those rows out of the target, or recode the values as ones that are labeled.",
            names,
        )


def weights(arms: list[Arm]) -> Iterator[Finding]:
    """Find arms that few rows carry, that do not reach the target, or whose weights have the wrong size."""
    for word, arm in zip(ARMS, arms, strict=True):
        rows = int(np.count_nonzero(arm.weights))
        size = arm.effective_rows
        subject = f"the {rows} labeled rows of the {word} arm"
        if arm.beyond > max(_MUCH_BEYOND, 8 / max(rows, 1)):
            text = f"Weak overlap: {arm.beyond:.0%} of the target lies beyond the support of {subject}."
            yield Finding(text, RESTRICT)
        if size < max(_FEW_EFFECTIVE, _SMALL_SHARE * rows):
            text = f"Weak overlap: {subject} count as {size:.1f} after weighting, so the interval may be too short."
            yield Finding(text, RESTRICT if rows >= _FEW_EFFECTIVE else "Label more rows.")
        if abs(np.log(max(arm.total, 1e-9))) > max(0.2, 3 / np.sqrt(max(size, 1))):
            yield Finding(
                f"The weights of the {word} arm add up to {arm.total:.2g} times the target's mass.",
                "Check that ml_m and ml_s give calibrated probabilities, or set normalize_ipw=True.",
            )


def clipping(fits: list[CrossFit]) -> Iterator[Finding]:
    """Count the clipped values that a score uses, in the worst repetition."""
    first = fits[0]
    low = first.setup.clipping
    moves_outcomes = first.rows(first.seen).mu1 is not first.seen.mu1
    for name, text in _CLIPPED.items():
        # Among unlabeled rows only the propensity enters a score, and only a tilted one.
        # A step such as TMLE carries every weight to them.
        counts = [("labeled", max(fit.seen.clipped.get(name, 0) for fit in fits), first.stack.m)]
        if first.stack.l and (moves_outcomes or (name == "ml_m" and not first.score.tilt.constant)):
            sampled = "unlabeled" if first.sample is first.rest else "sampled unlabeled"
            counts.append((sampled, first.sample.clipped.get(name, 0), len(first.sample.rows)))
        if any(count for _, count, _ in counts):
            where = " and ".join(f"{count} of {total} {kind} rows" for kind, count, total in counts)
            yield Finding(f"{text.format(low=low, high=1 - low)} on {where}.", RESTRICT)


def one_row(fit: CrossFit) -> Iterator[Finding]:
    """Find a row that carries most of the variance. It points to the outcome if that is what sets it apart."""
    row = influential_rows(fit).iloc[0]
    if not row["share of variance"] > _MOST:
        return
    text = f"One row, number {row.name} counting from 0, carries {row['share of variance']:.0%} of the variance"
    seen = fit.rows(fit.seen).take(fit.rows(fit.seen).labeled)
    residual_size = abs(row["residual"]) / (np.median(np.abs(seen.residual)) or np.abs(seen.residual).mean() or 1)
    if residual_size > abs(row["weight"]) / np.abs(seen.alpha).mean():
        outcome = fit.stack.roles.outcome
        yield Finding(
            f"{text}, so the interval cannot be trusted. Its {outcome!r} is {row['outcome']:.6g}.",
            "Check that value; for a long tail, analyse a capped or transformed outcome.",
            (outcome,),
        )
    else:
        yield Finding(f"{text}, so the interval cannot be trusted.", "Check that row's covariates.")


def shift(fit: CrossFit, *, default_beta: bool) -> Iterator[Finding]:
    """Find a difference between the samples that the settings ignore."""
    if not (default_beta or fit.setup.same_population) or not (names := shifted_covariates(fit)):
        return
    text = f"The labeled and unlabeled samples clearly differ in {list(names[:5])}"
    if fit.setup.same_population:
        text += ", but same_population=True says that they do not, so the estimate may be biased."
        yield Finding(text, "Drop that statement.", names)
    else:
        text += f", and beta was left at its default, so the target is {fit.setup.design.population()}."
        yield Finding(
            text, "Set beta=0.0 for the unlabeled rows' population, or beta=1.0 for the labeled rows'.", names
        )


def few_clusters(fit: CrossFit, arms: list[Arm]) -> Iterator[Finding]:
    """Find too few labeled clusters for a cluster-robust variance, in all or in one arm."""
    if fit.stack.clusters is None:
        return
    labeled = np.any([arm.own for arm in arms], axis=0)
    groups = [("The labeled rows", labeled, _FEW_CLUSTERS)]
    groups += [
        (f"The labeled rows of the {word} arm", arm.own, _FEW_CLUSTERS // 2)
        for word, arm in zip(ARMS, arms, strict=True)
    ]
    for name, ids in zip(fit.stack.roles.clusters, fit.stack.clusters[fit.seen.position].T, strict=True):
        for subject, rows, least in groups:
            sizes = np.bincount(ids[rows]).astype(float)
            count = np.count_nonzero(sizes)
            if count < least or effective_size(sizes) < least / 2:
                yield Finding(
                    f"{subject} lie in {count} clusters of {name!r}, worth {effective_size(sizes):.1f} of equal size. "
                    "With so few, a cluster-robust interval is too short.",
                    "Label rows in more clusters.",
                )
                return


def few_unlabeled(fit: CrossFit) -> Iterator[Finding]:
    """Find an unlabeled sample too small for its own sampling error to be estimated."""
    design = fit.setup.design
    sizes = fit.sample.survey
    if fit.stack.clusters is not None:
        sizes = np.bincount(fit.stack.clusters[fit.sample.position, 0], sizes)
    if design.two_sample and design.beta < 0.9 and (size := effective_size(sizes)) < _FEW_EFFECTIVE:
        yield Finding(
            f"The {design.l} unlabeled rows count as {size:.1f} independent ones, too few to estimate their "
            "sampling error, so the interval may be too short.",
            "Check their survey weights and clusters.",
        )


def given_values(fit: CrossFit, used: set[str]) -> Iterator[Finding]:
    """Find pretrained models and predictions that do not do what the user will expect."""
    learners = fit.trainer.learners.by_name
    given = fit.predictor.external
    control, treated = learners.get("ml_g0"), learners.get("ml_g1")
    if is_pretrained(control) and getattr(control, "estimator", control) is getattr(treated, "estimator", treated):
        yield Finding(
            "ml_g is one pretrained model for both arms, so the fitted effect is 0 on every row.",
            "Give each arm its own, as ml_g={0: control_model, 1: treated_model}.",
        )
    if "ml_s" in used and ("ml_s" in given or is_pretrained(learners.get("ml_s"))) and np.ptp(fit.sample.survey) > 0:
        yield Finding(
            "The given ml_s is used as it is.", "It must be the chance of a label in the survey-weighted stack."
        )
    # Predictions fed back from a fit with riesz hold all that it stored.
    spare = {"ml_m", "ml_s"} if "riesz0" in given else set()
    spare |= {"ml_s"} if np.all(given.get("ml_s") == 1) else set()  # true of data with no unlabeled rows
    if unused := [name for name, values in given.items() if name not in used | spare and not np.isnan(values).all()]:
        why = (
            "the labeled rows are the target"
            if fit.setup.design.beta == 1 and unused == ["ml_s"]
            else "riesz or refine replaces them"
        )
        yield Finding(f"The external_predictions for {unused} are not used in the estimate: {why}.", "Leave them out.")
