"""Describe a study from its table and the model's arguments. This is the one place that chooses among the kinds."""

from dataclasses import replace

from semidml.data.table import Table
from semidml.fitting.arguments import Arguments
from semidml.fitting.readings import SubsampleChoice
from semidml.fitting.subsample import choose_subsample, inclusion_learners
from semidml.nuisances.known import BlockShares, Known, as_known
from semidml.study import Stage, Study, Target
from semidml.study.external import (
    AgainstExternalControls,
    ExternalStage,
    OnlyControls,
    Pooled,
    Prognostic,
    TrialPopulation,
)
from semidml.study.grouped import Blocked
from semidml.study.margins import PublishedMargins
from semidml.study.outcomes import Binary, Outcome
from semidml.study.proxies import ObservedWithProxies
from semidml.study.sampling import sampling_of
from semidml.study.stages import Assigned, Observed, OneArm
from semidml.study.subsampled import NotInTarget, Subsampled
from semidml.study.targets import AllRows, SecondSample
from semidml.study.time_to_event import time_to_event


def describe_study(table: Table, arguments: Arguments) -> tuple[Table, Study, SubsampleChoice]:
    """Return the table as the estimator reads it, the study, and how its gaps were read.

    Refuse an argument that the study has no use for.
    """
    table, outcome = _outcome(table, arguments)
    table, choice = choose_subsample(table, outcome, arguments)
    if table.subsample is not None:  # the complete rows must reach the horizon too
        table, outcome = _outcome(table, arguments)
    study = Study(
        target=replace(_target(table.whole, arguments), has_drop_outs=table.seen.has_missing_outcomes),
        outcome=outcome,
        assigned=_assigned(table, arguments),
        observed=_observed(table, choice, arguments),
        sampling=sampling_of(table),
        recorded=_recorded(table, choice, arguments),
        external=_external(table),
    )
    study.refuse_foreign(arguments.given)
    if table.subsample is not None:
        study = replace(study, target=replace(study.target, has_subsample=True, is_finite=False))
    return table, study, choice


def _outcome(table: Table, arguments: Arguments) -> tuple[Table, Outcome]:
    if table.roles.event is not None:
        return time_to_event(table, arguments.horizon, arguments.measure, arguments.ml_c)
    return table, (Binary if table.recorded.seen.is_zero_one else Outcome)(table.roles.outcome)


def _target(table: Table, arguments: Arguments) -> Target:
    if table.margins is not None:
        return PublishedMargins.of(table, table.margins, arguments.beta)
    if table.is_pooled:
        return TrialPopulation.of_trial(table)
    stated = {"same_population": bool(arguments.same_population), "is_finite": bool(arguments.finite_population)}
    if table.design == "two-sample":
        return SecondSample.of(table, arguments.beta, **stated)
    return AllRows.of(table, **stated)


def _assigned(table: Table, arguments: Arguments) -> Assigned:
    is_known = isinstance(as_known(arguments.ml_m), Known)
    if table.has_one_treatment:
        return AgainstExternalControls(is_known) if table.is_pooled else OneArm(is_known=True)
    if table.blocks is not None and not table.is_pooled:  # external controls cannot be compared within blocks
        return Blocked(is_known, table.roles.blocks, uses_shares=isinstance(arguments.ml_m, BlockShares))
    return Assigned(is_known)


def _observed(table: Table, choice: SubsampleChoice, arguments: Arguments) -> Observed:
    roles = table.roles
    # A subsample may have grown to all rows, and its proxies are then idle.
    proxies_serve_a_subsample = table.subsample_columns or set(choice.columns) - set(table.absent_columns)
    if roles.proxies and roles.event is not None and not proxies_serve_a_subsample:
        raise NotImplementedError(
            "proxy_cols stand in for one number, and a time-to-event outcome is a course over time. Drop proxy_cols, "
            "and leave those columns out of x_cols. If they predict a covariate or the treatment, name that in "
            "subsample_cols."
        )
    has_drop_outs = table.seen.has_missing_outcomes
    kind = ObservedWithProxies if roles.proxies and roles.event is None and has_drop_outs else Observed
    return kind(has_drop_outs, is_known=isinstance(as_known(arguments.ml_r), Known))


def _external(table: Table) -> ExternalStage:
    if table.external is None:
        return ExternalStage()
    if not table.is_pooled:
        return Prognostic(table.external.table.m)
    if table.external.level not in table.levels or table.n_arms == 1:
        raise ValueError(
            f"Pooling needs the control arm, {table.external.level!r}, and another. Name both in treatment_levels."
        )
    kind = OnlyControls if table.has_one_treatment else Pooled
    return kind(table.external.table.m, table.levels.index(table.external.level))


def _recorded(table: Table, choice: SubsampleChoice, arguments: Arguments) -> tuple[Stage, ...]:
    """Return the stages of any columns that only some rows have."""
    stages: list[Stage] = [NotInTarget(table.absent_columns)] if table.absent_columns else []
    if columns := table.subsample_columns:
        own = {"ml_s": bool(inclusion_learners(table, choice, arguments.ml_s))}
        own["same_population"] = table.roles.treatment in columns and not table.whole.l
        stages.append(Subsampled(tuple(columns), frozenset(name for name in own if own[name])))
    return tuple(stages)
