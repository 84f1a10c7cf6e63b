"""What a subsample needs before the nuisances are fitted: the complete rows' weights, and everyone's imputations."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from semidml._typing import Index, Matrix, Vector
from semidml.crossfit.imputations import ChainedImputer, ImputedValues
from semidml.crossfit.inclusion import InclusionSource, inclusion_probability, weights_after
from semidml.crossfit.result import Running
from semidml.data.encoding import Covariates, Encoder, join
from semidml.data.phases import FEWEST_LEFT_OUT, Phase, PhasedRows
from semidml.data.roles import Roles
from semidml.data.table import Table
from semidml.findings import hold_warnings
from semidml.learners.folds import deal_groups
from semidml.toolkit.columns import Columns

_FOLDS = 5
_UNEVEN = 4  # standard errors, by which the signed weights miss 0 along a column


@dataclass(frozen=True)
class WeightedPhase:
    """One phase of some rows. Its arrays run over their block, and its ``imputations`` over the eligible rows."""

    rows: PhasedRows
    number: int
    source: InclusionSource
    #: kappa.
    probability: Vector
    #: The rows' weights before and after it. They are on the scale of the survey weights.
    before: Vector
    after: Vector
    #: Of its own columns and of all later phases'. There are none if it leaves next to no rows out.
    imputations: list[ImputedValues]

    @property
    def phase(self) -> Phase:
        """Its columns and its rows."""
        return self.rows.phases[self.number]

    @property
    def signed_weights(self) -> Vector:
        """On the eligible rows, 1 - R / kappa times their weights before it. These add up to 0."""
        return (self.before - self.after)[self.phase.eligible]

    def is_given_away_by(self, values: Matrix) -> bool:
        """Tell whether some columns of the eligible rows show which were selected, beyond what kappa allows for.

        That is so if they were made from a column that only the subsample has.
        """
        missing = np.isnan(values)
        if (missing.any(axis=0) & ~missing[self.phase.selected[self.phase.eligible]].any(axis=0)).any():
            return True
        scores = Columns(values).clean(values)
        weights = self.signed_weights
        return bool((np.abs(weights @ scores) > _UNEVEN * np.sqrt(weights**2 @ scores**2)).any())


@dataclass(frozen=True)
class Subsampling:
    """The ``table`` of the complete rows under their weights, in which the unlabeled rows have every covariate."""

    table: Table
    phases: list[WeightedPhase]
    #: The seen rows' imputations of the covariates that the target lacks, given those that it has.
    of_absent: list[ImputedValues]

    @classmethod
    def of(
        cls, table: Table, source_of: Callable[[PhasedRows, int], InclusionSource], running: Running, clipping: float
    ) -> "Subsampling":
        """Weight and impute the study's rows, and then the unlabeled ones."""
        subsample = table.subsample
        if subsample is None:
            return cls(table, [], [])
        rng = np.random.default_rng(running.seed)
        phases: list[WeightedPhase] = []
        of_absent: list[ImputedValues] = []
        if (study := subsample.study) is not None:
            phases += _weighted(study, table.roles, source_of, running, clipping, rng)
            table = replace(table, seen=replace(table.seen, survey=phases[-1].after[study.complete]))
        unlabeled = subsample.unlabeled
        if subsample.absent:
            filled, of_absent = _with_absent_columns(table, rng)
            is_complete = np.isin(subsample.whole.rest.position, table.rest.position)
            covariates = Covariates([filled], np.flatnonzero(is_complete), table.encoder)
            table = replace(table, rest=replace(table.rest, covariates=covariates))
            unlabeled = unlabeled and replace(unlabeled, frame=filled)
        if unlabeled is not None:
            phases += _weighted(unlabeled, table.roles, source_of, running, clipping, rng)
            table = replace(table, rest=replace(table.rest, survey=phases[-1].after[unlabeled.complete]))
        return cls(table, phases, of_absent)


def _weighted(
    rows: PhasedRows,
    roles: Roles,
    source_of: Callable[[PhasedRows, int], InclusionSource],
    running: Running,
    clipping: float,
    rng: np.random.Generator,
) -> list[WeightedPhase]:
    """Go through the phases of some rows."""
    block = rows.block
    fold = _folds(np.sum([phase.selected for phase in rows.phases], axis=0), block.cluster, rng)
    # Within a phase the columns with levels come first, since those are listed and not drawn.
    order = {name: (name != roles.treatment, rows.frame[name].nunique() > 2) for name in rows.columns_from(0)}
    donors = {name: phase.selected for phase in rows.phases for name in sorted(phase.columns, key=order.__getitem__)}
    imputer = ChainedImputer(rows.inputs(rows.frame), donors, roles, block.survey, fold, rng)
    phases = []
    before = block.survey
    for number, phase in enumerate(rows.phases):
        source = source_of(rows, number)
        probability = inclusion_probability(rows, number, source, fold, running, clipping, int(rng.integers(2**30)))
        after = weights_after(before, probability, rows, number)
        imputations = []
        if phase.n_left_out >= FEWEST_LEFT_OUT:
            imputations = imputer.imputations(np.flatnonzero(phase.eligible), rows.columns_from(number))
        phases.append(WeightedPhase(rows, number, source, probability, before, after, imputations))
        before = after
    return phases


def _folds(strata: Index, cluster: Index | None, rng: np.random.Generator) -> Index:
    """Deal rows into folds of their own. A cluster stays whole, and is in the highest stratum of any of its rows."""
    if cluster is not None:
        strata = pd.Series(strata).groupby(cluster).transform("max").to_numpy()
    return deal_groups(strata, cluster, _FOLDS, rng)


def _with_absent_columns(table: Table, rng: np.random.Generator) -> tuple[pd.DataFrame, list[ImputedValues]]:
    """Learn the covariates that the target lacks from the seen rows, given those that every unlabeled row has.

    Return all unlabeled rows with one random draw of them, and the seen rows' imputations. Those are random draws
    too, since they correct the first only if both have the same distribution.
    """
    subsample = table.subsample
    assert subsample is not None
    seen, rest = table.seen, subsample.whole.rest
    partly_known = [] if subsample.unlabeled is None else subsample.unlabeled.columns_from(0)
    both = join([seen.covariates.frame, rest.covariates.frame]).drop(columns=partly_known)
    rows = np.arange(len(both))
    with hold_warnings():  # the data object has said what is odd about these columns
        inputs = Covariates([both], rows, Encoder(both, rows[: len(seen)], named=table.encoder.levels))
    is_seen = rows < len(seen)
    cluster = None if table.clusters is None else table.clusters[np.append(seen.position, rest.position), 0]
    fold = _folds(1 * is_seen, cluster, rng)
    donors = dict.fromkeys(subsample.absent, is_seen)
    imputer = ChainedImputer(inputs, donors, table.roles, np.append(seen.survey, rest.survey), fold, rng)
    filled = imputer.random_imputation(rows[~is_seen]).applied(rest.covariates.frame, seen.covariates.frame)
    return filled, imputer.imputations(rows[is_seen], subsample.absent, at_random=True)
