"""New rows for a projection or a policy tree, which may hold the basis itself or the columns that define it."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from doubleml.utils.blp import DoubleMLBLP
from doubleml.utils.policytree import DoubleMLPolicyTree
from joblib import wrap_non_picklable_objects

from semidml.analyses.bases import Expansion, pick
from semidml.analyses.grouping import Indicators
from semidml.data.table import Table

#: A basis that can be evaluated on any rows.
Rule: TypeAlias = Expansion | Indicators


class BasisReader:
    """Returns the basis at new rows. It keeps none of the study's rows, and pickles even if the rule is a lambda."""

    def __init__(self, columns: list[Hashable], rule: Rule | None, table: Table) -> None:
        self.columns = columns
        self._are_covariates = set(columns) <= set(table.encoder.columns)
        self._expand = None
        if rule is not None:
            definition = replace(rule.definition, others=None)
            if isinstance(rule, Indicators):
                rule = Indicators(replace(rule.grouping, definition=definition))
            else:
                rule = replace(rule, definition=definition)
            self._expand = wrap_non_picklable_objects(lambda rows: rule.expanded(definition.of_frame(rows)))

    def __call__(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the basis, with the index of the rows."""
        if set(rows) != set(self.columns):
            if self._expand is None:
                raise ValueError(f"Invalid basis: it has the columns {list(rows)}. Give {self.columns}.")
            return self._expand(rows).set_axis(rows.index)
        basis = pick(self.columns, False, rows)
        if self._are_covariates and self._changes(basis):
            raise ValueError(
                f"The function reads {self.columns} and returns other values under the same names, so these rows "
                "could hold either. Give the columns that it returns names of their own."
            )
        return basis

    def _changes(self, basis: pd.DataFrame) -> bool:
        with suppress(ValueError, TypeError):  # the rule cannot read these columns, so they are the basis
            return self._expand is not None and not np.allclose(self._expand(basis).to_numpy(float), basis)
        return False


class LeastSquaresBLP(DoubleMLBLP):
    """DoubleML's own projection, whose ``confint`` also takes the columns that define the basis."""

    reader: BasisReader

    def confint(self, basis: pd.DataFrame | None = None, *args: Any, **options: Any) -> pd.DataFrame:
        """Return intervals, as in DoubleML."""
        return super().confint(self.reader(basis) if isinstance(basis, pd.DataFrame) else basis, *args, **options)


class PolicyTree(DoubleMLPolicyTree):
    """DoubleML's policy tree, whose ``predict`` takes the columns that define its features."""

    reader: BasisReader

    def predict(self, features: pd.DataFrame) -> pd.DataFrame:
        """Return the rows with the column ``pred_treatment``."""
        predicted = super().predict(self.reader(features) if isinstance(features, pd.DataFrame) else features)
        return features.assign(pred_treatment=predicted["pred_treatment"].to_numpy())
