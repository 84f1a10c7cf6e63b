"""Which nuisances a fit has, and how they make the columns of ``Rows``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from semidml._typing import Learner, Vector
from semidml.data.table import Table
from semidml.learners.parts import classifies
from semidml.nuisances.base import External, Nuisance
from semidml.nuisances.defaults import DefaultOutcomes, DefaultPropensity
from semidml.nuisances.joint import ArmWeight, JointLabeling, JointPropensity
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.outcome import EffectModel, Outcome
from semidml.nuisances.predicted import Predicted, Setup
from semidml.nuisances.propensity import Propensity
from semidml.nuisances.representer import Representer
from semidml.nuisances.response import Response
from semidml.riesz import AutoRiesz
from semidml.stacks.outcome import OutcomeStack, outcome_kind
from semidml.stacks.propensity import PropensityStack


def is_auto(learner: object) -> bool:
    """Tell whether an argument asks for the default learner."""
    return isinstance(learner, str) and learner == "auto"


@dataclass(frozen=True)
class Learners:
    """The user's learners, by argument. ``ml_g`` has one for each arm."""

    ml_g: Sequence[Learner | str]
    ml_m: Learner | str | None
    ml_s: Learner | None
    riesz: Learner | None
    ml_tau: Learner | None


@dataclass(frozen=True)
class Nuisances:
    """The nuisances of one repetition. A list has one for each arm. Within a stage they are fitted in this order."""

    default_outcomes: DefaultOutcomes
    outcomes: list[Outcome]
    arm_weights: list[ArmWeight]
    propensity: Propensity
    labeling: Labeling
    effect: EffectModel
    responses: list[Response]
    representers: list[Representer]

    def __iter__(self) -> Iterator[Nuisance]:
        # DoubleMLIRM's come first, so unseeded learners draw the numbers that they draw there.
        for each in vars(self).values():
            yield from each if isinstance(each, list) else [each]

    def __getitem__(self, name: str) -> Nuisance:
        return {nuisance.name: nuisance for nuisance in self}[name]

    def column(self, name: str, rows: Predicted) -> Any:
        """Return a column of ``Rows``."""
        return {"y": self._y, "mu": self._mu, "propensity": self._propensity, "w": self._w, "a": self._a}[name](rows)

    def _y(self, rows: Predicted) -> Vector:
        return rows.block.y

    def _mu(self, rows: Predicted) -> tuple[Vector, ...]:
        own = iter(rows.raw(*(each for each in self.outcomes if each.exists)))
        mu = [next(own) if each.exists else rows.raw(self.default_outcomes)[0][:, each.arm] for each in self.outcomes]
        return self.effect.reconcile(rows, *mu) if self.effect.exists else tuple(mu)

    def _propensity(self, rows: Predicted) -> Vector:
        return self.propensity.values(rows)

    def _w(self, rows: Predicted) -> Vector:
        return rows.times(self.labeling.weight(rows), rows.setup.weights)

    def _a(self, rows: Predicted) -> tuple[Vector, ...]:
        return tuple(rows.times(each.values(rows), rows.setup.weights_bar) for each in self.representers)


def choose_nuisances(
    table: Table, setup: Setup, learners: Learners, params: Mapping[str, Any], external: Mapping[str, Vector]
) -> Nuisances:
    """Give each nuisance its learner and parameters, or else the predictions that take their place."""

    def source(name: str, learner: Learner | str | None) -> dict[str, Any]:
        if name in external:
            return {"name": name, "given": External(name, external[name])}
        return {"name": name, "learner": learner, "params": params.get(name)}

    arms = range(table.n_arms)
    untilted = setup.score.tilt.constant
    kind = outcome_kind(table.seen.y[~np.isnan(table.seen.y)])
    outcomes = [
        Outcome(
            **source(f"ml_g{arm}", None if is_auto(learner) else learner),
            arm=arm,
            classifier=kind == "binary" if is_auto(learner) else classifies(learner),
        )
        for arm, learner in enumerate(learners.ml_g)
    ]
    needs_default = not all(each.exists for each in outcomes)
    default_outcomes = DefaultOutcomes("ml_g", OutcomeStack(table.n_arms, kind) if needs_default else None)
    propensity = Propensity(**source("ml_m", learners.ml_m), levels=table.levels)
    if is_auto(propensity.learner):
        stack = PropensityStack(table.n_arms)
        propensity = DefaultPropensity("ml_m", stack, stage=1, levels=table.levels, outcomes=default_outcomes)
    labeling = Labeling(**source("ml_s", learners.ml_s))
    if learners.riesz is not None and untilted and labeling.learner is not None:
        labeling.stage = None  # the score has no use for w, though a step or a report may
    lost_in = np.unique(table.seen.d[np.isnan(table.seen.y)])
    responses = [Response(f"ml_r{arm}", AutoRiesz() if arm in lost_in else None, arm=arm) for arm in arms]
    direct = [source(f"riesz{arm}", learners.riesz) for arm in arms]
    arm_weights: list[ArmWeight] = []
    if not propensity.exists and learners.riesz is None:
        raise ValueError(
            "ml_m is None, but the propensity is needed. Pass a classifier or 'auto', give its external_predictions, "
            "or set riesz to fit the weights directly."
        )
    if not propensity.exists and not untilted:
        propensity = JointPropensity("ml_m", levels=table.levels, weights=arm_weights)
        labeling = JointLabeling(
            **source("ml_s", learners.ml_s), weights=arm_weights, stage=0 if labeling.given or setup.normalize else None
        )
        arm_weights += [
            ArmWeight(**direct[arm], arm=arm, propensity=propensity, labeling=labeling, response=responses[arm])
            for arm in arms
        ]
        direct = [{"name": f"a{arm}"} for arm in arms]
    stage = (propensity.stage or 0) + (not untilted)  # a tilted target waits for the propensity
    representers = [
        Representer(
            **direct[arm], arm=arm, stage=stage, propensity=propensity, labeling=labeling, response=responses[arm]
        )
        for arm in arms
    ]
    effect = EffectModel("ml_tau", learners.ml_tau)
    return Nuisances(default_outcomes, outcomes, arm_weights, propensity, labeling, effect, responses, representers)
