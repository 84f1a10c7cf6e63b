"""Checks that turn the model's arguments into objects, before any learner is fitted."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from doubleml.utils._checks import _check_weights

from semidml._typing import Learner, Mask, Matrix, Vector
from semidml.data.semi_data import DoubleMLSemiData
from semidml.data.table import Table
from semidml.fitting.follow_up import check_hazard_learner
from semidml.fitting.settings import Settings
from semidml.learners.classes import places
from semidml.learners.hazards import models_survival
from semidml.learners.parts import classifies, has_method, is_pretrained, library
from semidml.nuisances.choice import Learners, is_auto
from semidml.nuisances.known import Known, as_known, assignment, by_level, known_values
from semidml.refine.context import Step
from semidml.registry import describe, lookup
from semidml.scores import Score
from semidml.scores.design import Design


def resolve_score(score: object, data: DoubleMLSemiData) -> Score:
    """Return the score of a name or an instance. A callable uses the ATE's nuisances."""
    if isinstance(score, type):
        raise TypeError(f"score must be an instance, not a class: write {score.__name__}().")
    if callable(score) and not isinstance(score, Score):
        if not data.table.is_plain:
            raise ValueError(
                "A callable score gets only y, d and DoubleMLIRM's predictions, so it cannot use unlabeled rows, "
                "margins, strata, or missing or censored outcomes. Subclass semidml.scores.Score."
            )
        score = "ATE"
    if isinstance(score, str):
        by_design = lookup("score", score)
        if data.design not in by_design:
            raise ValueError(f"score={score!r} has no {data.design} form. It offers {list(by_design)}.")
        score = by_design[data.design]()
    if not isinstance(score, Score):
        raise TypeError(f"score must be a name, a semidml.scores.Score or a callable, got {score!r}.")
    if score.design != data.design:
        raise ValueError(f"{score!r} is for the {score.design} design, and the data is {data.design}. Pass its name.")
    return score


def resolve_design(beta: object, sampling: str, table: Table, *, same_population: bool) -> Design:
    """Return the design, with beta at its default, the labeled share, if it is not given."""
    m = table.m
    l = table.l
    two_sample = sampling == "two-sample"
    # Two samples' weights each have a scale of their own, so only the rows can be counted there.
    share = m / (m + l)
    if table.is_weighted and not two_sample:
        share = float(table.seen.survey.sum() / (table.seen.survey.sum() + table.unlabeled_weight))
    design = Design(two_sample, m, l, share, share, table.seen.has_missing_outcomes, same_population)
    if table.margins is not None:
        if beta is not None and not (isinstance(beta, Real) and beta == 0):
            raise ValueError(f"Margins are the whole target, so beta is 0 and not {beta!r}. Drop beta.")
        return replace(design, is_matched=True)
    if beta is None:
        return design
    if not two_sample:
        raise ValueError(
            "beta is for the two-sample design; a one-sample design targets the population of all rows. "
            "Drop beta, or pass design='two-sample' to the data."
        )
    if not isinstance(beta, Real) or not 0 <= float(beta) <= 1:
        raise ValueError(f"beta must be in [0, 1], got {beta!r}. It is the labeled population's share of the target.")
    if not l and beta != 1:
        raise ValueError(f"beta={beta} puts weight on the unlabeled population, but there are no unlabeled rows.")
    return replace(design, beta=float(beta))


def resolve_weight_learner(learner: Any, argument: str) -> Learner:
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


def _check_learner(learner: Any, argument: str, method: str) -> None:
    if isinstance(learner, str):
        if not is_auto(learner):
            raise ValueError(
                f"Unknown {argument}={learner!r}. Pass 'auto', an estimator or, for a column, Known(name)."
            )
        return
    if isinstance(learner, type):
        raise TypeError(f"{argument} must be an instance, not a class: write {learner.__name__}().")
    for name in ("fit", "get_params", "set_params", method):
        if not has_method(learner, name):
            kind = "classifier that gives probabilities" if method == "predict_proba" else "estimator"
            raise TypeError(f"{argument}={learner!r} has no method {name}. Pass a scikit-learn {kind}.")


