"""One pass over the partitions of a stream, run by Dask."""

import pickle
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits

from semidml._progress import progress
from semidml._typing import Mask
from semidml.data.columns import as_weights


class Tally(NamedTuple):
    """What a pass saw of a partition. The hashes are of its rows in any order, and of that order."""

    n_rows: int
    n_in_study: int
    weight: float
    content: int = 0
    order: int = 0


@dataclass(frozen=True)
class Pass:
    """``job`` gets each batch of some ``columns``, which of its rows are in the study, and the study's rows before it.

    A batch's index has each row's number among all streamed rows.
    """

    job: Callable[[pd.DataFrame, Mask, int], Any]
    columns: list[Hashable]
    weights: Hashable | None
    hashed: list[Hashable]
    batch_rows: int
    config: dict[str, Any] = field(default_factory=get_config)

    def run(self, tasks: list[Any], before: list[Tally], description: str) -> tuple[list[list[Any]], list[Tally]]:
        """Visit the pieces that some Dask tasks give. ``before`` says how many rows each has."""
        import dask

        # One node of the graph, not scattered data, so the scheduler can resend it to a new worker.
        # It travels as bytes: a worker that cannot import a learner then fails the task, and does not hang.
        shared = dask.delayed(cloudpickle.dumps(self), traverse=False)
        starts = np.cumsum([(0, 0), *((tally.n_rows, tally.n_in_study) for tally in before)], axis=0).tolist()
        visits = compute(
            [dask.delayed(_visit)(shared, task, *start) for task, start in zip(tasks, starts, strict=False)],
            description,
        )
        return [results for results, _ in visits], [tally for _, tally in visits]

    def visit(self, piece: Any, first_row: int, first_rank: int) -> tuple[list[Any], Tally]:
        """Run the job on each batch of a piece, and count what it holds."""
        results = []
        n_rows, n_in_study, weight, content, order = Tally(0, 0, 0.0)
        for batch in piece.read(list(dict.fromkeys([*self.columns, *self.hashed])), self.batch_rows):
            batch.index = pd.RangeIndex(first_row + n_rows, first_row + n_rows + len(batch))
            weights = (
                np.ones(len(batch)) if self.weights is None else as_weights(batch[self.weights], "unlabeled_weights")
            )
            results.append(self.job(batch, weights > 0, first_rank + n_in_study))
            n_rows += len(batch)
            n_in_study += int(np.count_nonzero(weights))
            weight += weights.sum()
            if self.hashed:
                hashes = pd.util.hash_pandas_object(batch[self.hashed], index=False).to_numpy()
                content, order = content + int(hashes.sum()), hash((order, int(hashes.cumsum().sum())))
        return results, Tally(n_rows, n_in_study, float(weight), content, order)


def _visit(pickled: bytes, piece: Any, first_row: int, first_rank: int) -> tuple[list[Any], Tally]:
    one_pass = pickle.loads(pickled)
    try:
        # Both settings belong to a thread, so the caller's do not reach a task.
        with config_context(**one_pass.config), threadpool_limits(1):
            return one_pass.visit(piece, first_row, first_rank)
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"In {piece.name}: {error}") from error


def compute(tasks: list[Any], description: str) -> list[Any]:
    """Use the user's ``distributed.Client`` if there is one, else Dask's local scheduler."""
    import dask
    from dask.callbacks import Callback

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    with progress(len(tasks), description) as bar:
        if hasattr(client, "gather") and client is not None:
            from distributed import as_completed

            futures = client.compute(tasks)
            for _ in as_completed(futures):
                bar.update()
            return list(client.gather(futures))
        keys = {task.key for task in tasks}
        counter = Callback(posttask=lambda key, *_: bar.update(key in keys))
        with counter, threadpool_limits(1):  # partitions are the unit of parallel work
            return list(dask.compute(*tasks))
