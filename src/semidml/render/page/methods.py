"""A methods paragraph that is true of one fit, with its assumptions and references."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

import numpy as np

from semidml.crossfit.result import FitResult
from semidml.data.events import End
from semidml.display.parts import Display
from semidml.display.prose import listed, sentence_case
from semidml.learners.parts import is_default, is_pretrained
from semidml.nuisances.base import Nuisance
from semidml.nuisances.factors import Stage
from semidml.refine import TMLE, Balance, Iterative, PowerTuning
from semidml.render.page.contents import Contents
from semidml.render.page.references import cited_in

_MOST_NAMED = 20  # covariates; the baseline table has them all
_STEPS = {
    Balance: "augmented balancing, which calibrates each arm's weights on the covariates that predict the outcome",
    TMLE: "a targeted maximum likelihood update",
    Iterative: "iterated refits of the weights, with a targeted maximum likelihood update",
    PowerTuning: "power tuning of how far the outcome model is trusted",
}


def methods(contents: Contents) -> Display:
    """Return the paragraphs, the assumptions and the references."""
    paragraphs = [
        " ".join(
            [
                *_target(contents),
                *_estimator(contents),
                *_outcome(contents),
                *_models(contents.fit, contents.result.used),
            ]
        ),
        " ".join([*_intervals(contents), *_further(contents), f"The software was semidml {version('semidml')}."]),
    ]
    references = cited_in(" ".join(paragraphs))
    return Display("", [*paragraphs, ("Assumptions", list(_assumptions(contents))), ("References", references)])


def _target(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    names = contents.names
    design = fit.design
    cause = listed([names.arms[arm] for arm in contents.compared]) + f", against {names.arms[contents.base]},"
    what = f"the average effect of {cause if names.has_named_arms else names.treatment} on " * bool(contents.compared)
    yield f"We estimated {what}{names.outcome if what and names.measure == 'mean' else names.quantity} {names.where}."
    if (margins := fit.table.margins) is not None:
        matched = names.columns(list(dict.fromkeys(each.covariate for each in margins.margins)))
        yield (
            f"The study's {design.m:,} rows were reweighted to the target's published figures for {matched}, with the "
            "weights of a "
            "matching-adjusted indirect comparison (Signorovitch et al., 2010)."
        )
    elif design.l and design.beta == 1:
        yield f"The study has {design.m:,} rows. A further {design.l:,} with covariates alone played no part."
    elif design.l and names.is_transported:
        yield (
            f"The results of the study's {design.m:,} rows were transported with a separate sample of {design.l:,} "
            "rows that have covariates alone (Dahabreh et al., 2020), by the efficient score (Kato, 2025)."
        )
    elif design.l:
        yield (
            f"Treatment was observed on {design.m:,} of {design.n:,} rows. The others have covariates alone, and "
            "entered through their predicted outcomes (Kato, 2025)."
        )


def _estimator(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    covariates = fit.table.encoder.columns
    adjusted = contents.names.columns(covariates) if len(covariates) <= _MOST_NAMED else f"{len(covariates)} covariates"
    kind = "augmented inverse probability weighting, which is doubly robust (Robins et al., 1994)"
    yield (
        f"We used {kind if fit.score.has_signals else f'the score {type(fit.score).__name__}'}, with adjustment for "
        f"{adjusted}."
    )
    is_learned = any(each.learner is not None and not is_pretrained(each.learner) for each in fit.nuisances)
    if is_learned and fit.split.n_folds > 1:
        n_rep = len(contents.result.estimates)
        repeated = f", and the results are medians over {n_rep} repetitions" * (n_rep > 1)
        yield f"Models were cross-fitted in {fit.split.n_folds} folds (Chernozhukov et al., 2018){repeated}."
    elif is_learned:
        yield "Models were not cross-fitted."
    if fit.setup.weights is not None:
        yield "Rows count by weights that the analyst gave."


def _outcome(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    table = fit.table
    if table.censored.any():
        yield (
            "Censored times were completed by a doubly robust transformation (Sandqvist, 2024), which "
            "does not assume proportional hazards."
        )
    if table.seen.follow_up is not None and (table.seen.follow_up.end == End.COMPETING).any():
        levels = listed(list(map(repr, table.seen.follow_up.levels[End.COMPETING])))
        yield f"Competing events ({levels}) were not treated as censoring, so a risk is a cumulative incidence."
    if fit.imputation is not None:
        yield (
            "Missing outcomes were imputed with the help of the proxies "
            f"{contents.names.columns(list(table.roles.proxies))}, "
            "and the weighted errors on the observed outcomes corrected that imputation (Kallus and Mao, 2025)."
        )
    elif table.seen.has_missing_outcomes:
        yield "The rows with an outcome were weighted to stand for those without."


def _source(nuisances: Sequence[Nuisance]) -> str:
    """Say where the values of some nuisances, one for each arm, came from."""
    texts = []
    for each in (each for each in nuisances if each.exists):
        if each.is_known:
            texts.append("known by design")
        elif each.given is not None:
            texts.append("supplied by the analyst")
        elif each.learner is None:
            texts.append("derived from the weights")
        elif is_default(each.learner):
            texts.append("estimated by a super learner")
        elif is_pretrained(each.learner):
            texts.append("taken from a pretrained model")
        else:
            texts.append(f"estimated by {type(each.learner).__name__}")
    return " or ".join(dict.fromkeys(texts))


def _models(fit: FitResult, used: frozenset[str]) -> Iterator[str]:
    """Say where each nuisance came from, if it is among those that the estimate ``used``."""
    nuisances = fit.nuisances
    survival = nuisances.survival
    direct = [each for each in [*nuisances.arm_weights, *nuisances.representers] if each.exists]
    models = {
        "the hazard of the event" if survival else "the mean outcome": [
            nuisances.default_outcomes,
            *nuisances.outcomes,
        ],
        "the conditional effect": [nuisances.effect],
        "the weights": direct,
        "the probability of treatment": [nuisances.propensity, *nuisances.arm_propensities]
        * (len(fit.table.all_levels) > 1),
        "the probability of being in the study"
        if fit.design.two_sample
        else "the probability that treatment is observed": [nuisances.labeling] * (fit.design.beta < 1),
        "the probability of an observed outcome": nuisances.responses * fit.table.seen.has_missing_outcomes,
    }
    sources = {
        name: _source([each for each in own if each.is_known or each.name in used]) for name, own in models.items()
    }
    if survival is not None and survival.is_censored:
        sources["the hazard of censoring"] = _source([survival.default_censoring, *survival.censoring])
    for source in filter(None, dict.fromkeys(sources.values())):
        names = [name for name in sources if sources[name] == source]
        yield (
            f"{sentence_case(listed(names))} {'were' if len(names) > 1 or names == ['the weights'] else 'was'} "
            f"{source}."
        )
    if len(fit.table.encoder.complete) < len(fit.table.encoder.columns):
        yield (
            "Rows with missing covariates were kept"
            + "; the super learners impute and flag those values" * nuisances.default_outcomes.exists
            + "."
        )
    if steps := [_STEPS.get(type(step), f"the step {type(step).__name__}") for step in fit.steps]:
        yield f"The fit was refined by {', and then by '.join(steps)}."


def _intervals(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    table = fit.table
    names = contents.names
    allowed = []
    if table.roles.clusters:
        allowed.append(f"clustering by {names.columns(list(table.roles.clusters))}")
    if table.roles.strata:
        allowed.append(f"the strata of {names.columns(list(table.roles.strata))}")
    if table.is_weighted or np.ptp(fit.pool.join(lambda rows: rows.survey)):
        allowed.append("the survey weights")
    if table.margins is not None and table.margins.n is not None:
        allowed.append(f"the sampling error of figures from {table.margins.n:,.0f} people")
    elif names.is_transported and table.l and not fit.finite_population:
        allowed.append("the sampling error of both samples")
    yield (
        "Confidence intervals come from the influence function"
        + f", and allow for {listed(allowed)}" * bool(allowed)
        + "."
    )
    if table.margins is not None and table.margins.n is None:
        yield "The published figures were taken as exact."
    if fit.finite_population:
        yield "They take the target's rows as the whole population."
    if any("ratio" in each for each in contents.measures):
        yield "Those of ratios were made on the log scale."
    if any((~line.is_normal & ~line.has_few_events).any() for line in contents.inferences):
        yield (
            "Where the sample was small, standard errors were corrected for leverage, and limits used Student's t with "
            "Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002) and a Cornish-Fisher term for skewness."
        )
    if any(line.has_few_events.any() for line in contents.inferences):
        recovered = ", from which those of contrasts were recovered (Newcombe, 2016)" * bool(contents.compared)
        yield f"Events or non-events were few, so each arm has limits from a beta distribution{recovered}."


def _further(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    if contents.subgroups is not None:
        yield "Subgroup estimates come from the same fit, averaged within each group."
        if fit.inference == "auto":
            yield "The intervals of small groups use Student's t, and allow for leverage and skewness."
        if fit.inference == "auto" and fit.table.had_event is not None:
            yield (
                "Where a group has few events, each arm has limits from a beta distribution, and contrasts combine "
                "those (Newcombe, 2016)."
            )
        if len(contents.subgroups.heterogeneity):
            hotelling = ", as an approximate Hotelling's T-squared (Pustejovsky and Tipton, 2018)"
            yield f"Heterogeneity was tested by a Wald test{hotelling if fit.inference == 'auto' else ''}."
    if contents.tipping:
        scale = "log odds" if contents.names.measure == "risk" else "mean"
        yield (
            f"A tipping-point analysis shifted the {scale} of the outcomes that were not observed, in the spirit of "
            "sensitivity analyses for nonignorable drop-out (Scharfstein et al., 1999)."
        )
    if contents.confounding:
        yield "The bias from an omitted confounder was bounded (Chernozhukov et al., 2022)."


def _probabilities(contents: Contents) -> str:
    factors = [each for each in contents.fit.nuisances.known_factors.factors if each.stage is Stage.ASSIGNED]
    if any(each.varies for each in factors):
        return "known probabilities that differ between people"
    return listed(
        [f"probability {each.usual:.3g} for {arm}" for each, arm in zip(factors, contents.names.arms, strict=True)]
    )


def _assumptions(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    table = fit.table
    nuisances = fit.nuisances
    if len(table.all_levels) == 1:
        if contents.names.is_transported:
            yield "The covariates capture every difference between the study and the target that bears on the outcome."
    elif fit.has_known_assignment:
        yield f"Treatment was assigned at random, with {_probabilities(contents)}."
    else:
        yield (
            "No unmeasured confounding: given the covariates, treatment is as good as random. The data cannot test "
            "this."
        )
    if fit.design.is_matched:
        yield (
            "The published figures suffice: the target differs from the study in nothing else that changes the result. "
            "The data cannot test this."
        )
    elif fit.design.beta < 1:
        if fit.design.same_population:
            yield "The rows with covariates alone are a random draw from the study's own population."
        elif nuisances.labeling.is_known:
            yield "Rows were selected for observation at random, with known probabilities."
        elif contents.names.is_transported:
            yield (
                "Transportability: people with the same covariates have the same mean outcomes in the study and in "
                "the target. The data cannot test this."
            )
        else:
            yield (
                "Missing at random: given the covariates, the rows with covariates alone have the same mean outcomes "
                "as the others."
            )
        if not fit.score.tilt.constant and not fit.design.same_population:
            yield (
                "Given the covariates, the rows whose treatment is not observed are as likely to be treated as the "
                "others."
            )
    if table.seen.has_missing_outcomes and nuisances.responses[0].is_known:
        yield "Outcomes were observed at random, with known probabilities."
    elif table.seen.has_missing_outcomes:
        given = (
            "the arm, the covariates and the proxies" if fit.imputation is not None else "the arm and the covariates"
        )
        yield f"Missing at random: given {given}, whether an outcome is missing says nothing of its value."
    if table.censored.any():
        yield (
            "Independent censoring: given the arm and the covariates, the end of follow-up says nothing of when the "
            "event would come."
        )
    yield "Positivity: every kind of person that the estimate is for could have had an observed outcome in each arm."
    yield (
        "One person's treatment does not change another's outcome"
        + " in another cluster" * bool(table.roles.clusters)
        + "."
    )
    if not fit.has_known_assignment or contents.tipping or table.censored.any():
        yield (
            "The fitted models are accurate enough. The estimate needs either the outcome model or the weights to be "
            "right, and the interval needs both to be close."
        )