def resolve_outcome_learners(ml_g: Any, table: Table) -> list[Learner | str]:
    """Return each arm's learner. A dict is keyed by the treatment's levels, or else by 0 and 1."""
    levels = table.levels
    learners = [ml_g] * len(levels)
    if isinstance(ml_g, Mapping):
        order = places(list(ml_g), levels)
        order = places(list(ml_g), range(len(levels))) if order is None else order
        if order is None:
            raise ValueError(
                f"ml_g has the keys {list(ml_g)}. Give a learner for each of {list(levels)}, or for 0 and 1."
            )
        learners = [list(ml_g.values())[place] for place in order]
    if table.horizon is not None:
        return [check_hazard_learner(learner, "ml_g") for learner in learners]
    for learner in learners:
        if models_survival(learner):
            raise TypeError(
                f"ml_g={learner!r} models a time to event, and the data has no event_col. Name the status column in "
                "DoubleMLSemiData."
            )
        is_classifier = not isinstance(learner, type) and classifies(learner)
        _check_learner(learner, "ml_g", "predict_proba" if is_classifier else "predict")
        if is_classifier and not table.seen.is_binary:
            fault = "constant" if table.seen.is_zero_one else "not binary 0/1"
            raise ValueError(
                f"ml_g={learner!r} is a classifier, but {table.roles.outcome!r} is {fault}. Use a regressor."
            )
    return learners


def resolve_learners(table: Table, design: Design, given: Mapping[str, Any], *, per_arm: bool) -> Learners:
    """Check the learners, and drop one that would have nothing to fit."""
    ml_g = resolve_outcome_learners(given["ml_g"], table)
    ml_m: Any = Known(1.0) if len(table.all_levels) == 1 else as_known(given["ml_m"])
    if isinstance(ml_m, Known):
        assignment(ml_m, table, of_treated=not per_arm)
    elif ml_m is not None:
        _check_learner(ml_m, "ml_m", "predict_proba")
    if design.same_population and given["ml_s"] is not None:
        raise ValueError("same_population=True says that labels fell at random, so ml_s has nothing to fit. Drop one.")
    ml_s = _resolve_probability("auto" if given["ml_s"] is None else given["ml_s"], "ml_s")
    ml_r = None if given["ml_r"] is None else _resolve_probability(given["ml_r"], "ml_r")
    if isinstance(ml_s, Known):
        known_values(ml_s.values, "ml_s", table)
    if isinstance(ml_r, Known):
        by_level(ml_r, "ml_r", table, table.levels)
    riesz = None if given["riesz"] is None else resolve_weight_learner(given["riesz"], "riesz")
    is_learner = ml_r is not None and not isinstance(ml_r, Known)
    if is_learner and riesz is not None and ml_m is not None and not table.roles.proxies:
        raise ValueError("riesz fits weights that allow for missing outcomes themselves, so ml_r has no use. Drop one.")
    needs_w = isinstance(ml_s, Known) or (design.beta < 1 and not design.same_population)
    ml_tau = _check_effect_model(given.get("ml_tau"), table)
    ml_c = check_hazard_learner(given["ml_c"], "ml_c")
    return Learners(ml_g, ml_m, ml_s if needs_w else None, ml_r, riesz, ml_tau, per_arm, ml_c)


def _resolve_probability(given: object, argument: str) -> Learner | Known:
    known = as_known(given)
    return known if isinstance(known, Known) else resolve_weight_learner(given, argument)


def _check_effect_model(ml_tau: Learner | None, table: Table) -> Learner | None:
    if ml_tau is not None and (isinstance(ml_tau, type) or not hasattr(ml_tau, "effect")):
        raise TypeError(f"ml_tau must be an EconML estimator, with fit(Y, T, X=) and effect(X); got {ml_tau!r}.")
    if ml_tau is not None and table.roles.proxies:
        raise ValueError("ml_tau is fitted to the labeled rows alone, which proxy_cols may have picked. Drop ml_tau.")
    if ml_tau is not None and table.horizon is not None:
        raise ValueError("ml_tau is fitted to outcomes, and with event_col those may be censored. Drop ml_tau.")
    return ml_tau


def check_flags(**flags: object) -> None:
    """Refuse anything but True or False."""
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")


def check_inference(inference: object) -> Literal["auto", "normal"]:
    """Return the kind of limits."""
    if not (isinstance(inference, str) and inference in ("auto", "normal")):
        raise ValueError(
            f"Unknown inference={inference!r}. Use 'auto' for limits that allow for small samples, or 'normal' for "
            "DoubleML's."
        )
    return "auto" if inference == "auto" else "normal"


