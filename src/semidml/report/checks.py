"""Signs that a fit's interval may mislead. Each check yields what it finds; ``verdict`` decides what is said."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.data.codes import missing_codes
from semidml.data.table import MISSED_ROWS
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result
from semidml.learners.metadata import takes_weights
from semidml.learners.parts import is_pretrained
from semidml.nuisances.base import External, Nuisance
from semidml.nuisances.factors import of_design
from semidml.nuisances.known import KnownValues
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.predicted import Predicted, Unavailable
from semidml.refine.balance import is_balance
from semidml.report.gaps import separating_covariates, shifted_covariates
from semidml.report.influence import heaviest_cluster, influential_rows, stray_value
from semidml.report.overlap import Arm, unsupported
from semidml.riesz.base import effective_size
from semidml.scores import Rows

_FEW_EFFECTIVE = 10
_SMALL_SHARE = 0.1
_MUCH_BEYOND = 0.15
_CONTRADICTS = 3.5  # standard errors
_MOST = 0.6
_FEW_CLUSTERS = 20
RESTRICT = "Restrict the target to where both arms have labeled rows."


@dataclass(frozen=True)
class Finding:
    """What was seen, what to do about it, and the columns that it points to."""

    text: str
    remedy: str
    columns: tuple[Hashable, ...] = ()


def codes(fit: FitResult) -> Iterator[Finding]:
    """Find missing-value codes in the outcome, and in the covariates of either sample."""
    encoder = fit.table.encoder
    x = fit.pool.x if fit.design.beta < 1 else fit.seen.x
    columns = {name: x[:, j] for j, name in enumerate(encoder.origins) if name not in encoder.levels}
    columns[fit.table.roles.outcome] = fit.seen.block.y
    found = {name: values for name, column in columns.items() if (values := missing_codes(column))}
    if found:
        listed = "; ".join(f"{name!r} holds {', '.join(f'{v:.10g}' for v in values)}" for name, values in found.items())
        yield Finding(
            f"Some values look like codes for a missing value, and were used as numbers: {listed}.",
            "If they are codes, replace them by NaN.",
            tuple(found),
        )


def separation(fit: FitResult) -> Iterator[Finding]:
    """Find covariates that tell the arms apart."""
    if not fit.nuisances.propensity.exists or fit.nuisances.propensity.is_known:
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


def support(fit: FitResult, arms: list[Arm], known: set[Hashable]) -> Iterator[Finding]:
    """Find values that the target has and the labeled rows, or one arm's, lack. ``known`` columns are skipped."""
    found: dict[Hashable, str] = {}
    if fit.design.beta < 1:
        for each in unsupported(fit)[0]:
            if each.serious:
                text = f"{each.covariate!r} {each.values} on {each.share * fit.design.l:.0f} rows"
                found.setdefault(each.covariate, f"{text}, which no labeled row has")
    x = fit.pool.x
    encoder = fit.table.encoder
    for arm in arms:
        own = fit.seen.x[arm.own]
        for j in np.flatnonzero((own == own[0]).all(axis=0)):
            share = arm.debiased_mass @ (np.abs(x[:, j] - own[0, j]) > 0) / arm.debiased_mass.sum()
            if share * len(own) > MISSED_ROWS:
                text = f"{encoder.names[j]!r} is {own[0, j]:g} on every labeled {arm.name} row"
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
    """Find arms that do not reach the target, that few rows carry, or whose weights have the wrong size."""
    for arm in arms:
        if arm.beyond > max(_MUCH_BEYOND, 8 / max(arm.n_rows, 1)):
            yield Finding(
                f"Weak overlap: {arm.beyond:.0%} of the target lies beyond the support of {_rows_of(arm)}.", RESTRICT
            )
    for arm in arms:
        if arm.effective_rows < max(_FEW_EFFECTIVE, _SMALL_SHARE * arm.n_rows):
            yield Finding(
                f"Weak overlap: {_rows_of(arm)} count as {arm.effective_rows:.1f} after weighting, "
                "so the interval may be too short.",
                RESTRICT if arm.n_rows >= _FEW_EFFECTIVE else "Label more rows.",
            )
    for arm in arms:
        if abs(np.log(max(arm.total, 1e-9))) > max(0.2, 3 / np.sqrt(max(arm.effective_rows, 1))):
            yield Finding(
                f"The weights of the {arm.name} arm add up to {arm.total:.2g} times the target's mass.",
                "Check that ml_m and ml_s give calibrated probabilities, or set normalize_ipw=True.",
            )


def _rows_of(arm: Arm) -> str:
    return f"the {arm.n_rows} labeled rows of the {arm.name} arm"


