"""E-values: how strong a confounder would have to be, on the ratio scale, to explain a ratio away.

References
----------
VanderWeele and Ding (2017), Sensitivity analysis in observational research: introducing the E-value.
"""

import numpy as np
import pandas as pd

from semidml.display.estimates import Estimates

_MEANING = (
    "To explain a ratio away, a confounder that was not measured would need at least this risk ratio with both the "
    "treatment and the outcome, beyond the covariates."
)


def e_value(ratio: float) -> float:
    """Return RR + sqrt(RR (RR - 1)), where RR is the ratio or its inverse, whichever is above 1."""
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def of_line(line: pd.Series) -> list[float]:
    """Return those of a ratio, and of its confidence limit nearest to 1. The second is 1 if the interval holds 1."""
    low, high = line.iloc[-2:]
    return [e_value(line["coef"]), e_value(float(np.clip(1.0, low, high)))]


def e_values(effects: pd.DataFrame, outcome: str) -> Estimates:
    """Tabulate them for the ratios in a table of effects."""
    ratios = pd.DataFrame(effects).loc["ratio"]
    lines = [[line["coef"], *of_line(line)] for _, line in ratios.iterrows()]
    columns = ["ratio", "E-value", "E-value of the limit"]
    return Estimates.of(pd.DataFrame(lines, ratios.index, columns), _MEANING, outcome)
