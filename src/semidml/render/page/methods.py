"""A methods paragraph that is true of one fit, with its assumptions and references."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

from semidml.crossfit.result import FitResult
from semidml.display.parts import Display
from semidml.display.prose import listed, sentence_case
from semidml.learners.parts import is_default, is_pretrained
from semidml.nuisances.base import Nuisance
from semidml.refine import TMLE, Balance, Iterative, PowerTuning
from semidml.refine.linear import LinearWeights
from semidml.refine.prognosis import Prognosis
from semidml.render.page.contents import Contents
from semidml.render.page.references import cited_in
from semidml.superlearners.linear import LeastSquares, is_plain_regression

_MOST_NAMED = 20  # covariates; the baseline table has them all
_STEPS = {
    Balance: "augmented balancing, which calibrates each arm's weights on the covariates that predict the outcome",
    TMLE: "a targeted maximum likelihood update",
    Iterative: "iterated refits of the weights, with a targeted maximum likelihood update",
    PowerTuning: "power tuning of how far the outcome model is trusted",
}


def methods(contents: Contents) -> Display:
    """Return the paragraphs, the assumptions and the references."""
    fit = contents.fit
    names = contents.names
    study = fit.study
    estimation = [_estimand(contents), *study.target.methods(fit, names), *_estimator(contents)]
    estimation += [text for part in [*study.stages_as_told, study.outcome] for text in part.methods(fit, names)]
    estimation += _models(fit, contents.result.used)
    inference = [*_intervals(contents), *_further(contents), f"The software was semidml {version('semidml')}."]
    paragraphs = [" ".join(estimation), " ".join(inference)]
    references = cited_in(" ".join(paragraphs))
    return Display("", [*paragraphs, ("Assumptions", list(_assumptions(contents))), ("References", references)])


def _estimand(contents: Contents) -> str:
    names = contents.names
    if not contents.compared:
        return f"We estimated {names.quantity} {names.where}."
    cause = names.treatment
    if names.has_named_arms:
        cause = f"{listed([names.arms[arm] for arm in contents.compared])}, against {names.arms[contents.base]},"
    return f"We estimated the average effect of {cause} on {names.affected} {names.where}."


def _estimator(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    covariates = fit.target.adjusted_for(fit)
    adjusted = contents.names.columns(covariates) if len(covariates) <= _MOST_NAMED else f"{len(covariates)} covariates"
    kind = "augmented inverse probability weighting, which is doubly robust (Robins et al., 1994)"
    yield (
        f"We used {kind if fit.score.has_signals else f'the score {type(fit.score).__name__}'}, with adjustment for "
        f"{adjusted}."
    )
    learners = (nuisance.learner for nuisance in fit.nuisances if nuisance.learner is not None)
    is_learned = any(not (is_pretrained(learner) or is_plain_regression(learner)) for learner in learners)
    is_linear = any(isinstance(step, LinearWeights) for step in fit.steps)
    if is_linear:
        yield (
            "The outcome was regressed on the covariates in each arm (Lin, 2013), with no cross-fitting, and with "
            "standard errors that are robust to heteroskedasticity (HC2)."
        )
    if is_learned and fit.split.n_folds > 1:
        n_rep = len(contents.result.estimates)
        repeated = f", and the results are medians over {n_rep} repetitions" if n_rep > 1 else ""
        if fit.split.n_splits > 1:
            repeated = f", and the out-of-fold predictions were averaged over {fit.split.n_splits} splits"
        which = "Other models" if is_linear else "Models"
        yield f"{which} were cross-fitted in {fit.split.n_folds} folds (Chernozhukov et al., 2018){repeated}."
    elif is_learned:
        yield "Models were not cross-fitted."
    if fit.setup.weights is not None:
        yield "Rows count by weights that the analyst gave."


def _source(nuisances: Sequence[Nuisance]) -> str:
    """Say where the values of some nuisances, one for each arm, came from."""
    texts = []
    for nuisance in (nuisance for nuisance in nuisances if nuisance.exists):
        if nuisance.is_known:
            texts.append("known by design")
        elif nuisance.given is not None:
            texts.append("supplied by the analyst")
        elif nuisance.learner is None:
            texts.append("derived from the weights")
        elif is_default(nuisance.learner):
            texts.append("estimated by a super learner")
        elif is_plain_regression(nuisance.learner):
            kind = "linear" if isinstance(nuisance.learner, LeastSquares) else "logistic"
            texts.append(f"estimated by {kind} regression on all covariates")
        elif is_pretrained(nuisance.learner):
            texts.append("taken from a pretrained model")
        else:
            texts.append(f"estimated by {type(nuisance.learner).__name__}")
    return " or ".join(dict.fromkeys(texts))


def _models(fit: FitResult, used: frozenset[str]) -> Iterator[str]:
    """Say where each nuisance came from, if it is among those that the estimate ``used``."""
    nuisances = fit.nuisances
    models = fit.study.outcome.models(fit, used)
    models["the weights"] = [
        weights for weights in [*nuisances.arm_weights, *nuisances.representers] if weights.name in used
    ]
    for stage in fit.study.stages_as_told:
        models |= stage.models(fit, used)
    sources = {name: _source(own) for name, own in models.items()}
    for source in filter(None, dict.fromkeys(sources.values())):
        names = [name for name in sources if sources[name] == source]
        yield (
            f"{sentence_case(listed(names))} {'were' if len(names) > 1 or names == ['the weights'] else 'was'} "
            f"{source}."
        )
    if set(fit.table.encoder.columns) - fit.table.encoder.complete - set(fit.table.subsample_columns):
        yield (
            f"Rows with {'other ' if fit.table.subsample_columns else ''}missing covariates were kept"
            + ("; the super learners impute and flag those values" if nuisances.default_outcomes.exists else "")
            + "."
        )
    kinds = [type(step) for step in fit.steps if not isinstance(step, LinearWeights | Prognosis)]
    if steps := [_STEPS.get(kind, f"the step {kind.__name__}") for kind in kinds]:
        yield f"The fit was refined by {', and then by '.join(steps)}."


def _intervals(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    parts = fit.study.sampling, fit.study.assigned, fit.target
    allowed = [source for part in parts for source in part.variance_sources(fit, contents.names)]
    allowance = f", and allow for {listed(allowed)}" if allowed else ""
    yield f"Confidence intervals come from the influence function{allowance}."
    if note := fit.target.variance_note:
        yield note
    if any("ratio" in measure for measure in contents.measures):
        yield "Those of ratios were made on the log scale."
    if any((~line.is_normal & ~line.has_few_events).any() for line in contents.inferences):
        yield (
            "Where the sample was small, standard errors were corrected for leverage, and limits used Student's t with "
            "Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002) and a Cornish-Fisher term for skewness."
        )
    if any(line.has_few_events.any() for line in contents.inferences):
        recovered = ", from which those of contrasts were recovered (Newcombe, 2016)" if contents.compared else ""
        yield f"Events or non-events were few, so each arm has limits from a beta distribution{recovered}."


def _further(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    if contents.subgroups is not None:
        yield "Subgroup estimates come from the same fit, averaged within each group."
        if fit.inference == "auto":
            yield "The intervals of small groups use Student's t, and allow for leverage and skewness."
        if fit.inference == "auto" and fit.study.outcome.risk_scale is not None:
            yield (
                "Where a group has few events, each arm has limits from a beta distribution, and contrasts combine "
                "those (Newcombe, 2016)."
            )
        if len(contents.subgroups.heterogeneity):
            hotelling = ", as an approximate Hotelling's T-squared (Pustejovsky and Tipton, 2018)"
            yield f"Heterogeneity was tested by a Wald test{hotelling if fit.inference == 'auto' else ''}."
    yield from dict.fromkeys(departure.methods(contents.names) for departure in contents.tipping)
    if contents.confounding:
        yield "The bias from an omitted confounder was bounded (Chernozhukov et al., 2022)."
    if contents.e_values_apply:
        yield "E-values were computed for the ratios (VanderWeele and Ding, 2017)."
    for is_anchored in dict.fromkeys(table._figure.is_anchored for table in contents.indirect if table._figure):
        scale = "on the published scale" if is_anchored else "whose sampling error stands for that of any margins too"
        yield (
            f"The {'anchored' if is_anchored else 'unanchored'} comparison set the estimate against a published one, "
            f"{scale}, and took the two studies to be independent (Phillippo et al., 2018)."
        )


def _assumptions(contents: Contents) -> Iterator[str]:
    fit = contents.fit
    study = fit.study
    for part in [study.target, study.outcome, *study.stages_as_told]:
        yield from part.assumptions(fit, contents.names)
    yield "Positivity: every kind of person that the estimate is for could have had an observed outcome in each arm."
    yield from study.sampling.assumptions(fit, contents.names)
    if any(stage.is_assumed(fit) for stage in study.stages):
        yield (
            "The fitted models are accurate enough. The estimate needs either the outcome model or the weights to be "
            "right, and the interval needs both to be close."
        )
