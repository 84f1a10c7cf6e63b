"""DoubleMLIRM's callable score, as a ``Score``."""

from collections.abc import Callable

import numpy as np
from doubleml.utils._propensity_score import _propensity_score_adjustment

from semidml._typing import Vector
from semidml.crossfit.folds import Pairs
from semidml.scores import OneSampleATE, Rows


class CallableScore(OneSampleATE):
    """Uses the ATE's nuisances, on data with nothing missing."""

    def __init__(self, function: Callable[..., tuple[Vector, Vector]], smpls: Pairs, normalize: bool) -> None:
        self.function = function
        self.smpls = smpls
        self.normalize = normalize

    def elements(self, rows: Rows) -> tuple[Vector, Vector]:
        """Call the user's function."""
        m_hat = _propensity_score_adjustment(rows.propensity, rows.d, self.normalize)
        psi_a, psi_b = self.function(
            y=rows.y, d=rows.d, g_hat0=rows.mu0, g_hat1=rows.mu1, m_hat=m_hat, smpls=self.smpls
        )
        signal, mass = np.broadcast_arrays(psi_b, -np.asarray(psi_a))
        return signal, mass
