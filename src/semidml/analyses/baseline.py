"""The baseline table of a paper."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Mask, Matrix, Vector
from semidml.analyses.flow import EXTERNAL, EXTERNAL_HEADER, flow_of, own_arms
from semidml.analyses.names import Names
from semidml.analyses.quartiles import QUARTILES, Group, quartiles, skewed_covariates
from semidml.analyses.subgroups import MISSING
from semidml.analyses.unadjusted import crude_rows
from semidml.crossfit.result import FitResult
from semidml.data.encoding import MISSING as MISSING_LEVEL
from semidml.data.table import Table
from semidml.diagnostics import smd
from semidml.display.estimates import Estimates, TextSafe
from semidml.display.numbers import like
from semidml.display.parts import Display
from semidml.display.prose import distinct_labels
from semidml.display.tables import INDENT
from semidml.nuisances.factors import Selection
from semidml.nuisances.predicted import Predicted
from semidml.scores import Rows, Score
from semidml.scores.rows import unclipped

_MOST_LEVELS = 12  # of one covariate; the rarer ones share a line
_OTHER = "(other)"
MEDIAN = "(median)"
_ROUNDING = 1e-9
STATISTICS = ("n", "mean", "SD")
BETWEEN, TO_TARGET = "SMD between arms", "SMD to target"


@dataclass(frozen=True)
class _Covariate:
    """Its lines: a mean if ``levels`` is None, and else a share for each. The mean is taken around ``centre``."""

    name: Hashable
    levels: list[Any] | None
    has_other: bool
    has_missing: bool
    centre: float = 0.0

    @classmethod
    def of(cls, fit: FitResult, column: pd.Series, external: pd.DataFrame | None) -> "_Covariate":
        """Choose them from the ``column`` of the seen rows and the sample, and from any external controls."""
        name = column.name
        encoder = fit.table.encoder
        new = {level for covariate, level in fit.new_levels if covariate == name and fit.target.uses_unlabeled_rows}
        has_missing = (name not in encoder.complete or MISSING_LEVEL in new) and name not in fit.table.subsample_columns
        outside = column[:0] if external is None else external[name]
        has_missing |= bool(outside.isna().any())
        if name not in encoder.levels:
            is_binary = all(values.dropna().isin([0, 1]).all() for values in (column, outside))
            return cls(name, [1] if is_binary else None, False, has_missing, 0.0 if is_binary else column.mean())
        new |= set(outside.dropna().unique()) - set(encoder.levels[name])
        counts = column.value_counts()
        common = counts[counts.index.isin(encoder.levels[name])].index[:_MOST_LEVELS].tolist()
        levels = [level for level in encoder.shown[name] if level in common]
        return cls(name, levels, len(levels) < len(encoder.levels[name]) or bool(new - {MISSING_LEVEL}), has_missing)

    @property
    def labels(self) -> list[Hashable]:
        """Each line's. That of a mean is empty."""
        levels = [""] if self.levels is None else ["(empty)" if level == "" else level for level in self.levels]
        return distinct_labels([*levels, *[_OTHER] * self.has_other, *[MISSING] * self.has_missing])

    def values(self, column: pd.Series) -> Iterator[Vector]:
        """Yield each line's values. Those of a level are NaN where the covariate is missing."""
        missing = column.isna().to_numpy()
        if self.levels is None:
            yield column.to_numpy(float) - self.centre
        for level in self.levels or []:
            yield np.where(missing, np.nan, column.isin([level]))
        if self.has_other:
            yield np.where(missing, np.nan, ~column.isin(self.levels))
        if self.has_missing:
            yield 1.0 * missing

    def sums(self, frame: pd.DataFrame, weights: Matrix) -> Iterator[Matrix]:
        """Yield, by line and set of weights, the count and then the ``weighted_sums``."""
        for label, values in zip(self.labels, self.values(frame[self.name]), strict=True):
            counted = ~np.isnan(values) if label == "" else np.nan_to_num(values)
            yield np.column_stack(
                [(np.abs(weights) > _ROUNDING) @ (1.0 * counted), *smd.weighted_sums(values, weights)]
            )


def _sums(covariates: list[_Covariate], frame: pd.DataFrame, weights: Matrix) -> Matrix:
    return np.array([line for covariate in covariates for line in covariate.sums(frame, weights)])


def _target_sums(score: Score, covariates: list[_Covariate], block: Predicted, rows: Rows) -> tuple[Matrix, Vector]:
    """Return a block's sums in the target, and its number of rows, sum of weights and sum of their squares."""
    mass = score.mass(unclipped(rows).replace(power=1.0))
    sizes = np.array([np.count_nonzero(np.abs(mass) > _ROUNDING), mass.sum(), mass @ mass])
    return _sums(covariates, rows.frame, mass[None]), sizes


