"""From the user's frames to the table of all N rows."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask
from semidml.data.clusters import ClusterCodes, IdColumn, as_index, read_clusters
from semidml.data.encoding import Covariates, Encoder
from semidml.data.frames import require_columns
from semidml.data.inspection import Inspection
from semidml.data.io.stream import Stream
from semidml.data.io.wanted import Wanted
from semidml.data.kinds import PROXY
from semidml.data.labels import Labels, read_labels
from semidml.data.margins import Published
from semidml.data.roles import Roles
from semidml.data.sources import Sources
from semidml.data.survey import Strata, UnitColumn, check_design_columns, read_units, strata_of
from semidml.data.table import MISSED_ROWS, Block, Table


def build_table(sources: Sources, roles: Roles) -> Table:
    """Read and check every column, and part the rows: seen, unlabeled, and outside the study with the weight 0."""
    weights = sources.weights(roles)
    in_study = weights > 0
    data = sources.frames[0]
    labels = read_labels(data, roles, in_study[: len(data)], has_target=sources.has_target)
    is_seen = sources.pad(~np.isnan(labels.d), False)
    n_unlabeled = int(np.count_nonzero((in_study & ~is_seen)[: len(data)]))
    design = sources.checked_design(n_unlabeled, roles.treatment)
    check_design_columns(sources.frames, roles, is_streamed=sources.streamed is not None)

    parts = zip(sources.frames, np.split(in_study, [len(data)]), strict=False)
    frames = [frame if own.all() else frame[own] for frame, own in parts]
    seen_rows, rest_rows = np.flatnonzero(is_seen[in_study]), np.flatnonzero(~is_seen[in_study])
    encoder, covariates, inspection = _read_covariates(frames, roles, seen_rows, sources)
    stream = _open_stream(sources, roles, encoder, frames[0].take(seen_rows))
    codes, clusters, strata = _read_design(sources, roles, is_seen, in_study, stream, design == "two-sample")

    def block(position: Index, rows: Index, first_rank: int) -> Block:
        cluster = None if clusters is None else clusters[position, 0]
        ranks = first_rank + np.arange(len(position))
        return Block.unlabeled(Covariates(covariates, rows, encoder), position, ranks, weights[position], cluster)

    seen = np.flatnonzero(is_seen)
    table = Table(
        seen=replace(
            block(seen, seen_rows, 0),
            y=labels.y[seen],
            d=labels.d[seen],
            seen=True,
            with_proxies=_read_proxies(frames[0], roles, seen_rows, labels, encoder),
            follow_up=labels.follow_up and labels.follow_up.take(seen),
        ),
        rest=block(np.flatnonzero(in_study & ~is_seen), rest_rows, len(seen)),
        outside=block(np.flatnonzero(~in_study), rest_rows[:0], len(seen)),
        stream=stream,
        roles=roles,
        design=design,
        levels=labels.levels,
        inspection=inspection,
        clusters=clusters,
        cluster_codes=codes,
        index=sources.index,
        frames=sources.frames,
        all_levels=labels.levels,
        has_treated=labels.has_treated,
        is_weighted=sources.sample_weights is not None,
        one_weight_scale=sources.sample_weights is not None and n_unlabeled > 0,
        ranks=np.arange(len(labels.levels)),
        unused_outcomes=labels.unused,
        follow_up=labels.follow_up,
        strata=strata,
        margins=None if sources.margins is None else Published.of(sources.margins, encoder.frame(covariates[0])),
    )
    if sources.unlabeled_weights is not None and table.n_outside and not table.l:
        raise ValueError("unlabeled_weights are all 0. Give some unlabeled rows a positive weight.")
    if table.n_arms == 2:  # of more arms, a model may want only some
        table.require_outcomes()
    return table


def _read_covariates(
    frames: list[pd.DataFrame], roles: Roles, seen: Index, sources: Sources
) -> tuple[Encoder, list[pd.DataFrame], Inspection]:
    """Learn the encoding from the seen rows, and check the others against it."""
    names = list(roles.covariates or ())
    for frame in frames[1:]:
        require_columns(
            frame, names, "unlabeled", "Both samples need every covariate; x_cols can name the shared ones."
        )
    encoder = Encoder(frames[0][names], seen, named=None if sources.margins is None else sources.margins._levels)
    covariates = [encoder.with_numbers(frame[names]) for frame in frames]
    is_unlabeled = np.ones(len(frames[0]), dtype=bool)
    is_unlabeled[seen] = False
    # In data, an outcome with no treatment serves as a check, and so is not unused.
    unused = [frames[0].loc[is_unlabeled, list(roles.proxies)], *frames[1:]]
    inspections = map(partial(Inspection.of, encoder, roles), covariates, unused)
    return encoder, covariates, sum(inspections, Inspection())


def _read_proxies(data: pd.DataFrame, roles: Roles, seen: Index, labels: Labels, of_x: Encoder) -> Covariates | None:
    """Return the seen rows' covariates followed by their proxies, if there are any."""
    if not roles.proxies:
        return None
    wide = data[[*of_x.columns, *roles.proxies]].take(seen)
    rows = np.arange(len(seen))
    encoder = Encoder(wide, rows, dict.fromkeys(roles.proxies, PROXY), of_x.levels)
    wide = encoder.with_numbers(wide)
    has_outcome = ~np.isnan(labels.y[~np.isnan(labels.d)])
    for name in roles.proxies:
        # No labeled row can stand for the gaps of a proxy, if those are all on rows with no outcome.
        missing = encoder.gaps(wide[name])
        if not missing[has_outcome].any() and missing.mean() * has_outcome.sum() > MISSED_ROWS:
            raise ValueError(
                f"Proxy {name!r} is missing on {missing.sum()} rows, and none of them has an outcome. A proxy must be "
                "recorded whether or not the outcome is. Leave it out of proxy_cols, and out of x_cols too."
            )
    return Covariates([wide], rows, encoder)


