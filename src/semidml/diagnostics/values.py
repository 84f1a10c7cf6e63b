"""Checks of the values in the data: codes, rare events, outliers and traces of recording."""

import contextlib
from collections.abc import Hashable, Iterator

import numpy as np

from semidml._typing import Index
from semidml.crossfit.result import FitResult
from semidml.diagnostics.influence import heaviest_cluster, influential_rows, stray_value
from semidml.diagnostics.missing_codes import missing_codes
from semidml.diagnostics.stakes import Stakes
from semidml.findings import UNBOUNDED, Finding
from semidml.inference.estimate import Estimate
from semidml.inference.risks import FEW_EVENTS
from semidml.learners.parts import is_linear
from semidml.nuisances.predicted import Unavailable
from semidml.riesz import AutoRiesz
from semidml.riesz.linear import FeatureRiesz
from semidml.riesz.recording import Trace, find_traces

_MOST = 0.5  # of the variance
_NEARLY_ALL = 0.8  # the standard error is then over twice that of all other rows
_MANY_CLUSTERS = 20  # of fewer, one may well account for most of the variance by chance


def codes(stakes: Stakes) -> Iterator[Finding]:
    """Find missing-value codes in the outcome, and in the covariates of either sample."""
    fit = stakes.fit
    encoder = fit.table.encoder
    x = (fit.pool if fit.target.uses_unlabeled_rows else fit.pool.only_seen).numbers
    columns = {name: x[:, j] for j, name in enumerate(encoder.number_origins) if name not in encoder.levels}
    columns[fit.table.roles.outcome] = fit.study.outcome.recorded(fit.table.seen)
    if found := {name: values for name, column in columns.items() if (values := missing_codes(column))}:
        texts = {name: ", ".join(f"{value:.10g}" for value in values) for name, values in found.items()}
        listed = "; ".join(f"{name!r} holds {text}" for name, text in texts.items())
        rows = np.concatenate([np.flatnonzero(np.isin(columns[name], values)) for name, values in found.items()])
        yield Finding(
            "missing_code",
            f"Some values look like codes for a missing value, and were used as numbers: {listed}.",
            "If they are codes, replace them by NaN.",
            _stake_of_rows(stakes, np.unique(rows)),
            tuple(found),
            f" holds {texts[fit.table.roles.outcome]}" if fit.table.roles.outcome in texts else "",
        )


def stray(stakes: Stakes) -> Iterator[Finding]:
    """Find one value of a covariate that lies far from all others. The default learners bound such a value."""
    fit = stakes.fit
    if (found := stray_value(fit)) is None:
        return
    position, name, value = found
    rows = np.flatnonzero(fit.pool.join(lambda block: block.position) == position)
    is_harmless = fit.nuisances.default_outcomes.exists or (
        not fit.target.uses_unlabeled_rows and rows[0] >= fit.table.m
    )
    personal = f": its {name!r} is {value:.6g}"
    yield Finding(
        "stray_value",
        f"Row number {position}, counting from 0, is far from all others{personal}.",
        "Check that value.",
        0.0 if is_harmless else _stake_of_rows(stakes, rows),
        (name,),
        personal,
    )


def _stake_of_rows(stakes: Stakes, rows: Index) -> float:
    """Wrong values on seen rows can distort every learner. On others, they spoil only those rows' fitted effects."""
    fit = stakes.fit
    if rows[0] < fit.table.m:
        return UNBOUNDED
    shares = fit.pool.join(lambda block: block.design_target)[rows] / fit.target.n
    effects = [(stakes.effect_on_pool(contrast), contrast) for contrast in stakes.contrasts]
    moves = [stakes.of_move(shares @ (effect[rows] - np.median(effect)), contrast) for effect, contrast in effects]
    return max(moves) + stakes.of_guess(shares.sum(), 0)


def constant_outcome(fit: FitResult) -> Iterator[Finding]:
    """Find an outcome that is the same on all rows, or on all of an arm's."""
    seen = fit.table.seen
    outcome = fit.table.roles.outcome
    counts_events = fit.study.outcome.had_event(seen) is not None
    groups = {"": ~np.isnan(seen.y)}
    groups |= {f" in the {name} arm": seen.in_arm(arm) for arm, name in enumerate(fit.table.arm_names)}
    for where, rows in groups.items():
        if np.ptp(values := seen.y[rows]):
            continue
        text = (
            f"The outcome {fit.study.outcome.text} is constant: it is {values[0] + 0.0:g} on all {len(values)} "
            f"labeled rows{where}."
        )
        if not counts_events:
            text += " The standard error then leaves out any value that the sample happened to miss."
        # The limits for rare events allow for an arm with none.
        is_covered = counts_events and any(np.ptp(seen.y[own]) for own in list(groups.values())[1:])
        yield Finding(
            "constant_outcome", text, "" if where else "Check y_col.", 0.0 if is_covered else UNBOUNDED, (outcome,)
        )
        return