class Baseline(Estimates):
    """A DataFrame by ``(covariate, level)``. It prints as a paper has it, under the flow of rows.

    Each arm, the ``"target"`` and any ``"external"`` controls have the columns ``n``, ``mean`` and ``SD``. A level's
    ``n`` is its count, and its mean its share of the rows that have a value. ``"SMD between arms"`` and
    ``"SMD to target"`` are the largest standardized mean differences, ``before`` and ``after`` weighting.

    Attributes
    ----------
    flow : DataFrame
        By arm and in ``total``: all rows, those whose treatment and whose outcome is observed, and any events.
    quartiles : DataFrame
        For each covariate with a skewness above 1 in size, the median and the quartiles in the same groups. Of more
        than 50,000 unlabeled rows, a random sample gives the target's.
    """

    _metadata = [*Estimates._metadata, "flow", "quartiles", "_headers", "_names", "_shown_smds", "_notes"]  # noqa: RUF012
    flow: pd.DataFrame = None
    quartiles: pd.DataFrame = None
    _headers: tuple[str, ...] = ()
    _names: Names | None = None
    _shown_smds: tuple[str, ...] = ()
    _notes = ""

    def _printed(self) -> pd.DataFrame:
        if self._names is None:
            return super()._printed()
        by_covariate = pd.DataFrame(self).groupby(level="covariate", sort=False)
        labels, lines = zip(*(line for name, rows in by_covariate for line in self._lines(name, rows)), strict=True)
        columns = [*self._headers, *(f"{name}, before / after" for name in self._shown_smds)]
        return pd.DataFrame(lines, list(labels), columns)

    def _lines(self, name: Hashable, rows: pd.DataFrame) -> Iterator[tuple[str, list[str]]]:
        """Yield one covariate's labels and cells. A quantity, or an indicator, needs no heading of its own."""
        assert self._names is not None
        levels = rows.index.get_level_values("level").tolist()
        labels = [f"{INDENT}{level}" for level in levels]
        title = self._names.column(name)
        if levels[0] == "":
            labels[0] = title
        elif [level for level in levels if level not in (MISSING, MEDIAN)] == [1]:
            labels[0] = self._names.given.get(name, f"{title} = 1")
        else:
            yield title, [""] * (len(self._headers) + len(self._shown_smds))
        figures = rows.to_numpy()[:, : len(STATISTICS) * len(self._headers)].reshape(len(rows), -1, len(STATISTICS))
        spread = np.fmax.reduce(figures[0, :, -1])
        for label, level, own, (_, line) in zip(labels, levels, figures, rows.iterrows(), strict=True):
            smds = [" / ".join(map(_smd, line[heading].to_numpy())).strip(" /") for heading in self._shown_smds]
            yield label, [*(_cell(level, count, mean, sd, spread) for count, mean, sd in own), *smds]
            if level == "" and name in self.quartiles.index and MEDIAN not in levels:
                by_group = self.quartiles.loc[[name]].to_numpy().reshape(-1, len(QUARTILES))
                yield f"{INDENT}median (quartiles)", [*(_quartiles(*own) for own in by_group), *[""] * len(smds)]

    def _display(self) -> Display:
        if self._names is None:
            return super()._display()
        return Display(
            "", [("Flow of rows", self.flow._printed()), ("Baseline characteristics", self._printed()), self._notes]
        )


def _quartiles(lower: float, median: float, upper: float) -> str:
    cells = [like(value, (upper - lower) / 4) for value in (median, lower, upper)]
    return "" if np.isnan(median) else "{} ({} to {})".format(*cells)


def _smd(value: float) -> str:
    return "" if np.isnan(value) else f"{round(value, 2) + 0.0:.2f}"


def _cell(level: Hashable, count: float, mean: float, sd: float, spread: float) -> str:
    """Write a count and its percentage, or a mean and its SD. A covariate's arms share their rounding."""
    if np.isnan(mean):
        return ""
    if level in ("", MEDIAN):
        return like(mean, spread / 3) + ("" if np.isnan(sd) else f" ({like(sd, spread / 3)})")
    percent = f"{max(mean, 0.0):.1%}"
    return percent if np.isnan(count) else f"{count:,.0f} ({percent})"


