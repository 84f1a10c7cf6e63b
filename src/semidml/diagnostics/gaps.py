"""What the data say of the gaps in a covariate U that confounds.

There are two readings of a gap. On a subsample, U acted on everyone's treatment and was recorded for some. With an
informative gap, U acted only where it was recorded, so an indicator of the gap is enough. Three linear regressions on
the other covariates V tell them apart, by their effects of the treatment:

    short: on the rows with U, given V        long: on those rows, given V and U        gap: on the other rows, given V

U confounds if short and long differ. A subsample implies that gap = short, and an informative gap that gap = long.
The same holds for the coefficient of a proxy of U, in three such regressions of the treatment.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.data.phases import FEWEST_LEFT_OUT, is_missing_together
from semidml.data.table import MISSED_ROWS, Table
from semidml.diagnostics.imbalance import spelled_out, standard_scores
from semidml.diagnostics.stakes import CONTRADICTS
from semidml.diagnostics.subsample import holes
from semidml.findings import MATERIAL, UNBOUNDED
from semidml.learners.threads import one_thread
from semidml.scores.leverage import unabsorbed
from semidml.scores.survey import totals_by
from semidml.toolkit.sample import at_most

_OFTEN = 0.1  # of the rows. Rarer gaps are judged together, and must have twice as much at stake
_CONFOUNDS = 2.5  # standard errors between short and long
_CLEARLY_BETTER = 6.0  # the difference of two readings' squared z, which is a likelihood ratio of 20
_NEAR = 0.2  # of the confounding: the regressions are rough, so a reading may miss by this much in any sample
_ALIKE = 0.2  # of the rarer of gaps and values: columns whose gaps differ on fewer rows are one block
_FOLLOWS_EVENT = 10  # the odds ratio of a gap and the event, past which the outcome may have decided who was measured
_PROXIED = 0.3  # the correlation from which a proxy is taken to be one of a column
_EFFECT, _LEVEL, _PROXY = range(3)
_FEWEST_ROWS = 5  # in each arm, with and without the gap
_ROWS_PER_COLUMN = 8
_MOST_ROWS, _MOST_COLUMNS, _MOST_SQUARES, _MOST_BLOCKS = 30_000, 30, 5, 12  # these bound the time


class Reading(Enum):
    """How a gap is read."""

    SUBSAMPLE = "subsample"
    INDICATOR = "indicator"
    UNCLEAR = "unclear"


@dataclass(frozen=True)
class Gap:
    """Some columns that matter, the share of the rows that lack any of them, and what the data support."""

    columns: tuple[Hashable, ...]
    share: float
    reading: Reading
    #: Completes "... since".
    reason: str


@dataclass(frozen=True)
class _Contrasts:
    """Differences of coefficients, each times the share of rows with the gap, and each unit's influence on them.

    The rows are for the effect, for the intercept and for any proxy. The columns are short - long, gap - short and
    gap - long. So the first entry is the bias of reading a subsample as informative. The last two columns are NaN if
    the rows with the gap lack an arm.
    """

    values: Matrix
    influence: Matrix
    #: Of the effect over all rows.
    se: float
    #: Whether other covariates say where the gap is.
    is_fixed: bool = False

    def __add__(self, other: "_Contrasts") -> "_Contrasts":
        return _Contrasts(self.values + other.values, self.influence + other.influence, min(self.se, other.se))

    @property
    def z(self) -> Matrix:
        errors = np.linalg.norm(self.influence, axis=0)
        return np.abs(self.values) / np.where(errors == 0, np.inf, errors)

    @property
    def stake(self) -> float:
        """The bias in standard errors, if it is clear. A user who gives a proxy for a column says that it matters."""
        if self.values[_PROXY].any():
            return UNBOUNDED
        return abs(self.values[_EFFECT, 0]) / self.se if self.z[_EFFECT, 0] > _CONFOUNDS and self.se else 0.0

    def reading(self) -> tuple[Reading, str]:
        confounding = np.abs(self.values[[_EFFECT, _EFFECT, _PROXY], :1])
        fits = (self.z < CONTRADICTS) | (np.abs(self.values) < _NEAR * confounding)
        # A subsample leaves the outcome's level alone too, unless it was drawn on the outcome.
        fits_subsample, fits_indicator = fits[:, 1].all(), fits[[_EFFECT, _PROXY], 2].all()
        _, against_subsample, against_indicator = (self.z[[_EFFECT, _PROXY]] ** 2).sum(axis=0)
        if fits_subsample and against_indicator - against_subsample > _CLEARLY_BETTER:
            return Reading.SUBSAMPLE, "the rows with the gap show the same confounding as the others"
        if self.is_fixed:
            return Reading.INDICATOR, "other covariates say which rows have it"
        if fits_indicator and against_subsample - against_indicator > _CLEARLY_BETTER:
            return Reading.INDICATOR, "the rows with the gap do not show that confounding"
        return Reading.UNCLEAR, "the data cannot tell whether the gap is informative"


@one_thread()
def read_gaps(table: Table, had_event: Mask | None, *, is_randomized: bool, uses_proxies: bool) -> list[Gap]:
    """Return the gaps that matter, among the rows with a treatment and an outcome.

    ``uses_proxies`` says that any proxies are there for a missing treatment.
    """
    if len(table.encoder.complete) == len(table.encoder.columns) or table.n_arms == 1:
        return []
    rows = _Rows(table, had_event, uses_proxies)
    gaps = []
    rare: list[tuple[list[Hashable], _Contrasts]] = []
    for names in rows.blocks():
        missing = rows.lacks(names)
        by_event = rows.reading_by_event(names)
        if by_event is not None and (by_event[0] is Reading.SUBSAMPLE or not is_randomized):
            gaps.append(Gap(tuple(names), missing.mean(), *by_event))
        elif not is_randomized and (contrasts := rows.contrasts(names)) is not None:
            if missing.mean() < _OFTEN and np.isfinite([*contrasts.values.flat, contrasts.stake]).all():
                rare.append((names, contrasts))
            elif contrasts.stake >= MATERIAL:
                gaps.append(Gap(tuple(names), missing.mean(), *contrasts.reading()))
    if rare and (together := sum((own for _, own in rare[1:]), rare[0][1])).stake >= 2 * MATERIAL:
        names = [name for block, _ in rare for name in block]
        gaps.append(Gap(tuple(names), rows.lacks(names).mean(), *together.reading()))
    return gaps


class _Rows:
    """A bounded sample of the rows with a treatment and an outcome."""

    def __init__(self, table: Table, had_event: Mask | None, uses_proxies: bool) -> None:
        seen = table.seen
        labeled = np.flatnonzero(~np.isnan(seen.y))
        rows = labeled[at_most(_MOST_ROWS, len(labeled), np.random.default_rng(0))]
        self.shrinkage = np.sqrt(len(rows) / len(labeled))  # of the standard error, from these rows to all
        self.y, self.d, self.weights = seen.y[rows], seen.d[rows], seen.survey[rows]
        self.had_event = None if had_event is None else had_event[rows]
        self.unit: Index = np.arange(len(rows)) if seen.cluster is None else pd.factorize(seen.cluster[rows])[0]
        self.n_arms = table.n_arms
        self.frame = seen.covariates.frame.take(rows)
        self.gaps = {name: own.to_numpy() for name, own in self.frame.isna().items() if own.any()}
        x, origins = spelled_out(table.encoder, seen.covariates.compact[rows])
        self.z = standard_scores(np.column_stack([x, *self.gaps.values()]))
        self.origins = pd.Index([*origins, *self.gaps], dtype=object, tupleize_cols=False)
        #: Proxies that have no missing outcome or treatment to predict, and so must be meant for a covariate.
        self.proxies = self.z[:, :0]
        if seen.with_proxies is not None and not seen.has_missing_outcomes and not uses_proxies:
            wide, names = spelled_out(seen.with_proxies.encoder, seen.with_proxies.compact[rows])
            self.proxies = standard_scores(wide[:, [name in table.roles.proxies for name in names]])
        self.is_value = np.arange(len(self.origins)) < len(origins)

    def lacks(self, names: list[Hashable]) -> Mask:
        return np.any([self.gaps[name] for name in names], axis=0)

    def blocks(self) -> Iterator[list[Hashable]]:
        """Yield the sets of columns that are missing together, from those that seem to confound most."""
        scores = np.prod([_relevance(self.z, column) for column in (self.y, self.d)], axis=0) * self.is_value
        priority = {name: scores[self.origins.isin([name])].max() * gap.mean() for name, gap in self.gaps.items()}
        left = sorted((name for name in priority if self.gaps[name].sum() >= FEWEST_LEFT_OUT), key=priority.__getitem__)
        for _ in range(_MOST_BLOCKS):
            if not left:
                return
            lead = self.gaps[left[-1]]
            most = _ALIKE * min(lead.sum(), (~lead).sum())
            block = [name for name in self.gaps if name in left and np.count_nonzero(self.gaps[name] != lead) <= most]
            left = [name for name in left if name not in block]
            yield block

    def is_fixed_by_covariates(self, names: list[Hashable]) -> bool:
        """Tell whether most of the gap lies at values of other covariates at which no row has the columns."""
        missing = self.lacks(names)
        others = self.frame.drop(columns=list(self.gaps))
        covered = np.any([0 * missing, *(hole.rows for hole in holes(others, ~missing))], axis=0)
        return bool(covered.sum() > missing.sum() / 2)

    def reading_by_event(self, names: list[Hashable]) -> tuple[Reading, str] | None:
        """Find a gap that follows the event. It was then not there at baseline, and an indicator of it would bias."""
        if self.had_event is None:
            return None
        missing = self.lacks(names)
        (without, with_event), (gap_without, gap_with) = (
            np.bincount(self.had_event[own], minlength=2) for own in (~missing, missing)
        )
        expected = missing.sum() * with_event / max(without + with_event, 1)
        follows = without >= FEWEST_LEFT_OUT and with_event * gap_without > _FOLLOWS_EVENT * gap_with * without
        if not follows or expected < 2 * MISSED_ROWS or self.is_fixed_by_covariates(names):
            return None
        if gap_with:
            return Reading.UNCLEAR, "nearly all rows with the event have a value, as in a case-cohort sample"
        return Reading.SUBSAMPLE, "all rows with the event have a value, as in a case-cohort sample"

    def contrasts(self, names: list[Hashable]) -> _Contrasts | None:
        """Return those of the arm that the columns confound most against the first, or None if they confound none."""
        missing = self.lacks(names)
        # As in the phases of a subsample, keep to the rows with any block that this one is nested in, and leave
        # out the columns of any block that is nested in it.
        nested = [name for name in self.gaps if name not in names and is_missing_together(self.gaps[name], ~missing)]
        inner = [name for name in nested if self.gaps[name].sum() > missing.sum()]
        usable = ~np.any([0 * missing, *(self.gaps[name] for name in nested if name not in inner)], axis=0)
        usable &= ~missing | np.all([self.gaps[name] for name in names], axis=0)
        others = self.z[:, ~self.origins.isin([*names, *inner])]
        own = self.z[:, self.origins.isin(names) & self.is_value]
        is_fixed = self.is_fixed_by_covariates(names)
        found = [
            self._of_pair(others, own, missing, usable & np.isin(self.d, (0, arm)), is_fixed)
            for arm in range(1, self.n_arms)
        ]
        worst = max(filter(None, found), key=lambda contrasts: contrasts.stake, default=None)
        return worst if worst is not None and worst.stake else None

    def _of_pair(self, others: Matrix, own: Matrix, missing: Mask, rows: Mask, is_fixed: bool) -> _Contrasts | None:
        treated = 1.0 * (self.d > 0)
        recorded, lacking = rows & ~missing, rows & missing
        fewest = [np.bincount(self.d[group] > 0, minlength=2).min() for group in (recorded, lacking)]
        if fewest[0] < _FEWEST_ROWS:
            return None
        size = min(recorded.sum(), lacking.sum() if fewest[1] >= _FEWEST_ROWS else np.inf)
        v = _most_relevant(others, rows, [self.y, treated, 1.0 * missing], int(size) // _ROWS_PER_COLUMN)
        u = _most_relevant(own, recorded, [self.y, treated], recorded.sum() // _ROWS_PER_COLUMN)
        # The effect may vary with covariates that the gap follows, so it gets a slope in their prediction of the gap.
        score = v @ np.linalg.lstsq(v[rows], missing[rows] - missing[rows].mean())[0] * (not is_fixed)
        treated = treated - treated[rows].mean()
        groups = recorded, (lacking if fewest[1] >= _FEWEST_ROWS else None)
        ones = np.ones(len(v))
        of_outcome = self._three_fits(self.y, np.column_stack([treated, ones, treated * score, v]), u, *groups)
        of_proxy = np.zeros_like(of_outcome)
        likeness = np.max([_relevance(self.proxies[recorded], column) for column in u[recorded].T], axis=0)
        if likeness.max(initial=0) > _PROXIED:
            of_proxy = self._three_fits(
                treated, np.column_stack([self.proxies[:, likeness.argmax()], ones, v]), u, *groups
            )
        # Where other covariates fix the gap, the intercepts are of different kinds of people.
        short, long, gap = np.stack(
            [of_outcome[..., 0], of_outcome[..., 1] * (not is_fixed), of_proxy[..., 0]], axis=-1
        )
        share = missing.mean()
        lines = share * np.stack([short - long, gap - short, gap - long], axis=-1)
        overall = np.where(np.isnan(gap), long, share * gap + (1 - share) * long)
        return _Contrasts(lines[0], lines[1:], float(np.linalg.norm(overall[1:, _EFFECT]) * self.shrinkage), is_fixed)

    def _three_fits(self, y: Vector, design: Matrix, u: Matrix, recorded: Mask, lacking: Mask | None) -> Matrix:
        """Return the short, the long and the gap's fit."""
        short, long = self._fit(y, design, recorded), self._fit(y, np.hstack([design, u]), recorded)
        return np.array(
            [short, long, np.full_like(short, np.nan) if lacking is None else self._fit(y, design, lacking)]
        )

    def _fit(self, y: Vector, design: Matrix, rows: Mask) -> Matrix:
        """Return the first two coefficients of a regression, and under them each unit's influence on those."""
        root = np.sqrt(self.weights[rows])
        x, y = design[rows] * root[:, None], y[rows] * root
        inverse = np.linalg.pinv(x.T @ x, rtol=1e-10, hermitian=True) @ x.T
        coef = inverse @ y
        residual = (y - x @ coef) / np.sqrt(unabsorbed(np.einsum("ij,ji->i", x, inverse)))
        return np.vstack([coef[:2], totals_by(self.unit[rows], (inverse[:2] * residual).T, self.unit.max() + 1)])


def _relevance(z: Matrix, column: Vector) -> Vector:
    """Return the size of each column's correlation with another."""
    centred = column - column.mean()
    return np.abs(centred @ z) / (np.linalg.norm(centred) * z.std(axis=0) * np.sqrt(len(z)) + 1e-12)


def _most_relevant(z: Matrix, rows: Mask, columns: list[Vector], count: int) -> Matrix:
    """Return the columns that most follow any of some others on some rows, and the best ones' squares, centred."""
    relevance = np.max([_relevance(z[rows], column[rows]) for column in columns], axis=0)
    count = min(max(count, 2), _MOST_COLUMNS)
    best = z[:, np.argsort(-relevance, kind="stable")[:count]]
    chosen = np.hstack([best, best[:, : min(count - best.shape[1], _MOST_SQUARES)] ** 2])
    return chosen - chosen[rows].mean(axis=0)
