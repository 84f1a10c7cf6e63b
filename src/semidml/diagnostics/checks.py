"""Checks of what the user stated or assumed, where the data can contradict it."""

import contextlib
from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.diagnostics.imbalance import checked_columns, shifted_covariates, standard_scores
from semidml.diagnostics.stakes import CONTRADICTS, Stakes
from semidml.findings import UNBOUNDED, Finding
from semidml.inference.subgroups import FEWEST_OUTCOMES
from semidml.learners.metadata import takes_weights
from semidml.learners.parts import is_pretrained
from semidml.nuisances.base import External, Nuisance
from semidml.nuisances.factors import Selection, of_design
from semidml.nuisances.known import KnownValues
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.predicted import Predicted, Unavailable
from semidml.scores import Rows
from semidml.scores.rows import own_arm
from semidml.superlearners.linear import is_plain_regression
from semidml.toolkit.groups import is_nested
from semidml.toolkit.sample import effective_size

_IMBALANCE_LEVEL = 0.003  # of the test of all covariates together
_MOST_PARTIALLED = 200  # covariates, for the sake of time
_EXACT, _MOST_EXACT = 1e-5, 0.25  # a risk that no finite coefficients give, and the share of an arm that may have one
_UNEVEN, _ROWS_PER_COEFFICIENT = 0.8, 5  # weights that leave less of the rows need so many for each coefficient
_MOST_BIAS = 1.5  # of p cv / sqrt(n), from which weighted regressions on real outcomes began to miss


def _differ_in(names: tuple[Hashable, ...]) -> str:
    return f"The labeled and unlabeled samples clearly differ in {list(names[:5])}"


def populations_differ(fit: FitResult) -> Iterator[Finding]:
    """Find a difference between the samples, which ``same_population=True`` denies."""
    if names := shifted_covariates(fit):
        text = f"{_differ_in(names)}, but same_population=True says that they do not, so the estimate may be biased."
        yield Finding("populations_differ", text, "Drop that statement.", UNBOUNDED, names)


def default_beta(stakes: Stakes) -> Iterator[Finding]:
    """Find a difference between the samples that makes the choice of beta matter."""
    fit = stakes.fit
    if not (names := shifted_covariates(fit)):
        return
    survey = fit.pool.join(lambda rows: rows.survey / len(rows)) * np.where(fit.pool.is_seen, 1, -1)
    yield Finding(
        "default_beta",
        f"{_differ_in(names)}, and beta was left at its default, so the target is {fit.target.description}.",
        "Set beta=0.0 for the unlabeled rows' population, or beta=1.0 for the labeled rows'.",
        max(stakes.of_move(survey @ stakes.effect_on_pool(contrast), contrast) for contrast in stakes.contrasts),
        names,
    )


def weights_scale(stakes: Stakes) -> Iterator[Finding]:
    """Find ``weights`` that do not average 1. On plain data they act as in DoubleML, which does not warn of that."""
    estimate = stakes.result.estimates[0]
    if not estimate.has_unit_weights and not stakes.fit.table.is_plain:
        yield Finding(
            "weights_scale",
            f"weights average {estimate.factor:.3g} over the target population, so the estimate is that multiple of "
            "the weighted effect.",
            "Divide them by it.",
            UNBOUNDED,
        )


