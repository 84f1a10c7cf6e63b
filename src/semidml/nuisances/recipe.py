"""A fit's nuisances, and how they make the columns of ``Rows``."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semidml._typing import Vector
from semidml.nuisances.base import External, Nuisance
from semidml.nuisances.completion import Completion
from semidml.nuisances.factors import KnownFactors
from semidml.nuisances.joint import ArmWeight
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.outcome import EffectModel
from semidml.nuisances.predicted import Predicted
from semidml.nuisances.propensity import Propensity
from semidml.nuisances.representer import Representer
from semidml.nuisances.response import Response
from semidml.nuisances.strata import stratum_offsets


@dataclass(frozen=True)
class Nuisances:
    """The nuisances of one repetition. A list has one for each arm."""

    default_outcomes: Nuisance
    outcomes: Sequence[Nuisance]
    completion: Completion
    arm_weights: list[ArmWeight]
    propensity: Propensity
    arm_propensities: list[Propensity]
    labeling: Labeling
    effect: EffectModel
    responses: list[Response]
    representers: list[Representer]

    def __iter__(self) -> Iterator[Nuisance]:
        # Within a wave they are fitted in this order. DoubleMLIRM's come first, so that unseeded learners draw the
        # numbers that they draw there.
        yield from [*self.completion.inputs, self.default_outcomes, *self.outcomes, *self.arm_weights]
        yield from [self.propensity, *self.arm_propensities, self.labeling, self.effect]
        yield from [*self.responses, *self.representers, *self.completion.further]

    def __getitem__(self, name: str) -> Nuisance:
        return {nuisance.name: nuisance for nuisance in self}[name]

    def column(self, name: str, rows: Predicted) -> Any:
        """Return a column of ``Rows``."""
        columns: dict[str, Callable[[Predicted], Any]] = {
            "y": self._y,
            "mu": self._mu,
            "_unrefined_mu": lambda rows: rows.mu,
            "propensity": self._propensity,
            "_unclipped": self.propensity.unclipped,
            "_uncensored": self._uncensored,
            "_response": self._response,
            "w": self._w,
            "a": self._a,
            "known": self._known,
            "offset": self._offset,
        }
        return columns[name](rows)

    @property
    def known_factors(self) -> KnownFactors:
        """The factors of the weights that the design fixes."""
        return self.labeling.known_factors

    @property
    def external_names(self) -> list[str]:
        """The names of those that were given as ``external_predictions``."""
        return [nuisance.name for nuisance in self if isinstance(nuisance.given, External)]

    def _y(self, rows: Predicted) -> Vector:
        return self.completion.outcome(rows) if rows.block.seen else rows.block.y

    def _uncensored(self, rows: Predicted) -> Vector | float:
        return self.completion.censoring_weight(rows) if rows.block.seen else 1.0

    def _response(self, rows: Predicted) -> tuple[Vector, ...]:
        return tuple(np.ones(len(rows)) / response.weight(rows) for response in self.responses)

    def _mu(self, rows: Predicted) -> tuple[Vector, ...]:
        rows.raw(*(regression for regression in self.outcomes if regression.exists))  # in one pass over the rows
        mu = [regression.in_arm(rows) for regression in self.outcomes]
        return self.effect.reconcile(rows, *mu) if self.effect.exists else tuple(mu)

    def _propensity(self, rows: Predicted) -> Vector:
        return self.propensity.probability(rows, 1)

    def _w(self, rows: Predicted) -> Vector:
        return rows.times(self.labeling.weight(rows), rows.setup.target_weights)

    def _a(self, rows: Predicted) -> tuple[Vector, ...]:
        return tuple(
            rows.times(representer.values(rows), rows.setup.residual_weights) for representer in self.representers
        )

    def _known(self, rows: Predicted) -> tuple[Vector, ...]:
        return tuple(representer.known(rows) for representer in self.representers)

    def _offset(self, rows: Predicted) -> tuple[Vector, ...]:
        is_wanted = rows.block.seen and self.default_outcomes.exists
        if is_wanted and (probabilities := self.known_factors.assignment(rows)).size:
            return stratum_offsets(rows, probabilities)
        return (np.broadcast_to(0.0, len(rows)),) * len(self.outcomes)
