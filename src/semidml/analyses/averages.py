"""The averages that ``compare``, ``efficiency`` and ``plan`` need, from one pass over all N rows."""

from dataclasses import dataclass, replace

import numpy as np

from semidml._typing import Vector
from semidml.analyses.unadjusted import crude_rows, crude_weights, unadjusted
from semidml.crossfit.result import FitResult
from semidml.inference.components import Cells, Components, Outcomes
from semidml.inference.estimate import Estimate
from semidml.inference.means import arm_loadings
from semidml.inference.value import Inference
from semidml.nuisances.factors import Selection
from semidml.nuisances.predicted import Transform
from semidml.refine.balance import Balance, is_balance
from semidml.refine.context import refine
from semidml.scores import Rows, Score
from semidml.scores.rows import unclipped
from semidml.scores.sampling import Moments
from semidml.scores.score import Contrast

#: The estimators. Each has a column for its score, and one for its mass.
_ESTIMATORS = ("regression", "aipw", "unrefined", "balanced", "no proxies")
_NAMES = (
    *_ESTIMATORS,
    *(f"{name} mass" for name in _ESTIMATORS),
    *("noise", "seen averaging", "unlabeled averaging", "mass", "heterogeneity", "unadjusted"),
)


@dataclass(frozen=True)
class Averages:
    """Moments by name. Pseudo-outcomes are taken around the estimate's ratio."""

    estimate: Estimate
    moments: Moments
    #: The same for the estimators that are about the study, and so lack any row weights of the target's.
    of_study: Moments
    #: The same where every row counts alike, as it does in a fit with the balance step.
    of_rows: Moments
    #: The fit with the balance step, which may be its own.
    balanced: FitResult

    def mean(self, name: str) -> float:
        """Return one column's mean."""
        return float(self.moments.mean[_NAMES.index(name)])

    def variance(self, *names: str) -> float:
        """Return the sampling variance of the sum of some means."""
        chosen = np.isin(_NAMES, names)
        return float(chosen @ self.moments.covariance @ chosen)

    def _moments_of(self, name: str) -> Moments:
        return {"aipw": self.of_study, "balanced": self.of_rows}.get(name, self.moments)

    def effect(self, name: str) -> tuple[float, float]:
        """Return an estimator's value and standard error."""
        shift, se = self._moments_of(name).ratio(np.isin(_NAMES, name), np.isin(_NAMES, f"{name} mass"))
        return self.estimate.factor * (self.estimate.ratio + shift), self.estimate.factor * se

    def inference(self, name: str) -> Inference:
        """Return the inference on an estimator that has a valid standard error."""
        fit = self.estimate.fit
        if name == "aipw":
            rows = labeled_only(fit)
            fit = fit.with_fixed_target
            outcomes = replace(Outcomes.of_rows(fit, rows), own_mass=fit.score.mass(rows))
        elif name == "balanced":
            fit = self.balanced
            outcomes = Outcomes.of(fit)
        else:
            outcomes = Outcomes.of_rows(fit, fit.rows().replace(y=_without_proxies(fit)))
        mass = self._moments_of(name).mean[_NAMES.index(f"{name} mass")]
        loadings = self.estimate.factor / mass * np.array(self.estimate.contrast) @ arm_loadings(fit)
        return _inference(fit, *self.effect(name), outcomes, loadings)

    def unadjusted(self) -> Inference:
        """Return the inference on the crude estimate."""
        fit = self.estimate.fit
        value, influence = unadjusted(fit, self.estimate.contrast)
        # The columns, and the corrections for a small sample, have the complete rows alone.
        if crude_rows(fit) is not fit.seen:
            moments = fit.with_fixed_target.variance.moments(fit.spread(influence[:, None], fit.table.whole))
            return Inference.of(np.array([value]), moments.covariance)
        place = _NAMES.index("unadjusted")
        covariance = (self.of_rows if fit.with_fixed_target is fit else self.of_study).covariance
        se = np.sqrt(covariance[place, place])
        arm = fit.seen.d.astype(int)
        survey = crude_weights(fit)
        weights = fit.target.n * survey / np.maximum(np.bincount(arm, survey), np.finfo(float).tiny)[arm]
        terms = unadjusted(fit, (1.0,) * fit.table.n_arms)[1]
        outcomes = Outcomes(arm, weights, terms, own_mass=survey, are_out_of_fold=False)
        return _inference(fit, value, se, outcomes, np.array(self.estimate.contrast))