def describe(fit: FitResult, names: Names) -> Baseline:
    """Describe the arms and any external controls, and the target with one pass over all of its rows."""
    table = fit.table
    pooled = fit.pool.join(lambda rows: rows.frame)
    external = None if table.external is None else table.encoder.floats(table.external.covariates)
    covariates = [_Covariate.of(fit, pooled[name], external) for name in table.encoder.columns]
    of_target, n_target, is_even = _target_column(fit, covariates)
    of_arms, before = _arms_sums(fit, covariates)
    frame = _figures(covariates, np.hstack([of_arms, of_target]), table)
    published = fit.target.published(frame, before)
    frame = frame if published is None else published

    labels = frame.columns.unique(0)
    own_rows = table.encoder.floats(table.whole.seen.covariates.frame)
    mass = fit.pool.join(lambda rows: rows.target * fit.score.h(unclipped(Rows(rows))))
    groups: dict[Hashable, Group | None] = {labels[arm]: (own_rows, before[arm]) for arm in own_arms(fit)}
    groups["target"] = (pooled, mass) if published is None else None
    flow = flow_of(fit, names)
    headers = [*(names.arms[arm] for arm in own_arms(fit)), "all" if _is_all(fit) else "target"]
    sizes = [*flow.loc["treatment observed"].iloc[: len(headers) - 1], n_target]
    if external is not None:
        label = distinct_labels([*labels, EXTERNAL])[-1]
        frame = frame.join(_external_column(covariates, external, label))
        groups[label] = external, np.ones(len(external))
        headers, sizes = [*headers, EXTERNAL_HEADER], [*sizes, len(external)]
    baseline = Baseline(frame[[*groups, BETWEEN, TO_TARGET]])
    baseline.flow = flow
    baseline.quartiles = TextSafe(
        quartiles(skewed_covariates(own_rows[np.any([before[arm] for arm in own_arms(fit)], axis=0)]), groups)
    )
    baseline._headers = tuple(
        name if size is None else f"{name} (n = {size:,.0f})" for name, size in zip(headers, sizes, strict=True)
    )
    baseline._names = names
    has_other_target = not fit.target.is_the_study or fit.setup.weights is not None or table.n_arms == 1
    baseline._shown_smds = tuple(
        name for name, is_shown in {BETWEEN: table.n_arms > 1, TO_TARGET: has_other_target}.items() if is_shown
    )
    baseline._notes = " ".join(
        _notes(fit, names, baseline._shown_smds, is_even=is_even, is_published=published is not None)
    )
    return baseline


def _target_column(fit: FitResult, covariates: list[_Covariate]) -> tuple[Matrix, float | None, bool]:
    """Return the sums in the target, its number of people, and whether those all have the same weight."""
    table = fit.table
    blocks = fit.visit(partial(_target_sums, fit.score, covariates))
    sums = np.sum([sums for sums, _ in blocks], axis=0)
    n_rows, total, squares = np.sum([sizes for _, sizes in blocks], axis=0)
    # Only then is a count in the target in step with its percentage.
    is_even = bool(np.isclose(total**2, n_rows * squares)) and fit.target.matching_weights is None
    if table.subsample is not None:  # the sums hold imputed copies of the rows
        is_even = False
        n_rows = table.whole.m * (fit.target.weight(seen=True) > 0) + table.whole.l * fit.target.uses_unlabeled_rows
    sums[:, :, 0] *= 1 if is_even else np.nan
    return sums, fit.target.size(n_rows if is_even or fit.score.tilt.constant else None), is_even


def _external_column(covariates: list[_Covariate], rows: pd.DataFrame, label: Hashable) -> pd.DataFrame:
    """Describe the external controls, with no weights."""
    return pd.DataFrame(_statistics(covariates, _sums(covariates, rows, np.ones((1, len(rows))))[:, 0], label))


def _lines_of(covariates: list[_Covariate]) -> tuple[pd.MultiIndex, Mask]:
    """Return the table's index, and which of its lines are shares."""
    lines = [(covariate.name, label) for covariate in covariates for label in covariate.labels]
    return pd.MultiIndex.from_tuples(lines, names=["covariate", "level"]), np.array([label != "" for _, label in lines])


def _statistics(covariates: list[_Covariate], sums: Matrix, label: Hashable) -> dict[tuple[Hashable, str], pd.Series]:
    """Return one group's columns from its sums."""
    index, is_share = _lines_of(covariates)
    centres = np.where(is_share, 0.0, [covariate.centre for covariate in covariates for _ in covariate.labels])
    group = smd.Description.of_sums(sums[:, 1:].T, is_share)
    columns = sums[:, 0], group.mean + centres, np.where(is_share, np.nan, group.sd)
    return {(label, name): pd.Series(values, index) for name, values in zip(STATISTICS, columns, strict=True)}


