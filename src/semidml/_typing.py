"""Names for the array shapes and the contracts that recur."""

from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[Any]
Matrix: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = NDArray[np.integer[Any]]
Random: TypeAlias = np.random.Generator | np.random.RandomState
#: Covariates in either form that a learner may take.
Inputs: TypeAlias = Matrix | pd.DataFrame


class Learner(Protocol):
    """An estimator in scikit-learn's style. Its use decides which other methods it needs."""

    def fit(self, X: Any, /, *labels: Any, **options: Any) -> object:
        """Learn from the rows."""

    def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None: ...


#: The default learner, whose name stands in for it.
Auto: TypeAlias = Literal["auto"]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
DesignName: TypeAlias = Literal["one-sample", "two-sample"]
Borrow: TypeAlias = Literal["safe", "pooled"]
InferenceName: TypeAlias = Literal["auto", "normal"]
SurvivalMeasure: TypeAlias = Literal["risk", "rmst"]


def take(x: Inputs, rows: Index | Mask | slice) -> Inputs:
    """Select rows of an array or a DataFrame by position."""
    return x.iloc[rows] if isinstance(x, pd.DataFrame) else x[rows]
