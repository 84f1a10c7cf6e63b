"""DoubleML's framework, with bounded memory and with sensitivity terms computed on demand."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from doubleml.double_ml_framework import DoubleMLCore, DoubleMLFramework
from doubleml.utils._checks import _check_bootstrap
from doubleml.utils._estimation import _draw_weights
from doubleml.utils._sensitivity import _compute_sensitivity_bias

from semidml._typing import Index, Mask, Matrix, Vector
from semidml.analyses.limits import limits_note
from semidml.crossfit.result import FitResult
from semidml.data.table import Table
from semidml.inference.reference import quantile
from semidml.inference.repeated import Repeated
from semidml.inference.result import Result
from semidml.inference.sensitivity import bound_limits, largest_bias, sensitivity_elements
from semidml.inference.sums import sum_of
from semidml.inference.value import Inference
from semidml.learners.prepare import global_seed
from semidml.scores.sampling import covariance_root
from semidml.scores.score import Contrast

_DRAWS_AT_ONCE = 5_000_000


def _are_reordered(one: Table, other: Table) -> bool:
    """Tell whether the covariates that two tables share show the same rows in different orders."""
    shared = [name for name in one.encoder.columns if name in other.encoder.columns]
    if not shared:
        return False
    ours, theirs = (_row_hashes(table, shared) for table in (one, other))
    return not np.array_equal(ours, theirs) and np.array_equal(np.sort(ours), np.sort(theirs))


def _row_hashes(table: Table, names: list[Hashable]) -> Index:
    rows = pd.concat([frame[names] for frame in table.frames])
    numbers = rows.select_dtypes(["number", "bool"], exclude="timedelta")  # a merge may turn integers into floats
    rows = rows.astype(dict.fromkeys(numbers, float))
    return pd.util.hash_pandas_object(rows, index=False, categorize=False).to_numpy()  # Stata's gaps are unhashable


class Sensitivity:
    """The terms of the bias bound for some contrasts, computed once and only when asked for."""

    def __init__(self, results: list[Result]) -> None:
        self.results = results

    @cached_property
    def elements(self) -> dict[str, Matrix]:
        """DoubleML's five arrays."""
        by_contrast = [sensitivity_elements(result) for result in self.results]
        return {key: np.concatenate([terms[key] for terms in by_contrast], axis=2) for key in by_contrast[0]}

    def __call__(self) -> dict[str, Matrix]:
        """Return the arrays that a framework holds."""
        parts = {key: values.transpose(0, 2, 1) for key, values in self.elements.items() if key != "riesz_rep"}
        max_bias, psi_max_bias = _compute_sensitivity_bias(**parts)
        return {"max_bias": max_bias, "psi_max_bias": psi_max_bias, "sigma2": parts["sigma2"], "nu2": parts["nu2"]}


