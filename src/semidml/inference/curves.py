"""Each arm's risk over time, with pointwise confidence intervals or simultaneous bands.

The risk by any earlier time has the fit's own score and weights, with that time's pseudo-outcome and predicted risks.

References
----------
Westling, Luedtke, Gilbert and Carone (2024), Inference for treatment-specific survival curves using machine learning.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from semidml._typing import Index, Matrix, Vector
from semidml.crossfit.result import FitResult
from semidml.inference.components import Cells, Components, Outcomes
from semidml.inference.means import with_risks
from semidml.inference.reference import quantile
from semidml.inference.repeated import Repeated, summary_names
from semidml.inference.result import Result
from semidml.inference.value import Inference, joint_quantile, largest_deviations
from semidml.nuisances.horizon import Horizon
from semidml.nuisances.survival import survival_of
from semidml.scores import Rows, Score
from semidml.scores.score import Contrast, contrast_of

_MOST_TIMES = 50  # by default: enough to draw a curve, and each costs a column for every row


def usual_times(horizon: Horizon) -> Vector:
    """Return the event times or, of too many, an even selection, and the horizon."""
    ends = np.unique(horizon.grid.ends)
    return ends[np.unique(np.linspace(len(ends) - 1, 0, _MOST_TIMES).round().astype(int))]


@dataclass(frozen=True)
class _Signals:
    """Gives each arm's pseudo-outcome at each time, and then the mass, on any block of refined rows.

    The steps were fitted to the outcome at the horizon. Each time gets their weights, and its ``shares`` of their move
    of the regressions: the slope of its residuals on the horizon's. At the horizon that gives the fit itself.
    """

    score: Score
    #: Gives the unrefined predictions by arm, time and row. The first is the fit's own measure, less its ``start``.
    predict: Callable[[Rows], Matrix]
    start: float
    #: The seen rows' pseudo-outcomes, by time.
    outcomes: Matrix
    #: By time and arm.
    shares: Matrix

    def by_time(self, rows: Rows) -> Iterator[Rows]:
        """Yield the rows with each time's outcome and regressions."""
        own, *by_time = self.predict(rows).transpose(1, 0, 2)
        move = np.array(rows.mu) - self.start - own
        is_seen = rows.seen.any()
        for risks, outcome, share in zip(by_time, self.outcomes, self.shares[:, :, None], strict=True):
            changed = {"y": outcome, "offset": share * np.array(rows.offset)} if is_seen else {}
            if rows._augmentation is not None:
                changed["_augmentation"] = tuple(share * np.array(rows._augmentation))
            yield rows.replace(mu=risks + share * move, **changed)

    def __call__(self, rows: Rows) -> list[Vector]:
        columns = []
        for at_time in self.by_time(rows):
            signals, mass = self.score._random_signals(at_time)
            columns += signals
        return [*columns, mass]


@dataclass(frozen=True)
class _Curves:
    """One repetition's monotone risks at some times, and their covariance, whose axes are time and arm twice."""

    risks: list[Inference]
    covariance: Matrix

    @classmethod
    def of(cls, fit: FitResult, times: Vector, wanted: Index) -> "_Curves":
        """Solve the score at every time in one pass, and keep the ``wanted``. The last time is the horizon."""
        survival = survival_of(fit.nuisances)
        follow_up = fit.table.seen.follow_up
        assert follow_up is not None
        horizon = survival.horizon
        along = horizon.risks_at(times)
        completed = survival.completed(fit.seen, along)
        predict = survival.predictor(np.vstack([horizon.by_cell, along.by_cell]))
        shares = _shares(fit, completed.outcomes, predict(fit.rows())[:, 1:])
        signals = _Signals(fit.score, predict, horizon.start.item(), completed.outcomes, shares)
        moments = fit.moments(signals, is_wide=True)
        values = moments.mean[:-1] / moments.mean[-1]
        slopes = np.column_stack([np.eye(len(values)), -values]) / moments.mean[-1]
        covariance = (slopes @ moments.covariance @ slopes.T).reshape(shares.shape * 2)
        values = np.apply_along_axis(_monotone, 0, values.reshape(shares.shape))
        loadings = np.eye(fit.table.n_arms) / (fit.target.n * moments.mean[-1])
        risks = []
        for place, rows in enumerate(signals.by_time(fit.rows())):
            risk = Inference.of(values[place], covariance[place, :, place])
            if place in wanted and fit.inference == "auto":
                outcomes = Outcomes.of_rows(fit, rows.replace(_uncensored=completed.weights[place]))
                risk = replace(risk, corrections=Components.of(fit, outcomes, Cells.whole(fit)), loadings=loadings)
                had_event = 1.0 * follow_up.had_event_by(times[place])
                risk = with_risks(risk, fit, outcomes.weights, outcomes.arm, had_event, origin=0.0, span=1.0)
            risks.append(risk)
        return cls([risks[place] for place in wanted], covariance[wanted][:, :, wanted])

    def joint_quantile(self, contrast: Contrast, level: float) -> float:
        """Return the z at which a curve's limits hold at all of the times at once."""
        return joint_quantile(largest_deviations(np.einsum("satb,a,b->st", self.covariance, contrast, contrast)), level)


def _shares(fit: FitResult, outcomes: Matrix, risks: Matrix) -> Matrix:
    """Return, by time and arm, the slope of the unrefined residuals on those of the fit's own outcome."""
    rows = Rows(fit.seen)
    slopes = []
    for arm, predicted in enumerate(risks):
        own = rows.in_arm(arm)
        at_horizon = (rows.y - rows.mu[arm])[own]
        weighted = np.abs(rows.weight[own]) * at_horizon
        slopes.append((outcomes - predicted)[:, own] @ weighted / (weighted @ at_horizon or 1.0))
    return np.transpose(slopes)


def _monotone(risks: Vector) -> Vector:
    """Return the nearest rising curve within [0, 1] that ends at the fit's own estimate."""
    rising = isotonic_regression(risks[:-1]).x if len(risks) > 1 else []
    return np.clip(np.append(np.minimum(rising, risks[-1]), risks[-1]), 0, 1)


def curves(result: Result, times: Vector, level: float, joint: bool, base: int) -> tuple[pd.DataFrame, list[Repeated]]:
    """Tabulate every arm's risk at some sorted times, and each other arm's less that of the arm ``base``.

    Also return the inference behind each line.
    """
    table = result.first.table
    assert table.seen.follow_up is not None
    recorded = list(map(table.seen.follow_up.as_recorded, times))
    # A curve is made monotone over its whole course, however few of its times are asked for.
    every = np.union1d(usual_times(survival_of(result.first.nuisances).horizon), recorded)
    reps = [_Curves.of(fit, every, np.searchsorted(every, recorded)) for fit in result.fits]
    wanted = [("risk", [arm]) for arm in range(table.n_arms)]
    wanted += [("difference", [arm, base]) for arm in range(table.n_arms) if arm != base]
    lines = []
    inferences = []
    for _, arms in wanted:
        contrast = contrast_of(table.n_arms, *arms)
        z = [rep.joint_quantile(contrast, level) if joint else quantile(level) for rep in reps]
        for risks in zip(*(rep.risks for rep in reps), strict=True):
            inferences.append(inference := Repeated(risks).contrast(contrast))
            lines.append(np.column_stack([inference.estimate, inference.se, *inference.tests(), inference.limits(z)]))
    keys = [(measure, table.levels[arms[0]], time) for measure, arms in wanted for time in times]
    index = pd.MultiIndex.from_tuples(keys, names=["measure", "arm", "time"])
    return pd.DataFrame(np.vstack(lines), index, summary_names(level)), inferences
