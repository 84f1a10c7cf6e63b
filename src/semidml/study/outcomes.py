"""The outcome: a real number, or a binary event."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from semidml._typing import Mask, Vector
from semidml.analyses.curves import Curves
from semidml.analyses.names import OutcomeNames, quoted
from semidml.crossfit.result import FitResult
from semidml.data.table import Block, Table
from semidml.findings import Finding
from semidml.inference.effects import ODDS_RATIO, RATIO, RatioMeasure
from semidml.inference.result import Result
from semidml.learners.hazards import models_survival
from semidml.learners.parts import classifies, require_learner
from semidml.nuisances.base import Nuisance
from semidml.nuisances.choice import Choice
from semidml.nuisances.completion import Completion, OutcomeModels
from semidml.study.part import Part, in_use

if TYPE_CHECKING:
    from semidml.study.stages import Stage


@dataclass(frozen=True)
class Outcome(Part):
    """A real number Y, whose mean in each arm is the estimand. Other kinds of outcome change some of these answers."""

    arguments = frozenset({"ml_tau"})
    #: Whether the arms' means are risks.
    is_risk: ClassVar[bool] = False
    #: Whether a published mean is a plain proportion, whose number of people gives its standard error.
    is_proportion: ClassVar[bool] = False
    #: Whether ``ml_g="linear"`` can model it.
    has_linear_analysis: ClassVar[bool] = True
    #: The measures of the effect beside the difference, by their name in ``effects()``.
    ratios: ClassVar[Mapping[str, RatioMeasure]] = {"ratio": RATIO}
    #: Learners that ``tune`` cannot search, each with its error message.
    untuned: ClassVar[Mapping[str, str]] = {}
    #: Completes "all 300 people ...".
    observed_text: ClassVar[str] = "have an outcome"

    column: Hashable

    # The estimator

    @property
    def stages(self) -> tuple["Stage", ...]:
        """Any stages that follow once the outcome is observed."""
        return ()

    def require_learner(self, learner: Any, table: Table) -> None:
        """Refuse an ``ml_g`` that cannot model this outcome."""
        if models_survival(learner):
            raise TypeError(
                f"ml_g={learner!r} models a time to event, and the data has no event_col. Name the status column in "
                "DoubleMLSemiData."
            )
        is_classifier = not isinstance(learner, type) and classifies(learner)
        require_learner(learner, "ml_g", "predict_proba" if is_classifier else "predict")
        if is_classifier and not table.seen.is_binary:
            fault = "constant" if self.is_risk else "not binary 0/1"
            raise ValueError(f"ml_g={learner!r} is a classifier, but {self.column!r} is {fault}. Use a regressor.")

    def outcome_models(self, choice: Choice) -> OutcomeModels:
        """Return the nuisances that give mu_d, unfitted."""
        return OutcomeModels(*choice.regressions("ml_g", choice.learners.ml_g, choice.outcome_kind), Completion())

    @property
    def risk_scale(self) -> tuple[float, float] | None:
        """If a mean is origin + span x risk, those two numbers. Few events then get limits from a beta distribution."""
        return None

    def had_event(self, seen: Block) -> Mask | None:
        """Tell which rows had the event, or return None if the outcome counts no events."""
        return None

    def unadjusted(self, seen: Block, rows: Mask, weights: Vector) -> tuple[float, Vector]:
        """Return the crude mean of some rows, and its derivative in each row's weight. The weights add up to 1."""
        y = seen.y[rows]
        mean = y[0] + weights @ (y - y[0])  # exact for a constant outcome
        return mean, y - mean

    # The checks

    def recorded(self, seen: Block) -> Vector:
        """Return the column as it was recorded, in which to look for missing-value codes."""
        return seen.y

    def copyable(self, seen: Block) -> dict[str, Vector]:
        """Return, by name, what a covariate might be a copy of."""
        return {self.text: seen.y}

    def unused(self, fit: FitResult, rows: Mask) -> Vector:
        """Return the outcomes of some rows of the sample, which have no treatment."""
        assert fit.table.unused_outcomes is not None
        return fit.table.unused_outcomes[fit.sample.position[rows]]

    def influential_row(self, fit: FitResult, row: pd.Series, text: str, stake: float) -> Finding | None:
        """Blame the outcome for a row that accounts for most of the variance, if its residual stands out most."""
        seen = fit.rows().take(fit.rows().labeled)
        usual_residual = np.median(np.abs(seen.residual)) or np.abs(seen.residual).mean() or 1
        if not abs(row["residual"]) / usual_residual > abs(row["weight"]) / np.abs(seen.weight).mean():
            return None
        personal = f" Its {self.column!r} is {row['outcome']:.6g}."
        remedy = "Check that value; for a long tail, analyse a winsorized or transformed outcome."
        return Finding("outlier", text + personal, remedy, stake, (self.column,), personal)

    # The analyses

    def flow(self, seen: Block) -> dict[str, Mask]:
        """Return further lines for the flow of rows."""
        return {}

    def follow_up_table(self, fit: FitResult) -> pd.DataFrame:
        """Return ``Diagnostics.follow_up``."""
        return pd.DataFrame()

    def spread(self, seen: Block) -> float:
        """Return the standard deviation that a tipping point is set beside, or 0 if there is no fair one."""
        return float(np.nanstd(seen.y))

    def curves(self, result: Result, times: Any, level: float, joint: bool, base: int) -> Curves:
        """Return the table of ``curves()``."""
        raise NotImplementedError(
            "curves() is for a time-to-event outcome. Give the data an event_col, and the model a horizon."
        )

    def read_measure(self, given: object, argument: str) -> str:
        """Return the line of ``effects()`` that the user means, by its own name or by the field's word for it."""
        words = self._measure_words()
        if not (isinstance(given, str) and given.lower() in words):
            raise ValueError(
                f"{argument} names {given!r}, which this outcome has no line for. Use one of {list(words)}."
            )
        return words[given.lower()]

    def _measure_words(self) -> dict[str, str]:
        names = self.names({}, "")
        measures = ["mean", "difference", *self.ratios]
        return {word: measure for measure in measures for word in (measure, names.of_measure(measure))}

    def times_to_tabulate(self) -> list[Any]:
        """Return the few times at which the page tabulates the curves, or none if there are no curves."""
        return []

    # The words

    @property
    def text(self) -> str:
        """What messages call it."""
        return repr(self.column)

    @property
    def label(self) -> str:
        """What a plot's axis calls it."""
        return str(self.column)

    @property
    def quantity_text(self) -> str:
        """What is estimated in each arm."""
        return f"the {'risk' if self.is_risk else 'mean'} of {self.text}"

    @property
    def affected_text(self) -> str:
        """Completes "the effect of the treatment on ..."."""
        return self.text

    @property
    def definition(self) -> str:
        """What the printed model says of it, unless the column's name says it all."""
        return ""

    @property
    def note(self) -> str:
        """A sentence that every printed result repeats."""
        return ""

    @property
    def unadjusted_text(self) -> str:
        """Begins the page's sentence on the crude estimate."""
        return "With no adjustment"

    def counts_text(self, seen: Block) -> list[str]:
        """Count what became of the people, in clauses such as "40 had the event"."""
        had_event = self.had_event(seen)
        return [] if had_event is None else [f"{np.count_nonzero(had_event):,} had the event"]

    def names(self, given: Mapping[Hashable, str], unit: str) -> OutcomeNames:
        """Return what a paper calls it. ``given`` are the user's names for columns, and ``unit`` is the outcome's."""
        name = quoted(given, self.column)
        summary = "risk" if self.is_risk else "mean"
        return OutcomeNames(name, name, summary, f"the {summary} of {name}", unit, time="", horizon="")

    def models(self, fit: FitResult, used: frozenset[str]) -> dict[str, list[Nuisance]]:
        """Return the outcome regressions, and any model of their difference."""
        nuisances = fit.nuisances
        return {
            "the mean outcome": in_use([nuisances.default_outcomes, *nuisances.outcomes], used),
            "the conditional effect": in_use([nuisances.effect], used),
        }


class Binary(Outcome):
    """An outcome of 0 and 1, whose mean is a risk. It may be that nobody had the event, or everybody."""

    is_risk = is_proportion = True
    ratios: ClassVar = {"ratio": RATIO, "odds ratio": ODDS_RATIO}

    @property
    def risk_scale(self) -> tuple[float, float]:
        """The mean is the risk itself."""
        return 0.0, 1.0

    def had_event(self, seen: Block) -> Mask:
        """Tell which outcomes are 1."""
        return seen.y == 1
