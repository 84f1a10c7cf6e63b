"""A Riesz problem on standardised features, and its penalty chosen by held-out loss."""

from collections.abc import Callable

import numpy as np

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.riesz.base import restrict
from semidml.toolkit import caps
from semidml.toolkit.columns import CONSTANT
from semidml.toolkit.losses import Loss
from semidml.toolkit.sample import effective_size
from semidml.toolkit.solver import Problem, Solution, solve

BLOCK = 8192  # rows whose features are held at once
_ENOUGH_HELD_OUT = 10_000  # source rows; further folds would not change the choice
_PATIENCE = 3  # penalties in a row that do no better, before the search stops
_RIDGES = np.logspace(5, -1, 13)  # in source rows: from constant weights to nearly exact balance
_LASSOS, _WEAKEST_LASSO = 15, 20  # they end at that many times under a score's standard error
_FIRM_RIDGE, _FIRM_LASSO = 100, 2  # in source rows, and in standard errors
_ROUGH, _ROUGH_STEPS = 0.01, 30  # in standard errors: a fit that only compares penalties need be no closer
_COLLAPSED = 3  # an effective sample size


class FeatureProblem:
    """The features of the rows that the loss needs singly, and per-fold sums of the rest.

    ``features`` maps row numbers to their features. It is called once per block, so the features
    of all target rows never exist together. ``keep_scale`` rescales all columns by one factor, which
    keeps the meaning of a kernel norm.
    """

    def __init__(
        self,
        features: Callable[[Index], Matrix],
        loss: Loss,
        source: Vector,
        target: Vector,
        fold: Index | None,
        *,
        keep_scale: bool = False,
    ) -> None:
        kept = source > 0 if loss.balances else (source > 0) | (target > 0)
        fold = np.zeros(len(source), dtype=int) if fold is None else fold
        self.loss = loss
        self.source = source[kept]
        self.fold = fold[kept]
        self.target = np.zeros(len(self.source)) if loss.balances else target[kept]
        self.n_folds = int(fold.max()) + 1
        self._gather(features, kept, target, fold)
        self._standardise(keep_scale)

    def _gather(self, features: Callable[[Index], Matrix], kept: Mask, target: Vector, fold: Index) -> None:
        stored = np.flatnonzero(kept)
        summed = np.flatnonzero(~kept & (target > 0))
        # Sums are taken around one source row, so a column's offset costs no precision.
        self.centre = features(stored[[np.argmax(self.source)]])[0]
        self.phi = np.empty((len(stored), 1 + len(self.centre)), order="F")
        self.phi[:, 0] = 1
        self.sums = np.zeros((self.n_folds, self.phi.shape[1]))
        self.sums[:, 0] = np.bincount(fold, target)
        folds = np.arange(self.n_folds)[:, None]
        scratch = np.empty((BLOCK, len(self.centre)), order="F")
        for group in (stored, summed):
            for start in range(0, len(group), BLOCK):
                rows = group[start : start + BLOCK]
                block = self.phi[start : start + BLOCK, 1:] if group is stored else scratch[: len(rows)]
                np.subtract(features(rows), self.centre, out=block)
                self.sums[:, 1:] += (target[rows] * (fold[rows] == folds)) @ block
        if not np.isfinite(self.sums).all():
            raise ValueError("features returned NaN or infinite values. Use a transformer defined on all rows.")

    def _standardise(self, keep_scale: bool) -> None:
        mean = self.source @ self.phi
        variance = np.maximum(np.einsum("i,ij,ij->j", self.source, self.phi, self.phi) - mean**2, 0)
        gap = self.sums.sum(axis=0) / self.sums[:, 0].sum() - mean
        tiny = CONSTANT * np.abs(np.append(1, self.centre))
        flat = np.sqrt(variance) <= tiny
        #: Features that no weights can balance: constant on the source, something else on the target.
        self.stuck = np.flatnonzero((flat & (np.abs(gap) > tiny))[1:])
        spread = np.sqrt(variance + gap**2)
        if keep_scale:
            spread[:] = np.sqrt(np.mean(spread[1:] ** 2))
        factor = np.divide(1, spread, out=np.zeros_like(spread), where=~flat)
        mean[0] = 0
        factor[0] = 1
        self.phi -= mean
        self.phi *= factor
        self.sums = (self.sums - np.outer(self.sums[:, 0], mean)) * factor
        self.centre = self.centre + mean[1:]
        self.factor = factor[1:]

    def problem(self, folds: Mask | None = None) -> Problem:
        """Return the problem on some folds, rescaled to the mass of all."""
        folds = np.ones(self.n_folds, dtype=bool) if folds is None else folds
        rows = folds[self.fold]
        source = restrict(self.source, rows)
        if not self.loss.balances:
            return Problem(self.loss, self.phi, source, restrict(self.target, rows), 0 * self.sums[0])
        moments = self.sums[folds].sum(axis=0)
        return Problem(self.loss, self.phi, source, self.target, moments * self.sums[:, 0].sum() / moments[0])

    def default_strength(self, penalty: str) -> float:
        """Return a firm penalty for data too small to hold rows out."""
        size = effective_size(self.source)
        return _FIRM_RIDGE / size if penalty == "l2" else _FIRM_LASSO / np.sqrt(size)

    def search(self, penalty: str) -> tuple[float, float, Solution | None]:
        """Walk from strong to weak penalties. Return the best, its held-out loss and a warm start."""
        size = effective_size(self.source)
        if penalty == "l2":
            strengths = _RIDGES / size
        else:
            largest = max(np.abs(self.problem().constant().gradient).max(), CONSTANT)
            strengths = np.geomspace(largest, min(largest, 1 / np.sqrt(size)) / _WEAKEST_LASSO, _LASSOS)
        n_used = min(self.n_folds, int(np.ceil(self.n_folds * _ENOUGH_HELD_OUT / size)))
        held = [np.arange(self.n_folds) == k for k in range(n_used)]
        splits = [(self.problem(~folds), self.problem(folds)) for folds in held]
        fits = [train.constant() for train, _ in splits]
        best = (float(strengths[0]), np.inf, fits[0])
        since = 0
        for strength in strengths:
            fits = [
                solve(train, start=fit, tol=_ROUGH / np.sqrt(size), max_iter=_ROUGH_STEPS, **{penalty: strength})
                for (train, _), fit in zip(splits, fits, strict=True)
            ]
            # Held-out loss keeps falling when the target is out of reach, as the weights collapse.
            carried = effective_size(splits[0][0].source * self.loss.weight(fits[0].eta))
            if not all(fit.converged for fit in fits) or carried < min(_COLLAPSED, size / 2):
                break
            loss = np.mean([_held_out_loss(train, test, fit) for (train, test), fit in zip(splits, fits, strict=True)])
            since = since + 1 if loss > best[1] else 0
            if loss < best[1]:
                best = (float(strength), float(loss), fits[0])
            if since == _PATIENCE:
                break
        warm = best[2]
        return *best[:2], Solution(warm.theta, warm.eta, self.problem().gradient(warm.eta), warm.hessian, False)


def _held_out_loss(train: Problem, test: Problem, fit: Solution) -> float:
    """Score a fit with its weights trimmed, as they will be, so that no one held-out row decides."""
    top = fit.eta[train.source > 0].max()
    ceiling = train.loss.link(caps.HEADROOM * train.loss.weight(np.array([top])))[0]
    level = np.minimum(fit.eta, max(ceiling, top))
    # Past the ceiling the loss goes on in a line. If it stopped there, a wild fit would be rewarded.
    return test.value(fit.theta, level) + test.loss.gradient(level, test.source, test.target) @ (fit.eta - level)
