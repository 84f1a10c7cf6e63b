"""The table that ``effects(by=...)`` returns, with the groups' sizes and the tests of heterogeneity."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from semidml._typing import Mask
from semidml.analyses.limits import limits_note
from semidml.analyses.names import Names
from semidml.analyses.words import effects_notes
from semidml.crossfit.result import FitResult
from semidml.display.estimates import Estimates, TextSafe, TextSafeSeries
from semidml.display.numbers import p_text
from semidml.display.parts import Display
from semidml.display.prose import distinct_labels, listed, sentence_case
from semidml.inference.effects import Effects
from semidml.inference.result import Result
from semidml.inference.subgroups import FEWEST_OUTCOMES, FEWEST_UNITS, GroupMeans

#: The label of the rows that lack a factor's value. Theirs is the last group, and is not tested.
MISSING = "(missing)"
_ROUNDING = 0.005  # of shares that are printed as whole percentages


@dataclass(frozen=True)
class Factor:
    """One way to part the target, with the estimates in each of its groups."""

    name: Hashable
    #: What each group that has a level is called. Two may be called alike.
    named: list[Hashable]
    means: GroupMeans
    has_missing: bool
    is_poststratified: bool

    @cached_property
    def levels(self) -> list[Hashable]:
        """A label of its own for each group."""
        return distinct_labels([*self.named, *[MISSING] * self.has_missing])

    @property
    def tested(self) -> list[int]:
        """The groups that have a level."""
        return list(range(len(self.named)))

    @cached_property
    def tests(self) -> dict[str, list[float]]:
        """Their tests of heterogeneity, by measure."""
        return self.means.tests(self.tested)

    @property
    def thin(self) -> list[Hashable]:
        """The levels that the target has, and that have too few outcomes in an arm for a confidence interval."""
        groups = zip(self.levels, self.means.fewest, self.means.shares, strict=True)
        return [level for level, fewest, share in groups if share and fewest < FEWEST_UNITS]


@dataclass(frozen=True)
class Layout:
    """What it takes to lay the groups out as a paper does."""

    names: Names
    #: The treatment's levels, and the reference arm's number.
    levels: tuple[Hashable, ...]
    base: int
    #: By factor, each of its levels and that group's label in the table.
    groups: dict[Hashable, dict[Hashable, Hashable]]
    #: The effects in the whole target, and its counts.
    overall: pd.DataFrame
    totals: pd.DataFrame
    #: The labels of the groups with too few outcomes to be tested, or to be shown on a page.
    thin: list[Hashable]

    def arms_of(self, measure: str) -> list[Hashable]:
        """Return the levels that have a line of a measure."""
        return [level for arm, level in enumerate(self.levels) if measure == "mean" or arm != self.base]


class Subgroups(Estimates):
    """A DataFrame of effects by ``(group, measure, arm)``, with the columns of ``summary``.

    With one factor a group is named by its level, and with several as ``"stage = II"``.

    Attributes
    ----------
    heterogeneity : DataFrame
        By factor and measure, the test that all groups have the same effects: ``F``, its degrees of freedom and the
        ``p-value``. Groups with under 6 outcomes or clusters in an arm, and the rows that lack the factor, are not in
        it. There is no test where the design has fewer degrees of freedom than the test needs.
    counts : DataFrame
        By group and arm, the study's ``rows``, ``outcomes`` and any ``events``.
    shares : Series
        Each group's share of the target.
    """

    _metadata = [*Estimates._metadata, "heterogeneity", "counts", "shares", "_layout", "_notes"]  # noqa: RUF012
    heterogeneity: pd.DataFrame = None
    counts: pd.DataFrame = None
    shares: pd.Series = None
    _layout: Layout | None = None
    _notes = ""

    @classmethod
    def _from(cls, factors: list[Factor], result: Result, level: float, base: int, names: Names) -> "Subgroups":
        table = result.first.table
        labels = [
            level if len(factors) == 1 else f"{factor.name} = {level}" for factor in factors for level in factor.levels
        ]
        unique = iter(distinct_labels(labels))
        groups = {factor.name: {level: next(unique) for level in factor.levels} for factor in factors}
        all_groups = [
            (label, factor.means, group)
            for factor in factors
            for group, label in enumerate(groups[factor.name].values())
        ]
        overall = Effects.of(result.means, result.first, base).table(level)
        blank = overall[overall.index.isin(["mean", "difference"], level="measure")] * np.nan
        effects = [(label, means.effects(group, base)) for label, means, group in all_groups]
        subgroups = cls(_stacked([(label, blank if own is None else own.table(level)) for label, own in effects]))
        counts = _stacked(
            [(label, _counts(result.first, means.on_seen[:, group])) for label, means, group in all_groups]
        )
        subgroups.counts = TextSafe(counts)
        shares = {label: means.shares[group] for label, means, group in all_groups}
        subgroups.shares = TextSafeSeries(pd.Series(shares, name="share of the target").rename_axis("group"))
        subgroups.heterogeneity = Estimates.of(_tests(factors), "", names.outcome)
        thin = [label for label, means, group in all_groups if means.fewest[group] < FEWEST_OUTCOMES]
        subgroups._layout = Layout(names, table.levels, base, groups, overall, _counts(result.first, np.True_), thin)
        limits = limits_note(line for _, own in effects for line in own or ())
        subgroups._notes = " ".join(filter(None, [*_notes(factors, names), limits, effects_notes(result)]))
        subgroups.outcome = names.outcome
        subject = f"The effect on {names.quantity}" if table.n_arms > 1 else sentence_case(names.quantity)
        subgroups.verdict = f"{subject} {names.where}, by group. {subgroups._test_text()}".strip()
        return subgroups

    def _p_value(self, factor: Hashable, measure: str) -> float:
        """Return a test's p-value, or NaN if it was not made."""
        return dict(self.heterogeneity["p-value"].items()).get((factor, measure), np.nan)

    def _test_text(self) -> str:
        assert self._layout is not None
        names = self._layout.names
        measure = "difference" if len(names.arms) > 1 else "mean"
        tests = [
            f"{p} for {names.columns([factor])}"
            for factor in self._layout.groups
            if (p := p_text(self._p_value(factor, measure)))
        ]
        subject = (
            f"the {names.of_measure(measure)} is" if len(names.arms) <= 2 else f"all {names.of_measure(measure)}s are"
        )
        return f"The test that {subject} the same in all groups gives {listed(tests)}." if tests else ""

    def _display(self) -> Display:
        if self._layout is None:
            return super()._display()
        counts = self.counts.join(self.shares)
        tests = ("Tests of heterogeneity", self.heterogeneity)
        left_out = len(self) < len(self.shares) * len(self._layout.overall)
        ratios = "A ratio is left out where a mean is not clearly above 0, or a risk below 1. " if left_out else ""
        lines = self._printed().drop(columns="t")  # for room
        return Display(self.verdict, [lines, ("Sizes", counts), tests, (ratios + self._notes).strip()])


