"""When groups that the covariates do not define are post-stratified, and when the fit itself needs them."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Vector
from semidml.crossfit.result import FitResult
from semidml.data.columns import holds_numbers
from semidml.data.others import OtherColumns
from semidml.diagnostics.stakes import Stakes
from semidml.exceptions import BiasWarning
from semidml.findings import MATERIAL, warn
from semidml.inference.poststratify import is_unbalanced, poststratified
from semidml.inference.result import Result
from semidml.inference.subgroups import Members, group_numbers
from semidml.scores import Rows
from semidml.scores.score import contrast_of

_CLEAR_MOVE = 2  # standard errors of the move itself (Hausman)
_TRIAL_ROWS = 200  # enough to rule nearly every covariate out
_BANDS = 5  # of a quantity; quintiles take out about nine tenths of its imbalance (Cochran, 1968)


def balanced_on(result: Result, members: Members, names: list[Hashable]) -> Result:
    """Post-stratify on some groups if need be. They come from a frame, or from columns of these ``names``.

    A column that is no covariate may well decide who is labeled, lost or censored, and a test would miss much of what
    matters. So if any of those is learned, it is always done. Elsewhere it is done if the data show a gap.
    """
    fit = result.first
    table = fit.table
    on_seen = members(fit.rows())
    uncovered = [name for name in names if name in table.frames[0] and name not in table.encoder.columns]
    if not fit.score.has_signals or on_seen.sum(axis=1).max() > 1 or set(names) & set(table.roles.after_treatment):
        return result
    if (table.is_plain and not uncovered) or _follow_one_covariate(fit, group_numbers(on_seen)):
        return result
    if is_unbalanced(fit, members):
        balanced = poststratified(result, members)
        _warn_if_it_matters(result, balanced, uncovered or "these groups")
        return balanced
    return poststratified(result, members) if uncovered and _learns_who_is_missing(fit) else result


def _learns_who_is_missing(fit: FitResult) -> bool:
    return any(stage.loses_outcomes and stage.is_assumed(fit) for stage in fit.study.stages)


def balanced_on_columns(result: Result, others: OtherColumns) -> Result:
    """Do the same for each column of a basis in turn: on its levels, or on bands of its numbers."""
    for name, column in others.read(result.first.seen.position, None).items():
        if not holds_numbers(column):
            members = partial(_in_levels, others, name, column.dropna().unique().tolist())
        else:
            values = column.dropna().to_numpy(float)
            edges = np.unique(np.quantile(values, np.arange(1, _BANDS) / _BANDS, method="lower"))
            members = partial(
                _in_bands, others, name, edges if len(distinct := np.unique(values)) > _BANDS else distinct[:-1]
            )
        result = balanced_on(result, members, [name])
    return result


def _in_levels(others: OtherColumns, name: Hashable, levels: list[Hashable], rows: Rows) -> Mask:
    if not others.has(rows.position, rows._batch):
        return np.zeros((len(rows), len(levels)), dtype=bool)
    column = others.read(rows.position, rows._batch)[name]
    return np.column_stack([column.isin([level]) for level in levels])


def _in_bands(others: OtherColumns, name: Hashable, edges: Vector, rows: Rows) -> Mask:
    if not others.has(rows.position, rows._batch):
        return np.zeros((len(rows), len(edges) + 1), dtype=bool)
    values = others.read(rows.position, rows._batch)[name].to_numpy(float, na_value=np.nan)
    return np.searchsorted(edges, values)[:, None] == np.arange(len(edges) + 1)


def _follow_one_covariate(fit: FitResult, groups: Index) -> bool:
    """Tell whether the seen rows' groups are bands of a covariate, or sets of its levels."""
    most_runs = 2 * len(np.unique(groups))

    def follow(column: pd.Series, groups: Index) -> bool:
        is_number = column.name not in fit.table.encoder.levels
        pairs = np.unique(np.column_stack([pd.factorize(column, sort=is_number)[0], groups]), axis=0)
        is_function = np.diff(pairs[:, 0]).all()
        return bool(is_function and (not is_number or np.count_nonzero(np.diff(pairs[:, 1])) < most_runs))

    columns = (column for _, column in fit.seen.frame.items())
    return any(follow(column[:_TRIAL_ROWS], groups[:_TRIAL_ROWS]) and follow(column, groups) for column in columns)


def _warn_if_it_matters(result: Result, balanced: Result, subject: object) -> None:
    """Warn if an effect would move, or else an arm's mean: those can move together and leave the effect as it is."""
    first = result.estimates[0]
    names = first.fit.table.arm_names
    effects = [("estimate", contrast) for contrast in Stakes(result).contrasts]
    means = [(f"mean for {name}", first.at(contrast_of(len(names), arm))) for arm, name in enumerate(names)]
    for quantity, before in effects + means:
        after = balanced.estimates[0].at(before.contrast)
        noise = np.sqrt(abs(after.se**2 - before.se**2))
        if abs(after.effect - before.effect) > max(MATERIAL * before.se, _CLEAR_MOVE * noise):
            warn(
                f"The arms and the target differ in {subject} more than the covariates explain. The groups' estimates "
                f"allow for that. The fit's own {quantity} does not, and would move from {before.effect:.3g} to "
                f"{after.effect:.3g}. Add the columns behind them to x_cols.",
                BiasWarning,
            )
            return
