"""Group effects, projections and policy trees for the target population."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from doubleml.utils.blp import DoubleMLBLP
from doubleml.utils.policytree import DoubleMLPolicyTree

from semidml._typing import Matrix
from semidml.analyses.bases import Expansion, check_number_of_groups, is_labels, levels_of
from semidml.analyses.uncovered import balanced_on, balanced_on_columns
from semidml.data.columns import as_category, as_numbers
from semidml.data.kinds import Role
from semidml.data.table import Table
from semidml.dml.blp import Basis, TargetBLP, least_squares_signal
from semidml.exceptions import OverlapWarning, warn
from semidml.inference.projection import rows_of, uncentred
from semidml.inference.result import Result, against
from semidml.inference.subgroups import FEWEST_UNITS, fewest_units


def by_rule(
    result: Result, given: object, argument: str, is_gate: bool, base: int, options: dict[str, Any]
) -> DoubleMLBLP:
    """Project the effect on groups or a basis that are named, or a function."""
    basis, result = Expansion.of(given, argument, result, is_gate=is_gate)
    fit = result.first
    on_seen = basis.frame(fit.rows())
    others = basis.definition.others
    if others is not None:
        result = balanced_on(result, basis, list(others.in_memory)) if is_gate else balanced_on_columns(result, others)
    if is_gate:
        _check_groups(on_seen.astype(bool), basis(fit.rows(fit.sample)) > 0 if fit.design.beta < 1 else None, result)
    return projection(result, basis if fit.table.n_rows > fit.table.m else on_seen, is_gate, base, options)


def by_frame(result: Result, groups: pd.DataFrame, base: int, options: dict[str, Any]) -> DoubleMLBLP:
    """Estimate the effect in groups that are given on all N rows."""
    table = result.first.table
    basis = _indicators(groups, table)
    result = balanced_on(result, partial(rows_of, basis.to_numpy()), list(groups))
    _check_groups(basis.iloc[table.seen.position], basis.to_numpy()[table.rest.position], result)
    return projection(result, basis, True, base, options)


def projection(
    result: Result, basis: Basis | Expansion, is_gate: bool, base: int, options: dict[str, Any]
) -> DoubleMLBLP:
    """Project each arm's effect against the arm ``base``. A ``cov_type`` gives DoubleML's own result."""
    fit = result.first
    levels = fit.table.levels
    results = {f"{levels[arm]} vs {levels[base]}": each for arm, each in against(result, base).items()}
    is_plain = fit.table.is_simple_sample and not fit.finite_population and fit.score.tilt.constant
    is_least_squares = is_plain and len(results) == 1
    is_least_squares &= fit.table.clusters is None or options.get("cov_type") == "cluster"
    if is_least_squares and options not in ({}, {"cov_type": "HC0"}):
        (result,) = results.values()
        return DoubleMLBLP(np.column_stack(list(map(least_squares_signal, result.estimates))), basis, is_gate).fit(
            **options
        )
    if fit.setup.weights is not None and not is_least_squares:
        raise ValueError("weights already pick a group, so a projection is ambiguous. Put that group in the basis.")
    return TargetBLP(results, basis, is_gate, is_least_squares=is_least_squares).fit(**options)


def _indicators(groups: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Return a column per group. Rows outside the study are in none."""
    position = np.append(table.seen.position, table.rest.position)
    role = Role.of_groups("groups").noun
    own = groups.take(position).set_axis(position)
    if own.shape[1] == 1 and not pd.api.types.is_numeric_dtype(own.dtypes.iloc[0]):
        own = as_category(own.iloc[:, 0], role).to_frame()
    elif own.shape[1] == 1 and own.dtypes.iloc[0].kind == "f":
        own = pd.DataFrame(as_numbers(own.iloc[:, 0], role), position)
    if missing := int(own.isna().any(axis=1).sum()):
        raise ValueError(f"groups is missing on {missing} rows. Define it from covariates that every row has.")
    if is_labels(own):
        levels_of(own.iloc[:, 0], "groups", table.m)
        own = pd.get_dummies(own.iloc[:, 0], prefix="Group")
    check_number_of_groups(own.shape[1], own.iloc[: table.m].sum().to_numpy(int), "groups")
    return own.astype(bool).reindex(range(len(groups)), fill_value=False).set_axis(groups.index)


def warn_of_thin_groups(names: list[Any]) -> None:
    """Name any groups with too few outcomes for a confidence interval."""
    if names:
        warn(
            f"The groups {names} have fewer than {FEWEST_UNITS} outcomes in an arm, or that few clusters, or a "
            "follow-up that ends before the horizon. So they have no valid confidence interval. "
            "Merge them with others.",
            OverlapWarning,
        )


def _check_groups(groups: pd.DataFrame, on_unlabeled: Matrix | None, result: Result) -> None:
    """Warn of groups that the data say little about. ``groups`` has the seen rows."""
    design = result.first.design
    members = groups.to_numpy()
    warn_of_thin_groups(groups.columns[fewest_units(result.first, members) < FEWEST_UNITS].tolist())
    if on_unlabeled is None:
        return
    expected = members.sum(axis=0) * len(on_unlabeled) / design.m
    absent = ~on_unlabeled.any(axis=0) & (expected > 20) & (design.beta < 1)
    if absent.any():
        warn(
            f"The groups {groups.columns[absent].tolist()} hold no unlabeled rows. Define groups from covariates "
            "that every row has; for the effect on the treated use score='ATT'."
        )


def policy_tree(result: Result, features: pd.DataFrame, depth: int, options: dict[str, Any]) -> DoubleMLPolicyTree:
    """Fit DoubleML's policy tree to the target population's pseudo-outcome."""
    score = result.first.score
    if not score.tilt.constant:
        raise ValueError(f"A policy applies to everyone, so it needs score='ATE', not {score!r}.")
    if len(result.estimates) != 1:
        raise NotImplementedError(
            f"policy_tree() takes one repetition, as in DoubleML; n_rep is {len(result.estimates)}."
        )
    in_study = result.first.table.in_study
    signal = uncentred(result.estimates[0])[in_study, 0] * in_study.mean()
    # A row whose pseudo-outcome is 0 has no weight, but a sign of 0 would make a third class of it.
    signal[signal == 0] = np.finfo(float).tiny
    return DoubleMLPolicyTree(signal, features[in_study], depth, **options).fit()