def unused_outcomes(stakes: Stakes) -> Iterator[Finding]:
    """Compare the outcomes of rows with no treatment with what the labeled rows predict for them."""
    fit = stakes.fit
    if (outcomes := fit.table.unused_outcomes) is None:
        return
    name = fit.table.roles.outcome
    known = np.flatnonzero(~np.isnan(outcomes))
    text = f"{len(known)} rows have an outcome but no treatment, so they count as unlabeled."
    has_outcome = np.isin(fit.sample.position, known)
    is_by_design = fit.nuisances.known_factors.varying(Selection.LABELED) or not fit.target.uses_unlabeled_rows
    if is_by_design or not fit.score.has_signals or not fit.sample.survey[has_outcome].any():
        yield Finding("unused_outcomes", text)
        return
    y = fit.study.outcome.unused(fit, has_outcome)
    shares = fit.sample.survey[has_outcome] / fit.sample.survey[has_outcome].sum()
    mu = np.array(fit.rows(fit.sample).mu)[:, has_outcome]
    in_arms = _likely_arms(fit, has_outcome, mu, shares, y)
    predicted = (in_arms * mu).sum(axis=0)
    gap = shares @ (y - predicted)
    terms = shares * (y - predicted - gap)
    clusters = fit.sample.block.cluster
    # A few outcomes may all be alike by chance, so they get at least the spread of the labeled rows' residuals.
    own_error = max(
        np.linalg.norm(terms if clusters is None else np.bincount(clusters[has_outcome], terms)),
        np.linalg.norm(shares) * np.nanstd(fit.table.seen.y - own_arm(fit.seen.d, fit.rows().mu)),
    )
    prediction = stakes.contrasts[0].at(tuple(in_arms @ shares))
    if abs(gap) <= CONTRADICTS * np.hypot(own_error, prediction.se / prediction.factor):
        yield Finding("unused_outcomes", text)
        return
    means = (
        f" Their mean {fit.study.outcome.text} is {shares @ y:.3g}, where the labeled rows predict "
        f"{shares @ predicted:.3g}."
    )
    yield Finding(
        "unused_outcomes",
        f"{text}{means} So labels are not missing at random: if they depend on the outcome, as in a "
        "case-cohort study, the estimate is biased.",
        "If those rows had a treatment that was not recorded, name it in subsample_cols. Or give each row's "
        "probability of a label as ml_s=Known(column).",
        stakes.of_arm(gap * fit.sample.design_target[has_outcome].sum() / fit.target.n, 0),
        (name,),
        means * (len(y) < FEWEST_OUTCOMES),
    )


def _likely_arms(fit: FitResult, rows: Mask, mu: Matrix, shares: Vector, y: Vector) -> Matrix:
    """Return the probabilities of the arms on some rows of the sample, a row per arm.

    Outside a trial, or in another population, treatment may follow any rule. Then take the one that suits y best.
    """
    propensities = [representer.propensity for representer in fit.nuisances.representers]
    is_shared = not fit.target.two_sample and len(fit.table.all_levels) == len(mu)
    if is_shared and all(propensity.learner is not None for propensity in propensities):
        probabilities = np.array(
            [propensity.probability(fit.sample, arm)[rows] for arm, propensity in enumerate(propensities)]
        )
        return probabilities / probabilities.sum(axis=0)
    lowest, highest = (np.eye(len(mu))[:, pick(mu, axis=0)] for pick in (np.argmin, np.argmax))
    mix = np.interp(shares @ y, [shares @ mu.min(axis=0), shares @ mu.max(axis=0)], [0, 1])
    return lowest + mix * (highest - lowest)


def known_probabilities(stakes: Stakes) -> Iterator[Finding]:
    """Find a known probability that the data contradict: in its level, in how it varies, or along a covariate."""
    for nuisance in (candidate for candidate in stakes.fit.nuisances if candidate.is_known):
        with contextlib.suppress(Unavailable):  # it is given on the labeled rows alone
            if finding := _contradiction(stakes, nuisance):
                yield finding
                return


