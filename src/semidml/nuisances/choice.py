"""Which nuisances a fit has, and where each gets its values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semidml._typing import Learner, Vector
from semidml.data.table import Table
from semidml.learners.parts import classifies, is_auto, is_default
from semidml.nuisances.base import External, Nuisance
from semidml.nuisances.defaults import DefaultOutcomes, DefaultPropensity
from semidml.nuisances.factors import KnownFactor, KnownFactors, Selection
from semidml.nuisances.joint import ArmWeight, JointLabeling, JointPropensity
from semidml.nuisances.known import Known, KnownValues, assignment, by_level, known_values
from semidml.nuisances.labeling import Labeling
from semidml.nuisances.outcome import ArmRegression, EffectModel
from semidml.nuisances.predicted import Setup
from semidml.nuisances.propensity import Propensity
from semidml.nuisances.recipe import Nuisances
from semidml.nuisances.response import Response
from semidml.riesz import AutoRiesz
from semidml.superlearners.linear import is_plain_regression
from semidml.superlearners.outcome import OutcomeSuperLearner, outcome_kind
from semidml.superlearners.propensity import PropensitySuperLearner


@dataclass(frozen=True)
class Learners:
    """The user's learners, by argument. ``ml_g`` has one for each arm."""

    ml_g: Sequence[Learner | str]
    ml_m: Learner | Known | str | None
    ml_s: Learner | Known | None
    ml_r: Learner | Known | None
    riesz: Learner | None
    ml_tau: Learner | None
    #: Each arm has a propensity of its own, against the rest.
    per_arm: bool = False
    ml_c: Learner | str = "auto"
    #: What ``ml_s`` gives the phases of a subsample, by their numbers.
    inclusion: Mapping[int, Learner | Known] = field(default_factory=dict)

    @property
    def fitted(self) -> list[Any]:
        """Those of them that are fitted, and are not left to a default that is chosen later."""
        given = [*self.ml_g, self.ml_m, self.ml_s, self.ml_r, self.riesz, self.ml_tau, *self.inclusion.values()]
        given += [] if is_auto(self.ml_c) else [self.ml_c]
        return [learner for learner in given if not isinstance(learner, Known | None)]

    @property
    def is_linear(self) -> bool:
        """Whether they are those of ``ml_g="linear"``."""
        return is_plain_regression(self.ml_g[0])

    @property
    def needs_no_seed(self) -> bool:
        """Whether they are all plain regressions, apart from the default models of a subsample."""
        others = [learner for learner in self.fitted if not is_plain_regression(learner)]
        return self.is_linear and all(is_default(learner) and learner is not self.riesz for learner in others)


