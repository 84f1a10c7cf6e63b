"""What the printed model says beyond DoubleML's."""

from semidml.crossfit.setup import RIESZ
from semidml.dml.base import ModelBase


class PrintingMixin(ModelBase):
    """Names the target population and the refinement steps."""

    def _format_score_info_str(self) -> str:
        if callable(self.score):
            return super()._format_score_info_str()
        rule, design = self._score_rule, self._design
        lines = [
            f"Score function: {self.score}" + f" ({type(rule).__name__})" * isinstance(self.score, str),
            f"Estimand: the effect on {rule.tilt.whom} in {design.population()}",
        ]
        if design.two_sample:
            lines.append(f"beta: {design.beta:.4g}" + " (the default, m / N)" * (self._beta is None))
        if self._same_population:
            lines.append("Labels are taken to have fallen at random (same_population=True)")
        return "\n".join(lines)

    def _format_additional_info_str(self) -> str:
        lines = [] if self._ml_tau is None else [f"Effect model: {type(self._ml_tau).__name__}"]
        for name in RIESZ:
            if name in (self.nuisance_loss or {}):
                lines.append(f"Learner {name} Bregman loss: {self.nuisance_loss[name]}")
        for number, step in enumerate(self._steps):
            fitted = [vars(steps[number]) for steps in self._refiners]
            scalars = [
                key for key, value in (fitted or [{}])[0].items() if key.endswith("_") and isinstance(value, float)
            ]
            details = [f"{key[:-1]} = {', '.join(f'{rep[key]:.3g}' for rep in fitted)}" for key in scalars]
            lines.append("; ".join([f"Refinement: {step!r}", *details]))
        return "\n".join(lines)