class Framework(DoubleMLFramework):
    """The influence functions of some effects, and the ``inference`` on them. ``fits`` has an entry per repetition.

    Margins add a few rows for their own error. DoubleML averages over all rows, so the influence is scaled to suit.
    """

    #: The result behind each effect. Arithmetic leaves none.
    results: Sequence[Result] = ()

    def __init__(
        self,
        core: DoubleMLCore,
        names: list[str] | None,
        inference: Repeated,
        fits: list[FitResult],
        seed: int | None,
        seen: Mask,
        sensitivity: Sensitivity | None = None,
    ) -> None:
        super().__init__(core, names)
        self.inference = inference
        self._fits = fits
        self.sensitivity = sensitivity
        self._seed = seed
        self._seen = seen
        if sensitivity is not None:
            self._sensitivity_implemented = self._benchmark_available = True

    @property
    def sensitivity_elements(self) -> dict[str, Matrix] | None:
        """The largest bias and its influence function."""
        if self._dml_core.sensitivity_elements is None and self.sensitivity is not None:
            elements = self.sensitivity()
            own = elements["psi_max_bias"]
            padded = np.pad(own * (self.n_obs / len(own)), [(0, self.n_obs - len(own)), (0, 0), (0, 0)])
            self._dml_core.sensitivity_elements = elements | {"psi_max_bias": padded}
        return self._dml_core.sensitivity_elements

    @property
    def limits_note(self) -> str:
        """What a printout says of limits that are not the normal ones."""
        return limits_note([self.inference])

    @property
    def t_stats(self) -> Vector:
        """The test statistics. With few events, each is the one that its confidence interval implies."""
        return self.inference.tests()[0]

    @property
    def all_t_stats(self) -> Matrix:
        """The same by repetition."""
        return np.transpose([Repeated((rep,)).tests()[0] for rep in self.inference.reps])

    @property
    def all_pvals(self) -> Matrix:
        """The p-values by repetition."""
        return np.transpose([rep.p_value() for rep in self.inference.reps])

    @property
    def pvals(self) -> Vector:
        """DoubleML's medians of those or, where the limits are not the normal ones, p-values that agree."""
        return np.where(self.inference.is_normal, super().pvals, self.inference.tests()[1])

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return the confidence intervals. Joint ones take their normal quantile from the bootstrap."""
        table = super().confint(joint, level)  # only for its labels, and its checks of the arguments
        z = np.quantile(np.abs(self._boot_t_stat).max(axis=1), level, axis=0) if joint else quantile(level)
        return pd.DataFrame(self.inference.limits(z), table.index, table.columns)

    def p_adjust(self, method: str = "romano-wolf") -> tuple[pd.DataFrame, Matrix]:
        """Adjust the p-values as DoubleML does. Its bootstrap is of normal statistics, so it is given normal scores."""
        if not (isinstance(method, str) and method.lower() in ("rw", "romano-wolf")):
            return super().p_adjust(method)
        scores = np.transpose([rep.normal_scores() for rep in self.inference.reps])
        normal = DoubleMLFramework(replace(self._dml_core, all_thetas=scores, all_ses=np.ones_like(scores)))
        normal._boot_t_stat = self._boot_t_stat
        table, by_repetition = normal.p_adjust(method)
        return table.assign(thetas=self.thetas), by_repetition

    def _covariance(self, influence: Matrix, rep: int) -> Matrix:
        sampling = self._fits[rep].variance
        return sampling.covariance(influence) * (len(sampling.seen) / len(influence)) ** 2

    def _adopt(self, result: DoubleMLFramework, inference: Repeated) -> "Framework":
        """Replace the errors: DoubleML's arithmetic ignores clusters and small samples, and keeps a factor's sign."""
        core = replace(result.dml_core, all_ses=inference.errors.T)
        return Framework(core, None, inference, self._fits, self._seed, self._seen)

    def _sum(self, result: DoubleMLFramework, other: DoubleMLFramework, sign: float) -> "Framework":
        reps = []
        for rep, first in enumerate(self.inference.reps):
            plain = Inference.of(other.all_thetas[:, rep], np.diag(other.all_ses[:, rep] ** 2))
            second = other.inference.reps[rep] if isinstance(other, Framework) else plain
            reps.append(sum_of(first, second, sign, np.diag(self._covariance(result.scaled_psi[:, :, rep], rep))))
        return self._adopt(result, Repeated.of(reps))

    def _alike(self, other: object) -> object:
        """Refuse an effect whose rows would be paired wrongly: they are in another order, or have other margins."""
        if isinstance(other, Framework):
            if _are_reordered(self._fits[0].table, other._fits[0].table):
                raise ValueError(
                    "The two fits hold the same rows in different orders, and their errors are paired by position. "
                    "Put the rows in one order: those of unlabeled come after those of data."
                )
            ours, theirs = (fit.target.error_sources(fit.table.in_study) for fit in (self._fits[0], other._fits[0]))
            if len(ours) != len(theirs) or not all(map(np.array_equal, ours, theirs)):
                raise ValueError(
                    "The two effects are not matched to the same Margins, so their covariance is unknown. "
                    "Give both the same margins."
                )
        return other

    def __add__(self, other: object) -> "Framework":
        return self._sum(super().__add__(self._alike(other)), other, 1.0)

    def __sub__(self, other: object) -> "Framework":
        return self._sum(super().__sub__(self._alike(other)), other, -1.0)

    def __mul__(self, other: float) -> "Framework":
        return self._adopt(super().__mul__(other), self.inference.contrast(other * np.eye(self.n_thetas)))

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> "Framework":
        """Run DoubleML's multiplier bootstrap, a few replicates at a time."""
        _check_bootstrap(method, n_rep_boot)
        if self.is_cluster_data:
            raise NotImplementedError("bootstrap draws a multiplier per row, which ignores clusters. Use confint().")
        self._n_rep_boot = n_rep_boot
        self._boot_method = method
        with global_seed(self._seed):  # DoubleML draws from the global generator
            replicates = [self._replicates(method, n_rep_boot, rep) for rep in range(self.n_rep)]
        self._boot_t_stat = np.stack(replicates, axis=2)
        return self

    def _standardised(self, rep: int) -> Matrix:
        scale = self.var_scaling_factors * self.inference.reps[rep].plain_se
        return self._dml_core.scaled_psi[:, :, rep] / np.where(scale > 0, scale, np.inf)

    def _unlabeled_covariance(self, psi: Matrix, rep: int) -> Matrix:
        rest = psi[~self._seen]
        return rest.T @ rest

    def _replicates(self, method: str, count: int, rep: int) -> Matrix:
        """Draw a multiplier for each seen row, and the unlabeled rows' sum from its normal limit."""
        psi = self._standardised(rep)
        drawn = psi[self._seen]
        step = max(_DRAWS_AT_ONCE // len(drawn), 1)
        sums = np.vstack(
            [_draw_weights(method, min(step, count - done), len(drawn)) @ drawn for done in range(0, count, step)]
        )
        rest = self._unlabeled_covariance(psi, rep)
        return sums + np.random.normal(size=sums.shape) @ covariance_root(rest) if rest.any() else sums

    def _largest_biases(self) -> tuple[Matrix, Matrix]:
        """Return, by effect and repetition, the largest bias, and the covariance of the estimate and that."""
        elements = self.sensitivity_elements
        assert elements is not None
        pairs = np.stack([self.scaled_psi, elements["psi_max_bias"]], axis=1)
        covariances = [
            [self._covariance(pairs[:, :, j, rep], rep) for rep in range(self.n_rep)] for j in range(self.n_thetas)
        ]
        return elements["max_bias"][0], np.array(covariances)

    @cached_property
    def _two_rows(self) -> DoubleMLFramework:
        """A framework of two rows with the same covariances, on which a sensitivity grid costs nothing."""
        biases, covariances = self._largest_biases()
        rows = 2 * np.array(
            [[covariance_root(covariance) for covariance in by_rep] for by_rep in covariances]
        ).transpose(2, 3, 0, 1)
        small = {"max_bias": biases[None], "psi_max_bias": rows[:, 1]}
        factors = np.full(self.n_thetas, 2.0)
        return DoubleMLFramework(
            DoubleMLCore(self.all_thetas, self.all_ses, factors, rows[:, 0], sensitivity_elements=small)
        )

    def _calc_sensitivity_analysis(self, cf_y: float, cf_d: float, rho: float, level: float) -> Any:
        if not self._sensitivity_implemented:
            return super()._calc_sensitivity_analysis(cf_y, cf_d, rho, level)
        small = self._two_rows
        bounds = small._calc_sensitivity_analysis(cf_y, cf_d, rho, level)
        if self.inference.is_normal.all():
            return bounds
        strength = abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))
        elements = small.sensitivity_elements
        biases = strength * elements["max_bias"][0].T
        moves = strength * elements["psi_max_bias"]
        errors = [np.linalg.norm(small.scaled_psi + sign * moves, axis=0).T / 2 for sign in (-1, 1)]
        for side, found in zip(("lower", "upper"), bound_limits(self.inference, biases, errors, level), strict=True):
            bounds["se"][side], bounds["ci"][side] = found
        return bounds

    @property
    def sensitivity_summary(self) -> str:
        """DoubleML's summary of the bounds, and what kind of limits they have."""
        note = "" if self.sensitivity_params is None else self.limits_note
        return "\n\n".join(filter(None, [super().sensitivity_summary, note]))