def _arms_sums(fit: FitResult, covariates: list[_Covariate]) -> tuple[Matrix, list[Vector]]:
    """Return the sums in each arm before and after weighting, and the weights before, over all of the study's rows.

    A covariate that only a subsample has is described by the complete rows, under their weights.
    """
    whole = fit.table.whole.seen
    arms = range(fit.table.n_arms)

    def on_whole(rows: Predicted, weights: Vector) -> Vector:
        return np.bincount(np.searchsorted(whole.position, rows.position), weights, len(whole))

    def before(rows: Predicted) -> list[Vector]:
        return [on_whole(rows, fit.sampling_weights(rows) * (rows.d == arm)) for arm in arms]

    after = [on_whole(fit.seen, fit.outcome_weights(arm)) for arm in arms]
    of_all, of_complete = before(crude_rows(fit)), before(fit.seen)
    frame = fit.table.encoder.floats(whole.covariates.frame)
    sums = [
        _sums(
            [covariate],
            frame,
            np.array((of_complete if covariate.name in fit.table.subsample_columns else of_all) + after),
        )
        for covariate in covariates
    ]
    return np.vstack(sums), of_all


def _is_all(fit: FitResult) -> bool:
    """Tell whether the target is just the arms together."""
    return fit.target.is_the_study and fit.score.tilt.constant and fit.setup.weights is None


def _figures(covariates: list[_Covariate], sums: Matrix, table: Table) -> pd.DataFrame:
    """Tabulate the sums under each arm's weights before, then after, and then under the target's."""
    index, is_share = _lines_of(covariates)
    groups = [smd.Description.of_sums(sums[:, place, 1:].T, is_share) for place in range(sums.shape[1])]
    columns: dict[tuple[Hashable, str], Vector | pd.Series] = {}
    headers = [f"arm {level}" if level == "target" else level for level in table.levels]
    for place, header in (*enumerate(headers), (-1, "target")):
        columns |= _statistics(covariates, sums[:, place], header)
    unweighted, weighted, target = groups[: table.n_arms], groups[table.n_arms : -1], groups[-1]
    means = {"before": [arm.mean for arm in unweighted], "after": [arm.mean for arm in weighted]}
    for when, by_arm in means.items():
        columns[BETWEEN, when] = smd.largest(smd.between_arms(by_arm, unweighted) or [np.full(len(index), np.nan)])
    for when, by_arm in means.items():
        columns[TO_TARGET, when] = smd.largest([smd.to_target(mean, target, unweighted) for mean in by_arm])
    return pd.DataFrame(columns, index)


def _notes(fit: FitResult, names: Names, smds: tuple[str, ...], *, is_even: bool, is_published: bool) -> Iterator[str]:
    table = fit.table
    yield "Cells hold a mean (SD), or a count (%). The levels of a covariate share the rows that have a value."
    target = f"The column 'target' is for {names.people}"
    if is_published:
        yield f"{target}, and has only the figures that were published."
    elif not _is_all(fit):
        yield f"{target}." if is_even else f"{target}, and its figures are weighted."
    if table.external is not None:
        pooled = " After weighting, the control arm includes them." if table.is_pooled else ""
        yield f"The external controls' column is not weighted.{pooled}"
    if table.is_weighted:
        yield "Means and percentages use the survey weights, and their counts do not."
    if fit.nuisances.known_factors.varying(Selection.LABELED) and not fit.target.two_sample:
        yield "The arms' means and percentages are weighted by the known probabilities of a label."
    if columns := table.subsample_columns:
        which = "" if crude_rows(fit) is fit.seen else f" of {names.columns(columns)}"
        yield f"The arms' means and percentages{which} are of the complete rows, weighted to stand for all."
    if table.absent_columns:
        yield f"The target's figures for {names.columns(list(table.absent_columns))} are imputed."
    if table.recorded.seen.left_out.any():
        yield f"The total has {np.count_nonzero(table.recorded.seen.left_out):,} rows in arms that are not compared."
    between = f"{names.arms[1]} minus {names.arms[0]}" if table.n_arms == 2 else "for the pair that differs most"
    meanings = {
        BETWEEN: f"between arms it is {between}",
        TO_TARGET: "to the target it is for the arm that differs most",
    }
    yield f"SMD is the standardized mean difference: {', and '.join(meanings[heading] for heading in smds)}."
    yield "After weighting it is for the rows with an outcome."
