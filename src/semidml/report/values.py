"""Checks of the values in the data: codes, copies of the outcome, rare events, outliers and traces of recording."""

import contextlib
from collections.abc import Hashable, Iterator

import numpy as np
from scipy.stats import rankdata

from semidml._typing import Index, Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.data.codes import missing_codes
from semidml.inference.estimate import Estimate
from semidml.inference.result import Result, quantile
from semidml.inference.risks import FEW_EVENTS
from semidml.learners.parts import is_linear
from semidml.nuisances.predicted import Unavailable
from semidml.report.findings import UNBOUNDED, Finding, Stakes
from semidml.report.influence import heaviest_cluster, influential_rows, stray_value
from semidml.riesz import AutoRiesz
from semidml.riesz.base import Standardiser
from semidml.riesz.recording import Trace, find_traces

_MOST = 0.8  # of the variance; the standard error is then over twice that of all other rows
_COMPARED_ROWS = 400  # every pair of them is compared
_DISCORDANT = 0.015  # of the pairs, as a correlation of 0.999 leaves
_UNTIED = 0.5  # of the pairs, so that a coarse scale is no copy
_UNEXPLAINED = 0.002  # of the outcome's variance, for the same correlation
_CLEAR_EFFECT = 4  # standard errors
_TRACE_OF_EFFECT = 0.01  # standard deviations, which a learner's shrinkage can leave beside a copy
_RARE_EVENTS = (
    "the standard error is too small. The confidence intervals and p-values of effects() allow for that, and with a "
    "named score so do those of summary. Others do not."
)
_REPORT = "Report the counts and the intervals of effects()."


def codes(stakes: Stakes) -> Iterator[Finding]:
    """Find missing-value codes in the outcome, and in the covariates of either sample."""
    fit = stakes.fit
    encoder = fit.table.encoder
    x = fit.pool.x if fit.design.beta < 1 else fit.seen.x
    columns = {name: x[:, j] for j, name in enumerate(encoder.origins) if name not in encoder.levels}
    columns[fit.table.roles.outcome] = fit.seen.block.y
    if found := {name: values for name, column in columns.items() if (values := missing_codes(column))}:
        listed = "; ".join(f"{name!r} holds {', '.join(f'{v:.10g}' for v in values)}" for name, values in found.items())
        rows = np.concatenate([np.flatnonzero(np.isin(columns[name], values)) for name, values in found.items()])
        yield Finding(
            f"Some values look like codes for a missing value, and were used as numbers: {listed}.",
            "If they are codes, replace them by NaN.",
            _stake_of_rows(stakes, np.unique(rows)),
            tuple(found),
        )


def stray(stakes: Stakes) -> Iterator[Finding]:
    """Find one value of a covariate that lies far from all others. The default learners bound such a value."""
    fit = stakes.fit
    if (found := stray_value(fit)) is None:
        return
    position, name, value = found
    rows = np.flatnonzero(fit.pool.join(lambda block: block.position) == position)
    is_harmless = fit.nuisances.default_outcomes.exists or (fit.design.beta == 1 and rows[0] >= fit.design.m)
    yield Finding(
        f"Row number {position}, counting from 0, is far from all others: its {name!r} is {value:.6g}.",
        "Check that value.",
        0.0 if is_harmless else _stake_of_rows(stakes, rows),
        (name,),
    )


def _stake_of_rows(stakes: Stakes, rows: Index) -> float:
    """Wrong values on seen rows can bend every learner. On others, they spoil only those rows' own fitted effects."""
    fit = stakes.fit
    if rows[0] < fit.design.m:
        return UNBOUNDED
    shares = fit.pool.join(lambda block: block.t)[rows] / fit.design.n
    effects = [(stakes.effect_on_pool(each), each) for each in stakes.contrasts]
    moves = [stakes.of_move(shares @ (effect[rows] - np.median(effect)), each) for effect, each in effects]
    return max(moves) + stakes.of_guess(shares.sum(), 0)


def constant_outcome(fit: FitResult) -> Iterator[Finding]:
    """Find an outcome that is the same on all rows, or on all of an arm's."""
    seen = fit.table.seen
    outcome = fit.table.roles.outcome
    groups = {"": ~np.isnan(seen.y)}
    groups |= {f" in the {name} arm": seen.in_arm(arm) for arm, name in enumerate(fit.table.arm_names)}
    for where, rows in groups.items():
        if np.ptp(values := seen.y[rows]):
            continue
        text = (
            f"The outcome {outcome!r} is constant: it is {values[0] + 0.0:g} on all {len(values)} labeled rows{where}."
        )
        if seen.is_zero_one:
            text += f" With no {'non-' * int(values[0])}events, {_RARE_EVENTS}"
        else:
            text += " The standard error then leaves out any value that the sample happened to miss."
        yield Finding(text, "Check y_col." if not where else _REPORT * seen.is_zero_one, UNBOUNDED, (outcome,))
        return