def _open_stream(sources: Sources, roles: Roles, encoder: Encoder, labeled: pd.DataFrame) -> Stream | None:
    if sources.streamed is None:
        return None
    if len(roles.clusters) > 1:
        raise ValueError(
            "Two cluster_cols need every row in memory. Give one, or pass unlabeled as a pandas DataFrame."
        )
    if roles.strata and not roles.clusters:
        raise ValueError(
            "Streamed rows with strata_cols need sampling units. Give cluster_cols, or drop strata_cols, which errs "
            "on the wide side."
        )
    wanted = Wanted.of(encoder, labeled, roles.survey).with_ids([*roles.clusters, *roles.strata], sources.frames[0])
    return Stream(sources.streamed, replace(wanted, optional=roles.after_treatment), sources.encoding)


def _read_design(
    sources: Sources, roles: Roles, is_seen: Mask, in_study: Mask, stream: Stream | None, two_sample: bool
) -> tuple[list[ClusterCodes], Index | None, Strata | None]:
    """Return each cluster variable's ids, their codes on the rows in memory, and any strata."""
    frames = sources.frames
    strata = [IdColumn.of(frames[0], name, "Stratum column") for name in roles.strata]
    columns = [IdColumn.of(frames[0], name, "Cluster column") for name in roles.clusters]
    # Two samples are strata themselves if only the second has clusters. And DoubleML's cluster-robust mean counts the
    # folds unevenly, which would undo the match to margins.
    is_survey = bool(strata) or (
        len(columns) == 1
        and (sources.margins is not None or (two_sample and pd.isna(columns[0].stacked(frames)[is_seen]).all()))
    )
    first_sample = is_seen | (not two_sample)
    if sources.has_target:  # the rows of data with the weight 0 are of its own sample
        first_sample |= sources.pad(~in_study[: len(frames[0])], False)
    if is_survey:
        may_lack = two_sample and sources.margins is None
        stacks = [read_units(frames, strata, columns, first_sample, in_study, may_lack=may_lack)]
        columns = [UnitColumn(**vars(column), strata=tuple(strata)) for column in columns]
    else:
        stacks = read_clusters(frames, columns, is_seen, in_study)
    if stream is not None:
        streamed = stream.first_pass(
            partial(_ids_of_batch, columns) if columns else None, [*roles.clusters, *roles.strata]
        )
    if not columns:
        of_rows = (
            strata_of(stacks[0], in_study, first_sample & in_study, roles, sources.single_unit) if strata else None
        )
        return [], None, of_rows
    codes = []
    for column, ids in zip(columns, stacks, strict=True):
        in_memory = as_index(ids[in_study]), as_index(ids[~in_study])
        inside, outside = zip(in_memory, *(streamed if stream else []), strict=True)
        codes.append(ClusterCodes.of(column, list(inside), list(outside)))
    clusters = np.column_stack([own.ids.get_indexer(as_index(ids)) for own, ids in zip(codes, stacks, strict=True)])
    if not is_survey:
        return codes, clusters, None
    (units,) = codes
    is_labeled = np.bincount(clusters[first_sample & in_study, 0], minlength=len(units.ids)) > 0
    of_units = as_index([unit[:-1] for unit in units.ids]).to_numpy()
    return codes, clusters, strata_of(of_units, units.in_study, is_labeled, roles, sources.single_unit)


def _ids_of_batch(columns: list[IdColumn], batch: pd.DataFrame, in_study: Mask) -> tuple[pd.Index, pd.Index]:
    """Return the ids of some streamed rows in the study, and of the others. Those need not have any."""
    (column,) = columns
    return column(batch[in_study])[1], column(batch[~in_study & column.is_given(batch)])[1]
