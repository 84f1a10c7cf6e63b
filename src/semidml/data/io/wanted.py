"""The columns that a stream reads, and what the labeled rows say of them. A file of text needs that to be read."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from semidml._typing import Vector
from semidml.data.columns import as_numbers, distinct
from semidml.data.encoding import Encoder
from semidml.data.values import folded

_COMPARED_ROWS = 1000  # labeled rows that show what size a file's numbers should have


@dataclass(frozen=True)
class Expected:
    """One column. It holds numbers unless it has ``texts``: the labeled rows' levels or ids, folded."""

    subject: str
    texts: set[str] | None = None
    is_id: bool = False
    #: The absolute values of some labeled rows, other than 0.
    sizes: Vector = field(default_factory=lambda: np.empty(0))
    is_signed: bool = False
    is_single_precision: bool = False


@dataclass(frozen=True)
class Wanted:
    """The ``columns`` that every partition must have, and ``optional`` ones that are looked at where it has them."""

    columns: dict[Hashable, Expected]
    weights: Hashable | None
    #: The number of columns that a row has once it is encoded.
    width: int
    #: The share of the labeled rows that have no value at all, or None if some column is never missing.
    empty_share: float | None
    optional: tuple[Hashable, ...] = ()

    @classmethod
    def of(cls, encoder: Encoder, labeled: pd.DataFrame, weights: Hashable | None = None) -> "Wanted":
        """Describe an encoder's columns, and any of survey weights."""
        labeled = encoder.with_numbers(labeled[encoder.columns])[:: 1 + len(labeled) // _COMPARED_ROWS]
        columns = {}
        for name, column in labeled.items():
            is_single = str(encoder.dtypes[name]).lower() in ("float32", "float[pyarrow]")
            if name in encoder.levels:
                columns[name] = Expected(encoder.subject(name), {folded(str(level)) for level in encoder.levels[name]})
            else:
                sizes = np.abs(as_numbers(column, "Covariate"))
                signed = name in encoder.signed
                columns[name] = Expected(encoder.subject(name), None, False, sizes[sizes > 0], signed, is_single)
        empty_share = None
        if weights is not None:
            columns.setdefault(weights, Expected(f"unlabeled_weights {weights!r}"))
        elif not encoder.complete:
            empty_share = float(np.all([encoder.gaps(column) for _, column in labeled.items()], axis=0).mean())
        return cls(columns, weights, max(len(columns), len(encoder.names)), empty_share)

    def with_ids(self, names: list[Hashable], data: pd.DataFrame) -> "Wanted":
        """Return these and some columns of ids, which ``data`` may have too."""
        ids = {}
        for name in (name for name in names if name not in self.columns):
            is_text = name in data and not pd.api.types.is_numeric_dtype(data[name].dtype)
            known = distinct(data[name], "Column")[1] if is_text else []
            ids[name] = Expected(f"Column {name!r}", {folded(str(level)) for level in known}, is_id=True)
        return replace(self, columns=self.columns | ids, empty_share=None if ids else self.empty_share)

    def joined(self, more: "Wanted") -> "Wanted":
        """Return these and some further columns. An id is read as it was before."""
        new = {name: expected for name, expected in more.columns.items() if name not in self.columns}
        return replace(self, columns=self.columns | new)