def few_events(result: Result, stakes: Stakes) -> Iterator[Finding]:
    """Find an arm with few events. At stake is how far the normal interval falls short of that for rare events."""
    seen = stakes.fit.table.seen
    if not seen.is_binary:
        return
    counts = {
        (name, word): np.count_nonzero(seen.y[seen.in_arm(arm)] == value)
        for arm, name in enumerate(stakes.fit.table.arm_names)
        for word, value in (("events", 1), ("non-events", 0))
    }
    name, word = min(counts, key=counts.__getitem__)
    if counts[name, word] >= FEW_EVENTS:
        return
    z = quantile(0.95)
    stake = 0.0
    for each in (result.normalised.at(estimate.contrast) for estimate in stakes.contrasts):
        low, high = each.ends(z)
        stake = max(stake, max(each.effect - low, high - each.effect) / (each.se or np.inf) - z)
    outcome = stakes.fit.table.roles.outcome
    text = f"The {name} arm has only {counts[name, word]} {word} of {outcome!r}, so {_RARE_EVENTS}"
    yield Finding(text, _REPORT, stake, (outcome,))


def outcome_copies(stakes: Stakes) -> Iterator[Finding]:
    """Find covariates that give the outcome away: one in the outcome's order, or several that add up to it."""
    fit = stakes.fit
    y = fit.table.seen.y
    labeled = np.flatnonzero(~np.isnan(y))
    in_order = labeled[np.argsort(y[labeled], kind="stable")]
    # The ends hold the events, if those are rare.
    places = [np.linspace(0, len(labeled) - 1, _COMPARED_ROWS).astype(int), np.arange(-FEW_EVENTS, FEW_EVENTS)]
    rows = in_order[np.unique(np.concatenate(places) % len(labeled))]
    if len(rows) - np.unique(y[rows], return_counts=True)[1].max() < FEW_EVENTS:
        return
    x = fit.seen.x[rows]
    columns, is_exact = _in_order_of(y[rows], x)
    if names := tuple(dict.fromkeys(fit.table.encoder.origins[j] for j in columns or _adding_up_to(y[rows], x))):
        # An effect that stands out all the same shows that the outcome holds more than those covariates.
        has_effect = not is_exact and any(
            abs(each.effect) > max(_CLEAR_EFFECT * each.se, _TRACE_OF_EFFECT * each.factor * y[rows].std())
            for each in stakes.contrasts
        )
        yield Finding(
            f"The covariates {list(names)} all but determine the outcome {fit.table.roles.outcome!r}, as a copy of it "
            "would. Adjusting for what was measured after treatment removes the effect.",
            "Leave any such covariate out of x_cols.",
            0.0 if has_effect else UNBOUNDED,
            names,
        )


def _in_order_of(y: Vector, x: Matrix) -> tuple[list[int], bool]:
    """Return a column that puts next to no pair of rows in another order than the sorted y, and if it puts none."""
    ranks = rankdata(np.where(np.isnan(x), np.inf, x), axis=0)
    ranks = np.where(np.isnan(x), 0, ranks - (np.count_nonzero(~np.isnan(x), axis=0) + 1) / 2)
    correlation = np.arange(len(y)) @ ranks / (ranks.std(axis=0) + 1e-9)
    best = int(np.argmax(np.abs(correlation)))
    column = x[:, best]
    agreement = np.sign(correlation[best] * (column[:, None] - column))[y[:, None] > y]
    agreement = agreement[~np.isnan(agreement)]
    if len(agreement) < FEW_EVENTS * len(y) / 2:
        return [], False
    discordant = np.mean(agreement < 0)
    if len(np.unique(y)) == 2:  # it has only one cut, which a strong risk factor may nearly match
        is_copy = np.mean(agreement <= 0) <= _DISCORDANT / 3
    else:
        is_copy = discordant <= _DISCORDANT and np.mean(agreement > 0) > _UNTIED
    return ([best], not discordant) if is_copy else ([], False)


