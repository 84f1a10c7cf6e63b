"""How a fit has read the gaps in its columns, and what it tells the user of that."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from semidml.diagnostics.gaps import Gap, Reading
from semidml.display.numbers import like
from semidml.exceptions import BiasWarning
from semidml.findings import UNBOUNDED, Finding
from semidml.inference.result import Result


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

    def read_as(self, reading: Reading) -> tuple[Hashable, ...]:
        """Return the columns of the gaps with a reading."""
        return tuple(name for gap in self.gaps if gap.reading is reading for name in gap.columns)

    @property
    def in_doubt(self) -> tuple[Hashable, ...]:
        """The columns that keep their indicator, although the data do not speak for it."""
        return self.read_as(Reading.UNCLEAR) + (self.read_as(Reading.SUBSAMPLE) if self.obstacle else ())

    @property
    def other_columns(self) -> tuple[Hashable, ...] | None:
        """The columns under the other reading: of the gaps in doubt or, if none is, of those that were decided."""
        if self.in_doubt:
            return self.columns + self.in_doubt
        if taken := self.read_as(Reading.SUBSAMPLE):
            return tuple(name for name in self.columns if name not in taken)
        return self.columns + self.read_as(Reading.INDICATOR) if self.gaps else None

    def findings(self, result: Result, other: Result | None) -> Iterator[Finding]:
        """Say how each gap was read. ``other`` is the fit with ``other_columns``, if some are in doubt."""
        if self.unused_proxies:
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
            f"subsample_cols={list(self.other_columns or ())} to DoubleMLSemiData. If they acted only where they "
            f"were recorded, pass subsample_cols={list(self.columns)}."
        )
        return Finding("unclear_gap", text, remedy, stake, gap.columns, category=BiasWarning)
