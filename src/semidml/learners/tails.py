"""Straightening covariates with long tails."""

import numpy as np
from scipy.special import ndtri

from semidml._typing import Matrix, Vector

_LEVELS = (np.arange(200) + 0.5) / 200
_BENDS = (0.01, 0.05, 0.2, 1.0)  # times the spread


def bend(x: Matrix, bends: dict[int, tuple[float, float]]) -> Matrix:
    """Straighten some columns in place."""
    for j, (centre, width) in bends.items():
        x[:, j] = np.arcsinh((x[:, j] - centre) / width)
    return x


def find_bends(x: Matrix) -> dict[int, tuple[float, float]]:
    """For each long-tailed column, return the centre and width of the arcsinh that makes it most nearly normal."""
    ordered = np.sort(x, axis=0)[(_LEVELS * len(x)).astype(int)]
    centred = x - x.mean(axis=0)
    squares = centred**2 / np.maximum((centred**2).mean(axis=0), 1e-300)
    skew = (squares * np.sqrt(squares) * np.sign(centred)).mean(axis=0)
    long_tailed = (np.abs(skew) > 1) | ((squares**2).mean(axis=0) > 6)
    bends = {}
    for j in np.flatnonzero(long_tailed & (np.count_nonzero(np.diff(ordered, axis=0), axis=0) > 5)):
        values = ordered[:, j]
        median = values[len(values) // 2]
        spread = np.median(np.abs(values[values != median] - median))
        edge = values[0] if skew[j] > 0 else values[-1]
        options = [(centre, bend * spread) for centre in (edge, median) for bend in _BENDS]
        bends[int(j)] = max(options, key=lambda option: _normality(np.arcsinh((values - option[0]) / option[1])))
    return bends


def _normality(ordered: Vector) -> float:
    centred = ordered - ordered.mean()
    return float(centred @ ndtri(_LEVELS) / np.linalg.norm(centred))