def _adding_up_to(y: Vector, x: Matrix) -> list[int]:
    """Return the columns that matter in a linear fit of y, if that leaves next to nothing."""
    standardise = Standardiser(x)
    z = standardise(x)
    if 2 * z.shape[1] > len(y):
        return []
    z = z - z.mean(axis=0)
    deviation = (y - y.mean()) / y.std()
    coef = np.linalg.lstsq(z, deviation)[0]
    if np.var(deviation - z @ coef) > _UNEXPLAINED:
        return []
    return np.append(np.arange(x.shape[1]), standardise.flagged)[np.abs(coef) * z.std(axis=0) > 0.05].tolist()


def one_row(estimate: Estimate, *, or_cluster: bool) -> Iterator[Finding]:
    """Find a row or a cluster that carries most of the variance, and any column in which it is far out."""
    fit = estimate.fit
    outcome = fit.table.roles.outcome
    row = influential_rows(estimate).iloc[0]
    doubt = "of the variance, so the confidence interval cannot be trusted."
    if not row["share of variance"] > _MOST:
        name, cluster, share = heaviest_cluster(estimate)
        if or_cluster and share > _MOST:
            text = f"One cluster, {name!r} = {cluster}, carries {share:.0%} {doubt}"
            yield Finding(text, "Check its rows.", UNBOUNDED, (outcome,))
        return
    text = f"One row, number {row.name} counting from 0, carries {row['share of variance']:.0%} {doubt}"
    seen = fit.rows().take(fit.rows().labeled)
    residual_size = abs(row["residual"]) / (np.median(np.abs(seen.residual)) or np.abs(seen.residual).mean() or 1)
    if (far := stray_value(fit)) and far[0] == row.name:
        yield Finding(f"{text} Its {far[1]!r} is {far[2]:.6g}.", "Check that value.", UNBOUNDED, far[1:2])
    elif residual_size > abs(row["weight"]) / np.abs(seen.weight).mean():
        yield Finding(
            f"{text} Its {outcome!r} is {row['outcome']:.6g}.",
            "Check that value; for a long tail, analyse a winsorized or transformed outcome.",
            UNBOUNDED,
            (outcome,),
        )
    else:
        yield Finding(text, "Check that row's covariates.", UNBOUNDED)


def traces(stakes: Stakes, used: set[str]) -> Iterator[Finding]:
    """Find covariates that the two samples record differently. ``used`` names the nuisances in the estimate."""
    fit = stakes.fit
    if fit.design.beta == 1:
        return
    nuisances = fit.nuisances
    weights = [
        each
        for each in (nuisances.labeling, *nuisances.arm_weights, *nuisances.representers)
        if each.learner is not None
    ]
    can_learn = any(each.name in used and not _is_blind(each.learner) for each in weights)
    for trace in find_traces(fit.seen.x, fit.sample.x):
        name: Hashable = fit.table.encoder.origins[trace.column]
        coarse, fine = ("labeled", "unlabeled") if trace.in_source else ("unlabeled", "labeled")
        at = f" at {trace.values[0]:.6g}" if trace.kind.endswith("coded") else ""
        text = f"{name!r} looks {trace.kind}{at} in the {coarse} rows and not in the {fine} ones."
        stake = UNBOUNDED if can_learn else 0.0
        with contextlib.suppress(Unavailable):
            stake += _stake_of_trace(stakes, trace)
        yield Finding(
            text + " Your learner of the weights may take that for a difference between the populations." * can_learn,
            "Record it in the coarser way in both.",
            stake,
            (name,),
        )


def _is_blind(learner: object) -> bool:
    """Tell a learner that removes traces, or is too smooth to follow them."""
    is_smooth = type(learner).__name__ in ("LinearRiesz", "KernelRiesz")
    return is_smooth or isinstance(learner, AutoRiesz) or is_linear(learner)


def _stake_of_trace(stakes: Stakes, trace: Trace) -> float:
    """Move the target along the fitted effect's slope, by as much as the coarser record hides."""
    fit = stakes.fit
    x = fit.pool.x[:, trace.column]
    known = ~np.isnan(x)
    fine = x[known & (fit.pool.is_seen != trace.in_source)]
    # Rounding down moves a value twice as far as rounding to the nearest does.
    hidden = np.abs(trace(fine) - fine).mean() * (2 if trace.kind == "rounded" else 1) * (1 - fit.design.beta)
    slopes = [(np.polyfit(x[known], stakes.effect_on_pool(each)[known], 1)[0], each) for each in stakes.contrasts]
    return max(stakes.of_move(slope * hidden, each) for slope, each in slopes)