def _stacked(tables: list[tuple[Hashable, pd.DataFrame]]) -> pd.DataFrame:
    labels, parts = zip(*tables, strict=True)
    return pd.concat(parts, keys=labels, names=["group"])


def _counts(fit: FitResult, among: Mask | np.bool_) -> pd.DataFrame:
    table = fit.table
    seen = table.seen
    kinds: dict[str, Mask | bool] = {"rows": True, "outcomes": ~np.isnan(seen.y)}
    if (had_event := fit.study.outcome.had_event(seen)) is not None:
        kinds["events"] = had_event
    counts = [
        [np.count_nonzero(among & (seen.d == arm) & rows) for rows in kinds.values()] for arm in range(table.n_arms)
    ]
    return pd.DataFrame(counts, pd.Index(table.levels, name="arm", tupleize_cols=False), list(kinds))


def _tests(factors: list[Factor]) -> pd.DataFrame:
    lines = [[factor.name, measure, *test] for factor in factors for measure, test in factor.tests.items()]
    columns = ["by", "measure", "F", "df", "denominator df", "p-value"]
    return pd.DataFrame(lines, columns=columns).set_index(columns[:2])


def _notes(factors: list[Factor], names: Names) -> list[str]:
    notes = []
    at_horizon = " at the horizon" if names.horizon else ""
    for factor in factors:
        means = factor.means
        subject = names.columns([factor.name])
        for group, level in enumerate(factor.levels):
            if not means.shares[group]:
                notes.append(f"The target has nobody with {subject} = {level}.")
            elif not means.is_estimable(group):
                notes.append(
                    f"An arm has no outcome{at_horizon} with {subject} = {level}, so that group has no estimate."
                )
            elif level in factor.thin:
                notes.append(
                    f"{subject} = {level} has too few outcomes or clusters for a valid confidence interval, and the "
                    "test leaves it out."
                )
            elif means.fewest[group] < FEWEST_OUTCOMES:
                notes.append(f"The test leaves out {subject} = {level}, which has too few outcomes or clusters.")
            elif group not in factor.tested:
                notes.append(f"The test leaves out {subject} = {level}.")
        if len(means.testable(factor.tested)) > 1 and not factor.tests:
            notes.append(f"The design has too few degrees of freedom to test so many groups of {subject}.")
        if (rest := 1 - means.shares.sum()) > _ROUNDING:
            notes.append(f"{rest:.0%} of the target is in none of the groups of {subject}.")
        if factor.is_poststratified:
            notes.append(f"The weights were rescaled to the target's shares of {subject}, which is no covariate.")
        notes.append(means.whole.first.target.subgroup_note(factor.name, subject))
    return notes
