"""How far a time-to-event outcome was followed, and the checks that this is far enough."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.crossfit.result import FitResult
from semidml.data.encoding import MOST_INDICATORS
from semidml.data.events import End
from semidml.diagnostics.imbalance import covariates_along
from semidml.diagnostics.overlap import Arm, widest_hole
from semidml.diagnostics.stakes import CONTRADICTS, NEGLIGIBLE, Stakes
from semidml.exceptions import OverlapWarning
from semidml.findings import MATERIAL, UNBOUNDED, Finding
from semidml.learners.metadata import takes_weights
from semidml.nuisances.survival import survival_of
from semidml.toolkit.sample import effective_size

_FEW_AT_RISK = 10  # where Kaplan-Meier curves are usually cut off
_BY_CHANCE = 1e-3  # the p-value under which some values are taken to have shorter follow-up, over all covariates
_OFF = 0.2  # on the log scale, as for the other weights; the baseline holds a fair learner's total much closer
_BEYOND = "The horizon is beyond the follow-up of part of the target."
_NARROW = "Lower the horizon, or narrow the target by a rule on the covariates."


def _ends(fit: FitResult, arm: int) -> dict[str, Mask]:
    """Part an arm's rows by what had become of them at the horizon."""
    table = fit.table
    assert table.seen.follow_up is not None
    end = survival_of(fit.nuisances).horizon.grid.place(table.seen.follow_up)[1]
    kinds = {"events": end == End.EVENT, "competing": end == End.COMPETING, "censored": end == End.CENSORED}
    return {name: rows & table.seen.in_arm(arm) for name, rows in (kinds | {"event-free": np.isnan(end)}).items()}


def follow_up_table(fit: FitResult) -> pd.DataFrame:
    """Count those for each arm, and give the effective sample size once the uncensored stand for the censored."""
    lines = {
        name: {kind: int(rows.sum()) for kind, rows in _ends(fit, arm).items()}
        | {"effective rows": effective_size(np.nan_to_num(fit.outcome_weights(arm) * fit.seen._uncensored))}
        for arm, name in enumerate(fit.table.arm_names)
    }
    return pd.DataFrame.from_dict(lines, orient="index")


def short_follow_up(stakes: Stakes) -> Iterator[Finding]:
    """Find a part of the target, or all of it, in which next to nobody is followed to the horizon.

    Early events say nothing of the later hazard. So those who reach the horizon must stand for all who would.
    """
    fit = stakes.fit
    survival = survival_of(fit.nuisances)
    predict = survival.predictor(None)
    event_free = fit.pool.join(lambda rows: predict(fit.rows(rows))[:, 0].T)
    for arm in stakes.arms:
        ends = _ends(fit, arm.number)
        if not ends["censored"].any():
            continue
        mass = arm.mass * event_free[:, arm.number]
        weights = fit.outcome_weights(arm.number) * ends["event-free"]
        if np.count_nonzero(weights) < _FEW_AT_RISK:
            findings = [_few_at_risk(stakes, arm, int(np.count_nonzero(weights)), mass.sum() / arm.mass.sum())]
        else:  # a covariate's values say it more plainly
            findings = list(_unfollowed_values(stakes, arm, ends["event-free"], ends["censored"]))
            if not any(finding.matters for finding in findings):
                findings.append(_hole(stakes, arm, mass, weights, fit.pool.join(survival.censoring[arm.number].in_arm)))
        if (worst := max(findings, key=lambda finding: finding.stake)).stake > NEGLIGIBLE:
            yield replace(worst, category=OverlapWarning)


def _few_at_risk(stakes: Stakes, arm: Arm, count: int, share: float) -> Finding:
    """One more event among them would move the risk by their part of the event-free ``share``."""
    stake = stakes.of_arm(share / count, arm.number) * stakes.fit.study.outcome.is_risk if count else UNBOUNDED
    return Finding(
        "short_follow_up",
        f"The {arm.name} arm has {count} of its rows still followed at the horizon, so the confidence interval may be "
        "too short.",
        "Lower the horizon.",
        stake,
    )


def _unfollowed_values(stakes: Stakes, arm: Arm, reached: Mask, censored: Mask) -> Iterator[Finding]:
    """Find a level, or an end of a covariate, with none who reached the horizon and too many censored for chance."""
    table = stakes.fit.table
    follow_up = table.seen.follow_up
    assert follow_up is not None
    horizon = survival_of(stakes.fit.nuisances).horizon
    by_chance = censored.sum() / (censored | reached).sum()
    for name, values, rows in _values_without(stakes.fit, reached):
        own = rows[: table.m] & arm.own
        count = np.count_nonzero(own & censored)
        if by_chance**count > _BY_CHANCE / len(table.encoder.names):
            continue
        share = arm.mass @ rows / arm.mass.sum()
        last = follow_up.time[own].max()
        # The less time is left, the less can happen unseen. A restricted mean also loses less by each such event.
        unseen = (1 - last / horizon.time) ** (2 if horizon.measure == "rmst" else 1)
        yield Finding(
            "short_follow_up",
            f"{_BEYOND} {share:.0%} of it has {name!r} {values}, and in the {arm.name} arm no such row is followed "
            f"past {follow_up.time_text(last)}.",
            _NARROW,
            stakes.of_guess(share * unseen * count / own.sum(), arm.number),
            (name,),
        )