def _inference(fit: FitResult, value: float, se: float, outcomes: Outcomes, loadings: Vector) -> Inference:
    components = Components.of(fit, outcomes, Cells.whole(fit)) if fit.inference == "auto" else None
    return Inference.of(np.array([value]), np.array([[se**2]]), components, loadings[None] / fit.target.n)


def averages(estimate: Estimate) -> Averages:
    """Return them, computed on the first call."""
    fit = estimate.fit
    key = "averages", estimate.contrast, fit.transforms
    return Averages(estimate, *fit.seen.once(key, lambda: _moments(estimate)))


def _moments(estimate: Estimate) -> tuple[Moments, Moments, Moments, FitResult]:
    fit = estimate.fit
    balanced = fit
    if not any(map(is_balance, fit.steps)):  # any copies are augmented already, and stay as they are
        balanced = replace(refine(fit.unaugmented, [Balance()]), augmentations=fit.augmentations)
    columns = _Columns(
        score=fit.score,
        contrast=estimate.contrast,
        ratio=estimate.ratio,
        own_steps=fit.transforms,
        added_steps=balanced.transforms[len(fit.transforms) :],
        aipw=fit.score.around(labeled_only(fit), estimate.contrast, estimate.ratio),
        aipw_has_the_target=aipw_has_the_target(fit),
        y_without_proxies=_without_proxies(fit),
        unadjusted=unadjusted(fit, estimate.contrast)[1] if crude_rows(fit) is fit.seen else np.zeros(len(fit.seen)),
    )
    moments = fit.unrefined.moments(columns)
    of_study = moments if fit.with_fixed_target is fit else fit.unrefined.with_fixed_target.moments(columns)
    has_fold_weights = fit.weighs_folds and fit.table.clusters is not None
    of_rows = replace(fit.unrefined, weighs_folds=False).moments(columns) if has_fold_weights else moments
    return moments, of_study, of_rows, balanced


