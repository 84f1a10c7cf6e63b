"""The probability that the outcome is observed on a row whose treatment is."""

from dataclasses import dataclass, replace

import numpy as np

from semidml._typing import Vector
from semidml.nuisances.base import Examples, Training
from semidml.nuisances.factors import Selection
from semidml.nuisances.pool import Pool
from semidml.nuisances.predicted import Predicted, Setup
from semidml.nuisances.ratio import Ratio, RatioExamples
from semidml.scores.rows import Rows, own_arm
from semidml.toolkit import caps


@dataclass(eq=False)
class Response(Ratio):
    """r_d(x). Its learner gives the odds of a missing outcome: the arm's labeled rows stand for its drop-outs."""

    seed = 5
    clip_text = "The probability that an outcome is observed was clipped at {low:.2g} in the {arm} arm"

    share: float = 1.0

    @property
    def selected_by(self) -> Selection:
        """It is fitted on the arm's rows."""
        return Selection.ASSIGNED

    def examples(self, pool: Pool) -> Examples:
        """Return the arm's rows, with and without an outcome."""
        block = pool.seen.block
        counts = self.design_weight(pool.seen) * (block.d == self.arm)
        examples = RatioExamples.of(
            self.inputs(pool.only_seen), counts * ~block.lacks_outcome, counts * block.lacks_outcome
        )
        return replace(examples, sizes=None)  # a few drop-outs need not spread evenly over the folds

    def settle(self, trainer: Training) -> None:
        """Normalise the odds."""
        labeled, drop_outs = (label.sum() for label in self.examples(trainer.pool).labels)
        self.share = labeled / (labeled + drop_outs)
        self.add_up_to(drop_outs, trainer.pool)

    def limits(self, setup: Setup) -> tuple[float, float]:
        """Return the range that r is clipped to."""
        return caps.least_probability(setup.clipping, self.share), 1.0

    def weight(self, rows: Predicted) -> Vector | float:
        """Return 1 / r."""
        if not self.exists:
            return 1.0
        if known := self.known_factors.at(Selection.OBSERVED, self.arm):
            return 1 / known.probability(rows)
        return rows.clip(self.name, 1 + self.ratio(rows), 1.0, 1 / self.limits(rows.setup)[0])

    def stored(self, predicted: Predicted, rows: Rows) -> Vector:
        """Return r. With proxies it has no value on unlabeled rows."""
        if known := self.known_factors.at(Selection.OBSERVED, self.arm):
            return known.stated(predicted)
        if self.proxies and not predicted.block.seen:
            return np.full(len(predicted), np.nan)
        return np.ones(len(predicted)) / self.weight(predicted)

    def truth(self, predicted: Predicted) -> Vector:
        """Return R within the arm."""
        return np.where(predicted.d == self.arm, ~np.isnan(predicted.block.y), np.nan)


def response_weight(responses: list[Response], seen: Predicted) -> Vector:
    """Return 1 / r in each seen row's own arm."""
    return own_arm(seen.d, [response.weight(seen) for response in responses])