def few_events(stakes: Stakes) -> Iterator[Finding]:
    """Find an arm with few events. That matters only if the fit cannot use the limits for rare events."""
    fit = stakes.fit
    table = fit.table
    outcome = fit.study.outcome
    if (had_event := outcome.had_event(table.seen)) is None:
        return
    kinds = {"events": had_event, "non-events": ~had_event} if outcome.is_risk else {"events": had_event}
    counts = {
        (name, word): np.count_nonzero(rows & table.seen.in_arm(arm) & ~table.seen.censored)
        for arm, name in enumerate(table.arm_names)
        for word, rows in kinds.items()
    }
    name, word = min(counts, key=counts.__getitem__)
    if counts[name, word] >= FEW_EVENTS:
        return
    count = f"only {counts[name, word]}" if counts[name, word] else "no"
    text = f"The {name} arm has {count} {word} of {outcome.text}"
    if stakes.contrasts[0].means.risks:
        yield Finding("few_events", f"{text}.", "", 0.0, (table.roles.outcome,))
    else:
        remedy = "Use inference='auto' and a named score, which give limits for rare events."
        yield Finding(
            "few_events", f"{text}, so the confidence interval is too short.", remedy, UNBOUNDED, (table.roles.outcome,)
        )


def one_row(estimate: Estimate) -> Iterator[Finding]:
    """Find a row or a cluster that accounts for most of the variance, and any column in which it is far out."""
    fit = estimate.fit
    outcome = fit.table.roles.outcome
    row = influential_rows(estimate).iloc[0]
    cluster = fit.table.seen.cluster
    if cluster is not None and len(np.unique(cluster)) >= _MANY_CLUSTERS and not row["share of variance"] > _NEARLY_ALL:
        name, heaviest, share = heaviest_cluster(estimate)
        if share > _MOST:
            text, stake = _accounts_for(f"One cluster, {name!r} = {heaviest},", share)
            yield Finding("outlier", text, "Check its rows.", stake, (outcome,))
            return
    if not row["share of variance"] > _MOST:
        return
    text, stake = _accounts_for(f"One row, number {row.name} counting from 0,", row["share of variance"])
    if (far := stray_value(fit)) and far[0] == row.name:
        personal = f" Its {far[1]!r} is {far[2]:.6g}."
        yield Finding("outlier", text + personal, "Check that value.", stake, far[1:2], personal)
    else:
        unexplained = Finding("heavy_row", text, "Check that row's covariates.", stake)
        yield fit.study.outcome.influential_row(fit, row, text, stake) or unexplained


def _accounts_for(subject: str, share: float) -> tuple[str, float]:
    """Short of nearly all, such a row widens the interval by as much as it moves the estimate."""
    text = f"{subject} accounts for {share:.0%} of the variance"
    if share > _NEARLY_ALL:
        return f"{text}, so the confidence interval cannot be trusted.", UNBOUNDED
    return f"{text}.", 0.0


def traces(stakes: Stakes) -> Iterator[Finding]:
    """Find covariates that the two samples record differently."""
    fit = stakes.fit
    nuisances = fit.nuisances
    weights = [
        nuisance
        for nuisance in (nuisances.labeling, *nuisances.arm_weights, *nuisances.representers)
        if nuisance.learner is not None
    ]
    can_learn = any(nuisance.name in stakes.result.used and not _is_blind(nuisance.learner) for nuisance in weights)
    for trace in find_traces(*np.split(fit.pool.numbers, [fit.table.m])):
        name: Hashable = fit.table.encoder.number_origins[trace.column]
        if name in fit.table.absent_columns:  # the unlabeled rows' values are imputed
            continue
        coarse, fine = ("labeled", "unlabeled") if trace.in_source else ("unlabeled", "labeled")
        at = f" at {trace.values[0]:.6g}" if trace.kind.endswith("coded") else ""
        at += ", or heavily tied," if trace.kind == "rounded" else ""
        text = f"{name!r} looks {trace.kind}{at} in the {coarse} rows and not in the {fine} ones."
        stake = UNBOUNDED if can_learn else 0.0
        with contextlib.suppress(Unavailable):
            stake += _stake_of_trace(stakes, trace)
        yield Finding(
            "recorded_differently",
            text
            + (
                " Your learner of the weights may take that for a difference between the populations."
                if can_learn
                else ""
            ),
            "Record it in the coarser way in both.",
            stake,
            (name,),
        )


def _is_blind(learner: object) -> bool:
    """Tell a learner that removes traces, or is too smooth to follow them."""
    return isinstance(learner, AutoRiesz | FeatureRiesz) or is_linear(learner)


def _stake_of_trace(stakes: Stakes, trace: Trace) -> float:
    """Move the target along the fitted effect's slope, by as much as the coarser record hides."""
    fit = stakes.fit
    x = fit.pool.numbers[:, trace.column]
    known = ~np.isnan(x)
    fine = x[known & (fit.pool.is_seen != trace.in_source)]
    # Rounding down moves a value twice as far as rounding to the nearest does.
    hidden = np.abs(trace(fine) - fine).mean() * (2 if trace.kind == "rounded" else 1) * (1 - fit.target.beta)
    slopes = [
        (np.polyfit(x[known], stakes.effect_on_pool(contrast)[known], 1)[0], contrast) for contrast in stakes.contrasts
    ]
    return max(stakes.of_move(slope * hidden, contrast) for slope, contrast in slopes)
