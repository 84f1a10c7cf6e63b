"""Turn names into scores, learners and steps, and check each against the study before anything is fitted."""

from collections.abc import Mapping
from typing import Any

from semidml._typing import Learner
from semidml.data.table import Table
from semidml.fitting.arguments import Arguments
from semidml.fitting.linear import is_linear_analysis, with_regressions
from semidml.fitting.readings import SubsampleChoice
from semidml.fitting.subsample import inclusion_learners
from semidml.learners.classes import places
from semidml.learners.parts import has_method, is_auto, is_pretrained, library, require_learner
from semidml.nuisances.choice import Learners
from semidml.nuisances.known import Known, as_known, assignment, by_level, known_values
from semidml.refine.context import Step
from semidml.refine.linear import LinearWeights
from semidml.registry import describe, lookup
from semidml.scores import Score
from semidml.study import Study


def resolve_score(score: object, table: Table) -> Score:
    """Return the score of a name or an instance. A callable uses the ATE's nuisances."""
    if isinstance(score, type):
        raise TypeError(f"score must be an instance, not a class: write {score.__name__}().")
    if callable(score) and not isinstance(score, Score):
        if not table.is_plain:
            raise ValueError(
                "A callable score gets only y, d and DoubleMLIRM's predictions, so it cannot use unlabeled rows, "
                "margins, strata, blocks, a subsample, or missing or censored outcomes. Subclass semidml.scores.Score."
            )
        score = "ATE"
    if isinstance(score, str):
        by_design = lookup("score", score)
        if table.design not in by_design:
            raise ValueError(f"score={score!r} has no {table.design} form. It offers {list(by_design)}.")
        score = by_design[table.design]()
    if not isinstance(score, Score):
        raise TypeError(f"score must be a name, a semidml.scores.Score or a callable, got {score!r}.")
    if type(score).h is not Score.h:
        raise TypeError(
            f"{score!r} overrides h, which the weights do not read. Set a tilt, or give the model weights to pick rows "
            "by their covariates."
        )
    if score.design != table.design:
        raise ValueError(f"{score!r} is for the {score.design} design, and the data is {table.design}. Pass its name.")
    return score


def resolve_learners(table: Table, study: Study, subsample: SubsampleChoice, arguments: Arguments) -> Learners:
    """Check the learners. The sampling score gets none if the target does not need it."""
    ml_g = _by_arm(arguments.ml_g, table)
    is_linear = all(map(is_linear_analysis, ml_g))
    if any(map(is_linear_analysis, ml_g)) and not is_linear:
        raise ValueError("ml_g has 'linear' for only some arms, and it is an analysis of all. Pass ml_g='linear'.")
    for learner in [] if is_linear else ml_g:
        study.outcome.require_learner(learner, table)
    ml_m: Any = as_known(arguments.ml_m)
    if isinstance(ml_m, Known):
        assignment(ml_m, table, of_treated=not arguments.per_arm)
    elif ml_m is not None:
        require_learner(ml_m, "ml_m", "predict_proba")
    if table.has_one_treatment:
        ml_m = Known(1.0)
    by_phase = inclusion_learners(table, subsample, arguments.ml_s)
    given_ml_s = study.external.source_learner(arguments.ml_s, as_known(arguments.ml_m))
    ml_s = _probability("auto" if given_ml_s is None or by_phase or subsample.known else given_ml_s, "ml_s")
    inclusion = {number: _probability(given, "ml_s") for number, given in by_phase.items()}
    ml_r = None if arguments.ml_r is None else _probability(arguments.ml_r, "ml_r")
    for known in (one for one in (ml_s, *inclusion.values()) if isinstance(one, Known)):
        known_values(known.values, "ml_s", table)
    if isinstance(ml_r, Known):
        by_level(ml_r, "ml_r", table, table.levels)
    riesz = None if arguments.riesz is None else _weight_learner(arguments.riesz, "riesz")
    observed = study.observed
    fits_response = ml_r is not None and observed.has_drop_outs and not observed.is_known
    if fits_response and riesz is not None and ml_m is not None and not observed.has_proxies:
        raise ValueError("riesz fits weights that allow for missing outcomes themselves, so ml_r has no use. Drop one.")
    ml_tau = arguments.ml_tau
    if ml_tau is not None and (isinstance(ml_tau, type) or not hasattr(ml_tau, "effect")):
        raise TypeError(f"ml_tau must be an EconML estimator, with fit(Y, T, X=) and effect(X); got {ml_tau!r}.")
    needs_w = isinstance(ml_s, Known) or (study.target.uses_unlabeled_rows and not study.target.same_population)
    ml_s_of_labels = ml_s if needs_w or table.is_pooled else None
    learners = Learners(ml_g, ml_m, ml_s_of_labels, ml_r, riesz, ml_tau, arguments.per_arm, arguments.ml_c, inclusion)
    return with_regressions(learners, table, study) if is_linear else learners


def _by_arm(ml_g: Any, table: Table) -> list[Learner | str]:
    """Return each arm's learner. A dict is keyed by the treatment's levels, or else by 0 and 1."""
    levels = table.levels
    if not isinstance(ml_g, Mapping):
        return [ml_g] * len(levels)
    order = places(list(ml_g), levels)
    order = places(list(ml_g), range(len(levels))) if order is None else order
    if order is None:
        raise ValueError(f"ml_g has the keys {list(ml_g)}. Give a learner for each of {list(levels)}, or for 0 and 1.")
    return [list(ml_g.values())[place] for place in order]


def _probability(given: object, argument: str) -> Learner | Known:
    known = as_known(given)
    return known if isinstance(known, Known) else _weight_learner(given, argument)


def _weight_learner(learner: Any, argument: str) -> Learner:
    """Return a Riesz learner, or a classifier to be used as one."""
    learner = lookup("riesz", learner)() if isinstance(learner, str) else learner
    methods = ("fit", "predict", "get_params")
    if isinstance(learner, type) or not all(has_method(learner, method) for method in methods):
        raise TypeError(f"{argument} must be a name, or an instance of a classifier or Riesz learner; got {learner!r}.")
    kind = getattr(learner, "__sklearn_tags__", None) and learner.__sklearn_tags__().estimator_type
    is_supervised = kind and type(learner).__module__.split(".")[0] == library(learner) != "semidml"
    if is_supervised and not has_method(learner, "predict_proba"):
        raise TypeError(
            f"{argument}={learner!r} has no predict_proba. Pass a probabilistic classifier or a Riesz learner."
        )
    if argument == "riesz" and is_pretrained(learner):
        raise ValueError("riesz cannot be pretrained, since each arm has weights of its own. Use external_predictions.")
    return learner


def resolve_steps(refine: object, learners: Learners) -> list[Step]:
    """Return the refinement steps, in order. "auto" is the balance step with the default ``ml_g``, and else none."""
    if is_auto(refine):
        refine = "balance" if any(map(is_auto, learners.ml_g)) else None
    given = [] if refine is None else refine if isinstance(refine, list | tuple) else [refine]
    steps: list[Any] = [lookup("refine", step)() if isinstance(step, str) else step for step in given]
    for step in steps:
        if isinstance(step, type) or not (hasattr(step, "fit") and hasattr(step, "transform")):
            raise TypeError(f"refine takes names, or instances with fit and transform; got {describe(step)}.")
    return [LinearWeights(), *steps] if learners.is_linear else steps
