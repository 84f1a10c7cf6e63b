"""Isotonic calibration of the residual weights, as a refinement step."""

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.isotonic import IsotonicRegression

import semidml
from semidml.refine import Context
from semidml.scores import Rows


class IsotonicCalibration(BaseEstimator):
    """Replace each arm's weights by the increasing function of them with the lowest Riesz loss.

    Among rows that share a calibrated weight, the arm's weights then add up to the target's mass.
    No outcome is used.

    Parameters
    ----------
    min_rows : int, default=10
        The fewest labeled rows that may share a weight. It keeps the top weight from resting on one row.
    """

    def __init__(self, min_rows: int = 10) -> None:
        self.min_rows = min_rows

    def fit(self, context: Context) -> "IsotonicCalibration":
        """Bin rows by weight, and regress the target mass per labeled row on the bin."""
        if self.min_rows < 1:
            raise ValueError(f"min_rows must be 1 or more, got {self.min_rows}.")
        rows, blocks = context.rows, (context.rows, context.sample)
        mass = np.concatenate([block.target * context.score.h(block) for block in blocks])
        self.edges_, self.levels_ = [], []
        for arm, a in enumerate(np.divide(rows.a, rows.known)):  # what the design fixed stays as it is
            inside = rows.in_arm(arm) & (rows.survey > 0)
            own = np.sort(a[inside])
            edges = np.unique(own[: -self.min_rows : self.min_rows][1:])
            edges = edges[edges > own[0]]
            weights = np.concatenate([block.a[arm] / block.known[arm] for block in blocks])
            counts = np.bincount(np.digitize(a[inside], edges), (rows.survey * rows.known[arm])[inside])
            ratios = np.bincount(np.digitize(weights, edges), mass) / counts
            self.edges_.append(edges)
            self.levels_.append(
                IsotonicRegression().fit_transform(np.arange(len(counts)), ratios, sample_weight=counts)
            )
        return self

    def transform(self, rows: Rows) -> Rows:
        """Look up each row's calibrated weights."""
        fitted = np.divide(rows.a, rows.known)
        calibrated = [self.levels_[arm][np.digitize(a, self.edges_[arm])] for arm, a in enumerate(fitted)]
        return rows.replace(a=np.multiply(calibrated, rows.known))


@semidml.hookimpl
def semidml_refiners() -> dict[str, type]:
    """Offer ``refine="isotonic"``."""
    return {"isotonic": IsotonicCalibration}