def clipping(result: Result) -> Iterator[Finding]:
    """Count the clipped values that a score uses: on the seen rows of the worst repetition, and on the sample."""
    fit = result.first
    seen = "labeled or dropped-out" if fit.table.seen.has_lost_outcomes else "labeled"
    sampled = "unlabeled" if fit.sample is fit.rest else "sampled unlabeled"
    for nuisance in fit.nuisances:
        on_seen = max(each.seen.clipped.get(nuisance.name, 0) for each in result.fits)
        on_sample = fit.sample.clipped.get(nuisance.name, 0) if _scores_unlabeled_rows(fit, nuisance) else 0
        if not on_seen and not on_sample:
            continue
        arm = fit.table.arm_names[nuisance.arm]
        for_arm = f" for the {arm} arm" * bool(fit.nuisances.arm_chances)
        low, high = nuisance.limits(fit.setup)
        what = nuisance.clip_text.format(name=nuisance.name, low=low, high=high, arm=arm, for_arm=for_arm)
        also = f" and {on_sample} of {len(fit.sample)} {sampled} rows" if on_sample else ""
        yield Finding(f"{what} on {on_seen} of {fit.design.m} {seen} rows{also}.", RESTRICT)


def _scores_unlabeled_rows(fit: FitResult, nuisance: Nuisance) -> bool:
    """Tell whether a weight enters their score: a tilt's propensity does, and all do once TMLE moves the outcomes."""
    tilts = nuisance is fit.nuisances.propensity and not fit.score.tilt.constant
    return tilts or fit.before(is_balance).rows().mu is not fit.seen.mu


def one_row(estimate: Estimate, *, or_cluster: bool) -> Iterator[Finding]:
    """Find a row or a cluster that carries most of the variance, and any column in which it is far out."""
    fit = estimate.fit
    row = influential_rows(estimate).iloc[0]
    doubt = "of the variance, so the interval cannot be trusted."
    if not row["share of variance"] > _MOST:
        name, cluster, share = heaviest_cluster(estimate)
        if or_cluster and share > _MOST:
            yield Finding(
                f"One cluster, {name!r} = {cluster}, carries {share:.0%} {doubt}",
                "Check its rows.",
                (fit.table.roles.outcome,),
            )
        return
    text = f"One row, number {row.name} counting from 0, carries {row['share of variance']:.0%} {doubt}"
    seen = fit.rows().take(fit.rows().labeled)
    residual_size = abs(row["residual"]) / (np.median(np.abs(seen.residual)) or np.abs(seen.residual).mean() or 1)
    if (stray := stray_value(fit)) and stray[0] == row.name:
        yield Finding(f"{text} Its {stray[1]!r} is {stray[2]:.6g}.", "Check that value.", stray[1:2])
    elif residual_size > abs(row["weight"]) / np.abs(seen.weight).mean():
        outcome = fit.table.roles.outcome
        yield Finding(
            f"{text} Its {outcome!r} is {row['outcome']:.6g}.",
            "Check that value; for a long tail, analyse a capped or transformed outcome.",
            (outcome,),
        )
    else:
        yield Finding(text, "Check that row's covariates.")


def shift(fit: FitResult, *, default_beta: bool) -> Iterator[Finding]:
    """Find a difference between the samples that the settings ignore."""
    if not (default_beta or fit.setup.same_population) or not (names := shifted_covariates(fit)):
        return
    text = f"The labeled and unlabeled samples clearly differ in {list(names[:5])}"
    if fit.setup.same_population:
        text += ", but same_population=True says that they do not, so the estimate may be biased."
        yield Finding(text, "Drop that statement.", names)
    else:
        text += f", and beta was left at its default, so the target is {fit.design.population()}."
        yield Finding(
            text, "Set beta=0.0 for the unlabeled rows' population, or beta=1.0 for the labeled rows'.", names
        )


