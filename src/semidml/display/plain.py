"""Results as plain data: dicts, lists, text, numbers, True, False and None."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from semidml.display.tables import has_labels


def plain_data(value: object) -> Any:
    """Convert a value. A table becomes a list of its rows, and a number that is not finite becomes None."""
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: plain_data(getattr(value, field.name)) for field in fields(value) if field.name[0] != "_"}
    if isinstance(value, pd.DataFrame):
        return _rows(value)
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(plain_data, value))
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, type):
        return value.__name__
    return value if value is None or isinstance(value, int) else str(value)


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return each row with its labels, which are keyed by the names of the index."""
    index = table.index
    names = [name or "name" for name in index.names] if has_labels(table) else []
    labels = (key if index.nlevels > 1 else (key,) for key in index)
    rows = table.itertuples(index=False, name=None)
    return [
        plain_data(dict(zip(names, key, strict=False)) | dict(zip(table.columns, row, strict=True)))
        for key, row in zip(labels, rows, strict=True)
    ]


class Exported:
    """Gives ``to_dict`` to a dataclass."""

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain data, which ``json.dumps`` takes.

        A table is a list of its rows. A number that is missing or infinite is None.

        Returns
        -------
        dict
        """
        return plain_data(self)
