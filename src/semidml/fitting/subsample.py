"""Which columns a fit takes as recorded on a subsample, and where their probabilities come from."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semidml.data.subsample import with_subsample
from semidml.data.table import Table
from semidml.diagnostics.gaps import Gap, Reading, read_gaps
from semidml.diagnostics.subsample import require_overlap, widest_hole
from semidml.display.numbers import like
from semidml.exceptions import BiasWarning
from semidml.findings import UNBOUNDED, Finding
from semidml.fitting.arguments import Arguments
from semidml.inference.result import Result
from semidml.nuisances.known import Known, as_known, known_values
from semidml.study.outcomes import Outcome

_FEWEST_COMPLETE = 10  # outcomes in each arm, for "auto" to rest a fit on them
_MATCHES = 0.25  # the relative distance between a known probability's mean and the share of the rows with a value


@dataclass(frozen=True)
class SubsampleChoice:
    """The ``columns`` that are taken as recorded on a subsample, and the ``gaps`` that the data were asked about."""

    columns: tuple[Hashable, ...]
    gaps: tuple[Gap, ...] = ()
    #: Why a subsample that the data support was not taken, if so.
    obstacle: str = ""
    #: Proxies on rows with no treatment, which the fit does not use.
    unused_proxies: tuple[Hashable, ...] = ()

    def _of(self, reading: Reading) -> tuple[Hashable, ...]:
        return tuple(name for gap in self.gaps if gap.reading is reading for name in gap.columns)

    @property
    def in_doubt(self) -> tuple[Hashable, ...]:
        """The columns that keep their indicator, although the data do not speak for it."""
        return self._of(Reading.UNCLEAR) + (self._of(Reading.SUBSAMPLE) if self.obstacle else ())

    @property
    def other_columns(self) -> tuple[Hashable, ...] | None:
        """The columns under the other reading: of the gaps in doubt or, if none is, of those that were decided."""
        if self.in_doubt:
            return self.columns + self.in_doubt
        if taken := self._of(Reading.SUBSAMPLE):
            return tuple(name for name in self.columns if name not in taken)
        return self.columns + self._of(Reading.INDICATOR) if self.gaps else None

    def findings(self, result: Result, other: Result | None) -> Iterator[Finding]:
        """Say how each gap was read. ``other`` is the fit with ``other_columns``, if some are in doubt."""
        if self.unused_proxies:
            text = (
                f"The proxies {list(self.unused_proxies)} have values on rows with no treatment, and are unused there."
            )
            remedy = "If those rows had a treatment that was not recorded, name it in subsample_cols."
            yield Finding("unused_values", text, f"{remedy} If not, leave their proxies out.", UNBOUNDED)
        for gap in self.gaps:
            subject = (
                f"{list(gap.columns)} {'are' if len(gap.columns) > 1 else 'is'} missing on {gap.share:.0%} of the rows"
            )
            if not set(gap.columns) & set(self.in_doubt):
                how = "a subsample" if gap.reading is Reading.SUBSAMPLE else "information, and gets an indicator"
                text = f"{subject}, which matters. The gap is read as {how}, since {gap.reason}."
                yield Finding("gap_reading", text, "", 0.0, gap.columns)
            else:
                yield self._doubt(gap, subject, result, other)

    def _doubt(self, gap: Gap, subject: str, result: Result, other: Result | None) -> Finding:
        text = f"{subject}, which may bias the estimate: {gap.reason}. The fit takes the gap as information"
        text += f", because {self.obstacle}." if gap.reading is Reading.SUBSAMPLE else "."
        stake = UNBOUNDED
        if other is not None:
            pairs = [(result.at(contrast), other.at(contrast)) for contrast in result.against_first]
            ours, theirs = max(pairs, key=lambda pair: abs(pair[0].effect - pair[1].effect) / pair[0].se)
            stake = abs(ours.effect - theirs.effect) / ours.se
            text += (
                f" That gives {like(ours.effect, ours.se)} (standard error {like(ours.se, ours.se)}). Read as a "
                f"subsample, it gives {like(theirs.effect, theirs.se)} ({like(theirs.se, theirs.se)})."
            )
        remedy = (
            "If the values acted on everyone's treatment and were recorded for only some, give DoubleMLSemiData "
            f"subsample_cols={list(self.other_columns or ())}. If they acted only where they were recorded, give it "
            f"subsample_cols={list(self.columns)}."
        )
        return Finding("unclear_gap", text, remedy, stake, gap.columns, category=BiasWarning)


def choose_subsample(table: Table, outcome: Outcome, arguments: Arguments) -> tuple[Table, SubsampleChoice]:
    """Return the table of the complete rows, which is the same table if nothing is on a subsample."""
    roles = table.roles
    is_randomized = isinstance(as_known(arguments.ml_m), Known) or len(table.all_levels) == 1
    proxies, is_mostly_coded = _proxies_without_treatment(table)
    named = roles.subsample
    if named is None:
        is_coded = is_mostly_coded and not is_randomized and table.design == "one-sample"
        named = (roles.treatment,) if is_coded else ()
        named += tuple(name for name in _columns_of_known(table, arguments, named) if name not in named)
    choice = SubsampleChoice(named, unused_proxies=() if roles.treatment in named else proxies)
    if roles.subsample is None:
        gaps = read_gaps(
            table, outcome.had_event(table.seen), is_randomized=is_randomized, uses_proxies=roles.treatment in named
        )
        choice = replace(choice, gaps=tuple(gap for gap in gaps if not set(gap.columns) & set(named)))
    if supported := choice._of(Reading.SUBSAMPLE):
        obstacle = _obstacle(table, named + supported, arguments)
        choice = replace(choice, columns=named if obstacle else named + supported, obstacle=obstacle)
    complete = with_subsample(table, choice.columns, _known_columns(table, choice.columns, arguments))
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


def _columns_of_known(table: Table, arguments: Arguments, named: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """Return the covariates that a known ``ml_s`` is for: its keys or, with no unlabeled rows, one that it matches."""
    known = as_known(arguments.ml_s)
    gaps = {name: table.seen.covariates.frame[name].isna().mean() for name in _incomplete(table)}
    if isinstance(known, Known) and isinstance(known.values, Mapping):
        return tuple(name for name in known.values if name in gaps)
    if not isinstance(known, Known) or table.l or named or not gaps or table.roles.are_of_doubleml:
        return ()
    stated = known_values(known.values, "ml_s", table)(table.seen, needed=False)
    name = max(gaps, key=gaps.__getitem__)
    stands_for = np.nansum(table.seen.covariates.frame[name].notna().to_numpy() / stated) / table.m
    return (name,) if abs(stands_for - 1) < min(_MATCHES, gaps[name] / 2) else ()


def _incomplete(table: Table) -> list[Hashable]:
    return [name for name in table.encoder.columns if name not in table.encoder.complete]


def _known_columns(table: Table, columns: tuple[Hashable, ...], arguments: Arguments) -> set[Hashable]:
    """Return the columns whose probability of being recorded ``ml_s`` gives."""
    known = as_known(arguments.ml_s)
    if not isinstance(known, Known):
        return set()
    if isinstance(known.values, Mapping):
        return set(known.values)
    has_unlabeled_rows = table.l > (len(table.study_rows[0]) - table.m if table.roles.treatment in columns else 0)
    return set() if has_unlabeled_rows else set(columns)


def _obstacle(table: Table, columns: tuple[Hashable, ...], arguments: Arguments) -> str:
    """Say why "auto" cannot take some columns as a subsample, if it cannot."""
    if table.roles.are_of_doubleml:
        return "a DoubleMLData keeps DoubleML's estimate"
    if callable(arguments.score):
        return "a callable score cannot use a subsample"
    if table.stream is not None:
        return "a subsample of covariates needs every row in memory"
    try:
        complete = with_subsample(table, columns, _known_columns(table, columns, arguments))
    except ValueError as error:
        return _clause(str(error))
    assert complete.subsample is not None
    if absent := complete.absent_columns:
        return f"no unlabeled row has {list(absent)}"
    if min(np.count_nonzero(complete.seen.in_arm(arm)) for arm in range(table.n_arms)) < _FEWEST_COMPLETE:
        return f"an arm has fewer than {_FEWEST_COMPLETE} complete rows"
    phases = [(rows, number) for rows in complete.subsample.samples for number in range(len(rows.phases))]
    found = next(filter(None, (widest_hole(*phase, complete) for phase in phases)), None)
    is_wide = found is not None and found[0].rows.sum() > (table.m + table.l - complete.m - complete.l) / 2
    return _clause(found[1]) if found is not None and is_wide else ""


def _clause(sentences: str) -> str:
    """Return the first clause of a message, to go after "because"."""
    return sentences[0].lower() + sentences[1:].split(", so ")[0].split(", too ")[0]


def selection_learners(table: Table, ml_s: Any) -> tuple[dict[int, Any], bool]:
    """Return what ``ml_s`` gives each phase of the study's rows, by its number, and whether that is all it is for.

    A dict gives known probabilities by column. Anything else is for the unlabeled rows if there are any, and otherwise
    for the last phase.
    """
    phases = () if table.subsample is None or table.subsample.study is None else table.subsample.study.phases
    known = as_known(ml_s)
    if not (isinstance(known, Known) and isinstance(known.values, Mapping)):
        return ({len(phases) - 1: known}, True) if phases and not table.whole.l else ({}, False)
    numbers = {name: number for number, phase in enumerate(phases) for name in phase.columns}
    by_phase = {numbers[name]: Known(values) for name, values in known.values.items() if name in numbers}
    if len(by_phase) < len(known.values):
        raise ValueError(
            f"ml_s has the keys {list(known.values)}, and does not differ by arm. Give one number, column or array. "
            f"As a dict it takes one column from each subsample, of {[list(phase.columns) for phase in phases]}."
        )
    return by_phase, True
