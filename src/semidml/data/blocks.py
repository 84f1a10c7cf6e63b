"""The strata, blocks or pairs within which treatment was randomized."""

import numpy as np
import pandas as pd

from semidml._typing import Index, Mask
from semidml.data.clusters import IdColumn
from semidml.data.roles import Roles


def read_blocks(data: pd.DataFrame, roles: Roles, is_randomized: Mask) -> Index | None:
    """Return the number of the block of each row of ``data`` that was randomized, and -1 on the other rows.

    Several columns are crossed, so a block's number may start anew in each site.
    """
    if not roles.blocks:
        return None
    rows = data.loc[is_randomized, list(roles.blocks)]
    ids = {}
    for name in roles.blocks:
        ids[name] = pd.factorize(IdColumn.of(rows, name, "Block column").stacked([rows]))[0]
        if missing := np.count_nonzero(ids[name] < 0):
            raise ValueError(
                f"Block column {name!r} is missing on {missing} of the {len(rows)} rows that have a treatment. Give "
                "each the block within which it was randomized."
            )
    blocks = np.full(len(data), -1)
    blocks[is_randomized] = np.unique(np.column_stack(list(ids.values())), axis=0, return_inverse=True)[1].ravel()
    return blocks
