"""Which columns a fit takes as recorded on a subsample, and where their probabilities come from."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semidml.data.subsample import NoEstimate, study_frame, with_subsample, with_unrecorded_treatments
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
_FITS = 0.25  # of the rows: by how many the weights of a known probability may miss them


@dataclass(frozen=True)
class SubsampleChoice:
    """The ``columns`` that are taken as recorded on a subsample, and the ``gaps`` that the data were asked about."""

    columns: tuple[Hashable, ...]
    gaps: tuple[Gap, ...] = ()
    #: Why a subsample that the data support was not taken, if so.
    obstacle: str = ""
    #: Proxies on rows with no treatment, which the fit does not use.
    unused_proxies: tuple[Hashable, ...] = ()
    #: Proxies that can be meant only for covariates, none of which is taken as a subsample.
    idle_proxies: tuple[Hashable, ...] = ()
    #: By column, the probability of its being recorded, where ``ml_s`` gives that.
    known: Mapping[Hashable, Any] = field(default_factory=dict)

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
            yield Finding(
                "unused_values",
                f"The proxies {list(self.unused_proxies)} have values on rows with no treatment, and are unused there.",
                "If those rows had a treatment that was not recorded, name it in subsample_cols. If not, leave their "
                "proxies out.",
                UNBOUNDED,
            )
        if self.idle_proxies:
            yield Finding(
                "unused_values",
                f"The proxies {list(self.idle_proxies)} are not used, since no outcome or treatment is missing, and no "
                "covariate is read as a subsample.",
                "Name the covariate that they predict in subsample_cols, or drop them.",
                UNBOUNDED,
            )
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
                f" That gives {like(ours.effect, ours.se)} (standard error {like(ours.se, ours.se)}). As a "
                f"subsample it gives {like(theirs.effect, theirs.se)} ({like(theirs.se, theirs.se)})."
            )
        remedy = (
            "If the values acted on everyone and were recorded for only some, pass "
            f"subsample_cols={list(self.other_columns or ())}. If they acted only where they were recorded, pass "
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
    if supported := choice._of(Reading.SUBSAMPLE):
        obstacle = _obstacle(table, named + supported, set(known), arguments)
        choice = replace(choice, columns=named if obstacle else named + supported, obstacle=obstacle)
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


def _obstacle(table: Table, columns: tuple[Hashable, ...], known: set[Hashable], arguments: Arguments) -> str:
    """Say why "auto" cannot take some columns as a subsample, if it cannot."""
    if table.roles.are_of_doubleml:
        return "a DoubleMLData keeps DoubleML's estimate"
    if callable(arguments.score):
        return "a callable score cannot use a subsample"
    if table.stream is not None:
        return "a subsample needs every row in memory"
    try:
        complete = with_subsample(table, columns, known)
        require_overlap(complete)
    except NoEstimate as error:
        return error.cause
    assert complete.subsample is not None
    if absent := complete.absent_columns:
        return f"no unlabeled row has {list(absent)}"
    if min(np.count_nonzero(complete.seen.in_arm(arm)) for arm in range(table.n_arms)) < _FEWEST_COMPLETE:
        return f"an arm has fewer than {_FEWEST_COMPLETE} complete rows"
    phases = [(rows, number) for rows in complete.subsample.samples for number in range(len(rows.phases))]
    found = next(filter(None, (widest_hole(*phase, complete) for phase in phases)), None)
    is_wide = found is not None and found[0].rows.sum() > (table.m + table.l - complete.m - complete.l) / 2
    return found[1] if found is not None and is_wide else ""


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