def _contradiction(stakes: Stakes, nuisance: Nuisance) -> Finding | None:
    fit = stakes.fit
    pool = nuisance.examples(fit.pool).pool
    stated = pool.join(partial(_stated, nuisance))
    picked = pool.join(nuisance.truth)
    applies = ~np.isnan(picked)
    if np.isnan(stated[applies]).any():  # it is given on the rows with an outcome alone
        return None
    counts = applies * pool.join(lambda rows: nuisance.design_weight(rows) * rows.stands_for)
    stated, picked = (np.where(applies, column, 0.0) for column in (stated, picked))
    mean, rate = (np.average(column, weights=counts) for column in (stated, picked))
    errors = counts * (picked - stated)
    z = partial(z_scores, errors, counts**2 * stated * (1 - stated), pool.groups)
    argument = nuisance.name.rstrip("0123456789")
    level, slope = z(np.column_stack([np.ones(len(stated)), (stated - mean).round(12)]))
    if max(level, slope) > CONTRADICTS:
        how = "rows with higher values are not picked that much more often"
        how = f"it averages {mean:.3g}, and the data show {rate:.3g}" if level > CONTRADICTS else how
        text = f"The known {argument} does not fit the data: {how}."
        return Finding("known_contradicted", text, "Check it, or leave it to be learned.", UNBOUNDED)
    x, origins = checked_columns(fit)
    covariates = standard_scores(x[: len(pool)])
    covariates = covariates - np.average(covariates, axis=0, weights=counts)
    along = z(covariates)
    if len(along) <= _MOST_PARTIALLED:  # what the other covariates leave of each shows an imbalance more sharply
        partialled = covariates @ np.linalg.inv(covariates.T @ covariates + np.eye(len(along)))
        along = np.maximum(along, z(partialled / (partialled.std(axis=0) + 1e-12)))
    if along.max() < norm.isf(_IMBALANCE_LEVEL / 2 / len(along)):
        return None
    name = origins[np.argmax(along)]
    mu = pool.join(lambda rows: fit.rows(rows).mu[nuisance.arm])
    # How far the picked rows' predicted outcomes are from the others'.
    gap = errors @ (mu - np.average(mu, weights=counts)) / (counts @ (stated * (1 - stated)))
    remedy = f"check {argument}, or leave it to be learned."
    return Finding(
        "known_contradicted",
        f"The known {argument} does not fit the data: the rows that it picked differ in {name!r} more than it allows.",
        f"If {name!r} was measured after treatment, leave it out of x_cols. If not, {remedy}",
        stakes.of_arm(gap, nuisance.arm),
        (name,),
    )


def z_scores(errors: Vector, variances: Vector, groups: Index | None, directions: Matrix) -> Vector:
    """Test that errors with these variances have mean 0 along each column."""
    terms = directions.T * errors
    # Clusters and heavy weights can make the spread wider than the probabilities alone do.
    terms = terms if groups is None else np.array([np.bincount(groups, term) for term in terms])
    variance = np.maximum(variances @ directions**2, (terms**2).sum(axis=1))
    return np.abs(errors @ directions) / (np.sqrt(variance) + 1e-6)


def _stated(nuisance: Nuisance, rows: Predicted) -> Vector:
    stated = nuisance.stored(rows, Rows(rows))
    return of_design(rows, stated) if isinstance(nuisance, Labeling) else stated


def one_outcome_model(fit: FitResult) -> Iterator[Finding]:
    """Find a pretrained model that serves two arms."""
    nuisances = fit.nuisances
    pretrained = [
        getattr(regression.learner, "estimator", regression.learner)
        for regression in nuisances.outcomes
        if is_pretrained(regression.learner)
    ]
    if len(set(map(id, pretrained))) < len(pretrained):
        yield Finding(
            "one_outcome_model",
            "ml_g is one pretrained model for both arms, so the fitted effect is 0 on every row.",
            "Give each arm its own, as ml_g={0: control_model, 1: treated_model}.",
            UNBOUNDED,
        )


def overfitted_regression(fit: FitResult) -> Iterator[Finding]:
    """Find a regression of ``ml_g="linear"`` that has too many coefficients for its outcomes.

    Its residuals may then hide more of the noise than their leverage says. And if its weights follow the residuals, it
    has a bias of the order p cv / sqrt(n) standard errors: with p coefficients, the weights' coefficient of variation
    cv, and the effective sample size n.
    """
    y = fit.table.seen.y
    for regression in (*fit.nuisances.completion.inputs, *fit.nuisances.outcomes):
        if not is_plain_regression(regression.learner):
            continue
        own = fit.table.seen.in_arm(regression.arm)
        is_exact = np.abs(y - fit.seen.raw(regression)[0])[own] < _EXACT
        size = effective_size(regression.design_weight(fit.seen)[own])
        n_coefficients = 1 + len(fit.table.encoder.names)
        is_small = size < _UNEVEN * own.sum() and size < _ROWS_PER_COEFFICIENT * n_coefficients
        squared_cv = own.sum() / size - 1
        if fit.study.outcome.is_risk and np.ptp(y[own]) and is_exact.mean() > _MOST_EXACT:
            fault = f"predicts {is_exact.sum():,} of its {own.sum():,} outcomes exactly (separation)"
        elif is_small or n_coefficients**2 * squared_cv / size > _MOST_BIAS**2:
            fault = f"has {n_coefficients} coefficients, and its weighted outcomes are worth only {size:.0f}"
        else:
            continue
        yield Finding(
            "overfitted_regression",
            f"The regression of the {fit.table.arm_names[regression.arm]} arm {fault}, so the estimate may be biased "
            "and its confidence interval too short.",
            "Name fewer covariates in x_cols, or use ml_g='auto'.",
            UNBOUNDED,
        )
        return


