"""Decide within which groups the arms are compared: the user's blocks, or the levels of a confounding category."""

from dataclasses import replace

import numpy as np

from semidml.data.table import Table
from semidml.diagnostics.levels import FEWEST_LEVELS, LevelEvidence, level_evidence
from semidml.exceptions import BiasWarning
from semidml.findings import UNBOUNDED, Finding
from semidml.fitting.arguments import Arguments
from semidml.fitting.resolve import resolve_score
from semidml.learners.parts import is_auto
from semidml.nuisances.known import BlockShares
from semidml.study import Study
from semidml.study.grouped import WithinLevels, has_every_arm
from semidml.toolkit.groups import is_nested

_MOST_WITHOUT_AN_ARM = 0.25  # of the rows, in blocks that are unfinished or have lost a member


def with_block_shares(table: Table, arguments: Arguments) -> Arguments:
    """Return the arguments with ``ml_m="auto"`` as each arm's share of its block, if the data has blocks.

    A block that lacks an arm cannot show its shares, and gets those of the whole trial.
    """
    if table.blocks is None:
        return arguments
    names = list(table.roles.blocks)
    if table.has_one_treatment:
        raise ValueError(f"block_cols={names} says that treatment was randomized, but there is one arm. Drop it.")
    if not is_auto(arguments.ml_m):
        return arguments
    if table.roles.has_subsampled_treatment:
        raise ValueError(
            f"The treatment is recorded on a subsample, so the blocks of {names} do not show each arm's share. Give "
            "the probability of treatment as ml_m."
        )
    block = table.blocks[table.seen.position]
    block, d = block[block >= 0], table.seen.d[block >= 0]
    counts = np.column_stack([np.bincount(block, d == arm) for arm in range(len(table.all_levels))])
    lacks_arm = (counts == 0).any(axis=1)
    if (share := lacks_arm[block].mean()) > _MOST_WITHOUT_AN_ARM:
        raise ValueError(
            f"{share:.0%} of the rows are in blocks of {names} that lack an arm, so the blocks do not show each arm's "
            "probability. If whole groups were randomized, name them in cluster_cols. If not, give it as ml_m."
        )
    overall = counts.sum(axis=0) / len(block)
    shares = np.where(lacks_arm[:, None], overall, counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))
    if np.allclose(shares, overall):  # then it holds for the unlabeled rows too
        return replace(arguments, ml_m=BlockShares(dict(zip(table.all_levels, overall.tolist(), strict=True))))
    if table.l and arguments.beta != 1 and not resolve_score(arguments.score, table).tilt.constant:
        raise ValueError(
            f"The arms' shares differ between the blocks of {names}, and this score needs the probability of "
            "treatment on the unlabeled rows too. Give it as ml_m, or use score='ATE'."
        )
    on_rows = table.scatter(shares[table.blocks[table.seen.position]], np.nan, np.nan)
    return replace(arguments, ml_m=BlockShares(dict(zip(table.all_levels, on_rows.T, strict=True))))


def within_levels(table: Table, study: Study, *, has_defaults: bool) -> tuple[Study, tuple[Finding, ...]]:
    """Return the study with its arms compared within the levels of a sparse category, if one may confound.

    That takes the default learners and the balance step. Also return a finding for each category that is left.
    """
    if study.assigned.is_known or table.blocks is not None or table.n_arms == 1 or table.is_pooled:
        return study, ()
    suspects = [evidence for evidence in level_evidence(table) if evidence.may_confound]
    confounders = [evidence for evidence in suspects if evidence.confounds]
    comparable = [evidence for evidence in suspects if _has_comparisons(table, evidence)]
    if comparable and has_defaults and not table.subsample_columns:
        # Comparing within doctors also compares within the hospitals that hold them.
        best = max(comparable, key=lambda inner: sum(is_nested(inner.level, outer.level) for outer in confounders))
        confounders = [evidence for evidence in confounders if not is_nested(best.level, evidence.level)]
        study = replace(study, assigned=WithinLevels(is_known=False, column=best.column))
    return study, tuple(_left(table, evidence, has_defaults) for evidence in confounders)


def _has_comparisons(table: Table, evidence: LevelEvidence) -> bool:
    return bool(has_every_arm(table, evidence.level).sum() >= FEWEST_LEVELS)


def _left(table: Table, evidence: LevelEvidence, has_defaults: bool) -> Finding:
    """Say that a category's confounding stays, and why."""
    name = evidence.column
    stake = UNBOUNDED
    if not _has_comparisons(table, evidence):
        remedy = (
            "Hardly any level has every arm, so the arms cannot be compared within levels. If whole levels were "
            f"treated, move {name!r} from x_cols to cluster_cols, and adjust for what describes the levels."
        )
        stake = 0.0 if name in table.roles.clusters else stake
    elif not has_defaults:
        remedy = "The default learners, with the default refine, compare the arms within its levels."
    else:
        obstacle = "a subsample" if table.subsample_columns else "another category"
        remedy = f"With {obstacle} the arms cannot be compared within its levels. Add covariates that describe them."
    text = (
        f"The levels of {name!r} predict both the treatment and the outcome, and have too few rows each for a model "
        "to adjust for them, so the estimate may be biased."
    )
    return Finding("sparse_levels", text, remedy, stake, (name,), category=BiasWarning)
