"""Quick linear regressions that show what the gaps in some covariates U do.

The main evidence is the treatment's coefficient in three regressions of the outcome, given the other covariates V:

    short: on the rows with U, given V        long: on those rows, given V and U        gap: on the other rows, given V

U confounds if short and long differ. A subsample implies that gap = short, and an informative gap that gap = long.
The same holds for the coefficient of a proxy of U, in three such regressions of the treatment.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import chi2

from semidml._typing import Mask, Matrix, Vector
from semidml.data.encoding import join
from semidml.data.phases import FEWEST_LEFT_OUT, is_missing_together
from semidml.data.table import Block, Table
from semidml.diagnostics.imbalance import spelled_out, standard_scores
from semidml.diagnostics.stakes import CONTRADICTS
from semidml.diagnostics.subsample import holes
from semidml.findings import UNBOUNDED
from semidml.scores.leverage import unabsorbed
from semidml.scores.survey import totals_by
from semidml.toolkit.sample import at_most

#: The rows of ``Contrasts``.
EFFECT, LEVEL, PROXY = range(3)
#: The standard errors by which confounding must show. Less will do if the treatment is seen to follow other covariates.
_CONFOUNDS, _CONFOUNDS_TOO = 2.5, 2.0
_NOT_RANDOMIZED = 0.001  # the p-value that shows that
_ALIKE = 0.2  # of the rarer of gaps and values: columns whose gaps differ on fewer rows are one block
_PROXIED = 0.3  # the correlation from which a proxy is taken to be one of a column
_OTHER_SPREAD = 1.25  # the ratio of two groups' mean absolute residuals that no confounder explains
_FEWEST_ROWS = 5  # in each group that a regression compares
_ROWS_PER_COLUMN = 8
_MOST_ROWS, _MOST_COLUMNS, _MOST_CURVED, _MOST_BLOCKS = 30_000, 30, 4, 12  # these bound the time


@dataclass(frozen=True)
class Contrasts:
    """Differences of coefficients, each times the share of rows with the gap, and each unit's influence on them.

    The rows are for the effect, for the intercept and for any proxy. The columns are short - long, gap - short and
    gap - long. So the first entry is the bias of reading a subsample as informative. The last two columns are NaN if
    the rows with the gap lack an arm.
    """

    values: Matrix
    influence: Matrix
    #: Of the effect over all rows.
    se: float
    #: The z from which U is taken to confound.
    threshold: float

    def __add__(self, other: "Contrasts") -> "Contrasts":
        values, influence = self.values + other.values, self.influence + other.influence
        return Contrasts(values, influence, min(self.se, other.se), max(self.threshold, other.threshold))

    @property
    def z(self) -> Matrix:
        """Each difference over its standard error."""
        errors = np.linalg.norm(self.influence, axis=0)
        return np.abs(self.values) / np.where(errors == 0, np.inf, errors)

    @property
    def stake(self) -> float:
        """The bias in standard errors, if it is clear. A user who gives a proxy for a column says that it matters."""
        if self.values[PROXY].any():
            return UNBOUNDED
        # On a subsample, short - long and gap - long are two nearly independent estimates of that bias.
        values, influence = self.values[EFFECT, ::2], self.influence[:, EFFECT, ::2]
        estimates = [(values[0], self.z[EFFECT, 0])]
        if np.isfinite(values).all() and influence.any(axis=0).all():
            weights = 1 / np.sum(influence**2, axis=0)
            weights /= weights.sum()
            estimates.append((values @ weights, abs(values @ weights) / np.linalg.norm(influence @ weights)))
        bias = max((abs(value) for value, z in estimates if z > self.threshold), default=0.0)
        return bias / self.se if self.se else 0.0

    @property
    def can_be_added(self) -> bool:
        """Whether it can be judged in a sum with others."""
        return bool(np.isfinite([*self.values.flat, self.stake]).all())


class GapRows:
    """A bounded sample of the seen rows, and one of the unlabeled rows in memory."""

    def __init__(self, table: Table, had_event: Mask | None, *, uses_proxies: bool) -> None:
        picked = [_picked(block) for block in (table.seen, table.rest)]
        seen, rest = (
            block.take(rows, first_rank=0) for block, rows in zip((table.seen, table.rest), picked, strict=True)
        )
        #: Of a standard error, from these rows to all.
        self.shrinkage = np.sqrt(len(seen) / table.m)
        #: The weight that each unlabeled row's population may have in the target.
        self.unlabeled_share = 1.0 if table.design == "two-sample" else table.l / (table.m + table.l)
        # Arms that are left out of the estimate still show what confounds.
        y = seen.y if table.follow_up is not None else table.outcomes[seen.position]
        self.y, self.d = np.append(y, rest.y), np.append(seen.d, rest.d)
        self.labeled = ~np.isnan(self.y)
        self.weights = np.concatenate([block.survey / block.survey.mean() for block in (seen, rest) if len(block)])
        self.had_event = None if had_event is None else np.pad(had_event[picked[0]], (0, len(rest)))
        position = np.append(seen.position, rest.position)
        self.unit = pd.factorize(position if table.clusters is None else table.clusters[position, 0])[0]
        self.n_arms = len(table.all_levels)
        blocks = [block.covariates for block in (seen, rest) if len(block)]
        self.frame = join([block.frame for block in blocks])
        self.gaps = {name: own.to_numpy() for name, own in self.frame.isna().items() if own.any()}
        x, origins = spelled_out(table.encoder, np.vstack([block.compact for block in blocks]))
        #: The covariates and then their gaps, and the column that each came from.
        self.z = standard_scores(np.column_stack([x, *self.gaps.values()]))
        self.origins = pd.Index([*origins, *self.gaps], dtype=object, tupleize_cols=False)
        self.is_value = np.arange(len(self.origins)) < len(origins)
        #: Proxies that have no missing outcome or treatment to predict, and so must be meant for a covariate.
        self.proxies = self.z[:, :0]
        if seen.with_proxies is not None and not seen.has_missing_outcomes and not uses_proxies:
            wide, names = spelled_out(seen.with_proxies.encoder, seen.with_proxies.compact)
            proxies = standard_scores(wide[:, [name in table.roles.proxies for name in names]])
            self.proxies = np.pad(proxies, ((0, len(rest)), (0, 0)))

    def lacks(self, names: list[Hashable]) -> Mask:
        """Tell which rows lack any of some columns."""
        return np.any([np.zeros(len(self.y), dtype=bool), *(self.gaps[name] for name in names)], axis=0)

    def blocks(self) -> Iterator["GapColumns"]:
        """Yield the sets of columns that are missing together, from those that seem to matter most."""
        scores = _relevance(self.z[self.labeled], self.y[self.labeled]) * self.is_value
        priority = {name: scores[self.origins.isin([name])].max() * gap.mean() for name, gap in self.gaps.items()}
        left = sorted((name for name in priority if self.gaps[name].sum() >= FEWEST_LEFT_OUT), key=priority.__getitem__)
        for _ in range(min(len(left), _MOST_BLOCKS)):
            if left:
                lead = self.gaps[left[-1]]
                most = _ALIKE * min(lead.sum(), (~lead).sum())
                names = [name for name in self.gaps if name in left and np.sum(self.gaps[name] != lead) <= most]
                left = [name for name in left if name not in names]
                yield GapColumns(self, names)

    def fit(self, y: Vector, design: Matrix, rows: Mask) -> Matrix:
        """Return the coefficients of a regression on some rows, and under them each unit's influence on those."""
        root = np.sqrt(self.weights[rows])
        x, y = design[rows] * root[:, None], y[rows] * root
        inverse = np.linalg.pinv(x.T @ x, rtol=1e-10, hermitian=True) @ x.T
        coef = inverse @ y
        residual = (y - x @ coef) / np.sqrt(unabsorbed(np.einsum("ij,ji->i", x, inverse)))
        return np.vstack([coef[:2], totals_by(self.unit[rows], (inverse[:2] * residual).T, self.unit.max() + 1)])