@dataclass(frozen=True)
class _Columns:
    """Gives the columns of ``_NAMES`` on any block of unrefined rows. The seen rows come as one block."""

    score: Score
    contrast: Contrast
    #: The estimate, before any factor from the user's ``weights``.
    ratio: float
    own_steps: tuple[Transform, ...]
    #: The balance step, if the fit has none of its own.
    added_steps: tuple[Transform, ...]
    #: The labeled-only score and mass on the seen rows.
    aipw: tuple[Vector, Vector]
    #: If not, labeled-only AIPW is about the labeled rows' own population.
    aipw_has_the_target: bool
    #: The seen rows' outcomes, imputed from mu_D in place of g.
    y_without_proxies: Vector
    #: Their influence on the crude estimate.
    unadjusted: Vector

    def __call__(self, raw: Rows) -> list[Vector]:
        rows = _after(self.own_steps, raw)
        columns = self._variance_parts(rows)
        columns["unadjusted"] = self.unadjusted if raw.seen.any() else np.zeros(len(raw))
        for name, (score, mass) in self._estimators(raw, rows).items():
            columns |= {name: score, f"{name} mass": mass}
        return [columns[name] for name in _NAMES]

    def _score(self, rows: Rows) -> tuple[Vector, Vector]:
        return self.score.around(rows, self.contrast, self.ratio)

    def _deviation(self, rows: Rows) -> Vector:
        """Return each row's predicted effect, less the estimate."""
        return np.dot(self.contrast, rows.mu) - self.ratio

    def _estimators(self, raw: Rows, rows: Rows) -> dict[str, tuple[Vector, Vector]]:
        """Return each estimator's score and mass. ``rows`` are ``raw`` after the fit's own steps."""
        target_mass = raw.target * self.score.h(unclipped(raw))
        return {
            "regression": (target_mass * self._deviation(raw), target_mass),
            "aipw": self._aipw(raw),
            "unrefined": self._score(raw),
            "balanced": self._score(_after(self.added_steps, rows)),
            "no proxies": self._score(rows.replace(y=self.y_without_proxies) if raw.seen.any() else rows),
        }

    def _aipw(self, raw: Rows) -> tuple[Vector, Vector]:
        """Return its score and mass, less any part that ``FitResult.random_part`` says is fixed."""
        score, mass = self.aipw if raw.seen.any() else np.zeros((2, len(raw)))
        if raw._fixed_mass is None:
            return score, mass
        fixed = raw._fixed_mass if self.aipw_has_the_target else mass
        return score - fixed * self._deviation(raw), mass - fixed

    def _variance_parts(self, rows: Rows) -> dict[str, Vector]:
        """Split the score into the averaging of predicted effects over the target, and the rest, which is noise."""
        score, mass = self._score(rows)
        tilted = self.score.h(rows) * self._deviation(rows)
        averaging = rows.power * rows.target * tilted
        if rows._fixed_mass is not None:  # a finite population is averaged with no error
            averaging = np.zeros(len(rows))
        is_of_study = rows.seen if rows._copy_of_seen is None else rows._copy_of_seen
        return {
            "noise": score - averaging,
            "seen averaging": averaging * is_of_study,
            "unlabeled averaging": averaging * ~is_of_study,
            "mass": mass,
            "heterogeneity": rows.target * tilted**2,
        }


def _after(steps: tuple[Transform, ...], rows: Rows) -> Rows:
    for transform in steps:
        rows = rows.replace(**transform(rows))
    return rows


def _without_proxies(fit: FitResult) -> Vector:
    return fit.nuisances.completion.without_proxies(fit.seen, fit.rows())


def keeps_label_weights(fit: FitResult) -> bool:
    """Tell whether the design labeled some rows more often. Like survey weights, any analysis must then undo that."""
    return bool(fit.nuisances.known_factors.varying(Selection.LABELED))


def aipw_has_the_target(fit: FitResult) -> bool:
    """Tell whether the labeled rows alone stand for the target population."""
    return fit.target.same_population or keeps_label_weights(fit) or fit.study.assigned.needs_refined_weights


def labeled_only(fit: FitResult) -> Rows:
    """Return the seen rows as AIPW takes them: standing for themselves alone, unless ``keeps_label_weights``."""
    if fit.study.assigned.needs_refined_weights:
        return fit.rows().replace(y=_without_proxies(fit), power=0.0)
    seen = fit.seen
    setup = fit.setup
    nuisances = fit.nuisances
    even = np.full(len(seen), 1 / fit.target.labeled_share)
    w = nuisances.labeling.weight(seen) if keeps_label_weights(fit) else even

    def mass() -> float:
        return float(np.average(fit.score.h(unclipped(Rows(seen))), weights=seen.survey * w))

    weights = []
    for representer in nuisances.representers:
        if not representer.propensity.exists or (setup.target.same_population and representer.exists):
            weights.append(
                seen.times(representer.values(seen), setup.weights_bar) * w / nuisances.labeling.weight(seen)
            )
            continue
        scale, probability_scale = representer.normalisers(seen, w, mass) if setup.normalize else (1.0, 1.0)
        weights.append(seen.times(scale * representer.inverse(seen, w, probability_scale), setup.weights_bar))
    stands_for = seen.times(w * ~seen.block.is_external, setup.weights)  # external controls are no part of any target
    return Rows(seen, y=_without_proxies(fit.unrefined), power=0.0, w=stands_for, a=weights)
