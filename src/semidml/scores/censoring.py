"""The pseudo-outcome that stands in for a censored time-to-event outcome. Arrays have a row for each cell of the grid.

It is the outcome over its probability of being uncensored, plus a term with mean 0 that puts back what the hazards
predict for the censored. Its mean is right if either the hazards or those probabilities are.

References
----------
Sandqvist (2024), Doubly robust inference with censoring unbiased transformations.
"""

import numpy as np

from semidml._typing import Index, Mask, Matrix


def _running_product(factors: Matrix) -> Matrix:
    """Return ``np.cumprod(factors, axis=0)``. NumPy walks down each column, and misses the cache in a wide array."""
    product = factors.copy()
    for cell in range(1, len(product)):
        product[cell] *= product[cell - 1]
    return product


def incidence(hazard: Matrix, competing: Matrix | float = 0.0) -> Matrix:
    """Return the probability of the event in each cell. ``competing`` is the hazard among those whom it spared."""
    probability = hazard.copy()
    probability[1:] *= _running_product((1 - hazard) * (1 - competing))[:-1]
    return probability


def still_followed(censoring: Matrix) -> Matrix:
    """Return G, the probability of being uncensored in the cells 0 to K, from the hazard of censoring before each."""
    return np.vstack([np.ones(censoring.shape[1]), _running_product(1 - censoring)])


def augmentation(hazard: Matrix, competing: Matrix | float, weights: Matrix, last: Index, censored: Mask) -> Matrix:
    """Return the share of an event that each row is credited with in each cell. ``weights`` are 1 / G.

    A censored row hands its weight on to the course that the hazards predict from there. A row that stays pays for the
    growth of its own weight in the same coin. With no censoring both are 0.
    """
    before = np.arange(len(hazard))[:, None]
    handed_on = weights[:-1] * (censored & (last == before)) - np.diff(weights, axis=0) * (last > before)
    spared = (1 - hazard) * (1 - competing)
    for cell in range(1, len(hazard)):  # products, since a ratio of survival probabilities may be 0 / 0
        handed_on[cell] += handed_on[cell - 1] * spared[cell - 1]
    return handed_on * hazard