class GapColumns:
    """Some columns U that are missing together."""

    def __init__(self, rows: GapRows, names: list[Hashable]) -> None:
        self.rows = rows
        self.names = names
        self.missing = rows.lacks(names)
        self.share = float(max(self.missing[rows.labeled].mean(), self.missing.mean()))
        # As in the phases of a subsample, keep to the rows with any block that this one is nested in, and leave
        # out the columns of any block that is nested in it.
        is_partial = self.missing.any() and not self.missing.all()
        nested = [
            name
            for name in rows.gaps
            if name not in names and is_partial and is_missing_together(rows.gaps[name], ~self.missing)
        ]
        inner = [name for name in nested if rows.gaps[name].sum() > self.missing.sum()]
        usable = ~rows.lacks([name for name in nested if name not in inner])
        self.recorded = usable & ~self.missing
        self.lacking = usable & np.all([rows.gaps[name] for name in names], axis=0)
        self._others = rows.z[:, ~rows.origins.isin([*names, *inner])]
        self._own = rows.z[:, rows.origins.isin(names) & rows.is_value]
        self._ones = np.ones(len(usable))

    @cached_property
    def is_fixed(self) -> bool:
        """Whether most of the gap lies at values of other covariates at which no row has the columns."""
        others = self.rows.frame.drop(columns=list(self.rows.gaps))
        covered = np.any([0 * self.missing, *(hole.rows for hole in holes(others, ~self.missing))], axis=0)
        return bool(covered.sum() > self.missing.sum() / 2)

    def _pairs(self) -> Iterator[tuple[Mask, Vector]]:
        """Yield the labeled rows of each arm and the first, and their centred treatment."""
        for arm in range(1, self.rows.n_arms):
            pair = self.rows.labeled & np.isin(self.rows.d, (0, arm)) & (self.recorded | self.lacking)
            if _has_both(self.rows.d == arm, pair):
                yield pair, (self.rows.d == arm) - np.mean(self.rows.d[pair] == arm)

    def _covariates(self, rows: Mask, related: list[Vector], n_rows: int) -> Matrix:
        """Return V for a regression on so many rows: those that most follow some columns, and a few squares."""
        best = _most_relevant(self._others, rows, related, n_rows)
        chosen = np.hstack([best, best[:, :_MOST_CURVED] ** 2])[:, : _room(n_rows)]
        return chosen - chosen[rows].mean(axis=0)

    def _values(self, rows: Mask, related: list[Vector], v: Matrix) -> Matrix:
        """Return U in the same way, with a few squares and products with V."""
        best = _most_relevant(self._own, rows, related, rows.sum())
        curved = [best[:, :_MOST_CURVED] ** 2, best[:, :1] * v[:, :_MOST_CURVED]]
        return np.hstack([best, *curved])[:, : _room(rows.sum())]

    def contrasts(self) -> Contrasts | None:
        """Return those of the arm that U confounds most against the first, or None if it confounds none."""
        found = [self._contrasts(*pair) for pair in self._pairs() if _has_both(pair[1] > 0, pair[0] & self.recorded)]
        return max((own for own in found if own.stake), key=lambda own: own.stake, default=None)

    def _contrasts(self, pair: Mask, treated: Vector) -> Contrasts:
        rows = self.rows
        recorded, lacking = pair & self.recorded, pair & self.lacking
        has_gap_fit = _has_both(treated > 0, lacking)
        size = min(recorded.sum(), lacking.sum() if has_gap_fit else len(pair))
        v = self._covariates(pair, [rows.y, treated, 1.0 * self.missing], size)
        u = self._values(recorded, [rows.y, treated], v)

        def three_fits(y: Vector, design: Matrix) -> Matrix:
            short, long = rows.fit(y, design, recorded), rows.fit(y, np.hstack([design, u]), recorded)
            return np.array([short, long, rows.fit(y, design, lacking) if has_gap_fit else np.nan * short])

        # The effect may vary with covariates that the gap follows, so it gets a slope in their prediction of the gap.
        score = v @ np.linalg.lstsq(v[pair], self.missing[pair] - self.missing[pair].mean())[0] * (not self.is_fixed)
        of_outcome = three_fits(rows.y, np.column_stack([treated, self._ones, treated * score, v]))
        of_proxy = np.zeros_like(of_outcome)
        likeness = np.max([_relevance(rows.proxies[recorded], column) for column in self._own[recorded].T], axis=0)
        if likeness.max(initial=0) > _PROXIED:
            of_proxy = three_fits(treated, np.column_stack([rows.proxies[:, likeness.argmax()], self._ones, v]))
        short, long, gap = np.concatenate([of_outcome, of_proxy[..., :1]], axis=-1)
        share = self.missing[pair].mean()
        lines = share * np.stack([short - long, gap - short, gap - long], axis=-1)
        overall = share * gap + (1 - share) * long if has_gap_fit else long
        se = float(np.linalg.norm(overall[1:, EFFECT]) * rows.shrinkage)
        return Contrasts(lines[0], lines[1:], se, _CONFOUNDS_TOO if _follows(treated[pair], v[pair]) else _CONFOUNDS)

    def follows_spread(self) -> bool:
        """Tell whether the outcome varies far more with or without the gap, as when its extremes are sampled."""
        rows = self.rows
        if not _has_both(self.missing, rows.labeled):
            return False
        v = self._covariates(rows.labeled, [rows.y], rows.labeled.sum())
        design = np.column_stack([np.equal.outer(rows.d, range(rows.n_arms)), v])
        sizes = np.abs(rows.y - design @ np.linalg.lstsq(design[rows.labeled], rows.y[rows.labeled])[0])
        difference = rows.fit(sizes, np.column_stack([self.missing, self._ones, v]), rows.labeled)
        means = difference[0, 1] + np.array([0, difference[0, 0]])
        return bool(_clear(difference[:, 0]) and means.max() > _OTHER_SPREAD * means.min())

    def indicator_stake(self) -> float:
        """Return how far the indicator of the gap clearly moves an effect, in standard errors."""
        stakes = [0.0]
        for pair, treated in (pair for pair in self._pairs() if _has_both(self.missing, pair[0])):
            v = self._covariates(pair, [self.rows.y, treated, 1.0 * self.missing], pair.sum())
            design = np.column_stack([treated, self._ones, v])
            plain, flagged = (self.rows.fit(self.rows.y, x, pair)[:, 0] for x in (design, np.c_[design, self.missing]))
            stakes.append(self._in_errors(_clear(plain - flagged), float(np.linalg.norm(flagged[1:]))))
        return max(stakes)

    def selection_stake(self) -> float:
        """Return the bias of an indicator if U decides who drops out or is unlabeled, in standard errors."""
        rows = self.rows
        is_seen = ~np.isnan(rows.d)
        biases, variances = np.zeros((2, rows.n_arms))
        for arm in range(rows.n_arms):
            own = rows.labeled & (rows.d == arm)
            drop_outs = ~rows.labeled & (rows.d == arm)
            source = own & self.recorded
            if source.sum() < _ROWS_PER_COLUMN * _FEWEST_ROWS:
                continue
            v = self._covariates(source, [rows.y], source.sum())
            u = self._values(source, [rows.y], v)
            design = np.column_stack([u, self._ones, v])
            coef = np.linalg.lstsq(design[source], rows.y[source])[0]
            variances[arm] = np.var((rows.y - design @ coef)[source]) / own.sum()
            of_values = u @ coef[: u.shape[1]]
            for others, share in (
                (drop_outs, drop_outs.sum() / np.sum(rows.d == arm)),
                (~is_seen, rows.unlabeled_share),
            ):
                if _has_both(others, both := source | (others & self.recorded)):
                    shift = rows.fit(of_values, np.column_stack([others, self._ones, v]), both)[:, 0]
                    biases[arm] += _clear(shift) * share * self.missing[others].mean()
        if rows.n_arms == 1:
            return self._in_errors(biases[0], np.sqrt(variances[0]))
        return max(map(self._in_errors, biases[1:] - biases[0], np.sqrt(variances[1:] + variances[0])))

    def _in_errors(self, move: float, se: float) -> float:
        return abs(move) / (se * self.rows.shrinkage) if se > 0 else 0.0


