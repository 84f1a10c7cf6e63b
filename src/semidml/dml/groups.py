"""DoubleML's group effects, projections and policy trees, for the target population."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from doubleml.utils.blp import DoubleMLBLP
from doubleml.utils.policytree import DoubleMLPolicyTree

from semidml.analyses.bases import Expansion, all_rows, names_in, with_usable_copies
from semidml.analyses.grouping import frame_of_groups, indicators_of
from semidml.analyses.uncovered import balanced_on_columns
from semidml.crossfit.result import FitResult
from semidml.data.others import OtherColumns
from semidml.dml.blp import Basis, TargetBLP, least_squares_signal
from semidml.dml.new_rows import BasisReader, LeastSquaresBLP, PolicyTree, Rule
from semidml.inference.projection import uncentred
from semidml.inference.result import Result, against


def gate(result: Result, groups: Any, base: int, options: dict[str, Any]) -> DoubleMLBLP:
    """Project each arm's effect against the arm ``base`` on the indicators of some groups."""
    if names_in(groups) or callable(groups):
        return _projection(*indicators_of(result, groups), True, base, options)
    table = result.first.table
    given = frame_of_groups(groups, "groups", table)
    result, indicators = indicators_of(result, given.set_axis(table.index))
    basis = _on_all_rows(indicators, result.first).astype(bool).set_axis(given.index)
    if indicators.grouping.column is not None and given.dtypes.iloc[0].kind == "f":  # DoubleML keeps the ".0"
        basis.columns = [f"Group_{float(level)}" for level in indicators.grouping.levels]
    return _projection(result, basis, True, base, options)


def _on_all_rows(rule: Rule, fit: FitResult) -> pd.DataFrame:
    """Return a basis on all N rows, with 0 on those that play no part."""
    on_seen = rule.frame(fit.rows())
    on_rest = rule(fit.rows(fit.rest)) if len(fit.rest) else 0.0
    values = fit.table.scatter(on_seen.to_numpy(float), on_rest, 0.0)
    for copy in (phase.copies[0] for phase in fit.augmentations if phase.copies):
        values[copy.position] = rule(fit.rows(copy))
    return pd.DataFrame(values, columns=on_seen.columns)


def cate(result: Result, basis: Any, is_gate: bool, base: int, options: dict[str, Any]) -> DoubleMLBLP:
    """Project it on named columns, on a function of the covariates, or on frames of all N rows."""
    table = result.first.table
    if not (names_in(basis) or callable(basis)):
        table.require_memory("cate() of a frame, unlike that of names or a function,")
        read = partial(all_rows, argument="basis", table=table)
        frames = list(map(read, basis if isinstance(basis, list) else [basis]))
        for frame in frames:
            result = with_usable_copies(result, OtherColumns.of_frame(frame, table))
        return _projection(result, frames if isinstance(basis, list) else frames[0], is_gate, base, options)
    if is_gate:
        return gate(result, basis, base, options)
    expansion, result = Expansion.of(basis, "basis", result, intercept=True)
    expansion.frame(result.first.rows())  # a gap is refused before any pass over the target
    if (others := expansion.definition.others) is not None:
        result = balanced_on_columns(result, others)
    return _projection(result, expansion, False, base, options)


def _projection(result: Result, basis: Basis | Rule, is_gate: bool, base: int, options: dict[str, Any]) -> DoubleMLBLP:
    """Return our projection or, where least squares is right and a ``cov_type`` is asked for, DoubleML's own."""
    fit = result.first
    levels = fit.table.levels
    results = {f"{levels[arm]} vs {levels[base]}": effect for arm, effect in against(result, base).items()}
    is_plain = fit.table.is_simple_sample and not fit.finite_population and fit.score.tilt.constant
    is_least_squares = is_plain and len(results) == 1 and fit.group_variance is None
    is_least_squares &= fit.table.clusters is None or options.get("cov_type") == "cluster"
    if is_least_squares and options not in ({}, {"cov_type": "HC0"}):
        (result,) = results.values()
        signals = np.column_stack(list(map(least_squares_signal, result.estimates)))
        if not isinstance(basis, Rule):
            return DoubleMLBLP(signals, basis, is_gate).fit(**options)
        projection = LeastSquaresBLP(signals, basis.frame(fit.rows()), is_gate)
        projection.reader = BasisReader(list(projection.basis), basis, fit.table)
        return projection.fit(**options)
    if fit.setup.weights is not None and not is_least_squares:
        raise ValueError("weights already pick a group, so a projection is ambiguous. Put that group in the basis.")
    return TargetBLP(results, basis, is_gate, is_least_squares=is_least_squares).fit(**options)


def policy_tree(result: Result, features: Any, depth: int, options: dict[str, Any]) -> DoubleMLPolicyTree:
    """Fit DoubleML's policy tree to the target population's pseudo-outcome."""
    score = result.first.score
    if not score.tilt.constant:
        raise ValueError(f"A policy applies to everyone, so it needs score='ATE', not {score!r}.")
    if len(result.estimates) != 1:
        raise NotImplementedError(
            f"policy_tree() takes one repetition, as in DoubleML; n_rep is {len(result.estimates)}."
        )
    result = result.unaugmented  # a tree takes one value of each feature for a row, and so no imputations
    table = result.first.table
    in_study = table.scatter(True, True, False)
    expansion = None
    if names_in(features) or callable(features):
        expansion, result = Expansion.of(features, "features", result, intercept=False)
        features = _on_all_rows(expansion, result.first)
    else:
        features = all_rows(features, "features", table)
    signal = uncentred(result.estimates[0])[in_study, 0] * in_study.mean()
    # A row whose pseudo-outcome is 0 has no weight, but a sign of 0 would make a third class of it.
    signal[signal == 0] = np.finfo(float).tiny
    if expansion is None:
        return DoubleMLPolicyTree(signal, features[in_study], depth, **options).fit()
    tree = PolicyTree(signal, features[in_study], depth, **options)
    tree.reader = BasisReader(list(features), expansion, table)
    return tree.fit()