def cluster_effects(fit: FitResult) -> Iterator[Finding]:
    """Find a categorical covariate that names the clusters, as fixed effects do."""
    if (cluster := fit.table.seen.cluster) is None:
        return
    for name in fit.modelled_categories:
        codes = pd.factorize(fit.seen.frame[name])[0]
        if is_nested(codes, cluster) and is_nested(cluster, codes):
            yield Finding(
                "cluster_levels",
                f"{name!r} has a level for each cluster. A cluster stays in one fold, so no learner sees the levels "
                "that it must predict, and the confidence interval can be much wider than with fixed effects.",
                "",
                0.0,
                (name,),
            )


def unweighted_propensity(fit: FitResult) -> Iterator[Finding]:
    """Find an ``ml_m`` that could not be given the design's weights, where those differ between the arms."""
    for propensity in (fit.nuisances.propensity, *fit.nuisances.arm_propensities):
        if propensity.learner is None or is_pretrained(propensity.learner) or takes_weights(propensity.learner):
            continue
        weights = propensity.design_weight(fit.seen)
        # The weighted errors of a propensity that suits the weighted rows have mean 0.
        errors = (weights - weights.mean()) * (
            propensity.truth(fit.seen) - propensity.probability(fit.seen, propensity.arm)
        )
        if abs(errors.sum()) > CONTRADICTS * np.linalg.norm(errors):
            yield Finding(
                "unweighted_propensity",
                f"ml_m = {fit.running.describe(propensity.learner)} takes no sample_weight, so it was fitted without "
                "the survey weights or the known ml_s, and it does not fit the weighted rows.",
                "Use a classifier that takes sample_weight, or ml_m='auto'.",
                UNBOUNDED,
            )
            return


def given_values(stakes: Stakes) -> Iterator[Finding]:
    """Find pretrained models and predictions that do not do what the user will expect."""
    fit = stakes.fit
    used = stakes.result.used
    nuisances = fit.nuisances
    labeling = nuisances.labeling
    if (
        labeling.name in used
        and (labeling.given or is_pretrained(labeling.learner))
        and fit.target.two_sample
        and np.ptp(fit.sample.survey) > 0
    ):
        yield Finding(
            "given_sampling_score",
            "The given ml_s is used as it is.",
            "It must be the survey-weighted probability of a label among both samples' rows.",
            0.0 if labeling.is_known else UNBOUNDED,  # a known one is checked against the data
        )
    if any(weights.given for weights in [*nuisances.arm_weights, *nuisances.representers]):
        return  # predictions fed back from a fit with riesz hold all that it stored
    # A Riesz learner's weights absorb a known factor that is constant, and no other.
    is_direct = nuisances.representers[0].exists
    used = used | {factor.name for factor in nuisances.known_factors.factors if factor.varies or not is_direct}
    unused = [
        nuisance
        for nuisance in nuisances
        if isinstance(nuisance.given, External | KnownValues)
        and nuisance not in nuisances.responses
        and nuisance.name not in used
        # NaN says nothing, and nor does a probability of 1 where every row is labeled.
        and (np.nan_to_num(nuisance.given.values, nan=1) != 1).any()
        # The study's own check of its arguments names this one.
        and not (nuisance is labeling and labeling.is_known and not fit.target.uses_unlabeled_rows)
    ]
    if unused:
        is_known = unused[0].is_known
        names = [nuisance.name for nuisance in unused]
        is_target = not fit.target.uses_unlabeled_rows and unused == [labeling]
        why = "the labeled rows are the target" if is_target else "riesz or refine replaces them"
        yield Finding(
            "unused_values",
            f"The {'known values' if is_known else 'external_predictions'} for {names} "
            f"are not used in the estimate: {why}.",
            "Leave them out.",
            0.0 if is_known else UNBOUNDED,  # what replaces a known probability estimates the same thing
        )
