"""The averages that ``compare``, ``efficiency`` and ``plan`` need, from one pass over all N rows."""

from dataclasses import dataclass

import numpy as np

from semidml._typing import Vector
from semidml.crossfit.result import FitResult
from semidml.inference.estimate import Estimate
from semidml.nuisances.factors import Stage
from semidml.nuisances.predicted import Transform
from semidml.refine.balance import Balance, is_balance
from semidml.refine.context import refine
from semidml.scores import Rows, Score
from semidml.scores.rows import unclipped
from semidml.scores.sampling import Moments
from semidml.scores.score import Contrast

_NAMES = (
    *("regression", "regression mass", "aipw", "aipw mass", "balanced", "balanced mass"),
    *("no proxies", "no proxies mass"),
    *("noise", "seen averaging", "unlabeled averaging", "mass", "heterogeneity"),
)


@dataclass(frozen=True)
class Averages:
    """Moments by name. Signals are taken around the estimate's ratio."""

    estimate: Estimate
    moments: Moments

    def mean(self, name: str) -> float:
        """Return one column's mean."""
        return float(self.moments.mean[_NAMES.index(name)])

    def variance(self, *names: str) -> float:
        """Return the sampling variance of the sum of some means."""
        chosen = np.isin(_NAMES, names)
        return float(chosen @ self.moments.covariance @ chosen)

    def effect(self, name: str) -> tuple[float, float]:
        """Return an estimator's value and standard error."""
        shift, se = self.moments.ratio(np.isin(_NAMES, name), np.isin(_NAMES, f"{name} mass"))
        return self.estimate.factor * (self.estimate.ratio + shift), self.estimate.factor * se


def averages(estimate: Estimate) -> Averages:
    """Return them, computed on the first call."""
    fit = estimate.fit
    return Averages(
        estimate, fit.seen.once(("averages", estimate.contrast, fit.transforms), lambda: _moments(estimate))
    )


def _moments(estimate: Estimate) -> Moments:
    fit = estimate.fit
    balanced = fit if any(map(is_balance, fit.steps)) else refine(fit, [Balance()])
    aipw = fit.score.around(labeled_only(fit), estimate.contrast, estimate.ratio)
    columns = _Columns(
        fit.score,
        estimate.contrast,
        estimate.ratio,
        balanced.transforms,
        len(fit.transforms),
        aipw,
        _without_proxies(fit),
    )
    return fit.unrefined.moments(columns, fit.inflation)


@dataclass(frozen=True)
class _Columns:
    """``transforms`` are the fit's first ``n_own``, and then the balance step if it has none."""

    score: Score
    contrast: Contrast
    ratio: float
    transforms: tuple[Transform, ...]
    n_own: int
    aipw: tuple[Vector, Vector]
    #: The seen rows' outcomes, filled in around mu_D in place of g.
    plain_y: Vector

    def __call__(self, raw: Rows) -> list[Vector]:
        stages = [raw]
        for transform in self.transforms:
            stages.append(stages[-1].replace(**transform(stages[-1])))
        rows = stages[self.n_own].replace(inflation=raw.inflation)
        balanced = rows if self.n_own == len(self.transforms) else stages[-1]
        tilted = raw.target * self.score.h(unclipped(raw))
        psi, mass = self.score.around(rows, self.contrast, self.ratio)
        deviation = self.score.h(rows) * (np.dot(self.contrast, rows.mu) - self.ratio)
        averaging = rows.power * rows.target * deviation
        return [
            tilted * (np.dot(self.contrast, raw.mu) - self.ratio),
            tilted,
            *(self.aipw if raw.seen.any() else np.zeros((2, len(raw)))),
            *self.score.around(balanced, self.contrast, self.ratio),
            *self.score.around(rows.replace(y=self.plain_y) if raw.seen.any() else rows, self.contrast, self.ratio),
            psi - averaging,
            averaging * rows.seen,
            averaging * ~rows.seen,
            mass,
            rows.target * deviation**2,
        ]


def _without_proxies(fit: FitResult) -> Vector:
    rows = fit.rows()
    return rows.y if fit.filling is None else fit.filling.filled(rows.y - rows.residual)


def keeps_label_weights(fit: FitResult) -> bool:
    """Tell whether the design labeled some rows more often. Like survey weights, any analysis must then undo that."""
    return bool(fit.nuisances.known_factors.varying(Stage.LABELED))


def labeled_only(fit: FitResult) -> Rows:
    """Return the seen rows as AIPW takes them: standing for themselves alone, unless ``keeps_label_weights``."""
    seen = fit.seen
    setup = fit.setup
    nuisances = fit.nuisances
    even = np.full(len(seen), 1 / fit.design.labeled_share)
    w = nuisances.labeling.weight(seen) if keeps_label_weights(fit) else even

    def mass() -> float:
        return float(np.average(fit.score.h(unclipped(Rows(seen))), weights=seen.survey * w))

    weights = []
    for each in nuisances.representers:
        if not each.propensity.exists or (setup.same_population and each.exists):
            weights.append(seen.a[each.arm] * w / nuisances.labeling.weight(seen))
            continue
        scale, chance_scale = each.normalisers(seen, w, mass) if setup.normalize else (1.0, 1.0)
        weights.append(seen.times(scale * each.inverse(seen, w, chance_scale), setup.weights_bar))
    return Rows(seen, y=_without_proxies(fit.unrefined), power=0.0, w=seen.times(w, setup.weights), a=weights)
