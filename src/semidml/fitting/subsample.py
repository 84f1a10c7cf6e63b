"""Which columns a fit takes as recorded on a subsample, and where their probabilities come from."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from semidml.data.subsample import NoEstimate, study_frame, with_subsample, with_unrecorded_treatments
from semidml.data.table import Table
from semidml.diagnostics.gaps import Reading, read_gaps
from semidml.diagnostics.subsample import require_overlap, widest_hole
from semidml.fitting.arguments import Arguments
from semidml.fitting.readings import SubsampleChoice
from semidml.nuisances.known import Known, as_known, known_values
from semidml.study.outcomes import Outcome

_FEWEST_COMPLETE = 10  # outcomes in each arm, for "auto" to rest a fit on them
_FITS = 0.25  # of the rows: by how many the weights of a known probability may miss them


def choose_subsample(table: Table, outcome: Outcome, arguments: Arguments) -> tuple[Table, SubsampleChoice]:
    """Return the table of the complete rows, which is the same table if nothing is on a subsample."""
    roles = table.roles
    is_randomized = isinstance(as_known(arguments.ml_m), Known) or len(table.all_levels) == 1 or bool(roles.blocks)
    proxies, is_mostly_coded = _proxies_without_treatment(table)
    named = roles.subsample
    if named is None:
        is_coded = is_mostly_coded and not is_randomized and table.design == "one-sample" and table.stream is None
        named = (roles.treatment,) if is_coded else ()
    # Under "auto", a known probability that fits a covariate's gaps says that those are a subsample.
    candidates = named or (() if roles.subsample is not None or roles.are_of_doubleml else _incomplete(table))
    known = _known_by_column(table, candidates, arguments, must_fit=not named)
    if roles.subsample is None:
        named += tuple(
            name for name in known if name in (*table.encoder.columns, roles.treatment) and name not in named
        )
    choice = SubsampleChoice(named, unused_proxies=() if roles.treatment in named else proxies, known=known)
    if roles.subsample is None:
        gaps = read_gaps(
            table, outcome.had_event(table.seen), is_randomized=is_randomized, uses_proxies=roles.treatment in named
        )
        choice = replace(choice, gaps=tuple(gap for gap in gaps if not set(gap.columns) & set(named)))
    if supported := choice.read_as(Reading.SUBSAMPLE):
        columns = named + supported
        try:
            return _with_auto_subsample(table, columns, set(known), arguments), replace(choice, columns=columns)
        except NoEstimate as error:
            choice = replace(choice, obstacle=error.cause)
    if roles.subsample is None and not choice.columns + choice.in_doubt and _incomplete(table):
        choice = replace(choice, idle_proxies=() if table.seen.has_missing_outcomes or proxies else roles.proxies)
    complete = with_subsample(table, choice.columns, set(known))
    require_overlap(complete)
    return complete, choice


def _proxies_without_treatment(table: Table) -> tuple[tuple[Hashable, ...], bool]:
    """Return the proxies that rows of ``data`` with no treatment have, and whether most with an outcome have one."""
    position = table.rest.position[table.rest.position < len(table.frames[0])]
    if table.seen.with_proxies is None or not len(position):
        return (), False
    encoder = table.seen.with_proxies.encoder
    has = {name: ~encoder.gaps(table.frames[0][name].take(position)) for name in table.roles.proxies}
    has_any = np.any(list(has.values()), axis=0)
    only_outcome = ~np.isnan(table.outcomes[position]) & ~has_any
    return tuple(name for name in has if has[name].any()), bool(has_any.sum() > only_outcome.sum())


def _incomplete(table: Table) -> tuple[Hashable, ...]:
    return tuple(name for name in table.encoder.columns if name not in table.encoder.complete)


def _known_by_column(
    table: Table, names: tuple[Hashable, ...], arguments: Arguments, *, must_fit: bool
) -> Mapping[Hashable, Any]:
    """Return what a known ``ml_s`` says of subsamples, by column.

    A dict says so itself. Other values are for the unlabeled rows, if there are any. If not, they are for the one of
    some ``names`` whose rows they best make stand for all.
    """
    known = as_known(arguments.ml_s)
    if not isinstance(known, Known):
        return {}
    if isinstance(known.values, Mapping):
        return known.values
    whole = with_unrecorded_treatments(table) if table.roles.treatment in names else table
    if whole.l or not names:
        return {}
    frame = study_frame(whole)
    stated = known_values(known.values, "ml_s", table)(whole.seen, needed=False)
    misfits = {}
    for name in (name for name in names if frame[name].isna().any()):
        has = frame[name].notna().to_numpy()
        # Rows that have the column and no probability were left out by an earlier phase.
        eligible = ~np.isnan(stated) if np.isnan(stated[has]).any() else np.ones(len(has), dtype=bool)
        misfit = abs(np.nansum(has / stated) / max(eligible.sum(), 1) - 1)
        if not must_fit or misfit < min(_FITS, (1 - has.mean()) / 2):
            misfits[name] = misfit
    return {min(misfits, key=misfits.__getitem__): known.values} if misfits else {}


def _with_auto_subsample(
    table: Table, columns: tuple[Hashable, ...], known: set[Hashable], arguments: Arguments
) -> Table:
    """Return the table of the complete rows. Raise ``NoEstimate`` if "auto" cannot take the columns as a subsample."""
    if table.roles.are_of_doubleml:
        raise NoEstimate("a DoubleMLData keeps DoubleML's estimate")
    if callable(arguments.score):
        raise NoEstimate("a callable score cannot use a subsample")
    if table.stream is not None:
        raise NoEstimate("a subsample needs every row in memory")
    complete = with_subsample(table, columns, known)
    require_overlap(complete)
    assert complete.subsample is not None
    if absent := complete.absent_columns:
        raise NoEstimate(f"no unlabeled row has {list(absent)}")
    if min(np.count_nonzero(complete.seen.in_arm(arm)) for arm in range(table.n_arms)) < _FEWEST_COMPLETE:
        raise NoEstimate(f"an arm has fewer than {_FEWEST_COMPLETE} complete rows")
    phases = [(rows, number) for rows in complete.subsample.samples for number in range(len(rows.phases))]
    found = next(filter(None, (widest_hole(*phase, complete) for phase in phases)), None)
    if found is not None and found[0].rows.sum() > (table.m + table.l - complete.m - complete.l) / 2:
        raise NoEstimate(found[1])
    return complete


def inclusion_learners(table: Table, choice: SubsampleChoice, ml_s: Any) -> dict[int, Any]:
    """Return what ``ml_s`` gives each phase of the study's rows, by its number. Otherwise it is for labels."""
    phases = () if table.subsample is None or table.subsample.study is None else table.subsample.study.phases
    if not isinstance(as_known(ml_s), Known):
        return {} if table.whole.l else dict.fromkeys(range(len(phases)), "auto" if ml_s is None else ml_s)
    numbers = {name: number for number, phase in enumerate(phases) for name in phase.columns}
    by_phase = {numbers[name]: Known(values) for name, values in choice.known.items() if name in numbers}
    if foreign := [name for name in choice.known if name not in choice.columns]:
        raise ValueError(
            f"ml_s has the keys {foreign}. As a dict it takes columns of subsample_cols, and not arms. Give one "
            "number, column or array, or name those columns there."
        )
    if len(by_phase) < len(choice.known.keys() & numbers.keys()):
        raise ValueError(
            f"Of the keys {list(choice.known)} of ml_s, two are recorded on the same rows. Give one of them."
        )
    return by_phase