def few_clusters(fit: FitResult, arms: list[Arm]) -> Iterator[Finding]:
    """Find too few labeled clusters for a cluster-robust variance, in all or in one arm."""
    if fit.table.clusters is None:
        return
    labeled = np.any([arm.own for arm in arms], axis=0)
    groups = [("The labeled rows", labeled, _FEW_CLUSTERS)]
    groups += [(f"The labeled rows of the {arm.name} arm", arm.own, _FEW_CLUSTERS // 2) for arm in arms]
    for name, ids in zip(fit.table.roles.clusters, fit.table.clusters[fit.seen.position].T, strict=True):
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


def few_unlabeled(fit: FitResult) -> Iterator[Finding]:
    """Find an unlabeled sample too small for its own sampling error to be estimated."""
    design = fit.design
    sizes = fit.sample.survey
    if fit.sample.block.cluster is not None:
        sizes = np.bincount(fit.sample.block.cluster, sizes)
    if design.two_sample and design.beta < 0.9 and (size := effective_size(sizes)) < _FEW_EFFECTIVE:
        yield Finding(
            f"The {design.l} unlabeled rows count as {size:.1f} independent ones, too few to estimate their "
            "sampling error, so the interval may be too short.",
            "Check their survey weights and clusters.",
        )


def known_chances(fit: FitResult) -> Iterator[Finding]:
    """Find a known probability that the data contradict, in its level or in how it varies."""
    for nuisance in (each for each in fit.nuisances if each.is_known):
        pool = nuisance.examples(fit.pool).pool
        try:
            stated = pool.join(partial(_stated, nuisance))
        except Unavailable:  # it is given on the labeled rows alone
            continue
        outcome = pool.join(nuisance.truth)
        if np.isnan(stated[~np.isnan(outcome)]).any():  # or on the rows with an outcome alone
            continue
        counts = pool.join(nuisance.design_weight) * pool.join(lambda rows: np.full(len(rows), rows.stands_for))
        counts *= ~np.isnan(outcome)
        mean, rate = (np.average(np.nan_to_num(each), weights=counts) for each in (stated, outcome))
        errors = counts * np.nan_to_num(outcome - stated)
        for direction in (np.ones(len(stated)), np.nan_to_num(stated - mean).round(12)):
            variance = np.nansum((counts * direction) ** 2 * stated * (1 - stated))
            # Clusters and heavy weights can make the spread wider than that.
            terms = errors * direction if pool.groups is None else np.bincount(pool.groups, errors * direction)
            variance = max(variance, terms @ terms)
            if abs(errors @ direction) > _CONTRADICTS * np.sqrt(variance) + 1e-6:
                how = (
                    f"it averages {mean:.3g}, and the data show {rate:.3g}"
                    if direction.all() and not np.ptp(direction)
                    else "rows with higher values are not picked that much more often"
                )
                argument = nuisance.name.rstrip("0123456789")
                yield Finding(
                    f"The known {argument} does not fit the data: {how}.", "Check it, or leave it to be learned."
                )
                return


def _stated(nuisance: Nuisance, rows: Predicted) -> Vector:
    stated = nuisance.stored(rows, Rows(rows))
    return of_design(rows, stated) if isinstance(nuisance, Labeling) else stated


def one_outcome_model(fit: FitResult) -> Iterator[Finding]:
    """Find a pretrained model that serves two arms."""
    nuisances = fit.nuisances
    pretrained = [
        getattr(each.learner, "estimator", each.learner) for each in nuisances.outcomes if is_pretrained(each.learner)
    ]
    if len(set(map(id, pretrained))) < len(pretrained):
        yield Finding(
            "ml_g is one pretrained model for both arms, so the fitted effect is 0 on every row.",
            "Give each arm its own, as ml_g={0: control_model, 1: treated_model}.",
        )


def unweighted_propensity(fit: FitResult) -> Iterator[Finding]:
    """Find an ``ml_m`` that could not be given the design's weights, where those differ between the arms."""
    for each in (fit.nuisances.propensity, *fit.nuisances.arm_chances):
        if each.learner is None or is_pretrained(each.learner) or takes_weights(each.learner):
            continue
        weights = each.design_weight(fit.seen)
        # The weighted errors of a propensity that suits the weighted rows have mean 0.
        errors = (weights - weights.mean()) * (each.truth(fit.seen) - each.chance(fit.seen, each.arm))
        if abs(errors.sum()) > _CONTRADICTS * np.linalg.norm(errors):
            yield Finding(
                f"ml_m = {fit.running.describe(each.learner)} takes no sample_weight, so it was fitted without the "
                "survey weights or the known ml_s, and it does not fit the weighted rows.",
                "Use a classifier that takes sample_weight, or ml_m='auto'.",
            )
            return


def given_values(fit: FitResult, used: set[str]) -> Iterator[Finding]:
    """Find pretrained models and predictions that do not do what the user will expect."""
    nuisances = fit.nuisances
    labeling = nuisances.labeling
    if (
        labeling.name in used
        and (labeling.given or is_pretrained(labeling.learner))
        and fit.design.two_sample
        and np.ptp(fit.sample.survey) > 0
    ):
        yield Finding(
            "The given ml_s is used as it is.", "It must be the chance of a label in the survey-weighted stack."
        )
    if any(each.given for each in [*nuisances.arm_weights, *nuisances.representers]):
        return  # predictions fed back from a fit with riesz hold all that it stored
    # A Riesz learner's weights absorb a known factor that is constant, and no other.
    is_direct = nuisances.representers[0].exists
    used = used | {each.name for each in nuisances.known_factors.factors if each.varies or not is_direct}
    # NaN says nothing, and nor does a chance of 1 where every row is labeled.
    unused = [
        each.name
        for each in nuisances
        if isinstance(each.given, External | KnownValues)
        and each not in nuisances.responses
        and (np.nan_to_num(each.given.values, nan=1) != 1).any()
        and each.name not in used
    ]
    if unused:
        given = "known values" if nuisances[unused[0]].is_known else "external_predictions"
        is_target = fit.design.beta == 1 and unused == [labeling.name]
        why = "the labeled rows are the target" if is_target else "riesz or refine replaces them"
        yield Finding(f"The {given} for {unused} are not used in the estimate: {why}.", "Leave them out.")
