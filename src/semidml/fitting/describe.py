"""Describe a study from its table and the model's arguments. This is the one place that chooses among the kinds."""

from semidml.data.table import Table
from semidml.fitting.arguments import Arguments
from semidml.nuisances.known import Known, as_known
from semidml.study import Study, Target
from semidml.study.margins import PublishedMargins
from semidml.study.outcomes import Binary, Outcome
from semidml.study.proxies import ObservedWithProxies
from semidml.study.sampling import sampling_of
from semidml.study.stages import Assigned, Observed, OneArm, Randomized
from semidml.study.targets import AllRows, SecondSample
from semidml.study.time_to_event import time_to_event


def describe_study(table: Table, arguments: Arguments) -> tuple[Table, Study]:
    """Return the table as the estimator reads it, and the study. Refuse an argument that the study has no use for."""
    table, outcome = _outcome(table, arguments)
    has_drop_outs = table.seen.has_missing_outcomes
    observed = ObservedWithProxies if table.roles.proxies and has_drop_outs else Observed
    study = Study(
        target=_target(table, arguments),
        outcome=outcome,
        assigned=_assigned(table, arguments),
        observed=observed(has_drop_outs, is_known=isinstance(as_known(arguments.ml_r), Known)),
        sampling=sampling_of(table),
    )
    study.refuse_foreign(arguments.given)
    return table, study


def _outcome(table: Table, arguments: Arguments) -> tuple[Table, Outcome]:
    if table.roles.event is not None:
        return time_to_event(table, arguments.horizon, arguments.measure, arguments.ml_c)
    return table, (Binary if table.seen.is_zero_one else Outcome)(table.roles.outcome)


def _target(table: Table, arguments: Arguments) -> Target:
    if table.margins is not None:
        return PublishedMargins.of(table, table.margins, arguments.beta)
    stated = {"same_population": bool(arguments.same_population), "is_finite": bool(arguments.finite_population)}
    if table.design == "two-sample":
        return SecondSample.of(table, arguments.beta, **stated)
    return AllRows.of(table, **stated)


def _assigned(table: Table, arguments: Arguments) -> Assigned:
    if len(table.all_levels) == 1:
        return OneArm()
    return Randomized() if isinstance(as_known(arguments.ml_m), Known) else Assigned()