def check_level(level: float) -> float:
    """Return a confidence level."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"level must be a number in (0, 1), such as 0.95; got {level!r}.")
    return level


def resolve_steps(refine: object, learners: Learners) -> list[Step]:
    """Return the refinement steps, in order. "auto" is the balance step with the default ``ml_g``, and else none."""
    if is_auto(refine):
        refine = "balance" if any(map(is_auto, learners.ml_g)) else None
    given = [] if refine is None else refine if isinstance(refine, list | tuple) else [refine]
    steps: list[Any] = [lookup("refine", step)() if isinstance(step, str) else step for step in given]
    for step in steps:
        if isinstance(step, type) or not (hasattr(step, "fit") and hasattr(step, "transform")):
            raise TypeError(f"refine takes names, or instances with fit and transform; got {describe(step)}.")
    return steps


def resolve_seed(random_state: object) -> int | None:
    """Return an integer seed, or None."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4), "little") // 2
    if random_state is not None and not (isinstance(random_state, Integral) and int(random_state) >= 0):
        raise ValueError(
            f"random_state must be None, an integer of 0 or more, or a NumPy generator; got {random_state!r}."
        )
    return None if random_state is None else int(random_state)


def resolve_weights(weights: Any, score: Score, data: DoubleMLSemiData, n_rep: int) -> dict[str, Vector]:
    """Check DoubleMLIRM's ``weights``, which run over all N rows."""
    if weights is None:
        return {}
    data.table.require_memory("weights")
    if isinstance(weights, np.ndarray) and weights.shape != (data.n_obs,):
        raise ValueError(
            f"weights has shape {weights.shape}. Give one for each of the {data.n_obs} rows: "
            "those of data, then those of unlabeled."
        )
    if data.table.n_outside:
        weights = _ones_outside(weights, data.table.in_study)
    _check_weights(weights, "ATE" if score.tilt.constant else "ATTE", data.n_obs, n_rep)
    given = weights if isinstance(weights, dict) else {"weights": weights}
    if not all(np.isfinite(values).all() for values in given.values()):
        raise ValueError("weights has infinite values. Give finite ones.")
    return {key: values.astype(float) for key, values in given.items()}


def _ones_outside(given: Any, in_study: Mask) -> Any:
    """Replace what some ``weights`` hold on the rows outside the study, which nothing reads."""
    if isinstance(given, dict):
        return {key: _ones_outside(values, in_study) for key, values in given.items()}
    return np.where(in_study, given.T, 1).T if isinstance(given, np.ndarray) and len(given) == len(in_study) else given


def resolve_external(
    arrays: Mapping[str, Matrix], table: Table, settings: Settings, n_rep: int
) -> list[dict[str, Vector]]:
    """Return each repetition's given predictions, by nuisance."""
    share, in_study = settings.design.labeled_share, table.in_study
    if settings.design.same_population and "ml_s" in arrays and not np.allclose(arrays["ml_s"][in_study], share):
        raise ValueError("same_population=True fixes ml_s at m / N, and external_predictions give others. Drop one.")
    return [
        {
            name: _check_external(name, np.where(in_study, values[:, rep], np.nan).astype(float))
            for name, values in arrays.items()
        }
        for rep in range(n_rep)
    ]


def _check_external(name: str, values: Vector) -> Vector:
    """Return given predictions. NaN is refused later, on the rows that need a value."""
    if infinite := np.count_nonzero(np.isinf(values)):
        raise ValueError(f"external_predictions for {name!r} have {infinite} infinite values. Give finite ones.")
    if name.startswith(("ml_m", "ml_s")) and (outside := np.count_nonzero((values < 0) | (values > 1))):
        raise ValueError(f"external_predictions for {name!r} have {outside} values outside [0, 1]. Give probabilities.")
    return values


def nuisance_names(argument: str, n_arms: int, *, per_arm: bool) -> list[str]:
    """Return the nuisances that one argument's learner fits."""
    is_by_arm = argument in ("ml_g", "ml_r", "ml_c", "riesz") or (per_arm and argument == "ml_m")
    return [f"{argument}{arm}" for arm in range(n_arms)] if is_by_arm else [argument]
