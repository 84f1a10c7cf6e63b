"""An arm's residual weight a_d: fitted directly, or put together from the other nuisances."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from semidml._typing import Mask, Vector
from semidml.nuisances.base import Examples, Training
from semidml.nuisances.factors import Selection
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted
from semidml.nuisances.propensity import Propensity
from semidml.nuisances.ratio import Ratio, RatioExamples, pad
from semidml.nuisances.response import Response
from semidml.scores import Rows
from semidml.toolkit import caps
from semidml.toolkit.losses import held_out_loss


@dataclass(eq=False, kw_only=True)
class Representer(Ratio):
    """With a learner, the arm's labeled rows are the source and t h the target. Without, a_d = w h / (e_d r_d).

    A learner fits only what the known factors leave: they weight its source, and multiply its weights.
    """

    seed = 7
    clip_text = "The {arm} arm's Riesz weight was clipped at the weight of the whole target"

    propensity: Propensity = field(repr=False)
    labeling: Labeling = field(repr=False)
    #: None if every seen row counts, because missing outcomes are imputed or do not matter.
    response: Response | None = field(repr=False)
    #: DoubleML normalises through the arm's probability, by this factor.
    probability_scale: float = 1.0

    @property
    def selected_by(self) -> Selection:
        """The last stage that has a factor in it. Given weights are whole, and have none."""
        if self.given:
            return Selection.SAMPLED
        return Selection.ASSIGNED if self.response is None else Selection.OBSERVED

    def known(self, rows: Predicted) -> Vector:
        """Return the part of a_d that the design fixes, over its usual value."""
        return self.known_factors.of_arm(rows, self.arm, self.selected_by)

    def own(self, seen: Predicted) -> Mask:
        """Tell which seen rows carry the arm's weight."""
        return seen.d == self.arm if self.response is None else seen.block.in_arm(self.arm)

    def examples(self, pool: Pool) -> Examples:
        """Return the arm's labeled rows and the target."""
        return self._examples(pool, pool.join(lambda rows: rows.h))

    def fold_examples(self, trainer: Training, fold: int) -> Examples:
        """Tilt the target by propensities that never saw the fold."""
        pool = trainer.pool
        score = pool.seen.setup.score
        if score.tilt.constant:
            return self.examples(pool)
        parts = iter(np.split(self.propensity.without_fold(trainer, fold), [len(pool.seen)]))
        return self._examples(pool, pool.join(lambda rows: score.h(Rows(rows, propensity=next(parts)))))

    def _examples(self, pool: Pool, h: Vector) -> RatioExamples:
        seen = pool.seen
        if seen.setup.score.tilt.constant:
            return self._untilted_examples(pool)
        t = pool.join(lambda rows: rows.design_target)
        # These sizes owe nothing to the treatments, so no fold learns of its own through them.
        examples = RatioExamples.of(pool, self._source(pool), t * h)
        return replace(examples, usable=examples.usable | pool.is_seen, sizes=(pad(seen.survey, pool), t))

    def _source(self, pool: Pool) -> Vector:
        return pad(self.design_weight(pool.seen) * self.own(pool.seen), pool)

    def _untilted_examples(self, pool: Pool) -> RatioExamples:
        """Return the ATE's problem."""
        source = self._source(pool)
        # A labeled row stands at least for itself. Taking that out gives the paper's KL-Riesz. What a known factor
        # leaves of a weight has no such floor.
        # Nor has that of an external control, which is no part of the target.
        is_whole = not (self.known_factors.varying(self.selected_by, self.arm) or pool.seen.block.is_external.any())
        floor = pool.seen.setup.target.weight(seen=True) if is_whole else 0.0
        target = pool.join(lambda rows: rows.design_target * ~rows.block.is_external)
        return replace(RatioExamples.of(pool, source, target - floor * source), floor=floor)

    def settle(self, trainer: Training) -> None:
        """Apply ``normalize_ipw``."""
        seen = trainer.pool.seen
        if not seen.setup.normalize:
            return
        n = seen.setup.target.n
        if self.exists:
            self.scale = n * trainer.target_mass() / (seen.survey * self.values(seen))[self.own(seen)].sum()
        else:
            self.scale, self.probability_scale = self.normalisers(seen, self.labeling.weight(seen), trainer.target_mass)

    def normalisers(self, seen: Predicted, w: Vector | float, mass: Callable[[], float]) -> tuple[float, float]:
        """Return the factors of the inverse weight and of the arm's probability that ``normalize_ipw`` asks for."""
        own = self.own(seen)
        n = seen.setup.target.n
        if seen.block.has_missing_outcomes:
            return n * mass() / (seen.survey * self.inverse(seen, w))[own].sum(), 1.0
        return 1.0, (seen.survey * w / self._probability(seen))[own].sum() / n

    def inverse(self, rows: Predicted, w: Vector | float, probability_scale: float = 1.0) -> Vector:
        """Return w h / (e_d r_d)."""
        probability = self._probability(rows) * probability_scale
        h = rows.setup.score.tilt.of_arm(self.arm, probability)
        if self.labeling.exists:
            h = np.maximum(h, 0)  # a normalised probability can pass 1
        return w * self.response_weight(rows) * h / probability

    def response_weight(self, rows: Predicted) -> Vector | float:
        """Return 1 / r if a_d has that factor, and else 1."""
        return 1.0 if self.response is None else self.response.weight(rows)

    def assignment_weight(self, rows: Predicted) -> Vector:
        """Return h / e_d."""
        probability = self._probability(rows)
        return rows.setup.score.tilt.of_arm(self.arm, probability) / probability

    def _probability(self, rows: Predicted) -> Vector:
        known = self.known_factors.at(Selection.ASSIGNED, self.arm)
        return self.propensity.probability(rows, self.arm) if known is None else known.probability(rows)

    def values(self, rows: Predicted) -> Vector:
        """Return a_d: the product of the other nuisances, or a learner's weight, clipped at the whole target's."""
        if not self.exists:
            return self.inverse(rows, self.labeling.weight(rows), self.probability_scale) * self.scale
        return self.known(rows) * rows.clip(self.name, self.ratio(rows), *caps.whole_target(rows.setup.target.n))

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return the refined weights without the user's ``weights``, which a fit on these predictions applies again."""
        factor = np.broadcast_to(predicted.reweighting, len(rows))
        return np.divide(rows.a[self.arm], factor, out=self.values(predicted), where=factor > 0)

    def loss(self, pool: Pool, refined: Callable[[Predicted], Rows]) -> float:
        """Return the held-out Bregman loss."""
        examples = self.examples(pool)
        assert isinstance(examples, RatioExamples)
        source, target = examples.labels
        fitted = pool.join(self.values) / pool.join(self.known)
        return held_out_loss(fitted, source, target + examples.floor * source)
