"""What external controls were worth, and whether they agree with the trial's own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml.analyses.names import Names
from semidml.crossfit.result import FitResult
from semidml.display.estimates import Estimates
from semidml.display.numbers import like, p_text, with_limits
from semidml.display.parts import Display, Shown
from semidml.display.plain import Exported
from semidml.inference.drift import drift, external_share
from semidml.inference.repeated import summary_names
from semidml.inference.result import Result
from semidml.toolkit.sample import effective_size

TRIAL_ALONE = "trial alone"
WITH_EXTERNAL = "with external controls"
DRIFT = "drift"


@dataclass(frozen=True, repr=False)
class Borrowing(Shown, Exported):
    """What the external controls did.

    Attributes
    ----------
    table : DataFrame
        The columns of ``summary``, for the estimate ``"with external controls"`` and from the ``"trial alone"``. A
        pooled fit also has the ``"drift"``: by how much the external controls' mean outcome exceeds that of like
        controls in the trial. Its p-value tests that the sources agree. A single-arm trial has only the first line.
    worth : float
        How many more controls the trial alone would need to measure the control arm's outcomes as precisely. With no
        such trial to compare with, it is the external controls' effective sample size.
    share : float
        The external controls' share of the control arm's weight, which is 0 with ``borrow="safe"``.
    verdict : str
        The same in words.
    """

    table: pd.DataFrame
    worth: float
    share: float
    verdict: str

    def _display(self) -> Display:
        return Display(self.verdict, [self.table._printed()])


def borrowing(result: Result, level: float, names: Names) -> Borrowing:
    """Set a contrast beside the trial's own, and add the drift."""
    fit = result.first
    lines = {
        WITH_EXTERNAL: result.inference,
        TRIAL_ALONE: None if result.trial_alone is None else result.trial_alone.inference,
        DRIFT: drift(result) if fit.table.is_pooled else None,
    }
    rows = {name: line.lines(level)[0] for name, line in lines.items() if line is not None}
    table = Estimates.of(pd.DataFrame.from_dict(rows, "index", columns=summary_names(level)), "", names.outcome)
    share = external_share(fit) if fit.table.is_pooled else 0.0
    sentences = [worth_text(result), *_agreement(fit, table, share, level, names)]
    if not fit.table.has_treated and fit.table.n_arms > 1:
        base, arm = (names.arms[result.estimates[0].contrast.index(sign)] for sign in (-1, 1))
        sentences.append(f"The estimates are of {arm} minus {base}.")
    return Borrowing(table, worth(result), share, " ".join(sentences))


def worth(result: Result) -> float:
    """Return n_0 (v / v' - 1): for n_0 controls whose weighted residuals have the variance v alone, and else v'.

    The ratio is noisy, so it is cut off at the number of external controls.
    """
    fit = result.first
    arm = fit.table.control_arm
    assert fit.table.external is not None
    if (alone := result.trial_alone) is None:
        return effective_size(fit.outcome_weights(arm) * fit.table.seen.is_external)
    before, after = (np.mean([_noise(own, arm) for own in one.fits]) for one in (alone, result))
    n_controls = np.count_nonzero(alone.first.table.whole.seen.in_arm(arm))
    return float(np.clip(n_controls * (before / after - 1), 0, len(fit.table.external.frame))) if after else 0.0


def _noise(fit: FitResult, arm: int) -> float:
    """Return the variance of an arm's weighted mean residual."""
    rows = fit.rows()
    shares = rows.weight * (rows.d == arm)
    shares /= shares.sum()
    terms = shares * (rows.residual - shares @ rows.residual) * rows.residual_scale
    clusters = fit.table.seen.cluster
    return float(np.sum((terms if clusters is None else np.bincount(clusters, terms)) ** 2))


def worth_text(result: Result) -> str:
    """Say how the external controls were used, and what they were worth."""
    count = worth(result)
    number = like(count, count) if count >= 10 else f"{count:.0f}"
    used = result.study.external.use_text
    if result.trial_alone is None:
        return f"{used} Once weighted, they count as {number} controls."
    if round(count) == 0:
        return f"{used} They added no precision."
    return f"{used} They were worth about {number} more {'control' if number == '1' else 'controls'} in the trial."


def _agreement(fit: FitResult, table: pd.DataFrame, share: float, level: float, names: Names) -> Iterator[str]:
    if not fit.table.is_pooled:
        return
    if DRIFT not in table.index:
        if not fit.table.has_one_treatment:
            yield "One source has too few controls with a known outcome to test that the two agree."
        return
    line = table.loc[DRIFT]
    size = with_limits(line, level, names.effect_unit, f"; {p_text(line['P>|t|'])}")
    yield (
        f"They have {share:.0%} of the control arm's weight. Their {names.summary} less that of like controls in the "
        f"trial, which is the drift, is {size}."
    )
    yield "A small trial can miss a drift that matters, so do not choose the analysis by this test."
