"""How far a time-to-event outcome was followed, and the checks that this is far enough."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from semidml._typing import Mask
from semidml.crossfit.result import FitResult
from semidml.data.events import End
from semidml.inference.risks import FEW_EVENTS
from semidml.learners.metadata import takes_weights
from semidml.report.findings import MATERIAL, UNBOUNDED, Finding, Stakes
from semidml.report.gaps import covariates_along
from semidml.report.overlap import Arm, widest_hole
from semidml.scores.rows import design_weight
from semidml.toolkit.sample import effective_size

_FEW_AT_RISK = 10  # where Kaplan-Meier curves are usually cut off
_NEGLIGIBLE = 0.15  # standard errors, as for the other stages' holes
_CLEAR = 3.5  # standard errors, which chance passes once in 2,000 times


def _ends(fit: FitResult, arm: int) -> dict[str, Mask]:
    """Part an arm's rows by what had become of them at the horizon."""
    table = fit.table
    assert table.horizon is not None and table.seen.follow_up is not None
    end = table.horizon.grid.place(table.seen.follow_up)[1]
    kinds = {"events": end == End.EVENT, "competing": end == End.COMPETING, "censored": end == End.CENSORED}
    return {name: rows & table.seen.in_arm(arm) for name, rows in (kinds | {"event-free": np.isnan(end)}).items()}


def follow_up_table(fit: FitResult) -> pd.DataFrame:
    """Count those for each arm, and give the effective sample size once the uncensored stand for the censored."""
    if fit.table.horizon is None:
        return pd.DataFrame()
    lines = {
        name: {kind: int(rows.sum()) for kind, rows in _ends(fit, arm).items()}
        | {"effective rows": effective_size(np.nan_to_num(fit.outcome_weights(arm) * fit.seen._uncensored))}
        for arm, name in enumerate(fit.table.arm_names)
    }
    return pd.DataFrame.from_dict(lines, orient="index")


def no_events(fit: FitResult) -> Iterator[Finding]:
    """Find an arm with no events or, for a restricted mean, few. Risks with few have a check of their own."""
    table = fit.table
    if table.horizon is None:
        return
    counts = [np.count_nonzero(_ends(fit, arm)["events"]) for arm in range(table.n_arms)]
    arm = int(np.argmin(counts))
    text = f"The {table.arm_names[arm]} arm has {f'only {counts[arm]}' if counts[arm] else 'no'} events by the horizon"
    if table.horizon.measure == "rmst" and counts[arm] < FEW_EVENTS:
        text += ", so the confidence interval of its restricted mean is too short."
        yield Finding(text, "Use measure='risk', whose intervals allow for that.", UNBOUNDED, (table.roles.outcome,))
    elif not counts[arm]:
        text += (
            ", so its risk is 0 with no standard error. The confidence intervals and p-values of summary, effects() "
            "and curves() allow for that. Others do not."
        )
        yield Finding(text, "Report the counts and the intervals of effects().", UNBOUNDED, (table.roles.outcome,))


def short_follow_up(stakes: Stakes, arms: list[Arm]) -> Iterator[Finding]:
    """Find a part of the target, or all of it, in which next to nobody is followed to the horizon.

    Early events say nothing of the later hazard. So those who reach the horizon must stand for all who would.
    """
    fit = stakes.fit
    survival = fit.nuisances.survival
    if survival is None or not survival.is_censored:
        return
    predict = survival.predictor(None)
    event_free = fit.pool.join(lambda rows: predict(fit.rows(rows))[:, 0].T)
    for arm in arms:
        ends = _ends(fit, arm.number)
        weights = fit.outcome_weights(arm.number) * ends["event-free"]
        count = np.count_nonzero(weights)
        if not count or not ends["censored"].any():
            continue
        mass = arm.mass * event_free[:, arm.number]
        share = mass.sum() / arm.mass.sum()
        if count < _FEW_AT_RISK:
            # One more event among them would move the risk that far. It would hardly move a restricted mean.
            stake = stakes.of_arm(share / count, arm.number) * (survival.horizon.measure == "risk")
            yield Finding(
                f"Only {count} rows of the {arm.name} arm are still followed at the horizon, so the confidence "
                "interval may be too short.",
                "Lower the horizon.",
                stake,
            )
            continue
        followed = fit.pool.join(survival.censoring[arm.number].chance)
        hole = widest_hole(None, 1 / np.maximum(followed, np.finfo(float).eps), mass, weights * fit.seen._uncensored)
        if (stake := stakes.of_guess(share * hole.excess, arm.number)) > _NEGLIGIBLE:
            names = covariates_along(fit, followed) if stake >= MATERIAL else ()
            cause = f" The length of follow-up depends most on {list(names)}." * bool(names)
            yield Finding(
                f"The horizon is beyond the follow-up of part of the target. Of those who would be free of any event "
                f"by then, {hole.share:.0%} lie where the {arm.name} arm has {hole.outcomes} of the {count} rows that "
                f"it followed that long.{cause}",
                "Lower the horizon, or narrow the target by a rule on the covariates.",
                stake,
                names,
            )


def unweighted_hazards(fit: FitResult) -> Iterator[Finding]:
    """Find an arm in which neither hazard could be given the design's weights, where those follow the outcome."""
    survival = fit.nuisances.survival
    if survival is None:
        return
    rows = fit.rows()
    for arm, pair in enumerate(zip(survival.events, survival.censoring, strict=True)):
        own = rows.in_arm(arm)
        if (
            any(each.learner is None or takes_weights(each.learner) for each in pair)
            or not fit.table.censored[own].any()
        ):
            continue
        weights = design_weight(rows)[own]
        observed = fit.table.seen.y[own]
        errors = (weights - weights.mean()) * (observed - observed.mean())
        if np.ptp(weights) and abs(errors.sum()) > _CLEAR * np.linalg.norm(errors):
            yield Finding(
                "Neither ml_g nor ml_c takes sample_weight, so both were fitted without the survey weights or known "
                "probabilities, which follow the outcome. The censored rows may then bias the estimate.",
                "Use 'auto' for one of them.",
                UNBOUNDED,
            )
            return