@dataclass(frozen=True)
class Choice:
    """Gives each nuisance its learner and ``params``, or else the values that take their place."""

    table: Table
    setup: Setup
    learners: Learners
    params: Mapping[str, Any]
    external: Mapping[str, Vector]

    def nuisances(self) -> Nuisances:
        """Return them all, unfitted. An arm's weight a_d comes by one of three routes.

        With no ``riesz`` it is the product w h / (e_d r_d) of other nuisances. With ``riesz`` it is fitted directly.
        But a tilted target, such as the ATT's, needs e. If ``ml_m`` gives none, ``riesz`` fits the ATE's weights
        instead. Those give e and w jointly, and a_d is their product again.
        """
        study = self.setup.study
        responses = self._responses()
        default_outcomes, outcomes, completion = study.observed.outcome_models(self, study.outcome, responses)
        propensity, arm_propensities = self._propensities(default_outcomes)
        for nuisance in (default_outcomes, propensity, *arm_propensities):
            nuisance.hidden = study.assigned.hidden
        if self.learners.riesz is None and not all(nuisance.exists for nuisance in arm_propensities or [propensity]):
            raise ValueError(
                "ml_m is None, but the propensity is needed. Pass a classifier or 'auto', give its "
                "external_predictions, or set riesz to fit the weights directly."
            )
        is_joint = self._is_tilted and not propensity.exists
        arm_weights: list[ArmWeight] = []
        if is_joint:
            arm_weights, propensity, labeling = self._from_ate_weights()
        else:
            labeling = study.external.sampling_score(**self._labeling_source())
        if labeling.learner is not None and not self._needs_labeling(is_joint):
            labeling.wave = None  # it is fitted only if a step or a report asks for it
        propensities = arm_propensities or [propensity] * self.table.n_arms
        representers = [
            study.external.representer(arm)(
                **({"name": f"a{arm}"} if is_joint else self._riesz_source(arm)),  # a name alone: no learner
                **self._of(arm),
                wave=(propensities[arm].wave or 0) + int(self._is_tilted),  # a tilted target is fitted after e
                propensity=propensities[arm],
                labeling=labeling,
                response=None if completion.holds_response else responses[arm],
            )
            for arm in self._arms
        ]
        nuisances = Nuisances(
            completion=completion,
            default_outcomes=default_outcomes,
            outcomes=outcomes,
            arm_weights=arm_weights,
            propensity=propensity,
            arm_propensities=arm_propensities,
            labeling=labeling,
            effect=EffectModel("ml_tau", self.learners.ml_tau),
            responses=responses,
            representers=representers,
        )
        known_factors = self._known_factors(labeling, propensities, responses)
        for nuisance in nuisances:
            nuisance.known_factors = known_factors
        return nuisances

    def _from_ate_weights(self) -> tuple[list[ArmWeight], Propensity, Labeling]:
        """Return the ATE's two direct weights, and the e and the w that they imply."""
        weights: list[ArmWeight] = []  # each side needs the other, so this is filled last
        propensity = JointPropensity("ml_m", levels=self.table.levels, weights=weights)
        labeling = JointLabeling(**self._labeling_source(), weights=weights)
        shared: dict[str, Any] = {"propensity": propensity, "labeling": labeling, "response": None}
        weights += [ArmWeight(**self._riesz_source(arm), **self._of(arm), **shared) for arm in self._arms]
        return weights, propensity, labeling

    def _needs_labeling(self, is_joint: bool) -> bool:
        """Tell whether the estimate reads the model ``ml_s``."""
        if self.learners.riesz is None:
            return True  # w is a factor of a_d
        if is_joint:
            return self.setup.normalize  # the ATE's weights give w, but the step that normalises it also fits ml_s
        return self._is_tilted  # the treatment-law correction holds w

    @property
    def _is_tilted(self) -> bool:
        return not self.setup.score.tilt.constant

    def _riesz_source(self, arm: int) -> dict[str, Any]:
        return self.source(f"riesz{arm}", self.learners.riesz)

    def _known_factors(
        self, labeling: Labeling, propensities: list[Propensity], responses: list[Response]
    ) -> KnownFactors:
        stages: list[tuple[Selection, int | None, Nuisance]] = []
        if self.setup.target.uses_unlabeled_rows:  # else the labeled rows are the target
            stages.append((Selection.LABELED, None, labeling))
        stages += [(Selection.ASSIGNED, arm, propensity) for arm, propensity in enumerate(propensities)]
        stages += [(Selection.OBSERVED, arm, response) for arm, response in enumerate(responses)]
        factors = []
        for stage, arm, nuisance in stages:
            if isinstance(given := nuisance.given, KnownValues):
                # Two arms share one propensity, so the other arm takes 1 - e.
                probability = given if arm in (None, nuisance.arm) else given.other_arm()
                factors.append(KnownFactor.of(nuisance.name, stage, arm, probability, self.table.seen))
        return KnownFactors(tuple(factors))

    @property
    def _arms(self) -> range:
        return range(self.table.n_arms)

    @property
    def _arms_with_missing_outcomes(self) -> list[int]:
        seen = self.table.seen
        return [arm for arm in self._arms if seen.lacks_outcome[seen.d == arm].any()]

    def _of(self, arm: int) -> dict[str, Any]:
        return {"arm": arm, "rank": int(self.table.ranks[arm])}

    def source(self, name: str, learner: object) -> dict[str, Any]:
        """Return a nuisance's name with its external predictions, or else with its learner and parameters."""
        if name in self.external:
            return {"name": name, "given": External(name, self.external[name])}
        return {"name": name, "learner": learner, "params": self.params.get(name)}

    def regressions(
        self, stem: str, learners: Sequence[Learner | str], kind: str, **options: Any
    ) -> tuple[DefaultOutcomes, list[ArmRegression]]:
        """Return a super learner, which has a learner if any arm needs it, and each arm's own regression.

        ``kind`` is the super learner's kind of outcome, and ``options`` are fields of a ``Regression``.
        """
        default = DefaultOutcomes(stem, **options)
        by_arm = [
            ArmRegression(
                **self.source(f"{stem}{arm}", None if is_auto(learner) else learner),
                **self._of(arm),
                classifier=kind == "binary" if is_auto(learner) else classifies(learner),
                default=default,
                **options,
            )
            for arm, learner in enumerate(learners)
        ]
        if not all(regression.exists for regression in by_arm):
            default.learner = OutcomeSuperLearner(tuple(regression.rank for regression in by_arm), kind)
        return default, by_arm

    @property
    def outcome_kind(self) -> str:
        """The super learner's kind for the observed outcomes: binary, skewed or real."""
        y = self.table.seen.y
        return outcome_kind(y[~np.isnan(y)])

    def _propensities(self, outcomes: Nuisance) -> tuple[Propensity, list[Propensity]]:
        """Return the one propensity of two arms, or else one that does not exist and one for each arm."""
        ml_m = self.learners.ml_m
        per_arm = self.learners.per_arm
        known = assignment(ml_m, self.table, of_treated=not per_arm) if isinstance(ml_m, Known) else None

        def of(name: str, arm: int) -> Propensity:
            options: dict[str, Any] = self._of(arm) | {"levels": self.table.all_levels, "against_rest": per_arm}
            if known is not None and name not in self.external:
                return Propensity(name, given=known[arm], **options)
            if is_auto(ml_m) and name not in self.external:
                return DefaultPropensity(
                    name, PropensitySuperLearner(), wave=(outcomes.wave or 0) + 1, outcomes=outcomes, **options
                )
            return Propensity(**self.source(name, ml_m), **options)

        return (
            (Propensity("ml_m", arm=0), [of(f"ml_m{arm}", arm) for arm in self._arms])
            if per_arm
            else (of("ml_m", 1), [])
        )

    def _labeling_source(self) -> dict[str, Any]:
        ml_s = self.learners.ml_s
        if isinstance(ml_s, Known) and "ml_s" not in self.external:
            return {"name": "ml_s", "given": known_values(ml_s.values, "ml_s", self.table)}
        # The unlabeled rows' values of the covariates that they lack are imputed, and must not tell them apart.
        return self.source("ml_s", ml_s) | {"hidden": self.table.absent_columns}

    def _responses(self) -> list[Response]:
        ml_r = self.learners.ml_r
        proxies = self.setup.study.observed.has_proxies
        if isinstance(ml_r, Known):
            known = by_level(ml_r, "ml_r", self.table, self.table.levels)
            return [Response(f"ml_r{arm}", given=known[arm], arm=arm, proxies=proxies) for arm in self._arms]
        learner = AutoRiesz() if ml_r is None else ml_r
        missing_in = self._arms_with_missing_outcomes
        sources = [self.source(f"ml_r{arm}", learner if arm in missing_in else None) for arm in self._arms]
        return [Response(**sources[arm], **self._of(arm), proxies=proxies) for arm in self._arms]
