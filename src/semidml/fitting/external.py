"""What external controls ask of a fit: whether they are pooled, what that rules out, and the prognostic score's fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semidml.data.events import DAY
from semidml.data.table import Table
from semidml.fitting.arguments import Arguments
from semidml.fitting.resolve import resolve_score
from semidml.nuisances.known import Known, as_known
from semidml.refine.context import Step
from semidml.refine.linear import LinearWeights
from semidml.refine.prognosis import Prognosis, PrognosticScore


def pools(table: Table, arguments: Arguments) -> bool:
    """Tell whether external controls count as controls. A single-arm trial has no others."""
    return table.external is not None and (arguments.borrow == "pooled" or table.has_one_treatment)


def require_poolable(table: Table, arguments: Arguments) -> None:
    """Refuse what the pooled weights have no form for."""
    roles = table.roles
    score = resolve_score(arguments.score, table)
    is_trial_population = score.tilt.constant or (table.has_one_treatment and _is_att(arguments.score))
    obstacles = {
        "rows with covariates alone, or Margins": table.l or table.margins is not None,
        "survey weights or strata": table.is_weighted or roles.strata,
        "proxy_cols": roles.proxies,
        "subsample_cols": roles.subsample,
        "a score other than 'ATE'": not (is_trial_population and score.has_signals),
        "a known ml_s or ml_r": any(isinstance(as_known(given), Known) for given in (arguments.ml_s, arguments.ml_r)),
        **{name: name in arguments.given for name in ("riesz", "ml_tau", "normalize_ipw", "finite_population")},
    }
    if found := [name for name, is_given in obstacles.items() if is_given]:
        remedy = "Leave that out" if table.has_one_treatment else "Use borrow='safe', or leave that out"
        raise NotImplementedError(f"External controls cannot be pooled in a fit with {found[0]}. {remedy}.")


def _is_att(score: object) -> bool:
    return isinstance(score, str) and score.upper() in ("ATT", "ATTE")


def for_pooling(table: Table, arguments: Arguments) -> Arguments:
    """Return the arguments of a single-arm trial, in which the treated are the whole trial, as those of its ATE."""
    return replace(arguments, score="ATE") if table.is_pooled and _is_att(arguments.score) else arguments


def for_prognosis(external: Table, arguments: Arguments) -> Arguments | None:
    """Return the arguments that fit the default outcome model to the external rows, or None if they had no event.

    If their follow-up ends before the horizon, the score predicts the outcome by then.
    """
    horizon = arguments.horizon
    if (follow_up := external.seen.follow_up) is not None:
        time = min(follow_up.read_time(horizon, "horizon"), float(np.nanmax(follow_up.time)))
        if not follow_up.had_event_by(time).any():
            return None
        horizon = time * DAY if follow_up.is_duration else time
    return replace(
        arguments,
        **dict.fromkeys(["ml_g", "ml_m", "ml_c"], "auto"),  # type: ignore[arg-type]
        **dict.fromkeys(["ml_s", "ml_r", "ml_tau", "riesz", "refine", "beta", "calibration_method"]),  # type: ignore[arg-type]
        **dict.fromkeys(["same_population", "finite_population", "normalize_ipw"], False),  # type: ignore[arg-type]
        score="ATE",
        horizon=horizon,
        borrow="safe",
        per_arm=True,
    )


def with_prognosis(steps: Sequence[Step], score: PrognosticScore) -> list[Step]:
    """Return the steps that adjust for a prognostic score too. The linear analysis takes it as one more covariate."""
    if steps and isinstance(steps[0], LinearWeights):
        return [LinearWeights(score), *steps[1:]]
    return [Prognosis(score), *steps]