def _picked(block: Block) -> Mask:
    rows = np.zeros(len(block), dtype=bool)
    rows[at_most(_MOST_ROWS, len(block), np.random.default_rng(0))] = True
    return rows


def _has_both(kind: Mask, rows: Mask) -> bool:
    """Tell whether some rows have enough of a kind, and enough that are not."""
    return bool(np.bincount(kind[rows], minlength=2).min() >= _FEWEST_ROWS)


def _clear(estimate: Vector) -> float:
    """Return a value, which is followed by the units' influence on it, or 0 if chance explains it."""
    return float(estimate[0]) if abs(estimate[0]) > CONTRADICTS * np.linalg.norm(estimate[1:]) else 0.0


def _follows(treated: Vector, v: Matrix) -> bool:
    """Tell whether a centred treatment follows some centred covariates, by the score test n R^2."""
    coef, _, rank, _ = np.linalg.lstsq(v, treated)
    return bool(rank and np.sum((v @ coef) ** 2) / treated.var() > chi2.isf(_NOT_RANDOMIZED, rank))


def _relevance(z: Matrix, column: Vector) -> Vector:
    """Return the size of each column's correlation with another."""
    centred = column - column.mean()
    return np.abs(centred @ z) / (np.linalg.norm(centred) * z.std(axis=0) * np.sqrt(len(z)) + 1e-12)


def _room(n_rows: int) -> int:
    """Return the number of columns that so many rows can carry."""
    return int(np.clip(n_rows // _ROWS_PER_COLUMN, 2, _MOST_COLUMNS))


def _most_relevant(z: Matrix, rows: Mask, related: list[Vector], n_rows: int) -> Matrix:
    """Return the columns that most follow any of some others, on some rows."""
    relevance = np.max([_relevance(z[rows], column[rows]) for column in related], axis=0)
    return z[:, np.argsort(-relevance, kind="stable")[: _room(n_rows)]]
