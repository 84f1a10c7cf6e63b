"""The sampling score, or probability that a row's treatment is observed, and the label weight that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semidml._typing import Vector
from semidml.nuisances.base import Examples, Training
from semidml.nuisances.factors import Selection, of_design
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted
from semidml.nuisances.ratio import Ratio, RatioExamples
from semidml.scores import Rows
from semidml.toolkit import caps


@dataclass(eq=False)
class Labeling(Ratio):
    """s(x). Its learner gives the odds against being seen: the seen rows are the source, the others the target."""

    seed = 3
    clip_text = "The probability of a label, ml_s, was clipped to [{low:g} m/N, 1]"

    weight_scale: float = 1.0

    def examples(self, pool: Pool) -> Examples:
        """Return the two kinds of row."""
        counts = pool.join(lambda rows: rows.survey * rows.stands_for)
        return RatioExamples.of(pool, counts * pool.is_seen, counts * ~pool.is_seen)

    def settle(self, trainer: Training) -> None:
        """Normalise the odds and, with ``normalize_ipw``, the label weight."""
        seen = trainer.pool.seen
        target = seen.setup.target
        self.add_up_to(target.n * (1 - target.labeled_share), trainer.pool)
        if seen.setup.normalize:
            self.weight_scale = target.n / (seen.survey * self.weight(seen)).sum()

    def probability(self, rows: Predicted) -> Vector:
        """Return s(x), clipped relative to the labeled share."""
        setup = rows.setup
        share = setup.target.labeled_share
        if not self.exists:
            return np.full(len(rows), share if setup.target.same_population else np.nan)
        (raw,) = rows.raw(self)
        if self.is_known:
            return raw
        probability = raw if self.given else 1 / (1 + np.maximum(self.ratio(rows), -0.5))
        return rows.clip(self.name, probability, caps.least_probability(setup.clipping, share), 1.0)

    def weight(self, rows: Predicted) -> Vector:
        """Return the design's w(x)."""
        target = rows.setup.target
        if not target.uses_unlabeled_rows:  # the labeled rows are the target
            return self.weight_scale * target.label_weight(np.ones(len(rows)))
        known = self.known_factors.at(Selection.LABELED)
        probability = self.probability(rows) if known is None else known.probability(rows)
        return self.weight_scale * target.label_weight(of_design(rows, probability) if self.given else probability)

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return s(x)."""
        return self.probability(predicted)

    def truth(self, predicted: Predicted) -> Vector:
        """Return S."""
        return np.full(len(predicted), float(predicted.block.seen))

    def loss(self, pool: Pool, refined: Callable[[Predicted], Rows]) -> float:
        """Return the log loss, or NaN where it has no values."""
        return np.nan if not pool.seen.setup.target.uses_unlabeled_rows else super().loss(pool, refined)
