"""The pseudo-outcome that stands in for a censored time-to-event outcome. Arrays have a row for each cell of the grid.

It is the outcome over its probability of being uncensored, plus a term with mean 0 that puts back what the hazards
predict for the censored. Its mean is right if either the hazards or those probabilities are.

References
----------
Sandqvist (2024), Doubly robust inference with censoring unbiased transformations.
"""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector

_HIGHEST_HAZARD = 0.99  # where everyone at risk had the event, some of the censored are still taken to be spared


@dataclass(frozen=True)
class Course:
    """For how many cells some rows were at risk, and how that ended."""

    last: Index
    event: Mask
    competing: Mask
    censored: Mask
    #: By cell, one over the number at risk in the rows' arm.
    one_event: Vector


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


def informative_pseudo_outcome(
    hazard_ratio: Matrix, hazards: tuple[Matrix, Matrix], followed: Matrix, course: Course, by_cell: Vector
) -> Matrix:
    """Return the part of the pseudo-outcome that a hazard ratio after censoring changes, with a row for each ratio.

    With the hazard h of the event in a cell, the censored have h' = 1 - (1 - h)^ratio. Any competing hazard g stays as
    it is. An event in cell k is worth v_k, so the censored can expect V_k = h' v_k + (1 - h') (1 - g) V_(k+1) from
    there on. A censored row gets that. The other terms correct for the error in h and in g:

        (R_k / G_k) [dh'/dh (v_k - (1 - g) V_(k+1)) dM_k - (1 - h') / (1 - h) V_(k+1) dM'_k]

    dM and dM' are the row's events and competing events less their hazards. R_k is the probability of being censored
    and still free of any event at k, over that of being free of any event if nobody were censored. At a ratio of 1 the
    sum is the usual augmentation.
    """
    hazard, competing = hazards
    spared = 1 - np.minimum(hazard, _HIGHEST_HAZARD)
    n_cells = len(hazard)
    expected = np.zeros((n_cells + 1, len(hazard_ratio), hazard.shape[1]))
    for cell in reversed(range(n_cells)):
        later = (1 - competing[cell]) * expected[cell + 1]
        expected[cell] = by_cell[cell] + spared[cell] ** hazard_ratio * (later - by_cell[cell])
    total = course.censored * expected[course.last, :, np.arange(len(course.last))].T
    censored_share = np.zeros_like(total)
    for cell in range(n_cells):
        censored_share += followed[cell] - followed[cell + 1]
        at_risk = course.last > cell
        has_event, has_competing = (ended & (course.last == cell + 1) for ended in (course.event, course.competing))
        # One event cannot move a hazard by less than this. So a huge ratio times a hazard of 0 has a bounded slope.
        step = np.minimum(course.one_event[cell], spared[cell])
        now_spared = spared[cell] ** hazard_ratio
        slope = (now_spared - (spared[cell] - step) ** hazard_ratio) / step
        later = expected[cell + 1]
        of_event = slope * (by_cell[cell] - (1 - competing[cell]) * later) * (has_event - at_risk * hazard[cell])
        of_competing = now_spared / spared[cell] * later * (has_competing - (at_risk & ~has_event) * competing[cell])
        total += censored_share / followed[cell + 1] * (of_event - of_competing)
        censored_share *= now_spared / spared[cell]
    return total