class StreamedFramework(Framework):
    """Holds the influence of the seen rows alone; the unlabeled rows are known by their covariance."""

    @property
    def scaled_psi(self) -> Matrix:
        """Refused: arithmetic and ``concat`` would miss the streamed rows' covariance."""
        raise NotImplementedError(
            "Framework arithmetic and concat need every row in memory, and the unlabeled rows are streamed. "
            "Pass unlabeled, or a sample of it, as a pandas DataFrame."
        )

    def _largest_biases(self) -> tuple[Matrix, Matrix]:
        biases, covariances = zip(*map(largest_bias, self.results), strict=True)
        return np.array(biases), np.array(covariances)

    def _unlabeled_covariance(self, psi: Matrix, rep: int) -> Matrix:
        inference = self.inference.reps[rep]
        return inference.plain_covariance / np.outer(inference.plain_se, inference.plain_se) - psi.T @ psi


def framework_of(
    result: Result,
    contrasts: list[Contrast],
    names: list[str],
    clusters: dict[str, Any] | None,
    seed: int | None,
    sensitivity: Sensitivity | None,
) -> Framework:
    """Return the framework of some contrasts of one fit. ``clusters`` is DoubleML's description of them."""
    table = result.first.table
    results = list(map(result.at, contrasts))
    inference = result.of_contrasts(contrasts)
    streamed = table.stream is not None
    influence = np.array(
        [
            [estimate.seen_influence() if streamed else estimate.whole_influence() for estimate in one.estimates]
            for one in results
        ]
    )
    seen = np.ones(table.m, dtype=bool) if streamed else table.scatter(True, False, False)
    n_margins = influence.shape[2] - len(seen)
    influence *= 1 + n_margins / len(seen)
    n_units = min(
        (len(codes.ids) for codes in table.cluster_codes),
        default=(table.m + table.l if streamed else table.n_rows) + n_margins,
    )
    core = DoubleMLCore(
        all_thetas=inference.estimates.T,
        all_ses=inference.errors.T,
        var_scaling_factors=np.full(len(results), float(n_units)),
        scaled_psi=-np.transpose(influence, (2, 0, 1)),
        is_cluster_data=clusters is not None,
        cluster_dict=clusters,
    )
    seen = np.pad(seen, (0, n_margins))
    framework = (StreamedFramework if streamed else Framework)(
        core, names, inference, result.fits, seed, seen, sensitivity
    )
    framework.results = results
    return framework
