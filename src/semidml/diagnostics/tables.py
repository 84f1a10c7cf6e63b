"""Tables of weights, balance and support."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semidml._typing import Matrix
from semidml.crossfit.result import FitResult
from semidml.diagnostics.imbalance import weighted_means
from semidml.diagnostics.influence import influential_rows
from semidml.diagnostics.overlap import Arm, arms, clipped_rows
from semidml.diagnostics.smd import Description, to_target
from semidml.diagnostics.support import unsupported
from semidml.display.estimates import TextSafe
from semidml.display.parts import Display, Shown
from semidml.display.plain import Exported
from semidml.display.prose import listed
from semidml.findings import Finding
from semidml.inference.result import Result
from semidml.refine.calibration import is_calibration

_LARGEST = 5
_BINS = 30
_SHOWN_SHARE = 0.01  # of the unlabeled rows; nearly every covariate has a few outside the study's range
_ARMS = "Arms (effective rows: effective sample size; target beyond: outside support)"


@dataclass(frozen=True, repr=False)
class Diagnostics(Shown, Exported):
    """How well the labeled rows stand for the target population.

    With more than 50,000 unlabeled rows, a random sample stands for them. Weights are those before any
    balance step, except in ``balance``, ``influential_rows`` and ``weights``.

    Attributes
    ----------
    arms : DataFrame
        For each arm: its observed outcomes, their effective sample size (``effective rows``), their total weight over
        the target's size, the largest row's share of it, and the share of the target that lies outside their support
        (``target beyond``).
    largest_weights : DataFrame
        The heaviest rows, by their number among the N.
    clipped : DataFrame
        The rows that each nuisance's clip touched.
    balance : DataFrame
        Each covariate's standardized mean difference between an arm and the target,
        before and after weighting. Both use any survey or sampling weights.
    support : DataFrame
        Covariate values of unlabeled rows that no labeled row has. ``serious`` marks those that chance
        does not explain.
    outside_support : float
        The share of unlabeled rows with a serious one.
    overlap : DataFrame
        For each arm, the shares of its rows and of the target in bins of relative weight.
    influential_rows : DataFrame
        The rows that account for the most of the variance, by their number among the N.
    findings : list of Finding
        Everything that the fit's checks and learners found. Each is a sentence that also has a ``code``, a ``stake``
        and ``columns``. The fit's warnings name only the causes that matter.
    members : DataFrame
        For each default learner, its base learners' weights (``share``) and held-out RMSE or log loss.
    population : str
        The target, in words.
    follow_up : DataFrame
        With ``event_col``, what had become of each arm's rows at the horizon, and their effective sample size once
        the uncensored stand for the censored. The other tables leave censoring out.
    margins : DataFrame
        With ``Margins``, each one in the study before and after matching, and in the target.
    effective_sample_size : float
        The sum of the arms'. With ``Margins``, that of all the study's rows under the weights that match them.
    weights : Series
        The final weight of each observed outcome in its arm, by its row's number among the N. Each arm's add up to
        about N or, for the ATT, the treated's share of N. They leave censoring out. With proxies, their factor for
        drop-out is that before the balance step.
    """

    arms: pd.DataFrame
    largest_weights: pd.DataFrame
    clipped: pd.DataFrame
    balance: pd.DataFrame
    support: pd.DataFrame
    outside_support: float
    overlap: pd.DataFrame
    influential_rows: pd.DataFrame
    findings: list[Finding]
    members: pd.DataFrame
    population: str
    follow_up: pd.DataFrame
    margins: pd.DataFrame
    effective_sample_size: float
    weights: pd.Series

    def _verdict(self) -> str:
        count = len(self.findings)
        found = "no fault that chance does not explain"
        if count:
            found = f"{count} {'findings' if count > 1 else 'finding'}, listed below"
        sizes = self._sizes_text([f"the {name} arm" for name in self.arms.index], "in")
        return f"The checks found {found}. Weighted to stand for {self.population}, {sizes}."

    def _sizes_text(self, arms: Sequence[str], preposition: str = "with") -> str:
        """Give the outcomes' effective sample size. A match has its own, so there each arm's is given instead."""
        rows, effective = self.arms[["rows", "effective rows"]].sum()
        after_censoring = self.follow_up.get("effective rows")
        if not len(self.margins):
            censored = "" if after_censoring is None else f", and {after_censoring.sum():,.0f} after censoring"
            return f"the {rows:,.0f} observed outcomes have an effective sample size of {effective:,.0f}{censored}"
        sizes = self.arms["effective rows"] if after_censoring is None else after_censoring
        by_arm = listed([f"{size:,.0f} {preposition} {arm}" for size, arm in zip(sizes, arms, strict=True)])
        censored = "" if after_censoring is None else ", allowing for censoring"
        return f"the {rows:,.0f} observed outcomes count as {by_arm}{censored}"

    def _display(self) -> Display:
        return Display(self._verdict(), list(self._parts(individuals=True).items()))

    def _parts(self, *, individuals: bool) -> dict[str, pd.DataFrame | list[str]]:
        worst = self.balance.abs().max(axis=1).sort_values(ascending=False, kind="stable").index[:10]
        matched = f"Margins: matching leaves an effective sample size of {self.effective_sample_size:,.1f}"
        of_rows = {
            "Largest weights, before any balance step": self.largest_weights,
            "Most influential rows, after all steps": self.influential_rows,
        }
        return {
            "Findings": list(self.findings),
            **({matched: self.margins} if len(self.margins) else {}),
            _ARMS: self.arms,
            **({"Follow-up at the horizon": self.follow_up} if len(self.follow_up) else {}),
            **(of_rows if individuals else {}),
            "Base learners of the defaults": self.members,
            "Rows clipped": self.clipped[self.clipped.any(axis=1)],
            f"Standardized mean differences ({len(worst)} worst of {len(self.balance)})": self.balance.loc[worst]
            .round(2)
            .add(0.0)
            .map("{:.2f}".format),
            "Unlabeled rows outside the study's support (serious: more than chance explains)": self.support[
                self.support["serious"] | (self.support["share"] >= _SHOWN_SHARE)
            ],
        }


def diagnose(result: Result, rep: int) -> Diagnostics:
    """Describe one repetition."""
    if rep not in range(len(result.estimates)):
        raise ValueError(f"rep must be from 0 to {len(result.estimates) - 1}, got {rep!r}.")
    fit = result.fits[rep]
    found = {arm.name: arm for arm in arms(fit.before(is_calibration))}
    summary = {
        word: (
            len(arm.weights),
            arm.effective_rows,
            arm.total,
            arm.weights.max() / arm.weights.sum(),
            arm.hole.share if arm.hole else np.nan,
        )
        for word, arm in found.items()
    }
    heavy = pd.concat(
        pd.DataFrame(
            {"arm": word, "weight": arm.weights, "share": arm.weights / arm.weights.sum()},
            fit.seen.position[arm.own],
        )
        for word, arm in found.items()
    )
    support, outside = unsupported(fit)
    final = {arm.name: arm for arm in arms(fit)}
    weights = pd.concat(pd.Series(arm.weights, fit.seen.position[arm.own]) for arm in final.values())
    arm_columns = ["rows", "effective rows", "total weight", "largest share", "target beyond"]
    return Diagnostics(
        arms=TextSafe(pd.DataFrame.from_dict(summary, orient="index", columns=arm_columns)),
        largest_weights=heavy.nlargest(_LARGEST, "share").rename_axis("row"),
        clipped=clipped_rows(fit),
        balance=TextSafe(_balance(fit, final)),
        support=TextSafe(
            pd.DataFrame(support, columns=["covariate", "values", "share", "serious"]).astype({"serious": bool})
        ),
        outside_support=outside,
        overlap=pd.concat({word: _histogram(arm) for word, arm in found.items()}, names=["arm", "weight"]),
        influential_rows=influential_rows(result.estimates[rep]),
        findings=list(result.findings),
        members=_base_learners(fit),
        population=fit.target.description,
        follow_up=TextSafe(fit.study.outcome.follow_up_table(fit.before(is_calibration))),
        margins=TextSafe(fit.target.margins_table(fit)),
        effective_sample_size=fit.target.effective_size(sum(arm.effective_rows for arm in found.values())),
        weights=weights.sort_index().rename_axis("row"),
    )


def _base_learners(fit: FitResult) -> pd.DataFrame:
    tables = {
        nuisance.name: nuisance.base_learner_table
        for nuisance in fit.nuisances
        if nuisance.base_learner_table is not None
    }
    return pd.concat(tables, names=["learner"]) if tables else pd.DataFrame(columns=["share", "held-out loss"])


def _balance(fit: FitResult, found: dict[str, Arm]) -> pd.DataFrame:
    encoder = fit.table.encoder
    parts = [_differences(fit, found, x).set_axis(places) for places, x in encoder.layout.in_parts(fit.pool.compact)]
    return pd.concat(parts).sort_index().set_axis(encoder.names).take(encoder.shown_order)


def _differences(fit: FitResult, found: dict[str, Arm], x: Matrix) -> pd.DataFrame:
    """Return the standardized mean differences of some columns of the pool."""
    target = next(iter(found.values()))
    is_share = np.asarray(np.isin(np.nan_to_num(x), (0, 1)).all(axis=0))
    x = x - np.where(is_share, 0.0, np.nan_to_num(weighted_means(x, np.ones(len(x)))))
    in_target = Description.of(x, target.debiased_mass, is_share)
    seen = x[: fit.table.m]
    before = fit.sampling_weights(fit.seen)
    in_arms = [Description.of(seen, before * (fit.seen.d == arm.number), is_share) for arm in found.values()]
    columns = {
        f"{word} {when}": to_target(weighted_means(seen[arm.own], weights), in_target, in_arms)
        for word, arm in found.items()
        for when, weights in (("before", before[arm.own]), ("after", arm.weights))
    }
    return pd.DataFrame(columns)


def _histogram(arm: Arm) -> pd.DataFrame:
    """Bin weights relative to the one that all of the arm's rows would have if it matched the target."""
    even = arm.mass.sum() / len(arm.weights)
    sides = {"labeled rows": (arm.weights, np.ones(len(arm.weights)))}
    if arm.on_target is not None:
        sides["target"] = (arm.on_target, arm.mass)
    logs = {name: np.log10(np.maximum(weights / even, 1e-3)) for name, (weights, _) in sides.items()}
    everything = np.concatenate(list(logs.values()))
    edges = np.linspace(min(everything.min(), -0.3), max(everything.max(), 0.3), _BINS + 1)
    shares = {name: np.histogram(logs[name], edges, weights=mass / mass.sum())[0] for name, (_, mass) in sides.items()}
    return pd.DataFrame(shares, index=10 ** ((edges[1:] + edges[:-1]) / 2))
