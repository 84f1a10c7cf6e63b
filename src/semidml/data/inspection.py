"""The checks of unlabeled rows. Frames in memory and streamed batches both come here."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import pandas as pd

from semidml.data.columns import distinct
from semidml.data.encoding import MISSING, Encoder, NewLevels
from semidml.data.roles import Roles
from semidml.data.values import means_missing
from semidml.findings import warn

_FEWEST_ROWS = 10  # so many may all lack a value by chance


@dataclass(frozen=True)
class Inspection:
    """What some rows hold that the seen rows do not. Those of several tables add up."""

    #: Row counts by covariate and level: of the levels that no seen row has, and of all missing values.
    counts: NewLevels = field(default_factory=Counter)
    #: The columns that have values which the fit does not use.
    unused: frozenset[Hashable] = frozenset()

    @classmethod
    def of(cls, encoder: Encoder, roles: Roles, covariates: pd.DataFrame, unlabeled: pd.DataFrame) -> "Inspection":
        """Check some rows' covariates, and look in ``unlabeled`` rows for an outcome, a treatment or proxies."""
        unused = (name for name in roles.after_treatment if name in unlabeled and _has_values(unlabeled[name]))
        return cls(encoder.inspect(covariates), frozenset(unused))

    def __add__(self, other: "Inspection") -> "Inspection":
        return Inspection(self.counts + other.counts, self.unused | other.unused)

    def new_levels(self, encoder: Encoder) -> NewLevels:
        """Return the counts, with missing values only where the seen rows have none."""
        usual = {(name, MISSING) for name in encoder.columns if name not in encoder.complete}
        return Counter({key: count for key, count in self.counts.items() if key not in usual})

    def warn_of_unused_values(self, roles: Roles) -> None:
        """Name the columns that have values on unlabeled rows, where the fit reads the covariates alone."""
        names = [name for name in roles.after_treatment if name in self.unused]
        if labels := [name for name in names if name not in roles.proxies]:
            warn(f"unlabeled has values in {labels}, which are unused. Drop them, or put those rows in data.")
        elif names:
            warn(
                f"The proxies {names} have values in unlabeled, where they are unused. If those rows had a treatment, "
                "put them in data, whether or not it was recorded. If not, leave their proxies out."
            )


def _has_values(column: pd.Series) -> bool:
    column = column.dropna()
    if pd.api.types.is_numeric_dtype(column.dtype):
        return not column.empty
    return not all(map(means_missing, distinct(column, "Column")[1]))


def refuse_empty_columns(new_levels: NewLevels, n_rows: int, where: str, constant: Iterable[Hashable]) -> None:
    """Refuse a covariate that one partition lacks, which Dask fills with missing values. A folder's name is no such."""
    for (name, level), count in new_levels.items():
        if level is MISSING and count == n_rows > _FEWEST_ROWS and name not in constant:
            raise ValueError(f"Covariate {name!r} is missing on every row of {where}. Check that file's columns.")


def refuse_foreign_columns(new_levels: NewLevels, n_unlabeled: int) -> None:
    """Refuse a covariate of which no unlabeled row has a value that the seen rows have."""
    for name in dict.fromkeys(name for name, _ in new_levels):
        counts = {level: count for (column, level), count in new_levels.items() if column == name}
        if counts.get(MISSING) == n_unlabeled > _FEWEST_ROWS:
            raise ValueError(
                f"Covariate {name!r} is missing on every unlabeled row. Name it in subsample_cols, or leave it out of "
                "x_cols."
            )
        if sum(counts.values()) == n_unlabeled > _FEWEST_ROWS:
            raise ValueError(
                f"Covariate {name!r} differs between the samples: the unlabeled rows hold {list(counts)[:5]}, "
                "and no labeled row does, so they are outside the study's support. Code it alike, or leave it out of "
                "x_cols."
            )
