"""From the user's frames to the table of all N rows."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask
from semidml.data.blocks import read_blocks
from semidml.data.clusters import ClusterCodes, IdColumn, read_clusters
from semidml.data.columns import as_index
from semidml.data.encoding import Covariates, Encoder
from semidml.data.frames import require_columns
from semidml.data.inspection import Inspection
from semidml.data.io.stream import Stream, open_stream
from semidml.data.io.wanted import Wanted
from semidml.data.kinds import PROXY
from semidml.data.labels import Labels, read_labels
from semidml.data.margins import Published
from semidml.data.roles import Roles
from semidml.data.sources import Sources
from semidml.data.survey import Strata, UnitColumn, check_design_columns, read_units, strata_of
from semidml.data.table import MISSED_ROWS, Block, Table


def build_table(sources: Sources, roles: Roles, *, may_have_one_arm: bool = False) -> Table:
    """Read and check every column, and part the rows: seen, unlabeled, and outside the study with the weight 0."""
    weights = sources.weights(roles)
    in_study = weights > 0
    data = sources.frames[0]
    in_trial = np.arange(len(data)) < len(data) - sources.n_external
    may_have_one_arm |= sources.has_target or sources.external_controls is not None
    labels = read_labels(data, roles, in_study[: len(data)], may_have_one_arm=may_have_one_arm)
    is_seen = sources.pad(~np.isnan(labels.d), False)
    # A row whose treatment was only not recorded is in the same sample as those that have one.
    is_of_study = sources.pad(in_study[: len(data)], False) if roles.has_subsampled_treatment else is_seen
    n_unlabeled = int(np.count_nonzero((in_study & ~is_of_study)[: len(data)]))
    design = sources.checked_design(n_unlabeled, roles.treatment)
    check_design_columns(sources.frames, roles, is_streamed=sources.streamed is not None)

    parts = zip(sources.frames, sources.by_frame(in_study), strict=True)
    frames = [frame if own.all() else frame[own] for frame, own in parts]
    seen_rows, rest_rows = np.flatnonzero(is_seen[in_study]), np.flatnonzero(~is_seen[in_study])
    encoder, covariates, inspection = _read_covariates(frames, roles, seen_rows, sources)
    stream = _open_stream(sources, roles, encoder, frames[0], seen_rows)
    codes, clusters, strata = _read_design(sources, roles, is_of_study, in_study, stream, design == "two-sample")

    has_weights = bool((weights != 1).any())

    def block(position: Index, rows: Index, first_rank: int) -> Block:
        cluster = clusters[0][position] if clusters else None
        ranks = first_rank + np.arange(len(position))
        survey = weights[position] if has_weights else None
        return Block.unlabeled(Covariates(covariates, rows, encoder), position, ranks, survey, cluster)

    seen = np.flatnonzero(is_seen)
    table = Table(
        seen=replace(
            block(seen, seen_rows, 0),
            y=labels.y[seen],
            d=labels.d[seen],
            survey=weights[seen],
            seen=True,
            with_proxies=_read_proxies(frames[0], roles, seen_rows, labels, encoder),
            follow_up=labels.follow_up and labels.follow_up.take(seen),
            is_external=~in_trial[seen] if sources.n_external else np.False_,
        ),
        rest=block(np.flatnonzero(in_study & ~is_seen), rest_rows, len(seen)),
        outside=block(np.flatnonzero(~in_study), rest_rows[:0], len(seen)),
        stream=stream,
        roles=roles,
        design=design,
        levels=labels.levels,
        inspection=inspection,
        clusters=np.column_stack(clusters) if clusters else None,
        cluster_codes=codes,
        index=sources.index,
        frames=sources.frames,
        all_levels=labels.levels,
        has_treated=labels.has_treated,
        is_weighted=sources.sample_weights is not None,
        one_weight_scale=sources.sample_weights is not None and n_unlabeled > 0,
        ranks=np.arange(len(labels.levels)),
        outcomes=labels.outcomes,
        unused_outcomes=labels.unused,
        follow_up=labels.follow_up,
        strata=strata,
        blocks=read_blocks(data, roles, is_of_study[: len(data)] & in_trial),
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
    if len(frames) > 1:
        data, unlabeled = frames
        absent = [name for name in roles.subsample or () if name in names and name not in unlabeled]
        frames = [data, unlabeled.reindex(columns=[*unlabeled, *absent]) if absent else unlabeled]
        remedy = "x_cols can name the shared covariates. To adjust for one that they lack, name it in subsample_cols."
        require_columns(frames[1], names, "unlabeled", remedy)
    encoder = Encoder(frames[0][names], seen, named=None if sources.margins is None else sources.margins._levels)
    covariates = [encoder.with_numbers(frame[names]) for frame in frames]
    # The model decides whether to use the outcomes and the proxies of the rows of data that have no treatment.
    unused = [pd.DataFrame(), *frames[1:]]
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


def _open_stream(sources: Sources, roles: Roles, encoder: Encoder, data: pd.DataFrame, seen: Index) -> Stream | None:
    if sources.streamed is None:
        return None
    if roles.subsample:
        raise NotImplementedError(
            "subsample_cols needs every row in memory, and the unlabeled rows are streamed. "
            "Pass unlabeled, or a sample of it, as a pandas DataFrame."
        )
    if len(roles.clusters) > 1:
        raise ValueError(
            "Two cluster_cols need every row in memory. Give one, or pass unlabeled as a pandas DataFrame."
        )
    if roles.strata and not roles.clusters:
        raise ValueError(
            "Streamed rows with strata_cols need sampling units. Give cluster_cols, or drop strata_cols, which errs "
            "on the wide side."
        )
    wanted = Wanted.of(encoder, data.take(seen), roles.survey).with_ids([*roles.clusters, *roles.strata], data)
    stream = open_stream(sources.streamed, replace(wanted, optional=roles.after_treatment), sources.encoding)
    if not roles.clusters:  # or else the pass that lists them counts the rows too
        stream.first_pass()
    return stream


def _read_design(
    sources: Sources, roles: Roles, is_seen: Mask, in_study: Mask, stream: Stream | None, two_sample: bool
) -> tuple[list[ClusterCodes], list[Index], Strata | None]:
    """Return each cluster variable's ids, its codes on the rows in memory, and any strata."""
    frames = sources.frames
    data = frames[0].filter([*roles.strata, *roles.clusters])[in_study[: len(frames[0])]]
    strata = [IdColumn.of(data, name, "Stratum column") for name in roles.strata]
    columns = [IdColumn.of(data, name, "Cluster column") for name in roles.clusters]
    # Two samples are strata themselves if only the second has clusters. And DoubleML's cluster-robust mean counts the
    # folds unevenly, which would undo the match to margins.
    is_matched = sources.margins is not None
    is_survey = len(columns) == 1 and (
        is_matched or (two_sample and pd.isna(columns[0].stacked([data])[is_seen[in_study][: len(data)]]).all())
    )
    if not (strata or is_survey):
        stacks = read_clusters(frames, columns, is_seen, in_study)
        codes = [ClusterCodes.of(column, ids, in_study, stream) for column, ids in zip(columns, stacks, strict=True)]
        return codes, [own.ids.get_indexer(as_index(ids)) for own, ids in zip(codes, stacks, strict=True)], None
    # Beside a target of its own, data is one sample, with its rows of weight 0.
    first_sample = is_seen | (not two_sample) | (sources.pad(~in_study[: len(frames[0])], False) & sources.has_target)
    ids = read_units(frames, strata, columns, first_sample, in_study, may_lack=two_sample and not is_matched)
    if not columns:
        return [], [], strata_of(ids, in_study, first_sample & in_study, roles, sources.single_unit)
    units = ClusterCodes.of(UnitColumn(**vars(columns[0]), strata=tuple(strata)), ids, in_study, stream)
    of_rows = units.ids.get_indexer(as_index(ids))
    is_labeled = np.bincount(of_rows[first_sample & in_study], minlength=len(units.ids)) > 0
    of_units = as_index(unit[:-1] for unit in units.ids).to_numpy()
    return [units], [of_rows], strata_of(of_units, units.in_study, is_labeled, roles, sources.single_unit)
