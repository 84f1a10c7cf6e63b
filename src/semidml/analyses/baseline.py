"""The baseline table of a paper, and the flow of rows above it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semidml._typing import Matrix, Vector
from semidml.analyses.names import Names
from semidml.analyses.subgroups import MISSING
from semidml.analyses.unadjusted import crude_rows
from semidml.crossfit.result import FitResult
from semidml.data.encoding import MISSING as MISSING_LEVEL
from semidml.data.table import Table
from semidml.diagnostics import smd
from semidml.display.estimates import Estimates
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
    def of(cls, fit: FitResult, column: pd.Series) -> "_Covariate":
        """Choose them from the ``column`` of the seen rows and the sample."""
        name = column.name
        encoder = fit.table.encoder
        new = {level for covariate, level in fit.new_levels if covariate == name and fit.target.uses_unlabeled_rows}
        has_missing = (name not in encoder.complete or MISSING_LEVEL in new) and name not in fit.table.subsample_columns
        if name not in encoder.levels:
            is_binary = bool(column.dropna().isin([0, 1]).all())
            return cls(name, [1] if is_binary else None, False, has_missing, 0.0 if is_binary else column.mean())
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

    Each arm and the ``"target"`` have the columns ``n``, ``mean`` and ``SD``. A level's ``n`` is its count, and its
    mean its share of the rows that have a value. ``"SMD between arms"`` and ``"SMD to target"`` are the largest
    standardized mean differences, ``before`` and ``after`` weighting.

    Attributes
    ----------
    flow : DataFrame
        By arm and in ``total``: all rows, those whose treatment and whose outcome is observed, and any events.
    """

    _metadata = [*Estimates._metadata, "flow", "_headers", "_names", "_shown_smds", "_notes"]  # noqa: RUF012
    flow: pd.DataFrame = None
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

    def _display(self) -> Display:
        if self._names is None:
            return super()._display()
        return Display(
            "", [("Flow of rows", self.flow._printed()), ("Baseline characteristics", self._printed()), self._notes]
        )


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


class Flow(Estimates):
    """Counts of rows, which are blank where an arm has none to count."""

    _metadata = [*Estimates._metadata, "_headers"]  # noqa: RUF012
    _headers: tuple[str, ...] | None = None

    def _printed(self) -> pd.DataFrame:
        cells = super()._printed()
        return cells if self._headers is None else cells.set_axis(self._headers, axis=1)


def _flow(fit: FitResult, names: Names) -> Flow:
    table = fit.table.recorded
    seen = table.seen
    stages = {"treatment observed": np.ones(table.m, dtype=bool), "outcome observed": ~np.isnan(seen.y)}
    if (had_event := fit.study.outcome.had_event(seen)) is not None:
        stages["events"] = had_event
    stages |= fit.study.outcome.flow(seen)
    if fit.table.m < table.m:
        stages["all covariates observed"] = np.isin(seen.position, fit.seen.position)
    lines = {"all rows": [*[np.nan] * table.n_arms, table.m + table.l]}
    for stage, rows in stages.items():
        lines[stage] = [*np.bincount(seen.d.astype(int), rows)[: table.n_arms], rows.sum()]
    if fit.table.whole.m > table.m:
        lines["outcome but no treatment"] = [*[np.nan] * table.n_arms, table.n_unused_outcomes]
    flow = Flow(pd.DataFrame.from_dict(lines, orient="index", columns=[*table.levels, "total"], dtype=float))
    flow._headers = (*names.arms, "total")
    return flow


def describe(fit: FitResult, names: Names) -> Baseline:
    """Describe the arms, and the target with one pass over all of its rows."""
    table = fit.table
    pooled = fit.pool.join(lambda rows: rows.frame)
    covariates = [_Covariate.of(fit, pooled[name]) for name in table.encoder.columns]
    blocks = fit.visit(partial(_target_sums, fit.score, covariates))
    of_target = np.sum([sums for sums, _ in blocks], axis=0)
    n_rows, total, squares = np.sum([sizes for _, sizes in blocks], axis=0)
    # Only then is a count in the target in step with its percentage.
    is_even = bool(np.isclose(total**2, n_rows * squares)) and fit.target.reweighted(None) is None
    if table.subsample is not None:  # the sums hold imputed copies of the rows
        is_even = False
        n_rows = table.whole.m * (fit.target.weight(seen=True) > 0) + table.whole.l * fit.target.uses_unlabeled_rows
    of_target[:, :, 0] *= 1 if is_even else np.nan
    of_arms, before = _arms_sums(fit, covariates)
    frame = _figures(covariates, np.hstack([of_arms, of_target]), table)
    published = fit.target.published(frame, before)
    baseline = Baseline(frame if published is None else published)
    baseline.flow = _flow(fit, names)
    n_target = fit.target.size(n_rows if is_even or fit.score.tilt.constant else None)
    sizes = zip(
        [*names.arms, "all" if _is_all(fit) else "target"],
        [*baseline.flow.loc["treatment observed"].iloc[:-1], n_target],
        strict=True,
    )
    baseline._headers = tuple(name if size is None else f"{name} (n = {size:,.0f})" for name, size in sizes)
    baseline._names = names
    has_other_target = not fit.target.is_the_study or fit.setup.weights is not None or table.n_arms == 1
    baseline._shown_smds = tuple(
        name for name, is_shown in {BETWEEN: table.n_arms > 1, TO_TARGET: has_other_target}.items() if is_shown
    )
    baseline._notes = " ".join(
        _notes(fit, names, baseline._shown_smds, is_even=is_even, is_published=published is not None)
    )
    return baseline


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
    lines = [(covariate, label) for covariate in covariates for label in covariate.labels]
    is_share = np.array([label != "" for _, label in lines])
    centres = np.where(is_share, 0.0, [covariate.centre for covariate, _ in lines])
    groups = [smd.Description.of_sums(sums[:, place, 1:].T, is_share) for place in range(sums.shape[1])]
    columns: dict[tuple[Hashable, str], Vector] = {}
    headers = [f"arm {level}" if level == "target" else level for level in table.levels]
    for place, header in (*enumerate(headers), (-1, "target")):
        own = sums[:, place, 0], groups[place].mean + centres, np.where(is_share, np.nan, groups[place].sd)
        columns |= {(header, name): values for name, values in zip(STATISTICS, own, strict=True)}
    unweighted, weighted, target = groups[: table.n_arms], groups[table.n_arms : -1], groups[-1]
    means = {"before": [arm.mean for arm in unweighted], "after": [arm.mean for arm in weighted]}
    for when, by_arm in means.items():
        columns[BETWEEN, when] = smd.largest(smd.between_arms(by_arm, unweighted) or [np.full(len(lines), np.nan)])
    for when, by_arm in means.items():
        columns[TO_TARGET, when] = smd.largest([smd.to_target(mean, target, unweighted) for mean in by_arm])
    index = pd.MultiIndex.from_tuples(
        [(covariate.name, label) for covariate, label in lines], names=["covariate", "level"]
    )
    return pd.DataFrame(columns, index)


def _notes(fit: FitResult, names: Names, smds: tuple[str, ...], *, is_even: bool, is_published: bool) -> Iterator[str]:
    table = fit.table
    yield "Cells hold a mean (SD), or a count (%). The levels of a covariate share the rows that have a value."
    target = f"The column 'target' is for {names.people}"
    if is_published:
        yield f"{target}, and has only the figures that were published."
    elif not _is_all(fit):
        yield f"{target}." if is_even else f"{target}, and its figures are weighted."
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
