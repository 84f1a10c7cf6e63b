"""The leverage h of a row or a cluster: the share of its own error that a fit on it absorbs.

A residual in the fit has the variance (1 - h) s^2, and one from a fit that left the row out has s^2 / (1 - h).

References
----------
MacKinnon and White (1985), Some heteroskedasticity-consistent covariance matrix estimators, for HC2 and HC3.
"""

import numpy as np

from semidml._typing import Vector

_MOST_LEVERAGE = 0.8  # so that a row with a feature all to itself has its residual enlarged at most fivefold


def capped(leverage: Vector | float) -> Vector:
    """Return a leverage that is safe to correct for."""
    return np.minimum(leverage, _MOST_LEVERAGE)


def unabsorbed(leverage: Vector | float) -> Vector:
    """Return 1 - h."""
    return 1 - capped(leverage)