def _values_without(fit: FitResult, seen_rows: Mask) -> Iterator[tuple[Hashable, str, Mask]]:
    """Yield each covariate's values that some seen rows lack, in words, and the rows of the pool that have them."""
    encoder = fit.table.encoder
    rows = np.flatnonzero(seen_rows)
    for name, column in zip(encoder.number_origins, fit.pool.numbers.T, strict=True):
        if name not in encoder.levels:
            low, high = np.fmin.reduce(column[rows]), np.fmax.reduce(column[rows])
            yield name, f"below {low:.6g}", column < low
            yield name, f"above {high:.6g}", column > high
    frame = fit.pool.covariates(as_frame=True) if encoder.levels else pd.DataFrame()
    for name in encoder.levels:
        if len(encoder.levels[name]) <= MOST_INDICATORS:  # of more, chance leaves many without
            present = set(frame[name].iloc[rows])
            for level in (level for level in encoder.levels[name] if level not in present):
                yield name, f"= {level!r}", frame[name].isin([level]).to_numpy()


def _hole(stakes: Stakes, arm: Arm, mass: Vector, weights: Vector, followed: Vector) -> Finding:
    """Cut along the fitted probability of being followed, which shows what several covariates mark out together."""
    fit = stakes.fit
    factor = 1 / np.maximum(followed, np.finfo(float).eps)
    hole = widest_hole(None, factor, mass, weights * fit.seen._uncensored, fit.seen.survey)
    stake = stakes.of_guess(hole.excess * mass.sum() / arm.mass.sum(), arm.number)
    names = covariates_along(fit, followed) if stake >= MATERIAL else ()
    text = (
        f"{_BEYOND} Of those who would be free of any event by then, {hole.share:.0%} lie where the {arm.name} arm has "
        f"{hole.outcomes} of the {np.count_nonzero(weights)} rows that it followed that long."
    )
    return Finding(
        "short_follow_up",
        text + (f" The length of follow-up depends most on {list(names)}." if names else ""),
        _NARROW,
        stake,
        names,
    )


def censoring_totals(stakes: Stakes) -> Iterator[Finding]:
    """Find an ``ml_c`` of the user's whose weights do not let the uncensored rows stand for all rows."""
    fit = stakes.fit
    for censoring in survival_of(fit.nuisances).censoring:
        own = fit.table.seen.in_arm(censoring.arm)
        weights = np.broadcast_to(fit.seen._uncensored, len(own))[own]
        if censoring.learner is None or not np.ptp(weights):
            continue
        total = np.average(weights, weights=fit.rows().design_weight[own])
        if abs(np.log(total)) > _OFF:
            yield Finding(
                "censoring_total",
                f"The censoring weights of ml_c = {fit.running.describe(censoring.learner)} add up to "
                f"{total:.2g} times the {fit.table.arm_names[censoring.arm]} arm's rows, so it predicts held-out "
                "rows badly.",
                "Use ml_c='auto', or a learner that overfits less.",
                stakes.of_guess(abs(1 - total), censoring.arm),
            )
            return


def unweighted_hazards(fit: FitResult) -> Iterator[Finding]:
    """Find an arm in which neither hazard could be given the design's weights, where those follow the outcome."""
    survival = survival_of(fit.nuisances)
    rows = fit.rows()
    for arm, pair in enumerate(zip(survival.events, survival.censoring, strict=True)):
        own = rows.in_arm(arm)
        if (
            any(hazard.learner is None or takes_weights(hazard.learner) for hazard in pair)
            or not (fit.table.seen.censored & own).any()
        ):
            continue
        weights = rows.design_weight[own]
        observed = fit.table.seen.y[own]
        errors = (weights - weights.mean()) * (observed - observed.mean())
        if np.ptp(weights) and abs(errors.sum()) > CONTRADICTS * np.linalg.norm(errors):
            yield Finding(
                "unweighted_hazards",
                "Neither ml_g nor ml_c takes sample_weight, so both were fitted without the survey weights or known "
                "probabilities, which follow the outcome. The censored rows may then bias the estimate.",
                "Use 'auto' for one of them.",
                UNBOUNDED,
            )
            return
